"""This module matches the rows of the data to the units of the weights.

Rows are matched by id where that is sure. Otherwise they are matched by position, with
a warning if anything hints at another order. docs/inputs.md has the rules as a table.
"""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..._base.notes import Note
from ..._base.typing import Array
from ...exceptions import AlignmentWarning
from ..formula.formula_text import crossed_in
from .labels import Crossed, meaning, positions, positions_crossed
from .panel_evidence import Candidate, PanelEvidence
from .read_columns import index_of, preview, refuse_repeats, to_pandas


@dataclass(frozen=True)
class Clues:
    """This class holds all that the data say about which unit each row is.

    `index` is the data's own. `ids` is the user's argument, and overrules the rest.
    """

    index: pd.Index | None = None
    ids: pd.Index | None = None
    # Further columns, any of which may hold the ids.
    frame: pd.DataFrame | None = field(default=None, repr=False)
    # The labels given to absorb, clusters and regimes, which may show a panel's order.
    groups: tuple[pd.Series, ...] = field(default=(), repr=False)
    # Each row's id in w, once known. A panel's levels can be named like columns.
    w_ids: pd.Index | None = None
    # If some rows were dropped, the others are matched already.
    remaining: "Units | None" = None

    @property
    def names(self) -> list[Any]:
        """Return the names of the columns and of the index levels."""
        names = [] if self.frame is None else list(self.frame)
        for index in (self.index, self.w_ids):
            names += [] if index is None else index.names
        return [name for name in dict.fromkeys(names) if name is not None]

    def columns_of(self, name: Any) -> list[Any]:
        """Return the one column of this name, or those that "a^b" crosses."""
        if isinstance(name, Crossed):
            return list(name.columns)
        if isinstance(name, str) and name not in self.names:
            return crossed_in(name)
        return [name]

    def has(self, name: Any) -> bool:
        """Say whether the data hold the column or columns that a name means."""
        return all(column in self.names for column in self.columns_of(name))

    def labels(self, names: list[Any], role: str) -> pd.Index:
        """Return the labels in one column or index level, or the tuples in several."""
        labels = [self._column(name, role) for name in names]
        return pd.MultiIndex.from_arrays(labels) if labels[1:] else labels[0]

    def _column(self, name: Any, role: str) -> pd.Index:
        """Return the values of the column or index level of this name."""
        if self.frame is not None and name in self.frame:
            refuse_repeats(self.frame, [name], "data")
            return pd.Index(self.frame[name], tupleize_cols=False, copy=True)
        for index in (self.index, self.w_ids):
            if index is not None and name in index.names:
                return index.get_level_values(name)
        raise ValueError(
            f"{role}={name!r} is neither a column of a formula's data nor an index "
            f"level; those are {self.names}. An expression is not evaluated: "
            "pass the values themselves, one for each row."
        )


@dataclass(frozen=True)
class Match:
    """A match says which unit of the weights each row of the data is.

    `order` is each row's position among the units, or None if row i is unit i.
    """

    order: Array | None = None
    # Where the ids were found; empty if rows were matched by position.
    source: str = ""
    column: Any = None
    suspicion: str = ""

    def notes(self, role: str) -> list[Note]:
        """Return a warning if there is reason to think that the match is wrong."""
        text = (
            f"Rows were matched to {role} by position, but {self.suspicion}. If the "
            "rows were sorted or merged after the weights were built, the results are "
            "wrong. Pass ids=, each row's id in the weights, to settle it."
        )
        return [(AlignmentWarning, text)] if self.suspicion else []

    def arrange(self, values: Any) -> Any:
        """Put values that are in the units' order into the rows' order."""
        return values if self.order is None else values[self.order]

    def __str__(self) -> str:
        return f"by id, from {self.source}" if self.source else "by position"


def _canonical(labels: pd.Index) -> pd.Index:
    """Return ids as numbers if they all are, since files turn 1001 into "01001"."""
    if isinstance(labels, pd.MultiIndex):
        return labels
    if labels.dtype.kind in "iuf" and isinstance(labels.dtype, np.dtype):
        return labels
    labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if labels.dtype.kind in "iuf":
        return labels
    try:
        numbers = pd.Index(labels.astype(str).astype("int64"))
    except (TypeError, ValueError, OverflowError):
        return labels
    return numbers if numbers.nunique() == labels.nunique() else labels


def _counts_from(labels: pd.Index) -> int | None:
    """Return 0 if the labels are 0..n-1 in any order, 1 if 1..n, else None.

    Such labels may be mere positions or ranks, and not ids.
    """
    if labels.dtype.kind not in "iuf" or (low := labels.min()) not in (0, 1):
        return None
    return (
        int(low) if labels.max() == low + len(labels) - 1 and labels.is_unique else None
    )


def are_positions(labels: pd.Index) -> bool:
    """Say whether the labels are 0..n-1, in any order."""
    return _counts_from(_canonical(labels)) == 0


def _as_crossed(labels: pd.Index, width: int) -> pd.Index:
    """Return the labels as a MultiIndex if they are tuples of this width."""
    if isinstance(labels, pd.MultiIndex):
        return labels
    if all(isinstance(label, tuple) and len(label) == width for label in labels):
        return pd.MultiIndex.from_tuples(labels.tolist())
    return labels


def lookup(labels: pd.Index, units: pd.Index, role: str) -> Array:
    """Return each label's position among the units of `role`, or -1."""
    if not units.is_unique:
        raise ValueError(
            f"The ids of {role} repeat: {preview(units[units.duplicated()])}."
        )
    width = max(labels.nlevels, units.nlevels)
    if width == 1:
        return positions(labels, units)
    rows = _as_crossed(labels, width)
    ids = _as_crossed(units, width)
    if rows.nlevels != ids.nlevels:
        return np.full(len(rows), -1)
    assert isinstance(rows, pd.MultiIndex)
    assert isinstance(ids, pd.MultiIndex)
    if set(rows.names) == set(ids.names) and len(set(ids.names)) == width:
        rows = rows.reorder_levels(ids.names)
    return positions_crossed(rows, ids)


def _is_complete(order: Array) -> bool:
    """Say whether every row was found, each at a different unit."""
    return bool(order.min() >= 0 and np.bincount(order).max() == 1)


def _by_id(order: Array, source: str, column: Any = None) -> Match:
    """Return the match by id that has these positions."""
    unmoved = np.array_equal(order, np.arange(len(order)))
    return Match(None if unmoved else order, source, column)


def _mismatch(labels: pd.Index, units: pd.Index, order: Array, role: str) -> str:
    """Describe the ids that are unknown, repeated or absent, for a message."""
    absent = np.setdiff1d(np.arange(len(units)), order)
    return (
        f"Not in {role}: {preview(labels[order < 0])}; repeated: "
        f"{preview(labels[labels.duplicated()])}; not in the data: "
        f"{preview(units[absent])}."
    )


def _can_label(values: Any) -> bool:
    """Say whether a column could hold ids, as shapes or truth values cannot."""
    if values.dtype.kind in "bc" or str(values.dtype) == "geometry":
        return False
    if values.dtype.kind in "iufM":
        return True
    try:
        pd.factorize(pd.Series(values))
    except (TypeError, NotImplementedError):
        return False
    return True


def _candidates(clues: Clues) -> list[Candidate]:
    """Return the index levels and the columns that could hold ids."""
    found = []
    if clues.index is not None and (clues.index.nlevels > 1 or clues.index.name):
        for j, name in enumerate(clues.index.names):
            found.append(Candidate(name, clues.index.get_level_values(j), False))
    columns = [] if clues.frame is None else [v for _, v in clues.frame.items()]
    for column in columns:
        if _can_label(column.array):
            is_float = column.dtype.kind == "f"
            values = column.astype(float) if is_float else column
            found.append(Candidate(column.name, values.array, True))
    return found


def _carriers(clues: Clues, units: pd.Index, role: str) -> list[Match]:
    """Return a match for each level or column that holds exactly the units' ids."""
    candidates = _candidates(clues)
    if clues.index is not None and clues.index.nlevels == 1:
        candidates = [each for each in candidates if each.is_column]
    known = _canonical(units) if candidates else units
    found = []
    for j, each in enumerate(candidates):
        # A few rows rule out nearly every column.
        head = pd.Index(each.values[:8], tupleize_cols=False)
        if not _all_among(head, known):
            continue
        order = lookup(pd.Index(each.values, tupleize_cols=False), units, role)
        if not _is_complete(order):
            continue
        if each.is_column:
            found.append(_by_id(order, f"column {each.name!r}", each.name))
        else:
            found.append(_by_id(order, f"index level {each.name or j!r}"))
    return found


def _all_among(labels: pd.Index, known: pd.Index) -> bool:
    """Say whether these few labels are all known, as written or by meaning."""
    meanings = pd.Index([meaning(label) for label in labels], tupleize_cols=False)
    forms = [labels, meanings] if known.dtype.kind in "iufM" else [labels]
    return any((known.get_indexer_for(form) >= 0).all() for form in forms)


def _match_panel(clues: Clues, units: pd.MultiIndex, role: str) -> Match | None:
    """Match by the columns or levels that hold the units and periods, if any do."""
    groups = [v for v in clues.groups if _can_label(v.array)]
    candidates = _candidates(clues) + [Candidate(v.name, v.array, True) for v in groups]
    evidence = PanelEvidence(candidates, units)
    found = []
    for chosen, order in evidence.orders():
        if not _is_complete(order):
            continue
        names = [each.name for each in chosen]
        in_columns = None not in names and all(each.is_column for each in chosen)
        source = f"columns {names}" if in_columns else "its units and periods"
        found.append(_by_id(order, source, tuple(names) if in_columns else None))
        if None not in names and names == list(units.names):
            return found[-1]
    agreeing = [each for each in found if each.order is None]
    if agreeing:
        return agreeing[0]
    if not found:
        suspicion = evidence.suspicion(role)
        return Match(suspicion=suspicion) if suspicion else None
    # Numbers from 0 or 1 could as well be ranks within each period.
    if len(found) == 1 and _counts_from(_canonical(units.levels[0])) is None:
        return found[0]
    return Match(suspicion=f"{found[0].source} hold the ids of {role} in another order")


def _natural(label: Any) -> list[Any]:
    """Return a key that sorts "a2" before "a10"."""
    parts = re.split(r"(\d+)", str(label))
    return [int(part) if j % 2 else part for j, part in enumerate(parts)]


def _in_order(labels: pd.Index) -> bool:
    """Say whether the labels rise, if the digits in them are read as numbers."""
    if (labels := _canonical(labels)).dtype.kind in "iufM":
        return labels.is_monotonic_increasing
    if isinstance(labels, pd.MultiIndex) and labels.is_monotonic_increasing:
        return True
    keys = map(_natural, labels)
    return all(a <= b for a, b in pairwise(keys))


def _suspicion(index: pd.Index | None, units: pd.Index, role: str) -> str:
    """Return why matching by position may be wrong, or "" if nothing suggests it."""
    counting = _counts_from(_canonical(units)) is not None
    if index is not None:
        if not _in_order(index):
            return f"the data's index {preview(index)} is not in order"
        # Unnamed whole numbers that rise are what dropping rows leaves behind.
        leftover = index.dtype.kind in "iu" and index.name is None
        if not (leftover or are_positions(index) or are_positions(units)):
            return (
                f"the data's index {preview(index)} holds none of the ids of {role} "
                f"{preview(units)}"
            )
    if isinstance(units, pd.MultiIndex):
        return ""
    as_text = units.dtype.kind == "O" and all(
        str(a) <= str(b) for a, b in pairwise(units)
    )
    if (counting or as_text) and not _in_order(units):
        return f"the ids of {role} {preview(units)} are out of order"
    return ""


def match(clues: Clues, units: pd.Index, role: str) -> Match:
    """Match the rows to `units`, the ids of `role`, which are as many as the rows."""
    if clues.ids is not None:
        if not _is_complete(order := lookup(clues.ids, units, role)):
            raise ValueError(
                f"ids must name each unit of {role} once. "
                f"{_mismatch(clues.ids, units, order, role)} The ids of a scipy "
                "matrix are 0..n-1."
            )
        names = tuple(clues.ids.names)
        return _by_id(order, "ids", names if len(names) > 1 else names[0])

    index, start, found = clues.index, _counts_from(_canonical(units)), None
    if index is not None and start != 0 and not are_positions(index):
        if index.equals(units):
            return Match(source="the index")
        if _is_complete(found := lookup(index, units, role)):
            return _by_id(found, "the index")

    carriers = []
    panel = None
    if isinstance(units, pd.MultiIndex):
        panel = _match_panel(clues, units, role)
        if panel is not None and panel.source:
            return panel
    else:
        carriers = _carriers(clues, units, role)
    # Numbers from 0 or 1 could as well be ranks or a new row count.
    sure = [c for c in carriers if start is None or (start and c.column is None)]
    if sure and all(c.arrange(units).equals(sure[0].arrange(units)) for c in sure[1:]):
        return sure[0]

    if index is not None and found is not None and found.max() >= 0:
        raise ValueError(
            f"The data's index holds only some of the ids of {role}. "
            f"{_mismatch(index, units, found, role)} Build the weights from these "
            "rows, or pass ids=, each row's id in the weights."
        )
    if panel is not None:
        return panel
    if index is not None and start == 0 and are_positions(index):
        if not _canonical(index).equals(_canonical(units)):
            raise ValueError(
                f"The data's index {preview(index)} and the ids of {role} "
                f"{preview(units)} are both 0..n-1, in different orders, so they could "
                "be labels or positions. To match by label, pass ids=df.index or use "
                "df.sort_index(). To match by position, drop the labels with "
                ".to_numpy()."
            )
        suspicion = ""
    else:
        suspicion = _suspicion(index, units, role)
    agreeing = [c for c in carriers if c.order is None]
    if agreeing and (start != 0 or len(agreeing) == len(carriers)):
        # Ids from 0 say nothing more than the positions do.
        return agreeing[0] if start != 0 else Match(suspicion=suspicion)
    moved = next((c for c in carriers if c.order is not None), None)
    if moved is not None:
        suspicion = f"{moved.source} holds the ids of {role} in another order"
    return Match(suspicion=suspicion)


@dataclass(frozen=True)
class Units:
    """This class labels a fit's rows, by their `index` and by their `ids` in W."""

    index: pd.Index
    ids: pd.Index
    matched: Match
    # Where a time lag sets a period aside: all the rows, and these among them.
    whole: "Units | None" = None
    rows: Array | None = None
    # Where rows were dropped: all the user's rows, and these among them. Weights may
    # cover either, and `matched` is the match of the former.
    uncut: "Units | None" = None
    kept: Array | None = None

    def only(self, rows: Array) -> "Units":
        """Keep these rows. Arguments that cover all the rows are still accepted."""
        return Units(self.index[rows], self.ids[rows], self.matched, self, rows)

    def with_column(self, clues: Clues) -> Clues:
        """Take the ids of new data from the column that gave the fit its ids."""
        column = self.matched.column
        names = list(column) if isinstance(column, tuple) else [column]
        has_column = clues.frame is not None and all(v in clues.frame for v in names)
        if clues.ids is not None or not has_column:
            return clues
        return replace(clues, ids=clues.labels(names, "ids"))

    def find(self, clues: Clues) -> Match:
        """Match new data on the same units to these rows."""
        clues, index, role = self.with_column(clues), clues.index, "the fitted data"
        if clues.ids is not None:
            return match(clues, self.ids, role)
        if index is None or index.equals(self.index):
            return Match()
        if self.index.is_unique and not isinstance(index, pd.RangeIndex):
            # Labels travel with their rows, so here even 0..n-1 can be trusted.
            order = lookup(index, self.index, role)
            renumbered = are_positions(index) and index.is_monotonic_increasing
            if _is_complete(order) and not renumbered:
                return _by_id(order, "the index")
        found = match(clues, self.index if are_positions(self.ids) else self.ids, role)
        if not (found.source or found.suspicion) and self.matched.order is not None:
            return Match(suspicion="the fit's own rows were in another order than w's")
        return found

    def place(self, units: pd.Index, role: str) -> Match:
        """Match these rows to the units of other weights, such as m."""
        if units.equals(self.ids) and not are_positions(units):
            return Match(source="the ids of w")
        bare, own_bare = are_positions(units), are_positions(self.ids)
        if self.matched.source and bare == own_bare:
            strict = bare or self.matched.source == "ids"
            found = match(Clues(self.ids, self.ids if strict else None), units, role)
        elif bare and (not own_bare or units.equals(self.ids)):
            found = Match()
        else:
            found = match(Clues(self.index if own_bare else self.ids), units, role)
        if not found.source and self.matched.order is not None:
            return Match(
                suspicion=f"they are in another order than w, and {role} lacks its ids"
            )
        return found


@dataclass(frozen=True)
class InFrame:
    """This class pairs the argument `ids` with a formula's table, which it may name.

    If rows were dropped, `remaining` labels the others.
    """

    ids: Any
    frame: pd.DataFrame | None
    remaining: Units | None = None


def read_labels(value: Any, name: str, clues: Clues, n: int) -> pd.Index:
    """Return the labels of the n rows that the argument `name` gives.

    Its `value` is the labels themselves, or names the columns or levels that hold them.
    """
    index = clues.index
    columns = []
    if isinstance(value, str):
        columns = clues.columns_of(value)
    elif isinstance(value, list | tuple) and 1 < len(value) < n:
        named = all(np.isscalar(column) and column in clues.names for column in value)
        columns = list(value) if named else []
    if columns:
        return clues.labels(columns, name)
    value = to_pandas(value)
    if isinstance(value, pd.DataFrame) and value.shape[1] > 1 and len(value) == n:
        value = pd.MultiIndex.from_frame(value)
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        value = value.iloc[:, 0]
    elif isinstance(value, np.ndarray) and value.shape == (n, 1):
        value = value[:, 0]
    listed = is_list_like(value, allow_sets=False) and getattr(value, "ndim", 1) == 1
    if not listed or len(value) != n:
        raise ValueError(f"{name} must hold one label for each of the {n} rows.")
    own = index_of(value)
    if own is not None and index is not None and not own.equals(index):
        raise ValueError(
            f"The indexes of {name} {preview(own)} and of the data {preview(index)} "
            "disagree. Take them from one DataFrame."
        )
    if isinstance(value, pd.MultiIndex):
        return value
    return pd.Index(value, tupleize_cols=False, copy=True)


def read_ids(ids: Any, index: pd.Index | None, n: int) -> Clues:
    """Return the clues to the rows' units in an index and in the argument `ids`."""
    given = ids if isinstance(ids, InFrame) else InFrame(ids, None)
    clues = Clues(index, None, given.frame, remaining=given.remaining)
    if given.ids is None:
        return clues
    return replace(clues, ids=read_labels(given.ids, "ids", clues, n))
