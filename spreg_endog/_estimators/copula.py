"""Lin and Song's copula control, and the noise that ranks add to it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._data import Columns, Data, join
from .._first_stage import FirstStage
from .._linalg.basis import orthonormal, upper_inverse
from .._typing import Array
from .constant_rho import fit_constant
from .control import ControlNoise, ZEquation, implied_moments
from .control_iv import fit_controlled
from .estimate import Estimate, Noise
from .iv import IndependentNoise, instrument_set
from .likelihood import Likelihood


class Ranks:
    """Normal scores of one variable's empirical distribution."""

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
    """The regression of z's scores on x's, whose residual U is the control."""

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

    def influence(self, t: Array, gamma: Array) -> Array:
        """Each unit's share of t'(true U - estimated U) gamma."""
        basis, control = self.equation.basis, self.equation.eps @ gamma
        inside = basis.q @ (basis.q.T @ t)
        out = inside * control[:, None] - self._through_u(t - inside) @ gamma
        for ranks, row in zip(self.x_ranks, basis.coefficients(t), strict=True):
            out += ranks.noise(control[:, None]) * row
        return out

    def spread_influence(self, gamma: Array) -> Array:
        """Each unit's share, through the ranks, of the error in Xi gamma."""
        noise = self._through_u(self.equation.eps)
        return (noise + noise.transpose(0, 2, 1)) @ gamma / len(noise)

    def first_stage(self) -> FirstStage:
        equation = self.equation
        inverse = upper_inverse(equation.basis.r)
        t = equation.basis.q @ inverse.T
        rows = t[:, :, None] * equation.eps[:, None, :] + self._through_u(t)
        for ranks, row in zip(self.x_ranks, inverse @ inverse.T, strict=True):
            rows += row[:, None] * ranks.noise(equation.eps)[:, None, :]
        errors = np.sqrt((rows**2).sum(axis=0))
        return replace(equation.least_squares(False), std_err=errors)


@dataclass(frozen=True)
class CopulaNoise:
    xi: Array
    copula: Copula
    gamma: Array

    def covariance(self, t: Array) -> Array:
        shares = self.copula.influence(t, self.gamma)
        return IndependentNoise(self.xi).covariance(t) + shares.T @ shares


@dataclass(frozen=True, kw_only=True)
class CopulaEstimate(Estimate):
    copula: Copula
    # n times the share of each regressor z that the control leaves unexplained.
    identification: Array


def _identification(data: Data, controls: Columns) -> Array:
    out = []
    for j, z in enumerate(data.z.values.T if data.z_in_x else ()):
        others = join([data.exogenous, data.z.take(np.arange(data.z.k) != j)])
        before = orthonormal(others.values).residual(z)
        after = orthonormal(join([others, controls]).values).residual(z)
        out.append(data.n * (after @ after) / (before @ before))
    return np.array(out)


def copula_sar(
    data: Data, inside: Array, method: str, w_lags: int, corrected: bool, logdet: str
) -> Estimate:
    """`inside` picks the columns of x that enter the copula."""
    data.require_rows(data.regressors.k + data.z.k + 1)
    copula = Copula(data.z, data.x.take(inside))
    equation, controls = copula.equation, copula.equation.controls()

    def noise_of(xi: Array, gamma: Array) -> Noise:
        if corrected:
            return CopulaNoise(xi, copula, gamma)
        return ControlNoise(xi, equation, gamma)

    if method == "iv":
        sources = join([data.z, controls]) if data.z_in_x else controls
        lags = [*data.x_lags(w_lags), *sources.lags(data.w, w_lags)]
        instruments = instrument_set([data.exogenous, sources, *lags])
        estimate, t = fit_controlled(data, controls, instruments, noise_of)
    else:
        regressors = join([data.regressors, controls])
        estimate = fit_constant(Likelihood(data, regressors), logdet, False)
        t = join([regressors, data.wy]).values @ (estimate.vm / estimate.sig2)

    gamma, vm, ranks = estimate.betas[estimate.controls], estimate.vm, None
    tail = slice(estimate.k_regressors, None)
    if corrected:
        shares = copula.influence(t, gamma)
        ranks = (shares[:, tail], copula.spread_influence(gamma))
        if method == "ml":
            vm = vm + shares.T @ shares
    implied = implied_moments(
        gamma,
        vm[tail, tail],
        equation.eps,
        estimate.xi,
        data.wy.values,
        ranks,
        correlation=True,
    )
    first_stage = copula.first_stage() if corrected else equation.least_squares(False)
    estimate = replace(
        estimate, vm=vm, implied=implied, first_stage=first_stage, equation=equation
    )
    return CopulaEstimate(
        **vars(estimate),
        copula=copula,
        identification=_identification(data, controls),
    )
