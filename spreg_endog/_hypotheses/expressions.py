"""This module reads equations in the names of the coefficients, and evaluates them.

Each name is replaced by b_j, where j is the coefficient's position, and Python parses
the algebra. A whole term, such as C(region), becomes the list of its columns. The text
is never executed, and its evaluation does not use recursion.
"""

import ast
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np

from .._base.notes import warn
from .._base.typing import Array
from ..exceptions import FormulaWarning
from .coefficient_names import QUOTED, TERM, CoefficientNames

_MOST_CHARACTERS = 200_000
# A sum of n terms has a depth of n.
_MOST_DEPTH = 1_000
_TOO_DEEP = (
    f"it is too long or too deep: the limits are {_MOST_CHARACTERS:,} characters, "
    f"{_MOST_DEPTH:,} operations in a row and 200 nested brackets, but a matrix or a "
    "function has none"
)
# An equation with more parts than this is not written out in the null hypothesis.
_MOST_SHOWN = 200

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OPERATOR = r"\*\*|==|[-+*/^=,()\u2212]"
_IN_PYTHON = {"=": "==", "^": "**", "\u2212": "-"}
_FUNCTIONS = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_OPERATIONS: dict[type[ast.AST], np.ufunc] = {
    ast.UAdd: np.positive,
    ast.USub: np.negative,
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
}
_TYPED_TERMS = (re.compile(f"`{TERM.pattern}`"), TERM)
_Step = float | int | np.ufunc


class NotLinearError(ValueError):
    """The expression is valid, but it is not a weighted sum of the coefficients."""


class RestrictionEquation:
    """An equation in the k coefficients is a function: its left side less its right.

    `sides` holds the syntax trees, which may have only arithmetic. A bare expression
    has no right side. `steps` lists the function's parts in postfix order. A float is a
    number, an integer is a coefficient's position, and a ufunc acts on the latest
    results.
    """

    def __init__(self, sides: Sequence[ast.expr]) -> None:
        self.sides = sides
        self.has_right_side = len(sides) == 2
        self.steps: list[_Step] = [np.subtract] if self.has_right_side else []
        waiting = [(side, 0) for side in sides]
        while waiting:
            node, depth = waiting.pop()
            if depth > _MOST_DEPTH:
                raise ValueError(_TOO_DEEP)
            step, operands = _step(node)
            self.steps.append(step)
            waiting += [(operand, depth + 1) for operand in operands]
        self.steps.reverse()

    def _evaluate(self, leaf: Callable[..., Any], apply: Callable[..., Any]) -> Any:
        """Return the result, given a rule for the leaves and one for the operations."""
        results: list[Any] = []
        with np.errstate(all="ignore"):
            for step in self.steps:
                if isinstance(step, np.ufunc):
                    results[-step.nin :] = [apply(step, *results[-step.nin :])]
                else:
                    results.append(leaf(step))
        return results[0]

    def __call__(self, betas: Array) -> float:
        """Return the value at the coefficients `betas`, of shape (k,)."""
        value = self._evaluate(
            lambda step: betas[step] if isinstance(step, int) else step,
            lambda operation, *operands: operation(*operands),
        )
        return float(value)

    def linear_form(self, k: int) -> Array:
        """Return the weight on each of the k coefficients, and then the constant."""

        def leaf(step: float | int) -> Array:
            if isinstance(step, int):
                return np.eye(1, k + 1, step)[0]
            return np.append(np.zeros(k), step)

        return np.asarray(self._evaluate(leaf, _apply_to_linear_forms))

    def in_words(self, names: CoefficientNames, value: float) -> str:
        """Return the equation with exact names. A bare expression equals `value`."""
        sides = ["g(b)"]
        if len(self.steps) <= _MOST_SHOWN:
            sides = [re.sub(r"(?<=\d)\.0\b", "", ast.unparse(v)) for v in self.sides]
        text = " = ".join(sides) if len(sides) == 2 else f"{sides[0]} = {value:.15g}"
        return re.sub(r"b_(\d+)", lambda found: names.by_place[int(found[1])], text)


def _step(node: ast.expr) -> tuple[_Step, list[ast.expr]]:
    """Return what one node of a syntax tree does, and its operands."""
    match node:
        case ast.Constant(value=float(number)):
            return number, []
        case ast.Name(id=name) if name.startswith("b_"):
            return int(name.removeprefix("b_")), []
        case ast.UnaryOp(op=operator) if type(operator) in _OPERATIONS:
            return _OPERATIONS[type(operator)], [node.operand]
        case ast.BinOp(op=operator) if type(operator) in _OPERATIONS:
            return _OPERATIONS[type(operator)], [node.left, node.right]
        case ast.Call(func=ast.Name(id=name), args=[inner]) if name in _FUNCTIONS:
            return _FUNCTIONS[name], [inner]
        case ast.List():
            raise ValueError("a whole term cannot enter algebra; name its columns")
    raise ValueError(
        "a bracket may hold only one expression, and a product needs its *"
    )


def _apply_to_linear_forms(operation: np.ufunc, *forms: Array) -> Array:
    """Return the linear form of an operation's result, if it has one."""
    left, right = forms[0], forms[-1]
    left_is_number, right_is_number = not left[:-1].any(), not right[:-1].any()
    if operation in (np.positive, np.negative, np.add, np.subtract):
        return np.asarray(operation(*forms))
    if operation is np.multiply and left_is_number:
        return left[-1] * right
    if operation in (np.multiply, np.divide) and right_is_number:
        return np.asarray(operation(left, right[-1]))
    if operation is np.power and left_is_number and right_is_number:
        return np.append(left[:-1], left[-1] ** right[-1])
    raise NotLinearError("The restriction is not linear in the coefficients.")


class _Word(NamedTuple):
    """This is one word of a text as Python writes it, with its extent in the text."""

    python: str
    start: int
    end: int


def _reads_as_algebra(name: str) -> bool:
    """Return whether a name is a number, or has an operator outside its brackets."""
    outside = re.sub(r"(?<=\w)(\(.*\)|\[.*\])", "", name)
    return bool(re.fullmatch(_NUMBER, name) or re.search(_OPERATOR, outside))


def _whole(pattern: str) -> str:
    """Return a pattern that does not match inside a longer word."""
    return rf"(?<![\w.])(?:{pattern})(?![\w.])"


def _words(text: str, names: CoefficientNames) -> Iterator[_Word]:
    """Yield the numbers, operators and names of a text."""
    if text in names.places:
        yield _Word(f"b_{names.places[text]}", 0, len(text))
        return
    if len(text) > _MOST_CHARACTERS:
        raise ValueError(_TOO_DEEP)
    bare = [n for n in names.places if n.strip() and not _reads_as_algebra(n)]
    exact = "|".join(map(re.escape, sorted(bare, key=len, reverse=True))) or "(?!)"
    tokens = re.compile(
        rf"(?P<name>{QUOTED}|{_whole(exact)})|(?P<number>{_NUMBER}(?![\w.]))"
        rf"|(?P<operator>{_OPERATOR})|(?P<call>[\w.]+(?=\s*\())|[\w.]+|\S"
    )
    end = 0
    while token := tokens.search(text, end):
        word, end = token[0], token.end()
        name = names.exact(word) if token["name"] else None
        columns: list[int] = []
        # A term that was typed in another spelling may be longer than the token.
        for pattern in _TYPED_TERMS:
            term = pattern.match(text, token.start())
            if term and term.end() > end and (found := names.exact(term[0])):
                name, end = found, term.end()
            elif term and (name is None or term.end() > end) and not columns:
                columns = names.columns_of(term[0])
                end = term.end() if columns else end
        if columns:
            word = f"[{', '.join(f'b_{place}' for place in columns)}]"
        elif name is not None:
            word = f"b_{names.places[name]}"
        elif token["number"]:
            word = repr(float(word))
        elif token["operator"] or (token["call"] and word in _FUNCTIONS):
            word = _IN_PYTHON.get(word, word)
        else:
            raise ValueError(f"{word[:80]!r} is no coefficient, number or operator")
        yield _Word(word, token.start(), end)


def _parse(words: list[_Word]) -> ast.expr:
    """Return the syntax tree of the words."""
    try:
        return ast.parse(" ".join(word.python for word in words), mode="eval").body
    except (RecursionError, MemoryError):
        raise ValueError(_TOO_DEEP) from None
    except SyntaxError as error:
        is_deep = "nested" in error.msg
        raise ValueError(_TOO_DEEP if is_deep else "it is not an equation") from None


def _ambiguities(
    text: str, words: list[_Word], names: CoefficientNames
) -> Iterator[str]:
    """Yield a warning for each part of the text that could mean something else."""
    # For each character of a coefficient's name, this is where that name ends.
    name_ends = np.zeros(len(text), int)
    for word in words:
        if word.python.startswith(("b_", "[")):
            name_ends[word.start : word.end] = word.end

    def occurs(pattern: str) -> bool:
        """Return whether the pattern matches anywhere but inside one name."""
        matches = re.finditer(pattern, text)
        return any(match.end() > name_ends[match.start()] for match in matches)

    for name in filter(_reads_as_algebra, names.places):
        if occurs(_whole(r"\s*".join(map(re.escape, name.split())))):
            yield (
                f"In {text!r}, {name} was read as algebra. For the coefficient of that "
                f"name, write `{name}`."
            )
    if occurs(r"(?<![\w.])\d+,\d"):
        yield (
            f"In {text!r}, a comma between digits was read as the start of another "
            "restriction. Write numbers as in 1500.25."
        )


def read_equations(text: str, names: CoefficientNames) -> list[RestrictionEquation]:
    """Return the equations of a text, in which commas separate them.

    Each side of a chain is equal to the next, so "a = b = 0" gives two equations. A
    whole term gives one equation for each of its columns.
    """
    equations: list[RestrictionEquation] = []
    try:
        words = list(_words(text, names))
        tree = _parse(words)
        for part in tree.elts if isinstance(tree, ast.Tuple) and tree.elts else [tree]:
            stated: Iterable[tuple[ast.expr, ...]] = [(part,)]
            if isinstance(part, ast.Compare):
                stated = pairwise([part.left, *part.comparators])
            for sides in stated:
                columns = [v.elts if isinstance(v, ast.List) else [v] for v in sides]
                equations += map(RestrictionEquation, product(*columns))
    except ValueError as error:
        shown = text if len(text) <= 200 else f"{text[:200]} ..."
        raise ValueError(
            f"Cannot read {shown!r} ({error}). It must be written "
            f"in {list(names.places)}; put `backticks` round a name with symbols in it."
        ) from None
    warn((FormulaWarning, note) for note in _ambiguities(text, words, names))
    return equations
