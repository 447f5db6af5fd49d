"""Arithmetic on the entries of a form's matrix: sparse, dense or never formed."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from .._base.typing import Array, Matrix
from .._linalg.square import Square
from .pairs import Share, Tie

# A form is void when the ties leave less than this share of its squared entries.
VOID_BELOW = 0.05


def is_void(rest: Matrix, a: Matrix) -> bool:
    """Whether `rest`, which is A less some pairs, keeps next to none of them."""
    if isinstance(a, Square):
        probes = np.random.default_rng(0).normal(size=(a.shape[0], 4))
        kept = np.sum((rest @ probes) ** 2)
        return bool(kept <= VOID_BELOW * np.sum((a @ probes) ** 2))
    between_rows = _sum_of_squares(a) - a.diagonal() @ a.diagonal()
    return bool(_sum_of_squares(rest) <= VOID_BELOW * max(between_rows, 0.0))


def _sum_of_squares(a: Matrix) -> float:
    entries = a.data if sparse.issparse(a) else a
    return float(np.vdot(entries, entries))


def whole(weights: Array) -> Array:
    """The share that takes out every tied pair, whatever its weight."""
    return (weights != 0).astype(float)


def reduced(a: Matrix, ties: Sequence[Tie], share: Share) -> Matrix:
    """A∘(1 - share(K)), stored as A is."""
    if isinstance(a, Square):
        parts = [tie.part_of(a, share) for tie in ties]
        for part in parts:
            a = a - part
        return a
    if not sparse.issparse(a):
        return a * (1 - share(sum((tie.dense() for tie in ties), np.zeros(a.shape))))
    rest = sparse.csr_array(a, dtype=float, copy=True)
    rows = np.repeat(np.arange(rest.shape[0]), np.diff(rest.indptr))
    weights = sum((tie.at(rows, rest.indices) for tie in ties), np.zeros(rest.nnz))
    rest.data *= 1 - share(weights)
    rest.eliminate_zeros()
    return rest


def scaled(a: Matrix, e: Array) -> Matrix:
    """diag(e) A diag(e)."""
    if not sparse.issparse(a):
        return e[:, None] * a * e
    a = sparse.csr_array(a)
    entries = a.data * np.repeat(e, np.diff(a.indptr)) * e[a.indices]
    return sparse.csr_array((entries, a.indices, a.indptr), a.shape)


def trace_of_product(a: Matrix, b: Matrix) -> float:
    """tr(AB), for sparse or dense factors."""
    if sparse.issparse(b):
        a, b = b, a
    if sparse.issparse(a):
        return float(a.multiply(b.T).sum())
    return float(np.einsum("ij,ji->", a, b))
