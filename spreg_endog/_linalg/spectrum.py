"""This module finds W's extreme eigenvalues, which bound the spatial coefficient."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs

from .._base.typing import Array, Matrix
from .cost import is_dense


def radius_bound(multiply: Callable[[Array], Array], n: int) -> float:
    """Return an upper bound on the spectral radius of a non-negative n x n matrix B.

    For any positive v, the largest ratio (B v)_i / v_i is such a bound (Collatz and
    Wielandt). `multiply` gives B v.
    """
    v = np.ones(n)
    best = np.inf
    for _ in range(20):
        image = multiply(v)
        best = min(best, float((image / v).max()))
        if best == 0:
            break
        v += image / best
    return best


def radius_by_solves(solve: Callable[[Array], Array], n: int) -> float:
    """Return a bound on the radius r of a non-negative B, or infinity if r >= 1.

    `solve` gives (I - B)^-1 v. For a vector of ones that is positive exactly when r <
    1. Then (I - B)^-1 has the radius 1 / (1 - r), which Collatz and Wielandt's ratios
    bound from above.
    """
    v = np.ones((n, 1))
    for _ in range(5):
        image = solve(v)
        if not (image > 0).all() or not np.isfinite(image).all():
            return np.inf
        radius = (image / v).max()
        v = image / radius
    return float(1 - 1 / radius)


class Spectrum:
    """This class answers questions about the eigenvalues of a matrix of weights.

    It tries cheap bounds first, and computes an eigenvalue only if they cannot decide.
    """

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self._ends: dict[str, float] = {}

    @cached_property
    def non_negative(self) -> bool:
        """Return whether no weight is negative."""
        return bool(self.matrix.data.min(initial=0.0) >= 0)

    @cached_property
    def row_sums(self) -> Array:
        """Return the sum of each row's weights."""
        return self.matrix @ np.ones(self.matrix.shape[0])

    @cached_property
    def common_row_sum(self) -> float | None:
        """Return the sum that all non-empty rows share, if no weight is negative."""
        sums = self.row_sums[self.row_sums != 0]
        if self.non_negative and len(sums) and np.ptp(sums) <= 1e-6 * sums.max():
            return 1.0 if np.abs(sums - 1).max() < 1e-12 else float(sums.max())
        return None

    @cached_property
    def bound(self) -> float:
        """Return an upper bound on the spectral radius."""
        if self.common_row_sum is not None:
            return self.common_row_sum
        absolute = self.matrix if self.non_negative else abs(self.matrix)
        return radius_bound(lambda v: absolute @ v, absolute.shape[0])

    @cached_property
    def _cycles(self) -> Matrix:
        """Return the matrix without the links that lie on no cycle."""
        # Links between strong components add only zero eigenvalues, defective
        # ones that an eigensolver would smear into a circle.
        count, labels = csgraph.connected_components(self.matrix, connection="strong")
        if count == 1:
            return self.matrix
        entries = self.matrix.tocoo()
        inside = labels[entries.row] == labels[entries.col]
        return sparse.csr_array(
            (entries.data[inside], (entries.row[inside], entries.col[inside])),
            shape=entries.shape,
        )

    @cached_property
    def _all(self) -> Array:
        return np.linalg.eigvals(self._cycles.toarray())

    def _arnoldi(self, tolerance: float, size: int, **options: Any) -> Array | None:
        """Return one eigenvalue by ARPACK, or None if the method does not converge."""
        start = np.random.default_rng(0).uniform(0.5, 1.5, self.matrix.shape[0])
        try:
            return eigs(
                self._cycles.toarray() if is_dense(self._cycles) else self._cycles,
                k=1,
                ncv=size,
                maxiter=300,
                tol=tolerance,
                v0=start,
                return_eigenvectors=False,
                **options,
            )
        except ArpackError:
            return None

    def _candidates(self, which: str) -> Array:
        """Return eigenvalues that include the extreme one, or NaN if none is found."""
        n = self.matrix.shape[0]
        if not self._cycles.nnz:
            return np.zeros(1)
        if n <= 150:
            return self._all
        found = self._arnoldi(1e-10 if n <= 20_000 else 1e-4, 30, which=which)
        if found is None and n <= 2_000:
            return self._all
        # On rings and chains the eigenvalues crowd at the ends. No one of them then
        # stands out, but their value is still found to a few digits.
        for tolerance in (1e-5, 1e-4, 1e-3):
            if found is None:
                found = self._arnoldi(tolerance, 60, which=which)
        return np.full(1, np.nan) if found is None else found

    def end(self, which: str) -> float:
        """Return an extreme of the eigenvalues, named as in ARPACK.

        "LR" is the largest real part, "SR" the smallest, and "LM" the largest modulus.
        """
        if which == "LM" and self.non_negative:
            which = "LR"
        if which == "LR" and self.common_row_sum is not None:
            leaks = self.row_sums == 0
            if not leaks.any() or not leaks[self.matrix.indices].any():
                return self.common_row_sum
        if which not in self._ends:
            values = self._candidates(which)
            parts = np.abs(values) if which == "LM" else values.real
            self._ends[which] = float(parts.min() if which == "SR" else parts.max())
        return self._ends[which]

    def stable_range(self) -> tuple[float, float]:
        """Return the interval around zero in which I - rho W is sure to be invertible.

        An end is NaN if its eigenvalue could not be found.
        """
        low, high = self.end("SR"), self.end("LR")
        return (-np.inf if low >= 0 else 1 / low, np.inf if high <= 0 else 1 / high)

    def spectral_radius(self, rho: float) -> float:
        """Return an upper bound on rho's fraction of the way to the range's edge.

        It is 0 at zero and 1 on the edge. Near the edge it is exact.
        """
        if abs(rho) * self.bound < 0.999:
            return abs(rho) * self.bound
        end = self.end("LR" if rho > 0 else "SR")
        return abs(rho) * self.bound if np.isnan(end) else max(rho * end, 0.0)

    def edge(self, rho: float) -> float:
        """Return the end of the stable range on rho's side, or a point before it."""
        end = self.end("LR" if rho > 0 else "SR")
        if np.isnan(end):
            return float(np.sign(rho)) / self.bound
        return 1 / end if rho * end > 1e-3 else 1e3 * rho

    def room(self, rho: float) -> float:
        """Return a lower bound on the distance from rho to the edge of the range."""
        crude = abs(rho) * self.bound
        if 0.99 < crude < 0.999:
            # So near its own edge, the bound would make steps needlessly small.
            crude = np.fmin(crude, rho * self.end("LR" if rho > 0 else "SR"))
        return float(1 - min(crude, self.spectral_radius(rho))) / self.bound
