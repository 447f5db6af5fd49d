"""Symbolic analysis: group the units into a tree of small dense blocks.

The analysis depends on the links alone, so one serves every value of psi.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from .._base.typing import Array, Matrix

# Smaller blocks save memory; larger ones save interpreter time.
BLOCK = 32


@dataclass(frozen=True, slots=True)
class Front:
    """One dense block: the units it eliminates, then those they are tied to."""

    own: int
    size: int
    parent: int
    in_parent: Array


@dataclass(frozen=True)
class Tree:
    """Fronts with children before parents, and the place of each unit in them."""

    fronts: list[Front]
    front_of: Array
    rank: Array
    keys: Array

    @cached_property
    def seconds(self) -> float:
        """Of one elimination: the calls, the copying and the arithmetic."""
        own, size = np.array([(f.own, f.size) for f in self.fronts], float).T
        arithmetic = 2 * own * size * (size - own) + own**3
        return float(np.sum(6e-5 + 8e-9 * size**2 + 4e-11 * arithmetic))

    def locate(self, rows: Array, cols: Array) -> tuple[Array, Array, list[int]]:
        """Sort matrix entries by front: their order, flat places and extents."""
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
    """Elimination tree, with n as the parent of each component's root."""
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
    """The later units that each block is tied to, and each block's children."""
    count, n = int(block.max()) + 1, len(block)
    entries = upper.tocoo()
    source = block[entries.row]
    outside = source != block[entries.col]
    reach = sparse.csr_array(
        (np.ones(outside.sum(), bool), (source[outside], entries.col[outside])),
        shape=(count, n),
    )
    boundaries: list[Array] = []
    children: list[list[int]] = [[] for _ in range(count)]
    for b in range(count):
        tied = reach.indices[reach.indptr[b] : reach.indptr[b + 1]]
        if children[b]:
            tied = np.concatenate([tied, *(boundaries[c] for c in children[b])])
            tied = np.unique(tied[block[tied] != b])
        if len(tied) > largest:
            return None
        boundaries.append(tied)
        if len(tied):
            children[block[tied].min()].append(b)
    return boundaries, children


def _merge_chains(
    sizes: Array, boundaries: list[Array], children: list[list[int]]
) -> Array:
    """Join a block to its parent where their fronts nearly coincide."""
    target, own = np.arange(len(sizes)), sizes.tolist()
    widest = [k + len(tied) for k, tied in zip(own, boundaries, strict=True)]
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
    """The fronts of symmetric links in this order; None if one is over `largest`."""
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
    stack = [b for b, tied in enumerate(boundaries) if not len(tied)]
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
