"""How many clusters of equal weight a robust covariance is worth.

Both counts take the errors to be independent and alike, so they depend on the design
alone. `weights` holds a matrix for each residual, scaled by its standard deviation.
"""

from collections.abc import Sequence

import numpy as np

from .._base.typing import Array
from .pairs import Tie

# With this many clusters a restriction, F and chi-squared tests hardly differ.
_PLENTY = 200


def _squared_form(ties: Sequence[Tie], gamma: Array) -> Array:
    """gamma'(K∘K)gamma, for each column."""
    return np.asarray(sum(tie.squared_form(gamma) for tie in ties))


def of_each(ties: Sequence[Tie], weights: Sequence[Array]) -> Array:
    """G* = (sum of gamma)^2 / gamma'(K∘K)gamma, for each column.

    gamma_i is row i's squared weight (Carter, Schnepel and Steigerwald 2017).
    """
    gamma = np.asarray(sum(each**2 for each in weights))
    with np.errstate(invalid="ignore"):
        gamma /= gamma.sum(axis=0)
    return 1 / _squared_form(ties, gamma)


def of_all(ties: Sequence[Tie], weights: Sequence[Array]) -> float:
    """The same for q columns together, on whatever basis they are given.

    It matches the total variance of the estimated covariance to a Wishart matrix's
    (Pustejovsky and Tipton 2018). With Gamma_c cluster c's part of an identity,

        G* = q (q + 1) / sum over c of (tr(Gamma_c)^2 + tr(Gamma_c^2))
    """
    values, vectors = np.linalg.eigh(sum(each.T @ each for each in weights))
    kept = values > 1e-12 * values[-1]
    whitened = [each @ (vectors[:, kept] / np.sqrt(values[kept])) for each in weights]
    q = int(kept.sum())
    leverage = np.asarray(sum(np.sum(each**2, axis=1) for each in whitened))
    squared_traces = float(_squared_form(ties, leverage[:, None])[0])
    # tr(Gamma_c^2) is at most tr(Gamma_c)^2, and costs q^2 times as much.
    at_least = q * (q + 1) / (2 * squared_traces)
    if at_least > _PLENTY * q:
        return at_least
    traces_of_squares = 0.0
    for j in range(q):
        products = np.asarray(sum(each * each[:, [j]] for each in whitened))
        traces_of_squares += float(_squared_form(ties, products).sum())
    return q * (q + 1) / (squared_traces + traces_of_squares)
