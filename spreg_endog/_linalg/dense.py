"""This module factorises S by LAPACK, for a W in which most pairs are linked.

Weights that are a symmetric matrix with its rows rescaled, as those from any distance
are, have W = D^-1 A D for a diagonal D and a symmetric A. With R = diag(|psi|^1/2),

    S = T (I -+ R A R) T^-1,    T = R D^-1

and the matrix in the middle is positive definite exactly when the process is stable.
Its Cholesky factor takes half the work of an LU.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from .._base.typing import Array
from .cost import Cost
from .solve import Solver, scale_rows
from .spectrum import radius_by_solves

# Rows that are worked on at a time, so that they stay in the cache.
_BLOCK = 128


def _symmetrising_scale(w: Array) -> Array | None:
    """Return the diagonal of D for which D W D^-1 is symmetric, or else None.

    D is read from the first unit's links, so that unit must be linked to all others.
    """
    outward = w[0, 1:]
    inward = w[1:, 0]
    if not (outward * inward > 0).all():
        return None
    squares = np.append(1.0, outward / inward)
    for start in range(0, len(w), _BLOCK):
        rows = slice(start, start + _BLOCK)
        upper = squares[rows, None] * w[rows, start:]
        lower = squares[start:, None] * w[start:, rows]
        if not (np.abs(upper - lower.T) <= 1e-13 * np.abs(upper)).all():
            return None
    return np.sqrt(squares)


class Factors(ABC):
    """This base class holds a factorisation of a dense S at one vector psi."""

    def __init__(self, w: Array, psi: Array) -> None:
        self.w = w
        self.psi = psi

    @abstractmethod
    def logdet(self) -> float:
        """Return log |det S|."""

    @abstractmethod
    def solve(self, b: Array, transpose: bool) -> Array:
        """Return S^-1 b, or S'^-1 b, for n x k columns b."""

    @abstractmethod
    def inverse(self) -> Array:
        """Return S^-1 as a new array."""

    @cached_property
    def _is_tiny(self) -> Array:
        """Return which rows would lose digits in a division by psi."""
        return np.asarray(np.abs(self.psi) * np.abs(self.w[0]).sum() < 1e-4)

    @cached_property
    def spill(self) -> Array:
        """Return G = W S^-1, from S^-1 = I + diag(psi) G wherever psi is not tiny."""
        spill = self.inverse()
        is_tiny = self._is_tiny
        tiny_rows = self.w[is_tiny] @ spill
        spill[np.diag_indices_from(spill)] -= 1
        spill /= np.where(is_tiny, 1.0, self.psi)[:, None]
        spill[is_tiny] = tiny_rows
        return spill

    def diagonal(self) -> Array:
        """Return the diagonal of G."""
        return self.spill.diagonal()

    def diagonal_slopes(self, directions: Array) -> Array:
        """Return the derivatives of G's diagonal as psi moves along n x p directions.

        Along the column d, the derivative is the diagonal of G diag(d) G.
        """
        return np.asarray((self.spill * self.spill.T) @ directions)


class _LU(Factors):
    """This is the LU factorisation, which serves any W and psi.

    LAPACK stores arrays by columns, so it is given S' and solves the transposed system.
    """

    def __init__(self, w: Array, psi: Array) -> None:
        super().__init__(w, psi)
        s = scale_rows(w, -psi)
        s[np.diag_indices_from(s)] += 1
        self._lu, self._swaps, _ = lapack.dgetrf(s.T, overwrite_a=True)

    def logdet(self) -> float:
        return float(np.log(np.abs(self._lu.diagonal())).sum())

    def solve(self, b: Array, transpose: bool) -> Array:
        return lapack.dgetrs(self._lu, self._swaps, b, trans=int(not transpose))[0]

    def inverse(self) -> Array:
        return lapack.dgetri(self._lu, self._swaps, lwork=64 * len(self.w))[0].T


class _Cholesky(Factors):
    """This is the Cholesky factorisation of the symmetric matrix that is similar to S.

    All of psi must have one sign. The factor is usable only if `is_stable`.
    """

    def __init__(self, w: Array, psi: Array, scale: Array) -> None:
        super().__init__(w, psi)
        # A psi of zero would leave T singular.
        root = np.sqrt(np.abs(psi)).clip(1e-50)
        self._t = (root / scale)[:, None]
        of_rows = -np.sign(psi.sum()) * root * scale
        # LAPACK reads one triangle, so only that is filled.
        middle = np.zeros(w.shape)
        for start in range(0, len(w), _BLOCK):
            rows = slice(start, start + _BLOCK)
            block = middle[rows, start:]
            np.multiply(w[rows, start:], of_rows[rows, None], out=block)
            block *= self._t[start:, 0]
        middle[np.diag_indices_from(middle)] += 1
        self._factor, failure = lapack.dpotrf(middle.T, lower=True, overwrite_a=True)
        self.is_stable = not failure

    def logdet(self) -> float:
        return float(2 * np.log(self._factor.diagonal()).sum())

    def solve(self, b: Array, transpose: bool) -> Array:
        t = 1 / self._t if transpose else self._t
        return t * lapack.dpotrs(self._factor, b / t, lower=True)[0]

    @cached_property
    def _half(self) -> Array:
        """Return the lower triangle of the inverse of the symmetric matrix."""
        return lapack.dpotri(self._factor, lower=True)[0]

    def inverse(self) -> Array:
        inverse = self._half + self._half.T
        inverse[np.diag_indices_from(inverse)] /= 2
        inverse *= self._t
        inverse /= self._t.T
        return inverse

    # T cancels in G_ii and in G_ij G_ji, so a search needs only the triangle.

    def diagonal(self) -> Array:
        if self._is_tiny.any():
            return super().diagonal()
        return np.asarray((self._half.diagonal() - 1) / self.psi)

    def diagonal_slopes(self, directions: Array) -> Array:
        if self._is_tiny.any():
            return super().diagonal_slopes(directions)
        psi = self.psi[:, None]
        squares = self._half**2
        squares[np.diag_indices_from(squares)] = (self._half.diagonal() - 1) ** 2
        return np.asarray(blas.dsymm(1.0, squares, directions / psi, lower=True) / psi)


class DenseWeights:
    """This class holds W as an array, with its last factors, which are often reused."""

    def __init__(self, w: Array, cost: Cost) -> None:
        self.w = w
        self.cost = cost
        self._last: Factors | None = None

    @cached_property
    def _scale(self) -> Array | None:
        return _symmetrising_scale(self.w)

    def _has_cholesky(self, psi: Array) -> bool:
        return self._scale is not None and not psi.min() < 0 < psi.max()

    def known(self, psi: float | Array) -> Factors | None:
        """Return the factors at psi if they were the last ones made, or else None."""
        last = self._last
        return last if last is not None and (last.psi == psi).all() else None

    def _unless_unstable(self, psi: Array) -> Factors | None:
        """Return the factors, or None if Cholesky's fail because psi is not stable."""
        known = self.known(psi)
        if known is not None:
            return known
        # The old factors go first, to make room.
        self._last = None
        self.cost.require_arrays(3)
        if not self._has_cholesky(psi):
            found: Factors = _LU(self.w, psi)
        else:
            assert self._scale is not None
            found = cholesky = _Cholesky(self.w, psi, self._scale)
            if not cholesky.is_stable:
                return None
        self._last = found
        return found

    def factors(self, psi: float | Array) -> Factors:
        """Return the factors of S at psi, whether or not the process is stable."""
        rows = np.full(len(self.w), psi, float)
        return self._unless_unstable(rows) or _LU(self.w, rows)

    def spectral_radius(self, psi: Array) -> float | None:
        """Return the largest eigenvalue r of diag(psi) W, from one factorisation.

        The result is infinite if r is not below 1, and None if the factors cannot tell.
        """
        is_positive = psi.min() >= 0 and self.w.min() >= 0
        if not is_positive and not self._has_cholesky(psi):
            return None
        factors = self._unless_unstable(psi)
        if factors is None:
            return np.inf
        if is_positive:
            return radius_by_solves(lambda v: factors.solve(v, False), len(psi))
        # S^-1 has the radius 1 / (1 - r), and its eigenvalues are all positive.
        v = np.random.default_rng(0).normal(size=(len(psi), 1))
        for _ in range(30):
            v = factors.solve(v / np.linalg.norm(v), False)
        return float(max(1 - 1 / np.linalg.norm(v), 0.0))

    def diagonals(self, psi: float | Array, matrices: list[Array]) -> Array:
        """Return the diagonals of G and of each S^-1 A, as columns.

        It uses S^-1 A = A + diag(psi) G A.
        """
        self.cost.require_arrays(5 + len(matrices))
        factors = self.factors(psi)
        columns = [factors.diagonal()]
        for a in matrices:
            columns.append(a.diagonal() + psi * np.einsum("ij,ji->i", factors.spill, a))
        return np.column_stack(columns)

    def slopes(
        self, psi: float | Array, matrices: list[Array], directions: Array
    ) -> Array:
        """Return the derivatives of `diagonals` as psi moves along the directions.

        The shape is units by diagonals by directions. Along d, the derivative of S^-1 A
        is S^-1 diag(d) G A.
        """
        factors = self.factors(psi)
        slopes = [factors.diagonal_slopes(directions)]
        for a in matrices:
            onward = factors.spill @ a
            returned = scale_rows(factors.spill, psi) * onward.T
            returned[np.diag_indices_from(returned)] += onward.diagonal()
            slopes.append(returned @ directions)
        return np.stack(slopes, axis=1)


class DenseSolver(Solver):
    """This solver for a dense W iterates only where factors would cost much more."""

    def __init__(
        self, weights: DenseWeights, psi: float | Array, bound: float, tolerance: float
    ) -> None:
        super().__init__(weights.w, psi, weights.cost, bound, tolerance)
        self._weights = weights
        self.direct = weights.known(psi) is not None

    @cached_property
    def _factors(self) -> Factors:
        return self._weights.factors(self.psi)

    def logdet(self) -> float:
        return self._factors.logdet()

    def _by_factors(self, b: Array, transpose: bool) -> Array:
        return self._factors.solve(b.reshape(len(b), -1), transpose).reshape(b.shape)
