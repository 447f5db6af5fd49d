"""Projections, as thin orthonormal bases of scaled columns."""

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
    """Orthonormal `q` and triangular `r` with q @ r = columns[:, kept]."""

    q: Array
    r: Array
    kept: Array

    @property
    def rank(self) -> int:
        return len(self.kept)

    def residual(self, v: Array) -> Array:
        return v - combine(self.q, self.q.T @ v)

    def coefficients(self, v: Array) -> Array:
        return upper_inverse(self.r) @ (self.q.T @ v)


def combine(tall: Array, small: Array) -> Array:
    """tall @ small, by columns: the layout in which thin matrices are fastest."""
    return (small.T @ tall.T).T


def _multiply(tall: Array, square: Array) -> None:
    for start in range(0, len(tall), _ROWS):
        rows = tall[start : start + _ROWS]
        rows[:] = combine(rows, square)


def upper_inverse(r: Array) -> Array:
    return linalg.lapack.dtrtri(r)[0] if r.size else r


def _upper(columns: Array) -> Array:
    return np.asarray(np.linalg.qr(columns, mode="r"))


def r_factor(columns: Array) -> Array:
    """Householder R, by blocks of rows that fit the cache."""
    parts = [
        _upper(columns[start : start + _ROWS])
        for start in range(0, len(columns), _ROWS)
    ]
    return parts[0] if len(parts) == 1 else _upper(np.vstack(parts))


def independent_columns(small: Array) -> tuple[Array, Array]:
    """Keep, from the left, each column that adds a direction; also their basis."""
    lengths = np.linalg.norm(small, axis=0)
    kept = np.flatnonzero(lengths > 0)
    while True:
        q, r = np.linalg.qr(small[:, kept] / lengths[kept])
        # Many nearly dependent columns can be singular together, though each adds
        # enough to the ones before it. The inverse of R shows that.
        growth = np.abs(upper_inverse(r[:, : len(r)])).max(axis=0, initial=0)
        is_small = np.abs(r.diagonal()) <= RANK_TOLERANCE
        spent = np.flatnonzero(is_small | (growth > _MOST_GROWTH))
        if not len(spent):
            return kept[: q.shape[1]], q
        kept = np.delete(kept, spent[0])


def _cholesky(gram: Array) -> tuple[Array, float]:
    """The factor, and the condition number of the columns once scaled."""
    scale = np.sqrt(gram.diagonal())
    if not (scale > 0).all():
        return gram, np.inf
    r, failed = linalg.lapack.dpotrf(gram / np.outer(scale, scale))
    return r * scale, np.inf if failed else float(np.linalg.cond(r))


def spanning(columns: Array) -> Array:
    """The columns that `orthonormal` would keep, without forming its basis."""
    if _cholesky(columns.T @ columns)[1] <= _WELL_CONDITIONED:
        return np.arange(columns.shape[1])
    return independent_columns(r_factor(columns))[0]


def orthonormal(columns: Array, *, overwrite: bool = False) -> Basis:
    """A basis of the columns; one that repeats earlier ones is left out."""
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
    # In place and by blocks, because fresh memory costs more than the arithmetic.
    q = columns if overwrite else np.array(columns, order="F")
    _multiply(q, upper_inverse(r))
    if condition > 100 and len(kept):
        second = linalg.cholesky(q.T @ q)
        _multiply(q, upper_inverse(second))
        r = second @ r
    return Basis(q, r, kept)


def symmetric_inverse(matrix: Array) -> Array:
    """Inverse of a positive definite matrix of any scaling; NaN if it is not one."""
    if not matrix.size:
        return matrix
    if np.isfinite(matrix).all() and (matrix.diagonal() > 0).all():
        scale = np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
        values, vectors = np.linalg.eigh(matrix / scale)
        if values[0] > 1e-14:
            return (vectors / values) @ vectors.T / scale
    return np.full_like(matrix, np.nan)
