"""This module studies an endogenous W when the error and z are spatially dependent."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from .. import dgp
from ..dgp import Sample
from ._fitting import (
    COPULA,
    EHSAR,
    GM,
    HET,
    ML,
    converged,
    gm_methods,
    recording,
    rejections,
)
from ._impacts import last_impacts
from ._study import Study, size_table

_MAP = partial(dgp.endog_w, n=784, rho=0.3, corr=0.5, x_rho=0.7)
_BOTH_DEPENDENT: dict[str, Any] = {"lam": 0.5, "kappa": 0.7}
_DESIGNS: dict[str, Callable[..., Sample]] = {
    "The error and z both independent": _MAP,
    "z dependent": partial(_MAP, kappa=0.7),
    "Both dependent": partial(_MAP, **_BOTH_DEPENDENT),
    "Both dependent, with unequal variances": partial(
        _MAP, errors="heteroskedastic", **_BOTH_DEPENDENT
    ),
    "A smooth omitted field in both": partial(_MAP, errors="omitted"),
}


def _with_impacts(model: Any, s: Sample) -> pd.DataFrame:
    """Record the coefficients other than the constant, and the impacts of x."""
    table = converged(model).to_frame().iloc[1:].assign(truth=s.truth)
    return pd.concat([table, last_impacts(model, s)])


def dependent() -> Iterator[Study]:
    """Yield the studies of Qu and Lee's estimators, with and without m."""
    for title, simulate in _DESIGNS.items():
        robust = "white" if "unequal" in title else None
        ours = gm_methods(m="links", robust=robust)
        ours["ml"] = ML.using(m="links", robust=robust and "qml")
        without = {"ml, no m": ML, "g2siv, no m": GM}
        yield Study(title, simulate, recording(_with_impacts, ours) | without)


def dependent_others() -> Iterator[Study]:
    """Yield such studies of the copula and EHSAR, and of the tests' size with m."""
    plain = COPULA.using(copula_x=["x2"], w_lags=1)
    designs: dict[str, dict[str, Any]] = {
        "Copula": _BOTH_DEPENDENT,
        "Copula, z a regressor": {"z_in_x": True, **_BOTH_DEPENDENT},
        "Copula, the design of Table 5": {"z_in_x": True, "errors": "spatial"},
    }
    for title, design in designs.items():
        fit = plain.using(z_in_x="z_in_x" in design)
        copulas = {m: fit.using(method=m, m="links") for m in ("iv", "ml")}
        copulas["ml, no m"] = fit.using(method="ml")
        yield Study(title, partial(dgp.copula, **design), copulas, share=0.5)
    ehsar = {"ml": EHSAR.using(m="links"), "ml, no m": EHSAR}
    yield Study("EHSAR", partial(dgp.ehsar, **_BOTH_DEPENDENT), ehsar, share=0.5)
    ours = {
        "g2siv": GM.using(m="links"),
        "ml": ML.using(m="links"),
    }
    for title, design, skip in (
        ("no dependence or endogeneity", {"corr": 0.0}, ()),
        ("both dependent", _BOTH_DEPENDENT, ("Endog", "Dependence in")),
    ):
        tests = recording(partial(rejections, skip=("First-stage F", *skip)), ours)
        simulate = partial(_MAP, n=400, n_q=2, **design)
        yield Study(f"Test sizes with m: {title}", simulate, tests, size_table)


def _het(argument: str, s: Sample) -> Any:
    """Fit GS2SLS_Het without z, with exogenous weights as the named argument."""
    return HET(s, yend=None, q=None, **{argument: s.w_iv or "links"})


def instrumented() -> Iterator[Study]:
    """Yield the studies that instrument an endogenous W by exogenous weights."""
    estimators = {
        "w_iv": partial(_het, "w_iv"),
        "W taken as given": partial(_het, "m"),
    }
    for title, simulate in _DESIGNS.items():
        yield Study(f"W from z: {title[0].lower()}{title[1:]}", simulate, estimators)
    for lam in (0.0, 0.5):
        yield Study(
            f"W from flows, lambda {lam}", partial(dgp.flows, lam=lam), estimators
        )
