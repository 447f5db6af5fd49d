"""This module has the terms of Jin and Lee's (2013) Appendix A that involve P.

P = BB' projects on the m instruments. Each term is a trace tr(PX) = tr(B'XB), times a k
by k matrix that does not depend on the instruments. So each n by n matrix X is reduced
once to B'XB for the largest set. regressor_noise.py defines R, G, the A_j, the L_j and
the D_g.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from ..._base.typing import Array
from ..._linalg.basis import r_factor
from .preliminary import Preliminary
from .regressor_noise import RegressorNoise, column_blocks


@dataclass(frozen=True)
class NextOrder:
    """These are the next-order terms of the mean squared error, for one basis B.

    Their sum is that over i of tr(forms[i]) multipliers[i], where each form is m by m
    and each multiplier is k by k. Without bias correction it is sigma^2 Omega_1. With
    it, it is Pi_2 + Pi_3 + 2 sigma^2 Omega_1, the cost of estimating the bias and
    lambda. `operators[j]` is B'A_j B.
    """

    corrected: bool
    operators: Array
    forms: Array
    multipliers: Array

    @property
    def projected_traces(self) -> Array:
        """Return tr(P A_j) for each j."""
        return np.einsum("jaa->j", self.operators)

    def restricted(self, rotation: Array) -> "NextOrder":
        """Return the terms for a smaller set, whose basis is B times `rotation`."""
        return replace(
            self,
            operators=rotation.T @ self.operators @ rotation,
            forms=rotation.T @ self.forms @ rotation,
        )


def next_order_terms(
    preliminary: Preliminary, basis: Array, corrected: bool, *, whole: bool
) -> NextOrder:
    """Return the terms for the instruments with this n by m orthonormal basis.

    Only `whole` terms can be restricted to a smaller set. Otherwise only the traces of
    the forms are right, which saves arrays as large as the instruments.
    """
    noise = preliminary.noise
    if corrected:
        multipliers = _estimation_multipliers(preliminary)
    else:
        # Omega_1 is the sum over i and j of tr(P A_i A_j') L_i' cov(s) L_j.
        covariance = noise.sig2 * noise.shock_covariance
        multipliers = [
            left.T @ covariance @ right
            for left in noise.loadings
            for right in noise.loadings
        ]
    count = basis.shape[1]
    operators = np.empty((len(noise.loadings), count, count))
    forms = np.zeros((len(multipliers), count, count))
    for places, block in [(slice(None), basis)] if whole else column_blocks(basis):
        images = noise.transposed(block)
        operators[:, places] = [image.T @ basis for image in images]
        if corrected:
            found = [*operators[:, places, places], *_slope_forms(noise, block, images)]
        else:
            found = [left.T @ right for left in images for right in images]
        forms[:, places, places] = found
    return NextOrder(corrected, operators, forms, np.array(multipliers))


def _slope_forms(
    noise: RegressorNoise, basis: Array, images: list[Array]
) -> list[Array]:
    """Return B'XB for each X through which the errors in lambda and rho act.

    For lambda, the X are each A_j R'^-1 M', and R G R^-1 M R^-1. For rho, X is the
    slope of Upsilon: R G G (sigma^2 R^-1 + the sum over g of cov(e, v gamma) D_g).
    `images` holds each A_j'B.
    """
    m = noise.data.m
    error_spill = noise.m_solver.spill(basis, transpose=True)
    forms = [image.T @ error_spill for image in images]
    through_g = slice(noise.n_regimes, 2 * noise.n_regimes)
    error_covariances = noise.error_covariances[through_g, noise.rho_place]
    if noise.commute and noise.n_regimes == 1:
        spilled = noise.w_solver.solve(m.lag(basis))
        by_rg, by_rgr = (image.T @ spilled for image in images[1:])
        return [
            *forms,
            error_spill.T @ spilled,
            noise.sig2 * by_rgr + error_covariances[0] * by_rg,
        ]
    # These arrays may each be as large as the instruments, so few are held at once.
    del error_spill
    right = noise.m_solver.solve(basis)
    forms.append(images[-1].T @ (m.matrix @ right))
    right *= noise.sig2
    for with_error, rows in zip(error_covariances, noise.by_regime(basis), strict=True):
        right += with_error * rows
    left = noise.w_solver.spill(reduce(np.add, images[through_g]), transpose=True)
    return [*forms, left.T @ right]


def _estimation_multipliers(preliminary: Preliminary) -> list[Array]:
    """Return the k by k matrices of equations (22) to (25).

    There is one for each A_j, and then one for each result of `_slope_forms`. Each is
    the covariance of the leading error h = E(RZ)'e with an estimated parameter, times
    the derivative of the bias correction in that parameter.
    """
    # Equation (25) prints Pi_3 / n. At the scale of Proposition 6's proof, its
    # terms in tr(PM) and tr(PMG) cancel those of Pi_2.
    noise = preliminary.noise
    design = preliminary.step.design.values
    with_delta = noise.sig2 * np.eye(design.shape[1])
    with_lambda = noise.sig2 * design.T @ preliminary.lambda_influence.linear
    with_covariances = _with_shock_covariances(preliminary, with_lambda)
    rho = np.eye(design.shape[1])[noise.rho_place]

    # tr(P A_j) multiplies cov(e, s) L_j, and the L_j of each R G D_g holds gamma.
    halves = [with_covariances @ loading for loading in noise.loadings]
    for g in range(noise.n_regimes):
        halves[noise.n_regimes + g] += np.outer(
            with_delta @ noise.error_covariances[g], rho
        )
    halves += [
        np.outer(with_lambda, with_error) for with_error in noise.error_covariances
    ]
    halves.append(noise.sig2 * np.outer(with_lambda, rho))
    halves.append(np.outer(with_delta @ rho, rho))
    return [-(half + half.T) for half in halves]


def _with_shock_covariances(preliminary: Preliminary, with_lambda: Array) -> Array:
    """Return the paper's V_3 and V_4: the covariance of h with the estimated cov(e, s).

    Those estimates use residuals, which carry the errors of delta and of lambda.
    """
    noise = preliminary.noise
    traces = preliminary.traces

    def through_residuals(shock: int, operators: Array, error_lag: float) -> Array:
        covariances = noise.shock_covariance[shock]
        through_delta = noise.sig2 * operators @ (covariances @ noise.loadings)
        through_lambda = error_lag * covariances[-1] * with_lambda
        return through_delta + through_lambda

    columns = [
        -through_residuals(shock, traces.operators[g], traces.error_lag[g]) / df
        for shock, (g, df) in enumerate(
            zip(noise.regime_of_yend, noise.yend_df, strict=True)
        )
    ]
    # sigma^2 has the residuals twice, and comes from every regime.
    every = through_residuals(-1, traces.operators.sum(axis=0), traces.error_lag.sum())
    return np.column_stack([*columns, -2 * every / preliminary.data.df()])


def added_covariance(
    terms: NextOrder, error_covariances: Array, influence: Array
) -> Array:
    """Return H^-1 (sigma^2 Omega_1 + Pi_1 + Pi_2 + Pi_3) H^-1, with H = Z'R'PRZ.

    Row j of `error_covariances` is the covariance of s L_j with e. `influence` is
    the fit's n by k matrix T, for which T'T = H^-1.
    """
    products = np.einsum("iab,jba->ij", terms.operators, terms.operators)
    middle = np.tensordot(np.einsum("iaa->i", terms.forms), terms.multipliers, 1)
    middle += error_covariances.T @ products @ error_covariances
    # The estimate of these terms can be negative in some direction; it adds nothing
    # there. Whitening first keeps that choice free of units.
    root = r_factor(influence).T
    values, vectors = np.linalg.eigh(root.T @ middle @ root)
    vectors = root @ vectors
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
