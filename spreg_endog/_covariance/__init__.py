"""Covariance: which pairs of rows may be correlated, and what follows from that."""
