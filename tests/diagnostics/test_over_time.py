"""The checks that a panel needs: serial correlation, and lagged z."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog._diagnostics import serial_correlation as serial
from spreg_endog.replication._over_time import Panel

from ..helpers import FITS, among, call, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
BOTH = ["unit", "period"]


def draw(*arguments, **options):
    return Panel(*arguments, **options)(np.random.default_rng(0))


def text(model):
    return " ".join(model.summary.split())


def dense_form(model, e):
    form = serial.SerialForm.of(model._data, model._fitted.panel, e)
    return np.column_stack([form @ column for column in np.eye(model.n)])


def dummies(labels):
    return pd.get_dummies(np.asarray(labels)).to_numpy(float)


def test_the_form_has_mean_zero_after_absorbing_whatever_the_variances():
    sample = draw(16, 6, missing=0.3)
    model = call(FITS["2siv"], sample, absorb="unit")
    unit, period = (sample.y.index.get_level_values(j).to_numpy() for j in (0, 1))
    d = dummies(unit)
    q = np.eye(model.n) - d @ np.linalg.pinv(d)
    form = dense_form(model, np.zeros(model.n))
    size = d @ d.sum(axis=0)
    assert {3, 4, 5} <= set(size)
    consecutive = (unit[:, None] == unit) & (abs(period[:, None] - period) == 1)
    assert_allclose(form - np.diag(form.diagonal()), consecutive & (size > 2))
    means = (q @ form @ q).diagonal()
    assert_allclose(means[size != 3], 0, atol=1e-12)
    assert_allclose(means @ d, 0, atol=1e-12)


def test_the_mean_from_other_effects_is_their_trace():
    sample = draw(100, 4)
    pairs = sample.y.index.get_level_values("unit") // 2
    model = call(FITS["2siv"], sample, absorb=pairs)
    data, panel, ones = model._data, model._fitted.panel, np.ones(400)
    d = np.hstack([dummies(pairs), sample.x])
    q = np.eye(400) - d @ np.linalg.pinv(d)
    expected = np.trace(q @ dense_form(model, ones)) * 400 / np.trace(q)
    form = serial.SerialForm.of(data, panel, ones)
    found = serial._mean_from_fitting(data, panel, form, ones, sample.x.to_numpy())
    # The statistic's own standard deviation is about 35.
    assert expected < -80
    assert found == pytest.approx(expected, abs=8)


@pytest.mark.parametrize("periods", [3, 4, 12])
def test_size_on_absorbed_residuals_with_unequal_variances(periods):
    model = call(FITS["2siv"], draw(64, periods, missing=0.1), absorb=BOTH)
    data, panel, rng = model._data, model._fitted.panel, np.random.default_rng(0)
    none, pvalues = np.empty((model.n, 0)), []
    for _ in range(200):
        scale = np.exp(0.5 * rng.normal(size=64))[panel.unit]
        e = data.within(scale * rng.normal(size=model.n))
        pvalues.append(serial.persistence_test("", "", data, panel, e, none).pvalue)
    # Three simulation errors.
    assert np.mean(np.array(pvalues) < 0.2) == pytest.approx(0.2, abs=0.085)


@among("2siv", "gmm", "ml", "ehsar", "het", "copula_iv", "many_iv")
def test_errors_that_persist_are_found_in_any_order_of_the_rows(fit):
    sample = draw(49, 6, serial=0.7, effects=False)
    noise = np.random.default_rng(1).normal(size=sample.z.shape)
    sample = replace(sample, q=(sample.z + noise).set_axis(["q"], axis=1))
    test = call(fit, sample).serial_test()
    assert (test.pvalue < 1e-4, test.df, test.df_resid) == (True, 1, 48)
    order = sample.y.sample(frac=1, random_state=0).index
    parts = {name: getattr(sample, name).loc[order] for name in "yxzq"}
    shuffled = call(fit, replace(sample, **parts)).serial_test()
    assert shuffled.statistic == pytest.approx(test.statistic, rel=1e-4)


def test_what_is_no_panel_or_too_short_says_so():
    data = table()
    with pytest.raises(ValueError, match="panel_weights"):
        run(FITS["ml"], data).serial_test()
    w, cells = lattice(), pd.MultiIndex.from_product([range(12), range(12)])
    w.remap_ids(list(cells))
    assert "Serial" not in run(FITS["ml"], data.set_axis(cells), w).summary
    with pytest.raises(ValueError, match="three periods"):
        call(FITS["ml"], draw(49, 2), absorb=BOTH).serial_test()
    assert call(FITS["ml"], draw(49, 2)).serial_test().pvalue < 0.01


def test_the_summary_questions_the_standard_errors_until_they_are_clustered_by_unit():
    sample = draw(100, 12, serial=0.8)
    plain = call(FITS["g2siv"], sample, absorb=BOTH)
    clustered = plain.refit(robust="cluster", clusters="unit")
    assert clustered.bse["x"] / plain.bse["x"] > 1.3
    wrong = "serial correlation, which may make the standard errors wrong"
    assert wrong in text(plain)
    assert "serial correlation" not in text(clustered)
    by_period = plain.refit(robust="cluster", clusters="period")
    assert wrong in text(by_period)
    assert "F(1, 99)" in plain.summary


def dynamic(sample):
    return call(FITS["ml"], sample, absorb=BOTH, time_lag=True)


def test_with_time_lags_the_summary_says_that_the_estimates_are_biased():
    said = text(dynamic(draw(49, 15, gamma=0.4, serial=0.6)))
    assert re.search(
        "serial correlation[^.]*may bias rho and the coefficients of", said
    )
    clustered = dynamic(draw(49, 15, gamma=0.4, serial=0.6)).refit(
        robust="cluster", clusters="unit"
    )
    assert re.search("serial correlation[^.]*may bias rho", text(clustered))
    assert "own past" not in said


def test_a_z_with_a_past_warns():
    with pytest.warns(se.SpecificationWarning, match="z depends on its own past"):
        dynamic(draw(49, 8, gamma=0.4, a=0.8))
    with pytest.warns(se.SpecificationWarning, match="on past values of y"):
        dynamic(draw(49, 15, gamma=0.4, b=0.3))
    clean = dynamic(draw(49, 8, gamma=0.4))
    assert clean.warnings == []
    assert {"Own past: z", "Response to past y: z"} <= set(clean.diagnostics().index)
    assert call(FITS["ml"], draw(49, 8, a=0.8), absorb=BOTH).warnings == []


def test_the_weights_on_zs_residual_are_known_before_it():
    model = dynamic(draw(16, 7, gamma=0.4))
    data, panel = model._data, model._fitted.panel
    weights = data.past.forward(data.time_lags.values)
    assert_allclose(data.net_of_effects(weights).T @ dummies(panel.unit), 0, atol=1e-9)
    assert_allclose(weights.T @ dummies(panel.unit), 0, atol=1e-9)
    moved = replace(data, y=data.y + (panel.period >= 3) * np.arange(data.n))
    changed = (data.past.forward(moved.time_lags.values) != weights).any(axis=1)
    assert set(panel.period[changed]) == {4, 5}


def test_spregs_tests_agree_with_ours_under_time_lags():
    model = call(FITS["ml"], draw(49, 6, gamma=0.4, effects=False), time_lag=True)
    for kind, key in (("breusch_pagan", "bp"), ("white", "wh")):
        theirs = getattr(spreg.diagnostics, kind)(model.as_spreg())
        ours = model.heteroskedasticity_test(kind)
        assert (ours.statistic, ours.df) == (pytest.approx(theirs[key]), theirs["df"])


def with_periods(labels):
    """A fit on one persistent panel, whose periods have these labels in time order."""
    s = se.dgp.panel(36, len(labels), serial=0.6, factors=1, seed=0)
    data = s.to_frame().rename(index=dict(enumerate(labels)), level="period")
    w = se.panel_weights(lattice(6), data.index)
    return se.GM_Endog_W.from_formula("y ~ x | unit + period", data, w)


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2003-01-01", periods=8, freq="MS").strftime("%b %Y"),
        [97, 98, 99, 0, 1, 2, 3, 4],
        [f"FY{year % 100:02}" for year in range(1997, 2005)],
        [1990, 1991, 1993, 1997, 2000, 2001, 2005, 2010],
    ],
)
def test_the_tests_over_time_follow_the_order_of_the_periods(labels):
    assert_allclose(
        with_periods(labels).diagnostics().statistic,
        with_periods(range(8)).diagnostics().statistic,
        rtol=1e-6,
    )


def test_periods_with_no_known_order_are_tested_with_a_warning():
    model = with_periods(list("abcdefgh"))
    with pytest.warns(se.LabelWarning, match="do not tell their order"):
        found = model.serial_test()
    assert found.statistic == pytest.approx(
        with_periods(range(8)).serial_test().statistic
    )
    assert "do not tell their order" in text(model)


def test_rows_without_time_lags_count_in_no_statistic():
    s = se.dgp.panel(49, 6, gamma=0.3, missing=0.2, seed=0)
    model = call(FITS["ml"], s, time_lag=True)
    rows = [(unit, period - 1) in s.y.index for unit, period in model.index]
    assert model.n_without_lags == model.n - sum(rows) > 20
    y = model.y[rows, 0]
    assert (model.mean_y, model.std_y) == pytest.approx((y.mean(), y.std(ddof=1)))
    assert model.pr2 == pytest.approx(np.corrcoef(y, model.predy[rows, 0])[0, 1] ** 2)
    expected = np.corrcoef(y, model.predy_e[rows, 0])[0, 1] ** 2
    assert model.pr2_e == pytest.approx(expected, abs=1e-4)
    assert re.search(rf"Number of Observations: +{sum(rows)}\n", model.summary)


@pytest.mark.parametrize("absorb", ["unit", BOTH])
def test_the_response_of_z_does_not_move_with_the_origin_of_y(absorb):
    s = se.dgp.panel(49, 8, gamma=0.3, missing=0.1, seed=0)
    a, b = (
        se.ML_Endog_W(
            s.y + c, s.x, s.z, s.w, absorb=absorb, time_lag=True
        ).diagnostics()
        for c in (0, 100)
    )
    name = "Response to past y: z"
    assert a.statistic[name] == pytest.approx(b.statistic[name], rel=1e-6)


def test_an_instrumented_regressor_may_have_a_past():
    s = se.dgp.panel(49, 8, gamma=0.3, z_past=0.8, seed=0)
    model = call(FITS["het"], s, time_lag=True)
    assert not any("own past" in text for text in model.warnings)
    assert "Response to past y: z" not in model.diagnostics().index
