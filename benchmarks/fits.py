"""This module times our fits and the peers', each with standard errors and summary."""

import contextlib
import io
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import spreg
from scipy import io as matrix_io
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import spreg_endog as se

from . import data
from .data import Problem, as_w

OFF = {"spat_diag": False, "spat_impacts": None}


BOTH = {"absorb": ["unit", "period"]}
OVER_TIME = {
    "time_lag=True": (data.lagged, BOTH | {"time_lag": True}),
    'time_lag="system"': (data.dynamic, BOTH | {"time_lag": "system"}),
    "factors=1": (data.with_factor, BOTH | {"factors": 1}),
}


def _endog_w(kind: type, p: Problem, **options: Any) -> Any:
    return kind(p.y, p.x, p.z, p.w, p.q, **options)


def _copula(p: Problem, **options: Any) -> Any:
    return se.Copula_SAR(p.y, p.x, p.z, p.w, **options)


def _sarar(kind: type, p: Problem, **options: Any) -> Any:
    return kind(p.y, p.x, p.z, p.q, p.w, **options)


OURS: dict[str, Callable[..., Any]] = {
    "2siv": partial(_endog_w, se.GM_Endog_W, method="2siv"),
    "g2siv": partial(_endog_w, se.GM_Endog_W),
    "gmm": partial(_endog_w, se.GM_Endog_W, method="gmm"),
    "ML_Endog_W": partial(_endog_w, se.ML_Endog_W),
    "ML_Endog_W with m": partial(_endog_w, se.ML_Endog_W, m="links"),
    "g2siv with m": partial(_endog_w, se.GM_Endog_W, m="links"),
    "Copula IV": _copula,
    "Copula ML": partial(_copula, method="ml"),
    "ML_EHSAR": partial(_endog_w, se.ML_EHSAR),
    "GS2SLS_Het": partial(_sarar, se.GS2SLS_Het),
    "GS2SLS_ManyIV": partial(_sarar, se.GS2SLS_ManyIV),
}


def best(work: Callable[[], Any], budget: float = 4.0) -> float:
    """Return the least time of up to seven runs, stopping after `budget` seconds."""
    times: list[float] = []
    while len(times) < 7 and sum(times) < budget:
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            work()
        times.append(time.perf_counter() - start)
    return min(times)


def once(work: Callable[[], Any]) -> float:
    """Return the time of one run, for work that is long or whose result is kept."""
    return best(work, 1e-9)


def ours(name: str, p: Problem, **options: Any) -> float:
    return best(lambda: OURS[name](p, **OFF, progress=False, **options).summary)


def with_defaults(name: str, p: Problem, budget: float = 4.0, **options: Any) -> float:
    """Time a fit with its diagnostics and its impacts."""
    return best(lambda: OURS[name](p, progress=False, **options).summary, budget)


def one_lu(w: Any, rho: float = 0.5) -> float:
    matrix = sparse.csc_matrix(sparse.identity(w.shape[0]) - rho * w)
    return best(lambda: splu(matrix))


def one_dense_lu(w: Any, rho: float = 0.5) -> float:
    matrix = np.eye(w.shape[0]) - rho * w.toarray()
    return best(lambda: linalg.lu_factor(matrix))


def ml_lag(p: Problem, method: str = "LU") -> float:
    return best(lambda: spreg.ML_Lag(p.y, p.x, p.w, method=method, **OFF))


def ml_lag_fe(p: Problem, w: Any) -> float:
    """Time spreg's fit with unit effects. The rows are stacked by period."""
    y, x, w = p.y.to_numpy()[:, None], np.column_stack([p.x, p.z]), as_w(w)
    return best(lambda: spreg.ML_LagFE(y, x, w, spat_impacts=None))


def gm_lag(p: Problem) -> float:
    """Time spreg's GM_Lag, with z as an endogenous regressor and instruments q."""
    return best(lambda: spreg.GM_Lag(p.y, p.x, p.z, p.q, p.w, **OFF))


def gm_combo_het(p: Problem) -> float:
    return best(lambda: spreg.GM_Combo_Het(p.y, p.x, p.z, p.q, p.w, w_lags=2))


def lagsarlm(p: Problem, method: str) -> float | None:
    """Return R's own time for the fit and summary, or None without spatialreg."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "data.csv"), np.hstack([p.y, p.x]), delimiter=",")
        matrix_io.mmwrite(Path(folder, "w.mtx"), p.w, symmetry="general")
        script = Path(__file__).with_name("lagsarlm.R")
        run = subprocess.run(
            ["Rscript", script, folder, method], capture_output=True, text=True
        )
    if "no package called" in run.stderr:
        return None
    if run.returncode:
        raise RuntimeError(run.stderr)
    return float(run.stdout.split()[-1])
