"""This module holds named columns of floats, and splits them by regime."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._linalg.basis import Basis, orthonormal
from .._linalg.operator import Operator
from .._linalg.row_scale import RowScale


@dataclass(frozen=True)
class Columns:
    """This class holds an n-by-k matrix of floats, with a name for each column.

    The names serve messages and labels, and never affect the numbers.
    """

    values: Array
    names: tuple[str, ...]

    @property
    def k(self) -> int:
        """Count the columns."""
        return len(self.names)

    @cached_property
    def varies(self) -> Array:
        """Mark the columns that are not constant."""
        # The first rows nearly always settle it.
        varies = (self.values[:64] != self.values[:1]).any(axis=0)
        for j in np.flatnonzero(~varies):
            varies[j] = (self.values[:, j] != self.values[0, j]).any()
        return varies

    def varies_under(self, scale: RowScale) -> Array:
        """Mark the columns that were not constant before their rows were scaled."""
        if not scale:
            return self.varies
        return Columns(scale.undo(self.values), self.names).varies

    def take(self, which: Array | slice) -> "Columns":
        """Return the columns that a mask, a slice or some positions select."""
        positions = np.arange(self.k)[which]
        if np.array_equal(positions, np.arange(self.k)):
            return self
        names = tuple(self.names[j] for j in positions)
        return Columns(self.values[:, positions], names)

    def lags(self, w: Operator, orders: int, letter: str = "W") -> list["Columns"]:
        """Return W X, W^2 X, ... up to `orders`, without any constant column."""
        return self.take(self.varies_under(w.scale)).every_lag(w, orders, letter)

    def every_lag(self, w: Operator, orders: int, letter: str = "W") -> list["Columns"]:
        """Return W X, W^2 X, ... up to `orders`, for all the columns.

        Their names start with `letter`, as in "W_x" and "W2_x".
        """
        out, values = [], self.values
        for order in range(1, orders + 1):
            values = w.lag(values)
            prefix = letter if order == 1 else f"{letter}{order}"
            out.append(Columns(values, tuple(f"{prefix}_{v}" for v in self.names)))
        return out

    def full_rank(self, what: str, remedy: str = "") -> Basis:
        """Return an orthonormal basis, or refuse columns that are collinear.

        The error names those columns, and calls them all `what`.
        """
        basis = orthonormal(self.values)
        if basis.rank == self.k:
            return basis
        culprit = np.setdiff1d(np.arange(self.k), basis.kept)[0]
        column = self.values[:, culprit]
        shares = np.abs(basis.coefficients(column)) * np.linalg.norm(basis.r, axis=0)
        others = basis.kept[shares > 1e-7 * np.linalg.norm(column)]
        listed = ", ".join(repr(self.names[j]) for j in others)
        relation = f"is a combination of {listed}" if len(others) else "is all zero"
        remedy = remedy or "Drop one of them; with dummies, leave one category out."
        raise ValueError(
            f"The {what} are collinear: {self.names[culprit]!r} {relation}. {remedy}"
        )


def join(parts: Iterable[Columns]) -> Columns:
    """Put several sets of columns side by side, in a new array."""
    parts = list(parts)
    names = tuple(name for part in parts for name in part.names)
    values = np.empty((len(parts[0].values), len(names)), order="F")
    np.concatenate([part.values for part in parts], axis=1, out=values)
    return Columns(values, names)


@dataclass(frozen=True)
class Regimes:
    """This class holds each row's regime, counted from zero, and their labels."""

    codes: Array
    levels: pd.Index

    def names(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the names of columns that are split by regime, as in "north_x"."""
        return tuple(f"{level}_{name}" for level in self.levels for name in names)

    def split(self, columns: Columns) -> Columns:
        """Return all the columns for each regime in turn, zero outside it."""
        inside = self.codes == np.arange(len(self.levels))[:, None]
        values = (inside[:, None] * columns.values.T).reshape(-1, len(self.codes))
        return Columns(values.T, self.names(columns.names))
