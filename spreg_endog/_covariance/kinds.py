"""This module turns residuals into the covariance matrix of an estimate.

To first order, an estimate minus its true value is a weighted sum of residuals, T'e.
The estimator supplies that sum as a `ResidualSum`. A `Covariance` then estimates its
variance under one assumption: equal variances, unequal variances (White), clusters, or
a spatial kernel (HAC).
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
    """This record holds the sum over j of weights[j]' residuals[:, j].

    `residuals` is n x r, with a column for each equation. `weights` holds r matrices,
    each n x k, so the sum has k entries. Under equal variances, separate sums are taken
    to be uncorrelated.

    `basis` is an orthonormal basis of the columns on which the residuals were fitted,
    net of any fixed effects. Without it the residuals are not corrected for leverage.
    """

    weights: Sequence[Array]
    residuals: Array
    basis: Array | None = None

    @classmethod
    def single(
        cls, weights: Array, residual: Array, basis: Array | None = None
    ) -> "ResidualSum":
        """Return the sum T'e, for n x k weights T and one residual e of length n."""
        return cls([weights], residual[:, None], basis)

    @classmethod
    def of_contributions(cls, contributions: Array) -> "ResidualSum":
        """Return the sum of the rows of an n x k array of each row's contributions."""
        return cls.single(contributions, np.ones(len(contributions)))


@dataclass(frozen=True)
class CovarianceEstimate:
    """This record holds a k x k covariance matrix and its degrees of freedom.

    `effective_clusters` has the effective number of clusters behind each variance. It
    is None if the rows are independent and leverage is not corrected. `df` has each
    estimate's degrees of freedom for Student's t, and is None if the normal
    distribution is used.
    """

    vm: Array
    effective_clusters: Array | None = None
    df: Array | None = None

    def take(self, places: Array) -> "CovarianceEstimate":
        """Return the part that belongs to the estimates at these positions."""
        count = self.effective_clusters
        return CovarianceEstimate(
            self.vm[np.ix_(places, places)],
            None if count is None else count[places],
            None if self.df is None else self.df[places],
        )


def row_contributions(sums: Sequence[ResidualSum]) -> Array:
    """Return the n x k array whose row s_i is row i's contribution to all the sums."""
    parts = (
        weights * residual[:, None]
        for each in sums
        for weights, residual in zip(each.weights, each.residuals.T, strict=True)
    )
    total = next(parts)
    for part in parts:
        total += part
    return total


def _scaled_weights(sums: Sequence[ResidualSum]) -> list[Array]:
    """Return each matrix of weights times the standard deviation of its residual."""
    return [
        weights * np.sqrt(np.mean(residual**2))
        for each in sums
        for weights, residual in zip(each.weights, each.residuals.T, strict=True)
    ]


class Covariance(ABC):
    """This base class describes which errors may be correlated, by the matrix K.

    Callers ask its properties, and do not need to know the subclass. Under equal
    variances K has no terms.
    """

    # The user's word for it: None, "qml", "white", "cluster" or "hac".
    name: str | None = None
    label: str
    # Whether this is a sandwich of any kind, which includes "qml".
    robust = False
    # Whether residuals are corrected for leverage, and statistics are Student's t.
    corrected = False
    # These are K's terms, and the ways of clustering and the kernel that made them.
    terms: tuple[Term, ...] = ()
    clusters: tuple[Partition, ...] = ()
    kernel: KernelTerm | None = None
    # The number of rows that the fixed effects fit exactly.
    singletons = 0
    # For each way of clustering, the number of clusters that have other rows too.
    counts: tuple[int, ...] = ()
    # For each way of clustering, the name of its column, or "" if it has none.
    cluster_names: tuple[str, ...] = ()

    @property
    def independent(self) -> bool:
        """Return whether the errors of different rows are assumed to be independent."""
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
        """Count the fixed effects that cost no degrees of freedom.

        Such an effect covers one row, or lies inside one cluster. A kernel can make the
        count a fraction.
        """
        return self.terms[0].n_nested_effects if self.terms else self.singletons

    def with_common_factors(self, count: int) -> "Covariance":
        """Return this covariance for a model with `count` unobserved common factors."""
        return self

    def inflation(self, n: int, df: int) -> float:
        """Return the factor that makes up for the degrees of freedom used in the fit.

        It is (n - nested effects) / df, where df is the residual degrees of freedom.
        """
        return (n - self.n_nested_effects) / df

    @abstractmethod
    def __call__(self, sums: Sequence[ResidualSum], df: int) -> Array:
        """Return the k x k covariance matrix of the total of the sums."""

    def estimate(self, sums: Sequence[ResidualSum], df: int) -> CovarianceEstimate:
        """Return the covariance with its effective clusters and degrees of freedom."""
        vm = self(sums, df)
        if self.independent and not self.corrected:
            return CovarianceEstimate(vm)
        count = effective_clusters(self.terms, _scaled_weights(sums))
        return CovarianceEstimate(
            vm, count, np.maximum(count - 1, 1) if self.corrected else None
        )

    def joint_df(self, sums: Sequence[ResidualSum]) -> float:
        """Return G* - 1, the degrees of freedom of Hotelling's joint test."""
        return max(joint_effective_clusters(self.terms, _scaled_weights(sums)) - 1, 1.0)

    def too_many(self, restrictions: int) -> str:
        """Return why there are too few clusters for so many restrictions, or ""."""
        if not self.counts or restrictions < min(self.counts) - 1:
            return ""
        return (
            f"The test has {restrictions} restrictions, which {min(self.counts)} "
            "clusters cannot support. Use fewer instruments, or more clusters."
        )

    def white(self, n: int) -> "Robust":
        """Return White's covariance for the same n rows, not corrected for leverage."""
        return Robust.of(n, "white", singletons=self.singletons)

    def basis_of(self, columns: Array) -> Array | None:
        """Return an orthonormal basis of the columns, or None if it would go unused."""
        return orthonormal(columns).q if self.corrected else None

    def may_correlate(self, rows: Array, columns: Array) -> Array:
        """Return whether K_ij != 0 for each pair (rows[m], columns[m])."""
        weights = sum(
            (term.at(rows, columns) for term in self.terms), np.zeros(len(rows))
        )
        return weights != 0

    def without_correlated_pairs(self, a: Matrix) -> Matrix:
        """Return a copy of the n x n matrix A with zeros wherever K_ij != 0.

        The quadratic form e'Ae of the result has a mean of zero.
        """
        return without_pairs(a, self.terms, every_pair)

    def without_correlated_pairs_or_none(self, a: Matrix) -> Matrix | None:
        """Return A without the correlated pairs, or None if almost nothing remains."""
        rest = self.without_correlated_pairs(a)
        return None if is_nearly_empty(rest, a) else rest

    def across_clusters(self, a: Matrix) -> Matrix:
        """Return A without the pairs in the same cluster, for a moment of lambda.

        If almost nothing would remain, return A itself. M then links only rows of the
        same cluster, so no lambda can mix the errors of different clusters.
        """
        if not self.clusters:
            return a
        partitions = [term for term in self.terms if isinstance(term, Partition)]
        rest = without_pairs(a, partitions, every_pair)
        return a if is_nearly_empty(rest, a) else rest

    def form_weights(self, a: Matrix, e: Array) -> Array:
        """Return weights t such that the sum t'e has the variance of the form e'Ae.

        A is symmetric with a zero diagonal, and t has length n. Each pair appears in
        the contributions of both its rows, and K_ij counts it again. So t = Be, with
        B_ij = A_ij sqrt(2 / (1 + K_ij)).
        """
        if not self.independent:
            a = without_pairs(a, self.terms, lambda k: 1 - (1 + k.clip(0)) ** -0.5)
        return np.sqrt(2) * (a @ e)

    def form_covariance(self, matrices: Sequence[Matrix], e: Array) -> Array:
        """Return the matrix of tr(C_j K C_k K), where C_j = diag(e) A_j diag(e).

        The matrices A_j must hold no correlated pair. If they are symmetric, twice the
        result is the covariance of the forms e'A_j e. Each term of K is a product L R',
        so the trace is the sum over pairs of terms a and b of tr(R_a'C_j L_b R_b'C_k
        L_a). For clusters these factors have one row for each cluster.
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
    """This covariance assumes independent rows whose errors have equal variances.

    It is the sum over j and l of Sigma_jl T_j'T_l, where T_j holds the weights of
    equation j and Sigma is the covariance matrix of the equations' residuals.
    """

    singletons: int = 0
    label = "equal variances"

    def __call__(self, sums: Sequence[ResidualSum], df: int) -> Array:
        total = np.zeros((sums[0].weights[0].shape[1],) * 2)
        for each in sums:
            sigma = each.residuals.T @ each.residuals / df
            for (j, k), value in np.ndenumerate(sigma):
                total += value * (each.weights[j].T @ each.weights[k])
        return total


@dataclass(frozen=True, eq=False, kw_only=True)
class Robust(Covariance):
    """This covariance is the sum over all pairs of rows of K_ij s_i s_j'.

    Here s_i is row i's contribution to the sums. K = I gives White's covariance, and a
    kernel gives Kelejian and Prucha's (2007) spatial HAC.
    """

    name: str | None
    label: str
    terms: tuple[Term, ...]
    clusters: tuple[Partition, ...] = ()
    kernel: KernelTerm | None = None
    corrected: bool = False
    singletons: int = 0
    counts: tuple[int, ...] = ()
    cluster_names: tuple[str, ...] = ()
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
        """Build K from up to two ways of clustering and an n x n kernel.

        Each array in `clusters` numbers the rows' clusters from zero. With no clusters
        and no kernel, the rows are independent.
        """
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
            terms=tuple(
                replace(term, n_nested_effects=singletons)
                for term in terms or [Partition(np.arange(n))]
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
        return replace(self, terms=terms)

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
        """Return s, from residuals corrected for leverage in this term's clusters."""
        corrected = [
            ResidualSum(
                each.weights, leverage_corrected(term, each.residuals, each.basis)
            )
            if self.corrected and each.basis is not None
            else each
            for each in sums
        ]
        return row_contributions(corrected)
