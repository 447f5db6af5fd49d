"""This module writes a table as a Word document.

Lengths are in points, unless a name says that they are in ems. An em is the font's
size.
"""

from collections.abc import Iterable
from io import BytesIO
from itertools import product
from math import ceil
from typing import NamedTuple

import docx
from docx.document import Document
from docx.enum.section import WD_ORIENT
from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT, WD_TABLE_ALIGNMENT
from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Pt, RGBColor
from docx.table import Table, _Cell, _Row

from .layout import Cell, Layout, Line, split_columns, text_ems

_MARGIN = 72
# The width between the margins, upright and sideways, on both A4 and Letter.
_UPRIGHT = 451
_SIDEWAYS = 648
# The pages and font sizes to try, best first.
_PAGES = list(product((_UPRIGHT, _SIDEWAYS), (10, 9, 8)))
# This is the sum of Word's left and right margins in a cell.
_PADDING = 11
# Longer names of rows wrap, and so do longer words in a column.
_LONGEST_NAME_EMS = 12
_LONGEST_WORD_EMS = 11
# A reader without Times sees a wider font, in which a number must not break either.
_ALLOWANCE = 1.25
# A titled part of up to so many lines stays on one page, under its title.
_SHORT_PART = 8


def _ems(text: str) -> float:
    """Return the room that the text needs, in Times or in a font that replaces it."""
    return _ALLOWANCE * text_ems(text)


def _longest_word_ems(texts: Iterable[str]) -> float:
    """Return the room for the longest word, up to the limit at which words break."""
    longest = max((_ems(word) for text in texts for word in text.split()), default=0)
    return min(longest, _LONGEST_WORD_EMS)


class _Column(NamedTuple):
    """A column needs `width` ems, and its numbers `left` and `right` of the point."""

    width: float
    left: float
    right: float


def _column(layout: Layout, j: int) -> _Column:
    """Measure column j of the table."""
    left = right = width = 0.0
    texts = [layout.headings[j]]
    for line in layout.lines:
        texts.append(line.cells[j].text)
        for cell in line.column(j) if line.below else ():
            width = max(width, _ems(cell.text))
            if cell.value is None:
                continue
            whole = cell.text.partition(".")[0]
            left = max(left, _ems(whole))
            right = max(right, _ems(cell.text[len(whole) :]) + 0.4 * len(cell.stars))
    return _Column(max(width, left + right, _longest_word_ems(texts), 3), left, right)


def _element(tag: str, **attributes: str) -> object:
    """Create an element of Word's XML, for a feature that python-docx lacks."""
    return OxmlElement(tag, {qn(f"w:{k}"): value for k, value in attributes.items()})


def _rule(row: _Row, side: str, eighths: int) -> None:
    """Draw a line along a row's top or bottom, so many eighths of a point thick."""
    for cell in row._tr.tc_lst:
        properties = cell.get_or_add_tcPr()
        borders = properties.find(qn("w:tcBorders"))
        if borders is None:
            borders = OxmlElement("w:tcBorders")
            properties.insert_element_before(borders, "w:vAlign")
        borders.append(_element(f"w:{side}", val="single", sz=str(eighths)))


def _add_row(table: Table, keep_with_next: bool, space_before: float) -> _Row:
    """Add an empty row that no page break can split."""
    row = table.add_row()
    row._tr.get_or_add_trPr().append(_element("w:cantSplit"))
    for cell in row.cells:
        style = cell.paragraphs[0].paragraph_format
        style.keep_with_next = keep_with_next
        style.space_before = Pt(space_before)
    return row


def _write(target: _Cell, cell: Cell, point: float | None = None) -> None:
    """Write a cell with its decimal point at the distance `point`, or else centred."""
    paragraph = target.paragraphs[0]
    if point is None or cell.value is None:
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    else:
        # In a table, a decimal stop takes effect without a tab character.
        tab_stops = paragraph.paragraph_format.tab_stops
        tab_stops.add_tab_stop(Pt(point), WD_TAB_ALIGNMENT.DECIMAL)
    paragraph.add_run(cell.text)
    if cell.stars:
        paragraph.add_run(cell.stars).font.superscript = True


def _add_line(
    table: Table, line: Line, points: list[float], keep_with_next: bool
) -> None:
    """Add the rows of one line. `points` holds each column's decimal position."""
    # An estimate stays on a page with its standard error, and the foot with its notes.
    first, *cells = _add_row(table, True, 2).cells
    first.paragraphs[0].add_run(line.name)
    for target, cell, point in zip(cells, line.cells, points, strict=True):
        _write(target, cell, point if line.below else None)
    if line.below:
        _, *cells = _add_row(table, keep_with_next, 0).cells
        for target, cell, point in zip(cells, line.below, points, strict=True):
            _write(target, cell, point)


def _add_table(
    document: Document, layout: Layout, widths: list[int], points: list[float]
) -> None:
    """Add the headings and all the parts as one table with these column widths."""
    table = document.add_table(0, len(widths))
    table.alignment = WD_TABLE_ALIGNMENT.CENTER
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)

    head = _add_row(table, True, 2)
    head._tr.get_or_add_trPr().append(_element("w:tblHeader"))
    for target, heading in zip(head.cells[1:], layout.headings, strict=True):
        _write(target, Cell(heading))
        target.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM
    _rule(head, "top", 8)
    for title, lines in layout.parts:
        _rule(table.rows[-1], "bottom", 4)
        if title:
            cells = _add_row(table, True, 2).cells
            cells[0].merge(cells[-1]).paragraphs[0].add_run(title).italic = True
        stays_whole = bool(title) and len(lines) <= _SHORT_PART
        for line in lines:
            _add_line(table, line, points, stays_whole and line is not lines[-1])
    _rule(table.rows[-1], "bottom", 8)


def _blank_document(room: int, size: int) -> Document:
    """Create a document whose text is `room` points wide, in type of this size."""
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    page = document.sections[0]
    page.left_margin = page.right_margin = Pt(_MARGIN)
    if room == _SIDEWAYS:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    text = document.styles["Normal"]
    text.font.name = "Times New Roman"
    text.font.size = Pt(size)
    text.paragraph_format.space_after = Pt(1)
    text.paragraph_format.line_spacing = 1
    caption = document.styles["Caption"]
    caption.font.size = Pt(size + 1)
    caption.font.color.rgb = RGBColor(0, 0, 0)
    caption.paragraph_format.alignment = WD_ALIGN_PARAGRAPH.CENTER
    caption.paragraph_format.space_after = Pt(6)
    caption.paragraph_format.keep_with_next = True
    return document


def as_docx(layout: Layout) -> bytes:
    """Return the content of a Word document that holds the table.

    A table that is too wide first gets smaller type, then a sideways page, and last is
    split between columns.
    """
    columns = [_column(layout, j) for j in range(len(layout.headings))]
    name_ems = min(max(_ems(line.name) for line in layout.lines), _LONGEST_NAME_EMS)
    for room, size in _PAGES:
        # Widths are whole points, since Word's rounding could overrun the margin.
        name_width = ceil(size * name_ems) + _PADDING
        widths = [ceil(size * column.width) + _PADDING for column in columns]
        if name_width + sum(widths) <= room:
            break

    document = _blank_document(room, size)
    runs = split_columns(widths, room - name_width)
    for run in runs:
        if run.start:
            continued = f"{layout.caption} (continued)".strip()
            paragraph = document.add_paragraph(continued, "Caption")
            paragraph.paragraph_format.page_break_before = True
        elif layout.caption:
            document.add_paragraph(layout.caption, "Caption")
        spare = room - name_width - sum(widths[j] for j in run)
        extra = min(spare // (1 + len(run)), 4 * size)
        points = []
        for j in run:
            width, left, right = columns[j]
            points.append(size * (left + (width - left - right) / 2) + extra / 2)
        shown = [name_width + extra, *(widths[j] + extra for j in run)]
        piece = layout.of_columns(run)
        _add_table(document, piece if len(runs) > 1 else layout, shown, points)

    notes = document.add_paragraph()
    notes.add_run(" ".join(layout.notes)).font.size = Pt(size - 1)
    style = notes.paragraph_format
    style.space_before = Pt(4)
    style.keep_together = True
    # The notes are as wide as the table, which is centred.
    text_width = room if room == _SIDEWAYS else 612 - 2 * _MARGIN
    style.left_indent = style.right_indent = Pt((text_width - sum(shown)) / 2)
    file = BytesIO()
    document.save(file)
    return file.getvalue()
