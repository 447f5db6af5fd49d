"""Studies of the rivals to a spillover: z's own curve, and common factors."""

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import W, lat2W
from scipy import special

from .. import ML_EHSAR, GM_Endog_W, ML_Endog_W, dgp, economic_weights, panel_weights
from .._base.typing import Array
from .._diagnostics.heterogeneity import guarded_score_test
from .._inputs.weights.lazy import to_w
from .._inputs.weights.read_weights import read_weights
from .._inputs.weights.recipe import normalised
from ..dgp import Sample
from ..dgp._monte_carlo import MonteCarloResult
from ._checks import Fit, each
from ._papers import fitting
from ._study import Figures, Row, Study, rates

_BOTH = ["unit", "period"]
_CURVES: dict[str, Callable[[Array], Array]] = {
    "no curve": np.zeros_like,
    "a parabola": lambda z: 0.5 * z**2,
    "a sine": lambda z: np.sin(1.5 * z),
    "a kink": np.abs,
}


@cache
def _queen(side: int) -> W:
    matrix, ids = read_weights(lat2W(side, side, rook=False))
    return to_w(normalised(matrix, "row"), ids)


def _sample(
    w: W, psi: Any, shock: Array, x: Array, z: Array, index: Any = None
) -> Sample:
    """y = diag(psi) W y + shock."""
    lagged = np.reshape(psi, (-1, 1)) * read_weights(w)[0].toarray()
    y = pd.Series(np.linalg.solve(np.eye(len(x)) - lagged, shock), index, name="y")
    frame = pd.DataFrame({"x": x, "z": z}, index)
    truth = pd.Series({"W_y": np.mean(psi)})
    return Sample(y, frame[["x"]], frame[["z"]], None, w, truth)


def _curved(
    curve: str, seed: np.random.Generator, *, unequal: bool = False, local: bool = True
) -> Sample:
    """324 units, whose links are weighted by the gap in z."""
    x, eps, xi = seed.standard_normal((3, 324))
    z = 0.5 * x + eps
    w = economic_weights(_queen(18) if local else None, z, floor=0.1)
    if unequal:
        xi *= np.exp(0.4 * z)
    return _sample(w, 0.3, 1 + x + _CURVES[curve](z) + 0.5 * eps + xi, x, z)


def _one_psi(rival: str, seed: np.random.Generator, side: int = 12) -> Sample:
    """Units on a lattice. Only under "heterogeneity" does psi vary."""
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
    """A factor whose loadings are smooth in space, and on which x and z load too."""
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
    index = index.set_names(_BOTH)
    w = panel_weights(_queen(side), index)
    shock = x + common + 0.5 * eps + xi
    y = np.linalg.solve(np.eye(n) - 0.3 * _queen(side).sparse.toarray(), shock.T).T
    frame = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "z": z.ravel()}, index)
    return Sample(frame.y, frame[["x"]], frame[["z"]], None, w, pd.Series({"W_y": 0.3}))


def _outcomes(happened: dict[str, bool]) -> pd.DataFrame:
    return pd.DataFrame({"estimate": pd.Series(happened, dtype=float)})


def _rejects(test: str, fit: Fit, s: Sample) -> pd.DataFrame:
    return _outcomes({test: getattr(fit(s), test)().pvalue < 0.05})


def _guarded_test(s: Sample) -> pd.DataFrame:
    """The score test needs only the fit with one psi, which is much the quicker."""
    model = ML_Endog_W(s.y, s.x, s.z, s.w)
    test = guarded_score_test(model._data, model._fit)
    return _outcomes({"guarded": test.pvalue < 0.05})


def _warns(s: Sample) -> pd.DataFrame:
    texts = ML_Endog_W(s.y, s.x, s.z, s.w).warnings
    return _outcomes({"warning": any("nearly a function of" in text for text in texts)})


def _shares(result: MonteCarloResult, paper: Figures) -> Iterable[Row]:
    """Like `rates`, where 5% is not the aim."""
    for (estimator, name), r in result.to_frame().iterrows():
        yield {"Estimator": estimator, "Test": name, "Rate": f"{r['mean']:.3f}"}


def _spline() -> Iterator[Study]:
    fits = {
        "linear": fitting(ML_Endog_W),
        "z_spline=4": fitting(ML_Endog_W, z_spline=4),
    }
    for curve in list(_CURVES)[1:]:
        yield Study(f"z's effect is {curve}", partial(_curved, curve), fits)


def _curvature() -> Iterator[Study]:
    tests = partial(each, partial(_rejects, "curvature_test"))
    ml = {"ml": fitting(ML_Endog_W)}
    both = ml | {"g2siv": fitting(GM_Endog_W)}
    title = "Size of curvature_test"
    yield Study(title, partial(_curved, "no curve"), tests(both), rates)
    white = {"g2siv, white": fitting(GM_Endog_W, robust="white")}
    simulate = partial(_curved, "no curve", unequal=True)
    yield Study(f"{title}: z moves the variance", simulate, tests(white), rates)
    simulate = partial(dgp.endog_w, n_q=2, lam=0.4, kappa=0.4)
    with_m = {"ml": fitting(ML_Endog_W, m="links")}
    yield Study(f"{title}: with q and m", simulate, tests(with_m), rates)
    clustered = fitting(GM_Endog_W, absorb=_BOTH, robust="cluster", clusters="unit")
    simulate = partial(_factor_panel, 7, 6, ar=0.6)
    title += ": 49 units, 6 periods, serial errors"
    yield Study(title, simulate, tests({"g2siv, clustered": clustered}), rates)
    simulate = partial(_curved, "a kink")
    yield Study("Power of curvature_test: a kink", simulate, tests(ml), _shares, 0.2)


def _function_of_z() -> Iterator[Study]:
    for links, local in (("neighbours", True), ("every pair", False)):
        simulate = partial(_curved, "a parabola", local=local)
        title = f"The warning that Wy is a function of z: {links}"
        yield Study(title, simulate, {"ml": _warns}, _shares, 1 if local else 0.1)


def _guarded() -> Iterator[Study]:
    plain = each(partial(_rejects, "heterogeneity_test"), {"ml": fitting(ML_EHSAR)})
    rivals = ("a curve", "a slope that moves", "a variance that moves")
    for truth in (*rivals, "heterogeneity"):
        simulate = partial(_one_psi, truth)
        title = f"The guarded test of heterogeneity, under {truth}"
        yield Study(title, simulate, {"ml": _guarded_test}, _shares)
        title = f"The plain test of heterogeneity, under {truth}"
        yield Study(title, simulate, plain, _shares, share=0.2)


def _factors() -> Iterator[Study]:
    fit = fitting(GM_Endog_W, method="2siv", absorb=_BOTH)
    tests = each(partial(_rejects, "factor_test"), {"2siv": fit})
    designs = {
        "49 units, 20 periods": partial(_factor_panel, 7, 20),
        "serial errors": partial(_factor_panel, 7, 20, ar=0.6),
        "variances by unit and period": partial(_factor_panel, 7, 20, unequal=True),
        "144 units, 6 periods, serial errors": partial(_factor_panel, 12, 6, ar=0.6),
    }
    for name, simulate in designs.items():
        yield Study(f"Size of factor_test: {name}", simulate, tests, rates)
    simulate = partial(_factor_panel, 7, 20, strength=0.7)
    yield Study("Power of factor_test: 49 units, 20 periods", simulate, tests, _shares)


def rivals() -> Iterator[Study]:
    for studies in (_spline, _curvature, _function_of_z, _guarded, _factors):
        yield from studies()
