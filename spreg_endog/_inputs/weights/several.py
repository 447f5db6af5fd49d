"""This module has moved."""

from .read_weights import Named, named_weights

__all__ = ["Named", "named_weights"]
