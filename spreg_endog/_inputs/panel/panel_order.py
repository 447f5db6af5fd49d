"""This module finds the timeline of a panel in which some row has a previous one."""

import pandas as pd

from ..._linalg.operator import Operator
from .timeline import Timeline

PanelOrder = Timeline


def panel_order(ids: pd.Index, w: Operator) -> Timeline | None:
    """Return None unless some unit is in two periods in a row."""
    timeline = Timeline.if_panel(ids, w.sparse)
    return timeline if timeline is not None and len(timeline.followers) else None
