"""A panel's z as W sees it: each unit's mean, its first value or its previous one."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._base.typing import Array
from .timeline import Timeline

KINDS = (None, "mean", "first", "previous")


@dataclass(frozen=True)
class History:
    """z as it was given, which may be on more rows than the weights have."""

    z: Array
    unit: Array
    # The row whose z each row takes; None for the unit's mean.
    donor: Array | None
    # The place here of each row of the weights.
    rows: Array

    @classmethod
    def of(cls, kind: str, z: Array, ids: pd.MultiIndex, rows: Array) -> "History":
        """`ids` holds the (unit, period) of each row of z."""
        timeline = Timeline(ids)
        unit = timeline.unit
        if kind == "mean":
            return cls(z, unit, None, rows)
        timeline.require_order("over_time")
        order = timeline.order
        first = np.searchsorted(unit[order], unit[order])
        previous = np.maximum(np.arange(len(z)) - 1, first)
        donor = np.empty(len(z), int)
        donor[order] = order[first if kind == "first" else previous]
        return cls(z, unit, donor, rows)

    def seen(self, column: Array) -> Array:
        """What the rows of the weights take from a column on all the rows here."""
        if self.donor is not None:
            return column[self.donor[self.rows]]
        means = np.bincount(self.unit, column) / np.bincount(self.unit)
        return means[self.unit[self.rows]]

    def seen_after(self, j: int, rows: Array, values: Array) -> Array:
        """The same for column j of z, with new values on these rows of the weights."""
        column = self.z[:, j].copy()
        column[self.rows[rows]] = values
        return self.seen(column)
