"""A table of estimates as text, LaTeX, Markdown or HTML."""

import html
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._base import options
from .coefficients import escape_latex, number

_STARS = "Standard errors in brackets. * p < 0.1, ** p < 0.05, *** p < 0.01."


class _Cell(NamedTuple):
    value: str
    stars: str = ""
    error: str = ""


class _Row(NamedTuple):
    name: str
    cells: list[_Cell]


class _Layout(NamedTuple):
    """A table's text, renamed and with each piece on one line, but not yet escaped."""

    headings: list[str]
    estimates: list[_Row]
    statistics: list[_Row]
    notes: list[str]

    def lines(self) -> list[list[str]]:
        """The rows as plain text, with each standard error on a line of its own."""
        lines = []
        for name, cells in self.estimates:
            lines.append([name, *(cell.value + cell.stars for cell in cells)])
            lines.append(["", *(cell.error for cell in cells)])
        for name, cells in self.statistics:
            lines.append([name, *(cell.value for cell in cells)])
        return lines

    def text(self) -> str:
        lines = self.lines()
        names = [line[0] for line in lines]
        cells = [line[1:] for line in lines]
        return pd.DataFrame(cells, names, self.headings).to_string()


def _cell(row: Sequence[float], digits: int) -> _Cell:
    estimate, error, p = row
    stars = "*" * sum(p < cut for cut in (0.1, 0.05, 0.01))
    below = "" if np.isnan(error) else f"({number(error, '', digits)})"
    # An estimate that is small beside its standard error needs no more digits.
    if error >= 10.0**-digits and abs(estimate) < 1:
        return _Cell(f"{estimate:.{digits}f}", stars, below)
    return _Cell(number(estimate, "", digits), stars, below)


def _one_line(text: object) -> str:
    """Line breaks, tabs and control characters would split a row, or stop LaTeX."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+", " ", str(text)).strip()


def _mathematics(text: str, stars: str = "") -> str:
    """A number in LaTeX. A word is left as it is."""
    if not text or text.isalpha():
        return text
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text)
    return f"${text}{{}}^{{{stars}}}$" if stars else f"${text}$"


def _latex_line(name: str, cells: Sequence[str]) -> str:
    # The line before ends in \\, which would take a star for its own.
    guard = "{}" if name.startswith("*") else ""
    return " & ".join([guard + escape_latex(name), *cells]) + r" \\"


def _html_row(row: _Row) -> str:
    text = f'<tr><th style="text-align: left">{html.escape(row.name)}</th>'
    for cell in row.cells:
        below = f"<br>{cell.error}" if cell.error else ""
        text += f'<td style="text-align: center">{cell.value}{cell.stars}{below}</td>'
    return f"{text}</tr>"


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_|\[\]<>$&~])", r"\\\1", text)


class Table:
    """Estimates with their stars, standard errors and notes. It prints as text.

    :func:`compare` and :meth:`SpatialResults.impacts_table` return one. Each export
    takes `digits`, the decimal places; a `caption`; and `labels`, a mapping that
    renames rows and columns. All of that text is escaped.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> table = ML_Endog_W(s.y, s.x, s.z, s.w).impacts_table()
    >>> table.to_markdown(digits=2, labels={"x": "Income"}).split("|")[11]
    ' Income '
    """

    def __init__(
        self, columns: Mapping[str, pd.DataFrame], notes: Sequence[str]
    ) -> None:
        self._tables = dict(columns)
        self._notes = list(notes)

    def to_frame(self) -> pd.DataFrame:
        """Estimate, standard error and p-value under each column's name."""
        tables = {k: t[["estimate", "std_err", "p"]] for k, t in self._tables.items()}
        return pd.concat(tables, axis=1, sort=False)

    def _foot(self) -> dict[str, list[str]]:
        """Rows of statistics under the estimates."""
        return {}

    def _footnotes(self, label: Callable[[str], str]) -> list[str]:
        """The notes. `label` gives the heading that a column is shown under."""
        return [_STARS, *self._notes]

    def _layout(self, digits: int, labels: Mapping[str, str] | None) -> _Layout:
        digits = options.count("digits", digits, 0)
        renamed = {str(name): text for name, text in dict(labels or {}).items()}
        names = self.to_frame().index
        foot = self._foot()
        known = [*map(str, names), *foot, *self._tables]
        unknown = [name for name in renamed if name not in known]
        if unknown:
            raise ValueError(f"labels has {unknown}, but the table has only {known}.")

        def label(name: str) -> str:
            return _one_line(renamed.get(name, name))

        columns = [
            table.reindex(names)[["estimate", "std_err", "p"]].to_numpy()
            for table in self._tables.values()
        ]
        estimates = [
            _Row(
                label(str(name)),
                [_cell(column[i], digits) for column in columns],
            )
            for i, name in enumerate(names)
        ]
        statistics = [
            _Row(label(name), [_Cell(value) for value in values])
            for name, values in foot.items()
        ]
        notes = [_one_line(note) for note in self._footnotes(label)]
        return _Layout(list(map(label, self._tables)), estimates, statistics, notes)

    def to_latex(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        label: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """A ``tabular`` for booktabs; in a ``table``, given a caption or a `label`."""
        layout = self._layout(digits, labels)
        count = len(layout.headings)
        lines = [rf"\begin{{tabular}}{{l{'c' * count}}}", r"\toprule"]
        lines.append(_latex_line("", list(map(escape_latex, layout.headings))))
        lines.append(r"\midrule")
        for name, cells in layout.estimates:
            values = [_mathematics(cell.value, cell.stars) for cell in cells]
            lines.append(_latex_line(name, values))
            lines.append(_latex_line("", [_mathematics(cell.error) for cell in cells]))
        if layout.statistics:
            lines.append(r"\midrule")
        for name, cells in layout.statistics:
            lines.append(_latex_line(name, [_mathematics(c.value) for c in cells]))
        lines.append(r"\bottomrule")
        # Notes are broken to about the table's width, so as not to stretch it.
        width = int(1.25 * max(len(layout.text().split("\n")[0]), 36))
        for note in layout.notes:
            compact = note.replace(" < ", "<").replace("* p", "*p")
            lines += [
                rf"\multicolumn{{{count + 1}}}{{l}}"
                rf"{{\footnotesize {escape_latex(text)}}} \\"
                for text in textwrap.wrap(compact, width)
            ]
        lines.append(r"\end{tabular}")
        if caption is not None or label is not None:
            head = [r"\begin{table}[ht]", r"\centering"]
            head.append(rf"\caption{{{escape_latex(_one_line(caption or ''))}}}")
            if label is not None:
                head.append(rf"\label{{{label}}}")
            lines = [*head, *lines, r"\end{table}"]
        return "\n".join([*lines, ""])

    def to_markdown(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """A pipe table, with the caption above it and the notes below."""
        layout = self._layout(digits, labels)
        alignments = ["---", *[":-:"] * len(layout.headings)]
        rows = [["", *layout.headings], alignments, *layout.lines()]
        table = "\n".join(f"| {' | '.join(map(_escape_markdown, r))} |" for r in rows)
        above = [f"**{_escape_markdown(_one_line(caption))}**"] if caption else []
        return "\n\n".join([*above, table, *map(_escape_markdown, layout.notes)]) + "\n"

    def to_html(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """A table in which each standard error is under its estimate, in one cell."""
        layout = self._layout(digits, labels)
        lines = ["<table>"]
        if caption:
            lines.append(f"<caption>{html.escape(_one_line(caption))}</caption>")
        headings = "".join(
            f'<th style="text-align: center">{html.escape(heading)}</th>'
            for heading in layout.headings
        )
        lines += [f"<thead><tr><th></th>{headings}</tr></thead>", "<tbody>"]
        lines += map(_html_row, layout.estimates + layout.statistics)
        notes = "<br>".join(html.escape(note, quote=False) for note in layout.notes)
        lines += ["</tbody>", "</table>", f"<p><small>{notes}</small></p>", ""]
        return "\n".join(lines)

    def __repr__(self) -> str:
        layout = self._layout(4, None)
        notes = [textwrap.fill(note, 84) for note in layout.notes]
        return "\n".join([layout.text(), *notes])

    def _repr_html_(self) -> str:
        return self.to_html()
