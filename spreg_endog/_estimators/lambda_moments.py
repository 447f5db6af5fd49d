"""This module has Kelejian and Prucha's (2010, section 3) moments for lambda.

    u = lambda M u + e
    E(e'Ae) = 0 for A = M'M less its diagonal, and for A = M

They hold under unequal variances. Each is a quadratic polynomial in lambda, so the GM
criterion is a quartic, and its minimum is found from the roots of a cubic.
"""

import numpy as np
from numpy.polynomial import polynomial

from .._base.typing import Array
from .._covariance.kinds import ResidualSum, Robust
from .._covariance.quadratic import QuadraticForms
from .._data.data import Data
from .._linalg.basis import symmetric_inverse
from .._linalg.operator import Operator
from .._linalg.square import square, symmetric_part


def robust_forms(data: Data, *, every_pair: bool = False) -> QuadraticForms:
    """Return the forms in M'M and M, without their diagonals.

    Errors in the same cluster may be correlated, so those pairs are removed too, unless
    `every_pair` is true.
    """
    forms = [square(data.m, transposed=True), symmetric_part(data.m.matrix)]
    if not (every_pair or data.covariance.independent):
        return data.forms(
            [data.covariance.across_clusters(a) for a in forms], hollow=True
        )
    traces_on_effects = None
    if not data.effect_traces.is_empty:
        # tr(V'M'MV) and tr(V'MV) both come from one product.
        lagged = data.m.matrix @ data.effect_traces.v
        traces_on_effects = np.append(
            np.vdot(lagged, lagged), data.effect_traces.traces([lagged])
        )
    return data.forms(forms, hollow=True, traces_on_effects=traces_on_effects)


def uncorrelated_forms(data: Data) -> QuadraticForms | None:
    """Return the forms in M'M and M without any pair of rows that may be correlated.

    The result is None if that leaves next to nothing of either matrix.
    """
    forms = [square(data.m, transposed=True), symmetric_part(data.m.matrix)]
    untied = [data.covariance.without_correlated_pairs_or_none(a) for a in forms]
    if any(a is None for a in untied):
        return None
    return data.forms(untied, hollow=True)


def moment_polynomials(forms: QuadraticForms, u: Array, lagged: Array) -> Array:
    """Return each moment's coefficients on 1, lambda and lambda^2, as a row.

    `lagged` is Mu. With e = u - lambda Mu,

        e'Ae = u'Au - 2 lambda (Mu)'Au + lambda^2 (Mu)'A(Mu)
    """
    images = zip(forms.apply(u), forms.apply(lagged), strict=True)
    return np.array(
        [[u @ of_u, -2 * lagged @ of_u, lagged @ of_lag] for of_u, of_lag in images]
    )


def minimise(
    moments: Array, weight: Array, m: Operator, near: float | None = None
) -> tuple[float, float]:
    """Return the lambda that minimises g' weight g, and that minimum.

    `moments` holds g as polynomials. The quartic may have a second local minimum beyond
    the stable range. One inside the range is preferred, and if there is none the
    estimate stays outside. Given `near`, the minimum nearest to that value is taken.
    """
    terms = moments.T @ weight @ moments
    # Entry (i, j) multiplies lambda^(i + j), so each antidiagonal is one power.
    quartic = np.array([np.trace(terms[::-1], offset) for offset in range(-2, 3)])
    slope = polynomial.polyder(quartic)
    roots = polynomial.polyroots(slope) if np.isfinite(slope).all() else np.empty(0)
    real = roots.real[np.abs(roots.imag) <= 1e-9 * (1 + np.abs(roots))]
    minima = real[polynomial.polyval(real, polynomial.polyder(slope)) > 0]
    if not len(minima):
        raise ValueError(
            "lambda is not identified: the residuals vanish, or m gives its moments "
            "no information."
        )
    values = polynomial.polyval(minima, quartic)
    if near is not None:
        best = int(np.argmin(np.abs(minima - near)))
        return float(minima[best]), float(values[best])
    ranked = np.argsort(values)
    best = next(
        (j for j in ranked if m.spectral_radius(float(minima[j])) < 1), ranked[0]
    )
    return float(minima[best]), float(values[best])


def moment_weight(
    forms: QuadraticForms, innovations: Array, design: Array, influence: Array
) -> tuple[Array, Array]:
    """Return the moments' inverse covariance, and their linear terms' n by 2 weights.

    The moments use residuals, so they carry the sampling error of the coefficients.
    That adds a term which is linear in the innovations. `design` and `influence` are
    the filtered regressors and their T.
    """
    images = np.column_stack(forms.apply(innovations))
    linear = influence @ (-2 * design.T @ images)
    covariance = forms.estimated_covariance(innovations, robust=True)
    n = len(innovations)
    covariance += Robust.of(n, "white")([ResidualSum.single(linear, innovations)], n)
    return invert(covariance), linear


def invert(covariance: Array) -> Array:
    """Invert the covariance of two moments, even if one is zero or they are equal."""
    # If every unit has one neighbour, M'M is diagonal and its moment is always zero.
    live = np.ix_(*[covariance.diagonal() > 0] * 2)
    weight = np.zeros_like(covariance)
    weight[live] = symmetric_inverse(covariance[live])
    if np.isnan(weight).any():
        # In complete groups of one size the two moments coincide.
        weight = np.linalg.pinv(covariance, 1e-12, hermitian=True)
    return weight


def projection_bias(forms: QuadraticForms, e: Array, q: Array) -> Array:
    """Return what each moment loses on average because e is a regression's residual.

    It is sigma^2 tr(q'A q), where q is an orthonormal basis of the regressors.
    """
    return np.array([np.mean(e**2) * np.sum(q * image) for image in forms.apply(q)])
