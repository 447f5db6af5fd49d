"""This package reads the units and the periods of a panel."""
