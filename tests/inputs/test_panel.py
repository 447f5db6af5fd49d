"""Panel weights and time lags."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import W
from numpy.linalg import inv
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog import dgp

from ..dense import errors, full, jacobian
from ..dense.panel import Model
from ..estimators.test_dependent import parameters
from ..helpers import (
    FITS,
    assert_same,
    call,
    every_model,
    ignoring,
    lattice,
    neighbours,
)
from ..projection.test_absorb import BOTH, levels

INDEX = pd.MultiIndex.from_product([range(16), [1990, 2000]], names=BOTH)
SAMPLE = dgp.panel(25, 6, rho=0.3, gamma=0.4, theta=0.1, seed=0)


def dynamic(sample=SAMPLE, **options):
    return call(FITS["ml"], sample, time_lag=True, **({"absorb": BOTH} | options))


def subset(sample, rows):
    index = sample.y.index[rows]
    parts = {k: getattr(sample, k).iloc[rows] for k in "yxzq"}
    w = se.economic_weights(se.panel_weights(lattice(5), index), parts["z"], floor=0.1)
    return replace(sample, w=w, **parts)


def test_weights_for_any_order_any_gaps_and_a_w_a_period():
    index = INDEX[np.random.default_rng(0).permutation(32)[:29]]
    given = {1990: lattice(4), 2000: Graph.from_W(neighbours(16, 5))}
    unit, period = (index.get_level_values(j).to_numpy() for j in (0, 1))
    expected = sum(
        full(w)[np.ix_(unit, unit)] * np.outer(period == t, period == t)
        for t, w in given.items()
    )
    w = se.panel_weights(given, index)
    assert_allclose(full(w), expected / expected.sum(axis=1, keepdims=True))
    assert w.id_order == index.tolist()
    binary = se.panel_weights(lattice(4, "b"), index)
    assert set(binary.sparse.data) == {1}


def test_they_are_a_whole_libpysal_w():
    for change in (copy.deepcopy, lambda w: pickle.loads(pickle.dumps(w))):
        w = change(se.panel_weights(lattice(4, "b"), INDEX))
        assert isinstance(w, W)
        w.transform = "r"
        assert (w.n, w.transform, w.weights[0, 1990]) == (32, "R", [1 / 3] * 3)
        assert_allclose(full(se.normalize_weights(w, None)), full(w))


@pytest.mark.parametrize(
    ("w", "index", "message"),
    [
        (lattice(4), INDEX[[0, 1, 1]], r"repeat: \[\(0, 2000\)\]"),
        (lattice(3), INDEX, r"units \[9, 10.*not among the ids"),
        ({1990: lattice(4)}, INDEX, r"no weights for the periods \[2000\]"),
        (lattice(4), INDEX.swaplevel(), r"units \[1990, 2000\] are not among"),
        (lattice(4), pd.MultiIndex.from_tuples([(0, 1), (None, 1)]), "missing units"),
    ],
)
def test_bad_panels(w, index, message):
    with pytest.raises(ValueError, match=message):
        se.panel_weights(w, index)


@every_model
@ignoring("ignore::spreg_endog.WeakInstrumentWarning")
def test_every_class_takes_them_and_matches_rows_by_unit_and_period(fit):
    sample, order = dgp.panel(49, 3, seed=0), np.random.default_rng(0).permutation(147)
    moved = {k: getattr(sample, k).iloc[order].swaplevel() for k in "yxzq"}
    assert_same(call(fit, replace(sample, **moved)), call(fit, sample))
    with pytest.raises(ValueError, match=r"Not in w: \[\(0, 9\)"):
        call(
            fit,
            replace(
                sample,
                **{k: getattr(sample, k).rename({2: 9}, level=1) for k in "yxzq"},
            ),
        )


@pytest.mark.parametrize("leavers", [0, 3])
def test_time_lags_solve_the_dense_score(leavers):
    sample = subset(SAMPLE, np.arange(150 - leavers))
    model, dense = dynamic(sample), Model(sample, levels(sample), time_lag=True)
    assert model.name_x == ["x", "L_y", "LW_y", "control_z", "W_y"]
    assert (model.n, model.converged, model.logll) == (125 - leavers, True, None)
    theta, std_err = parameters(model)
    assert_allclose(dense.score(theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(dense.variance(theta, sandwich=True)), rtol=1e-3)


# With its effects left in, z seems to have a past.
@ignoring("ignore::spreg_endog.SpecificationWarning")
def test_without_effects_they_are_plain_regressors():
    model, later = dynamic(absorb=None), np.arange(25, 150)
    sample, y = subset(SAMPLE, later), SAMPLE.y.to_numpy()
    x = sample.x.assign(a=y[:125], b=(full(SAMPLE.w) @ y)[:125])
    assert_allclose(model.x[:, 1:], x)
    assert model.index.equals(sample.y.index)
    assert np.isfinite(model.profile_interval("L_y")).all()


def test_short_and_long_run_impacts():
    model, w = dynamic(), full(SAMPLE.w)[25:, 25:]

    def impacts(b, long):
        inverse = inv((1 - long * b[1]) * np.eye(125) - (b[4] + long * b[2]) * w)
        return np.array([inverse.trace(), inverse.sum()]) / 125 * b[0]

    for long, horizon in enumerate(("short", "long")):
        row, b = model.impacts(horizon=horizon).loc["x"], model.betas[:, 0]
        slopes = jacobian(lambda at, long=long: impacts(at, long), b)
        assert_allclose(row[["direct", "total"]], impacts(b, long), rtol=1e-6)
        assert_allclose(
            row[["direct_se", "total_se"]],
            errors(slopes @ model.vm @ slopes.T),
            rtol=1e-4,
        )
    assert "LONG-RUN IMPACTS" in model.summary
    assert model.diagnostics().attrs["left_out"] == {}


def test_order_prediction_and_the_bootstrap():
    model, order = dynamic(), np.random.default_rng(0).permutation(150)
    assert_same(dynamic(subset(SAMPLE, order)), model)
    s = np.eye(125) - model.rho * full(SAMPLE.w)[25:, 25:]
    assert_allclose(s @ model.e_pred, model.u, atol=1e-9)
    for new in (SAMPLE.x, SAMPLE.x[25:]):
        assert_allclose(model.predict(new, SAMPLE.w), model.predy_e)
    frame = model.bootstrap(60, progress=False).to_frame()
    assert_allclose(frame.std_err, model.std_err, rtol=0.35)
    assert (abs(frame.bias) < 0.6 * model.std_err).all()


def test_an_unstable_process_warns_and_has_no_long_run():
    with pytest.warns(se.StabilityWarning, match="not stable over time"):
        model = dynamic(dgp.panel(49, 8, rho=0.3, gamma=0.85, seed=0))
    with pytest.raises(ValueError, match="no long run"):
        model.impacts(horizon="long")
    assert "Left out, long-run impacts" in model.summary


def test_gaps_in_time_are_never_bridged():
    period = levels(SAMPLE)[1]
    for rows, message in (
        (period != 2, "gap between 1 and 3"),
        (period < 2, "three periods"),
    ):
        with pytest.raises(ValueError, match=message):
            dynamic(subset(SAMPLE, np.flatnonzero(rows)))
    with pytest.raises(ValueError, match="panel_weights"):
        dynamic(dgp.endog_w(49, seed=0), absorb=None)
    with pytest.raises(ValueError, match="True, False or 'system'"):
        call(FITS["ml"], SAMPLE, time_lag="yes")


@pytest.mark.parametrize(
    "periods",
    [
        pd.date_range("2020-01-01", periods=6, freq="MS"),
        pd.period_range("2020Q1", periods=6, freq="Q"),
        [1960, 1970, 1980, 1990, 2000, 2010],
        list("bcadef"),
    ],
)
def test_kinds_of_period(periods):
    index = SAMPLE.y.index.set_levels(periods, level=1)
    parts = {k: getattr(SAMPLE, k).set_axis(index) for k in "yxzq"}
    sample = subset(replace(SAMPLE, **parts), np.arange(150))
    if isinstance(periods[0], str):
        with pytest.raises(ValueError, match="order of the periods"):
            dynamic(sample)
    else:
        assert_same(dynamic(sample), dynamic())
