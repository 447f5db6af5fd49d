"""This module holds the studies' shared ways to fit a sample and to record the fit."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import ML_EHSAR, Copula_SAR, GM_Endog_W, GS2SLS_Het, GS2SLS_ManyIV, ML_Endog_W
from .._base.typing import Array
from ..dgp import Sample

# A record turns a fitted model and its sample into a frame of estimates.
Record = Callable[[Any, Sample], pd.DataFrame]

# These are the levels of a panel's index, and so the names of its two-way effects.
TWO_WAY = ["unit", "period"]
BY_UNIT: dict[str, Any] = {"robust": "cluster", "clusters": "unit"}
# This pattern matches the names of the tests that were taken from spreg.
BORROWED = "Breusch-Pagan|White|Anselin-Kelejian|Chow"


@dataclass(frozen=True)
class Estimator:
    """An estimator is a class with its options. Call it with a sample to fit that.

    An option such as ``z=None`` replaces that variable of the sample. The call returns
    the model or, if there is a `record`, ``record(model, sample)``.
    """

    kind: type
    options: dict[str, Any] = field(default_factory=dict)
    record: Record | None = None

    def using(self, **options: Any) -> "Estimator":
        """Return the same estimator with some more options."""
        return replace(self, options=self.options | options)

    def then(self, record: Record) -> "Estimator":
        """Return the same estimator with this record."""
        return replace(self, record=record)

    def __call__(self, s: Sample, **options: Any) -> Any:
        variables = {"y": s.y, "x": s.x, "w": s.w}
        variables["yend" if self.kind in (GS2SLS_Het, GS2SLS_ManyIV) else "z"] = s.z
        if self.kind is not Copula_SAR:
            variables["q"] = s.q
        model = self.kind(**(variables | self.options | options), progress=False)
        return model if self.record is None else self.record(model, s)


ML = Estimator(ML_Endog_W)
GM = Estimator(GM_Endog_W)
COPULA = Estimator(Copula_SAR)
EHSAR = Estimator(ML_EHSAR)
HET = Estimator(GS2SLS_Het)
MANY_IV = Estimator(GS2SLS_ManyIV)
Fits = dict[str, Estimator]


def gm_methods(**options: Any) -> Fits:
    """Return an estimator with these options for each method of GM_Endog_W."""
    return {m: GM.using(method=m, **options) for m in ("2siv", "g2siv", "gmm")}


def converged(model: Any) -> Any:
    """Return the model, or raise the error that counts it as a failed fit."""
    if not model.converged:
        raise ValueError("No convergence.")
    return model


def recording(record: Record, fits: Fits) -> Fits:
    """Return these estimators, each with the same record."""
    return {name: fit.then(record) for name, fit in fits.items()}


def as_estimates(values: Mapping[str, Any] | pd.Series) -> pd.DataFrame:
    """Return named numbers as estimates. The mean of an event is then its rate."""
    return pd.Series(values, dtype=float).to_frame("estimate")


def rejects(label: str, test: str, model: Any, s: Sample) -> pd.DataFrame:
    """Record, under this label, whether the model's method `test` rejects at 5%."""
    return as_estimates({label: getattr(model, test)().pvalue < 0.05})


def rejections(model: Any, s: Sample, skip: tuple[str, ...]) -> pd.DataFrame:
    """Record whether each test rejects at 5%, unless its name starts as one in `skip`.

    The tests that were taken from spreg are left to a study of their own.
    """
    p = model.diagnostics()["pvalue"]
    p = p[~p.index.str.contains(BORROWED)]
    if isinstance(model, ML_EHSAR):
        p["Heterogeneity (score)"] = model.heterogeneity_test("score").pvalue
    if "First-stage F" not in skip:
        p["First-stage F"] = model.instrument_strength().loc["z", "pvalue"]
    return as_estimates(p[~p.index.str.startswith(skip)] < 0.05)


def true_psi(truth: pd.Series, z: pd.DataFrame | None) -> Array:
    """Return the true coefficient on Wy: of shape (1,), or (n,) if it varies with z."""
    if "W_y" in truth:
        return np.array([truth["W_y"]])
    assert z is not None
    return np.asarray(truth["rho"] * special.expit(truth["index_z"] * z["z"]))


def panel_index(units: int, periods: int) -> pd.MultiIndex:
    """Return the index of a balanced panel whose rows come unit by unit."""
    return pd.MultiIndex.from_product([range(units), range(periods)], names=TWO_WAY)


def with_truth(s: Sample, more: dict[str, float]) -> Sample:
    """Return the sample with some more true values."""
    return replace(s, truth=pd.concat([s.truth, pd.Series(more)]))
