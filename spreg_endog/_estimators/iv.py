"""This module fits one equation by instrumental variables, and tests the instruments.

The instruments are held as an n by m orthonormal basis q, so that q q' projects on
them. The tests are the first-stage F of Sanderson and Windmeijer and Hansen's J.
"""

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

# A `Noise` describes an equation's error, including what earlier stages add to it.
# Given an n by k matrix T, it writes T'(error) as weighted sums of residuals.
Noise = Callable[[Array], list[ResidualSum]]


@dataclass(frozen=True)
class OwnNoise:
    """This is the `Noise` of an equation with no earlier stage, whose error is xi."""

    xi: Array

    def __call__(self, t: Array) -> list[ResidualSum]:
        return [ResidualSum.single(t, self.xi)]


@dataclass(frozen=True)
class Instruments:
    """This is a basis of the instruments, with the names of those kept and dropped."""

    basis: Basis
    names: tuple[str, ...]
    dropped: tuple[str, ...]


@dataclass(frozen=True)
class Strength:
    """This is the first-stage F of one endogenous variable, given the others.

    It has `df` and `df_resid` degrees of freedom. `is_lag` marks a spatial lag, whose
    first-stage errors are dependent, so that its F has no exact p-value.
    """

    name: str
    f: float
    df: int
    df_resid: float
    partial_r2: float
    is_lag: bool
    # Why `f` is NaN, as a clause that follows "because"; empty if it is a number.
    reason: str = ""


def instrument_set(parts: list[Columns], data: Data | None = None) -> Instruments:
    """Return the columns as instruments, without those that are redundant.

    Given `data`, its fixed effects are removed first. A set that is large enough to fit
    every row is refused.
    """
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
    values = data.unscaled.exogenous.values.copy()
    lags = values[:, data.time_places]
    for rows in past.periods:
        set_aside = past.lacks_lags[rows]
        count = max(np.count_nonzero(~set_aside), 1)
        lags[rows[set_aside]] = lags[rows[~set_aside]].sum(axis=0) / count
    return data.scaled(Columns(values, data.exogenous.names))


def fit_iv(
    design: Columns, y: Array, q: Array, covariance: Array | None = None
) -> tuple[Array, Array]:
    """Return the k IV coefficients, and the n by k matrix T with their error T'e.

    With Z the design and A the inverse of `covariance`,

        coefficients = (Z'q A q'Z)^-1 Z'q A q'y = T'y

    `covariance` is that of the moments q'e, up to scale. Without it, A = I and `q` must
    be orthonormal, which gives two-stage least squares.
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
    """Return Sanderson and Windmeijer's F for the `tested` columns of the design.

    Each column is taken net of its IV fit on the other columns. F tests that the
    instruments explain none of what is left. With `lag`, the design ends with Wy.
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
            residual_sum = ResidualSum.single(basis.q @ excluded, residual, basis.q)
            score = excluded.T @ coefficients
            f, df_resid, reason = _robust_f(data, score, residual_sum, basis.rank)
        else:
            df_resid = data.df(basis.rank)
            with np.errstate(divide="ignore"):
                f = float(explained / unexplained * df_resid / df)
        partial_r2 = float(explained / (explained + unexplained))
        name = design.names[j]
        out.append(Strength(name, f, df, df_resid, partial_r2, j >= first_lag, reason))
    return tuple(out)


def _complement(q: Array) -> Array:
    """Return an orthonormal basis of the vectors that are orthogonal to q's columns."""
    return linalg.null_space(q.T) if q.shape[1] else np.eye(len(q))


def _robust_f(
    data: Data, score: Array, residual_sum: ResidualSum, fitted: int
) -> tuple[float, float, str]:
    """Return a robust F, its denominator's df, and the reason if it is NaN.

    W is Wald's statistic for the q entries of `score`, and `fitted` counts the first
    stage's coefficients. If the covariance is corrected for leverage and has nu degrees
    of freedom, W is Hotelling's T-squared, so F = W (nu - q + 1) / (nu q).
    """
    kind = data.covariance
    q = len(score)
    # A dummy that fits its one unit exactly has a robust variance of zero, and so has
    # an instrument of another regime. All the entries of the score are in one unit.
    variances, axes = np.linalg.eigh(data.covariance_of([residual_sum]))
    is_live = np.abs(variances) > 1e-13 * variances[-1]
    wald = float((score @ axes[:, is_live]) ** 2 @ (1 / variances[is_live]))
    wald = wald if (variances[is_live] > 0).all() else np.nan
    reason = ""
    if np.isnan(wald):
        reason = f"the covariance of its {q} restrictions is not positive definite"
    if not kind.corrected:
        return wald / q * data.df(fitted) / data.df(), data.df(fitted), reason
    nu = kind.joint_df([residual_sum])
    if nu < q:
        reason = (
            f"its covariance has only {nu:.1f} degrees of freedom for {q} restrictions"
        )
        return np.nan, 1.0, reason
    return wald / q * (nu - q + 1) / nu, nu - q + 1, reason


def j_statistic(
    data: Data, design: Array, error: Array, q: Array, noise: Noise
) -> tuple[float, int]:
    """Return Hansen's J and its degrees of freedom.

    `error` may be the residual of any consistent fit of `design` with instruments `q`.
    """
    fitted = orthonormal(q.T @ design)
    # These combinations of the moments do not depend on the coefficients.
    free = combine(q, _complement(fitted.q))
    reason = data.covariance.too_many(free.shape[1])
    if reason:
        raise ValueError(reason)
    return hansen(data, free.T @ error, noise(free)), free.shape[1]


def hansen(data: Data, moments: Array, sums: list[ResidualSum]) -> float:
    """Return g' Omega^-1 g, where the moments g are the total of these sums."""
    # Omega is not centred, so few clusters already make J small. Correcting the
    # residuals for leverage would make it smaller still.
    omega = data.covariance_of(
        [replace(residual_sum, basis=None) for residual_sum in sums]
    )
    return float(moments @ symmetric_inverse(omega) @ moments)
