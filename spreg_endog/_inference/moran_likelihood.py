"""Moran's test after a likelihood, which has used part of the moment already."""

import numpy as np

from .._base.typing import Array, Matrix
from .._covariance.kinds import Source
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.likelihood.feedback import Feedback
from .._linalg.basis import Basis
from .._linalg.traces import probe_count, trace_blocks
from .moran import moran
from .wald import HypothesisTest, zero_test


def after_likelihood(
    data: Data, fit: Estimate, a: Matrix, basis: Basis, e: Array, exact: bool
) -> tuple[float, int]:
    """The chi-squared statistic of e'Ae, and how many probes its traces took.

    `e` is xi's residual from `basis`. The part of e'Ae that the scores of psi and
    lambda explain leaves its variance, and their bias leaves its mean.
    """
    assert fit.ml is not None
    assert fit.ml.determinant is not None
    centred, variance = moran(data, a, basis.q, e, False)
    forms = Feedback(fit.spillover(data), fit.lam)

    def feedback(v: Array) -> Array:
        images = forms.with_lambda(v)
        of_theta = map(data.within, images[: len(fit.theta)])
        return np.array([*of_theta, *images[len(fit.theta) :]])

    places = fit.blocks.places(fit.blocks.psi, fit.blocks.lam)
    probes = probe_count(data.w, exact)
    # The covariance of e'Ae with each score, and the trace of each score's matrix.
    with_scores = np.zeros(len(places))
    traces = np.zeros(len(places))
    for v in trace_blocks(data.n, probes):
        v = basis.residual(data.within(v))
        images = feedback(v)
        with_scores += 2 * np.einsum("ij,pij->p", basis.residual(a @ v), images)
        traces += np.einsum("ij,pij->p", v, images)
    on_basis = np.einsum("ij,pij->p", basis.q, feedback(basis.q))
    of_lambda = (traces + on_basis)[len(fit.theta) :]
    traces = np.append(fit.ml.determinant.traces, of_lambda)
    score_bias = on_basis - traces * basis.rank / data.df()
    slopes = with_scores @ fit.ml.hessian_vm[np.ix_(places, places)]
    unexplained = variance - slopes @ with_scores
    if not unexplained > 0.02 * variance:
        return np.nan, probes
    return float((centred - slopes @ score_bias) ** 2 / unexplained), probes


def after_robust_scores(
    data: Data,
    fit: Estimate,
    a: Matrix,
    basis: Basis,
    centred: float,
    name: str,
    null: str,
) -> HypothesisTest:
    """The test of m = e'Ae / sigma^2, which is `centred`; A holds no tied pair.

    Estimating the spatial coefficients takes d'(their error) from m, with d its slope.
    So its variance is var m - 2 d'cov(error, m) + d'Vd. With s = e∘Ae / sigma^2,
    var m = 2 s'Ks, and its covariance with any score is twice that of s.
    """
    assert fit.ml is not None
    assert fit.ml.robust is not None
    e = basis.residual(fit.xi)
    weights = data.within(basis.residual(a @ e)) / data.variance(e)
    spillover = fit.spillover(data)
    regressors = [data.filter(fit.lam, spillover.slopes_of_y)]
    if data.error_lag:
        regressors.append(data.m.lag(fit.u)[:, None])
    slopes = 2 * weights @ np.hstack(regressors)
    places = fit.blocks.places(fit.blocks.psi, fit.blocks.lam)
    through_estimate = fit.ml.robust.influence[:, places] @ slopes
    source = Source.single(np.column_stack([weights, through_estimate]), e, basis.q)
    spread = data.covariance.estimate([source], data.df())
    vm = fit.vm[np.ix_(places, places)]
    variance = 2 * spread.vm[0, 0] - 4 * spread.vm[0, 1] + slopes @ vm @ slopes
    if not variance > 0.04 * spread.vm[0, 0]:
        return HypothesisTest(name, null, np.nan, 1)
    # Fitting the regressors takes tr(q'A q) from each score, which m then lacks too.
    images = Feedback(spillover, fit.lam).with_lambda(basis.q)
    on_basis = np.array([np.vdot(basis.q, image) for image in images])
    shift = slopes @ fit.ml.hessian_vm[np.ix_(places, places)] @ on_basis
    df = None if spread.df is None else spread.df[:1]
    return zero_test(
        name, null, np.array([centred - shift]), np.array([[variance]]), df
    )
