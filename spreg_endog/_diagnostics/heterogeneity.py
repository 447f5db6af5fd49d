"""This module tests whether the spatial coefficient psi differs between units.

In ML_EHSAR, psi_i = rho F(z_i'a). A curve in the effect of z, slopes that change with z
and a variance that does can each be mistaken for such heterogeneity. So a finding is
tested again in a model that allows for all three.
"""

from dataclasses import replace

import numpy as np

from .._base.coefficients import standard_errors
from .._base.notes import Note
from .._base.typing import Array
from .._covariance.kinds import CovarianceEstimate, Robust
from .._data.data import Data
from .._data.z_terms import ZTerms
from .._estimators.estimate import Estimate
from .._estimators.likelihood.coordinates import Coordinates
from .._estimators.likelihood.determinants import Known, LogDeterminants
from .._estimators.likelihood.function import NormalLikelihood
from .._estimators.likelihood.many_psi import (
    exact_determinant,
    probed_determinant,
    with_effects,
)
from .._estimators.likelihood.quasi import quasi_score_variance
from .._estimators.likelihood.robust import RobustScores, robust_root, rough_covariance
from .._estimators.likelihood.starts import peak_in_rho
from .._estimators.psi import IndexPsi, LinearPsi
from .._estimators.solver import bread, sandwich
from .._estimators.z_equation import Control
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._intervals.profile import likelihood_of
from ..exceptions import IdentificationWarning
from .curvature import spline_terms
from .record import LEVEL, Check, Diagnostic, Problem, can_refit


def _has_wald_test(fitted: Fitted) -> bool:
    """Tell whether a = 0 gives a constant psi at which all else is identified."""
    model = fitted.estimate.psi_model
    return (
        isinstance(model, IndexPsi)
        and not model.constant
        and 0 < model.link.cdf(0.0) < 1
    )


def _wald_suffices(fitted: Fitted) -> bool:
    return _has_wald_test(fitted) and not _index_is_imprecise(fitted, 0.5)


def _index_is_imprecise(fitted: Fitted, limit: float) -> bool:
    """Tell whether the standard error of some a_j z_j exceeds `limit` widths of F."""
    data, fit = fitted.data, fitted.estimate
    assert isinstance(fit.psi_model, IndexPsi)
    errors = standard_errors(fit.vm_of(fit.blocks.index).diagonal()[-data.z.k :])
    return not (errors * data.z.values.std(axis=0) < limit * fit.psi_model.width).all()


def heterogeneity_test(fitted: Fitted, kind: str = "auto") -> HypothesisTest:
    """Return the Wald or the score test that psi is the same for all units."""
    fit = fitted.estimate
    if kind == "wald" and not _has_wald_test(fitted):
        raise ValueError("The Wald test is not valid for this psi; use kind='score'.")
    if kind == "score" or (kind == "auto" and not _wald_suffices(fitted)):
        return _score_test(fitted.data, fit)
    return block_test("Heterogeneity (Wald)", "psi is constant", fit, fit.blocks.index)


def guarded_heterogeneity_test(fitted: Fitted) -> HypothesisTest:
    """Return the guarded score test, if the model's own test finds heterogeneity."""
    if not heterogeneity_test(fitted).pvalue < LEVEL:
        raise NotApplicableError("There is no heterogeneity to explain away.")
    return guarded_score_test(fitted.data, fitted.estimate)


def guarded_score_test(data: Data, fit: Estimate) -> HypothesisTest:
    """Return the score test of a psi linear in z, in a more general model.

    That model has `z_spline`, `z_slopes` and standard errors that allow for unequal
    variances.
    """
    count = data.z_terms.n_spline_terms // data.z.k or spline_terms(data)
    covariance = data.covariance
    if not covariance.allows_unequal_variances:
        singletons = covariance.singletons
        covariance = Robust.of(data.n, "white", corrected=True, singletons=singletons)
    control_spans_line = fit.stage is not None and not data.q.k
    guarded = replace(
        data,
        z_terms=ZTerms.of(data.x, data.z, count, slopes=True),
        z_in_x=data.z_in_x or not control_spans_line,
        covariance=covariance,
    )
    assert fit.control is not None
    control = Control.of(guarded, fit.control.degree)
    test = _score_test(guarded, replace(fit, control=control))
    return replace(test, name="Heterogeneity (guarded score)")


def _score_test(data: Data, fit: Estimate) -> HypothesisTest:
    """Return the score test of a constant psi against one that is linear in z.

    It needs no link function, so it is valid whatever form the model gives to psi.
    """
    assert fit.ml is not None
    if data.lags_meet_effects and not data.covariance.allows_unequal_variances:
        raise NotApplicableError(
            "With time lags and effects the test needs robust='white' or 'cluster', "
            "since there is no likelihood."
        )
    mode = "auto" if fit.ml.accuracy.probes else "exact"
    constant = likelihood_of(data, fit)
    z = data.z.values
    linear = constant.with_psi(LinearPsi(), (z - z.mean(axis=0)) / z.std(axis=0))
    tested = linear.equations.size + np.arange(data.z.k)
    scores = (
        _robust_scores
        if data.covariance.allows_unequal_variances
        else _likelihood_scores
    )
    score, covariance = scores(constant, linear, tested, mode)
    name = "Heterogeneity (score)"
    return zero_test(name, "psi is constant", score, covariance.vm, covariance.df)


def _likelihood_scores(
    constant: NormalLikelihood, linear: NormalLikelihood, tested: Array, mode: str
) -> tuple[Array, CovarianceEstimate]:
    """Return the scores of the `linear` psi's slopes, and their covariance.

    Both are taken at the maximum of the likelihood with a `constant` psi.
    """
    peak = peak_in_rho(constant, mode)
    spillover = linear.spillover(np.append(np.zeros(len(tested)), peak.at.theta))
    # z is at unit scale, so each parameter is about as precise as rho.
    vm = np.eye(len(tested) + 1) / -peak.at.concentrated().hessian[0, 0]
    probed = probed_determinant(spillover, vm, mode)
    plain = probed[0] if probed else exact_determinant(spillover)
    known = Known(with_effects(plain, spillover))
    logdets = LogDeterminants(known, peak.logdets.filters)
    at = linear.profile(spillover.theta, logdets, peak.at.filters)
    assert at is not None
    variance = quasi_score_variance(linear, at, mode == "auto")
    net = _net_of_others(at.hessian, tested)
    return at.in_all().gradient[tested], CovarianceEstimate(sandwich(net, variance))


def _robust_scores(
    constant: NormalLikelihood, linear: NormalLikelihood, tested: Array, mode: str
) -> tuple[Array, CovarianceEstimate]:
    """Return the robust scores and their covariance, at the root for a constant psi."""
    peak = peak_in_rho(constant, mode)
    root = robust_root(constant, peak.at, exact=False)
    if not root.converged:
        raise ValueError("The model with a constant psi did not converge.")
    at = root.at
    theta = np.append(np.zeros(len(tested)), at.theta)
    # Nothing is taken out of the tested parameters' columns.
    removed = np.insert(at.removed, [1] * len(tested), 0.0, axis=1)
    found = linear.densities(at.inner, theta, removed)
    assert found is not None
    coordinates = Coordinates(linear, found[0])
    rough_vm = rough_covariance(found[0].hessian)
    scores = RobustScores(coordinates, exact=False).at(coordinates.origin, rough_vm)
    net = _net_of_others(scores.jacobian, tested)
    return net @ scores.values, scores.covariance(net)[0]


def _net_of_others(jacobian: Array, tested: Array) -> Array:
    """Return the rows that remove the effect of the other estimates from the scores.

    They are [I, -J_to J_oo^-1], for the tested parameters t and the others o.
    """
    others = np.delete(np.arange(len(jacobian)), tested)
    among_others = jacobian[np.ix_(others, others)]
    rows = np.eye(len(jacobian))[tested]
    rows[:, others] = -jacobian[np.ix_(tested, others)] @ bread(-among_others)
    return rows


def _weak_index(fitted: Fitted) -> list[Note]:
    """Warn where the data cannot identify the coefficients a of the index."""
    data, fit = fitted.data, fitted.estimate
    model = fit.psi_model
    if not isinstance(model, IndexPsi):
        return []
    texts = []
    if abs(fit.rho) < 1.96 * standard_errors(fit.vm_of(fit.blocks.rho).diagonal())[0]:
        texts.append(
            "The index is not identified: rho is within two standard errors of zero. "
            "Either there is no spillover, or rho and the index trade off; psi_frame() "
            "may still be precise."
        )
    intercept = "" if model.constant else ", or try index_constant=True"
    shares = model.shares(fit.theta, data.z.values)
    if np.mean((shares > 0.02) & (shares < 0.98)) < 0.1:
        texts.append(
            "The index is not identified: the link is saturated (near 0 or 1) for over "
            "90% of units, so the likelihood is flat. If z is far from zero, centre "
            f"it{intercept}."
        )
    elif not texts and _index_is_imprecise(fitted, 10):
        texts.append(
            "The index diverges: the link is saturated (at 0 or 1) for some values "
            "of z, so any steeper index fits as well. Read psi_frame(), not the index "
            f"coefficients{intercept}."
        )
    return [(IdentificationWarning, text) for text in texts]


def _can_test_by_score(fitted: Fitted) -> bool:
    return fitted.estimate.psi_varies and can_refit(fitted) and fitted.is_stable


def _problem(fitted: Fitted) -> Problem:
    return Problem(
        "heterogeneity that vanishes once z has terms of its own",
        note="That heterogeneity may only be a nonlinear effect of z (z_spline), or a "
        "slope (z_slopes) or a variance that changes with z.",
    )


DIAGNOSTIC = Diagnostic(
    [
        Check(
            heterogeneity_test,
            is_run=lambda fitted: _wald_suffices(fitted) or _can_test_by_score(fitted),
            is_free=_wald_suffices,
        ),
        Check(
            guarded_heterogeneity_test,
            _problem,
            is_run=_can_test_by_score,
            is_reversed=True,
        ),
    ],
    warnings=[_weak_index],
)
