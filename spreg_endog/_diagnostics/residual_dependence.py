"""This module computes the statistics for spatial dependence left in residuals.

spreg's and esda's Moran tests take the residuals to come from least squares. These
allow for the estimator, for fixed effects, and for the pairs of rows whose errors the
covariance lets be correlated. Such pairs are left out of every statistic.
"""

import numpy as np

from .._base.typing import Array, Matrix
from .._covariance.kinds import ResidualSum
from .._covariance.quadratic import QuadraticForms
from .._data.data import Data
from .._estimators.control.filtered_noise import FilteredNoise, linear_terms, moments_at
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.steps import SARARModel
from .._estimators.lambda_moments import (
    invert,
    minimise,
    moment_polynomials,
    moment_weight,
    projection_bias,
    robust_forms,
    uncorrelated_forms,
)
from .._estimators.z_equation import ZEquation
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._linalg.basis import Basis, orthonormal
from .._linalg.operator import Operator
from .._linalg.square import Symmetric, square, symmetric_part
from .moran import MoranMoments, after_likelihood, after_robust_scores, robust_moran

NO_DEPENDENCE = "no spatial dependence"
_BEYOND_LAMBDA = "none beyond lambda"


def _require_independence_as_null(data: Data) -> None:
    """Refuse the test if the correlated pairs cover the links, so that none is left.

    A kernel alone is there to allow for spatial dependence, so the plain test still
    answers a question: whether there is any.
    """
    if data.covariance.corrected:
        raise NotApplicableError(
            "The clusters or the kernel already allow for correlation between nearly "
            "all linked units, which leaves no spatial dependence to test."
        )


def _uncorrelated(data: Data, a: Matrix) -> Matrix | None:
    """Return A without the correlated pairs, or None for a test of independence."""
    if data.covariance.independent:
        return None
    formed = symmetric_part(a.w.matrix) if isinstance(a, Symmetric) else a
    remaining = data.covariance.without_correlated_pairs_or_none(formed)
    if remaining is None:
        _require_independence_as_null(data)
    return remaining


def _uncorrelated_forms(data: Data) -> QuadraticForms | None:
    """Return lambda's two quadratic moments without the correlated pairs, or None."""
    if data.covariance.independent:
        return None
    forms = uncorrelated_forms(data)
    if forms is None:
        _require_independence_as_null(data)
    return forms


def _robust_weight(
    data: Data, forms: QuadraticForms, e: Array, linear: list[ResidualSum]
) -> Array:
    """Return the inverse covariance of quadratic forms in e plus their linear terms."""
    quadratic = forms.robust_covariance(data.covariance, e, data.df())
    covariance = quadratic + data.covariance_of(linear)
    if np.linalg.eigvalsh(covariance)[0] < -1e-9 * np.trace(covariance):
        raise ValueError(
            "The clusters or the kernel give the moments for lambda a negative "
            "variance."
        )
    return invert(covariance)


def _j_of(
    data: Data, moments: Array, weight: Array, near: float | None = None
) -> float:
    """Return the J statistic of two moments for one coefficient."""
    if np.linalg.matrix_rank(weight / np.abs(weight).max(), 1e-11, hermitian=True) < 2:
        raise NotApplicableError("With this m the two moments for lambda coincide.")
    return max(minimise(moments, weight, data.m, near)[1], 0.0)


def _beyond(data: Data, u: Array, lam: float, design: Array, influence: Array) -> float:
    """Return J for the residuals u, which have the spatial coefficient `lam`.

    They come from a regression on `design`, whose estimation error is influence'e.
    """
    remaining = _uncorrelated_forms(data)
    forms = remaining or robust_forms(data, every_pair=True)
    lagged = data.within(data.m.lag(u))
    u = data.within(u)
    e = u - lam * lagged
    weight, linear = moment_weight(forms, e, design, influence)
    if remaining is not None:
        weight = _robust_weight(data, forms, e, [ResidualSum.single(linear, e)])
    moments = moment_polynomials(forms, u, lagged)
    moments[:, 0] += projection_bias(forms, e, orthonormal(influence).q)
    return _j_of(data, moments, weight)


def _beyond_filtered(data: Data, noise: FilteredNoise) -> float:
    """Return J for IV with control terms. Under independence the fit has found it."""
    forms = _uncorrelated_forms(data)
    if forms is None:
        return max(noise.j, 0.0)
    step = noise.step
    moments, images, _ = moments_at(forms, step, noise.lagged_u)
    linear = noise.at_true_lambda(linear_terms(step, images))
    return _j_of(data, moments, _robust_weight(data, forms, step.xi, linear), step.lam)


def _after_lambda(data: Data, fit: Estimate) -> HypothesisTest:
    """Test for dependence beyond lambda, after one of the IV estimators."""
    assert fit.iv is not None
    if isinstance(fit.iv.noise, FilteredNoise):
        statistic = _beyond_filtered(data, fit.iv.noise)
    else:
        # Coefficients from an earlier lambda would make the test reject too often.
        system = SARARModel(data, fit.psi_model is not None)
        step = system.fit(fit.iv.instruments.basis.q, fit.lam)
        u = fit.u
        if fit.many_iv is None:
            u = data.y - system.raw.values @ step.betas
        statistic = _beyond(data, u, fit.lam, step.design.values, step.influence)
    return HypothesisTest("Residual dependence (J)", _BEYOND_LAMBDA, statistic, 1)


def _moran(
    data: Data, a: Matrix, remaining: Matrix | None, q: Array, e: Array
) -> tuple[float, float]:
    """Return Moran's centred statistic and its variance, of the model's kind."""
    if remaining is None:
        return MoranMoments(data, a, q).statistic(e, data.covariance.robust)
    return robust_moran(data, remaining, q, e)


def _after_iv(data: Data, fit: Estimate, a: Matrix, basis: Basis) -> float:
    """Return Moran's chi-squared after IV. `basis` spans the exogenous regressors."""
    assert fit.iv is not None
    remaining = _uncorrelated(data, a)
    e = basis.residual(fit.xi)
    centred, variance = _moran(data, a, remaining, basis.q, e)
    # The coefficients of the endogenous regressors move the moment too.
    places = np.arange(fit.blocks.psi.start, fit.blocks.psi.stop)
    if fit.control is None:
        places = np.append(np.flatnonzero(data.is_endogenous), places)
    endogenous = basis.residual(fit.iv.design[:, places])
    image = (a if remaining is None else remaining) @ e
    slope = 2 * endogenous.T @ image / data.variance(e)
    variance += slope @ fit.vm[np.ix_(places, places)] @ slope
    return float(centred**2 / variance)


def residual_dependence(data: Data, fit: Estimate, exact: bool) -> HypothesisTest:
    """Test the outcome's innovations xi for spatial dependence beyond any lambda."""
    if fit.gmm is not None:
        # GMM sets this very moment near zero, so its first step is tested.
        fit = fit.gmm.start
    if data.past is not None and data.absorbed is not None:
        raise NotApplicableError(
            "The test has not been derived for time lags with effects."
        )
    if data.error_lag and fit.ml is None:
        return _after_lambda(data, fit)
    held = data.exogenous_regressors.values
    if fit.control is not None:
        regressors = data.filter(fit.lam, data.regressors.values)
        held = np.hstack([regressors, fit.control_terms()])
    basis = orthonormal(data.within(held))
    # lambda has used up the first lag of M, so its second is tested.
    a = square(data.m, transposed=True) if data.error_lag else Symmetric(data.w_iv)
    name = "Residual dependence (Moran)"
    null = _BEYOND_LAMBDA if data.error_lag else NO_DEPENDENCE
    if fit.ml is None:
        statistic = _after_iv(data, fit, a, basis)
        return HypothesisTest(name, null, statistic, 1)
    e = basis.residual(fit.xi)
    if fit.ml.robust is not None:
        remaining = _uncorrelated(data, a)
        centred = _moran(data, a, remaining, basis.q, e)[0]
        form = a if remaining is None else remaining
        return after_robust_scores(data, fit, form, basis, centred, name, null)
    statistic, probes = after_likelihood(data, fit, a, basis, e, exact)
    name += f", {probes} probes" if probes else ""
    return HypothesisTest(name, null, statistic, 1)


def beyond_kappa(data: Data, x2: Array, eps: Array, kappa: float) -> float:
    """Return J for the residual eps of one z, whose regressors are x2."""
    # Generalised least squares, so that the innovations are plain residuals.
    basis = orthonormal(data.filter(kappa, x2))
    eps = eps - x2 @ basis.coefficients(data.filter(kappa, eps))
    return _beyond(data, eps, kappa, basis.q, basis.q)


def moran_of_z(data: Data, equation: ZEquation, links: Operator) -> list[float]:
    """Return Moran's chi-squared for the residual of each z, on these links."""
    a = Symmetric(links)
    remaining = _uncorrelated(data, a)
    basis = equation.basis
    if data.absorbed is not None:
        basis = orthonormal(data.within(basis.q))
    statistics = []
    for eps in equation.eps.T:
        e = basis.residual(data.within(eps))
        centred, variance = _moran(data, a, remaining, basis.q, e)
        statistics.append(centred**2 / variance)
    return statistics
