"""The three GS2SLS steps: 2SLS, moments for lambda, 2SLS on the filtered data."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import polynomial

from .._data import Columns, Data, join
from .._linalg.basis import symmetric_inverse
from .._linalg.operator import Operator, product
from .._linalg.quadratic import QuadraticForms, symmetric_part
from .._typing import Array
from .control import ZEquation
from .estimate import Estimate, Instruments
from .iv import IndependentNoise, fit_iv, strengths
from .psi import ConstantPsi


@dataclass(frozen=True)
class Step:
    """2SLS on the data filtered by one lambda."""

    betas: Array
    influence: Array
    design: Columns
    u: Array
    lagged_u: Array

    def innovations(self, lam: float) -> Array:
        return self.u - lam * self.lagged_u


class System:
    """y = Z delta + u, u = lambda M u + e, with Z = [x, yend, Wy]."""

    def __init__(self, data: Data, lag: bool) -> None:
        self.data, self.lag, self.m = data, lag, data.m
        self.z = join([data.regressors, data.wy]) if lag else data.regressors
        data.require_rows(self.z.k + 1)
        self.mz = np.asfortranarray(self.m.lag(self.z.values))
        self.my = self.m.lag(data.y)

    def filtered(self, lam: float) -> Columns:
        return Columns(self.z.values - lam * self.mz, self.z.names)

    def at(self, betas: Array, influence: Array, design: Columns) -> Step:
        u = self.data.y - self.z.values @ betas
        return Step(betas, influence, design, u, self.my - self.mz @ betas)

    def fit(self, q: Array, lam: float) -> Step:
        design = self.filtered(lam)
        return self.at(*fit_iv(design, self.data.y - lam * self.my, q), design)

    def with_error_lags(self, parts: list[Columns]) -> list[Columns]:
        """Add M times the instruments, unless lags of W already are that."""
        if self.lag and self.m is self.data.w:
            return parts
        return [*parts, *join(parts).lags(self.m, 1, "M")]

    def estimate(
        self, step: Step, lam: float, vm: Array, instruments: Instruments, robust: bool
    ) -> Estimate:
        data, xi, basis = self.data, step.innovations(lam), instruments.basis
        equation = ZEquation(data.z, instruments) if data.z.k else None
        endogenous = range(data.exogenous.k, self.z.k)
        return Estimate(
            np.append(step.betas, lam),
            vm,
            (*self.z.names, "lambda"),
            u=step.u,
            xi=xi,
            k_regressors=data.regressors.k,
            psi_model=ConstantPsi() if self.lag else None,
            has_lambda=True,
            first_stage=equation.least_squares(robust) if equation else None,
            equation=equation,
            strength=strengths(self.z, endogenous, basis, lag=self.lag, robust=robust),
            instruments=instruments,
            design=self.filtered(lam).values,
            noise=IndependentNoise(xi, robust),
            redundant=instruments.dropped,
        )


def robust_forms(m: Operator) -> QuadraticForms:
    """Kelejian and Prucha's M'M and M, without their diagonals."""
    a = m.matrix
    flipped = a.T if m.is_dense else a.T.tocsr()
    return QuadraticForms([product(flipped, a), symmetric_part(a)], hollow=True)


def moment_polynomials(forms: QuadraticForms, u: Array, lagged: Array) -> Array:
    """Each moment's coefficients on 1, lambda and lambda^2 (moments by 3)."""
    images = zip(forms.apply(u), forms.apply(lagged), strict=True)
    return np.array([[u @ a, -2 * lagged @ a, lagged @ b] for a, b in images])


def minimise(moments: Array, weight: Array, m: Operator) -> tuple[float, float]:
    """The lambda that minimises the quartic criterion, and the minimum.

    The quartic may have a second valley that mirrors the first beyond the stable
    range. One inside is preferred; with none there, the estimate stays outside.
    """
    square = moments.T @ weight @ moments
    quartic = np.array([np.trace(square[::-1], offset) for offset in range(-2, 3)])
    slope = polynomial.polyder(quartic)
    roots = polynomial.polyroots(slope) if np.isfinite(slope).all() else np.empty(0)
    real = roots.real[np.abs(roots.imag) <= 1e-9 * (1 + np.abs(roots))]
    valleys = real[polynomial.polyval(real, polynomial.polyder(slope)) > 0]
    if not len(valleys):
        raise ValueError(
            "lambda is not identified: the residuals vanish, or m gives its moments "
            "no information."
        )
    values = polynomial.polyval(valleys, quartic)
    ranked = np.argsort(values)
    best = next((j for j in ranked if m.reach(float(valleys[j])) < 1), ranked[0])
    return float(valleys[best]), float(values[best])


def moment_weight(
    forms: QuadraticForms, innovations: Array, design: Array, influence: Array
) -> tuple[Array, Array]:
    """Inverse covariance of the moments, and their linear terms in the innovations.

    Those terms carry the sampling error of the coefficients behind the residuals.
    """
    images = np.column_stack(forms.apply(innovations))
    linear = influence @ (-2 * design.T @ images)
    covariance = forms.covariance(innovations**2)
    covariance += IndependentNoise(innovations, True).covariance(linear)
    # Where all units have one neighbour, M'M is diagonal and one moment is void.
    live = np.ix_(*[covariance.diagonal() > 0] * 2)
    weight = np.zeros_like(covariance)
    weight[live] = symmetric_inverse(covariance[live])
    if np.isnan(weight).any():
        # In complete groups of one size the two moments coincide.
        weight = np.linalg.pinv(covariance, 1e-12, hermitian=True)
    return weight, linear


def joint_covariance(own: Array, shared: Array, variance: float) -> Array:
    """Of the coefficients and lambda, from its three blocks."""
    return np.block([[own, shared[:, None]], [shared[None, :], variance]])
