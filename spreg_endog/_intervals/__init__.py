"""This package computes the bootstrap, profile intervals and Anderson-Rubin sets."""
