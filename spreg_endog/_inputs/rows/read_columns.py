"""This module turns arrays, lists and tables into named columns of floats.

Tables of other libraries, such as polars and Arrow, first become pandas ones.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from pandas.api import types
from scipy import sparse

from ..._base.typing import Array
from ..._data.data import Columns

# Marks a table whose index is only a row count, because its library has no index.
UNLABELLED = "spreg_endog.unlabelled"
_NO_TABLES = (str, int, float, list, tuple, dict, np.ndarray)
_LARGEST_VALUE = 1e100
_NUMBER = re.compile(
    r"\s*[-+\u2212(]?\s*[$€£¥]?\s*[-+]?"
    r"[.,]?\d[\d.,' \u00a0]*([eE][-+]?\d+)?\s*[%$€£¥)]?\s*"
)
_DATE = re.compile(r"\s*\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_NUMERIC_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


@dataclass(frozen=True)
class Encoding:
    """An encoding records how an argument became columns, for use on new data."""

    labels: tuple[Any, ...] | None
    # For each original column: None, or all its levels and those given a dummy.
    levels: tuple[tuple[list[Any], list[Any]] | None, ...]


@dataclass(frozen=True)
class EncodedColumns:
    """This class holds one argument as floats, with its index and its encoding."""

    columns: Columns
    index: pd.Index | None
    encoding: Encoding
    # The relative rounding error of each column that came as a narrow float, else 0.
    rounding: Array
    # The values on the rows that `only` left out, which may be missing.
    left_out: Array | None = None

    def only(self, rows: Array) -> "EncodedColumns":
        """Return the same columns on these rows."""
        values = np.asfortranarray(self.columns.values[rows])
        return replace(
            self,
            columns=Columns(values, self.columns.names),
            index=None if self.index is None else self.index[rows],
            left_out=np.delete(self.columns.values, rows, axis=0),
        )


def preview(values: Any, count: int = 5) -> str:
    """Return the first few values as a list in text, for a message."""
    shown = ", ".join(
        map(repr, pd.Index(list(values[:count]), tupleize_cols=False).tolist())
    )
    return f"[{shown}{', ...' if len(values) > count else ''}]"


def _is_ordered_dictionary(arrow_type: Any) -> bool:
    """Say whether this is Arrow's type for ordered categories."""
    return bool(getattr(arrow_type, "ordered", False))


def _with_ordered_categories(value: Any) -> Any:
    """Turn a pandas object's ordered Arrow dictionaries into ordered categoricals."""
    dtypes = value.dtypes if isinstance(value, pd.DataFrame) else [value.dtype]
    places = [
        j
        for j, dtype in enumerate(dtypes)
        if _is_ordered_dictionary(getattr(dtype, "pyarrow_dtype", None))
    ]
    if not places:
        return value
    if isinstance(value, pd.DataFrame):
        value = value.copy(deep=False)
        for j in places:
            value.isetitem(j, _with_ordered_categories(value.iloc[:, j]).array)
        return value
    categorical = value.array.__arrow_array__().to_pandas().array
    if isinstance(value, pd.Index):
        return pd.Index(categorical, name=value.name)
    return pd.Series(categorical, value.index, name=value.name)


def _native_values(series: Any) -> Any:
    """Return a narwhals Series' values in a form that pandas takes."""
    # Column by column, since to_pandas would need pyarrow for polars too.
    if series.dtype == nw.Enum:
        categories = series.cat.get_categories().to_list()
        return pd.Categorical(series.to_list(), categories, ordered=True)
    if _is_ordered_dictionary(getattr(series.to_native(), "type", None)):
        return series.to_native().to_pandas().array
    if series.dtype == nw.Categorical:
        return pd.Categorical(series.to_list())
    if str(series.dtype).endswith("Int128"):
        # numpy has no such integers.
        return pd.Series(series.to_list())
    if series.dtype.is_numeric() or series.dtype in (nw.Date, nw.Datetime):
        return series.to_numpy()
    return pd.Series(series.to_list())


def to_pandas(value: Any) -> Any:
    """Return a table or a column of any library as a pandas one.

    Names and the order of ordered categories are kept. Anything else, such as a numpy
    array, is returned as it is.
    """
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _with_ordered_categories(value)
    # narwhals takes long to try each library on what is plainly no table.
    if value is None or isinstance(value, _NO_TABLES):
        return value
    table = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.Series):
        out = pd.Series(_native_values(table), name=table.name or None)
    elif isinstance(table, nw.DataFrame):
        out = pd.DataFrame(
            {name: _native_values(table[name]) for name in table.columns}
        )
    else:
        return value
    out.attrs[UNLABELLED] = True
    return out


def index_of(value: Any) -> pd.Index | None:
    """Return a copy of the row labels of the user's object, or None if it has none."""
    if not isinstance(value, pd.Series | pd.DataFrame) or value.attrs.get(UNLABELLED):
        return None
    return value.index.copy()


def with_index_levels(frame: pd.DataFrame, text: str | None = None) -> pd.DataFrame:
    """Return the table with a column for each named level of its index.

    A column of the same name is left as it is. With `text`, such as a formula, only the
    levels whose names occur in it are added. The index stays.
    """
    out = frame
    for level, name in enumerate(frame.index.names):
        if isinstance(name, str) and name not in out and (text is None or name in text):
            out = out.copy(deep=False)
            out[name] = frame.index.get_level_values(level)
    return out


def as_frame(value: Any, role: str) -> pd.DataFrame:
    """Return an argument as a DataFrame, without copying it if possible."""
    if isinstance(value, pd.DataFrame):
        return value
    if isinstance(value, pd.Series):
        return pd.DataFrame({0: value.array}, index=value.index, copy=False)
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.DataFrame({0: value})
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, str) or (
        isinstance(value, list | tuple)
        and any(isinstance(v, pd.Series | pd.DataFrame) for v in value[:1])
    ):
        raise TypeError(
            f"{role} must hold the data, as one array, Series or DataFrame, such as "
            "df[['a', 'b']]. To name columns instead, use from_formula."
        )
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"The rows of {role} differ in length.") from error
    if array.dtype.kind in "US" and not isinstance(value, np.ndarray):
        array = np.asarray(value, dtype=object)
    if array.ndim not in (1, 2):
        raise ValueError(
            f"{role} must have one or two dimensions; it is a "
            f"{type(value).__name__} with {array.ndim}."
        )
    return pd.DataFrame(array, copy=False)


def column_names(value: Any, k: int, given: Any, role: str, default: str) -> list[str]:
    """Return the names of k columns: those given, their own, or numbered ones."""
    if given is not None:
        names = [given] if isinstance(given, str) else [str(v) for v in given]
        if len(names) != k:
            raise ValueError(
                f"name_{role} has {len(names)} names but {role} has {k} columns. "
                "Leave the constant out."
            )
        return names
    if isinstance(value, pd.DataFrame) and not isinstance(value.columns, pd.RangeIndex):
        return [str(label) for label in value.columns]
    if isinstance(value, pd.Series) and value.name is not None:
        return [str(value.name)]
    return [default.format(j + 1) for j in range(k)]


def refuse_missing(bad: Array, column: pd.Series, where: str) -> None:
    """Raise an error that lists the rows marked as `bad`, if there are any."""
    if bad.any():
        raise ValueError(
            f"{where} has {bad.sum()} missing or infinite values (NaN, inf), first in "
            f"rows {preview(column.index[bad])}. Fill them, or drop those units from "
            "the data and the weights. A model with missing='drop' does that for NaN."
        )


def _refuse_huge(numbers: Array, needed: Array, where: str) -> None:
    """Refuse values so large that the fit's sums of their powers would overflow."""
    if (too_large := (np.abs(numbers) > _LARGEST_VALUE) & needed).any():
        raise ValueError(
            f"{where} has values as large as {numbers[too_large][0]:.3g}, and the "
            f"limit is {_LARGEST_VALUE:g}. Rescale it, or look for a code that stands "
            "for a missing value."
        )


def is_categorical(column: pd.Series, where: str) -> bool:
    """Say whether a column holds categories, as opposed to numbers.

    A column that holds neither, such as dates or numbers written as text, is refused.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) or "dictionary" in str(dtype):
        return True
    if types.is_complex_dtype(dtype):
        raise ValueError(f"{where} is complex. Pass its real part or its modulus.")
    if types.is_numeric_dtype(dtype) or types.is_bool_dtype(dtype):
        return False
    present = column.dropna()
    if str(dtype) == "geometry" or any(hasattr(v, "geom_type") for v in present[:1]):
        raise ValueError(
            f"{where} is a geometry column. Drop it, or pass numbers made from it, "
            "such as gdf.area or gdf.centroid.x."
        )
    kind = types.infer_dtype(present.astype(object))
    if kind in _NUMERIC_OBJECTS or kind == "empty":
        return False
    texts = [v for v in present.unique() if isinstance(v, str)]
    if kind.startswith(("date", "time", "period")) or any(map(_DATE.fullmatch, texts)):
        raise ValueError(
            f"{where} holds dates or times. Convert it to a number, such as the year "
            "or the days since a start."
        )
    if kind != "string" or any(map(_NUMBER.fullmatch, texts)):
        odd = present[pd.to_numeric(present.astype(str), errors="coerce").isna()]
        odd = odd if len(odd) else present
        raise ValueError(
            f"{where} holds text or objects, not numbers: {preview(odd.array, 3)} in "
            f"rows {preview(odd.index, 3)}. "
            "Convert it with pandas.to_numeric, after removing signs such as % and "
            "decimal commas, or use .astype('category') if these are categories."
        )
    return True


def refuse_repeats(frame: pd.DataFrame, used: Iterable[Any], role: str) -> None:
    """Refuse a table in which a name that is `used` belongs to two columns."""
    if frame.columns.is_unique:
        return
    repeated = frame.columns[frame.columns.duplicated()]
    if names := [name for name in dict.fromkeys(used) if name in repeated]:
        raise ValueError(
            f"{role} has two columns named {names[0]!r}. Drop or rename the repeat."
        )


def as_floats(column: pd.Series) -> Array:
    """Return a numeric column as float64, with NaN for its missing values."""
    if isinstance(column.dtype, np.dtype) and column.dtype != object:
        return column.to_numpy(float)
    return column.astype("Float64").to_numpy(float, na_value=np.nan)


def rounding_of(column: pd.Series, numbers: Array, needed: Array) -> float:
    """Return the relative precision of a float32 or float16 column, or else 0.

    A column whose `needed` rows are whole numbers is exact in any type.
    """
    dtype = getattr(column.dtype, "numpy_dtype", column.dtype)
    narrow = isinstance(dtype, np.dtype) and dtype.kind == "f" and dtype.itemsize < 8
    return float(np.finfo(dtype).eps) if narrow and (numbers[needed] % 1).any() else 0.0


def category_codes(
    column: pd.Series, levels: Any, where: str, needed: Array | bool = True
) -> Array:
    """Return each row's position among the fit's `levels`, or -1 if it is not there.

    An unknown category in one of the `needed` rows is refused.
    """
    codes = pd.Index(levels, dtype=object).get_indexer(pd.Index(column, dtype=object))
    if (unknown := (codes < 0) & needed).any():
        raise ValueError(
            f"{where} has categories the fit did not see: "
            f"{preview(column[unknown].unique())}. It saw {preview(levels, 10)}."
        )
    return codes


def _dummies(
    column: pd.Series, where: str, known: Any, keep_all: bool, needed: Array
) -> tuple[Array, tuple[list[Any], list[Any]]]:
    """Return a column's dummies, with all its levels and those given a dummy.

    `known` is that pair of lists from an earlier call, or None to find them here.
    """
    refuse_missing(column.isna().to_numpy() & needed, column, where)
    if known is None:
        if not isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object).astype("category")
        levels = column.cat.remove_unused_categories().cat.categories.tolist()
        if len(levels) == len(column):
            raise ValueError(
                f"{where} has a different category in every row, like a name or an "
                "id. Drop it, or make it the index."
            )
        known = (levels, levels if keep_all or len(levels) == 1 else levels[1:])
    codes = category_codes(column, known[0], where, needed)
    first = len(known[0]) - len(known[1])
    return codes[:, None] == np.arange(first, len(known[0])), known


def read_table(
    value: Any,
    role: str,
    default: str,
    names: Sequence[str] | str | None = None,
    *,
    categories: bool = False,
    all_levels: bool = False,
    like: Encoding | None = None,
    rows: Array | None = None,
) -> EncodedColumns:
    """Copy one argument into floats, with dummies for categories if allowed.

    `role` names the argument in messages, and `default` is a pattern for unnamed
    columns. `all_levels` gives the first categorical column a dummy for every level.
    `like` repeats an earlier encoding. With `rows`, only those are kept, and the others
    may have missing values.
    """
    value = to_pandas(value)
    frame = as_frame(value, role)
    needed = np.ones(len(frame), bool)
    if rows is not None:
        needed = np.bincount(rows, minlength=len(frame)) > 0
    labelled = isinstance(value, pd.DataFrame)
    if like is not None:
        if labelled and like.labels is not None and tuple(frame.columns) != like.labels:
            if absent := [label for label in like.labels if label not in frame]:
                raise ValueError(
                    f"{role} lacks the columns {absent} of the fit; it has "
                    f"{preview(frame.columns, 30)}."
                )
            refuse_repeats(frame, like.labels, role)
            value = frame = frame[list(like.labels)]
        if frame.shape[1] != len(like.levels):
            raise ValueError(
                f"{role} has {frame.shape[1]} columns; the fit had {len(like.levels)}."
            )
    parts: list[Array] = [np.empty((len(frame), 0))]
    out_names: list[str] = []
    levels: list[Any] = []
    rounding: list[float] = []
    for j, name in enumerate(column_names(value, frame.shape[1], names, role, default)):
        column, where = frame.iloc[:, j], f"Column {name!r} of {role}"
        known = None if like is None else like.levels[j]
        if known is not None or is_categorical(column, where):
            if not categories or (like is not None and known is None):
                raise ValueError(f"{where} is categorical, but must be numeric.")
            dummies, known = _dummies(column, where, known, all_levels, needed)
            all_levels = False
            parts.append(dummies)
            out_names += [f"{name}_{level}" for level in known[1]]
            rounding += [0.0] * len(known[1])
        else:
            numbers = as_floats(column)
            refuse_missing(~np.isfinite(numbers) & needed, column, where)
            _refuse_huge(numbers, needed, where)
            parts.append(numbers[:, None])
            out_names.append(name)
            rounding.append(rounding_of(column, numbers, needed))
        levels.append(known)
    values = np.empty((len(frame), len(out_names)), order="F")
    np.concatenate(parts, axis=1, out=values)
    labels = tuple(frame.columns) if labelled else None
    if isinstance(value, pd.Series) and value.name is not None:
        labels = (value.name,)
    columns = Columns(values, tuple(out_names))
    encoding = Encoding(labels, tuple(levels))
    table = EncodedColumns(columns, index_of(value), encoding, np.array(rounding))
    return table if rows is None else table.only(rows)
