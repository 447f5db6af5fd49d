"""Average impacts of a variable through all its terms, with delta-method variances.

If a variable moves column k by d_k, its effects are S^-1 B with

    B = sum over k and s of diag(beta_ks) W^s diag(d_k)  +  diag(psi'(z) d_z Wy)

Each row of beta_ks is its regime's, and y is the reduced form. The direct impact is
tr(S^-1 B) / n and the total 1'S^-1 B 1 / n. For a given psi both are linear in beta.
"""

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._inputs.changes import Changes
from .._linalg.operator import Diagonals
from .._tables.coefficients import standard_errors
from .impacts import KINDS, require_stable, with_intervals
from .multipliers import EXACT, probed_diagonals, unit_diagonals
from .predict import fitted_offset


def _psi_slopes(data: Data, fit: Estimate, theta: Array) -> Array:
    """Of each unit's psi in each of its z."""
    assert fit.psi_model is not None
    z, values = data.z.values, fit.psi_model.values
    steps = np.diag(1e-4 * z.std(axis=0))
    rises = [values(theta, z + step) - values(theta, z - step) for step in steps]
    return np.column_stack(rises) / (2 * steps.diagonal())


def _multipliers(
    data: Data, fit: Estimate, changes: Changes, theta: Array, diagonals: Array
) -> Array:
    """By variable, for direct and total: the weight of each of beta, and then of 1."""
    w, z, n = data.w, data.z.values, data.n
    psi = 0.0 if fit.psi_model is None else fit.psi_model.values(theta, z)
    solver = w.solver(psi)
    # What a shock to each unit does to itself, and to all units together.
    reach = np.array([diagonals[:, 0], solver.solve(np.ones(n), transpose=True)])
    codes = data.regimes.codes if data.regimes else np.zeros(n, int)
    places = data.effects()[1][:, data.intercept.k :]
    out = np.zeros((len(changes.moves), 2, len(fit.beta) + 1))
    for regime, order in np.ndindex(data.n_regimes, 1 + data.slx_lags):
        weights = reach * (codes == regime)
        for _ in range(order):
            weights[1] = w.matrix.T @ weights[1]
        if order:
            weights[0] = diagonals[:, 1 + (order - 1) * data.n_regimes + regime]
        for row, moves in zip(out, changes.moves.values(), strict=True):
            for j, change in moves.items():
                if j < places.shape[1] and (at := places[regime, j, order]) >= 0:
                    row[:, at] = weights @ change / n
    if np.ndim(psi):
        slopes, mean = _psi_slopes(data, fit, theta), data.regressors.values
        lagged = solver.spill(np.column_stack([mean, fitted_offset(data, fit)]))
        for row, moves in zip(out, changes.moves.values(), strict=True):
            for j in (j for j in moves if j >= data.x.k):
                row += (reach * slopes[:, j - data.x.k] * moves[j]) @ lagged / n
    return out


def _direct_weights(data: Data, fit: Estimate, changes: Changes) -> Array:
    """Roughly, the diagonals' weights in the direct impacts: variables, units, lags."""
    codes = data.regimes.codes if data.regimes else 0
    places = data.effects()[1][:, data.intercept.k :]
    betas = np.where(places >= 0, fit.beta[places], 0.0)
    out = np.zeros((len(changes.moves), data.n, 1 + data.slx_lags))
    varies = np.ndim(fit.psi(data.z.values))
    paths = _psi_slopes(data, fit, fit.theta) * data.wy.values if varies else None
    for row, moves in zip(out, changes.moves.values(), strict=True):
        for j, change in moves.items():
            if j < places.shape[1]:
                row += betas[codes, j] * change[:, None]
            if paths is not None and j >= data.x.k:
                row[:, 0] += paths[:, j - data.x.k] * change
    return out / data.n


def _table(data: Data, fit: Estimate, changes: Changes, diagonals: Diagonals) -> Array:
    """By variable: the three impacts, and then their standard errors."""
    beta, spatial = np.append(fit.beta, 1.0), fit.blocks.psi

    def at(shift: Array) -> Array:
        moved = diagonals.values + diagonals.slopes @ shift
        found = _multipliers(data, fit, changes, fit.theta + shift, moved)
        return np.stack([found[:, 0], found[:, 1] - found[:, 0], found[:, 1]], axis=1)

    # The gradient in psi's parameters is numerical, with steps that barely move psi.
    z, centre = data.z.values, at(0 * fit.theta)
    room = (1 - data.w.reach(fit.psi(z))) / data.w.spectrum.bound
    sizes = np.abs(fit.psi_jacobian(z)).max(axis=0, initial=1e-8)
    gradient = [centre[..., :-1]]
    for step in np.diag(1e-4 * room / sizes):
        gradient.append(((at(step) - at(-step)) @ beta / (2 * step.sum()))[..., None])
    slopes, vm = (
        np.concatenate(gradient, axis=-1),
        fit.vm_of(fit.blocks.regressors, spatial),
    )
    variances = np.einsum("vkp,pq,vkq->vk", slopes, vm, slopes)
    rounding = 1e-12 * slopes**2 @ abs(vm.diagonal())
    errors = standard_errors(np.where(variances < -rounding, variances, abs(variances)))
    return np.hstack([centre @ beta, errors])


def marginal_impacts(
    data: Data, fit: Estimate, changes: Changes, method: str, level: float | None
) -> pd.DataFrame:
    require_stable(data, fit)
    left_out, z, found = dict(changes.left_out), data.z.values, None
    # Probes give W^s S^-1. It is S^-1 W^s only under one rho and one regime.
    if not (data.slx_lags and (data.regimes or np.ndim(fit.psi(z)))):
        found = probed_diagonals(
            data,
            fit,
            method,
            _direct_weights(data, fit, changes),
            lambda units: _table(data, fit, changes, units)[:, 3:5].min(axis=1),
        )
    elif method == "approx":
        raise ValueError(
            "With slx_lags beside regimes or a varying psi, marginal impacts are "
            "always exact. Use method='auto', or impacts()."
        )
    groups = data.regimes.codes if data.regimes else None
    diagonals, report = found or (unit_diagonals(data, fit, groups), EXACT)
    frame = pd.DataFrame(
        _table(data, fit, changes, diagonals),
        pd.Index(list(changes.moves), name="variable"),
        [*KINDS, *(f"{kind}_se" for kind in KINDS)],
    )
    for name, moves in changes.moves.items() if np.ndim(fit.psi(z)) else ():
        if max(moves, default=-1) < data.x.k:
            continue
        if name in changes.switches:
            left_out[name] = "psi is not linear in its categories"
        elif data.absorbed is not None:
            left_out[name] = "its path through psi would carry the effects' own noise"
    frame = frame.drop(index=list(left_out), errors="ignore")
    frame.attrs.update(report, left_out=left_out)
    return with_intervals(frame, level)
