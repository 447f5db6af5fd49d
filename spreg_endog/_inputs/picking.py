"""This module has moved."""

from .model_options import pick

__all__ = ["pick"]
