"""The kinds of covariance: what is assumed of the errors behind a standard error.

Every estimate misses its target by a weighted sum of residuals. The estimator
supplies those sums as sources; the kind turns them into a covariance matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._base.typing import Array, Matrix
from .._linalg.basis import orthonormal
from . import degrees, entries
from .pairs import Pairs, Partition, Tie, union_of


@dataclass(frozen=True)
class Source:
    """The sum over j of weights[j]' residuals[:, j]. Sources are uncorrelated.

    `basis` is orthonormal, and spans what the residuals were fitted on, net of any
    absorbed effects. Without it they are not corrected for leverage.
    """

    weights: Sequence[Array]
    residuals: Array
    basis: Array | None = None

    @classmethod
    def single(
        cls, weights: Array, residual: Array, basis: Array | None = None
    ) -> "Source":
        return cls([weights], residual[:, None], basis)

    @classmethod
    def whole(cls, shares: Array) -> "Source":
        """From each unit's share, where that is no product of two parts."""
        return cls.single(shares, np.ones(len(shares)))


@dataclass(frozen=True)
class CovarianceEstimate:
    """A covariance matrix, with what each of its variances rests on.

    `effective_clusters` is None where rows are independent and nothing is corrected.
    `df` is None where the statistics are taken to be normal.
    """

    vm: Array
    effective_clusters: Array | None = None
    df: Array | None = None

    def take(self, places: Array) -> "CovarianceEstimate":
        """Of some of the columns."""
        count = self.effective_clusters
        return CovarianceEstimate(
            self.vm[np.ix_(places, places)],
            None if count is None else count[places],
            None if self.df is None else self.df[places],
        )


def unit_shares(sources: Sequence[Source]) -> Array:
    """s_i: each unit's part in the sum of the sources, one row a unit."""
    terms = (
        weights * residual[:, None]
        for source in sources
        for weights, residual in zip(source.weights, source.residuals.T, strict=True)
    )
    total = next(terms)
    for term in terms:
        total += term
    return total


def _scaled_weights(sources: Sequence[Source]) -> list[Array]:
    """Each matrix of weights, times the standard deviation of its residual."""
    return [
        weights * np.sqrt(np.mean(residual**2))
        for source in sources
        for weights, residual in zip(source.weights, source.residuals.T, strict=True)
    ]


class Covariance(ABC):
    """What every kind knows: K, the weight on each pair that may be correlated."""

    # The user's word for it: None, "qml", "white", "cluster" or "hac".
    name: str | None = None
    label: str
    # Whether units may differ, in which case a likelihood takes its sandwich.
    robust = False
    # Whether residuals are corrected for leverage, and statistics are Student's t.
    corrected = False
    # K's terms, and what they were made from: each way of clustering, and a kernel.
    ties: tuple[Tie, ...] = ()
    clusters: tuple[Partition, ...] = ()
    kernel: Pairs | None = None
    # The rows that absorbed effects fit exactly.
    singletons = 0
    # For each way, the clusters that have other rows than those.
    counts: tuple[int, ...] = ()

    @property
    def independent(self) -> bool:
        """Whether no two rows are tied."""
        return not self.clusters and self.kernel is None

    @property
    def n_nested_effects(self) -> float:
        """Absorbed effects that do not shrink the sums: singletons', and tied ones."""
        return self.ties[0].n_nested_effects if self.ties else self.singletons

    def inflation(self, n: int, df: int) -> float:
        """What makes up for the absorbed effects' share of each residual."""
        return (n - self.n_nested_effects) / df

    @abstractmethod
    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        """The covariance of the sum of the sources."""

    def estimate(self, sources: Sequence[Source], df: int) -> CovarianceEstimate:
        """That covariance, with each column's effective clusters and Student's df."""
        vm = self(sources, df)
        if self.independent and not self.corrected:
            return CovarianceEstimate(vm)
        count = self.effective_clusters(sources)
        return CovarianceEstimate(
            vm, count, np.maximum(count - 1, 1) if self.corrected else None
        )

    def effective_clusters(self, sources: Sequence[Source]) -> Array:
        """G*: how many clusters of equal weight each column's variance is worth."""
        return degrees.of_each(self.ties, _scaled_weights(sources))

    def joint_df(self, sources: Sequence[Source]) -> float:
        """The df of Hotelling's T-squared for all the columns together: G* - 1."""
        return max(degrees.of_all(self.ties, _scaled_weights(sources)) - 1, 1.0)

    def too_many(self, restrictions: int) -> str:
        """Why the clusters cannot support a test of so many restrictions, or ""."""
        if not self.counts or restrictions < min(self.counts) - 1:
            return ""
        return (
            f"The test has {restrictions} restrictions, which {min(self.counts)} "
            "clusters cannot support. Use fewer instruments, or more clusters."
        )

    def white(self, n: int) -> "Robust":
        """White's kind for the same n rows, uncorrected."""
        return Robust.of(n, "white", singletons=self.singletons)

    def basis_of(self, columns: Array) -> Array | None:
        """A `Source`'s basis for a fit on these columns, if this kind will use it."""
        return orthonormal(columns).q if self.corrected else None

    def leveraged(self, residual: Array, basis: Array | None) -> Array:
        """The residual corrected for leverage, if this kind is, by K's first term."""
        if basis is None or not self.corrected:
            return residual
        return self.ties[0].leveraged(residual, basis)

    def between(self, rows: Array, columns: Array) -> Array:
        """K at these pairs."""
        return sum((tie.at(rows, columns) for tie in self.ties), np.zeros(len(rows)))

    def may_correlate(self, rows: Array, columns: Array) -> Array:
        """Whether each of these pairs may be correlated. A row is tied to itself."""
        return self.between(rows, columns) != 0

    def without_correlated_pairs(self, a: Matrix) -> Matrix:
        """A∘(1 - K): a new A without the tied pairs, which go whole under a kernel."""
        return entries.reduced(a, self.ties, entries.whole)

    def without_correlated_pairs_or_none(self, a: Matrix) -> Matrix | None:
        """A without the tied pairs, or None if that leaves next to nothing of it."""
        rest = self.without_correlated_pairs(a)
        return None if entries.is_void(rest, a) else rest

    def unrelated(self, a: Matrix) -> Matrix:
        """A form for a filter: A without the pairs in one cluster, if enough remain.

        If too few do, M stays within clusters, so no lambda can mix their errors.
        """
        if not self.clusters:
            return a
        partitions = [tie for tie in self.ties if isinstance(tie, Partition)]
        rest = entries.reduced(a, partitions, entries.whole)
        return a if entries.is_void(rest, a) else rest

    def quadratic(self, a: Matrix, e: Array) -> Array:
        """Weights on e whose source has the variance of e'Ae; A is hollow, symmetric.

        Each pair is in the terms of both its units, and K counts it again as far as
        it ties them. So A_ij is scaled by sqrt(2 / (1 + K_ij)).
        """
        if not self.independent:
            a = entries.reduced(a, self.ties, lambda k: 1 - (1 + k.clip(0)) ** -0.5)
        return np.sqrt(2) * (a @ e)

    def form_covariance(self, matrices: Sequence[Matrix], e: Array) -> Array:
        """tr(C_j K C_k K), with C = diag(e) A diag(e), for matrices that are untied.

        If they are symmetric, twice this is the covariance of the forms e'Ae. With
        K's terms written L R', it is the sum over pairs of terms a and b of
        tr(R_a'C_j L_b  R_b'C_k L_a), in which no factor is larger than it need be.
        """
        scaled = [entries.scaled(a, e) for a in matrices]
        blocks = {
            (a, b): [b.left(a.right(c).T).T for c in scaled]
            for a, b in product(self.ties, repeat=2)
        }
        total = np.zeros((len(matrices),) * 2)
        for a, b in blocks:
            for j, k in np.ndindex(total.shape):
                trace = entries.trace_of_product(blocks[a, b][j], blocks[b, a][k])
                total[j, k] += a.sign * b.sign * trace
        return total


@dataclass(frozen=True, eq=False)
class EqualVariances(Covariance):
    """The sum over j and l of Sigma_jl T_j'T_l, with Sigma the residuals' variance."""

    singletons: int = 0
    label = "equal variances"

    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        total = np.zeros((sources[0].weights[0].shape[1],) * 2)
        for source in sources:
            sigma = source.residuals.T @ source.residuals / df
            for (j, k), value in np.ndenumerate(sigma):
                total += value * (source.weights[j].T @ source.weights[k])
        return total


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(Covariance):
    """The sum over pairs of K_ij s_i s_j', where s_i is row i's share of the sources.

    With a kernel this is Kelejian and Prucha's (2007) spatial HAC.
    """

    name: str | None
    label: str
    ties: tuple[Tie, ...]
    clusters: tuple[Partition, ...] = ()
    kernel: Pairs | None = None
    corrected: bool = False
    singletons: int = 0
    counts: tuple[int, ...] = ()
    robust = True

    @staticmethod
    def of(
        n: int,
        name: str,
        clusters: Sequence[Array] = (),
        kernel: Matrix | None = None,
        *,
        corrected: bool = False,
        singletons: int = 0,
        counts: Sequence[int] = (),
    ) -> "Robust":
        """From each way's codes and a kernel. With neither, rows are independent."""
        ways = tuple(Partition(codes) for codes in clusters)
        counts = tuple(counts or (way.count for way in ways))
        pairs = None if kernel is None else Pairs.of(kernel, outside=ways)
        ties: list[Tie] = [*union_of(sorted(ways, key=lambda way: way.count))]
        labels = []
        if pairs is not None:
            ties.append(pairs)
            labels.append("spatial HAC")
        if ways:
            labels.append(f"clustered, in {' and '.join(map(str, counts))} groups")
        return Robust(
            name=name,
            label=" and ".join(labels) or "White's, for unequal variances",
            ties=tuple(
                replace(tie, n_nested_effects=singletons)
                for tie in ties or [Partition.of_rows(n)]
            ),
            clusters=ways,
            kernel=pairs,
            corrected=corrected,
            singletons=singletons,
            counts=counts,
        )

    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        n = len(sources[0].residuals)
        terms = [
            tie.outer(self._shares(sources, tie)) * (n - tie.n_nested_effects) / df
            for tie in self.ties
        ]
        return np.asarray(np.sum(terms, axis=0))

    def _shares(self, sources: Sequence[Source], tie: Tie) -> Array:
        """s, from residuals corrected for the leverage of this term's clusters."""
        corrected = [
            Source(source.weights, tie.leveraged(source.residuals, source.basis))
            if self.corrected and source.basis is not None
            else source
            for source in sources
        ]
        return unit_shares(corrected)
