"""Direct, indirect and total impacts, with delta-method standard errors.

A variable's effects are the matrix S^-1 (b_0 I + b_1 W + ...). Its diagonal holds the
direct impacts and its row sums the total ones (LeSage and Pace 2009).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._base.coefficients import critical_value, standard_errors, unique_names
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._linalg.operator import Diagonals
from .long_run import KINDS as KINDS
from .long_run import long_run as long_run
from .multipliers import (
    EXACT,
    mean_diagonals,
    mean_of,
    row_sums,
    unit_diagonals,
    with_z_slopes,
)

COLUMNS = [*KINDS, *(f"{kind}_se" for kind in KINDS)]


@dataclass(frozen=True)
class _Variable:
    """The coefficients of one variable's lags, and their covariance with S's."""

    orders: Array
    betas: Array
    vm: Array
    # Student's degrees of freedom; None for the normal.
    df: float | None

    def impact(self, multiplier: Diagonals) -> tuple[Array, Array]:
        """The sum over s of b_s times the multiplier's column s; its standard error."""
        values = multiplier.values[:, self.orders]
        slopes = np.einsum("isp,s->ip", multiplier.slopes[:, self.orders], self.betas)
        gradient = np.hstack([values, slopes])
        variance = np.einsum("ij,ij->i", gradient @ self.vm, gradient)
        rounding = 1e-12 * gradient**2 @ abs(self.vm.diagonal())
        variance = np.where(variance < -rounding, variance, abs(variance))
        return values @ self.betas, standard_errors(variance)

    def table(self, direct: Diagonals, total: Diagonals) -> dict[str, Array]:
        indirect = Diagonals(total.values - direct.values, total.slopes - direct.slopes)
        impacts, std_err = zip(
            *map(self.impact, (direct, indirect, total)), strict=True
        )
        return dict(zip(COLUMNS, impacts + std_err, strict=True))


def require_stable(data: Data, fit: Estimate) -> None:
    if fit.spillover(data).spectral_radius >= 1:
        raise ValueError(
            "The estimate lies outside the stable range, where impacts are undefined."
        )


def _variables(data: Data, fit: Estimate) -> dict[str, _Variable]:
    """Each regressor that varies, by regime if there are regimes."""
    require_stable(data, fit)
    names, places = data.effects()
    constants = np.r_[
        : data.intercept.k, data.intercept.k + np.flatnonzero(~data.x.varies)
    ]
    names = tuple(name for j, name in enumerate(names) if j not in constants)
    if data.regimes is not None:
        names = data.regimes.names(names)
    # The terms x_k (z - mean) follow the lags, in every regime's row.
    of_slopes = np.full((*places.shape[:2], data.z.k if data.z_terms.sloped else 0), -1)
    for k in data.z_terms.sloped:
        of_slopes[:, data.intercept.k + k] = (
            data.z_term_places.start + data.z_terms.slope_places(k)
        )
    places = np.concatenate([places, of_slopes], axis=2)
    by_order = np.delete(places, constants, axis=1).reshape(-1, places.shape[2])
    variables = {}
    for name, row in zip(unique_names(names), by_order, strict=True):
        of_lags = row[row >= 0]
        involved = np.append(of_lags, fit.blocks.places(fit.blocks.psi))
        variables[name] = _Variable(
            orders=np.flatnonzero(row >= 0),
            betas=fit.betas[of_lags],
            vm=fit.vm[np.ix_(involved, involved)],
            df=None if fit.df is None else float(fit.df[involved].min()),
        )
    return variables


def with_intervals(
    frame: pd.DataFrame, level: float | None, df: float | Array | None = None
) -> pd.DataFrame:
    """With each impact's interval, if there is a `level`. `df` may be one a row."""
    for kind in KINDS if level is not None else ():
        half = critical_value(level, df) * frame[f"{kind}_se"]
        frame[f"{kind}_lower"] = frame[kind] - half
        frame[f"{kind}_upper"] = frame[kind] + half
    return frame


def average_impacts(
    data: Data, fit: Estimate, method: str, level: float | None = None
) -> pd.DataFrame:
    """``attrs["df"]`` lists each row's degrees of freedom; None for the normal."""
    variables = _variables(data, fit)
    total = mean_of(row_sums(data, fit))
    weights = np.zeros((len(variables), 1, 1 + data.slx_lags))
    for row, variable in zip(weights, variables.values(), strict=True):
        of_lags = variable.orders <= data.slx_lags
        row[0, variable.orders[of_lags]] = variable.betas[of_lags] / data.n

    def least_std_err(units: Diagonals) -> Array:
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


def unit_impacts(
    data: Data,
    fit: Estimate,
    index: pd.Index,
    variable: str | None,
    level: float | None,
) -> pd.DataFrame:
    variables = _variables(data, fit)
    if variable is not None and variable not in variables:
        raise ValueError(f"{variable!r} is not among the variables {list(variables)}.")
    direct = with_z_slopes(data, unit_diagonals(data, fit))
    total = row_sums(data, fit)

    def table(name: str) -> pd.DataFrame:
        frame = pd.DataFrame(variables[name].table(direct, total), index.copy())
        return with_intervals(frame, level, variables[name].df)

    if variable is not None:
        return table(variable)
    tables = [table(name).add_prefix(f"{name}_") for name in variables]
    return pd.concat(tables, axis=1) if tables else pd.DataFrame(index=index.copy())
