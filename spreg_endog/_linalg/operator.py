"""This module holds W, and all that is computed exactly from S = I - diag(psi) W."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from ..exceptions import SizeLimitError
from .cost import INVERSION, Cost
from .dense import DenseSolver, DenseWeights
from .frontal import Frontal
from .products import product
from .row_scale import UNSCALED, RowScale
from .series import PowerTraces
from .solve import FINE, ROUGH, Solver, scale_rows
from .spectrum import Spectrum, radius_bound, radius_by_solves

# Past this size a test that refits the model runs only when asked for by name.
REFIT_UP_TO = 250_000


@dataclass(frozen=True)
class Diagonals:
    """This record holds the diagonals of m matrices that involve S^-1.

    `values` is n x m. `slopes` is n x m x p, with the derivatives along p directions of
    psi.
    """

    values: Array
    slopes: Array


def _same_links(a: Matrix, b: Matrix) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


class Operator:
    """This class holds a private copy of the weights, and caches what follows from it.

    `matrix` is an n x n CSR array with a zero diagonal. If `like` has the same links,
    the two share the work that depends on the links alone.

    Under observation weights the matrix is D W D^-1, with D the `scale`. `unscaled` is
    then W itself, and `spectrum`, with its row sums, is that of W.
    """

    scale = UNSCALED
    _unscaled: "Operator | None" = None

    def __init__(self, matrix: Matrix, like: "Operator | None" = None) -> None:
        self.sparse = matrix
        # Weights on the same links share the work that depends on the links alone.
        self._like = like if like and _same_links(matrix, like.sparse) else None
        self.n: int = matrix.shape[0]
        self.cost: Cost = self._like.cost if self._like else Cost(matrix)
        self.is_dense = self.cost.dense
        self.spectrum = Spectrum(matrix)
        self._low: list[Array] = []

    def scaled(self, scale: RowScale) -> "Operator":
        """Return D W D^-1, which lags columns whose rows are multiplied by D."""
        if not scale:
            return self
        twin = Operator(scale.similar(self.sparse), like=self)
        twin.scale, twin._unscaled, twin.spectrum = scale, self, self.spectrum
        return twin

    @property
    def unscaled(self) -> "Operator":
        """Return W as the user gave it."""
        return self._unscaled or self

    def __getstate__(self) -> dict[str, Any]:
        heavy = ("matrix", "_dense", "_frontal", "flipped", "reciprocal", "_powers")
        return {k: v for k, v in self.__dict__.items() if k not in heavy}

    @cached_property
    def matrix(self) -> Matrix:
        """Return the weights in the form that computes faster, sparse or dense."""
        if not self.is_dense:
            return self.sparse
        # Every estimator needs one more array like it.
        self.cost.require_arrays(2)
        return self.sparse.toarray()

    @cached_property
    def _dense(self) -> DenseWeights:
        return DenseWeights(self.matrix, self.cost)

    @cached_property
    def flipped(self) -> Matrix:
        """Return W' as a CSR array. If links go both ways, it shares W's indices."""
        w, out = self.sparse, self.sparse.T.tocsr()
        if _same_links(w, out):
            out.indices, out.indptr = w.indices, w.indptr
        return out

    @cached_property
    def reciprocal(self) -> Matrix:
        """Return the matrix of w_ij w_ji, whose sum is tr(W^2)."""
        if self.is_dense:
            return self.matrix * self.matrix.T
        w, flipped = self.sparse, self.flipped
        if flipped.indices is not w.indices:
            return w * flipped
        return sparse.csr_array((w.data * flipped.data, w.indices, w.indptr), w.shape)

    @cached_property
    def _powers(self) -> dict[tuple[int, ...], PowerTraces]:
        return {}

    def power_traces(self, v: Array, *, random: bool) -> PowerTraces:
        """Return the traces tr(V'W^k V). They are kept for a refit to use again."""
        found = self._powers.get(v.shape)
        if found is None or not np.array_equal(found.v, v):
            found = PowerTraces(self.matrix, self.spectrum.bound, v, random=random)
            if self.n < REFIT_UP_TO:
                # One set of each shape serves both the probes and the fixed effects.
                self._powers[v.shape] = found
        return found

    def low_diagonals(self, psi: float | Array, count: int) -> list[Array]:
        """Return the diagonals of W (diag(psi) W)^k, for k from 1 to `count` - 1.

        `count` is 2, 3 or 4. The diagonal for k = 0 is zero.
        """
        if np.ndim(psi):
            return self._low_diagonals(np.asarray(psi), count)
        if len(self._low) < count - 1:
            self._low = self._low_diagonals(None, count)
        return [d * psi**k for k, d in enumerate(self._low[: count - 1], 1)]

    def _low_diagonals(self, psi: Array | None, count: int) -> list[Array]:
        out = [self.reciprocal @ (np.ones(self.n) if psi is None else psi)]
        if count == 2:
            return out
        w, out = self.sparse, [*out, *np.zeros((count - 2, self.n))]
        scaled = w if psi is None else scale_rows(w, psi)
        flipped = self.flipped if psi is None else scaled.T.tocsr()
        for rows in self.cost.row_blocks():
            left, right = w[rows] @ scaled, flipped[rows]
            out[1][rows] = (left * right) @ np.ones(self.n)
            if count == 4:
                out[2][rows] = (left * (right @ flipped)) @ np.ones(self.n)
        return out

    @cached_property
    def _frontal(self) -> Frontal:
        if self._like is not None:
            return self._like._frontal.reweighted(self.sparse)
        return Frontal(self.sparse, self.cost.require_tree())

    def lag(self, v: Array) -> Array:
        """Return the spatial lag W v."""
        return product(self.matrix, v)

    def spectral_radius(self, psi: float | Array) -> float:
        """Return a number that is below 1 exactly when the process with psi is stable.

        Well inside the stable range it is only a cheap upper bound on the largest
        eigenvalue of diag(psi) W.
        """
        if self.scale:
            return self.unscaled.spectral_radius(psi)
        if not np.isfinite(psi).all():
            return np.inf
        if np.ndim(psi) == 0:
            return self.spectrum.spectral_radius(float(psi))
        if (crude := np.abs(psi).max() * self.spectrum.bound) < 0.999:
            return float(crude)
        psi = np.asarray(psi)
        if self.spectrum.non_negative:
            bound = radius_bound(lambda v: np.abs(psi) * (self.matrix @ v), self.n)
            if bound < 0.999:
                return bound
        # Near the edge Arnoldi's method may take thousands of products; factors do not.
        if self.is_dense:
            if (found := self._dense.spectral_radius(psi)) is not None:
                return found
        elif self.spectrum.non_negative and psi.min() >= 0 and self.cost.by_lu:
            solver = self.solver(psi)
            solver.direct = True
            try:
                return radius_by_solves(solver.solve, self.n)
            except RuntimeError:
                # SuperLU met an exactly singular S.
                return np.inf
        scaled = scale_rows(self.sparse, psi).copy()
        scaled.eliminate_zeros()
        return Spectrum(scaled).spectral_radius(1.0)

    def inside(self, rho: float) -> float:
        """Return rho if it is stable, and otherwise a value just inside the range."""
        return (
            rho
            if (radius := self.spectral_radius(rho)) <= 0.999
            else rho * 0.99 / radius
        )

    def solver(self, psi: float | Array, *, rough: bool = False) -> Solver:
        """Return a solver for S. A `rough` one gives about seven digits, not eleven."""
        tolerance = ROUGH if rough else FINE
        if self.is_dense:
            return DenseSolver(self._dense, psi, self.spectrum.bound, tolerance)
        return Solver(self.matrix, psi, self.cost, self.spectrum.bound, tolerance)

    def logdet(self, psi: float | Array) -> float:
        """Return the exact log |det S|."""
        # A log-determinant's slope and curvature take two more.
        self.cost.announce(3)
        if self.cost.by_lu:
            return self.solver(psi).logdet()
        return self._frontal.logdet(psi)

    def powers(self, count: int, groups: Array | None = None) -> list[Matrix]:
        """Return W^s for s from 1 to `count`.

        With `groups`, each power comes once for each group, with the other rows at
        zero.
        """
        powers = [self.matrix]
        while len(powers) < count:
            if not Cost(sparse.csr_array(powers[-1])).square_fits:
                raise SizeLimitError(
                    "Exact impacts with slx_lags over 1 need powers of W that would "
                    "not fit in memory. Use average impacts, with method='auto'."
                )
            powers.append(powers[-1] @ self.matrix)
        if groups is None:
            return powers[:count]
        if not self.is_dense:
            # The groups' copies share their indices, which scipy would sort in place.
            powers = [a if a.has_sorted_indices else a.sorted_indices() for a in powers]
        levels = np.unique(groups)
        return [scale_rows(a, groups == g) for a in powers[:count] for g in levels]

    def inverse_reader(
        self, matrices: Sequence[Matrix], *, new_links: bool = False
    ) -> Callable[[float | Array], tuple[float, Array]]:
        """Return a function from psi to log det S and the diagonals of G and S^-1 A.

        The diagonals are the columns of one array: G first, and then each of the
        `matrices` A. With `new_links`, those may link units that W does not.
        """
        if self.is_dense:
            dense = [a.toarray() if sparse.issparse(a) else a for a in matrices]

            def read_dense(psi: float | Array) -> tuple[float, Array]:
                return self.logdet(psi), self._dense.diagonals(psi, dense)

            return read_dense
        wanted, frontal = self.sparse, self._frontal
        if new_links:
            own_links = sparse.csr_array(
                (np.ones(wanted.nnz), wanted.indices, wanted.indptr), wanted.shape
            )
            wanted = sparse.csr_array(sum((abs(a) for a in matrices), own_links))
            frontal = Frontal(self.sparse, Cost(wanted).require_tree(), wanted)

        def read(psi: float | Array) -> tuple[float, Array]:
            logdet, values = frontal.selected_inverse(psi)
            flipped = sparse.csr_array(
                (values, wanted.indices, wanted.indptr), shape=wanted.shape
            )
            columns = [(self.sparse * flipped).sum(axis=1)]
            columns += [(a * flipped).sum(axis=0) for a in matrices]
            return logdet, np.column_stack(columns)

        return read

    def logdet_and_diagonal(self, psi: float | Array) -> tuple[float, Array]:
        """Return log det S and G's diagonal, which is minus its gradient in psi."""
        # A search takes several of these.
        self.cost.announce(5 * INVERSION)
        logdet, columns = self.inverse_reader([])(psi)
        return logdet, columns[:, 0]

    def diagonals(
        self,
        psi: float | Array,
        directions: Array,
        powers: int = 0,
        known: Array | None = None,
        groups: Array | None = None,
    ) -> Diagonals:
        """Return the diagonals of G and of S^-1 W^s, for s from 1 to `powers`.

        Their slopes are taken as psi moves along the n x p `directions`. For a sparse W
        they are differences of exact values, and central differences if n is small.
        `known` is G's diagonal, if the caller has it and wants no powers. `groups` is
        as in `powers`.
        """
        is_small = thresholds().is_small(self.n)
        differences = 0 if self.is_dense else 2 if is_small else 1
        self.cost.announce((1 + differences * directions.shape[1]) * INVERSION)
        matrices = self.powers(powers, groups)
        read = self.inverse_reader(matrices, new_links=powers > 1)
        values = read(psi)[1] if known is None else known[:, None]
        if not directions.shape[1]:
            return Diagonals(values, np.empty((*values.shape, 0)))
        if self.is_dense:
            return Diagonals(values, self._dense.slopes(psi, matrices, directions))
        # Orthogonal directions keep the differencing error from being amplified.
        axes, mix = np.linalg.qr(directions)
        room = (1 - self.spectral_radius(psi)) / self.spectrum.bound
        slopes = []
        for axis in axes.T:
            step = room / np.abs(axis).max() * (1e-4 if is_small else 1e-6)
            ahead = read(psi + step * axis)[1]
            if is_small:
                slopes.append((ahead - read(psi - step * axis)[1]) / (2 * step))
            else:
                slopes.append((ahead - values) / step)
        return Diagonals(values, np.stack(slopes, axis=-1) @ mix)
