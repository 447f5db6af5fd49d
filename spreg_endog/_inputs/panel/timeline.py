"""Find each row's previous period, and set the first period aside."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base import options
from ..._base.typing import Array, Matrix
from ..._data.panel import WITHOUT_LAGS, Past
from ..rows.groups import Groups
from .periods import count_periods


@dataclass(frozen=True)
class Timeline:
    """Each row's period, from zero, and each fitted row's previous row or -1."""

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
        if (before < 0).all():
            raise ValueError("time_lag needs some unit in two periods in a row.")
        return cls(time, fitted, before)

    def past(self, y: Array, matrices: list[Matrix], z: Array) -> Past:
        """Of the fitted rows, from y, each W and any z with a past, on all rows."""
        place = np.cumsum(self.time > 0) - 1
        lacks_lags = self.before < 0
        time = self.time[self.fitted]
        follows_first = (time == 1) & ~lacks_lags
        lags = np.column_stack([y, *(w @ y for w in matrices), z])[self.before]
        return Past(
            previous=np.where(follows_first | lacks_lags, -1, place[self.before]),
            initial=np.where(follows_first[:, None], lags, 0.0),
            periods=[np.flatnonzero(time == t) for t in range(1, time.max() + 1)],
            lacks_lags=lacks_lags,
            system=z.shape[1] > 0,
        )


def read_time_lag(value: Any) -> bool | str:
    """False, True or "system"."""
    if isinstance(value, str) and value.lower() == "system":
        return "system"
    try:
        return options.flag("time_lag", value)
    except ValueError:
        raise ValueError(
            f"time_lag must be True, False or 'system'; got {value!r}."
        ) from None


def setting_aside(past: Past | None, constant: bool) -> list[Groups]:
    """An effect for each row that has no lags, and one for all the others together.

    To drop such a row would cut it out of its neighbours' Wy. Its own effect takes only
    its equation out of the fit.
    """
    if past is None or not past.n_without_lags:
        return []
    if not constant:
        raise ValueError(
            f"{past.n_without_lags} rows have no previous period. They are set aside "
            "by effects, which hold a constant, so constant=False cannot be kept."
        )
    codes = np.cumsum(past.lacks_lags) * past.lacks_lags
    levels = pd.RangeIndex(past.n_without_lags + 1, name=WITHOUT_LAGS)
    return [Groups(codes, levels, [])]
