"""This module fits every estimator's first stage, and makes control terms from it.

    z = X2 Gamma + eps,    eps = kappa M eps + eta

z is n by h, and X2 holds the exogenous columns. Each column of z has its own kappa,
which is zero unless z is spatially dependent. Least squares is consistent either way,
but its variance must be written in terms of the innovations eta, not of eps.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._base.coefficients import standard_errors
from .._base.typing import Array
from .._covariance.kinds import Covariance, CovarianceEstimate, ResidualSum
from .._covariance.quadratic import QuadraticForms
from .._data.data import Columns, Data, join
from .._linalg.basis import combine, upper_inverse
from .._linalg.operator import Operator
from .._linalg.row_scale import UNSCALED, RowScale
from .first_stage import FirstStage
from .iv import Instruments, fit_iv
from .lambda_moments import invert, minimise, moment_polynomials, projection_bias


class ZEquation:
    """This is the least-squares fit of z on exogenous columns.

    `basis` is an orthonormal basis of those columns, with m of them kept. `gamma` is m
    by h, and the residuals `eps` are n by h.
    """

    data: Data | None = None
    kappa: Array | None = None
    kappa_std_err: Array | None = None
    kappa_df: Array | None = None

    def __init__(self, z: Columns, exogenous: Instruments) -> None:
        self.z = z
        self.basis = exogenous.basis
        self.names = exogenous.names
        self.redundant = exogenous.dropped
        self.gamma = self.basis.coefficients(z.values)
        self.eps = self.basis.residual(z.values)
        # This is T, n by m. The coefficients on the basis have the error T' eps.
        self.influence = self.basis.q

    def instrumented(self, instruments: Instruments) -> "ZEquation":
        """Return the same equation, fitted by two-stage least squares."""
        twin = copy.copy(self)
        design = Columns(self.basis.q, self.names)
        on_basis, twin.influence = fit_iv(design, self.z.values, instruments.basis.q)
        twin.gamma = upper_inverse(self.basis.r) @ on_basis
        twin.eps = self.z.values - self.basis.q @ on_basis
        return twin

    def require_residuals(self, exogenous: Columns, what: str) -> None:
        """Refuse a z that the other columns fit exactly, as it leaves no control."""
        scaled = self.eps / np.linalg.norm(self.z.values, axis=0)
        if np.linalg.eigvalsh(scaled.T @ scaled)[0] < 1e-12:
            remedy = "A variable cannot instrument itself: take it out of x or q."
            join([exogenous.take(self.basis.kept), self.z]).full_rank(what, remedy)

    def dependent(
        self, data: Data, kappa: Array, errors: Array, df: Array | None = None
    ) -> "ZEquation":
        """Return the same fit with these kappa, and their standard errors and df."""
        twin = copy.copy(self)
        vars(twin).pop("carriers", None)
        twin.data = data
        twin.kappa = kappa
        twin.kappa_std_err = errors
        twin.kappa_df = df
        return twin

    def with_gm_kappa(self, data: Data, forms: QuadraticForms) -> "ZEquation":
        """Return the same fit with each kappa estimated by Kelejian and Prucha's GM."""
        kappa, covariances = zip(
            *(self._gm_kappa(data, forms, eps) for eps in self.eps.T), strict=True
        )
        errors, df = _by_column(covariances)
        return self.dependent(
            data, np.array(kappa), errors[0], df if df is None else df[0]
        )

    def _gm_kappa(
        self, data: Data, forms: QuadraticForms, eps: Array
    ) -> tuple[float, CovarianceEstimate]:
        """Return kappa for one z, and its variance.

        An unweighted step is followed by an efficient one. With J the slope of the
        moments and Psi their covariance under independence, the error in kappa is (J'
        Psi^-1 J)^-1 J' Psi^-1 times the moments.
        """
        lagged = data.within(data.m.lag(eps))
        eps = data.within(eps)
        moments = moment_polynomials(forms, eps, lagged)
        eta = eps - minimise(moments, np.eye(2), data.m)[0] * lagged
        moments[:, 0] += projection_bias(forms, eta, data.within(self.basis.q))
        weight = invert(forms.estimated_covariance(eta, robust=True))
        kappa = minimise(moments, weight, data.m)[0]
        slope = moments @ [0, 1, 2 * kappa]
        variance = 1 / (slope @ weight @ slope)
        kind = data.covariance
        if kind.independent or _covered_by_plain_hac(kind, forms):
            return kappa, CovarianceEstimate(np.array([[variance]]))
        eta = eps - kappa * lagged
        weights = forms.residual_weights(kind, eta) @ (weight @ slope * variance)
        return kappa, kind.estimate(
            [ResidualSum.single(weights[:, None], eta)], data.df()
        )

    def innovations(self, eps: Array) -> Array:
        """Return the innovations eta = (I - kappa M) eps of these n by h residuals."""
        data = self.data
        return eps if data is None else data.within(eps - data.m.lag(eps) * self.kappa)

    def unfilter(self, j: int, v: Array, *, transpose: bool = False) -> Array:
        """Return (I - kappa_j M)^-1 v, or the same with the transposed matrix."""
        if self.data is None or self.kappa is None:
            return v
        kappa = self.data.m.inside(float(self.kappa[j]))
        # The transpose serves only variances, which need fewer digits.
        solver = self.data.m.solver(kappa, rough=transpose)
        return solver.solve(v, transpose=transpose)

    @cached_property
    def innovation_weights(self) -> list[Array]:
        """Return for each z the n by m matrix A with T' eps = A' eta."""
        return [
            self.unfilter(j, self.influence, transpose=True) for j in range(self.z.k)
        ]

    def noise(self, loadings: list[Array]) -> ResidualSum:
        """Return the sum over j of loadings[j]' T' eps_j, in terms of the innovations.

        This is how the error in Gamma reaches a later stage. Each loading has m rows.
        """
        weights = [
            combine(*pair)
            for pair in zip(self.innovation_weights, loadings, strict=True)
        ]
        return ResidualSum(weights, self.innovations(self.eps), self.basis.q)

    def table(self, data: Data) -> FirstStage:
        """Return the coefficients with their standard errors, for the user."""
        kind = data.covariance
        inverse = upper_inverse(self.basis.r)
        covariances = []
        for weights, eta in zip(
            self.innovation_weights, self.innovations(self.eps).T, strict=True
        ):
            if kind.corrected:
                residual_sum = ResidualSum.single(
                    combine(weights, inverse.T), eta, self.basis.q
                )
                covariances.append(kind.estimate([residual_sum], data.df()))
                continue
            # With no df to find, the change of basis can wait until the sums are small.
            vm = (
                inverse
                @ data.covariance_of([ResidualSum.single(weights, eta)])
                @ inverse.T
            )
            # A dummy that fits its one unit exactly has a robust variance of zero.
            covariances.append(CovarianceEstimate(abs(vm) if kind.independent else vm))
        return self.table_from(covariances)

    def table_from(self, covariances: Sequence[CovarianceEstimate]) -> FirstStage:
        """Return the user's table for least squares, given each z's covariance."""
        errors, df = _by_column(covariances)
        return self.table_of(self.gamma, errors, self.eps, df)

    def table_of(
        self, gamma: Array, errors: Array, eps: Array, df: Array | None = None
    ) -> FirstStage:
        """Return the user's table for any estimate of this equation."""
        return FirstStage(
            gamma,
            errors,
            eps,
            self.names,
            self.z.names,
            kappa=self.kappa,
            kappa_std_err=self.kappa_std_err,
            df=df,
            kappa_df=self.kappa_df,
        )


@dataclass(frozen=True)
class Control:
    """This class defines the control terms C(eps), as functions of z's residuals.

    They are the powers 1 to `degree` of every residual and, if `m` is given, M eps. A
    degree of 0 leaves no terms, which is the hypothesis that z is exogenous.

    Under observation weights the residuals and the terms are multiplied by the `scale`.
    The powers are still those of the unscaled residuals, as in the unweighted model.
    """

    degree: int = 1
    m: Operator | None = None
    scale: RowScale = UNSCALED

    @classmethod
    def of(cls, data: Data, degree: int = 1) -> "Control":
        """Return the control terms that the model's spatial dependence calls for.

        M eps is needed if z is dependent. It is also needed if the error is dependent
        and z has nonlinear terms but no linear one: after the filter, x and eps can
        stand for z's linear term only together with M eps.
        """
        needs_line = data.z_terms.k > 0 and not data.z_in_x
        has_lag = data.z_lag or (data.error_lag and needs_line)
        return cls(degree, data.m if has_lag and degree else None, data.scale)

    @property
    def unscaled(self) -> "Control":
        """Return the same terms, for residuals in the user's units."""
        return Control(self.degree, self.m and self.m.unscaled)

    def units(self, sizes: Array) -> Array:
        """Return what each term is multiplied by if the h residuals are by `sizes`."""
        return self.unscaled.terms(sizes, sizes)

    def terms(self, eps: Array, lagged: Array | None = None) -> Array:
        """Return the columns of C, ordered by power. `lagged` is M eps, if known."""
        parts = [
            self.scale(self.scale.undo(eps) ** power) if power > 1 else eps
            for power in range(1, self.degree + 1)
        ]
        if self.m is not None:
            parts.append(self.m.lag(eps) if lagged is None else lagged)
        return np.concatenate([eps[..., :0], *parts], axis=-1)

    def columns(self, equation: ZEquation) -> Columns:
        """Return C at the least-squares residuals, with its names."""
        forms = ["control_{}" + f"^{p}" * (p > 1) for p in range(1, self.degree + 1)]
        forms += ["control_M_{}"] * (self.m is not None)
        names = tuple(form.format(name) for form in forms for name in equation.z.names)
        return Columns(self.terms(equation.eps), names)

    def slopes(self, eps: Array, delta: Array, order: int = 1) -> Array:
        """Return the derivative of `order` 1 or 2 of C delta in each residual, n by h.

        The term in M eps is left out. `on_lag` gives its coefficient.
        """
        by_power = delta.reshape(-1, eps.shape[1])
        out = np.zeros(eps.shape)
        for power in range(order, self.degree + 1):
            factor = self.scale.undo(eps) ** (power - order) if power > order else 1
            out += math.perm(power, order) * by_power[power - 1] * factor
        return out if order == 1 else self.scale.undo(out)

    def on_lag(self, delta: Array, h: int) -> Array:
        """Return delta_M, the h coefficients on M eps, or zeros if there are none."""
        return np.zeros(h) if self.m is None else delta[-h:]

    def carried(self, eps: Array, delta: Array, t: Array) -> list[Array]:
        """Return for each z the Jacobian of t'C delta in its residual, shaped as t."""
        out = [t * slope[:, None] for slope in self.slopes(eps, delta).T]
        if self.m is not None:
            lagged = self.m.matrix.T @ t
            for each, value in zip(out, self.on_lag(delta, len(out)), strict=True):
                each += value * lagged
        return out


def _covered_by_plain_hac(kind: Covariance, forms: QuadraticForms) -> bool:
    """Return whether an uncorrected kernel covers M's links, so kappa only filters."""
    return (
        not kind.corrected
        and kind.without_correlated_pairs_or_none(forms.hollow(1)) is None
    )


def _by_column(covariances: Sequence[CovarianceEstimate]) -> tuple[Array, Array | None]:
    """Return the standard errors and any df, with a column for each z."""
    variances = np.column_stack(
        [covariance.vm.diagonal() for covariance in covariances]
    )
    dfs = [covariance.df for covariance in covariances if covariance.df is not None]
    return standard_errors(variances), np.column_stack(dfs) if dfs else None
