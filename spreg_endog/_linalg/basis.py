"""This module represents a projection by an orthonormal basis of its columns.

The columns are scaled before their rank is judged, so their units do not matter.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from .._base.typing import Array

# A column is redundant when less than this share of its length is new.
RANK_TOLERANCE = 1e-10
_WELL_CONDITIONED = 1e5
_MOST_GROWTH = 1e12
_ROWS = 8192


@dataclass(frozen=True)
class Basis:
    """This record holds a QR decomposition: q @ r = columns[:, kept].

    `q` is n x rank and orthonormal, and `r` is upper triangular. `kept` lists the
    columns that are not linear combinations of earlier ones.
    """

    q: Array
    r: Array
    kept: Array

    @property
    def rank(self) -> int:
        """Count the linearly independent columns."""
        return len(self.kept)

    def residual(self, v: Array) -> Array:
        """Return the residual of v after least squares on the columns."""
        return v - combine(self.q, self.q.T @ v)

    def coefficients(self, v: Array) -> Array:
        """Return the least squares coefficients of v on the kept columns."""
        return upper_inverse(self.r) @ (self.q.T @ v)


def combine(tall: Array, small: Array) -> Array:
    """Return tall @ small, stored by columns, which is fastest for thin matrices."""
    return (small.T @ tall.T).T


def _multiply(tall: Array, square: Array) -> None:
    """Replace `tall` by tall @ square, in place."""
    for start in range(0, len(tall), _ROWS):
        rows = tall[start : start + _ROWS]
        rows[:] = combine(rows, square)


def upper_inverse(r: Array) -> Array:
    """Return the inverse of an upper triangular matrix."""
    return linalg.lapack.dtrtri(r)[0] if r.size else r


def _upper(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def r_factor(columns: Array) -> Array:
    """Return R of Householder's QR decomposition, by blocks of rows for the cache."""
    parts = [
        _upper(columns[start : start + _ROWS])
        for start in range(0, len(columns), _ROWS)
    ]
    return parts[0] if len(parts) == 1 else _upper(np.vstack(parts))


def independent_columns(small: Array) -> tuple[Array, Array]:
    """Return the positions of the linearly independent columns, and their basis.

    Of columns that depend on each other, those further left are kept. The matrix should
    have few rows, as an R factor has.
    """
    lengths = np.linalg.norm(small, axis=0)
    kept = np.flatnonzero(lengths > 0)
    while True:
        q, r = np.linalg.qr(small[:, kept] / lengths[kept])
        # Many nearly dependent columns can be singular together, though each adds
        # enough to the ones before it. The inverse of R shows that.
        growth = np.abs(upper_inverse(r[:, : len(r)])).max(axis=0, initial=0)
        is_small = np.abs(r.diagonal()) <= RANK_TOLERANCE
        redundant = np.flatnonzero(is_small | (growth > _MOST_GROWTH))
        if not len(redundant):
            return kept[: q.shape[1]], q
        kept = np.delete(kept, redundant[0])


def _cholesky(gram: Array) -> tuple[Array, float]:
    """Return the Cholesky factor of X'X, and the condition number of the scaled X."""
    scale = np.sqrt(gram.diagonal())
    if not (scale > 0).all():
        return gram, np.inf
    r, failed = linalg.lapack.dpotrf(gram / np.outer(scale, scale))
    return r * scale, np.inf if failed else float(np.linalg.cond(r))


def spanning(columns: Array) -> Array:
    """Return the positions of the columns that `orthonormal` would keep."""
    if _cholesky(columns.T @ columns)[1] <= _WELL_CONDITIONED:
        return np.arange(columns.shape[1])
    return independent_columns(r_factor(columns))[0]


def orthonormal(columns: Array, *, overwrite: bool = False) -> Basis:
    """Return a basis of n x k columns, leaving out those that depend on earlier ones.

    With `overwrite`, the basis may take the place of the given array.
    """
    kept = np.arange(columns.shape[1])
    if not columns.size:
        return Basis(columns[:, :0], np.empty((0, 0)), kept[:0])
    r, condition = _cholesky(columns.T @ columns)
    if condition > _WELL_CONDITIONED:
        # Cross-products square the condition number and would hide the rank.
        r = r_factor(columns)
        kept = independent_columns(r)[0]
        r = _upper(r[:, kept])
        columns = columns[:, kept]
    # This works in place, because new memory costs more than the arithmetic.
    q = columns if overwrite else np.array(columns, order="F")
    _multiply(q, upper_inverse(r))
    if condition > 100 and len(kept):
        second = linalg.cholesky(q.T @ q)
        _multiply(q, upper_inverse(second))
        r = second @ r
    return Basis(q, r, kept)


def symmetric_inverse(matrix: Array) -> Array:
    """Return the inverse of a positive definite matrix, or NaN if it is not one.

    The matrix is first scaled to a unit diagonal, so its units do not matter.
    """
    if not matrix.size:
        return matrix
    if np.isfinite(matrix).all() and (matrix.diagonal() > 0).all():
        scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        values, vectors = np.linalg.eigh(matrix / scale)
        if values[0] > 1e-14:
            return (vectors / values) @ vectors.T / scale
    return np.full_like(matrix, np.nan)
