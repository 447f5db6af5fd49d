"""The outcome and z equations together, in well-conditioned coordinates.

    xi = target - X b - C(eps) delta,    eps = E - Q B

X and Q are orthonormal and E is z's least-squares residual at unit variance, so
B is the move from least squares. Likelihood and GMM both search over (b, delta, B).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._data import Columns, join
from .._first_stage import FirstStage
from .._linalg.basis import upper_inverse
from .._typing import Array
from .control import ZEquation, derivative, powers


@dataclass(frozen=True)
class Rows:
    """X, Q and E, over all units or rotated down to a few rows."""

    x: Array
    q: Array
    e: Array


class Joint:
    def __init__(
        self, regressors: Columns, equation: ZEquation | None, degree: int
    ) -> None:
        self.equation, self.degree = equation, degree
        self.basis = regressors.full_rank("regressors")
        self.names = regressors.names
        q = e = np.empty((len(regressors.values), 0))
        self.scale = np.ones(0)
        if equation is not None:
            everything = join([regressors, equation.controls(degree)])
            everything.full_rank("regressors")
            self.names = everything.names
            self.scale = np.sqrt((equation.eps**2).mean(axis=0))
            q, e = equation.basis.q, equation.eps / self.scale
        self.rows = Rows(self.basis.q, q, e)
        self.h = e.shape[1]
        self.delta = slice(regressors.k, len(self.names))
        self.move = slice(len(self.names), len(self.names) + q.shape[1] * self.h)
        self.size = self.move.stop

    def moves(self, linear: Array) -> Array:
        """B, one column a z."""
        return linear[self.move].reshape(self.h, self.rows.q.shape[1]).T

    def start(self, rows: Rows, target: Array) -> Array:
        """Least squares with the first stage held at its own."""
        design = np.hstack([rows.x, powers(rows.e, self.degree)])
        linear = np.zeros(self.size)
        linear[: self.delta.stop] = np.linalg.lstsq(design, target, rcond=None)[0]
        return linear

    def evaluate(
        self, rows: Rows, linear: Array, target: Array, spatial: Array
    ) -> tuple[Array, Array, Array]:
        """xi, eps, and minus the Jacobian of xi in (b, delta, B, theta)."""
        eps = rows.e - rows.q @ self.moves(linear)
        parts = [rows.x, powers(eps, self.degree)]
        if self.h:
            slopes = derivative(eps, linear[self.delta])
            parts += [rows.q * -c[:, None] for c in slopes.T]
        jacobian = np.hstack([*parts, spatial])
        own = slice(self.delta.stop)
        return target - jacobian[:, own] @ linear[own], eps, jacobian

    def curvature(self, rows: Rows, linear: Array, eps: Array, xi: Array) -> Array:
        """The sum over units of xi times the fitted value's second derivatives."""
        out, width = np.zeros((self.size, self.size)), rows.q.shape[1]
        for j in range(self.h):
            own = slice(self.move.start + j * width, self.move.start + (j + 1) * width)
            for m in range(self.degree):
                at = self.delta.start + m * self.h + j
                out[at, own] = out[own, at] = -(m + 1) * (xi * eps[:, j] ** m) @ rows.q
            if self.degree > 1:
                bend = derivative(eps, linear[self.delta], 2)[:, j]
                out[own, own] = rows.q.T @ (rows.q * (xi * bend)[:, None])
        return out

    def in_user_units(
        self, linear: Array, theta: Array, vm: Array, removed: Array
    ) -> tuple[Array, Array, FirstStage | None]:
        """Coefficients, their covariance, and the z equation.

        `removed` holds the coefficients on X that were taken out of the target
        (first column) and out of the spatial regressors (the others).
        """
        k, p = self.delta.start, len(theta)
        inverse = upper_inverse(self.basis.r)
        blocks = [inverse, np.diag(1 / powers(self.scale, self.degree))]
        if self.equation is not None:
            first = upper_inverse(self.equation.basis.r)
            blocks += [first * s for s in self.scale]
        chain = linalg.block_diag(*blocks, np.eye(p))
        values = chain @ np.concatenate([linear, theta])
        values[:k] += inverse @ removed[:, 0]
        chain[:k, self.size :] = -inverse @ removed[:, 1:]
        vm = chain @ vm @ chain.T
        kept = np.r_[: self.delta.stop, self.size : self.size + p]
        first_stage = None
        if self.equation is not None:
            first_stage = FirstStage(
                self.equation.gamma + self.moves(values),
                self.moves(np.sqrt(vm.diagonal())),
                (self.rows.e - self.rows.q @ self.moves(linear)) * self.scale,
                self.equation.names,
                self.equation.z.names,
            )
        vm = vm[np.ix_(kept, kept)]
        return values[kept], (vm + vm.T) / 2, first_stage
