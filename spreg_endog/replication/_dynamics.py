"""This module studies a z that depends on its own lag, and common factors."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import GM_Endog_W, ML_Endog_W, dgp
from ..dgp import Sample
from ..dgp._monte_carlo import with_df
from ._fitting import BY_UNIT, TWO_WAY, converged, fit_sample
from ._study import Estimators, Study

_RHO = 0.3
_GAMMA = 0.4


def _dynamic(n: int, periods: int, seed: np.random.Generator, **design: Any) -> Sample:
    """Draw a panel with `periods` to fit, and add x's true long-run impacts.

    z does not act on y in this design, so the impacts are those of y's equation alone.
    """
    design = {"rho": _RHO, "gamma": _GAMMA} | design
    s = dgp.panel(n, periods + 1, seed=seed, **design)
    period = s.y.index.get_level_values("period")
    diagonals = []
    for t in range(1, periods + 1):
        rows = np.flatnonzero(period == t)
        w = s.w.sparse[rows][:, rows].toarray()
        settled = (1 - design["gamma"]) * np.eye(len(w)) - design["rho"] * w
        diagonals.append(np.linalg.inv(settled).diagonal())
    impacts = {
        "long-run direct": np.concatenate(diagonals).mean(),
        "long-run total": 1 / (1 - design["gamma"] - design["rho"]),
    }
    return replace(s, truth=pd.concat([s.truth, pd.Series(impacts)]))


def _fit(kind: Any, s: Sample, **options: Any) -> pd.DataFrame:
    """Record the coefficients, any long-run impacts, and whether the fit warned."""
    model = converged(fit_sample(kind, s, absorb=TWO_WAY, **options))
    table = with_df(model)[["estimate", "std_err", "df"]]
    table["truth"] = s.truth.reindex(table.index)
    if options.get("time_lag") == "system":
        try:
            impacts = model.impacts(horizon="long").loc["x"]
        except ValueError:
            impacts = None
        for part in ("direct", "total") if impacts is not None else ():
            name = f"long-run {part}"
            row = impacts[part], impacts[f"{part}_se"], table["df"].min(), s.truth[name]
            table.loc[name] = row
    causes = ("too few periods", "unit root", "serially correlated")
    warned = any(cause in text for cause in causes for text in model.warnings)
    table.loc["share warned"] = warned, np.nan, np.inf, 0.0
    if options.get("factors") == "auto":
        table.loc["factors"] = model.factors.shape[1], np.nan, np.inf, 1.0
    return table


_ml = partial(partial, _fit, ML_Endog_W)
_iv = partial(partial, _fit, GM_Endog_W)


def _lagged_z() -> Iterator[Study]:
    """Yield the studies of time_lag='system', in which z has time lags too."""
    system = {"system": _ml(time_lag="system")}
    with_iv: Estimators = system | {"g2siv": _iv(time_lag="system")}
    for n, periods, a, b in (
        (49, 15, 0.8, 0.0),
        (49, 15, 0.5, 0.2),
        (100, 6, 0.8, 0.0),
    ):
        title = f"{n} units, {periods} periods, z_past {a}, feedback {b}"
        yield Study(title, partial(_dynamic, n, periods, z_past=a, feedback=b), system)

    feedback = partial(_dynamic, 49, 10, z_past=0.5, feedback=0.2)
    rivals: Estimators = {
        "True": _ml(time_lag=True),
        "g2siv": _iv(time_lag="system"),
        "system, clustered": _ml(time_lag="system", **BY_UNIT),
    }
    yield Study("Other fits: 49 units, 10 periods", feedback, rivals, share=0.1)
    yield Study(
        "lambda 0.4 and kappa 0.5",
        partial(feedback, lam=0.4, kappa=0.5),
        {"system": _ml(time_lag="system", m="links")},
        share=0.1,
    )
    designs: dict[str, dict[str, Any]] = {
        "A tenth of the rows missing": {"missing": 0.1},
        "z near a unit root: z_past 0.98": {"z_past": 0.98, "feedback": 0.0},
        "Errors with an autocorrelation of 0.5": {"serial": 0.5},
    }
    for title, design in designs.items():
        yield Study(title, partial(feedback, **design), with_iv, share=0.1)


def _factors() -> Iterator[Study]:
    """Yield the studies of unobserved common factors."""
    one = partial(dgp.panel, 49, 20, rho=_RHO, factors=1)
    single = {"factors=1": _ml(factors=1)}
    yield Study("One factor: 49 units, 20 periods", one, single)
    two = partial(one, factors=2)
    yield Study("Two factors", two, {"factors=2": _ml(factors=2)})
    others: Estimators = {
        "factors=0": _ml(),
        "factors=2": _ml(factors=2),
        "auto": _ml(factors="auto"),
        "g2siv, clustered": _iv(factors=1, **BY_UNIT),
    }
    yield Study("One factor, other fits", one, others, share=0.2)
    short = partial(dgp.panel, 100, 5, rho=_RHO, factors=1)
    yield Study("One factor: 100 units, 5 periods", short, single, share=0.2)
    yield Study(
        "One factor, errors with an autocorrelation of 0.5",
        partial(one, serial=0.5),
        single | {"g2siv, clustered": _iv(factors=1, **BY_UNIT)},
        share=0.2,
    )
    yield Study(
        "One factor and a z with a past",
        partial(_dynamic, 49, 20, z_past=0.5, feedback=0.2, factors=1),
        {"system": _ml(time_lag="system", factors=1)},
        share=0.1,
    )


def dynamics() -> Iterator[Study]:
    """Yield the studies of lagged z, and then those of common factors."""
    yield from _lagged_z()
    yield from _factors()
