"""One artificial sample from a fitted model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from .._base.typing import Array, Matrix
from .._covariance.kinds import Cluster
from .._data.data import Columns, Data, join
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.control.terms import ControlEstimate
from .._estimators.estimate import Estimate
from .._estimators.process import Process
from .._estimators.z_equation import ZEquation
from .._linalg.basis import orthonormal
from .._linalg.operator import Operator


def _residuals(equation: ZEquation, eta: Array) -> Array:
    return np.column_stack([equation.unfilter(j, v) for j, v in enumerate(eta.T)])


@dataclass(frozen=True)
class Resampler:
    """The rules map a new z to W and to M; without one, that matrix stays fixed."""

    data: Data
    fit: Estimate
    wild: bool
    rebuild: Callable[[Array], Matrix] | None
    rebuild_m: Callable[[Array], Matrix] | None

    def _redrawn(self, shocks: Array, rng: np.random.Generator) -> Array:
        """Whole rows, resampled or with their signs flipped, a cluster at a time."""
        n = len(shocks)
        if self.wild:
            kind = self.data.covariance
            groups = kind.codes if isinstance(kind, Cluster) else np.arange(n)
            return shocks * rng.choice([-1.0, 1.0], (groups.max() + 1, 1))[groups]
        return (shocks - shocks.mean(axis=0))[rng.integers(0, n, n)]

    def _shocks(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """New values of xi and of the first stage's residuals."""
        data, fit = self.data, self.fit
        # Whole clusters keep what the effects within them took from each row.
        size = data.n - data.covariance.spared * self.wild
        xi = fit.xi[:, None] * np.sqrt(size / data.df(len(fit.betas)))
        if fit.stage is None:
            return self._redrawn(xi, rng)[:, 0], xi[:, :0]
        first, equation = fit.stage.table, fit.stage.equation
        inflate = np.sqrt(size / data.df(len(first.name_x)))
        if not isinstance(fit, CopulaEstimate):
            both = self._redrawn(
                np.hstack([xi, equation.innovations(first.u) * inflate]), rng
            )
            return both[:, 0], _residuals(equation, both[:, 1:])
        # A new z is a new function of U, so any link from xi to U's powers would
        # make it endogenous again: xi is drawn on its own. What x outside the copula
        # explains of U stays with its unit.
        free = first.u
        if data.regimes is not None or not fit.inside.all():
            held = [
                fit.stage.equation.basis.q,
                data.split(join([data.intercept, data.x.take(~fit.inside)])).values,
            ]
            free = orthonormal(np.hstack(held)).residual(first.u)
        eta = self._redrawn(equation.innovations(free) * inflate, rng)
        u = first.u - free + _residuals(equation, eta)
        return self._redrawn(xi, rng)[:, 0], u

    def _copula_z(
        self, fit: CopulaEstimate, u: Array, rng: np.random.Generator
    ) -> Array:
        n, scores = self.data.n, u.copy()
        # x's ranks are known but its true scores are not, so they are redrawn.
        for ranks, row in zip(
            fit.copula.x_ranks, fit.copula.equation.gamma, strict=True
        ):
            last = np.rint(special.ndtr(ranks.scores) * n + 0.25).astype(int) - 1
            scores += np.outer(np.sort(rng.normal(size=n))[last], row)
        grid = special.ndtri((np.arange(n) + 0.5) / n)
        pairs = zip(scores.T, np.sort(self.data.z.values, axis=0).T, strict=True)
        return np.column_stack([np.interp(s, grid, values) for s, values in pairs])

    def __call__(self, rng: np.random.Generator) -> Data:
        data, fit = self.data, self.fit
        error, eps = self._shocks(rng)
        z, w = data.z.values, data.w
        if isinstance(fit, CopulaEstimate):
            z = self._copula_z(fit, eps, rng)
        elif fit.stage is not None:
            z = z - fit.stage.table.u + eps
        if self.rebuild is not None:
            w = Operator(self.rebuild(z))
        m = w if data.m is data.w and self.rebuild_m is self.rebuild else data.m
        if self.rebuild_m is not None and m is data.m:
            m = Operator(self.rebuild_m(z))
        if isinstance(fit, ControlEstimate) and fit.stage is not None:
            error = error + fit.control.terms(eps) @ fit.delta
        if fit.lam:
            error = m.solver(fit.lam).solve(error)
        new = replace(data, z=Columns(z, data.z.names), w=w, w_iv=w, m=m)
        if w.reach(psi := fit.psi(z)) >= 1:
            raise ValueError("The redrawn process is not stable.")
        shock = (
            new.regressors.values @ fit.beta
            + error
            + fit.u
            - data.net_of_effects(fit.u)
        )
        if data.past is None:
            return replace(new, y=w.solver(psi).solve(shock))
        # Only the first period's y is given; the later lags are redrawn with it.
        carry = fit.beta[data.time_places]
        shock += (data.past.initial - new.time_lags.values) @ carry
        return replace(
            new, y=Process(new, np.append(carry, psi)).solve(shock[:, None])[:, 0]
        )
