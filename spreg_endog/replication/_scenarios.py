"""This module studies whether a scenario's intervals cover the true change.

On a square lattice, a policy raises x and z by one in the top third of the rows; in a
panel, from the third period on. The truth is the same world solved again, with the
true coefficients and the same shocks.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from .. import MonteCarloResult, dgp, economic_weights
from .._base.coefficients import critical_value
from .._base.typing import Array, Matrix
from ..dgp import Sample
from ..dgp._sample import Seed, geography
from ._fitting import EHSAR, GM, ML, TWO_WAY, as_estimates, true_psi
from ._study import Estimators, Figures, Study, TableRow, bold_coverage

_FIRST_TREATED_PERIOD = 2


@dataclass(frozen=True, kw_only=True)
class _Policy(Sample):
    """This is a sample with the policy's x and z, and the true changes in y."""

    new_x: pd.DataFrame
    new_z: pd.DataFrame
    change: Array
    through_w: Array


def _count_units(index: pd.Index) -> int:
    return len(index.unique(0))


def _steps_from_policy(index: pd.Index) -> Array:
    """Return each row's distance from the treated region, in links."""
    side = math.isqrt(_count_units(index))
    lattice_row = index.get_level_values(0).to_numpy() // side
    return np.maximum(lattice_row - side // 3 + 1, 0)


def _periods(index: pd.Index) -> Array:
    """Return each row's period. A cross-section counts as one treated period."""
    if index.nlevels == 1:
        return np.full(len(index), _FIRST_TREATED_PERIOD)
    return np.asarray(index.get_level_values(1))


def _system(truth: pd.Series, w: Any, z: pd.DataFrame) -> Matrix:
    """Return A, in A y = X beta + u. A panel's rows come period by period."""
    psi = np.broadcast_to(true_psi(truth, z), len(z))
    time_lag = truth.get("L_y", 0.0) * sparse.eye(len(z), k=-_count_units(z.index))
    return sparse.csc_array(
        sparse.eye(len(z)) - sparse.diags(psi) @ w.sparse - time_lag
    )


def _simulate(
    draw: Callable[..., Sample], weights: Callable[..., Any], seed: Seed
) -> _Policy:
    """Draw a sample, solve it with the W that `weights` builds, and add the policy."""
    s = draw(seed=seed)
    assert s.x is not None
    assert s.z is not None
    index = s.y.index
    is_late = _periods(index) >= _FIRST_TREATED_PERIOD
    rise = 1.0 * (is_late & (_steps_from_policy(index) == 0))
    new_x = s.x.add(rise, axis=0)
    new_z = s.z.add(rise, axis=0)
    # These are X beta + u, before and after the policy.
    before = _system(s.truth, s.w, s.z) @ s.y.to_numpy()
    after = before + rise * (s.truth["x"] + s.truth.get("z", 0.0))

    w = weights(s.z)
    y, with_old_w = spsolve(
        _system(s.truth, w, s.z), np.column_stack([before, after])
    ).T
    new_y = spsolve(_system(s.truth, weights(new_z), new_z), after)
    solved = replace(s, y=pd.Series(y, index, name="y"), w=w)
    changes = {"change": new_y - y, "through_w": new_y - with_old_w}
    return _Policy(**vars(solved), new_x=new_x, new_z=new_z, **changes)


def _covered(model: Any, s: Any, if_direct: bool = False) -> pd.DataFrame:
    """Record the share of each kind of interval that covers, in the last period."""
    result = model.scenario(x=s.new_x, z=s.new_z)
    if if_direct:
        result = result.if_direct
    units = result.to_frame()
    rows = s.y.index.get_indexer(units.index)
    change = s.change[rows]
    steps = _steps_from_policy(units.index)
    is_last = _periods(units.index) == _periods(units.index).max()
    is_treated = is_last & (steps == 0)

    covers = (units["lower"] <= change) & (change <= units["upper"])
    mean = result.mean(is_last).iloc[0]
    group = result.mean(is_treated).iloc[0]
    critical = critical_value(0.95, result.df_t)
    miss = group["through_w"] - s.through_w[rows][is_treated].mean()
    shares = {
        "Treated units": covers[is_treated].mean(),
        "Their neighbours": covers[is_last & (steps == 1)].mean(),
        "Three links away": covers[is_last & (steps == 3)].mean(),
        "Mean": mean["lower"] <= change[is_last].mean() <= mean["upper"],
        "Treated group": group["lower"] <= change[is_treated].mean() <= group["upper"],
        "Its part through W": abs(miss) <= critical * group["through_w_se"],
    }
    return as_estimates(shares)


def _coverage(result: MonteCarloResult, _: Figures) -> Iterable[TableRow]:
    """Yield a row of coverages for each estimator."""
    shares = result.to_frame()["mean"]
    for estimator in shares.index.unique("estimator"):
        cells = {name: bold_coverage(v) for name, v in shares[estimator].items()}
        yield {"Estimator": estimator, **cells}


@cache
def _links(n: int) -> Matrix:
    return geography(n, None)[0]


def _neighbours(z: pd.DataFrame, **options: Any) -> Any:
    """Return the lattice's links, weighted by closeness in z."""
    return economic_weights(_links(_count_units(z.index)), z, floor=0.1, **options)


def _nearest(z: pd.DataFrame) -> Any:
    """Return weights on the five units that are nearest in z."""
    return economic_weights(None, z, k=5, floor=0.1)


def _every_pair(z: pd.DataFrame) -> Any:
    """Return weights between all pairs of units, by closeness in z."""
    return economic_weights(None, z, floor=0.01)


def _study(
    title: str,
    draw: Callable[..., Sample],
    estimators: Estimators,
    weights: Callable[..., Any] = _neighbours,
    share: float = 0.5,
) -> Study:
    """Return the study of the policy in the samples that `draw` gives."""
    return Study(title, partial(_simulate, draw, weights), estimators, _coverage, share)


def scenarios() -> Iterator[Study]:
    """Yield the studies of scenarios, the last two with a broken assumption."""
    qu_lee = partial(dgp.endog_w, 225, rho=0.4, corr=0.5)
    panel = partial(dgp.panel, 100, 4)
    ml = ML.then(_covered)
    iv = GM.using(method="2siv").then(_covered)
    if_direct = iv.then(partial(_covered, if_direct=True))

    title = "Qu and Lee's design, 225 units"
    yield _study(title, qu_lee, {"ML": ml, "2SIV": iv}, share=1)
    title = "z acts directly, and there is a q"
    draw = partial(qu_lee, z_in_x=True, n_q=1)
    yield _study(title, draw, {"2SIV, z_in_x": iv.using(z_in_x=True)}, share=1)
    title = "z is exogenous and acts directly, and there is no q"
    draw = partial(qu_lee, z_in_x=True, corr=0.0)
    yield _study(title, draw, {"2SIV, if_direct": if_direct}, share=1)
    varying = {"EHSAR": EHSAR.then(_covered)}
    yield _study("psi and W follow z", partial(dgp.ehsar, 225), varying)
    yield _study("The five nearest in z", qu_lee, {"ML": ml}, _nearest)
    yield _study("Every pair", qu_lee, {"ML": ml}, _every_pair)
    title = "A dynamic panel, 100 units in 4 periods"
    dynamic = {"ML": ml.using(absorb=TWO_WAY, time_lag=True)}
    yield _study(title, partial(panel, gamma=0.4), dynamic)
    without_z = {"2SIV, z=None": iv.using(z=None, q=None, absorb=TWO_WAY)}
    for kind in ("mean", "previous"):
        title = f"A static panel, with W from z's {kind} value"
        yield _study(title, panel, without_z, partial(_neighbours, over_time=kind))
    draw = partial(qu_lee, errors="heteroskedastic")
    fits = {"2SIV": iv, "2SIV, White": iv.using(robust="white")}
    yield _study("Broken: heteroskedastic errors", draw, fits)
    draw = partial(qu_lee, lam=0.5, kappa=0.5)
    fits = {"ML": ml, "ML, m='links'": ml.using(m="links")}
    yield _study("Broken: neighbours share shocks", draw, fits)
