"""This module has moved."""

from .model_options import ZOptions

__all__ = ["ZOptions"]
