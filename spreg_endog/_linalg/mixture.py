"""This module gives log det(I - Phi) for several matrices, with Phi = sum rho_j W_j.

With S = I - Phi, the gradient is -tr(W_j S^-1) and the Hessian is -tr(W_j S^-1 W_k
S^-1). The gradient comes from the exact entries of S^-1 on the links or, if that costs
less, from probes, the random vectors of stochastic trace estimation.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._base.thresholds import thresholds
from .._base.typing import Array
from .cost import INVERSION
from .logdet import Determinant
from .operator import Operator
from .probes import Tally, require_exact_path
from .series import sum_series
from .solve import Solver
from .traces import CONFIDENCE, SEED, Accuracy, ProbingLoop, signs


class Mixture:
    """This class computes with weighted sums of several n x n matrices of weights.

    All the sums have the same links, so they share one symbolic analysis.
    """

    def __init__(self, matrices: Sequence[Operator]) -> None:
        self.matrices = tuple(matrices)
        self.n = matrices[0].n
        self._bounds = np.array([w.spectrum.bound for w in matrices])

    @cached_property
    def links(self) -> Operator:
        """Return weights that link every pair that any of the matrices links."""
        links = sparse.csr_array(sum(abs(w.sparse) for w in self.matrices))
        links.sort_indices()
        return Operator(links, like=self.matrices[0])

    @cached_property
    def _weights(self) -> Array:
        """Return each matrix's weight on every link, with a row for each matrix."""
        links = self.links.sparse.tocoo()
        return np.array(
            [
                w.sparse.data
                if w.sparse.nnz == links.nnz and w.sparse.has_sorted_indices
                else w.sparse[links.row, links.col]
                for w in self.matrices
            ]
        )

    @cached_property
    def _norms(self) -> Array:
        return np.array([abs(w.sparse).sum(axis=1).max() for w in self.matrices])

    @cached_property
    def products(self) -> list[list[Array]]:
        """Return the diagonal of each product W_j W_k."""
        return [
            [(a.sparse * b.flipped).sum(axis=1) for b in self.matrices]
            for a in self.matrices
        ]

    def size(self, rho: Array) -> float:
        """Return t = sum |rho_j| b_j, where b_j bounds the spectral radius of W_j."""
        return float(np.abs(rho) @ self._bounds)

    def direction(self, rho: Array) -> Operator:
        """Return Phi / t as one matrix of weights, where t is the `size`."""
        size = self.size(rho)
        shares = rho / size if size else np.ones(len(rho)) / self._bounds.sum()
        links = self.links.sparse
        matrix = sparse.csr_array(
            (shares @ self._weights, links.indices, links.indptr), links.shape
        )
        return Operator(matrix, like=self.links)

    def solver(self, rho: Array) -> Solver:
        """Return a solver for S = I - Phi."""
        if len(rho) == 1:
            return self.matrices[0].solver(rho[0])
        return self.direction(rho).solver(self.size(rho))

    def spectral_radius(self, rho: Array) -> float:
        """Return a bound on Phi's radius that is below 1 if the process is stable.

        The sum of |rho_j| times the norm of W_j nearly always settles the question.
        """
        if not np.isfinite(rho).all():
            return np.inf
        by_norms = float(np.abs(rho) @ self._norms)
        if by_norms < 0.999:
            return by_norms
        return self.direction(rho).spectral_radius(self.size(rho))

    def rough(self, rho: Array) -> Determinant:
        """Return the log-determinant from a few probes, which can guide a search."""
        probes = _Probes(self, rho, order=2)
        if probes.add(int(np.clip(30_000 // self.n, 2, 16))):
            return probes.determinant()
        return self._exact(rho, cross=None)

    def measured(
        self, rho: Array, vm: Array, mode: str
    ) -> tuple[Determinant, Accuracy]:
        """Return the log-determinant as accurately as rho's covariance `vm` requires.

        `mode` is "auto", "exact" or "approx".
        """
        cost = self.links.cost
        is_small = thresholds().is_small(self.n)
        work = INVERSION * (1 + 2 * len(rho) if is_small else 1)
        is_quick = is_small and cost.exact_beats(0.0, work)
        if mode == "exact" or (mode == "auto" and is_quick):
            return self._exact(rho, cross=None), Accuracy()
        width = int(np.clip(200_000 // self.n, 2, 64))
        cubes_are_cheap = cost.low_diagonals(3) * len(rho) < cost.time_limit / 10
        probes = _Probes(self, rho, order=3 if cubes_are_cheap else 2)
        loop = ProbingLoop()
        while loop.continues():
            if not probes.add(width):
                require_exact_path(cost, mode)
                return self._exact(rho, cross=None), Accuracy()
            seconds_each = (probes.terms + 4 * len(rho)) * cost.lag
            loop.record(width, probes.bound(vm))
            loop.limit_time(cost, seconds_each)
            if loop.is_accurate or mode != "auto":
                continue
            if cost.exact_beats(loop.needed * seconds_each, work) or (
                loop.needed > loop.most and cost.can_factor
            ):
                # The curvature only scales a standard error, so probes serve for it.
                cross = None if is_small else probes.determinant().cross
                return self._exact(rho, cross), Accuracy()
        noise = float(probes.logarithm.noise(np.ones((1, 1)))[0])
        return probes.determinant(), Accuracy(loop.count, loop.bound, noise)

    def _exact(self, rho: Array, cross: Array | None) -> Determinant:
        """Return the exact value and gradient, with `cross` if it is given.

        Otherwise `cross` comes from central differences of the exact gradient.
        """
        matrices = [w.sparse for w in self.matrices]

        def logdet_and_traces(at: Array) -> tuple[float, Array]:
            read = self.direction(at).inverse_reader(matrices)
            logdet, diagonals = read(self.size(at))
            return logdet, diagonals[:, 1:].sum(axis=0)

        value, traces = logdet_and_traces(rho)
        if cross is None:
            steps = 1e-4 * (1 - self.spectral_radius(rho)) / self._bounds
            rises = [
                logdet_and_traces(rho + move)[1] - logdet_and_traces(rho - move)[1]
                for move in np.diag(steps)
            ]
            cross = np.array(rises) / (2 * steps[:, None])
        return Determinant(value, traces, (cross + cross.T) / 2)


class _Probes:
    """This class estimates the traces by Hutchinson's method, with control variates.

    The controls are products of at most `order` of the W_j, whose diagonals are known.
    """

    def __init__(self, mixture: Mixture, rho: Array, order: int) -> None:
        self.mixture = mixture
        self.order = order
        self.phi = mixture.size(rho) * mixture.direction(rho).sparse
        self.rng = np.random.default_rng(SEED)
        self.terms = 0
        # These are the diagonals of I, W_j, W_j Phi and perhaps W_j Phi^2, for each j.
        known = [[1.0, 0.0, rho @ np.array(row)] for row in mixture.products]
        if order == 3:
            for diagonals, w in zip(known, mixture.matrices, strict=True):
                diagonals.append(self._cubic_diagonal(w))
        self.traces = [Tally(diagonals) for diagonals in known]
        of_phi = [
            sum(r * diagonals[k] for r, diagonals in zip(rho, known, strict=True))
            for k in range(2, order + 1)
        ]
        self.logarithm = Tally([1.0, 0.0, *of_phi])
        self.cross_sum = np.zeros((len(rho), len(rho)))
        self.cross_count = 0

    def _cubic_diagonal(self, w: Operator) -> Array:
        """Return the diagonal of W_j Phi^2."""
        flipped = self.phi.T.tocsr()
        out = np.empty(w.n)
        for rows in self.mixture.links.cost.row_blocks():
            out[rows] = ((w.sparse[rows] @ self.phi) * flipped[rows]).sum(axis=1)
        return out

    def add(self, count: int) -> bool:
        """Add `count` probes. Return False if the power series does not converge."""
        n, matrices = self.mixture.n, self.mixture.matrices
        powers = [signs(self.rng, n, count)]
        v = powers[0]
        series = sum_series(self.phi.__matmul__, v, 1e-3 / np.sqrt(n), logarithm=True)
        if series is None:
            return False
        self.terms = series.terms
        for _ in range(self.order):
            powers.append(self.phi @ powers[-1])
        self.logarithm.add(v, series.logarithm, powers)
        images = [w.lag(series.inverse) for w in matrices]
        for tally, w, image in zip(self.traces, matrices, images, strict=True):
            tally.add(v, image, [v, *map(w.lag, powers[:-1])])
        if self.cross_count * n >= 200_000:
            return True
        for k, image in enumerate(images):
            twice = sum_series(self.phi.__matmul__, image, 1e-4)
            if twice is None:
                return False
            beyond_first = twice.inverse - matrices[k].lag(v)
            self.cross_sum[k] += [np.vdot(v, w.lag(beyond_first)) for w in matrices]
        self.cross_count += count
        return True

    def determinant(self) -> Determinant:
        """Return the estimates from the probes so far."""
        cross = (
            np.sum(self.mixture.products, axis=2) + self.cross_sum / self.cross_count
        )
        return Determinant(
            value=-float(self.logarithm.diagonal().sum()),
            traces=np.array([tally.diagonal().sum() for tally in self.traces]),
            cross=(cross + cross.T) / 2,
        )

    def bound(self, vm: Array) -> float:
        """Return how far the traces' noise may move any rho, in its standard errors."""
        noise = np.array([tally.noise(np.ones((1, 1)))[0] for tally in self.traces])
        moves = np.abs(vm) @ noise / np.sqrt(np.abs(vm.diagonal()))
        return CONFIDENCE * float(np.nan_to_num(moves.max(), nan=np.inf))
