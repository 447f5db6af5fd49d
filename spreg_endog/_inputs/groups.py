"""Arguments that put the rows in groups: absorb, clusters and regimes."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from .._base.typing import Array
from .._data.data import Regimes
from .._data.panel import Absorbed
from .._linalg.operator import Operator
from .._tables.coefficients import unique_names
from .columns import preview
from .frames import to_pandas
from .rows import Clues, Units, read_labels


def read_groups(
    value: Any, name: str, units: Units, clues: Clues
) -> tuple[Array, pd.Index]:
    """Each fitted row's group, counted from zero, and the groups' labels."""
    given = units.whole or units
    if isinstance(value, str) and not clues.has(value) and value in units.ids.names:
        # A panel's weights know each row's unit and period.
        clues = replace(clues, index=given.ids)
    labels = read_labels(value, name, clues, len(given.index))
    if units.rows is not None:
        labels = labels[units.rows]
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError:
        codes, levels = pd.factorize(labels)
    if (codes < 0).any():
        raise ValueError(
            f"{name} has {(codes < 0).sum()} missing labels, first in rows "
            f"{preview(units.index[codes < 0])}. Every row needs a group."
        )
    return codes, levels if isinstance(levels, pd.MultiIndex) else levels.rename(
        labels.name
    )


def factors_in(absorb: Any, n: int) -> list[Any]:
    """One entry a set of effects: its labels, or its name."""
    absorb = to_pandas(absorb)
    if isinstance(absorb, pd.DataFrame):
        return [column for _, column in absorb.items()]
    if isinstance(absorb, pd.MultiIndex):
        return [absorb.get_level_values(j) for j in range(absorb.nlevels)]
    if isinstance(absorb, np.ndarray) and absorb.ndim == 2:
        return list(absorb.T)
    if isinstance(absorb, list | tuple):
        named = len(absorb) != n and all(
            isinstance(v, str) or is_list_like(v) for v in absorb
        )
        return list(absorb) if named else [absorb]
    return [] if absorb is None else [absorb]


def read_factors(
    absorb: Any, units: Units, clues: Clues
) -> list[tuple[Array, pd.Index]]:
    """The codes and the named levels of each set of effects."""
    pairs = [
        read_groups(v, "absorb", units, clues)
        for v in factors_in(absorb, len((units.whole or units).index))
    ]
    names = unique_names(
        levels.name or f"effect_{j + 1}" for j, (_, levels) in enumerate(pairs)
    )
    return [
        (codes, pd.Index(levels.tolist(), name=name, tupleize_cols=False))
        for (codes, levels), name in zip(pairs, names, strict=True)
    ]


def absorbing(factors: list[tuple[Array, pd.Index]], m: Operator | None) -> Absorbed:
    """The fixed effects. `m` is the weights of the model's filters, if any."""
    codes = [codes for codes, _ in factors]
    absorbed = Absorbed(codes, [levels for _, levels in factors], m)
    n = len(codes[0])
    if n - absorbed.full.rank < 0.05 * (n - absorbed.own.rank):
        raise ValueError(
            "The filter I - lambda M turns these effects into others, and together "
            "they leave next to nothing. Pass an m that is the same in every period, "
            "or leave lambda out."
        )
    return absorbed


def read_regimes(value: Any, units: Units, clues: Clues, k: int) -> Regimes:
    """The regimes of the fitted rows, each of which needs room for k coefficients."""
    codes, levels = read_groups(value, "regimes", units, clues)
    sizes = np.bincount(codes)
    levels = pd.Index(levels.tolist(), name=levels.name, tupleize_cols=False)
    if len(levels) < 2:
        raise ValueError("regimes has one label; it needs two or more.")
    if (sizes <= k).any():
        raise ValueError(
            f"The regimes {preview(levels[sizes <= k])} have too few rows for {k} "
            "coefficients each. Merge them with others, or use absorb if only the "
            "constant differs."
        )
    return Regimes(codes, levels)


def with_regimes(
    factors: list[tuple[Array, pd.Index]], regimes: Regimes
) -> list[tuple[Array, pd.Index]]:
    """With an effect for each regime, unless the groups of some set lie within them."""
    for codes, levels in factors:
        inside = np.empty(len(levels), int)
        inside[codes] = regimes.codes
        if (inside[codes] == regimes.codes).all():
            return factors
    levels = regimes.levels.rename(regimes.levels.name or "regimes")
    return [*factors, (regimes.codes, levels)]
