"""A panel with unit and period effects, whose weights change with z."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._inputs.lazy import to_w
from .._inputs.recipe import Recipe, normalised
from .._inputs.spatial import read_weights
from .._inputs.weights import panel_weights, weights_from
from ._sample import Sample, Seed, geography, propagate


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
    w: Any = None,
    seed: Seed = None,
) -> Sample:
    """Qu and Lee's design over time, on a (unit, period) index.

    ``y = rho W y + gamma L y + theta L W y + x + effects + v`` and
    ``z = 0.8 x + q + effects + e``, where L shifts by one period. Each period's W
    weights the links by ``1 / max(|dz|, 0.1)``. The effects are correlated with x.

    Parameters
    ----------
    n : int
        Units of a square queen lattice.
    periods : int
        With time lags, the first only supplies them.
    rho, gamma, theta : float
    corr : float
        Of the innovations of v and e.
    lam, kappa : float
        Spatial dependence of v and of e, on the row-standardised links.
    missing : float
        The share of rows left out at random, which unbalances a static panel.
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
    if not 0 <= missing < 1 or (missing and (gamma or theta)):
        raise ValueError("missing must be a share below 1, and 0 with time lags.")
    # Ten early periods bring a dynamic process near its steady state.
    early, n = 10 * bool(gamma or theta), len(ids)
    times = np.arange(-early, options.count("periods", periods, 2))
    index = pd.MultiIndex.from_product(
        [times, ids], names=["period", "unit"]
    ).swaplevel()
    present = rng.uniform(size=len(index)) >= missing
    unit, time = (
        np.tile(np.arange(n), len(times))[present],
        np.repeat(times, n)[present],
    )
    links, index = read_weights(panel_weights(to_w(base, ids), index[present]))
    effects = (
        rng.standard_normal((n, 2))[unit]
        + rng.standard_normal((len(times), 2))[time + early]
    )
    x, q, e, xi = rng.standard_normal((4, len(index)))
    x, m = x + 0.5 * effects[:, 0], normalised(links, "row")
    z = 0.8 * x + q + effects[:, 1] + (propagate(m, kappa, e) if kappa else e)
    v = corr * e + np.sqrt(1 - corr**2) * xi
    shock = x + effects[:, 0] + (propagate(m, lam, v) if lam else v)
    recipe = Recipe(links, index, z[:, None], "inverse", 1.0, 0.1, "row")
    matrix, y, carried = recipe.build()[0], np.empty(len(index)), 0.0
    for rows in (np.flatnonzero(time == t) for t in times):
        block = matrix[rows][:, rows]
        y[rows] = propagate(block, rho, shock[rows] + carried)
        carried = gamma * y[rows] + theta * (block @ y[rows]) if early else 0.0

    kept = np.flatnonzero(time >= 0)
    recipe = replace(
        recipe,
        base=links[kept][:, kept],
        ids=index[kept].remove_unused_levels(),
        z=z[kept, None],
    )
    frame = (
        pd.DataFrame({"y": y, "x": x, "z": z, "q": q}).iloc[kept].set_axis(recipe.ids)
    )
    truth = {
        "x": 1,
        "L_y": gamma,
        "LW_y": theta,
        "control_z": corr,
        "control_M_z": 0.0 - corr * kappa,
    }
    truth |= {"W_y": rho, "lambda": lam}
    weights = weights_from(matrix[kept][:, kept], recipe)
    return Sample(
        frame["y"],
        frame[["x"]],
        frame[["z"]],
        frame[["q"]],
        weights,
        pd.Series(truth, dtype=float),
    )
