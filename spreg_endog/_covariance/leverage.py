"""Bell and McCaffrey's (2002) correction of residuals for leverage, known as CR2.

A fit on the orthonormal basis B shrinks cluster c's residuals to a covariance of
I - H_cc, with H = BB'. The correction is (I - H_cc)^(-1/2) e_c.
"""

import numpy as np

from .._base.typing import Array, Matrix

# Below this trace of H_cc, I + H_cc / 2 is within 1e-5 of the inverse root.
_SMALL_LEVERAGE = 0.005
# A leverage this close to one leaves no residual, so the pseudo-inverse drops it.
_EXACT_FIT = 1e-8


def _inverse_root(leverage: Array) -> Array:
    """(1 - h)^(-1/2), or zero where h is one."""
    unfitted = 1 - leverage
    return np.where(unfitted > _EXACT_FIT, unfitted, np.inf) ** -0.5


def by_rows(residual: Array, basis: Array) -> Array:
    """e_i / sqrt(1 - H_ii), for one residual or for each column of several."""
    leverage = np.einsum("ij,ij->i", basis, basis)
    return (residual.T * _inverse_root(leverage)).T


def by_clusters(residual: Array, basis: Array, codes: Array, summing: Matrix) -> Array:
    """(I - H_cc)^(-1/2) e_c. `summing` is Z', a CSR matrix with a row a cluster."""
    columns = residual.reshape(len(residual), -1)
    corrected = np.array(columns, float)
    traces = summing @ np.einsum("ij,ij->i", basis, basis)
    large = traces > _SMALL_LEVERAGE
    if not large.all():
        for e, out in zip(columns.T, corrected.T, strict=True):
            for direction in basis.T:
                out += 0.5 * direction * np.bincount(codes, direction * e)[codes]
    # The traces sum to the basis's rank, so only a few clusters can be large.
    sizes = np.diff(summing.indptr)
    for size in np.unique(sizes[large]):
        starts = summing.indptr[:-1][large & (sizes == size)]
        rows = summing.indices[starts[:, None] + np.arange(size)]
        corrected[rows] = _exactly(columns[rows], basis[rows])
    return corrected.reshape(residual.shape)


def _exactly(residuals: Array, blocks: Array) -> Array:
    """For a stack of clusters of one size, in the smaller of the two spaces."""
    size, rank = blocks.shape[1:]
    flipped = blocks.swapaxes(1, 2)
    if size <= rank:
        leverage, directions = np.linalg.eigh(blocks @ flipped)
        gain = _inverse_root(leverage) - 1
    else:
        # B_c'B_c has H_cc's eigenvalues h, and B_c v has the squared length h.
        leverage, vectors = np.linalg.eigh(flipped @ blocks)
        directions = blocks @ vectors
        leverage = leverage.clip(1e-8)
        gain = (_inverse_root(leverage) - 1) / leverage
    along = directions.swapaxes(1, 2) @ residuals
    return residuals + directions @ (gain[:, :, None] * along)
