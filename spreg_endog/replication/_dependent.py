"""This module studies the control models when the error and z depend on neighbours."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pandas as pd

from .. import ML_EHSAR, Copula_SAR, GM_Endog_W, ML_Endog_W, dgp
from ..dgp import Sample
from ._fitting import (
    Fit,
    converged,
    fitting,
    gm_methods,
    last_impacts,
    recording,
    rejections,
)
from ._study import Study, size_table

_MAP = partial(dgp.endog_w, 784, rho=0.3, corr=0.5, x_rho=0.7)
_BOTH_DEPENDENT: dict[str, Any] = {"lam": 0.5, "kappa": 0.7}
DESIGNS: dict[str, Callable[..., Sample]] = {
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
    for title, simulate in DESIGNS.items():
        robust = "white" if "unequal" in title else None
        ours = gm_methods(m="links", robust=robust)
        ours["ml"] = fitting(ML_Endog_W, m="links", robust=robust and "qml")
        without = {"ml, no m": fitting(ML_Endog_W), "g2siv, no m": fitting(GM_Endog_W)}
        yield Study(title, simulate, recording(_with_impacts, ours) | without)


def dependent_others() -> Iterator[Study]:
    """Yield such studies of the copula and EHSAR, and of the tests' size with m."""

    def copulas(**options: Any) -> dict[str, Fit]:
        fit = partial(fitting, Copula_SAR, copula_x=["x2"], w_lags=1, **options)
        return {m: fit(method=m, m="links") for m in ("iv", "ml")} | {
            "ml, no m": fit(method="ml")
        }

    yield Study("Copula", partial(dgp.copula, **_BOTH_DEPENDENT), copulas(), share=0.5)
    simulate = partial(dgp.copula, z_in_x=True, **_BOTH_DEPENDENT)
    yield Study("Copula, z a regressor", simulate, copulas(z_in_x=True), share=0.5)
    simulate = partial(dgp.copula, z_in_x=True, errors="spatial")
    yield Study(
        "Copula, the design of Table 5", simulate, copulas(z_in_x=True), share=0.5
    )
    ehsar = {"ml": fitting(ML_EHSAR, m="links"), "ml, no m": fitting(ML_EHSAR)}
    yield Study("EHSAR", partial(dgp.ehsar, **_BOTH_DEPENDENT), ehsar, share=0.5)
    ours = {
        "g2siv": fitting(GM_Endog_W, m="links"),
        "ml": fitting(ML_Endog_W, m="links"),
    }
    for title, design, skip in (
        ("no dependence or endogeneity", {"corr": 0.0}, ()),
        ("both dependent", _BOTH_DEPENDENT, ("Endog", "Dependence in")),
    ):
        tests = recording(partial(rejections, skip=("First-stage F", *skip)), ours)
        simulate = partial(
            dgp.endog_w,
            400,
            **({"rho": 0.3, "corr": 0.5, "x_rho": 0.7, "n_q": 2} | design),
        )
        yield Study(f"Test sizes with m: {title}", simulate, tests, size_table)
