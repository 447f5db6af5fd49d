"""This module holds what a panel adds to the data: fixed effects and time lags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._linalg.operator import Operator
from .._linalg.row_scale import UNSCALED, RowScale
from .._projection.effect_traces import EffectTraces
from .._projection.effects import Projection, dummies, leverage_in

# The name of the effects that set aside the rows with no previous period.
WITHOUT_LAGS = "rows without lags"


class Absorbed:
    """This class holds fixed effects, and the projections that remove them.

    `codes` has each row's group in every set of effects, and `levels` the groups'
    labels. With D their dummies, `own` projects off D. `full` also projects off M D,
    because the filter I - lambda M turns D into both. For unit and period effects under
    one row-standardised M, the two projections are the same. Both act on columns
    whose rows are multiplied by the `scale`.
    """

    def __init__(
        self,
        codes: list[Array],
        levels: list[pd.Index],
        m: Operator | None,
        scale: RowScale = UNSCALED,
    ) -> None:
        self.levels = levels
        self.own = self.full = Projection(codes, None, scale)
        rng = np.random.default_rng(0)
        lags = [m.unscaled.sparse @ dummies(each) for each in codes] if m else []
        # The effect of an island has no lag, and a column of zeros cannot be scaled.
        extra = [
            lag[:, abs(lag).sum(axis=0) > 0]
            for lag in lags
            if self.own.unscaled(lag @ rng.normal(size=lag.shape[1])).any()
        ]
        if extra:
            self.full = Projection(codes, extra, scale)

    def effect_traces(self, parts: Array) -> EffectTraces:
        """Return what computes tr(P A), where P projects on the effects.

        A may be any matrix that links no two of the `parts`, which are codes of rows.
        """
        return EffectTraces.of(self.full, parts)

    @cached_property
    def singletons(self) -> Array:
        """Mark the rows that the effects fit exactly.

        Such a row is alone in a group, or is left alone once other such rows are gone.
        """
        alone = np.zeros(len(self.own.codes), bool)
        while True:
            counts = [np.bincount(codes, ~alone)[codes] for codes in self.own.factors]
            if not (new := ~alone & (np.min(counts, axis=0) == 1)).any():
                return alone
            alone |= new

    def standardised(self, e: Array) -> tuple[Array, Array]:
        """Return a mask of the rows that have a residual, and their residuals.

        Each is divided by sqrt(1 - h), so that all have the same variance. h is its
        leverage in the largest set of effects: 1 / size, without observation weights.
        """
        rows = ~self.singletons
        return rows, e[rows] / np.sqrt(1 - self._leverage)

    @property
    def _leverage(self) -> Array:
        return np.asarray(leverage_in(self.own.codes, self.own.scale)[~self.singletons])

    def correlated(self, v: Array, power: int) -> Array:
        """Return C v, where C holds the residuals' correlations to this power.

        Demeaning gives two rows of a group the correlation -a_i a_j, where a^2 is
        h / (1 - h). That is -1 / (size - 1) without observation weights. `v` has a row
        for each row that is no singleton.
        """
        codes = self.own.codes[~self.singletons]
        a = (1 / self._leverage[:, None] - 1) ** (-power / 2)
        return v + (-1) ** power * a * ((dummies(codes).T @ (a * v))[codes] - a * v)


@dataclass(frozen=True)
class Past:
    """This class holds the arrays that give each fitted row its time lags.

    `Timeline.past` makes it. The first period is not among the n fitted rows, so its
    values are kept in `initial`, unscaled, of shape (n, number of time lags).
    """

    # The previous row, or -1 where there is none among the data's rows.
    previous: Array
    # The time lags of rows that follow the first period; elsewhere zeros.
    initial: Array
    # The rows of each period, in order.
    periods: list[Array]
    # The rows whose unit has just entered, or has skipped a period. Each has an effect
    # of its own, so it is only a neighbour, and the next period's lag.
    lacks_lags: Array
    # Whether both equations have the time lags of y and of z.
    system: bool = False
    # The columns that the methods take and return are multiplied by this.
    scale: RowScale = UNSCALED

    @property
    def n_without_lags(self) -> int:
        """Count the rows that are set aside because they have no time lags."""
        return int(self.lacks_lags.sum())

    def shift(self, v: Array) -> Array:
        """Return each row's values one period earlier, or zeros if not fitted."""
        shifted = self.scale.undo(v)[self.previous]
        shifted[self.previous < 0] = 0.0
        return self.scale(shifted)

    def outlasts_periods(self, codes: Array) -> bool:
        """Say whether several of these groups hold a row and its previous one."""
        stays = (self.previous >= 0) & (codes == codes[self.previous])
        return bool(stays.any() and np.ptp(codes[stays]))

    def forward(self, v: Array) -> Array:
        """Return instruments made from v's earlier values, valid under unit effects.

        Let h_t be v_t less its earlier mean. It multiplies the error less its later
        mean, as in the forward orthogonal deviations of Arellano and Bover (1995). In
        the sum of these products, the error of period s has the weight

            h_s - sum over t < s of h_t / (number of periods after t).

        That weight is returned, in the shape of `v`. It is known in period s, and sums
        to zero over each unbroken run of a unit's rows. With observation weights, the
        means are weighted, and each number of periods becomes their total weight.
        """
        n, v = len(v), self.scale.undo(v)
        masses = self.scale.values(n)[:, None] ** 2
        follows = (self.previous >= 0) & ~self.lacks_lags[self.previous]
        # The extra row stays zero, for the rows that start a run.
        previous = np.where(follows, self.previous, n)
        n_later = np.zeros((n + 1, 1))
        for rows in self.periods[::-1]:
            n_later[previous[rows]] = n_later[rows] + masses[rows]
        if not (follows & (n_later[:n, 0] > 0)).any():
            raise ValueError(
                "With unit effects, the time lags can be instrumented only from four "
                "periods in a row. ML_Endog_W needs three."
            )
        counts = np.zeros((n + 1, 1))
        sums, carried = np.zeros((2, n + 1, v.shape[1]))
        weights = np.zeros(v.shape)
        for rows in self.periods:
            before, later, mass = previous[rows], n_later[rows], masses[rows]
            deviation = v[rows] - sums[before] / counts[before].clip(1e-300)
            # Scaled as orthogonal deviations are, which also drops a run's last row.
            deviation *= np.sqrt(later / (later + mass)) * (counts[before] > 0)
            weights[rows] = deviation - carried[before]
            carried[rows] = carried[before] + mass * deviation / later.clip(1e-300)
            sums[rows] = sums[before] + mass * v[rows]
            counts[rows] = counts[before] + mass
        return self.scale(weights)
