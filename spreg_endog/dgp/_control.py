"""This module simulates the designs of the three papers on control functions."""

from typing import Any

import numpy as np
from scipy import special, stats

from .._base import options
from .._base.typing import Array, Matrix
from .._estimators.control.ranks import Ranks
from .._inputs.model_options import read_link
from .._inputs.weights.economic import weights_from
from .._inputs.weights.lazy import to_w
from .._inputs.weights.recipe import Recipe, normalised
from ._sample import (
    ERRORS,
    Sample,
    Seed,
    assemble,
    geography,
    names,
    normal,
    on_links,
    propagate,
    shocks,
)


def _economic(
    base: Matrix, ids: Any, z: Array, kernel: Any = "inverse"
) -> tuple[Matrix, Any]:
    """Return the links weighted by closeness in z, as a matrix and as weights."""
    recipe = Recipe(base, ids, z, kernel, 1.0, None, "row")
    matrix = recipe.build()[0]
    return matrix, weights_from(matrix, recipe)


def _dependence_truth(
    truth: dict[str, float], lam: float, kappa: float
) -> dict[str, float]:
    """Return the true lambda, and the coefficients on the controls' spatial lags.

    The error is correlated with z's innovation, which is eps - kappa M eps.
    """
    controls = {k: v for k, v in truth.items() if k.startswith("control_")}
    lagged = {k.replace("_", "_M_", 1): 0.0 - kappa * v for k, v in controls.items()}
    return lagged | {"lambda": lam}


def _equicorrelated(size: int, corr: float) -> Array:
    """Return the correlations of v, first, and the errors of the first stages.

    v has the correlation `corr` with each of them, and they have 0.5 with each other.
    """
    out = np.full((size, size), 0.5)
    out[0], out[:, 0] = corr, corr
    np.fill_diagonal(out, 1.0)
    return out


def endog_w(
    n: int = 361,
    *,
    rho: float = 0.2,
    corr: float = 0.8,
    errors: str = "normal",
    kernel: str = "inverse",
    n_q: int = 0,
    z_in_x: bool = False,
    x_rho: float = 0.0,
    lam: float = 0.0,
    kappa: float = 0.0,
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Simulate Qu and Lee's (2015) design, whose weights are ``1 / |z_i - z_j|``.

    ``y = rho W y + 1 + x + v`` and ``z = 1 + 0.8 x + e``, with W row-standardised.

    Parameters
    ----------
    n : int
        The number of units on a square queen lattice.
    rho : float
    corr : float
        Correlation of v and e.
    errors : {"normal", "skewed", "heteroskedastic", "omitted"}
        "skewed" uses centred chi-squares with 3 degrees of freedom. Under
        "heteroskedastic" the variance of v given e grows with ``x**2 + e**2``. Under
        "omitted", v and e are correlated through one smooth field that both leave out.
    kernel : {"inverse", "distance"}
        "inverse" is the design that the paper describes; it biases conventional
        estimates of rho up. "distance" weights by ``|z_i - z_j|`` instead, and
        gives the downward bias that its tables print.
    n_q : int
        Excluded instruments, each added to z.
    z_in_x : bool
        Add z to y, with a coefficient of one.
    x_rho : float
        Spatial dependence of x, which keeps unit variance.
    lam, kappa : float
        Spatial dependence of the error and of z's residual, on the row-standardised
        links. Fit it with ``m="links"``. `corr` is then that of their innovations.
    w : weights, optional
        Geographic links in place of the lattice; `n` is then ignored.
    seed : int or Generator, optional

    Returns
    -------
    Sample

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> dgp.endog_w(49, seed=0).w.n
    49
    """
    errors = options.choice(
        "errors", errors, ("normal", "skewed", "heteroskedastic", "omitted")
    )
    rng, (base, ids) = np.random.default_rng(seed), geography(n, w)
    n = len(ids)
    x, q = (
        rng.standard_normal(n),
        rng.standard_normal((n, options.count("n_q", n_q, 0))),
    )
    v, e = shocks(rng, n, _equicorrelated(2, corr * (errors != "omitted")), errors).T
    if x_rho:
        x = on_links(base, x_rho, x)
        x /= x.std()
    if errors == "omitted":
        field = on_links(base, 0.9, rng.standard_normal(n))
        field *= np.sqrt(abs(corr)) / field.std()
        v, e = np.sqrt(1 - abs(corr)) * np.array([v, e]) + np.outer(
            [np.sign(corr), 1], field
        )
    if errors == "heteroskedastic":
        v = corr * e + (v - corr * e) * np.sqrt(0.2 + 0.4 * x**2 + 0.4 * e**2)
    v, e = on_links(base, lam, v), on_links(base, kappa, e)
    z = 1 + 0.8 * x + q.sum(axis=1) + e
    inverse = options.choice("kernel", kernel, ("inverse", "distance")) == "inverse"
    matrix, weights = _economic(base, ids, z[:, None], "inverse" if inverse else np.abs)
    y = propagate(matrix, rho, 1 + x + z_in_x * z + v)
    truth = {"CONSTANT": 1, "x": 1, "z": z_in_x, "control_z": corr, "W_y": rho}
    truth |= {"cov_z": corr, "sigma_v": 1}
    if errors == "omitted":
        truth = {name: truth[name] for name in ("CONSTANT", "x", "z", "W_y")}
    else:
        truth |= _dependence_truth(truth, lam, kappa)
    return assemble(y, weights, truth, x=x, z=z, q=q)


_COPULA_ERRORS = (
    "normal",
    "spatial",
    "uniform",
    "beta",
    "wishart",
    "t",
    "mixture",
    "omitted",
)
_MARGINS = {
    "normal": lambda s: 2 * s,
    "gamma": lambda s: 2 * special.gammainccinv(0.5, special.ndtr(-s)),
    "exponential": lambda s: -2 * special.log_ndtr(-s),
}


def _copula_scores(
    rng: np.random.Generator, n: int, n_z: int, corr: float
) -> tuple[Array, Array]:
    """Draw the normal scores of x1, x2, each z and v; return their correlations too."""
    matrix = np.eye(n_z + 3)
    matrix[2:, 2:] = _equicorrelated(n_z + 1, corr)[::-1, ::-1]
    related = slice(0 if n_z > 1 else 1, 2)
    matrix[related, 2:-1], matrix[2:-1, related] = 0.5, 0.5
    return normal(rng, n, matrix), matrix


def copula(
    n: int = 361,
    *,
    rho: float = 0.8,
    corr: float | None = None,
    n_z: int = 1,
    z_in_x: bool = False,
    margin: str | None = None,
    errors: str = "normal",
    lam: float = 0.0,
    kappa: float = 0.0,
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Simulate Lin and Song's (2023) designs: x, z and v share a Gaussian copula.

    ``y = rho W y + 1 + 4 x1 - 2 x2 + v``, with W as in :func:`endog_w`.

    Parameters
    ----------
    n : int
        The number of units on a square queen lattice.
    rho : float
    corr : float, optional
        The correlation of v with each z's normal score: by default 0.5 for one z, and
        0.25 for two.
    n_z : {1, 2}
        Two gives their Table 2.
    z_in_x : bool
        Subtract z from y (their Table 4).
    margin : {"normal", "gamma", "exponential"}, optional
        The distribution of x2: by default normal, or gamma with `z_in_x`.
    errors : str
        "normal", or for one z a way to break the model: "spatial" x2 and z (their
        Table 5); a "uniform" or "beta" v (Table 6); a "wishart", "t" or "mixture"
        copula (Table 7); or parts of z "omitted" (Table 8).
    lam, kappa : float
        Spatial dependence of the error and of z's residual, on the row-standardised
        links. Fit it with ``m="links"``. `corr` is then that of their innovations.
    w : weights, optional
        Geographic links in place of the lattice; `n` is then ignored.
    seed : int or Generator, optional

    Returns
    -------
    Sample

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> float(dgp.copula(z_in_x=True, seed=0).truth["z"])
    -1.0
    """
    errors = options.choice("errors", errors, _COPULA_ERRORS)
    margin = margin or ("gamma" if z_in_x else "normal")
    margin = options.choice("margin", margin, tuple(_MARGINS))
    if n_z not in (1, 2) or (n_z == 2 and errors != "normal"):
        raise ValueError("n_z must be 1, or 2 with normal errors.")
    corr = 0.5 / n_z if corr is None else corr
    rng, (base, ids) = np.random.default_rng(seed), geography(n, w)
    n = len(ids)
    scores, matrix = _copula_scores(rng, n, n_z, corr)
    x = np.column_stack([scores[:, 0], _MARGINS[margin](scores[:, 1])])
    z, v = scores[:, 2:-1], scores[:, -1]
    if kappa:
        explained = scores[:, :2] @ matrix[:2, 2:-1]
        z = explained + on_links(base, kappa, z - explained)
    if errors == "spatial":
        z = on_links(base, 0.2, z)
    elif errors == "uniform":
        v = v + rng.uniform(-2, 2, n)
    elif errors == "beta":
        v = stats.beta.ppf(special.ndtr(v), 2, 1) - 2 / 3
    elif errors == "omitted":
        hidden = 0.5 * shocks(rng, n, np.eye(1), "mixture") ** 2 + rng.uniform(
            0, 10, (n, 1)
        )
        z = -0.5 * special.log_ndtr(-z) + hidden + v[:, None]
    elif errors != "normal":
        v, e = shocks(rng, n, _equicorrelated(2, corr), errors, wishart_df=4).T
        z = Ranks(e + 0.5 * scores[:, 1]).scores[:, None]
    weights_matrix, weights = _economic(base, ids, z)
    if errors == "spatial":
        x[:, 1] = propagate(weights_matrix, 0.3, x[:, 1])
    y = propagate(
        weights_matrix,
        rho,
        1 + x @ [4, -2] - z_in_x * z.sum(axis=1) + on_links(base, lam, v),
    )
    truth = {"CONSTANT": 1, "x1": 4, "x2": -2, "W_y": rho}
    truth |= dict.fromkeys(names("z", n_z), -1.0 * z_in_x)
    if errors == "normal" and not kappa:
        gammas = np.linalg.solve(matrix[:-1, :-1], matrix[:-1, -1])[2:]
        for name, gamma in zip(names("z", n_z), gammas, strict=True):
            truth |= {f"control_{name}": gamma, f"corr_{name}": corr, "sigma_v": 1}
    truth |= _dependence_truth(truth, lam, kappa)
    return assemble(y, weights, truth, x=x, z=z)


def ehsar(
    n: int = 400,
    *,
    rho: float = 0.8,
    a: float = 0.5,
    corr: float = 0.5,
    n_z: int = 1,
    z_in_x: bool = False,
    link: Any = "logistic",
    errors: str = "normal",
    economic: bool = False,
    lam: float = 0.0,
    kappa: float = 0.0,
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Simulate Lin, Song and Yang's (2022) designs: ``psi_i = rho * F(a z_i)``.

    ``y = diag(psi) W y - 1 + 4 x + v``, and z is linear in x and q.

    Parameters
    ----------
    n : int
        The number of units on a square queen lattice, row-standardised.
    rho, a : float
        ``rho=1.6, a=0`` is the ordinary model of their Table 5.
    corr : float
        The correlation of v with each first-stage error.
    n_z : {1, 2}
        Two gives their Table 2, with index ``a (z1 - z2)``.
    z_in_x : bool
        Add 2 z to y (their Table 6).
    link : {"logistic", "normal"} or frozen scipy.stats distribution
    errors : {"normal", "skewed", "wishart", "t", "mixture", "bimodal", "unimodal"}
        The joint distribution of the errors, as in their Table 3; centred.
    economic : bool
        Build W from z too, as in :func:`endog_w`.
    lam, kappa : float
        Spatial dependence of the error and of z's residual, on the row-standardised
        links. Fit it with ``m="links"``. `corr` is then that of their innovations.
    w : weights, optional
        Geographic links in place of the lattice; `n` is then ignored.
    seed : int or Generator, optional

    Returns
    -------
    Sample

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> dgp.ehsar(n_z=2, seed=0).to_frame().columns.tolist()
    ['y', 'x', 'z1', 'z2', 'q1', 'q2']
    """
    errors = options.choice("errors", errors, ERRORS)
    if n_z not in (1, 2):
        raise ValueError("n_z must be 1 or 2.")
    rng, (base, ids) = np.random.default_rng(seed), geography(n, w)
    n, of_exogenous = len(ids), np.eye(n_z + 1)
    of_exogenous[-1, -2] = of_exogenous[-2, -1] = 0.3
    exogenous = normal(rng, n, of_exogenous)
    gamma = np.array(
        [[-0.5, 0.5, 1]] if n_z == 1 else [[-0.5, -1, 1, 0.5], [0, 0.7, -1, 2]]
    )
    covariance = _equicorrelated(n_z + 1, corr)
    noise = shocks(rng, n, covariance, errors)
    z = gamma[:, 0] + exogenous @ gamma[:, 1:].T + on_links(base, kappa, noise[:, 1:])
    if economic:
        matrix, weights = _economic(base, ids, z)
    else:
        matrix = normalised(base, "row")
        weights = to_w(matrix, ids)
    slopes = np.array([a, -a])[:n_z]
    shock = (
        -1
        + 4 * exogenous[:, 0]
        + 2 * z_in_x * z.sum(axis=1)
        + on_links(base, lam, noise[:, 0])
    )
    y = propagate(matrix, rho * read_link(link)[0].cdf(z @ slopes), shock)
    truth = {"CONSTANT": -1, "x": 4, "rho": rho}
    deltas = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
    for name, slope, delta in zip(names("z", n_z), slopes, deltas, strict=True):
        truth |= {name: 2 * z_in_x, f"index_{name}": slope}
        if errors in ("normal", "skewed"):
            truth |= {f"control_{name}": delta, f"cov_{name}": corr, "sigma_v": 1}
    truth |= _dependence_truth(truth, lam, kappa)
    return assemble(y, weights, truth, x=exogenous[:, 0], z=z, q=exogenous[:, 1:])
