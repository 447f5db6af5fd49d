"""This module reads the arguments that group the rows: absorb, clusters, regimes."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from ..._base.coefficients import unique_names
from ..._base.notes import Note
from ..._base.typing import Array
from ..._data.data import Regimes
from ..._data.panel import WITHOUT_LAGS, Absorbed
from ..._linalg.operator import Operator
from ..._linalg.row_scale import UNSCALED, RowScale
from ..panel.timeline import Timeline
from .labels import Crossed, factorize, factorize_crossed, lies_within
from .matching import Clues, Units, read_labels
from .read_columns import preview, to_pandas


@dataclass(frozen=True)
class Groups:
    """This class holds one grouping of the fitted rows.

    `codes` is each row's group, counted from zero, `levels` has the groups' labels, and
    `notes` has warnings about them. The cells of several columns have tuples for
    labels, and a `Crossed` for a name.
    """

    codes: Array
    levels: pd.Index
    notes: list[Note]


def read_groups(
    value: Any, role: str, units: Units, clues: Clues, period: Array | None = None
) -> Groups:
    """Return the groups that an argument gives the fitted rows.

    The labels are sorted. If `period` gives each row's period and the groups are those
    periods, labels that are text are put in the order of time instead.
    """
    given = units.whole or units
    labels = read_labels(value, role, replace(clues, w_ids=given.ids), len(given.ids))
    if units.rows is not None:
        labels = labels[units.rows]
    name = labels.name
    levels: pd.Index
    if isinstance(labels, pd.MultiIndex):
        codes, levels, notes = factorize_crossed(labels, role, period)
        if None not in labels.names:
            text = value if isinstance(value, str) else "^".join(map(str, labels.names))
            name = Crossed.of(text, labels.names)
    else:
        codes, levels, notes = factorize(labels, role, period)
    if (codes < 0).any():
        raise ValueError(
            f"{role} has {(codes < 0).sum()} missing labels, first in rows "
            f"{preview(units.index[codes < 0])}. Every row needs a group. To leave "
            "those rows out, fit with missing='drop'."
        )
    levels = pd.Index(levels.tolist(), name=name, tupleize_cols=False)
    return Groups(codes, levels, notes)


def groupings_in(absorb: Any, n: int) -> list[Any]:
    """Split an argument such as `absorb` into its groupings of the n rows.

    Each entry of the list is a column of labels, or the name of one.
    """
    absorb = to_pandas(absorb)
    if isinstance(absorb, pd.DataFrame):
        return [column for _, column in absorb.items()]
    if isinstance(absorb, pd.MultiIndex):
        return [absorb.get_level_values(j) for j in range(absorb.nlevels)]
    if isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        return list(absorb.T)
    if isinstance(absorb, list | tuple):
        named = len(absorb) < n and all(
            isinstance(v, str) or is_list_like(v) for v in absorb
        )
        return list(absorb) if named else [absorb]
    return [] if absorb is None else [absorb]


def columns_among(arguments: list[Any], n: int) -> tuple[pd.Series, ...]:
    """Return the columns of labels that these arguments hold, and do not name."""
    found = []
    for argument in arguments:
        for value in map(to_pandas, groupings_in(argument, n)):
            if getattr(value, "ndim", 1) == 2:
                found += groupings_in(value, n)
            elif isinstance(value, pd.Series | pd.Index | np.ndarray | list):
                found.append(value)
    flat = [v for v in found if getattr(v, "ndim", 1) == 1 and len(v) == n]
    return tuple(pd.Series(v) for v in flat if not isinstance(v, pd.MultiIndex))


def _crossed_by_hand(value: Any, groups: Groups) -> bool:
    """Say whether effects were crossed by passing columns, and not by name.

    Such effects are named by their position, like those that have no name.
    """
    return isinstance(groups.levels.name, Crossed) and not isinstance(value, str)


def read_effects(
    absorb: Any, units: Units, clues: Clues, timeline: Timeline | None
) -> list[Groups]:
    """Return the groups of each set of fixed effects, under distinct names."""
    given = groupings_in(absorb, len(units.ids))
    period = timeline.period if timeline and timeline.is_ordered else None
    factors = [read_groups(value, "absorb", units, clues, period) for value in given]
    names = unique_names(
        f"effect_{j + 1}"
        if not each.levels.name or _crossed_by_hand(value, each)
        else each.levels.name
        for j, (value, each) in enumerate(zip(given, factors, strict=True))
    )
    renamed = []
    for each, name in zip(factors, names, strict=True):
        if isinstance(each.levels.name, Crossed):
            name = Crossed.of(name, each.levels.name.columns)
        renamed.append(replace(each, levels=each.levels.rename(name)))
    return renamed


def absorbing(
    factors: list[Groups], m: Operator | None, scale: RowScale = UNSCALED
) -> Absorbed:
    """Return the fixed effects of these groups, ready to be removed.

    `m` is the matrix M of the model's spatial filters, if it has any. `scale`
    multiplies the rows by the roots of any observation weights.
    """
    codes = [each.codes for each in factors]
    absorbed = Absorbed(codes, [each.levels for each in factors], m, scale)
    n = len(codes[0])
    if n - absorbed.full.rank < 0.05 * (n - absorbed.own.rank):
        raise ValueError(
            "The filter I - lambda M turns these effects into others, and together "
            "they leave next to nothing. Pass an m that is the same in every period, "
            "or leave lambda out."
        )
    return absorbed


def read_regimes(
    value: Any, units: Units, clues: Clues, k: int
) -> tuple[Regimes, list[Note]]:
    """Return the fitted rows' regimes, and any warnings about their labels.

    Each regime must have more rows than its k coefficients.
    """
    groups = read_groups(value, "regimes", units, clues)
    if len(groups.levels) < 2:
        raise ValueError("regimes has one label; it needs two or more.")
    small = np.bincount(groups.codes) <= k
    if small.any():
        raise ValueError(
            f"The regimes {preview(groups.levels[small])} have too few rows for {k} "
            "coefficients each. Merge them with others, or use absorb if only the "
            "constant differs."
        )
    return Regimes(groups.codes, groups.levels), groups.notes


def with_regimes(factors: list[Groups], regimes: Regimes) -> list[Groups]:
    """Add an effect for each regime, unless some effects already hold those."""
    if any(lies_within(each.codes, regimes.codes) for each in factors):
        return factors
    levels = regimes.levels.rename(regimes.levels.name or "regimes")
    return [*factors, Groups(regimes.codes, levels, [])]


def set_aside_effects(timeline: Timeline | None, constant: bool) -> list[Groups]:
    """Return the fixed effects that take the rows without their lags out of the fit.

    Each such row gets an effect of its own, and all other rows share one. To drop the
    row instead would remove its y from its neighbours' Wy.
    """
    if timeline is None or not (rows := timeline.set_aside).any():
        return []
    if not constant:
        raise ValueError(
            f"{rows.sum()} rows have no previous period. They are set aside "
            "by effects, which hold a constant, so constant=False cannot be kept."
        )
    levels = pd.RangeIndex(rows.sum() + 1, name=WITHOUT_LAGS)
    return [Groups(np.cumsum(rows) * rows, levels, [])]
