"""What a panel adds to the data: absorbed fixed effects, and last period's values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._linalg.operator import Operator
from .._projection.effect_traces import EffectTraces
from .._projection.effects import Projection, dummies

# The name of the effects that set aside the rows with no previous period.
WITHOUT_LAGS = "rows without lags"


class Absorbed:
    """Fixed effects, from each factor's codes and the levels that they stand for.

    `own` removes the effects. `full` also removes their lags by `m`, into which a
    filter I - lambda M turns them; for unit and period effects that is nothing more.
    """

    def __init__(
        self, codes: list[Array], levels: list[pd.Index], m: Operator | None
    ) -> None:
        self.levels = levels
        self.own = self.full = Projection(codes)
        rng = np.random.default_rng(0)
        lags = [m.sparse @ dummies(each) for each in codes] if m is not None else []
        # The effect of an island has no lag, and a column of zeros cannot be scaled.
        extra = [
            lag[:, abs(lag).sum(axis=0) > 0]
            for lag in lags
            if self.own(lag @ rng.normal(size=lag.shape[1])).any()
        ]
        if extra:
            self.full = Projection(codes, extra)

    def effect_traces(self, parts: Array) -> EffectTraces:
        """Of all that is removed, for matrices that link no two of the `parts`."""
        return EffectTraces.of(self.full, parts)

    @cached_property
    def singletons(self) -> Array:
        """Rows alone in a group, or left so by others. The effects fit them exactly."""
        alone = np.zeros(len(self.own.codes), bool)
        while True:
            counts = [np.bincount(codes, ~alone)[codes] for codes in self.own.factors]
            if not (new := ~alone & (np.min(counts, axis=0) == 1)).any():
                return alone
            alone |= new

    def standardised(self, e: Array) -> tuple[Array, Array]:
        """The rows that have a residual, and theirs at a common variance."""
        sizes, rows = self.own.sizes[self.own.codes], ~self.singletons
        return rows, e[rows] / np.sqrt(1 - 1 / sizes[rows])

    def correlated(self, v: Array, power: int) -> Array:
        """v's columns times the residuals' correlations, each raised to this power."""
        codes = self.own.codes[~self.singletons]
        within = ((-1 / (self.own.sizes[codes] - 1)) ** power)[:, None]
        return v + within * ((dummies(codes).T @ v)[codes] - v)


@dataclass(frozen=True)
class Past:
    """How each row finds its unit's previous period."""

    # The previous row, or -1 where there is none among the data's rows.
    previous: Array
    # The time lags of rows that follow the first period; elsewhere zeros.
    initial: Array
    # The rows of each period, in order.
    periods: list[Array]
    # The rows whose unit has just entered, or has skipped a period. Each has an effect
    # of its own, so it is only a neighbour, and the next period's lag.
    lacks_lags: Array
    # Whether z has a past too, so that both equations have the lags of y and of z.
    system: bool = False

    @property
    def n_without_lags(self) -> int:
        return int(self.lacks_lags.sum())

    def shift(self, v: Array) -> Array:
        """Last period's values of some columns, or zeros if it is not fitted."""
        shifted = v[self.previous]
        shifted[self.previous < 0] = 0.0
        return shifted

    def outlasts_periods(self, codes: Array) -> bool:
        """Whether more than one of these groups holds a row and its previous one."""
        stays = (self.previous >= 0) & (codes == codes[self.previous])
        return bool(stays.any() and np.ptp(codes[stays]))

    def forward(self, v: Array) -> Array:
        """Weights on the errors, made from v's past, that unit effects cannot bias.

        h_t, which is v_t less its earlier mean, multiplies the error less its later
        mean (Arellano and Bover 1995). That sum's weight on the error at
        s is h_s - sum over t < s of h_t / (periods after t). It is known at s, and sums
        to zero over each unbroken run of a unit's rows.
        """
        n = len(v)
        follows = (self.previous >= 0) & ~self.lacks_lags[self.previous]
        # The extra row stays zero, for the rows that start a run.
        previous = np.where(follows, self.previous, n)
        n_later = np.zeros(n + 1)
        for rows in self.periods[::-1]:
            n_later[previous[rows]] = n_later[rows] + 1
        if n_later[:n].max() < 2:
            raise ValueError(
                "With unit effects, the time lags can be instrumented only from four "
                "periods in a row. ML_Endog_W needs three."
            )
        counts = np.zeros((n + 1, 1))
        sums, carried = np.zeros((2, n + 1, v.shape[1]))
        weights = np.zeros(v.shape)
        for rows in self.periods:
            before, later = previous[rows], n_later[rows, None]
            deviation = v[rows] - sums[before] / counts[before].clip(1)
            # Scaled as orthogonal deviations are, which also drops a run's last row.
            deviation *= np.sqrt(later / (later + 1)) * (counts[before] > 0)
            weights[rows] = deviation - carried[before]
            carried[rows] = carried[before] + deviation / later.clip(1)
            sums[rows] = sums[before] + v[rows]
            counts[rows] = counts[before] + 1
        return weights
