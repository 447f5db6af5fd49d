"""This module orders the units for elimination, and groups them into dense blocks.

Eliminating a unit links all its neighbours to each other. These new entries are called
fill, and a good order keeps them few. This symbolic analysis depends on the links
alone, so one analysis serves every value of psi.
"""

from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from .._base.typing import Array, Matrix

# Smaller blocks save memory; larger ones save interpreter time.
BLOCK = 32
# pymetis has no wheels for Windows or for Linux on ARM.
can_dissect = find_spec("pymetis") is not None


def undirected(matrix: Matrix) -> Matrix:
    """Return the links of a matrix in both directions, without their weights."""
    links = sparse.csr_array(matrix, dtype=bool)
    return sparse.csr_array(links + links.T)


def _ordinary(links: Matrix) -> Array:
    """Return which units are not hubs, the units with very many links.

    A hub shortens every path, yet costs the factors only one row.
    """
    return np.diff(links.indptr) <= 10 * np.sqrt(links.shape[0])


@dataclass(frozen=True)
class Layers:
    """This record predicts the size of the factors from a breadth-first search.

    `widest` is the number of units in the largest layer of that search. `entries` and
    `operations` are the predicted size and arithmetic of the factors.
    """

    widest: int
    entries: float
    operations: float

    @classmethod
    def of(cls, matrix: Matrix) -> "Layers":
        """Search every connected component of the matrix's links."""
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
    """Return each unit's position in the minimum degree order.

    The method is quick on maps, and slow on networks with no local structure.
    """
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
    """Return each unit's position in METIS's nested dissection order.

    The method is quick on any links.
    """
    import pymetis

    entries = links.tocoo()
    apart = entries.row != entries.col
    links = sparse.csr_array(
        (entries.data[apart], (entries.row[apart], entries.col[apart])), links.shape
    )
    kind = pymetis.zero_copy_dtype()
    graph = pymetis.CSRAdjacency(links.indptr.astype(kind), links.indices.astype(kind))
    return np.array(pymetis.nested_dissection(graph)[1])


@dataclass(frozen=True, slots=True)
class Front:
    """This record describes one dense block of the elimination, called a front.

    Of its `size` units, the first `own` are eliminated here. The others are later units
    that are linked to them. `parent` is the front that takes those over, or -1, and
    `in_parent` gives their positions in it.
    """

    own: int
    size: int
    parent: int
    in_parent: Array


@dataclass(frozen=True)
class Tree:
    """This record holds the fronts, with every child before its parent.

    `front_of` is the front that eliminates each unit, and `rank` is the unit's position
    in the order. `keys` holds front * n + rank for every member of every front, sorted.
    """

    fronts: list[Front]
    front_of: Array
    rank: Array
    keys: Array

    @cached_property
    def seconds(self) -> float:
        """Predict the time of one elimination, with its calls and its copying."""
        own, size = np.array([(f.own, f.size) for f in self.fronts], float).T
        arithmetic = 2 * own * size * (size - own) + own**3
        return float(np.sum(6e-5 + 8e-9 * size**2 + 4e-11 * arithmetic))

    def locate(self, rows: Array, cols: Array) -> tuple[Array, Array, list[int]]:
        """Sort the entries (rows[m], cols[m]) by the front to which they belong.

        Return their order, their flat positions in their fronts, and where each front's
        entries start in that order.
        """
        n = len(self.rank)
        owner = np.minimum(self.front_of[rows], self.front_of[cols])
        order = np.argsort(owner, kind="stable")
        owner = owner[order].astype(np.int64)
        sizes = np.array([front.size for front in self.fronts])
        first = (np.cumsum(sizes) - sizes)[owner]
        flat = np.searchsorted(self.keys, owner * n + self.rank[rows[order]]) - first
        flat *= sizes[owner]
        flat += np.searchsorted(self.keys, owner * n + self.rank[cols[order]]) - first
        extents = np.searchsorted(owner, np.arange(len(sizes) + 1))
        return order.astype(np.int32), flat.astype(np.int32), extents.tolist()


def _elimination_parents(upper: Matrix) -> list[int]:
    """Return each unit's parent in the elimination tree. A root has the parent n."""
    n = upper.shape[0]
    # A spanning forest that prefers early links has the same tree and n edges.
    by_later_end = sparse.csr_array(
        (upper.indices.astype(float), upper.indices, upper.indptr), shape=(n, n)
    )
    forest = sparse.coo_array(csgraph.minimum_spanning_tree(by_later_end))
    low = np.minimum(forest.row, forest.col)
    high = np.maximum(forest.row, forest.col)
    order = np.argsort(high, kind="stable")
    parent, ancestor = [n] * n, [n] * n
    for node, top in zip(low[order].tolist(), high[order].tolist(), strict=True):
        while (above := ancestor[node]) != n:
            ancestor[node] = top
            node = above
        ancestor[node] = parent[node] = top
    return parent


def _cut_into_blocks(parent: list[int]) -> Array:
    """Label connected pieces of the tree, so that labels rise towards the root."""
    n = len(parent)
    size, head = [1] * n, list(range(n))
    loose, filled = -1, 0
    for node, above in enumerate(parent):
        held = size[node]
        if held >= BLOCK:
            continue
        if above < n:
            if size[above] + held <= 2 * BLOCK:
                size[above] += held
                head[node] = above
        elif 0 < filled < BLOCK:
            # Small components share a block.
            head[loose], loose, filled = node, node, filled + held
        else:
            loose, filled = node, held
    heads = np.array(head)
    while not np.array_equal(jumped := heads[heads], heads):
        heads = jumped
    return np.unique(heads, return_inverse=True)[1]


def _boundaries(
    upper: Matrix, block: Array, largest: int
) -> tuple[list[Array], list[list[int]]] | None:
    """Return the later units that each block is linked to, and each block's children.

    Return None if a block is linked to more than `largest` units.
    """
    count, n = int(block.max()) + 1, len(block)
    entries = upper.tocoo()
    source = block[entries.row]
    outside = source != block[entries.col]
    onward = sparse.csr_array(
        (np.ones(outside.sum(), bool), (source[outside], entries.col[outside])),
        shape=(count, n),
    )
    boundaries: list[Array] = []
    children: list[list[int]] = [[] for _ in range(count)]
    for b in range(count):
        boundary = onward.indices[onward.indptr[b] : onward.indptr[b + 1]]
        if children[b]:
            boundary = np.concatenate([boundary, *(boundaries[c] for c in children[b])])
            boundary = np.unique(boundary[block[boundary] != b])
        if len(boundary) > largest:
            return None
        boundaries.append(boundary)
        if len(boundary):
            children[block[boundary].min()].append(b)
    return boundaries, children


def _merge_chains(
    sizes: Array, boundaries: list[Array], children: list[list[int]]
) -> Array:
    """Join each block to its parent where their fronts nearly coincide.

    Return the block that each one becomes part of, and update `children` in place.
    """
    target, own = np.arange(len(sizes)), sizes.tolist()
    widest = [k + len(boundary) for k, boundary in zip(own, boundaries, strict=True)]
    for b, below in enumerate(children):
        if not below:
            continue
        child = max(below, key=lambda c: len(boundaries[c]))
        # Along a band each front is like the last, yet the band is no dense block.
        peak = max(widest[b], widest[child])
        alike = widest[b] <= 1.15 * len(boundaries[child])
        if alike and own[child] + widest[b] <= 1.3 * peak:
            target[child], widest[b] = b, peak
            own[b] += own[child]
            below.remove(child)
            below.extend(children[child])
    for b in reversed(range(len(sizes))):
        target[b] = target[target[b]]
    return target


def analyse(links: Matrix, position: Array, largest: int) -> Tree | None:
    """Return the fronts for symmetric links, with the units in the order `position`.

    Return None if a front would be linked to more than `largest` later units.
    """
    # scipy 1.13's spanning tree takes only 32-bit indices.
    n, position = links.shape[0], position.astype(np.int32)
    entries = links.tocoo()
    rows, cols = position[entries.row], position[entries.col]
    above = rows < cols
    upper = sparse.csr_array(
        (entries.data[above], (rows[above], cols[above])), shape=(n, n)
    )
    del entries, rows, cols, above
    block = _cut_into_blocks(_elimination_parents(upper))
    if (found := _boundaries(upper, block, largest)) is None:
        return None
    boundaries, children = found
    target = _merge_chains(np.bincount(block), boundaries, children)

    # Depth first, so that few updates wait for their parent at any time.
    stack = [b for b, boundary in enumerate(boundaries) if not len(boundary)]
    sequence, parent_of = [], {}
    while stack:
        sequence.append(b := stack.pop())
        parent_of.update(dict.fromkeys(children[b], b))
        stack.extend(children[b])
    sequence.reverse()
    number = np.zeros(len(target), np.int32)
    number[sequence] = np.arange(len(sequence))
    front_of = number[target[block]]
    rank = np.empty(n, np.int64)
    rank[np.argsort(front_of, kind="stable")] = np.arange(n)
    own = np.bincount(front_of).tolist()
    ends = np.cumsum(own)
    members = [
        np.concatenate([np.arange(end - k, end), np.sort(rank[boundaries[b]])])
        for b, k, end in zip(sequence, own, ends, strict=True)
    ]
    fronts = []
    for b, k, units in zip(sequence, own, members, strict=True):
        parent = int(number[parent_of[b]]) if b in parent_of else -1
        in_parent = members[parent].searchsorted(units[k:])
        fronts.append(Front(k, len(units), parent, in_parent))
    keys = np.concatenate([f * n + units for f, units in enumerate(members)])
    return Tree(fronts, front_of[position], rank[position], keys)
