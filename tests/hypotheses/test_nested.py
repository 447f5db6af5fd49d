"""The likelihood-ratio, common factor and Mundlak tests."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.testing import assert_allclose
from spreg.diagnostics_sp import comfac_test

import spreg_endog as se

from ..helpers import (
    FITS,
    among,
    call,
    lattice,
    neighbours,
    quietly,
    run,
    table,
    using_thresholds,
)

pytestmark = pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
DATA = table()
ML = FITS["ml"]
WITHOUT_Z = {"z": None, "q": None}
DURBIN = run(ML, DATA, slx_lags=1)
PANEL = se.dgp.panel(36, 4, seed=0)
FIXED_W = replace(PANEL, w=se.panel_weights(lattice(6), PANEL.y.index), z=None, q=None)
EFFECTS = ["unit", "period"]


def test_the_ratio_is_that_of_spregs_likelihoods():
    y, x = DATA[["y"]].to_numpy(), DATA[["a", "b"]].to_numpy()
    large, small = (quietly(spreg.ML_Lag, y, x, lattice(), slx_lags=j) for j in (1, 0))
    durbin = run(ML, DATA, slx_lags=1, **WITHOUT_Z)
    test = durbin.lr_test(durbin.refit(slx_lags=0))
    assert test.df == 2
    assert_allclose(test.statistic, 2 * (large.logll - small.logll), atol=1e-6)


@pytest.mark.parametrize(
    ("larger", "smaller", "df", "in_z"),
    [
        ({}, {"x": DATA[["a"]]}, 2, True),
        ({}, {"x": DATA[["a"]], "q": DATA[["b", "q1", "q2"]]}, 1, False),
        ({}, {"x": (DATA.a - DATA.b).rename("gap")}, 2, True),
        ({"m": neighbours(144), "z_lag": False}, {}, 1, False),
        ({"m": neighbours(144)}, {}, 3, True),
        ({"w": [neighbours(144), lattice()]}, {}, 1, False),
        ({"control_degree": 2, "z_in_x": True}, {}, 2, False),
        ({"regimes": np.arange(144) % 2}, {}, 8, True),
    ],
)
def test_nested_pairs_count_their_restrictions(larger, smaller, df, in_z):
    large, small = run(ML, DATA, **larger), run(ML, DATA, **smaller)
    test = large.lr_test(small)
    assert (test.df, "z's equation" in test.null) == (df, in_z)
    assert_allclose(test.statistic, 2 * (large.logll - small.logll))


def test_a_constant_psi_is_nested_only_if_the_index_stays_identified():
    s = se.dgp.ehsar(seed=0)
    varying, constant = call(FITS["ehsar"], s), call(ML, s)
    assert varying.lr_test(constant).df == s.z.shape[1]
    with pytest.raises(ValueError, match="need not be identified"):
        varying.refit(index_constant=True).lr_test(constant)
    with pytest.raises(ValueError, match="its form of psi"):
        constant.refit(slx_lags=2).lr_test(varying)


@pytest.mark.parametrize(
    ("fit", "options", "cause"),
    [
        ("2siv", {}, "IV or GMM.*wald_test"),
        ("copula_ml", {}, "noise of the ranks"),
        ("ml", {"robust": "white"}, "robust='white'.*wald_test"),
        ("ml", {"robust": "qml"}, "robust='qml'.*wald_test"),
        ("ml", {"y": DATA.y + DATA.q1}, "different y"),
        ("ml", WITHOUT_Z, "endogeneity_test"),
        ("ml", {"z": np.exp(DATA.z / 4)}, "different columns of z"),
        ("ml", {"absorb": np.arange(144) % 3}, "different effects"),
        ("ml", {"w": neighbours(144)}, "not nested.*weights W"),
        ("ml", {"m": lattice(), "z_lag": False}, "not nested.*lambda"),
        ("ml", {"control_degree": 2}, "not nested.*control_degree"),
        ("ml", {"x": DATA[["a"]] ** 2}, "not nested: the smaller has a,"),
        ("ml", {"q": DATA[["q1"]] ** 3}, "not nested.*q1 in z's equation"),
        ("ml", {"slx_lags": 2}, r"larger.lr_test\(smaller\)"),
    ],
)
def test_other_pairs_are_refused(fit, options, cause):
    with pytest.raises(ValueError, match=cause):
        DURBIN.lr_test(run(FITS[fit], DATA, **options))


def test_other_rows_and_other_objects_are_refused():
    with pytest.raises(TypeError, match="fit of spreg_endog"):
        DURBIN.lr_test(DURBIN.logll)
    with pytest.raises(ValueError, match="different rows"):
        call(ML, PANEL, time_lag=True).lr_test(call(ML, PANEL))
    with pytest.raises(ValueError, match="corrected for the effects"):
        call(ML, PANEL, time_lag=True, absorb="unit").lr_test(call(ML, PANEL))


def test_approximate_determinants_leave_the_ratio_alone():
    s = se.dgp.endog_w(n=2500, seed=0)
    exact = call(ML, s, slx_lags=1, logdet="exact")
    expected = exact.lr_test(exact.refit(slx_lags=0)).statistic
    with using_thresholds(path="approx"):
        probed = exact.refit(logdet="approx")
        found = probed.lr_test(probed.refit(slx_lags=0)).statistic
    assert abs(probed.logll - exact.logll) > 1e-6
    assert_allclose(found, expected, atol=0.05)


@among("gmm", "ml")
def test_the_common_factor_test_is_spregs(fit):
    model = run(fit, DATA, slx_lags=1, **WITHOUT_Z)
    b, vm = model.betas, model.vm[1:6, 1:6]
    test = model.comfac_test()
    expected = comfac_test(model.rho, b[1:3], b[3:5], vm)
    assert_allclose((test.statistic, test.pvalue), expected, rtol=1e-8)


def assert_same_test(found, expected):
    assert found.df == expected.df
    assert found.df_resid == pytest.approx(expected.df_resid)
    assert_allclose(found.statistic, expected.statistic, rtol=1e-6)


def test_the_control_has_no_lag_and_higher_lags_share_one_factor():
    expected = DURBIN.wald_test("W_a = -rho * a, W_b = -rho * b")
    assert_same_test(DURBIN.comfac_test(), expected)
    model = DURBIN.refit(slx_lags=2)
    roots = [f"{v} * rho^2 + W_{v} * rho + W2_{v}" for v in "ab"]
    assert_same_test(model.comfac_test(), model.wald_test(roots))


def test_time_lags_and_regimes_that_w_keeps_apart_have_common_factors():
    model = call(ML, FIXED_W, slx_lags=1, time_lag=True)
    expected = model.wald_test("W_x + rho * x, LW_y + rho * L_y")
    assert_same_test(model.comfac_test(), expected)
    late = PANEL.y.index.get_level_values("period") // 2
    model = call(
        FITS["gmm"],
        FIXED_W,
        slx_lags=1,
        regimes=late,
        robust="cluster",
        clusters="unit",
    )
    expected = model.wald_test("0_W_x + rho * 0_x, 1_W_x + rho * 1_x")
    found = model.comfac_test()
    assert_same_wald(found, expected)
    # Together, the restrictions rest on more of the 36 units than rho alone does.
    assert expected.df_resid < found.df_resid < 35


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"slx_lags": 0}, "Pass slx_lags=1"),
        ({"slx_vars": ["a"]}, r"\['b'\] have no spatial lag"),
        ({"z_in_x": True}, r"\['z'\] have no spatial lag"),
        ({"regimes": np.arange(144) % 2}, "different regimes"),
        ({"w": [lattice(), neighbours(144)]}, "first matrix only"),
    ],
)
def test_a_durbin_model_that_holds_no_error_model_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        run(FITS["gmm"], DATA, **({"slx_lags": 1} | options)).comfac_test()


@among("2siv", "g2siv", "copula_iv", "het")
def test_instruments_alone_cannot_test_the_common_factor(fit):
    with pytest.raises(ValueError, match="no instruments for Wy"):
        run(fit, DATA, slx_lags=1).comfac_test()


def test_nor_can_a_fit_whose_clusters_cover_the_links():
    options = {"slx_lags": 1, "robust": "cluster", "clusters": "period"}
    s = se.dgp.panel(9, 40, seed=0)
    with pytest.raises(ValueError, match="nothing to identify rho"):
        call(FITS["gmm"], s, **options).comfac_test()


def test_a_trend_needs_no_lag():
    trend = PANEL.y.index.get_level_values("period")
    s = replace(FIXED_W, x=PANEL.x.assign(trend=trend))
    assert call(ML, s, slx_lags=1, slx_vars=["x"], absorb="unit").comfac_test().df == 1


@pytest.mark.parametrize("terms", ["year", "C(year)"])
def test_a_term_of_time_is_not_restricted(terms):
    data = PANEL.x.assign(y=PANEL.y, year=PANEL.y.index.get_level_values("period"))
    formula = f"y ~ x + {terms} | unit"
    model = se.ML_Endog_W.from_formula(formula, data, FIXED_W.w, slx_lags=1)
    assert [name for name in model.name_x if name.startswith("W_")] == ["W_x", "W_y"]
    assert_same_test(model.comfac_test(), model.wald_test("W_x = -rho * x"))


def test_a_w_that_changes_over_time_is_pointed_out():
    with pytest.warns(se.SpecificationWarning, match="spill over with the error"):
        call(ML, PANEL, slx_lags=1, absorb="unit").comfac_test()
    with pytest.raises(ValueError, match="W changes over time"):
        call(ML, PANEL, slx_lags=1, time_lag=True).comfac_test()


def assert_same_wald(found, expected):
    """Hotelling's T-squared, whatever degrees of freedom each F was given."""
    assert found.df == expected.df
    squares = [
        test.statistic * (test.df_resid + test.df - 1) / test.df_resid
        for test in (found, expected)
    ]
    assert_allclose(*squares, rtol=1e-6)


def with_means(s):
    means = pd.concat([s.x, s.q], axis=1).groupby("unit").transform("mean")
    return replace(s, x=s.x.join(means.add_prefix("mean_")))


@among("2siv", "ml", "copula_iv")
@pytest.mark.parametrize("others", [[], ["period"]])
def test_mundlaks_test_is_that_of_the_means_in_a_pooled_fit(fit, others):
    s = replace(PANEL, q=None) if fit is FITS["copula_iv"] else PANEL
    by_hand = call(
        fit,
        with_means(s),
        absorb=others or None,
        slx_lags=1,
        slx_vars=["mean_x"],
        robust="cluster",
        clusters="unit",
    )
    expected = by_hand.wald_test([name for name in by_hand.name_x if "mean_" in name])
    for absorb in (["unit", *others], others or None):
        assert_same_wald(call(fit, s, absorb=absorb).mundlak_test(), expected)


def test_mundlaks_degrees_of_freedom_are_those_of_the_means_together():
    """Pustejovsky and Tipton's (2018) count, from each unit's part of an identity."""
    x = with_means(FIXED_W).x
    means = np.column_stack([x.mean_x, FIXED_W.w.sparse @ x.mean_x])
    others = np.column_stack([np.ones(len(x)), x.x])
    basis = np.linalg.qr(np.hstack([others, means]))[0][:, 2:]
    unit = x.index.get_level_values("unit")
    parts = [basis[unit == i].T @ basis[unit == i] for i in unit.unique()]
    count = 2 * 3 / sum(np.trace(part) ** 2 + np.sum(part**2) for part in parts)
    test = call(FITS["2siv"], FIXED_W).mundlak_test()
    assert_allclose(test.df_resid + test.df - 1, count - 1)


def test_mundlaks_test_needs_more_clusters_than_means():
    halves = PANEL.y.index.get_level_values("unit") // 18
    model = call(FITS["2siv"], FIXED_W, robust="cluster", clusters=halves)
    with pytest.raises(ValueError, match="too few to test 2 restrictions"):
        model.mundlak_test()


def test_mundlaks_test_keeps_clusters_that_hold_the_units():
    pairs = PANEL.y.index.get_level_values("unit") // 2
    options = {"robust": "cluster", "clusters": pairs, "slx_lags": 1}
    by_hand = call(FITS["2siv"], with_means(FIXED_W), **options)
    found = call(FITS["2siv"], FIXED_W, absorb="unit", **options).mundlak_test()
    assert_same_wald(found, by_hand.wald_test("mean_x, W_mean_x"))


def test_a_variable_that_is_fixed_over_time_has_no_mean_to_test():
    fixed = np.sqrt(PANEL.y.index.get_level_values("unit"))
    s = replace(FIXED_W, x=PANEL.x.assign(fixed=fixed))
    assert call(FITS["2siv"], s).mundlak_test().df == 2
    with pytest.raises(ValueError, match="No regressor varies"):
        call(FITS["2siv"], replace(s, x=s.x[["fixed"]])).mundlak_test()


def test_mundlaks_test_needs_a_static_panel():
    with pytest.raises(ValueError, match="needs a panel"):
        DURBIN.mundlak_test()
    with pytest.raises(ValueError, match="time lags"):
        call(FITS["2siv"], PANEL, time_lag=True).mundlak_test()


def test_mundlaks_test_needs_an_estimator_that_can_cluster():
    with pytest.raises(ValueError, match="clustered by unit"):
        call(FITS["many_iv"], FIXED_W).mundlak_test()


def test_mundlaks_test_keeps_the_copulas_options():
    s = replace(PANEL, q=None)
    options = {"slx_lags": 1, "robust": "cluster", "clusters": "unit", "w_lags": 3}
    by_hand = call(FITS["copula_iv"], with_means(s), **options)
    found = call(FITS["copula_iv"], s, **options).mundlak_test()
    assert_same_wald(found, by_hand.wald_test("mean_x, W_mean_x"))


def test_none_of_these_tests_joins_the_summary():
    model = call(ML, FIXED_W, slx_lags=1, absorb="unit")
    for name in ("LM lag", "LM error", "Common factor (Wald)", "Mundlak"):
        assert name not in model.summary


@pytest.mark.parametrize(
    ("larger", "smaller", "lacking"),
    [
        ({"m": neighbours(144)}, {"m": lattice()}, "its own weights m"),
        ({"m": lattice(), "z_lag": False}, {"m": lattice()}, "kappa"),
    ],
)
def test_the_ratio_names_a_filter_that_the_larger_model_lacks(larger, smaller, lacking):
    with pytest.raises(ValueError, match=lacking):
        run(ML, DATA, slx_lags=2, **larger).lr_test(run(ML, DATA, **smaller))


@using_thresholds(most_probes=16)
def test_a_ratio_between_different_probed_determinants_warns():
    larger = call(ML, se.dgp.endog_w(900, rho=0.9, seed=0), m="links", logdet="approx")
    with pytest.warns(se.ApproximationWarning, match="add noise"):
        larger.lr_test(larger.refit(m=None))


def test_common_factors_have_no_ratio_and_no_mundlak_test():
    model = call(ML, se.dgp.panel(25, 10, factors=1, seed=0), factors=1, slx_lags=1)
    with pytest.raises(ValueError, match="common factors"):
        model.lr_test(model.refit(slx_lags=0))
    with pytest.raises(ValueError, match="common factors"):
        model.mundlak_test()


def test_a_varying_psi_holds_no_error_model():
    with pytest.raises(ValueError, match="holds no error model"):
        run(FITS["ehsar"], DATA, slx_lags=1).comfac_test()


def test_mundlaks_test_with_regimes_finds_correlated_effects():
    regimes = FIXED_W.y.index.get_level_values("unit") % 2
    means = FIXED_W.x["x"].groupby("unit").transform("mean")
    sample = replace(FIXED_W, y=FIXED_W.y + 5 * means)
    assert (
        call(ML, sample, absorb=EFFECTS, regimes=regimes).mundlak_test().pvalue < 0.01
    )


def with_holes():
    """Return a panel whose effects are correlated with x, and its weights."""
    frame = se.dgp.panel(49, 8, seed=0).to_frame()
    frame["year"] = 2000 + frame.index.get_level_values("period")
    frame["x2"] = np.random.default_rng(0).normal(size=len(frame))
    frame = frame.drop(frame.sample(12, random_state=0).index)
    return frame, se.panel_weights(lattice(7), frame.index)


@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W, se.GS2SLS_Het])
@pytest.mark.parametrize("time", ["C(year)", "year", "poly(year, 2)"])
def test_what_changes_only_over_time_has_no_mean_to_test(kind, time):
    frame, w = with_holes()
    found = kind.from_formula(f"y ~ {time} + x | unit", frame, w).mundlak_test()
    frame["mean_x"] = frame.x.groupby("unit").transform("mean")
    by_hand = kind.from_formula(
        f"y ~ {time} + x + mean_x",
        frame,
        w,
        slx_lags=1,
        slx_vars=["mean_x"],
        robust="cluster",
        clusters="unit",
    )
    assert_same_wald(found, by_hand.wald_test("mean_x, W_mean_x"))


def outcomes(frame, w, tests, **options):
    model = se.ML_Endog_W.from_formula("y ~ x + x2", frame, w, z="z", **options)
    found = {
        "lm": lambda: model.lm_tests().values(),
        "lr": lambda: [model.lr_test(model.refit(slx_lags=0))],
        "comfac": lambda: [model.comfac_test()],
        "mundlak": lambda: [model.mundlak_test()],
        "wald": lambda: [model.wald_test("W_x / x = rho, W_x2 = 0")],
    }
    results = [test for name in tests for test in found[name]()]
    return [(test.statistic, test.df, test.df_resid or 0) for test in results]


@pytest.mark.parametrize(
    ("tests", "options"),
    [
        (["lm", "lr", "comfac", "wald"], {}),
        (
            ["lm", "comfac", "mundlak", "wald"],
            {"absorb": "unit", "robust": "cluster", "clusters": "unit"},
        ),
    ],
)
def test_no_test_depends_on_the_units_or_the_origin_of_a_variable(tests, options):
    frame, w = with_holes()
    changed = frame.assign(
        y=frame.y * 1e3 + 1e5, x=frame.x * 1e7 + 1e9, x2=frame.x2 / -1e5, z=frame.z + 50
    )
    expected, found = (
        outcomes(each, w, tests, slx_lags=1, **options) for each in (frame, changed)
    )
    assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize("robust", [None, "white"])
def test_the_regressors_of_rows_without_a_time_lag_count_in_no_test(robust):
    frame, w = with_holes()
    has_lag = frame.year.groupby("unit").diff() == 1
    changed = frame.assign(x=frame.x.where(has_lag, 100.0))
    expected, found = (
        outcomes(each, w, ["lm"], time_lag=True, robust=robust)
        for each in (frame, changed)
    )
    assert_allclose(found, expected, rtol=1e-6)


def test_the_ratio_warns_of_an_unstable_fit():
    s = se.dgp.panel(25, 12, rho=0.3, gamma=0.8, seed=0)
    explosive = call(ML, s, time_lag=True, slx_lags=1)
    assert explosive.params["L_y"] + explosive.params["LW_y"] + explosive.rho > 1
    with pytest.warns(se.StabilityWarning, match="is unstable, so the likelihood"):
        explosive.lr_test(explosive.refit(slx_lags=0))


@pytest.mark.parametrize("time", ["C(year)", "year"])
def test_a_durbin_model_with_years_restricts_and_tests_only_x(time):
    frame, w = with_holes()
    model = se.ML_Endog_W.from_formula(f"y ~ x + {time}", frame, w, slx_lags=1)
    assert_same_test(model.comfac_test(), model.wald_test("W_x = -rho * x"))
    assert model.mundlak_test().df == 2
