"""This module draws one bootstrap sample from a fitted model.

It draws new errors for both equations. It then makes z, the weights and y from them, in
that order. x and q stay fixed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._base.typing import Array
from .._data.data import Data, join
from .._estimators.estimate import Estimate
from .._estimators.process import Dynamics, solver_in
from .._estimators.spillover import Spillover
from .._estimators.z_equation import ZEquation
from .._linalg.basis import orthonormal
from .._linalg.row_scale import UNSCALED
from .rebuild import Rebuilder


def _unfiltered(equation: ZEquation, eta: Array) -> Array:
    """Return eps = (I - kappa M)^-1 eta, with a column for each z."""
    return np.column_stack([equation.unfilter(j, v) for j, v in enumerate(eta.T)])


@dataclass(frozen=True)
class Resampler:
    """A resampler returns a new `Data` each time that it is called.

    If it is `wild`, it flips the signs of the residuals. Otherwise it resamples their
    rows. `data` and `fit` are scaled by any observation weights, so that the residuals
    have one variance and can change rows. The new sample is made in the user's units.
    """

    data: Data
    fit: Estimate
    wild: bool
    rebuilder: Rebuilder

    def __call__(self, rng: np.random.Generator) -> Data:
        fit, scale = self.fit, self.data.scale
        innovation, eps = self._shocks(rng)
        z = self._new_z(eps, rng)
        if fit.control is not None and fit.stage is not None:
            innovation = innovation + fit.control.terms(eps) @ fit.delta
        error = partial(self._error, scale.undo(innovation))
        if self.data.past is not None:
            return self._over_time(z, error).scaled_by(scale)
        new = self.rebuilder(self.data.unscaled, z)
        shock = new.regressors.values @ fit.beta + error(new)
        return replace(new, y=self._spillover(new).solver().solve(shock)).scaled_by(
            scale
        )

    def _error(self, innovation: Array, new: Data) -> Array:
        """Return u: the innovations filtered by M, plus the effects and factors."""
        fit = self.fit
        error = new.m.solver(fit.lam).solve(innovation) if fit.lam else innovation
        return error + self.data.scale.undo(fit.u - self.data.net_of_effects(fit.u))

    def _redrawn(self, shocks: Array, rng: np.random.Generator) -> Array:
        """Redraw whole rows of residuals, by resampling or by flipping their signs.

        All the rows of a cluster get the same sign.
        """
        n = len(shocks)
        if not self.wild:
            # A row that lacks its time lags has no residual to give.
            pool = shocks[self.data.in_use]
            return (pool - pool.mean(axis=0))[rng.integers(0, len(pool), n)]
        clusters = self.data.covariance.clusters
        groups = clusters[0].codes if clusters else np.arange(n)
        return shocks * rng.choice([-1.0, 1.0], (groups.max() + 1, 1))[groups]

    def _inflation(self, n_coefficients: int) -> float:
        """Return the factor that gives residuals the variance of the errors."""
        count = float(self.data.in_use.sum())
        if self.wild:
            # Whole clusters keep what the effects within them took from each row.
            count = self.data.n - self.data.covariance.n_nested_effects
        return float(np.sqrt(count / self.data.df(n_coefficients)))

    def _shocks(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw new values of xi, of shape (n,), and of the first stage's residuals."""
        fit = self.fit
        xi = fit.xi[:, None] * self._inflation(len(fit.betas))
        if fit.stage is None:
            return self._redrawn(xi, rng)[:, 0], xi[:, :0]
        first, equation = fit.stage.table, fit.stage.equation
        free = first.u if fit.copula is None else self._free_part()
        eta = equation.innovations(free) * self._inflation(len(first.name_x))
        if self._draws_apart:
            # Normal scores have one variance in all rows, whatever their weights.
            scale = self.data.scale if fit.copula else UNSCALED
            eta = scale(self._redrawn(scale.undo(eta), rng))
            xi = self._redrawn(xi, rng)
        else:
            xi, eta = np.hsplit(self._redrawn(np.hstack([xi, eta]), rng), [1])
        return xi[:, 0], first.u - free + _unfiltered(equation, eta)

    @property
    def _draws_apart(self) -> bool:
        """Say whether xi and z's innovation are drawn independently of each other.

        Without a control term they must be drawn together, since their correlation is
        the endogeneity. With one, delta's error is the sum of their products, which a
        common sign would never change. The copula's z is a new function of its
        residual, so any link from xi to that residual's powers would make z endogenous
        again.
        """
        fit = self.fit
        return fit.copula is not None or (self.wild and fit.control is not None)

    def _free_part(self) -> Array:
        """Return the part of the copula's residual U that is redrawn.

        The part that the columns of x outside the copula explain stays with its unit.
        """
        data, fit = self.data, self.fit
        assert fit.stage is not None
        assert fit.copula is not None
        if data.regimes is None and fit.copula.inside.all():
            return fit.stage.table.u
        outside = data.split(join([data.intercept, data.x.take(~fit.copula.inside)]))
        held = np.hstack([fit.stage.equation.basis.q, outside.values])
        return orthonormal(data.net_of_effects(held)).residual(fit.stage.table.u)

    def _new_z(self, eps: Array, rng: np.random.Generator) -> Array:
        """Return the z that has these new first-stage residuals."""
        z, stage, undo = self.data.z.values, self.fit.stage, self.data.scale.undo
        if self.fit.copula is not None:
            return self._copula_z(eps, rng)
        return z if stage is None else z - undo(stage.table.u) + undo(eps)

    def _copula_z(self, u: Array, rng: np.random.Generator) -> Array:
        """Return z's quantiles at the normal scores X* Gamma + effects + U."""
        in_use, copula = self.data.in_use, self.fit.copula
        n = int(in_use.sum())
        assert copula is not None
        scores = self.data.scale.undo(u + copula.effects)
        # x's ranks are known but its true scores are not, so they are redrawn.
        for ranks, gamma in zip(copula.x_ranks, copula.equation.gamma, strict=True):
            place = np.rint(special.ndtr(ranks.scores) * n + 0.25).astype(int) - 1
            scores += np.outer(np.sort(rng.normal(size=n))[place], gamma)
        grid = special.ndtri((np.arange(n) + 0.5) / n)
        pairs = zip(scores.T, np.sort(self.data.z.values[in_use].T), strict=True)
        return np.column_stack([np.interp(s, grid, values) for s, values in pairs])

    def _spillover(self, new: Data) -> Spillover:
        """Return S for the new weights and z, or raise if the process is not stable."""
        spillover = self.fit.spillover(new)
        if spillover.spectral_radius >= 1:
            raise ValueError("The redrawn process is not stable.")
        return spillover

    def _over_time(self, z: Array, error: Callable[[Data], Array]) -> Data:
        """Make a dynamic panel one period after another: z, the weights, then y.

        Only the first period's values are given, and the later time lags follow from
        the draw. The `z` that is passed has new residuals, but the sample's own time
        lags.
        """
        data, fit = self.data.unscaled, self.fit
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
