"""This module studies the GS2SLS classes' options, and the Anderson-Rubin test."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist

from .. import MonteCarloResult, dgp, normalize_weights
from .._base.typing import Array, Matrix
from ..dgp import Sample
from ..dgp._monte_carlo import with_df
from ..dgp._sample import assemble, autoregressive, geography, propagate
from ._fitting import HET, MANY_IV, as_estimates, with_truth
from ._study import Figures, Study, TableRow, bold_coverage, size_table


@cache
def _lattice(n: int) -> Matrix:
    """Return row-standardised weights among the first n cells of a queen lattice."""
    side = int(np.ceil(np.sqrt(n)))
    links = geography(side**2, None)[0][:n][:, :n]
    return sparse.csr_array(normalize_weights(links).sparse)


@cache
def _ring(n: int) -> Matrix:
    """Return a ring through the units in a shuffled order, unrelated to the lattice."""
    order = np.random.default_rng(0).permutation(n)
    ahead = sparse.csr_array((np.full(n, 0.5), (order, np.roll(order, 1))))
    return sparse.csr_array(ahead + ahead.T)


def _stacked(block: Matrix, periods: int) -> Matrix:
    """Return the block-diagonal matrix that has this block in every period."""
    return sparse.csr_array(sparse.kron(sparse.identity(periods), block))


def _units(n: int, periods: int) -> Array:
    """Return each row's unit, where the rows come period by period."""
    return np.tile(np.arange(n), periods)


def _periods(n: int, periods: int) -> Array:
    """Return each row's period, where the rows come period by period."""
    return np.repeat(np.arange(periods), n)


def _kernel(n: int, periods: int = 1) -> Matrix:
    """Return a kernel within periods, whose bandwidth is two and a half cells."""
    cells = np.column_stack(np.divmod(np.arange(n), int(np.ceil(np.sqrt(n)))))
    weights = np.maximum(1 - cdist(cells, cells) / 2.5, 0) ** 2
    return _stacked(sparse.csr_array(weights), periods)


def _panel(
    n: int, periods: int, *, lam: float, strength: float, seed: np.random.Generator
) -> Sample:
    """Draw a panel of AR(1) series, in which the error's variance rises with |q1|."""
    draws = seed.standard_normal((5, periods, n)).swapaxes(1, 2)
    x, q1, q2, v, xi = autoregressive(draws, 0.8).swapaxes(1, 2).reshape(5, -1)
    w = _stacked(_lattice(n), periods)
    z = strength * (q1 + q2) + v
    e = (0.5 * v + xi) * (0.2 + np.abs(q1))
    y = propagate(w, 0.3, 2 * x + z + propagate(w, lam, e))
    truth = {"x": 2, "z": 1, "W_y": 0.3, "lambda": lam}
    q = np.column_stack([q1, q2])
    return assemble(y, normalize_weights(w), truth, x=x, z=z, q=q)


def _durbin_flows(lam: float, seed: np.random.Generator) -> Sample:
    """Draw from dgp.flows, with -0.5 W x1 among the regressors."""
    s = dgp.flows(lam=lam, seed=seed)
    assert s.x is not None
    w = sparse.csr_array(s.w.sparse)
    added = propagate(w, 0.3, -0.5 * (w @ s.x["x1"].to_numpy()))
    return with_truth(replace(s, y=s.y + added), {"W_x1": -0.5, "total x1": 0.5 / 0.7})


def _two_matrices(seed: np.random.Generator) -> Sample:
    """Draw from dgp.flows, and give y a second lag, by an exogenous ring."""
    s = dgp.flows(400, lam=0.4, seed=seed)
    w = sparse.csr_array(s.w.sparse)
    shock = s.y.to_numpy() - 0.3 * (w @ s.y.to_numpy())
    y = propagate(sparse.csr_array(0.6 * w + 0.4 * _ring(400)), 0.5, shock)
    truth = {"x1": 1, "W1_y": 0.3, "W2_y": 0.2, "lambda": 0.4, "total x1": 2}
    return replace(s, y=pd.Series(y, s.y.index, name="y"), truth=pd.Series(truth))


def _many(
    n: int, periods: int, *, lam: float, regimes: bool, seed: np.random.Generator
) -> Sample:
    """Draw ten equally strong instruments. A panel has unit effects.

    With `regimes`, the second half of the rows has other coefficients.
    """
    rows = n * periods
    w = _stacked(_lattice(n), periods)
    q = seed.standard_normal((rows, 10))
    e, noise = seed.standard_normal((2, rows))
    second = regimes & (np.arange(rows) >= rows // 2)
    v = np.where(second, 0.3 * e + 1.2 * noise, 0.8 * e + 0.6 * noise)
    effects = seed.standard_normal(n)[_units(n, periods)] if periods > 1 else 0.0
    z = 0.4 * q.sum(axis=1) + effects + v
    shock = np.where(second, 2.0, 1.0) * z + effects + propagate(w, lam, e)
    truth = {"z": 1, "False_z": 1, "True_z": 2, "W_y": 0.3, "lambda": lam}
    return assemble(propagate(w, 0.3, shock), normalize_weights(w), truth, z=z, q=q)


def _with_total(model: Any, s: Sample) -> pd.DataFrame:
    """Record the coefficients, and the total impact of x1."""
    table = with_df(model)
    total = model.impacts().loc["x1", ["total", "total_se"]]
    table.loc["total x1", ["estimate", "std_err"]] = list(total)
    return table


def _instrumented(s: Sample) -> pd.DataFrame:
    """Fit a lag of x1, with the sample's exogenous weights as w_iv."""
    return _with_total(HET(s, w_iv=s.w_iv, slx_lags=1, slx_vars="x1"), s)


def _with_ring(s: Sample) -> pd.DataFrame:
    """Fit the ring as a second lag matrix, which is its own instrument."""
    ring = normalize_weights(_ring(len(s.y)))
    return _with_total(HET(s, w=[s.w, ring], w_iv=[s.w_iv, ring]), s)


def _anderson_rubin(model: Any, s: Sample) -> pd.DataFrame:
    """Record whether the Anderson-Rubin test rejects the true values at 5%."""
    endogenous = model.instrument_strength().index
    test = model.anderson_rubin_test(s.truth[endogenous].to_dict())
    return as_estimates({"Anderson-Rubin": test.pvalue < 0.05})


def _coverage(result: MonteCarloResult, _: Figures) -> Iterable[TableRow]:
    """Yield the moments and coverage of each slope that has a true value."""
    for (estimator, name), r in result.to_frame().dropna(subset="truth").iterrows():
        if name != "CONSTANT":
            yield {
                "Estimator": estimator,
                "Parameter": name,
                "True": f"{r['truth']:.3g}",
                "Mean": f"{r['mean']:.3f}",
                "SD": f"{r['sd']:.4f}",
                "Mean standard error": f"{r['mean_se']:.4f}",
                "Coverage": bold_coverage(r["coverage"]),
            }


def _two_step_gmm() -> Iterator[Study]:
    """Yield the studies that compare GS2SLS with efficient two-step GMM."""
    effects = [_units(46, 10), _periods(46, 10)]
    clustered = HET.using(robust="cluster", clusters=effects[0], absorb=effects)
    for title, size, lam, fit, share in (
        ("400 units, White", (400, 1), 0.4, HET, 1.0),
        ("46 clusters of 10 periods, both effects", (46, 10), 0.4, clustered, 1.0),
        ("the same, no lambda", (46, 10), 0.0, clustered.using(error_lag=False), 0.5),
    ):
        simulate = partial(_panel, *size, lam=lam, strength=1.0)
        both = {"GS2SLS": fit, "efficient": fit.using(efficient=True)}
        yield Study(f"Two-step GMM: {title}", simulate, both, _coverage, share)


def _instrumented_w() -> Iterator[Study]:
    """Yield the studies of w_iv with a lag of x, and with a second matrix."""
    title = "W from flows, with a lag of x"
    yield Study(title, partial(_durbin_flows, 0.4), {"w_iv": _instrumented}, _coverage)
    title = "W from flows, beside an exogenous matrix"
    yield Study(title, _two_matrices, {"w_iv for each": _with_ring}, _coverage, 0.5)


def _many_instruments() -> Iterator[Study]:
    """Yield the studies of the bias correction for many instruments."""
    designs: dict[str, tuple[int, int, float, dict[str, Any]]] = {
        "unit effects, 2 periods": (225, 2, 0.4, {"absorb": _units(225, 2)}),
        "no lambda": (400, 1, 0.0, {"error_lag": False}),
        "two regimes": (400, 1, 0.4, {"regimes": np.arange(400) >= 200}),
    }
    for title, (n, periods, lam, options) in designs.items():
        simulate = partial(_many, n, periods, lam=lam, regimes="regimes" in options)
        fit = MANY_IV.using(w_lags=2, **options)
        estimators = {"uncorrected": fit.using(bias_correct=False), "corrected": fit}
        yield Study(f"Many instruments: {title}", simulate, estimators, _coverage, 0.5)


def _sizes() -> Iterator[Study]:
    """Yield the studies of the Anderson-Rubin test's size with weak instruments."""
    fit = HET.then(_anderson_rubin)
    for n, periods in ((30, 30), (49, 10)):
        effects = [_units(n, periods), _periods(n, periods)]
        by_unit = fit.using(absorb=effects, robust="cluster", clusters=effects[0])
        estimators = {"unit clusters": by_unit}
        if periods >= 30:
            estimators["two-way clusters"] = by_unit.using(clusters=effects)
        else:
            kernel = _kernel(n, periods)
            estimators["with a kernel"] = by_unit.using(robust="hac", gwk=kernel)
        simulate = partial(_panel, n, periods, lam=0.4, strength=0.05)
        title = f"Weak instruments: {n} units, {periods} periods"
        yield Study(title, simulate, estimators, size_table, 0.5)
    estimators = {"White": fit, "HAC": fit.using(robust="hac", gwk=_kernel(400))}
    simulate = partial(_panel, 400, 1, lam=0.4, strength=0.05)
    yield Study("Weak instruments: 400 units", simulate, estimators, size_table, 0.5)


def gs2sls() -> Iterator[Study]:
    """Yield all the studies of this module."""
    yield from _two_step_gmm()
    yield from _instrumented_w()
    yield from _many_instruments()
    yield from _sizes()
