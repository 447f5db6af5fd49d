"""This module keeps warnings as values, so that a summary can repeat them."""

import inspect
import warnings
from collections.abc import Iterable

Note = tuple[type[Warning], str]


def warn(notes: Iterable[Note]) -> None:
    """Give each note as a warning, at the line outside the package that led here."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("spreg_endog."):
        frame, level = frame.f_back, level + 1
    for kind, text in notes:
        warnings.warn(text, kind, stacklevel=level)
