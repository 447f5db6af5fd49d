"""This module studies fixed effects, in groups and in panels."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .. import ML_EHSAR, GM_Endog_W, GS2SLS_Het, ML_Endog_W, dgp, normalize_weights
from ..dgp import Sample
from ._fitting import BY_UNIT, TWO_WAY, fit_sample, fitting, recording, rejections
from ._study import Estimators, Study, size_table

_SIZES = np.tile([3, 5, 7, 9], 20)
_GROUPS = np.repeat(np.arange(80), _SIZES)


def _grouped(seed: np.random.Generator) -> Sample:
    """Draw groups with effects, in which each unit is linked equally to the others."""
    links = sparse.block_diag([1 - np.eye(size) for size in _SIZES])
    w, (x, q, e, xi) = normalize_weights(links), seed.standard_normal((4, len(_GROUPS)))
    shock = 2 * x + seed.standard_normal(80)[_GROUPS] + 0.3 * e + 0.5 * xi
    y = np.linalg.solve(np.eye(w.n) - 0.4 * w.sparse.toarray(), shock)
    frame = pd.DataFrame({"x": x, "z": 0.5 * x + q + e, "q": q})
    truth = pd.Series({"x": 2.0, "control_z": 0.3, "W_y": 0.4})
    return Sample(
        pd.Series(y, name="y"), frame[["x"]], frame[["z"]], frame[["q"]], w, truth
    )


def _dummies(s: Sample) -> Any:
    """Fit the groups' effects as dummies, instead of absorbing them."""
    assert s.x is not None
    return fit_sample(ML_Endog_W, s, x=s.x.assign(g=pd.Categorical(_GROUPS)))


def _heterogeneous(seed: np.random.Generator) -> Sample:
    """Draw a panel with a constant psi, and add the true values of EHSAR's form."""
    s = dgp.panel(100, 4, seed=seed)
    # A constant psi of 0.4 is rho = 0.8 with an index of zero.
    return replace(
        s, truth=pd.concat([s.truth, pd.Series({"rho": 0.8, "index_z": 0.0})])
    )


def panels() -> Iterator[Study]:
    """Yield the studies of absorbed effects, time lags and a panel's tests."""
    absorbed = {"ml": fitting(ML_Endog_W, absorb=_GROUPS), "ml, dummies": _dummies}
    yield Study("80 groups of 3 to 9", _grouped, absorbed)
    ours: Estimators = {
        "ml": fitting(ML_Endog_W, absorb=TWO_WAY),
        **{m: fitting(GM_Endog_W, method=m, absorb=TWO_WAY) for m in ("g2siv", "gmm")},
    }
    sandwich = {"ml qml": fitting(ML_Endog_W, absorb=TWO_WAY, robust="qml")}
    yield Study(
        "144 units, 2 periods", partial(dgp.panel, 144, 2), {**ours, **sandwich}
    )
    yield Study("49 units, 15 periods", partial(dgp.panel, 49, 15), ours)
    yield Study(
        "100 units, 5 periods, a fifth missing",
        partial(dgp.panel, 100, 5, missing=0.2),
        ours,
    )
    dynamic = {"ml": fitting(ML_Endog_W, absorb=TWO_WAY, time_lag=True)}
    for n, periods in ((49, 10), (100, 5)):
        simulate = partial(dgp.panel, n, periods + 1, rho=0.3, gamma=0.4, theta=0.1)
        yield Study(f"Time lags: {n} units, {periods} periods", simulate, dynamic)
    dependent: Estimators = {
        "ml": fitting(ML_Endog_W, absorb=TWO_WAY, m="links"),
        "g2siv, clustered": fitting(GM_Endog_W, absorb=TWO_WAY, m="links", **BY_UNIT),
        "GS2SLS_Het with w_iv, clustered": fitting(
            GS2SLS_Het, yend=None, q=None, w_iv="links", absorb=TWO_WAY, **BY_UNIT
        ),
    }
    simulate = partial(dgp.panel, 144, 5, lam=0.4, kappa=0.5)
    yield Study(
        "Dependent errors: 144 units, 5 periods", simulate, dependent, share=0.5
    )
    varying = {"ml": fitting(ML_EHSAR, absorb=TWO_WAY)}
    yield Study("EHSAR: 100 units, 4 periods", _heterogeneous, varying, share=0.5)
    tests = recording(
        partial(rejections, skip=("First-stage F",)),
        {k: ours[k] for k in ("ml", "g2siv")},
    )
    yield Study(
        "Test sizes: 144 units, 3 periods",
        partial(dgp.panel, 144, 3, corr=0),
        tests,
        size_table,
    )
