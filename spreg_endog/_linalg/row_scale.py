"""This module holds D, the diagonal matrix that applies observation weights.

The error of row i has a variance proportional to 1 / weight_i. With D the diagonal
matrix of the weights' square roots, the errors of

    D y = rho (D W D^-1) D y + D X beta + D u

have equal variances. So a weighted model is an unweighted one in the scaled columns.
D W D^-1 is similar to W: it has the same eigenvalues and log-determinants.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.typing import Array, Matrix


@dataclass(frozen=True, eq=False)
class RowScale:
    """This class multiplies by D. Without `roots`, D is the identity and this is false.

    `roots` is the diagonal of D: the square roots of the weights over `typical`, which
    is their geometric mean. So log det D is zero, the likelihood gains no term, and the
    units of the weights change nothing.
    """

    roots: Array | None = None
    typical: float = 1.0

    @classmethod
    def of(cls, weights: Array | None, in_use: Array | slice) -> "RowScale":
        """Return D for these weights, normalised over the rows that are `in_use`."""
        if weights is None:
            return UNSCALED
        typical = float(np.exp(np.log(weights[in_use]).mean()))
        return cls(np.sqrt(weights / typical), typical)

    def __bool__(self) -> bool:
        return self.roots is not None

    def values(self, n: int) -> Array:
        """Return the diagonal of D, for n rows."""
        return np.ones(n) if self.roots is None else self.roots

    def __call__(self, v: Array) -> Array:
        """Return D v, where v has the shape (n,) or (..., n, k)."""
        if self.roots is None:
            return v
        return v * (self.roots if v.ndim == 1 else self.roots[:, None])

    def undo(self, v: Array) -> Array:
        """Return D^-1 v, where v has the shape (n,) or (..., n, k)."""
        if self.roots is None:
            return v
        return v / (self.roots if v.ndim == 1 else self.roots[:, None])

    def similar(self, w: Matrix) -> Matrix:
        """Return D W D^-1, for a CSR matrix W. The two share their indices."""
        roots = self.values(w.shape[0])
        ratios = np.repeat(roots, np.diff(w.indptr)) / roots[w.indices]
        return sparse.csr_array((w.data * ratios, w.indices, w.indptr), w.shape)


UNSCALED = RowScale()
