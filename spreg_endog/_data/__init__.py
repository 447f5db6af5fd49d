"""Checked arrays: what every estimator takes."""
