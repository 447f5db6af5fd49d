"""This module studies the average impacts, the bootstrap and the tests' size."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .. import dgp
from ..dgp import Sample
from ..dgp._sample import Seed
from ._fitting import (
    BORROWED,
    COPULA,
    EHSAR,
    GM,
    HET,
    MANY_IV,
    ML,
    TWO_WAY,
    Fits,
    as_estimates,
    gm_methods,
    recording,
    rejections,
)
from ._impacts import last_impacts
from ._study import Study, size_table

_ENDOG_W = gm_methods() | {"ml": ML}
_COPULA = {m: COPULA.using(method=m) for m in ("iv", "ml")}
_EHSAR = {"ml": EHSAR}
_HET = {"default": HET}
_MANY = {"default": MANY_IV}
_STRONG = partial(dgp.many_iv, r2=0.7, n_q=5, lam=0.3)
_DESIGNS: dict[str, tuple[Callable[..., Sample], Fits]] = {
    "endogenous W": (dgp.endog_w, _ENDOG_W),
    "copula": (dgp.copula, _COPULA),
    "EHSAR": (dgp.ehsar, _EHSAR),
    "GS2SLS_Het": (partial(dgp.heteroskedastic, yend_coef=1), _HET),
    "GS2SLS_ManyIV, strong instruments": (
        _STRONG,
        _MANY | {"se=paper": MANY_IV.using(se="paper")},
    ),
}


def impacts() -> Iterator[Study]:
    """Yield a study of the bias and coverage of the impacts for each class."""
    for name, (simulate, estimators) in _DESIGNS.items():
        yield Study(f"Impacts: {name}", simulate, recording(last_impacts, estimators))


def _bootstrap(model: Any, s: Sample) -> pd.DataFrame:
    """Record the estimates with their bootstrap standard errors."""
    return model.bootstrap(25, n_jobs=1, progress=False).to_frame()


def bootstrap() -> Iterator[Study]:
    """Yield the studies that compare bootstrap standard errors with the true ones."""
    for name, (simulate, estimators) in _DESIGNS.items():
        first = dict([next(iter(estimators.items()))])
        yield Study(
            f"Bootstrap: {name}", simulate, recording(_bootstrap, first), share=0.2
        )


def _padded(seed: np.random.Generator) -> Sample:
    """Draw an exogenous z with two irrelevant instruments."""
    s = dgp.endog_w(corr=0, rho=0.4, seed=seed)
    q = pd.DataFrame(seed.standard_normal((361, 2)), columns=["q1", "q2"])
    return replace(s, q=q)


def _with_regions(draw: Callable[..., Sample], count: int, seed: Seed) -> Sample:
    """Draw a sample, and add `count` regions of equal size as a categorical in x."""
    s = draw(seed=seed)
    assert s.x is not None
    regions = pd.Categorical(np.arange(len(s.y)) * count // len(s.y))
    return replace(s, x=s.x.assign(region=regions))


def sizes() -> Iterator[Study]:
    """Yield the studies of size. A design meets the null of each test not skipped."""
    robust = {f"{m} white": GM.using(method=m, robust="white") for m in ("2siv", "gmm")}
    strong, unequal = "First-stage F", ("Heteroskedasticity", "Normality")
    sarar = partial(dgp.heteroskedastic, yend_coef=1, corr=0, rho=0, lam=0)
    equal = partial(dgp.heteroskedastic, errors="homoskedastic")
    regional = partial(_with_regions, partial(equal, 1000, lam=0.3), 10)
    two = {name: _ENDOG_W[name] for name in ("2siv", "ml")}
    designs: dict[str, tuple[Callable[..., Sample], Fits, tuple[str, ...]]] = {
        "W from an exogenous z": (_padded, _ENDOG_W, ()),
        "the same with 12 fixed effects": (
            partial(_with_regions, _padded, 12),
            two,
            (),
        ),
        "endogenous W": (partial(dgp.endog_w, n_q=2), _ENDOG_W, (strong, "Endog")),
        "heteroskedastic, exogenous z": (
            partial(dgp.endog_w, corr=0, errors="heteroskedastic"),
            robust,
            (strong, *unequal),
        ),
        "copula, exogenous z": (partial(dgp.copula, corr=0.0), _COPULA, (strong,)),
        "copula": (dgp.copula, _COPULA, (strong, "Endog")),
        "EHSAR, constant psi and exogenous z": (
            partial(dgp.ehsar, a=0, corr=0),
            _EHSAR,
            (strong,),
        ),
        "EHSAR": (dgp.ehsar, _EHSAR, (strong, "Endog", "Heterogeneity")),
        "GS2SLS_Het, no dependence or endogeneity": (sarar, _HET, (strong, *unequal)),
        "GS2SLS_Het": (partial(equal, yend_coef=1), _HET, (strong, "Endog", "Joint")),
        "GS2SLS_Het with 10 fixed effects": (regional, _HET, (strong, "Joint")),
        "GS2SLS_ManyIV, no dependence or endogeneity": (
            partial(_STRONG, rho=0, lam=0, corr=0),
            _MANY,
            (strong,),
        ),
        "GS2SLS_ManyIV": (_STRONG, _MANY, (strong, "Endog", "Joint")),
    }
    for name, (simulate, estimators, skip) in designs.items():
        tests = recording(partial(rejections, skip=skip), estimators)
        yield Study(f"Test sizes: {name}", simulate, tests, size_table)


def _rejections(model: Any, s: Sample) -> pd.DataFrame:
    """Record whether each of spreg's tests rejects at 5%."""
    p = model.diagnostics()["pvalue"]
    return as_estimates(p[p.index.str.contains(BORROWED)] < 0.05)


def borrowed() -> Iterator[Study]:
    """Yield the studies of the size of spreg's tests. Every null is true in them."""
    halves = np.arange(1000) % 500 < 250
    thirds = {"regimes": np.arange(361) * 3 // 361}
    ml, gm = ML.using(**thirds), GM.using(**thirds)
    by_regime = {
        "ml": ml,
        "g2siv": gm,
        "gmm": gm.using(method="gmm"),
        "ml, z a regressor": ml.using(z_in_x=True),
        "g2siv, z a regressor": gm.using(z_in_x=True),
    }
    exogenous = partial(dgp.flows, 361, pull=0)
    plain = {"no lambda": HET.using(error_lag=False)}
    designs: dict[str, tuple[Callable[..., Sample], Fits]] = {
        "endogenous W": (partial(dgp.endog_w, n_q=2), by_regime),
        "copula": (partial(dgp.copula, 361), {"iv": COPULA.using(**thirds)}),
        "EHSAR": (partial(dgp.ehsar, 361), {"ml": EHSAR.using(**thirds)}),
        "GS2SLS": (
            partial(dgp.heteroskedastic, 1000, yend_coef=1, errors="homoskedastic"),
            {"Het": HET.using(regimes=halves), "ManyIV": MANY_IV.using(w_lags=2)},
        ),
        "spatial 2SLS": (exogenous, plain),
        "spatial 2SLS with three regional effects": (
            partial(_with_regions, exogenous, 3),
            plain,
        ),
        "a panel with both effects": (
            partial(dgp.panel, 144, 4),
            {"ml": ML.using(absorb=TWO_WAY, regimes=np.arange(576) % 144 < 50)},
        ),
    }
    for name, (simulate, estimators) in designs.items():
        fits = {key: fit.using(white_test=True) for key, fit in estimators.items()}
        tests = recording(_rejections, fits)
        yield Study(f"spreg's tests: {name}", simulate, tests, size_table)
