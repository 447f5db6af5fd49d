"""This module gives the residuals of y and z, and their slopes, at any parameters.

    xi = (I - lambda M)(S y - X beta) - C(eps) delta
    eta = (I - kappa M) eps,    eps = z - X2 Gamma

The papers have lambda = kappa = 0. Any fixed effects are removed from both residuals.
The likelihood and GMM are both functions of them. A "slope" is always minus a
derivative, so that in a linear equation the slopes are the regressors.

For numerical accuracy, X and X2 are replaced by orthonormal bases, and eps is scaled to
unit variance. In those units beta is called b, and the distance of Gamma from least
squares is called `move`. `in_user_units` changes back.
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
class EquationColumns:
    """These are the columns of both equations.

    They have n rows, or a few rotated rows with the same cross-products: see
    likelihood/rotation.py. `x` and `x2` are the bases of X and X2, and `eps` holds z's
    least-squares residuals.
    """

    x: Array
    x2: Array
    eps: Array
    # The columns are S y, and then D_p y for each parameter of S.
    outcome: Array
    # This holds M times each of the above, if the error or z is spatially dependent.
    lagged: "EquationColumns | None" = None

    def mixed(self, mix: Array) -> "EquationColumns":
        """Return the same columns, with `outcome` multiplied on the right by `mix`."""
        lagged = self.lagged and self.lagged.mixed(mix)
        return replace(self, outcome=self.outcome @ mix, lagged=lagged)

    def less_x(self, removed: Array) -> "EquationColumns":
        """Return the same columns, with X times `removed` subtracted from `outcome`."""
        lagged = self.lagged and self.lagged.less_x(removed)
        return replace(self, outcome=self.outcome - self.x @ removed, lagged=lagged)


@dataclass(frozen=True)
class Residuals:
    """These are the residuals at one value of the parameters, with their slopes.

    `xi` has shape (n,), and `eps` and `eta` have shape (n, h). `slopes` is minus the
    Jacobian of xi in all the parameters. `eta_slopes[j]` is minus the Jacobian of eta_j
    in the parameters of its own equation.
    """

    xi: Array
    eps: Array
    eta: Array
    slopes: Array
    eta_slopes: list[Array]


@dataclass(frozen=True)
class Equation:
    """These are residuals that share a covariance matrix: xi alone, or all the eta.

    `slopes[j]` is minus the Jacobian of column j of `residuals`, in the parameters at
    the positions `places[j]`.
    """

    residuals: Array
    slopes: Sequence[Array]
    places: Sequence[Array]


class Equations:
    """This class computes the residuals of both equations from the parameters.

    The "inner" parameters are all but those of S: (b, delta, move, lambda, kappa). The
    slices with those names give their positions, `filters` covers lambda and kappa, and
    `size` counts them all. The parameters of S, theta, come after them.

    `regressors` holds the model's regressors, and then any control terms that are taken
    as known. Without an `equation`, z is not modelled. `kappa` says whether each z's
    kappa is among the parameters.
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

    def _fixed_rows(self, x2: Array, eps: Array) -> EquationColumns:
        """Return the columns that depend on no parameter."""
        data = self.data
        no_outcome = np.empty((data.n, 0))
        rows = EquationColumns(
            self.basis.q, data.within(x2), data.within(eps), no_outcome
        )
        if not (data.error_lag or data.z_lag):
            return rows
        # The filter applies to the model's regressors, not to known controls.
        x = data.regressors.values @ upper_inverse(self.basis.r)[: data.regressors.k]
        x, x2, eps = (data.within(data.m.lag(v)) for v in (x, x2, eps))
        return replace(rows, lagged=EquationColumns(x, x2, eps, no_outcome))

    @property
    def is_linear(self) -> bool:
        """Return whether the residuals are linear in the stored columns."""
        return self.control.degree <= 1

    def moves(self, inner: Array) -> Array:
        """Return the entries of a parameter vector that belong to Gamma, as m by h."""
        return inner[self.move].reshape(self.h, self.rows.x2.shape[1]).T

    def with_outcome(self, outcome: Array) -> EquationColumns:
        """Return all the columns over the n rows, given those of the outcome."""
        data = self.data
        lagged = self.rows.lagged
        if lagged is not None:
            lagged = replace(lagged, outcome=data.within(data.m.lag(outcome)))
        return replace(self.rows, outcome=data.within(outcome), lagged=lagged)

    def centred(self, rows: EquationColumns) -> tuple[EquationColumns, Array]:
        """Return the columns with the outcome net of X, and the coefficients removed.

        Cross-products of the net outcome lose fewer digits.
        """
        removed = rows.x.T @ rows.outcome
        return rows.less_x(removed), removed

    def start(self, rows: EquationColumns, filters: Array) -> Array:
        """Return starting values: least squares, given these lambda and kappa."""
        inner = np.zeros(self.size)
        inner[self.filters] = filters
        at = self.residuals(rows, inner)
        linear = slice(self.delta.stop)
        inner[linear] = np.linalg.lstsq(at.slopes[:, linear], at.xi, rcond=None)[0]
        return inner

    def residuals(self, rows: EquationColumns, inner: Array) -> Residuals:
        """Return xi, eps and eta at these inner parameters, with their slopes."""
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
        self, rows: EquationColumns, delta: Array, eps: Array, lagged_eps: Array | None
    ) -> tuple[Array, list[Array]]:
        """Return C(eps), and for each z the derivatives of C delta in its Gamma."""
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
        """Return the outcome's equation, followed by z's if the model has one."""
        every_place = np.arange(at.slopes.shape[1])
        of_y = Equation(at.xi[:, None], [at.slopes], [every_place])
        return [of_y, Equation(at.eta, at.eta_slopes, self.of_z)] if self.h else [of_y]

    def curvature(self, rows: EquationColumns, inner: Array, at: Residuals) -> Array:
        """Return the part of the likelihood's Hessian due to the residuals' curvature.

        It is -(xi / sigma^2)' d2 xi - (eta Sigma^-1)' d2 eta, where d2 stands for the
        second derivatives in all the parameters.
        """
        n = self.data.df()
        eps = at.eps
        lagged = rows.lagged
        weighted_xi = at.xi * (n / (at.xi @ at.xi))
        degree = self.control.degree
        unscaled = eps if self.is_linear else self.data.scale.undo(eps)
        first_delta = self.delta.start
        half = np.zeros((at.slopes.shape[1],) * 2)
        for j, gamma in enumerate(self.moves(np.arange(self.size)).T):
            for power in range(degree):
                slope = (power + 1) * unscaled[:, j] ** power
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
        """Return all the parameters in the user's units, and that change's Jacobian.

        `removed` holds the coefficients on X that `centred` took out of the outcome.
        """
        to_beta = upper_inverse(self.basis.r)
        blocks = [to_beta, np.diag(1 / self.control.units(self.scale))]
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
        """Return the positions of an `Estimate`'s coefficients in the parameters.

        `count` is the number of parameters of S.
        """
        return np.r_[: self.delta.stop, self.size : self.size + count, self.lam]

    def stage(
        self, inner: Array, values: Array, vm: Array, df: Array | None = None
    ) -> Stage | None:
        """Return the first stage of a joint estimate, or None if z is not modelled.

        `values`, `vm` and `df` cover all the parameters, in the user's units.
        """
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
