"""This module holds the studies' shared ways to fit a sample and to record the fit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import ML_EHSAR, Copula_SAR, GM_Endog_W, GS2SLS_Het, GS2SLS_ManyIV
from .._base.typing import Array
from ..dgp import Sample

Fit = Callable[[Sample], Any]

# These are the levels of a panel's index, and so the names of its two-way effects.
TWO_WAY = ["unit", "period"]
BY_UNIT: dict[str, Any] = {"robust": "cluster", "clusters": "unit"}
# This pattern matches the names of the tests that were taken from spreg.
BORROWED = "Breusch-Pagan|White|Anselin-Kelejian|Chow"

_LATEST_MULTIPLIERS: dict[tuple[bytes, bytes], Array] = {}


def fit_sample(kind: type, s: Sample, **options: Any) -> Any:
    """Fit a class to a sample. An option such as ``z=None`` replaces that variable."""
    variables = {"y": s.y, "x": s.x, "w": s.w}
    variables["yend" if kind in (GS2SLS_Het, GS2SLS_ManyIV) else "z"] = s.z
    if kind is not Copula_SAR:
        variables["q"] = s.q
    return kind(**(variables | options), progress=False)


def fitting(kind: type, **options: Any) -> Fit:
    """Return the function that fits this class, with these options, to a sample."""
    return partial(fit_sample, kind, **options)


def gm_methods(**options: Any) -> dict[str, Fit]:
    """Return such a function for each method of GM_Endog_W."""
    methods = ("2siv", "g2siv", "gmm")
    return {name: fitting(GM_Endog_W, method=name, **options) for name in methods}


def converged(model: Any) -> Any:
    """Return the model, or raise the error that counts it as a failed fit."""
    if not model.converged:
        raise ValueError("No convergence.")
    return model


def _record(record: Callable[[Any, Sample], Any], fit: Fit, s: Sample) -> Any:
    return record(fit(s), s)


def recording(
    record: Callable[[Any, Sample], Any], fits: Mapping[str, Fit]
) -> dict[str, Fit]:
    """Return estimators that fit a sample and then call ``record(model, sample)``."""
    return {name: partial(_record, record, fit) for name, fit in fits.items()}


def as_estimates(values: Mapping[str, Any] | pd.Series) -> pd.DataFrame:
    """Return named numbers as estimates. The mean of an event is then its rate."""
    return pd.Series(values, dtype=float).to_frame("estimate")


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


def dense_multiplier(w: Any, psi: float | Array) -> Array:
    """Return (I - diag(psi) W)^-1, of shape (n, n)."""
    return np.linalg.inv(np.eye(w.n) - np.reshape(psi, (-1, 1)) * w.sparse.toarray())


def beside_true_impacts(row: pd.Series, direct: float, total: float) -> pd.DataFrame:
    """Return a variable's three impacts with their standard errors and true values."""
    values = row.to_numpy()
    truth = [direct, total - direct, total]
    columns = {"estimate": values[:3], "std_err": values[3:], "truth": truth}
    return pd.DataFrame(columns, row.index[:3])


def last_impacts(model: Any, s: Sample) -> pd.DataFrame:
    """Record the last variable's impacts, with true values from a dense inverse."""
    psi = true_psi(s.truth, s.z)
    key = (s.w.sparse.data.tobytes(), psi.tobytes())
    # Several estimators share each sample, so its inverse is taken only once.
    if key not in _LATEST_MULTIPLIERS:
        inverse = dense_multiplier(s.w, psi)
        _LATEST_MULTIPLIERS.clear()
        _LATEST_MULTIPLIERS[key] = np.array([inverse.trace(), inverse.sum()]) / s.w.n
    row = model.impacts().iloc[-1]
    return beside_true_impacts(row, *_LATEST_MULTIPLIERS[key] * s.truth[row.name])
