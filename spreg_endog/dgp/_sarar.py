"""This module simulates the two GS2SLS papers, and a design for an instrumented W."""

from dataclasses import replace
from functools import cache
from typing import Any

import libpysal
import numpy as np
import pandas as pd
from scipy import sparse

from .._base import options
from .._base.typing import Matrix
from .._inputs.weights.lazy import to_w
from .._inputs.weights.read_weights import read_weights
from .._inputs.weights.recipe import normalised
from ._sample import Sample, Seed, assemble, geography, normal, propagate, ring


def _ring(n: int) -> Matrix:
    """Return a ring with five links to each side, but one in its middle third."""
    units = np.arange(options.count("n", n, 12))
    return ring(np.where((units >= n // 3) & (units < n - n // 3), 1, 5))


@cache
def _columbus() -> Matrix:
    """Return the links between the 49 neighbourhoods of Columbus, Ohio."""
    file = libpysal.io.open(libpysal.examples.get_path("columbus.gal"))
    try:
        matrix = file.read().sparse.tolil()
    finally:
        file.close()
    # Anselin's (1988) matrix has three links fewer than libpysal's.
    for i, j in ((4, 15), (24, 29), (30, 38)):
        matrix[i, j] = matrix[j, i] = 0
    return matrix.tocsr()


def _row_standardised(links: Any) -> tuple[Matrix, pd.Index]:
    """Return the links as a matrix whose rows sum to one, with their ids."""
    matrix, ids = read_weights(links)
    return normalised(matrix, "row"), ids


def heteroskedastic(
    n: int = 500,
    *,
    rho: float = 0.3,
    lam: float = -0.8,
    errors: str = "heteroskedastic",
    x_rho: float = 0.0,
    yend_coef: float | None = None,
    corr: float = 0.5,
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Simulate Kelejian and Prucha's (2010) design, with standard normal regressors.

    ``y = rho W y + x1 + x2 + u`` and ``u = lam W u + e``, on a ring whose middle
    third has two neighbours a unit and the rest ten.

    Parameters
    ----------
    n : int
    rho, lam : float
    errors : {"heteroskedastic", "homoskedastic"}
        The variance of e: a quarter of the number of neighbours, or 2.
    x_rho : float
        Spatial dependence of x, which is then rescaled to unit variance. The
        paper's regressors are county data, which we do not have.
    yend_coef : float, optional
        Add an endogenous regressor z, with two instruments, and this coefficient.
    corr : float
        The correlation of e with z's own error.
    w : weights, optional
        Links in place of the ring; `n` is then ignored.
    seed : int or Generator, optional

    Returns
    -------
    Sample

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> sorted(set(dgp.heteroskedastic(seed=0).w.cardinalities.values()))
    [2, 10]
    """
    errors = options.choice("errors", errors, ("heteroskedastic", "homoskedastic"))
    rng = np.random.default_rng(seed)
    matrix, ids = _row_standardised(_ring(n) if w is None else w)
    n = len(ids)
    x, (e, v) = rng.standard_normal((n, 2)), normal(rng, n, [[1, corr], [corr, 1]]).T
    if x_rho:
        x = propagate(matrix, x_rho, x)
        x /= x.std(axis=0)
    e = e * np.sqrt(np.diff(matrix.indptr) / 4 if errors == "heteroskedastic" else 2.0)
    shock, z, q = x.sum(axis=1) + propagate(matrix, lam, e), None, None
    truth = {"CONSTANT": 0, "x1": 1, "x2": 1, "W_y": rho, "lambda": lam}
    if yend_coef is not None:
        q = rng.standard_normal((n, 2))
        z = q.sum(axis=1) + v
        shock, truth["z"] = shock + yend_coef * z, yend_coef
    y = propagate(matrix, rho, shock)
    return assemble(y, to_w(matrix, ids), truth, x=x, z=z, q=q)


def many_iv(
    n: int = 490,
    *,
    rho: float = 0.6,
    lam: float = 0.1,
    corr: float = 0.5,
    r2: float = 0.1,
    n_q: int = 10,
    decreasing: bool = True,
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Simulate Jin and Lee's (2013) design: one endogenous z, many weak instruments.

    ``y = rho W y + z + u``, ``u = lam W u + e`` and ``z = Q b + v``; no constant.

    Parameters
    ----------
    n : int
        A multiple of 49: W repeats the neighbourhoods of Columbus, Ohio.
    rho, lam : float
    corr : float
        The correlation of e and v.
    r2 : float
        The share of z's variance that the instruments explain.
    n_q : int
        The number of instruments.
    decreasing : bool
        Whether their coefficients fall off (their Model 1) or are equal (Model 2).
    w : weights, optional
        Links in place of Columbus; `n` is then ignored.
    seed : int or Generator, optional

    Returns
    -------
    Sample

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> dgp.many_iv(98, n_q=5, seed=0).q.shape
    (98, 5)
    """
    if w is None:
        if options.count("n", n, 49) % 49:
            raise ValueError("n must be a multiple of 49, unless you pass w.")
        w = sparse.kron(sparse.identity(n // 49), _columbus())
    rng, (matrix, ids) = np.random.default_rng(seed), _row_standardised(w)
    n, n_q, r2 = len(ids), options.count("n_q", n_q, 1), options.positive("r2", r2, 1)
    b = (1 - np.arange(1, n_q + 1) / (n_q + 1)) ** (4 if decreasing else 0)
    b *= np.sqrt(r2 / (1 - r2) / (b @ b))
    q, (e, v) = rng.standard_normal((n, n_q)), normal(rng, n, [[1, corr], [corr, 1]]).T
    z = q @ b + v
    y = propagate(matrix, rho, z + propagate(matrix, lam, e))
    truth = {"CONSTANT": 0, "z": 1, "W_y": rho, "lambda": lam}
    return assemble(y, to_w(matrix, ids), truth, z=z, q=q)


def flows(
    n: int = 784,
    *,
    rho: float = 0.3,
    lam: float = 0.0,
    pull: float = 1.0,
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Simulate weights from flows that respond to the error, with no z behind them.

    ``y = rho W y + 1 + x1 + x2 + u`` and ``u = lam M u + e``. The flow on each link
    is ``exp(-pull * |e_i - e_j| + noise)``, and W holds each unit's shares. M, which
    is also the sample's `w_iv`, weights the same links equally.

    Parameters
    ----------
    n : int
        The number of units on a square queen lattice.
    rho, lam : float
    pull : float
        How strongly units with similar errors trade more; 0 makes W exogenous.
    w : weights, optional
        Links in place of the lattice; `n` is then ignored.
    seed : int or Generator, optional

    Returns
    -------
    Sample

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> dgp.flows(49, seed=0).w_iv.n
    49
    """
    rng, (base, ids) = np.random.default_rng(seed), geography(n, w)
    n, m, flow = len(ids), normalised(base, "row"), base.copy()
    x, e = propagate(m, 0.7, rng.standard_normal((n, 2))), rng.standard_normal(n)
    distances = np.abs(np.repeat(e, np.diff(base.indptr)) - e[base.indices])
    flow.data *= np.exp(-pull * distances + 0.5 * rng.standard_normal(base.nnz))
    x, matrix = x / x.std(axis=0), normalised(flow, "row")
    y = propagate(matrix, rho, 1 + x.sum(axis=1) + propagate(m, lam, e))
    truth = {"CONSTANT": 1, "x1": 1, "x2": 1, "W_y": rho, "lambda": lam}
    return replace(assemble(y, to_w(matrix, ids), truth, x=x), w_iv=to_w(m, ids))
