"""Moran's test after a likelihood, which has used part of the moment already."""

from collections.abc import Callable

import numpy as np

from .._base.typing import Array, Matrix
from .._covariance.kinds import Source
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.likelihood.feedback import Feedback
from .._hypotheses.wald import HypothesisTest, zero_test
from .._linalg.basis import Basis
from .._linalg.probes import CONFIDENCE, TOLERANCE, Tally
from .._linalg.traces import SEED, probe_count, signs, trace_blocks
from .moran import Moments


def after_likelihood(
    data: Data, fit: Estimate, a: Matrix, basis: Basis, e: Array, exact: bool
) -> tuple[float, int]:
    """The chi-squared statistic of e'Ae, and how many probes its traces took.

    `e` is xi's residual from `basis`. The part of e'Ae that the scores of psi and
    lambda explain leaves its variance, and their bias leaves its mean. With F a score's
    matrix, and R the one that makes residuals, its covariance with e'Ae is 2 tr(RARF).
    """
    assert fit.ml is not None
    assert fit.ml.determinant is not None
    moments = Moments(data, a, basis.q, exact)
    centred, variance = moments.statistic(e, False)
    matrices = Feedback(fit.spillover(data), fit.lam)
    feedback = matrices.with_lambda
    places = fit.blocks.places(fit.blocks.psi, fit.blocks.lam)
    vm = fit.ml.hessian_vm[np.ix_(places, places)]

    def residual(v: Array) -> Array:
        return basis.residual(data.within(v))

    probes = probe_count(data.w, exact)
    if probes:
        matrices.allow(TOLERANCE / 10)
        with_scores, probes = _probed(moments, residual, feedback, vm, variance, probes)
    else:
        with_scores = np.zeros(len(places))
        for v in map(residual, trace_blocks(data.n, 0)):
            with_scores += 2 * np.einsum("ij,pij->p", residual(a @ v), feedback(v))
    # Each tr(QF) is minus the slope of a log-determinant that the fit has measured.
    of_lambda = -fit.ml.maxima[0].logdets[: int(data.error_lag), 1]
    traces = np.append(fit.ml.determinant.traces, of_lambda)
    on_basis = np.einsum("ij,pij->p", basis.q, feedback(basis.q))
    score_bias = on_basis - traces * basis.rank / data.df()
    slopes = with_scores @ vm
    unexplained = variance - slopes @ with_scores
    if not unexplained > 0.02 * variance:
        return np.nan, probes
    return float((centred - slopes @ score_bias) ** 2 / unexplained), probes


def _probed(
    moments: Moments,
    residual: Callable[[Array], Array],
    feedback: Callable[[Array], list[Array]],
    vm: Array,
    variance: float,
    most: int,
) -> tuple[Array, int]:
    """Each 2 tr(RARF), and the probes that hold the moment's standard error to 1%.

    F is close to a line in A, so the known traces of R, RAR and RARAR carry most of it.
    """
    n = moments.n
    known = np.array([moments.df, moments.mean, moments.trace_of_square]) / n
    tallies = [Tally(list(known)) for _ in vm]
    rng = np.random.default_rng(SEED)
    width = int(np.clip(200_000 // n, 1, 64))
    count = 0
    while True:
        v = signs(rng, n, min(width, most - count))
        count += v.shape[1]
        projected = residual(v)
        once = residual(moments.a @ projected)
        controls = [projected, once, residual(moments.a @ once)]
        for tally, image in zip(tallies, feedback(projected), strict=True):
            tally.add(v, residual(moments.a @ residual(image)), controls)
        with_scores = 2 * np.array([tally.diagonal().sum() for tally in tallies])
        noise = 2 * np.ravel([tally.noise(np.ones((1, 1))) for tally in tallies])
        slopes = with_scores @ vm
        unexplained = variance - slopes @ with_scores
        is_short = CONFIDENCE * np.abs(slopes) @ noise > TOLERANCE / 2 * unexplained
        if count >= most or not is_short:
            return with_scores, count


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
