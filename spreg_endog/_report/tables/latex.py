"""This module writes a table as LaTeX that fits on the page.

The output needs no package but booktabs, so LaTeX can neither scale the table nor break
it between pages. The text is therefore measured here. A table that is too wide first
has its long names wrapped, then gets smaller type, and last is split between columns.
A table that is too long is split between rows. All lengths are in points.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import pandas as pd

from ..._base.notes import warn
from ...exceptions import SpregEndogWarning
from .latex_text import escape, unprintable
from .layout import Cell, Layout, Line, Part, one_line, split_columns, text_ems

# The width and height of the text in LaTeX's article class.
ARTICLE_PAGE = (345, 550)
_ROW_HEIGHT = 12
# A bare tabular starts a paragraph, so it is indented.
_INDENT = 15
# Notes are set this wide even under a narrower table.
_NARROWEST_NOTE = 220
# Each pair gives the most room, in ems, for a row's name and for a column's words.
_WRAPPINGS = [(22, 12), (14, 7), (12, 5.5)]


class _Font(NamedTuple):
    """A font size has a command, an em, and a space on each side of a column."""

    command: str
    em: float
    padding: float


# Small type is drawn wider, so the digits of the 8-point font are 4.25 points wide.
_FONTS = [
    _Font("", 10, 6),
    _Font(r"\small\setlength{\tabcolsep}{4pt}", 9.25, 4),
    _Font(r"\footnotesize\setlength{\tabcolsep}{3pt}", 8.5, 3),
]
_NOTE_EM = _FONTS[-1].em


class _Design(NamedTuple):
    """A design gives a table's font, its columns' widths, and where it is split.

    The widths are in ems and leave out the padding. `runs` holds the columns of each
    table that results from the split.
    """

    font: _Font
    name_ems: float
    column_ems: list[float]
    runs: list[range]

    def width(self, run: range) -> float:
        """Return the width of the table that holds the names and these columns."""
        ems = self.name_ems + sum(self.column_ems[j] for j in run)
        return self.font.em * ems + 2 * self.font.padding * (1 + len(run))


def _wrapped(text: str, ems: float) -> list[str]:
    """Break the text into lines that are at most `ems` wide.

    A line ends at a space if it can, else after a sign such as _ or :, else anywhere.
    """
    lines = []
    while len(text) > 1 and text_ems(text) > ems + 1e-6:
        end = 1
        while text_ems(text[: end + 1]) <= ems + 1e-6:
            end += 1
        found = re.match(r".+(?= )", text[: end + 1]) or re.match(
            r".+[_:,/(\[-]", text[:end]
        )
        end = found.end() if found else end
        lines.append(text[:end].rstrip())
        text = text[end:].lstrip()
    return [*lines, text]


def _number_ems(cell: Cell) -> float:
    """Return the width of a number that is set as a formula, with its stars."""
    # In a formula a minus is wider than a hyphen, and "e+06" becomes a power of ten.
    extra = 0.45 * len(re.findall("(?<!e)-", cell.text)) + 1.4 * cell.text.count("e")
    return text_ems(cell.text) + extra + (0.5 * len(cell.stars) + 0.06)


def _words_ems(texts: Sequence[str], most: float) -> float:
    """Return the room for these texts, if those wider than `most` ems are wrapped.

    A single word may be half as wide again, so that it need not be broken.
    """
    longest_word = max((text_ems(v) for text in texts for v in text.split()), default=0)
    longest = max(map(text_ems, texts), default=0)
    return min(longest, max(most, min(longest_word, 1.5 * most)))


def _designs(layout: Layout, width: float) -> Iterator[_Design]:
    """Yield the ways to set the table, from the most to the least readable."""
    names = [line.name for line in layout.lines] + [layout.corner]
    columns = []
    for j, heading in enumerate(layout.headings):
        cells = [v for line in layout.lines for v in line.column(j)]
        words = [heading, *(v.text for v in cells if not v.is_numeric)]
        numbers = [_number_ems(v) for v in cells if v.is_numeric]
        columns.append((words, max(numbers, default=1)))
    for font, (most_for_name, most_for_words) in product(_FONTS, _WRAPPINGS):
        name_ems = min(_words_ems(names, most_for_name), width / 2 / font.em)
        column_ems = [max(_words_ems(v, most_for_words), ems) for v, ems in columns]
        widths = [font.em * ems + 2 * font.padding for ems in column_ems]
        room = width - font.em * name_ems - 2 * font.padding
        yield _Design(font, name_ems, column_ems, split_columns(widths, room))


def _number(cell: Cell) -> str:
    """Return a number or an interval as a formula, with its stars as a superscript."""
    text = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", cell.text)
    return f"${text}{{}}^{{{cell.stars}}}$" if cell.stars else f"${text}$"


def _stacked(cell: Cell, ems: float) -> list[str]:
    """Return the LaTeX of each line that a cell takes in a column so wide."""
    if cell.is_numeric:
        return [_number(cell)]
    return list(map(escape, _wrapped(cell.text, ems)))


def _joined(columns: list[list[str]], *, align_bottom: bool = False) -> list[str]:
    """Join columns of unequal numbers of lines into rows of a tabular."""
    height = max(map(len, columns))
    padded = []
    for lines in columns:
        blanks = [""] * (height - len(lines))
        padded.append(blanks + lines if align_bottom else lines + blanks)
    return [" & ".join(row) + r" \\" for row in zip(*padded, strict=True)]


def _rows_of(line: Line, name_ems: float, column_ems: list[float]) -> list[str]:
    """Return the rows of one line. A long name continues beside the standard errors."""
    first, *rest = _wrapped(line.name, name_ems)
    if rest:
        rest = _wrapped(line.name[len(first) :].lstrip(), name_ems - 1)
    columns = [[escape(first), *(rf"\quad {escape(text)}" for text in rest)]]
    for j, ems in enumerate(column_ems):
        columns.append([v for cell in line.column(j) for v in _stacked(cell, ems)])
    return _joined(columns)


def _across(count: int, style: str, lines: list[str]) -> list[str]:
    """Return a row for each line of text, across the names and `count` columns."""
    start = rf"\multicolumn{{{count + 1}}}{{l}}"
    return [rf"{start}{{\{style} {escape(line)}}} \\" for line in lines]


def _height(rows: Sequence[str]) -> float:
    """Return the height of these rows. A rule takes less than half of a row."""
    return _ROW_HEIGHT * sum(1 if row.endswith(r"\\") else 0.45 for row in rows)


def _tabulars(
    layout: Layout, design: _Design, run: range, notes: list[str], room: Sequence[float]
) -> list[list[str]]:
    """Return the rows of as many tabulars as one run of columns needs.

    `layout` has only those columns. `room` holds the width and the height that a
    tabular may take. Each tabular repeats the headings.
    """
    column_ems = [design.column_ems[j] for j in run]
    headings = map(_stacked, map(Cell, layout.headings), column_ems)
    head = [r"\toprule", *_joined([[layout.corner], *headings], align_bottom=True)]
    width = max(design.width(run), min(_NARROWEST_NOTE, room[0]))
    width -= 2 * design.font.padding
    pages = [list(head)]

    def fits(rows: list[str]) -> bool:
        return _height([*pages[-1], *rows, r"\bottomrule"]) <= room[1]

    def opening(title: str) -> list[str]:
        # Italics are a little wider than upright letters.
        lines = _wrapped(title, width / design.font.em / 1.1) if title else []
        return [r"\midrule", *_across(len(run), "itshape", lines)]

    foot = []
    for note in notes:
        compact = note.replace(" < ", "<").replace("* p", "*p")
        foot += _across(len(run), "footnotesize", _wrapped(compact, width / _NOTE_EM))

    for part in layout.parts:
        blocks = [_rows_of(line, design.name_ems, column_ems) for line in part.lines]
        whole = [row for block in blocks for row in block]
        if _height(whole) <= room[1] / 3:
            blocks = [whole]
        for j, block in enumerate(blocks):
            rows = block if j else opening(part.title) + block
            # Unless they are very long, the notes stay with the last rows.
            is_last = part is layout.parts[-1] and block is blocks[-1]
            kept = foot if is_last and _height(foot) <= room[1] / 2 else []
            if not fits(rows + kept) and pages[-1] != head:
                pages[-1].append(r"\bottomrule")
                pages.append(list(head))
                continued = " (continued)" if j and part.title else ""
                rows = opening(part.title + continued) + block
            pages[-1] += rows
    pages[-1].append(r"\bottomrule")

    for row in foot:
        if _height([*pages[-1], row]) > room[1]:
            pages.append([])
        pages[-1].append(row)
    return pages


def _warn_of_unprintable(layout: Layout) -> None:
    """Warn of each text that holds a character that plain pdfLaTeX cannot print."""
    texts = [layout.caption, *layout.headings, *(part.title for part in layout.parts)]
    for line in layout.lines:
        texts += [line.name, *(cell.text for cell in line.cells)]
    found = {text: None for text in texts if unprintable(text)}
    # A note is long, so only its characters are named, and only if they are new.
    known = unprintable("".join(found))
    in_notes = "".join(v for v in unprintable(" ".join(layout.notes)) if v not in known)
    if found or in_notes:
        places = [f"{unprintable(text)!r} in {text!r}" for text in found]
        places += [f"{in_notes!r} in the notes"] if in_notes else []
        text = (
            f"pdfLaTeX cannot print {'; '.join(places)} without further packages. The "
            "characters are kept as they are. Rename them, or compile with XeLaTeX or "
            "LuaLaTeX and a font that has them."
        )
        warn([(SpregEndogWarning, text)])


def _in_float(tabular: list[str], caption: str, label: str | None, j: int) -> list[str]:
    """Put the j-th tabular in a float. Only the first takes a number and a label."""
    if j:
        head = [r"\tablename~\thetable{} (continued)\par\smallskip"]
    else:
        head = [rf"\caption{{{escape(caption)}}}"]
        head += [] if label is None else [rf"\label{{{label}}}"]
    return [r"\begin{table}[htp]", r"\centering", *head, *tabular, r"\end{table}"]


def as_latex(
    layout: Layout,
    page: Sequence[float] = ARTICLE_PAGE,
    *,
    floats: bool = False,
    label: str | None = None,
    align: str = "c",
) -> str:
    """Return the table as one or more tabulars, each of which fits on a page.

    `page` holds the width and the height of the document's text. With `floats`, each
    tabular is in a ``table`` environment. `align` is LaTeX's letter for the columns.
    """
    _warn_of_unprintable(layout)
    width, height = page
    if floats:
        caption = _wrapped(f"Table 10: {layout.caption}", width / _FONTS[0].em)
        height -= _ROW_HEIGHT * (len(caption) + 2)
    else:
        width -= _INDENT
    design = min(_designs(layout, width), key=lambda each: len(each.runs))

    tabulars: list[str] = []
    for run in design.runs:
        piece = layout if len(design.runs) == 1 else layout.of_columns(run)
        notes = layout.notes if run is design.runs[-1] else []
        for rows in _tabulars(piece, design, run, notes, (width, height)):
            lines = [rf"\begin{{tabular}}{{l{align * len(run)}}}", *rows]
            lines.append(r"\end{tabular}")
            if design.font.command:
                lines = ["{" + design.font.command + "%", *lines[:-1], lines[-1] + "}"]
            if floats:
                lines = _in_float(lines, layout.caption, label, len(tabulars))
            tabulars.append("\n".join(lines))
    return ("\n" if floats else "\n\\par\\bigskip\n").join(tabulars) + "\n"


def frame_as_latex(cells: pd.DataFrame, corner: str) -> str:
    """Return a frame of numbers, already rounded to text, as right-aligned tabulars.

    `corner` is the heading of the column of names.
    """

    def cell(text: str) -> Cell:
        return Cell(text, float(text) if text[-1].isdigit() else None)

    lines = [
        Line(one_line(name), list(map(cell, texts)), [])
        for name, *texts in cells.itertuples(name=None)
    ]
    layout = Layout(list(cells.columns), [Part("", lines)], [], "", corner)
    return as_latex(layout, align="r")
