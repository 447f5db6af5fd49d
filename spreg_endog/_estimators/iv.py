"""Instrumental variables: the fit, its strength and its over-identification."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._base.typing import Array
from .._covariance.kinds import Source
from .._data.data import Columns, Data, join
from .._linalg.basis import (
    Basis,
    combine,
    orthonormal,
    symmetric_inverse,
    upper_inverse,
)

# From T, the sources of T' times an equation's error, earlier stages included.
Noise = Callable[[Array], list[Source]]


@dataclass(frozen=True)
class OwnNoise:
    """The error of an equation that has no earlier stage."""

    xi: Array

    def __call__(self, t: Array) -> list[Source]:
        return [Source.single(t, self.xi)]


@dataclass(frozen=True)
class Instruments:
    """A basis of the instruments, with the names of those kept and dropped."""

    basis: Basis
    names: tuple[str, ...]
    dropped: tuple[str, ...]


@dataclass(frozen=True)
class Strength:
    """Conditional F of one endogenous variable on the excluded instruments."""

    name: str
    f: float
    df: int
    df_resid: int
    partial_r2: float
    is_lag: bool


def instrument_set(parts: list[Columns], data: Data | None = None) -> Instruments:
    """The columns as instruments, net of `data`'s effects and without repeats."""
    columns = data.project(join(parts)) if data else join(parts)
    basis = orthonormal(columns.values, overwrite=True)
    n = data.df() if data else len(columns.values)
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
    data: Data, design: Columns, tested: range, basis: Basis, *, lag: bool
) -> tuple[Strength, ...]:
    """Sanderson and Windmeijer's F for some columns; with `lag` the last is Wy."""
    df, df_resid = basis.rank - design.k + 1, data.df(basis.rank)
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
            statistic = explained / left * df_resid
        if data.covariance.robust and left > 0:
            free = linalg.null_space(rest.q.T) if rest.rank else np.eye(basis.rank)
            residual = target - basis.q @ own
            spread = data.spread([Source.single(basis.q @ free, residual)])
            score = free.T @ own
            invert = (
                np.linalg.pinv if data.covariance.independent else symmetric_inverse
            )
            statistic = score @ invert(spread) @ score * df_resid / data.df()
        share = float(explained / (explained + left))
        is_lag = lag and j == design.k - 1
        f = float(statistic / df)
        out.append(Strength(design.names[j], f, df, df_resid, share, is_lag))
    return tuple(out)


def j_statistic(
    data: Data, design: Array, error: Array, q: Array, noise: Noise
) -> tuple[float, int]:
    """Hansen's J and its degrees of freedom, from any consistent fit's residual."""
    fitted = orthonormal(q.T @ design)
    # These combinations of the moments do not depend on the coefficients.
    free = combine(q, linalg.null_space(fitted.q.T))
    moments = free.T @ error
    spread = data.spread(noise(free))
    return float(moments @ symmetric_inverse(spread) @ moments), len(moments)
