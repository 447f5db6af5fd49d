"""This module plants a known spillover on real maps.

Errors that are drawn from a model flatter it. Here the error v and z are two real
variables, with whatever dependence they have, and W is built from that z. Then

    y = 0.3 W y + 0.7 (x1 + x2) + v.

Each sample takes another map and another pair of variables.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import sparse, spatial, stats

from .. import datasets, economic_weights
from .._base.typing import Array, Matrix
from ..dgp import Sample
from ..dgp._sample import Seed, assemble, autoregressive, on_links, propagate
from ._fitting import panel_index

RHO = 0.3
SLOPE = 0.7
# Two variables that are more closely correlated than this are not used together.
_MOST_CORRELATED = 0.8


@dataclass(frozen=True)
class Region:
    """A region has n units, with their links, distances and real variables.

    `variables` has a row for each unit or, in a panel, for each unit and period.
    """

    links: Matrix
    distances: Array
    variables: Array
    periods: int = 1


@cache
def _county_map() -> tuple[Matrix, Array, Array]:
    """Return the links, coordinates and variables of all the counties."""
    counties = datasets.load("counties")
    east = counties["LON"] * np.cos(np.radians(counties["LAT"].mean()))
    variables = counties.filter(regex=r"^(?!HC|PO\d)[A-Z]+\d\d$").to_numpy()
    links = sparse.csr_array(datasets.load_links("counties").sparse, dtype=float)
    return links, np.column_stack([east, counties["LAT"]]), variables


def counties(rng: np.random.Generator, n: int = 400) -> Region:
    """Return the n counties that are nearest to a random one, but for any islands."""
    links, points, variables = _county_map()
    distances = np.linalg.norm(points - rng.choice(points), axis=1)
    rows = np.argsort(distances)[:n]
    rows = rows[links[rows][:, rows].sum(axis=1) > 0]
    distances = spatial.distance.cdist(points[rows], points[rows])
    return Region(links[rows][:, rows], distances, variables[rows])


@cache
def _country_map() -> tuple[Array, Array]:
    """Return the countries' distances, and their logged variables by year."""
    table = datasets.load("pwt").set_index(["isocode", "year"])
    pairs = datasets.load("trade").pivot_table("dist", "exporter", "importer", "first")
    codes = pairs.index.intersection(table.index.unique("isocode"))
    columns = ["rgdpna", "rgdpo", "pop", "emp", "hc", "rnna", "csh_i"]
    logs = np.log(table.loc[codes, columns].clip(lower=0.01).to_numpy())
    return pairs.loc[codes, codes].to_numpy(), logs.reshape(
        len(codes), -1, len(columns)
    )


def countries(rng: np.random.Generator, periods: int = 15) -> Region:
    """Return a panel of countries over a random run of years, net of both effects.

    Each country is linked to its five nearest.
    """
    distances, logs = _country_map()
    first = rng.integers(logs.shape[1] - periods + 1)
    logs = logs[:, first : first + periods]
    logs = logs - logs.mean(axis=0)
    logs = logs - logs.mean(axis=1, keepdims=True)
    others = np.where(np.eye(len(logs)), np.inf, distances)
    links = sparse.csr_array(1.0 * (others <= np.sort(others)[:, [4]]))
    return Region(links, distances, logs.reshape(-1, logs.shape[2]), periods)


def _unlike(rng: np.random.Generator, variables: Array, count: int) -> Array:
    """Draw standardised variables of which no two are closely correlated."""
    while True:
        drawn = stats.zscore(rng.choice(variables, count, replace=False, axis=1))
        if np.abs(np.corrcoef(drawn.T) - np.eye(count)).max() < _MOST_CORRELATED:
            return np.asarray(drawn)


def _random_x(rng: np.random.Generator, region: Region, kind: str) -> Array:
    """Draw one standardised regressor. In a panel it is also AR(0.7) over time.

    A "short" x is (I - 0.5 M)^-1 e. A "regional" x is mostly a field that is smoothed
    by a Gaussian kernel, whose scale is a third of the median distance.
    """
    e, noise = rng.standard_normal((2, len(region.distances), region.periods))
    e = autoregressive(e, 0.7)
    if kind == "short":
        field = on_links(region.links, 0.5, e)
    else:
        scaled = 3 * region.distances / np.median(region.distances)
        field = 0.9 * stats.zscore(np.exp(-(scaled**2) / 2) @ e) + 0.44 * noise
    return np.asarray(stats.zscore(field.ravel()))


def planted(
    region: Region, rng: np.random.Generator, x: str = "short", lag_of_x: float = 0.0
) -> Sample:
    """Plant the spillover in a region.

    `x` is "short", "regional" or "real". A real x is two more of the region's
    variables, and the error is then made orthogonal to them. `lag_of_x` is the
    coefficient of W x1.
    """
    v, z, *real = _unlike(rng, region.variables, 4 if x == "real" else 2).T
    regressors = np.column_stack(real or [_random_x(rng, region, x) for _ in range(2)])
    if real:
        v = stats.zscore(v - regressors @ np.linalg.lstsq(regressors, v, rcond=None)[0])
    n = len(region.distances)
    index = pd.RangeIndex(n) if region.periods == 1 else panel_index(n, region.periods)
    w = economic_weights(region.links, pd.Series(z, index, name="z"), floor=0.1)
    matrix = sparse.csr_array(w.sparse)
    mean = SLOPE * regressors.sum(axis=1) + lag_of_x * (matrix @ regressors[:, 0])
    y = propagate(matrix, RHO, mean + v)
    truth = {"x1": SLOPE, "x2": SLOPE, "W_y": RHO}
    return assemble(y, w, truth, index, x=regressors, z=z[:, None])


def on_counties(x: str = "short", lag_of_x: float = 0.0, seed: Seed = None) -> Sample:
    """Plant the spillover in 400 counties."""
    rng = np.random.default_rng(seed)
    return planted(counties(rng), rng, x, lag_of_x)


def on_countries(seed: Seed = None) -> Sample:
    """Plant the spillover in a panel of countries."""
    rng = np.random.default_rng(seed)
    return planted(countries(rng), rng)
