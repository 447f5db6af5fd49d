"""The methods of a weighted fit use the weights in tests, and not in impacts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import sparse

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._intervals.rebuild import Rebuilder
from spreg_endog._intervals.resample import Resampler

from ..dense import arrays, full, stack
from ..dense.weighted import roots_of, scaled
from ..estimators.test_observation_weights import in_panel, population
from ..helpers import FITS, among, call, every_model, ignoring, lattice, run, table
from ..projection.test_absorb import BOTH, levels

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")

WEIGHTS = population(144)


@among("ml", "g2siv", "het")
def test_inference_is_that_of_the_scaled_model_without_weights(fit):
    sample = dgp.endog_w(144, n_q=2, z_in_x=True, seed=0)
    model = call(fit, sample, z_in_x=True, weights=WEIGHTS)
    rows = scaled(sample, WEIGHTS)
    x = pd.DataFrame({"CONSTANT": rows.roots, "x": rows.x.x})
    twin = fit(rows.y, x, rows.z, rows.w.sparse, rows.q, z_in_x=True, constant=False)
    assert_allclose(model.to_frame(), twin.to_frame(), rtol=1e-4, atol=1e-8)
    names = ["endogeneity_test", "spatial_dependence_test", "overidentification_test"]
    for name in [*names, "normality_test"]:
        found, expected = (getattr(each, name)() for each in (model, twin))
        assert found.statistic == pytest.approx(expected.statistic, rel=1e-3)
    if model.logll is not None:
        assert model.logll == pytest.approx(twin.logll)
        assert_allclose(*(m.profile_interval("rho") for m in (model, twin)), rtol=1e-4)
        for name, test in model.lm_tests().items():
            assert test.statistic == pytest.approx(twin.lm_tests()[name].statistic)


@every_model
def test_no_test_depends_on_the_origins_of_the_variables(fit):
    # A column that missed its scaling would leave its origin out of the constant.
    frame = table()
    moved = frame.assign(a=frame.a + 20, q1=frame.q1 - 9)
    if fit is not FITS["ehsar"]:
        moved = moved.assign(y=frame.y + 50, z=frame.z + 30)
    first, second = (run(fit, f, weights=WEIGHTS).diagnostics() for f in (frame, moved))
    # Breusch and Pagan's test takes the squares of x, with their origins.
    kept = ~first.index.str.contains("Breusch")
    assert_allclose(first.statistic[kept], second.statistic[kept], rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("name", ["ml", "g2siv"])
def test_no_panel_test_depends_on_the_effects(name):
    sample = dgp.panel(36, 8, seed=0)
    w = se.panel_weights(lattice(6), sample.y.index)
    weights = in_panel(sample, changes=True)
    effects = 30 * np.random.default_rng(0).normal(size=36)[levels(sample)[0]]
    first, second = (
        call(FITS[name], replace(sample, y=y, w=w), absorb=BOTH, weights=weights)
        for y in (sample.y, sample.y + effects)
    )
    assert_allclose(*(m.diagnostics().statistic for m in (first, second)), rtol=1e-3)
    moved = call(
        FITS[name], replace(sample, x=sample.x + 9, w=w), absorb=BOTH, weights=weights
    )
    assert moved.mundlak_test().pvalue == pytest.approx(first.mundlak_test().pvalue)


def test_results_are_in_the_users_units():
    sample = dgp.endog_w(144, seed=0)
    y, x, _, _, w = arrays(sample)
    groups = np.arange(144) % 9
    model = call(FITS["ml"], sample, slx_lags=1, absorb=groups, weights=WEIGHTS)
    beta, theta, _, rho = model.params
    assert (model.y[:, 0] == y).all()
    assert_allclose(model.x, stack(x, w @ x))

    u = y - rho * w @ y - model.x @ [beta, theta]
    effects = np.bincount(groups, WEIGHTS * u) / np.bincount(groups, WEIGHTS)
    assert_allclose(*model.fixed_effects.values(), effects)
    assert_allclose(model.u[:, 0], u - effects[groups], atol=1e-10)
    covariance = np.cov(y, model.predy[:, 0], aweights=WEIGHTS)
    assert model.pr2 == pytest.approx(
        covariance[0, 1] ** 2 / covariance.diagonal().prod()
    )

    inverse = inv(np.eye(144) - rho * w)
    mean = inverse @ (model.x @ [beta, theta] + effects[groups])
    assert_allclose(model.predy_e[:, 0], mean)
    assert_allclose(model.predict(sample.x, sample.w)[:, 0], mean)
    response = inverse @ (beta * np.eye(144) + theta * w)
    expected = [response.trace() / 144, response.sum() / 144]
    for impacts in (model.impacts(), model.marginal_impacts()):
        assert_allclose(impacts.loc["x", ["direct", "total"]], expected, rtol=1e-6)
    assert_allclose(model.unit_impacts("x").direct, response.diagonal(), rtol=1e-6)
    step = 1.0 * (groups == 0)
    change = model.scenario(x=sample.x.add(step, axis=0)).to_frame().change
    assert_allclose(change, response @ step, atol=1e-8)
    assert_allclose(model.refit().params, model.params)


def test_long_run_impacts_are_in_the_users_units():
    sample = replace(dgp.panel(16, 12, rho=0.2, gamma=0.2, seed=0), z=None, q=None)
    w = se.panel_weights(lattice(4), sample.y.index)
    options = {"absorb": BOTH, "time_lag": True, "weights": in_panel(sample, True)}
    model = call(FITS["ml"], replace(sample, w=w), **options)
    beta, gamma, theta, rho = model.params
    response = beta * inv((1 - gamma) * np.eye(16) - (rho + theta) * full(lattice(4)))
    expected = [response.trace() / 16, response.sum() / 16]
    assert_allclose(
        model.impacts(horizon="long").iloc[0][["direct", "total"]], expected
    )
    assert_allclose(model.impact_path(200).iloc[-1][["direct", "total"]], expected)


@pytest.mark.parametrize("dynamic", [False, True])
def test_the_bootstrap_gives_each_row_an_error_of_its_own_variance(dynamic):
    sample = dgp.panel(25, 6, rho=0.3, gamma=0.3 * dynamic, seed=0)
    options = {"absorb": BOTH, "time_lag": dynamic, "weights": in_panel(sample, True)}
    model = call(FITS["ml"], sample, **options)
    data, fit = model._data, model._fit
    resampler = Resampler(data, fit, True, Rebuilder.of(model._fitted, None))
    new = resampler(np.random.default_rng(0))
    roots, drawn = roots_of(model.weights.to_numpy()), new.unscaled
    assert_allclose(new.y, roots * drawn.y)
    # The wild bootstrap changes only the signs, and scales all the rows alike.
    eps = model.first_stage.u[:, 0] + (drawn.z.values - model.z)[:, 0]
    ratios = abs(eps / model.first_stage.u[:, 0])
    assert_allclose(ratios, ratios[0])
    u = drawn.y - model.rho * drawn.wy.values[:, 0] - drawn.regressors.values @ fit.beta
    xi = u - (fit.u / roots - model.u[:, 0]) - model.delta * eps
    ratios = abs(xi / model.xi[:, 0])
    assert_allclose(ratios, ratios[0], rtol=1e-5)


@pytest.mark.slow
@among("ml", "copula_iv")
def test_the_bootstrap_agrees_with_the_standard_errors(fit):
    frame = table(noise=WEIGHTS**-0.5 * 70)
    model = run(fit, frame, weights=WEIGHTS)
    draws = model.bootstrap(200, rebuild_w=False, impacts=True, progress=False)
    assert_allclose(draws.std_err[: model.k], model.std_err, rtol=0.25)
    assert draws.estimates["a_total"] == pytest.approx(model.impacts().total["a"])


def test_koenkers_test_rejects_weights_that_are_wrong():
    plain, unequal = table(), table(noise=WEIGHTS**-0.5 * 70)
    fits = [
        run(FITS["ml"], f, z=None, q=None, weights=WEIGHTS) for f in (plain, unequal)
    ]
    assert fits[0].heteroskedasticity_test().pvalue < 0.001
    assert fits[1].heteroskedasticity_test().pvalue > 0.05


def test_fits_with_different_weights_are_not_nested():
    frame = table()
    larger = run(FITS["ml"], frame, slx_lags=1, weights=WEIGHTS)
    smaller = run(FITS["ml"], frame, weights=WEIGHTS / 3)
    statistic = larger.lr_test(smaller).statistic
    assert statistic == pytest.approx(2 * (larger.logll - smaller.logll))
    with pytest.raises(ValueError, match="different observation weights"):
        larger.lr_test(smaller.refit(weights=None))


def test_the_summary_and_the_warnings_describe_the_users_data():
    frame = table().assign(people=WEIGHTS)
    frame["lag_a"] = sparse.csr_array(full(lattice())) @ frame.a
    model = se.ML_Endog_W.from_formula(
        "y ~ a + lag_a", frame, lattice(), weights="people"
    )
    assert any("lag_a in x is a spatial lag of a" in text for text in model.warnings)
    assert "row-standardised" in model.summary
    assert "people" in model.summary
