"""One artificial sample from a fitted model: new shocks, then z, the weights and y."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._base.typing import Array
from .._data.data import Data, join
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.estimate import Estimate
from .._estimators.process import Dynamics, solver_in
from .._estimators.spillover import Spillover
from .._estimators.z_equation import ZEquation
from .._linalg.basis import orthonormal
from .rebuild import Rebuilder


def _unfiltered(equation: ZEquation, eta: Array) -> Array:
    """eps = (I - kappa M)^-1 eta, for each z."""
    return np.column_stack([equation.unfilter(j, v) for j, v in enumerate(eta.T)])


@dataclass(frozen=True)
class Resampler:
    """`wild` flips the residuals' signs; otherwise their rows are resampled."""

    data: Data
    fit: Estimate
    wild: bool
    rebuilder: Rebuilder

    def __call__(self, rng: np.random.Generator) -> Data:
        fit = self.fit
        innovation, eps = self._shocks(rng)
        z = self._new_z(eps, rng)
        if isinstance(fit, ControlEstimate) and fit.stage is not None:
            innovation = innovation + fit.control.terms(eps) @ fit.delta
        error = partial(self._error, innovation)
        if self.data.past is not None:
            return self._over_time(z, error)
        new = self.rebuilder(self.data, z)
        shock = new.regressors.values @ fit.beta + error(new)
        return replace(new, y=self._spillover(new).solver().solve(shock))

    def _error(self, innovation: Array, new: Data) -> Array:
        """u: the new error through M, with the fitted effects and factors."""
        fit = self.fit
        error = new.m.solver(fit.lam).solve(innovation) if fit.lam else innovation
        return error + (fit.u - self.data.net_of_effects(fit.u))

    def _redrawn(self, shocks: Array, rng: np.random.Generator) -> Array:
        """Whole rows, resampled or with their signs flipped, a cluster at a time."""
        n = len(shocks)
        if not self.wild:
            return (shocks - shocks.mean(axis=0))[rng.integers(0, n, n)]
        clusters = self.data.covariance.clusters
        groups = clusters[0].codes if clusters else np.arange(n)
        return shocks * rng.choice([-1.0, 1.0], (groups.max() + 1, 1))[groups]

    def _inflation(self, n_coefficients: int) -> float:
        """What gives residuals the errors' size."""
        # Whole clusters keep what the effects within them took from each row.
        n_nested_effects = self.data.covariance.n_nested_effects if self.wild else 0
        return float(
            np.sqrt((self.data.n - n_nested_effects) / self.data.df(n_coefficients))
        )

    def _shocks(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """New values of xi and of the first stage's residuals."""
        fit = self.fit
        xi = fit.xi[:, None] * self._inflation(len(fit.betas))
        if fit.stage is None:
            return self._redrawn(xi, rng)[:, 0], xi[:, :0]
        first, equation = fit.stage.table, fit.stage.equation
        free = self._free_part(fit) if isinstance(fit, CopulaEstimate) else first.u
        eta = equation.innovations(free) * self._inflation(len(first.name_x))
        if self._draws_apart:
            eta = self._redrawn(eta, rng)
            xi = self._redrawn(xi, rng)
        else:
            xi, eta = np.hsplit(self._redrawn(np.hstack([xi, eta]), rng), [1])
        return xi[:, 0], first.u - free + _unfiltered(equation, eta)

    @property
    def _draws_apart(self) -> bool:
        """Whether xi and z's innovation are drawn independently of each other.

        Without a control they must go together: their link is the endogeneity. With
        one, delta's error is the sum of their products, which a shared sign would
        never change. The copula's z is a new function of its residual, so any link
        from xi to that residual's powers would make z endogenous again.
        """
        if isinstance(self.fit, CopulaEstimate):
            return True
        return self.wild and isinstance(self.fit, ControlEstimate)

    def _free_part(self, fit: CopulaEstimate) -> Array:
        """U, less what x outside the copula explains, which stays with its unit."""
        data = self.data
        assert fit.stage is not None
        if data.regimes is None and fit.inside.all():
            return fit.stage.table.u
        outside = data.split(join([data.intercept, data.x.take(~fit.inside)]))
        held = np.hstack([fit.stage.equation.basis.q, outside.values])
        return orthonormal(data.net_of_effects(held)).residual(fit.stage.table.u)

    def _new_z(self, eps: Array, rng: np.random.Generator) -> Array:
        z = self.data.z.values
        if isinstance(self.fit, CopulaEstimate):
            return self._copula_z(self.fit, eps, rng)
        return z if self.fit.stage is None else z - self.fit.stage.table.u + eps

    def _copula_z(
        self, fit: CopulaEstimate, u: Array, rng: np.random.Generator
    ) -> Array:
        """z's own quantiles at the normal scores X* Gamma + effects + U."""
        n = self.data.n
        scores = u + fit.copula.effects
        # x's ranks are known but its true scores are not, so they are redrawn.
        for ranks, gamma in zip(
            fit.copula.x_ranks, fit.copula.equation.gamma, strict=True
        ):
            place = np.rint(special.ndtr(ranks.scores) * n + 0.25).astype(int) - 1
            scores += np.outer(np.sort(rng.normal(size=n))[place], gamma)
        grid = special.ndtri((np.arange(n) + 0.5) / n)
        pairs = zip(scores.T, np.sort(self.data.z.values, axis=0).T, strict=True)
        return np.column_stack([np.interp(s, grid, values) for s, values in pairs])

    def _spillover(self, new: Data) -> Spillover:
        """S on the new weights."""
        spillover = self.fit.spillover(new)
        if spillover.spectral_radius >= 1:
            raise ValueError("The redrawn process is not stable.")
        return spillover

    def _over_time(self, z: Array, error: Callable[[Data], Array]) -> Data:
        """One period after another: z, then the weights, then y.

        Only the first period's values are given; the later lags are redrawn. `z` has
        new shocks but the sample's own time lags.
        """
        data, fit = self.data, self.fit
        assert data.past is not None
        z_on_lags = Dynamics.fitted(data, fit).z_on_lags
        new = self.rebuilder(data, z)
        u = error(new)
        for period, rows in enumerate(data.past.periods):
            if period and z_on_lags.any():
                z = z.copy()
                z[rows] += (new.time_lags.values - data.time_lags.values)[
                    rows
                ] @ z_on_lags
                new = self.rebuilder(new, z)
                u = u if new.m is data.m else error(new)
            shock = new.regressors.values[rows] @ fit.beta + u[rows]
            y = new.y.copy()
            y[rows] = solver_in(self._spillover(new), rows).solve(shock)
            new = replace(new, y=y)
        return new
