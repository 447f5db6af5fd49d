"""Studies of the checks on a panel's errors and on z: their size and their power."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from .. import GM_Endog_W, ML_Endog_W, SpecificationWarning, dgp, panel_weights
from .._inputs.weights.lazy import to_w
from .._inputs.weights.recipe import normalised
from ..dgp import Sample
from ..dgp._monte_carlo import MonteCarloResult
from ..dgp._sample import geography
from ._study import Figures, Row, Study, rates

_BOTH = ["unit", "period"]


@dataclass(frozen=True)
class Panel:
    """y = 0.3 Wy + gamma Ly + x + effects + 0.5 eps + xi, on a queen lattice.

    z = a Lz + b Ly + 0.8 x + effects + eps, and x is AR(0.7). xi is AR(`serial`).
    With `unequal`, the errors' scale is lognormal over units and, from four periods,
    triples over time.
    """

    n: int
    periods: int
    serial: float = 0.0
    gamma: float = 0.0
    a: float = 0.0
    b: float = 0.0
    missing: float = 0.0
    unequal: bool = False
    effects: bool = True

    def __call__(self, seed: np.random.Generator) -> Sample:
        links, ids = geography(self.n, None)
        dense = links.toarray()
        unit_effects = seed.standard_normal((2, self.n)) * float(self.effects)
        unit_scale = np.exp(0.5 * seed.standard_normal(self.n))
        x, z, y, xi = np.zeros((4, self.n))
        values = {}
        pairs = []
        for period in range(-10, self.periods):
            shocks = seed.standard_normal((3, self.n))
            if self.unequal:
                shocks[1:] *= unit_scale
            if self.unequal and self.periods > 3:
                shocks[1:] *= 3 ** (max(period, 0) / (self.periods - 1))
            effects = unit_effects + seed.standard_normal((2, 1)) * float(self.effects)
            x = 0.7 * x + shocks[0]
            z = self.a * z + self.b * y + 0.8 * x + effects[0] + shocks[1]
            xi = self.serial * xi + shocks[2]
            shock = self.gamma * y + x + effects[1] + 0.5 * shocks[1] + xi
            # A unit that is missing is no one's neighbour.
            present = np.flatnonzero(seed.uniform(size=self.n) >= self.missing)
            among = dense[np.ix_(present, present)]
            among /= among.sum(axis=1, keepdims=True).clip(1)
            y[present] = np.linalg.solve(
                np.eye(len(among)) - 0.3 * among, shock[present]
            )
            if period >= 0:
                values[period] = np.column_stack([y, x, z])[present]
                pairs += [(ids[unit], period) for unit in present]
        index = pd.MultiIndex.from_tuples(pairs, names=_BOTH)
        frame = pd.DataFrame(np.vstack(list(values.values())), index, ["y", "x", "z"])
        w = panel_weights(to_w(normalised(links, "row"), ids), frame.index)
        return Sample(frame["y"], frame[["x"]], frame[["z"]], None, w, pd.Series())


def _flags(flags: dict[str, bool]) -> pd.DataFrame:
    return pd.Series(flags, dtype=float).to_frame("estimate")


def _warns(model: GM_Endog_W | ML_Endog_W) -> bool:
    return any(t.startswith(SpecificationWarning.__name__) for t in model.warnings)


def _shares(result: MonteCarloResult, paper: Figures) -> Iterable[Row]:
    for (estimator, name), row in result.to_frame().iterrows():
        yield {"Estimator": estimator, "Event": name, "Share": f"{row['mean']:.3f}"}


def _serial(absorb: list[str] | None, s: Sample) -> pd.DataFrame:
    model = GM_Endog_W(s.y, s.x, s.z, s.w, method="2siv", absorb=absorb)
    return _flags({"Serial correlation": model.serial_test().pvalue < 0.05})


def _time_lags(s: Sample) -> pd.DataFrame:
    model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb=_BOTH, time_lag=True)
    pvalues = model.diagnostics()["pvalue"]
    tests = ("Serial correlation", "Own past: z", "Response to past y: z")
    rejected = {f"{name}, at 5%": pvalues[name] < 0.05 for name in tests}
    return _flags(rejected | {"The fit warns of z's past": _warns(model)})


def _outcome(noise: float | None, s: Sample) -> pd.DataFrame:
    """With `noise`, z is exp(y) and an error of that share of y's deviation."""
    if noise is not None:
        assert s.z is not None
        error = noise * s.y.std() * s.z["z"].to_numpy()[::-1] / s.z["z"].std()
        s = replace(s, z=np.exp(s.y + error).to_frame("z"))
    model = GM_Endog_W(s.y, s.x, s.z, s.w, method="2siv")
    return _flags({"The fit warns that z is made from y": _warns(model)})


def over_time() -> Iterator[Study]:
    absorbed = {"2siv": partial(_serial, _BOTH)}
    for periods in (3, 5, 10, 30):
        simulate = Panel(49, periods, missing=0.1, unequal=True)
        yield Study(f"Serial test: {periods} periods", simulate, absorbed, rates)
    pooled = {"2siv": partial(_serial, None)}
    simulate = Panel(49, 3, missing=0.1, unequal=True, effects=False)
    yield Study("Serial test: 3 periods, no effects", simulate, pooled, rates)
    simulate = Panel(49, 5, serial=0.5, missing=0.1, unequal=True)
    title = "Serial test: 5 periods, errors AR(0.5)"
    yield Study(title, simulate, absorbed, _shares, share=0.2)
    dynamic = {"ml": _time_lags}
    for title, simulate, share in (
        ("z with no past", Panel(49, 6, gamma=0.4), 0.5),
        ("z follows its own past", Panel(49, 6, gamma=0.4, a=0.8), 0.1),
        ("z follows both pasts", Panel(49, 6, gamma=0.4, a=0.5, b=0.2), 0.1),
    ):
        yield Study(f"Time lags: {title}", simulate, dynamic, _shares, share)
    forms = {
        "z endogenous": partial(_outcome, None),
        "z = exp(y + error)": partial(_outcome, 0.1),
    }
    design = partial(dgp.endog_w, 49, corr=0.9)
    yield Study("z made from y: 49 units, correlation 0.9", design, forms, _shares, 0.5)
