"""Qu and Lee (2015), section 3.3: optimal GMM, joint with the z equation.

    g = (xi' P_1 xi, xi' P_2 xi, Q' xi, X2' eps)

P_1 and P_2 are W and W^2 less their mean diagonal, or less their whole diagonal
under unequal variances (footnote 5). Q holds the instruments of 2SIV. With a
lambda, the same forms in M and M^2 join them.
Dense twin: `Model.gmm` in tests/dense/qu_lee.py.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..._base.typing import Array
from ..._covariance.kinds import Covariance, EqualVariances, Source
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Data
from ..._linalg.basis import symmetric_inverse
from ..._linalg.square import square, symmetric_part
from ..solver import Point, maximise
from .equations import Equations, Residuals
from .implied import with_implied
from .qu_lee_iv import two_stage
from .terms import ControlEstimate


@dataclass(frozen=True, kw_only=True)
class GMMEstimate(ControlEstimate):
    """With the 2SIV fit that it started from, and Hansen's J."""

    start: ControlEstimate
    j: float
    j_df: int


def optimal_gmm(data: Data, degree: int, w_lags: int) -> GMMEstimate:
    """The two-step estimator of Theorem 4."""
    # Step 1: a consistent fit by 2SIV, and the moments' covariance Omega there.
    start = two_stage(data, degree, w_lags)
    moments = _Moments(data, start)
    weight = moments.weight(start.xi, moments.initial())

    # Step 2: minimise g' Omega^-1 g.
    def objective(x: Array) -> Point[tuple[Array, Residuals]]:
        g, slopes, at = moments(x)
        weighted = weight @ g
        hessian = -slopes.T @ weight @ slopes
        return Point(x, -0.5 * g @ weighted, slopes.T @ weighted, hessian, (slopes, at))

    best, converged = maximise(objective, moments.initial(), 1e-7, max_iter=300)

    # The variance is (D' Omega^-1 D)^-1, with D the slopes of g.
    slopes, at = best.details
    vm = symmetric_inverse(slopes.T @ moments.weight(at.xi, best.x) @ slopes)
    fit = replace(moments.estimate(best.x, vm, at), converged=converged)
    df = len(slopes) - len(best.x)
    return with_implied(
        data, GMMEstimate(**vars(fit), start=start, j=-2 * best.value, j_df=df)
    )


def _outcome_mix(rho: Array) -> Array:
    """What takes the columns [y, Wy] to [y - Wy rho, Wy]."""
    mix = np.eye(1 + len(rho))
    mix[1:, 0] = -rho
    return mix


class _Moments:
    """g as a function of the equations' inner parameters, followed by rho."""

    def __init__(self, data: Data, start: ControlEstimate) -> None:
        assert start.iv is not None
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
        """g, minus its Jacobian, and the residuals."""
        inner, rho = np.split(x, [self.equations.size])
        at = self.equations.residuals(self.rows.mixed(_outcome_mix(rho)), inner)
        images = np.column_stack(self.forms.apply(at.xi))
        # On an orthonormal X2, X2' eps is minus Gamma's move from least squares.
        move = self.equations.move
        g = np.concatenate([at.xi @ images, at.xi @ self.q, -x[move]])
        slopes = [2 * images.T @ at.slopes, self.q.T @ at.slopes, np.eye(len(x))[move]]
        return g, np.vstack(slopes), at

    def _eta(self, x: Array) -> Array:
        """The innovations of z at x, in the search's units."""
        equation = self.z_equation
        assert equation is not None
        moved = equation.basis.q @ self.equations.moves(x)
        return equation.innovations(equation.eps / self.equations.scale - moved)

    def _linear_sources(self, xi: Array, x: Array) -> list[Source]:
        """Of Q' xi and X2' eps: each equation's instruments, in separate columns."""
        if self.z_equation is None:
            return [Source.single(self.q, xi)]
        parts = [self.q, *self.z_equation.carriers]
        ends = np.cumsum([part.shape[1] for part in parts])
        weights = [np.zeros((self.data.n, ends[-1]), order="F") for _ in parts]
        for each, part, end in zip(weights, parts, ends, strict=True):
            each[:, end - part.shape[1] : end] = part
        return [Source.single(weights[0], xi), Source(weights[1:], self._eta(x))]

    def _omega(self, kind: Covariance, xi: Array, x: Array) -> Array:
        """The covariance of g, if rows are independent."""
        sources = self._linear_sources(xi, x)
        linear = kind(sources, self.data.df())
        quadratic = self.forms.spread(xi, kind.robust)
        if kind.robust:
            return linalg.block_diag(quadratic, linear)
        skew = np.mean(xi**3) * self.forms.diagonal.T @ sources[0].weights[0]
        return np.block([[quadratic, skew], [skew.T, linear]])

    def weight(self, xi: Array, x: Array) -> Array:
        """Omega^-1 at this xi, and at the eps of x."""
        omega = self._omega(self.data.covariance, xi, x)
        weight = symmetric_inverse(omega)
        if np.isnan(weight).any():
            # A unit that a dummy fits exactly has no residual, so its moment has
            # no robust variance. A ridge keeps that moment, as a constraint.
            plain = self._omega(EqualVariances(), xi, x)
            weight = symmetric_inverse(omega + 1e-8 * np.diag(plain.diagonal()))
        return weight

    def initial(self) -> Array:
        """The 2SIV estimate, in the coordinates of the search."""
        equations = self.equations
        start = self.start
        scales = start.control.terms(equations.scale, equations.scale)
        inner = np.zeros(equations.size)
        inner[equations.b] = -self.rows.x.T @ start.u
        inner[equations.delta] = start.delta * scales
        inner[equations.lam] = start.lam
        return np.append(inner, start.theta)

    def estimate(self, x: Array, vm: Array, at: Residuals) -> ControlEstimate:
        """The 2SIV fit, with its numbers replaced by those at x."""
        equations = self.equations
        data = self.data
        inner, rho = np.split(x, [equations.size])
        removed = self.removed @ _outcome_mix(rho)
        values, chain = equations.in_user_units(inner, rho, removed)
        vm = chain @ vm @ chain.T
        reported = equations.reported(len(rho))
        mean = data.regressors.values @ values[equations.b] + data.wy.values @ rho
        return replace(
            self.start,
            betas=values[reported],
            vm=vm[np.ix_(reported, reported)],
            u=data.y - mean,
            xi=at.xi,
            stage=equations.stage(inner, values, vm),
        )


def _forms(data: Data) -> QuadraticForms:
    """Each W and its square, and the same in M if there is a lambda."""
    weights = [data.w, *data.further_w]
    if data.error_lag and data.m not in weights:
        weights.append(data.m)
    matrices = [a for w in weights for a in (symmetric_part(w.matrix), square(w))]
    return data.forms(matrices, hollow=data.covariance.robust)
