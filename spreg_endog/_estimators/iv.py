"""Instrumental variables: the fit, its strength and its over-identification."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._data import Columns, join
from .._linalg.basis import (
    Basis,
    combine,
    orthonormal,
    symmetric_inverse,
    upper_inverse,
)
from .._typing import Array
from .estimate import Instruments, Noise, Strength


@dataclass(frozen=True)
class IndependentNoise:
    xi: Array
    robust: bool = False

    def covariance(self, t: Array) -> Array:
        if not self.robust:
            return (self.xi @ self.xi / len(t)) * (t.T @ t)
        weighted = t * self.xi[:, None]
        return weighted.T @ weighted


def instrument_set(parts: list[Columns]) -> Instruments:
    columns = join(parts)
    basis, n = orthonormal(columns.values, overwrite=True), len(columns.values)
    if basis.rank >= n:
        raise ValueError(
            f"There are {columns.k} instruments for {n} observations, so they would "
            "fit anything. Use fewer lags (w_lags) or fewer columns."
        )
    dropped = np.setdiff1d(np.arange(columns.k), basis.kept)
    names = columns.names
    return Instruments(
        basis, tuple(names[j] for j in basis.kept), tuple(names[j] for j in dropped)
    )


def fit_iv(
    design: Columns, y: Array, q: Array, covariance: Array | None = None
) -> tuple[Array, Array]:
    """Coefficients, and T such that their error is T' times the equation's.

    `q` is orthonormal, or else `covariance` is that of q' times the error.
    """
    whiten = np.eye(q.shape[1])
    if covariance is not None:
        whiten = upper_inverse(linalg.cholesky(covariance))
    fitted = orthonormal(whiten.T @ (q.T @ design.values))
    if fitted.rank < design.k:
        design.full_rank("regressors")
        raise ValueError(
            f"The model is not identified: it has fewer instruments than it needs "
            f"({fitted.rank} useful ones for {design.k} coefficients, counting the "
            "exogenous regressors). Add columns to q or x, or raise w_lags."
        )
    mix = whiten @ fitted.q @ upper_inverse(fitted.r).T
    return mix.T @ (q.T @ y), combine(q, mix)


def strengths(
    design: Columns, tested: range, basis: Basis, *, lag: bool, robust: bool = False
) -> tuple[Strength, ...]:
    """Sanderson and Windmeijer's F for some columns; with `lag` the last is Wy."""
    n, df = len(basis.q), basis.rank - design.k + 1
    fitted, out = basis.q.T @ design.values, []
    for j in tested:
        others = np.delete(np.arange(design.k), j)
        rest = orthonormal(fitted[:, others])
        contrast = np.zeros(design.k)
        contrast[j] = 1.0
        contrast[others[rest.kept]] = -rest.coefficients(fitted[:, j])
        own = fitted @ contrast
        target = design.values @ contrast
        explained = own @ own
        left = np.maximum(target @ target - explained, 0.0)
        with np.errstate(divide="ignore"):
            statistic = explained / left * (n - basis.rank)
        if robust and left > 0:
            free = linalg.null_space(rest.q.T) if rest.rank else np.eye(basis.rank)
            residual = target - basis.q @ own
            spread = IndependentNoise(residual, True).covariance(basis.q @ free)
            score = free.T @ own
            statistic = score @ np.linalg.pinv(spread) @ score * (1 - basis.rank / n)
        share = float(explained / (explained + left))
        is_lag = lag and j == design.k - 1
        f = float(statistic / df)
        out.append(Strength(design.names[j], f, df, n - basis.rank, share, is_lag))
    return tuple(out)


def j_statistic(
    design: Array, error: Array, q: Array, noise: Noise
) -> tuple[float, int]:
    """Hansen's J and its degrees of freedom, from any consistent fit's residual."""
    fitted = orthonormal(q.T @ design)
    # These combinations of the moments do not depend on the coefficients.
    free = q @ linalg.null_space(fitted.q.T)
    moments = free.T @ error
    spread = noise.covariance(free)
    return float(moments @ symmetric_inverse(spread) @ moments), len(moments)
