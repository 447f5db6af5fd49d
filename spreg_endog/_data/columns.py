"""Named columns of floats, and their split by regime."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._linalg.basis import Basis, orthonormal
from .._linalg.operator import Operator


@dataclass(frozen=True)
class Columns:
    """A matrix of floats. The names serve messages and labels, never the numbers."""

    values: Array
    names: tuple[str, ...]

    @property
    def k(self) -> int:
        return len(self.names)

    @cached_property
    def varies(self) -> Array:
        # The first rows nearly always settle it.
        varies = (self.values[:64] != self.values[:1]).any(axis=0)
        for j in np.flatnonzero(~varies):
            varies[j] = (self.values[:, j] != self.values[0, j]).any()
        return varies

    def take(self, which: Array | slice) -> "Columns":
        positions = np.arange(self.k)[which]
        if np.array_equal(positions, np.arange(self.k)):
            return self
        names = tuple(self.names[j] for j in positions)
        return Columns(self.values[:, positions], names)

    def lags(self, w: Operator, orders: int, letter: str = "W") -> list["Columns"]:
        """The first `orders` spatial lags. A constant is never lagged."""
        return self.take(self.varies).every_lag(w, orders, letter)

    def every_lag(self, w: Operator, orders: int, letter: str = "W") -> list["Columns"]:
        """The same for all the columns, constant or not."""
        out, values = [], self.values
        for order in range(1, orders + 1):
            values = w.lag(values)
            prefix = letter if order == 1 else f"{letter}{order}"
            out.append(Columns(values, tuple(f"{prefix}_{v}" for v in self.names)))
        return out

    def full_rank(self, what: str, remedy: str = "") -> Basis:
        """A basis of the columns, or an error that names the collinear ones."""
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
    parts = list(parts)
    names = tuple(name for part in parts for name in part.names)
    values = np.empty((len(parts[0].values), len(names)), order="F")
    np.concatenate([part.values for part in parts], axis=1, out=values)
    return Columns(values, names)


@dataclass(frozen=True)
class Regimes:
    """Each row's regime, counted from zero, and the regimes' labels."""

    codes: Array
    levels: pd.Index

    def names(self, names: Sequence[str]) -> tuple[str, ...]:
        return tuple(f"{level}_{name}" for level in self.levels for name in names)

    def split(self, columns: Columns) -> Columns:
        """All the columns for each regime in turn, zero outside it."""
        inside = self.codes == np.arange(len(self.levels))[:, None]
        values = (inside[:, None] * columns.values.T).reshape(-1, len(self.codes))
        return Columns(values.T, self.names(columns.names))
