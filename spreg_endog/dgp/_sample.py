"""This module holds a simulated data set, and the parts that the simulators share."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from libpysal.weights import W
from scipy import sparse

from .._base import options
from .._base.typing import Array, Matrix
from .._inputs.weights.read_weights import read_weights
from .._inputs.weights.recipe import normalised
from .._linalg.operator import Operator

Seed: TypeAlias = int | np.random.Generator | None

ERRORS = ("normal", "skewed", "wishart", "t", "mixture", "bimodal", "unimodal")
_MIXTURES: dict[str, tuple[list[float], list[float]]] = {
    "mixture": ([0.4, 0.4, 0.2], [1, 1 / 3, -8 / 3]),
    # The EHSAR paper's weights for this one sum to 0.9; these are rescaled.
    "bimodal": ([4 / 9, 4 / 9, 1 / 9], [1, 0, -4]),
    "unimodal": ([1 / 3, 1 / 3, 1 / 3], [1.5, 0, -1.5]),
}


@dataclass(frozen=True, repr=False)
class Sample:
    """A sample is one simulated data set, with the true values of its coefficients.

    Attributes
    ----------
    y : Series
    x, z, q : DataFrame or None
        Exogenous regressors, endogenous variables (yend, for GS2SLS) and excluded
        instruments; None where the design has none.
    w : libpysal.weights.W
    truth : Series
        True values, under the names that the models give their coefficients.
    w_iv : libpysal.weights.W or None
        Exogenous weights, where the design has them beside an endogenous `w`.

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> dgp.endog_w(seed=0).to_frame().columns.tolist()
    ['y', 'x', 'z']
    """

    y: pd.Series
    x: pd.DataFrame | None
    z: pd.DataFrame | None
    q: pd.DataFrame | None
    w: W
    truth: pd.Series
    w_iv: W | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return all the variables in one table."""
        parts = [part for part in (self.x, self.z, self.q) if part is not None]
        return pd.concat([self.y.to_frame(), *parts], axis=1)

    def __repr__(self) -> str:
        return f"Sample of {len(self.y)} units; truth: {self.truth.round(4).to_dict()}"


def names(letter: str, count: int) -> list[str]:
    """Return the names of so many columns, such as ["x"] or ["x1", "x2"]."""
    return [letter] if count == 1 else [f"{letter}{j + 1}" for j in range(count)]


def assemble(
    y: Array, w: W, truth: dict[str, float], index: Any = None, **columns: Array | None
) -> Sample:
    """Return a sample from y, (n,), and any `columns` x, z and q, (n,) or (n, k).

    The `index` of the rows is by default the ids of `w`.
    """
    index = pd.Index(w.id_order) if index is None else index
    x, z, q = (
        None if v is None or not v.size else pd.DataFrame(v, index, names(k, v[0].size))
        for k, v in ((k, columns.get(k)) for k in "xzq")
    )
    return Sample(
        pd.Series(y, index, name="y"), x, z, q, w, pd.Series(truth, dtype=float)
    )


def geography(n: int, w: Any) -> tuple[Matrix, pd.Index]:
    """Return the user's links and ids, or those of a queen lattice of n units."""
    if w is not None:
        return read_weights(w)
    side = math.isqrt(options.count("n", n, 4))
    if side * side != n:
        raise ValueError(f"n must be a square, such as {side**2}, unless you pass w.")
    line = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(side, side))
    return read_weights(sparse.kron(line, line) - sparse.identity(n))


def ring(each_side: Array) -> Matrix:
    """Return a ring's links, where unit i has `each_side[i]` of them to each side."""
    steps = np.r_[-each_side.max() : 0, 1 : each_side.max() + 1]
    rows, which = np.nonzero(np.abs(steps) <= each_side[:, None])
    columns = (rows + steps[which]) % len(each_side)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)))


def propagate(w: Matrix, psi: float | Array, shock: Array) -> Array:
    """Return (I - diag(psi) W)^-1 shock, or refuse a psi that is not stable."""
    operator = Operator(sparse.csr_array(w))
    if operator.spectral_radius(psi) >= 1:
        raise ValueError("The spatial coefficient is outside the stable range of W.")
    return operator.solver(psi).solve(shock)


def on_links(links: Matrix, coefficient: float, shock: Array) -> Array:
    """Return (I - coefficient M)^-1 shock, where M is the links, row-standardised."""
    if not coefficient:
        return shock
    return propagate(normalised(links, "row"), coefficient, shock)


def autoregressive(innovations: Array, coefficient: float) -> Array:
    """Return stationary AR(1) series along the last axis, of the same variance."""
    series = innovations.copy()
    for t in range(1, series.shape[-1]):
        series[..., t] *= np.sqrt(1 - coefficient**2)
        series[..., t] += coefficient * series[..., t - 1]
    return series


def normal(rng: np.random.Generator, n: int, covariance: Any) -> Array:
    """Draw n rows from the normal distribution with mean zero and this covariance."""
    try:
        lower = np.linalg.cholesky(np.asarray(covariance, float))
    except np.linalg.LinAlgError as error:
        raise ValueError("corr is too large for a valid covariance matrix.") from error
    return rng.standard_normal((n, len(lower))) @ lower.T


def shocks(
    rng: np.random.Generator, n: int, covariance: Array, kind: str, wishart_df: int = 2
) -> Array:
    """Draw n rows of errors of this kind, with mean zero. Column 0 is y's error.

    They are built from normal rows with this covariance, so not every kind keeps it.
    """
    draws = normal(rng, n, covariance)
    if kind == "wishart":
        more = [normal(rng, n, covariance) for _ in range(wishart_df - 1)]
        return sum(d**2 for d in [draws, *more]) - wishart_df * covariance.diagonal()
    if kind == "t":
        return draws / np.sqrt(rng.chisquare(3, (n, 1)) / 3)
    if kind in _MIXTURES:
        shares, centres = _MIXTURES[kind]
        return draws + rng.choice(centres, (n, 1), p=shares)
    if kind == "skewed":
        # In reverse order, v is linear in the other columns plus an independent part.
        lower = np.linalg.cholesky(covariance[::-1, ::-1])
        return (((rng.chisquare(3, draws.shape) - 3) / np.sqrt(6)) @ lower.T)[:, ::-1]
    return draws
