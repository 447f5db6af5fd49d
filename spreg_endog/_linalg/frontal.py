"""This module factorises a sparse S in dense blocks, by the multifrontal method.

It gives the log-determinant and the selected inverse, which is the entries of S^-1 on
the links. SuperLU has no selected inversion, and must hold both factors to give a
determinant. Here a determinant stores no factors, and the selected inverse costs about
two more factorisations (Takahashi's recursion).
"""

import copy

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._base.threads import single_thread
from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from .._progress.line import report
from .ordering import Tree

Factors = dict[int, tuple[Array, Array, Array]]


class Frontal:
    """This class eliminates S block by block, in the order of the `tree`.

    It reads the inverse where `wanted` has entries, or by default where W has.
    """

    def __init__(self, w: Matrix, tree: Tree, wanted: Matrix | None = None) -> None:
        self.n, self.seconds = w.shape[0], tree.seconds
        self.fronts = tree.fronts
        self.children: list[list[int]] = [[] for _ in self.fronts]
        for f, front in enumerate(self.fronts):
            if front.parent >= 0:
                self.children[front.parent].append(f)
        entries = sparse.coo_array(w)
        order, self.places, self.extents = tree.locate(entries.row, entries.col)
        self.order, self.rows, self.weights = (
            order,
            entries.row[order],
            entries.data[order],
        )
        if wanted is None:
            self.read = (order, self.places, self.extents)
        else:
            entries = sparse.coo_array(wanted)
            self.read = tree.locate(entries.row, entries.col)
        self.branches = self._branches()
        work = np.cumsum([front.size**2.0 for front in self.fronts])
        self.done = (work / work[-1]).tolist()

    def reweighted(self, w: Matrix) -> "Frontal":
        """Return the same elimination for other weights on the same links."""
        twin = copy.copy(self)
        twin.weights = w.data[self.order]
        return twin

    def _branches(self) -> dict[int, range]:
        """Choose subtrees to eliminate twice, so that fewer factors are stored.

        The result maps the root of each subtree to the range of its blocks.
        """
        held = [f.own * (2 * f.size - f.own) for f in self.fronts]
        excess = sum(held) - thresholds().stored_entries
        largest = 2 * thresholds().block_entries
        first = list(range(len(held)))
        for f, front in enumerate(self.fronts):
            if front.parent >= 0:
                held[front.parent] += held[f]
                first[front.parent] = min(first[front.parent], first[f])
        branches = {}
        for f, front in enumerate(self.fronts):
            topmost = front.parent < 0 or held[front.parent] > largest
            if excess > 0 and topmost and held[f] <= largest:
                branches[f] = range(first[f], f + 1)
                excess -= held[f]
        return branches

    def _eliminate(
        self, values: Array, which: range, keep: set[int] | range
    ) -> tuple[float, Factors]:
        """Eliminate the blocks in `which`, given the entries of S off its diagonal.

        Return their part of the log-determinant, and the factors of the blocks in
        `keep`.
        """
        updates: dict[int, Array] = {}
        factors: Factors = {}
        pivots = []
        for f in which:
            if not f % 64 and len(which) == len(self.fronts):
                report("factorising", self.done[f], self.seconds)
            own, size = self.fronts[f].own, self.fronts[f].size
            flat = np.zeros(size * size)
            flat[: own * (size + 1) : size + 1] = 1.0
            entries = slice(self.extents[f], self.extents[f + 1])
            flat[self.places[entries]] = values[entries]
            for child in self.children[f]:
                at = self.fronts[child].in_parent
                np.add.at(flat, (at[:, None] * size + at).ravel(), updates.pop(child))
            block = flat.reshape(size, size)
            lu, swaps, _ = lapack.dgetrf(block[:own, :own])
            pivots.append(lu.diagonal().copy())
            if own == size and f not in keep:
                continue
            inverse = lapack.dgetri(lu, swaps, lwork=64 * own, overwrite_lu=True)[0]
            right = inverse @ block[:own, own:]
            update = block[own:, :own] @ right
            updates[f] = np.subtract(block[own:, own:], update, out=update).ravel()
            if f in keep:
                factors[f] = (inverse, right, block[own:, :own] @ inverse)
        return float(np.log(np.abs(np.concatenate(pivots))).sum()), factors

    def _values(self, psi: float | Array) -> Array:
        return -np.broadcast_to(psi, self.n)[self.rows] * self.weights

    def logdet(self, psi: float | Array) -> float:
        """Return log |det(I - diag(psi) W)|."""
        with single_thread():
            return self._eliminate(self._values(psi), range(len(self.fronts)), set())[0]

    def selected_inverse(self, psi: float | Array) -> tuple[float, Array]:
        """Return the log-determinant, and S^-1 at (j, i) for each wanted (i, j)."""
        values, everything = self._values(psi), range(len(self.fronts))
        order, places, extents = self.read
        found = np.empty(len(order))
        corners: dict[int, Array] = {}
        with single_thread():
            keep = set(everything).difference(*self.branches.values())
            logdet, factors = self._eliminate(values, everything, keep)
            for f in reversed(everything):
                if not f % 64:
                    report("inverting", 1 - self.done[f], self.seconds)
                if branch := self.branches.get(f):
                    factors.update(self._eliminate(values, branch, branch)[1])
                inverse, right, left = factors.pop(f)
                own, size = self.fronts[f].own, self.fronts[f].size
                corner = corners.pop(f, np.empty((0, 0)))
                # This is the inverse transposed, so W's own positions read it.
                block = np.empty((size, size))
                block[own:, own:] = corner
                block[own:, :own] = below = -(corner @ right.T)
                block[:own, own:] = -(left.T @ corner)
                block[:own, :own] = inverse.T - left.T @ below
                entries = slice(extents[f], extents[f + 1])
                found[order[entries]] = block.take(places[entries])
                for child in self.children[f]:
                    at = self.fronts[child].in_parent
                    corners[child] = block.take(at, 0).take(at, 1)
        return logdet, found
