"""This module studies the size and power of the tests in docs/tests.md.

They are the LM, likelihood-ratio, common factor, Wald and Mundlak tests.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import KNN
from scipy import sparse
from scipy.spatial.distance import cdist

from .. import HypothesisTest, MonteCarloResult, economic_weights, panel_weights
from .._base.typing import Array
from ..dgp import Sample
from ..dgp._sample import autoregressive, propagate
from ._fitting import GM, ML, TWO_WAY, Estimator, as_estimates, converged, panel_index
from ._study import Figures, Study, TableRow, bold_size

_PERSISTENCE = 0.7
# On average, this many units are within the bandwidth of the kernel.
_IN_BANDWIDTH = 12
_STRIPS = 5
_REGION_SIZE = 4
# This is rho or lambda, wherever it is not zero.
_SPATIAL = 0.2
# Unit effects that are not random have this slope on the mean of x.
_CORRELATED = 0.5

Tests = dict[str, HypothesisTest]
Runs = dict[str, Callable[["_Draw"], Tests]]


@dataclass(frozen=True)
class _TestDesign:
    """A design sets the size of the data, the weights, and the kind of errors."""

    units: int
    periods: int = 1
    regressors: int = 1
    endogenous: bool = True
    skewed: bool = False
    # Each kind makes the variances differ. With "cluster" all series persist too, and
    # with "hac" each is correlated between the units that are nearest on a map.
    robust: str | None = None
    # Whether that map is W's own, so that the kernel covers the links.
    one_map: bool = False
    # Whether clusters are regions of W's map, whose units' errors are correlated.
    regions: bool = False
    # Likelihoods cost several times what the LM tests do, so some designs have none.
    durbin: bool = False


@dataclass(frozen=True, repr=False, kw_only=True)
class _Draw(Sample):
    """In this sample y = sum of x + effects + v. A run adds its own spatial term."""

    design: _TestDesign
    effects: Array
    v: Array

    def propagate(self, shock: Array) -> Array:
        """Return (I - 0.2 W)^-1 times the shock."""
        return propagate(self.w.sparse, _SPATIAL, shock)

    def fit(self, estimator: Estimator, y: Array, **options: Any) -> Any:
        """Fit the outcome y with the design's effects and kind of standard errors."""
        design = self.design
        defaults = {
            "absorb": TWO_WAY if design.periods > 1 else None,
            "robust": design.robust,
            "gwk": _kernel(design) if design.robust == "hac" else None,
            "clusters": _clusters(design),
        }
        outcome = pd.Series(y, self.y.index, name="y")
        return converged(estimator(self, y=outcome, **(defaults | options)))

    def lm_tests(self, y: Array, **options: Any) -> Tests:
        """Return the LM tests for the outcome y. The quickest estimator serves."""
        return dict(self.fit(GM, y, method="2siv", **options).lm_tests())


def _points(design: _TestDesign, of_links: bool) -> Array:
    """Return the units' coordinates, on the map of the links or on the kernel's."""
    seed = int(of_links or design.one_map)
    return np.random.default_rng(seed).uniform(size=(design.units, 2))


def _rows(design: _TestDesign) -> pd.Index:
    """Return the index of the rows."""
    if design.periods == 1:
        return pd.RangeIndex(design.units)
    return panel_index(design.units, design.periods)


@cache
def _links(design: _TestDesign) -> Any:
    """Return the row-standardised weights of each unit's four nearest neighbours."""
    links = KNN.from_array(_points(design, True), k=4, silence_warnings=True)
    links.transform = "r"
    return links if design.periods == 1 else panel_weights(links, _rows(design))


@cache
def _distances(design: _TestDesign) -> Array:
    """Return the distances between the units on the kernel's map."""
    points = _points(design, False)
    return np.asarray(cdist(points, points))


@cache
def _kernel(design: _TestDesign) -> Any:
    """Return a triangular kernel, which in a panel stays within periods."""
    distances = _distances(design)
    bandwidth = np.quantile(distances, _IN_BANDWIDTH / design.units)
    kernel = sparse.csr_array((1 - distances / bandwidth).clip(0))
    return kernel if design.periods == 1 else panel_weights(kernel, _rows(design))


def _regions(design: _TestDesign) -> Array:
    """Return each unit's region. The map is cut into strips, and those into regions."""
    east, north = _points(design, True).T
    strips = east.argsort().argsort() * _STRIPS // design.units
    return np.asarray(np.lexsort([north, strips]).argsort() // _REGION_SIZE)


def _clusters(design: _TestDesign) -> Array | str | None:
    """Return the argument `clusters` that suits the design."""
    if design.regions:
        return _regions(design).repeat(design.periods)
    return "unit" if design.robust == "cluster" else None


def _draw(design: _TestDesign, seed: np.random.Generator) -> _Draw:
    """Draw a sample. In a panel, x, q and y have independent unit effects."""
    w = _links(design)
    index = _rows(design)
    shape = (design.units, design.periods)
    series = seed.standard_normal((design.regressors + 3, *shape))
    if design.skewed:
        series[-1] = (seed.chisquare(4, shape) - 4) / np.sqrt(8)
    if design.regions:
        shared = seed.standard_normal(series.shape)[:, _regions(design)]
        series = (series + shared) / np.sqrt(2)
    if design.robust == "cluster":
        series = autoregressive(series, _PERSISTENCE)
    if design.robust == "hac":
        nearest = np.argpartition(_distances(design), 1)[:, 1]
        series = (series + 0.5 * series[:, nearest]) / np.sqrt(1.25)
    effects = np.zeros(shape)
    if design.periods > 1:
        series[:-2] += seed.standard_normal((design.regressors + 1, design.units, 1))
        effects += seed.standard_normal((design.units, 1))
        effects += seed.standard_normal(design.periods)
    x, *others, q, eps, xi = series.reshape(len(series), -1)
    if design.robust:
        xi = xi * np.exp(0.5 * x / x.std() - 0.25)
    v = 0.6 * eps + 0.8 * xi
    columns = {"x": x} | {f"x{j}": other for j, other in enumerate(others, 2)}
    regressors = pd.DataFrame(columns, index)
    frame = pd.DataFrame({"q": q, "z": 0.5 * x + q + eps}, index)
    if design.endogenous:
        w = economic_weights(w, frame["z"], floor=0.5)
    return _Draw(
        (regressors.sum(axis=1) + effects.ravel() + v).rename("y"),
        regressors,
        frame[["z"]] if design.endogenous else None,
        frame[["q"]] if design.endogenous else None,
        w,
        pd.Series(dtype=float),
        design=design,
        effects=effects.ravel(),
        v=v,
    )


def _lm(has_lag: bool, s: _Draw) -> Tests:
    """Return the LM tests where lambda is zero, and so is rho unless `has_lag`.

    A kernel that covers the links leaves only the test of the lag.
    """
    tests = s.lm_tests(s.propagate(s.y.to_numpy()) if has_lag else s.y.to_numpy())
    return {"lag": tests["lag"]} if s.design.one_map else tests


def _with_default_errors(s: _Draw) -> Tests:
    """Return the LM tests that a user gets who leaves out `robust`."""
    tests = s.lm_tests(s.y.to_numpy(), robust=None, clusters=None)
    return {name: tests[name] for name in ("lag", "error")}


def _error(s: _Draw) -> Tests:
    """Return the LM tests where the error model is true."""
    return s.lm_tests(s.y.to_numpy() - s.v + s.propagate(s.v))


def _durbin(s: _Draw, y: Array, with_ratio: bool) -> Tests:
    """Return the tests of a Durbin model that is fitted to y.

    The Wald test is that x's total impact is one, as it is in the error model.
    """
    durbin = s.fit(ML, y, slx_lags=1)
    tests = {
        "comfac": durbin.comfac_test(),
        "Wald": durbin.wald_test("(x + W_x) / (1 - rho) = 1"),
    }
    if with_ratio and not s.design.robust:
        tests["LR"] = durbin.lr_test(s.fit(ML, y))
    return tests


def _durbin_of_lag(s: _Draw) -> Tests:
    """Return the Durbin model's tests where the lag model is true."""
    return _durbin(s, s.propagate(s.y.to_numpy()), with_ratio=True)


def _durbin_of_error(only_ratio: bool, s: _Draw) -> Tests:
    """Return the Durbin model's tests where the error model is true.

    The effects spill over with the error, so that the Durbin model contains the truth.
    """
    error = s.effects + s.v
    tests = _durbin(s, s.y.to_numpy() - error + s.propagate(error), only_ratio)
    return {"LR": tests["LR"]} if only_ratio else tests


def _mundlak(slope: float, likelihood: bool, s: _Draw) -> Tests:
    """Return Mundlak's test where the effects have this slope on the mean of x."""
    assert s.x is not None
    means = s.x["x"].groupby("unit").transform("mean")
    y = s.propagate((s.y + slope * means).to_numpy())
    model = s.fit(ML, y) if likelihood else s.fit(GM, y, method="2siv")
    return {"Mundlak": model.mundlak_test()}


def _pvalues(run: Callable[[_Draw], Tests], s: Any) -> pd.DataFrame:
    """Record the p-values of a run's tests. A NaN counts as a failed fit."""
    pvalues = {name: test.pvalue for name, test in run(s).items()}
    if np.isnan(list(pvalues.values())).any():
        raise ValueError("A test has no value.")
    return as_estimates(pvalues)


# These are the tests whose null hypothesis holds under each true model.
_NULLS = {
    "Neither": ("lag", "error", "robust lag", "robust error"),
    "Lag": ("robust error", "LR"),
    "Error": ("robust lag", "comfac", "Wald"),
    "Random effects": ("Mundlak",),
}


def _table(result: MonteCarloResult, paper: Figures) -> Iterable[TableRow]:
    """Yield the rates of rejection at 5%, each as a size or as a power."""
    for (run, test), draws in result.draws.groupby(
        ["estimator", "parameter"], sort=False
    ):
        truth, fit = run.split(", ")
        rate = (draws["estimate"] < 0.05).mean()
        row = {"Truth": truth, "Fit": fit, "Test": test}
        if test in _NULLS.get(truth, ()):
            row |= {"Size": bold_size(rate), "Power": ""}
        else:
            row |= {"Size": "", "Power": f"{rate:.3f}"}
        yield row


_DESIGNS = {
    "Endogenous W, two-way effects, skewed errors": _TestDesign(
        50, 4, skewed=True, durbin=True
    ),
    "Endogenous W, unequal variances, White": _TestDesign(200, robust="white"),
    "Endogenous W, two-way effects, persistent errors, clusters": _TestDesign(
        50, 4, regressors=3, robust="cluster", durbin=True
    ),
    "Exogenous W, HAC on another map": _TestDesign(200, endogenous=False, robust="hac"),
    "Exogenous W, two-way effects, HAC over the links": _TestDesign(
        50, 4, endogenous=False, robust="hac", one_map=True
    ),
    "Exogenous W, two-way effects, regional shocks, 30 clusters": _TestDesign(
        120, 3, endogenous=False, robust="cluster", regions=True
    ),
}


def _runs(design: _TestDesign) -> tuple[Runs, Runs]:
    """Return the runs that give a size, and those that give only powers."""
    sizes: Runs = {"Neither, OLS": partial(_lm, False)}
    powers: Runs = {}
    if design.one_map:
        powers["Lag, OLS"] = partial(_lm, True)
    else:
        sizes["Lag, OLS"] = partial(_lm, True)
        sizes["Error, OLS"] = _error
    if design.durbin:
        sizes["Error, ML"] = partial(_durbin_of_error, False)
        (powers if design.robust else sizes)["Lag, ML"] = _durbin_of_lag
    if design.robust == "cluster":
        sizes["Neither, OLS without clusters"] = _with_default_errors
    if design.durbin and not design.robust:
        powers["Error, ML"] = partial(_durbin_of_error, True)
        sizes["Random effects, ML"] = partial(_mundlak, 0.0, True)
        powers["Correlated effects, ML"] = partial(_mundlak, _CORRELATED, True)
    elif design.durbin:
        sizes["Random effects, 2SIV"] = partial(_mundlak, 0.0, False)
        powers["Correlated effects, 2SIV"] = partial(_mundlak, _CORRELATED, False)
    return sizes, powers


def referees() -> Iterator[Study]:
    """Yield a study of size for each design, and any study of power."""
    for title, design in _DESIGNS.items():
        simulate = partial(_draw, design)
        sizes, powers = (
            {name: partial(_pvalues, run) for name, run in runs.items()}
            for runs in _runs(design)
        )
        yield Study(title, simulate, sizes, _table, share=3)
        if powers:
            yield Study(f"{title}: power", simulate, powers, _table, share=0.5)
