"""This module defines the public table of estimates, with its exports."""

import inspect
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any, TypedDict, TypeVar, Unpack

import pandas as pd

from ..._base import options
from ..._base.coefficients import unique_names
from . import latex, markup
from .latex_text import RawText
from .layout import (
    COEFFICIENTS,
    Estimated,
    Labels,
    Layout,
    Row,
    Style,
    one_line,
    parts_of,
    select_rows,
    users_rows,
)

# These are the columns of `to_frame`.
COLUMNS = ["estimate", "std_err", "p"]
File = str | os.PathLike[str] | IO[bytes]
_Export = TypeVar("_Export", bound=Callable[..., Any])


class _SharedOptions(TypedDict, total=False):
    """Every export takes these options. `Table._layout` has their defaults."""

    digits: int
    caption: str | None
    labels: Mapping[str, str] | None
    rows: Sequence[str] | None
    statistic: str
    stars: bool | Sequence[float]
    extra_rows: Mapping[str, Any] | None


def _lists_options_of(source: Callable[..., Any]) -> Callable[[_Export], _Export]:
    """Return a decorator that shows the keywords of `source` in a method's signature.

    They take the place of ``**shared``, so that ``help`` and the manual list them.
    """
    every = inspect.signature(source).parameters.values()
    shared = [each for each in every if each.kind is each.KEYWORD_ONLY]

    def decorate(export: Any) -> Any:
        own = inspect.signature(export)
        listed = [*list(own.parameters.values())[:-1], *shared]
        export.__signature__ = own.replace(parameters=listed)
        return export

    return decorate


def by_row(columns: Mapping[str, pd.DataFrame]) -> dict[str, dict[str, Estimated]]:
    """Return the numbers of these frames, keyed by row name and then by heading."""
    rows: dict[str, dict[str, Estimated]] = {}
    for heading, frame in columns.items():
        numbers = frame.reindex(columns=Estimated._fields).to_numpy(float)
        for name, row in zip(unique_names(frame.index), numbers, strict=True):
            rows.setdefault(name, {})[heading] = Estimated(*row)
    return rows


def shared_notes(
    notes: Iterable[tuple[str, str]], label: Callable[[str], str]
) -> list[str]:
    """Return each distinct note once, with {models} replaced by those that have it.

    `notes` pairs a column's heading with a note, and `label` renames the headings.
    """
    models: dict[str, dict[str, str]] = {}
    for heading, text in notes:
        models.setdefault(text, {})[heading] = label(heading)
    return [k.replace("{models}", ", ".join(v.values())) for k, v in models.items()]


def _require(module: str, package: str, method: str) -> None:
    """Raise an error that says what to install, if an optional package is missing."""
    if find_spec(module) is None:
        raise ImportError(
            f"{method} needs {package}, which is in the extra 'office': "
            'pip install "spreg_endog[office]"'
        )


def _page_size(page: tuple[float, float]) -> tuple[float, float]:
    """Return the width and height of a page, or raise if they cannot be points."""
    try:
        width, height = map(float, page)
    except (TypeError, ValueError):
        width = height = 0.0
    if not (width >= 150 and height >= 150):
        raise ValueError(
            "page must hold the width and the height of the text in points, each at "
            f"least 150, as in (345, 550); got {page!r}."
        )
    return width, height


def _save(content: bytes, path: File) -> None:
    """Write the bytes to a named file, or to a file that is open for bytes."""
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
    """A table holds estimates with their stars, standard errors and notes.

    :func:`compare` and :meth:`SpatialResults.impacts_table` return one. It prints as
    text. Each export takes these options, and escapes all their text.

    `digits`
        The number of decimal places.
    `caption`
        A title above the table.
    `labels`
        A mapping that renames rows and columns. A variable's label goes to its
        impacts too; its lag, such as ``"W_x"``, takes a label of its own. Rows that get
        the same label become one row, unless some column has a number in both.
    `rows`
        The rows to show, in order: names as the table prints them, such as ``"x"``,
        ``"n"`` and, for an impact, ``"total: x"`` or ``"long-run total: x"``; or the
        groups ``"coefficients"``, ``"impacts"``, ``"impacts: x"``, ``"total"``,
        ``"effects"`` and ``"statistics"``.
    `statistic`
        What stands below each estimate: ``"se"`` for its standard error, ``"t"`` for
        its ratio to that, ``"p"`` for its two-sided p-value, or ``"ci"`` for its 95%
        confidence interval. The intervals of ``rivals(level=...)`` have that level.
    `stars`
        True for stars at the levels 0.1, 0.05 and 0.01; False for none; or three other
        levels, such as ``(0.05, 0.01, 0.001)``.
    `extra_rows`
        Your own rows, by name, as in ``{"State trends": [False, True]}``. A row has one
        value for each column, or a dict by heading, or one value for all the columns.
        A value is a number, a text, True or False for "yes" or "no", or None for a
        blank. These rows come last, unless `rows` names them elsewhere.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> table = ML_Endog_W(s.y, s.x, s.z, s.w).impacts_table()
    >>> table.to_markdown(digits=2, labels={"x": "Income"}).split("|")[11]
    ' Income '
    >>> text = table.to_text(statistic="ci", stars=False, extra_rows={"Year": 1990})
    >>> "95% confidence intervals in brackets." in text
    True
    """

    # This is the confidence level of the intervals in the columns' frames.
    _level = 0.95
    # Some columns print under a title other than their key.
    _titles: Mapping[str, str] = {}

    def __init__(
        self, columns: Mapping[str, pd.DataFrame], notes: Sequence[str]
    ) -> None:
        self._tables = dict(columns)
        self._notes = list(notes)
        # By heading, what is wrong with each column's fit, if anything is.
        self._faults: dict[str, str] = {}

    def to_frame(self) -> pd.DataFrame:
        """Return the estimate, standard error and p-value under each column's name.

        ``attrs["faults"]`` maps each column whose fit is unstable, not converged or not
        identified to those words. An impact that the model sets to zero, such as the
        indirect one under ``lag_y=False``, has no test, so its p-value is NaN.
        """
        tables = {heading: table[COLUMNS] for heading, table in self._tables.items()}
        frame = pd.concat(tables, axis=1, sort=False)
        frame.attrs["faults"] = dict(self._faults)
        return frame

    def _row_name(self, name: str) -> str:
        """Return the name of the row that the user means by `name`."""
        return name

    def _heading(self, name: str, label: Callable[[str], str]) -> str:
        """Return a column's heading, followed by any fault of its fit."""
        fault = self._faults.get(name)
        if not fault or label(name).endswith(f"({fault})"):
            return label(name)
        return f"{label(name)} ({fault})"

    def _rows(self) -> list[Row]:
        """Return every row that can be shown, in the default order."""
        return [
            Row(name, values, variable=name, part=COEFFICIENTS)
            for name, values in by_row(self._tables).items()
        ]

    def _footnotes(self, label: Callable[[str], str], rows: list[Row]) -> list[str]:
        """Return the notes to these rows. `label` gives the text shown for a name."""
        return self._notes

    def _layout(
        self,
        protect: Callable[[str], str] = str,
        as_named: bool = False,
        /,
        *,
        digits: int = 4,
        caption: str | None = None,
        labels: Mapping[str, str] | None = None,
        rows: Sequence[str] | None = None,
        statistic: str = "se",
        stars: bool | Sequence[float] = True,
        extra_rows: Mapping[str, Any] | None = None,
    ) -> Layout:
        """Apply the options of an export, and return the table's text.

        Each text in the options is passed through `protect`. With `as_named`, rows show
        the names that select them, such as "n", in place of titles such as
        "Observations".
        """
        style = Style(digits, statistic, stars)
        headings = list(self._tables)
        extra = users_rows(extra_rows, headings, protect)
        every_row = [*self._rows(), *extra]
        titles = {str(key): self._titles.get(key, key) for key in headings}
        label = Labels(labels, every_row, titles, self._row_name, protect)
        shown = every_row
        if rows is not None:
            names = [rows] if isinstance(rows, str) else map(str, rows)
            shown = select_rows(every_row, list(map(self._row_name, names)))
            shown += [row for row in extra if row not in shown]

        def name_of(row: Row) -> str:
            return one_line(row.name) if as_named else label.of_row(row)

        faults = [
            (name, f"{fault.capitalize()}: {{models}}. Do not rely on these numbers.")
            for name, fault in self._faults.items()
        ]
        notes = [style.note(self._level), *shared_notes(faults, label)]
        notes += self._footnotes(label, shown)
        return Layout(
            [self._heading(name, label) for name in headings],
            parts_of(shown, headings, style, name_of, label),
            list(map(one_line, notes)),
            one_line(protect(caption or "")),
        )

    @_lists_options_of(_layout)
    def to_text(self, **shared: Unpack[_SharedOptions]) -> str:
        """Return the table as plain text, for a font of fixed width."""
        return markup.as_text(self._layout(**shared))

    @_lists_options_of(_layout)
    def to_latex(
        self,
        *,
        label: str | None = None,
        page: tuple[float, float] = latex.ARTICLE_PAGE,
        escape: bool = True,
        **shared: Unpack[_SharedOptions],
    ) -> str:
        r"""Return the table as LaTeX, which needs only the package booktabs.

        The result is a ``tabular``. Given a caption or a `label`, it is in a ``table``
        environment. A table that is too wide for the page gets smaller type and then
        continues in another, as does a table that is too long.

        Greek letters, accents and common symbols become LaTeX commands. A warning names
        any text that pdfLaTeX cannot print, such as Cyrillic or Chinese.

        Parameters
        ----------
        digits, caption, labels, rows, statistic, stars, extra_rows
            These are as for every :class:`Table`.
        label : str, optional
            The key by which ``\ref`` refers to the table.
        page : (float, float)
            The width and the height of the document's text, in points. The default is
            that of the article class; with margins of one inch, use ``(450, 650)``.
            ``math.inf`` turns off the fitting in that direction.
        escape : bool
            With False, the text in `caption`, `labels` and `extra_rows` is LaTeX, and
            is written as you typed it. Such a label is never wrapped. All other text,
            such as the name ``W_y``, is still escaped.

        Examples
        --------
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> table = ML_Endog_W(s.y, s.x, s.z, s.w).impacts_table()
        >>> print(table.to_latex().splitlines()[0])
        \begin{tabular}{lccc}
        >>> r"$x_{it}$ & " in table.to_latex(labels={"x": r"$x_{it}$"}, escape=False)
        True
        """
        if label is not None and re.search("[%#]", str(label)):
            raise ValueError(f"LaTeX allows no % or # in a label; got {label!r}.")
        raw = RawText()
        protect = str if options.flag("escape", escape) else raw.placeholder
        layout = self._layout(protect, **shared)
        floats = shared.get("caption") is not None or label is not None
        text = latex.as_latex(layout, _page_size(page), floats=floats, label=label)
        return raw.restored(text)

    @_lists_options_of(_layout)
    def to_markdown(self, **shared: Unpack[_SharedOptions]) -> str:
        """Return a Markdown pipe table, with the caption above and the notes below."""
        return markup.as_markdown(self._layout(**shared))

    @_lists_options_of(_layout)
    def to_html(self, **shared: Unpack[_SharedOptions]) -> str:
        """Return an HTML table, with each standard error in its estimate's cell."""
        return markup.as_html(self._layout(**shared))

    @_lists_options_of(_layout)
    def to_docx(self, path: File, **shared: Unpack[_SharedOptions]) -> None:
        """Write a Word document that holds the table. It needs the extra ``office``.

        A wide table turns the page, and a wider one continues on the next.

        Parameters
        ----------
        path : str, Path or file open for bytes
            A file that exists is replaced.
        digits, caption, labels, rows, statistic, stars, extra_rows
            These are as for every :class:`Table`.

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

        _save(as_docx(self._layout(**shared)), path)

    @_lists_options_of(_layout)
    def to_excel(self, path: File, **shared: Unpack[_SharedOptions]) -> None:
        """Write an Excel workbook that holds the table. It needs the extra ``office``.

        Each cell holds its number unrounded. Digits, stars and brackets are its format.
        An interval is two numbers in one cell, so it is rounded text.

        Parameters
        ----------
        path : str, Path or file open for bytes
            A file that exists is replaced.
        digits, caption, labels, rows, statistic, stars, extra_rows
            These are as for every :class:`Table`.

        Examples
        --------
        >>> from io import BytesIO
        >>> from spreg_endog import ML_Endog_W, dgp
        >>> s = dgp.endog_w(seed=0)
        >>> ML_Endog_W(s.y, s.x, s.z, s.w).impacts_table().to_excel(BytesIO())
        """
        _require("openpyxl", "openpyxl", "to_excel")
        from .excel import as_xlsx

        _save(as_xlsx(self._layout(**shared)), path)

    def __repr__(self) -> str:
        return markup.as_text(self._layout(str, True))

    def _repr_html_(self) -> str:
        return self.to_html()
