"""This module studies marginal impacts, and the tests that were taken from spreg."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .. import (
    ML_EHSAR,
    Copula_SAR,
    GM_Endog_W,
    GS2SLS_Het,
    GS2SLS_ManyIV,
    ML_Endog_W,
    dgp,
)
from ..dgp import Sample
from ._fitting import (
    BORROWED,
    TWO_WAY,
    as_estimates,
    beside_true_impacts,
    dense_multiplier,
    fit_sample,
    fitting,
    recording,
)
from ._study import Estimators, Study, size_table

_REGIMES = (np.arange(361) % 19 < 7).astype(int)


def _beside(table: pd.DataFrame, name: str, inverse: Any, own: Any) -> pd.DataFrame:
    """Return a variable's impacts, and the true ones if its own effects are `own`."""
    direct, total = np.mean(inverse.diagonal() * own), np.mean(inverse @ own)
    impacts = beside_true_impacts(table.loc[name], direct, total)
    return impacts.rename(lambda kind: f"{name}, {kind}")


def _curved(seed: np.random.Generator) -> Sample:
    """Draw a sample with the square of x, and a second regime with its own line."""
    s = dgp.endog_w(rho=0.4, n_q=2, seed=seed)
    x = s.to_frame()["x"].to_numpy()
    return replace(
        s, y=s.y + dense_multiplier(s.w, 0.4) @ (0.3 * x**2 + _REGIMES * (1 - 0.5 * x))
    )


def _curved_impacts(kind: Any, s: Sample) -> pd.DataFrame:
    """Record the marginal impacts of x in such a sample."""
    data = s.to_frame().assign(regime=_REGIMES)
    model = kind.from_formula(
        "y ~ x + I(x**2)", data, s.w, z="z", q="q1 + q2", regimes="regime"
    )
    own = 1 + 0.6 * data["x"].to_numpy() - 0.5 * _REGIMES
    return _beside(model.marginal_impacts(), "x", dense_multiplier(s.w, 0.4), own)


def _through_psi(s: Sample) -> pd.DataFrame:
    """Record the marginal impacts of a z that acts on y only through psi."""
    assert s.z is not None
    assert s.x is not None
    share = special.expit(s.truth["index_z"] * s.z.to_numpy())
    inverse = dense_multiplier(s.w, s.truth["rho"] * share)
    mean = inverse @ (s.truth["CONSTANT"] + s.x @ s.truth[s.x.columns])
    slope = s.truth["rho"] * s.truth["index_z"] * (share * (1 - share))[:, 0]
    table = fit_sample(ML_EHSAR, s).marginal_impacts()
    return _beside(table, "z", inverse, slope * (s.w.sparse @ mean))


def marginal() -> Iterator[Study]:
    """Yield the studies of the bias and coverage of marginal impacts."""
    kinds = {"ml": ML_Endog_W, "g2siv": GM_Endog_W}
    yield Study(
        "Marginal impacts: a square and two regimes",
        _curved,
        {name: partial(_curved_impacts, kind) for name, kind in kinds.items()},
    )
    yield Study(
        "Marginal impacts: EHSAR's z, through psi", dgp.ehsar, {"ml": _through_psi}
    )


def _rejections(model: Any, s: Sample) -> pd.DataFrame:
    """Record whether each of spreg's tests rejects at 5%."""
    p = model.diagnostics()["pvalue"]
    return as_estimates(p[p.index.str.contains(BORROWED)] < 0.05)


def _tested(kind: Any, **options: Any) -> Any:
    """Return a fitting function whose diagnostics include White's test."""
    return fitting(kind, white_test=True, **options)


def _with_bands(seed: np.random.Generator) -> Sample:
    """Draw a sample with an exogenous W, and dummies for three regions."""
    s = dgp.flows(361, pull=0, seed=seed)
    assert s.x is not None
    return replace(s, x=s.x.assign(band=pd.Categorical(np.arange(361) * 3 // 361)))


def borrowed() -> Iterator[Study]:
    """Yield the studies of the size of spreg's tests. Every null is true in them."""
    thirds = {"regimes": np.arange(361) * 3 // 361}
    plain = {"no lambda": _tested(GS2SLS_Het, error_lag=False)}
    halves = {"regimes": np.arange(1000) % 500 < 250}
    designs: dict[str, tuple[Any, Estimators]] = {
        "endogenous W": (
            partial(dgp.endog_w, n_q=2),
            {
                "ml": _tested(ML_Endog_W, **thirds),
                "g2siv": _tested(GM_Endog_W, **thirds),
                "gmm": _tested(GM_Endog_W, method="gmm", **thirds),
                "ml, z a regressor": _tested(ML_Endog_W, z_in_x=True, **thirds),
                "g2siv, z a regressor": _tested(GM_Endog_W, z_in_x=True, **thirds),
            },
        ),
        "copula": (partial(dgp.copula, 361), {"iv": _tested(Copula_SAR, **thirds)}),
        "EHSAR": (partial(dgp.ehsar, 361), {"ml": _tested(ML_EHSAR, **thirds)}),
        "GS2SLS": (
            partial(dgp.heteroskedastic, 1000, yend_coef=1, errors="homoskedastic"),
            {
                "Het": _tested(GS2SLS_Het, **halves),
                "ManyIV": _tested(GS2SLS_ManyIV, w_lags=2),
            },
        ),
        "spatial 2SLS": (partial(dgp.flows, 361, pull=0), plain),
        "spatial 2SLS with three regional effects": (_with_bands, plain),
        "a panel with both effects": (
            partial(dgp.panel, 144, 4),
            {
                "ml": _tested(
                    ML_Endog_W,
                    absorb=TWO_WAY,
                    regimes=np.arange(576) % 144 < 50,
                )
            },
        ),
    }
    for name, (simulate, estimators) in designs.items():
        yield Study(
            f"spreg's tests: {name}",
            simulate,
            recording(_rejections, estimators),
            size_table,
        )
