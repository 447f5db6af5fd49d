"""The kinds of covariance: what is assumed of the errors behind a standard error.

Every estimate misses its target by a weighted sum of residuals. The estimator
supplies those sums as sums; the kind turns them into a covariance matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from .._base.typing import Array, Matrix
from .._linalg.basis import orthonormal
from .pairs import (
    KernelTerm,
    Partition,
    Term,
    every_pair,
    is_nearly_empty,
    scaled,
    trace_of_product,
    union_of,
    without_pairs,
)
from .small_samples import (
    effective_clusters,
    joint_effective_clusters,
    leverage_corrected,
)


@dataclass(frozen=True)
class ResidualSum:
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
    ) -> "ResidualSum":
        return cls([weights], residual[:, None], basis)

    @classmethod
    def of_contributions(cls, contributions: Array) -> "ResidualSum":
        """From each unit's share, where that is no product of two parts."""
        return cls.single(contributions, np.ones(len(contributions)))

    whole = of_contributions  # OLD NAME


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


def row_contributions(sums: Sequence[ResidualSum]) -> Array:
    """s_i: each unit's part in the sum of the sums, one row a unit."""
    parts = (
        weights * residual[:, None]
        for each_sum in sums
        for weights, residual in zip(
            each_sum.weights, each_sum.residuals.T, strict=True
        )
    )
    total = next(parts)
    for part in parts:
        total += part
    return total


def _scaled_weights(sums: Sequence[ResidualSum]) -> list[Array]:
    """Each matrix of weights, times the standard deviation of its residual."""
    return [
        weights * np.sqrt(np.mean(residual**2))
        for each_sum in sums
        for weights, residual in zip(
            each_sum.weights, each_sum.residuals.T, strict=True
        )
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
    ties: tuple[Term, ...] = ()  # OLD NAME
    clusters: tuple[Partition, ...] = ()
    kernel: KernelTerm | None = None
    # The rows that absorbed effects fit exactly.
    singletons = 0
    # For each way, the clusters that have other rows than those.
    counts: tuple[int, ...] = ()

    @property
    def terms(self) -> tuple[Term, ...]:  # OLD NAME
        return self.ties

    @property
    def independent(self) -> bool:
        """Whether no two rows are tied."""
        return not (self.clusters or self.has_kernel)

    @property
    def allows_unequal_variances(self) -> bool:
        """Return whether the errors may be heteroskedastic: White, cluster or HAC.

        A likelihood then solves scores that are corrected for this.
        """
        return self.robust and not self.is_qml

    @property
    def is_qml(self) -> bool:
        """Return whether this is the sandwich for non-normal errors of one variance."""
        return self.name == "qml"

    @property
    def has_kernel(self) -> bool:
        """Return whether a kernel weights the pairs, with or without clusters."""
        return self.kernel is not None

    @property
    def n_nested_effects(self) -> float:
        """Absorbed effects that do not shrink the sums: singletons', and tied ones."""
        return self.terms[0].n_nested_effects if self.terms else self.singletons

    def with_common_factors(self, count: int) -> "Covariance":
        """Return this covariance for a model with `count` unobserved common factors."""
        return self

    def inflation(self, n: int, df: int) -> float:
        """What makes up for the absorbed effects' share of each residual."""
        return (n - self.n_nested_effects) / df

    @abstractmethod
    def __call__(self, sums: Sequence[ResidualSum], df: int) -> Array:
        """The covariance of the sum of the sums."""

    def estimate(self, sums: Sequence[ResidualSum], df: int) -> CovarianceEstimate:
        """That covariance, with each column's effective clusters and Student's df."""
        vm = self(sums, df)
        if self.independent and not self.corrected:
            return CovarianceEstimate(vm)
        count = effective_clusters(self.terms, _scaled_weights(sums))
        return CovarianceEstimate(
            vm, count, np.maximum(count - 1, 1) if self.corrected else None
        )

    def joint_df(self, sums: Sequence[ResidualSum]) -> float:
        """The df of Hotelling's T-squared for all the columns together: G* - 1."""
        return max(joint_effective_clusters(self.terms, _scaled_weights(sums)) - 1, 1.0)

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
        """A `ResidualSum`'s basis for a fit on these columns, if this kind will use it."""
        return orthonormal(columns).q if self.corrected else None

    def leverage_corrected(self, residual: Array, basis: Array | None) -> Array:
        """The residual corrected for leverage, if this kind is, by K's first term."""
        if basis is None or not self.corrected:
            return residual
        return leverage_corrected(self.terms[0], residual, basis)

    def may_correlate(self, rows: Array, columns: Array) -> Array:
        """Whether each of these pairs may be correlated. A row is tied to itself."""
        weights = sum(
            (term.at(rows, columns) for term in self.terms), np.zeros(len(rows))
        )
        return weights != 0

    def without_correlated_pairs(self, a: Matrix) -> Matrix:
        """A∘(1 - K): a new A without the tied pairs, which go whole under a kernel."""
        return without_pairs(a, self.terms, every_pair)

    def without_correlated_pairs_or_none(self, a: Matrix) -> Matrix | None:
        """A without the tied pairs, or None if that leaves next to nothing of it."""
        rest = self.without_correlated_pairs(a)
        return None if is_nearly_empty(rest, a) else rest

    def across_clusters(self, a: Matrix) -> Matrix:
        """A form for a filter: A without the pairs in one cluster, if enough remain.

        If too few do, M stays within clusters, so no lambda can mix their errors.
        """
        if not self.clusters:
            return a
        partitions = [term for term in self.terms if isinstance(term, Partition)]
        rest = without_pairs(a, partitions, every_pair)
        return a if is_nearly_empty(rest, a) else rest

    def form_weights(self, a: Matrix, e: Array) -> Array:
        """Return weights t such that the sum t'e has the variance of the form e'Ae.

        Each pair is in the terms of both its units, and K counts it again as far as it
        terms them. So A_ij is scaled by sqrt(2 / (1 + K_ij)).
        """
        if not self.independent:
            a = without_pairs(a, self.terms, lambda k: 1 - (1 + k.clip(0)) ** -0.5)
        return np.sqrt(2) * (a @ e)

    unrelated = across_clusters  # OLD NAME
    quadratic = form_weights  # OLD NAME
    leveraged = leverage_corrected  # OLD NAME

    def form_covariance(self, matrices: Sequence[Matrix], e: Array) -> Array:
        """tr(C_j K C_k K), with C = diag(e) A diag(e), for matrices that are uncovered.

        If they are symmetric, twice this is the covariance of the forms e'Ae. With
        K's terms written L R', it is the sum over pairs of terms a and b of
        tr(R_a'C_j L_b  R_b'C_k L_a), in which no factor is larger than it need be.
        """
        weighted = [scaled(a, e) for a in matrices]
        blocks = {
            (a, b): [b.left(a.right(c).T).T for c in weighted]
            for a, b in product(self.terms, repeat=2)
        }
        total = np.zeros((len(matrices),) * 2)
        for a, b in blocks:
            for j, k in np.ndindex(total.shape):
                trace = trace_of_product(blocks[a, b][j], blocks[b, a][k])
                total[j, k] += a.sign * b.sign * trace
        return total


@dataclass(frozen=True, eq=False)
class EqualVariances(Covariance):
    """The sum over j and l of Sigma_jl T_j'T_l, with Sigma the residuals' variance."""

    singletons: int = 0
    label = "equal variances"

    def __call__(self, sums: Sequence[ResidualSum], df: int) -> Array:
        total = np.zeros((sums[0].weights[0].shape[1],) * 2)
        for each_sum in sums:
            sigma = each_sum.residuals.T @ each_sum.residuals / df
            for (j, k), value in np.ndenumerate(sigma):
                total += value * (each_sum.weights[j].T @ each_sum.weights[k])
        return total


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(Covariance):
    """The sum over pairs of K_ij s_i s_j', where s_i is row i's share of the sums.

    With a kernel this is Kelejian and Prucha's (2007) spatial HAC.
    """

    name: str | None
    label: str
    ties: tuple[Term, ...]  # OLD NAME
    clusters: tuple[Partition, ...] = ()
    kernel: KernelTerm | None = None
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
        pairs = None if kernel is None else KernelTerm.of(kernel, outside=ways)
        terms: list[Term] = [*union_of(sorted(ways, key=lambda way: way.count))]
        labels = []
        if pairs is not None:
            terms.append(pairs)
            labels.append("spatial HAC")
        if ways:
            labels.append(f"clustered, in {' and '.join(map(str, counts))} groups")
        return Robust(
            name=name,
            label=" and ".join(labels) or "White's, for unequal variances",
            ties=tuple(
                replace(term, n_nested_effects=singletons)
                for term in terms or [Partition.of_rows(n)]
            ),
            clusters=ways,
            kernel=pairs,
            corrected=corrected,
            singletons=singletons,
            counts=counts,
        )

    def with_common_factors(self, count: int) -> "Robust":
        # Each nested effect brings that many loadings, or factors, with it.
        terms = tuple(
            replace(term, n_nested_effects=term.n_nested_effects * (1 + count))
            for term in self.terms
        )
        return replace(self, ties=terms)

    def __call__(self, sums: Sequence[ResidualSum], df: int) -> Array:
        n = len(sums[0].residuals)
        parts = [
            term.outer(self._contributions(sums, term))
            * (n - term.n_nested_effects)
            / df
            for term in self.terms
        ]
        return np.asarray(np.sum(parts, axis=0))

    def _contributions(self, sums: Sequence[ResidualSum], term: Term) -> Array:
        """s, from residuals corrected for the leverage of this term's clusters."""
        corrected = [
            ResidualSum(
                each_sum.weights,
                leverage_corrected(term, each_sum.residuals, each_sum.basis),
            )
            if self.corrected and each_sum.basis is not None
            else each_sum
            for each_sum in sums
        ]
        return row_contributions(corrected)


Source = ResidualSum  # OLD NAME
unit_shares = row_contributions  # OLD NAME
