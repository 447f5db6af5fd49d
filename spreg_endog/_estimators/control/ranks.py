"""Normal scores of ranks, their regression, and the noise that ranks add.

Lin and Song (2023) leave that noise out of their variance. docs/models/copula.md
gives its formula, in which `Ranks.noise` is r and `Copula.influence` is f.
"""

import numpy as np
from scipy import special

from ..._base.typing import Array
from ..._covariance.kinds import Source, unit_shares
from ..._data.data import Columns, Data
from ..._linalg.basis import upper_inverse
from ..._linalg.operator import Operator
from ..._tables.coefficients import standard_errors
from ..first_stage import FirstStage
from ..iv import instrument_set
from ..z_equation import ZEquation


class Ranks:
    """Equation (18): normal scores of one variable's empirical distribution."""

    def __init__(self, v: Array) -> None:
        n = len(v)
        self.order = np.argsort(v)
        ordered = v[self.order]
        self.below, at_most = np.empty(n, np.int32), np.empty(n)
        self.below[self.order] = np.searchsorted(ordered, ordered, "left")
        at_most[self.order] = np.searchsorted(ordered, ordered, "right")
        self.scores = special.ndtri(np.minimum(at_most / n, 1 - 0.5 / n))

    def noise(self, a: Array) -> Array:
        """Each unit's share of the sampling error in a' times the scores."""
        n, ordered = len(a), self.scores[self.order]
        weights = np.sqrt(2 * np.pi) * np.exp(0.5 * ordered**2) / n
        out = np.empty(a.shape, order="F")
        for j in range(a.shape[1]):
            tails = np.cumsum((a[:, j][self.order] * weights)[::-1])[::-1]
            out[:, j] = tails[self.below]
        return out - out.mean(axis=0)


class Copula:
    """Equation (20): z's scores on x's, whose residual U is the control."""

    def __init__(self, z: Columns, x: Columns) -> None:
        self.z_ranks = [Ranks(v) for v in z.values.T]
        ranks = [Ranks(v) for v in x.values.T]
        scores = np.array([r.scores for r in self.z_ranks + ranks]).T
        exogenous = Columns(scores[:, z.k :], x.names)
        z_scores = Columns(scores[:, : z.k], z.names)
        self.equation = ZEquation(z_scores, instrument_set([exogenous]))
        self.equation.require_residuals(exogenous, "ranks of z and x")
        self.x_ranks = [ranks[j] for j in self.equation.basis.kept]

    def _through_u(self, a: Array) -> Array:
        """Rank noise in a' times each column of U, Gamma fixed (units, a, z)."""
        out = np.stack([ranks.noise(a) for ranks in self.z_ranks], axis=2)
        for ranks, row in zip(self.x_ranks, self.equation.gamma, strict=True):
            out -= ranks.noise(a)[:, :, None] * row
        return out

    def influence(self, carried: list[Array]) -> Array:
        """Each unit's share of the sum over z of carried' (true U - estimated U)."""
        equation, basis = self.equation, self.equation.basis
        inside = [basis.q @ (basis.q.T @ t) for t in carried]
        ranked = np.zeros(carried[0].shape)
        for j, t in enumerate(carried):
            rest, u = t - inside[j], equation.eps[:, [j]]
            ranked -= self.z_ranks[j].noise(rest)
            each = zip(
                self.x_ranks, equation.gamma[:, j], basis.coefficients(t), strict=True
            )
            for ranks, gamma, row in each:
                ranked += gamma * ranks.noise(rest) + ranks.noise(u) * row
        return self._independent(inside, ranked)

    def _independent(self, weights: list[Array], ranked: Array) -> Array:
        """Independent shares whose sum is that of weights' U and of `ranked`."""
        equation = self.equation
        if equation.data is not None:
            # What is linear in U has U's dependence. The rest gets one of its own.
            linear = np.linalg.lstsq(equation.eps, ranked, rcond=None)[0]
            ranked = _prewhitened(equation.data.m, ranked - equation.eps @ linear)
            pairs = enumerate(zip(weights, linear, strict=True))
            weights = [
                equation.unfilter(j, a + b, transpose=True) for j, (a, b) in pairs
            ]
        return ranked + unit_shares(
            [Source(weights, equation.innovations(equation.eps))]
        )

    def spread_influence(self, gamma: Array) -> Array:
        """Each unit's share, through the ranks, of the error in Xi gamma."""
        noise = self._through_u(self.equation.eps)
        return (noise + noise.transpose(0, 2, 1)) @ gamma / len(noise)

    def table(self, data: Data) -> FirstStage:
        """Gamma, with standard errors that carry the ranks."""
        equation = self.equation
        inverse = upper_inverse(equation.basis.r)
        t = equation.basis.q @ inverse.T
        rows, errors = self._through_u(t), np.empty(equation.gamma.shape)
        for ranks, row in zip(self.x_ranks, inverse @ inverse.T, strict=True):
            rows += row[:, None] * ranks.noise(equation.eps)[:, None, :]
        for j, own in enumerate(np.eye(data.z.k) if t.size else ()):
            shares = self._independent([t * c for c in own], rows[:, :, j])
            errors[:, j] = standard_errors(
                data.spread([Source.whole(shares)]).diagonal()
            )
        return equation.table_of(equation.gamma, errors, equation.eps)


def _prewhitened(m: Operator, shares: Array) -> Array:
    """The innovations of each column as an autoregression, scaled to keep its sum."""
    once = m.lag(shares)
    twice = m.lag(once)
    # Each column's coefficient is the smaller root of e'Me = 0.
    c, b, a = (
        (u * v).sum(axis=0) for u, v in ((shares, once), (once, once), (once, twice))
    )
    b = b + (shares * twice).sum(axis=0)
    with np.errstate(all="ignore"):
        root = np.nan_to_num(2 * c / (b + np.sqrt(np.maximum(b * b - 4 * a * c, 0))))
    root = np.clip(root, 0, 0.9 / m.spectrum.bound)
    return (shares - root * once) / (
        1 - root * min(m.spectrum.row_sums.mean(), m.spectrum.bound)
    )
