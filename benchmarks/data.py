"""This module builds the inputs, with no libpysal W so that they stay small."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import libpysal
import numpy as np
import pandas as pd
from scipy import sparse, spatial, special

from spreg_endog import dgp, economic_weights, panel_weights


@dataclass(frozen=True)
class Problem:
    y: Any
    x: Any
    z: Any
    q: Any
    w: Any


def rows(links: Any) -> Any:
    links = sparse.csr_array(links)
    scaled = sparse.csr_array(sparse.diags(1 / links.sum(axis=1)) @ links)
    return scaled.sorted_indices()


def queen(n: int) -> Any:
    side = round(n**0.5)
    line = sparse.diags([1.0, 1.0, 1.0], [-1, 0, 1], shape=(side, side))
    return rows(sparse.kron(line, line) - sparse.identity(side * side))


def kernel(n: int) -> Any:
    """Return a triangular kernel on the lattice, with 24 neighbours for each unit."""
    side = round(n**0.5)
    line = sparse.diags(
        [1 / 3, 2 / 3, 1, 2 / 3, 1 / 3], range(-2, 3), shape=(side, side)
    )
    return sparse.kron(line, line, "csr")


def _points(n: int) -> Any:
    return np.random.default_rng(1).uniform(size=(n, 2))


def nearest(n: int, k: int = 6) -> Any:
    found = spatial.KDTree(_points(n)).query(_points(n), k + 1)[1][:, 1:]
    return rows((np.ones(n * k), found.ravel(), np.arange(0, n * k + 1, k)))


def inverse_distance(n: int) -> Any:
    return rows(spatial.distance.squareform(1 / spatial.distance.pdist(_points(n))))


def _undirected(one: Any, other: Any, n: int) -> Any:
    apart = one != other
    links = sparse.csr_array((np.ones(apart.sum()), (one[apart], other[apart])), (n, n))
    return rows(((links + links.T) > 0).astype(float))


def random_network(n: int) -> Any:
    """Return weights in which each unit picks five others at random."""
    picks = np.random.default_rng(1).integers(0, n, 5 * n)
    return _undirected(np.arange(5 * n) // 5, picks, n)


def small_world(n: int) -> Any:
    """Return a ring with three neighbours a side, and a tenth of its links rewired."""
    rng, units = np.random.default_rng(1), np.arange(3 * n) // 3
    near, far = (units + 1 + np.arange(3 * n) % 3) % n, rng.integers(0, n, 3 * n)
    return _undirected(units, np.where(rng.random(3 * n) < 0.1, far, near), n)


def scale_free(n: int) -> Any:
    """Return weights in which each new unit picks three, by their numbers of links."""
    ends = [0, 1]
    for k, draw in enumerate(np.random.default_rng(1).random(3 * (n - 2)).tolist()):
        ends += [2 + k // 3, ends[int(draw * (2 + k // 3 * 6))]]
    return _undirected(np.array(ends[::2]), np.array(ends[1::2]), n)


def tree(n: int) -> Any:
    """Return weights in which each new unit picks one earlier unit."""
    units = np.arange(1, n)
    return _undirected(units, np.random.default_rng(1).integers(0, units), n)


def groups(n: int) -> Any:
    """Return weights that link all the members of groups of 10 to 30."""
    sizes = np.random.default_rng(1).integers(10, 31, n // 10)
    codes = np.repeat(np.arange(len(sizes)), sizes)[:n]
    codes[-1] = codes[-2]
    member = sparse.csr_array((np.ones(n), codes, np.arange(n + 1)))
    return rows(member @ member.T - sparse.identity(n))


NETWORKS = {
    "random": random_network,
    "small-world": small_world,
    "scale-free": scale_free,
    "tree": tree,
    "groups": groups,
}


def _reduced_form(w: Any, psi: Any, rho: float, shock: Any) -> Any:
    y = shock
    for _ in range(int(np.log(1e-9) / np.log(rho)) + 10):
        y = shock + psi * (w @ y)
    return y


def simulate(
    w: Any,
    rho: float = 0.5,
    *,
    n_q: int = 2,
    dummies: int = 0,
    varying: bool = False,
    dependent: bool = False,
    built: bool = False,
) -> Problem:
    """Draw two regressors and one endogenous z. With `varying`, psi averages rho.

    With `built`, w is built from z. With `dependent` it is too, and lambda is 0.5 and
    kappa 0.7.
    """
    n, rng = w.shape[0], np.random.default_rng(0)
    x, q, e = rng.normal(size=(n, 2)), rng.normal(size=(n, n_q)), rng.normal(size=n)
    v = 0.5 * e + rng.normal(size=n)
    if dependent:
        v, e = _reduced_form(w, 0.5, 0.5, v), _reduced_form(w, 0.7, 0.7, e)
    z = 0.5 * x[:, 0] + q @ 0.7 ** np.arange(n_q) + e
    if built or dependent:
        w = alike(w, z)
    psi = 1.6 * rho * special.expit(0.5 * z) if varying else rho
    y = _reduced_form(w, psi, rho, 1 + x.sum(axis=1) + v)
    if dummies:
        groups = np.arange(n) * (dummies + 1) // n
        x = np.hstack([x, groups[:, None] == np.arange(1, dummies + 1)])
    return Problem(y[:, None], x, z[:, None], q, w)


def all_pairs(n: int) -> Problem:
    """Return a problem in which every pair is linked, by closeness in z."""
    return simulate(rows(1 - np.eye(n)), 0.4, built=True)


def house(folder: Path) -> Problem:
    """Read spData's Lucas County sales, from house.csv and house_LO_nb.gal."""
    data = pd.read_csv(folder / "house.csv")
    w = rows(libpysal.io.open(str(folder / "house_LO_nb.gal")).read().sparse)
    x = data[["age", "beds"]].assign(lot=np.log(data["lotsize"]))
    parts = np.log(data[["price"]]), x, np.log(data[["TLA"]]), data[["rooms", "baths"]]
    return Problem(*(part.to_numpy(float) for part in parts), w)


def ncovr(folder: Path) -> tuple[Problem, Any]:
    """Read geodaData's homicides as a panel. Also return one period's W."""
    wide = pd.read_csv(folder / "ncovr.csv").rename_axis("unit").reset_index()
    long = pd.wide_to_long(wide, ["HR", "RD", "PS", "UE"], "unit", "year")
    w = rows(libpysal.io.open(str(folder / "ncovr_queen.gal")).read().sparse)
    return Problem(
        long.HR, long[["PS", "UE"]], long.RD, None, panel_weights(w, long.index)
    ), w


def cigar(folder: Path) -> tuple[Problem, Any]:
    """Read plm's cigarette demand, with W from borders and income, and the borders."""
    long = pd.read_csv(folder / "cigar.csv").sort_values(["year", "state"])
    long = long.set_index(["state", "year"]).rename_axis(["unit", "period"])
    borders = (
        pd.read_csv(folder / "cigar_w.csv")
        .pivot(index="from", columns="to", values="weight")
        .fillna(0)
    )
    w = economic_weights(panel_weights(borders, long.index), long.logy, floor=0.02)
    problem = Problem(long.logc, long[["logp", "logpmin"]], long.logy, None, w)
    return problem, rows(borders.to_numpy())


def panel(n: int, periods: int) -> Problem:
    """Return a panel in which each period's W is built from its z."""
    index = pd.MultiIndex.from_product(
        [range(periods), range(n)], names=["period", "unit"]
    )
    index, links = index.swaplevel(), queen(n)
    p = simulate(sparse.block_diag([links] * periods, "csr"))
    w = economic_weights(panel_weights(links, index), p.z, floor=0.1)
    return Problem(p.y, p.x, p.z, p.q, w)


def lagged(n: int) -> Problem:
    """Return a panel of twenty periods after the first, with lagged y in the model."""
    s = dgp.panel(n, 21, rho=0.3, gamma=0.4, seed=0)
    return Problem(s.y, s.x, s.z, s.q, s.w)


def dynamic(n: int) -> Problem:
    """Return the same panel, with a z that depends on lagged y and lagged z."""
    s = dgp.panel(n, 21, rho=0.3, gamma=0.4, z_past=0.5, feedback=0.2, seed=0)
    return Problem(s.y, s.x, s.z, s.q, s.w)


def with_factor(n: int) -> Problem:
    s = dgp.panel(n, 20, rho=0.3, factors=1, seed=0)
    return Problem(s.y, s.x, s.z, s.q, s.w)


def as_w(matrix: Any) -> Any:
    """Return a libpysal W that has built its sparse form, as after any spreg fit."""
    w = libpysal.weights.WSP(sparse.csr_matrix(matrix)).to_W(silence_warnings=True)
    assert w.sparse.shape == matrix.shape
    return w


def with_w(problem: Problem) -> Problem:
    return replace(problem, w=as_w(problem.w))


def blocks(n: int, side: int) -> Any:
    """Return the number of each cell's square block, on a square lattice of n cells."""
    width = math.isqrt(n)
    row, column = np.divmod(np.arange(n), width)
    return row // side * width + column // side


def with_second(p: Problem, second: Any, rho: float = 0.5) -> Problem:
    """Return the problem with y redrawn from 0.3 W plus 0.2 times a second matrix."""
    shock = p.y[:, 0] - rho * (p.w @ p.y[:, 0])
    y = _reduced_form(0.6 * p.w + 0.4 * second, 0.5, 0.5, shock)
    return replace(p, y=y[:, None], w=[p.w, second])


def alike(w: Any, z: Any) -> Any:
    """Return W's links, weighted by closeness in z."""
    gaps = np.abs(np.repeat(z, np.diff(w.indptr)) - z[w.indices])
    return rows((1 / np.maximum(gaps, 0.1), w.indices, w.indptr))
