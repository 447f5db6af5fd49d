"""This module writes a table as an Excel workbook that keeps the numbers unrounded."""

import re
import textwrap
from io import BytesIO

from openpyxl import Workbook
from openpyxl.cell.cell import Cell as Target
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from .layout import Cell, Layout

# These widths are in characters. Longer text wraps.
_WIDEST_NAME = 40
_WIDEST_COLUMN = 22
# A wider sheet is printed sideways.
_WIDEST_UPRIGHT = 160
# These heights are in points. Excel allows no taller row.
_LINE_HEIGHT = 15
_TALLEST_ROW = 409


def _number_format(cell: Cell) -> str:
    """Return the Excel number format that shows the cell's digits, stars and brackets.

    In such a format, _c is a space as wide as the character c. It aligns the digits.
    """
    decimals = re.search(r"\.(\d+)", cell.text)
    pattern = f"0.{'0' * len(decimals[1])}" if decimals else "0"
    if cell.text.startswith("("):
        before, after, room = r"\(", r"\)", "_*_*_*"
    else:
        before = ""
        after = f'"{cell.stars}"' if cell.stars else ""
        room = "_*" * (3 - len(cell.stars)) + "_)"
    # LibreOffice would take the spaces for digits of an exponent.
    rest = f"{pattern}E+00{after}" if "e" in cell.text else f"{pattern}{after}{room}"
    # Without a section for negative numbers, the minus would precede the bracket.
    negative = f";{before}-{rest}" if cell.text.startswith("(-") else ""
    return f"{before}{rest}{negative}"


def _write_text(target: Target, text: str, side: str = "left") -> None:
    """Write text into a cell, so that Excel shows it exactly as it is."""
    if not text:
        return
    # Excel reads _x2010_ as the character U+2010, unless the underscore is escaped.
    target.value = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", text)
    # The text must not become a formula or an error code, even if the cell is edited.
    target.data_type = "s"
    target.quotePrefix = text.startswith(("=", "+", "-", "@"))
    # On the right, words end about where the numbers' digits do.
    indent = 2 if side == "right" else 0
    target.alignment = Alignment(side, "top", wrap_text=True, indent=indent)


def _write_row(sheet: Worksheet, row: int, name: str, cells: list[Cell]) -> None:
    """Write a name in the first column, and the cells in the columns after it."""
    _write_text(sheet.cell(row, 1), name)
    for column, cell in enumerate(cells, 2):
        target = sheet.cell(row, column)
        if cell.value is None:
            _write_text(target, cell.text, "right")
        else:
            target.value = cell.value
            target.number_format = _number_format(cell)
            target.alignment = Alignment(horizontal="right", vertical="top")


def _write_across(
    sheet: Worksheet, row: int, text: str, widths: list[int], font: Font
) -> None:
    """Write a caption or a note in one cell that is merged across the table."""
    _write_text(sheet.cell(row, 1), text)
    sheet.cell(row, 1).font = font
    sheet.merge_cells(None, row, 1, row, len(widths))
    # A merged row does not grow to hold its text.
    lines = textwrap.wrap(text, sum(widths))
    sheet.row_dimensions[row].height = min(
        _LINE_HEIGHT * max(len(lines), 1), _TALLEST_ROW
    )


def _widths(layout: Layout) -> list[int]:
    """Return the width of the column of names and of each other, in characters."""
    names = [line.name for line in layout.lines] + [p.title for p in layout.parts]
    widths = [min(max(map(len, names)), _WIDEST_NAME) + 2]
    for j, heading in enumerate(layout.headings):
        words = [heading]
        numbers = [""]
        for line in layout.lines:
            for cell in line.column(j):
                (numbers if cell.is_numeric else words).append(cell.text)
        of_words = min(max(map(len, words)), _WIDEST_COLUMN)
        # A number in too narrow a column shows as ####.
        widths.append(max(of_words + 5, max(map(len, numbers)) + 6))
    return widths


def as_xlsx(layout: Layout) -> bytes:
    """Return the content of a workbook whose one sheet holds the table."""
    book = Workbook()
    book.properties.creator = None
    sheet = book.active
    sheet.title = "Table"
    widths = _widths(layout)
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width

    if layout.caption:
        _write_across(sheet, 1, layout.caption, widths, Font("Calibri", 11, bold=True))
    head = row = 2 if layout.caption else 1
    _write_row(sheet, head, "", list(map(Cell, layout.headings)))
    ruled_below = [head]
    for title, lines in layout.parts:
        if title:
            row += 1
            _write_text(sheet.cell(row, 1), title)
            sheet.cell(row, 1).font = Font("Calibri", 11, italic=True)
        for name, cells in (each for line in lines for each in line.rows()):
            row += 1
            _write_row(sheet, row, name, cells)
        ruled_below.append(row)
    rule = Side("thin")
    for ruled in ruled_below:
        border = Border(top=rule if ruled == head else Side(), bottom=rule)
        for column in range(1, len(widths) + 1):
            sheet.cell(ruled, column).border = border
    for below, note in enumerate(layout.notes, row + 1):
        _write_across(sheet, below, note, widths, Font("Calibri", 10))

    sheet.sheet_view.showGridLines = False
    sheet.freeze_panes = f"B{head + 1}"
    sheet.print_title_rows = f"{head}:{head}"
    # The sheet prints one page wide, on as many pages as it needs.
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    if sum(widths) > _WIDEST_UPRIGHT:
        sheet.page_setup.orientation = "landscape"
    file = BytesIO()
    book.save(file)
    return file.getvalue()
