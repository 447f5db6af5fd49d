"""This module simulates a panel with two-way effects, whose weights change with z."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.typing import Array, Matrix
from .._inputs.panel.block_weights import panel_weights
from .._inputs.weights.economic import weights_from
from .._inputs.weights.lazy import to_w
from .._inputs.weights.read_weights import read_weights
from .._inputs.weights.recipe import Recipe
from ._sample import Sample, Seed, assemble, geography, on_links, propagate


def panel(
    n: int = 144,
    periods: int = 5,
    *,
    rho: float = 0.4,
    corr: float = 0.5,
    gamma: float = 0.0,
    theta: float = 0.0,
    lam: float = 0.0,
    kappa: float = 0.0,
    missing: float = 0.0,
    z_past: float = 0.0,
    feedback: float = 0.0,
    serial: float = 0.0,
    factors: int = 0,
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Simulate Qu and Lee's design over time, on a (unit, period) index.

    ``y = rho W y + gamma L y + theta L W y + x + effects + v`` and
    ``z = z_past L z + feedback L y + 0.8 x + q + effects + e``, where L shifts by one
    period. Each period's W weights the links by ``1 / max(|dz|, 0.1)``. The effects
    are correlated with x.

    Parameters
    ----------
    n : int
        The number of units on a square queen lattice.
    periods : int
        With time lags, the first period only supplies the lags.
    rho, gamma, theta : float
        The coefficients on Wy, on last period's y, and on last period's Wy.
    corr : float
        The correlation of the innovations of v and e.
    lam, kappa : float
        Spatial dependence of v and of e, on the row-standardised links.
    missing : float
        The share of rows left out at random, which unbalances the panel. An absent
        unit is nobody's neighbour, and resumes from where it left off.
    z_past, feedback : float
        z's coefficients on its own last value, and on y's.
    serial : float
        The autocorrelation over time of the part of v that e does not explain.
    factors : int
        The number of common factors in y, x and z, whose loadings are smooth in space.
    w : weights, optional
        Links in place of the lattice; `n` is then ignored.
    seed : int or Generator, optional

    Returns
    -------
    Sample

    Examples
    --------
    >>> from spreg_endog import dgp
    >>> dgp.panel(49, 3, seed=0).y.index.names
    FrozenList(['unit', 'period'])
    """
    rng, (base, ids) = np.random.default_rng(seed), geography(n, w)
    if not 0 <= missing < 1:
        raise ValueError("missing must be a share below 1.")
    if not abs(serial) < 1:
        raise ValueError("serial must be between -1 and 1.")
    # Ten early periods bring a dynamic process near its steady state.
    early = 10 if gamma or theta or z_past or feedback or serial else 0
    n = len(ids)
    times = np.arange(-early, options.count("periods", periods, 2))
    index = pd.MultiIndex.from_product(
        [times, ids], names=["period", "unit"]
    ).swaplevel()
    present = rng.uniform(size=len(index)) >= missing
    unit = np.tile(np.arange(n), len(times))[present]
    time = np.repeat(times, n)[present]
    links, index = read_weights(panel_weights(to_w(base, ids), index[present]))
    effects = (
        rng.standard_normal((n, 2))[unit]
        + rng.standard_normal((len(times), 2))[time + early]
    )
    x, q, e, xi = rng.standard_normal((4, len(index)))
    x = x + 0.5 * effects[:, 0]
    for _ in range(options.count("factors", factors, 0)):
        common = _loadings(base, rng)[unit] * rng.normal(size=(len(times), 1))[time]
        x += common[:, 2]
        effects += common[:, :2]
    by_period = [np.flatnonzero(time == t) for t in times]
    if serial:
        last = rng.standard_normal(n)
        for rows in by_period:
            xi[rows] = serial * last[unit[rows]] + np.sqrt(1 - serial**2) * xi[rows]
            last[unit[rows]] = xi[rows]
    z = 0.8 * x + q + effects[:, 1] + on_links(links, kappa, e)
    v = corr * e + np.sqrt(1 - corr**2) * xi
    shock = x + effects[:, 0] + on_links(links, lam, v)

    recipe = Recipe(links, index, z[:, None], "inverse", 1.0, 0.1, "row")
    y = np.empty(len(index))
    # These are the terms that a unit's last period adds to its next y and z.
    to_y, to_z = np.zeros((2, n))
    blocks = []
    for rows in by_period:
        z[rows] += to_z[unit[rows]]
        now = replace(recipe, base=links[rows][:, rows], z=z[rows, None])
        blocks.append(now.build().matrix)
        y[rows] = propagate(blocks[-1], rho, shock[rows] + to_y[unit[rows]])
        to_y[unit[rows]] = gamma * y[rows] + theta * (blocks[-1] @ y[rows])
        to_z[unit[rows]] = z_past * z[rows] + feedback * y[rows]

    kept = np.flatnonzero(time >= 0)
    recipe = replace(
        recipe,
        base=links[kept][:, kept],
        ids=index[kept].remove_unused_levels(),
        z=z[kept, None],
    )
    truth = {
        "x": 1,
        "L_y": gamma,
        "LW_y": theta,
        "control_z": corr,
        "control_M_z": 0.0 - corr * kappa,
    }
    truth |= {"W_y": rho, "lambda": lam}
    if z_past or feedback:
        truth["L_z"] = 0.0
    weights = weights_from(recipe.build().matrix, recipe)
    return assemble(
        y[kept], weights, truth, recipe.ids, x=x[kept], z=z[kept], q=q[kept]
    )


def _loadings(links: Matrix, rng: np.random.Generator) -> Array:
    """Draw the loadings of y, z and x on one factor, of shape (units, 3).

    They share a field that is smooth in space, to which z and x add noise of their own.
    """
    field = on_links(links, 0.9, rng.normal(size=links.shape[0]))
    field = (field - field.mean()) / field.std()
    of_z_and_x = 0.5 * (field[:, None] + rng.normal(size=(len(field), 2)))
    return np.column_stack([field, of_z_and_x])
