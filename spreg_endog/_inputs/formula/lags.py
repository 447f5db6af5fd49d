"""This module computes a formula's lag(x, k): x of the same unit, k periods earlier.

Each call becomes a column of the table, named as it was typed. The columns are made
before any row is dropped, so a dropped row still supplies the lags of later periods.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from ..._base import options
from ..._base.typing import Array
from ..panel.timeline import Timeline
from ..rows.read_columns import as_floats, refuse_repeats
from .formula_size import check_size
from .formula_text import columns_in, lags_as_columns
from .other_rows import FactorCode

# The last argument of "lag(x, 2)" or "lag(x, k=2)", with the closing parenthesis.
_END_OF_CALL = re.compile(r"(,[^,()]*)?\)$")


@dataclass(frozen=True)
class Lag:
    """This describes one call of lag(): what is lagged, and by how many periods.

    `variables` are the columns of the user's table that the `argument` reads.
    """

    argument: str
    k: int
    variables: frozenset[str]


@dataclass(frozen=True)
class LagColumns:
    """This class holds the values of a formula's lags, on all the rows of the table.

    Attributes
    ----------
    values : dict
        The column of each call, by its name.
    lacking : array
        This marks the rows whose unit is absent from a period that a lag needs.
    lacking_in_y : array
        This marks those of them whose outcome needs that lag, as a growth rate does.
    """

    values: dict[str, Any]
    lacking: Array
    lacking_in_y: Array


def calls_lag(text: str, context: Mapping[str, Any]) -> bool:
    """Say whether the text calls lag(), and the caller has no function of that name."""
    own = context.get("lag")
    is_own = callable(own) and own is not TRANSFORMS.get("lag")
    return not is_own and bool(lags_as_columns(text)[1])


def _arguments(x: Any, k: int = 1) -> tuple[pd.Series, int]:
    """Check the arguments of lag(), and return them."""
    if np.ndim(x) != 1:
        raise ValueError("it takes one column. Write poly(lag(x), 2), for example.")
    return pd.Series(getattr(x, "__wrapped__", x)), options.count("k", k, 1)


def _evaluate(
    call: str, variables: pd.DataFrame, context: Mapping[str, Any]
) -> tuple[pd.Series, int]:
    """Return the column that one call lags, and its number of periods."""
    check_size(call, {k: v for k, v in context.items() if k not in variables})
    # Integers overflow, so the arithmetic is in floats.
    numeric = [name for name in variables if variables[name].dtype.kind in "iuf"]
    variables = variables.assign(**{v: as_floats(variables[v]) for v in numeric})
    # The function gets another name, since a column may be named lag.
    code = FactorCode(f"_{call}", variables, {**context, "_lag": _arguments})
    try:
        column, k = code.evaluate()
        # A comparison such as x > 0 would turn a missing x into False.
        return column.where(variables.notna().all(axis=1).to_numpy()), k
    except Exception as error:  # The user's own functions may raise anything.
        raise ValueError(f"Cannot evaluate {call!r}: {error}") from error


def _with_stand_ins(column: pd.Series, lacking: Array, period: Array) -> pd.Series:
    """Give the rows that lack a lag the median of the other rows of their period.

    Such rows are set aside, so their value counts only in the spatial lags of their
    neighbours. The lower median is a value of the column, so it adds no category.
    """
    codes, levels = pd.factorize(column, sort=True)
    seen = pd.Series(codes[codes >= 0]).groupby(period[codes >= 0])
    medians = seen.quantile(0.5, "lower").reindex(period, fill_value=-1)
    codes = np.where(lacking, medians.to_numpy(int), codes)
    return pd.Series(levels).reindex(codes)


def read_lags(
    parts: Mapping[str, str],
    table: pd.DataFrame,
    timeline: Timeline | None,
    context: Mapping[str, Any],
) -> tuple[dict[str, Lag], LagColumns]:
    """Describe and compute every call of lag() in the parts of a formula.

    `timeline` is that of the table's rows, or None if they are not a panel.
    """
    if timeline is None:
        raise ValueError(
            "lag() takes the same unit in an earlier period, so it needs a panel, with "
            "weights from panel_weights. For spatial lags of x, use slx_lags."
        )
    timeline.require_order("lag()")
    code, calls = lags_as_columns(" + ".join(parts.values()))
    table = table.reset_index(drop=True)
    lags: dict[str, Lag] = {}
    lacking: dict[str, Array] = {}

    def lacking_in(text: str) -> Array:
        masks = [lacking[name] for name in columns_in(text, lags)]
        return np.any([np.zeros(len(table), bool), *masks], axis=0)

    for name, call in calls.items():
        used = columns_in(call, table.columns)
        refuse_repeats(table, used, "data")
        column, k = _evaluate(call, table[used], context)
        earlier = timeline.earlier(k)
        table[name] = column.reindex(earlier).array
        lacking[name] = (earlier < 0) | lacking_in(call)[earlier]
        sources = [lags[v].variables if v in lags else {v} for v in used]
        argument = _END_OF_CALL.sub("", name.partition("(")[2])
        lags[name] = Lag(argument, k, frozenset().union(*sources))
    values = {
        name: _with_stand_ins(table[name], lacking[name], timeline.period).array
        for name in columns_in(code, lags)
    }
    in_y = lacking_in(lags_as_columns(parts["y"])[0])
    return {v: lags[v] for v in values}, LagColumns(values, lacking_in(code), in_y)
