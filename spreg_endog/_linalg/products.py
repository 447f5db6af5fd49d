"""This module multiplies by thin columns in the fastest layout and precision."""

import numpy as np
from scipy import sparse

from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix

# A block of at least this many columns multiplies faster in single precision.
WIDE = 8


def inner(a: Array, b: Array) -> float:
    """Return tr(a'b). BLAS would copy some layouts, and wait for its threads."""
    return float(np.einsum("ij,ij->", a, b))


def by_columns(a: Matrix, v: Array) -> Array:
    """Return a @ v for a square a, computed and stored one column at a time."""
    out = np.empty(v.shape, order="F")
    for j, column in enumerate(v.T):
        out[:, j] = a @ column
    return out


def product(w: Matrix, v: Array) -> Array:
    """Return w @ v, in the same memory layout as v."""
    if v.ndim == 2 and v.flags.f_contiguous and v.size and sparse.issparse(w):
        # scipy would first copy the columns into rows. That is cheaper than a call for
        # each column only if the columns are short.
        return by_columns(w, v) if len(v) > 1_000 else np.asfortranarray(w @ v)
    return w @ v


def laid_out(v: Array) -> Array:
    """Return v stored by columns, if they are so few that this is faster."""
    return np.asfortranarray(v) if v.shape[1] < 4 else v


def for_probing(w: Matrix, v: Array) -> tuple[Matrix, Array]:
    """Return w and v in their fastest form for products that need only five digits.

    Large blocks of random vectors are converted to single precision.
    """
    is_large = v.size > thresholds().single_precision_entries
    is_block = sparse.issparse(w) and v.shape[1] >= WIDE and is_large
    if not (is_block and 1e-10 < np.abs(w.data).max(initial=0) < 1e10):
        return w, laid_out(v)
    parts = (w.data.astype(np.float32), w.indices, w.indptr)
    return sparse.csr_array(parts, w.shape), v.astype(np.float32, "C")
