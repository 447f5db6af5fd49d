"""These tests cover unobserved common factors."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog import dgp

from ..dense import errors, full
from ..dense.panel import Model
from ..dense.system import System, with_factors
from ..helpers import FITS, assert_same, call, ignoring, lattice, using_thresholds
from ..projection.test_absorb import BOTH, levels
from .test_dependent import parameters
from .test_system import CLUSTERED, DESIGN, misses

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")

SMALL = dgp.panel(16, 10, rho=0.3, factors=1, seed=0)
SAMPLE = dgp.panel(49, 20, rho=0.3, factors=1, seed=1)


def fit(sample=SAMPLE, name="ml", **options):
    return call(FITS[name], sample, **({"factors": 1} | options))


def projection_of(model):
    common = model._data.common
    return with_factors(common.over_time, common.over_units)


@pytest.mark.parametrize("count", [1, 2])
def test_the_fit_is_a_fixed_point_of_the_dense_steps(count):
    model = fit(SMALL, factors=count)
    dense = Model(SMALL, levels(SMALL))
    effects = dense.q
    theta, std_err = parameters(model)
    dense.q, dense.df = projection_of(model)
    assert model._data.df() == dense.df == (9 - count) * (15 - count)
    assert_allclose(dense.score(theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(dense.variance(theta)), rtol=1e-3)

    beta, delta, rho, *gamma = theta
    u = dense.y - rho * dense.w @ dense.y - beta * dense.x[:, 0]
    residuals = effects @ (u - delta * (dense.z - dense.x2 @ gamma))
    left, _, right = np.linalg.svd(residuals.reshape(10, 16))
    dense.q = with_factors(left[:, :count], right[:count].T)[0]
    assert_allclose((dense.root(theta) - theta) / std_err, 0, atol=0.02)


def test_with_time_lags_it_solves_the_dense_score():
    sample = replace(dgp.panel(16, 10, **DESIGN, factors=1, seed=0), q=None)
    model, dense = fit(sample, time_lag="system"), System(sample)
    dense.q, dense.df = projection_of(model)
    theta, std_err = parameters(model)
    score = dense.score(theta, dense.slope_through_w())
    assert_allclose(score * std_err, 0, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ml", {}),
        ("ml", CLUSTERED),
        ("ml", {"m": "links"}),
        ("g2siv", CLUSTERED),
        ("gmm", {"m": "links"}),
        ("copula_iv", {}),
        ("ehsar", {}),
    ],
)
def test_every_control_class_finds_the_truth(name, options):
    model = fit(name=name, **options)
    assert model.converged
    assert model.logll is None
    assert misses(model, SAMPLE.truth.drop("control_z")).max() < 3
    if "robust" in options:
        assert_allclose(model.std_err, fit(name=name).std_err, rtol=0.25)


def test_without_them_the_same_data_mislead():
    assert misses(fit(factors=0, absorb=BOTH), SAMPLE.truth)["W_y"] > 5


@pytest.mark.parametrize("count", [0, 1, 2])
def test_auto_finds_their_number(count):
    sample = dgp.panel(100, 30, rho=0.3, factors=count, seed=0)
    model = fit(sample, factors="auto")
    assert (model._fit.common.count, model._fit.common.chosen) == (count, True)
    assert_same(model, fit(sample, factors=count, absorb=BOTH), 0.01)


def test_labels_effects_and_predictions_in_any_order_of_rows():
    order = np.random.default_rng(0).permutation(160)
    parts = {k: getattr(SMALL, k).iloc[order] for k in "yxzq"}
    model = fit(replace(SMALL, **parts), absorb="period")
    assert_same(model, fit(SMALL))
    common, effects = model._fit.common, model.fixed_effects
    assert (common.factors.index.name, common.loadings.index.name) == ("period", "unit")
    unit, period = (model.index.get_level_values(j) for j in (0, 1))
    explained = (
        effects["unit"][unit].to_numpy()
        + effects["period"][period].to_numpy()
        + common.factors.factor_1[period].to_numpy()
        * common.loadings.factor_1[unit].to_numpy()
    )
    assert_allclose(model._fit.u - explained, model._data.net_of_effects(model._fit.u))
    s = np.eye(160) - model.rho * full(SMALL.w)[np.ix_(order, order)]
    expected = np.linalg.solve(s, model.betas[0, 0] * parts["x"].x + explained)
    assert_allclose(model.predy_e[:, 0], expected)
    assert_allclose(model.predict(parts["x"], SMALL.w)[:, 0], expected)


def test_probes_move_the_fit_little():
    exact = fit()
    with using_thresholds(exact_entries=0):
        assert_same(fit(), exact, 0.05)


@pytest.mark.slow
def test_the_bootstrap_finds_the_factors_anew():
    model = fit(name="g2siv")
    frame = model.bootstrap(60, progress=False).to_frame()
    assert_allclose(frame.std_err, model.std_err, rtol=0.35)
    assert (abs(frame.bias) < 0.6 * model.std_err).all()


def test_what_is_refused():
    unit, period = levels(SMALL)
    crossed = pd.Series(unit % 2 + 2 * (period % 2), SMALL.y.index, name="cell")
    for sample, options, message in (
        (
            dgp.panel(16, 10, missing=0.05, seed=0),
            {},
            r"no holes.*lacks \d+ rows: \[\(",
        ),
        (dgp.endog_w(49, seed=0), {}, "panel_weights"),
        (SMALL, {"factors": 8}, "needs 11 periods"),
        (SMALL, {"factors": -1}, "0 or more"),
        (SMALL, {"factors": True}, "integer"),
        (SMALL, {"factors": "many"}, "count or 'auto'"),
        (SMALL, {"absorb": crossed}, "effects of cell"),
        (SMALL, {"m": SMALL.w, "z_lag": False}, "same in every period"),
    ):
        with pytest.raises(ValueError, match=message):
            fit(sample, **options)
    assert fit(SMALL, m=se.panel_weights(lattice(4), SMALL.y.index)).converged


def test_too_few_periods_warn():
    assert not fit().warnings
    (text,) = fit(dgp.panel(49, 5, factors=1, seed=0)).warnings
    assert text.startswith("IdentificationWarning")
    assert "5 periods" in text
