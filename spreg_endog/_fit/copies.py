"""This module copies the arguments of a model, so that it can be fitted again.

Nothing that the caller does later can change a copy. Weights keep their own order and
ids, so a refit matches the rows to them exactly as the first fit did.
"""

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd
from joblib import wrap_non_picklable_objects

from .._base.typing import Matrix
from .._inputs.prepare import Prepared
from .._inputs.rows.read_columns import to_pandas
from .._inputs.weights.lazy import LazyW, notes_from_building
from .._inputs.weights.read_weights import are_several, read_weights
from .._inputs.weights.recipe import ATTRIBUTE
from .family import Arguments

_WEIGHTS = ("w", "m", "gwk", "w_iv")
# From version 3, pandas copies a column only when one of its owners writes to it.
_COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _copy_of_value(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) < 100:
        return [_copy_of_value(each) for each in value]
    if callable(value) and not hasattr(value, "cdf"):
        return wrap_non_picklable_objects(value)
    try:
        return copy.deepcopy(to_pandas(value))
    except TypeError:
        # The keys of a dictionary, for example, cannot be copied as they are.
        return list(value) if isinstance(value, Iterable) else value


def _like(given: Any, matrix: Matrix, ids: pd.Index) -> LazyW:
    """Return weights that remember how the given ones were built."""
    if isinstance(ids, pd.MultiIndex) and list(ids.names) == [None, None]:
        # A refit that clusters by unit needs a name for the units.
        ids = ids.set_names(["unit", "period"])
    weights = LazyW(matrix, ids, notes_from_building(given))
    setattr(weights, ATTRIBUTE, getattr(given, ATTRIBUTE, None))
    return weights


def _copy_of_weights(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {key: _copy_of_weights(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_copy_of_weights(each) for each in value]
    try:
        return _like(value, *read_weights(value, diagonal=None))
    except (TypeError, ValueError):
        # The fit has not checked an m that it does not use.
        return _copy_of_value(value)


def copy_of_arguments(arguments: Arguments, prepared: Prepared) -> dict[str, Any]:
    """Copy the arguments from which these data were prepared."""
    copies = {}
    units = prepared.units
    is_unmoved = not (units.whole or units.uncut) and units.matched.order is None
    for name, value in arguments.items():
        if name == "w" and is_unmoved and value is not None and not are_several(value):
            # The fit's own matrix is a copy already, and it may be very large.
            matrix = prepared.data.w.unscaled.sparse
            copies[name] = _like(value, matrix, prepared.given.ids)
        elif name in _WEIGHTS:
            copies[name] = _copy_of_weights(value)
        else:
            copies[name] = _copy_of_value(value)
    return copies


def copy_of_table(table: pd.DataFrame) -> pd.DataFrame:
    """Copy the table of a formula, without any geometry, which no option can name."""
    is_kept = [str(dtype) != "geometry" for dtype in table.dtypes]
    kept = table if all(is_kept) else pd.DataFrame(table.loc[:, is_kept])
    copied = kept.copy(deep=not _COPIES_ON_WRITE)
    copied.attrs = dict(table.attrs)
    return copied
