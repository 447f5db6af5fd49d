"""A table of estimates, and its exports."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import IO

import pandas as pd

from ..._base import options
from ..._base.coefficients import unique_names
from . import markup
from .layout import (
    COEFFICIENTS,
    Estimated,
    Labels,
    Layout,
    Row,
    one_line,
    parts_of,
    picked,
)

_STARS = "Standard errors in brackets. * p < 0.1, ** p < 0.05, *** p < 0.01."
COLUMNS = list(Estimated._fields)
File = str | os.PathLike[str] | IO[bytes]


def by_row(columns: Mapping[str, pd.DataFrame]) -> dict[str, dict[str, Estimated]]:
    """The numbers of these frames, by the name of their row and then by heading."""
    rows: dict[str, dict[str, Estimated]] = {}
    for heading, frame in columns.items():
        numbers = frame[COLUMNS].itertuples(index=False, name=None)
        for name, row in zip(unique_names(frame.index), numbers, strict=True):
            rows.setdefault(name, {})[heading] = Estimated(*row)
    return rows


def _require(module: str, package: str, method: str) -> None:
    if find_spec(module) is None:
        raise ImportError(
            f"{method} needs {package}, which is in the extra 'office': "
            'pip install "spreg_endog[office]"'
        )


def _save(content: bytes, path: File) -> None:
    if isinstance(path, str | os.PathLike):
        Path(path).expanduser().write_bytes(content)
    elif hasattr(path, "write") and not hasattr(path, "encoding"):
        path.write(content)
    else:
        raise TypeError(
            "path must be a file's name or a file open for bytes, as by "
            f"open(name, 'wb'), not {type(path).__name__}."
        )


class Table:
    """Estimates with their stars, standard errors and notes. It prints as text.

    :func:`compare` and :meth:`SpatialResults.impacts_table` return one. Each export
    takes these options, and escapes all their text.

    `digits`
        The decimal places.
    `caption`
        A title above the table.
    `labels`
        A mapping that renames rows and columns. A variable's label goes to its
        impacts too; its lag, such as ``"W_x"``, takes a label of its own.
    `rows`
        The rows to show, in order: names as the table prints them, such as ``"x"``,
        ``"n"`` and, for an impact, ``"total: x"`` or ``"long-run total: x"``; or the
        groups ``"coefficients"``, ``"impacts"``, ``"impacts: x"``, ``"total"``,
        ``"effects"`` and ``"statistics"``.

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
        tables = {heading: table[COLUMNS] for heading, table in self._tables.items()}
        return pd.concat(tables, axis=1, sort=False)

    def _rows(self) -> list[Row]:
        """All that can be shown, in the usual order."""
        return [
            Row(name, values, variable=name, part=COEFFICIENTS)
            for name, values in by_row(self._tables).items()
        ]

    def _footnotes(self, label: Callable[[str], str], rows: list[Row]) -> list[str]:
        """The notes to these rows. `label` gives what a name is shown as."""
        return self._notes

    def _layout(
        self,
        digits: int,
        caption: str | None,
        labels: Mapping[str, str] | None,
        rows: Sequence[str] | None,
        *,
        as_named: bool = False,
    ) -> Layout:
        """`as_named` shows the names that pick rows, in place of a journal's titles."""
        digits = options.count("digits", digits, 0)
        every_row = self._rows()
        headings = list(self._tables)
        label = Labels(labels, every_row, headings)
        shown = every_row if rows is None else picked(every_row, rows)

        def name_of(row: Row) -> str:
            return one_line(row.name) if as_named else label.of_row(row)

        return Layout(
            list(map(label, headings)),
            parts_of(shown, headings, digits, name_of, label),
            list(map(one_line, [_STARS, *self._footnotes(label, shown)])),
            one_line(caption or ""),
        )

    def to_text(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Sequence[str] | None = None,
    ) -> str:
        """Plain text, for a font of fixed width."""
        return markup.as_text(self._layout(digits, caption, labels, rows))

    def to_latex(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        label: str | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Sequence[str] | None = None,
    ) -> str:
        """A ``tabular`` for booktabs; in a ``table``, given a caption or a `label`."""
        layout = self._layout(digits, caption, labels, rows)
        floats = caption is not None or label is not None
        return markup.as_latex(layout, floats, label)

    def to_markdown(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Sequence[str] | None = None,
    ) -> str:
        """A pipe table, with the caption above it and the notes below."""
        return markup.as_markdown(self._layout(digits, caption, labels, rows))

    def to_html(
        self,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Sequence[str] | None = None,
    ) -> str:
        """A table in which each standard error is under its estimate, in one cell."""
        return markup.as_html(self._layout(digits, caption, labels, rows))

    def to_docx(
        self,
        path: File,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Sequence[str] | None = None,
    ) -> None:
        """Write a Word document that holds the table. It needs the extra ``office``.

        A wide table turns the page, and a wider one continues on the next.

        Parameters
        ----------
        path : str, Path or file open for bytes
            A file that exists is replaced.
        digits, caption, labels, rows
            As for every :class:`Table`.

        Examples
        --------
        >>> from io import BytesIO
        >>> from spreg_endog import ML_Endog_W, compare, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> table = compare(ML_Endog_W(s.y, s.x, s.z, s.w), impacts=True)
        >>> table.to_docx(BytesIO(), digits=3, rows=["x", "W_y", "impacts", "n"])
        """
        _require("docx", "python-docx", "to_docx")
        from .word import as_docx

        _save(as_docx(self._layout(digits, caption, labels, rows)), path)

    def to_excel(
        self,
        path: File,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Sequence[str] | None = None,
    ) -> None:
        """Write an Excel workbook that holds the table. It needs the extra ``office``.

        Each cell holds its number unrounded. Digits, stars and brackets are its format.

        Parameters
        ----------
        path : str, Path or file open for bytes
            A file that exists is replaced.
        digits, caption, labels, rows
            As for every :class:`Table`.

        Examples
        --------
        >>> from io import BytesIO
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> ML_Endog_W(s.y, s.x, s.z, s.w).impacts_table().to_excel(BytesIO())
        """
        _require("openpyxl", "openpyxl", "to_excel")
        from .excel import as_xlsx

        _save(as_xlsx(self._layout(digits, caption, labels, rows)), path)

    def __repr__(self) -> str:
        return markup.as_text(self._layout(4, None, None, None, as_named=True))

    def _repr_html_(self) -> str:
        return self.to_html()
