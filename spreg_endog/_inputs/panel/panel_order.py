"""Each row's unit, and its unit's previous row, where the data are a panel."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._base.typing import Array
from ..._linalg.operator import Operator

# So many of W's rows are enough to tell a panel from other pairs of labels.
_ROWS_CHECKED = 10_000


@dataclass(frozen=True)
class PanelOrder:
    """Units and periods count from zero. `previous` is -1 at a start or a gap."""

    unit: Array
    period: Array
    previous: Array
    # The rows by unit, and then by period.
    order: Array
    unit_name: str | None

    @property
    def followers(self) -> Array:
        """The rows that have a previous one."""
        return np.flatnonzero(self.previous >= 0)


def _ranks(ids: pd.MultiIndex, level: int) -> Array:
    """Each row's place among the labels in use; by appearance if they have no order."""
    labels = ids.get_level_values(level)
    try:
        return np.asarray(pd.factorize(labels, sort=True)[0], np.int64)
    except TypeError:
        return np.asarray(pd.factorize(labels)[0], np.int64)


def panel_order(ids: pd.Index, w: Operator) -> PanelOrder | None:
    """None unless the ids are (unit, period) and W links rows of one period only."""
    if not isinstance(ids, pd.MultiIndex) or ids.nlevels != 2:
        return None
    links = w.sparse[:_ROWS_CHECKED].tocoo()
    if (ids.codes[1][links.row] != ids.codes[1][links.col]).any():
        return None
    unit = _ranks(ids, 0)
    period = _ranks(ids, 1)
    # The spare period keeps one unit's last row from leading to the next unit's first.
    key = unit * (period.max() + 2) + period
    order = np.argsort(key, kind="stable")
    is_consecutive = np.diff(key[order]) == 1
    if not is_consecutive.any():
        return None
    previous = np.full(len(key), -1)
    previous[order[1:][is_consecutive]] = order[:-1][is_consecutive]
    name = ids.names[0]
    return PanelOrder(
        unit, period, previous, order, name if isinstance(name, str) else None
    )
