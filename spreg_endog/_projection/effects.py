"""This module applies Q, the projection that removes fixed effects.

A factor is one absorbed variable, given as integer codes of its groups. The factor with
the most groups is the main one, and is removed by subtracting its means. The dummies of
the others then need only their normal equations, which are factorised if they are few
and solved by conjugate gradients otherwise. No dummies are ever dense.

Under observation weights, the rows of the dummies are multiplied by D like those of
every other column, and the means are weighted.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, cg

from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from .._linalg.row_scale import UNSCALED, RowScale
from .._linalg.solve import scale_rows

# The normal equations are factorised if they have at most this many unknowns.
_DENSE_UP_TO = 2_000


def dummies(codes: Array, values: Array | None = None) -> Matrix:
    """Return the sparse dummies, one column for each code, times any `values`."""
    values = np.ones(len(codes)) if values is None else values
    return sparse.csr_array((values, codes, np.arange(len(codes) + 1)))


def zero_if_absorbed(projected: Array, columns: Array) -> None:
    """Set to zero, in place, each projected column that holds only rounding error."""
    before, after = (np.einsum("ij,ij->j", a, a) for a in (columns, projected))
    projected[:, after <= 1e-19 * before] = 0.0


def leverage_in(codes: Array, scale: RowScale) -> Array:
    """Return each row's share of its group's weight: 1 / size, without weights.

    That is the diagonal of the projection on the groups' dummies.
    """
    weights = scale.values(len(codes)) ** 2
    return np.asarray(weights / np.bincount(codes, weights)[codes])


class NoProjection:
    """This is Q = I, for a model with no fixed effects."""

    rank = 0

    def __call__(self, v: Array) -> Array:
        return v

    unscaled = __call__


class Projection:
    """This is Q for the dummies of some factors, and for any `extra` sparse columns.

    `codes` and `sizes` describe the main factor. `rest` holds all the other columns.
    The rows of all the columns are multiplied by the `scale`, and a group's size is
    then the sum of its rows' weights.
    """

    def __init__(
        self,
        factors: list[Array],
        extra: list[Matrix] | None = None,
        scale: RowScale = UNSCALED,
    ) -> None:
        self.factors = factors
        self.scale = scale
        self.plain = not extra
        self.main = int(np.argmax([codes.max() for codes in factors]))
        self.codes = factors[self.main]
        roots = scale.values(len(self.codes))
        self.sizes = np.bincount(self.codes, roots**2)
        self.sums = dummies(self.codes, roots).T.tocsr()
        others = [dummies(codes) for j, codes in enumerate(factors) if j != self.main]
        columns = [sparse.csr_array((len(self.codes), 0)), *others, *(extra or [])]
        self.rest = scale_rows(sparse.csr_array(sparse.hstack(columns)), roots)
        # A transpose shares its entries, but takes longer to make than a small product.
        self.rest_sums = self.rest.T
        lengths = np.sqrt((self.rest * self.rest).sum(axis=0))
        self.lengths = np.where(lengths > 0, lengths, 1.0)

    def _means(self, v: Array) -> Array:
        return (self.sums @ v) / self.sizes[:, None]

    def demeaned(self, v: Array) -> Array:
        """Return the n x k columns v less their means in the main factor's groups."""
        means = self.scale(self._means(v).take(self.codes, axis=0))
        return np.subtract(v, means, out=means)

    @cached_property
    def root(self) -> Array | None:
        """Return R such that demeaned(rest R) is orthonormal, or None if too big."""
        if self.rest.shape[1] > (_DENSE_UP_TO if thresholds().allow_dense else 0):
            return None
        crossed = sparse.diags(self.sizes**-0.5) @ (self.sums @ self.rest)
        normal = (self.rest_sums @ self.rest - crossed.T @ crossed).toarray()
        normal /= np.outer(self.lengths, self.lengths)
        if normal.diagonal().max(initial=0) <= 1e-10:
            return normal[:, :0]
        # Cholesky's pivots pick an independent set of the columns.
        upper, order, rank, _ = lapack.dpstrf(normal, tol=1e-10)
        root = np.zeros((len(normal), rank))
        root[order[:rank] - 1] = lapack.dtrtri(np.triu(upper[:rank, :rank]))[0]
        return root / self.lengths[:, None]

    def _rest_coefficients(self, demeaned: Array) -> Array:
        """Regress demeaned columns on the demeaned `rest`; return the coefficients."""
        target = self.rest_sums @ demeaned
        lengths = self.lengths
        if self.root is not None:
            return self.root @ (self.root.T @ target)

        def normal(a: Array) -> Array:
            return (
                self.rest_sums
                @ self.demeaned((self.rest @ (a / lengths))[:, None])[:, 0]
                / lengths
            )

        system = LinearOperator((len(lengths),) * 2, normal, dtype=float)
        out = []
        for column, size in zip(
            target.T, np.linalg.norm(demeaned, axis=0), strict=True
        ):
            found, failed = cg(
                system,
                column / lengths,
                rtol=0,
                atol=1e-12 * size + 1e-300,
                maxiter=20_000,
            )
            if failed:
                raise ValueError(
                    "The fixed effects are too thinly connected to be told apart. "
                    "Absorb fewer or coarser ones."
                )
            out.append(found / lengths)
        return np.reshape(out, target.shape[::-1]).T

    def __call__(self, v: Array) -> Array:
        """Return Q v. A column that the effects absorb comes back as exact zeros."""
        if not v.size:
            return v
        columns = v.reshape(len(v), -1)
        out = self.demeaned(columns)
        if self.rest.shape[1]:
            out -= self.demeaned(self.rest @ self._rest_coefficients(out))
        zero_if_absorbed(out, columns)
        return np.asfortranarray(out).reshape(v.shape)

    def unscaled(self, v: Array) -> Array:
        """Return D^-1 Q D v, the weighted residual of columns that are not scaled."""
        return self.scale.undo(self(self.scale(v)))

    def effects(self, v: Array) -> list[Array]:
        """Return the fixed effects of the vector v, as one array for each factor.

        v is not scaled. The first factor's effects include v's mean. Those of the
        others average zero.
        """
        if self.scale:
            return Projection(self.factors).effects(v - self.unscaled(v))
        rest = self._rest_coefficients(self.demeaned(v[:, None]))
        ends = np.cumsum(
            [c.max() + 1 for j, c in enumerate(self.factors) if j != self.main],
            dtype=int,
        )
        out = np.split(rest[:, 0], ends)[:-1]
        out.insert(self.main, self._means(v[:, None] - self.rest @ rest)[:, 0])
        for j, codes in enumerate(self.factors[1:], 1):
            mean = out[j][codes].mean()
            out[0] = out[0] + mean
            out[j] = out[j] - mean
        return out

    @cached_property
    def rank(self) -> int:
        """Return the rank of P: the degrees of freedom that the effects use.

        It is estimated if there are very many effects, unless they are just two
        factors.
        """
        if self.root is not None:
            return len(self.sizes) + self.root.shape[1]
        if self.plain and len(self.factors) == 2:
            # Two factors share one constant in each part that they connect.
            pairs = self.sums @ self.rest
            parts = csgraph.connected_components(
                sparse.bmat([[None, pairs], [pairs.T, None]])
            )[0]
            return sum(pairs.shape) - parts
        # A projection's rank is its trace, which probes give to a few parts in n.
        v = self.demeaned(
            np.random.default_rng(0).choice([-1.0, 1.0], (len(self.codes), 16))
        )
        return len(self.sizes) + round(np.sum((v - self(v)) ** 2) / 16)
