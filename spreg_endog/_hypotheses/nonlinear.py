"""Nonlinear restrictions g(b) = 0: their evaluation, and their slopes."""

import ast
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.typing import Array

# g, from all the coefficients to one value a restriction.
Function = Callable[[Array], Array]

FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_OPERATORS: dict[type[ast.operator], np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
# The step of a central difference, in standard errors.
_STEP = 1e-5
# Restrictions repeat each other if their correlations have an eigenvalue below this.
_SINGULAR = 1e-10
_NEWTON_STEPS = 40


def evaluate(node: ast.expr, betas: Array) -> float:
    """An expression's value, where b_j is the coefficient in place j."""
    match node:
        case ast.Constant(value=float(number)):
            return number
        case ast.Name(id=name) if name.startswith("b_"):
            return float(betas[int(name.removeprefix("b_"))])
        case ast.UnaryOp(op=ast.UAdd()):
            return evaluate(node.operand, betas)
        case ast.UnaryOp(op=ast.USub()):
            return -evaluate(node.operand, betas)
        case ast.BinOp(op=operator) if type(operator) in _OPERATORS:
            left = evaluate(node.left, betas)
            right = evaluate(node.right, betas)
            return float(_OPERATORS[type(operator)](left, right))
        case ast.Call(func=ast.Name(id=name), args=[inner]) if name in FUNCTIONS:
            return float(FUNCTIONS[name](evaluate(inner, betas)))
    raise ValueError(
        "a bracket may hold only one expression, and a product needs its *"
    )


def by_name(given: Callable[[pd.Series], Any], places: Mapping[str, int]) -> Function:
    """A user's function of the named coefficients, as one of their array."""
    names = pd.Index(list(places))
    positions = list(places.values())

    def function(betas: Array) -> Array:
        values = np.asarray(given(pd.Series(betas[positions], names)))
        if values.dtype.kind not in "fiu":
            raise TypeError(
                "The function must return real numbers that are zero under the null, "
                f"such as b['x'] * b['rho'] - 1. It returned {values.tolist()!r}."
            )
        return values.astype(float).ravel()

    return function


def _slopes(function: Function, betas: Array, steps: Array) -> Array:
    """G, by central differences: a row a restriction, and a column a coefficient."""
    columns = []
    for j, step in enumerate(steps):
        above = betas.copy()
        below = betas.copy()
        above[j] += step
        below[j] -= step
        columns.append((function(above) - function(below)) / (above[j] - below[j]))
    return np.column_stack(columns)


def _are_dependent(slopes: Array) -> bool:
    lengths = np.linalg.norm(slopes, axis=1, keepdims=True)
    if not lengths.all():
        return True
    directions = slopes / lengths
    return bool(np.linalg.eigvalsh(directions @ directions.T)[0] < _SINGULAR)


def _repeat_on_null(function: Function, betas: Array, scale: Array) -> bool:
    """Whether the slopes are dependent at a point nearby where the restrictions hold.

    "a * b = 1" and "a = 1 / b" have different slopes everywhere else, the estimate
    included. Newton's method finds such a point.
    """
    for _ in range(_NEWTON_STEPS):
        try:
            gaps = function(betas)
            slopes = _slopes(function, betas, _STEP * scale) * scale
        except (ArithmeticError, ValueError):
            # The search has left the function's domain, and shows nothing.
            return False
        lengths = np.linalg.norm(slopes, axis=1)
        distances = gaps / lengths
        if not (np.isfinite(distances).all() and np.isfinite(slopes).all()):
            return False
        if np.abs(distances).max() < 1e-6:
            return _are_dependent(slopes)
        move = np.linalg.lstsq(slopes / lengths[:, None], distances, rcond=1e-3)[0]
        betas = betas - scale * move
    return False


def linearised(function: Function, betas: Array, vm: Array) -> tuple[Array, Array]:
    """g and its slopes G at the estimate, for the delta method."""
    variances = vm.diagonal()
    scale = np.sqrt(np.where(variances > 0, variances, 1 + betas**2))
    with np.errstate(all="ignore"):
        gaps = function(betas)
        slopes = _slopes(function, betas, _STEP * scale)
        if not (np.isfinite(gaps).all() and np.isfinite(slopes).all()):
            raise ValueError(
                "The restrictions or their slopes hold NaN or infinity at this fit. "
                "Look for a division by zero, or a log or root of a negative number."
            )
        # A slope no larger than the rounding of its terms is none, as in "a / a".
        rounding = 1e-15 * np.abs(gaps)[:, None] / _STEP
        varies = (np.abs(slopes * scale) > rounding).any(axis=1)
        if (
            not len(gaps)
            or not varies.all()
            or _are_dependent(slopes * scale)
            or (len(gaps) > 1 and _repeat_on_null(function, betas, scale))
        ):
            raise ValueError("Some restriction is empty, or follows from the others.")
    return gaps, slopes
