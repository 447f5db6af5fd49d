"""This package holds the public estimator classes and their methods."""
