"""This module corrects a robust covariance for few or unequal clusters.

There are two corrections. The first is Bell and McCaffrey's (2002) for leverage, known
as CR2. A fit on the orthonormal basis B shrinks the residuals of cluster c to the
covariance I - H_cc, where H = BB'. So they are replaced by (I - H_cc)^(-1/2) e_c.

The second is the effective number of clusters G*, which gives the degrees of freedom.
It assumes independent errors of equal variance, so it depends on the design alone.
"""

from collections.abc import Sequence

import numpy as np

from .._base.typing import Array, Matrix
from .pairs import Partition, Term

# Below this trace of H_cc, I + H_cc / 2 is within 1e-5 of the inverse root.
_SMALL_LEVERAGE = 0.005
# A leverage this close to one leaves no residual, so the pseudo-inverse drops it.
_EXACT_FIT = 1e-8
# With this many clusters for each restriction, F and chi-squared tests hardly differ.
_PLENTY = 200


def _inverse_root(leverage: Array) -> Array:
    """Return (1 - h)^(-1/2) for each leverage h, or zero where h is one."""
    unfitted = 1 - leverage
    return np.where(unfitted > _EXACT_FIT, unfitted, np.inf) ** -0.5


def leverage_corrected(term: Term, residual: Array, basis: Array) -> Array:
    """Return (I - H_cc)^(-1/2) e_c for each cluster c of this term of K.

    `residual` has n rows and `basis` is n x k. White's covariance and a kernel have no
    clusters, so there each e_i is divided by sqrt(1 - H_ii).
    """
    if isinstance(term, Partition) and not term.is_rows:
        return _by_clusters(residual, basis, term.codes, term.summing)
    leverage = np.einsum("ij,ij->i", basis, basis)
    return (residual.T * _inverse_root(leverage)).T


def _by_clusters(residual: Array, basis: Array, codes: Array, summing: Matrix) -> Array:
    """Correct each cluster. `summing` is Z', a CSR matrix with a row for each one."""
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
    """Correct G clusters of m rows by an eigendecomposition of each H_cc.

    `residuals` is G x m x r, and `blocks` is G x m x k, with each cluster's rows of B.
    The decomposition is m x m or k x k, whichever is smaller.
    """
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


def _squared_form(terms: Sequence[Term], gamma: Array) -> Array:
    """Return gamma'(K∘K)gamma, for each column of gamma."""
    return np.asarray(sum(term.squared_form(gamma) for term in terms))


def effective_clusters(terms: Sequence[Term], weights: Sequence[Array]) -> Array:
    """Return G* = (sum of gamma)^2 / gamma'(K∘K)gamma, for each of k estimates.

    `weights` holds an n x k matrix for each residual, scaled by that residual's
    standard deviation. gamma_i is row i's squared weight (Carter, Schnepel and
    Steigerwald 2017).
    """
    gamma = np.asarray(sum(each**2 for each in weights))
    with np.errstate(invalid="ignore"):
        gamma /= gamma.sum(axis=0)
    return 1 / _squared_form(terms, gamma)


def joint_effective_clusters(terms: Sequence[Term], weights: Sequence[Array]) -> float:
    """Return one G* for q estimates together. Recombining them does not change it.

    It matches the total variance of the estimated covariance to that of a Wishart
    matrix (Pustejovsky and Tipton 2018). The weights are rotated so that their
    cross-product is the identity. With Gamma_c the part of it that comes from cluster
    c,

        G* = q (q + 1) / sum over c of (tr(Gamma_c)^2 + tr(Gamma_c^2))
    """
    gram = np.sum([each.T @ each for each in weights], axis=0)
    # The rank is judged at unit lengths, so that no column's units can decide it.
    lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(gram / np.outer(lengths, lengths))
    kept = values > 1e-12 * values[-1]
    rotation = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
    whitened = [each @ rotation for each in weights]
    q = int(kept.sum())
    leverage = np.asarray(sum(np.sum(each**2, axis=1) for each in whitened))
    squared_traces = float(_squared_form(terms, leverage[:, None])[0])
    # tr(Gamma_c^2) is at most tr(Gamma_c)^2, and costs q^2 times as much.
    at_least = q * (q + 1) / (2 * squared_traces)
    if at_least > _PLENTY * q:
        return at_least
    traces_of_squares = 0.0
    for j in range(q):
        products = np.asarray(sum(each * each[:, [j]] for each in whitened))
        traces_of_squares += float(_squared_form(terms, products).sum())
    return q * (q + 1) / (squared_traces + traces_of_squares)
