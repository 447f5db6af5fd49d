"""This module counts the fixed effects that are nested in the clusters or the kernel.

Removing a group's mean shrinks each residual, and the covariance is inflated to make up
for that. But the weights of an estimate also sum to zero over the group. So if the
group lies inside one cluster, its mean would have dropped out of s'Ks anyway, and no
inflation is due.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._projection.effects import Projection
from .kinds import Robust
from .pairs import KernelTerm, Partition, Term


def with_nested_effects(kind: Robust, factors: Sequence[Array]) -> Robust:
    """Return the covariance with the number of nested effects set in each term of K.

    `factors` holds one array of group codes for each absorbed variable.
    """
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
    return replace(kind, terms=tuple(terms))


def nested_groups(groups: Array, clusters: Array) -> Array:
    """Return, for each group, whether all its rows are in one cluster."""
    some_cluster = np.empty(groups.max() + 1, int)
    some_cluster[groups] = clusters
    return np.bincount(groups, some_cluster[groups] != clusters) == 0


def _within_clusters(term: Partition, factors: Sequence[Array]) -> float:
    """Count the linearly independent effects that lie inside this term's clusters."""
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
    """Return, for each group, whether the kernel gives weight to all its pairs."""
    possible, count, _ = _pairs_in_groups(term, codes)
    return np.asarray(count == possible)


def _within_kernel(term: KernelTerm, codes: Array) -> float:
    """Count the groups that the kernel covers, each by the mean weight of its pairs.

    A group of one row counts in full.
    """
    possible, count, weight = _pairs_in_groups(term, codes)
    covered = (count == possible) & (possible > 0)
    return float(np.sum(possible == 0) + np.sum(weight[covered] / possible[covered]))
