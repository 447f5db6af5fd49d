"""This module linearises restrictions g(b) = 0, for the delta method."""

from collections.abc import Callable

import numpy as np

from .._base.typing import Array

# The function g takes the k coefficients, and returns one value for each restriction.
Function = Callable[[Array], Array]

REDUNDANT = "Some restriction is empty, or follows from the others."
# A central difference takes a step of so many standard errors.
_STEP = 1e-5
# Restrictions repeat each other if their correlations have an eigenvalue below this.
_SINGULAR = 1e-10
_NEWTON_STEPS = 40


def _jacobian(function: Function, betas: Array, steps: Array) -> Array:
    """Return G = dg / db, of shape (q, k), by central differences."""
    columns = []
    for j, step in enumerate(steps):
        above = betas.copy()
        below = betas.copy()
        above[j] += step
        below[j] -= step
        columns.append((function(above) - function(below)) / (above[j] - below[j]))
    return np.column_stack(columns)


def _are_dependent(jacobian: Array) -> bool:
    """Return whether the rows of a Jacobian are linearly dependent."""
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    if not lengths.all():
        return True
    directions = jacobian / lengths
    return bool(np.linalg.eigvalsh(directions @ directions.T)[0] < _SINGULAR)


def _repeat_on_null(function: Function, betas: Array, scale: Array) -> bool:
    """Return whether the restrictions are redundant at a nearby point where they hold.

    "a * b = 1" and "a = 1 / b" have independent derivatives everywhere else, and so at
    the estimate. Newton's method finds such a point.
    """
    for _ in range(_NEWTON_STEPS):
        try:
            values = function(betas)
            jacobian = _jacobian(function, betas, _STEP * scale) * scale
        except (ArithmeticError, ValueError):
            # The search has left the function's domain, and shows nothing.
            return False
        lengths = np.linalg.norm(jacobian, axis=1)
        distances = values / lengths
        if not (np.isfinite(distances).all() and np.isfinite(jacobian).all()):
            return False
        if np.abs(distances).max() < 1e-6:
            return _are_dependent(jacobian)
        move = np.linalg.lstsq(jacobian / lengths[:, None], distances, rcond=1e-3)[0]
        betas = betas - scale * move
    return False


def linearised(function: Function, betas: Array, vm: Array) -> tuple[Array, Array]:
    """Return g, of shape (q,), and its Jacobian G, (q, k), at the estimate `betas`.

    The covariance `vm` sets the steps of the differences, so the result does not depend
    on the units of the variables. Redundant restrictions raise a ValueError.
    """
    # Only the steps use this. A negative variance stays in vm, for the caller to see.
    variances = np.abs(vm.diagonal())
    scale = np.sqrt(np.where(variances > 0, variances, 1 + betas**2))
    with np.errstate(all="ignore"):
        values = function(betas)
        jacobian = _jacobian(function, betas, _STEP * scale)
        if not np.isfinite(np.append(values, jacobian * scale) ** 2).all():
            raise ValueError(
                "The restrictions or their derivatives hold NaN or infinity at this "
                "fit. Look for a zero denominator, a log or root of a negative number, "
                "or a power above 1e154."
            )
        # A derivative as small as the rounding error counts as zero, as in "a / a".
        rounding = 1e-15 * np.abs(values)[:, None] / _STEP
        varies = (np.abs(jacobian * scale) > rounding).any(axis=1)
        if (
            not 0 < len(values) <= len(betas)
            or not varies.all()
            or _are_dependent(jacobian * scale)
            or (len(values) > 1 and _repeat_on_null(function, betas, scale))
        ):
            raise ValueError(REDUNDANT)
    return values, jacobian
