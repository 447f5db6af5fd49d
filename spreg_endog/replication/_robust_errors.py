"""This module studies errors with unequal variances or serial correlation.

It also studies several lag matrices, and models without z.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from .. import (
    Copula_SAR,
    GM_Endog_W,
    dgp,
    economic_weights,
    normalize_weights,
    panel_weights,
)
from .._base.typing import Matrix
from ..dgp import Sample
from ..dgp._monte_carlo import with_df
from ..dgp._sample import assemble, autoregressive, propagate, ring
from ._fitting import (
    BY_UNIT,
    EHSAR,
    GM,
    ML,
    TWO_WAY,
    as_estimates,
    converged,
    panel_index,
)
from ._study import Study, size_table

_RHO = 0.3


def _ring(units: int) -> Matrix:
    """Return a ring in which a third of the units have ten neighbours, the rest two."""
    unit = np.arange(units)
    return ring(np.where((units // 3 <= unit) & (unit < 2 * units // 3), 5, 1))


@dataclass(frozen=True)
class _RingPanel:
    """This design is a panel on the ring. Call it to draw a sample.

        y = 0.3 Wy + x + effects + (I - lambda M)^-1 (0.5 eps + xi)

    W weights the links by z = 0.5 x + effects + eps. With `unequal` variances, xi's
    standard deviation is a unit's number of neighbours to the power 1.5. x, eps and xi
    each follow an AR(1) with the coefficient `persistence`. `curve` is a coefficient on
    eps^2 in the error, and `index` makes the spillover 0.6 F(index z).
    """

    units: int
    periods: int
    unequal: bool = False
    persistence: float = 0.0
    lam: float = 0.0
    curve: float = 0.0
    index: float = 0.0

    def __call__(self, seed: np.random.Generator) -> Sample:
        around = _ring(self.units)
        rows = panel_index(self.units, self.periods)
        unit, period = rows.codes
        links = panel_weights(normalize_weights(around), rows)
        draws = seed.standard_normal((3, self.units, self.periods))
        x, eps, xi = autoregressive(draws, self.persistence).reshape(3, -1)
        if self.unequal:
            size = around.sum(axis=1) ** 1.5
            xi *= (size / np.sqrt(np.mean(size**2)))[unit]
        effects = np.zeros((len(rows), 2))
        if self.periods > 1:
            effects += 0.7 * seed.standard_normal((self.units, 2))[unit]
            effects += 0.3 * seed.standard_normal((self.periods, 2))[period]
        z = pd.Series(0.5 * x + effects[:, 0] + eps, rows, name="z")
        w = economic_weights(links, z, floor=0.1)
        error = 0.5 * eps + self.curve * eps**2 + xi
        error = propagate(links.sparse, self.lam, error)
        psi = 2 * _RHO * special.expit(self.index * z.to_numpy())
        y = propagate(w.sparse, psi, x + effects[:, 1] + error)
        truth = {"x": 1.0, "W_y": _RHO, "total": 1 / (1 - _RHO)}
        if self.index:
            truth = {"x": 1.0, "rho": 2 * _RHO, "index_z": self.index}
        return assemble(y, w, truth, rows, x=x, z=z.to_numpy())


def _with_total(model: Any, s: Sample) -> pd.DataFrame:
    """Record the coefficients, and x's total impact, which here is beta / (1 - rho)."""
    table = with_df(converged(model))
    places = [model.name_x.index(name) for name in ("x", "W_y")]
    total = model.params["x"] / (1 - model.rho)
    slopes = np.array([1.0, total]) / (1 - model.rho)
    std_err = np.sqrt(slopes @ model.vm[np.ix_(places, places)] @ slopes)
    row = {"estimate": total, "std_err": std_err, "df": table["df"].iloc[places].min()}
    return pd.concat([table, pd.DataFrame(row, ["total"])])


_CROSS_SECTION = ML.then(_with_total)
_PANEL = _CROSS_SECTION.using(absorb=TWO_WAY)
_CLUSTERED = _PANEL.using(**BY_UNIT)


def _rejections(model: Any, s: Sample) -> pd.DataFrame:
    """Record whether two true null hypotheses are rejected at 5%."""
    tests = {
        "Wald, of rho and the slope": model.wald_test(f"rho = {_RHO}, x = 1"),
        "Residual dependence": model.spatial_dependence_test(),
    }
    return as_estimates({name: test.pvalue < 0.05 for name, test in tests.items()})


def robust() -> Iterator[Study]:
    """Yield the studies that compare the plain likelihood with the robust one."""
    by_unit = {"plain": _PANEL, "cluster": _CLUSTERED}
    white = {"plain": _CROSS_SECTION, "white": _CROSS_SECTION.using(robust="white")}
    yield Study("Unequal variances: 240 units", _RingPanel(240, 1, unequal=True), white)
    designs = {
        "AR(0.8) errors: 30 units, 10 periods": _RingPanel(30, 10, persistence=0.8),
        "Unequal variances: 60 units, 6 periods": _RingPanel(60, 6, unequal=True),
        "Both: 30 units, 10 periods": _RingPanel(30, 10, True, 0.8),
        "Both: 60 units, 6 periods": _RingPanel(60, 6, True, 0.8),
        "Both: 200 units, 3 periods": _RingPanel(200, 3, True, 0.8),
    }
    for title, design in designs.items():
        yield Study(title, design, by_unit)
    with_m = {"cluster": _CLUSTERED.using(m="links", z_lag=False)}
    dependent = _RingPanel(60, 6, True, 0.8, lam=0.4)
    yield Study("Both, and lambda 0.4: 60 units, 6 periods", dependent, with_m)


def robust_others() -> Iterator[Study]:
    """Yield the studies of the other robust estimators, and of their tests."""
    both = _RingPanel(60, 6, True, 0.8)
    copula = replace(_CLUSTERED, kind=Copula_SAR)
    gm = replace(_CLUSTERED, kind=GM_Endog_W)
    others = {
        "Copula ML": copula.using(method="ml"),
        "Copula IV": copula,
        "gmm": gm.using(method="gmm"),
        "g2siv": gm,
    }
    yield Study("Both, by unit: 60 units, 6 periods", both, others, share=0.5)
    varying = {"ML_EHSAR": EHSAR.using(absorb=TWO_WAY, **BY_UNIT)}
    design = _RingPanel(60, 6, True, 0.8, index=0.7)
    yield Study("The same with a varying psi", design, varying, share=0.3)
    curved = {"ML_Endog_W": _CLUSTERED.using(control_degree=2)}
    design = _RingPanel(60, 6, curve=0.4)
    yield Study("A polynomial control: 60 units, 6 periods", design, curved, share=0.5)

    kernel = sparse.identity(49) + 0.5 * (_ring(49) + _ring(49).T).sign()
    gwk = panel_weights(sparse.csr_array(kernel), panel_index(49, 8))
    kinds = {
        "plain": _PANEL,
        "white": _PANEL.using(robust="white"),
        "cluster by unit": _CLUSTERED,
        "hac, with clusters by unit": _CLUSTERED.using(robust="hac", gwk=gwk),
    }
    title = "What each kind costs when errors are well behaved: 49 units, 8 periods"
    yield Study(title, _RingPanel(49, 8), kinds, share=0.3)

    sizes = {"cluster": _CLUSTERED.then(_rejections)}
    yield Study(
        "Test sizes, both: 60 units, 6 periods", both, sizes, size_table, share=0.5
    )
    sizes = {"white": ML.using(robust="white").then(_rejections)}
    title = "Test sizes, unequal variances: 240 units"
    yield Study(title, _RingPanel(240, 1, unequal=True), sizes, size_table, share=0.5)


def _two_matrices(seed: np.random.Generator) -> Sample:
    """Draw a sample where W1 follows an endogenous z, and W2 has random links."""
    s = dgp.endog_w(225, rho=0.3, corr=0.5, seed=seed)
    first = sparse.csr_array(s.w.sparse)
    rows = np.repeat(np.arange(225), 4)
    columns = (rows + np.random.default_rng(0).integers(1, 225, len(rows))) % 225
    links = sparse.csr_array((np.ones(len(rows)), (rows, columns)), first.shape)
    second = normalize_weights(links)
    shock = s.y.to_numpy() - 0.3 * first @ s.y.to_numpy()
    y = propagate(sparse.csr_array(0.3 * first + 0.2 * second.sparse), 1.0, shock)
    truth = pd.Series({"x": s.truth["x"], "W1_y": 0.3, "W2_y": 0.2})
    return replace(s, y=pd.Series(y, s.y.index, name="y"), w=[s.w, second], truth=truth)


def several() -> Iterator[Study]:
    """Yield a study of two lag matrices, and one of a model without z."""
    fits = {"ml": ML, "g2siv": GM, "gmm": GM.using(method="gmm")}
    yield Study("Two matrices, one endogenous: 225 units", _two_matrices, fits)
    exogenous = partial(dgp.endog_w, 225, rho=0.3, corr=0.0)
    without_z = {name: fit.using(z=None) for name, fit in fits.items()}
    yield Study("No z, and an exogenous W: 225 units", exogenous, without_z)
