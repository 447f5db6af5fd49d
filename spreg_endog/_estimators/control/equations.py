"""The residuals of the outcome and z equations, as functions of the parameters.

    xi = (I - lambda M)(y - psi Wy - X beta) - C(eps) delta
    eta = (I - kappa M) eps,    eps = z - X2 Gamma

The papers have lambda = kappa = 0. Fixed effects are projected out of both.
The likelihood and GMM both search over these.
For accuracy, X and X2 are replaced by orthonormal bases and eps has unit variance;
`in_user_units` undoes that. So b stands for beta, and B for Gamma's move away from
least squares.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.typing import Array
from ..._data.data import Columns, Data, join
from ..._linalg.basis import upper_inverse
from ..estimate import Stage
from ..z_equation import ZEquation
from .terms import Control, z_strengths


@dataclass(frozen=True)
class Rows:
    """The columns of both equations, over all units or rotated down to a few rows."""

    x: Array
    x2: Array
    eps: Array
    # y - psi Wy, and then minus its slope in each parameter of psi.
    outcome: Array
    # M times each of those, if anything is spatially dependent.
    lagged: "Rows | None" = None

    def mixed(self, mix: Array, removed: Array | None = None) -> "Rows":
        """With the outcome times `mix`, less X times `removed`."""
        outcome = self.outcome @ mix
        if removed is not None:
            outcome -= self.x @ removed
        lagged = self.lagged and self.lagged.mixed(mix, removed)
        return replace(self, outcome=outcome, lagged=lagged)


@dataclass(frozen=True)
class Residuals:
    """Slopes are minus Jacobians: xi's in all parameters, each eta's in its own."""

    xi: Array
    eps: Array
    eta: Array
    slopes: Array
    eta_slopes: list[Array]


class Equations:
    """`inner` vectors hold (b, delta, B, lambda, kappa); slices place them.

    `regressors` are the model's, then any control terms that are taken as known.
    """

    def __init__(
        self,
        data: Data,
        regressors: Columns,
        equation: ZEquation | None,
        control: Control,
        *,
        kappa: bool,
    ) -> None:
        self.data, self.equation, self.control = data, equation, control
        self.basis, self.names = (
            data.project(regressors).full_rank("regressors"),
            regressors.names,
        )
        x2 = eps = nothing = np.empty((data.n, 0))
        self.scale = np.ones(0)
        if equation is not None:
            everything = join([regressors, control.columns(equation)])
            data.project(everything).full_rank("regressors")
            self.names = everything.names
            self.scale = np.sqrt((equation.eps**2).mean(axis=0))
            x2, eps = equation.basis.q, equation.eps / self.scale
        self.rows = Rows(self.basis.q, data.within(x2), data.within(eps), nothing)
        self.h = eps.shape[1]
        if data.error_lag or data.z_lag:
            # The filter applies to the model's regressors, not to known controls.
            x = (
                data.regressors.values
                @ upper_inverse(self.basis.r)[: data.regressors.k]
            )
            x, x2, eps = (data.within(data.m.lag(v)) for v in (x, x2, eps))
            lagged = Rows(x, x2, eps, nothing)
            self.rows = replace(self.rows, lagged=lagged)

        self.b = slice(0, regressors.k)
        self.delta = slice(regressors.k, len(self.names))
        self.move = slice(len(self.names), len(self.names) + x2.shape[1] * self.h)
        self.lam = slice(self.move.stop, self.move.stop + data.error_lag)
        self.kappa = slice(self.lam.stop, self.lam.stop + self.h * kappa)
        self.filters, self.size = (
            slice(self.lam.start, self.kappa.stop),
            self.kappa.stop,
        )
        places = np.arange(self.size)
        # For each z, the places of the parameters of its equation.
        self.of_z = [
            np.append(own, places[self.kappa][j : j + 1])
            for j, own in enumerate(self.moves(places).T)
        ]

    def moves(self, inner: Array) -> Array:
        """B, one column a z."""
        return inner[self.move].reshape(self.h, self.rows.x2.shape[1]).T

    def with_outcome(self, outcome: Array) -> Rows:
        """The rows of all units, with this outcome."""
        if (lagged := self.rows.lagged) is not None:
            lagged = replace(lagged, outcome=self.data.within(self.data.m.lag(outcome)))
        return replace(self.rows, outcome=self.data.within(outcome), lagged=lagged)

    def centred(self, rows: Rows) -> tuple[Rows, Array]:
        """Rows whose outcome is net of X, which saves digits, and what came out."""
        removed = rows.x.T @ rows.outcome
        return rows.mixed(np.eye(removed.shape[1]), removed), removed

    def start(self, rows: Rows, filters: Array) -> Array:
        """Least squares, with the first stage at its own and these lambda and kappa."""
        inner, linear = np.zeros(self.size), slice(self.delta.stop)
        inner[self.filters] = filters
        at = self.residuals(rows, inner)
        inner[linear] = np.linalg.lstsq(at.slopes[:, linear], at.xi, rcond=None)[0]
        return inner

    def residuals(self, rows: Rows, inner: Array) -> Residuals:
        """xi, eps and eta at these parameters."""
        b, delta, moves = inner[self.b], inner[self.delta], self.moves(inner)
        x, outcome, m = rows.x, rows.outcome, rows.lagged
        eps = eta = rows.eps - rows.x2 @ moves
        lagged_eps, eta_slopes, filters = None, [rows.x2] * self.h, []
        carried = self.control.slopes(eps, delta).T if self.h else ()
        through = [rows.x2 * -c[:, None] for c in carried]
        if m is not None:
            lagged_eps = m.eps - m.x2 @ moves
            for part, value in zip(
                through, self.control.on_lag(delta, self.h), strict=False
            ):
                part -= value * m.x2
            for lam in inner[self.lam]:
                x, outcome = x - lam * m.x, outcome - lam * m.outcome
                filters.append((m.outcome[:, 0] - m.x @ b)[:, None])
            if len(kappa := inner[self.kappa]):
                eta = eps - lagged_eps * kappa
                pairs = zip(kappa, lagged_eps.T, strict=True)
                eta_slopes = [
                    np.column_stack([rows.x2 - k * m.x2, v]) for k, v in pairs
                ]
                filters.append(np.zeros(eps.shape))
        controls = self.control.terms(eps, lagged_eps) if self.h else eps
        slopes = np.hstack([x, controls, *through, *filters, outcome[:, 1:]])
        xi = outcome[:, 0] - x @ b - controls @ delta
        return Residuals(xi, eps, eta, slopes, eta_slopes)

    def curvature(self, rows: Rows, inner: Array, at: Residuals) -> Array:
        """The Hessian's terms in the residuals' second derivatives."""
        n, eps, m = self.data.df(), at.eps, rows.lagged
        out, xi = np.zeros((at.slopes.shape[1],) * 2), at.xi * (n / (at.xi @ at.xi))
        degree, delta = self.control.degree, self.delta.start
        for j, own in enumerate(self.moves(np.arange(self.size)).T):
            for power in range(degree):
                pull = (power + 1) * (xi * eps[:, j] ** power) @ rows.x2
                out[delta + power * self.h + j, own] = -pull
            if degree > 1:
                bend = xi * self.control.slopes(eps, inner[self.delta], 2)[:, j]
                out[np.ix_(own, own)] = rows.x2.T @ (rows.x2 * bend[:, None]) / 2
            if m is not None and self.control.m is not None:
                out[delta + degree * self.h + j, own] = -xi @ m.x2
            if m is not None and len(inner[self.kappa]):
                pulled = at.eta @ np.linalg.inv(at.eta.T @ at.eta / n)[j]
                out[self.kappa.start + j, own] = -pulled @ m.x2
        if m is not None:
            out[self.lam, self.b] = -xi @ m.x
            out[self.lam, self.size :] = -xi @ m.outcome[:, 1:]
        return out + out.T

    def in_user_units(
        self, inner: Array, theta: Array, removed: Array
    ) -> tuple[Array, Array]:
        """All parameters for the user's columns, and the Jacobian of that change."""
        inverse = upper_inverse(self.basis.r)
        blocks = [inverse, np.diag(1 / self.control.terms(self.scale, self.scale))]
        if self.equation is not None:
            blocks += [upper_inverse(self.equation.basis.r) * s for s in self.scale]
        chain = linalg.block_diag(
            *blocks, np.eye(self.size - self.move.stop + len(theta))
        )
        values = chain @ np.concatenate([inner, theta])
        values[self.b] += inverse @ removed[:, 0]
        chain[self.b, self.size :] = -inverse @ removed[:, 1:]
        return values, chain

    def reported(self, count: int) -> Array:
        """The places of the coefficients of `betas`, if psi has `count` parameters."""
        return np.r_[: self.delta.stop, self.size : self.size + count, self.lam]

    def stage(self, inner: Array, values: Array, vm: Array) -> Stage | None:
        """The z equation, from all the parameters in the user's units."""
        if (equation := self.equation) is None:
            return None
        errors = np.sqrt(vm.diagonal())
        if len(kappa := values[self.kappa]):
            equation = equation.dependent(self.data, kappa, errors[self.kappa])
        eps = equation.eps - equation.basis.q @ self.moves(inner) * self.scale
        table = equation.table_of(
            equation.gamma + self.moves(values), self.moves(errors), eps
        )
        return Stage(equation, table, z_strengths(self.data, equation))
