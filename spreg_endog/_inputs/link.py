"""This module has moved."""

from .model_options import read_link

__all__ = ["read_link"]
