"""This module finds the coefficient that a user means by a name.

A formula respells its terms: ``I(a**2)`` gives a coefficient named ``I(a ** 2)``. So a
name that is not found as it stands is compared in a standard form, which
`standard_factors` gives. A comparison of models matches its rows by the same form.
"""

import ast
import re
from collections.abc import Mapping
from functools import cached_property


def _brackets(depth: int) -> str:
    """Return a pattern for round brackets that are nested up to this depth."""
    inner = f"|{_brackets(depth - 1)}" if depth > 1 else ""
    return rf"""\((?:`[^`]*`|'[^']*'|"[^"]*"|[^()]{inner})*+\)"""


QUOTED = r"`[^`]*`|\{[^{}]*\}"
_LEVEL = r"\[[^\]]*\]+"
_VARIABLE = rf"(?:[\w.]|{QUOTED})++(?:{_brackets(10)}[\w.]*)*+"
_FACTOR = re.compile(rf"({_VARIABLE})((?:{_LEVEL})*)")
# A term as it is typed in a formula: one factor, or several that colons join.
TERM = re.compile(rf"{_FACTOR.pattern}(?:\s*:\s*{_FACTOR.pattern})*+")

# Each factor's variable and level, in sorted order.
_Factors = tuple[tuple[str, str], ...]


def _multiplicands(node: ast.expr) -> list[str]:
    """Return the text of each factor of a product, without any I() or Q() round it."""
    match node:
        case ast.Call(func=ast.Name(id="I"), args=[inner], keywords=[]):
            return _multiplicands(inner)
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return [name]
        case ast.BinOp(op=ast.Mult()):
            return _multiplicands(node.left) + _multiplicands(node.right)
    return [ast.unparse(node)]


def _as_identifier(found: re.Match[str]) -> str:
    """Return a Python identifier that stands for the matched text alone."""
    name = found[0].strip("`")
    return name if name.isidentifier() else f"_{name.encode().hex()}"


def _standard_variables(text: str, has_level: bool) -> list[str]:
    """Return a variable in one spelling or, if it is a product, each of its factors."""
    plain = re.fullmatch(r"(\w+_)?C\(\s*([\w.]+|`[^`]*`)\s*\)", text)
    if plain and has_level:
        text = (plain[1] or "") + plain[2]
    if quoted := re.fullmatch(rf"(\w*)({QUOTED})", text):
        text = quoted[1] + quoted[2][1:-1]
    # Only code is parsed, since Python would read the name 2010_11 as 201011.
    if re.fullmatch(r"[\w. ]*", text) or "\\" in text:
        return [text]
    # Neither a name in backticks nor a regime's number, as in 0_log(a), is Python.
    code = re.sub(r"`[^`]*`|^\d[\w.]*_", _as_identifier, text)
    try:
        # In brackets, the name "firm #2" is a syntax error, and not firm and a comment.
        return _multiplicands(ast.parse(f"({code})", mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return [text]


def standard_factors(term: str) -> _Factors:
    """Return the factors of a term, in a form that all its spellings share.

    The form ignores the spacing and quoting of Python code, the order of the factors,
    and a plain C() round a category.

    Examples
    --------
    >>> standard_factors("I(b*a):C(g)[T.1]")
    (('a', ''), ('b', ''), ('g', 'T.1]'))
    """
    found = []
    for piece in re.findall(rf"(?:{QUOTED}|{_brackets(10)}|{_LEVEL}|[^:])++", term):
        variable, _, level = piece.strip().partition("[")
        if factor := _FACTOR.fullmatch(piece.strip()):
            variable, level = factor[1], factor[2][1:]
        found += [(each, level) for each in _standard_variables(variable, bool(level))]
    return tuple(sorted(found))


def _factors(name: str) -> _Factors:
    """Return `standard_factors` without a level's "T.", which need not be typed."""
    return standard_factors(name.replace("[T.", "["))


def _without_c(term: str) -> str:
    """Return a term with each plain C(g) written as g."""
    return re.sub(r"(?<![^\W_])C\(\s*([\w.]+|`[^`]*`)\s*\)", r"\1", term)


class CoefficientNames:
    """This class looks up coefficients by their names, exact or as they were typed.

    `places` gives the position of each exact name. Two names may share a position, as
    "W_y" and "rho" do.
    """

    def __init__(self, places: Mapping[str, int]) -> None:
        self.places = places

    @cached_property
    def by_place(self) -> dict[int, str]:
        """Return the first name of each position."""
        return {place: name for name, place in reversed(list(self.places.items()))}

    @cached_property
    def _terms(self) -> set[_Factors]:
        return {_factors(name) for name in self.places}

    def _standard(self, name: str) -> tuple[str, _Factors]:
        """Return the prefix of a spatial lag, if any, and the factors of its term."""
        lag = re.fullmatch(r"(W\d*_)(.+)", name)
        if lag and (term := _factors(lag[2])) in self._terms:
            return lag[1], term
        return "", _factors(name)

    @cached_property
    def _by_standard_form(self) -> dict[tuple[str, _Factors], str | None]:
        """Return the name that has each standard form, or None if several have it."""
        names: dict[tuple[str, _Factors], str | None] = {}
        for name in self.places:
            form = self._standard(name)
            names[form] = None if form in names else name
        return names

    def exact(self, typed: object) -> str | None:
        """Return the exact name that `typed` means, or None if none or several fit."""
        if not isinstance(typed, str):
            return None
        spellings = [typed]
        if typed[:1] + typed[-1:] in ("``", "{}"):
            spellings.insert(0, typed[1:-1])
        for spelling in spellings:
            if spelling in self.places:
                return spelling
        found = (self._by_standard_form.get(self._standard(s)) for s in spellings)
        return next((name for name in found if name is not None), None)

    @cached_property
    def _whole_terms(self) -> tuple["CoefficientNames", list[list[int]]]:
        """Return the terms whose columns have levels, and each term's positions."""
        columns: dict[str, list[int]] = {}
        for name, place in self.places.items():
            term = re.sub(rf"{_LEVEL}(?=:|$)", "", name)
            if term != name:
                columns.setdefault(_without_c(term), []).append(place)
        names = CoefficientNames({term: j for j, term in enumerate(columns)})
        return names, list(columns.values())

    def columns_of(self, typed: str) -> list[int]:
        """Return the positions of all the columns of a term, such as ``C(region)``.

        An interaction or a spatial lag of it is another term. The list is empty if
        `typed` is no such term.
        """
        terms, columns = self._whole_terms
        term = terms.exact(_without_c(typed))
        return [] if term is None else columns[terms.places[term]]
