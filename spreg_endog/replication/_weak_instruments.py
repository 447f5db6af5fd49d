"""This module studies the intervals that allow for weak instruments."""

from collections.abc import Iterable, Iterator
from typing import Any

import pandas as pd

from .. import MonteCarloResult
from ..dgp import Sample
from ._fitting import MANY_IV, ML
from ._papers import jin_lee_designs
from ._study import Estimators, Figures, Study, TableRow, bold_coverage, bold_size

_TESTED = ["W_y", "z"]


def _likelihood(s: Sample) -> pd.DataFrame:
    """Fit Jin and Lee's model as a system; record whether profile intervals cover."""
    model = ML(s, z_in_x=True, m=s.w, z_lag=False, constant=False)
    table = model.to_frame().loc[_TESTED]
    for name in _TESTED:
        low, high = model.profile_interval(name)
        table.loc[f"profile {name}", "estimate"] = float(low <= s.truth[name] <= high)
    return table


def _corrected(model: Any, s: Sample) -> pd.DataFrame:
    """Record the estimates, and whether the Anderson-Rubin test rejects the truth."""
    table = model.to_frame().loc[_TESTED]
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
    for table, case, simulate, w_lags in jin_lee_designs():
        paper = MANY_IV.using(constant=False, w_lags=w_lags, se="paper")
        fits: Estimators = {
            "CGS2SLS": paper.then(_corrected),
            "likelihood": _likelihood,
        }
        title = f"Table {table} with weak instruments: {case}"
        yield Study(title, simulate, fits, _weak_rows)
