"""The terms of Jin and Lee's (2013) Appendix A that depend on the instruments.

Each is a trace tr(PX) = tr(B'XB) over the instruments' basis B, times a small matrix
that does not depend on them. So each X is compressed once onto the largest set.
regressor_noise.py defines R, G, the A_j, the L_j and the D_g.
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
    """The sum over i of tr(forms[i]) multipliers[i], and each B'A_j B.

    Uncorrected, that sum is sigma^2 Omega_1. Corrected, it is Pi_2 + Pi_3 +
    2 sigma^2 Omega_1: what it costs to estimate the bias and lambda.
    """

    corrected: bool
    operators: Array
    forms: Array
    multipliers: Array

    @property
    def projected_traces(self) -> Array:
        """tr(P A_j)."""
        return np.einsum("jaa->j", self.operators)

    def restricted(self, rotation: Array) -> "NextOrder":
        """For a smaller set of instruments, whose basis is B times `rotation`."""
        return replace(
            self,
            operators=rotation.T @ self.operators @ rotation,
            forms=rotation.T @ self.forms @ rotation,
        )


def next_order_terms(
    preliminary: Preliminary, basis: Array, corrected: bool, *, whole: bool
) -> NextOrder:
    """The terms for the instruments with this orthonormal basis.

    Only `whole` terms can be restricted. The others have their forms' traces alone,
    which need no array as large as the instruments.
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
    """The X through which errors in lambda and in rho reach the estimate.

    For lambda they are each A_j R'^-1 M', and R G R^-1 M R^-1. For rho it is Upsilon's
    slope, R G G (sigma^2 R^-1 + the sum over g of cov(e, v gamma) D_g).
    """
    m = noise.data.m
    error_spill = noise.m_solver.spill(basis, transpose=True)
    forms = [image.T @ error_spill for image in images]
    through_g = slice(noise.n_regimes, 2 * noise.n_regimes)
    links = noise.links[through_g, noise.rho_place]
    if noise.commute and noise.n_regimes == 1:
        spilled = noise.w_solver.solve(m.lag(basis))
        by_rg, by_rgr = (image.T @ spilled for image in images[1:])
        return [*forms, error_spill.T @ spilled, noise.sig2 * by_rgr + links[0] * by_rg]
    # These arrays may each be as large as the instruments, so few are held at once.
    del error_spill
    right = noise.m_solver.solve(basis)
    forms.append(images[-1].T @ (m.matrix @ right))
    right *= noise.sig2
    for link, rows in zip(links, noise.by_regime(basis), strict=True):
        right += link * rows
    left = noise.w_solver.spill(reduce(np.add, images[through_g]), transpose=True)
    return [*forms, left.T @ right]


def _estimation_multipliers(preliminary: Preliminary) -> list[Array]:
    """The small matrices of equations (22) to (25), for the A_j and the slope forms.

    Each is the covariance of the leading error h = E(RZ)'e with an estimated
    parameter, times the slope of the correction in that parameter.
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
        halves[noise.n_regimes + g] += np.outer(with_delta @ noise.links[g], rho)
    halves += [np.outer(with_lambda, link) for link in noise.links]
    halves.append(noise.sig2 * np.outer(with_lambda, rho))
    halves.append(np.outer(with_delta @ rho, rho))
    return [-(half + half.T) for half in halves]


def _with_shock_covariances(preliminary: Preliminary, with_lambda: Array) -> Array:
    """The paper's V_3 and V_4: h's covariance with the estimates of cov(e, s).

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


def added_covariance(terms: NextOrder, links: Array, influence: Array) -> Array:
    """H^-1 (sigma^2 Omega_1 + Pi_1 + Pi_2 + Pi_3) H^-1, where H = Z'R'PRZ.

    Row j of `links` is the covariance of s L_j with e.
    """
    products = np.einsum("iab,jba->ij", terms.operators, terms.operators)
    middle = np.tensordot(np.einsum("iaa->i", terms.forms), terms.multipliers, 1)
    middle += links.T @ products @ links
    # The estimate of these terms can be negative in some direction; it adds nothing
    # there. Whitening first keeps that choice free of units.
    root = r_factor(influence).T
    values, vectors = np.linalg.eigh(root.T @ middle @ root)
    vectors = root @ vectors
    return (vectors * np.maximum(values, 0.0)) @ vectors.T
