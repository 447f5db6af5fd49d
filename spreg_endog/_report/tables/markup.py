"""This module writes a table as plain text, Markdown or HTML."""

import html
import re
import textwrap
from collections.abc import Callable, Sequence

from .layout import Cell, Layout, Line

_NOTE_WIDTH = 84


def _grid(lines: Sequence[Line], write: Callable[[Cell], str]) -> list[list[str]]:
    """Return the names and cells, with the standard errors on lines of their own."""
    rows = [row for line in lines for row in line.rows()]
    return [[name, *map(write, cells)] for name, cells in rows]


def _padded(cell: Cell) -> str:
    """Leave room for three stars, so that the last digits stand in line."""
    if cell.is_numeric and cell.text.endswith((")", "]")):
        return f"{cell.text}  "
    return f"{cell.text}{cell.stars:3}"


def _text_lines(layout: Layout) -> list[str]:
    """Return the lines of the plain table, without its caption and notes."""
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
    """Return the table as plain text, for a font of fixed width."""
    above = [layout.caption] if layout.caption else []
    notes = [textwrap.fill(note, _NOTE_WIDTH) for note in layout.notes]
    return "\n".join([*above, *_text_lines(layout), *notes])


def _escape_markdown(text: str) -> str:
    """Put a backslash before each character that Markdown would interpret."""
    return re.sub(r"([\\`*_|\[\]<>$&~])", r"\\\1", text)


def as_markdown(layout: Layout) -> str:
    """Return the table as a Markdown pipe table, with its caption and notes."""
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
    """Return one row, in which each standard error shares its estimate's cell."""
    text = f'<tr><th style="text-align: left">{html.escape(line.name)}</th>'
    for j in range(len(line.cells)):
        cells = [cell for cell in line.column(j) if cell.text]
        content = "<br>".join(html.escape(cell.text) + cell.stars for cell in cells)
        text += f'<td style="text-align: center">{content}</td>'
    return f"{text}</tr>"


def as_html(layout: Layout) -> str:
    """Return the table as HTML, with its notes in a paragraph below."""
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
