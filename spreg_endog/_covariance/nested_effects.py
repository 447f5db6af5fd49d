"""Absorbed effects whose rows are all tied, and so take nothing from a robust sum.

Removing a group's mean shrinks each residual, and the covariance is inflated for it.
But the weights of an estimate sum to zero over the group too. If K terms all its rows,
the mean would have dropped out of s'Ks anyway.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._projection.effects import Projection
from .kinds import Robust
from .pairs import KernelTerm, Partition, Term


def with_nested_effects(kind: Robust, factors: Sequence[Array]) -> Robust:
    """The kind, with each term told how many of these effects to spare."""
    if kind.independent:
        return kind
    terms: list[Term] = []
    for term in kind.terms:
        if isinstance(term, Partition):
            n_nested_effects = _within_clusters(term, factors)
        elif terms:
            # The kernel then holds only pairs between clusters, and takes their count.
            n_nested_effects = terms[0].n_nested_effects
        else:
            n_nested_effects = max(_within_kernel(term, codes) for codes in factors)
        terms.append(
            replace(term, n_nested_effects=max(n_nested_effects, kind.singletons))
        )
    return replace(kind, ties=tuple(terms))


def nested_groups(groups: Array, clusters: Array) -> Array:
    """For each group, whether all its rows are in one cluster."""
    some_cluster = np.empty(groups.max() + 1, int)
    some_cluster[groups] = clusters
    return np.bincount(groups, some_cluster[groups] != clusters) == 0


def _within_clusters(term: Partition, factors: Sequence[Array]) -> float:
    nested = [nested_groups(codes, term.codes) for codes in factors]
    count = max(int(each.sum()) for each in nested)
    whole = [codes for codes, each in zip(factors, nested, strict=True) if each.all()]
    return max(count, Projection(whole).rank) if len(whole) > 1 else count


def _pairs_in_groups(term: KernelTerm, codes: Array) -> tuple[Array, Array, Array]:
    """Return each group's number of pairs, of pairs in the kernel, and their weight."""
    pairs = term.matrix.tocoo()
    inside = (codes[pairs.row] == codes[pairs.col]) & (pairs.row != pairs.col)
    groups = codes[pairs.row[inside]]
    sizes = np.bincount(codes).astype(float)
    count = np.bincount(groups, minlength=len(sizes))
    return (
        sizes * (sizes - 1),
        count,
        np.bincount(groups, pairs.data[inside], len(sizes)),
    )


def covered_by_kernel(term: KernelTerm, codes: Array) -> Array:
    """For each group, whether the kernel terms all its pairs."""
    possible, count, _ = _pairs_in_groups(term, codes)
    return np.asarray(count == possible)


def _within_kernel(term: KernelTerm, codes: Array) -> float:
    """A group with all its pairs tied is spared as far as their mean weight."""
    possible, count, weight = _pairs_in_groups(term, codes)
    covered = (count == possible) & (possible > 0)
    return float(np.sum(possible == 0) + np.sum(weight[covered] / possible[covered]))


sparing = with_nested_effects  # OLD NAME
