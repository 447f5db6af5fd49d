"""This module gives the variance of the scores for i.i.d. errors that are not normal.

It is the middle term of the sandwich in Qu and Lee's (2015) Theorem 3. The score of a
spatial parameter p holds a quadratic form in the matrix A_p of feedback.py. With s_i
the contribution of unit i to the scores,

    V = sum of s_i s_i' + tr(A_p A_q) - sum of A_p,ii A_q,ii

The last two terms are the covariance that the quadratic forms create between units.
"""

import numpy as np
from scipy import linalg

from ..._base.typing import Array
from ..._linalg.cost import INVERSION
from ..._linalg.operator import Operator
from ..._linalg.probes import probe
from ..._linalg.traces import probe_count, trace_blocks
from .feedback import Feedback
from .function import Evaluation, NormalLikelihood


def _diagonal(w: Operator, psi: float | Array, probed: bool) -> Array:
    """Return the diagonal of G = W (I - psi W)^-1, by probes if they are allowed.

    The variance is linear in it, so the noise of a few probes averages out.
    """
    mode = "auto" if probed else "exact"
    no_results = np.empty((0, 1, 1))
    probes = probe(w, psi, np.empty((w.n, 0)), lambda _: no_results, mode, INVERSION)
    if probes is None:
        return w.logdet_and_diagonal(psi)[1]
    return probes.diagonals().values[:, 0]


def _diagonals_of_theta(at: Evaluation, probed: bool) -> tuple[Array, Array]:
    """Return the diagonal of each A of theta as a column, and each tr(Q A_lambda A).

    Those traces are zero if there is no lambda. With fixed effects the order of the
    product matters, and this is the one that the Hessian has.
    """
    data = at.equations.data
    spillover = at.spillover
    with_lambda = np.zeros(len(at.theta))
    if not (data.error_lag or data.further_w):
        diagonal = at.determinant.diagonal
        if diagonal is None:
            diagonal = _diagonal(data.w, spillover.psi, probed)
        return spillover.jacobian * diagonal[:, None], with_lambda
    # These matrices do not commute, so no one factorisation gives their diagonals.
    feedback = Feedback(spillover, at.lam)
    of_lambda = data.m.solver(at.lam, rough=True)
    diagonals = np.zeros((data.n, len(at.theta)))
    for v in trace_blocks(data.n, probe_count(data.w, False)):
        images = feedback(v)
        for p, image in enumerate(images):
            diagonals[:, p] += np.einsum("ij,ij->i", data.within(image), v)
            if data.error_lag:
                with_lambda[p] += np.vdot(data.within(of_lambda.spill(image)), v)
    return diagonals, with_lambda


def quasi_score_variance(
    likelihood: NormalLikelihood,
    at: Evaluation,
    probed: bool,
    added: Array | None = None,
) -> Array:
    """Return V, the p by p variance of the scores of all the parameters.

    `probed` says whether the log-determinants came from probes, so that V may too.
    `added` is the recentring for time lags, with shape (1 + h, p): a row for xi and a
    row for each eta.
    """
    data = likelihood.data
    equations = likelihood.equations
    rows = likelihood.rows(at.spillover).less_x(at.removed)
    residuals = equations.residuals(rows, at.inner)
    xi_over_variance = residuals.xi / data.variance(residuals.xi)
    eta_over_variance = residuals.eta @ np.linalg.inv(data.variance(residuals.eta))
    scores = residuals.slopes * xi_over_variance[:, None]
    for j, places in enumerate(equations.of_z):
        scores[:, places] += residuals.eta_slopes[j] * eta_over_variance[:, [j]]
    if added is not None:
        of_eta = residuals.eta * eta_over_variance
        shares = np.column_stack([residuals.xi * xi_over_variance, of_eta]) / data.df()
        scores += shares @ added

    # The parameters whose scores are quadratic: lambda, kappa, and then theta.
    quadratic = np.arange(equations.filters.start, scores.shape[1])
    n_filters = len(at.filters)
    filter_logdets = at.rest.details
    traces = np.append(-filter_logdets[:, 1], at.determinant.traces)
    cross = linalg.block_diag(np.diag(-filter_logdets[:, 2]), at.determinant.cross)
    of_theta, with_lambda = _diagonals_of_theta(at, probed)
    of_filters = [_diagonal(data.m, value, probed) for value in at.filters]
    diagonals = np.column_stack([*of_filters, of_theta])
    if data.error_lag:
        cross[0, n_filters:] = cross[n_filters:, 0] = with_lambda
    if data.projection.rank:
        # The fixed effects reduce each trace. That loss is shared equally by the rows.
        diagonals += (traces - diagonals.sum(axis=0)) / data.n

    # The variances are concentrated out, which takes this from each score.
    squares = np.tile((residuals.xi * xi_over_variance)[:, None], len(quadratic))
    n_kappas = len(at.inner[equations.kappa])
    of_kappas = slice(n_filters - n_kappas, n_filters)
    squares[:, of_kappas] = (residuals.eta * eta_over_variance)[:, :n_kappas]
    through_variance = (squares - data.df() / data.n) * traces / data.df()
    scores[:, quadratic] -= diagonals + through_variance

    inflation = data.covariance.inflation(data.n, data.df())
    variance = scores.T @ scores * inflation
    between_units = cross - diagonals.T @ diagonals * inflation
    variance[np.ix_(quadratic, quadratic)] += between_units
    return variance
