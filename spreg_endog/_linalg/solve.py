"""This module solves S x = b by factors or by iteration, whichever is cheaper."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from ..exceptions import SizeLimitError
from .cost import Cost
from .products import for_probing
from .series import sum_series

# An iteration stops at one of these relative residuals. The second is enough for
# instruments, and for traces that are estimated or enter only a bias correction.
FINE, ROUGH = 1e-11, 1e-7


def scale_rows(matrix: Matrix, psi: float | Array) -> Matrix:
    """Return diag(psi) times a dense or CSR matrix."""
    if isinstance(matrix, np.ndarray):
        return np.reshape(psi, (-1, 1)) * matrix
    rows = np.repeat(psi, np.diff(matrix.indptr)) if np.ndim(psi) else psi
    return sparse.csr_array(
        (matrix.data * rows, matrix.indices, matrix.indptr), shape=matrix.shape
    )


class Solver:
    """This class solves with S = I - diag(psi) W at one psi, and keeps its factors.

    `bound` is an upper bound on W's spectral radius. `tolerance` is the relative
    residual at which an iteration stops.
    """

    def __init__(
        self, w: Matrix, psi: float | Array, cost: Cost, bound: float, tolerance: float
    ) -> None:
        self.w, self.psi, self.cost, self.tolerance = w, psi, cost, tolerance
        self.spectral_radius = min(float(np.abs(psi).max()) * bound, 0.999)
        self.direct = False
        # This is the order of elimination, unless SuperLU is to find its own.
        self.order: Array | None = None

    def allow(self, error: float) -> None:
        """Let an iteration stop within this error, relative to its right-hand side."""
        self.tolerance = max(self.tolerance, error * (1 - self.spectral_radius))

    @cached_property
    def _lu(self) -> Any:
        n, scaled = self.w.shape[0], scale_rows(self.w, -self.psi)
        if self.order is not None:
            scaled = scaled[self.order][:, self.order]
        return splu(
            sparse.csc_matrix(scaled + sparse.identity(n, format="csr")),
            permc_spec="MMD_AT_PLUS_A" if self.order is None else "NATURAL",
            diag_pivot_thresh=0.01,
            panel_size=4,
            relax=1,
            options={"SymmetricMode": True},
        )

    def logdet(self) -> float:
        """Return log |det S|, from the LU factors."""
        return float(np.log(np.abs(self._lu.U.diagonal())).sum())

    @property
    def _products(self) -> float:
        """Predict an iteration's products with W: a quarter over Chebyshev's bound."""
        rate = self.spectral_radius / (1 + np.sqrt(1 - self.spectral_radius**2))
        return float(1.25 * np.log(self.tolerance) / np.log(max(rate, 0.01)))

    def _lag(self, w: Matrix, v: Array, transpose: bool) -> Array:
        """Return diag(psi) W v, or W' diag(psi) v, in the precision of v."""
        psi = np.asarray(self.psi, v.dtype).reshape(-1, *[1] * (v.ndim - 1))
        if transpose:
            return w.T @ (psi * v)
        image = w @ v
        image *= psi
        return image

    def _krylov(self, target: Array, transpose: bool) -> Array | None:
        """Solve for one column of unit length by BiCGSTAB. Return None on failure."""

        def apply(v: Array) -> Array:
            image = self._lag(self.w, v, transpose)
            return np.subtract(v, image, out=image)

        system, x = LinearOperator(self.w.shape, apply, dtype=float), None
        # A restart cures the method's breakdowns.
        for _ in range(3):
            x = bicgstab(
                system, target, x0=x, rtol=self.tolerance, atol=0, maxiter=300
            )[0]
            if np.linalg.norm(apply(x) - target) <= 100 * self.tolerance:
                return x
            if not np.isfinite(x).all():
                break
        return None

    def _series(self, target: Array, transpose: bool) -> Array | None:
        """Solve for a block of columns by the power series. Return None on failure."""
        w, accuracy = self.w, self.tolerance / 10
        if self.tolerance > 1e-4:
            w, target = for_probing(w, target)
            accuracy = self.tolerance
        step = partial(self._lag, w, transpose=transpose)
        found = sum_series(step, target, accuracy)
        return None if found is None else found.inverse

    def _iterate(self, b: Array, transpose: bool) -> Array | None:
        """Solve for all the columns of b without factors. Return None on failure."""
        # W multiplies many columns faster than few, which a power series can use.
        width = (
            min(thresholds().block_entries // len(b), b.shape[1])
            if self.spectral_radius <= 0.75
            else 1
        )
        width = width if width >= 4 else 1
        out = np.empty_like(b, float, order="F" if width == 1 else "K")
        for start in range(0, b.shape[1], width):
            some = slice(start, start + width)
            lengths = np.sqrt(np.einsum("ij,ij->j", b[:, some], b[:, some]))
            target = np.divide(b[:, some], np.where(lengths, lengths, 1), order="C")
            if width == 1:
                x = self._krylov(target[:, 0], transpose)
            else:
                x = self._series(target, transpose)
            if x is None:
                return None
            np.multiply(x.reshape(target.shape), lengths, out=out[:, some])
        return out

    def solve(self, b: Array, *, transpose: bool = False) -> Array:
        """Return S^-1 b, or S'^-1 b, for a vector or n x k columns b."""
        if not b.size:
            return b
        columns = b.reshape(len(b), -1)
        count = columns.shape[1]
        self.direct = self.direct or self.cost.lu_solves(count, self._products)
        if not self.direct:
            if (out := self._iterate(columns, transpose)) is not None:
                return out.reshape(b.shape)
            if not self.cost.can_factor:
                raise SizeLimitError(
                    "I - rho W is close to singular and too densely linked to "
                    "factorise. Use sparser weights, or an estimator that needs no "
                    "solve: GM_Endog_W(method='2siv') or GS2SLS_Het."
                )
            self.direct = True
            if not self.cost.by_lu:
                self.order = np.argsort(self.cost.require_tree().rank)
        return self._by_factors(b, transpose)

    def _by_factors(self, b: Array, transpose: bool) -> Array:
        b, side = np.asarray(b, float), "T" if transpose else "N"
        if self.order is None:
            return self._lu.solve(b, side)
        return self._lu.solve(b[self.order], side)[np.argsort(self.order)]

    def spill(self, b: Array, *, transpose: bool = False) -> Array:
        """Return G b or G'b, where G = W S^-1."""
        if transpose:
            return self.solve(self.w.T @ b, transpose=True)
        return self.w @ self.solve(b)
