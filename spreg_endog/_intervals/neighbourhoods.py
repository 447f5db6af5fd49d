"""This module builds a spatial kernel from links, and chooses its radius.

The neighbourhood N_i of radius r holds the units that are at most r links from unit i.
The kernel is the overlap of two neighbourhoods,

    K_ij = |N_i and N_j| / sqrt(|N_i| |N_j|).

On a line this is Bartlett's kernel. It has a unit diagonal and ends at 2r links. It is
also L L', where row i of L marks N_i and has length one. So it is positive
semidefinite, and is applied without being formed. With clusters, i and j are
clusters, and N_i holds the clusters that come within r links of cluster i.
"""

import numpy as np
from scipy import sparse

from .._base.typing import Array, Matrix
from .._covariance.pairs import Partition

# Beyond one link, the radius grows only while h'Kh grows by this factor.
_GROWTH = 1.3
# It stops before the variance would have fewer degrees of freedom than this.
_LEAST_DF = 12
# One step may follow this many links for each unit, or the second number in all.
_LINKS_PER_UNIT, _LINKS_IN_ALL = 200, 2_000_000


def _root(members: Matrix) -> Matrix:
    """Return L' from a sparse matrix whose row i has an entry for each unit of N_i."""
    members = sparse.csr_array(members)
    sizes = np.diff(members.indptr)
    entries = np.repeat(sizes.clip(1) ** -0.5, sizes)
    return sparse.csr_array((entries, members.indices, members.indptr), members.shape).T


def kernel_root(weights: Matrix, h: Array, clusters: Partition) -> tuple[Matrix, float]:
    """Return L' for the kernel that suits an instrument h, and its degrees of freedom.

    Only the links of the n x n CSR `weights` are used. L' is G x G, for G `clusters`,
    which may be single rows. h's smoothness is always measured between rows, since
    fixed effects may make it sum to zero in each cluster. With g for the clusters' sums
    of h^2, the degrees of freedom are (sum of g)^2 / g'Kg. That is a lower bound on
    Satterthwaite's, which has the squares of K's entries. If even a radius of one is
    too wide, K is the identity.
    """
    links, steps = weights.astype(bool), 1.0 + np.diff(weights.indptr)
    shares = clusters.sums(h**2) / (h @ h)
    members = sparse.csr_array(sparse.identity(len(h), dtype=bool))
    root, least = sparse.identity(clusters.count), -1.0
    while (members @ steps).sum() <= max(_LINKS_PER_UNIT * len(h), _LINKS_IN_ALL):
        members = members + members @ links
        smoothness = np.sum((_root(members) @ h) ** 2)
        wider = _root(clusters.sums(clusters.sums(members).T).T)
        if smoothness <= least or _LEAST_DF * np.sum((wider @ shares) ** 2) > 1:
            break
        root, least = wider, max(_GROWTH * smoothness, float(h @ h))
    return root, float(1 / np.sum((root @ shares) ** 2))
