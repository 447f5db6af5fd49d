"""The z equation, and the control terms made from its residuals."""

import math
from dataclasses import dataclass

import numpy as np

from .._data import Columns, Data, join
from .._first_stage import FirstStage
from .._linalg.basis import upper_inverse
from .._typing import Array
from .estimate import Implied, Instruments, Strength
from .iv import IndependentNoise, instrument_set, strengths


def powers(eps: Array, degree: int) -> Array:
    """The control terms: every z's residual, then their squares, and so on."""
    return eps if degree == 1 else np.hstack([eps**m for m in range(1, degree + 1)])


def derivative(eps: Array, delta: Array, order: int = 1) -> Array:
    """Of the control function in each z's residual (units by z)."""
    out = np.zeros(eps.shape)
    for m, row in enumerate(delta.reshape(-1, eps.shape[1]), 1):
        if m >= order:
            out += math.perm(m, order) * row * (eps ** (m - order) if m > order else 1)
    return out


class ZEquation:
    """Least squares of z on exogenous columns."""

    def __init__(self, z: Columns, exogenous: Instruments) -> None:
        self.z, self.basis = z, exogenous.basis
        self.names, self.redundant = exogenous.names, exogenous.dropped
        self.gamma = self.basis.coefficients(z.values)
        self.eps = self.basis.residual(z.values)

    def require_residuals(self, exogenous: Columns, what: str) -> None:
        """Refuse a z that the other columns fit exactly: it leaves no control."""
        lengths = np.linalg.norm(self.z.values, axis=0)
        if np.linalg.eigvalsh((scaled := self.eps / lengths).T @ scaled)[0] < 1e-12:
            join([exogenous.take(self.basis.kept), self.z]).full_rank(what)

    def controls(self, degree: int = 1) -> Columns:
        names = [
            f"control_{name}" + (f"^{m}" if m > 1 else "")
            for m in range(1, degree + 1)
            for name in self.z.names
        ]
        return Columns(powers(self.eps, degree), tuple(names))

    def least_squares(self, robust: bool) -> FirstStage:
        inverse = upper_inverse(self.basis.r)
        if robust:
            t = self.basis.q @ inverse.T
            variances = (t * t).T @ (self.eps * self.eps)
        else:
            variances = np.outer((inverse**2).sum(axis=1), (self.eps**2).mean(axis=0))
        errors = np.sqrt(variances)
        return FirstStage(self.gamma, errors, self.eps, self.names, self.z.names)


def z_equation(data: Data, degree: int) -> ZEquation:
    """z on [1, x, q]. Lagged x stays out, since W may be a function of z."""
    exogenous = join([data.intercept, data.x, data.q])
    data.require_rows(max(data.regressors.k + data.z.k * degree, exogenous.k) + 1)
    equation = ZEquation(data.z, instrument_set([exogenous]))
    excluded = equation.basis.rank - data.intercept.k - data.x.k
    if data.z_in_x and excluded < data.z.k:
        raise ValueError(
            f"z_in_x=True needs an excluded instrument in q for each of the {data.z.k} "
            f"columns of z, but q has {excluded} beyond x. Without instruments, "
            "use Copula_SAR."
        )
    equation.require_residuals(exogenous, "variables of the z equation")
    return equation


def z_strengths(data: Data, equation: ZEquation, robust: bool) -> tuple[Strength, ...]:
    """How well q explains each z, given the other z where all are regressors."""
    included = data.intercept.k + data.x.k
    if equation.basis.rank == included:
        return ()
    groups = [data.z.take(slice(j, j + 1)) for j in range(data.z.k)]
    return tuple(
        strength
        for group in ([data.z] if data.z_in_x else groups)
        for strength in strengths(
            join([data.intercept, data.x, group]),
            range(included, included + group.k),
            equation.basis,
            lag=False,
            robust=robust,
        )
    )


@dataclass(frozen=True)
class ControlNoise:
    """xi, plus the first stage's sampling error as it passes through the control."""

    xi: Array
    equation: ZEquation
    delta: Array
    robust: bool = False

    def covariance(self, t: Array) -> Array:
        q, eps = self.equation.basis.q, self.equation.eps
        if len(self.delta) == eps.shape[1]:
            loadings = np.multiply.outer(self.delta, q.T @ t)
        else:
            slopes = derivative(eps, self.delta).T
            loadings = np.array([(q * c[:, None]).T @ t for c in slopes])
        if self.robust:
            rows = t * self.xi[:, None]
            for residual, loading in zip(eps.T, loadings, strict=True):
                rows += residual[:, None] * (q @ loading)
            return rows.T @ rows
        mixed = np.tensordot(eps.T @ eps / len(t), loadings, 1)
        first = np.tensordot(loadings, mixed, ([0, 1], [0, 1]))
        return IndependentNoise(self.xi).covariance(t) + first

    def solve(self, v: Array) -> Array:
        """Pi^-1 v up to scale, where Pi is the covariance under equal variances."""
        q, eps = self.equation.basis.q, self.equation.eps
        lower = np.linalg.cholesky(eps.T @ eps / (self.xi @ self.xi))
        mixed = derivative(eps, self.delta) @ lower
        a = np.hstack([q * c[:, None] for c in mixed.T])
        return v - a @ np.linalg.solve(np.eye(a.shape[1]) + a.T @ a, a.T @ v)


def implied_moments(
    delta: Array,
    vm: Array,
    eps: Array,
    xi: Array,
    spatial: Array,
    ranks: tuple[Array, Array] | None = None,
    *,
    correlation: bool = False,
) -> Implied:
    """cov(v, eps), or that over sigma_v, and sigma_v, with delta-method errors.

    `vm` covers delta and the parameters of psi, whose regressors are `spatial`.
    `ranks` holds each unit's effect, through the ranks, on those coefficients
    and on Sigma delta.
    """
    n, h = eps.shape
    control, sig2 = eps.dot(delta), xi @ xi / n
    covariance = control @ eps / n
    sigma_v = np.sqrt(sig2 + covariance @ delta)
    own = np.empty((n, h + 1), order="F")
    own[:, :h] = (eps * control[:, None] - covariance) / n
    if ranks is not None:
        own[:, :h] += ranks[1]
    own[:, h] = own[:, :h].dot(delta) + (xi * xi - sig2) / n
    through = np.zeros((h + 1, len(vm)))
    through[:h, :h] = eps.T @ eps / n
    through[h] = 2 * np.concatenate([covariance, -(xi @ spatial) / n])
    total = through @ vm @ through.T + own.T @ own
    if ranks is not None:
        shared = through @ (ranks[0].T @ own)
        total += shared + shared.T
    chain = np.eye(h + 1)
    chain[h, h] = 0.5 / sigma_v
    if correlation:
        chain[:h] /= sigma_v
        chain[:h, h] = -0.5 * covariance / sigma_v**3
        covariance = covariance / sigma_v
    errors = np.sqrt((chain @ total @ chain.T).diagonal())
    return Implied(np.append(covariance, sigma_v), errors)
