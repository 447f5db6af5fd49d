"""This module holds the five papers' studies, whose titles are keys of papers.toml."""

import contextlib
import io
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import spreg
from libpysal.weights import hexLat2W
from scipy import stats

from .. import dgp
from ..dgp import Sample
from ._fitting import COPULA, EHSAR, HET, MANY_IV, ML, gm_methods
from ._study import Study, quantiles


def _conventional(kind: type, s: Sample) -> Any:
    """Fit one of spreg's lag models, which takes W to be exogenous."""
    assert s.x is not None
    with contextlib.redirect_stdout(io.StringIO()):
        return kind(
            s.y.to_numpy()[:, None],
            s.x.to_numpy(),
            w=s.w,
            name_y="y",
            name_x=list(s.x),
            spat_diag=False,
            spat_impacts=None,
        )


def endog_w() -> Iterator[Study]:
    """Yield the studies of Qu and Lee (2015), and some with other errors."""
    ours = gm_methods() | {"ml": ML}
    peers = {
        f"spreg {k.__name__}": partial(_conventional, k)
        for k in (spreg.GM_Lag, spreg.ML_Lag)
    }
    yield Study("Qu and Lee's design as described", dgp.endog_w, ours | peers)
    # Their maps are not public; hexagons have about as many neighbours.
    printed = partial(dgp.endog_w, kernel="distance", w=hexLat2W(19, 19).sparse)
    theirs = {name: ours[name] for name in ("2siv", "ml")} | peers
    for table, corr, rho in (
        (6, 0.8, 0.2),
        (6, 0.8, 0.4),
        (4, 0.5, 0.2),
        (2, 0.2, 0.2),
    ):
        title = f"Qu and Lee, Table {table}: correlation {corr}, rho {rho}"
        yield Study(title, partial(printed, corr=corr, rho=rho), theirs)
    small = partial(printed, w=hexLat2W(7, 7).sparse)
    yield Study("Qu and Lee, Table 5: 49 units", small, theirs)
    sandwich = {"ml qml": ML.using(robust="qml")}
    yield Study("Skewed errors", partial(dgp.endog_w, errors="skewed"), ours | sandwich)
    robust = {f"{name} white": fit for name, fit in gm_methods(robust="white").items()}
    simulate = partial(dgp.endog_w, errors="heteroskedastic")
    yield Study("Heteroskedastic errors", simulate, robust | {"2siv": ours["2siv"]})
    both = gm_methods(z_in_x=True) | {"ml": ML.using(z_in_x=True)}
    yield Study("z as a regressor", partial(dgp.endog_w, n_q=2, z_in_x=True), both)


def copula() -> Iterator[Study]:
    """Yield the studies of Lin and Song (2023)."""
    designs: dict[str, dict[str, Any]] = {
        "1: 361 units": {},
        "1: 144 units": {"n": 144},
        "1: 1,024 units": {"n": 1024},
        "2: two z": {"n_z": 2},
        "3: no endogeneity": {"corr": 0.0},
        "4: z a regressor, gamma x": {"z_in_x": True},
        "4: z a regressor, exponential x": {"z_in_x": True, "margin": "exponential"},
        "5: spatially dependent x and z": {"z_in_x": True, "errors": "spatial"},
        "6: uniform part in the error": {"errors": "uniform"},
        "6: beta error": {"errors": "beta"},
        "7: Wishart": {"errors": "wishart"},
        "7: t": {"errors": "t"},
        "7: mixture": {"errors": "mixture"},
        "8: omitted parts of z": {"errors": "omitted"},
    }
    for title, design in designs.items():
        # With one z, the paper's copula holds only the x that is related to it. It
        # does not say how many lags its IV has; one lag gives its standard deviations.
        inside = None if "n_z" in design else ["x2"]
        plain = COPULA.using(z_in_x=design.get("z_in_x", False))
        fit = plain.using(copula_x=inside, w_lags=1)
        estimators = {m: fit.using(method=m) for m in ("iv", "ml")}
        if title in ("1: 361 units", "4: z a regressor, gamma x"):
            for m in ("iv", "ml"):
                estimators[f"{m}, se=paper"] = fit.using(method=m, se="paper")
            estimators["iv, defaults"] = plain
        yield Study(
            f"Lin and Song, Table {title}",
            partial(dgp.copula, **design),
            estimators,
            share=1 if title.startswith(("1: 361", "4")) else 0.5,
        )


def ehsar() -> Iterator[Study]:
    """Yield the studies of Lin, Song and Yang (2022)."""
    plain = {"ml": EHSAR}
    both = plain | {"exogenous": EHSAR.using(endogenous=False)}
    sandwich = {"ml qml": EHSAR.using(robust="qml")}
    regressor = {
        "ml": EHSAR.using(z_in_x=True),
        "exogenous": EHSAR.using(z_in_x=True, endogenous=False),
    }
    designs: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "1: 400 units": ({}, plain),
        "1: 100 units": ({"n": 100}, plain),
        "2: two z": ({"n_z": 2}, both),
        "3: Wishart": ({"errors": "wishart"}, sandwich),
        "3: t": ({"errors": "t"}, sandwich),
        "3: bimodal mixture": ({"errors": "bimodal"}, sandwich),
        "3: unimodal mixture": ({"errors": "unimodal"}, sandwich),
        "4: normal link, fitted as logistic": ({"link": "normal"}, plain),
        "4: t(2) link": (
            {"link": stats.t(2)},
            {"ml": EHSAR.using(link=stats.t(2))},
        ),
        "5: no heterogeneity": ({"rho": 1.6, "a": 0.0}, both),
        "6: z a regressor": ({"z_in_x": True}, regressor),
    }
    for title, (design, estimators) in designs.items():
        yield Study(
            f"Lin, Song and Yang, Table {title}",
            partial(dgp.ehsar, **design),
            estimators,
            share=0.5 if title[0] in "34" else 1,
        )
    yield Study("W built from z too", partial(dgp.ehsar, economic=True), plain)


def heteroskedastic() -> Iterator[Study]:
    """Yield the studies of Kelejian and Prucha (2010)."""
    estimators = {"step1c": HET.using(constant=False, step1c=True)}
    for errors, n in product(
        ("heteroskedastic", "homoskedastic"), (250, 500, 1000, 2000)
    ):
        title = f"Kelejian and Prucha, Table 1: {errors}, {n} units"
        yield Study(
            title, partial(dgp.heteroskedastic, n, errors=errors), estimators, share=2
        )
    smooth = partial(dgp.heteroskedastic, 250, errors="homoskedastic", x_rho=0.5)
    title = "Kelejian and Prucha, Table 1: homoskedastic, 250 units, dependent x"
    yield Study(title, smooth, estimators, share=2)
    simulate = partial(dgp.heteroskedastic, rho=0.97, lam=0.3, yend_coef=3)
    yield Study(
        "rho of 0.97 and an endogenous regressor",
        simulate,
        {"default": HET},
    )


def _with_choice(model: Any, s: Sample) -> pd.DataFrame:
    """Record the estimates, and the numbers of lags and instruments chosen."""
    table = model.to_frame()[["estimate", "std_err"]]
    for name, value in zip(("w_lags", "n_q"), model.selected, strict=True):
        table.loc[name] = (value, np.nan)
    return table


def jin_lee_designs() -> Iterator[tuple[int, str, Callable[..., Sample], int]]:
    """Yield each design's table, its case in words, its simulator and its `w_lags`."""
    for table, n, n_q, w_lags in ((2, 98, 5, 4), (4, 490, 10, 10)):
        for lam, corr in product((0.1, 0.5), (0.1, 0.5, 0.9)):
            simulate = partial(dgp.many_iv, n, lam=lam, corr=corr, n_q=n_q)
            yield table, f"lambda {lam}, correlation {corr}", simulate, w_lags


def many_iv() -> Iterator[Study]:
    """Yield the studies of Jin and Lee (2013)."""
    for table, case, simulate, w_lags in jin_lee_designs():
        fit = MANY_IV.using(constant=False, w_lags=w_lags, se="paper")
        estimators = {}
        for name, correct in (("GS2SLS", False), ("CGS2SLS", True)):
            most = fit.using(bias_correct=correct)
            estimators[f"{name}-max"] = most
            estimators[f"{name}-op"] = most.using(select=True).then(_with_choice)
        estimators["CGS2SLS-max, se=adjusted"] = fit.using(se="adjusted")
        title = f"Jin and Lee, Table {table}: {case}"
        yield Study(title, simulate, estimators, quantiles, 1 if table == 2 else 0.5)
    simulate = partial(dgp.many_iv, r2=0.7, n_q=5, lam=0.5)
    both = {f"se={se}": MANY_IV.using(se=se) for se in ("paper", "adjusted")}
    yield Study("Strong instruments", simulate, both)
