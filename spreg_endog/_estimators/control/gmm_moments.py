"""This module gives the moments of qu_lee_gmm.py, their slopes and their covariance."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ..._base.typing import Array
from ..._covariance.kinds import (
    Covariance,
    CovarianceEstimate,
    EqualVariances,
    ResidualSum,
)
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Data
from ..._linalg.basis import symmetric_inverse
from ..._linalg.square import square, symmetric_part
from ..estimate import Estimate
from ..iv import hansen
from .equations import Equations, Residuals


def _outcome_mix(rho: Array) -> Array:
    """Return the matrix that takes the columns [y, Wy] to [y - Wy rho, Wy]."""
    mix = np.eye(1 + len(rho))
    mix[1:, 0] = -rho
    return mix


class GMMMoments:
    """This class gives the moments g as a function of x = (inner parameters, rho).

    The quadratic moments come first, then Q' xi, then X2' eps for each z. `start` is
    the 2SIV fit, whose instruments are Q.
    """

    def __init__(self, data: Data, start: Estimate) -> None:
        assert start.iv is not None
        assert start.control is not None
        self.data = data
        self.start = start
        self.q = start.iv.instruments.basis.q
        self.z_equation = None if start.stage is None else start.stage.equation
        self.equations = Equations(
            data, data.regressors, self.z_equation, start.control, kappa=False
        )
        self.forms = _forms(data)
        rows = self.equations.with_outcome(np.column_stack([data.y, data.wy.values]))
        self.rows, self.removed = self.equations.centred(rows)

    def __call__(self, x: Array) -> tuple[Array, Array, Residuals]:
        """Return g, minus its Jacobian (moments by parameters), and the residuals."""
        inner, rho = np.split(x, [self.equations.size])
        at = self.equations.residuals(self.rows.mixed(_outcome_mix(rho)), inner)
        images = np.empty((self.data.n, 0))
        if self.forms is not None:
            images = np.column_stack(self.forms.apply(at.xi))
        # On an orthonormal X2, X2' eps is minus Gamma's move from least squares.
        move = self.equations.move
        g = np.concatenate([at.xi @ images, at.xi @ self.q, -x[move]])
        slopes = [2 * images.T @ at.slopes, self.q.T @ at.slopes, np.eye(len(x))[move]]
        return g, np.vstack(slopes), at

    def _eta(self, x: Array) -> Array:
        """Return the n by h innovations of z at x, in the units of the search."""
        equation = self.z_equation
        assert equation is not None
        moved = equation.basis.q @ self.equations.moves(x)
        return equation.innovations(equation.eps / self.equations.scale - moved)

    def _linear_sums(self, xi: Array, x: Array) -> list[ResidualSum]:
        """Write the linear moments Q' xi and X2' eps as weighted sums of residuals."""
        if self.z_equation is None:
            return [ResidualSum.single(self.q, xi)]
        parts = [self.q, *self.z_equation.innovation_weights]
        ends = np.cumsum([part.shape[1] for part in parts])
        weights = [np.zeros((self.data.n, ends[-1]), order="F") for _ in parts]
        for each, part, end in zip(weights, parts, ends, strict=True):
            each[:, end - part.shape[1] : end] = part
        return [
            ResidualSum.single(weights[0], xi),
            ResidualSum(weights[1:], self._eta(x)),
        ]

    def _omega(self, kind: Covariance, xi: Array, x: Array) -> Array:
        """Return Omega, the covariance of g, for a `kind` with independent rows."""
        sums = self._linear_sums(xi, x)
        linear = kind(sums, self.data.df())
        if self.forms is None:
            return linear
        quadratic = self.forms.estimated_covariance(xi, kind.robust)
        if kind.robust:
            return linalg.block_diag(quadratic, linear)
        skew = np.mean(xi**3) * self.forms.diagonal.T @ sums[0].weights[0]
        return np.block([[quadratic, skew], [skew.T, linear]])

    def weight(self, xi: Array, x: Array) -> Array:
        """Return the weight Omega^-1, at this xi and at the eps that x gives."""
        # A kernel or a few clusters would make a poor weight, so it ignores them.
        kind = self.data.covariance
        omega = self._omega(kind if kind.independent else kind.white(len(xi)), xi, x)
        weight = symmetric_inverse(omega)
        if np.isnan(weight).any():
            # A unit that a dummy fits exactly has no residual, so its moment has
            # no robust variance. A ridge keeps that moment, as a constraint.
            plain = self._omega(EqualVariances(), xi, x)
            weight = symmetric_inverse(omega + 1e-8 * np.diag(plain.diagonal()))
        return weight

    def _correlated_sums(self, xi: Array, x: Array, mix: Array) -> list[ResidualSum]:
        """Write mix'g as weighted sums of residuals, under clusters or a kernel."""
        assert self.start.iv is not None
        kind = self.data.covariance
        count = 0 if self.forms is None else self.forms.count
        on_forms, on_q, on_x2 = np.split(mix, [count, count + self.q.shape[1]])
        weights = self.q @ on_q
        if self.forms is not None:
            weights += self.forms.residual_weights(kind, xi) @ on_forms
        instrumented = self.q @ (self.q.T @ self.start.iv.design)
        sums = [ResidualSum.single(weights, xi, kind.basis_of(instrumented))]
        if self.z_equation is not None:
            of_z = self.z_equation.noise(np.split(on_x2, self.data.z.k))
            sums.append(replace(of_z, residuals=self._eta(x)))
        return sums

    def _covariance(
        self, x: Array, slopes: Array, xi: Array, weight: Array, chain: Array
    ) -> CovarianceEstimate:
        """Return the covariance of `chain` times the estimate.

        Let D be the `slopes` of g. With independent rows the variance is (D' Omega^-1
        D)^-1. Otherwise it is a sandwich, because with the weight A the estimate's
        error is (D'AD)^-1 D'A g.
        """
        kind = self.data.covariance
        if kind.independent:
            vm = symmetric_inverse(slopes.T @ self.weight(xi, x) @ slopes)
            return CovarianceEstimate(chain @ vm @ chain.T)
        bread = symmetric_inverse(slopes.T @ weight @ slopes)
        sums = self._correlated_sums(xi, x, weight @ slopes @ bread @ chain.T)
        return kind.estimate(sums, self.data.df())

    def correlated_j(self, x: Array, weight: Array) -> float:
        """Return Hansen's J under clusters or a kernel, or NaN if clusters are few.

        It uses the combinations of g that the parameters do not move.
        """
        g, slopes, at = self(x)
        # The moments have different units, so each is standardised first.
        scale = np.sqrt(weight.diagonal())[:, None]
        slopes = scale * slopes
        free = scale * linalg.null_space((slopes / np.linalg.norm(slopes, axis=0)).T)
        if self.data.covariance.too_many(free.shape[1]):
            return np.nan
        return hansen(self.data, free.T @ g, self._correlated_sums(at.xi, x, free))

    def initial(self) -> Array:
        """Return the 2SIV estimate, in the units of the search."""
        equations = self.equations
        start = self.start
        scales = equations.control.units(equations.scale)
        inner = np.zeros(equations.size)
        inner[equations.b] = -self.rows.x.T @ start.u
        inner[equations.delta] = start.delta * scales
        inner[equations.lam] = start.lam
        return np.append(inner, start.theta)

    def estimate(
        self, x: Array, slopes: Array, at: Residuals, weight: Array
    ) -> Estimate:
        """Return the 2SIV fit with its numbers replaced by those at x."""
        equations = self.equations
        data = self.data
        inner, rho = np.split(x, [equations.size])
        removed = self.removed @ _outcome_mix(rho)
        values, chain = equations.in_user_units(inner, rho, removed)
        covariance = self._covariance(x, slopes, at.xi, weight, chain)
        reported = equations.reported(len(rho))
        mean = data.regressors.values @ values[equations.b] + data.wy.values @ rho
        stage = equations.stage(inner, values, covariance.vm)
        if stage is not None and covariance.df is not None:
            table = replace(stage.table, df=equations.moves(covariance.df))
            stage = replace(stage, table=table)
        covariance = covariance.take(reported)
        return replace(
            self.start,
            betas=values[reported],
            vm=covariance.vm,
            df=covariance.df,
            effective_clusters=covariance.effective_clusters,
            u=data.y - mean,
            xi=at.xi,
            stage=stage,
        )


def _forms(data: Data) -> QuadraticForms | None:
    """Return the forms in each W and its square, and in M and M^2 if there is a lambda.

    The result is None if the clusters or the kernel leave no form.
    """
    kind = data.covariance
    weights = [data.w, *data.further_w]
    if data.error_lag and data.m not in weights:
        weights.append(data.m)
    if data.error_lag and not kind.independent:
        of_m = symmetric_part(data.m.matrix)
        if kind.without_correlated_pairs_or_none(of_m) is None:
            # lambda is then a working filter, and one form sets it. A second, which
            # need not hold at that lambda, would move rho.
            return data.forms([of_m], hollow=True)
    matrices = [a for w in weights for a in (symmetric_part(w.matrix), square(w))]
    if not kind.independent:
        matrices = [
            a
            for a in map(kind.without_correlated_pairs_or_none, matrices)
            if a is not None
        ]
    return data.forms(matrices, hollow=kind.robust) if matrices else None
