"""This module builds block-diagonal weights for a panel in long form."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import W
from scipy import sparse

from ..._base.notes import Note, warn
from ..._base.typing import Matrix
from ..._linalg.spectrum import Spectrum
from ...exceptions import AlignmentWarning
from ..rows.labels import factorize, positions
from ..rows.matching import lookup
from ..rows.read_columns import preview, to_pandas
from ..weights.lazy import LazyW, submatrix
from ..weights.links import read_links
from ..weights.recipe import normalised

_TIME_NAME = re.compile(r"t|time|period|year|yr|quarter|month|week|day|date|wave", re.I)
_SWAP = "The index must be (unit, period), in that order: see index.swaplevel()."


def read_panel_index(index: Any) -> tuple[pd.MultiIndex, list[Note]]:
    """Return each row's (unit, period) as a MultiIndex, and any warnings.

    A label that comes in two types, such as 1 and "1", is made one.
    """
    index = to_pandas(index)
    if isinstance(index, pd.DataFrame) and index.shape[1] == 2:
        index = pd.MultiIndex.from_frame(index)
    if not isinstance(index, pd.MultiIndex) or index.nlevels != 2:
        raise TypeError(
            "index must be a MultiIndex of (unit, period), such as "
            "df.set_index(['state', 'year']).index."
        )
    if not len(index):
        raise ValueError("index has no rows.")
    missing = np.min(index.codes, axis=0) < 0
    if missing.any():
        raise ValueError(
            f"index has missing units or periods: {preview(index[missing])}."
        )
    index = index.copy()
    notes: list[Note] = []
    for j, role in enumerate(("The index of units", "The index of periods")):
        if index.levels[j].dtype.kind != "O":
            continue
        codes, levels, new_notes = factorize(index.get_level_values(j), role)
        if new_notes:
            arrays = [index.get_level_values(0), index.get_level_values(1)]
            arrays[j] = levels[codes]
            index = pd.MultiIndex.from_arrays(arrays, names=index.names)
            notes += new_notes
    if not index.is_unique:
        raise ValueError(
            f"Some (unit, period) pairs repeat: {preview(index[index.duplicated()])}."
        )
    return index, notes


def _speaks_of_time(labels: pd.Index) -> bool:
    """Say whether these labels are dates, or have a name such as "year"."""
    is_date = isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex)
    return is_date or bool(_TIME_NAME.fullmatch(str(labels.name)))


def swap_notes(index: pd.MultiIndex, ids: pd.Index | None) -> list[Note]:
    """Return a warning if the index looks like (period, unit).

    `ids` are those of the weights, if there are any.
    """
    first, second = (index.unique(level) for level in (0, 1))
    if _speaks_of_time(second):
        return []
    reason = f"its first level is {first.name!r}" if _speaks_of_time(first) else ""
    # A few of w's units may also be followed over somewhat more periods.
    if ids is not None and len(second) > max(len(first), len(ids) / 2):
        held = int((lookup(second, ids, "w") >= 0).sum())
        if held == len(second):
            reason = (
                f"its first level holds {len(first)} of the {len(ids)} ids of w, and "
                f"its second {held}"
            )
    text = (
        f"The panel's levels may be swapped: {reason}. Then w links periods as if they "
        f"were units. {_SWAP} If it is right, name its second level 'period'."
    )
    return [(AlignmentWarning, text)] if reason else []


def _by_period(w: Mapping[Any, Any], periods: pd.Index) -> list[Any]:
    """Return the key of `w` that holds each period's weights."""
    keys = list(w)
    places = positions(periods, pd.Index(keys, tupleize_cols=False))
    if (places < 0).any():
        raise ValueError(
            f"There are no weights for the periods {preview(periods[places < 0])}; w "
            f"has {preview(keys)}. {_SWAP}"
        )
    return [keys[place] for place in places]


def _period_block(
    matrix: Matrix, ids: pd.Index, rows: pd.MultiIndex, role: str
) -> Matrix:
    """Return the weights among the units of one period's rows, in row order.

    If some units are absent, row-standardised weights are standardised again.
    """
    units = rows.get_level_values(0)
    order = lookup(units, ids, role)
    if (order < 0).any():
        remedy = "Build the weights with the units' labels as their ids."
        if lookup(rows.unique(1), ids, role)[0] >= 0:
            remedy += f" {_SWAP}"
        raise ValueError(
            f"The units {preview(units[order < 0])} are not among the ids of {role}, "
            f"{preview(ids)}. {remedy}"
        )
    if np.bincount(order).max() > 1:
        twins = units[pd.Index(order).duplicated(keep=False)]
        raise ValueError(f"The units {preview(twins)} name one id of {role} twice.")
    block = matrix[order][:, order]
    standardised = Spectrum(matrix).common_row_sum == 1
    return normalised(block, "row") if standardised and len(order) < len(ids) else block


def panel_weights(w: Any, index: pd.MultiIndex) -> W:
    """Build weights for a panel in long form, which link rows of one period only.

    Parameters
    ----------
    w : weights, or mapping from period to weights
        Any kind that the models take, or a square array, with the units as ids.
        Units that a period lacks are left out of it, and row-standardised
        weights are made so again.
    index : pandas.MultiIndex
        Each row's (unit, period), in any order. The panel may be unbalanced.

    Returns
    -------
    libpysal.weights.W
        Block-diagonal by period, with `index` as its ids.

    Warns
    -----
    AlignmentWarning
        If the index looks like (period, unit).
    LabelWarning
        If a unit or a period is written in two ways.

    Examples
    --------
    >>> import pandas as pd
    >>> from libpysal.weights import lat2W
    >>> from spreg_endog import panel_weights
    >>> index = pd.MultiIndex.from_product([range(3), [2000, 2001]])
    >>> panel_weights(lat2W(1, 3), index).neighbors[1, 2001]
    [(0, 2001), (2, 2001)]
    """
    index, notes = read_panel_index(index)
    codes, periods = pd.factorize(index.get_level_values(1))
    places = [np.flatnonzero(codes == j) for j in range(len(periods))]
    blocks = []
    if isinstance(w, Mapping):
        for key, rows in zip(_by_period(w, periods), places, strict=True):
            role = f"w[{key!r}]"
            matrix, ids = read_links(w[key], role)
            blocks.append(_period_block(matrix, ids, index[rows], role))
    else:
        matrix, ids = read_links(w)
        blocks = [_period_block(matrix, ids, index[rows], "w") for rows in places]
    notes += swap_notes(index, ids)
    warn(notes)
    back = np.argsort(np.concatenate(places))
    matrix = sparse.csr_array(sparse.block_diag(blocks, "csr"))
    return LazyW(submatrix(matrix, back), index, notes)
