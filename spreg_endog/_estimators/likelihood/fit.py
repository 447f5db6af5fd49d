"""From a likelihood's peak to an estimate and its covariance.

the errors are            the estimate is        and its covariance
normal and alike          the peak               -H^-1
alike ("qml")             the peak               a sandwich: quasi.py
alike, with time lags     a root: recentred.py   a sandwich
  beside fixed effects
"""

import numpy as np

from ..._base.typing import Array
from ..._linalg.basis import symmetric_inverse
from ..control.terms import ControlEstimate
from ..estimate import Blocks, Maximised
from ..psi import ConstantPsi
from ..solver import sandwich
from .function import Likelihood
from .quasi import quasi_score_variance
from .recentred import recentred_root
from .search import Solution


def estimate_from(
    likelihood: Likelihood, peak: Solution, names: tuple[str, ...]
) -> ControlEstimate:
    """`names` are those of theta."""
    data = likelihood.data
    if data.past is not None and data.projection.rank:
        root, vm = recentred_root(likelihood, peak)
        return _estimate(likelihood, root, vm, names, logll=None)
    vm = symmetric_inverse(-peak.at.hessian)
    if data.covariance.robust:
        probed = peak.logdets.accuracy.probes > 0
        vm = sandwich(vm, quasi_score_variance(likelihood, peak.at, probed))
    logll = peak.height if peak.logdets.of_w.is_likelihood else None
    return _estimate(likelihood, peak, vm, names, logll)


def _estimate(
    likelihood: Likelihood,
    solution: Solution,
    vm: Array,
    names: tuple[str, ...],
    logll: float | None,
) -> ControlEstimate:
    """The solution and its covariance `vm`, in the user's units and order."""
    data, equations, at = likelihood.data, likelihood.equations, solution.at
    values, to_user = equations.in_user_units(at.inner, at.theta, at.removed)
    vm = to_user @ vm @ to_user.T
    hessian_vm = to_user @ symmetric_inverse(-at.hessian) @ to_user.T
    stage = equations.stage(at.inner, values, vm)
    reported = equations.reported(len(names))
    k = data.regressors.k
    reach = max([at.spillover.reach, *map(data.m.reach, at.filters)])
    return ControlEstimate(
        blocks=Blocks(
            equations.names[:k],
            equations.names[k:],
            names,
            lam=data.error_lag,
            has_index=not isinstance(likelihood.model, ConstantPsi),
        ),
        betas=values[reported],
        vm=vm[np.ix_(reported, reported)],
        u=data.y - at.spillover.lag_of_y - data.regressors.values @ values[:k],
        xi=at.xi,
        psi_model=likelihood.model,
        converged=solution.converged and at.converged and reach < 1 - 1e-7,
        stage=stage,
        ml=Maximised(
            logll=logll,
            joint=stage is not None,
            determinant=at.determinant,
            hessian_vm=hessian_vm[np.ix_(reported, reported)],
            accuracy=solution.logdets.accuracy,
            maxima=solution.maxima,
        ),
        control=equations.control,
    )
