"""This package computes confidence intervals that do not rest on standard errors."""
