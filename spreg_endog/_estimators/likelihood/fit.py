"""From a likelihood's peak to an estimate and its covariance.

The steps depend on what is assumed of the errors:

    the errors are            the estimate is        and its covariance
    normal and alike          the peak               -H^-1
    alike ("qml")             the peak               a sandwich: quasi.py
    alike, with time lags     a root: recentred.py   a sandwich
      beside fixed effects
    unequal or correlated     a root: robust.py      a sandwich
"""

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import CovarianceEstimate
from ..._linalg.basis import symmetric_inverse
from ..._linalg.logdet import Accuracy
from ..control.control_terms import ControlEstimate
from ..estimate import Blocks, Maximised, Robustified
from ..psi import ConstantPsi
from ..solver import bread, sandwich
from .coordinates import Coordinates
from .function import Evaluation, Likelihood
from .quasi import quasi_score_variance
from .recentred import recentred_root
from .robust import has_working_filters, needs_robust_scores, robust_root
from .search import Solution


def estimate_from(
    likelihood: Likelihood, peak: Solution, names: tuple[str, ...], mode: str
) -> ControlEstimate:
    """`names` are those of theta, and `mode` is the argument logdet."""
    data = likelihood.data
    if needs_robust_scores(data):
        return _from_robust_scores(likelihood, peak, names, mode)
    is_likelihood = peak.logdets.of_w.is_likelihood
    if data.lags_meet_effects:
        peak, vm = recentred_root(likelihood, peak)
        is_likelihood = False
    else:
        vm = symmetric_inverse(-peak.at.hessian)
        if data.covariance.name == "qml":
            probed = peak.logdets.accuracy.probes > 0
            vm = sandwich(vm, quasi_score_variance(likelihood, peak.at, probed))
    to_user = Coordinates(likelihood, peak.at).to_user
    maximised = Maximised(
        logll=peak.height if is_likelihood else None,
        joint=likelihood.equations.h > 0,
        determinant=None if data.lags_meet_effects else peak.at.determinant,
        hessian_vm=_hessian_vm(likelihood, peak.at),
        accuracy=peak.logdets.accuracy,
        maxima=peak.maxima,
        plain=None if data.lags_meet_effects else peak.plain_determinant(),
    )
    spread = CovarianceEstimate(to_user @ vm @ to_user.T)
    converged = peak.converged and peak.at.converged
    return _estimate(likelihood, peak.at, spread, names, maximised, converged)


def _from_robust_scores(
    likelihood: Likelihood, peak: Solution, names: tuple[str, ...], mode: str
) -> ControlEstimate:
    root = robust_root(likelihood, peak.at, exact=mode == "exact")
    scores = root.scores()
    to_user = Coordinates(likelihood, scores.at).to_user
    spread, influence = scores.spread(to_user @ bread(scores.jacobian))
    robust = Robustified(
        influence=influence[:, likelihood.equations.reported(len(names))],
        accuracy=scores.accuracy,
        working_filters=has_working_filters(likelihood.data),
    )
    maximised = Maximised(
        logll=None,
        joint=likelihood.equations.h > 0,
        determinant=None,
        hessian_vm=_hessian_vm(likelihood, peak.at),
        accuracy=Accuracy(),
        maxima=(),
        robust=robust,
    )
    return _estimate(likelihood, scores.at, spread, names, maximised, root.converged)


def _hessian_vm(likelihood: Likelihood, at: Evaluation) -> Array:
    """Of the reported coefficients."""
    reported = likelihood.equations.reported(len(at.theta))
    to_user = Coordinates(likelihood, at).to_user[reported]
    return np.asarray(to_user @ symmetric_inverse(-at.hessian) @ to_user.T)


def _estimate(
    likelihood: Likelihood,
    at: Evaluation,
    spread: CovarianceEstimate,
    names: tuple[str, ...],
    maximised: Maximised,
    converged: bool,
) -> ControlEstimate:
    """The coefficients at this point. `spread` is of all the user's parameters."""
    data = likelihood.data
    equations = likelihood.equations
    values = equations.in_user_units(at.inner, at.theta, at.removed)[0]
    reported = equations.reported(len(names))
    k = data.regressors.k
    reach = max(
        [at.spillover.spectral_radius, *map(data.m.spectral_radius, at.filters)]
    )
    counts = spread.effective_clusters
    df = spread.df
    return ControlEstimate(
        blocks=Blocks(
            equations.names[:k],
            equations.names[k:],
            names,
            lam=data.error_lag,
            has_index=not isinstance(likelihood.model, ConstantPsi),
        ),
        betas=values[reported],
        vm=spread.vm[np.ix_(reported, reported)],
        df=None if df is None else df[reported],
        effective_clusters=None if counts is None else counts[reported],
        u=data.y - at.spillover.lag_of_y - data.regressors.values @ values[:k],
        xi=at.xi,
        psi_model=likelihood.model,
        converged=converged and reach < 1 - 1e-7,
        stage=equations.stage(at.inner, values, spread.vm, df),
        ml=maximised,
        control=equations.control,
    )
