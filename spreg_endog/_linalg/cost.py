"""This module chooses how to compute with W: by factors, by iteration or by probes.

Probes are the random vectors of stochastic trace estimation. Each cost is a predicted
time, in seconds on one core of a laptop. It is a fixed function of the links and never
a timing, so the same input takes the same path however busy the machine is. Each choice
uses the cheapest evidence that can settle it: first the size, then the layers of a
breadth-first search, and last the real size of the factors.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Matrix
from .._progress.line import report
from ..exceptions import SizeLimitError
from .limits import FEWER_LINKS, require_memory, warn_if_long
from .ordering import (
    Layers,
    Tree,
    analyse,
    can_dissect,
    dissection,
    minimum_degree,
    undirected,
)

# An exact path is kept at up to this many times the cost of an approximate one.
_PREFERENCE = 2.0
# The diagonal of the inverse costs about this many eliminations.
INVERSION = 2.5


def is_dense(matrix: Matrix) -> bool:
    """Return whether so many pairs are linked that a dense array computes faster."""
    return thresholds().allow_dense and bool(matrix.nnz > 0.2 * matrix.shape[0] ** 2)


class Cost:
    """This class predicts the time and memory of work with weights on these links.

    An argument `work` counts eliminations, that is factorisations, of I - rho W.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix, self.n, self.links = matrix, matrix.shape[0], matrix.nnz
        self.dense = is_dense(matrix)
        # This is the time of W times one column, with the updates that go with it.
        self.lag: float = (
            1e-10 * self.n**2 if self.dense else 1e-9 * self.links + 3e-9 * self.n
        )
        # An approximation may go on this long for the sake of its accuracy.
        self.time_limit: float = 20 + 1e-6 * self.links
        self._announced = 0.0

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in self.__dict__.items() if k != "tree"}

    @cached_property
    def _layers(self) -> Layers:
        if 2 * self.links > (most := thresholds().most_links):
            # The graph searches could not index the links in both directions.
            return Layers(most, np.inf, np.inf)
        return Layers.of(self.matrix) if self.n > 500 else Layers(0, 0.0, 0.0)

    @cached_property
    def _narrow(self) -> bool:
        """Return whether small sets of units separate the rest, as on a map."""
        return self._layers.widest <= 8 * self.n**0.5

    @property
    def _least_lu(self) -> float:
        """Return the time of a factorisation that creates no new entries."""
        return 1e-6 * self.n + 4e-8 * self.links

    @cached_property
    def _lu(self) -> float:
        """Return the time of one LU, by SuperLU or, if W is dense, by LAPACK."""
        if self.dense:
            return 2e-11 * self.n**3 + 1e-8 * self.n**2
        return self._least_lu + 5e-10 * self._layers.operations

    @property
    def by_lu(self) -> bool:
        """Return whether LU beats block elimination, as it does for small factors."""
        if self.dense or not thresholds().allow_sparse_lu:
            return self.dense
        return self._lu <= 0.02 + 2.5e-6 * self.n + 4e-8 * self.links

    def lu_solves(self, columns: int, products: float) -> bool:
        """Return whether LU beats an iteration of so many products for each column."""
        if self.dense:
            return self._lu <= 2 + 10 * columns * products * self.lag
        if not thresholds().allow_sparse_lu:
            return False
        iteration = 0.06 + columns * products * self.lag
        if (
            self._least_lu > iteration
            or 24 * self._layers.entries > thresholds().memory
        ):
            return False
        solve = 5 * self.lag + 1e-9 * self._layers.entries
        return self._lu + columns * solve <= iteration + 5 * self.lag

    def _analysis(self, narrow: bool) -> float:
        """Return the time of ordering the units and finding the factors' pattern."""
        return 4e-6 * self.n + (3e-7 if narrow else 1.5e-6) * self.links

    @cached_property
    def tree(self) -> Tree | None:
        """Return the blocks of an elimination, or None if memory cannot hold them."""
        # About four arrays of the largest block's size are alive at once.
        largest = int((thresholds().memory / 32) ** 0.5)
        dissect = can_dissect and not self._narrow
        if self._layers.widest > (20 if dissect else 1) * largest:
            return None
        report("ordering the units", 0, self._analysis(self._narrow))
        links = undirected(self.matrix)
        order = dissection(links) if dissect else minimum_degree(links)
        return analyse(links, order, largest)

    @property
    def can_factor(self) -> bool:
        """Return whether exact factors of S fit in memory."""
        return self.by_lu or self.tree is not None

    def require_tree(self) -> Tree:
        """Return the blocks of an elimination, or raise `SizeLimitError`."""
        if self.tree is None:
            raise SizeLimitError(
                "These weights have no local structure, so their exact factors would "
                f"take over {thresholds().memory // 2**30} GiB. The defaults "
                "logdet='auto' and method='auto' approximate instead, in every "
                "likelihood and in the average impacts. Impacts by unit need the "
                "factors; GM_Endog_W needs none."
            )
        return self.tree

    def require_arrays(self, count: int) -> None:
        """Refuse dense work with this many n x n arrays, if they cannot be held."""
        # The caller's weights and our sparse copy are held as well.
        size = 8 * count * self.n**2 + 24 * self.links
        require_memory(size, f"Dense algebra with {self.n:,} units")

    def announce(self, work: float) -> None:
        """Warn if this much exact `work` will take long.

        It warns again only for work that is at least twice as large.
        """
        if work < 2 * self._announced:
            return
        self._announced = work
        instead = (
            "The defaults approximate where they can; only impacts by unit cannot."
        )
        if self.dense:
            each = self._lu
            size = 56 * self.n**2
            instead = FEWER_LINKS
        elif self.by_lu:
            return
        else:
            each = self.require_tree().seconds
            size = 40 * max(front.size for front in self.require_tree().fronts) ** 2
        what = f"Exact algebra with these weights, in about {size / 2**30:.1f} GiB,"
        warn_if_long(work * each, what, instead)

    def exact_beats(self, seconds: float, work: float) -> bool:
        """Return whether this much exact `work` beats `seconds` of approximation."""
        if (path := thresholds().path) != "cheaper":
            return path == "exact"
        # Nobody minds a short wait, but small problems should stay the quicker ones.
        short_wait = min(0.6, 0.05 + 4e-6 * self.links)
        allowed = max(_PREFERENCE * seconds, short_wait)
        if not self.dense and work * self._least_lu > allowed:
            return False
        if self.by_lu:
            return work * self._lu <= allowed
        if not (self._narrow or can_dissect):
            return work * self._lu <= allowed and self.tree is not None
        analysis = self._analysis(self._narrow)
        # The analysis is wasted if the answer is no.
        is_unlikely = work * self._lu > 30 * allowed and analysis > seconds / 2
        least = analysis + work * self._least_lu
        if is_unlikely or least > max(seconds, short_wait) or self.tree is None:
            return False
        return analysis + work * self.tree.seconds <= allowed

    @cached_property
    def _paths(self) -> float:
        """Count the multiplications in W^2 or, if there are more, in W'W."""
        out = np.diff(self.matrix.indptr).astype(float)
        into = np.bincount(self.matrix.indices, minlength=self.n)
        return float(max(out @ out, out @ into))

    def row_blocks(self) -> list[slice]:
        """Split the rows into blocks whose parts of W^2 are small enough to hold.

        Each block costs a pass over all the units, so the blocks are not made smaller.
        """
        w, most = self.matrix, max(5_000_000, 8 * self.n)
        out = np.diff(w.indptr)
        if float(out.max()) ** 2 * self.n <= 4 * self._paths:
            cuts = np.arange(0, self.n, int(most * self.n / self._paths) + 1)
        else:
            paths = out[w.indices].cumsum(dtype=np.int64)
            cuts = w.indptr.searchsorted(paths.searchsorted(range(0, paths[-1], most)))
        return [slice(*ends) for ends in pairwise([0, *cuts[1:], self.n])]

    def low_diagonals(self, order: int) -> float:
        """Return the time of the exact diagonals of W's powers, up to this order."""
        each = 1e-8 * self.n**3 if self.dense else 6e-9 * self._paths + 5 * self.lag
        return each * (order - 2)

    @cached_property
    def _square_entries(self) -> float:
        """Estimate the number of entries of W^2 or W'W that are not zero."""
        if self.dense or self._paths <= 5e6:
            return min(self._paths, self.n**2)
        w, rows = self.matrix, np.random.default_rng(0).integers(0, self.n, 64)
        star = np.diff(w.indptr).max() ** 2.0
        # Within groups most paths end in the same entries, so a sample is counted.
        parts = np.array_split(rows, int(min(64 * min(star, self.n) // 5e6 + 1, 64)))
        sampled = sum((w[some] @ w).nnz for some in parts) * self.n / len(rows)
        return float(min(self._paths, max(sampled, star)))

    @property
    def square_fits(self) -> bool:
        """Return whether W^2 or W'W fits in memory."""
        return self.dense or 12 * self._square_entries <= thresholds().memory

    @property
    def forms_square(self) -> bool:
        """Return whether the quadratic moments should form W^2 and W'W.

        Otherwise they multiply by W twice, and estimate their traces from probes.
        """
        if not thresholds().allow_squares:
            return False
        if self.dense or self._paths <= 5e6:
            return True
        entries = self._square_entries
        probes = np.clip(2e5 * self.links / self.n**2, 32, 2_000)
        exact, probed = 3e-9 * self._paths + 6e-8 * entries, 12 * probes * self.lag
        # The moments keep about four arrays of that size.
        return bool(
            48 * entries <= thresholds().memory and exact <= _PREFERENCE * probed
        )
