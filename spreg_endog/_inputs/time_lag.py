"""Find each row's previous period, and set the first period aside."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.typing import Array, Matrix
from .._data.panel import Past
from .columns import preview
from .periods import count_periods


@dataclass(frozen=True)
class Timeline:
    """Each row's period, counted from zero, and each fitted row's previous row."""

    time: Array
    fitted: Array
    before: Array

    @classmethod
    def of(cls, ids: pd.Index) -> "Timeline":
        """From each row's (unit, period)."""
        if not isinstance(ids, pd.MultiIndex) or ids.nlevels != 2:
            raise ValueError(
                "time_lag needs weights from panel_weights, which know the periods."
            )
        unit = pd.factorize(ids.get_level_values(0))[0].astype(np.int64)
        time = count_periods(ids.get_level_values(1), "time_lag", even=True)
        count = time.max() + 1
        if count < 3:
            raise ValueError(
                f"time_lag needs three periods or more; there are {count}."
            )
        keys = unit * count + time
        fitted = np.flatnonzero(time > 0)
        before = pd.Index(keys).get_indexer(keys[fitted] - 1)
        if (before < 0).any():
            raise ValueError(
                "time_lag needs each row's previous period, which these lack: "
                f"{preview(ids[fitted[before < 0]])}. Units may leave the panel, but "
                "not join it or skip a period: drop those rows and the unit's later "
                "ones."
            )
        return cls(time, fitted, before)

    def past(self, y: Array, matrices: list[Matrix]) -> Past:
        """The past of the fitted rows, from y and each W on all rows."""
        place = np.cumsum(self.time > 0) - 1
        follows_first = self.time[self.before] == 0
        lags = [w @ y for w in matrices]
        initial = np.column_stack([y, *lags])[self.before] * follows_first[:, None]
        time = self.time[self.fitted]
        periods = [np.flatnonzero(time == t) for t in range(1, time.max() + 1)]
        return Past(np.where(follows_first, -1, place[self.before]), initial, periods)
