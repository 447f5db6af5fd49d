"""The reduced form, at the fitted data or at new ones.

    y = S^-1 (X b_0 + W X b_1 + ... + fixed effects + factors + time lags)

S is I - diag(psi) W, or I - sum of rho_j W_j. The error and the control terms are at
their mean of zero.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.estimate import Estimate
from .._estimators.spillover import Spillover
from .._inputs.formula.design import Design
from .._inputs.prepare import Prepared
from .._linalg.operator import Operator
from .new_data.new_groups import sum_of_effects
from .new_data.passed import Arguments
from .new_data.read import read_new_data


def _regression_part(
    data: Data, fit: Estimate, x: Array, z: Array, w: Operator, regimes: Array | None
) -> Array:
    """X b_0 + W X b_1 + ..., each row with its own regime's coefficients."""
    n = len(x)
    variables = [np.ones((n, data.intercept.k)), x, z[:, data.linear_z]]
    places = data.effects()[1]
    coefficients = np.where(places >= 0, fit.beta[places], 0.0)
    # X b_s, by lag order s, row and regime.
    by_order = np.hstack(variables) @ coefficients.T
    by_regime = by_order[-1]
    for lower_order in by_order[-2::-1]:
        by_regime = lower_order + w.lag(by_regime)
    if regimes is None:
        regimes = data.regimes.codes if data.regimes else np.zeros(n, int)
    of_z = data.z_terms.columns(x, z).values @ fit.beta[data.z_term_places]
    return np.asarray(by_regime[np.arange(n), regimes] + of_z)


def reduced_form(
    data: Data,
    fit: Estimate,
    x: Array,
    z: Array,
    w: Operator,
    offset: Array,
    regimes: Array | None = None,
    *,
    spillover: Spillover | None = None,
    rough: bool = False,
) -> Array:
    """`offset` is each row's fixed effects and time lags, times their coefficients.

    `w` lags x. `regimes` and `spillover` are the fit's unless they are given.
    """
    spillover = spillover or fit.spillover(data, z)
    if spillover.spectral_radius >= 1:
        raise ValueError(
            "The spatial coefficient is outside the stable range of these weights, so "
            "there is no reduced form. Are they normalised like those of the fit?"
        )
    mean = _regression_part(data, fit, x, z, w, regimes) + offset
    return spillover.solver(rough=rough).solve(mean)


def fitted_offset(data: Data, fit: Estimate) -> Array:
    """The effects and factors, and the observed time lags times their coefficients."""
    effects = fit.u - data.net_of_effects(fit.u)
    return effects + data.time_lags.values @ fit.beta[data.time_places]


def _require_known_line(data: Data, z: Array) -> None:
    """Refuse a changed z where only its effect beyond a line has been estimated."""
    if not data.z_terms.k or data.z_in_x:
        return
    if len(z) != data.n or not np.allclose(np.sort(z, 0), np.sort(data.z.values, 0)):
        raise ValueError(
            "A prediction for a new z is not identified: without q, z's line cannot be "
            "told from its tie to the error, and z_spline and z_slopes hold only what "
            "lies beyond that line. Keep z as fitted, or fit with an instrument q."
        )


def predict(
    prepared: Prepared,
    fit: Estimate,
    design: Design | None,
    new: dict[str, Any],
    frame: pd.DataFrame | None,
    w: Any,
    ids: Any,
    regimes: Any,
) -> Array:
    """`new` maps "x" and "z" or "yend" to new values; `frame` holds a formula's."""
    data = prepared.data
    # The copula's z may be just a regressor, as yend is.
    is_regressor_only = data.z_in_x and (
        isinstance(fit, CopulaEstimate) or not isinstance(fit, ControlEstimate)
    )
    rows = read_new_data(
        prepared,
        design,
        Arguments.of(new, frame, w, ids, regimes),
        uses_z=data.uses_z or fit.psi_varies or data.z_with_past > 0,
        w_from_z=not (fit.psi_varies or is_regressor_only),
    )
    _require_known_line(data, rows.z)
    offset = rows.time_lags @ fit.beta[data.time_places]
    if data.absorbed is not None:
        offset += sum_of_effects(data.absorbed.own.effects(fit.u), rows.groups)
        if fit.common is not None:
            offset += fit.common.in_groups(data.absorbed.own.factors, rows.groups)
    first, *further = rows.lag_matrices
    is_as_fitted = tuple(rows.lag_matrices) == data.ws
    # Of these data, S reads the weights alone.
    weights = data if is_as_fitted else replace(data, w=first, further_w=tuple(further))
    spillover = fit.spillover(weights, rows.z)
    return reduced_form(
        data, fit, rows.x, rows.z, first, offset, rows.regimes, spillover=spillover
    )
