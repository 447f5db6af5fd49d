"""Solves with I - diag(psi) W: by a factorisation if small, by iteration if large."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from .._typing import Array, Matrix
from ..exceptions import SizeLimitError

_TOLERANCE = 1e-11


def scale_rows(matrix: Matrix, psi: float | Array) -> Matrix:
    """diag(psi) times a dense or CSR matrix."""
    if isinstance(matrix, np.ndarray):
        return np.reshape(psi, (-1, 1)) * matrix
    rows = np.repeat(psi, np.diff(matrix.indptr)) if np.ndim(psi) else psi
    return sparse.csr_array(
        (matrix.data * rows, matrix.indices, matrix.indptr), shape=matrix.shape
    )


class Solver:
    """S = I - diag(psi) W for one psi."""

    def __init__(
        self,
        w: Matrix,
        psi: float | Array,
        *,
        direct: bool,
        can_factor: Callable[[], bool],
    ) -> None:
        self.w, self.psi = w, psi
        self.direct, self.can_factor = direct, can_factor

    @cached_property
    def _lu(self) -> Any:
        n, scaled = self.w.shape[0], scale_rows(self.w, -self.psi)
        if isinstance(scaled, np.ndarray):
            scaled.flat[:: n + 1] = 1.0
            return linalg.lu_factor(scaled, overwrite_a=True, check_finite=False)
        return splu(
            sparse.csc_matrix(scaled + sparse.identity(n, format="csr")),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.01,
            panel_size=4,
            relax=1,
            options={"SymmetricMode": True},
        )

    def logdet(self) -> float:
        upper = self._lu[0] if isinstance(self.w, np.ndarray) else self._lu.U
        return float(np.log(np.abs(upper.diagonal())).sum())

    def _iterate(self, b: Array, transpose: bool) -> Array | None:
        length = float(np.linalg.norm(b))
        if length == 0:
            return b

        def apply(v: Array) -> Array:
            image = self.w.T @ (self.psi * v) if transpose else self.psi * (self.w @ v)
            return np.subtract(v, image, out=image)

        system = LinearOperator(self.w.shape, apply, dtype=float)
        target, x = b / length, None
        # A restart cures the method's breakdowns.
        for _ in range(3):
            x = bicgstab(system, target, x0=x, rtol=_TOLERANCE, atol=0, maxiter=300)[0]
            if np.linalg.norm(apply(x) - target) <= 100 * _TOLERANCE:
                return x * length
            if not np.isfinite(x).all():
                break
        return None

    def solve(self, b: Array, *, transpose: bool = False) -> Array:
        """S^-1 b, or S'^-1 b."""
        if not b.size:
            return b
        if not self.direct:
            columns = b.reshape(len(b), -1)
            out = np.empty(columns.shape, order="F")
            for j in range(columns.shape[1]):
                if (x := self._iterate(columns[:, j], transpose)) is None:
                    break
                out[:, j] = x
            else:
                return out.reshape(b.shape)
            if not self.can_factor():
                raise SizeLimitError(
                    "I - rho W is close to singular and too densely linked to "
                    "factorise. Use sparser weights, or an estimator that needs no "
                    "solve: GM_Endog_W(method='2siv') or GS2SLS_Het."
                )
            self.direct = True
        if isinstance(self.w, np.ndarray):
            return linalg.lu_solve(self._lu, b, int(transpose), check_finite=False)
        return self._lu.solve(np.asarray(b, float), "T" if transpose else "N")

    def spill(self, b: Array, *, transpose: bool = False) -> Array:
        """G b or G' b, where G = W S^-1."""
        if transpose:
            return self.solve(self.w.T @ b, transpose=True)
        return self.w @ self.solve(b)
