"""This module maximises a smooth function, and forms sandwich covariances.

The search is Newton's method, and it stops when a step is short in standard errors.
scipy's optimisers stop on absolute sizes, and cannot refuse a point outside the stable
range. Both matter here, because one evaluation may cost a matrix factorisation.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from .._base.typing import Array

Details = TypeVar("Details")


@dataclass(frozen=True)
class Point(Generic[Details]):
    """This is an objective's value, gradient and Hessian at x.

    `details` holds whatever else the caller computed there and wants back.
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
    """Return a Newton step, and its length in standard errors.

    The Hessian's eigenvalues are all taken as negative, so the step always goes uphill.
    """
    scale = _diagonal_scale(point.hessian)
    curvatures, axes = np.linalg.eigh(-point.hessian / np.outer(scale, scale))
    slopes = axes.T @ (point.gradient / scale)
    step = slopes / np.maximum(np.abs(curvatures), 1e-12)
    return axes @ step / scale, float(np.sqrt(slopes @ step))


def maximise(
    objective: Objective[Details], start: Array, tolerance: float, max_iter: int = 100
) -> tuple[Point[Details], bool]:
    """Return the local maximum above `start`, and whether the search converged.

    `objective` returns None where it is undefined, and it must be defined at `start`.
    `tolerance` is in standard errors.
    """
    return climb(lambda x, _: objective(x), objective(start), tolerance, max_iter)


def climb(
    move: Callable[[Array, Point[Details]], Point[Details] | None],
    point: Point[Details] | None,
    tolerance: float,
    max_iter: int,
    *,
    by_gradient: bool = False,
) -> tuple[Point[Details], bool]:
    """Return the local maximum above `point`, and whether the search converged.

    A search that ends against the edge of the objective's domain has not converged.
    `move` evaluates the objective at x, given the point that the step starts from. With
    `by_gradient`, a step's gain is the integral of the gradient along it, by the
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
        if blocked and size * length < tolerance:
            # The search is pressed against the edge, and would only creep along it.
            return trial, False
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
    """Return the covariance J^-1 V J^-1', where V is the variance of the scores."""
    vm = bread @ score_variance @ bread.T
    return np.asarray((vm + vm.T) / 2)
