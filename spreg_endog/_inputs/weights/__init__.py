"""This package reads and builds spatial weights."""
