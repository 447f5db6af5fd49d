"""This module times what follows a fit: scenarios, tests, rivals and the bootstrap."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

import spreg_endog as se

from . import data, fits
from .rows import AGAINST, LARGE, Rows, against, seconds


def afterwards(_: Path | None) -> Rows:
    yield AGAINST
    links = data.queen(LARGE)
    problem = data.simulate(links, built=True)
    # The same weights, in the form that a scenario can rebuild.
    problem = replace(problem, w=se.economic_weights(links, problem.z, floor=0.1))
    fit = fits.with_defaults("ML_Endog_W", problem, slx_lags=1)
    model = fits.OURS["ML_Endog_W"](problem, slx_lags=1, progress=False)
    raised = np.where(problem.z < 0, problem.z + 0.5, problem.z)
    for work, call in {
        "A scenario, with intervals": lambda: model.scenario(z=raised).to_frame(),
        "lm_tests": model.lm_tests,
        "comfac_test": model.comfac_test,
        "economic_weights, k=10": lambda: se.economic_weights(None, problem.z, k=10),
    }.items():
        yield against(work, fits.once(call), "the fit and summary", fit)


def profiles(_: Path | None) -> Rows:
    sizes = (400, 3600, LARGE)
    yield ["Profile interval of rho", *(f"{n:,} units" for n in sizes)]
    for name in ("ML_Endog_W", "ML_Endog_W with m", "ML_EHSAR"):
        design = {"varying": name == "ML_EHSAR", "dependent": "with m" in name}
        models = (
            fits.OURS[name](data.simulate(data.queen(n), **design)) for n in sizes
        )
        times = [fits.best(partial(m.profile_interval, "rho"), 2) for m in models]
        yield [name, *map(seconds, times)]


def small(folder: Path | None) -> Rows:
    yield [
        "Cigarette demand, 46 states by 30 years",
        "ML_Endog_W",
        "g2siv",
        "spreg ML_LagFE",
    ]
    if folder is None:
        return
    problem, w = data.cigar(folder)
    named = fits.BOTH | {"robust": "cluster", "clusters": "unit", "progress": False}
    classes = [
        partial(fits.OURS[name], problem, **named) for name in ("ML_Endog_W", "g2siv")
    ]
    times = [fits.best(fit) for fit in classes]
    yield ["The fit", *map(seconds, times), seconds(fits.ml_lag_fe(problem, w))]
    times = [fits.best(lambda fit=fit: fit().summary) for fit in classes]
    yield ["The fit and summary", *map(seconds, times), ""]
    models = [fit() for fit in classes]
    for work, call in {
        "mundlak_test": lambda model: model.mundlak_test(),
        "rivals": lambda model: model.rivals(progress=False),
        "999 draws on two cores": lambda model: model.bootstrap(
            999, n_jobs=2, progress=False
        ),
    }.items():
        yield [work, *(seconds(fits.once(partial(call, m))) for m in models), ""]
