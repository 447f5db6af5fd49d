"""This module writes a table as CSV, with the JSON that restores its types.

The first column of every file is `row`, which counts from 1. The levels of the index
follow, and then the columns. An empty cell is a missing value.
"""

import datetime as dt
import io
import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._base.coefficients import unique_names
from .._inputs.rows.read_columns import UNLABELLED, as_frame, index_of
from .archive import NewerFileError

# The cells of these types, which have pandas' names, can be read from their text alone.
_NUMBERS = re.compile(r"(u?int|float)(8|16|32|64)|bool|boolean", re.I)
_TIMES = re.compile(r"(datetime64|timedelta64|period)\[.*\]")
_FLOATS = ("float16", "float32", "float64", "Float32", "Float64")
_TEXTS = ("object", "str", "string")
# Each label that JSON lacks has a class, the parts that are written, and a constructor.
_LABELS: dict[str, tuple[type, Callable[..., Any], Callable[..., Any]]] = {
    "tuple": (tuple, list, lambda *parts: parts),
    "float": (float, lambda v: [str(v)], float),
    "decimal": (Decimal, lambda v: [str(v)], Decimal),
    "datetime": (dt.datetime, lambda v: [v.isoformat()], pd.Timestamp),
    "date": (dt.date, lambda v: [v.isoformat()], dt.date.fromisoformat),
    "period": (pd.Period, lambda v: [str(v), v.freqstr], pd.Period),
    "interval": (pd.Interval, lambda v: [v.left, v.right, v.closed], pd.Interval),
}
TABLES = ("frame", "series", "index", "matrix", "vector")


def write_label(value: Any) -> Any:
    """Return the JSON for one value, such as a name, a category or an option."""
    if isinstance(value, np.generic):
        value = pd.Series([value]).tolist()[0]
    is_finite = isinstance(value, float) and math.isfinite(value)
    if is_finite or isinstance(value, str | int | None):
        return value
    for name, (kind, parts, _) in _LABELS.items():
        if isinstance(value, kind):
            return {"type": name, "parts": [write_label(v) for v in parts(value)]}
    raise ValueError(f"A file cannot hold a {type(value).__name__}: {value!r}.")


def read_label(entry: Any) -> Any:
    """Return the value that `write_label` described."""
    if not isinstance(entry, dict):
        return entry
    if entry["type"] not in _LABELS:
        raise NewerFileError(f"has a value of the type {entry['type']!r}")
    return _LABELS[entry["type"]][2](*map(read_label, entry["parts"]))


def _write_column(column: pd.Series) -> tuple[Any, dict[str, Any]]:
    """Return a column's cells, and the JSON that describes them."""
    if isinstance(column.dtype, pd.ArrowDtype):
        # The file must open where pyarrow is not installed.
        column = column.array.__arrow_array__().to_pandas()
    dtype = str(column.dtype)
    is_text = dtype in _TEXTS and all(isinstance(v, str) and v for v in column.dropna())
    if is_text or _NUMBERS.fullmatch(dtype) or _TIMES.fullmatch(dtype):
        return column.array, {"dtype": dtype}
    # Any other value gets a text of its own, which tells 1 from "1" and "" from NaN.
    entry: dict[str, Any] = {"dtype": dtype if dtype in _TEXTS else "object"}
    if dtype == "category":
        codes, values = column.cat.codes, column.cat.categories
        entry = {"dtype": dtype, "ordered": bool(column.cat.ordered)}
    else:
        codes, values = pd.factorize(column)
    entry["cells"] = unique_names(str(value) or "(empty)" for value in values)
    entry["values"] = [write_label(value) for value in values]
    return pd.Categorical.from_codes(codes, entry["cells"]), entry


def _parsed_as(entry: dict[str, Any]) -> str:
    """Return the type in which pandas is to parse a column's cells."""
    dtype: str = entry["dtype"]
    # Python reads a float exactly, which some versions of pandas do not.
    if "cells" in entry or _TIMES.fullmatch(dtype) or dtype in _FLOATS:
        return "object"
    if not (dtype in _TEXTS or _NUMBERS.fullmatch(dtype)):
        raise NewerFileError(f"has a column of the type {dtype!r}")
    return dtype


def _read_column(cells: pd.Series, entry: dict[str, Any]) -> pd.Series:
    """Return a column in the type that it had, and with its name."""
    cells = cells.rename(read_label(entry["name"]))
    if "cells" not in entry:
        cells = cells.astype(float) if entry["dtype"] in _FLOATS else cells
        return cells if entry["dtype"] in _TEXTS else cells.astype(entry["dtype"])
    values = pd.Index(list(map(read_label, entry["values"])), tupleize_cols=False)
    codes = pd.Index(entry["cells"]).get_indexer(cells)
    column = pd.Categorical.from_codes(codes, values, entry.get("ordered", False))
    dtype = entry["dtype"] if entry["dtype"] in _TEXTS else None
    return pd.Series(column, dtype=dtype, name=cells.name)


def write_table(value: Any, role: str) -> tuple[bytes, dict[str, Any]]:
    """Return an array or a pandas object as CSV, and the JSON that describes it."""
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        kind, frame, names = "index", pd.DataFrame(index=value), []
    elif isinstance(value, pd.Series):
        kind, frame, names = "series", as_frame(value, role), [value.name]
    else:
        kind = "vector" if np.ndim(value) == 1 else "matrix"
        kind = "frame" if isinstance(value, pd.DataFrame) else kind
        frame = as_frame(value, role)
        is_named = not isinstance(frame.columns, pd.RangeIndex)
        names = [name if is_named else None for name in frame]
    index = frame.index
    counts = index.name is None and index.equals(pd.RangeIndex(len(index)))
    levels = [] if counts else [index.get_level_values(j) for j in range(index.nlevels)]
    unnamed = ["id"] * len(levels) + [role] * len(names)
    names = [level.name for level in levels] + names
    pairs = zip(names, unnamed, strict=True)
    headers = unique_names(["row", *(b if a is None else a for a, b in pairs)])
    cells, entries = {"row": np.arange(1, len(index) + 1)}, []
    columns = [*map(pd.Series, levels), *(column for _, column in frame.items())]
    for header, name, column in zip(headers[1:], names, columns, strict=True):
        cells[header], entry = _write_column(column)
        entries.append({"name": write_label(name)} | entry)
    text = pd.DataFrame(cells).to_csv(index=False, lineterminator="\r\n")
    entry = {"type": kind, "labelled": index_of(value) is not None}
    return text.encode(), entry | {"index_levels": len(levels), "columns": entries}


def read_table(content: bytes, entry: dict[str, Any]) -> Any:
    """Return the array or the pandas object that `write_table` was given."""
    entries, depth = dict(enumerate(entry["columns"], 1)), entry["index_levels"]
    cells = pd.read_csv(
        io.BytesIO(content),
        header=0,
        names=[0, *entries],
        dtype={j: _parsed_as(each) for j, each in entries.items()},
        keep_default_na=False,
        na_values=[""],
    )
    columns = [_read_column(cells[j], each) for j, each in entries.items()]
    names = [column.name for column in columns[depth:]]
    frame = pd.DataFrame(dict(enumerate(columns[depth:])), cells.index)
    frame.columns = names if None not in names else pd.RangeIndex(len(names))
    frame = frame.set_index(columns[:depth]) if depth else frame
    if not entry["labelled"]:
        frame.attrs[UNLABELLED] = True
    if entry["type"] == "series":
        return frame.iloc[:, 0].rename(names[0])
    if entry["type"] in ("matrix", "vector"):
        return (frame if entry["type"] == "matrix" else frame[0]).to_numpy()
    return frame if entry["type"] == "frame" else frame.index
