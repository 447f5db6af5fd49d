"""This module studies IV and GMM with clustered errors and few clusters."""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import KNN

from .. import MonteCarloResult, economic_weights, panel_weights
from ..dgp import Sample
from ..dgp._monte_carlo import with_df
from ..dgp._sample import assemble, autoregressive
from ..exceptions import FewClustersWarning
from ._fitting import BY_UNIT, COPULA, GM, TWO_WAY, as_estimates, panel_index, recording
from ._study import Figures, Study, TableRow, bold_coverage

_PERIODS = 10
_PERSISTENCE = 0.8
_TESTS = ("Over-identification", "Residual dependence", "First-stage dependence")


def persistent(units: int, lam: float, seed: np.random.Generator) -> Sample:
    """Draw a panel whose x, q and errors are AR(1), and whose variances differ."""
    points = np.random.default_rng(units).uniform(size=(units, 2))
    index = panel_index(units, _PERIODS)
    links = panel_weights(KNN.from_array(points, k=4, silence_warnings=True), index)
    series = autoregressive(seed.standard_normal((4, units, _PERIODS)), _PERSISTENCE)
    series[3] *= np.exp(0.5 * seed.standard_normal((units, 1)))
    x, q, eps, xi = series.reshape(4, -1)
    z = 0.5 * x + q + eps
    w = economic_weights(links, pd.Series(z, index, name="z"), floor=0.5)
    identity = np.eye(len(index))
    m = (w.sparse.toarray() > 0) / 4
    u = np.linalg.solve(identity - lam * m, 0.5 * eps + 0.7 * xi)
    y = np.linalg.solve(identity - 0.3 * w.sparse.toarray(), x + u)
    return assemble(y, w, {"x": 1.0, "W_y": 0.3, "lambda": lam}, index, x=x, z=z, q=q)


def _outcomes(model: Any, s: Sample) -> pd.DataFrame:
    """Record the coefficients, which tests reject, and whether the fit warned."""
    out: dict[str, bool] = {}
    for name, pvalue in model.diagnostics()["pvalue"].dropna().items():
        out |= {test: pvalue < 0.05 for test in _TESTS if name.startswith(test)}
    # The warning on the number of clusters only reports a count, so it is left out.
    out["warned"] = any(
        text.startswith(FewClustersWarning.__name__) and "There are" not in text
        for text in model.warnings
    )
    return pd.concat([with_df(model), as_estimates(out)])


def _table(result: MonteCarloResult, paper: Figures) -> Iterable[TableRow]:
    """Yield a row of coverages and sizes for each estimator."""
    frame = result.to_frame()
    for estimator in frame.index.unique("estimator"):
        mean, coverage = frame.loc[estimator, "mean"], frame.loc[estimator, "coverage"]
        row = {"Estimator": estimator, "Mean of rho": f"{mean['W_y']:.3f}"}
        row["SD"] = f"{frame.loc[(estimator, 'W_y'), 'sd']:.3f}"
        for name, shown in (("W_y", "rho"), ("x", "x"), ("lambda", "lambda")):
            row[f"Coverage of {shown}"] = bold_coverage(coverage.get(name, np.nan))
        for test in _TESTS:
            row[f"Size: {test.lower()}"] = f"{mean[test]:.3f}" if test in mean else ""
        yield row | {"Warned": f"{mean['warned']:.3f}"}


def clusters() -> Iterator[Study]:
    """Yield the studies with 30 or 46 clusters, and one with two-way clusters."""
    fits = {m: GM.using(method=m, absorb=TWO_WAY) for m in ("g2siv", "gmm")}
    fits = recording(_outcomes, fits | {"copula": COPULA.using(method="iv")})
    designs: dict[str, tuple[int, float, dict[str, Any]]] = {
        "30 clusters": (30, 0.0, {}),
        "46 clusters": (46, 0.0, {}),
        "46 clusters, lambda 0.4": (46, 0.4, {"m": "links", "z_lag": False}),
        "46 units and 10 periods as two ways": (46, 0.0, {"clusters": TWO_WAY}),
    }
    for title, (units, lam, options) in designs.items():
        clustered = {name: fit.using(**BY_UNIT | options) for name, fit in fits.items()}
        yield Study(title, partial(persistent, units, lam), clustered, _table)
