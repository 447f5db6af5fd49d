"""The variance of the likelihood's score, whatever the errors' distribution.

This is the middle term of Qu and Lee's (2015) Theorem 3. It is the outer product of
each unit's terms, plus the covariance between units that each spatial lag creates.
"""

import numpy as np
from scipy import linalg

from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.cost import INVERSION
from ..._linalg.operator import Operator
from ..._linalg.probes import probe
from ..._linalg.traces import probe_count, trace_blocks
from ..estimate import Determinant
from .equations import Equations, Rows


class Feedback:
    """The matrices A for which the scores of psi and lambda hold xi'A xi.

    They are R D_p G R^-1 and M R^-1, with R = I - lambda M and D_p = d psi / d theta_p.
    """

    def __init__(
        self, data: Data, psi: float | Array, jacobian: Array, lam: float
    ) -> None:
        self.data, self.jacobian, self.lam = data, jacobian, lam
        self.g, self.r = data.w.solver(psi, rough=True), data.m.solver(lam, rough=True)

    def __call__(self, v: Array) -> Array:
        """Each matrix times v, along the first axis."""
        data = self.data
        unfiltered = self.r.solve(v) if data.error_lag else v
        spilled = self.g.spill(unfiltered)
        out = [data.filter(self.lam, d[:, None] * spilled) for d in self.jacobian.T]
        return np.array([*out, data.m.lag(unfiltered)] if data.error_lag else out)


def _diagonal(w: Operator, psi: float | Array, probed: bool) -> Array:
    """Of G. The variance is linear in it, so the noise of a few probes averages out."""
    mode, none = "auto" if probed else "exact", np.empty((0, 1, 1))
    found = probe(w, psi, np.empty((w.n, 0)), lambda _: none, mode, INVERSION)
    if found is None:
        return w.logdet_and_diagonal(psi)[1]
    return found.diagonals().values[:, 0]


def score_covariance(
    equations: Equations,
    rows: Rows,
    inner: Array,
    feedback: Feedback,
    det: Determinant,
    filters: Array,
    probed: bool,
) -> Array:
    """`filters` holds log det and its derivatives, for lambda and each kappa."""
    data, at = equations.data, equations.residuals(rows, inner)
    standard = at.xi / data.variance(at.xi)
    pulled = at.eta @ np.linalg.inv(data.variance(at.eta))
    scores = at.slopes * standard[:, None]
    for j, places in enumerate(equations.of_z):
        scores[:, places] += at.eta_slopes[j] * pulled[:, [j]]

    # The parameters whose scores are quadratic: lambda, kappa, and then psi's.
    places = np.arange(equations.filters.start, scores.shape[1])
    count, lam = len(filters), int(data.error_lag)
    traces = np.append(-filters[:, 1], det.traces)
    cross = linalg.block_diag(np.diag(-filters[:, 2]), det.cross)
    own = np.zeros((data.n, len(places)))
    for j, value in enumerate(inner[equations.filters]):
        own[:, j] = _diagonal(data.m, value, probed)
    if data.error_lag:
        # R does not commute with G, so no factorisation gives these.
        for v in trace_blocks(data.n, probe_count(data.w, False)):
            images = feedback(v)
            own[:, count:] += np.einsum("pij,ij->ip", images[:-1], v)
            cross[0, count:] += np.einsum("pij,ij->p", feedback(images[-1])[:-1], v)
        cross[count:, 0] = cross[0, count:]
    else:
        diagonal = det.diagonal
        if diagonal is None:
            diagonal = _diagonal(data.w, feedback.g.psi, probed)
        own[:, count:] = feedback.jacobian * diagonal[:, None]
    inflation = data.covariance.inflation(data.n, data.df())
    if data.absorbed is not None:
        # The effects take their share of each diagonal, evenly.
        own += (traces - own.sum(axis=0)) / data.n
    # The variances are concentrated out, which takes this from each score.
    squares = np.tile((at.xi * standard)[:, None], len(places))
    squares[:, lam:count] = (at.eta * pulled)[:, : count - lam]
    scores[:, places] -= own + (squares - data.df() / data.n) * traces / data.df()
    out = scores.T @ scores * inflation
    out[np.ix_(places, places)] += cross - own.T @ own * inflation
    return out
