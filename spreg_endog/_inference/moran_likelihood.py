"""Moran's test after a likelihood, which has used part of the moment already."""

import numpy as np

from .._base.typing import Array, Matrix
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.likelihood.feedback import Feedback
from .._linalg.basis import Basis
from .._linalg.traces import probe_count, trace_blocks
from .moran import moran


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
        images = forms(v)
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
