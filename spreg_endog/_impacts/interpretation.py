"""This module gives y's equation under each interpretation of z's control term.

Let z = X2 Gamma + residual be the first stage. The control function model is

    S y = X beta + (z - X2 Gamma) delta + xi

As fitted, the control term is part of the error, which stays the same when a policy
moves z. Without an instrument q, the same fit is also one in which z is exogenous and
affects y directly:

    S y = X beta - X2 Gamma delta + z delta + xi

Any powers of the control term, and its lag by M, stay in the error in both cases.
"""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .._data.data import Columns, Data
from .._estimators.control.filtered_iv import covariance_with_gamma
from .._estimators.estimate import Estimate
from .._estimators.iv import fit_iv


@dataclass(frozen=True)
class Interpretation:
    """An interpretation holds the coefficients that a scenario applies.

    Attributes
    ----------
    slopes : array
        The coefficients of the regressors, followed by the direct effect of each z.
    vm : array
        The covariance of `slopes` followed by the parameters of S.
    df : array or None
        The degrees of freedom of each of these, or None for normal intervals.
    """

    slopes: Array
    vm: Array
    df: Array | None


def _selection(data: Data, fit: Estimate) -> Array:
    """Return the matrix that maps `betas` to the parameters of `as_fitted`."""
    identity = np.eye(len(fit.betas))
    for_z = np.zeros((data.z.k, len(fit.betas)))
    return np.vstack([identity[fit.blocks.regressors], for_z, identity[fit.blocks.psi]])


def as_fitted(data: Data, fit: Estimate) -> Interpretation:
    """Return the interpretation in which z acts directly only as a regressor."""
    jacobian = _selection(data, fit)
    slopes = np.append(fit.beta, np.zeros(data.z.k))
    return Interpretation(slopes, _sandwich(jacobian, fit.vm), fit.df_of(jacobian))


def _sandwich(jacobian: Array, vm: Array) -> Array:
    """Return J V J', leaving out uninvolved parameters, whose variance may be NaN."""
    involved = jacobian.any(axis=0)
    jacobian = jacobian[:, involved]
    return np.asarray(jacobian @ vm[np.ix_(involved, involved)] @ jacobian.T)


def excludes_direct_effect(data: Data, fit: Estimate) -> bool:
    """Say whether z has a control term, but is no regressor."""
    return fit.control is not None and len(fit.delta) > 0 and not data.z_in_x


def has_two_interpretations(data: Data, fit: Estimate) -> bool:
    """Say whether the data cannot tell z's direct effect from its endogeneity.

    An instrument q can tell them apart. So can the copula, whose control term is not
    linear in z.
    """
    is_linear = fit.copula is None
    return excludes_direct_effect(data, fit) and is_linear and data.q.k < data.z.k


def joint_vm(data: Data, fit: Estimate) -> Array:
    """Return the joint covariance of `betas` and each z's Gamma, without a copula."""
    stage = fit.stage
    assert stage is not None
    if stage.joint_vm is not None:
        return stage.joint_vm
    # An IV fit keeps only its own block, and its lambda plays no part here.
    assert fit.iv is not None
    count = fit.iv.design.shape[1]
    design = Columns(fit.iv.design, fit.blocks.names[:count])
    influence = fit_iv(design, data.y, fit.iv.instruments.basis.q)[1]
    found = covariance_with_gamma(data, stage, fit.iv.noise(influence))
    across = np.zeros((len(fit.betas), stage.table.betas.size))
    across[:count] = found[:count, count:]
    return np.block([[fit.vm, across], [across.T, found[count:, count:]]])


def as_direct(data: Data, fit: Estimate) -> Interpretation:
    """Return the interpretation in which delta is z's direct effect.

    The effect of x is then beta - Gamma delta.
    """
    assert fit.stage is not None
    n_z = data.z.k
    n_regressors = len(fit.beta)
    delta = fit.delta[:n_z]
    delta_places = fit.blocks.controls.start + np.arange(n_z)
    # These are the places among the regressors of X2's columns, apart from q.
    places = data.effects()[1][:, : data.intercept.k + data.x.k, 0].ravel()
    if data.n_time_lagged_z:
        places = np.append(places, np.arange(n_regressors)[data.time_places])
    gamma = fit.stage.table.betas

    slopes = np.append(fit.beta, delta)
    slopes[places] -= gamma[: len(places)] @ delta
    in_betas = _selection(data, fit)
    in_betas[n_regressors + np.arange(n_z), delta_places] = 1.0
    in_betas[np.ix_(places, delta_places)] = -gamma[: len(places)]
    in_gamma = np.zeros((len(in_betas), n_z, len(gamma)))
    in_gamma[places, :, np.arange(len(places))] = -delta
    jacobian = np.hstack([in_betas, in_gamma.reshape(len(in_betas), -1)])
    vm = _sandwich(jacobian, joint_vm(data, fit))
    return Interpretation(slopes, vm, fit.df_of(in_betas))
