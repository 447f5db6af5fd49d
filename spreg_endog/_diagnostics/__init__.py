"""This package looks for faults in a fitted model. `catalogue.py` lists them."""
