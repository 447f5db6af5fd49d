"""The results and their summary with Student's t, long names, no z and several W."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se

from ..dense import full, stack
from ..helpers import FITS, among, ignoring, lattice, neighbours, run, table

DATA = table()
CLUSTERED = {"robust": "cluster", "clusters": np.arange(144) // 4}
quiet = ignoring("ignore::spreg_endog.SpregEndogWarning")


def line_of(model, start):
    return next(v for v in model.summary.splitlines() if v.strip().startswith(start))


@quiet
@among("g2siv", "gmm", "ml", "copula_iv", "ehsar", "het")
def test_clusters_bring_students_t(fit):
    model = run(fit, DATA, **CLUSTERED)
    ratio, law = model.params / model.bse, stats.t(model.df_t)
    assert ((model.df_t >= 1) & (model.df_t <= 35)).all()
    assert_allclose(model.pvalues, 2 * law.sf(abs(ratio)))
    assert_allclose([p for _, p in model.z_stat], model.pvalues)
    assert_allclose(model.conf_int()[1], model.params + law.ppf(0.975) * model.bse)
    assert model.wald_test("CONSTANT").pvalue == pytest.approx(model.pvalues.iloc[0])
    assert "z-Statistic" not in model.summary
    assert "Student's t, on" in model.summary
    assert line_of(model, "CONSTANT").endswith(f"{model.pvalues.iloc[0]:.5f}")
    row = model.diagnostics().loc["Endogeneity (Wald)"]
    if not np.isnan(row.df_resid):
        assert f"F(1, {round(row.df_resid, 1):g})" in line_of(model, "Endogeneity (W")
    assert run(fit, DATA).df_t is None


@quiet
def test_kappa_and_the_table_of_impacts_follow_students_t():
    model = run(FITS["g2siv"], DATA, m="links", **CLUSTERED)
    expected = model.first_stage.to_frame().loc[("z", "kappa"), "p"]
    assert model.kappa_test()["z"].pvalue == pytest.approx(expected)
    assert model.kappa_test()["z"].df_resid < 36
    total = model.impacts_table().to_frame().loc["b", "Total"]
    df = min(model.df_t[model.name_x.index(name)] for name in ("b", "W_y"))
    expected = 2 * stats.t.sf(abs(total.estimate / total.std_err), df)
    assert total.p == pytest.approx(expected, rel=1e-6, abs=0)


@quiet
def test_under_clusters_only_koenkers_test_is_printed_and_it_is_clustered():
    model = run(FITS["g2siv"], DATA, white_test=True, **CLUSTERED)
    variables = stack(DATA.a, DATA.b, DATA.z)
    squares = model.xi**2 - np.mean(model.xi**2)
    sums = ((variables - variables.mean(axis=0)) * squares).reshape(36, 4, 3).sum(1)
    expected = sums.sum(0) @ np.linalg.solve(sums.T @ sums, sums.sum(0))
    assert model.heteroskedasticity_test().statistic == pytest.approx(expected)
    left_out = model.diagnostics().attrs["left_out"]
    for name in ("Breusch-Pagan", "White", "Jarque-Bera"):
        (key,) = (key for key in left_out if name in key)
        assert key in " ".join(model.summary.split("Left out, ")[1].split())
    assert model.summary.count("needs errors") == 1
    with pytest.warns(se.SpecificationWarning, match="within the clusters"):
        model.normality_test()


@pytest.mark.parametrize("name", ["median_household_income_in_2020", "income\na head"])
def test_any_name_keeps_the_tables_in_line(name):
    model = run(FITS["g2siv"], DATA, name_x=[name, "b"], name_z=[f"{name} " * 2])
    assert model.name_x[1] == name
    lines = model.summary.splitlines()
    heads = [j for j, line in enumerate(lines) if line.split()[:1] == ["Variable"]]
    for head, rows in zip(heads, (7, 3, 3), strict=True):
        assert len({len(line) for line in lines[head : head + rows]}) == 1
    start = lines.index("DIAGNOSTICS") + 1
    tests = [v for v in lines[start : lines.index("", start)] if v[0] != " "]
    assert len({len(line) for line in tests}) == 1


@among("ml", "g2siv", "gmm")
def test_without_z(fit):
    model = run(fit, DATA, z=None, q=None)
    assert (model.first_stage, model.delta.size, model.n_params) == (None, 0, 4)
    assert "FIRST STAGE" not in model.summary
    assert "Left out" not in model.summary
    assert not model.bootstrap(3, progress=False).rebuilt_w
    with pytest.raises(ValueError, match="takes W as exogenous"):
        model.bootstrap(3, rebuild_w=lambda z: lattice())


def two_lags():
    ws = [se.economic_weights(lattice(), DATA.z, floor=0.5), neighbours(144)]
    phi = 0.3 * full(ws[0]) + 0.2 * full(ws[1])
    y = np.linalg.solve(np.eye(144) - phi, table(rho=0).y)
    return DATA.assign(y=y), ws


@among("ml", "g2siv")
def test_several_lag_matrices(fit):
    data, ws = two_lags()
    model = run(fit, data, ws)
    assert_allclose(model.rho, model.params[["W1_y", "W2_y"]])
    phi = model.rho[0] * full(ws[0]) + model.rho[1] * full(ws[1])
    mean = model.x @ model.betas[:3]
    assert_allclose(model.predy_e, np.linalg.solve(np.eye(144) - phi, mean))
    assert_allclose(model.rho_bounds[1], [1, 1])
    assert "W2: row-standardised" in model.summary
    assert "Left out" not in model.summary
    with pytest.raises(ValueError, match="Cannot read"):
        model.wald_test("rho = 0")


def test_the_bootstrap_rebuilds_each_matrix_that_comes_from_z():
    data, ws = two_lags()
    model = run(FITS["2siv"], data, ws)

    def draws(count=4, **options):
        return model.bootstrap(count, progress=False, **options).draws

    def first(z):
        return se.economic_weights(lattice(), z, floor=0.5)

    assert_allclose(draws(rebuild_w=lambda z: [first(z), ws[1]]), draws())
    assert_allclose(draws(rebuild_w=lambda z: {"W2": ws[1], "W1": first(z)}), draws())
    assert not np.allclose(draws(rebuild_w=False), draws())
    with pytest.raises(ValueError, match="each of the lag matrices"):
        draws(rebuild_w=first)
    assert_allclose(draws(80).std(), model.std_err, rtol=0.3)


def test_two_matrices_that_are_too_alike_warn():
    ws = [lattice(), se.economic_weights(lattice(), DATA.z, floor=1.5)]
    with pytest.warns(se.IdentificationWarning, match="W1 and W2 are too alike"):
        run(FITS["ml"], DATA, ws)


@quiet
@among("ml", "g2siv")
def test_a_recommended_fit_shows_both_intervals_for_rho(fit):
    first = run(fit, DATA)
    model = first.recommended()
    usual = model.conf_int().loc["W_y"]
    (from_x,) = model.anderson_rubin_set(instruments="x").intervals["W_y"]
    for start, (low, high) in (("Usual 95%", usual), ("From x alone", from_x)):
        assert f": {low:.3f} to {high:.3f}. It assumes" in line_of(model, start)
        assert start not in first.summary


@quiet
def test_without_x_the_summary_says_that_there_is_no_interval_from_it():
    summary = run(FITS["ml"], DATA, x=None).recommended().summary
    assert "No interval for rho from x alone:" in summary
    assert "From x alone" not in summary


@quiet
def test_the_summary_describes_observation_weights():
    people = DATA.a.rank().rename("people")
    summary = run(FITS["ml"], DATA, weights=people).summary
    assert "Observation weights: people, from 1 to 144" in summary
    assert "W: row-standardised" in summary
