"""This module chooses the rows that a model can use, and cuts its arguments to them.

A row goes if missing="drop" and one of its values is missing, or if its whole period
lacks a lag() of the formula. So does a row that is then left without neighbours. The
fit is then the one that a user would get by cutting the data and the weights by hand.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base import options
from ..._base.notes import Note
from ..._base.typing import Array, Matrix
from ...exceptions import IslandWarning, SpecificationWarning
from ..formula.lags import LagColumns
from ..panel.timeline import Timeline, read_time_lag
from ..weights.lazy import is_row_standardised
from ..weights.read_weights import is_weights, match_rows, named_weights, place_beside
from .data_arguments import DataArguments, Extent
from .groups import columns_among, groupings_in
from .matching import Clues, Units, read_ids, read_labels
from .read_columns import as_frame, preview, to_pandas

_VARIABLES = ("y", "x", "z", "yend", "q")
_GROUPS = ("absorb", "clusters", "regimes")
# To lose this share of the neighbours' weight takes a rho of 0.5 to about 0.47.
_MUCH_LOST = 0.05


@dataclass(frozen=True)
class Selection:
    """A selection says which of the user's N rows a fit has, and what it lost.

    Attributes
    ----------
    units : Units
        The labels of all N rows, and their ids in the weights.
    kept : array
        The positions among them of the n rows that remain.
    lacks_y : array
        This marks the rows whose y is missing, with shape (N,).
    n_missing : int
        The number of rows that were dropped for a missing value.
    islands : array
        The positions of the rows that were dropped because all their neighbours were.
    set_aside : array
        This marks the remaining rows that lack a lag(), with shape (n,).
    lost_weight : float
        The share of the remaining rows' spatial weights that was on rows which went.
        With several lag matrices, it is the largest such share.
    """

    units: Units
    kept: Array
    lacks_y: Array
    n_missing: int
    islands: Array
    set_aside: Array
    lost_weight: float

    @property
    def remaining(self) -> Units:
        """Return the labels of the rows that remain."""
        units, kept = self.units, self.kept
        index, ids = units.index[kept], units.ids[kept]
        return Units(index, ids, units.matched, uncut=units, kept=kept)

    @property
    def description(self) -> str:
        """Return the sentences that report the lost rows in a summary."""
        n = len(self.lacks_y)
        n_without_lag = n - len(self.kept) - self.n_missing - len(self.islands)
        n_aside = np.count_nonzero(self.set_aside)
        counts = {
            "Rows dropped for missing values": self.n_missing,
            "Rows dropped because they lack a lag()": n_without_lag,
            "Rows dropped because they lost all their neighbours": len(self.islands),
            "Rows that lack a lag(), and serve only as neighbours": n_aside,
        }
        sentences = [f"{k}: {count} of {n}." for k, count in counts.items() if count]
        if self.n_missing or self.lost_weight:
            sentences.append(
                f"The rows that remain lost {self.lost_weight:.1%} of their "
                "neighbours' weight."
            )
        return " ".join(sentences)

    def notes(self, t_values: Array) -> list[Note]:
        """Return warnings about new islands, and about a bias from the lost weight.

        That bias is about the lost share times the coefficient. So in a large sample,
        which has large `t_values`, even a small share exceeds a standard error.
        """
        notes: list[Note] = []
        if len(self.islands):
            text = (
                f"{len(self.islands)} rows lost all their neighbours and were dropped "
                f"too: {preview(self.units.index[self.islands])}. As islands they "
                "would have a spatial lag of zero, which biases rho."
            )
            notes.append((IslandWarning, text))
        lost = self.lost_weight
        if lost >= _MUCH_LOST or (lost * np.abs(t_values) > 1).any():
            text = (
                f"{self.description} That biases rho and lambda towards zero: to drop "
                "10% of the rows at random takes a rho of 0.5 to about 0.45. Fill the "
                "missing values, or leave out the variable that has most of them."
            )
            notes.append((SpecificationWarning, text))
        return notes


def drops_rows(arguments: Mapping[str, Any]) -> bool:
    """Check the argument `missing`, and say whether it is "drop"."""
    missing = arguments.get("missing", "raise")
    return bool(options.choice("missing", missing, ("raise", "drop")) == "drop")


def locate(arguments: Mapping[str, Any], extent: Extent) -> tuple[Units, Clues, Matrix]:
    """Match the rows to the first matrix, and return it in their order.

    That matrix is in `w`, or in `m` for a model that has no `w`.
    """
    clues = read_ids(arguments["ids"], extent.index, extent.n)
    labels = columns_among([arguments.get(name) for name in _GROUPS], extent.n)
    has_w = arguments["w"] is not None or arguments.get("m") is None
    first = named_weights(arguments["w" if has_w else "m"], True)[0]
    clues = replace(clues, groups=labels)
    units, matrix = match_rows(first.weights, clues, extent.n, first.role)
    return units, replace(clues, w_ids=units.ids), matrix


def _blanks(arguments: Mapping[str, Any], clues: Clues, n: int) -> dict[str, Array]:
    """Mark, for each argument with a value a row, the rows in which one is missing."""
    blanks = {}
    for name in (*_VARIABLES, *_GROUPS, "weights"):
        value = to_pandas(arguments.get(name))
        if name in _VARIABLES:
            tables = [] if value is None else [as_frame(value, name)]
        elif is_weights(value) or getattr(value, "shape", None) == (n, n):
            # These are spatial weights in the wrong argument, which the fit refuses.
            continue
        else:
            labels = [read_labels(v, name, clues, n) for v in groupings_in(value, n)]
            tables = [each.to_frame(name=range(each.nlevels)) for each in labels]
        masks = [table.isna().any(axis=1) for table in tables]
        blanks[name] = np.any([np.zeros(n, bool), *masks], axis=0)
    return blanks


def _new_islands(matrices: list[Matrix], remains: Array) -> Array:
    """Mark the remaining rows that have lost every neighbour in some lag matrix.

    Under a row-standardised W, their Wy would be zero where it stands for a mean of y.
    If y is far from zero, a few such rows take rho to nearly zero. To drop them may
    leave other rows without neighbours, so the search is repeated.
    """
    islands = np.zeros(len(remains), bool)
    means = [(w, np.diff(w.indptr) > 0) for w in matrices if is_row_standardised(w)]
    while True:
        stays = remains & ~islands
        alone = [linked & (w @ stays == 0) for w, linked in means]
        if not (new := stays & np.any(alone, axis=0)).any():
            return islands
        islands |= new


def select(arguments: Mapping[str, Any], lags: LagColumns | None) -> Selection:
    """Choose the rows to keep, given the values of any lags in the formula."""
    drops = drops_rows(arguments)
    extent = DataArguments(arguments, _VARIABLES).extent
    units, clues, matrix = locate(arguments, extent)
    further = named_weights(arguments["w"], True)[1:]
    matrices = [matrix, *(place_beside(v.weights, units, v.role)[0] for v in further)]
    blanks = _blanks(arguments, clues, extent.n)
    time_lag = read_time_lag(arguments.get("time_lag", False))
    timeline = Timeline.of(units.ids, matrix, "time_lag" if time_lag else "")
    lacking = lacking_in_y = without_lag = np.zeros(extent.n, bool)
    if timeline is not None and lags is not None:
        lacking, lacking_in_y = lags.lacking, lags.lacking_in_y
        # A row that lacks a lag stays as a neighbour, if its y is of use to any other.
        is_fitted = np.isin(timeline.period, timeline.period[~lacking])
        without_lag = ~is_fitted | lacking_in_y
    goes = without_lag | (drops & np.any(list(blanks.values()), axis=0))
    if goes.all():
        counts = {name: int(rows.sum()) for name, rows in blanks.items() if rows.any()}
        raise ValueError(
            f"No row is complete. Of the {extent.n} rows, those that lack a value or a "
            f"lag number {counts}."
        )
    if timeline is not None and time_lag:
        # The period before the fitted ones needs only the values that it supplies.
        useless = blanks["y"] | (blanks["z"] & (time_lag == "system"))
        useless = lacking_in_y | (drops & useless)
        first = timeline.period[~goes].min()
        first -= (~useless & (timeline.period == first - 1)).any()
        goes = np.where(timeline.period == first, useless, goes)
        lacking = lacking & (timeline.period > first)
        remaining = np.unique(timeline.period[~goes])
        emptied = np.setdiff1d(np.arange(first, remaining[-1]), remaining)
        if len(emptied):
            raise ValueError(
                f"No row of the periods {preview(timeline.periods[emptied])} is "
                "complete, and time_lag needs periods that follow one another. Fill "
                "in the missing values, or fit an unbroken stretch."
            )
    islands = _new_islands(matrices, ~goes)
    stays = ~goes & ~islands
    if not stays.any():
        raise ValueError("Every row that is complete has lost all its neighbours.")
    by_neighbour = np.array([stays @ abs(each) for each in matrices])
    lost = by_neighbour @ ~stays / by_neighbour.sum(axis=1).clip(1e-300)
    return Selection(
        units=units,
        kept=np.flatnonzero(stays),
        lacks_y=blanks["y"],
        n_missing=int((goes & ~without_lag).sum()),
        islands=np.flatnonzero(islands),
        set_aside=lacking[stays],
        lost_weight=float(lost.max()),
    )


def _on_rows(value: Any, kept: Array, n: int) -> Any:
    """Cut a table, a column or a list of columns to some of its n rows.

    The name of a column stays as it is.
    """
    value = to_pandas(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[kept]
    if isinstance(value, list | tuple | range):
        is_column = len(value) == n
        return (
            [value[j] for j in kept]
            if is_column
            else [_on_rows(each, kept, n) for each in value]
        )
    if value is None or np.isscalar(value) or is_weights(value):
        return value
    return (value.tocsr() if sparse.issparse(value) else value)[kept]


def cut(arguments: Mapping[str, Any], selection: Selection) -> dict[str, Any]:
    """Return those arguments that have a value for each row, on the rows that remain.

    Spatial weights are cut as they are read, by `match_rows` and `place_beside`.
    """
    names = arguments.keys() & {*_VARIABLES, *_GROUPS, "weights", "ids"}
    n = len(selection.lacks_y)
    return {name: _on_rows(arguments[name], selection.kept, n) for name in names}
