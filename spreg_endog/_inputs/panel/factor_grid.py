"""This module checks that a panel can take unobserved common factors."""

from typing import Any

import numpy as np
import pandas as pd

from ..._data.common_factors import Grid
from ..._data.data import Data
from ..option_limits import limited_count
from ..rows.groups import Groups
from ..rows.labels import lies_within
from ..rows.read_columns import preview
from .timeline import Timeline


def read_count(factors: Any) -> int | None:
    """Check the argument `factors`, and return the count, or None for "auto"."""
    if isinstance(factors, str):
        if factors.lower() != "auto":
            raise ValueError(f"factors must be a count or 'auto'; got {factors!r}.")
        return None
    return limited_count("factors", factors, 0)


def _unit_and_period(timeline: Timeline) -> list[Groups]:
    """Return the groups of the unit effects and those of the period effects."""
    pairs = (timeline.unit, timeline.units), (timeline.period, timeline.periods)
    return [
        Groups(
            codes, pd.Index(labels.tolist(), name=labels.name, tupleize_cols=False), []
        )
        for codes, labels in pairs
    ]


def with_unit_and_period(effects: list[Groups], timeline: Timeline) -> list[Groups]:
    """Return the fixed effects, with those of units and periods added.

    Each is added unless the given effects already hold it. Effects that vary over both
    units and periods are refused, since a factor does that too.
    """
    both = _unit_and_period(timeline)
    for each in effects:
        if not any(lies_within(level.codes, each.codes) for level in both):
            raise ValueError(
                f"factors cannot be told from the effects of {each.levels.name}, which "
                "vary over both units and periods, as factors do. Absorb only effects "
                "of units or of periods, or raise the number of factors."
            )
    missing = [
        level
        for level in both
        if not any(lies_within(each.codes, level.codes) for each in effects)
    ]
    return effects + missing


def read_grid(timeline: Timeline) -> Grid:
    """Lay the rows out as periods by units, and refuse a panel with holes."""
    unit, period = _unit_and_period(timeline)
    rows = np.full((len(period.levels), len(unit.levels)), -1)
    rows[period.codes, unit.codes] = np.arange(len(unit.codes))
    if (rows < 0).any():
        when, who = np.nonzero(rows < 0)
        holes = pd.MultiIndex.from_arrays([unit.levels[who], period.levels[when]])
        raise ValueError(
            "factors needs a panel with no holes, since principal components take "
            f"every unit in every period. It lacks {len(holes)} rows: "
            f"{preview(holes)}. Keep the units, or the periods, that are complete."
        )
    return Grid(rows, period.levels, unit.levels)


def check_factors(data: Data, grid: Grid, count: int | None) -> None:
    """Refuse `count` factors if they cannot be removed from these data.

    The panel must be large enough and have no holes, the weights must link rows of one
    period only, and M must be the same in every period.
    """
    periods, units = grid.rows.shape
    if count is not None and min(periods, units) < count + 3:
        raise ValueError(
            f"factors={count} needs {count + 3} periods and as many units: the effects "
            f"and factors would fit nearly all of fewer. There are {periods} fitted "
            f"periods and {units} units."
        )
    if data.past is not None and data.past.n_without_lags:
        raise ValueError(
            f"factors needs a panel with no holes, but {data.past.n_without_lags} rows "
            "lack the first period, which supplies their time lags."
        )
    period = grid.column(np.arange(periods)[:, None])
    for w in {*data.ws, data.m}:
        links = w.sparse.tocoo()
        if (period[links.row] != period[links.col]).any():
            raise ValueError("factors needs weights that link rows of one period only.")
    if data.error_lag or data.z_lag:
        by_unit = grid.column(np.random.default_rng(0).normal(size=(1, units)))
        lags = data.m.lag(by_unit)[grid.rows]
        if not np.allclose(lags, lags[0], rtol=0, atol=1e-9 * np.abs(lags).max()):
            raise ValueError(
                "With factors, m must be the same in every period, as 'links' is: a "
                "filter that changes turns a few factors into many."
            )
