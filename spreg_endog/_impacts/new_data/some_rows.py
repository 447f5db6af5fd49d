"""Which of a fit's rows a table holds: all of them, or some by their labels."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.typing import Array
from ..._inputs.prepare import Prepared
from ..._inputs.rows.frames import index_of
from ..._inputs.rows.matching import InFrame, are_positions, lookup, read_ids
from ..._inputs.rows.read_columns import preview
from .new_rows import covers_the_fit, find_rows


def places_of(labels: pd.Index, known: pd.Index, role: str) -> Array:
    """Each label's place among the `known`. All must be there, and none twice."""
    places = lookup(labels, known, "the fitted data")
    if (places < 0).any():
        raise ValueError(
            f"{role} has rows that the fit lacks: {preview(labels[places < 0])}. The "
            f"fit's are {preview(known)}."
        )
    if labels.has_duplicates:
        raise ValueError(f"The rows {preview(labels[labels.duplicated()])} repeat.")
    return places


def given_places(
    prepared: Prepared, table: pd.DataFrame, ids: Any, role: str, *, labelled: bool
) -> Array:
    """Each row's place among those given to the fit, any first period included.

    `labelled` says that the table's index is the user's own.
    """
    given = prepared.given
    index = index_of(table) if labelled else None
    clues = read_ids(InFrame(ids, table), index, len(table))
    if covers_the_fit(prepared, len(table)):
        places = find_rows(prepared, clues, len(table), [], False).among_given
        assert places is not None
        return places
    if not len(table):
        raise ValueError(f"{role} has no rows.")
    clues = given.with_column(clues)
    if clues.ids is not None:
        return places_of(clues.ids, given.ids, role)
    # Rows numbered from zero may have been renumbered after they were picked.
    if index is None or (are_positions(index) and index.is_monotonic_increasing):
        raise ValueError(
            f"The fit has {len(given.ids)} rows but {role} has {len(table)}, with no "
            "labels that say which. Pass every row, keep the data's index, or pass "
            "ids=, each row's id in the weights."
        )
    is_by_id = index.nlevels != given.index.nlevels or not given.index.is_unique
    if index.name is not None and index.name != given.index.name:
        is_by_id = is_by_id or index.name == given.matched.column
    return places_of(index, given.ids if is_by_id else given.index, role)


def on_fitted_rows(prepared: Prepared, places: Array) -> Array:
    """For each fitted row, its position in `places`, or -1."""
    positions = np.full(len(prepared.given.ids), -1)
    positions[places] = np.arange(len(places))
    return positions[prepared.rows]
