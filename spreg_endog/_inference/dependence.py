"""Tests of spatial dependence left in the residuals.

spreg's and esda's Moran tests take the residuals to come from least squares, and
its Anselin-Kelejian test leaves out their mean, which fixed effects make large.
"""

from types import SimpleNamespace

import numpy as np
from scipy import sparse
from spreg import AKtest

from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.filtered_noise import FilteredNoise
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.control.terms import ControlEstimate
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._estimators.gs2sls.steps import GS2SLSEstimate, System
from .._estimators.lambda_moments import (
    minimise,
    moment_polynomials,
    moment_weight,
    projection_bias,
    robust_forms,
)
from .._inputs.dependence import links_of
from .._linalg.basis import orthonormal
from .._linalg.operator import Operator
from .._linalg.square import Symmetric, square
from .moran import moran
from .moran_likelihood import after_likelihood
from .wald import HypothesisTest, NotApplicableError

_NULL = "no spatial dependence"


def _beyond(data: Data, u: Array, lam: float, design: Array, influence: Array) -> float:
    """The J of the one restriction that two moments for one coefficient leave."""
    forms = robust_forms(data, every_pair=True)
    u, lagged = data.within(u), data.within(data.m.lag(u))
    e = u - lam * lagged
    weight = moment_weight(forms, e, design, influence)[0]
    if np.linalg.matrix_rank(weight / np.abs(weight).max(), 1e-11, hermitian=True) < 2:
        raise NotApplicableError("With this m the two moments for lambda coincide.")
    moments = moment_polynomials(forms, u, lagged)
    moments[:, 0] += projection_bias(forms, e, orthonormal(influence).q)
    return max(minimise(moments, weight, data.m)[1], 0.0)


def _after_lambda(data: Data, fit: Estimate) -> HypothesisTest:
    """For the IV estimators with a lambda."""
    assert fit.iv is not None
    if isinstance(fit.iv.noise, FilteredNoise):
        statistic = max(fit.iv.noise.j, 0.0)
    else:
        # Coefficients from an earlier lambda would make the test reject too often.
        system = System(data, fit.psi_model is not None)
        step = system.fit(fit.iv.instruments.basis.q, fit.lam)
        u = (
            fit.u
            if isinstance(fit, ManyIVEstimate)
            else data.y - system.raw.values @ step.betas
        )
        statistic = _beyond(data, u, fit.lam, step.design.values, step.influence)
    return HypothesisTest("Residual dependence (J)", "none beyond lambda", statistic, 1)


def residual_dependence(data: Data, fit: Estimate, exact: bool) -> HypothesisTest:
    if isinstance(fit, GMMEstimate):
        # GMM sets this very moment near zero, so its first step is tested.
        fit = fit.start
    if data.past is not None and data.absorbed is not None:
        raise NotApplicableError(
            "The test has not been derived for time lags with effects."
        )
    if data.error_lag and fit.ml is None:
        return _after_lambda(data, fit)
    fixed = data.exogenous.values
    if isinstance(fit, ControlEstimate):
        fixed = np.hstack(
            [data.filter(fit.lam, data.regressors.values), fit.control_terms()]
        )
    # lambda has used up the first lag of M, so its second is tested.
    a = square(data.m, transposed=True) if data.error_lag else Symmetric(data.w_iv)
    basis, name = orthonormal(data.within(fixed)), "Residual dependence (Moran)"
    e, null = basis.residual(fit.xi), "none beyond lambda" if data.error_lag else _NULL
    if fit.ml is None:
        centred, variance = moran(data, a, basis.q, e, data.covariance.robust)
        # The coefficients of the endogenous regressors move the moment too.
        assert fit.iv is not None
        rest = slice(fixed.shape[1], None)
        slope = (
            2 * basis.residual(fit.iv.design[:, rest]).T @ (a @ e) / data.variance(e)
        )
        variance += slope @ fit.vm[rest, rest] @ slope
        return HypothesisTest(name, null, float(centred**2 / variance), 1)

    statistic, probes = after_likelihood(data, fit, a, basis, e, exact)
    name += f", {probes} probes" if probes else ""
    return HypothesisTest(name, null, statistic, 1)


def first_stage_dependence(data: Data, fit: Estimate) -> dict[str, HypothesisTest]:
    """On W's links without its weights, which may be functions of these residuals."""
    if fit.stage is None:
        raise NotApplicableError("This model has no first stage.")
    equation, w, out = fit.stage.equation, data.w_iv, {}
    if equation.kappa is not None:
        for name, eps, kappa in zip(
            data.z.names, equation.eps.T, equation.kappa, strict=True
        ):
            # Generalised least squares, so that the innovations are plain residuals.
            basis = orthonormal(data.filter(kappa, equation.basis.q))
            eps = eps - equation.basis.q @ basis.coefficients(data.filter(kappa, eps))
            statistic = _beyond(data, eps, kappa, basis.q, basis.q)
            out[name] = HypothesisTest(
                f"First-stage dependence: {name}", "none beyond kappa", statistic, 1
            )
        return out
    if w.sparse.nnz < data.n * (data.n - 1):
        links = links_of(w.sparse)
        w = w if np.array_equal(links.data, w.sparse.data) else Operator(links, like=w)
    elif not isinstance(fit, GS2SLSEstimate):
        raise NotApplicableError("W links every pair, so its links say nothing.")
    a, basis = Symmetric(w), equation.basis
    if data.absorbed is not None:
        basis = orthonormal(data.within(basis.q))
    for name, e in zip(data.z.names, equation.eps.T, strict=True):
        centred, variance = moran(
            data, a, basis.q, basis.residual(data.within(e)), data.covariance.robust
        )
        title = f"First-stage dependence: {name}"
        out[name] = HypothesisTest(title, _NULL, centred**2 / variance, 1)
    return out


def anselin_kelejian(data: Data, fit: Estimate) -> HypothesisTest:
    """spreg's test for spatial 2SLS, where what it leaves out is small."""
    plain = not (data.error_lag or data.absorbed) and data.covariance.independent
    if not (isinstance(fit, GS2SLSEstimate) and plain and data.w_iv is data.w):
        raise NotApplicableError(
            "Anselin and Kelejian's test is for GS2SLS_Het with error_lag=False and "
            "no absorb, w_iv, kernel or clusters. Use spatial_dependence_test()."
        )
    assert fit.iv is not None
    w, q = sparse.csr_matrix(data.w.sparse), orthonormal(data.exogenous.values).q
    # The statistic's mean, in standard deviations. At 0.4 its size is about 7%.
    if abs(np.vdot(q, w @ q)) > 0.4 * np.sqrt((w + w.T).power(2).sum() / 2):
        raise NotApplicableError(
            "Anselin and Kelejian's test would reject too often with so many smooth "
            "regressors. Use spatial_dependence_test()."
        )
    # The test is the same on any basis of the regressors, and this one is well scaled.
    z, u = orthonormal(fit.iv.design).q, fit.xi[:, None]
    fitted = fit.iv.instruments.basis.q.T @ z
    regression = SimpleNamespace(
        u=u,
        utu=float(fit.xi @ fit.xi),
        sig2n=float(data.variance(fit.xi)),
        z=z,
        varb=np.linalg.inv(fitted.T @ fitted),
    )
    weights = SimpleNamespace(sparse=w, n=data.n, s0=w.sum())
    statistic = float(AKtest(regression, weights, case="gen").ak)
    return HypothesisTest("Residual dependence (Anselin-Kelejian)", _NULL, statistic, 1)
