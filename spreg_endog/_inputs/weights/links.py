"""This module chooses the pairs that economic weights link.

They are the pairs given, every pair, or each unit and its nearest in z.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree

from ..._base.notes import Note
from ..._base.typing import Array, Matrix
from ...exceptions import SpecificationWarning
from ..option_limits import require_room_for_links
from .lazy import rows_of
from .read_weights import read_weights


def read_links(w: Any, role: str = "w") -> tuple[Matrix, pd.Index]:
    """Read weights that may have any diagonal, and may be a dense array."""
    if isinstance(w, np.ndarray):
        if w.ndim != 2:
            raise ValueError(f"{role} must be square; its shape is {w.shape}.")
        w = pd.DataFrame(w, copy=False)
    return read_weights(w, role, None)


def only_links(matrix: Matrix, kept: Array) -> Matrix:
    """Return the matrix with only the stored entries that a mask keeps."""
    ends = np.append(0, np.cumsum(kept))[matrix.indptr].astype(matrix.indptr.dtype)
    parts = (matrix.data[kept], matrix.indices[kept], ends)
    return sparse.csr_array(parts, shape=matrix.shape)


def _obeys_triangle(w: Matrix, link: int) -> bool:
    """Say whether w_ij <= w_ik + w_jk for all k, as distances would have it.

    Row i is that of the stored entry `link`, and w_ij is the largest weight in it.
    """
    i = int(np.searchsorted(w.indptr, link, "right")) - 1
    from_i = w[[i]].toarray()[0]
    from_j = w[[int(np.argmax(from_i))]].toarray()[0]
    linked = (from_i > 0) | (from_j > 0)
    both = (from_i > 0) & (from_j > 0)
    if both.sum() < max(8, linked.sum() - 2):
        return False
    return bool((from_i + from_j)[both].min() >= 0.98 * from_i.max())


def distance_notes(w: Matrix) -> list[Note]:
    """Return a warning if the weights are distances, so far pairs count most.

    Weights that fall with distance break the triangle inequality, in the row of their
    largest entry or of their smallest.
    """
    if w.nnz < 90 or w.data.min() < 0 or w.data.max() < 5 * w.data.min():
        return []
    if not all(_obeys_triangle(w, int(f(w.data))) for f in (np.argmax, np.argmin)):
        return []
    text = (
        "w seems to hold distances, so the farthest pairs get the largest weights. "
        "Pass weights that fall with distance, such as 1 / distance."
    )
    return [(SpecificationWarning, text)]


def _members(periods: Array) -> list[Array]:
    """Return the positions of each period's rows."""
    order = np.argsort(periods, kind="stable")
    return np.split(order, np.cumsum(np.bincount(periods))[:-1])


def _ones_at(rows: list[Array], columns: list[Array], n: int) -> Matrix:
    """Return the n-by-n matrix that has ones at these pairs of positions."""
    pairs = (
        np.concatenate(rows, dtype=np.int32),
        np.concatenate(columns, dtype=np.int32),
    )
    return sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(n, n))


def every_pair(periods: Array) -> Matrix:
    """Return links of weight one between all rows of the same period."""
    sizes = np.bincount(periods)
    count = int(sizes @ (sizes - 1))
    remedy = "Keep each unit's nearest with k=, or pass sparse links as w."
    require_room_for_links(count, "Every pair", remedy)
    rows = []
    columns = []
    for members in _members(periods):
        i, j = np.nonzero(~np.eye(len(members), dtype=bool))
        rows.append(members[i])
        columns.append(members[j])
    return _ones_at(rows, columns, len(periods))


def _are_equal(last: Array, following: Array) -> Array:
    """Mark the pairs of distances that are equal up to rounding."""
    return following - last <= 1e-12 * following


def nearest(z: Array, periods: Array, k: int) -> tuple[Matrix, int]:
    """Return links to each row's k nearest in z, within its period.

    The second result counts the rows whose k-th and next nearest are equally far.
    """
    sizes = np.bincount(periods)
    require_room_for_links(int(sizes @ np.minimum(sizes - 1, k)), f"k={k}", "Lower k.")
    rows = []
    columns = []
    undecided = 0
    for members in _members(periods):
        size = len(members)
        # The row itself, its k nearest, and one more to show a tie.
        sought = min(k + 2, size)
        distances, found = KDTree(z[members]).query(z[members], range(1, sought + 1))
        is_self = found == np.arange(size)[:, None]
        # Among many equal values the row itself may not be found.
        is_self[~is_self.any(axis=1), -1] = True
        found = found[~is_self].reshape(size, sought - 1)[:, :k]
        distances = distances[~is_self].reshape(size, sought - 1)
        if sought - 1 > k:
            undecided += int(_are_equal(distances[:, k - 1], distances[:, k]).sum())
        rows.append(np.repeat(members, found.shape[1]))
        columns.append(members[found.ravel()])
    return _ones_at(rows, columns, len(z)), undecided


def nearest_among(base: Matrix, distance: Array, k: int) -> tuple[Matrix, int]:
    """Return each row's k shortest links, given the distance of every link.

    The second result counts the rows whose k-th and next shortest are equally long.
    """
    rows = rows_of(base)
    order = np.lexsort((distance, rows))
    rank = np.arange(base.nnz) - base.indptr[rows]
    kept = np.zeros(base.nnz, bool)
    kept[order[rank < k]] = True
    following = np.flatnonzero(rank == k)
    undecided = _are_equal(distance[order[following - 1]], distance[order[following]])
    return only_links(base, kept), int(undecided.sum())
