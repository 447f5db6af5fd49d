"""This module finds which of a fit's rows each row of a new table is.

A row's *place* is its position among all the rows that were given to the fit. With time
lags these include the first period, which is not fitted.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._inputs.prepare import Prepared
from ..._inputs.rows.matching import Clues, InFrame, are_positions, lookup, read_ids
from ..._inputs.rows.read_columns import as_floats, preview
from ...exceptions import AlignmentWarning

# Fewer distinct values than this could lie on a line by chance.
_LEAST_FOR_A_LINE = 5
_REMEDY = "Keep the data's index, or pass ids=, each row's id in the weights."


def positions_in(places: Array | pd.Index, rows: Array) -> Array:
    """Return the position of each of the `rows` among the `places`, or -1."""
    positions = np.full(max(np.max(places, initial=0), rows.max()) + 1, -1)
    positions[places] = np.arange(len(places))
    return positions[rows]


def places_of(labels: pd.Index, known: pd.Index, role: str) -> Array:
    """Return each label's position among the `known`. Each must be there, just once."""
    places = lookup(labels, known, "the fitted data")
    if (places < 0).any():
        raise ValueError(
            f"{role} has rows that the fit lacks: {preview(labels[places < 0])}. The "
            f"fit's are {preview(known)}."
        )
    if labels.has_duplicates:
        raise ValueError(f"The rows {preview(labels[labels.duplicated()])} repeat.")
    return places


def places_of_all(prepared: Prepared, clues: Clues, n: int) -> Array:
    """Return the places of n rows that cover the fit, in any order."""
    are_fitted = n == prepared.data.n
    matched = (prepared.units if are_fitted else prepared.given).find(clues)
    warn(matched.notes("the fitted data"))
    order = matched.arrange(np.arange(n))
    return prepared.rows[order] if are_fitted else order


def places_of_some(
    prepared: Prepared,
    table: pd.DataFrame,
    index: pd.Index | None,
    role: str,
    ids: Any = None,
    fitted_values: Mapping[Any, Array] | None = None,
) -> Array:
    """Return the places of a table's rows, which are all of the fit's or some of them.

    `index` holds the user's labels of the rows, if there are any. `fitted_values` holds
    the fit's numeric columns, on all the rows given to it. They show whether the labels
    0, 1, 2, ... are the data's own.
    """
    given = prepared.given
    n = len(table)
    if not n:
        raise ValueError(f"{role} has no rows.")
    clues = read_ids(InFrame(ids, table), index, n)
    if n == len(given.ids):
        return places_of_all(prepared, clues, n)
    labels, known = given.with_column(clues).ids, given.ids
    is_numbered = labels is None and index is not None
    if labels is None and index is not None:
        is_by_id = index.nlevels != given.index.nlevels or not given.index.is_unique
        if index.name is not None and index.name != given.index.name:
            is_by_id = is_by_id or index.name == given.matched.column
        labels, known = index, given.ids if is_by_id else given.index
        is_numbered = are_positions(index) and index.is_monotonic_increasing
    found = None if labels is None else lookup(labels, known, "the fitted data")
    are_known = found is not None and found.min() >= 0
    if is_numbered and are_known and fitted_values is not None:
        assert found is not None
        return _numbered_rows(prepared, table, clues, found, fitted_values, role)
    if n == prepared.data.n and (is_numbered or not are_known):
        return places_of_all(prepared, clues, n)
    if labels is None or (is_numbered and not are_known):
        raise ValueError(
            f"The fit has {len(given.ids)} rows but {role} has {n}, with no labels "
            f"that say which. {_REMEDY}"
        )
    return places_of(labels, known, role)


def _numbered_rows(
    prepared: Prepared,
    table: pd.DataFrame,
    clues: Clues,
    labelled: Array,
    fitted_values: Mapping[Any, Array],
    role: str,
) -> Array:
    """Return the places of rows that are labelled 0, 1, 2, ..., as the fit's first are.

    They may be those rows, whose places are `labelled`. They may also be any others,
    numbered again by reset_index(). Only their values can tell. Without such evidence
    the likelier meaning is taken, with a warning.
    """
    columns = [
        (as_floats(column), fitted_values[name])
        for name, column in table.items()
        if name in fitted_values and pd.api.types.is_numeric_dtype(column)
    ]
    if any(_come_from(new, old, labelled) for new, old in columns):
        return labelled
    if len(table) == prepared.data.n:
        places = places_of_all(prepared, clues, len(table))
        if any(_come_from(new, old, places) for new, old in columns):
            return places
        meaning = "all the rows after the first period"
    else:
        places, meaning = labelled, "the fit's rows with those labels"
        for new, old in columns:
            # Whole numbers could be found in other rows by chance.
            is_found = np.isin(new, old).all() and np.ptp(new) > 0 and (new % 1).any()
            is_elsewhere = is_found and (new != old[places]).any()
            if is_elsewhere and pd.Series(old).dropna().is_unique:
                raise ValueError(
                    f"The rows of {role} are numbered from 0, but they hold the values "
                    f"of other rows of the fit, so they were renumbered. {_REMEDY}"
                )
    text = (
        f"The rows of {role} are numbered 0 to {len(table) - 1}, and were taken as "
        f"{meaning}. If they are other rows, such as a selection that was renumbered, "
        "the results are wrong. Pass ids=, each row's id in the weights, to settle it."
    )
    warn([(AlignmentWarning, text)])
    return places


def _come_from(new: Array, old: Array, places: Array) -> bool:
    """Say whether new values must have been made from the `old` ones at these places.

    They were if they equal those values or lie on a line with them, as x + 1 and 2 x
    do. A line shows nothing in a sorted column, such as a trend. Values that other rows
    repeat, such as the years of a panel, show nothing at all.
    """
    own = old[places]
    is_seen = np.isfinite(own) & np.isfinite(new)
    new, own = new[is_seen], own[is_seen]
    if np.isin(own, np.delete(old, places)).all():
        return False
    if np.array_equal(new, own):
        return True
    steps = np.diff(own)
    if len(np.unique(own)) < _LEAST_FOR_A_LINE or steps.min() * steps.max() >= 0:
        return False
    return bool(np.ptp(new) > 0 and abs(np.corrcoef(new, own)[0, 1]) > 1 - 1e-10)
