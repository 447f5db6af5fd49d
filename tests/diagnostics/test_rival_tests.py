"""The tests of z's curve and of a common factor, and what the summary makes of them."""

import warnings

import numpy as np
import pytest
from scipy import stats

import spreg_endog as se
from spreg_endog import dgp, plots
from spreg_endog._diagnostics import unobserved_factors as factor_test
from spreg_endog.replication import _rivals as designs

from ..helpers import ignoring, lattice

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
BOTH = ["unit", "period"]


def fit(s, kind=se.ML_Endog_W, **options):
    return kind(s.y, s.x, s.z, s.w, s.q, **options)


def words(model):
    return " ".join(model.summary.split())


def test_the_curvature_test_is_the_f_test_of_a_dense_regression():
    s = dgp.endog_w(144, n_q=2, seed=1)
    model = fit(s)
    w, z = s.w.sparse.toarray(), s.z["z"].to_numpy()
    control = model.first_stage.u[:, 0]
    mean = model.x @ model.betas[:2, 0] + control * model.delta
    lag = w @ np.linalg.solve(np.eye(144) - model.rho * w, mean)
    null = np.column_stack([model.x, s.q, z, lag])
    # The natural spline in truncated powers (Hastie, Tibshirani and Friedman 2009).
    knots = np.quantile(z, np.linspace(0, 1, 6))
    cubes = np.maximum(z[:, None] - knots, 0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    wider = np.column_stack([null, d[:, :-1] - d[:, -1:]])
    before, after = (
        np.linalg.lstsq(v, model.xi, rcond=None)[1][0] for v in (null, wider)
    )
    test = model.curvature_test()
    assert (test.df, test.df_resid) == (4, 134)
    assert test.statistic == pytest.approx((before - after) / 4 / after * 134, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("simulate", "options"),
    [
        (
            lambda seed: dgp.endog_w(144, n_q=2, z_in_x=True, seed=seed),
            {"z_in_x": True},
        ),
        (lambda seed: dgp.endog_w(144, seed=seed), {"control_degree": 2}),
        (
            lambda seed: dgp.panel(25, 7, gamma=0.4, z_past=0.5, seed=seed),
            {"absorb": BOTH, "time_lag": "system"},
        ),
    ],
)
def test_the_curvature_tests_pvalues_are_uniform(simulate, options):
    fits = (fit(simulate(seed), se.GM_Endog_W, **options) for seed in range(100))
    pvalues = [model.curvature_test().pvalue for model in fits]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.001


def test_a_curve_is_found_then_shown_as_one_test_and_drawn():
    s = designs._curved("a parabola", np.random.default_rng(0))
    assert "a nonlinear effect of z" in words(fit(s))
    model = fit(s, z_spline=4, z_slopes=True)
    table = model.summary.split("Not shown")[0]
    assert "spline1_z" not in table
    assert "x:z" not in table
    assert "nonlinear effect" not in words(model)
    assert "Slopes vary with z (Wald)" in model.summary
    names = [name for name in model.name_x if name.startswith("spline")]
    assert model.curvature_test().statistic == pytest.approx(
        model.wald_test(names).statistic
    )
    ax = plots.z_curve(model)
    grid, curve = ax.lines[0].get_data()
    z = s.z["z"]
    truth = 0.5 * grid**2 - np.polyval(np.polyfit(z, 0.5 * z**2, 1), grid)
    assert np.abs(curve - truth)[np.abs(grid) < 2].max() < 0.4
    assert "beyond z's line" in ax.get_ylabel()


def test_the_curve_includes_the_line_of_a_regressor():
    s = dgp.endog_w(n_q=2, z_in_x=True, seed=0)
    ax = plots.z_curve(fit(s, z_spline=3))
    grid, curve = ax.lines[0].get_data()
    assert np.polyfit(grid, curve, 1)[0] == pytest.approx(s.truth["z"], abs=0.2)
    assert "with z's line" in ax.get_ylabel()
    with pytest.raises(ValueError, match="fit with z_spline"):
        plots.z_curve(fit(s))


def test_the_curvature_test_says_where_it_does_not_apply():
    s = dgp.endog_w(100, seed=0)
    for model, why in (
        (se.ML_Endog_W(s.y, s.x, None, s.w), "with a z"),
        (se.ML_Endog_W(s.y, s.x, (s.z > 0) * 1.0, s.w), "too few values"),
        (se.Copula_SAR(s.y, s.x, s.z, s.w), "itself a curve"),
    ):
        with pytest.raises(ValueError, match=why):
            model.curvature_test()
        assert "Curvature" not in model.summary


def test_linking_every_pair_by_z_warns():
    rng = np.random.default_rng(0)
    s = designs._curved("a parabola", rng, local=False)
    with pytest.warns(se.IdentificationWarning, match="functional form.*z_spline"):
        fit(s)
    assert not any("function of" in text for text in fit(s, z_spline=4).warnings)
    with warnings.catch_warnings(action="error"):
        fit(designs._curved("a parabola", rng))


@pytest.mark.slow
def test_the_summary_says_whether_heterogeneity_survives():
    curved = designs._one_psi("a curve", np.random.default_rng(0), side=20)
    assert "vanishes once z has terms" in words(fit(curved, se.ML_EHSAR))
    strong = dgp.ehsar(900, a=1.5, seed=0)
    model = fit(strong, se.ML_EHSAR)
    assert model.diagnostics().loc["Heterogeneity (guarded score)", "pvalue"] < 0.05
    assert "vanishes once z has terms" not in words(model)


def test_a_factor_is_found_removed_labelled_and_drawn():
    s = designs._factor_panel(7, 20, np.random.default_rng(0), strength=1.5)
    model = fit(s, absorb=BOTH)
    assert model.factor_test().pvalue == 0.005
    assert model.factor_test(3) == model.factor_test(3)
    assert "an unobserved common factor" in words(model)
    assert model.factors is None
    better = model.refit(factors=1)
    assert better.factor_test().pvalue > 0.005
    assert "Common factors: 1, holding" in words(better)
    assert better.factors.index.tolist() == list(range(20))
    assert better.loadings.index.name == "unit"
    drawn = plots.factors(better).lines[0].get_ydata()
    np.testing.assert_allclose(drawn, better.factors["factor_1"])
    drawn = plots.factors(better, "loadings").lines[0].get_ydata()
    np.testing.assert_allclose(drawn, np.sort(better.loadings["factor_1"]))
    assert "common factors" in repr(se.compare(model, better))


@pytest.mark.slow
def test_serial_errors_and_holes_are_no_factor():
    samples = (dgp.panel(36, 10, serial=0.6, missing=0.1, seed=j) for j in range(100))
    fits = (fit(s, se.GM_Endog_W, method="2siv", absorb=BOTH) for s in samples)
    assert np.mean([model.factor_test().pvalue < 0.05 for model in fits]) < 0.13


@pytest.mark.slow
def test_variances_that_differ_by_period_are_no_factor():
    rng = np.random.default_rng(0)
    samples = (designs._factor_panel(7, 20, rng, unequal=True) for _ in range(60))
    fits = (fit(s, se.GM_Endog_W, method="2siv", absorb=BOTH) for s in samples)
    assert np.mean([model.factor_test().pvalue < 0.05 for model in fits]) < 0.17


def test_a_period_with_one_row_is_no_factor():
    pvalues = []
    for seed in range(10):
        s = dgp.panel(25, 10, seed=seed)
        unit, period = (s.y.index.get_level_values(name) for name in BOTH)
        kept = (period != 4) | (unit == unit[0])
        links = se.panel_weights(lattice(5), s.y.index[kept])
        model = se.GM_Endog_W(s.y[kept], s.x[kept], s.z[kept], links, absorb=BOTH)
        pvalues.append(model.factor_test().pvalue)
    assert np.mean(np.less(pvalues, 0.05)) <= 0.2


def test_rotations_are_counted_as_their_eigenvalues_would_count_them():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(6, 9))
    series = factor_test._rotations(table, rng)
    for unit, rotated in zip(table.T, series[0], strict=True):
        assert any(np.array_equal(np.roll(unit, k), rotated) for k in range(6))
    dense = series - series.mean(axis=2, keepdims=True)
    dense /= np.linalg.norm(dense, axis=2, keepdims=True)
    dense /= np.linalg.norm(dense, axis=1, keepdims=True)
    first = np.linalg.svd(dense, compute_uv=False)[:, 0] ** 2 / 6
    shares = factor_test._shares(series, np.full((6, 1), 6**-0.5))
    for value in np.quantile(first, [0.11, 0.52, 0.93]):
        assert factor_test._count_as_large(shares, value) == (first >= value).sum()


def test_the_factor_test_needs_a_panel_with_some_length():
    with pytest.raises(ValueError, match="for a panel"):
        fit(dgp.endog_w(100, seed=0)).factor_test()
    with pytest.raises(ValueError, match="5 units with as many periods"):
        fit(dgp.panel(25, 3, seed=0), absorb=BOTH).factor_test()


def test_a_system_is_recommended_described_and_drawn():
    s = dgp.panel(36, 10, gamma=0.3, z_past=0.6, seed=0)
    model = fit(s, absorb=BOTH, time_lag=True)
    assert any("time_lag='system'" in text for text in model.warnings)
    assert "dependence of z on earlier periods" in words(model)
    system = model.refit(time_lag="system")
    assert "in the equations of y and of z" in words(system)
    assert "Own past" not in system.summary
    total = plots.impact_path(system, periods=60).lines[2].get_ydata()
    ends = [system.impacts(horizon=h).loc["x", "total"] for h in ("short", "long")]
    assert total[-1] == pytest.approx(ends[1], rel=1e-2)
    assert abs(total[0] - ends[0]) < abs(total[0] - ends[1])


def test_rows_without_lags_are_counted_and_are_no_effect():
    s = dgp.panel(25, 6, missing=0.1, seed=0)
    model = fit(s, absorb=BOTH, time_lag="system")
    rows = set(s.y.index)
    first = s.y.index.get_level_values(1).min()
    count = sum(t > first and (unit, t - 1) not in rows for unit, t in rows)
    assert model.n_without_lags == count > 0
    assert f"Rows with no previous period: {count}." in words(model)
    assert list(model.fixed_effects) == BOTH
