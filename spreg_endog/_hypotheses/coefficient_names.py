"""This module finds the coefficient that a user means by a name.

A formula respells its terms: ``I(a**2)`` gives a coefficient named ``I(a ** 2)``. So a
name that is not found as it stands is compared in a standard form. That form ignores
the spacing and quoting of Python code, the order of an interaction's factors, a plain
``C()`` round a category, and the ``T.`` before a level.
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


def _standard_code(code: str) -> str:
    """Return Python code in one spelling. Other text is returned as it is."""

    def as_identifier(quoted: re.Match[str]) -> str:
        name = quoted[1]
        return name if name.isidentifier() else f"_{name.encode().hex()}"

    try:
        return ast.unparse(ast.parse(re.sub("`([^`]*)`", as_identifier, code).strip()))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return code


def _standard_variable(text: str, has_level: bool) -> str:
    """Return a factor's variable in one spelling, without quotes or a plain C()."""
    plain = re.fullmatch(r"(\w+_)?C\(\s*([\w.]+|`[^`]*`)\s*\)", text)
    if plain and has_level:
        text = (plain[1] or "") + plain[2]
    if quoted := re.fullmatch(rf"(\w*)({QUOTED})", text):
        text = quoted[1] + quoted[2][1:-1]
    # What comes before a function's name, such as a regime's label, need not be code.
    if call := re.fullmatch(r"([\w.]+)(\(.*)", text):
        return call[1] + _standard_code(f"f{call[2]}")[1:]
    return _standard_code(text)


def _factors(name: str) -> _Factors:
    """Return the factors of a name in standard form."""
    found = []
    for piece in re.findall(rf"(?:{QUOTED}|{_brackets(10)}|{_LEVEL}|[^:])++", name):
        variable, _, level = piece.strip().partition("[")
        if factor := _FACTOR.fullmatch(piece.strip()):
            variable, level = factor[1], factor[2][1:]
        variable = _standard_variable(variable, bool(level))
        found.append((variable, level.removeprefix("T.")))
    return tuple(sorted(found))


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
