"""A table's rows: picked, ordered, renamed and rounded, ready for any format."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ..._base.coefficients import number

COEFFICIENTS = "coefficients"
STATISTICS = "statistics"


class Estimated(NamedTuple):
    estimate: float
    std_err: float
    p: float


@dataclass(frozen=True)
class Row:
    """One row before rounding. It is shown as its title and then its variable."""

    # What `rows` and `labels` call it.
    name: str
    # By the column's heading. A column that is left out is blank.
    values: Mapping[str, Estimated | float | str]
    title: str = ""
    variable: str = ""
    # The part of the table that it is in, and that part's heading.
    part: str = STATISTICS
    part_title: str = ""
    # Further names that pick it, together with its like.
    groups: tuple[str, ...] = ()
    # A statistic's decimal places, unless they are the table's.
    digits: int | None = None


class Cell(NamedTuple):
    text: str = ""
    # The number that the text rounds; None for words, and for what is not finite.
    value: float | None = None
    stars: str = ""


class Line(NamedTuple):
    name: str
    cells: list[Cell]
    # The standard errors, each in its brackets. A statistic has no such list.
    below: list[Cell]


class Part(NamedTuple):
    """Lines that belong together. A rule stands above them."""

    title: str
    lines: list[Line]


@dataclass(frozen=True)
class Layout:
    """A table's text, with each piece on one line, but not yet escaped."""

    headings: list[str]
    parts: list[Part]
    notes: list[str]
    caption: str

    @property
    def lines(self) -> list[Line]:
        return [line for part in self.parts for line in part.lines]

    def of_columns(self, columns: slice) -> "Layout":
        """These columns alone, without the lines that are blank in them."""
        parts = []
        for title, lines in self.parts:
            cut = [Line(v.name, v.cells[columns], v.below[columns]) for v in lines]
            kept = [line for line in cut if any(cell.text for cell in line.cells)]
            if kept:
                parts.append(Part(title, kept))
        return replace(self, headings=self.headings[columns], parts=parts)


def one_line(text: object) -> str:
    """Line breaks and control characters would split a row, or stop LaTeX or XML."""
    unwritable = r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+"
    return re.sub(unwritable, " ", str(text)).strip()


def _called(rows: Sequence[Row], name: str) -> list[Row]:
    """The rows of this name. A regressor called n goes before the sample's size."""
    by_name = [row for row in rows if row.name == name][:1]
    return by_name or [row for row in rows if row.title and row.title == name]


def picked(rows: Sequence[Row], names: Iterable[str] | str) -> list[Row]:
    """The rows that these names call, alone or as groups, in that order and once."""
    wanted = [names] if isinstance(names, str) else list(map(str, names))
    found = {
        name: _called(rows, name)
        or [row for row in rows if name in (row.part, *row.groups)]
        for name in wanted
    }
    unknown = [name for name in wanted if not found[name]]
    if unknown or not wanted:
        groups = dict.fromkeys(name for r in rows for name in (r.part, *r.groups))
        raise ValueError(
            f"rows has {unknown or 'no names'}, but the table's rows are "
            f"{[row.name for row in rows]}, and its groups of rows {list(groups)}."
        )
    return list({id(row): row for name in wanted for row in found[name]}.values())


class Labels:
    """The user's names for rows, variables, parts and columns."""

    def __init__(
        self, given: Mapping[str, str] | None, rows: Sequence[Row], headings: list[str]
    ) -> None:
        try:
            texts = {} if given is None else dict(given)
        except (TypeError, ValueError):
            raise TypeError(
                "labels must map names to their labels, as in {'x': 'Income'}; got "
                f"{given!r}."
            ) from None
        self._given = {str(name): text for name, text in texts.items()}
        known = [name for row in rows for name in (row.name, row.variable or row.name)]
        known += [row.part for row in rows if row.part_title]
        known += map(str, headings)
        unknown = [v for v in self._given if v not in known and not _called(rows, v)]
        if unknown:
            known = list(dict.fromkeys(known))
            raise ValueError(f"labels has {unknown}, but the table has only {known}.")
        self._of_rows = {
            id(row): text
            for name, text in self._given.items()
            for row in _called(rows, name)
        }

    def __call__(self, name: str) -> str:
        return one_line(self._given.get(str(name), name))

    def of_row(self, row: Row) -> str:
        default = row.title + (self(row.variable) if row.variable else "")
        return one_line(self._of_rows.get(id(row), default))

    def of_part(self, row: Row) -> str:
        return row.part_title and one_line(self._given.get(row.part, row.part_title))


def _number_cell(text: str, value: float, stars: str = "") -> Cell:
    if np.isnan(value):
        return Cell()
    return Cell(text, float(value) if np.isfinite(value) else None, stars)


def _rounded(value: float, std_err: float, digits: int) -> str:
    """Small numbers need no exponent while the standard error shows without one."""
    if round(std_err, digits) > 0 and abs(value) < 1:
        return f"{value:.{digits}f}"
    return number(value, "", digits)


def _cell(value: Estimated | float | str, digits: int) -> Cell:
    if isinstance(value, str):
        return Cell(one_line(value))
    if not isinstance(value, Estimated):
        return _number_cell(f"{value:.{digits}f}", value)
    estimate, std_err, p = value
    stars = "*" * sum(p < cut for cut in (0.1, 0.05, 0.01))
    return _number_cell(_rounded(estimate, std_err, digits), estimate, stars)


def _below(value: Estimated | float | str, digits: int) -> Cell:
    if not isinstance(value, Estimated):
        return Cell()
    std_err = value.std_err
    return _number_cell(f"({_rounded(std_err, std_err, digits)})", std_err)


def _line(row: Row, name: str, headings: list[str], digits: int) -> Line:
    values = [row.values.get(heading, "") for heading in headings]
    digits = digits if row.digits is None else row.digits
    cells = [_cell(value, digits) for value in values]
    if row.part == STATISTICS:
        return Line(name, cells, [])
    return Line(name, cells, [_below(value, digits) for value in values])


def parts_of(
    rows: Sequence[Row],
    headings: list[str],
    digits: int,
    name_of: Callable[[Row], str],
    labels: Labels,
) -> list[Part]:
    """A new part starts wherever a row's is not that of the row before."""
    parts = []
    for _, run in groupby(rows, lambda row: row.part):
        members = list(run)
        lines = [_line(row, name_of(row), headings, digits) for row in members]
        parts.append(Part(labels.of_part(members[0]), lines))
    return parts
