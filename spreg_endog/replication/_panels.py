"""This module studies fixed effects, time lags and unobserved common factors."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import dgp, normalize_weights
from ..dgp import Sample
from ..dgp._monte_carlo import with_df
from ..dgp._sample import assemble
from ._fitting import (
    BY_UNIT,
    EHSAR,
    GM,
    HET,
    ML,
    TWO_WAY,
    Estimator,
    converged,
    recording,
    rejections,
    with_truth,
)
from ._study import Estimators, Study, size_table

_RHO = 0.3
_GAMMA = 0.4
_ML = ML.using(absorb=TWO_WAY)
_GM = GM.using(absorb=TWO_WAY)
_SIZES = np.tile([3, 5, 7, 9], 20)
_GROUPS = np.repeat(np.arange(80), _SIZES)


def _grouped(seed: np.random.Generator) -> Sample:
    """Draw groups with effects, in which each unit is linked equally to the others."""
    links = sparse.block_diag([1 - np.eye(size) for size in _SIZES])
    w, (x, q, e, xi) = normalize_weights(links), seed.standard_normal((4, len(_GROUPS)))
    shock = 2 * x + seed.standard_normal(80)[_GROUPS] + 0.3 * e + 0.5 * xi
    y = np.linalg.solve(np.eye(w.n) - 0.4 * w.sparse.toarray(), shock)
    truth = {"x": 2.0, "control_z": 0.3, "W_y": 0.4}
    return assemble(y, w, truth, x=x, z=0.5 * x + q + e, q=q)


def _dummies(s: Sample) -> Any:
    """Fit the groups' effects as dummies, instead of absorbing them."""
    assert s.x is not None
    return ML(s, x=s.x.assign(g=pd.Categorical(_GROUPS)))


def _heterogeneous(seed: np.random.Generator) -> Sample:
    """Draw a panel with a constant psi, and add the true values of EHSAR's form."""
    # A constant psi of 0.4 is rho = 0.8 with an index of zero.
    return with_truth(dgp.panel(100, 4, seed=seed), {"rho": 0.8, "index_z": 0.0})


def panels() -> Iterator[Study]:
    """Yield the studies of absorbed effects, time lags and a panel's tests."""
    absorbed: Estimators = {"ml": ML.using(absorb=_GROUPS), "ml, dummies": _dummies}
    yield Study("80 groups of 3 to 9", _grouped, absorbed)
    ours = {"ml": _ML, "g2siv": _GM, "gmm": _GM.using(method="gmm")}
    sandwich = {"ml qml": _ML.using(robust="qml")}
    yield Study("144 units, 2 periods", partial(dgp.panel, 144, 2), ours | sandwich)
    yield Study("49 units, 15 periods", partial(dgp.panel, 49, 15), ours)
    simulate = partial(dgp.panel, 100, 5, missing=0.2)
    yield Study("100 units, 5 periods, a fifth missing", simulate, ours)
    dynamic = {"ml": _ML.using(time_lag=True)}
    for n, periods in ((49, 10), (100, 5)):
        simulate = partial(dgp.panel, n, periods + 1, rho=0.3, gamma=0.4, theta=0.1)
        yield Study(f"Time lags: {n} units, {periods} periods", simulate, dynamic)
    fits = {
        "ml": _ML.using(m="links"),
        "g2siv, clustered": _GM.using(m="links", **BY_UNIT),
        "GS2SLS_Het with w_iv, clustered": HET.using(
            yend=None, q=None, w_iv="links", absorb=TWO_WAY, **BY_UNIT
        ),
    }
    simulate = partial(dgp.panel, 144, 5, lam=0.4, kappa=0.5)
    yield Study("Dependent errors: 144 units, 5 periods", simulate, fits, share=0.5)
    varying = {"ml": EHSAR.using(absorb=TWO_WAY)}
    yield Study("EHSAR: 100 units, 4 periods", _heterogeneous, varying, share=0.5)
    record = partial(rejections, skip=("First-stage F",))
    tests = recording(record, {"ml": _ML, "g2siv": _GM})
    simulate = partial(dgp.panel, 144, 3, corr=0)
    yield Study("Test sizes: 144 units, 3 periods", simulate, tests, size_table)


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
    return with_truth(s, impacts)


def _fit(fit: Estimator, s: Sample, **options: Any) -> pd.DataFrame:
    """Record the coefficients, any long-run impacts, and whether the fit warned."""
    model = converged(fit(s, **options))
    table = with_df(model)[["estimate", "std_err", "df"]]
    table["truth"] = s.truth.reindex(table.index)
    if options.get("time_lag") == "system":
        # A fit that is not stable has no long-run impacts.
        with suppress(ValueError):
            impacts = model.impacts(horizon="long").loc["x"]
            for part in ("direct", "total"):
                row = impacts[part], impacts[f"{part}_se"], table["df"].min()
                table.loc[f"long-run {part}"] = *row, s.truth[f"long-run {part}"]
    causes = ("too few periods", "unit root", "serially correlated")
    warned = any(cause in text for cause in causes for text in model.warnings)
    table.loc["share warned"] = warned, np.nan, np.inf, 0.0
    if options.get("factors") == "auto":
        table.loc["factors"] = model.factors.shape[1], np.nan, np.inf, 1.0
    return table


_ml = partial(partial, _fit, _ML)
_iv = partial(partial, _fit, _GM)


def dynamics() -> Iterator[Study]:
    """Yield the studies in which z has time lags too, and then those of factors."""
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
    yield from _factors()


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
