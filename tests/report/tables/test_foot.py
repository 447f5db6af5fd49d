"""The foot of a table says how each column was fitted, and to which rows."""

import numpy as np
import pytest

import spreg_endog as se

from ...dense import full
from ...helpers import FITS, lattice, run
from .test_compare import spreg_model
from .test_journal_table import DATA, LONG, in_panel, lines, names


@pytest.mark.parametrize(
    ("fit", "options", "estimator"),
    [
        ("ml", {}, "control-function ML"),
        ("ml", {"z": None, "q": None}, "ML"),
        ("g2siv", {}, "control-function G2SIV"),
        ("copula_iv", {}, "copula IV"),
        ("ehsar", {"q": None, "endogenous": False}, "ML"),
        ("het", {}, "GS2SLS"),
        ("many_iv", {}, "bias-corrected GS2SLS"),
    ],
)
def test_our_estimators_are_named(fit, options, estimator):
    model = run(FITS[fit], DATA, **options)
    assert lines(se.compare(model), rows="estimator") == [("Estimator", [estimator])]
    assert f"Estimator: {estimator}." in model.impacts_table().to_markdown()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_spregs_estimators_are_named():
    expected = {
        "OLS": "OLS",
        "TSLS": "2SLS",
        "GM_Lag": "2SLS",
        "GM_Error_Het": "GMM",
        "GM_Combo": "GS2SLS",
        "ML_Error": "ML",
        "Panel_FE_Lag": "ML",
        "Probit": "Probit",
    }
    table = se.compare([spreg_model(name) for name in expected])
    assert lines(table, rows="estimator") == [("Estimator", list(expected.values()))]


def test_error_models_share_the_row_of_lambda_and_have_no_indirect_impact():
    ours = se.ML_Endog_W(DATA.y, DATA[["a", "b"]], None, lattice(), lag_y=False)
    table = se.compare({"A": ours, "B": spreg_model("ML_Error")}, impacts=True)
    assert names(table, rows="coefficients") == ["CONSTANT", "a", "b", "lambda"]
    assert all(
        a == b
        for _, (a, b) in lines(table, digits=3, rows=["lambda", "impacts", "aic"])
    )
    np.testing.assert_allclose(table.akaike_weights(), 0.5, atol=1e-4)


def test_dummies_with_another_base_year_are_noted():
    static = in_panel("y ~ x + C(period) | unit")
    words = "different dummies of C(period)"
    table = se.compare(static, static.refit(time_lag=True))
    assert words in table.to_markdown()
    assert words not in table.to_markdown(rows=["x", "W_y"])
    same = se.compare(static, static.refit(control_degree=2), in_panel("y ~ x | unit"))
    assert "dummies" not in same.to_markdown()


def test_a_printed_table_says_in_one_line_that_the_residuals_reject_a_fit():
    links = lattice(20)
    rng = np.random.default_rng(0)
    x, e = rng.normal(size=(2, 400))
    y = x + np.linalg.solve(np.eye(400) - 0.8 * links.sparse.toarray(), e)
    lag = se.GS2SLS_Het(y, x, w=links, error_lag=False)
    table = se.compare({"Lag": lag, "Again": lag, "Both": lag.refit(error_lag=True)})
    (line,) = [v for v in str(table).splitlines() if "reject" in v]
    assert line.startswith("Lag, Again: ")
    assert "spatial error" in line
    assert line in table._repr_html_()
    assert "reject" not in table.to_latex()


@pytest.mark.filterwarnings("ignore::spreg_endog.FewClustersWarning")
@pytest.mark.parametrize(
    ("clusters", "words"),
    [
        ("unit", "clustered by unit, in 25 groups"),
        (["unit", "period"], "clustered by unit and period, in 25 and 8 groups"),
        (np.arange(200) % 25, "clustered, in 25 groups"),
    ],
)
def test_the_clustering_variable_is_named(clusters, words):
    model = in_panel("y ~ x", robust="cluster", clusters=clusters)
    for table in (se.compare(model), model.impacts_table()):
        assert words in table.to_markdown(rows="x")


def test_observation_weights_are_named_and_weight_the_within_r_squared():
    size = np.exp(LONG.x.groupby("unit").transform("mean") + LONG.z / 4).rename("size")
    plain, weighted = in_panel("y ~ x | unit"), in_panel("y ~ x | unit", weights=size)
    table = se.compare({"A": plain, "B": weighted})
    assert "In B, the rows are weighted by size." in table.to_markdown()
    assert "weighted by size" in weighted.impacts_table().to_markdown()
    assert "weighted" not in se.compare(plain).to_markdown()
    assert "No Akaike weights" in table.to_markdown()

    both = LONG[["y"]].assign(fit=weighted.predy[:, 0])
    sums = both.mul(size, axis=0).groupby("unit").transform("sum")
    within = both - sums.div(size.groupby("unit").transform("sum"), axis=0)
    vm = np.cov(within.T, aweights=size)
    r2 = vm[0, 1] ** 2 / (vm[0, 0] * vm[1, 1])
    assert dict(lines(table))["Within R-squared"][1] == f"{r2:.3f}"


def test_the_impacts_of_a_weighted_fit_are_in_the_users_units():
    model = se.ML_Endog_W(
        DATA.y, DATA.a, None, lattice(12, "b"), weights=np.exp(DATA.q1)
    )
    effects = np.linalg.inv(np.eye(144) - model.rho * full(lattice(12, "b")))
    expected = model.params.a * np.array([np.trace(effects), effects.sum()]) / 144
    frame = se.compare(model, names="A", impacts=True).to_frame()["A", "estimate"]
    np.testing.assert_allclose(frame[["direct: a", "total: a"]], expected, rtol=1e-6)


def test_dropped_rows_are_counted():
    data = DATA.assign(a=DATA.a.mask(np.isin(np.arange(144), [5, 70])))
    dropped = run(FITS["ml"], data, missing="drop")
    table = se.compare({"All": run(FITS["ml"], DATA, missing="drop"), "Cut": dropped})
    assert lines(table, rows="n") == [("Observations", ["144", "142"])]
    words = "Rows dropped for missing values: 2 of 144."
    assert f"Sample of Cut. {words}" in table.to_markdown(rows="a")
    assert words in dropped.impacts_table().to_markdown()
    assert "No Akaike weights" in table.to_markdown()
