"""Projection: what is removed from every column, with its rank and its traces."""
