"""The impacts of spreg's fits equal a dense computation, or are left out."""

import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se

from ...dense import full
from ...helpers import lattice, neighbours, quietly
from .test_compare import DATA, spreg_model
from .test_journal_table import KINDS

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def dense_impacts(b, w, variable):
    """Return the direct, indirect and total impact, from the matrix of effects."""
    one = np.eye(len(w))
    slopes = b[variable] * one + b.get(f"W_{variable}", 0) * w
    slopes += b.get(f"W2_{variable}", 0) * w @ w
    effects = np.linalg.solve(one - b.get("W_y", 0) * w, slopes)
    direct, total = np.trace(effects), effects.sum()
    return np.array([direct, total - direct, total]) / len(w)


def assert_right(model, w, variables="ab"):
    b = se.compare(model, names="A").to_frame()["A", "estimate"]
    frame = se.compare(model, names="A", impacts=True, w=w).to_frame()["A"]
    assert [v[7:] for v in frame.index if v.startswith("total: ")] == list(variables)
    for variable in variables:
        gradient = np.array(
            [
                dense_impacts(b + step, full(w), variable)
                - dense_impacts(b - step, full(w), variable)
                for step in 1e-6 * np.eye(len(b))[: len(model.vm)]
            ]
        )
        errors = np.sqrt(np.diag(gradient.T @ model.vm @ gradient)) / 2e-6
        shown = frame.loc[[f"{kind}: {variable}" for kind in KINDS]]
        expected = dense_impacts(b, full(w), variable)
        assert_allclose(shown["estimate"], expected, atol=1e-9)
        assert_allclose(shown["std_err"].fillna(0), errors, rtol=1e-5, atol=1e-9)
    return frame


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ML_Lag", {}),
        ("ML_Lag", {"slx_lags": 2, "slx_vars": [False, True]}),
        ("GM_Lag", {"slx_lags": 1, "robust": "white"}),
        ("GM_Combo", {}),
        ("GM_Combo_Het", {"slx_lags": 1}),
        ("GM_Combo_Hom", {}),
        ("ML_Error", {"slx_lags": 1}),
        ("GM_Error", {"slx_lags": 1}),
        ("ML_LagFE", {"slx_lags": 1}),
        ("ML_LagRE", {}),
        ("Panel_FE_Lag", {}),
        ("Panel_RE_Lag", {}),
        ("PanelFE", {"slx_lags": 1}),
        ("PanelRE", {"slx_lags": 1}),
        ("ML_ErrorFE", {"slx_lags": 1}),
        ("GM_ErrorRE", {"slx_lags": 1}),
    ],
)
def test_impacts_equal_the_dense_ones(name, options):
    assert_right(spreg_model(name, **options), lattice())


def test_least_squares_keeps_students_t():
    model = spreg_model("OLS", slx_lags=1)
    row = assert_right(model, lattice()).loc["indirect: a"]
    assert_allclose(row.p, 2 * stats.t.sf(abs(row.estimate / row.std_err), 144 - 5))


def test_weights_whose_rows_do_not_add_up_to_one_and_an_endogenous_regressor():
    w = lattice(12, "b")
    y, x, z, q = (DATA[v].to_numpy() for v in (["y"], ["a", "b"], ["z"], ["q1"]))
    names = {"name_y": "y", "name_x": ["a", "b"], "name_yend": ["z"]}
    model = quietly(spreg.GM_Lag, y, x, z, q, w=w, **names)
    frame = assert_right(model, w, "abz")
    simple = model.betas[1, 0] / (1 - model.betas[-1, 0])
    assert abs(frame.loc["total: a", "estimate"] / simple - 1) > 0.1


def test_the_weights_are_found_in_one_of_our_fits():
    theirs, ours = (
        spreg_model("ML_Lag"),
        se.ML_Endog_W(DATA.y, DATA[["a", "b"]], None, lattice()),
    )
    frame = se.compare(theirs, ours, impacts=True).to_frame()
    columns = ["estimate", "std_err"]
    assert_allclose(frame["ML_Lag"][columns], frame["ML_Endog_W"][columns], rtol=0.05)
    assert "No impacts" not in se.compare(theirs, ours, impacts=True).to_markdown()


@pytest.mark.parametrize("w", [lattice(12, "b"), lattice(6), neighbours(144)])
@pytest.mark.parametrize("name", ["ML_Lag", "GM_Lag", "OLS", "ML_LagFE"])
def test_other_weights_are_not_taken_for_the_fits_own(name, w):
    model = spreg_model(name, slx_lags=int(name == "OLS"))
    table = se.compare(model, impacts=True, w=w)
    assert "total: a" not in table.to_frame().index
    assert "Pass the fit's own weights" in table.to_markdown()


def test_no_impacts_under_regimes_or_instability_or_for_a_lag_alone():
    x, w = DATA[["a", "b"]].to_numpy(), lattice()
    y = np.linalg.solve(np.eye(144) - 1.2 * full(w), x.sum(axis=1) + DATA.z / 9)
    models = {
        "not computed": spreg_model("ML_Lag_Regimes"),
        "not stable": quietly(spreg.GM_Lag, y[:, None], x, w=w),
        "not a regressor": quietly(spreg.OLS, y[:, None], x, name_x=["a", "W_c"]),
    }
    for words, model in models.items():
        table = se.compare(model, impacts=True, w=w)
        assert not table.to_frame().index.str.startswith("total").any()
        assert words in table.to_markdown()


@pytest.mark.parametrize(
    "name", ["TSLS", "GM_Error_Hom", "GM_ErrorPooled", "ML_ErrorRE", "Panel_RE_Error"]
)
def test_without_a_lag_the_impact_is_the_slope_with_its_own_test(name):
    frame = se.compare(spreg_model(name), impacts=True).to_frame()
    assert_allclose(frame.loc[["direct: b", "total: b"]], frame.loc[["b", "b"]])


def test_the_weights_of_a_fit_with_observation_weights_serve_too():
    ours = se.GS2SLS_Het(DATA.y, DATA.a, w=lattice(), weights=np.exp(DATA.q1))
    frame = se.compare(spreg_model("ML_Lag"), ours, impacts=True).to_frame()
    assert frame.loc["total: a"].notna().all()
