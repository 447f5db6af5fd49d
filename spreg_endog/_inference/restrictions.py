"""Read linear restrictions R b = r from equations, or from a matrix.

An equation's names are swapped for placeholders, and Python parses the algebra.
"""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._base.notes import warn
from .._base.typing import Array
from .._linalg.basis import orthonormal
from ..exceptions import FormulaWarning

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
    raise ValueError("it is not linear")


def _equations(text: str, places: Mapping[str, int], k: int) -> list[list[Array]]:
    """For each part between commas, the linear forms that its "=" signs divide."""
    source = f"b_{places[text]}" if text in places else _as_python(text, places)
    tree = ast.parse(source, mode="eval").body
    equations = []
    for part in tree.elts if isinstance(tree, ast.Tuple) and tree.elts else [tree]:
        sides = [part]
        if isinstance(part, ast.Compare):
            sides = [part.left, *part.comparators]
        with np.errstate(all="ignore"):
            equations.append([_linear_form(side, k) for side in sides])
    return equations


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
    try:
        equations = _equations(text, places, k)
    except (SyntaxError, ValueError) as error:
        reason = "it is not an equation" if isinstance(error, SyntaxError) else error
        raise ValueError(
            f"Cannot read the restriction {text!r} ({reason}). It must be linear in "
            f"{list(places)}; put `backticks` round a name with symbols in it."
        ) from error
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


def _from_texts(
    texts: Sequence[str], values: Any, places: Mapping[str, int], k: int
) -> Restrictions:
    rows = [row for text in texts for row in _rows(text, places, k)]
    added = _right_sides(values, len(rows))
    if any(r.stated and r.value and v for r, v in zip(rows, added, strict=True)):
        raise ValueError(
            "A restriction has its right-hand side twice: after its '=', and in "
            "values. Give it once."
        )
    matrix = np.array([row.weights for row in rows])
    target = np.array([row.value for row in rows]) + added
    if all(row.stated for row in rows) and not added.any():
        return Restrictions(matrix, target, ", ".join(texts))
    words = [_in_words(*row, places) for row in zip(matrix, target, strict=True)]
    return Restrictions(matrix, target, ", ".join(words))


def read_restrictions(
    restrictions: Any, values: Any, places: Mapping[str, int], k: int
) -> Restrictions:
    """From the arguments of `wald_test`."""
    if isinstance(restrictions, str):
        restrictions = [restrictions]
    listed = list(restrictions) if isinstance(restrictions, Sequence) else []
    if listed and all(isinstance(text, str) for text in listed):
        found = _from_texts(listed, values, places, k)
    else:
        matrix = _matrix(restrictions, places, k)
        found = Restrictions(matrix, _right_sides(values, len(matrix)), "R b = r")
    if not (np.isfinite(found.matrix).all() and np.isfinite(found.target).all()):
        raise ValueError("The restrictions hold NaN or infinity.")
    if not len(found.matrix) or orthonormal(found.matrix.T).rank < len(found.matrix):
        raise ValueError("Some restriction is empty, or follows from the others.")
    return found
