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
from ..._covariance.kinds import EqualVariances, Source
from ..._data.data import Data
from ..._linalg.basis import symmetric_inverse
from ..._linalg.square import square, symmetric_part
from ..newton import Point, maximise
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
    weight = moments.weight(start.xi, moments.equations.moves(moments.initial()))

    # Step 2: minimise g' Omega^-1 g.
    def objective(x: Array) -> Point:
        g, slopes, at = moments(x)
        pull = weight @ g
        hessian = -slopes.T @ weight @ slopes
        return Point(x, -0.5 * g @ pull, slopes.T @ pull, hessian, (slopes, at))

    best, converged = maximise(objective, moments.initial(), 1e-7, max_iter=300)

    # The variance is (D' Omega^-1 D)^-1, with D the slopes of g.
    slopes, at = best.extra
    vm = symmetric_inverse(
        slopes.T @ moments.weight(at.xi, moments.equations.moves(best.x)) @ slopes
    )
    fit = replace(moments.estimate(best.x, vm, at), converged=converged)
    df = len(slopes) - len(best.x)
    return with_implied(
        data, GMMEstimate(**vars(fit), start=start, j=-2 * best.value, j_df=df)
    )


class _Moments:
    """g as a function of the equations' inner parameters, followed by rho."""

    def __init__(self, data: Data, start: ControlEstimate) -> None:
        assert start.stage is not None
        assert start.iv is not None
        self.data, self.start, self.q = data, start, start.iv.instruments.basis.q
        self.equations = Equations(
            data, data.regressors, start.stage.equation, start.control, kappa=False
        )
        self.of_z = start.stage.equation
        weights = [data.w, data.m][: 1 + (data.error_lag and data.m is not data.w)]
        self.forms = data.forms(
            [a for w in weights for a in (symmetric_part(w.matrix), square(w))],
            hollow=data.covariance.robust,
        )
        rows = self.equations.with_outcome(np.column_stack([data.y, data.wy.values]))
        self.rows, self.removed = self.equations.centred(rows)

    def __call__(self, x: Array) -> tuple[Array, Array, Residuals]:
        """g, minus its Jacobian, and the residuals."""
        inner, (rho,) = np.split(x, [self.equations.size])
        at = self.equations.residuals(
            self.rows.mixed(np.array([[1, 0], [-rho, 1]])), inner
        )
        images, move = np.column_stack(self.forms.apply(at.xi)), self.equations.move
        g = np.concatenate([at.xi @ images, at.xi @ self.q, -x[move]])
        slopes = [2 * images.T @ at.slopes, self.q.T @ at.slopes, np.eye(len(x))[move]]
        return g, np.vstack(slopes), at

    def _omega(self, data: Data, xi: Array, eps: Array) -> Array:
        """The covariance of g, of the kind that `data` asks for."""
        forms, parts = self.forms, [self.q, *self.of_z.carriers]
        # Each equation's instruments, in its own columns of the linear moments.
        ends = np.cumsum([part.shape[1] for part in parts])
        weights = [np.zeros((data.n, ends[-1]), order="F") for _ in parts]
        for each, part, end in zip(weights, parts, ends, strict=True):
            each[:, end - part.shape[1] : end] = part
        linear = data.spread(
            [
                Source.single(weights[0], xi),
                Source(weights[1:], self.of_z.innovations(eps)),
            ]
        )
        if data.covariance.robust:
            return linalg.block_diag(forms.spread(xi, True), linear)
        quadratic = forms.spread(xi, False)
        skew = np.mean(xi**3) * forms.diagonal.T @ weights[0]
        return np.block([[quadratic, skew], [skew.T, linear]])

    def weight(self, xi: Array, moves: Array) -> Array:
        """Omega^-1 at this xi and B."""
        eps = self.of_z.eps / self.equations.scale - self.of_z.basis.q @ moves
        omega = self._omega(self.data, xi, eps)
        weight = symmetric_inverse(omega)
        if np.isnan(weight).any():
            # A unit that a dummy fits exactly has no residual, so its moment has
            # no robust variance. A ridge keeps that moment, as a constraint.
            plain = self._omega(
                replace(self.data, covariance=EqualVariances()), xi, eps
            )
            weight = symmetric_inverse(omega + 1e-8 * np.diag(plain.diagonal()))
        return weight

    def initial(self) -> Array:
        """The 2SIV estimate, in the coordinates of the search."""
        equations, start = self.equations, self.start
        inner = np.zeros(equations.size)
        inner[equations.b] = -self.rows.x.T @ start.u
        inner[equations.delta] = start.delta * start.control.terms(
            equations.scale, equations.scale
        )
        inner[equations.lam] = start.lam
        return np.append(inner, start.rho)

    def estimate(self, x: Array, vm: Array, at: Residuals) -> ControlEstimate:
        """The 2SIV fit, with its numbers replaced by those at x."""
        equations, data, start = self.equations, self.data, self.start
        inner, theta = np.split(x, [equations.size])
        removed = self.removed @ [[1, 0], [-theta[0], 1]]
        values, chain = equations.in_user_units(inner, theta, removed)
        vm, kept = chain @ vm @ chain.T, equations.reported(1)
        stage = equations.stage(inner, values, vm)
        mean = data.regressors.values @ values[equations.b] + data.wy.values @ theta
        return replace(
            start,
            betas=values[kept],
            vm=vm[np.ix_(kept, kept)],
            u=data.y - mean,
            xi=at.xi,
            stage=stage,
        )
