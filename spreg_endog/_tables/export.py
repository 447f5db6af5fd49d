"""A table of estimates as text, LaTeX, Markdown or HTML."""

import html
import re
import textwrap
from collections.abc import Mapping, Sequence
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


def _mathematics(text: str, stars: str = "") -> str:
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", text)
    return f"${text}{f'{{}}^{{{stars}}}' * bool(stars)}$" if text else ""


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
        self._tables, self._notes = dict(columns), [_STARS, *notes]

    def to_frame(self) -> pd.DataFrame:
        """Estimate, standard error and p-value under each column's name."""
        tables = {k: t[["estimate", "std_err", "p"]] for k, t in self._tables.items()}
        return pd.concat(tables, axis=1, sort=False)

    def _foot(self) -> dict[str, list[str]]:
        """Rows of statistics under the estimates."""
        return {}

    def _layout(
        self, digits: int, labels: Mapping[str, str] | None
    ) -> tuple[list[str], list[tuple[str, list[_Cell]]], list[tuple[str, list[_Cell]]]]:
        """The headings, the rows of estimates and the rows of statistics."""
        digits, labels = options.count("digits", digits, 0), dict(labels or {})
        frame, foot = self.to_frame(), self._foot()
        known = [*map(str, frame.index), *foot, *self._tables]
        if unknown := [name for name in labels if name not in known]:
            raise ValueError(f"labels has {unknown}, but the table has only {known}.")

        def cell(estimate: float, error: float, p: float) -> _Cell:
            stars = "*" * sum(p < cut for cut in (0.1, 0.05, 0.01))
            below = "" if np.isnan(error) else f"({number(error, '', digits)})"
            # An estimate that is small beside its standard error needs no more digits.
            plain = error >= 10.0**-digits and abs(estimate) < 1
            value = f"{estimate:.{digits}f}" if plain else number(estimate, "", digits)
            return _Cell(value, stars, below)

        def label(name: str) -> str:
            return str(labels.get(name, name))

        body = [
            (label(str(name)), [cell(*row[column]) for column in self._tables])
            for name, row in frame.iterrows()
        ]
        below = [(label(name), list(map(_Cell, row))) for name, row in foot.items()]
        return list(map(label, self._tables)), body, below

    def _lines(self, digits: int, labels: Mapping[str, str] | None) -> pd.DataFrame:
        """Plain text, with each standard error on a line of its own."""
        headings, body, foot = self._layout(digits, labels)
        rows = []
        for name, cells in body:
            rows += [[name, *(c.value + c.stars for c in cells)]]
            rows += [["", *(c.error for c in cells)]]
        rows += [[name, *(c.value for c in cells)] for name, cells in foot]
        return pd.DataFrame(
            [row[1:] for row in rows], [row[0] for row in rows], headings
        )

    def to_latex(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        label: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """A ``tabular`` for booktabs; in a ``table``, given a caption or a `label`."""
        headings, body, foot = self._layout(digits, labels)

        def line(name: str, cells: Sequence[str]) -> str:
            return " & ".join([escape_latex(name), *cells]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'c' * len(headings)}}}", r"\toprule"]
        lines += [line("", list(map(escape_latex, headings))), r"\midrule"]
        for name, cells in body:
            lines.append(line(name, [_mathematics(c.value, c.stars) for c in cells]))
            lines.append(line("", [_mathematics(c.error) for c in cells]))
        lines += [r"\midrule"] * bool(foot)
        lines += [line(k, [_mathematics(c.value) for c in cells]) for k, cells in foot]
        # Notes are broken to about the table's width, so as not to stretch it.
        width = max(len(self._lines(digits, labels).to_string().split("\n")[0]), 36)
        lines += [r"\bottomrule"] + [
            rf"\multicolumn{{{len(headings) + 1}}}{{l}}"
            rf"{{\footnotesize {escape_latex(text)}}} \\"
            for note in self._notes
            for text in textwrap.wrap(
                note.replace(" < ", "<").replace("* p", "*p"), int(1.25 * width)
            )
        ]
        lines.append(r"\end{tabular}")
        if caption is not None or label is not None:
            head = [r"\begin{table}[ht]", r"\centering"]
            head += [rf"\caption{{{escape_latex(caption or '')}}}"]
            head += [rf"\label{{{label}}}"] * (label is not None)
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
        cells = self._lines(digits, labels)
        rows = [["", *cells.columns], ["---", *[":-:"] * cells.shape[1]]]
        rows += map(list, cells.itertuples(name=None))
        table = "\n".join(f"| {' | '.join(map(_escape_markdown, r))} |" for r in rows)
        above = [f"**{_escape_markdown(caption)}**"] if caption else []
        return "\n\n".join([*above, table, *map(_escape_markdown, self._notes)]) + "\n"

    def to_html(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
    ) -> str:
        """A table in which each standard error is under its estimate, in one cell."""
        headings, body, foot = self._layout(digits, labels)
        left, centre = 'style="text-align: left"', 'style="text-align: center"'
        lines = ["<table>"] + [
            f"<caption>{html.escape(caption or '')}</caption>"
        ] * bool(caption)
        cells = "".join(f"<th {centre}>{html.escape(v)}</th>" for v in headings)
        lines += [f"<thead><tr><th></th>{cells}</tr></thead>", "<tbody>"]
        for name, row in body + foot:
            cells = "".join(
                "<td "
                f"{centre}>{c.value}{c.stars}{f'<br>{c.error}' * bool(c.error)}</td>"
                for c in row
            )
            lines.append(f"<tr><th {left}>{html.escape(name)}</th>{cells}</tr>")
        notes = "<br>".join(map(html.escape, self._notes))
        return "\n".join(
            [*lines, "</tbody>", "</table>", f"<p><small>{notes}</small></p>", ""]
        )

    def __repr__(self) -> str:
        notes = [textwrap.fill(note, 84) for note in self._notes]
        return "\n".join([self._lines(4, None).to_string(), *notes])

    def _repr_html_(self) -> str:
        return self.to_html()
