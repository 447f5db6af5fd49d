"""recommended() chooses by the shape of the data, ends, and accounts for itself."""

import warnings

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import lat2W
from scipy import sparse

import spreg_endog as se
from spreg_endog.exceptions import SpecificationWarning
from spreg_endog.replication._planted import on_counties

from ..helpers import neighbours, quietly

S = se.dgp.endog_w(225, seed=1)
TWO_WAY = ["unit", "period"]
SHAPE = {"m": "links", "robust": "white"}
CURVE = SHAPE | {"z_spline": 4}
BY_UNIT = {"m": "links", "robust": "cluster", "clusters": "unit"}


def assert_same_fit(model, expected):
    assert type(model) is type(expected)
    pd.testing.assert_frame_equal(model.to_frame(), expected.to_frame(), rtol=1e-9)


@pytest.mark.parametrize(
    ("kind", "given", "added"),
    [
        (se.ML_Endog_W, {}, CURVE),
        (se.ML_Endog_W, {"robust": "qml"}, CURVE),
        (se.ML_Endog_W, {"z_spline": 2}, SHAPE),
        (se.ML_Endog_W, {"z": None}, SHAPE),
        (se.ML_Endog_W, {"lag_y": False}, {"robust": "white"}),
        (se.ML_Endog_W, {"error_lag": False}, CURVE | {"error_lag": True}),
        (se.GM_Endog_W, {}, CURVE | {"instruments": "x"}),
        (
            se.GM_Endog_W,
            {"method": "gmm"},
            CURVE | {"instruments": "x", "method": "g2siv"},
        ),
        (se.GM_Endog_W, {"x": None, "method": "gmm"}, CURVE),
        (se.Copula_SAR, {}, SHAPE | {"instruments": "x"}),
        (se.Copula_SAR, {"method": "ml"}, SHAPE),
    ],
)
@pytest.mark.filterwarnings("ignore::spreg_endog.exceptions.IdentificationWarning")
@pytest.mark.filterwarnings("ignore:The two intervals for rho disagree")
def test_it_equals_the_direct_call(kind, given, added):
    arguments = {"y": S.y, "x": S.x, "z": S.z, "w": S.w} | given
    model = kind(**arguments).recommended()
    assert_same_fit(model, kind(**arguments | added))
    for name, value in added.items():
        assert f"{name}={value!r}" in " ".join(model.summary.split())
    again = model.recommended()
    assert_same_fit(again, model)
    assert again.summary == model.summary


def test_the_first_fit_stays_as_it_was_and_a_refit_is_not_recommended():
    first = se.GM_Endog_W(S.y, S.x, S.z, S.w)
    before = first.to_frame()
    model = first.recommended()
    pd.testing.assert_frame_equal(first.to_frame(), before)
    assert "recommended()" in first.summary
    assert "recommended()" in model.refit(robust=None).summary


def test_it_keeps_the_users_own_m_and_clusters():
    own = {"m": se.normalize_weights(lat2W(15, 15)), "robust": "cluster"}
    own["clusters"] = np.arange(225) // 5
    first = se.GM_Endog_W(S.y, S.x, S.z, S.w, **own)
    assert_same_fit(first.recommended(), first.refit(z_spline=4, instruments="x"))


def test_a_small_sample_gets_a_shorter_spline():
    s = se.dgp.endog_w(64, seed=0)
    names = se.ML_Endog_W(s.y, s.x, s.z, s.w).recommended().name_x
    assert sum(name.startswith("spline") for name in names) == 2


def test_the_gs2sls_classes_get_a_lambda():
    first = se.GS2SLS_Het(S.y, S.x, w=S.w, error_lag=False)
    assert_same_fit(first.recommended(), first.refit(error_lag=True))
    s = se.dgp.many_iv(r2=0.7, seed=0)
    many = se.GS2SLS_ManyIV(s.y, None, s.z, s.q, s.w, w_lags=1)
    with pytest.warns(SpecificationWarning, match="unequal variances.*GS2SLS_Het"):
        assert_same_fit(many.recommended(), many)


@pytest.mark.parametrize(
    ("links", "k", "reason"),
    [
        (None, None, "every pair"),
        (None, 5, "z chose"),
        (1.0 * (np.random.default_rng(0).random((225, 225)) < 0.9), None, "most pairs"),
    ],
)
@pytest.mark.filterwarnings("ignore::spreg_endog.exceptions.IdentificationWarning")
@pytest.mark.filterwarnings("ignore::spreg_endog.exceptions.WeakInstrumentWarning")
def test_it_warns_where_the_links_cannot_serve_as_m(links, k, reason):
    w = se.economic_weights(links, S.z, floor=0.1, k=k)
    first = se.GM_Endog_W(S.y, S.x, S.z, w)
    with pytest.warns(SpecificationWarning, match=f"error dependence.*{reason}"):
        assert first.recommended().lam is None


def test_it_leaves_out_an_option_that_fails_and_says_so():
    q = pd.DataFrame({"q": S.x["x"] * 2.0})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A q that repeats x cannot instrument z's line, which a spline brings.
        model = se.GM_Endog_W(S.y, S.x, S.z, S.w, q).recommended()
    assert model.lam is not None
    assert not any(name.startswith("spline") for name in model.name_x)
    assert any("not allow for a nonlinear effect" in text for text in model.warnings)


def test_it_says_why_there_is_no_sound_fit():
    w = se.normalize_weights(lat2W(15, 15))
    y = np.linalg.solve(np.eye(225) - 1.3 * w.sparse.toarray(), 30 * S.x["x"] + S.y)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        first = se.GM_Endog_W(y, S.x, None, w, method="2siv")
    with pytest.raises(ValueError, match=r"no sound fit.*unstable"):
        first.recommended()


def panel_fit(kind=se.GM_Endog_W, **design):
    s = se.dgp.panel(49, 16, rho=0.2, seed=0, **design)
    z = {} if kind is se.GS2SLS_Het else {"z": s.z}
    return kind(s.y, s.x, w=s.w, absorb=TWO_WAY, **z)


def test_persistent_errors_get_clusters_and_no_time_lags():
    first = panel_fit(serial=0.8)
    assert first.serial_test().pvalue < 1e-6
    expected = first.refit(**BY_UNIT, z_spline=4, instruments="x")
    assert_same_fit(first.recommended(), expected)


def test_a_persistent_y_gets_time_lags_and_is_told_what_they_mean():
    model = panel_fit(se.ML_Endog_W, gamma=0.7, z_past=0.5).recommended()
    row = model.to_frame().loc["L_y"]
    assert row["lower"] < 0.7 < row["upper"] < row["lower"] + 0.2
    assert "L_z" in model.name_x
    assert "short-run" in model.summary


@pytest.mark.filterwarnings("ignore::spreg_endog.exceptions.WeakInstrumentWarning")
def test_a_class_without_the_system_takes_what_it_can():
    assert "L_y" in panel_fit(se.GS2SLS_Het, gamma=0.5).recommended().name_x
    with pytest.warns(SpecificationWarning, match="own past.*ML_Endog_W"):
        assert "L_y" not in panel_fit(se.Copula_SAR, gamma=0.5).recommended().name_x


def test_time_lags_of_y_bring_those_of_z():
    s = se.dgp.panel(49, 8, gamma=0.3, seed=0)
    first = se.ML_Endog_W(s.y, s.x, s.z, s.w, absorb=TWO_WAY, time_lag=True)
    assert "L_z" in first.recommended().name_x


@pytest.mark.parametrize("count", [1, 2])
def test_factors_are_added_once(count):
    model = panel_fit(factors=count).recommended()
    assert model.factors.shape[1] == count
    assert abs(model.rho - 0.2) < 2 * model.bse["W_y"]


def test_auto_counts_a_weak_factor_beside_a_strong_one():
    # The greatest ratio of eigenvalues alone misses the second in about one in nine.
    counts = []
    for seed in range(12):
        s = se.dgp.panel(49, 20, rho=0.3, factors=2, seed=seed)
        model = se.GM_Endog_W(s.y, s.x, s.z, s.w, method="2siv", factors="auto")
        counts.append(model.factors.shape[1])
    assert counts == [2] * 12


def test_the_test_of_last_periods_x_equals_a_dense_one():
    s = se.dgp.panel(25, 5, gamma=0.2, seed=2)
    model = se.ML_Endog_W(s.y, s.x, s.z, s.w, absorb="unit")
    mean = s.x["x"] * model.params["x"]
    change = mean.groupby("unit").diff().fillna(0).to_numpy()
    dummies = pd.get_dummies(s.y.index.get_level_values("unit")).to_numpy(float)
    known = np.column_stack([dummies, s.x, s.z, s.w.sparse @ mean.to_numpy()])
    both = np.column_stack([change, model.xi])
    a, e = (both - known @ np.linalg.lstsq(known, both, rcond=None)[0]).T
    sums = dummies.T @ (a * e)
    row = model.diagnostics().loc["Last period's x (score)"]
    assert row["statistic"] == pytest.approx(sums.sum() ** 2 / (sums @ sums))
    assert row["df_resid"] == 24


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spreg_endog.exceptions.SpregEndogWarning")
def test_it_recovers_a_spillover_that_is_planted_on_real_maps():
    misses = []
    for seed in range(30):
        s = on_counties(seed=seed)
        first = se.ML_Endog_W(s.y, s.x, s.z, s.w)
        misses.append([first.rho - 0.3, first.recommended().rho - 0.3])
    first, recommended = np.sqrt(np.mean(np.square(misses), axis=0))
    assert first > 0.25
    assert recommended < 0.1


@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W, se.Copula_SAR])
def test_several_matrices_have_no_interval_from_x(kind):
    first = kind(S.y, S.x, S.z, [S.w, neighbours(225)])
    assert "No interval for rho from x alone" in first.recommended().summary


def test_a_lag_of_y_in_the_formula_counts_as_a_time_lag():
    s = se.dgp.panel(49, 10, gamma=0.5, seed=0)
    formula = "y ~ x + lag(y) | unit"
    first = quietly(se.GM_Endog_W.from_formula, formula, s.to_frame(), s.w, z="z")
    assert "Last period's x (score)" not in first.diagnostics().index
    assert "not allow for a y" not in " ".join(quietly(first.recommended).warnings)


def test_the_warning_of_islands_says_what_to_do_and_that_works():
    links = lat2W(15, 15).sparse.toarray()
    links[:3] = links[:, :3] = 0
    w = quietly(se.normalize_weights, sparse.csr_array(links))
    with pytest.warns(se.IslandWarning, match="give x a dummy"):
        se.ML_Endog_W(S.y, S.x, None, w)
    x = S.x.assign(island=np.arange(225) < 3)
    near, far = (quietly(se.ML_Endog_W, S.y + c, x, None, w) for c in (0, 100))
    assert near.rho == pytest.approx(far.rho, abs=1e-6)
