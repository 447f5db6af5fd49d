"""This package holds the checked arrays that every estimator takes."""
