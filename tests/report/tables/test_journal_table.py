"""A comparison's impacts, its foot, and the choice and order of its rows."""

import re

import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se
from spreg_endog import compare
from spreg_endog.exceptions import FewClustersWarning

from ...dense import full
from ...helpers import FITS, every_model, lattice, neighbours, run, table
from .test_compare import peer, spreg_model

KINDS = ["direct", "indirect", "total"]
DATA = table().assign(g=pd.Categorical(np.arange(144) % 3))
PANEL = se.dgp.panel(25, 8, gamma=0.3, seed=0)
LONG = PANEL.to_frame()


def in_panel(formula="y ~ x | unit + period", **options):
    return se.ML_Endog_W.from_formula(formula, LONG, PANEL.w, z="z", **options)


def by_formula(formula, **options):
    return se.ML_Endog_W.from_formula(formula, DATA, lattice(), z="z", **options)


def lines(comparison, **options):
    """Each named line of the table, as its name and its cells."""
    text = comparison.to_markdown(**options).replace("\\", "")
    rows = [v[2:-2].split(" | ") for v in text.splitlines() if v.startswith("|")]
    return [(name, cells) for name, *cells in rows[2:] if name]


def names(comparison, **options):
    return [name for name, _ in lines(comparison, **options)]


def assert_shows(comparison, heading, impacts, prefix=""):
    frame = comparison.to_frame()[heading].dropna(how="all")
    for kind in KINDS:
        start = f"{prefix}{kind}: "
        shown = frame[frame.index.str.startswith(start)]
        assert sorted(shown.index) == sorted(start + impacts.index)
        shown = shown.loc[start + impacts.index, ["estimate", "std_err"]]
        assert_allclose(shown, impacts[[kind, f"{kind}_se"]], rtol=1e-9)


@every_model
def test_impacts_are_the_models_own(fit):
    model = run(fit, DATA)
    assert_shows(compare({"A": model}, impacts=True), "A", model.impacts())


def test_both_horizons_against_dense_multipliers():
    w = se.panel_weights(neighbours(25), LONG.index)
    options = {"z": None, "slx_lags": 1, "time_lag": True}
    model = se.ML_Endog_W.from_formula("y ~ x | unit", LONG, w, **options)
    comparison = compare({"Static": in_panel(), "Dynamic": model}, impacts=True)
    shown = comparison.to_frame()["Dynamic", "estimate"]
    b, one, dense = model.params, np.eye(25), full(neighbours(25))
    short = one - b.W_y * dense
    long = short - b.L_y * one - b.LW_y * dense
    for prefix, s in (("", short), ("long-run ", long)):
        effects = np.linalg.solve(s, b.x * one + b.W_x * dense)
        direct, total = np.trace(effects) / 25, effects.sum() / 25
        found = shown[[f"{prefix}{kind}: x" for kind in KINDS]]
        assert_allclose(found, [direct, total - direct, total], rtol=1e-6)
    assert_shows(comparison, "Dynamic", model.impacts(horizon="long"), "long-run ")
    assert comparison.to_frame().loc["long-run total: x", "Static"].isna().all()
    assert "*Short-run total impacts*" in names(comparison)
    assert "No long-run impacts for Static" in comparison.to_markdown()


def test_an_impacts_stars_follow_students_t_under_few_clusters():
    with pytest.warns(FewClustersWarning):
        model = in_panel(robust="cluster", clusters="period")
    row = compare({"A": model}, impacts=True).to_frame().loc["indirect: x", "A"]
    (df,) = model.impacts().attrs["df"]
    assert df < 8
    assert_allclose(row.p, 2 * stats.t.sf(abs(row.estimate) / row.std_err, df))


@pytest.mark.parametrize(
    ("terms", "options", "followed", "alone"),
    [
        ("a + I(a**2) + np.log(b)", {}, ["a"], ["np.log(b)"]),
        ("a * b", {"slx_lags": 1}, ["a", "b"], []),
        ("bs(a, df=4) + b", {}, ["a"], ["b"]),
        ("a * g + b", {}, ["a", "g[T.1]", "g[T.2]"], ["b"]),
        ("a + g", {}, [], ["a", "g[T.1]", "g[T.2]"]),
        ("a + I(a**2) + b", {"regimes": np.arange(144) % 2}, ["a"], ["0_b", "1_b"]),
        ("a + b", {"z_spline": 2, "z_in_x": True, "q": "q1 + q2"}, ["z"], ["a", "b"]),
    ],
)
def test_a_variable_in_several_terms_has_one_row(terms, options, followed, alone):
    model = by_formula(f"y ~ {terms}", **options)
    expected = [model.marginal_impacts().loc[followed], model.impacts().loc[alone]]
    expected = pd.concat([frame for frame in expected if len(frame)])
    comparison = compare({"A": model}, impacts=True)
    assert_shows(comparison, "A", expected)
    assert ("all the terms of" in comparison.to_markdown()) == bool(followed)


@pytest.mark.parametrize("name", ["OLS", "ML_Error", "GM_Error_Het", "GM_KKP"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_without_lags_spregs_slope_is_its_impact(name):
    frame = compare({"A": spreg_model(name)}, impacts=True).to_frame()["A"]
    assert [v for v in frame.index if "total" in v] == ["total: a", "total: b"]
    assert_allclose(frame.loc[["direct: a", "total: a"]], frame.loc[["a", "a"]])
    assert frame.loc["indirect: a", "estimate"] == 0


@pytest.mark.parametrize(
    ("name", "options"),
    [("ML_Lag", {}), ("OLS", {"slx_lags": 1}), ("Probit", {}), ("SUR", {})],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_slope_is_not_passed_off_as_an_impact(name, options):
    comparison = compare({"A": spreg_model(name, **options)}, impacts=True)
    assert not comparison.to_frame().index.str.startswith("total").any()
    assert "No impacts for A" in comparison.to_markdown()


def test_regressors_stand_above_spatial_terms_whichever_model_brought_them():
    models = [
        peer(spreg.GM_Combo_Het, None, None, lattice()),
        by_formula("y ~ a", slx_lags=1),
        by_formula("y ~ a + q1"),
    ]
    order = ["CONSTANT", "a", "b", "q1", "W_a", "control_z", "W_y", "lambda"]
    assert names(compare(models), rows="coefficients") == order
    assert names(compare(models[::-1]), rows="coefficients")[4:] == order[4:]


@pytest.mark.filterwarnings("ignore::spreg_endog.exceptions.FewClustersWarning")
def test_the_foot_describes_each_model():
    models = [
        in_panel("y ~ x", name_w="trade"),
        in_panel("y ~ x | unit", robust="cluster", clusters="unit"),
        in_panel(time_lag="system"),
    ]
    foot = dict(lines(compare(models), rows="statistics"))
    assert foot["Fixed effects, unit"] == ["no", "yes", "yes"]
    assert foot["Fixed effects, period"] == ["no", "no", "yes"]
    assert foot["Weights"][0] == "trade"
    assert foot["Standard errors"] == ["classical", "clustered", "classical"]
    assert foot["Units"] == ["25", "25", "25"]
    assert foot["Periods"] == ["8", "8", "7"]
    assert foot["Observations"] == ["200", "200", "175"]
    assert foot["Pseudo R-squared"] == [f"{model.pr2:.3f}" for model in models]
    both = pd.DataFrame({"y": LONG.y, "fit": models[1].predy[:, 0]})
    within = (both - both.groupby("unit").transform("mean")).corr().y.fit ** 2
    assert foot["Within R-squared"][:2] == ["", f"{within:.3f}"]


def test_weights_without_a_name_are_described():
    links = se.panel_weights(neighbours(25), LONG.index)
    described = {
        "4 neighbours": links,
        "economic": se.economic_weights(links, LONG.z),
        "3 nearest, economic": se.economic_weights(links, LONG.z, k=3),
        "economic, mean z": se.economic_weights(links, LONG.z, over_time="mean"),
        "economic, earlier z": se.economic_weights(links, LONG.z, over_time="first"),
    }
    models = [se.GM_Endog_W(LONG.y, LONG.x, None, w) for w in described.values()]
    assert lines(compare(models), rows="weights") == [("Weights", list(described))]
    as_given = se.GS2SLS_Het(LONG.y, LONG.x, w=described["economic"])
    assert lines(compare(as_given), rows="weights") == [("Weights", ["economic"])]


def test_first_stage_f_is_that_of_the_excluded_instruments():
    def sum_of_squares(*columns):
        return np.linalg.lstsq(DATA[[*columns]].assign(one=1), DATA.z, None)[1][0]

    unrestricted = sum_of_squares("a", "b", "q1", "q2")
    f = (sum_of_squares("a", "b") - unrestricted) / 2 / (unrestricted / (144 - 5))
    comparison = compare(run(FITS["ml"], DATA, z_in_x=True), peer(spreg.OLS))
    assert dict(lines(comparison))["First-stage F, z"] == [f"{f:.1f}", ""]


def test_a_first_stage_takes_its_variables_label_but_not_rhos():
    model = se.GM_Endog_W(DATA.y, DATA.a, DATA.z, lattice(), DATA.q1, z_in_x=True)
    labels = {"z": "Income", "W_y": "rho"}
    shown = names(compare(model), rows="first-stage F", labels=labels)
    assert shown == ["First-stage F, Income", "First-stage F, W_y"]


def test_rows_are_picked_ordered_and_renamed():
    comparison = compare(by_formula("y ~ a + b"), impacts=True)
    rows = ["W_y", "b", "total", "direct: a", "b", "n"]
    labels = {"b": "Income", "total": "In all", "n": "Counties"}
    assert names(comparison, rows=rows, labels=labels) == [
        *["W_y", "Income", "*In all*", "a", "Income"],
        *["*Direct impacts*", "a", "Counties"],
    ]
    assert names(comparison, rows="impacts: b")[1::2] == ["b"] * 3
    assert "delta method" not in comparison.to_markdown(rows=["a"])
    for bad in (["a", "c"], []):
        with pytest.raises(ValueError, match=r"rows has .* 'total: a'"):
            comparison.to_latex(rows=bad)
    assert names(comparison, rows="b", labels=pd.Series(labels)) == ["Income"]
    with pytest.raises(TypeError, match="labels must map names"):
        comparison.to_latex(labels=["Age", "Income"])


def test_every_printed_name_picks_its_row():
    comparison = compare(in_panel(time_lag="system"), in_panel(), impacts=True)
    printed = re.findall(r"^(\S.*?)  +\S", str(comparison), re.M)
    assert {"long-run total: x", "unit effects", "within R2", "aic"} <= set(printed)
    assert comparison.to_text(rows=printed) == comparison.to_text()


def test_calls_written_for_the_last_release():
    models = {1: by_formula("y ~ a"), 2: by_formula("y ~ a", control_degree=2)}
    comparison = se.Comparison(models)
    statistics = ["n", "logll", "aic", "akaike_weight"]
    assert comparison.statistics().index.tolist() == statistics
    assert comparison.to_frame().index[:4].tolist() == list(models[1].params.index)
    labels = {name: f"my {name}" for name in [*statistics, 1]}
    text = comparison.to_html(digits=2, caption="C", labels=labels)
    assert all(label in text for label in labels.values())
    twice = se.Table({"A": models[1].to_frame().loc[["a", "a"]]}, ["A note."])
    assert names(twice) == ["a", "a.1"]
    assert str(twice).endswith("A note.")
