"""This package looks for faults in a fitted model, with one file for each fault."""
