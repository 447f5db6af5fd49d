"""This module studies IV and GMM with clustered errors and few clusters."""

import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import KNN

from .. import Copula_SAR, GM_Endog_W, MonteCarloResult, economic_weights, panel_weights
from ..dgp import Sample
from ..dgp._sample import autoregressive
from ..exceptions import FewClustersWarning
from ._fitting import TWO_WAY, as_estimates, fit_sample
from ._study import Estimators, Figures, Study, TableRow, bold_coverage

_PERIODS = 10
_PERSISTENCE = 0.8
_TESTS = ("Over-identification", "Residual dependence", "First-stage dependence")


def _persistent(units: int, lam: float, seed: np.random.Generator) -> Sample:
    """Draw a panel whose x, q and errors are AR(1), and whose variances differ."""
    points = np.random.default_rng(units).uniform(size=(units, 2))
    index = pd.MultiIndex.from_product([range(units), range(_PERIODS)], names=TWO_WAY)
    links = panel_weights(KNN.from_array(points, k=4, silence_warnings=True), index)
    series = autoregressive(seed.standard_normal((4, units, _PERIODS)), _PERSISTENCE)
    series[3] *= np.exp(0.5 * seed.standard_normal((units, 1)))
    x, q, eps, xi = series.reshape(4, -1)
    frame = pd.DataFrame({"x": x, "q": q, "z": 0.5 * x + q + eps}, index)
    w = economic_weights(links, frame["z"], floor=0.5)
    identity = np.eye(len(index))
    m = (w.sparse.toarray() > 0) / 4
    u = np.linalg.solve(identity - lam * m, 0.5 * eps + 0.7 * xi)
    y = np.linalg.solve(identity - 0.3 * w.sparse.toarray(), x + u)
    truth = pd.Series({"x": 1.0, "W_y": 0.3, "lambda": lam})
    outcome = pd.Series(y, index, name="y")
    return Sample(outcome, frame[["x"]], frame[["z"]], frame[["q"]], w, truth)


def _outcomes(method: str, s: Sample, **options: Any) -> pd.DataFrame:
    """Record rho, which intervals cover, which tests reject, and whether it warns."""
    options.setdefault("clusters", "unit")
    options.update(robust="cluster")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if method == "copula":
            model = fit_sample(Copula_SAR, s, method="iv", **options)
        else:
            model = fit_sample(GM_Endog_W, s, method=method, absorb=TWO_WAY, **options)
    table = model.to_frame()
    out = {"rho": model.rho}
    for name, truth in s.truth[s.truth.index.isin(table.index)].items():
        out[str(name)] = table.at[name, "lower"] <= truth <= table.at[name, "upper"]
    for name, pvalue in model.diagnostics()["pvalue"].dropna().items():
        out |= {test: pvalue < 0.05 for test in _TESTS if name.startswith(test)}
    # The warning on the number of clusters only reports a count, so it is left out.
    out["warned"] = any(
        each.category is FewClustersWarning and "There are" not in str(each.message)
        for each in caught
    )
    return as_estimates(out)


def _table(result: MonteCarloResult, paper: Figures) -> Iterable[TableRow]:
    """Yield a row of coverages and sizes for each estimator."""
    frame = result.to_frame()
    for estimator in frame.index.unique("estimator"):
        mean = frame.loc[estimator, "mean"]
        row = {"Estimator": estimator, "Mean of rho": f"{mean['rho']:.3f}"}
        row["SD"] = f"{frame.loc[(estimator, 'rho'), 'sd']:.3f}"
        for name, shown in (("W_y", "rho"), ("x", "x"), ("lambda", "lambda")):
            row[f"Coverage of {shown}"] = bold_coverage(mean.get(name, np.nan))
        for test in _TESTS:
            row[f"Size: {test.lower()}"] = f"{mean[test]:.3f}" if test in mean else ""
        yield row | {"Warned": f"{mean['warned']:.3f}"}


def clusters() -> Iterator[Study]:
    """Yield the studies with 30 or 46 clusters, and one with two-way clusters."""

    def estimators(**options: Any) -> Estimators:
        methods = ("g2siv", "gmm", "copula")
        return {method: partial(_outcomes, method, **options) for method in methods}

    for units in (30, 46):
        simulate = partial(_persistent, units, 0.0)
        yield Study(f"{units} clusters", simulate, estimators(), _table)
    simulate = partial(_persistent, 46, 0.4)
    filtered = estimators(m="links", z_lag=False)
    yield Study("46 clusters, lambda 0.4", simulate, filtered, _table)
    simulate = partial(_persistent, 46, 0.0)
    two_way = estimators(clusters=TWO_WAY)
    yield Study("46 units and 10 periods as two ways", simulate, two_way, _table)
