"""Solver: a peak, a root and the sandwich. It does not know what the parameters mean.

Both searches are Newton's method, and stop by the step's length in standard errors.
scipy's optimisers stop on absolute sizes and cannot refuse a point outside the stable
range; here one evaluation may cost a factorisation, so both matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._base.typing import Array

Details = TypeVar("Details")


@dataclass(frozen=True)
class Point(Generic[Details]):
    """An objective's value and derivatives at x, with its caller's `details`.

    For estimating equations, `gradient` holds the scores and `hessian` their Jacobian.
    """

    x: Array
    value: float
    gradient: Array
    hessian: Array
    details: Details

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.value + self.gradient.sum() + self.hessian.sum()))


Objective = Callable[[Array], Point[Details] | None]


def _diagonal_scale(matrix: Array) -> Array:
    """Return the scale s for which matrix / (s s') has a diagonal of size one."""
    scale = np.sqrt(np.abs(matrix.diagonal()))
    return np.where(scale == 0, 1.0, scale)


def ascent(point: Point[Details]) -> tuple[Array, float]:
    """A Newton step, turned uphill if need be, and its length in standard errors."""
    scale = _diagonal_scale(point.hessian)
    curvatures, axes = np.linalg.eigh(-point.hessian / np.outer(scale, scale))
    slopes = axes.T @ (point.gradient / scale)
    step = slopes / np.maximum(np.abs(curvatures), 1e-12)
    return axes @ step / scale, float(np.sqrt(slopes @ step))


def maximise(
    objective: Objective[Details], start: Array, tolerance: float, max_iter: int = 100
) -> tuple[Point[Details], bool]:
    """Climb from a feasible start; `objective` gives None where it is undefined."""
    return climb(lambda x, _: objective(x), objective(start), tolerance, max_iter)


def climb(
    move: Callable[[Array, Point[Details]], Point[Details] | None],
    point: Point[Details] | None,
    tolerance: float,
    max_iter: int,
    *,
    by_gradient: bool = False,
) -> tuple[Point[Details], bool]:
    """The peak above `point`, and whether it was reached rather than a bound.

    `move` evaluates the objective at x, given the point that the step starts from.
    With `by_gradient`, a step's gain is the gradient's integral along it, by the
    trapezium rule. That serves a score whose objective is known only roughly.
    """
    if point is None or not point.is_finite:
        raise ValueError(
            "The objective cannot be evaluated at its starting values. The model "
            "may fit the data exactly."
        )
    blocked = False
    for _ in range(max_iter):
        step, length = ascent(point)
        if length < tolerance:
            return point, not blocked
        rounding = 1e-13 * abs(point.value) + 1e-10
        blocked = False
        for halving in range(40):
            size = 0.5**halving
            trial = move(point.x + size * step, point)
            if trial is None:
                blocked = True
            elif trial.is_finite:
                gain = trial.value - point.value
                if by_gradient:
                    gain = size * step @ (point.gradient + trial.gradient) / 2
                if gain >= 1e-4 * size * length**2 - rounding:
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
    return point, ascent(point)[1] < tolerance and not blocked


def bread(jacobian: Array) -> Array:
    """Return -J^-1, which turns the scores at the truth into the estimate's error.

    J is square and may have any scaling. The result is NaN if J is singular.
    """
    scale = _diagonal_scale(jacobian)
    scales = np.outer(scale, scale)
    try:
        return np.asarray(np.linalg.inv(-jacobian / scales) / scales)
    except np.linalg.LinAlgError:
        return np.full_like(jacobian, np.nan)


def sandwich(bread: Array, score_variance: Array) -> Array:
    """The estimate's covariance: J^-1 V J^-1', for the scores' variance V."""
    vm = bread @ score_variance @ bread.T
    return np.asarray((vm + vm.T) / 2)
