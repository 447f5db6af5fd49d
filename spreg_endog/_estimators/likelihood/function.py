"""The normal likelihood of S y = X beta + C delta + xi, and of z.

With the variances concentrated out, Qu and Lee's (2015) equation (3.4) is

    log det S - n/2 log(xi'xi / n) - n/2 log det(eps'eps / n)

plus a constant. Without a z equation the last term goes. Dependence in the error and
in z adds log det(I - lambda M) and each log det(I - kappa M), and puts eta in eps's
place. With fixed effects n is the degrees of freedom. The log-determinants are the
costly terms, so the caller supplies them.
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
from ..control.equations import Equation, Equations, Residuals, Rows
from ..psi import ConstantPsi, Psi
from ..solver import Point, maximise
from ..spillover import Spillover, spillover_at
from ..z_equation import ZEquation
from .determinants import Filters, LogDeterminants
from .rotation import Rotation


def normal_density(equation: Equation, n: int, size: int) -> tuple[float, Array, Array]:
    """-n/2 log det(r'r / n), with its gradient and its Hessian if r were linear."""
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
    """The likelihood at one value of the equations' inner parameters and of theta."""

    equations: Equations
    spillover: Spillover
    # Every term but log det S, in all the parameters, as if psi were linear in theta.
    # Its details are log det and two derivatives, for lambda and each kappa.
    rest: Point[Array]
    determinant: Determinant
    # The coefficients on X that were taken out of the outcome, to save digits.
    removed: Array
    xi: Array
    # Whether the search over the inner parameters, if any, reached their peak.
    converged: bool = True

    @property
    def inner(self) -> Array:
        return self.rest.x

    @property
    def theta(self) -> Array:
        return self.spillover.theta

    @property
    def filters(self) -> Array:
        """lambda and each kappa."""
        return self.inner[self.equations.filters]

    @property
    def lam(self) -> float:
        return float(self.inner[self.equations.lam].sum())

    @cached_property
    def hessian(self) -> Array:
        """The observed Hessian, in the inner parameters and then theta."""
        hessian = self.rest.hessian.copy()
        of_theta = slice(self.equations.size, None)
        hessian[of_theta, of_theta] += self._psi_curvature() - self.determinant.cross
        return hessian

    def _psi_curvature(self) -> float | Array:
        """The sum over rows of the score of psi_i, times psi_i's second derivative."""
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
        """The log-likelihood as a function of all the parameters."""
        gradient = self.rest.gradient.copy()
        gradient[self.equations.size :] -= self.determinant.traces
        value = self.rest.value + self.determinant.value
        x = np.append(self.inner, self.theta)
        return Point(x, value, gradient, self.hessian, self)

    def concentrated(self) -> Point["Evaluation"]:
        """As a function of theta alone, with the inner parameters at their best."""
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
        """Of all the parameters, for judging an approximation."""
        std_err = np.sqrt(symmetric_inverse(-self.hessian).diagonal())
        # Away from a peak there are none; these are too large, and so are safe.
        too_large = 10 / np.sqrt(abs(self.hessian.diagonal()))
        return np.where(np.isnan(std_err), too_large, std_err)


class Likelihood:
    """A function of the equations' inner parameters and of S's, theta.

    `regressors` are the model's, then any control terms that are taken as known.
    theta is one rho a matrix, unless `with_psi` gives it another meaning.
    """

    def __init__(
        self,
        data: Data,
        regressors: Columns,
        equation: ZEquation | None,
        control: Control,
    ) -> None:
        self.data = data
        self.model: Psi = ConstantPsi()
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
        if np.linalg.svd(unexplained, compute_uv=False)[-1] < 1e-10:
            raise ValueError(
                "Wy is a combination of the other variables, so rho is not identified."
            )

    def with_psi(self, model: Psi, z: Array) -> "Likelihood":
        """The same likelihood, in which each row's psi is this function of z."""
        twin = copy(self)
        twin.model = model
        twin.z = z
        return twin

    def spillover(self, theta: Array) -> Spillover:
        return spillover_at(self.data, self.model, theta, self.z)

    def _unexplained(self, columns: Array) -> Array:
        return self.rotation.outside(self.data.within(columns))

    def least_squares_rho(self, weights: float | Array = 1.0) -> Array:
        """The coefficients on `weights` times Wy, ignoring its endogeneity: a start."""
        lags = self._unexplained(np.reshape(weights, (-1, 1)) * self.data.wy.values)
        return np.linalg.lstsq(lags.T @ lags, lags.T @ self.data.y, rcond=None)[0]

    def rows(self, spillover: Spillover) -> Rows:
        """The columns of both equations over all units, at this S."""
        outcome = np.empty((self.data.n, 1 + len(spillover.theta)), order="F")
        outcome[:, 0] = self.data.y - spillover.lag_of_y
        outcome[:, 1:] = spillover.slopes_of_y
        return self.equations.with_outcome(outcome)

    def _densities(self, rows: Rows, inner: Array) -> tuple[Point[Array], Residuals]:
        """The density of y given z and that of z, without their log-determinants."""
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

    def _rest(self, rows: Rows, inner: Array, filters: Filters) -> Point[Array] | None:
        """Equation (3.4) less log det S."""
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
        """With no log-determinant, and all units' residuals; None if not stable."""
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
        """None where the likelihood is undefined."""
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
        """At theta's best inner parameters. lambda and kappa start at `filters`."""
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
