"""Newton's method for log-likelihoods, stopping by the step in standard errors.

scipy's optimisers stop on absolute sizes and cannot refuse a point outside the
stable range; here one evaluation may cost a factorisation, so both matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.typing import Array


@dataclass(frozen=True)
class Point:
    """An objective's value and derivatives at x, and whatever its caller keeps."""

    x: Array
    value: float
    gradient: Array
    hessian: Array
    extra: Any = None


def ascent(point: Point) -> tuple[Array, float]:
    """A Newton step, turned uphill if need be, and its length in standard errors."""
    scale = np.sqrt(np.abs(point.hessian.diagonal()))
    scale[scale == 0] = 1.0
    values, vectors = np.linalg.eigh(-point.hessian / np.outer(scale, scale))
    along = vectors.T @ (point.gradient / scale)
    step = along / np.maximum(np.abs(values), 1e-12)
    return vectors @ step / scale, float(np.sqrt(along @ step))


def _usable(point: Point | None) -> bool:
    """Whether the objective is defined and finite there."""
    return point is not None and bool(
        np.isfinite(point.value + point.gradient.sum() + point.hessian.sum())
    )


def maximise(
    objective: Callable[[Array], Point | None],
    start: Array,
    tolerance: float,
    max_iter: int = 100,
) -> tuple[Point, bool]:
    """Climb from a feasible start; `objective` gives None where it is undefined.

    A climb that ends against such a bound has not converged.
    """
    point = objective(start)
    if point is None or not _usable(point):
        raise ValueError(
            "The objective cannot be evaluated at its starting values. The model "
            "may fit the data exactly."
        )
    blocked = False
    for _ in range(max_iter if len(start) else 0):
        step, length = ascent(point)
        if length < tolerance:
            return point, not blocked
        rounding, blocked = 1e-13 * abs(point.value) + 1e-10, False
        for halving in range(40):
            size = 0.5**halving
            trial = objective(point.x + size * step)
            if trial is None:
                blocked = True
            elif _usable(trial):
                if trial.value - point.value >= 1e-4 * size * length**2 - rounding:
                    break
                if length < 1e-3:
                    # Rounding in the value hides so small a gain.
                    return point, not blocked
        else:
            return point, False
        assert trial is not None
        if length < 1e-4 and ascent(trial)[1] > 0.9 * length:
            return trial, not blocked
        point = trial
    return point, not len(start) or (ascent(point)[1] < tolerance and not blocked)
