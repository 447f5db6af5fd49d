"""This module sums power series in a matrix, and gives the traces of W's powers.

(I - B)^-1 v  = v + B v + B^2 v + ...
-log(I - B) v = B v + B^2 v / 2 + B^3 v / 3 + ...
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._base.typing import Array, Matrix
from .products import for_probing, inner, product

MOST_TERMS = 2_000


@dataclass(frozen=True)
class Sum:
    """This record holds (I - B)^-1 v, -log(I - B) v and the number of terms used."""

    inverse: Array
    logarithm: Array
    terms: int


def terms_for(radius: float, accuracy: float) -> int:
    """Return how many terms leave a relative error of `accuracy`, given B's radius."""
    radius = float(np.clip(radius, 0.2, 0.999))
    return max(8, int(np.log(accuracy * (1 - radius)) / np.log(radius)) + 1)


def sum_series(
    step: Callable[[Array], Array], v: Array, accuracy: float, logarithm: bool = False
) -> Sum | None:
    """Sum the series to a relative `accuracy`, where `step` multiplies by B.

    The logarithm is summed only if it is asked for. Return None if the terms do not
    shrink fast enough.
    """
    inverse, log = v.copy("K"), np.zeros_like(v) if logarithm else np.zeros(0)
    term = v
    whole = before = inner(v, v)
    # This share of a sum of squares may be rounding error.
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
        deviation = np.sqrt(max(size - ratio**2 * before, rounding * size))
        if k >= 4 and rate < 1 and deviation <= accuracy * whole**0.5 * (1 - rate) ** 2:
            inverse += term * (ratio / (1 - ratio))
            if logarithm:
                later = np.arange(1, int(40 / (1 - rate)))
                log += term * np.sum(ratio**later / (k + later))
            return Sum(np.asarray(inverse, float), np.asarray(log, float), k)
        before = size
    return None


class PowerTraces:
    """This class gives tr(V'(W / scale)^k V) for thin columns V.

    These traces are the coefficients of every power series in rho. The `scale` keeps
    high powers from overflowing or vanishing. `random` says that V holds random
    vectors.
    """

    def __init__(self, w: Matrix, scale: float, v: Array, *, random: bool) -> None:
        self.scale = scale
        self.v = v
        # Random columns leave far more noise than single precision does.
        self.w, self._start = for_probing(w, v) if random else (w, v)
        # This holds the traces so far, and the last power times V.
        self._so_far = ([inner(v, v)], self._start)

    def up_to(self, last: int) -> Array:
        """Return the traces for k from 0 to `last`. No product is computed twice."""
        traces, image = self._so_far
        while len(traces) <= last:
            image = product(self.w, image)
            if self.scale != 1:
                image /= self.scale
            traces = [*traces, inner(self._start, image)]
            self._so_far = (traces, image)
        return np.array(traces[: last + 1])


def shrinkage(traces: Array) -> float:
    """Return the ratio of the last two even traces, or NaN unless both are positive."""
    last_even = (len(traces) - 1) // 2 * 2
    before, last = traces[[last_even - 2, last_even]]
    return float(last / before) if min(before, last) > 0 else np.nan


def continued(traces: Array, ratio: float, pairs: int) -> Array:
    """Append further pairs of traces, each `ratio` times the pair before it."""
    return np.append(traces, np.outer(ratio ** np.arange(1, pairs + 1), traces[-2:]))
