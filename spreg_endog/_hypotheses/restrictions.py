"""Read restrictions from equations, from a matrix, or from a function.

An equation's names are swapped for placeholders, and Python parses the algebra.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._base.notes import warn
from .._base.typing import Array
from .._linalg.basis import orthonormal
from ..exceptions import FormulaWarning
from .nonlinear import FUNCTIONS, Function, by_name, evaluate

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_QUOTED = r"`[^`]*`|\{[^{}]*\}"
_OPERATOR = r"\*\*|==|[-+*/^=,()\u2212]"
_IN_PYTHON = {"=": "==", "^": "**", "\u2212": "-"}


@dataclass(frozen=True)
class Restrictions:
    """R b = r, with the null hypothesis in words."""

    matrix: Array
    target: Array
    null: str


@dataclass(frozen=True)
class NonlinearRestrictions:
    """g(b) = 0, with the null hypothesis in words."""

    function: Function
    null: str


class _NotLinearError(ValueError):
    """The algebra may be sound, but it is no weighted sum of coefficients."""


def _reads_as_algebra(name: str) -> bool:
    """Whether a name is a number, or has an operator outside any brackets."""
    outside = re.sub(r"(?<=\w)(\(.*\)|\[.*\])", "", name)
    return bool(re.fullmatch(_NUMBER, name) or re.search(_OPERATOR, outside))


def _whole(name: str) -> str:
    """A pattern for a name that is not part of a longer word."""
    return rf"(?<![\w.]){re.escape(name)}(?![\w.])"


def _as_python(text: str, places: Mapping[str, int]) -> str:
    """The text in Python's syntax, with the coefficient in place j called b_j."""
    bare = [name for name in places if name.strip() and not _reads_as_algebra(name)]
    names = "|".join(map(_whole, sorted(bare, key=len, reverse=True))) or "(?!)"
    tokens = re.finditer(
        rf"(?P<quoted>{_QUOTED})|(?P<name>{names})|(?P<number>{_NUMBER}(?![\w.]))"
        rf"|(?P<operator>{_OPERATOR})|[\w.]+|\S",
        text,
    )
    words = []
    for token in tokens:
        name = token[0][1:-1] if token["quoted"] else token[0]
        if token["number"]:
            words.append(repr(float(token[0])))
        elif token["operator"]:
            words.append(_IN_PYTHON.get(token[0], token[0]))
        elif name in places:
            words.append(f"b_{places[name]}")
        elif token[0] in FUNCTIONS and text[token.end() :].lstrip().startswith("("):
            words.append(name)
        else:
            raise ValueError(f"{name!r} is no coefficient, number or operator")
    return " ".join(words)


def _linear_form(node: ast.expr, k: int) -> Array:
    """An expression's weight on each of k coefficients, and last its constant."""
    form = np.zeros(k + 1)
    match node:
        case ast.Constant(value=float(number)):
            form[k] = number
            return form
        case ast.Name(id=name) if name.startswith("b_"):
            form[int(name.removeprefix("b_"))] = 1.0
            return form
        case ast.UnaryOp(op=ast.UAdd()):
            return _linear_form(node.operand, k)
        case ast.UnaryOp(op=ast.USub()):
            return -_linear_form(node.operand, k)
        case ast.BinOp():
            left = _linear_form(node.left, k)
            right = _linear_form(node.right, k)
            return _combined(left, node.op, right)
        case ast.Call(func=ast.Name(id=name)) if name in FUNCTIONS:
            raise _NotLinearError("it is not linear")
    raise ValueError("a bracket may hold only a sum, and a product needs its *")


def _combined(left: Array, operator: ast.operator, right: Array) -> Array:
    left_is_number = not left[:-1].any()
    right_is_number = not right[:-1].any()
    match operator:
        case ast.Add():
            return left + right
        case ast.Sub():
            return left - right
        case ast.Mult() if left_is_number:
            return left[-1] * right
        case ast.Mult() if right_is_number:
            return left * right[-1]
        case ast.Div() if right_is_number:
            return left / right[-1]
        case ast.Pow() if left_is_number and right_is_number:
            return np.append(left[:-1], left[-1] ** right[-1])
    raise _NotLinearError("it is not linear")


def _equations(text: str, places: Mapping[str, int]) -> list[list[ast.expr]]:
    """For each part between commas, the expressions that its "=" signs divide."""
    source = f"b_{places[text]}" if text in places else _as_python(text, places)
    tree = ast.parse(source, mode="eval").body
    parts = tree.elts if isinstance(tree, ast.Tuple) and tree.elts else [tree]
    return [
        [part.left, *part.comparators] if isinstance(part, ast.Compare) else [part]
        for part in parts
    ]


@contextmanager
def _reading(text: str, places: Mapping[str, int]) -> Iterator[None]:
    """Explain any failure to read this text."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (SyntaxError, ValueError) as error:
        reason = "it is not an equation" if isinstance(error, SyntaxError) else error
        kind = _NotLinearError if isinstance(error, _NotLinearError) else ValueError
        raise kind(
            f"Cannot read the restriction {text!r} ({reason}). It must be an equation "
            f"in {list(places)}; put `backticks` round a name with symbols in it."
        ) from error


def _doubts(text: str, places: Mapping[str, int]) -> list[str]:
    """Where the text has a second reading."""
    if text in places:
        return []
    unquoted = re.sub(_QUOTED, " ", text)
    doubts = [
        f"In {text!r}, {name} was read as algebra. For the coefficient of that name, "
        f"write `{name}`."
        for name in places
        if _reads_as_algebra(name) and re.search(_whole(name), unquoted)
    ]
    if re.search(r"(?<![\w.])\d+,\d", unquoted):
        doubts.append(
            f"In {text!r}, a comma between digits was read as the start of another "
            "restriction. Write numbers as in 1500.25."
        )
    return doubts


@dataclass(frozen=True)
class _Row:
    """One restriction: its weights on the coefficients, and their sum's value."""

    weights: Array
    value: float
    # Whether an "=" set that value, where a bare expression is tested against zero.
    stated: bool


def _rows(text: str, places: Mapping[str, int], k: int) -> list[_Row]:
    """Every side of a chain is equal to the next, so "a = b = 0" has two rows."""
    with _reading(text, places):
        equations = [
            [_linear_form(side, k) for side in sides]
            for sides in _equations(text, places)
        ]
    warn((FormulaWarning, doubt) for doubt in _doubts(text, places))
    rows = []
    for sides in equations:
        stated = len(sides) > 1
        differences = -np.diff(sides, axis=0) if stated else sides
        rows += [_Row(form[:k], 0.0 - form[k], stated) for form in differences]
    return rows


def parse(text: str, places: Mapping[str, int], k: int) -> tuple[Array, Array]:
    """R and r of some equations. `places` locates each name among k coefficients."""
    rows = _rows(text, places, k)
    return np.array([row.weights for row in rows]), np.array([r.value for r in rows])


def _in_words(weights: Array, value: float, places: Mapping[str, int]) -> str:
    """One row of R b = r, such as "a - 2 * b = 1"."""
    names = {place: name for name, place in reversed(list(places.items()))}
    text = ""
    for place in np.flatnonzero(weights).tolist():
        size = abs(weights[place])
        text += " - " if weights[place] < 0 else " + "
        text += names[place] if size == 1 else f"{size:g} * {names[place]}"
    return f"{text.removeprefix(' +').strip()} = {value:g}"


def _matrix(restrictions: Any, places: Mapping[str, int], k: int) -> Array:
    """R as it was given. Columns that are labelled by coefficient are matched so."""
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
    named = [isinstance(label, str) and label in places for label in labels]
    if named and all(named):
        return matrix @ np.eye(k)[[places[label] for label in labels]]
    if any(j != places[labels[j]] for j in np.flatnonzero(named)):
        unknown = [label for label in labels if label not in places]
        raise ValueError(
            f"The restrictions' columns {unknown} are none of {list(places)}."
        )
    if matrix.ndim != 2 or matrix.shape[1] != k:
        raise ValueError(
            f"The restrictions need one column for each of the {k} "
            f"coefficients; their shape is {matrix.shape}."
        )
    return matrix


def _right_sides(values: Any, count: int) -> Array:
    values = np.asarray(0.0 if values is None else values, float).ravel()
    if len(values) not in (1, count):
        raise ValueError(f"{count} restrictions, but {len(values)} values.")
    return np.broadcast_to(values, count)


_TWICE = (
    "A restriction has its right-hand side twice: after its '=', and in values. Give "
    "it once."
)


def _from_texts(
    texts: Sequence[str], values: Any, places: Mapping[str, int], k: int
) -> Restrictions:
    rows = [row for text in texts for row in _rows(text, places, k)]
    added = _right_sides(values, len(rows))
    if any(r.stated and r.value and v for r, v in zip(rows, added, strict=True)):
        raise ValueError(_TWICE)
    matrix = np.array([row.weights for row in rows])
    target = np.array([row.value for row in rows]) + added
    if all(row.stated for row in rows) and not added.any():
        return Restrictions(matrix, target, ", ".join(texts))
    words = [_in_words(*row, places) for row in zip(matrix, target, strict=True)]
    return Restrictions(matrix, target, ", ".join(words))


def _spelled_out(node: ast.expr, places: Mapping[str, int]) -> str:
    """An expression in the coefficients' own names."""
    names = {place: name for name, place in reversed(list(places.items()))}
    text = re.sub(r"(?<=\d)\.0\b", "", ast.unparse(node))
    return re.sub(r"b_(\d+)", lambda found: names[int(found[1])], text)


def _from_nonlinear_texts(
    texts: Sequence[str], values: Any, places: Mapping[str, int], k: int
) -> NonlinearRestrictions:
    # The two sides of each restriction. A bare expression has no right one.
    rows: list[tuple[ast.expr, ast.expr | None]] = []
    for text in texts:
        with _reading(text, places):
            for sides in _equations(text, places):
                for side in sides:
                    evaluate(side, np.ones(k))
                rows += pairwise(sides) if len(sides) > 1 else [(sides[0], None)]
        warn((FormulaWarning, doubt) for doubt in _doubts(text, places))
    equations = []
    for (left, right), value in zip(rows, _right_sides(values, len(rows)), strict=True):
        if right is not None and value:
            raise ValueError(_TWICE)
        equations.append((left, right or ast.Constant(float(value))))

    def function(betas: Array) -> Array:
        return np.array([evaluate(a, betas) - evaluate(b, betas) for a, b in equations])

    words = [" = ".join(_spelled_out(side, places) for side in e) for e in equations]
    return NonlinearRestrictions(function, ", ".join(words))


def _from_function(
    given: Any, values: Any, places: Mapping[str, int]
) -> NonlinearRestrictions:
    named = by_name(given, places)

    def function(betas: Array) -> Array:
        found = named(betas)
        return found - _right_sides(values, len(found))

    return NonlinearRestrictions(function, f"g(b) = {0 if values is None else 'r'}")


def read_restrictions(
    restrictions: Any, values: Any, places: Mapping[str, int], k: int
) -> Restrictions | NonlinearRestrictions:
    """From the arguments of `wald_test`."""
    if callable(restrictions):
        return _from_function(restrictions, values, places)
    if isinstance(restrictions, str):
        restrictions = [restrictions]
    listed = list(restrictions) if isinstance(restrictions, Sequence) else []
    if listed and all(isinstance(text, str) for text in listed):
        try:
            found = _from_texts(listed, values, places, k)
        except _NotLinearError:
            return _from_nonlinear_texts(listed, values, places, k)
    else:
        matrix = _matrix(restrictions, places, k)
        found = Restrictions(matrix, _right_sides(values, len(matrix)), "R b = r")
    if not (np.isfinite(found.matrix).all() and np.isfinite(found.target).all()):
        raise ValueError("The restrictions hold NaN or infinity.")
    if not len(found.matrix) or orthonormal(found.matrix.T).rank < len(found.matrix):
        raise ValueError("Some restriction is empty, or follows from the others.")
    return found
