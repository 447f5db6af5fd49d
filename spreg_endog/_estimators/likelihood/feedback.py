"""This module applies the matrices that take an error to a spatial regressor.

A spatial lag depends on the error, so the score of its coefficient holds a quadratic
form e'Q A e. With B = I - lambda M, the matrices are

    theta_p     A = B D_p S^-1 B^-1     e = xi      (for rho, D_p = W)
    lambda      A = M B^-1              e = xi
    kappa       A = M (I - kappa M)^-1  e = eta

No A is ever formed. Each multiplies an array v of shape (n, columns) by solves.
"""

import numpy as np

from ..._base.typing import Array
from ..._linalg.operator import Operator
from ..spillover import Spillover


class Feedback:
    """This class applies the matrix A of each parameter in theta."""

    def __init__(self, spillover: Spillover, lam: float, *, rough: bool = True) -> None:
        self.spillover = spillover
        self.data = spillover.data
        self.lam = lam
        self._s = spillover.solver(rough=rough)
        self._b = self.data.m.solver(lam, rough=rough)

    def allow(self, error: float) -> None:
        """Let the iterative solves stop at this relative error."""
        self._s.allow(error)
        self._b.allow(error)

    def __call__(self, v: Array) -> list[Array]:
        """Return A v for each parameter in theta."""
        return self.with_lambda(v)[: len(self.spillover.theta)]

    def with_lambda(self, v: Array) -> list[Array]:
        """Return A v for each parameter in theta, and then for any lambda."""
        if not self.data.error_lag:
            return self.spillover.slopes(self._s.solve(v))
        m = self.data.m
        unfiltered = self._b.solve(v)
        lags = self.spillover.slopes(self._s.solve(unfiltered))
        return [*(lag - self.lam * m.lag(lag) for lag in lags), m.lag(unfiltered)]

    def transposed(self, v: Array) -> list[Array]:
        """Return A' v for each parameter in theta."""
        if self.data.error_lag:
            v = v - self.lam * (self.data.m.matrix.T @ v)
        slopes = self.spillover.slopes_transposed(v)
        images = [self._s.solve(slope, transpose=True) for slope in slopes]
        if self.data.error_lag:
            return [self._b.solve(image, transpose=True) for image in images]
        return images

    def leading_terms(self) -> list[tuple[Array, Operator, Operator]]:
        """Return for each A the (d, W, U) such that A is near diag(d) W (a I + b U)."""
        spillover = self.spillover
        pairs = zip(spillover.jacobian.T, spillover.matrices, strict=True)
        return [(weights, w, spillover.w) for weights, w in pairs]


class FilterFeedback:
    """This is like `Feedback`, for the one matrix A of lambda or of a kappa."""

    def __init__(self, m: Operator, kappa: float, *, rough: bool = True) -> None:
        self.m = m
        self._solver = m.solver(kappa, rough=rough)

    def __call__(self, v: Array) -> list[Array]:
        return [self._solver.spill(v)]

    def transposed(self, v: Array) -> list[Array]:
        return [self._solver.spill(v, transpose=True)]

    def leading_terms(self) -> list[tuple[Array, Operator, Operator]]:
        return [(np.ones(self.m.n), self.m, self.m)]
