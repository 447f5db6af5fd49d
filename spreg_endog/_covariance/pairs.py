"""This module writes K as a sum of signed terms, and applies it to other matrices.

    unequal variances       K = I, the partition into single rows
    clusters                K = ZZ', where Z holds the clusters' dummies
    two-way clusters        K = Z1 Z1' + Z2 Z2' - Z12 Z12'
    a kernel                K = the kernel's weights
    a kernel with clusters  K = the clusters' terms + the kernel between clusters

The two-way sum is Cameron, Gelbach and Miller's (2011). ZZ' is formed only beside a
matrix that is dense already. The sign ∘ means the product entry by entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.typing import Array, Matrix
from .._linalg.square import Square

# This maps K's entries to the fraction of A's entries to remove. It is zero at zero.
Removal = Callable[[Array], Array]
# A form is empty if the correlated pairs leave less than this share of its squares.
_EMPTY_BELOW = 0.05


@dataclass(frozen=True, eq=False)
class Partition:
    """This is the term sign * ZZ' of K, where Z is the n x G matrix of dummies.

    `codes` numbers each row's cluster from zero. `n_nested_effects` counts the fixed
    effects that cost this term no degrees of freedom.
    """

    codes: Array
    sign: int = 1
    n_nested_effects: float = 0

    @cached_property
    def count(self) -> int:
        """Return G, the number of clusters."""
        return int(self.codes.max(initial=-1)) + 1

    @cached_property
    def is_rows(self) -> bool:
        """Return whether Z is the identity."""
        return np.array_equal(self.codes, np.arange(len(self.codes)))

    @cached_property
    def summing(self) -> Matrix:
        """Return Z' as a sparse G x n matrix."""
        rows = np.arange(len(self.codes))
        return sparse.csr_array((np.ones(len(rows)), (self.codes, rows)))

    def sums(self, v: Matrix) -> Matrix:
        """Return Z'v, the sums of v's rows within each cluster, without the sign."""
        return v if self.is_rows else self.summing @ v

    def left(self, v: Matrix) -> Matrix:
        """Return L'v, where the term is sign * L R' with L = R = Z."""
        return self.sums(v)

    def right(self, v: Matrix) -> Matrix:
        """Return R'v."""
        return self.sums(v)

    def outer(self, contributions: Array) -> Array:
        """Return this term's part of s'Ks, for the n x k contributions s."""
        sums = self.sums(contributions)
        return self.sign * (sums.T @ sums)

    def squared_form(self, gamma: Array) -> Array:
        """Return this term's part of gamma'(K∘K)gamma, for each column of gamma."""
        return self.sign * np.sum(self.sums(gamma) ** 2, axis=0)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the term's entry at each pair (rows[m], columns[m])."""
        return float(self.sign) * (self.codes[rows] == self.codes[columns])

    def dense(self) -> Array:
        """Return the term as an n x n array."""
        return float(self.sign) * (self.codes[:, None] == self.codes)

    def part_of(self, a: Square, removal: Removal) -> Square:
        """Return this term's part of A∘removal(K), for an A that is not formed."""
        inside = a.within(self.codes)
        scale = self.sign * float(removal(np.ones(1))[0])
        return Square(scale * inside.left, inside.right, symmetric=inside.symmetric)


@dataclass(frozen=True, eq=False)
class KernelTerm:
    """This term of K is a sparse, symmetric matrix of kernel weights.

    It stores no zeros, and has the same methods as `Partition`.
    """

    matrix: Matrix
    n_nested_effects: float = 0
    sign = 1

    @classmethod
    def of(cls, kernel: Matrix, outside: Sequence[Partition] = ()) -> "KernelTerm":
        """Return the kernel's symmetric part, less the pairs in the same cluster."""
        matrix = sparse.csr_array(kernel + kernel.T)
        matrix.data = matrix.data / 2
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        for way in outside:
            matrix.data[way.codes[rows] == way.codes[matrix.indices]] = 0.0
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return cls(matrix)

    def _with(self, values: Array) -> Matrix:
        matrix = self.matrix
        return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)

    @cached_property
    def support(self) -> Matrix:
        """Return the matrix with a one wherever this term is not zero."""
        return self._with(np.ones(self.matrix.nnz))

    def left(self, v: Matrix) -> Matrix:
        """Return L'v, where the term is L R' with L = K and R = I."""
        return self.matrix @ v

    def right(self, v: Matrix) -> Matrix:
        """Return R'v, which is v."""
        return v

    def outer(self, contributions: Array) -> Array:
        """Return this term's part of s'Ks, for the n x k contributions s."""
        total = contributions.T @ (self.matrix @ contributions)
        return (total + total.T) / 2

    def squared_form(self, gamma: Array) -> Array:
        """Return this term's part of gamma'(K∘K)gamma, for each column of gamma."""
        return np.sum(gamma * (self._with(self.matrix.data**2) @ gamma), axis=0)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return the term's entry at each pair (rows[m], columns[m])."""
        if not len(rows):
            return np.zeros(0)
        return np.asarray(self.matrix[rows, columns]).ravel()

    def dense(self) -> Array:
        """Return the term as an n x n array."""
        return np.asarray(self.matrix.toarray())

    def part_of(self, a: Square, removal: Removal) -> Square:
        """Return this term's part of A∘removal(K), for an A that is not formed."""
        pairs = self.matrix.tocoo()
        entries = a.at(pairs.row, pairs.col) * removal(pairs.data)
        identity = sparse.csr_array(sparse.identity(a.shape[0]))
        return Square(self._with(entries), identity, symmetric=True)


Term = Partition | KernelTerm


def union_of(ways: Sequence[Partition]) -> tuple[Partition, ...]:
    """Return terms whose sum is one for the pairs that share any cluster.

    There are at most two `ways`. With two, the pairs that share both are subtracted.
    """
    if len(ways) < 2:
        return tuple(ways)
    first, second = ways
    cells = first.codes.astype(np.int64) * second.count + second.codes
    return first, second, Partition(pd.factorize(cells)[0], sign=-1)


def is_nearly_empty(rest: Matrix, a: Matrix) -> bool:
    """Return whether `rest`, which is A less some pairs, keeps almost none of A.

    Size is the sum of the squared entries off the diagonal. If A is not formed,
    products with four random vectors estimate it.
    """
    if isinstance(a, Square):
        probes = np.random.default_rng(0).normal(size=(a.shape[0], 4))
        kept = np.sum((rest @ probes) ** 2)
        return bool(kept <= _EMPTY_BELOW * np.sum((a @ probes) ** 2))
    between_rows = _sum_of_squares(a) - a.diagonal() @ a.diagonal()
    return bool(_sum_of_squares(rest) <= _EMPTY_BELOW * max(between_rows, 0.0))


def _sum_of_squares(a: Matrix) -> float:
    entries = a.data if sparse.issparse(a) else a
    return float(np.vdot(entries, entries))


def every_pair(weights: Array) -> Array:
    """Return the `Removal` of every correlated pair in full, whatever its weight."""
    return (weights != 0).astype(float)


def without_pairs(a: Matrix, terms: Sequence[Term], removal: Removal) -> Matrix:
    """Return A∘(1 - removal(K)), which is sparse, dense or not formed, as A is."""
    if isinstance(a, Square):
        parts = [term.part_of(a, removal) for term in terms]
        for part in parts:
            a = a - part
        return a
    if not sparse.issparse(a):
        return a * (
            1 - removal(sum((term.dense() for term in terms), np.zeros(a.shape)))
        )
    rest = sparse.csr_array(a, dtype=float, copy=True)
    rows = np.repeat(np.arange(rest.shape[0]), np.diff(rest.indptr))
    weights = sum((term.at(rows, rest.indices) for term in terms), np.zeros(rest.nnz))
    rest.data *= 1 - removal(weights)
    rest.eliminate_zeros()
    return rest


def scaled(a: Matrix, e: Array) -> Matrix:
    """Return diag(e) A diag(e)."""
    if not sparse.issparse(a):
        return e[:, None] * a * e
    a = sparse.csr_array(a)
    entries = a.data * np.repeat(e, np.diff(a.indptr)) * e[a.indices]
    return sparse.csr_array((entries, a.indices, a.indptr), a.shape)


def trace_of_product(a: Matrix, b: Matrix) -> float:
    """Return tr(AB), for sparse or dense factors."""
    if sparse.issparse(b):
        a, b = b, a
    if sparse.issparse(a):
        return float(a.multiply(b.T).sum())
    return float(np.einsum("ij,ji->", a, b))
