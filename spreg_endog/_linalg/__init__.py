"""Bases, and the sparse operator I - diag(psi) W."""
