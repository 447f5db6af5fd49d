"""What a panel adds to the data: absorbed fixed effects, and last period's values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._linalg.operator import Operator
from .._projection.effects import Projection, dummies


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
        extra = [
            lag for lag in lags if self.own(lag @ rng.normal(size=lag.shape[1])).any()
        ]
        if extra:
            self.full = Projection(codes, extra)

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

    # The previous row, or -1 where that is in the first period, which is not fitted.
    previous: Array
    # There, its y and Wy; elsewhere zeros.
    initial: Array
    # The rows of each period, in order.
    periods: list[Array]

    def shift(self, v: Array) -> Array:
        """Last period's values of some columns, or zeros if it is not fitted."""
        return np.where(self.previous[:, None] >= 0, v[self.previous], 0.0)
