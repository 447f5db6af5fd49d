"""This module checks scalar arguments. Each error names the argument and its value."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def choice(name: str, value: Any, allowed: Sequence[str | None]) -> Any:
    """Return the value in lower case, if it is one of the allowed words."""
    word = value.lower() if isinstance(value, str) else value
    if not (word is None or isinstance(word, str)) or word not in allowed:
        options = ", ".join(map(repr, allowed))
        raise ValueError(f"{name} must be one of {options}; got {value!r}.")
    return word


def count(name: str, value: Any, least: int) -> int:
    """Return the value as an int, if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(
            f"{name} must be an integer of {least} or more; got {value!r}."
        )
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return the value as a bool, if it is True, False, 1 or 0."""
    if not isinstance(value, bool | np.bool_ | Integral) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def positive(name: str, value: Any, below: float = np.inf) -> float:
    """Return the value as a float, if it lies strictly between zero and `below`."""
    if not isinstance(value, Real) or not 0 < float(value) < below:
        limit = "" if below == np.inf else f" below {below:g}"
        raise ValueError(f"{name} must be a positive number{limit}; got {value!r}.")
    return float(value)
