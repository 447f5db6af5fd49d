"""Find each row's previous period, and set the first period aside."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.typing import Array, Matrix
from .._data.panel import Past
from .columns import preview


def _require_even(periods: pd.Index) -> None:
    if isinstance(periods, pd.CategoricalIndex) and periods.ordered:
        steps = np.diff(periods.codes)
    elif isinstance(periods, pd.PeriodIndex):
        steps = np.diff(periods.asi8)
    elif isinstance(periods, pd.DatetimeIndex):
        # Months and years differ in length by a few days.
        steps = np.diff(periods.to_numpy()) / np.timedelta64(1, "s")
    else:
        try:
            steps = np.diff(np.asarray(periods, float))
        except (TypeError, ValueError):
            raise ValueError(
                f"time_lag cannot tell the order of the periods {preview(periods)}. "
                "Use numbers, dates or an ordered categorical."
            ) from None
    slack = 1.15 if isinstance(periods, pd.DatetimeIndex) else 1 + 1e-9
    if (uneven := (steps <= 0) | (steps > slack * np.abs(steps).min())).any():
        at = int(np.argmax(uneven))
        raise ValueError(
            f"time_lag needs evenly spaced periods, but there is a gap between "
            f"{periods[at]} and {periods[at + 1]}. Fit an unbroken stretch, or "
            "renumber the periods if they do follow one another."
        )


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
        time, periods = pd.factorize(ids.get_level_values(1), sort=True)
        if len(periods) < 3:
            raise ValueError(
                f"time_lag needs three periods or more; there are {len(periods)}."
            )
        _require_even(periods)
        keys = unit * len(periods) + time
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

    def past(self, y: Array, w: Matrix) -> Past:
        """The past of the fitted rows, from y and W on all rows."""
        place = np.cumsum(self.time > 0) - 1
        follows_first = self.time[self.before] == 0
        initial = np.column_stack([y, w @ y])[self.before] * follows_first[:, None]
        time = self.time[self.fitted]
        periods = [np.flatnonzero(time == t) for t in range(1, time.max() + 1)]
        return Past(np.where(follows_first, -1, place[self.before]), initial, periods)
