"""Tests of spatial dependence left in the residuals.

spreg's and esda's Moran tests take the residuals to come from least squares, and
its Anselin-Kelejian test leaves out their mean, which fixed effects make large.
"""

import numpy as np
from scipy import sparse

from .._data import Data
from .._estimators.control import powers
from .._estimators.estimate import Estimate
from .._estimators.gmm import GMMEstimate
from .._estimators.gs2sls import (
    System,
    minimise,
    moment_polynomials,
    moment_weight,
    robust_forms,
)
from .._estimators.many_iv import ManyIVEstimate
from .._inputs.recipe import normalised
from .._linalg.basis import orthonormal
from .._linalg.quadratic import symmetric_part
from .._linalg.traces import probe_count, trace_blocks
from .._typing import Array, Matrix
from .wald import HypothesisTest, NotApplicableError

_NULL = "no spatial dependence"


def moran(a: Matrix, q: Array, e: Array, robust: bool) -> tuple[float, float]:
    """e'Ae over the variance of e, less its mean, and its variance (Cliff and Ord).

    `a` is symmetric and `e` a residual from the basis `q`.
    """
    df, image, squares = len(e) - q.shape[1], a @ q, a * a
    inner = q.T @ image
    trace, total = -np.trace(inner), squares.sum()
    projected = total - 2 * np.sum(image**2) + np.sum(inner**2)
    variance = df * (2 * projected + trace**2) / (df + 2) - trace**2
    if robust:
        shares = e**2 / np.mean(e**2)
        variance *= shares @ (squares @ shares) / total
    return float(df * e @ (a @ e) / (e @ e) - trace), float(variance)


def _after_lambda(data: Data, fit: Estimate) -> HypothesisTest:
    """Two quadratic moments for one lambda leave one restriction to test."""
    assert fit.instruments is not None
    system, lam = System(data, fit.psi_model is not None), float(fit.betas[-1])
    # Coefficients from an earlier lambda would make the test reject too often.
    step = system.fit(fit.instruments.basis.q, lam)
    if isinstance(fit, ManyIVEstimate):
        step = system.at(fit.betas[:-1], step.influence, step.design)
    forms, e = robust_forms(data.m), step.innovations(lam)
    weight = moment_weight(forms, e, step.design.values, step.influence)[0]
    if np.linalg.matrix_rank(weight / np.abs(weight).max(), 1e-11, hermitian=True) < 2:
        raise NotApplicableError("With this m the two moments for lambda coincide.")
    moments = moment_polynomials(forms, step.u, step.lagged_u)
    q = orthonormal(step.influence).q
    moments[:, 0] += [np.mean(e**2) * np.sum(q * image) for image in forms.apply(q)]
    statistic = max(minimise(moments, weight, data.m)[1], 0.0)
    return HypothesisTest("Residual dependence (J)", "none beyond lambda", statistic, 1)


def residual_dependence(
    data: Data, fit: Estimate, robust: bool, exact: bool
) -> HypothesisTest:
    if fit.has_lambda:
        return _after_lambda(data, fit)
    if isinstance(fit, GMMEstimate):
        # GMM sets this very moment near zero, so its first step is tested.
        fit = fit.start
    fixed, z = data.regressors.values, data.z.values
    if fit.first_stage is not None:
        controls = powers(fit.first_stage.u, fit.k_controls // data.z.k)
        fixed = np.hstack([fixed, controls])
    basis, a = orthonormal(fixed), symmetric_part(data.w.matrix)
    e, name = basis.residual(fit.xi), "Residual dependence (Moran)"
    if fit.determinant is None:
        centred, variance = moran(a, basis.q, e, robust)
        slope = 2 * basis.residual(data.wy.values[:, 0]) @ (a @ e) / np.mean(e**2)
        statistic = centred**2 / (variance + slope**2 * fit.vm[-1, -1])
        return HypothesisTest(name, _NULL, float(statistic), 1)

    # The likelihood has already used part of this moment to fit psi.
    centred, variance = moran(a, basis.q, e, False)
    solver, jacobian = data.w.solver(fit.psi(z)), fit.psi_jacobian(z)
    probes, slope = probe_count(data.n, exact), np.zeros(jacobian.shape[1])
    for v in trace_blocks(data.n, probes):
        v = basis.residual(v)
        left = basis.residual(a @ v)
        slope += 2 * np.einsum("ij,ij->i", left, solver.spill(v)) @ jacobian
    bias = np.einsum("ij,ij->i", basis.q, solver.spill(basis.q)) @ jacobian
    bias -= fit.determinant.traces * basis.rank / data.n
    assert fit.spatial_vm is not None
    used = slope @ fit.spatial_vm
    left = variance - used @ slope
    statistic = (
        (centred - used @ bias) ** 2 / left if left > 0.02 * variance else np.nan
    )
    name += f", {probes} probes" if probes else ""
    return HypothesisTest(name, _NULL, float(statistic), 1)


def first_stage_dependence(
    data: Data, fit: Estimate, robust: bool
) -> dict[str, HypothesisTest]:
    """On W's links without its weights, which may be functions of these residuals."""
    w, n = data.w.sparse, data.n
    if fit.equation is None:
        raise NotApplicableError("This model has no first stage.")
    if w.nnz < n * (n - 1):
        w = sparse.csr_array((np.ones(w.nnz), w.indices, w.indptr), shape=w.shape)
        w = normalised(w, "row")
    elif not fit.has_lambda:
        raise NotApplicableError("W links every pair, so its links say nothing.")
    a, out = symmetric_part(w), {}
    for name, e in zip(data.z.names, fit.equation.eps.T, strict=True):
        centred, variance = moran(a, fit.equation.basis.q, e, robust)
        title = f"First-stage dependence: {name}"
        out[name] = HypothesisTest(title, _NULL, centred**2 / variance, 1)
    return out
