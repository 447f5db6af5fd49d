"""Instrumental variables: the fit, its strength and its over-identification."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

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
    df_resid: float
    partial_r2: float
    is_lag: bool


def instrument_set(parts: list[Columns], data: Data | None = None) -> Instruments:
    """The columns as instruments, net of `data`'s effects and without repeats."""
    columns = data.as_instruments(join(parts)) if data else join(parts)
    basis = orthonormal(columns.values, overwrite=True)
    n = data.df() if data else len(columns.values)
    if basis.rank >= n:
        raise ValueError(
            f"There are {columns.k} instruments for {n} observations, so they would "
            "fit anything. Use fewer lags (w_lags) or fewer columns."
        )
    redundant = np.setdiff1d(np.arange(columns.k), basis.kept)
    kept = tuple(columns.names[j] for j in basis.kept)
    dropped = tuple(columns.names[j] for j in redundant if columns.names[j] not in kept)
    return Instruments(basis, kept, dropped)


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
    data: Data, design: Columns, tested: Sequence[int], basis: Basis, *, lag: bool
) -> tuple[Strength, ...]:
    """Sanderson and Windmeijer's F for some columns; with `lag` the last are Wy.

    Each column is taken net of its IV fit on the others. F tests that the instruments
    explain none of what is left.
    """
    df = basis.rank - design.k + 1
    first_lag = design.k - data.wy.k if lag else design.k
    fitted = basis.q.T @ design.values
    out = []
    for j in tested:
        others = np.delete(np.arange(design.k), j)
        others_fitted = orthonormal(fitted[:, others])
        contrast = np.zeros(design.k)
        contrast[j] = 1.0
        contrast[others[others_fitted.kept]] = -others_fitted.coefficients(fitted[:, j])
        target = design.values @ contrast
        coefficients = fitted @ contrast
        explained = coefficients @ coefficients
        unexplained = np.maximum(target @ target - explained, 0.0)
        if data.covariance.robust and unexplained > 0:
            excluded = _complement(others_fitted.q)
            residual = target - basis.q @ coefficients
            source = Source.single(basis.q @ excluded, residual, basis.q)
            f, df_resid = _robust_f(data, excluded.T @ coefficients, source, basis.rank)
        else:
            df_resid = data.df(basis.rank)
            with np.errstate(divide="ignore"):
                f = float(explained / unexplained * df_resid / df)
        partial_r2 = float(explained / (explained + unexplained))
        name = design.names[j]
        out.append(Strength(name, f, df, df_resid, partial_r2, j >= first_lag))
    return tuple(out)


def _complement(q: Array) -> Array:
    """An orthonormal basis of what the columns of q do not span."""
    return linalg.null_space(q.T) if q.shape[1] else np.eye(len(q))


def _robust_f(
    data: Data, score: Array, source: Source, fitted: int
) -> tuple[float, float]:
    """Wald's statistic over its q restrictions, and its denominator's df.

    A corrected covariance with nu degrees of freedom makes it Hotelling's T-squared:
    F = W (nu - q + 1) / (nu q). That is NaN if the clusters cannot support q.
    """
    kind = data.covariance
    q = len(score)
    # A dummy that fits its one unit exactly has a robust variance of zero.
    invert = np.linalg.pinv if kind.independent else symmetric_inverse
    wald = float(score @ invert(data.covariance_of([source])) @ score)
    if not kind.corrected:
        return wald / q * data.df(fitted) / data.df(), data.df(fitted)
    nu = kind.joint_df([source])
    if nu < q:
        return np.nan, 1.0
    return wald / q * (nu - q + 1) / nu, nu - q + 1


def j_statistic(
    data: Data, design: Array, error: Array, q: Array, noise: Noise
) -> tuple[float, int]:
    """Hansen's J and its degrees of freedom, from any consistent fit's residual."""
    fitted = orthonormal(q.T @ design)
    # These combinations of the moments do not depend on the coefficients.
    free = combine(q, _complement(fitted.q))
    reason = data.covariance.too_many(free.shape[1])
    if reason:
        raise ValueError(reason)
    return hansen(data, free.T @ error, noise(free)), free.shape[1]


def hansen(data: Data, moments: Array, sources: list[Source]) -> float:
    """g' Omega^-1 g, where `sources` make up the moments g."""
    # Omega is not centred, so few clusters already make J small. Correcting the
    # residuals for leverage would make it smaller still.
    omega = data.covariance_of([replace(source, basis=None) for source in sources])
    return float(moments @ symmetric_inverse(omega) @ moments)
