"""This module reads y, x, z (or yend) and q, and checks that they share their rows."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..._base.typing import Array
from .read_columns import (
    EncodedColumns,
    as_frame,
    index_of,
    preview,
    read_table,
    to_pandas,
)

_DEFAULT_NAMES = {
    "y": "dep_var",
    "x": "var_{}",
    "q": "instrument_{}",
    "z": "z_{}",
    "yend": "endogenous_{}",
}


@dataclass(frozen=True)
class Extent:
    """An extent is an argument's number of rows, with their labels if it has any."""

    n: int
    index: pd.Index | None


def shared_extent(extents: Mapping[str, Extent]) -> Extent:
    """Return the rows that all the arguments share, or refuse them if they differ."""
    (first, head), *rest = extents.items()
    for role, extent in rest:
        if extent.n != head.n:
            raise ValueError(f"{first} has {head.n} rows but {role} has {extent.n}.")
    indexes = [(role, e.index) for role, e in extents.items() if e.index is not None]
    for role, index in indexes[1:]:
        first, expected = indexes[0]
        if not index.equals(expected):
            differs = (a != b for a, b in zip(expected, index, strict=True))
            at = next((i for i, bad in enumerate(differs) if bad), 0)
            raise ValueError(
                f"The indexes of {first} and {role} disagree from row {at}: {first} "
                f"has {preview(expected[at:])} and {role} has {preview(index[at:])}. "
                "Take them from one DataFrame, or reindex one to the other."
            )
    return Extent(head.n, indexes[0][1] if indexes else None)


class DataArguments:
    """This class holds the arguments that are data, with their names, by role."""

    def __init__(self, given: Mapping[str, Any], roles: tuple[str, ...]) -> None:
        if given["y"] is None:
            raise ValueError("y is required.")
        self._names = {role: given.get(f"name_{role}") for role in roles}
        self._values = {}
        self._widths = {}
        extents = {}
        for role in roles:
            if (value := to_pandas(given.get(role))) is None:
                continue
            frame = as_frame(value, role)
            # Anything but pandas is turned into an array only once.
            self._values[role] = value if hasattr(value, "isna") else frame.to_numpy()
            self._widths[role] = frame.shape[1]
            extents[role] = Extent(len(frame), index_of(value))
        self.extent = shared_extent(extents)
        if not self.extent.n:
            raise ValueError("The data have no rows.")

    def has(self, role: str) -> bool:
        """Say whether the argument of this role has any column."""
        return self._widths.get(role, 0) > 0

    def read(self, constant: bool, fitted: Array | None) -> dict[str, EncodedColumns]:
        """Return each argument as floats, by role.

        All but y are cut to the `fitted` rows, if those are given. Without a
        `constant`, the first categorical column of x keeps all its dummies.
        """
        tables = {
            role: read_table(
                value,
                role,
                _DEFAULT_NAMES[role],
                self._names[role],
                categories=role in ("x", "q"),
                all_levels=role == "x" and not constant,
                rows=None if role == "y" else fitted,
            )
            for role, value in self._values.items()
        }
        if tables["y"].columns.k != 1:
            raise ValueError(f"y must be one column; it has {tables['y'].columns.k}.")
        return tables
