"""The power series of (I - B)^-1 v and of -log(I - B) v, summed until they settle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .products import inner

MOST_TERMS = 2_000


@dataclass(frozen=True)
class Sum:
    inverse: Array
    logarithm: Array
    terms: int


def terms_for(reach: float, accuracy: float) -> int:
    """Terms of a power series that leave a relative error of `accuracy`."""
    reach = float(np.clip(reach, 0.2, 0.999))
    return max(8, int(np.log(accuracy * (1 - reach)) / np.log(reach)) + 1)


def sum_series(
    step: Callable[[Array], Array], v: Array, accuracy: float, logarithm: bool = False
) -> Sum | None:
    """`step` multiplies by B. None if the terms do not shrink fast enough."""
    inverse, log = v.copy("K"), np.zeros_like(v) if logarithm else np.zeros(0)
    term = v
    whole = before = inner(v, v)
    # The share of a sum of squares that may be rounding.
    rounding = 1e-4 if v.dtype == np.float32 else 1e-15
    for k in range(1, MOST_TERMS):
        last, term = term, step(term)
        inverse += term
        if logarithm:
            log += term / k
        size = inner(term, term)
        if not size < 1e12 * whole + 1e-300:
            return None
        # Late terms are nearly a multiple of the one before, so the tail is geometric.
        ratio = inner(term, last) / before if before else 0.0
        rate = np.sqrt(size / before) if before else 0.0
        astray = np.sqrt(max(size - ratio**2 * before, rounding * size))
        if k >= 4 and rate < 1 and astray <= accuracy * whole**0.5 * (1 - rate) ** 2:
            inverse += term * (ratio / (1 - ratio))
            if logarithm:
                later = np.arange(1, int(40 / (1 - rate)))
                log += term * np.sum(ratio**later / (k + later))
            return Sum(np.asarray(inverse, float), np.asarray(log, float), k)
        before = size
    return None
