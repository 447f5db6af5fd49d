"""This module studies what can be mistaken for a spillover.

That is a curve in z, a control term of the wrong form, or unobserved common factors.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import W, lat2W
from scipy import special, stats

from .. import dgp, economic_weights, normalize_weights, panel_weights
from .._base.typing import Array
from .._diagnostics.heterogeneity import guarded_score_test
from ..dgp import Sample
from ..dgp._sample import assemble
from ._fitting import (
    COPULA,
    EHSAR,
    GM,
    HET,
    ML,
    TWO_WAY,
    Fits,
    as_estimates,
    recording,
    rejects,
)
from ._study import Study, event_rates, size_table

_RATES = partial(event_rates, "Test", "Rate")
_CURVES: dict[str, Callable[[Array], Array]] = {
    "no curve": np.zeros_like,
    "a parabola": lambda z: 0.5 * z**2,
    "a sine": lambda z: np.sin(1.5 * z),
    "a kink": np.abs,
}


@cache
def _queen(side: int) -> W:
    """Return the row-standardised weights of a square queen lattice."""
    return normalize_weights(lat2W(side, side, rook=False))


def _sample(w: W, psi: Any, shock: Array, x: Array, z: Array) -> Sample:
    """Return the sample in which y = diag(psi) W y + shock."""
    lagged = np.reshape(psi, (-1, 1)) * w.sparse.toarray()
    y = np.linalg.solve(np.eye(len(x)) - lagged, shock)
    return assemble(y, w, {"W_y": np.mean(psi)}, x=x, z=z)


def _curved(
    curve: str, seed: np.random.Generator, *, unequal: bool = False, local: bool = True
) -> Sample:
    """Draw 324 units whose y has this curve in z, and whose W is built from z."""
    x, eps, xi = seed.standard_normal((3, 324))
    z = 0.5 * x + eps
    w = economic_weights(_queen(18) if local else None, z, floor=0.1)
    if unequal:
        xi *= np.exp(0.4 * z)
    return _sample(w, 0.3, 1 + x + _CURVES[curve](z) + 0.5 * eps + xi, x, z)


def _one_psi(rival: str, seed: np.random.Generator, side: int = 12) -> Sample:
    """Draw a lattice under the named rival. Only "heterogeneity" makes psi vary."""
    x, eps, xi = seed.standard_normal((3, side**2))
    z = 0.5 * x + eps
    shock = 2 + x + 0.5 * eps + xi
    psi = np.full(side**2, 0.4)
    if rival == "a curve":
        shock += _CURVES["a sine"](z) + _CURVES["a parabola"](z)
    elif rival == "a slope that moves":
        shock += 0.5 * x * z
    elif rival == "a variance that moves":
        shock += (np.exp(0.5 * z) - 1) * xi
    elif rival == "heterogeneity":
        psi = 0.8 * special.expit(z)
    return _sample(_queen(side), psi, shock, x, z)


def _factor_panel(
    side: int,
    periods: int,
    seed: np.random.Generator,
    *,
    strength: float = 0.0,
    ar: float = 0.0,
    unequal: bool = False,
) -> Sample:
    """Draw a panel with a factor in y, x and z, whose loadings are smooth in space."""
    n = side**2
    x, eps, xi = seed.standard_normal((3, periods, n))
    xi[0] /= np.sqrt(1 - ar**2)
    for t in range(1, periods):
        xi[t] += ar * xi[t - 1]
    if unequal:
        xi *= np.exp(0.4 * seed.standard_normal(n))
        xi *= np.exp(0.4 * seed.standard_normal((periods, 1)))
    loadings = _queen(side).sparse @ seed.standard_normal(n)
    common = strength * np.outer(
        seed.standard_normal(periods), loadings / loadings.std()
    )
    x += 0.5 * common
    z = 0.5 * x + 0.5 * common + eps
    index = pd.MultiIndex.from_product([range(periods), range(n)]).swaplevel()
    index = index.set_names(TWO_WAY)
    w = panel_weights(_queen(side), index)
    shock = x + common + 0.5 * eps + xi
    y = np.linalg.solve(np.eye(n) - 0.3 * _queen(side).sparse.toarray(), shock.T).T
    return assemble(y.ravel(), w, {"W_y": 0.3}, index, x=x.ravel(), z=z.ravel())


def _tested(test: str, fits: Fits) -> Fits:
    """Return estimators that record whether the method `test` rejects at 5%."""
    return recording(partial(rejects, test, test), fits)


def _guarded_test(s: Sample) -> pd.DataFrame:
    """Record whether the guarded test of heterogeneity rejects at 5%.

    It is a score test, so it needs only the fit with one psi, which is much quicker.
    """
    model = ML(s)
    test = guarded_score_test(model._data, model._fit)
    return as_estimates({"guarded": test.pvalue < 0.05})


def _warns(s: Sample) -> pd.DataFrame:
    """Record whether the fit warns that Wy is nearly a function of z."""
    texts = ML(s).warnings
    return as_estimates(
        {"warning": any("nearly a function of" in text for text in texts)}
    )


def _spline() -> Iterator[Study]:
    """Yield the studies that compare a linear control with a spline in z."""
    fits = {
        "linear": ML,
        "z_spline=4": ML.using(z_spline=4),
    }
    for curve in list(_CURVES)[1:]:
        yield Study(f"z's effect is {curve}", partial(_curved, curve), fits)


def _curvature() -> Iterator[Study]:
    """Yield the studies of the size and power of curvature_test."""
    tests = partial(_tested, "curvature_test")
    ml = {"ml": ML}
    both = ml | {"g2siv": GM}
    title = "Size of curvature_test"
    yield Study(title, partial(_curved, "no curve"), tests(both), size_table)
    white = {"g2siv, white": GM.using(robust="white")}
    simulate = partial(_curved, "no curve", unequal=True)
    yield Study(f"{title}: z moves the variance", simulate, tests(white), size_table)
    simulate = partial(dgp.endog_w, n_q=2, lam=0.4, kappa=0.4)
    with_m = {"ml": ML.using(m="links")}
    yield Study(f"{title}: with q and m", simulate, tests(with_m), size_table)
    clustered = GM.using(absorb=TWO_WAY, robust="cluster", clusters="unit")
    simulate = partial(_factor_panel, 7, 6, ar=0.6)
    title += ": 49 units, 6 periods, serial errors"
    yield Study(title, simulate, tests({"g2siv, clustered": clustered}), size_table)
    simulate = partial(_curved, "a kink")
    yield Study("Power of curvature_test: a kink", simulate, tests(ml), _RATES, 0.2)


def _function_of_z() -> Iterator[Study]:
    """Yield the studies of the warning that Wy is nearly a function of z."""
    for links, local in (("neighbours", True), ("every pair", False)):
        simulate = partial(_curved, "a parabola", local=local)
        title = f"The warning that Wy is a function of z: {links}"
        yield Study(title, simulate, {"ml": _warns}, _RATES, 1 if local else 0.1)


def _guarded() -> Iterator[Study]:
    """Yield the studies that compare the plain and guarded tests of heterogeneity."""
    plain = _tested("heterogeneity_test", {"ml": EHSAR})
    rivals = ("a curve", "a slope that moves", "a variance that moves")
    for truth in (*rivals, "heterogeneity"):
        simulate = partial(_one_psi, truth)
        title = f"The guarded test of heterogeneity, under {truth}"
        yield Study(title, simulate, {"ml": _guarded_test}, _RATES)
        title = f"The plain test of heterogeneity, under {truth}"
        yield Study(title, simulate, plain, _RATES, share=0.2)


def _factors() -> Iterator[Study]:
    """Yield the studies of the size and power of factor_test."""
    fit = GM.using(method="2siv", absorb=TWO_WAY)
    tests = _tested("factor_test", {"2siv": fit})
    designs = {
        "49 units, 20 periods": partial(_factor_panel, 7, 20),
        "serial errors": partial(_factor_panel, 7, 20, ar=0.6),
        "variances by unit and period": partial(_factor_panel, 7, 20, unequal=True),
        "144 units, 6 periods, serial errors": partial(_factor_panel, 12, 6, ar=0.6),
    }
    for name, simulate in designs.items():
        yield Study(f"Size of factor_test: {name}", simulate, tests, size_table)
    simulate = partial(_factor_panel, 7, 20, strength=0.7)
    yield Study("Power of factor_test: 49 units, 20 periods", simulate, tests, _RATES)


def rivals() -> Iterator[Study]:
    """Yield the studies of a curve in z and of the tests for these rivals."""
    for studies in (_spline, _curvature, _function_of_z, _guarded, _factors):
        yield from studies()


def _curve_in_residual(seed: np.random.Generator) -> Sample:
    """Draw 324 units for which E(v | eps) = 0.8 eps + 0.5 eps^2."""
    x, eps, xi = seed.standard_normal((3, 324))
    z = 0.5 * x + eps
    w = economic_weights(_queen(18), z, floor=0.1)
    return _sample(w, 0.3, 1 + x + 0.8 * eps + 0.5 * eps**2 + 0.6 * xi, x, z)


def _copula_regressor(is_skewed: bool, seed: np.random.Generator) -> Sample:
    """Draw 400 units whose exponential z shares a Gaussian copula with the error."""
    x, eps, xi = seed.standard_normal((3, 400))
    z = stats.expon.ppf(stats.norm.cdf(0.5 * x + np.sqrt(0.75) * eps))
    error = 0.6 * eps + 0.8 * xi
    if is_skewed:
        error = stats.expon.ppf(stats.norm.cdf(error)) - 1
    sample = _sample(_queen(20), 0.3, 1 + x + z + error, x, z)
    return replace(sample, truth=pd.Series({"z": 1.0, "W_y": 0.3}))


def varying_covariance(seed: np.random.Generator) -> Sample:
    """Draw an endogenous z, and an error whose variance grows with a unit's links."""
    sample = dgp.heteroskedastic(500, yend_coef=1, seed=seed)
    return replace(sample, truth=sample.truth[["z", "W_y", "lambda"]])


def control_form() -> Iterator[Study]:
    """Yield the studies in which the error's mean is not linear in z's residual."""
    fits = {
        "linear": ML,
        "control_degree=2": ML.using(control_degree=2),
    }
    yield Study("A curve in z's residual", _curve_in_residual, fits, share=0.3)
    yield Study("A kink in z's effect", partial(_curved, "a kink"), fits, share=0.3)
    copula = {"iv": COPULA.using(method="iv", z_in_x=True)}
    for error, is_skewed in (("a normal", False), ("an exponential", True)):
        simulate = partial(_copula_regressor, is_skewed)
        yield Study(f"The copula, with {error} error", simulate, copula, share=0.3)
    system = {"z_in_x": True, "m": "links", "z_lag": False, "robust": "white"}
    fits = {
        "ml, white": ML.using(**system),
        "g2siv, white": GM.using(**system),
        "GS2SLS_Het": HET,
    }
    yield Study("A covariance that varies", varying_covariance, fits, share=0.2)
