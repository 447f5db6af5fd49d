"""Inputs for the benchmarks, built without a libpysal W so that they stay small."""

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
    """A triangular kernel on the lattice that reaches 24 neighbours."""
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
    """Each unit picks five others."""
    picks = np.random.default_rng(1).integers(0, n, 5 * n)
    return _undirected(np.arange(5 * n) // 5, picks, n)


def small_world(n: int) -> Any:
    """A ring with three neighbours a side, and a tenth of the links rewired."""
    rng, units = np.random.default_rng(1), np.arange(3 * n) // 3
    near, far = (units + 1 + np.arange(3 * n) % 3) % n, rng.integers(0, n, 3 * n)
    return _undirected(units, np.where(rng.random(3 * n) < 0.1, far, near), n)


def scale_free(n: int) -> Any:
    """Each new unit picks three earlier ones, in proportion to their links."""
    ends = [0, 1]
    for k, draw in enumerate(np.random.default_rng(1).random(3 * (n - 2)).tolist()):
        ends += [2 + k // 3, ends[int(draw * (2 + k // 3 * 6))]]
    return _undirected(np.array(ends[::2]), np.array(ends[1::2]), n)


def tree(n: int) -> Any:
    """Each new unit picks an earlier one."""
    units = np.arange(1, n)
    return _undirected(units, np.random.default_rng(1).integers(0, units), n)


def groups(n: int) -> Any:
    """Classrooms of 10 to 30, in which all are linked."""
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


def _spread(w: Any, psi: Any, rho: float, shock: Any) -> Any:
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
    """Two regressors, one endogenous z; with `varying`, psi averages rho.

    With `built`, w is built from z. With `dependent` it is too, and lambda is 0.5 and
    kappa 0.7.
    """
    n, rng = w.shape[0], np.random.default_rng(0)
    x, q, e = rng.normal(size=(n, 2)), rng.normal(size=(n, n_q)), rng.normal(size=n)
    v = 0.5 * e + rng.normal(size=n)
    if dependent:
        v, e = _spread(w, 0.5, 0.5, v), _spread(w, 0.7, 0.7, e)
    z = 0.5 * x[:, 0] + q @ 0.7 ** np.arange(n_q) + e
    if built or dependent:
        w = alike(w, z)
    psi = 1.6 * rho * special.expit(0.5 * z) if varying else rho
    y = _spread(w, psi, rho, 1 + x.sum(axis=1) + v)
    if dummies:
        groups = np.arange(n) * (dummies + 1) // n
        x = np.hstack([x, groups[:, None] == np.arange(1, dummies + 1)])
    return Problem(y[:, None], x, z[:, None], q, w)


def all_pairs(n: int) -> Problem:
    """Every pair is linked, by closeness in z."""
    return simulate(rows(1 - np.eye(n)), 0.4, built=True)


def house(folder: Path) -> Problem:
    """spData's Lucas County sales, as house.csv and house_LO_nb.gal."""
    data = pd.read_csv(folder / "house.csv")
    w = rows(libpysal.io.open(str(folder / "house_LO_nb.gal")).read().sparse)
    x = data[["age", "beds"]].assign(lot=np.log(data["lotsize"]))
    parts = np.log(data[["price"]]), x, np.log(data[["TLA"]]), data[["rooms", "baths"]]
    return Problem(*(part.to_numpy(float) for part in parts), w)


def ncovr(folder: Path) -> tuple[Problem, Any]:
    """geodaData's homicides as a panel, from ncovr.csv and its GAL file; and one W."""
    wide = pd.read_csv(folder / "ncovr.csv").rename_axis("unit").reset_index()
    long = pd.wide_to_long(wide, ["HR", "RD", "PS", "UE"], "unit", "year")
    w = rows(libpysal.io.open(str(folder / "ncovr_queen.gal")).read().sparse)
    return Problem(
        long.HR, long[["PS", "UE"]], long.RD, None, panel_weights(w, long.index)
    ), w


def cigar(folder: Path) -> tuple[Problem, Any]:
    """plm's cigarette demand, with W from borders and income; and the borders."""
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
    """Each period's W is built from its z."""
    index = pd.MultiIndex.from_product(
        [range(periods), range(n)], names=["period", "unit"]
    )
    index, links = index.swaplevel(), queen(n)
    p = simulate(sparse.block_diag([links] * periods, "csr"))
    w = economic_weights(panel_weights(links, index), p.z, floor=0.1)
    return Problem(p.y, p.x, p.z, p.q, w)


def lagged(n: int) -> Problem:
    """Twenty periods after the first, with a y that responds to its past."""
    s = dgp.panel(n, 21, rho=0.3, gamma=0.4, seed=0)
    return Problem(s.y, s.x, s.z, s.q, s.w)


def dynamic(n: int) -> Problem:
    """The same, with a z that responds to both pasts."""
    s = dgp.panel(n, 21, rho=0.3, gamma=0.4, z_past=0.5, feedback=0.2, seed=0)
    return Problem(s.y, s.x, s.z, s.q, s.w)


def with_factor(n: int) -> Problem:
    s = dgp.panel(n, 20, rho=0.3, factors=1, seed=0)
    return Problem(s.y, s.x, s.z, s.q, s.w)


def as_w(matrix: Any) -> Any:
    """A libpysal W that has built its sparse form, as after any spreg fit."""
    w = libpysal.weights.WSP(sparse.csr_matrix(matrix)).to_W(silence_warnings=True)
    assert w.sparse.shape == matrix.shape
    return w


def with_w(problem: Problem) -> Problem:
    return replace(problem, w=as_w(problem.w))


def blocks(n: int, side: int) -> Any:
    """Each cell's square block, on a square lattice of n cells."""
    width = math.isqrt(n)
    row, column = np.divmod(np.arange(n), width)
    return row // side * width + column // side


def with_second(p: Problem, second: Any, rho: float = 0.5) -> Problem:
    """The problem's shocks, spread by 0.3 W and 0.2 of a second matrix."""
    shock = p.y[:, 0] - rho * (p.w @ p.y[:, 0])
    y = _spread(0.6 * p.w + 0.4 * second, 0.5, 0.5, shock)
    return replace(p, y=y[:, None], w=[p.w, second])


def alike(w: Any, z: Any) -> Any:
    """W's links, weighted by closeness in z."""
    gaps = np.abs(np.repeat(z, np.diff(w.indptr)) - z[w.indices])
    return rows((1 / np.maximum(gaps, 0.1), w.indices, w.indptr))
