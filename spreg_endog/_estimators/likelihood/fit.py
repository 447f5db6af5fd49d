"""This module turns the peak of a likelihood into an estimate and its covariance.

The steps depend on what is assumed of the errors. H is the Hessian.

    the errors are                  the estimate is        and its covariance
    normal and i.i.d.               the peak               -H^-1
    i.i.d. ("qml")                  the peak               a sandwich: quasi.py
    i.i.d., with fixed effects and  a root: recentred.py   a sandwich
      time lags or some filters
    heteroskedastic or correlated   a root: robust.py      a sandwich
"""

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..._covariance.kinds import CovarianceEstimate
from ..._linalg.basis import symmetric_inverse
from ..estimate import Blocks, Estimate, LikelihoodDetails, RobustDetails
from ..psi import ConstantPsi
from ..solver import bread, sandwich
from .coordinates import Coordinates
from .function import Evaluation, NormalLikelihood, largest_radius
from .quasi import quasi_score_variance
from .recentred import needed_recentring, recentred_root
from .robust import has_working_filters, robust_root
from .search import Solution, polish


def estimate_from(
    likelihood: NormalLikelihood, peak: Solution, names: tuple[str, ...], mode: str
) -> Estimate:
    """Return the estimate that the model's assumptions call for, given the peak.

    `names` are those of theta, and `mode` is the user's argument `logdet`.
    """
    data = likelihood.data
    joint = likelihood.equations.h > 0
    if data.covariance.allows_unequal_variances:
        root = robust_root(likelihood, peak.at, exact=mode == "exact")
        if not root.converged and thresholds().is_small(data.n):
            # The peak may be a rough one, which depends on the order of the rows.
            start = polish(likelihood, peak).at
            root = robust_root(likelihood, start, exact=mode == "exact")
        at = root.at
        converged = root.converged and not peak.at.has_no_maximum
        to_user = Coordinates(likelihood, at).to_user
        response = to_user @ bread(root.jacobian)
        covariance, influence = root.covariance(response)
        reported = likelihood.equations.reported(len(names))
        # The peak was found only roughly, so the scores' Jacobian stands in for H.
        inverse = (response @ to_user.T)[np.ix_(reported, reported)]
        robust = RobustDetails(
            influence=influence[:, reported],
            accuracy=root.accuracy,
            working_filters=has_working_filters(data),
        )
        ml = LikelihoodDetails(
            joint=joint, hessian_vm=(inverse + inverse.T) / 2, robust=robust
        )
    elif recentring := needed_recentring(likelihood, peak.at):
        recentred = recentred_root(recentring, peak)
        at, converged = recentred.at, recentred.converged
        to_user = Coordinates(likelihood, at).to_user
        vm = sandwich(to_user @ bread(recentred.jacobian), recentred.variance())
        covariance = CovarianceEstimate(vm)
        ml = LikelihoodDetails(
            joint=joint,
            hessian_vm=_hessian_vm(likelihood, at),
            determinant=at.determinant,
            accuracy=recentred.logdets.accuracy,
            maxima=peak.maxima,
        )
    else:
        at, converged = peak.at, peak.converged and peak.at.converged
        vm = symmetric_inverse(-at.hessian)
        if data.covariance.is_qml:
            probed = peak.logdets.accuracy.probes > 0
            vm = sandwich(vm, quasi_score_variance(likelihood, at, probed))
        to_user = Coordinates(likelihood, at).to_user
        covariance = CovarianceEstimate(to_user @ vm @ to_user.T)
        ml = LikelihoodDetails(
            joint=joint,
            hessian_vm=_hessian_vm(likelihood, at),
            logll=peak.height if peak.logdets.of_w.is_likelihood else None,
            determinant=at.determinant,
            plain=peak.plain_determinant(),
            accuracy=peak.logdets.accuracy,
            maxima=peak.maxima,
        )
    return _estimate(likelihood, at, covariance, names, ml, converged)


def _hessian_vm(likelihood: NormalLikelihood, at: Evaluation) -> Array:
    """Return -H^-1 for the reported coefficients, in the user's units."""
    reported = likelihood.equations.reported(len(at.theta))
    to_user = Coordinates(likelihood, at).to_user[reported]
    return np.asarray(to_user @ symmetric_inverse(-at.hessian) @ to_user.T)


def _estimate(
    likelihood: NormalLikelihood,
    at: Evaluation,
    covariance: CovarianceEstimate,
    names: tuple[str, ...],
    ml: LikelihoodDetails,
    converged: bool,
) -> Estimate:
    """Assemble the estimate at this point.

    `covariance` covers all the parameters, in the user's units. An estimate on the edge
    of the stable range is marked as not converged.
    """
    data = likelihood.data
    equations = likelihood.equations
    values = equations.in_user_units(at.inner, at.theta, at.removed)[0]
    reported = equations.reported(len(names))
    k = data.regressors.k
    radius = largest_radius(at.spillover, at.filters)
    counts = covariance.effective_clusters
    df = covariance.df
    return Estimate(
        blocks=Blocks(
            equations.names[:k],
            equations.names[k:],
            names,
            lam=data.error_lag,
            has_index=not isinstance(likelihood.model, ConstantPsi | None),
        ),
        betas=values[reported],
        vm=covariance.vm[np.ix_(reported, reported)],
        df=None if df is None else df[reported],
        effective_clusters=None if counts is None else counts[reported],
        u=data.y - at.spillover.lag_of_y - data.regressors.values @ values[:k],
        xi=at.xi,
        psi_model=likelihood.model,
        converged=converged and radius < 1 - 1e-7,
        stage=equations.stage(at.inner, values, covariance.vm, df),
        ml=ml,
        control=equations.control,
    )
