"""This module measures where `recommended()` ends, as one measures any estimator."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import ML_EHSAR, MonteCarloResult, dgp
from ..dgp import Sample
from ._clusters import persistent
from ._fitting import (
    COPULA,
    EHSAR,
    GM,
    HET,
    MANY_IV,
    ML,
    TWO_WAY,
    Fits,
    as_estimates,
    recording,
    true_psi,
)
from ._planted import on_counties, on_countries
from ._rivals import varying_covariance
from ._study import Figures, Study, TableRow

# The planted samples have no endogenous regressor: z only makes W.
_CLASSES = {
    "ML_Endog_W": ML,
    "GM_Endog_W": GM,
    "Copula_SAR": COPULA,
    "GS2SLS_Het": HET.using(yend=None),
}


def _spillover(model: Any, s: Sample) -> tuple[pd.Series, float]:
    """Return the row of rho and its true value. For ML_EHSAR it is psi at z = 0."""
    origin = pd.DataFrame({"z": [0.0]})
    truth = float(true_psi(s.truth, origin)[0])
    if isinstance(model, ML_EHSAR):
        return model.psi_frame(origin).iloc[0].rename({"psi": "estimate"}), truth
    return model.to_frame().loc["W_y"], truth


def _outcomes(first: Any, s: Sample) -> pd.DataFrame:
    """Record how near the first and the recommended fit come to the true rho."""
    model, found = first.recommended(), {}
    for name, fit in (("first", first), ("recommended", model)):
        row, truth = _spillover(fit, s)
        covers = row["lower"] <= truth <= row["upper"]
        found[f"{name} mean"] = row["estimate"]
        found[f"{name} square"] = (row["estimate"] - truth) ** 2
        found[f"{name} covers"] = covers
    found["width"] = row["upper"] - row["lower"]
    found["warned"] = bool(model.warnings)
    found["silent"] = not (covers or model.warnings)
    with suppress(ValueError):
        (pieces,) = model.anderson_rubin_set(instruments="x").intervals.values()
        found["x covers"] = any(low <= truth <= high for low, high in pieces)
        found["x width"] = sum(high - low for low, high in pieces)
    return as_estimates(found)


def _table(result: MonteCarloResult, paper: Figures) -> Iterable[TableRow]:
    """Yield a row for each estimator. The widths are medians."""
    for estimator, draws in result.draws.groupby("estimator", sort=False):
        values = draws.groupby("parameter")["estimate"]
        mean, median = values.mean(), values.median()
        cells = {
            "First mean": mean["first mean"],
            "First RMSE": np.sqrt(mean["first square"]),
            "First coverage": mean["first covers"],
            "Mean": mean["recommended mean"],
            "RMSE": np.sqrt(mean["recommended square"]),
            "Coverage": mean["recommended covers"],
            "Width": median["width"],
            "Warned": mean["warned"],
            "Missed in silence": mean["silent"],
            "Coverage from x": mean.get("x covers"),
            "Width from x": median.get("x width"),
        }
        row = {name: f"{v:.3f}" for name, v in cells.items() if v is not None}
        yield {"Estimator": str(estimator)} | row


def _study(title: str, simulate: Any, fits: Fits, share: float = 0.5) -> Study:
    return Study(title, simulate, recording(_outcomes, fits), _table, share)


def _using(fits: Fits, **options: Any) -> Fits:
    return {name: fit.using(**options) for name, fit in fits.items()}


def planted() -> Iterator[Study]:
    """Yield the studies of a spillover of 0.3 that is planted on real maps."""
    others = {
        "GM_Endog_W, gmm": GM.using(method="gmm"),
        "ML_EHSAR": EHSAR,
        "GS2SLS_ManyIV": MANY_IV.using(yend=None),
    }
    likelihood = {"ML_Endog_W": ML}
    yield _study("A short-ranged x", on_counties, _CLASSES | others)
    yield _study("A regional x", partial(on_counties, "regional"), likelihood)
    yield _study("A real x", partial(on_counties, "real"), likelihood)
    omitted = partial(on_counties, lag_of_x=0.35)
    yield _study("An omitted lag of x", omitted, likelihood)
    yield _study("A panel of countries", on_countries, _using(_CLASSES, absorb=TWO_WAY))


def planted_durbin() -> Iterator[Study]:
    """Yield the studies of Durbin models, whose rho is more or less well identified."""
    fits = _using(_CLASSES, slx_lags=1)
    # GS2SLS_Het has no stable fit in a third of these samples.
    yield replace(_study("No true lag of x", on_counties, fits), least=10)
    yield _study("A true lag of 1", partial(on_counties, lag_of_x=1.0), fits)
    yield _study("A true lag of 3", partial(on_counties, lag_of_x=3.0), fits, 0.2)


def recommended() -> Iterator[Study]:
    """Yield the papers' own designs, and then designs in which other fits do badly."""
    fits = {"ML_Endog_W": ML, "GM_Endog_W": GM, "gmm": GM.using(method="gmm")}
    yield _study("Qu and Lee's design", dgp.endog_w, fits, 0.2)
    yield _study("Lin and Song's design", dgp.copula, {"Copula_SAR": COPULA}, 0.2)
    yield _study("Lin, Song and Yang's design", dgp.ehsar, {"ML_EHSAR": EHSAR}, 0.1)
    system = _using(fits, z_in_x=True, m="links", z_lag=False)
    yield _study("A control whose slope varies", varying_covariance, system, 0.2)
    fits = _using(fits, absorb=TWO_WAY)
    clustered = partial(persistent, 46, 0.4)
    yield _study("46 clusters, lambda 0.4", clustered, fits | {"copula": COPULA}, 0.2)
    panel, likelihood = partial(dgp.panel, 49, 20, rho=0.3), ML.using(absorb=TWO_WAY)
    yield _study(
        "Two factors", partial(panel, factors=2), {"ML_Endog_W": likelihood}, 0.1
    )
    dynamic = partial(panel, rho=0.1, gamma=0.85, z_past=0.8)
    yield _study("A time lag of 0.85", dynamic, {"ML_Endog_W": likelihood}, 0.1)
