"""Instrumental variables: the fit, its strength and its over-identification."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from .._base.typing import Array
from .._covariance.kinds import ResidualSum
from .._data.data import Columns, Data, join
from .._linalg.basis import (
    Basis,
    combine,
    orthonormal,
    symmetric_inverse,
    upper_inverse,
)

# The share of a column's norm that may be rounding error.
_ROUNDING = 1e-13

# From T, the sources of T' times an equation's error, earlier stages included.
Noise = Callable[[Array], list[ResidualSum]]


@dataclass(frozen=True)
class OwnNoise:
    """The error of an equation that has no earlier stage."""

    xi: Array

    def __call__(self, t: Array) -> list[ResidualSum]:
        return [ResidualSum.single(t, self.xi)]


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
    # Why `f` is NaN, as a clause that follows "because"; empty if it is a number.
    reason: str = ""


def instrument_set(parts: list[Columns], data: Data | None = None) -> Instruments:
    """The columns as instruments, net of `data`'s effects and without repeats."""
    columns = join(parts)
    lengths = np.sqrt(np.einsum("ij,ij->j", columns.values, columns.values))
    if data:
        columns = data.as_instruments(columns)
    # Any columns that the data add come first.
    lengths = np.pad(lengths, (columns.k - len(lengths), 0))
    basis = _without_rounding_error(
        orthonormal(columns.values, overwrite=True), lengths
    )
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


def _without_rounding_error(basis: Basis, lengths: Array) -> Basis:
    """Drop each column that adds only rounding error to the columns before it.

    `lengths` are the columns' norms before the fixed effects were removed. A column
    with a large mean is much shorter afterwards, but its rounding error is not.
    """
    is_new = np.abs(basis.r.diagonal()) > _ROUNDING * lengths[basis.kept]
    if is_new.all():
        return basis
    rotation, r = np.linalg.qr(basis.r[:, is_new])
    return Basis(combine(basis.q, rotation), r, basis.kept[is_new])


def exogenous_to_lag(data: Data) -> Columns:
    """Return the exogenous regressors in the form whose spatial lags are instruments.

    A row that was set aside has no time lags, and the data hold zeros in their place.
    A spatial lag would pass those zeros on to the row's neighbours, so that the fit
    would depend on the origin of y. Here such a row takes the mean of the other rows
    of its period. That mean is known before the period, so the instruments stay valid.
    """
    past = data.past
    if past is None or not past.n_without_lags:
        return data.exogenous
    values = data.exogenous.values.copy()
    lags = values[:, data.time_places]
    for rows in past.periods:
        set_aside = past.lacks_lags[rows]
        count = max(np.count_nonzero(~set_aside), 1)
        lags[rows[set_aside]] = lags[rows[~set_aside]].sum(axis=0) / count
    return Columns(values, data.exogenous.names)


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
        reason = ""
        if data.covariance.robust and unexplained > 0:
            excluded = _complement(others_fitted.q)
            residual = target - basis.q @ coefficients
            source = ResidualSum.single(basis.q @ excluded, residual, basis.q)
            score = excluded.T @ coefficients
            f, df_resid, reason = _robust_f(data, score, source, basis.rank)
        else:
            df_resid = data.df(basis.rank)
            with np.errstate(divide="ignore"):
                f = float(explained / unexplained * df_resid / df)
        partial_r2 = float(explained / (explained + unexplained))
        name = design.names[j]
        out.append(Strength(name, f, df, df_resid, partial_r2, j >= first_lag, reason))
    return tuple(out)


def _complement(q: Array) -> Array:
    """An orthonormal basis of what the columns of q do not span."""
    return linalg.null_space(q.T) if q.shape[1] else np.eye(len(q))


def _robust_f(
    data: Data, score: Array, source: ResidualSum, fitted: int
) -> tuple[float, float, str]:
    """Wald's statistic over its q restrictions, and its denominator's df.

    A corrected covariance with nu degrees of freedom makes it Hotelling's T-squared:
    F = W (nu - q + 1) / (nu q). That is NaN if the clusters cannot support q.
    """
    kind = data.covariance
    q = len(score)
    # A dummy that fits its one unit exactly has a robust variance of zero.
    invert = np.linalg.pinv if kind.independent else symmetric_inverse
    wald = float(score @ invert(data.covariance_of([source])) @ score)
    reason = ""
    if np.isnan(wald):
        reason = f"the covariance of its {q} restrictions is not positive definite"
    if not kind.corrected:
        return wald / q * data.df(fitted) / data.df(), data.df(fitted), reason
    nu = kind.joint_df([source])
    if nu < q:
        reason = (
            f"its covariance has only {nu:.1f} degrees of freedom for {q} restrictions"
        )
        return np.nan, 1.0, reason
    return wald / q * (nu - q + 1) / nu, nu - q + 1, reason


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


def hansen(data: Data, moments: Array, sources: list[ResidualSum]) -> float:
    """g' Omega^-1 g, where `sources` make up the moments g."""
    # Omega is not centred, so few clusters already make J small. Correcting the
    # residuals for leverage would make it smaller still.
    omega = data.covariance_of([replace(source, basis=None) for source in sources])
    return float(moments @ symmetric_inverse(omega) @ moments)
