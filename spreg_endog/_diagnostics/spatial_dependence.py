"""Tests of spatial dependence left in the residuals.

spreg's and esda's Moran tests take the residuals to come from least squares, and
its Anselin-Kelejian test leaves out their mean, which fixed effects make large.
"""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from spreg import AKtest

from .._base.typing import Array, Matrix
from .._covariance.kinds import Source
from .._covariance.quadratic import QuadraticForms
from .._data.data import Data
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.filtered_noise import FilteredNoise, linear_terms, moments_at
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._estimators.gs2sls.steps import GS2SLSEstimate, System
from .._estimators.lambda_moments import (
    invert,
    minimise,
    moment_polynomials,
    moment_weight,
    projection_bias,
    robust_forms,
    untied_forms,
)
from .._estimators.z_equation import ZEquation
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._inputs.weights.error_weights import links_of
from .._linalg.basis import Basis, orthonormal
from .._linalg.operator import Operator
from .._linalg.square import Symmetric, square, symmetric_part
from .moran import moran, untied_moran
from .moran_likelihood import after_likelihood, after_robust_scores

_NULL = "no spatial dependence"
_BEYOND_LAMBDA = "none beyond lambda"


def _require_independence_as_null(data: Data) -> None:
    """Where the ties cover the links, no pair is left to test.

    A kernel alone is there to allow for spatial dependence, so the plain test still
    answers a question: whether there is any.
    """
    if data.covariance.corrected:
        raise NotApplicableError(
            "The clusters or the kernel already allow for correlation between nearly "
            "all linked units, which leaves no spatial dependence to test."
        )


def _untied(data: Data, a: Matrix) -> Matrix | None:
    """A without the tied pairs, or None where the test is of independence."""
    if data.covariance.independent:
        return None
    formed = symmetric_part(a.w.matrix) if isinstance(a, Symmetric) else a
    untied = data.covariance.without_correlated_pairs_or_none(formed)
    if untied is None:
        _require_independence_as_null(data)
    return untied


def _untied_forms(data: Data) -> QuadraticForms | None:
    """The same for lambda's two forms."""
    if data.covariance.independent:
        return None
    forms = untied_forms(data)
    if forms is None:
        _require_independence_as_null(data)
    return forms


def _tied_weight(
    data: Data, forms: QuadraticForms, e: Array, linear: list[Source]
) -> Array:
    """The inverse covariance of untied forms in e, plus their linear terms."""
    quadratic = forms.untied_spread(data.covariance, e, data.df())
    covariance = quadratic + data.covariance_of(linear)
    if np.linalg.eigvalsh(covariance)[0] < -1e-9 * np.trace(covariance):
        raise ValueError("The ties give the moments for lambda a negative variance.")
    return invert(covariance)


def _j_of(
    data: Data, moments: Array, weight: Array, near: float | None = None
) -> float:
    """The J of the one restriction that two moments for one coefficient leave."""
    if np.linalg.matrix_rank(weight / np.abs(weight).max(), 1e-11, hermitian=True) < 2:
        raise NotApplicableError("With this m the two moments for lambda coincide.")
    return max(minimise(moments, weight, data.m, near)[1], 0.0)


def _beyond(data: Data, u: Array, lam: float, design: Array, influence: Array) -> float:
    """J for the residuals u of a fit on `design`, which misses by influence'e."""
    untied = _untied_forms(data)
    forms = untied or robust_forms(data, every_pair=True)
    lagged = data.within(data.m.lag(u))
    u = data.within(u)
    e = u - lam * lagged
    weight, linear = moment_weight(forms, e, design, influence)
    if untied is not None:
        weight = _tied_weight(data, forms, e, [Source.single(linear, e)])
    moments = moment_polynomials(forms, u, lagged)
    moments[:, 0] += projection_bias(forms, e, orthonormal(influence).q)
    return _j_of(data, moments, weight)


def _beyond_filtered(data: Data, noise: FilteredNoise) -> float:
    """J for IV with control terms. Unless pairs are tied, the fit has found it."""
    forms = _untied_forms(data)
    if forms is None:
        return max(noise.j, 0.0)
    step = noise.step
    moments, images, _ = moments_at(forms, step, noise.lagged_u)
    linear = noise.at_true_lambda(linear_terms(step, images))
    return _j_of(data, moments, _tied_weight(data, forms, step.xi, linear), step.lam)


def _after_lambda(data: Data, fit: Estimate) -> HypothesisTest:
    """For the IV estimators with a lambda."""
    assert fit.iv is not None
    if isinstance(fit.iv.noise, FilteredNoise):
        statistic = _beyond_filtered(data, fit.iv.noise)
    else:
        # Coefficients from an earlier lambda would make the test reject too often.
        system = System(data, fit.psi_model is not None)
        step = system.fit(fit.iv.instruments.basis.q, fit.lam)
        u = fit.u
        if not isinstance(fit, ManyIVEstimate):
            u = data.y - system.raw.values @ step.betas
        statistic = _beyond(data, u, fit.lam, step.design.values, step.influence)
    return HypothesisTest("Residual dependence (J)", _BEYOND_LAMBDA, statistic, 1)


def _moran(
    data: Data, a: Matrix, untied: Matrix | None, q: Array, e: Array
) -> tuple[float, float]:
    """Moran's centred statistic and its variance, of the model's kind."""
    if untied is None:
        return moran(data, a, q, e, data.covariance.robust)
    return untied_moran(data, untied, q, e)


def _after_iv(data: Data, fit: Estimate, a: Matrix, basis: Basis) -> float:
    """Moran's chi-squared. `basis` spans the design's exogenous columns."""
    assert fit.iv is not None
    untied = _untied(data, a)
    e = basis.residual(fit.xi)
    centred, variance = _moran(data, a, untied, basis.q, e)
    # The coefficients of the endogenous regressors move the moment too.
    places = np.arange(fit.blocks.psi.start, fit.blocks.psi.stop)
    if not isinstance(fit, ControlEstimate):
        places = np.append(np.flatnonzero(data.is_endogenous), places)
    endogenous = basis.residual(fit.iv.design[:, places])
    image = (a if untied is None else untied) @ e
    slope = 2 * endogenous.T @ image / data.variance(e)
    variance += slope @ fit.vm[np.ix_(places, places)] @ slope
    return float(centred**2 / variance)


def residual_dependence(data: Data, fit: Estimate, exact: bool) -> HypothesisTest:
    """Of the outcome's innovations, beyond any lambda and any tied pairs."""
    if isinstance(fit, GMMEstimate):
        # GMM sets this very moment near zero, so its first step is tested.
        fit = fit.start
    if data.past is not None and data.absorbed is not None:
        raise NotApplicableError(
            "The test has not been derived for time lags with effects."
        )
    if data.error_lag and fit.ml is None:
        return _after_lambda(data, fit)
    held = data.exogenous_regressors.values
    if isinstance(fit, ControlEstimate):
        regressors = data.filter(fit.lam, data.regressors.values)
        held = np.hstack([regressors, fit.control_terms()])
    basis = orthonormal(data.within(held))
    # lambda has used up the first lag of M, so its second is tested.
    a = square(data.m, transposed=True) if data.error_lag else Symmetric(data.w_iv)
    name = "Residual dependence (Moran)"
    null = _BEYOND_LAMBDA if data.error_lag else _NULL
    if fit.ml is None:
        statistic = _after_iv(data, fit, a, basis)
        return HypothesisTest(name, null, statistic, 1)
    e = basis.residual(fit.xi)
    if fit.ml.robust is not None:
        untied = _untied(data, a)
        centred = _moran(data, a, untied, basis.q, e)[0]
        form = a if untied is None else untied
        return after_robust_scores(data, fit, form, basis, centred, name, null)
    statistic, probes = after_likelihood(data, fit, a, basis, e, exact)
    name += f", {probes} probes" if probes else ""
    return HypothesisTest(name, null, statistic, 1)


def first_stage_dependence(fitted: Fitted) -> dict[str, HypothesisTest]:
    """Of each z's residual, beyond any kappa and any tied pairs."""
    data, fit = fitted.data, fitted.estimate
    if fit.stage is None:
        raise NotApplicableError("This model has no first stage.")
    equation = fit.stage.equation
    if equation.kappa is None:
        null = _NULL
        statistics = _moran_of_z(data, equation, _exogenous_links(fitted))
    else:
        null = "none beyond kappa"
        statistics = [
            _beyond_kappa(data, equation.basis.q, eps, kappa)
            for eps, kappa in zip(equation.eps.T, equation.kappa, strict=True)
        ]
    return {
        name: HypothesisTest(f"First-stage dependence: {name}", null, statistic, 1)
        for name, statistic in zip(data.z.names, statistics, strict=True)
    }


def _beyond_kappa(data: Data, x2: Array, eps: Array, kappa: float) -> float:
    # Generalised least squares, so that the innovations are plain residuals.
    basis = orthonormal(data.filter(kappa, x2))
    eps = eps - x2 @ basis.coefficients(data.filter(kappa, eps))
    return _beyond(data, eps, kappa, basis.q, basis.q)


def _exogenous_links(fitted: Fitted) -> Operator:
    """W's links without its weights, which may be functions of z's residuals."""
    w = fitted.data.w_iv
    if not fitted.uninformative_links:
        links = links_of(w.sparse)
        same = np.array_equal(links.data, w.sparse.data)
        return w if same else Operator(links, like=w)
    if not isinstance(fitted.estimate, GS2SLSEstimate):
        raise NotApplicableError(fitted.uninformative_links)
    return w


def _moran_of_z(data: Data, equation: ZEquation, links: Operator) -> list[float]:
    a = Symmetric(links)
    untied = _untied(data, a)
    basis = equation.basis
    if data.absorbed is not None:
        basis = orthonormal(data.within(basis.q))
    statistics = []
    for eps in equation.eps.T:
        e = basis.residual(data.within(eps))
        centred, variance = _moran(data, a, untied, basis.q, e)
        statistics.append(centred**2 / variance)
    return statistics


def anselin_kelejian(data: Data, fit: Estimate) -> HypothesisTest:
    """spreg's test for spatial 2SLS, where what it leaves out is small."""
    plain = not (data.error_lag or data.absorbed) and data.covariance.independent
    if not (isinstance(fit, GS2SLSEstimate) and plain and data.w_iv is data.w):
        raise NotApplicableError(
            "Anselin and Kelejian's test is for GS2SLS_Het with error_lag=False and "
            "no absorb, w_iv, kernel or clusters. Use spatial_dependence_test()."
        )
    assert fit.iv is not None
    w = sparse.csr_matrix(data.w.sparse)
    q = orthonormal(data.exogenous.values).q
    # The statistic's mean, in standard deviations. At 0.4 its size is about 7%.
    if abs(np.vdot(q, w @ q)) > 0.4 * np.sqrt((w + w.T).power(2).sum() / 2):
        raise NotApplicableError(
            "Anselin and Kelejian's test would reject too often with so many smooth "
            "regressors. Use spatial_dependence_test()."
        )
    # The test is the same on any basis of the regressors, and this one is well scaled.
    z = orthonormal(fit.iv.design).q
    fitted = fit.iv.instruments.basis.q.T @ z
    regression = SimpleNamespace(
        u=fit.xi[:, None],
        utu=float(fit.xi @ fit.xi),
        sig2n=float(data.variance(fit.xi)),
        z=z,
        varb=np.linalg.inv(fitted.T @ fitted),
    )
    weights = SimpleNamespace(sparse=w, n=data.n, s0=w.sum())
    statistic = float(AKtest(regression, weights, case="gen").ak)
    return HypothesisTest("Residual dependence (Anselin-Kelejian)", _NULL, statistic, 1)
