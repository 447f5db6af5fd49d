"""This module holds the matrices of the quadratic moments: W, W^2 and W'W.

A product is formed if it is small enough. Otherwise it is kept as its two factors.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from .._base.typing import Array, Matrix
from .operator import Operator
from .products import by_columns


def symmetric_part(a: Matrix) -> Matrix:
    """Return (A + A') / 2."""
    total = a + a.T
    total *= 0.5
    return total


def square(w: Operator, *, transposed: bool = False) -> Matrix:
    """Return the symmetric part of W^2 or, if `transposed`, return W'W."""
    a = w.matrix
    left = a if not transposed else a.T if w.is_dense else w.flipped
    if not w.cost.forms_square:
        return Square(left, a, symmetric=transposed)
    return left @ a if transposed else symmetric_part(a @ a)


class Symmetric:
    """This class multiplies by (W + W') / 2, formed only if that adds no links."""

    def __init__(self, w: Operator) -> None:
        self.w, a = w, w.matrix
        if w.is_dense:
            self._halves = [a + a.T]
        elif w.flipped.indices is not a.indices:
            self._halves = [a, w.flipped]
        else:
            both = (a.data + w.flipped.data, a.indices, a.indptr)
            self._halves = [sparse.csr_array(both, a.shape)]

    def __matmul__(self, v: Array) -> Array:
        if v.ndim == 2 and 0 < v.shape[1] < 8:
            return by_columns(self, v)
        image = self._halves[0] @ v
        for other in self._halves[1:]:
            image += other @ v
        image *= 0.5
        return image

    def squares(self, weights: Array | None) -> float:
        """Return the sum of the squared entries (i, j), each times weights i and j."""
        a, pairs = self.w.sparse, self.w.reciprocal
        if weights is None:
            return (
                float(
                    a.data @ a.data + np.sum(pairs if self.w.is_dense else pairs.data)
                )
                / 2
            )
        return float(weights @ (a.power(2) @ weights + pairs @ weights)) / 2


class Square:
    """This class stands for the symmetric part of `left @ right`, without forming it.

    Its products with vectors leave out the diagonal. `symmetric` says that `left @
    right` is symmetric already.
    """

    def __init__(self, left: Matrix, right: Matrix, *, symmetric: bool) -> None:
        self.left, self.right, self.symmetric = left, right, symmetric
        self.shape = (left.shape[0],) * 2

    @cached_property
    def _diagonal(self) -> Array:
        return np.asarray((self.left * self.right.T).sum(axis=1))

    def diagonal(self) -> Array:
        """Return the diagonal of `left @ right`."""
        return self._diagonal

    def __matmul__(self, v: Array) -> Array:
        image = self.left @ (self.right @ v)
        if not self.symmetric:
            image = (image + self.right.T @ (self.left.T @ v)) / 2
        return image - self._diagonal.reshape((-1,) + (1,) * (v.ndim - 1)) * v

    def within(self, codes: Array) -> "Square":
        """Return the part whose pairs of units have the same code."""
        # A path's middle unit gets a copy for each code, so no path changes code.
        left, right, count = self.left.tocoo(), self.right.tocoo(), codes.max() + 1
        ways = [
            left.col.astype(np.int64) * count + codes[left.row],
            right.row.astype(np.int64) * count + codes[right.col],
        ]
        kinds, split = np.unique(np.concatenate(ways), return_inverse=True)
        shape = (self.shape[0], len(kinds))
        return Square(
            sparse.csr_array((left.data, (left.row, split[: left.nnz])), shape),
            sparse.csr_array((right.data, (split[left.nnz :], right.col)), shape[::-1]),
            symmetric=self.symmetric,
        )

    def __sub__(self, other: "Square") -> "Square":
        return Square(
            sparse.csr_array(sparse.hstack([self.left, other.left])),
            sparse.csr_array(sparse.vstack([self.right, -other.right])),
            symmetric=self.symmetric and other.symmetric,
        )

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the entry at each pair (rows[m], columns[m]) of different units."""
        flipped, out = self.right.T.tocsr(), np.zeros(len(rows))
        step = max(1, 5_000_000 * self.shape[0] // self.left.nnz)
        for start in range(0, len(rows), step):
            i, j = rows[start : start + step], columns[start : start + step]
            for a, b in [(i, j)] if self.symmetric else [(i, j), (j, i)]:
                out[start : start + step] += (self.left[a] * flipped[b]).sum(axis=1)
        return out if self.symmetric else out / 2
