"""This module computes normal scores, their regression, and the error that ranks add.

Ranks come from an estimated distribution function. Lin and Song (2023) leave that
sampling error out of their variance. docs/models/copula.md gives its formula, in which
`Ranks.noise` is r and `Copula.influence` is f.
"""

import numpy as np
from scipy import special

from ..._base.typing import Array
from ..._covariance.kinds import ResidualSum, row_contributions
from ..._data.data import Columns, Data
from ..._linalg.basis import upper_inverse
from ..._linalg.operator import Operator
from ..._linalg.row_scale import UNSCALED, RowScale
from ..first_stage import FirstStage
from ..iv import instrument_set
from ..z_equation import ZEquation


class Ranks:
    """This class holds the normal scores of one variable, as in equation (18).

    A score is the normal quantile of the share of values at or below this one. That
    share is kept 1/(2n) away from zero and one. Only the n rows that the mask `in_use`
    marks are counted, which by default are all. Every row gets a score. `below` has,
    for each row in use, the number of smaller values. Observation weights change no
    rank or score, but the scores enter their regression multiplied by the `scale`.
    """

    def __init__(
        self, v: Array, in_use: Array | None = None, scale: RowScale = UNSCALED
    ) -> None:
        self.scale = scale
        self.rows = slice(None) if in_use is None or in_use.all() else in_use
        order = np.argsort(v)
        self.order = order if self.rows is not in_use else order[in_use[order]]
        n, counted, ordered = len(self.order), v[self.order], v[order]
        below, at_most = np.empty((2, len(v)), np.int32)
        below[order] = np.searchsorted(counted, ordered, "left")
        at_most[order] = np.searchsorted(counted, ordered, "right")
        self.below = below[self.rows]
        self.scores = special.ndtri((at_most / n).clip(0.5 / n, 1 - 0.5 / n))

    def noise(self, a: Array) -> Array:
        """Return each unit's part in the sampling error of a' times the scaled scores.

        `a` and the result are n by k. Unit j raises the rank of each i at or above it,
        and so raises the score s_i by 1 / (n phi(s_i)). Its part is the sum of a_i
        times those amounts, less the mean over the units. Rows not in use have no part.
        """
        a, ordered = self.scale(a), self.scores[self.order]
        weights = np.sqrt(2 * np.pi) * np.exp(0.5 * ordered**2) / len(ordered)
        out = np.zeros(a.shape, order="F")
        for j in range(a.shape[1]):
            tails = np.cumsum((a[:, j][self.order] * weights)[::-1])[::-1]
            parts = tails[self.below]
            out[self.rows, j] = parts - parts.mean()
        return out


class Copula:
    """This is equation (20), the regression of z's scores on x's. Its residual is U.

    Any fixed effects are in this equation too. The ranks are those of the whole
    variables, and the effects are then removed from the scores. Rows that are set aside
    for want of their time lags do not count in the ranks.

    Normal scores have the same variance in all rows, so observation weights would only
    make Gamma less precise. The equation is scaled like y's, and its `instruments`, the
    scaled scores of x over the weights, undo that scaling in the estimate of Gamma.
    """

    # How well non-normality identifies each z that is a regressor. The fit sets it.
    identification: Array

    def __init__(self, data: Data, inside: Array) -> None:
        # The positions of the columns of x that enter the copula.
        self.inside = inside
        x, z = data.x.take(inside), data.z
        self.z_ranks = [Ranks(v, data.in_use, data.scale) for v in z.values.T]
        ranks = [Ranks(v, data.in_use, data.scale) for v in x.values.T]
        whole = data.scale(np.array([r.scores for r in self.z_ranks + ranks]).T)
        scores = data.net_of_effects(whole)
        exogenous = Columns(scores[:, z.k :], x.names)
        z_scores = Columns(scores[:, : z.k], z.names)
        self.equation = ZEquation(z_scores, instrument_set([exogenous]))
        self.equation.require_residuals(exogenous, "ranks of z and x")
        self.instruments = basis = self.equation.basis
        if data.scale and basis.rank:
            kept = exogenous.take(basis.kept)
            values = data.net_of_effects(data.scale.undo(data.scale.undo(kept.values)))
            instruments = instrument_set([Columns(values, kept.names)])
            self.equation = self.equation.instrumented(instruments)
            self.instruments = instruments.basis
        self.x_ranks = [ranks[j] for j in basis.kept]
        of_z, of_x = np.split(whole - scores, [z.k], axis=1)
        # The effects in the equation, one column a z.
        self.effects = of_z - of_x[:, self.equation.basis.kept] @ self.equation.gamma

    def _through_u(self, a: Array) -> Array:
        """Return each unit's part in the ranks' error in a'U, with Gamma held fixed.

        `a` is n by k, and the result has shape (n, k, h).
        """
        out = np.stack([ranks.noise(a) for ranks in self.z_ranks], axis=2)
        for ranks, row in zip(self.x_ranks, self.equation.gamma, strict=True):
            out -= ranks.noise(a)[:, :, None] * row
        return out

    def influence(self, carried: list[Array]) -> Array:
        """Return each unit's part in the sum over j of carried[j]' (true U_j - U_j).

        Each of the h matrices in `carried` is n by k, as is the result.
        """
        equation = self.equation
        basis = equation.basis
        # Through Gamma, U's own values matter; through the ranks, every variable's.
        projected = [equation.influence @ (basis.q.T @ t) for t in carried]
        through_ranks = np.zeros(carried[0].shape)
        for j, t in enumerate(carried):
            unexplained = t - projected[j]
            through_ranks -= self.z_ranks[j].noise(unexplained)
            on_x = self.instruments.coefficients(projected[j])
            each_x = zip(self.x_ranks, equation.gamma[:, j], on_x, strict=True)
            for ranks, gamma, slopes in each_x:
                through_ranks += gamma * ranks.noise(unexplained)
                through_ranks += self._in_instrument(ranks)[:, [j]] * slopes
        return self._independent(projected, through_ranks)

    def _in_instrument(self, ranks: Ranks) -> Array:
        """Return each unit's part in the ranks' error in x*'U, for one x: n by h."""
        return ranks.noise(ranks.scale.undo(ranks.scale.undo(self.equation.eps)))

    def _independent(self, weights: list[Array], through_ranks: Array) -> Array:
        """Return uncorrelated n by k contributions to a sampling error.

        The error is the sum over j of weights[j]'U_j, plus the column sums of
        `through_ranks`. If U is spatially dependent, both parts are filtered first.
        """
        equation = self.equation
        if equation.data is not None:
            # The part that is linear in U has U's dependence. The rest is filtered by
            # an autoregression of its own.
            scale = equation.data.scale
            u, roots = scale.undo(equation.eps), scale.values(len(through_ranks))
            linear = np.linalg.lstsq(u, through_ranks, rcond=None)[0]
            nonlinear = through_ranks - u @ linear
            through_ranks = _prewhitened(equation.data.m.unscaled, nonlinear)
            weights = [
                equation.unfilter(
                    j, weights[j] + slopes / roots[:, None], transpose=True
                )
                for j, slopes in enumerate(linear)
            ]
        innovations = equation.innovations(equation.eps)
        return through_ranks + row_contributions([ResidualSum(weights, innovations)])

    def covariance_influence(self, gamma: Array) -> Array:
        """Return each unit's part in the ranks' error in Xi gamma, n by h.

        Xi is the covariance of U.
        """
        noise = self._through_u(self.equation.eps)
        return (noise + noise.transpose(0, 2, 1)) @ gamma / len(noise)

    def table(self, data: Data) -> FirstStage:
        """Return Gamma, with standard errors that include the error of the ranks."""
        equation = self.equation
        inverse = upper_inverse(equation.basis.r)
        t = equation.influence @ inverse.T
        through_ranks = self._through_u(t)
        for ranks, row in zip(
            self.x_ranks, self.instruments.coefficients(t), strict=True
        ):
            through_ranks += row[:, None] * self._in_instrument(ranks)[:, None, :]
        if not t.size:
            return equation.table_of(equation.gamma, equation.gamma, equation.eps)
        covariances = []
        for j in range(data.z.k):
            weights = [t if k == j else np.zeros_like(t) for k in range(data.z.k)]
            shares = self._independent(weights, through_ranks[:, :, j])
            covariances.append(
                data.covariance.estimate(
                    [ResidualSum.of_contributions(shares)], data.df()
                )
            )
        return equation.table_from(covariances)


def _prewhitened(m: Operator, shares: Array) -> Array:
    """Return the innovations of each column s in a spatial autoregression on M.

    With e = s - r Ms, the coefficient r is the smaller root of e'Me = a r^2 - b r + c =
    0. The innovations are scaled to keep the column's sum.
    """
    once = m.lag(shares)
    twice = m.lag(once)
    a = (once * twice).sum(axis=0)
    b = (once * once).sum(axis=0) + (shares * twice).sum(axis=0)
    c = (shares * once).sum(axis=0)
    with np.errstate(all="ignore"):
        root = np.nan_to_num(2 * c / (b + np.sqrt(np.maximum(b * b - 4 * a * c, 0))))
    root = np.clip(root, 0, 0.9 / m.spectrum.bound)
    row_sum = min(m.spectrum.row_sums.mean(), m.spectrum.bound)
    return (shares - root * once) / (1 - root * row_sum)
