"""Equations: the residuals of y and of z as functions of the parameters, with slopes.

    xi = (I - lambda M)(S y - X beta) - C(eps) delta
    eta = (I - kappa M) eps,    eps = z - X2 Gamma

The papers have lambda = kappa = 0. The data's projection is applied to both. The
likelihood and GMM both search over these.

For accuracy, X and X2 are replaced by orthonormal bases and eps has unit variance;
`in_user_units` undoes that. So b stands for beta, and `move` for Gamma's move away
from least squares.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.coefficients import standard_errors
from ..._base.typing import Array
from ..._data.data import Columns, Data, join
from ..._linalg.basis import upper_inverse
from ..estimate import Stage
from ..z_equation import ZEquation
from .control_terms import Control, z_strengths


@dataclass(frozen=True)
class Rows:
    """The columns of both equations, over all units or rotated down to a few rows."""

    x: Array
    x2: Array
    eps: Array
    # S y, and then minus its slope in each parameter of S.
    outcome: Array
    # M times each of those, if anything is spatially dependent.
    lagged: "Rows | None" = None

    def mixed(self, mix: Array) -> "Rows":
        """With the outcome's columns times `mix`."""
        lagged = self.lagged and self.lagged.mixed(mix)
        return replace(self, outcome=self.outcome @ mix, lagged=lagged)

    def less_x(self, removed: Array) -> "Rows":
        """With the outcome's columns less X times `removed`."""
        lagged = self.lagged and self.lagged.less_x(removed)
        return replace(self, outcome=self.outcome - self.x @ removed, lagged=lagged)


@dataclass(frozen=True)
class Residuals:
    """Slopes are minus Jacobians: xi's in all parameters, each eta's in its own."""

    xi: Array
    eps: Array
    eta: Array
    slopes: Array
    eta_slopes: list[Array]


@dataclass(frozen=True)
class Equation:
    """Residuals that share a covariance: xi, or all the eta.

    slopes[j] is minus the Jacobian of column j, in the parameters at places[j].
    """

    residuals: Array
    slopes: Sequence[Array]
    places: Sequence[Array]


class Equations:
    """`inner` vectors hold (b, delta, move, lambda, kappa); slices place them.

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
        self.data = data
        self.equation = equation
        self.control = control
        self.basis = data.project(regressors).full_rank("regressors")
        self.names = regressors.names
        # The standard deviation of each z's residual.
        self.scale = np.ones(0)
        x2 = eps = np.empty((data.n, 0))
        if equation is not None:
            with_controls = join([regressors, control.columns(equation)])
            data.project(with_controls).full_rank("regressors")
            self.names = with_controls.names
            self.scale = np.sqrt((equation.eps**2).mean(axis=0))
            x2 = equation.basis.q
            eps = equation.eps / self.scale
        # The number of z, as in the paper.
        self.h = eps.shape[1]
        self.rows = self._fixed_rows(x2, eps)

        self.b = slice(0, regressors.k)
        self.delta = slice(regressors.k, len(self.names))
        self.move = slice(self.delta.stop, self.delta.stop + x2.shape[1] * self.h)
        self.lam = slice(self.move.stop, self.move.stop + int(data.error_lag))
        self.kappa = slice(self.lam.stop, self.lam.stop + (self.h if kappa else 0))
        self.filters = slice(self.lam.start, self.kappa.stop)
        self.size = self.kappa.stop
        # For each z, the places of the parameters of its equation.
        places = np.arange(self.size)
        self.of_z = [
            np.append(of_gamma, places[self.kappa][j : j + 1])
            for j, of_gamma in enumerate(self.moves(places).T)
        ]

    def _fixed_rows(self, x2: Array, eps: Array) -> Rows:
        data = self.data
        no_outcome = np.empty((data.n, 0))
        rows = Rows(self.basis.q, data.within(x2), data.within(eps), no_outcome)
        if not (data.error_lag or data.z_lag):
            return rows
        # The filter applies to the model's regressors, not to known controls.
        x = data.regressors.values @ upper_inverse(self.basis.r)[: data.regressors.k]
        x, x2, eps = (data.within(data.m.lag(v)) for v in (x, x2, eps))
        return replace(rows, lagged=Rows(x, x2, eps, no_outcome))

    @property
    def is_linear(self) -> bool:
        """Whether the residuals are combinations of the rows' columns."""
        return self.control.degree <= 1

    def moves(self, inner: Array) -> Array:
        """Gamma's move, one column a z."""
        return inner[self.move].reshape(self.h, self.rows.x2.shape[1]).T

    def with_outcome(self, outcome: Array) -> Rows:
        """The rows of all units, with this outcome."""
        data = self.data
        lagged = self.rows.lagged
        if lagged is not None:
            lagged = replace(lagged, outcome=data.within(data.m.lag(outcome)))
        return replace(self.rows, outcome=data.within(outcome), lagged=lagged)

    def centred(self, rows: Rows) -> tuple[Rows, Array]:
        """Rows whose outcome is net of X, which saves digits, and what came out."""
        removed = rows.x.T @ rows.outcome
        return rows.less_x(removed), removed

    def start(self, rows: Rows, filters: Array) -> Array:
        """Least squares, with the first stage at its own and these lambda and kappa."""
        inner = np.zeros(self.size)
        inner[self.filters] = filters
        at = self.residuals(rows, inner)
        linear = slice(self.delta.stop)
        inner[linear] = np.linalg.lstsq(at.slopes[:, linear], at.xi, rcond=None)[0]
        return inner

    def residuals(self, rows: Rows, inner: Array) -> Residuals:
        """xi, eps and eta at these parameters."""
        b = inner[self.b]
        delta = inner[self.delta]
        lagged = rows.lagged
        eps = rows.eps - rows.x2 @ self.moves(inner)
        lagged_eps = None
        if lagged is not None:
            lagged_eps = lagged.eps - lagged.x2 @ self.moves(inner)
        controls, gamma_slopes = self._controls(rows, delta, eps, lagged_eps)

        x = rows.x
        outcome = rows.outcome
        filter_slopes = []
        for lam in inner[self.lam]:
            assert lagged is not None
            x = x - lam * lagged.x
            outcome = outcome - lam * lagged.outcome
            filter_slopes.append(lagged.outcome[:, :1] - lagged.x @ b[:, None])

        eta = eps
        eta_slopes = [rows.x2] * self.h
        kappa = inner[self.kappa]
        if len(kappa):
            assert lagged is not None
            assert lagged_eps is not None
            eta = eps - lagged_eps * kappa
            eta_slopes = [
                np.column_stack([rows.x2 - kappa[j] * lagged.x2, lagged_eps[:, j]])
                for j in range(self.h)
            ]
            # xi does not depend on kappa.
            filter_slopes.append(np.zeros(eps.shape))

        xi = outcome[:, 0] - x @ b - controls @ delta
        slopes = np.hstack([x, controls, *gamma_slopes, *filter_slopes, outcome[:, 1:]])
        return Residuals(xi, eps, eta, slopes, eta_slopes)

    def _controls(
        self, rows: Rows, delta: Array, eps: Array, lagged_eps: Array | None
    ) -> tuple[Array, list[Array]]:
        """C(eps), and for each z the slopes of C delta in its Gamma."""
        if not self.h:
            return eps, []
        terms = self.control.terms(eps, lagged_eps)
        slopes = [-rows.x2 * c[:, None] for c in self.control.slopes(eps, delta).T]
        if rows.lagged is not None:
            on_lag = self.control.on_lag(delta, self.h)
            for of_z, delta_m in zip(slopes, on_lag, strict=True):
                of_z -= delta_m * rows.lagged.x2
        if self.is_linear:
            return terms, slopes
        # Powers of a projected column are no longer projected.
        return self.data.within(terms), list(map(self.data.within, slopes))

    def split(self, at: Residuals) -> list[Equation]:
        """The outcome's equation, and z's if the model has one."""
        every_place = np.arange(at.slopes.shape[1])
        of_y = Equation(at.xi[:, None], [at.slopes], [every_place])
        return [of_y, Equation(at.eta, at.eta_slopes, self.of_z)] if self.h else [of_y]

    def curvature(self, rows: Rows, inner: Array, at: Residuals) -> Array:
        """The log-likelihood's Hessian terms in the residuals' second derivatives.

        They are -(xi / sigma^2)' d2 xi and -(eta Sigma^-1)' d2 eta.
        """
        n = self.data.df()
        eps = at.eps
        lagged = rows.lagged
        weighted_xi = at.xi * (n / (at.xi @ at.xi))
        degree = self.control.degree
        first_delta = self.delta.start
        half = np.zeros((at.slopes.shape[1],) * 2)
        for j, gamma in enumerate(self.moves(np.arange(self.size)).T):
            for power in range(degree):
                slope = (power + 1) * eps[:, j] ** power
                delta = first_delta + power * self.h + j
                half[delta, gamma] = -(weighted_xi * slope) @ rows.x2
            if degree > 1:
                bend = (
                    weighted_xi * self.control.slopes(eps, inner[self.delta], 2)[:, j]
                )
                half[np.ix_(gamma, gamma)] = rows.x2.T @ (rows.x2 * bend[:, None]) / 2
            if lagged is not None and self.control.m is not None:
                delta_m = first_delta + degree * self.h + j
                half[delta_m, gamma] = -weighted_xi @ lagged.x2
            if lagged is not None and len(inner[self.kappa]):
                weighted_eta = at.eta @ np.linalg.inv(at.eta.T @ at.eta / n)[j]
                half[self.kappa.start + j, gamma] = -weighted_eta @ lagged.x2
        if lagged is not None:
            half[self.lam, self.b] = -weighted_xi @ lagged.x
            half[self.lam, self.size :] = -weighted_xi @ lagged.outcome[:, 1:]
        return half + half.T

    def in_user_units(
        self, inner: Array, theta: Array, removed: Array
    ) -> tuple[Array, Array]:
        """All parameters for the user's columns, and the Jacobian of that change."""
        to_beta = upper_inverse(self.basis.r)
        blocks = [to_beta, np.diag(1 / self.control.terms(self.scale, self.scale))]
        if self.equation is not None:
            to_gamma = upper_inverse(self.equation.basis.r)
            blocks += [to_gamma * scale for scale in self.scale]
        unchanged = np.eye(self.size - self.move.stop + len(theta))
        jacobian = linalg.block_diag(*blocks, unchanged)
        values = jacobian @ np.concatenate([inner, theta])
        values[self.b] += to_beta @ removed[:, 0]
        jacobian[self.b, self.size :] = -to_beta @ removed[:, 1:]
        return values, jacobian

    def reported(self, count: int) -> Array:
        """The places of the coefficients of `betas`, if S has `count` parameters."""
        return np.r_[: self.delta.stop, self.size : self.size + count, self.lam]

    def stage(
        self, inner: Array, values: Array, vm: Array, df: Array | None = None
    ) -> Stage | None:
        """The z equation, from all the parameters in the user's units."""
        equation = self.equation
        if equation is None:
            return None
        std_err = standard_errors(vm.diagonal())
        kappa = values[self.kappa]
        if len(kappa):
            kappa_df = None if df is None else df[self.kappa]
            equation = equation.dependent(
                self.data, kappa, std_err[self.kappa], kappa_df
            )
        gamma = equation.gamma + self.moves(values)
        eps = equation.eps - equation.basis.q @ self.moves(inner) * self.scale
        gamma_df = None if df is None else self.moves(df)
        table = equation.table_of(gamma, self.moves(std_err), eps, gamma_df)
        of_gamma = np.arange(self.move.start, self.move.stop)
        joint = np.append(self.reported(len(values) - self.size), of_gamma)
        strengths = z_strengths(self.data, equation)
        return Stage(equation, table, strengths, vm[np.ix_(joint, joint)])
