"""Tables and columns of other libraries, such as polars and Arrow, as pandas ones."""

from typing import Any

import narwhals.stable.v1 as nw
import pandas as pd

_UNLABELLED = "spreg_endog.unlabelled"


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


def _column(series: Any) -> Any:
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
    """A DataFrame or Series with the same names; anything else is left as it is."""
    if isinstance(value, pd.DataFrame | pd.Series | pd.Index):
        return _with_ordered_categories(value)
    table = nw.from_native(value, pass_through=True, allow_series=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    if isinstance(table, nw.Series):
        out = pd.Series(_column(table), name=table.name or None)
    elif isinstance(table, nw.DataFrame):
        out = pd.DataFrame({name: _column(table[name]) for name in table.columns})
    else:
        return value
    out.attrs[_UNLABELLED] = True
    return out


def is_unlabelled(value: pd.DataFrame | pd.Series) -> bool:
    """Whether its index is only a row count, made because its library has none."""
    return bool(value.attrs.get(_UNLABELLED))


def index_of(value: Any) -> pd.Index | None:
    """The labels of the rows, if the user's object has any."""
    labelled = isinstance(value, pd.Series | pd.DataFrame) and not is_unlabelled(value)
    return value.index.copy() if labelled else None
