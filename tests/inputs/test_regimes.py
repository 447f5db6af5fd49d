"""regimes and slx_vars, against spreg and against columns made by hand."""

import numpy as np
import pandas as pd
import pytest
import spreg
from scipy import sparse

import spreg_endog as se

from ..dense import full
from ..helpers import FITS, among, assert_same, lattice, quietly, run, table

W = lattice(16)
DATA = table(W).assign(r=np.where(np.arange(256) % 16 < 7, "west", "east"))
DATA["g"] = pd.Categorical(np.arange(256) % 3)
TAKING = [name for name in FITS if name != "many_iv"]
pytestmark = pytest.mark.filterwarnings("ignore::spreg_endog.WeakInstrumentWarning")


def split(*names):
    frame = DATA.assign(CONSTANT=1.0)
    return pd.DataFrame(
        {f"{r}_{v}": frame[v] * (frame.r == r) for r in ("east", "west") for v in names}
    )


@pytest.mark.parametrize("endogenous", [False, True])
@pytest.mark.parametrize("error_lag", [False, True])
def test_regimes_match_spreg(endogenous, error_lag):
    y, x, z, q = DATA[["y"]], DATA[["a", "b"]], DATA[["z"]], DATA[["q1", "q2"]]
    given = {"yend": z.values, "q": q.values} if endogenous else {}
    given |= {"w": W, "w_lags": 1, "regimes": DATA.r.tolist()}
    if error_lag:
        # spreg filters x before it splits it, which is right only without links
        # between the regimes.
        within = full(W) * (DATA.r.to_numpy()[:, None] == DATA.r.to_numpy())
        given["w"] = se.normalize_weights(sparse.csr_array(within))
        peer = quietly(spreg.GM_Combo_Het_Regimes, y.values, x.values, **given)
    else:
        common = {"robust": "white", "regime_err_sep": False, "regime_lag_sep": False}
        peer = quietly(spreg.GM_Lag_Regimes, y.values, x.values, **given, **common)
    model = se.GS2SLS_Het(y, x, error_lag=error_lag, **given)
    np.testing.assert_allclose(model.betas, peer.betas, atol=2e-5)
    np.testing.assert_allclose(model.std_err, peer.std_err, rtol=1e-4)
    assert model.chow_test().statistic == pytest.approx(peer.chow.joint[0], rel=1e-4)
    assert model.chow_test("a").pvalue == pytest.approx(peer.chow.regi[1, 1], rel=1e-3)


def test_lags_of_x_are_split_in_spregs_order():
    model = run(FITS["ml"], DATA, W, regimes=DATA.r, slx_lags=1)
    names = ["CONSTANT", "a", "b", "W_a", "W_b"]
    assert model.name_x[:10] == [f"{r}_{v}" for r in ("east", "west") for v in names]
    np.testing.assert_allclose(model.x[:, 8], W.sparse @ DATA.a * (DATA.r == "west"))


@among("ml", "ehsar")
def test_a_likelihood_equals_that_on_split_columns(fit):
    model = run(fit, DATA, W, regimes=DATA.r)
    columns = {"x": split("CONSTANT", "a", "b"), "q": split("q1", "q2")}
    by_hand = run(fit, DATA, W, constant=False, **columns)
    assert model.name_x == by_hand.name_x
    assert_same(model, by_hand)
    np.testing.assert_allclose(model.predy_e, by_hand.predy_e, atol=1e-5)


def test_the_likelihood_with_z_by_regime_is_the_dense_one():
    model = run(FITS["ml"], DATA, W, regimes=DATA.r, z_in_x=True)
    x = np.hstack([split("CONSTANT", "a", "b"), split("z")])
    x2 = np.hstack([split("CONSTANT", "a", "b"), split("q1", "q2")])

    def logll(values):
        beta, (delta, rho), gamma = np.split(values, [8, 10])
        s, eps = np.eye(256) - rho * full(W), DATA.z.values - x2 @ gamma
        xi = s @ DATA.y.values - x @ beta - delta * eps
        spread = np.log(np.mean(xi**2) * np.mean(eps**2)) / 2
        return np.linalg.slogdet(s)[1] - 256 * (spread + 1 + np.log(2 * np.pi))

    peak = np.append(model.betas, model.first_stage.betas)
    assert logll(peak) == pytest.approx(model.logll)
    for step in 1e-5 * np.eye(len(peak)):
        assert abs(logll(peak + step) - logll(peak - step)) < 1e-7


@among(*TAKING)
@pytest.mark.parametrize("options", [{}, {"z_in_x": True, "slx_lags": 1}])
@pytest.mark.filterwarnings("ignore::spreg_endog.IdentificationWarning")
@pytest.mark.filterwarnings("ignore:With 12 regressors")
def test_the_reduced_form_uses_each_rows_regime(fit, options):
    model = run(fit, DATA, W, regimes=DATA.r, **options)
    z = split("z") if "east_z" in model.name_x else np.empty((256, 0))
    x = np.hstack([model.x, z])
    psi = np.reshape(getattr(model, "psi", model.rho), (-1, 1))
    shock = x @ model.betas[: x.shape[1]]
    expected = np.linalg.solve(np.eye(256) - psi * full(W), shock)
    np.testing.assert_allclose(model.predict(), expected, atol=1e-8)
    assert "Chow" in model.summary
    assert "Left out" not in model.summary


def test_new_data_bring_their_own_regimes():
    model = se.ML_Endog_W.from_formula("y ~ a + b", DATA, W, z="z", regimes="r")
    b = model.params
    shock = b.east_CONSTANT + b.east_a * DATA.a + b.east_b * DATA.b
    expected = np.linalg.solve(np.eye(256) - model.rho * full(W), shock)
    for found in (
        model.predict(data=DATA.assign(r="east")),
        model.predict(regimes=["east"] * 256),
    ):
        np.testing.assert_allclose(found[:, 0], expected)
    with pytest.raises(ValueError, match=r"no regime r \['north'"):
        model.predict(data=DATA.assign(r="north"))


def test_absorbed_effects_hold_each_regimes_constant():
    shifted = DATA.assign(
        y=DATA.y
        + np.linalg.solve(np.eye(256) - 0.4 * full(W), 9.0 * (DATA.r == "east"))
    )
    model = run(FITS["g2siv"], shifted, W, regimes=DATA.r, absorb=DATA.g)
    assert list(model.fixed_effects) == ["g", "r"]
    assert model.name_x[:4] == ["east_a", "east_b", "west_a", "west_b"]
    assert model.chow_test().df == 2
    assert abs(model.rho - 0.4) < 3 * model.bse["W_y"]


def test_the_bootstrap_keeps_the_regimes():
    model = run(FITS["het"], DATA, W, regimes=DATA.r)
    draws = model.bootstrap(60, seed=0, n_jobs=1, progress=False)
    np.testing.assert_allclose(draws.std_err, model.std_err, rtol=0.4)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("ml", {"regimes": ["all"] * 256}, "two or more"),
        ("ml", {"regimes": DATA.a}, "too few rows"),
        ("ml", {"regimes": DATA.r.where(DATA.a < 1)}, "missing labels"),
        ("ml", {"regimes": DATA.r, "x": DATA[["a", "r"]]}, "collinear"),
        ("ml", {"slx_vars": ["a"]}, "needs slx_lags"),
        ("ml", {"slx_vars": ["c"], "slx_lags": 1}, "neither a position"),
        ("ml", {"slx_vars": [True] * 3, "slx_lags": 1}, "3 booleans"),
    ],
)
def test_bad_arguments_are_named(name, options, message):
    with pytest.raises(ValueError, match=message):
        run(FITS[name], DATA, W, **options)


@pytest.mark.parametrize("chosen", [["b"], "b", [False, True, False]])
def test_slx_vars_lags_only_those(chosen):
    x = DATA[["a", "b", "g"]]
    options = {"method": "ml", "copula_x": ["a", "b"]}
    model = se.Copula_SAR(DATA.y, x, DATA.z, W, slx_lags=1, slx_vars=chosen, **options)
    with_lag = x.assign(W_b=W.sparse @ x.b)
    with pytest.warns(se.SpecificationWarning, match="W_b in x is a spatial lag"):
        by_hand = se.Copula_SAR(DATA.y, with_lag, DATA.z, W, **options)
    assert model.name_x == by_hand.name_x
    assert_same(model, by_hand)
    np.testing.assert_allclose(model.predict(), by_hand.predict(), atol=1e-6)
    b = model.params
    totals = np.array([b.a, b.b + b.W_b]) / (1 - model.rho)
    np.testing.assert_allclose(model.impacts().total[:2], totals)


def test_a_variable_with_no_lag_in_the_model_instruments_with_its_first():
    model = run(FITS["het"], DATA, W, slx_lags=1, slx_vars=["b"], w_lags=1)
    assert "Instruments: q1, q2, W2_b, W_a, W_q1, W_q2" in model.summary


def test_slx_vars_names_a_whole_category():
    for model in (
        run(FITS["ml"], DATA, W, x=DATA[["a", "g"]], slx_lags=1, slx_vars="g"),
        se.ML_Endog_W.from_formula(
            "y ~ a + C(g)", DATA, W, z="z", slx_lags=1, slx_vars="g"
        ),
    ):
        assert sum(name.startswith("W_") for name in model.name_x[:-1]) == 2
        assert "W_a" not in model.name_x


def test_many_instruments_with_regimes_and_no_yend():
    given = {"w": W, "regimes": DATA.r, "w_lags": 2}
    model = se.GS2SLS_ManyIV(DATA.y, DATA[["a", "b"]], None, None, **given)
    other = se.GS2SLS_Het(DATA.y, DATA[["a", "b"]], **given)
    assert model.name_x == other.name_x
    assert (abs(model.params - other.params) < 0.5 * other.bse).all()


def test_regimes_with_time_lags():
    s = se.dgp.panel(36, 6, gamma=0.3, seed=0)
    data = s.to_frame().assign(r=s.y.index.get_level_values("unit") % 2)
    options = {"z": "z", "time_lag": True}
    model = se.ML_Endog_W.from_formula(
        "y ~ x | unit", data, s.w, regimes="r", **options
    )
    data = data.assign(x0=data.x * (1 - data.r), x1=data.x * data.r)
    by_hand = se.ML_Endog_W.from_formula("y ~ x0 + x1 | unit", data, s.w, **options)
    assert_same(model, by_hand)
    np.testing.assert_allclose(model.predict(data=data), by_hand.predict(), atol=1e-6)
