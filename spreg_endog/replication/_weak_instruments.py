"""This module studies the intervals for weak instruments and for an instrumented W."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any

import pandas as pd

from .. import GS2SLS_Het, GS2SLS_ManyIV, ML_Endog_W, MonteCarloResult, dgp
from ..dgp import Sample
from ._dependent import DESIGNS
from ._fitting import fit_sample
from ._study import Estimators, Figures, Study, TableRow, bold_coverage, bold_size

_TESTED = ["W_y", "z"]


def _tested_estimates(model: Any, s: Sample) -> pd.DataFrame:
    """Return the estimates of rho and of z's coefficient, with their true values."""
    table = model.to_frame().loc[_TESTED]
    return table[["estimate", "std_err"]].assign(truth=s.truth)


def _likelihood(s: Sample) -> pd.DataFrame:
    """Fit Jin and Lee's model as a system; record whether profile intervals cover."""
    model = fit_sample(ML_Endog_W, s, z_in_x=True, m=s.w, z_lag=False, constant=False)
    table = _tested_estimates(model, s)
    for name in _TESTED:
        low, high = model.profile_interval(name)
        table.loc[f"profile {name}", "estimate"] = float(low <= s.truth[name] <= high)
    return table


def _corrected(w_lags: int, s: Sample) -> pd.DataFrame:
    """Fit the corrected GS2SLS; record whether Anderson-Rubin rejects the truth."""
    model = fit_sample(GS2SLS_ManyIV, s, constant=False, w_lags=w_lags, se="paper")
    table = _tested_estimates(model, s)
    for robust in (False, True):
        test = model.anderson_rubin_test(s.truth[_TESTED].to_dict(), robust=robust)
        table.loc[test.name, "estimate"] = float(test.pvalue < 0.05)
    return table


def _weak_rows(result: MonteCarloResult, _: Figures) -> Iterable[TableRow]:
    """Yield the bias and coverage of both estimators, and the size of the test."""
    frame = result.to_frame()
    paper, ours = frame.loc["CGS2SLS"], frame.loc["likelihood"]
    for name in _TESTED:
        yield {
            "Parameter": name,
            "CGS2SLS: median bias": f"{paper.loc[name, 'median_bias']:.3f}",
            "Coverage": f"{paper.loc[name, 'coverage']:.3f}",
            "Likelihood: median bias": f"{ours.loc[name, 'median_bias']:.3f}",
            "Wald coverage": f"{ours.loc[name, 'coverage']:.3f}",
            "Profile coverage": bold_coverage(ours.loc[f"profile {name}", "mean"]),
        }
    sizes = paper.loc[["Anderson-Rubin", "Anderson-Rubin, robust"], "mean"]
    texts = map(bold_size, sizes)
    yield {"Parameter": "both", "Anderson-Rubin size; robust": "; ".join(texts)}


def weak() -> Iterator[Study]:
    """Yield the studies of intervals in Jin and Lee's designs with weak instruments."""
    for table, n, n_q, w_lags in ((2, 98, 5, 4), (4, 490, 10, 10)):
        estimators: Estimators = {
            "CGS2SLS": partial(_corrected, w_lags),
            "likelihood": _likelihood,
        }
        for lam, corr in product((0.1, 0.5), (0.1, 0.5, 0.9)):
            title = (
                f"Table {table} with weak instruments: lambda {lam}, correlation {corr}"
            )
            simulate = partial(dgp.many_iv, n, lam=lam, corr=corr, n_q=n_q)
            yield Study(title, simulate, estimators, _weak_rows)


def _het(argument: str, s: Sample) -> Any:
    """Fit GS2SLS_Het without z, with exogenous weights as the named argument."""
    return fit_sample(GS2SLS_Het, s, yend=None, q=None, **{argument: s.w_iv or "links"})


def instrumented() -> Iterator[Study]:
    """Yield the studies that instrument an endogenous W by exogenous weights."""
    estimators = {
        "w_iv": partial(_het, "w_iv"),
        "W taken as given": partial(_het, "m"),
    }
    for title, simulate in DESIGNS.items():
        yield Study(f"W from z: {title[0].lower()}{title[1:]}", simulate, estimators)
    for lam in (0.0, 0.5):
        yield Study(
            f"W from flows, lambda {lam}", partial(dgp.flows, lam=lam), estimators
        )
