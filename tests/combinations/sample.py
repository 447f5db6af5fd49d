"""This module simulates a draw's map and variables.

Here units and periods are numbered from zero, and rows are sorted by unit and period.
`case.py` gives them names and another order.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from .choices import ehsar, gs2sls


@dataclass(frozen=True)
class Sample:
    """A sample has its variables, each unit's place, and units-by-units matrices.

    `blanks` marks, for some columns of the table, the values that the user lacks.
    """

    table: pd.DataFrame
    points: np.ndarray
    matrices: dict
    blanks: pd.DataFrame


def _nearest(distance, k):
    """Link each unit to its k nearest."""
    ranks = distance.argsort(axis=1).argsort(axis=1)
    return 1.0 * ((ranks > 0) & (ranks <= k))


def _map(draw):
    """Return the units' places in the unit square, and the matrices among them."""
    n, rng = draw.units, draw.rng("map")
    side = int(np.ceil(np.sqrt(n)))
    cells = np.column_stack(np.divmod(np.arange(n), side))
    points = (cells + rng.uniform(0.05, 0.95, (n, 2))) / side
    distance = cdist(points, points)
    if draw.links == "lattice":
        links = 1.0 * (cdist(cells, cells, "chebyshev") == 1)
    elif draw.links == "nearest":
        links = np.maximum(_nearest(distance, 4), _nearest(distance, 4).T)
    elif draw.links == "directed":
        links = _nearest(distance * rng.uniform(0.3, 1, (n, n)), 3)
    else:
        links = (1 - np.eye(n)) / (distance + np.eye(n))
    if draw.islands:
        islands = [0] if draw.islands == "first" else rng.choice(n, 3, replace=False)
        links[islands] = links[:, islands] = 0
    matrices = {
        "links": links,
        "borders": _nearest(distance, 6),
        "kernel": (1 - distance * side / 2).clip(0),
    }
    return points, matrices


def _groups(draw, points):
    """Return each unit's labels. A block is small, and a batch ignores the map."""
    n, rng = draw.units, draw.rng("groups")
    blocks = int(np.sqrt(n / 2.5))
    return pd.DataFrame(
        {
            "region": (points * 3).astype(int) @ [3, 1],
            "block": (points * blocks).astype(int) @ [blocks, 1],
            "batch": rng.permutation(n) % max(n // 3, 12),
            "side": np.where(points[:, 1] < 0.5, "west", "east"),
        }
    )


def _errors(draw, table, borders):
    """Return the errors that are independent of z, as units by periods."""
    rng, size = draw.rng("errors"), (draw.units, draw.periods or 1)
    errors = rng.normal(size=size)
    if draw.errors == "unequal":
        errors *= np.exp(0.4 * table.x1.to_numpy().reshape(size))
    elif draw.errors == "skewed":
        errors = rng.exponential(size=size) - 1
    elif draw.errors == "dependent":
        errors = np.linalg.solve(np.eye(draw.units) - 0.4 * borders / 6, errors)
    if draw.factors:
        errors += 1.5 * np.outer(rng.normal(size=size[0]), rng.normal(size=size[1]))
    return errors


def _blanks(draw, n):
    """Mark a few of the n rows in each column that has missing values."""
    rng, names = draw.rng("blanks"), draw.blanks or []
    count = 2 if len(names) > 1 else 6
    return pd.DataFrame({name: rng.permutation(n) < count for name in names}, range(n))


def simulate(draw):
    """Return the sample. Its y is still without spillovers: see `add_spillovers`."""
    points, matrices = _map(draw)
    rng, periods = draw.rng("variables"), draw.periods or 1
    n = draw.units * periods
    unit, period = np.divmod(np.arange(n), periods)
    names = ["x1", "x2", "q1", "q2", "q3"]
    table = pd.DataFrame(rng.normal(size=(n, 5)), columns=names)
    table = table.assign(unit=unit, period=period, year=2001 + period, trend=period)
    table = table.join(_groups(draw, points), on="unit")
    table["kind"] = rng.choice(["farm", "mill", "shop"], n)
    effect = rng.normal(size=draw.units)[unit] * (0.5 if draw.periods else 0)
    shocks = rng.normal(size=(2, n))
    table["x1"] += effect
    table["z1"] = 0.4 * table.x1 + table.q1 + 0.4 * table.q3 + shocks[0] + effect
    table["z2"] = 0.4 * table.x2 + table.q2 + shocks[1]
    # The copula needs a z that is not normal.
    table["z1"] += 0.15 * table.z1.clip(lower=0) ** 2
    errors = 0.6 * _errors(draw, table, matrices["borders"]).ravel()
    table["y"] = 1 + table.x1 - table.x2 + effect + 0.4 * shocks[0] + errors
    if draw.n_z and (draw.z_in_x or gs2sls(draw)):
        table["y"] += 0.5 * table.z1
    sizes = draw.rng("weights")
    table["people"] = 900 * sizes.lognormal(0, 0.7, draw.units)[unit]
    table["workers"] = table.people * sizes.lognormal(0, 0.3, n)
    table = table[rng.random(n) >= (draw.holes or 0)].reset_index(drop=True)
    return Sample(table, points, matrices, _blanks(draw, len(table)))


def add_spillovers(draw, sample, w):
    """Return the sample with y solved from the model, for a dense rows-by-rows w."""
    table = sample.table
    radius = np.abs(np.linalg.eigvals(w)).max() if draw.normalize != "row" else 1
    psi = np.full(len(w), 0.35)
    if ehsar(draw):
        psi = 0.7 / (1 + np.exp(-table.z1.to_numpy()))
    process = np.eye(len(w)) - psi[:, None] * w / radius
    if draw.time_lag:
        unit, period = table.unit.to_numpy(), table.period.to_numpy()
        process -= 0.25 * ((unit[:, None] == unit) & (period[:, None] == period + 1))
    y = np.linalg.solve(process, table.y.to_numpy())
    return replace(sample, table=table.assign(y=y))
