"""The tied pairs of a matrix A that can only be multiplied by: (A∘K) e.

Write K as a sum of products l r' of two columns. Then

    (A∘K) e = sum of l ∘ A (r ∘ e)

For clusters, l and r are each cluster's dummy, which is exact. Where there are too
many, both are a random sign for each cluster, whose products average to K. For a
kernel, r is a sign for each row and l = K r. Here K is one for every tied pair.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.typing import Array, Matrix
from .._linalg.operator import Operator
from .._linalg.solve import scale_rows
from .._linalg.traces import SEED, signs
from .pairs import Partition, Term

# From columns v, each of several matrices times v.
Forms = Callable[[Array], Sequence[Array]]


def exact_count(term: Term) -> int:
    """The products that make up this term exactly."""
    return term.count if isinstance(term, Partition) else term.matrix.shape[0]


def block_width(n: int) -> int:
    return int(np.clip(400_000 // n, 2, 256))


def _exact_columns(term: Term, n: int) -> Iterator[tuple[Array, Array]]:
    """Blocks of the columns l and r."""
    count = exact_count(term)
    width = block_width(n)
    for start in range(0, count, width):
        yield _columns_from(term, np.eye(count, min(width, count - start), -start))


def random_columns(
    term: Term, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Columns l and r, each pair of which has the mean product K."""
    return _columns_from(term, signs(rng, exact_count(term), count))


def _columns_from(term: Term, values: Array) -> tuple[Array, Array]:
    """l and r, from columns with a value for each cluster, or each row of a kernel."""
    if isinstance(term, Partition):
        right = values[term.codes]
        return (right if term.sign > 0 else -right), right
    return term.support @ values, values


@dataclass(frozen=True)
class CorrelatedPairs:
    """K's terms: exactly if that takes at most `limit` columns, else from `probes`."""

    terms: tuple[Term, ...]
    n: int
    limit: int
    probes: int

    @property
    def probed(self) -> tuple[Term, ...]:
        return tuple(term for term in self.terms if exact_count(term) > self.limit)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """The same blocks every time, so that a score is smooth in its parameters."""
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
        """(A∘K) e, one column a matrix A. K is symmetric, so A may be a transpose."""
        total: float | Array = 0.0
        for left, right in self:
            images = forms(right * e[:, None])
            sums = [np.einsum("ij,ij->i", left, image) for image in images]
            total = total + np.column_stack(sums)
        return np.asarray(total)


@dataclass(frozen=True)
class SparseApproximation:
    """This sparse matrix, c_0 I + diag(d) W (c_1 I + c_2 U), is close to A.

    Its tied pairs are taken exactly, so only A less this is left to the probes.
    """

    weights: Array
    w: Operator
    u: Operator
    coefficients: Array

    @staticmethod
    def images(weights: Array, w: Operator, u: Operator, v: Array) -> list[Array]:
        lags = [v, u.lag(v)] if u.cost.forms_square else [v]
        return [v, *(weights[:, None] * w.lag(lag) for lag in lags)]

    def __matmul__(self, v: Array) -> Array:
        images = self.images(self.weights, self.w, self.u, v)
        return np.asarray(
            sum(c * t for c, t in zip(self.coefficients, images, strict=True))
        )

    def blocks(self) -> Iterator[tuple[slice, Matrix]]:
        """Some rows at a time, without c_0 I."""
        for rows in self.u.cost.row_blocks():
            first = scale_rows(self.w.sparse[rows], self.weights[rows])
            block = self.coefficients[1] * first
            if len(self.coefficients) > 2:
                block = block + self.coefficients[2] * (first @ self.u.sparse)
            yield rows, block

    def product_over(self, terms: Sequence[Term], e: Array) -> Array:
        """Its product with e, over the pairs of these terms of K."""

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
