"""The coefficients of y's equation, under each reading of z's control.

    S y = X beta + (z - X2 Gamma) delta + xi

As fitted, the control is part of the error, which stays put when a policy moves z.
Without q the same fit is also one in which z is exogenous and acts directly:

    S y = X beta - X2 Gamma delta + z delta + xi

Any powers of the control, and its lag by M, stay in the error under both readings.
"""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .._data.data import Columns, Data
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.filtered_iv import _with_gamma
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.estimate import Estimate
from .._estimators.iv import fit_iv


@dataclass(frozen=True)
class Interpretation:
    """`slopes` are of the regressors and then of z. `vm` is of those and then theta."""

    slopes: Array
    vm: Array
    # Of each of those, for Student's t; None for the normal.
    df: Array | None


def _selection(data: Data, fit: Estimate) -> Array:
    """The matrix that takes `betas` to a reading's parameters, with zeros for z's."""
    identity = np.eye(len(fit.betas))
    for_z = np.zeros((data.z.k, len(fit.betas)))
    return np.vstack([identity[fit.blocks.regressors], for_z, identity[fit.blocks.psi]])


def as_fitted(data: Data, fit: Estimate) -> Interpretation:
    """z acts directly only where it is a regressor."""
    jacobian = _selection(data, fit)
    slopes = np.append(fit.beta, np.zeros(data.z.k))
    return Interpretation(slopes, _sandwich(jacobian, fit.vm), fit.df_of(jacobian))


def _sandwich(jacobian: Array, vm: Array) -> Array:
    """J V J'. A parameter that is not involved may have no variance."""
    involved = jacobian.any(axis=0)
    jacobian = jacobian[:, involved]
    return np.asarray(jacobian @ vm[np.ix_(involved, involved)] @ jacobian.T)


def excludes_direct_effect(data: Data, fit: Estimate) -> bool:
    """Whether z has a control, but is no regressor."""
    return isinstance(fit, ControlEstimate) and len(fit.delta) > 0 and not data.z_in_x


def has_two_readings(data: Data, fit: Estimate) -> bool:
    """q can tell them apart, and so can the copula, whose control is not linear."""
    is_linear = not isinstance(fit, CopulaEstimate)
    return excludes_direct_effect(data, fit) and is_linear and data.q.k < data.z.k


def _joint_vm(data: Data, fit: Estimate) -> Array:
    """The covariance of `betas` and each z's Gamma."""
    stage = fit.stage
    assert stage is not None
    if stage.joint_vm is not None:
        return stage.joint_vm
    # An IV fit keeps only its own block, and its lambda plays no part here.
    assert fit.iv is not None
    count = fit.iv.design.shape[1]
    design = Columns(fit.iv.design, fit.blocks.names[:count])
    influence = fit_iv(design, data.y, fit.iv.instruments.basis.q)[1]
    found = _with_gamma(data, stage, fit.iv.noise(influence))
    across = np.zeros((len(fit.betas), stage.table.betas.size))
    across[:count] = found[:count, count:]
    return np.block([[fit.vm, across], [across.T, found[count:, count:]]])


def as_direct(data: Data, fit: Estimate) -> Interpretation:
    """delta is z's direct effect, and x's is beta - Gamma delta."""
    assert fit.stage is not None
    n_z = data.z.k
    n_regressors = len(fit.beta)
    delta = fit.delta[:n_z]
    delta_places = fit.blocks.controls.start + np.arange(n_z)
    # Where the columns of X2, bar q, are among the regressors.
    places = data.effects()[1][:, : data.intercept.k + data.x.k, 0].ravel()
    if data.z_with_past:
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
    vm = _sandwich(jacobian, _joint_vm(data, fit))
    return Interpretation(slopes, vm, fit.df_of(in_betas))
