"""The kinds of covariance: what is assumed of the errors behind a standard error.

Every IV estimate misses its target by a weighted sum of residuals. The estimator
supplies those sums as sources; the kind turns them into a covariance matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .._base.typing import Array, Matrix
from .._linalg.square import Square


@dataclass(frozen=True)
class Source:
    """The sum over j of weights[j]' residuals[:, j]. Sources are uncorrelated."""

    weights: Sequence[Array]
    residuals: Array

    @classmethod
    def single(cls, weights: Array, residual: Array) -> "Source":
        return cls([weights], residual[:, None])

    @classmethod
    def whole(cls, shares: Array) -> "Source":
        """From each unit's share, where that is no product of two parts."""
        return cls.single(shares, np.ones(len(shares)))


class Covariance(ABC):
    # Whether units may differ, in which case a likelihood takes its sandwich.
    robust = True
    # Whether they are independent, which GMM's quadratic moments need.
    independent = True
    label: str
    # Absorbed effects that do not shrink the sums: singletons', and those in clusters.
    spared = 0

    def inflation(self, n: int, df: int) -> float:
        """What makes up for the absorbed effects' share of each residual."""
        return (n - self.spared) / df

    @abstractmethod
    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        """The covariance of the sum of the sources."""

    def between(self, rows: Array, columns: Array) -> Array:
        """The weight that s_i s_j' gets, for these pairs of different units."""
        return np.zeros(len(rows))

    def unrelated(self, a: Matrix) -> Matrix:
        """A without the pairs whose errors may be related, if enough others remain."""
        return a

    def quadratic(self, a: Matrix, e: Array) -> Array:
        """Weights on e whose source has the variance of e'Ae; A is hollow, symmetric.

        Each pair is in the terms of both its units, but is counted twice only as far
        as this kind ties those units together.
        """
        if self.independent:
            return np.sqrt(2) * (a @ e)
        if isinstance(a, Square):
            return np.sqrt(2) * (a @ e) - self._tied(a, e)
        pairs = sparse.coo_array(a)
        scale = np.sqrt(2 / (1 + self.between(pairs.row, pairs.col).clip(0)))
        return np.bincount(pairs.row, scale * pairs.data * e[pairs.col], len(e))

    def _tied(self, a: Square, e: Array) -> Array:
        """What the ties take from `quadratic`'s weights, where A is not formed."""
        return np.zeros(len(e))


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


class EqualVariances(Covariance):
    """The sum over j and l of Sigma_jl T_j'T_l, with Sigma the residuals' variance."""

    robust, label = False, "equal variances"

    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        total = np.zeros((sources[0].weights[0].shape[1],) * 2)
        for source in sources:
            sigma = source.residuals.T @ source.residuals / df
            for (j, k), value in np.ndenumerate(sigma):
                total += value * (source.weights[j].T @ source.weights[k])
        return total


class White(Covariance):
    """The sum over units of s_i s_i'."""

    label = "White's, for unequal variances"

    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        shares = unit_shares(sources)
        return shares.T @ shares * self.inflation(len(shares), df)


class Cluster(Covariance):
    """The sum over clusters of S_g S_g', where S_g sums its units' s_i."""

    independent = False

    def __init__(self, codes: Array) -> None:
        self.codes, self.count = codes, int(codes.max()) + 1
        self.label = f"clustered, in {self.count} groups"
        units = np.arange(len(codes))
        self._sum = sparse.csr_array((np.ones(len(codes)), (codes, units)))

    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        sums = self._sum @ unit_shares(sources)
        return sums.T @ sums * self.inflation(len(self.codes), df)

    def between(self, rows: Array, columns: Array) -> Array:
        return 1.0 * (self.codes[rows] == self.codes[columns])

    def _tied(self, a: Square, e: Array) -> Array:
        return (np.sqrt(2) - 1) * (a.within(self.codes) @ e)

    def unrelated(self, a: Matrix) -> Matrix:
        if isinstance(a, Square):
            rest = a - a.within(self.codes)
            v = np.random.default_rng(0).normal(size=(len(self.codes), 4))
            return a if np.sum((rest @ v) ** 2) < 0.05 * np.sum((a @ v) ** 2) else rest
        pairs = sparse.coo_array(a)
        values = pairs.data * (1 - self.between(pairs.row, pairs.col))
        if values @ values < 0.05 * (
            pairs.data @ pairs.data - a.diagonal() @ a.diagonal()
        ):
            # M then stays within clusters, so no lambda can mix their errors.
            return a
        return sparse.csr_array((values, (pairs.row, pairs.col)), shape=a.shape)


class HAC(Covariance):
    """The sum over pairs of K_ij s_i s_j' (Kelejian and Prucha 2007)."""

    independent, label = False, "spatial HAC"

    def __init__(self, kernel: Matrix) -> None:
        self.kernel = kernel

    def __call__(self, sources: Sequence[Source], df: int) -> Array:
        shares = unit_shares(sources)
        total = shares.T @ (self.kernel @ shares)
        return (total + total.T) / 2 * self.inflation(len(shares), df)

    def between(self, rows: Array, columns: Array) -> Array:
        return (self.kernel[rows, columns] + self.kernel[columns, rows]) / 2

    def _tied(self, a: Square, e: Array) -> Array:
        ties = sparse.coo_array(self.kernel + self.kernel.T)
        lost = np.sqrt(2) - np.sqrt(2 / (1 + ties.data.clip(0) / 2))
        lost *= a.at(ties.row, ties.col) * (ties.row != ties.col)
        return np.bincount(ties.row, lost * e[ties.col], len(e))
