"""A table as plain text, LaTeX, Markdown or HTML."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence

from ..._base.coefficients import escape_latex
from .layout import Cell, Layout, Line

_NOTE_WIDTH = 84
_GREEK = {
    "\N{GREEK SMALL LETTER ALPHA}": "alpha",
    "β": "beta",
    "\N{GREEK SMALL LETTER GAMMA}": "gamma",
    "δ": "delta",
    "η": "eta",
    "θ": "theta",
    "κ": "kappa",
    "λ": "lambda",
    "\N{GREEK SMALL LETTER RHO}": "rho",
    "\N{GREEK SMALL LETTER SIGMA}": "sigma",
    "τ": "tau",
    "φ": "phi",
    "ψ": "psi",
    "Δ": "Delta",
}


def _grid(lines: Sequence[Line], write: Callable[[Cell], str]) -> list[list[str]]:
    """Names and cells, with the standard errors on lines of their own."""
    grid = []
    for name, cells, below in lines:
        grid.append([name, *map(write, cells)])
        if below:
            grid.append(["", *map(write, below)])
    return grid


def _padded(cell: Cell) -> str:
    """With room for three stars, so that the last digits stand in line."""
    if cell.value is not None and cell.text.endswith(")"):
        return f"{cell.text}  "
    return f"{cell.text}{cell.stars:3}"


def _text_lines(layout: Layout) -> list[str]:
    head = ["", *(_padded(Cell(heading)) for heading in layout.headings)]
    columns = zip(head, *_grid(layout.lines, _padded), strict=True)
    first, *widths = [max(map(len, column)) for column in columns]

    def joined(row: list[str]) -> str:
        cells = map(str.rjust, row[1:], widths)
        return " ".join([row[0].ljust(first + 1), *cells]).rstrip()

    rule = "-" * (first + 1 + sum(widths) + len(widths))
    lines = [joined(head)]
    for title, members in layout.parts:
        lines += [rule, title] if title else [rule]
        lines += map(joined, _grid(members, _padded))
    return [*lines, rule]


def as_text(layout: Layout) -> str:
    above = [layout.caption] if layout.caption else []
    notes = [textwrap.fill(note, _NOTE_WIDTH) for note in layout.notes]
    return "\n".join([*above, *_text_lines(layout), *notes])


def _latex_words(text: str) -> str:
    """Escaped. A Greek letter on its own, which pdfLaTeX refuses, is a symbol."""
    alone = rf"(?<![\u0370-\u03ff])[{''.join(_GREEK)}](?![\u0370-\u03ff])"
    return re.sub(alone, lambda found: rf"$\{_GREEK[found[0]]}$", escape_latex(text))


def _latex_cell(cell: Cell) -> str:
    if cell.value is None:
        return _latex_words(cell.text)
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.text)
    return f"${text}{{}}^{{{cell.stars}}}$" if cell.stars else f"${text}$"


def _latex_line(name: str, *cells: str) -> str:
    # The line before ends in \\, which would take a star for its own.
    guard = "{}" if name.startswith("*") else ""
    return " & ".join([guard + _latex_words(name), *cells]) + r" \\"


def as_latex(layout: Layout, floats: bool, label: str | None) -> str:
    count = len(layout.headings)

    def across(style: str, text: str) -> str:
        return rf"\multicolumn{{{count + 1}}}{{l}}{{\{style} {_latex_words(text)}}} \\"

    lines = [rf"\begin{{tabular}}{{l{'c' * count}}}", r"\toprule"]
    lines.append(_latex_line("", *map(_latex_words, layout.headings)))
    for title, members in layout.parts:
        lines.append(r"\midrule")
        if title:
            lines.append(across("itshape", title))
        lines += [_latex_line(*row) for row in _grid(members, _latex_cell)]
    lines.append(r"\bottomrule")
    # Notes are broken to about the table's width, so as not to stretch it.
    width = int(1.2 * max(len(_text_lines(layout)[-1]), 38))
    for note in layout.notes:
        compact = note.replace(" < ", "<").replace("* p", "*p")
        lines += [across("footnotesize", v) for v in textwrap.wrap(compact, width)]
    lines.append(r"\end{tabular}")
    if floats:
        head = [r"\begin{table}[ht]", r"\centering"]
        head.append(rf"\caption{{{_latex_words(layout.caption)}}}")
        if label is not None:
            head.append(rf"\label{{{label}}}")
        lines = [*head, *lines, r"\end{table}"]
    return "\n".join([*lines, ""])


def _escape_markdown(text: str) -> str:
    return re.sub(r"([\\`*_|\[\]<>$&~])", r"\\\1", text)


def as_markdown(layout: Layout) -> str:
    count = len(layout.headings)
    rows = [["", *map(_escape_markdown, layout.headings)], ["---", *[":-:"] * count]]
    for title, members in layout.parts:
        if title:
            rows.append([f"*{_escape_markdown(title)}*", *[""] * count])
        grid = _grid(members, lambda cell: cell.text + cell.stars)
        rows += [list(map(_escape_markdown, row)) for row in grid]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    above = [f"**{_escape_markdown(layout.caption)}**"] if layout.caption else []
    return "\n\n".join([*above, table, *map(_escape_markdown, layout.notes)]) + "\n"


def _html_row(line: Line) -> str:
    text = f'<tr><th style="text-align: left">{html.escape(line.name)}</th>'
    for j, cell in enumerate(line.cells):
        content = html.escape(cell.text) + cell.stars
        if line.below and line.below[j].text:
            content += f"<br>{line.below[j].text}"
        text += f'<td style="text-align: center">{content}</td>'
    return f"{text}</tr>"


def as_html(layout: Layout) -> str:
    lines = ['<table style="border-collapse: collapse">']
    if layout.caption:
        lines.append(f"<caption>{html.escape(layout.caption)}</caption>")
    headings = "".join(
        f'<th style="text-align: center">{html.escape(heading)}</th>'
        for heading in layout.headings
    )
    lines.append(f"<thead><tr><th></th>{headings}</tr></thead>")
    for title, members in layout.parts:
        lines.append('<tbody style="border-top: 1px solid">')
        if title:
            lines.append(
                f'<tr><td colspan="{1 + len(layout.headings)}" '
                f'style="text-align: left"><em>{html.escape(title)}</em></td></tr>'
            )
        lines += [*map(_html_row, members), "</tbody>"]
    notes = "<br>".join(html.escape(note, quote=False) for note in layout.notes)
    return "\n".join([*lines, "</table>", f"<p><small>{notes}</small></p>", ""])
