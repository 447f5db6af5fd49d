"""Orders of elimination that keep the fill small, and a quick look at the links."""

from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from .._base.typing import Array, Matrix

# It has no wheels for Windows or for Linux on ARM.
can_dissect = find_spec("pymetis") is not None


def undirected(matrix: Matrix) -> Matrix:
    """The links of a matrix in both directions, without their weights."""
    links = sparse.csr_array(matrix, dtype=bool)
    return sparse.csr_array(links + links.T)


def _ordinary(links: Matrix) -> Array:
    """All but the hubs, which shorten every path yet cost the factors one row each."""
    return np.diff(links.indptr) <= 10 * np.sqrt(links.shape[0])


@dataclass(frozen=True)
class Layers:
    """The factors' size, guessed from the breadth-first layers of every component."""

    widest: int
    entries: float
    operations: float

    @classmethod
    def of(cls, matrix: Matrix) -> "Layers":
        links = undirected(matrix)
        if not (ordinary := _ordinary(links)).all():
            links = links[ordinary][:, ordinary]
        hubs, rows = float((~ordinary).sum()), len(ordinary)
        # Trees have wide layers, yet are eliminated from their leaves with no fill.
        for _ in range(30):
            inner = np.diff(links.indptr) > 1
            if not inner.any():
                return cls(int(hubs), 2 * hubs * rows, 2 * hubs**2 * rows)
            if inner.mean() > 0.99:
                break
            links = links[inner][:, inner]
        count, labels = csgraph.connected_components(links, connection="strong")
        roots, deepest = np.zeros((2, count), int)
        roots[labels[::-1]] = np.arange(len(labels))[::-1]
        depth = csgraph.dijkstra(
            links, indices=roots, unweighted=True, min_only=True
        ).astype(int)
        np.maximum.at(deepest, labels, depth)
        first = np.cumsum(deepest + 1) - deepest - 1
        widths = np.bincount(first[labels] + depth).astype(float)
        # A dense block at the root of each component, and smaller ones along it.
        tops = np.maximum.reduceat(widths, first)
        return cls(
            int(tops.max() + hubs),
            float(tops @ tops / 3 + 6 * widths @ np.log2(widths) + 2 * hubs * rows),
            float((tops**3).sum() / 5 + 15 * widths @ widths + 2 * hubs**2 * rows),
        )


def minimum_degree(links: Matrix) -> Array:
    """Each unit's place in the order. It is quick on maps, and slow on networks."""
    n, ordinary = links.shape[0], _ordinary(links)
    if not ordinary.all():
        # The hubs go last. The method would visit all their links at every step.
        place = np.empty(n, int)
        place[~ordinary] = np.arange(ordinary.sum(), n)
        if ordinary.any():
            place[ordinary] = minimum_degree(links[ordinary][:, ordinary])
        return place
    # scipy exposes SuperLU's ordering only through a factorisation, so ask for
    # one that drops everything.
    dominant = sparse.csc_matrix(links.astype(float) + sparse.identity(n) * 4.0 * n)
    incomplete = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1.0,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        panel_size=1,
        relax=1,
        options={"SymmetricMode": True},
    )
    return np.array(incomplete.perm_c)


def dissection(links: Matrix) -> Array:
    """Each unit's place in METIS's nested dissection, which is quick on any links."""
    import pymetis

    entries = links.tocoo()
    apart = entries.row != entries.col
    links = sparse.csr_array(
        (entries.data[apart], (entries.row[apart], entries.col[apart])), links.shape
    )
    kind = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(links.indptr.astype(kind), links.indices.astype(kind))
    return np.array(pymetis.nested_dissection(graph)[1])
