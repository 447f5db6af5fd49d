"""This module studies the package's impacts, diagnostic tests and bootstrap."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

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
from ._fitting import fitting, gm_methods, last_impacts, recording, rejections
from ._study import Estimators, Study, size_table

_ENDOG_W = gm_methods() | {"ml": fitting(ML_Endog_W)}
_COPULA = {m: fitting(Copula_SAR, method=m) for m in ("iv", "ml")}
_EHSAR = {"ml": fitting(ML_EHSAR)}
_HET = {"default": fitting(GS2SLS_Het)}
_MANY = {"default": fitting(GS2SLS_ManyIV)}
_STRONG = partial(dgp.many_iv, r2=0.7, n_q=5, lam=0.3)
_DESIGNS: dict[str, tuple[Callable[..., Sample], Estimators]] = {
    "endogenous W": (dgp.endog_w, _ENDOG_W),
    "copula": (dgp.copula, _COPULA),
    "EHSAR": (dgp.ehsar, _EHSAR),
    "GS2SLS_Het": (partial(dgp.heteroskedastic, yend_coef=1), _HET),
    "GS2SLS_ManyIV, strong instruments": (
        _STRONG,
        _MANY | {"se=paper": fitting(GS2SLS_ManyIV, se="paper")},
    ),
}


def impacts() -> Iterator[Study]:
    """Yield a study of the bias and coverage of the impacts for each class."""
    for name, (simulate, estimators) in _DESIGNS.items():
        yield Study(f"Impacts: {name}", simulate, recording(last_impacts, estimators))


def _padded(seed: np.random.Generator, groups: int = 0) -> Sample:
    """Draw an exogenous z with two irrelevant instruments, and any regional dummies."""
    s = dgp.endog_w(corr=0, rho=0.4, seed=seed)
    s = replace(s, q=pd.DataFrame(seed.standard_normal((361, 2)), columns=["q1", "q2"]))
    return _with_regions(s, groups)


def _with_regions(s: Sample, groups: int) -> Sample:
    """Return the sample with so many regions as a categorical regressor."""
    if not groups or s.x is None:
        return s
    return replace(
        s, x=s.x.assign(region=pd.Categorical(np.arange(len(s.y)) * groups // len(s.y)))
    )


def _sarar_regions(seed: np.random.Generator) -> Sample:
    """Draw Kelejian and Prucha's design with dummies for ten regions."""
    return _with_regions(
        dgp.heteroskedastic(1000, lam=0.3, errors="homoskedastic", seed=seed), 10
    )


def sizes() -> Iterator[Study]:
    """Yield the studies of size. A design meets the null of each test not skipped."""
    robust = {
        f"{m} white": fitting(GM_Endog_W, method=m, robust="white")
        for m in ("2siv", "gmm")
    }
    strong, unequal = "First-stage F", ("Heteroskedasticity", "Normality")
    sarar = partial(dgp.heteroskedastic, yend_coef=1, corr=0, rho=0, lam=0)
    two = {name: _ENDOG_W[name] for name in ("2siv", "ml")}
    designs: dict[str, tuple[Callable[..., Sample], Estimators, tuple[str, ...]]] = {
        "W from an exogenous z": (_padded, _ENDOG_W, ()),
        "the same with 12 fixed effects": (partial(_padded, groups=12), two, ()),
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
        "GS2SLS_Het": (
            partial(dgp.heteroskedastic, yend_coef=1, errors="homoskedastic"),
            _HET,
            (strong, "Endog", "Joint"),
        ),
        "GS2SLS_Het with 10 fixed effects": (_sarar_regions, _HET, (strong, "Joint")),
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
