"""The arguments of `predict`, and the named columns that they hold."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..._inputs.rows.frames import index_of, to_pandas
from ..._inputs.rows.read_columns import as_frame, refuse_repeats
from ..._inputs.rows.variables import Extent, shared_extent


@dataclass(frozen=True)
class Arguments:
    """`values` has x and z (or yend), if they were passed. `data` is a formula's."""

    values: dict[str, Any]
    data: pd.DataFrame | None
    w: Any
    ids: Any
    regimes: Any

    @classmethod
    def of(
        cls,
        values: Mapping[str, Any],
        data: pd.DataFrame | None,
        w: Any,
        ids: Any,
        regimes: Any,
    ) -> "Arguments":
        passed = {
            role: pd.DataFrame(v) if isinstance(v, Mapping) else to_pandas(v)
            for role, v in values.items()
            if v is not None
        }
        return cls(passed, data, w, ids, to_pandas(regimes))

    @cached_property
    def frames(self) -> list[pd.DataFrame]:
        """Every table passed, by any argument."""
        passed = [self.data, *self.values.values()]
        return [each for each in passed if isinstance(each, pd.DataFrame)]

    @cached_property
    def extent(self) -> Extent | None:
        """The rows that the arguments share; None if none of them has rows."""
        passed = dict(self.values)
        if self.data is not None:
            passed["data"] = self.data
        if not passed and isinstance(self.regimes, pd.Series | pd.DataFrame):
            passed["regimes"] = self.regimes
        extents = {
            role: Extent(len(as_frame(value, role)), index_of(value))
            for role, value in passed.items()
        }
        return shared_extent(extents) if extents else None

    def copies(self, name: Any) -> list[pd.Series]:
        """Each table's column of this name."""
        holders = [frame for frame in self.frames if name in frame.columns.tolist()]
        for frame in holders:
            refuse_repeats(frame, [name], "data")
        return [frame[name].reset_index(drop=True) for frame in holders]

    def all_columns(self) -> pd.DataFrame | None:
        """One table, in which the first argument to hold a name gives its column."""
        if not self.frames:
            return None
        table, *others = self.frames
        for other in others:
            added = other.loc[:, ~other.columns.isin(table.columns)]
            table = pd.concat([table, added.set_axis(table.index)], axis=1)
        return table
