"""This module computes the average impacts of a variable through all its terms.

If a variable moves column k by d_k, its effects are S^-1 B with

    B = sum over k and s of diag(beta_ks) W^s diag(d_k)  +  diag(psi'(z) d_z Wy)

z's own terms join the first sum, through their derivatives. Each row of beta_ks is its
regime's, and y is the reduced form. The direct impact is tr(S^-1 B) / n and the total
1'S^-1 B 1 / n. For a given S both are linear in beta.
"""

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.spillover import Spillover
from .._linalg.operator import Diagonals
from .column_changes import ColumnChanges
from .direct_and_indirect import COLUMNS, with_intervals
from .multipliers import (
    EXACT,
    ProbeReport,
    mean_diagonals,
    probed_diagonals,
    unit_diagonals,
)
from .shared import central_differences, delta_method, require_stable


def _slope_places(data: Data) -> Array:
    """Return the place of beta_ks among the regressors, or -1 if there is no such term.

    The shape is (regimes, columns of x and z, 1 + slx_lags).
    """
    places = np.full((data.n_regimes, data.x.k + data.z.k, 1 + data.slx_lags), -1)
    has_terms = np.append(np.ones(data.x.k, bool), data.linear_z)
    places[:, has_terms] = data.effects()[1][:, data.intercept.k :]
    return places


def _psi_slopes(spillover: Spillover) -> Array:
    """Return the derivative of each unit's psi in each z, by central differences."""
    model = spillover.model
    assert model is not None
    theta, z = spillover.theta, spillover.z
    steps = 1e-4 * z.std(axis=0)
    return central_differences(lambda step: model.values(theta, z + step), steps)


def _multipliers(
    fit: Estimate, spillover: Spillover, changes: ColumnChanges, diagonals: Array
) -> Array:
    """Return the weights on (beta, 1) that give the impacts.

    The shape is (variables, 3 kinds of impact, coefficients + 1). The first column of
    `diagonals` is the diagonal of S^-1. The others are those of S^-1 W^s, by order s
    and then by regime.
    """
    data = spillover.data
    solver = spillover.solver()
    column_sums = solver.solve(np.ones(data.n), transpose=True)
    places = _slope_places(data)
    shape = (len(changes.moves), len(fit.beta) + 1)
    direct = np.zeros(shape)
    total = np.zeros(shape)

    for regime, order in np.ndindex(data.n_regimes, 1 + data.slx_lags):
        # These are the effects of a rise in one unit's column, on it and on all units.
        in_regime = data.regime_codes == regime
        on_itself = diagonals[:, 0] * in_regime
        if order:
            on_itself = diagonals[:, 1 + (order - 1) * data.n_regimes + regime]
        on_all = column_sums * in_regime
        for _ in range(order):
            on_all = data.w.matrix.T @ on_all
        for variable, column, change in changes:
            # A z that is no regressor has no place, and some columns have no lag.
            place = places[regime, column, order]
            if place >= 0:
                direct[variable, place] = on_itself @ change
                total[variable, place] = on_all @ change

    for variable, column, change in changes:
        of_terms = data.z_terms.derivatives(data.x.values, data.z.values, column)
        for term, slope in of_terms.items():
            place = data.z_term_places.start + term
            direct[variable, place] += diagonals[:, 0] @ (slope * change)
            total[variable, place] += column_sums @ (slope * change)

    if fit.psi_varies:
        psi_slopes = _psi_slopes(spillover)
        # This writes Wy = W S^-1 (X beta + fixed effects) as weights on (beta, 1).
        effects = fit.u - data.net_of_effects(fit.u)
        mean = np.column_stack([data.regressors.values, effects])
        lag_of_y = solver.spill(mean)
        for variable, column, change in changes:
            if column >= data.x.k:
                psi_change = psi_slopes[:, column - data.x.k] * change
                direct[variable] += (diagonals[:, 0] * psi_change) @ lag_of_y
                total[variable] += (column_sums * psi_change) @ lag_of_y
    return np.stack([direct, total - direct, total], axis=1) / data.n


def _impacts_and_gradient(
    data: Data, fit: Estimate, changes: ColumnChanges, diagonals: Diagonals
) -> tuple[Array, Array]:
    """Return the impacts, of shape (variables, 3), and their gradients in `betas`.

    The gradients are exact in beta, and central differences in the parameters of S.
    """
    spillover = fit.spillover(data)
    beta_and_one = np.append(fit.beta, 1.0)

    def shifted(step: Array) -> Array:
        moved = diagonals.values + diagonals.slopes @ step
        multipliers = _multipliers(
            fit, spillover.moved(fit.theta + step), changes, moved
        )
        return np.asarray(multipliers @ beta_and_one)

    multipliers = _multipliers(fit, spillover, changes, diagonals.values)
    gradient = np.zeros((*multipliers.shape[:2], len(fit.betas)))
    gradient[..., fit.blocks.regressors] = multipliers[..., :-1]
    if len(fit.theta):
        steps = spillover.steps(1e-4)
        gradient[..., fit.blocks.psi] = central_differences(shifted, steps)
    return multipliers @ beta_and_one, gradient


def _std_err(fit: Estimate, gradient: Array) -> Array:
    """Return the standard errors of impacts that have these gradients in `betas`."""
    blocks = (fit.blocks.regressors, fit.blocks.psi)
    return delta_method(gradient[..., fit.blocks.places(*blocks)], fit.vm_of(*blocks))


def _direct_weights(data: Data, fit: Estimate, changes: ColumnChanges) -> Array:
    """Return the approximate weight of each diagonal entry in the direct impacts.

    The shape is (variables, n, 1 + slx_lags). The weights only decide how accurately
    the diagonals must be estimated.
    """
    places = _slope_places(data)
    betas = np.where(places >= 0, fit.beta[places], 0.0)
    through_psi = None
    if fit.psi_varies:
        through_psi = _psi_slopes(fit.spillover(data)) * data.wy.values
    weights = np.zeros((len(changes.moves), data.n, 1 + data.slx_lags))
    for variable, column, change in changes:
        weights[variable] += betas[data.regime_codes, column] * change[:, None]
        if through_psi is not None and column >= data.x.k:
            weights[variable, :, 0] += through_psi[:, column - data.x.k] * change
    return weights / data.n


def _for_every_unit(means: Diagonals, n: int) -> Diagonals:
    """Repeat one row of mean diagonals for each of n units."""
    return Diagonals(
        np.broadcast_to(means.values, (n, *means.values.shape[1:])),
        np.broadcast_to(means.slopes, (n, *means.slopes.shape[1:])),
    )


def _diagonals(
    data: Data, fit: Estimate, changes: ColumnChanges, method: str
) -> tuple[Diagonals, ProbeReport]:
    """Return the diagonals of S^-1 W^s, by the cheapest accurate method."""
    regimes = data.regimes.codes if data.regimes else None
    # Stochastic trace estimation gives W^s S^-1, which equals S^-1 W^s only under one
    # rho and one regime.
    if data.slx_lags and (data.regimes or fit.psi_varies):
        if method == "approx":
            raise ValueError(
                "With slx_lags beside regimes or a varying psi, marginal impacts are "
                "always exact. Use method='auto', or impacts()."
            )
        return unit_diagonals(data, fit, regimes), EXACT

    def least_std_err(diagonals: Diagonals) -> Array:
        """Return the smaller standard error of each direct and indirect impact."""
        by_unit = _for_every_unit(diagonals, data.n)
        gradient = _impacts_and_gradient(data, fit, changes, by_unit)[1]
        return np.asarray(_std_err(fit, gradient)[:, :2].min(axis=1))

    weights = _direct_weights(data, fit, changes)
    if data.further_w and changes.moves and not (data.regimes or data.z_terms.k):
        alike = weights.mean(axis=1, keepdims=True)
        if np.allclose(weights, alike, rtol=1e-6, atol=0):
            # With several matrices only traces can be estimated, and here they suffice.
            means, report = mean_diagonals(data, fit, method, alike, least_std_err)
            columns = slice(1 + data.slx_lags)
            means = Diagonals(means.values[:, columns], means.slopes[:, columns])
            return _for_every_unit(means, data.n), report
    probed = probed_diagonals(data, fit, method, weights, least_std_err)
    return probed or (unit_diagonals(data, fit, regimes), EXACT)


def _left_out(data: Data, fit: Estimate, changes: ColumnChanges) -> dict[str, str]:
    """Return the variables that get no row, each with the reason."""
    reasons = dict(changes.left_out)
    for name, moves in changes.moves.items():
        moves_z = max(moves, default=-1) >= data.x.k
        moves_psi = fit.psi_varies and moves_z
        if moves_z and data.z_terms.k and not data.z_in_x:
            reasons[name] = (
                "without an instrument q, its linear effect cannot be told from its "
                "correlation with the error"
            )
        elif moves_z and data.z_terms.k and name in changes.switches:
            reasons[name] = "z's own terms are not linear in its categories"
        elif moves_psi and name in changes.switches:
            reasons[name] = "psi is not linear in its categories"
        elif moves_psi and data.absorbed is not None:
            reasons[name] = "its path through psi would carry the fixed effects' noise"
    return reasons


def marginal_impacts(
    data: Data, fit: Estimate, changes: ColumnChanges, method: str, level: float | None
) -> pd.DataFrame:
    """Return a frame with the average impacts of each variable in `changes`.

    ``attrs["df"]`` lists each row's degrees of freedom, or is None for normal
    intervals.
    """
    require_stable(data, fit)
    diagonals, report = _diagonals(data, fit, changes, method)
    impacts, gradient = _impacts_and_gradient(data, fit, changes, diagonals)
    table = np.hstack([impacts, _std_err(fit, gradient)])
    names = pd.Index(list(changes.moves), name="variable")
    left_out = _left_out(data, fit, changes)
    shown = ~names.isin(list(left_out))
    frame = pd.DataFrame(table[shown], names[shown], COLUMNS)
    df = fit.df_of(np.abs(gradient[shown]).sum(axis=1))
    frame.attrs.update(
        report, left_out=left_out, df=None if df is None else df.tolist()
    )
    return with_intervals(frame, level, df)
