"""Check that a panel can take common factors, and lay it out as periods by units."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base import options
from ..._base.typing import Array
from ..._data.common_factors import Grid
from ..._data.data import Data
from ..rows.groups import Groups
from ..rows.read_columns import preview


def read_count(factors: Any) -> int | None:
    """The argument `factors`; None for "auto"."""
    if isinstance(factors, str):
        if factors.lower() != "auto":
            raise ValueError(f"factors must be a count or 'auto'; got {factors!r}.")
        return None
    return options.count("factors", factors, 0)


def _level(ids: pd.Index, level: int) -> Groups:
    if not isinstance(ids, pd.MultiIndex) or ids.nlevels != 2:
        raise ValueError(
            "factors needs weights from panel_weights, which know the units and the "
            "periods."
        )
    labels = ids.get_level_values(level)
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError:
        codes, levels = pd.factorize(labels)
    name = ids.names[level] or ("unit", "period")[level]
    return Groups(codes, pd.Index(levels.tolist(), name=name, tupleize_cols=False), [])


def _is_within(fine: Array, coarse: Array) -> bool:
    """Whether each `fine` group lies in one `coarse` group."""
    some = np.empty(fine.max() + 1, int)
    some[fine] = coarse
    return bool((some[fine] == coarse).all())


def with_unit_and_period(effects: list[Groups], ids: pd.Index) -> list[Groups]:
    """The effects asked for, and those of the units and periods if they are not."""
    both = [_level(ids, 0), _level(ids, 1)]
    for each in effects:
        if not any(_is_within(level.codes, each.codes) for level in both):
            raise ValueError(
                f"factors cannot be told from the effects of {each.levels.name}, which "
                "vary over both units and periods, as factors do. Absorb only effects "
                "of units or of periods, or raise the number of factors."
            )
    missing = [
        level
        for level in both
        if not any(_is_within(each.codes, level.codes) for each in effects)
    ]
    return effects + missing


def read_grid(ids: pd.Index) -> Grid:
    """From each row's (unit, period)."""
    unit, period = _level(ids, 0), _level(ids, 1)
    rows = np.full((len(period.levels), len(unit.levels)), -1)
    rows[period.codes, unit.codes] = np.arange(len(ids))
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
    """Refuse what the projection cannot remove, or would leave nothing of."""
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
