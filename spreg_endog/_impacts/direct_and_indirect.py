"""This module computes direct, indirect and total impacts, and their standard errors.

A variable's effects are the n by n matrix S^-1 (b_0 I + b_1 W + ...), where b_s is the
coefficient of its s-th spatial lag. The diagonal holds the direct impacts, and the row
sums the total ones (LeSage and Pace 2009). Standard errors come from the delta method.

With time lags, the averages include the rows that were set aside for want of a lag. An
impact needs only W and the coefficients, and those rows are units of W like any other.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.coefficients import critical_value
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._linalg.operator import Diagonals
from .multipliers import (
    EXACT,
    mean_diagonals,
    mean_of,
    row_sums,
    unit_diagonals,
    with_z_slopes,
)
from .shared import KINDS as KINDS
from .shared import coefficient_places, delta_method, require_stable

COLUMNS = [*KINDS, *(f"{kind}_se" for kind in KINDS)]


@dataclass(frozen=True)
class _VariableTerms:
    """This record holds the coefficients of all the terms of one variable.

    `orders` are their columns among the multipliers. `vm` is the covariance of `betas`
    followed by the parameters of S.
    """

    orders: Array
    betas: Array
    vm: Array
    # The degrees of freedom of Student's t, or None for the normal distribution.
    df: float | None

    def impact(self, multiplier: Diagonals) -> tuple[Array, Array]:
        """Return the sum over s of b_s times multiplier s, and its standard error."""
        values = multiplier.values[:, self.orders]
        slopes = np.einsum("isp,s->ip", multiplier.slopes[:, self.orders], self.betas)
        return values @ self.betas, delta_method(np.hstack([values, slopes]), self.vm)

    def table(self, direct: Diagonals, total: Diagonals) -> dict[str, Array]:
        """Return the six `COLUMNS`, from the direct and the total multipliers."""
        indirect = Diagonals(total.values - direct.values, total.slopes - direct.slopes)
        impacts, std_err = zip(
            *map(self.impact, (direct, indirect, total)), strict=True
        )
        return dict(zip(COLUMNS, impacts + std_err, strict=True))


def _variables(data: Data, fit: Estimate) -> dict[str, _VariableTerms]:
    """Return the terms of each regressor that varies, in each regime."""
    require_stable(data, fit)
    variables = {}
    for name, row in coefficient_places(data).items():
        of_lags = row[row >= 0]
        involved = np.append(of_lags, fit.blocks.places(fit.blocks.psi))
        variables[name] = _VariableTerms(
            orders=np.flatnonzero(row >= 0),
            betas=fit.betas[of_lags],
            vm=fit.vm[np.ix_(involved, involved)],
            df=None if fit.df is None else float(fit.df[involved].min()),
        )
    return variables


def with_intervals(
    frame: pd.DataFrame, level: float | None, df: float | Array | None = None
) -> pd.DataFrame:
    """Add the ends of each impact's interval to the frame, if there is a `level`.

    `df` is None for normal intervals, or one number, or one number for each row.
    """
    for kind in KINDS if level is not None else ():
        half = critical_value(level, df) * frame[f"{kind}_se"]
        frame[f"{kind}_lower"] = frame[kind] - half
        frame[f"{kind}_upper"] = frame[kind] + half
    return frame


def average_impacts(
    data: Data, fit: Estimate, method: str, level: float | None = None
) -> pd.DataFrame:
    """Return a frame with the average impacts of each regressor.

    ``attrs["df"]`` lists each row's degrees of freedom, or is None for normal
    intervals.
    """
    variables = _variables(data, fit)
    total = mean_of(row_sums(data, fit))
    weights = np.zeros((len(variables), 1, 1 + data.slx_lags))
    for row, variable in zip(weights, variables.values(), strict=True):
        of_lags = variable.orders <= data.slx_lags
        row[0, variable.orders[of_lags]] = variable.betas[of_lags] / data.n

    def least_std_err(units: Diagonals) -> Array:
        """Return the standard errors against which the traces' accuracy is judged."""
        direct = mean_of(with_z_slopes(data, units))
        tables = [v.table(direct, total) for v in variables.values()]
        return np.ravel([np.minimum(t["direct_se"], t["indirect_se"]) for t in tables])

    rows = []
    report = EXACT
    if variables:
        direct, report = mean_diagonals(data, fit, method, weights, least_std_err)
        rows = [list(v.table(direct, total).values()) for v in variables.values()]
    index = pd.Index(list(variables), name="variable")
    frame = pd.DataFrame(np.reshape(rows, (-1, len(COLUMNS))), index, COLUMNS)
    df = None if fit.df is None else [v.df for v in variables.values()]
    frame.attrs.update(report, df=df)
    return with_intervals(frame, level, None if df is None else np.array(df))


def by_unit(
    fitted: Fitted, fit: Estimate, variable: str | None, level: float | None
) -> pd.DataFrame:
    """Return each unit's exact impacts, of one `variable` or else of them all.

    `fit` is the estimate, or its long-run counterpart.
    """
    data, index = fitted.data, fitted.prepared.units.index
    variables = _variables(data, fit)
    if variable is not None and variable not in variables:
        raise ValueError(f"{variable!r} is not among the variables {list(variables)}.")
    direct = with_z_slopes(data, unit_diagonals(data, fit))
    total = row_sums(data, fit)

    def table(name: str) -> pd.DataFrame:
        """Return the impacts of one variable, with a row for each unit."""
        frame = pd.DataFrame(variables[name].table(direct, total), index.copy())
        return with_intervals(frame, level, variables[name].df)

    if variable is not None:
        return table(variable)
    tables = [table(name).add_prefix(f"{name}_") for name in variables]
    return pd.concat(tables, axis=1) if tables else pd.DataFrame(index=index.copy())
