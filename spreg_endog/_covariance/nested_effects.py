"""Absorbed effects whose rows are all tied, and so take nothing from a robust sum.

Removing a group's mean shrinks each residual, and the covariance is inflated for it.
But the weights of an estimate sum to zero over the group too. If K ties all its rows,
the mean would have dropped out of s'Ks anyway.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._projection.effects import Projection
from .kinds import Robust
from .pairs import Pairs, Partition, Tie


def sparing(kind: Robust, factors: Sequence[Array]) -> Robust:
    """The kind, with each term told how many of these effects to spare."""
    if kind.independent:
        return kind
    ties: list[Tie] = []
    for tie in kind.ties:
        if isinstance(tie, Partition):
            n_nested_effects = _within_clusters(tie, factors)
        elif ties:
            # The kernel then holds only pairs between clusters, and follows them.
            n_nested_effects = ties[0].n_nested_effects
        else:
            n_nested_effects = max(_within_kernel(tie, codes) for codes in factors)
        ties.append(
            replace(tie, n_nested_effects=max(n_nested_effects, kind.singletons))
        )
    return replace(kind, ties=tuple(ties))


def nested_groups(groups: Array, clusters: Array) -> Array:
    """For each group, whether all its rows are in one cluster."""
    some_cluster = np.empty(groups.max() + 1, int)
    some_cluster[groups] = clusters
    return np.bincount(groups, some_cluster[groups] != clusters) == 0


def _within_clusters(tie: Partition, factors: Sequence[Array]) -> float:
    nested = [nested_groups(codes, tie.codes) for codes in factors]
    count = max(int(each.sum()) for each in nested)
    whole = [codes for codes, each in zip(factors, nested, strict=True) if each.all()]
    return max(count, Projection(whole).rank) if len(whole) > 1 else count


def _pairs_in_groups(tie: Pairs, codes: Array) -> tuple[Array, Array, Array]:
    """For each group: its pairs, those that the kernel ties, and their total weight."""
    pairs = tie.matrix.tocoo()
    inside = (codes[pairs.row] == codes[pairs.col]) & (pairs.row != pairs.col)
    groups = codes[pairs.row[inside]]
    sizes = np.bincount(codes).astype(float)
    tied = np.bincount(groups, minlength=len(sizes))
    return (
        sizes * (sizes - 1),
        tied,
        np.bincount(groups, pairs.data[inside], len(sizes)),
    )


def tied_by_kernel(tie: Pairs, codes: Array) -> Array:
    """For each group, whether the kernel ties all its pairs."""
    possible, tied, _ = _pairs_in_groups(tie, codes)
    return np.asarray(tied == possible)


def _within_kernel(tie: Pairs, codes: Array) -> float:
    """A group with all its pairs tied is spared as far as their mean weight."""
    possible, tied, weight = _pairs_in_groups(tie, codes)
    covered = (tied == possible) & (possible > 0)
    return float(np.sum(possible == 0) + np.sum(weight[covered] / possible[covered]))
