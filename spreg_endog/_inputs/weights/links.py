"""Which pairs economic weights link: those given, all, or each unit's nearest in z."""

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
    """Weights with any diagonal. They may also be a square array or DataFrame."""
    if isinstance(w, np.ndarray):
        if w.ndim != 2:
            raise ValueError(f"{role} must be square; its shape is {w.shape}.")
        w = pd.DataFrame(w, copy=False)
    return read_weights(w, role, None)


def only_links(matrix: Matrix, kept: Array) -> Matrix:
    """With the links that this mask keeps."""
    ends = np.append(0, np.cumsum(kept))[matrix.indptr].astype(matrix.indptr.dtype)
    parts = (matrix.data[kept], matrix.indices[kept], ends)
    return sparse.csr_array(parts, shape=matrix.shape)


def _obeys_triangle(w: Matrix, link: int) -> bool:
    """Whether w_ij <= w_ik + w_jk for all k, at the largest w_ij of this link's row."""
    i = int(np.searchsorted(w.indptr, link, "right")) - 1
    from_i = w[[i]].toarray()[0]
    from_j = w[[int(np.argmax(from_i))]].toarray()[0]
    linked = (from_i > 0) | (from_j > 0)
    both = (from_i > 0) & (from_j > 0)
    if both.sum() < max(8, linked.sum() - 2):
        return False
    return bool((from_i + from_j)[both].min() >= 0.98 * from_i.max())


def distance_notes(w: Matrix) -> list[Note]:
    """A warning if the weights are distances, so that far pairs count most.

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
    """The rows of each period."""
    order = np.argsort(periods, kind="stable")
    return np.split(order, np.cumsum(np.bincount(periods))[:-1])


def _ones_at(rows: list[Array], columns: list[Array], n: int) -> Matrix:
    pairs = (
        np.concatenate(rows, dtype=np.int32),
        np.concatenate(columns, dtype=np.int32),
    )
    return sparse.csr_array((np.ones(len(pairs[0])), pairs), shape=(n, n))


def every_pair(periods: Array) -> Matrix:
    """Links between all rows of the same period."""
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


def _are_tied(last: Array, following: Array) -> Array:
    return following - last <= 1e-12 * following


def nearest(z: Array, periods: Array, k: int) -> tuple[Matrix, int]:
    """Links to each row's k nearest in its period, and how many rows had a tie."""
    sizes = np.bincount(periods)
    require_room_for_links(int(sizes @ np.minimum(sizes - 1, k)), f"k={k}", "Lower k.")
    rows = []
    columns = []
    ties = 0
    for members in _members(periods):
        size = len(members)
        # The row itself, its k nearest, and one more to show a tie.
        reach = min(k + 2, size)
        distances, found = KDTree(z[members]).query(z[members], range(1, reach + 1))
        is_self = found == np.arange(size)[:, None]
        # Among many equal values the row itself may not be found.
        is_self[~is_self.any(axis=1), -1] = True
        found = found[~is_self].reshape(size, reach - 1)[:, :k]
        distances = distances[~is_self].reshape(size, reach - 1)
        if reach - 1 > k:
            ties += int(_are_tied(distances[:, k - 1], distances[:, k]).sum())
        rows.append(np.repeat(members, found.shape[1]))
        columns.append(members[found.ravel()])
    return _ones_at(rows, columns, len(z)), ties


def nearest_among(base: Matrix, distance: Array, k: int) -> tuple[Matrix, int]:
    """Each row's k shortest links, and how many rows had a tie."""
    rows = rows_of(base)
    order = np.lexsort((distance, rows))
    rank = np.arange(base.nnz) - base.indptr[rows]
    kept = np.zeros(base.nnz, bool)
    kept[order[rank < k]] = True
    following = np.flatnonzero(rank == k)
    ties = _are_tied(distance[order[following - 1]], distance[order[following]])
    return only_links(base, kept), int(ties.sum())
