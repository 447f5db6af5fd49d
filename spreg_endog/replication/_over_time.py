"""This module studies the size and power of the tests of a panel's errors and of z."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import SpecificationWarning, dgp, normalize_weights, panel_weights
from ..dgp import Sample
from ..dgp._sample import assemble, geography
from ._fitting import GM, ML, TWO_WAY, as_estimates, rejects
from ._study import Study, event_rates, size_table

_SHARES = partial(event_rates, "Event", "Share")


@dataclass(frozen=True)
class Panel:
    """This design is a panel on a queen lattice. Call it to draw a sample.

        y = 0.3 Wy + gamma Ly + x + effects + 0.5 eps + xi
        z = a Lz + b Ly + 0.8 x + effects + eps

    L takes last period's value. x and xi are AR(1), with the coefficients 0.7 and
    `serial`. With `unequal`, the errors' scale is lognormal over units, and with four
    periods or more it triples over time.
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
        links = geography(self.n, None)[0]
        dense = links.toarray()
        unit_effects = seed.standard_normal((2, self.n)) * float(self.effects)
        unit_scale = np.exp(0.5 * seed.standard_normal(self.n))
        x, z, y, xi = np.zeros((4, self.n))
        values = []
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
                values.append(np.column_stack([y, x, z])[present])
                pairs += [(unit, period) for unit in present]
        index = pd.MultiIndex.from_tuples(pairs, names=TWO_WAY)
        y, x, z = np.vstack(values).T
        w = panel_weights(normalize_weights(links), index)
        return assemble(y, w, {}, index, x=x, z=z)


def _warns(model: Any) -> bool:
    """Return whether the fit gave a SpecificationWarning."""
    return any(t.startswith(SpecificationWarning.__name__) for t in model.warnings)


def _time_lags(s: Sample) -> pd.DataFrame:
    """Record whether the tests of a dynamic fit reject, and whether it warns."""
    model = ML(s, absorb=TWO_WAY, time_lag=True)
    pvalues = model.diagnostics()["pvalue"]
    tests = ("Serial correlation", "Own past: z", "Response to past y: z")
    rejected = {f"{name}, at 5%": pvalues[name] < 0.05 for name in tests}
    return as_estimates(rejected | {"The fit warns of z's past": _warns(model)})


def _outcome(noise: float | None, s: Sample) -> pd.DataFrame:
    """Record whether the fit warns that z is made from y.

    With `noise`, z is exp(y + error), and the error's standard deviation is that share
    of y's.
    """
    if noise is not None:
        assert s.z is not None
        error = noise * s.y.std() * s.z["z"].to_numpy()[::-1] / s.z["z"].std()
        s = replace(s, z=np.exp(s.y + error).to_frame("z"))
    model = GM(s, method="2siv")
    return as_estimates({"The fit warns that z is made from y": _warns(model)})


def over_time() -> Iterator[Study]:
    """Yield the studies of serial correlation, of lagged z, and of a z made from y."""
    record = partial(rejects, "Serial correlation", "serial_test")
    serial = GM.using(method="2siv").then(record)
    absorbed = {"2siv": serial.using(absorb=TWO_WAY)}
    for periods in (3, 5, 10, 30):
        simulate = Panel(49, periods, missing=0.1, unequal=True)
        yield Study(f"Serial test: {periods} periods", simulate, absorbed, size_table)
    pooled = {"2siv": serial}
    simulate = Panel(49, 3, missing=0.1, unequal=True, effects=False)
    yield Study("Serial test: 3 periods, no effects", simulate, pooled, size_table)
    simulate = Panel(49, 5, serial=0.5, missing=0.1, unequal=True)
    title = "Serial test: 5 periods, errors AR(0.5)"
    yield Study(title, simulate, absorbed, _SHARES, share=0.2)
    dynamic = {"ml": _time_lags}
    for title, simulate, share in (
        ("z with no past", Panel(49, 6, gamma=0.4), 0.5),
        ("z follows its own past", Panel(49, 6, gamma=0.4, a=0.8), 0.1),
        ("z follows both pasts", Panel(49, 6, gamma=0.4, a=0.5, b=0.2), 0.1),
    ):
        yield Study(f"Time lags: {title}", simulate, dynamic, _SHARES, share)
    forms = {
        "z endogenous": partial(_outcome, None),
        "z = exp(y + error)": partial(_outcome, 0.1),
    }
    design = partial(dgp.endog_w, 49, corr=0.9)
    yield Study("z made from y: 49 units, correlation 0.9", design, forms, _SHARES, 0.5)
