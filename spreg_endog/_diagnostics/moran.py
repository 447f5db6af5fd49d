"""This module computes Moran's statistic e'Ae for residuals e, with its moments.

A likelihood has already used part of that moment to estimate rho and lambda, so the
last functions take that part out of its mean and its variance.
"""

from collections.abc import Callable

import numpy as np

from .._base.typing import Array, Matrix
from .._covariance.kinds import ResidualSum
from .._covariance.quadratic import QuadraticForms
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.likelihood.feedback import Feedback
from .._hypotheses.wald import HypothesisTest, zero_test
from .._linalg.basis import Basis
from .._linalg.probes import Tally
from .._linalg.products import inner
from .._linalg.square import Symmetric
from .._linalg.traces import (
    CONFIDENCE,
    SEED,
    TOLERANCE,
    ProbingLoop,
    probe_count,
    signs,
    trace_blocks,
)


class MoranMoments:
    """These are the mean and the variance of e'Ae / var(e), as in Cliff and Ord (1981).

    The errors are independent. A is symmetric, and its diagonal is left out. e is the
    residual from the orthonormal columns `q` and from any fixed effects. With R the
    matrix that makes such residuals, and df its rank,

        mean = tr(RA),    variance = df (2 tr(RARA) + tr(RA)^2) / (df + 2) - mean^2
    """

    def __init__(self, data: Data, a: Matrix, q: Array, exact: bool = False) -> None:
        self.a = a
        self.n = data.n
        self.df = data.df(q.shape[1])
        is_hollow = isinstance(a, Symmetric)
        self._form = None if is_hollow else QuadraticForms([a], hollow=True)
        image = data.within(a @ q)
        on_basis = q.T @ image
        self.mean = -float(np.trace(on_basis))
        trace_of_square = self._unprojected = self._sum_of_squares(None)
        if not data.effect_traces.is_empty:
            self.mean -= data.effect_traces.traces([a @ data.effect_traces.v])[0]
            # The variance needs less accuracy than the mean, so a few probes serve.
            probes = max(2, 200_000 // data.n) if probe_count(data.w, exact) else 0
            trace_of_square = sum(
                np.sum(data.within(a @ data.within(v)) ** 2)
                for v in trace_blocks(data.n, probes)
            )
        trace_of_square += np.vdot(on_basis, on_basis)
        self.trace_of_square = trace_of_square - 2 * inner(image, image)

    def _sum_of_squares(self, weights: Array | None) -> float:
        """Return the sum of A_ij^2 v_i v_j, for these weights v or else for ones."""
        if self._form is None:
            return float(self.a.squares(weights))
        variances = np.ones(self.n) if weights is None else weights
        return float(self._form.covariance(variances).item() / 2)

    def statistic(self, e: Array, robust: bool) -> tuple[float, float]:
        """Return e'Ae / var(e) less its mean, and its variance."""
        df = self.df
        mean = self.mean
        variance = df * (2 * self.trace_of_square + mean**2) / (df + 2) - mean**2
        if variance < 1e-9 * self._unprojected:
            # The regressors leave e'Ae no freedom, as dummies for W's own groups do.
            return np.nan, np.nan
        if robust:
            variance *= self._sum_of_squares(e**2 / np.mean(e**2)) / self._unprojected
        return float(df * e @ (self.a @ e) / (e @ e) - mean), float(variance)


def robust_moran(data: Data, a: Matrix, q: Array, e: Array) -> tuple[float, float]:
    """Return the centred statistic and its variance, under clusters or a kernel.

    A holds no pair whose errors may be correlated. With Sigma the covariance of the
    errors, fitting the columns q gives e'Ae the mean tr(q'Aq q'Sigma q) - 2 tr(q'A
    Sigma q). Both terms are estimated as the model's standard errors are.
    """
    form = QuadraticForms([a], hollow=True)
    sig2 = float(data.variance(e))
    rank = q.shape[1]
    image = data.within(a @ q)
    sigma = data.covariance_of([ResidualSum.single(np.hstack([q, image]), e, q)])
    mean = np.vdot(q.T @ image, sigma[:rank, :rank]) - 2 * np.trace(sigma[:rank, rank:])
    mean -= sig2 * data.effect_traces.traces([a @ data.effect_traces.v])[0]
    variance = form.robust_covariance(data.covariance, e, data.df()).item()
    if not variance > 0:
        return np.nan, np.nan
    return float(e @ (a @ e) - mean) / sig2, variance / sig2**2


def after_likelihood(
    data: Data, fit: Estimate, a: Matrix, basis: Basis, e: Array, exact: bool
) -> tuple[float, int]:
    """Return the chi-squared statistic of e'Ae, and how many probes its traces took.

    `e` is xi's residual from `basis`. The part of e'Ae that the scores of psi and
    lambda explain leaves its variance, and their bias leaves its mean. With F a score's
    matrix, and R the one that makes residuals, its covariance with e'Ae is 2 tr(RARF).
    """
    assert fit.ml is not None
    assert fit.ml.determinant is not None
    moments = MoranMoments(data, a, basis.q, exact)
    centred, variance = moments.statistic(e, False)
    if not (len(fit.theta) or data.error_lag):
        return float(centred**2 / variance), 0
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
    moments: MoranMoments,
    residual: Callable[[Array], Array],
    feedback: Callable[[Array], list[Array]],
    vm: Array,
    variance: float,
    most: int,
) -> tuple[Array, int]:
    """Estimate each 2 tr(RARF) by probes, and return the estimates and their number.

    Probes are the random vectors of stochastic trace estimation. They are added until
    the standard error of the moment is known to 1%. F is nearly linear in A, so the
    known traces of R, RAR and RARAR serve as control variates.
    """
    n = moments.n
    known = np.array([moments.df, moments.mean, moments.trace_of_square]) / n
    tallies = [Tally(list(known)) for _ in vm]
    rng = np.random.default_rng(SEED)
    width = int(np.clip(200_000 // n, 1, 64))
    loop = ProbingLoop(TOLERANCE / 2, most=most)
    while loop.continues():
        v = signs(rng, n, min(width, most - loop.count))
        projected = residual(v)
        once = residual(moments.a @ projected)
        controls = [projected, once, residual(moments.a @ once)]
        for tally, image in zip(tallies, feedback(projected), strict=True):
            tally.add(v, residual(moments.a @ residual(image)), controls)
        with_scores = 2 * np.array([tally.diagonal().sum() for tally in tallies])
        noise = 2 * np.ravel([tally.noise(np.ones((1, 1))) for tally in tallies])
        slopes = with_scores @ vm
        unexplained = variance - slopes @ with_scores
        bound = CONFIDENCE * np.abs(slopes) @ noise / max(unexplained, 1e-300)
        loop.record(v.shape[1], bound)
    return with_scores, loop.count


def after_robust_scores(
    data: Data,
    fit: Estimate,
    a: Matrix,
    basis: Basis,
    centred: float,
    name: str,
    null: str,
) -> HypothesisTest:
    """Test m = e'Ae / sigma^2 after robust scores. A holds no correlated pair.

    `centred` is m less its mean. Estimating the spatial coefficients takes d'(their
    error) from m, where d is the derivative of m in them. So the variance is var m - 2
    d'cov(error, m) + d'Vd. With s = e∘Ae / sigma^2, var m = 2 s'Ks, and the covariance
    of m with any score is twice that of s.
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
    source = ResidualSum.single(
        np.column_stack([weights, through_estimate]), e, basis.q
    )
    covariance = data.covariance.estimate([source], data.df())
    vm = fit.vm[np.ix_(places, places)]
    variance = 2 * covariance.vm[0, 0] - 4 * covariance.vm[0, 1] + slopes @ vm @ slopes
    if not variance > 0.04 * covariance.vm[0, 0]:
        return HypothesisTest(name, null, np.nan, 1)
    # Fitting the regressors takes tr(q'A q) from each score, which m then lacks too.
    images = Feedback(spillover, fit.lam).with_lambda(basis.q)
    on_basis = np.array([np.vdot(basis.q, image) for image in images])
    shift = slopes @ fit.ml.hessian_vm[np.ix_(places, places)] @ on_basis
    df = None if covariance.df is None else covariance.df[:1]
    return zero_test(
        name, null, np.array([centred - shift]), np.array([[variance]]), df
    )
