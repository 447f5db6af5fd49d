"""This module has moved."""

from .read_columns import index_of, to_pandas

__all__ = ["index_of", "to_pandas"]
