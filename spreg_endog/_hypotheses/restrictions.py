"""This module reads a Wald test's restrictions: equations, a matrix or a function."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._linalg.basis import orthonormal
from .coefficient_names import CoefficientNames
from .expressions import NotLinearError, RestrictionEquation, read_equations
from .nonlinear import REDUNDANT, Function

_TWICE = (
    "A restriction has its right-hand side twice: after its '=', and in values. Give "
    "it once."
)


class Restrictions(NamedTuple):
    """These q restrictions are g(b) = 0, and `null` says so in words.

    If g(b) is known to be R b - r, `matrix` is R, of shape (q, k).
    """

    function: Function
    null: str
    matrix: Array | None = None


def _linear(matrix: Array, target: Array, null: str) -> Restrictions:
    """Return the restrictions R b = r, if they are finite and independent."""
    with np.errstate(over="ignore"):
        squares = np.append(matrix, target) ** 2
    if not np.isfinite(squares).all():
        raise ValueError(
            "The restrictions hold NaN or infinity, or a number above 1e154."
        )
    count, k = matrix.shape
    if not 0 < count <= k or orthonormal(matrix.T).rank < count:
        raise ValueError(REDUNDANT)
    return Restrictions(lambda betas: matrix @ betas - target, null, matrix)


def _right_sides(values: Any, count: int) -> Array:
    """Return the argument `values` as one number for each restriction."""
    values = np.asarray(0.0 if values is None else values, float).ravel()
    if len(values) not in (1, count):
        raise ValueError(f"{count} restrictions, but {len(values)} values.")
    return np.broadcast_to(values, count)


def _linear_system(equations: list[RestrictionEquation], k: int) -> tuple[Array, Array]:
    """Return R and r, or raise NotLinearError."""
    forms = np.array([equation.linear_form(k) for equation in equations])
    return forms[:, :k], 0.0 - forms[:, k]


def parse(text: str, places: Mapping[str, int], k: int) -> tuple[Array, Array]:
    """Return R, (q, k), and r, (q,), of linear equations in the names of `places`."""
    return _linear_system(read_equations(text, CoefficientNames(places)), k)


def _row_in_words(weights: Array, value: float, names: CoefficientNames) -> str:
    """Return one row of R b = r as text, such as "a - 2 * b = 1"."""
    text = ""
    for place in np.flatnonzero(weights).tolist():
        size, name = abs(weights[place]), names.by_place[place]
        text += " - " if weights[place] < 0 else " + "
        text += name if size == 1 else f"{size:g} * {name}"
    return f"{text.removeprefix(' +').strip()} = {value:g}"


def _from_texts(
    texts: Sequence[str], values: Any, names: CoefficientNames, k: int
) -> Restrictions:
    """Return the restrictions that some texts state, as linear ones if all are."""
    equations = [each for text in texts for each in read_equations(text, names)]
    if len(equations) > k:
        raise ValueError(REDUNDANT)
    added = _right_sides(values, len(equations))
    has_right_side = np.array([each.has_right_side for each in equations])
    try:
        matrix, target = _linear_system(equations, k)
    except NotLinearError:
        if added[has_right_side].any():
            raise ValueError(_TWICE) from None
        words = [v.in_words(names, r) for v, r in zip(equations, added, strict=True)]
        return Restrictions(
            lambda betas: np.array([each(betas) for each in equations]) - added,
            ", ".join(words),
        )
    if added[has_right_side & (target != 0)].any():
        raise ValueError(_TWICE)
    target = target + added
    if not has_right_side.all() or added.any():
        texts = [_row_in_words(*row, names) for row in zip(matrix, target, strict=True)]
    return _linear(matrix, target, ", ".join(texts))


class _NamedCoefficients(pd.Series):
    """A user's function gets this Series, whose [] takes a term as it was typed."""

    _metadata = ["_name", "_names"]  # noqa: RUF012
    _names: CoefficientNames

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list):
            return super().__getitem__([self._names.exact(j) or j for j in key])
        return super().__getitem__(self._names.exact(key) or key)


def _from_function(
    given: Callable[[pd.Series], Any], values: Any, names: CoefficientNames
) -> Restrictions:
    """Return the restrictions of a user's function of the named coefficients."""
    index = pd.Index(list(names.places))
    positions = list(names.places.values())

    def function(betas: Array) -> Array:
        coefficients = _NamedCoefficients(betas[positions], index)
        coefficients._names = names
        found = np.asarray(given(coefficients))
        if found.dtype.kind not in "fiu":
            raise TypeError(
                "The function must return real numbers that are zero under the null, "
                f"such as b['x'] * b['rho'] - 1. It returned {found.tolist()!r}."
            )
        return found.astype(float).ravel() - _right_sides(values, found.size)

    return Restrictions(function, f"g(b) = {0 if values is None else 'r'}")


def _matrix(restrictions: Any, names: CoefficientNames, k: int) -> Array:
    """Return R, of shape (q, k). Columns that have names are matched by name."""
    if isinstance(restrictions, pd.Series):
        restrictions = restrictions.to_frame().T
    labels = restrictions.columns if isinstance(restrictions, pd.DataFrame) else []
    try:
        matrix = np.atleast_2d(np.asarray(restrictions, float))
    except (TypeError, ValueError) as error:
        raise type(error)(
            "The restrictions must be equations, such as 'a = 2 * b, rho = 0', or a "
            "matrix of numbers."
        ) from error
    exact = [names.exact(label) for label in labels]
    places = {j: names.places[name] for j, name in enumerate(exact) if name is not None}
    if places and len(places) == len(labels):
        return matrix @ np.eye(k)[list(places.values())]
    if any(j != place for j, place in places.items()):
        unknown = [label for j, label in enumerate(labels) if j not in places]
        raise ValueError(
            f"The restrictions' columns {unknown} are none of {list(names.places)}."
        )
    if matrix.ndim != 2 or matrix.shape[1] != k:
        raise ValueError(
            f"The restrictions need one column for each of the {k} "
            f"coefficients; their shape is {matrix.shape}."
        )
    return matrix


def read_restrictions(
    restrictions: Any, values: Any, places: Mapping[str, int], k: int
) -> Restrictions:
    """Return the restrictions that the arguments of `wald_test` state.

    `places` gives the position of each name among the k coefficients.
    """
    names = CoefficientNames(places)
    if callable(restrictions):
        return _from_function(restrictions, values, names)
    if isinstance(restrictions, str):
        restrictions = [restrictions]
    listed = list(restrictions) if isinstance(restrictions, Sequence) else []
    if listed and all(isinstance(text, str) for text in listed):
        return _from_texts(listed, values, names, k)
    matrix = _matrix(restrictions, names, k)
    return _linear(matrix, _right_sides(values, len(matrix)), "R b = r")
