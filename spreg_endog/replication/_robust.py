"""Studies of errors that differ in size or persist, and of the likelihoods' options."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .. import (
    ML_EHSAR,
    Copula_SAR,
    GM_Endog_W,
    ML_Endog_W,
    dgp,
    economic_weights,
    normalize_weights,
    panel_weights,
)
from .._base.typing import Array, Matrix
from .._inputs.weights.read_weights import read_weights
from ..dgp import Sample
from ..dgp._monte_carlo import with_df
from ..dgp._sample import propagate
from ._study import Estimators, Study, rates

_BOTH = ["unit", "period"]
_BY_UNIT: dict[str, Any] = {"robust": "cluster", "clusters": "unit"}
_RHO = 0.3


def _ring(units: int) -> Matrix:
    """Kelejian and Prucha's: a third of the units have ten neighbours, the rest two."""
    rows, columns = [], []
    for unit in range(units):
        reach = 5 if units // 3 <= unit < 2 * units // 3 else 1
        steps = np.r_[-reach:0, 1 : reach + 1]
        rows += [unit] * len(steps)
        columns += list((unit + steps) % units)
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)))


@dataclass(frozen=True)
class Design:
    """y = 0.3 Wy + x + effects + (I - lambda M)^-1 (0.5 eps + xi), on the ring.

    W weights the links by z = 0.5 x + effects + eps. With `unequal` variances, xi's
    standard deviation is a unit's number of neighbours to the power 1.5. x, eps and xi
    each follow an AR(1) with the coefficient `persistence`. `curve` adds that times
    eps^2 to the error, and `index` makes the spillover 0.6 F(index z).
    """

    units: int
    periods: int
    unequal: bool = False
    persistence: float = 0.0
    lam: float = 0.0
    curve: float = 0.0
    index: float = 0.0

    def _series(self, rng: np.random.Generator) -> Array:
        values = rng.standard_normal((self.units, self.periods))
        fresh = np.sqrt(1 - self.persistence**2)
        for t in range(1, self.periods):
            values[:, t] = self.persistence * values[:, t - 1] + fresh * values[:, t]
        return values.ravel()

    def __call__(self, seed: np.random.Generator) -> Sample:
        ring = _ring(self.units)
        levels = [range(self.units), range(self.periods)]
        rows = pd.MultiIndex.from_product(levels, names=_BOTH)
        unit, period = rows.codes
        links = panel_weights(normalize_weights(ring), rows)
        x, eps, xi = (self._series(seed) for _ in range(3))
        if self.unequal:
            size = ring.sum(axis=1) ** 1.5
            xi *= (size / np.sqrt(np.mean(size**2)))[unit]
        effects = np.zeros((len(rows), 2))
        if self.periods > 1:
            effects += 0.7 * seed.standard_normal((self.units, 2))[unit]
            effects += 0.3 * seed.standard_normal((self.periods, 2))[period]
        z = pd.Series(0.5 * x + effects[:, 0] + eps, rows, name="z")
        w = economic_weights(links, z, floor=0.1)
        error = 0.5 * eps + self.curve * eps**2 + xi
        error = propagate(read_weights(links)[0], self.lam, error)
        psi = 2 * _RHO * special.expit(self.index * z.to_numpy())
        y = propagate(read_weights(w)[0], psi, x + effects[:, 1] + error)
        truth = {"x": 1.0, "W_y": _RHO, "total": 1 / (1 - _RHO)}
        if self.index:
            truth = {"x": 1.0, "rho": 2 * _RHO, "index_z": self.index}
        return Sample(
            pd.Series(y, rows, name="y"),
            pd.DataFrame({"x": x}, rows),
            z.to_frame(),
            None,
            w,
            pd.Series(truth),
        )


def _with_total(model: Any) -> pd.DataFrame:
    """The coefficients, and x's total impact: beta / (1 - rho), as rows sum to one."""
    if not model.converged:
        raise ValueError("No convergence.")
    table = with_df(model)
    places = [model.name_x.index(name) for name in ("x", "W_y")]
    total = model.params["x"] / (1 - model.rho)
    slopes = np.array([1.0, total]) / (1 - model.rho)
    std_err = np.sqrt(slopes @ model.vm[np.ix_(places, places)] @ slopes)
    row = {"estimate": total, "std_err": std_err, "df": table["df"].iloc[places].min()}
    return pd.concat([table, pd.DataFrame(row, ["total"])])


def _fit(kind: Callable[..., Any], s: Sample, **options: Any) -> Any:
    if len(s.y.index.levels[1]) > 1:
        options["absorb"] = _BOTH
    model = kind(s.y, s.x, s.z, s.w, **options)
    return model if kind is ML_EHSAR else _with_total(model)


def _likelihood(**options: Any) -> Callable[[Sample], Any]:
    return partial(_fit, ML_Endog_W, **options)


def _rejections(s: Sample, **options: Any) -> pd.DataFrame:
    """Of two true nulls, at the 5% level."""
    absorb = _BOTH if len(s.y.index.levels[1]) > 1 else None
    model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb=absorb, **options)
    tests = {
        "Wald, of rho and the slope": model.wald_test(f"rho = {_RHO}, x = 1"),
        "Residual dependence": model.spatial_dependence_test(),
    }
    rejected = [float(test.pvalue < 0.05) for test in tests.values()]
    return pd.DataFrame({"estimate": rejected}, list(tests))


def robust() -> Iterator[Study]:
    by_unit: Estimators = {"plain": _likelihood(), "cluster": _likelihood(**_BY_UNIT)}
    white: Estimators = {"plain": _likelihood(), "white": _likelihood(robust="white")}
    yield Study("Unequal variances: 240 units", Design(240, 1, unequal=True), white)
    designs = {
        "AR(0.8) errors: 30 units, 10 periods": Design(30, 10, persistence=0.8),
        "Unequal variances: 60 units, 6 periods": Design(60, 6, unequal=True),
        "Both: 30 units, 10 periods": Design(30, 10, True, 0.8),
        "Both: 60 units, 6 periods": Design(60, 6, True, 0.8),
        "Both: 200 units, 3 periods": Design(200, 3, True, 0.8),
    }
    for title, design in designs.items():
        yield Study(title, design, by_unit)
    with_m = {"cluster": _likelihood(m="links", z_lag=False, **_BY_UNIT)}
    dependent = Design(60, 6, True, 0.8, lam=0.4)
    yield Study("Both, and lambda 0.4: 60 units, 6 periods", dependent, with_m)


def robust_others() -> Iterator[Study]:
    both = Design(60, 6, True, 0.8)
    others: Estimators = {
        "Copula ML": partial(_fit, Copula_SAR, method="ml", **_BY_UNIT),
        "Copula IV": partial(_fit, Copula_SAR, **_BY_UNIT),
        "gmm": partial(_fit, GM_Endog_W, method="gmm", **_BY_UNIT),
        "g2siv": partial(_fit, GM_Endog_W, **_BY_UNIT),
    }
    yield Study("Both, by unit: 60 units, 6 periods", both, others, share=0.5)
    varying = {"ML_EHSAR": partial(_fit, ML_EHSAR, **_BY_UNIT)}
    design = Design(60, 6, True, 0.8, index=0.7)
    yield Study("The same with a varying psi", design, varying, share=0.3)
    curved = {"ML_Endog_W": _likelihood(control_degree=2, **_BY_UNIT)}
    design = Design(60, 6, curve=0.4)
    yield Study("A polynomial control: 60 units, 6 periods", design, curved, share=0.5)

    kernel = sparse.identity(49) + 0.5 * (_ring(49) + _ring(49).T).sign()
    rows = pd.MultiIndex.from_product([range(49), range(8)], names=_BOTH)
    gwk = panel_weights(sparse.csr_array(kernel), rows)
    kinds: Estimators = {
        "plain": _likelihood(),
        "white": _likelihood(robust="white"),
        "cluster by unit": _likelihood(**_BY_UNIT),
        "hac, with clusters by unit": _likelihood(
            robust="hac", gwk=gwk, clusters="unit"
        ),
    }
    title = "What each kind costs when errors are well behaved: 49 units, 8 periods"
    yield Study(title, Design(49, 8), kinds, share=0.3)

    sizes = {"cluster": partial(_rejections, **_BY_UNIT)}
    yield Study("Test sizes, both: 60 units, 6 periods", both, sizes, rates, share=0.5)
    sizes = {"white": partial(_rejections, robust="white")}
    title = "Test sizes, unequal variances: 240 units"
    yield Study(title, Design(240, 1, unequal=True), sizes, rates, share=0.5)


def _two_matrices(seed: np.random.Generator) -> Sample:
    """W1 follows an endogenous z on a queen lattice; W2 links four random units."""
    s = dgp.endog_w(225, rho=0.3, corr=0.5, seed=seed)
    first = read_weights(s.w)[0]
    rows = np.repeat(np.arange(225), 4)
    columns = (rows + np.random.default_rng(0).integers(1, 225, len(rows))) % 225
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), first.shape)
    second = normalize_weights(links)
    shock = s.y.to_numpy() - 0.3 * first @ s.y.to_numpy()
    y = propagate(sparse.csr_array(0.3 * first + 0.2 * second.sparse), 1.0, shock)
    truth = pd.Series({"x": s.truth["x"], "W1_y": 0.3, "W2_y": 0.2})
    return replace(s, y=pd.Series(y, s.y.index, name="y"), w=[s.w, second], truth=truth)


def _with_z(kind: Callable[..., Any], s: Sample, **options: Any) -> Any:
    return kind(s.y, s.x, s.z, s.w, **options)


def _without_z(kind: Callable[..., Any], s: Sample, **options: Any) -> Any:
    return kind(s.y, s.x, None, s.w, **options)


def several() -> Iterator[Study]:
    def each(fit: Callable[..., Any]) -> Estimators:
        return {
            "ml": partial(fit, ML_Endog_W),
            "g2siv": partial(fit, GM_Endog_W),
            "gmm": partial(fit, GM_Endog_W, method="gmm"),
        }

    yield Study("Two matrices, one endogenous: 225 units", _two_matrices, each(_with_z))
    exogenous = partial(dgp.endog_w, 225, rho=0.3, corr=0.0)
    yield Study("No z, and an exogenous W: 225 units", exogenous, each(_without_z))
