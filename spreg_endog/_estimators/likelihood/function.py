"""This module evaluates the normal likelihood of S y = X beta + C delta + xi, and of z.

With the variances concentrated out, Qu and Lee's (2015) equation (3.4) is

    log det S - n/2 log(xi'xi / n) - n/2 log det(eps'eps / n)

plus a constant. Without an equation for z, the last term is dropped. Spatial dependence
in the error adds log det(I - lambda M). Dependence in z adds each log det(I - kappa M),
and replaces eps by eta. With fixed effects, n is the degrees of freedom. The
log-determinants are the costly terms, so the caller supplies them. In the spatial error
model S is the identity, so theta is empty and log det S is zero.

theta holds the parameters of S. All the others are the "inner" parameters, which are
cheap to optimise for a given theta: see control/equations.py.

Dense twins: `loglik` in tests/dense/qu_lee.py and in tests/dense/dependent.py.
"""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._base.typing import Array
from ..._data.data import Columns, Data
from ..._linalg.basis import symmetric_inverse
from ..._linalg.logdet import Determinant
from ..control.control_terms import Control
from ..control.equations import Equation, EquationColumns, Equations, Residuals
from ..psi import ConstantPsi, Psi
from ..solver import Point, maximise
from ..spillover import Spillover, spillover_at
from ..z_equation import ZEquation
from .determinants import Filters, LogDeterminants
from .rotation import Rotation


def normal_density(equation: Equation, n: int, size: int) -> tuple[float, Array, Array]:
    """Return -n/2 log det(R'R / n) for the residuals R, with its gradient and Hessian.

    The derivatives are in all `size` parameters. The Hessian leaves out the second
    derivatives of R, which `Equations.curvature` supplies.
    """
    residuals = equation.residuals
    slopes = equation.slopes
    precision = np.linalg.inv(residuals.T @ residuals / n)
    products = [columns.T @ residuals for columns in slopes]
    scores = [product @ precision for product in products]
    gradient = np.zeros(size)
    hessian = np.zeros((size, size))
    for j, rows in enumerate(equation.places):
        gradient[rows] = scores[j][:, j]
        for k, columns in enumerate(equation.places):
            fixed_variance = -precision[j, k] * (slopes[j].T @ slopes[k])
            through_variance = precision[j, k] * (scores[j] @ products[k].T)
            through_variance += np.outer(scores[j][:, k], scores[k][:, j])
            hessian[rows[:, None], columns] = fixed_variance + through_variance / n
    return n / 2 * np.linalg.slogdet(precision)[1], gradient, hessian


def largest_radius(spillover: Spillover, filters: Array) -> float:
    """Return the largest spectral radius among Phi, lambda M and each kappa M."""
    of_filters = map(spillover.data.m.spectral_radius, filters)
    return max([spillover.spectral_radius, *of_filters])


@dataclass(frozen=True)
class Evaluation:
    """This is the likelihood at one value of the inner parameters and of theta."""

    equations: Equations
    spillover: Spillover
    # This holds every term but log det S, with derivatives in all the parameters as if
    # psi were linear in theta. Its `details` has a row for lambda and each kappa: the
    # log-determinant and its first two derivatives.
    rest: Point[Array]
    determinant: Determinant
    # The coefficients on X that were taken out of the outcome, to save digits.
    removed: Array
    xi: Array
    # Whether the search over the inner parameters, if any, reached their peak.
    converged: bool = True

    @property
    def inner(self) -> Array:
        """Return the inner parameters, in the units of `Equations`."""
        return self.rest.x

    @property
    def theta(self) -> Array:
        """Return the parameters of S."""
        return self.spillover.theta

    @property
    def filters(self) -> Array:
        """Return lambda and each kappa, as far as the model has them."""
        return self.inner[self.equations.filters]

    @property
    def lam(self) -> float:
        """Return lambda, or zero if the error has no spatial lag."""
        return float(self.inner[self.equations.lam].sum())

    @property
    def has_no_maximum(self) -> bool:
        """Say whether the inner search failed because the model fits perfectly.

        Without lambda and kappa there is no edge to stop at, so no other cause is left.
        """
        return not (self.converged or len(self.filters))

    @cached_property
    def hessian(self) -> Array:
        """Return the observed Hessian, in the inner parameters and then theta."""
        hessian = self.rest.hessian.copy()
        of_theta = slice(self.equations.size, None)
        hessian[of_theta, of_theta] += self._psi_curvature() - self.determinant.cross
        return hessian

    def completed(self, logdets: LogDeterminants) -> "Evaluation":
        """Return this with the accurate second derivatives that a covariance needs."""
        determinant = logdets.of_w.completed(self.spillover, self.determinant)
        return replace(self, determinant=determinant)

    def _psi_curvature(self) -> float | Array:
        """Return the sum over rows of the score of psi_i times its Hessian in theta."""
        data = self.equations.data
        model = self.spillover.model
        if model is None or isinstance(model, ConstantPsi):
            return 0.0
        xi = self.xi
        if self.lam:
            xi = xi - self.lam * (data.m.matrix.T @ xi)
        scores = xi * data.wy.values[:, 0] / data.variance(self.xi)
        if self.determinant.diagonal is not None:
            scores -= self.determinant.diagonal
        return model.curvature(self.theta, self.spillover.z, scores)

    def in_all(self) -> Point["Evaluation"]:
        """Return the log-likelihood and its derivatives in all the parameters."""
        gradient = self.rest.gradient.copy()
        gradient[self.equations.size :] -= self.determinant.traces
        value = self.rest.value + self.determinant.value
        x = np.append(self.inner, self.theta)
        return Point(x, value, gradient, self.hessian, self)

    def concentrated(self) -> Point["Evaluation"]:
        """Return the concentrated log-likelihood and its derivatives in theta.

        The inner parameters must be at their best values for this theta.
        """
        size = self.equations.size
        full = self.in_all()
        scale = np.sqrt(np.abs(full.hessian.diagonal()[:size, None]))
        of_inner = full.hessian[:size, :size] / (scale * scale.T)
        between = full.hessian[:size, size:] / scale
        explained = between.T @ np.linalg.solve(of_inner, between)
        hessian = full.hessian[size:, size:] - explained
        return Point(self.theta, full.value, full.gradient[size:], hessian, self)

    @cached_property
    def rough_std_err(self) -> Array:
        """Return rough standard errors of all parameters, to judge approximations."""
        std_err = np.sqrt(symmetric_inverse(-self.hessian).diagonal())
        # Away from a peak there are none. These are too large, which is the safe side.
        too_large = 10 / np.sqrt(abs(self.hessian.diagonal()))
        return np.where(np.isnan(std_err), too_large, std_err)


class NormalLikelihood:
    """This is the log-likelihood, as a function of the inner parameters and of theta.

    `regressors` holds the model's regressors, and then any control terms that are taken
    as known. Without an `equation`, it is the likelihood of y given z. theta holds one
    rho for each matrix, unless `with_psi` gives it another meaning. Without `lag_y`, y
    has no spatial lag: `model` is None and theta is empty.
    """

    def __init__(
        self,
        data: Data,
        regressors: Columns,
        equation: ZEquation | None,
        control: Control,
        *,
        lag_y: bool = True,
    ) -> None:
        self.data = data
        self.model: Psi | None = ConstantPsi() if lag_y else None
        self.z = data.z.values
        self.equations = Equations(
            data, regressors, equation, control, kappa=data.z_lag
        )
        self.rotation = Rotation(self.equations.rows)
        per_row = (1 + self.equations.h) / 2 * (1 + np.log(2 * np.pi))
        self.constant = -data.df() * (per_row + np.log(self.equations.scale).sum())
        lags = data.wy.values
        unexplained = self._unexplained(lags) / np.linalg.norm(lags, axis=0).clip(
            1e-300
        )
        if lag_y and np.linalg.svd(unexplained, compute_uv=False)[-1] < 1e-10:
            raise ValueError(
                "Wy is a combination of the other variables, so rho is not identified."
            )

    def with_psi(self, model: Psi | None, z: Array) -> "NormalLikelihood":
        """Return the same likelihood, with psi given by this function of z."""
        twin = copy(self)
        twin.model = model
        twin.z = z
        return twin

    def spillover(self, theta: Array) -> Spillover:
        """Return S at this theta."""
        return spillover_at(self.data, self.model, theta, self.z)

    def _unexplained(self, columns: Array) -> Array:
        """Return the columns net of the effects and of both equations' regressors."""
        return self.rotation.outside(self.data.within(columns))

    def least_squares_rho(self, weights: float | Array = 1.0) -> Array:
        """Return the least-squares coefficients on `weights` times Wy, as a start."""
        lags = self._unexplained(np.reshape(weights, (-1, 1)) * self.data.wy.values)
        return np.linalg.lstsq(lags.T @ lags, lags.T @ self.data.y, rcond=None)[0]

    def rows(self, spillover: Spillover) -> EquationColumns:
        """Return the columns of both equations over all n rows, at this S."""
        outcome = np.empty((self.data.n, 1 + len(spillover.theta)), order="F")
        outcome[:, 0] = self.data.y - spillover.lag_of_y
        outcome[:, 1:] = spillover.slopes_of_y
        return self.equations.with_outcome(outcome)

    def _densities(
        self, rows: EquationColumns, inner: Array
    ) -> tuple[Point[Array], Residuals]:
        """Return the log densities of y given z and of z, summed, with the residuals.

        The log-determinants are left out.
        """
        equations = self.equations
        residuals = equations.residuals(rows, inner)
        size = residuals.slopes.shape[1]
        value = self.constant
        gradient = np.zeros(size)
        hessian = equations.curvature(rows, inner, residuals)
        for equation in equations.split(residuals):
            density = normal_density(equation, self.data.df(), size)
            value += density[0]
            gradient += density[1]
            hessian += density[2]
        no_logdets = np.zeros((len(inner[equations.filters]), 3))
        return Point(inner, float(value), gradient, hessian, no_logdets), residuals

    def _rest(
        self, rows: EquationColumns, inner: Array, filters: Filters
    ) -> Point[Array] | None:
        """Return equation (3.4) less log det S, or None where it is undefined."""
        logdets = filters(inner[self.equations.filters])
        if logdets is None:
            return None
        point = self._densities(rows, inner)[0]
        places = np.arange(len(inner))[self.equations.filters]
        point.gradient[places] += logdets[:, 1]
        point.hessian[places, places] += logdets[:, 2]
        return replace(point, value=point.value + logdets[:, 0].sum(), details=logdets)

    def densities(
        self, inner: Array, theta: Array, removed: Array
    ) -> tuple[Evaluation, Residuals] | None:
        """Evaluate with no log-determinants, and also return the residuals of all rows.

        The robust scores start from this. The result is None outside the stable range.
        """
        spillover = self.spillover(theta)
        if not largest_radius(spillover, inner[self.equations.filters]) < 1:
            return None
        rest, residuals = self._densities(self.rows(spillover).less_x(removed), inner)
        nothing = Determinant(0.0, 0 * theta, np.zeros((len(theta),) * 2))
        at = Evaluation(self.equations, spillover, rest, nothing, removed, residuals.xi)
        return at, residuals

    def evaluate(
        self, inner: Array, theta: Array, removed: Array, logdets: LogDeterminants
    ) -> Evaluation | None:
        """Evaluate at these parameters. The result is None where that is undefined.

        `removed` holds the coefficients on X that `inner` assumes were taken out of y.
        """
        spillover = self.spillover(theta)
        determinant = logdets.of_w(spillover)
        if determinant is None:
            return None
        rotated = self.rotation.of(self.rows(spillover), self.equations.is_linear)
        rows = rotated.rows.less_x(removed)
        rest = self._rest(rows, inner, logdets.filters)
        if rest is None:
            return None
        xi = rotated.xi(self.equations, rows, inner)
        return Evaluation(self.equations, spillover, rest, determinant, removed, xi)

    def profile(
        self,
        theta: Array,
        logdets: LogDeterminants,
        filters: Array,
        tolerance: float = 1e-8,
    ) -> Evaluation | None:
        """Evaluate at theta, with the inner parameters at their best values for it.

        The search for lambda and kappa starts at `filters`. The result is None where
        log det S is undefined.
        """
        spillover = self.spillover(theta)
        determinant = logdets.of_w(spillover)
        if determinant is None:
            return None
        equations = self.equations
        rotated = self.rotation.of(self.rows(spillover), equations.is_linear)
        rows, removed = equations.centred(rotated.rows)
        of_inner = slice(equations.size)

        def objective(inner: Array) -> Point[Point[Array]] | None:
            rest = self._rest(rows, inner, logdets.filters)
            if rest is None:
                return None
            hessian = rest.hessian[of_inner, of_inner]
            return Point(inner, rest.value, rest.gradient[of_inner], hessian, rest)

        best, converged = maximise(
            objective,
            equations.start(rows, filters),
            max(tolerance, logdets.filters.tolerance),
            max_iter=30 if len(filters) else 100,
        )
        xi = rotated.xi(equations, rows, best.x)
        return Evaluation(
            equations, spillover, best.details, determinant, removed, xi, converged
        )
