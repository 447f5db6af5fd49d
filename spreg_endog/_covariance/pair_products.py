"""This module multiplies by the correlated pairs of a matrix A: it gives (A∘K) e.

A is known only by its products with vectors, and here K is one for every correlated
pair. If K is written as a sum of outer products l r' of two columns, then

    (A∘K) e = sum of l ∘ A (r ∘ e)

For clusters, l and r are each cluster's dummy, which is exact. With too many clusters
they are probes, the random vectors of stochastic trace estimation. Both then hold a
random sign for each cluster, so that the mean of l r' is K. For a kernel, r holds a
random sign for each row, and l = K r.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.typing import Array, Matrix
from .._linalg.operator import Operator
from .._linalg.solve import scale_rows
from .._linalg.traces import SEED, signs
from .pairs import Partition, Term

# This maps columns v to the product A v for each of several matrices A.
Forms = Callable[[Array], Sequence[Array]]


def exact_count(term: Term) -> int:
    """Count the outer products that make up this term of K exactly."""
    return term.count if isinstance(term, Partition) else term.matrix.shape[0]


def block_width(n: int) -> int:
    """Return how many columns of n rows to multiply at once."""
    return int(np.clip(400_000 // n, 2, 256))


def _exact_columns(term: Term, n: int) -> Iterator[tuple[Array, Array]]:
    """Yield blocks of the columns l and r whose outer products sum to the term."""
    count = exact_count(term)
    width = block_width(n)
    for start in range(0, count, width):
        yield _columns_from(term, np.eye(count, min(width, count - start), -start))


def random_columns(
    term: Term, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Return n x count arrays of probes l and r. The mean of each l r' is the term."""
    return _columns_from(term, signs(rng, exact_count(term), count))


def _columns_from(term: Term, values: Array) -> tuple[Array, Array]:
    """Return l and r, from values for each cluster or, in a kernel, for each row."""
    if isinstance(term, Partition):
        right = values[term.codes]
        return (right if term.sign > 0 else -right), right
    return term.support @ values, values


@dataclass(frozen=True)
class CorrelatedPairs:
    """This class writes the correlated pairs as a sum of outer products l r'.

    A term of K is exact if that takes at most `limit` columns. Otherwise it is
    estimated from `probes` random columns.
    """

    terms: tuple[Term, ...]
    n: int
    limit: int
    probes: int

    @property
    def probed(self) -> tuple[Term, ...]:
        """Return the terms of K that are estimated from probes."""
        return tuple(term for term in self.terms if exact_count(term) > self.limit)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Yield blocks of l and r, the same each time so that a score stays smooth."""
        rng = np.random.default_rng(SEED)
        width = block_width(self.n)
        for term in self.terms:
            if term not in self.probed:
                yield from _exact_columns(term, self.n)
                continue
            for start in range(0, self.probes, width):
                left, right = random_columns(term, rng, min(width, self.probes - start))
                yield left / self.probes, right

    def product(self, forms: Forms, e: Array) -> Array:
        """Return (A∘K) e for each of the p matrices A, as an n x p array.

        K is symmetric, so passing the transposes of the matrices gives (A∘K)'e.
        """
        total: float | Array = 0.0
        for left, right in self:
            images = forms(right * e[:, None])
            sums = [np.einsum("ij,ij->i", left, image) for image in images]
            total = total + np.column_stack(sums)
        return np.asarray(total)


@dataclass(frozen=True)
class SparseApproximation:
    """This sparse matrix, c_0 I + diag(d) W (c_1 I + c_2 U), is close to A.

    It is a control variate. Its entries are known, so its correlated pairs are taken
    exactly, and the probes estimate only those of the small difference from A.
    `weights` is d, and c_2 is left out if the product W U is too large to form.
    """

    weights: Array
    w: Operator
    u: Operator
    coefficients: Array

    @staticmethod
    def images(weights: Array, w: Operator, u: Operator, v: Array) -> list[Array]:
        """Return v, diag(d) W v and, if it is used, diag(d) W U v."""
        lags = [v, u.lag(v)] if u.cost.forms_square else [v]
        return [v, *(weights[:, None] * w.lag(lag) for lag in lags)]

    def __matmul__(self, v: Array) -> Array:
        images = self.images(self.weights, self.w, self.u, v)
        return np.asarray(
            sum(c * t for c, t in zip(self.coefficients, images, strict=True))
        )

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        """Yield the matrix without c_0 I, some rows at a time."""
        for rows in self.u.cost.row_blocks():
            first = scale_rows(self.w.sparse[rows], self.weights[rows])
            block = self.coefficients[1] * first
            if len(self.coefficients) > 2:
                block = block + self.coefficients[2] * (first @ self.u.sparse)
            yield rows, block

    def product_over(self, terms: Sequence[Term], e: Array) -> Array:
        """Return its product with e, over the pairs in these terms of K."""

        def pairs_in_terms(rows: Array, columns: Array) -> Array:
            each = [term.sign * (term.at(rows, columns) != 0) for term in terms]
            return np.asarray(np.sum(each, axis=0))

        every_row = np.arange(len(e))
        out = self.coefficients[0] * pairs_in_terms(every_row, every_row) * e
        for rows, block in self.blocks():
            entries = block.tocoo()
            kept = pairs_in_terms(entries.row + rows.start, entries.col)
            products = kept * entries.data * e[entries.col]
            out[rows] += np.bincount(entries.row, products, block.shape[0])
        return np.asarray(out)
