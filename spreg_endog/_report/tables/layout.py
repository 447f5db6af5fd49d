"""This module selects, orders, renames and rounds the rows of a table.

The result is a `Layout`, from which every format is written.
"""

import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import is_dict_like, is_list_like

from ..._base import options
from ..._base.coefficients import number

COEFFICIENTS = "coefficients"
STATISTICS = "statistics"
# These are the values of the option `statistic`, with their names in the first note.
_IN_BRACKETS = {
    "se": "Standard errors",
    "t": "t statistics",
    "p": "p-values",
    "ci": "{level:g}% confidence intervals",
}
# These are upper bounds on the widths of characters in Computer Modern, in ems.
# Times is a little narrower.
_CHARACTER_EMS = {
    **dict.fromkeys("il.,:;'![]|", 0.28),
    **dict.fromkeys(" fj-", 0.335),
    **dict.fromkeys("rstI()", 0.395),
    **dict.fromkeys("cez", 0.445),
    **dict.fromkeys("ago0123456789*/_$", 0.5),
    **dict.fromkeys("bdhknpquvxyJS", 0.556),
    **dict.fromkeys("wABCDEFHLNPRTUVXYZ", 0.765),
    **dict.fromkeys("mGKOQ%#&+<=>?@", 0.835),
}
_OTHER_EMS = 1.03


class Estimated(NamedTuple):
    """An estimate is kept with its standard error, p-value and confidence interval."""

    estimate: float
    std_err: float
    p: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Row:
    """A row holds its numbers before rounding, and shows its title and variable."""

    # The options `rows` and `labels` refer to the row by this name.
    name: str
    # The keys are the columns' headings. A column that is left out is blank.
    values: Mapping[str, Estimated | float | str]
    title: str = ""
    variable: str = ""
    # The part of the table that it is in, and that part's heading.
    part: str = STATISTICS
    part_title: str = ""
    # Each of these names selects the row together with similar rows.
    groups: tuple[str, ...] = ()
    # A statistic's decimal places; None stands for the table's.
    digits: int | None = None


class Cell(NamedTuple):
    """A cell holds the text of one number or of a few words, and any stars."""

    text: str = ""
    # The number that the text rounds; None for words, and for what is not finite.
    value: float | None = None
    stars: str = ""
    # An interval holds two numbers, so it has no value.
    is_interval: bool = False

    @property
    def is_numeric(self) -> bool:
        """Tell whether the text is a number or an interval, which must not wrap."""
        return self.is_interval or self.value is not None


class Line(NamedTuple):
    """A line is a row after rounding: its name, its cells and the cells below them."""

    name: str
    cells: list[Cell]
    # The standard errors, or what stands in their place, each in its brackets. A row
    # of the foot has no such list.
    below: list[Cell]

    def column(self, j: int) -> list[Cell]:
        """Return the cell in column j and then, if there is one, the cell below it."""
        return [self.cells[j], *self.below[j : j + 1]]

    def rows(self) -> list[tuple[str, list[Cell]]]:
        """Return the name with the cells, and then any standard errors with no name."""
        below = [("", self.below)] if self.below else []
        return [(self.name, self.cells), *below]


class Part(NamedTuple):
    """A part is a run of lines under one rule, such as the total impacts."""

    title: str
    lines: list[Line]


@dataclass(frozen=True)
class Layout:
    """A layout holds all the text of a table, not yet escaped for any format."""

    headings: list[str]
    parts: list[Part]
    notes: list[str]
    caption: str
    # The heading of the column of names.
    corner: str = ""

    @property
    def lines(self) -> list[Line]:
        """Return the lines of all the parts, in order."""
        return [line for part in self.parts for line in part.lines]

    def of_columns(self, run: range) -> "Layout":
        """Return these columns alone, without the lines that are blank in them."""
        columns = slice(run.start, run.stop)
        parts = []
        for title, lines in self.parts:
            cut = [Line(v.name, v.cells[columns], v.below[columns]) for v in lines]
            kept = [line for line in cut if any(cell.text for cell in line.cells)]
            if kept:
                parts.append(Part(title, kept))
        return replace(self, headings=self.headings[columns], parts=parts)


def text_ems(text: str) -> float:
    """Return an upper bound on the width of the text, in ems."""
    letters = unicodedata.normalize("NFD", text)
    return sum(
        _CHARACTER_EMS.get(letter, _OTHER_EMS)
        for letter in letters
        if not unicodedata.combining(letter)
    )


def split_columns(widths: Sequence[float], room: float) -> list[range]:
    """Split columns into the fewest runs, of about one length, that fit in `room`."""
    runs = [range(0)]
    for count in range(1, len(widths) + 1):
        ends = [-(-len(widths) * k // count) for k in range(count + 1)]
        runs = list(map(range, ends, ends[1:]))
        if all(sum(widths[j] for j in run) <= room for run in runs):
            break
    return runs


def one_line(text: object) -> str:
    """Replace line breaks and control characters by spaces.

    They would split a row, stop LaTeX, or make the XML of an Office file invalid.
    """
    unwritable = r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]+"
    return re.sub(unwritable, " ", str(text)).strip()


def _rows_named(rows: Sequence[Row], name: str) -> list[Row]:
    """Return the row of this name or, if there is none, the rows of this title.

    Of two rows with one name, the first is taken. So a regressor called n is preferred
    to the number of observations.
    """
    by_name = [row for row in rows if row.name == name][:1]
    return by_name or [row for row in rows if row.title and row.title == name]


def select_rows(rows: Sequence[Row], wanted: Sequence[str]) -> list[Row]:
    """Return the rows that are named, alone or as groups, in that order and once."""
    found = {
        name: _rows_named(rows, name)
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


def users_rows(
    given: Mapping[str, Any] | None, headings: list[str], protect: Callable[[str], str]
) -> list[Row]:
    """Return the rows of the option `extra_rows`, with their words protected."""

    def entry(value: Any) -> Any:
        if isinstance(value, bool | np.bool_):
            return "yes" if value else "no"
        if value is None or value is pd.NA:
            return ""
        return value if isinstance(value, int | float | np.number) else protect(value)

    rows = []
    for name, values in _as_dict(given, "extra_rows", "{'Trend': [1, 2]}").items():
        if not is_list_like(values):
            values = [values] * len(headings)
        if not is_dict_like(values) and len(values) == len(headings):
            values = dict(zip(headings, values, strict=True))
        if not is_dict_like(values) or set(values.keys()) - set(headings):
            raise ValueError(
                f"extra_rows[{name!r}] must have one value for each of the columns "
                f"{headings}, as a list, or as a dict or Series keyed by them; got "
                f"{values!r}."
            )
        entries = {heading: entry(value) for heading, value in values.items()}
        rows.append(Row(str(name), entries, protect(name)))
    return rows


def _as_dict(given: Any, option: str, example: str) -> dict[Any, Any]:
    """Return an option that maps names to values as a dict, or raise if it does not."""
    try:
        return {} if given is None else dict(given)
    except (TypeError, ValueError):
        raise TypeError(
            f"{option} must map names to values, as in {example}; got {given!r}."
        ) from None


class Labels:
    """This class holds the user's labels for rows, variables, parts and columns.

    It refuses a label for a name that the table does not have. `titles` maps each
    column's key to its printed heading, and a label may name either. `row_name` turns
    any spelling of a term into the name of that term's row. Each label is passed
    through `protect`.
    """

    def __init__(
        self,
        given: Mapping[str, str] | None,
        rows: Sequence[Row],
        titles: Mapping[str, str],
        row_name: Callable[[str], str],
        protect: Callable[[str], str],
    ) -> None:
        self._given: dict[str, str] = {}
        self._titles = titles
        columns = {name: key for key in titles for name in (titles[key], key)}
        for key, text in _as_dict(given, "labels", "{'x': 'Income'}").items():
            name = columns.get(str(key)) or row_name(str(key))
            self._given.setdefault(name, protect(text))
        known = [name for row in rows for name in (row.name, row.variable or row.name)]
        known += [row.part for row in rows if row.part_title]
        known += titles
        unknown = [
            name
            for name in self._given
            if not (name in known or _rows_named(rows, name))
        ]
        if unknown:
            known = list(dict.fromkeys(known))
            raise ValueError(f"labels has {unknown}, but the table has only {known}.")
        self._of_rows = {
            id(row): text
            for name, text in self._given.items()
            for row in _rows_named(rows, name)
        }

    def __call__(self, name: str) -> str:
        """Return the label of a variable or a column, or else its name."""
        return one_line(self._given.get(str(name), self._titles.get(name, name)))

    def of_row(self, row: Row) -> str:
        """Return the row's own label, or else its title and its variable's label."""
        default = row.title + (self(row.variable) if row.variable else "")
        return one_line(self._of_rows.get(id(row), default))

    def of_part(self, row: Row) -> str:
        """Return the title of the row's part, which is empty for some parts."""
        return row.part_title and one_line(self._given.get(row.part, row.part_title))


def _number_cell(text: str, value: float, stars: str = "") -> Cell:
    """Return the cell of a number, which is blank for NaN."""
    if np.isnan(value):
        return Cell()
    return Cell(text, float(value) if np.isfinite(value) else None, stars)


def _rounded(value: float, std_err: float, digits: int) -> str:
    """Round a number, with no exponent if its standard error needs none."""
    if round(std_err, digits) > 0 and abs(value) < 1:
        return f"{value:.{digits}f}"
    return number(value, "", digits)


class Style:
    """A style holds the checked options that say how an estimate is written."""

    def __init__(self, digits: int, statistic: str, stars: Any) -> None:
        self.digits = options.count("digits", digits, 0)
        self.statistic = options.choice("statistic", statistic, list(_IN_BRACKETS))
        if isinstance(stars, bool | np.bool_):
            stars = (0.1, 0.05, 0.01) if stars else ()
        elif not is_list_like(stars) or not len(stars) == len(set(stars)) == 3:
            raise ValueError(
                "stars must be True, False or three different levels, such as "
                f"(0.05, 0.01, 0.001); got {stars!r}."
            )
        # A p-value gets one star for each level that it is below.
        self.levels = sorted(options.positive("A level of stars", v, 1) for v in stars)

    def note(self, level: float) -> str:
        """Return the note that explains the brackets and the stars.

        `level` is the confidence level of the table's intervals.
        """
        words = _IN_BRACKETS[self.statistic].format(level=100 * level)
        stars = [f"{'*' * j} p < {v:g}" for j, v in enumerate(self.levels[::-1], 1)]
        return f"{words} in brackets." + (f" {', '.join(stars)}." if stars else "")

    def cells(self, value: Estimated) -> tuple[Cell, Cell]:
        """Return the cell of an estimate with its stars, and the cell below it."""
        estimate, std_err, p, *ends = value
        rounded = partial(_rounded, std_err=std_err, digits=self.digits)
        stars = "*" * sum(p < level for level in self.levels)
        above = _number_cell(rounded(estimate), estimate, stars)
        if self.statistic == "se":
            return above, _number_cell(f"({rounded(std_err)})", std_err)
        # An impact that the model sets to zero has no test and no interval.
        if not std_err > 0 or (self.statistic == "ci" and np.isnan(ends).any()):
            return above, Cell()
        if self.statistic == "ci":
            return above, Cell(f"[{', '.join(map(rounded, ends))}]", is_interval=True)
        below = p if self.statistic == "p" else estimate / std_err
        text, least = f"{below:.{self.digits}f}", 10.0**-self.digits
        if self.statistic == "p" and p < least:
            text = f"<{least:.{self.digits}f}"
        return above, _number_cell(f"({text})", below)


def _cells(
    value: Estimated | float | str, style: Style, digits: int
) -> tuple[Cell, Cell]:
    """Return the cell of a value, and the cell below it. A count has no decimals."""
    if isinstance(value, str):
        return Cell(one_line(value)), Cell()
    if isinstance(value, Estimated):
        return style.cells(value)
    digits = 0 if isinstance(value, int | np.integer) else digits
    return _number_cell(f"{value:.{digits}f}", value), Cell()


def _line(row: Row, name: str, headings: list[str], style: Style) -> Line:
    """Round one row. A row of the foot has no cells below it."""
    digits = style.digits if row.digits is None else row.digits
    pairs = [_cells(row.values.get(key, ""), style, digits) for key in headings]
    below = [] if row.part == STATISTICS else [cell for _, cell in pairs]
    return Line(name, [cell for cell, _ in pairs], below)


def _filled(row: Row) -> dict[str, Estimated | float | str]:
    """Return the row's values, without the blanks and the "no" of an absent effect."""

    def is_filled(value: Estimated | float | str) -> bool:
        if isinstance(value, str):
            return value not in ("", "no")
        return not np.isnan(value).all()

    return {key: value for key, value in row.values.items() if is_filled(value)}


def _merge_namesakes(
    rows: Sequence[Row], name_of: Callable[[Row], str]
) -> list[tuple[str, Row]]:
    """Pair each row with the name that it shows, and merge rows that show one name.

    Two rows are merged only if they are in the same part and no column has a value in
    both, so that no number is ever hidden.
    """
    merged: list[tuple[str, Row]] = []
    places: dict[tuple[str, str], list[int]] = {}
    for row in rows:
        name = name_of(row)
        namesakes = places.setdefault((row.part, name), [])
        for j in namesakes:
            first = merged[j][1]
            if not _filled(first).keys() & _filled(row).keys():
                values = {**first.values, **_filled(row)}
                merged[j] = name, replace(first, values=values)
                break
        else:
            namesakes.append(len(merged))
            merged.append((name, row))
    return merged


def parts_of(
    rows: Sequence[Row],
    headings: list[str],
    style: Style,
    name_of: Callable[[Row], str],
    labels: Labels,
) -> list[Part]:
    """Round the rows, and start a new part wherever a row's part changes."""
    parts = []
    for _, run in groupby(_merge_namesakes(rows, name_of), lambda pair: pair[1].part):
        members = list(run)
        lines = [_line(row, name, headings, style) for name, row in members]
        parts.append(Part(labels.of_part(members[0][1]), lines))
    return parts
