"""This module reads which rows a scenario averages, in which groups, and how."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.typing import Array, Matrix
from .._inputs.prepare import Prepared
from .._inputs.rows.matching import lookup
from .._inputs.rows.read_columns import (
    as_floats,
    as_frame,
    index_of,
    preview,
    to_pandas,
)
from .new_data.row_places import places_of, places_of_some, positions_in


def _by_row(prepared: Prepared, value: Any, role: str) -> pd.Series:
    """Return one value for each fitted row.

    The user gives one for each row, or in a panel one for each unit, or the name of an
    index level.
    """
    units = prepared.units
    if isinstance(value, str):
        for index in (units.index, units.ids):
            if value in index.names:
                return pd.Series(index.get_level_values(value))
        raise ValueError(
            f"{role}={value!r} names no level of the index or of the ids. For a column "
            f"of your data, pass the column itself: {role}=data[{value!r}]."
        )
    value = to_pandas(value)
    table = as_frame(value, role)
    if table.shape[1] != 1:
        raise ValueError(f"{role} must be one column; it has {table.shape[1]}.")
    index = index_of(value)
    unit = units.ids.get_level_values(0) if units.ids.nlevels == 2 else None
    is_by_unit = unit is not None and len(table) == unit.nunique() < len(unit)
    if is_by_unit and index is not None and index.nlevels == 1:
        positions = lookup(unit, index, role)
    else:
        places = places_of_some(prepared, table, index, role)
        positions = positions_in(places, prepared.rows)
    column = table.iloc[positions, 0].rename(getattr(value, "name", None))
    lacking = (positions < 0) | column.isna().to_numpy()
    if lacking.any():
        raise ValueError(f"{role} has no value for {preview(units.index[lacking])}.")
    return column


def _chosen(prepared: Prepared, units: Any) -> Array:
    """Return a mask of the fitted rows, from a mask or from labels of rows or units."""
    if units is None:
        return np.ones(prepared.data.n, bool)
    units = to_pandas(units)
    if not pd.api.types.is_list_like(units):
        units = [units]
    elif isinstance(units, set):
        units = list(units)
    labels = units if isinstance(units, pd.Index) else pd.Index(list(units))
    if labels.inferred_type == "boolean":
        return _by_row(prepared, units, "units").to_numpy(bool)
    labels = labels.unique()
    given = prepared.given
    if given.ids.nlevels == 2 and labels.nlevels == 1:
        unit, known = pd.factorize(given.ids.get_level_values(0))
        is_unit = lookup(labels, known, "units") >= 0
        if given.index.nlevels == 1 and given.index.is_unique:
            is_row = lookup(labels, given.index, "units") >= 0
            if len(labels) and is_row.all() and is_unit.all():
                raise ValueError(
                    f"{preview(labels)} could be units or row labels. Pass a mask."
                )
            if is_row.all():
                return given.index.isin(labels)[prepared.rows]
        return np.isin(unit, places_of(labels, known, "units"))[prepared.rows]
    is_by_id = labels.nlevels != given.index.nlevels
    places = places_of(labels, given.ids if is_by_id else given.index, "units")
    return positions_in(places, prepared.rows) >= 0


def averaging(
    prepared: Prepared, units: Any, by: Any, weights: Any
) -> tuple[Matrix, pd.Index]:
    """Return the matrix that maps the n fitted rows to group means, and the groups.

    The matrix has a row for each group. Rows that lack their time lags get no weight:
    their change misses whatever would have carried over from the period that was not
    seen.
    """
    n = prepared.data.n
    rows = np.flatnonzero(_chosen(prepared, units) & prepared.data.in_use)
    if not len(rows):
        aside = "" if prepared.data.in_use.all() else " that have their time lags"
        raise ValueError(f"units picks none of the fitted rows{aside}.")
    codes = np.zeros(len(rows), int)
    groups = pd.Index(["mean"])
    if by is not None:
        labels = _by_row(prepared, by, "by")
        codes, groups = pd.factorize(labels.iloc[rows], sort=True)
        groups = groups.rename(labels.name)
    sizes = np.ones(len(rows))
    if weights is not None:
        sizes = as_floats(_by_row(prepared, weights, "weights"))[rows]
    totals = np.bincount(codes, sizes)
    if not (np.isfinite(sizes).all() and sizes.min() >= 0 and totals.min() > 0):
        raise ValueError(
            "weights must be finite, not negative, and not all zero in any group."
        )
    shares = (sizes / totals[codes], (codes, rows))
    return sparse.csr_array(shares, shape=(len(groups), n)), groups
