"""This module builds tables of coefficients, and writes numbers as text."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from . import options
from .typing import Array


def unique_names(names: Iterable[Any]) -> list[str]:
    """Make the names distinct by a suffix, as pandas does: a, a.1, a.2."""
    out: dict[str, None] = {}
    for name in map(str, names):
        candidate, repeat = name, 0
        while candidate in out:
            repeat += 1
            candidate = f"{name}.{repeat}"
        out[candidate] = None
    return list(out)


def standard_errors(variances: Array) -> Array:
    """Return the square roots of the variances.

    A HAC kernel can give a negative variance. Its standard error is NaN.
    """
    return np.sqrt(np.where(variances < 0, np.nan, variances))


def critical_value(level: Any, df: float | Array | None = None) -> Any:
    """Return the critical value of a two-sided interval at this confidence level.

    It is the normal distribution's or, given degrees of freedom `df`, Student's t. An
    array of `df` gives an array.
    """
    upper = (1 + options.positive("level", level, 1)) / 2
    return float(special.ndtri(upper)) if df is None else special.stdtrit(df, upper)


def z_table(values: Array, errors: Array, df: float | Array | None = None) -> Array:
    """Return a (k, 4) array of estimates, standard errors, their ratios and p-values.

    The two-sided p-value is from the normal distribution or, given `df`, Student's t.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        z = values / errors
    tail = special.ndtr(-np.abs(z)) if df is None else special.stdtr(df, -np.abs(z))
    return np.column_stack([values, errors, z, 2 * tail])


def coefficient_frame(
    values: Array,
    errors: Array,
    index: pd.Index,
    level: float,
    df: float | Array | None = None,
) -> pd.DataFrame:
    """Return the columns of `z_table` and each confidence interval, as a frame."""
    half = critical_value(level, df) * errors
    columns = [z_table(values, errors, df), values - half, values + half]
    names = ["estimate", "std_err", "z", "p", "lower", "upper"]
    return pd.DataFrame(np.column_stack(columns), index, names)


def number(value: float, missing: str = "nan", digits: int = 4) -> str:
    """Write a number in fixed point, or with an exponent if it is tiny or huge.

    NaN is written as the text `missing`.
    """
    if np.isnan(value):
        return missing
    plain = value == 0 or 10.0 ** -min(digits, 3) <= abs(value) < 1e6
    return f"{value:.{digits}f}" if plain else f"{value:.{min(max(digits - 1, 0), 3)}e}"
