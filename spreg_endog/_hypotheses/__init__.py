"""This package tests hypotheses about the coefficients of a fitted model."""
