"""This module holds unobserved common factors, and the projection that removes them.

The error of unit i in period t holds loadings_i' factors_t: shocks that hit every unit,
each with its own strength. Below, there are N units, T periods and r factors.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._linalg.basis import orthonormal
from .._linalg.operator import Operator
from .._linalg.row_scale import RowScale
from .._projection.effect_traces import EffectTraces
from .._projection.effects import Projection, dummies
from .._projection.factor_projection import FactorProjection
from .panel import Absorbed


@dataclass(frozen=True)
class Grid:
    """A grid lays out a balanced panel. `rows` (T by N) holds each row's position."""

    rows: Array
    periods: pd.Index
    units: pd.Index

    def column(self, table: Array) -> Array:
        """Turn a table of periods by units into a column on the data's rows."""
        out = np.empty(self.rows.size)
        out[self.rows] = table
        return out

    def unit_roots(self, scale: RowScale) -> Array:
        """Return each unit's geometric mean of the `scale`, of shape (N,)."""
        return np.exp(np.log(scale.values(self.rows.size))[self.rows].mean(axis=0))

    def changes(self, scale: RowScale) -> bool:
        """Say whether some unit's observation weight changes over time."""
        return scale.roots is not None and np.ptp(scale.roots[self.rows], axis=0).any()


@dataclass(frozen=True)
class CommonFactors:
    """This class holds the estimated factors and the units' loadings on them.

    `over_time` (T by r) has the factors, each with a mean square of one. `over_units`
    (N by r) has the loadings.
    """

    grid: Grid
    over_time: Array
    over_units: Array
    # Each factor's share of the variance that the unit and period effects leave.
    shares: Array
    # Whether the data chose their number, and whether the iteration converged.
    chosen: bool = False
    converged: bool = True

    @property
    def count(self) -> int:
        """Count the factors."""
        return len(self.shares)

    def _labelled(self, values: Array, index: pd.Index) -> pd.DataFrame:
        names = [f"factor_{j + 1}" for j in range(self.count)]
        return pd.DataFrame(values, index.copy(), names, copy=True)

    @property
    def factors(self) -> pd.DataFrame:
        """Return the factors as a frame with a row for each period."""
        return self._labelled(self.over_time, self.grid.periods)

    @property
    def loadings(self) -> pd.DataFrame:
        """Return the loadings as a frame with a row for each unit."""
        return self._labelled(self.over_units, self.grid.units)

    def in_groups(self, fitted: list[Array], new: list[Array]) -> Array:
        """Return each new row's loadings times its period's factors.

        `fitted` and `new` hold the rows' codes in each set of fixed effects. One of the
        sets is the periods, and one the units.
        """
        terms = []
        for values, some_rows in (
            (self.over_time, self.grid.rows[:, 0]),
            (self.over_units, self.grid.rows[0]),
        ):
            counts = [len(np.unique(codes[some_rows])) for codes in fitted]
            j = counts.index(len(values))
            terms.append(values[np.argsort(fitted[j][some_rows])][new[j]])
        return np.asarray(np.sum(terms[0] * terms[1], axis=1))


class WithFactors(Absorbed):
    """This class removes unit and period `effects`, and common factors.

    `own` removes the effects, and the factors with any loadings. Like the effects, what
    it removes stays removed after a filter by `m`. `full` also removes the loadings
    with any factors, which are the directions in which the estimated factors can be
    wrong.

    Observation weights that are fixed over time only scale each unit's loadings, and
    `common` holds them so scaled. If the weights change over time, Q is no Kronecker
    product. It is then the general projection off the same columns: each factor times
    the units' dummies, and each column of loadings times the periods' dummies.
    """

    def __init__(
        self, effects: Absorbed, common: CommonFactors, m: Operator | None
    ) -> None:
        self.effects = effects
        self.common = common
        self.levels = effects.levels
        rows = common.grid.rows
        periods, units = rows.shape
        over_time = orthonormal(np.column_stack([np.ones(periods), common.over_time])).q
        codes, scale = effects.own.factors, effects.own.scale
        roots = common.grid.unit_roots(scale)
        constant = roots[:, None] / np.linalg.norm(roots)
        filtered = [] if m is None else [roots * m.spectrum.row_sums[rows[0]]]
        basis = orthonormal(np.column_stack([constant, *filtered, common.over_units])).q
        self.own = FactorProjection(effects.own, rows, over_time, constant)
        self.full = FactorProjection(effects.own, rows, over_time, basis)
        self._kronecker = self.full
        if common.grid.changes(scale):
            period, unit = np.divmod(np.argsort(rows.ravel()), units)
            by_unit = [dummies(unit, f[period]) for f in common.over_time.T]
            by_period = [dummies(period, (v / roots)[unit]) for v in basis.T[1:]]
            self.own = Projection(codes, by_unit, scale)
            self.full = Projection(codes, by_unit + by_period, scale)

    def effect_traces(self, parts: Array) -> EffectTraces:
        """Return the traces' correction, by period if there are several parts."""
        if self.full is not self._kronecker:
            return super().effect_traces(parts)
        if parts.any():
            return self._kronecker.effect_traces_within_periods()
        return self._kronecker.effect_traces()

    def standardised(self, e: Array) -> tuple[Array, Array]:
        """Return a mask of the usable rows, and e scaled to a common variance."""
        return ~self.singletons, e / np.sqrt(self._kronecker.kept_share.clip(1e-12))
