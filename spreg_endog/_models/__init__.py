"""The public estimator classes: arguments, docstrings and wiring."""
