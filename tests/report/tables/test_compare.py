import inspect
import re

import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog import compare

from ...helpers import FITS, lattice, quietly, run, table

DATA = table()


def peer(kind, *w):
    y, x = DATA[["y"]].to_numpy(), DATA[["a", "b"]].to_numpy()
    return quietly(kind, y, x, *w, name_y="y", name_x=["a", "b"])


def test_rows_are_matched_with_spregs():
    lag, error, ours = (
        peer(spreg.ML_Lag, lattice()),
        peer(spreg.GM_Error, lattice()),
        run(FITS["het"], DATA),
    )
    comparison = compare(lag, error, ours)
    frame = comparison.to_frame()
    estimates = frame.xs("estimate", axis=1, level=1)
    assert_allclose(estimates.loc["W_y"], [lag.rho, np.nan, ours.rho])
    assert_allclose(estimates.loc["lambda"], [np.nan, error.betas[-1, 0], ours.lam])
    assert np.isnan(frame.loc["lambda", ("GM_Error", "std_err")])
    assert f"({ours.std_err[-1]:.4f})" in str(comparison)
    assert comparison.to_latex().count("&") == 3 * (1 + 2 * len(frame) + 9)


def test_akaike_weights_of_likelihoods_of_y():
    models = {
        "ols": peer(spreg.OLS),
        "lag": peer(spreg.ML_Lag, lattice()),
        "ehsar": run(FITS["ehsar"], DATA, q=None, endogenous=False),
    }
    evidence = np.exp(
        -np.array([m.aic - models["lag"].aic for m in models.values()]) / 2
    )
    comparison = compare(models | {"iv": run(FITS["2siv"], DATA)})
    assert_allclose(comparison.akaike_weights(), evidence / evidence.sum())
    assert "akaike_weight" in str(comparison)


def test_akaike_weights_refuse_different_variables():
    joint = run(FITS["ml"], DATA)
    assert compare(
        joint, run(FITS["ehsar"], DATA)
    ).akaike_weights().sum() == pytest.approx(1)
    for other in (
        run(FITS["copula_ml"], DATA),
        peer(spreg.ML_Lag, lattice()),
        run(FITS["ml"], DATA, z=np.log(DATA.z + 10)),
        run(FITS["ml"], DATA, y=DATA.y * 2),
    ):
        comparison = compare(joint, other)
        assert "No Akaike weights" in str(comparison)
        with pytest.raises(ValueError, match="different variables"):
            comparison.akaike_weights()


def test_bad_arguments():
    with pytest.raises(TypeError, match="fitted"):
        compare(DATA)
    with pytest.raises(ValueError, match="1 models and 2 names"):
        compare(run(FITS["2siv"], DATA), names=["a", "b"])


FORMS = [str, se.Table.to_markdown, se.Table.to_latex, se.Table.to_html]
INDEX = pd.MultiIndex.from_product([range(3), range(144)], names=["year", "county"])
PANEL = pd.concat([table(seed=seed) for seed in range(3)]).set_axis(INDEX).swaplevel()
PANEL["y"] += np.tile(np.random.default_rng(0).normal(size=144), 3)
PANEL_W = se.panel_weights(lattice(), PANEL.index)


def spreg_model(name, **options):
    """Fitted to what its signature asks for, under the installed spreg."""
    if not hasattr(spreg, name):
        pytest.skip(f"This spreg has no {name}.")
    kind = getattr(spreg, name)
    is_panel = any(word in name for word in ("FE", "RE", "Pooled", "KKP"))
    data = PANEL if is_panel else DATA
    y, x = data[["y"]].to_numpy(), data[["a", "b"]].to_numpy()
    z, q = data[["z"]].to_numpy(), data[["q1", "q2"]].to_numpy()
    known = {
        "y": 1.0 * (y > y.mean() + 3 * z) if name == "Probit" else y,
        "x": x,
        "yend": z,
        "q": q,
        "regimes": [0] * 72 + [1] * 72,
        "bigy": {0: y, 1: z},
        "bigX": {0: np.c_[np.ones(len(y)), x], 1: np.c_[np.ones(len(y)), q]},
    }
    parameters = inspect.signature(kind).parameters
    needed = [k for k, v in parameters.items() if v.default is v.empty]
    given = {k: v for k, v in known.items() if k in needed}
    optional = {"w": lattice(), "name_y": "y", "name_x": ["a", "b"]}
    given |= {k: v for k, v in optional.items() if k in parameters}
    return quietly(kind, **given, **options)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("OLS", {"robust": "white"}, ["White"]),
        ("TSLS", {}, ["classical"]),
        ("GM_Combo_Het", {}, ["White"]),
        ("OLS_Regimes", {"regime_err_sep": True}, ["logll"]),
        ("GM_Lag_Regimes", {"regime_lag_sep": True, "regime_err_sep": True}, ["White"]),
        ("GM_Error_Het_Regimes", {"regime_err_sep": True}, ["White"]),
        ("GM_Error_Regimes", {}, ["classical"]),
        ("ML_Lag_Regimes", {}, []),
        ("PooledOLS", {}, []),
        ("ML_LagFE", {}, ["unit effects"]),
        ("GM_ErrorRE", {}, ["random unit effects"]),
    ],
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_spreg_model_shows_what_its_own_summary_does(name, options, words):
    model = spreg_model(name, **options)
    comparison = compare(model)
    printed = model.output.sort_index()[["coefficients", "std_err", "prob"]]
    assert_allclose(comparison.to_frame(), printed.astype(float), atol=1e-12)
    assert all(word in str(comparison) for word in words)


@pytest.mark.parametrize("name", ["Panel_FE_Lag", "Panel_RE_Lag", "GM_KKP", "Probit"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_spregs_older_models_have_no_output(name):
    model = spreg_model(name)
    comparison = compare(model, names="old")
    at = model.name_x.index("b")
    row = comparison.to_frame().loc["b", "old"]
    assert_allclose(row, [model.betas[at, 0], model.std_err[at], model.z_stat[at][1]])
    assert comparison.statistics().loc["n", "old"] == (144 if name == "Probit" else 432)
    assert ("unit effects" in str(comparison)) == (name != "Probit")


@pytest.mark.parametrize("name", ["SUR", "SURerrorGM", "SURlagIV"])
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_spregs_systems_have_a_row_for_each_equations_coefficient(name):
    model = spreg_model(name)
    frame = compare(model).to_frame().droplevel(0, axis=1)
    slopes = frame[~frame.index.str.endswith("lambda")]
    betas = model.b3SLS if name == "SURlagIV" else model.bSUR
    assert_allclose(slopes["estimate"], np.vstack(list(betas.values()))[:, 0])
    assert_allclose(slopes["std_err"], np.sqrt(np.diag(model.varb)))


def test_spregs_panel_likelihoods_are_weighed_together_but_not_against_ours():
    lag = spreg_model("ML_LagFE")
    weights = compare(lag, spreg_model("ML_ErrorFE")).akaike_weights()
    assert weights.sum() == pytest.approx(1)
    same_model = compare(lag, spreg_model("Panel_FE_Lag"))
    assert_allclose(same_model.akaike_weights(), 0.5, atol=1e-6)
    assert "of Panel_FE_Lag is the full Gaussian" in " ".join(str(same_model).split())
    ours = se.ML_Endog_W.from_formula("y ~ a + b | county", PANEL, PANEL_W)
    with pytest.raises(ValueError, match="spreg estimates the fixed effects"):
        compare(lag, ours).akaike_weights()


@pytest.mark.parametrize("form", FORMS)
def test_effects_and_standard_errors_are_named(form):
    def fit(formula, **options):
        return se.GS2SLS_Het.from_formula(formula, PANEL, PANEL_W, **options)

    models = {
        "A": se.ML_Endog_W.from_formula("y ~ a", PANEL, PANEL_W, z="z", robust="qml"),
        "B": fit("y ~ a | county"),
        "C": fit("y ~ a | county + year", robust="cluster", clusters="county"),
    }
    text = form(compare(models))
    rows = [line for line in text.splitlines() if " effects" in line][:2]
    marks = [re.findall(r"county|year|yes|no\b", row) for row in rows]
    assert marks == [["county", "no", "yes", "yes"], ["year", "no", "no", "yes"]]
    for words in ("of A: QML", "of B: White", "of C: clustered"):
        assert words in text
    assert "of Mine: White" in compare(models).to_markdown(labels={"B": "Mine"})


def test_weights_that_the_equation_of_z_moves_say_so():
    with_q = run(FITS["ml"], DATA)
    comparison = compare(with_q, run(FITS["ml"], DATA, q=None))
    assert "first stage" in comparison.to_markdown()
    with pytest.warns(se.SpregEndogWarning, match="first stage"):
        comparison.akaike_weights()
    fewer = compare(with_q, run(FITS["ml"], DATA, x=DATA[["a"]]))
    assert "equation of z differs" in fewer.to_markdown()
    same = compare(with_q, run(FITS["ml"], DATA, x=DATA[["b", "a"]], control_degree=2))
    assert "equation of z" not in same.to_markdown()


def test_a_score_that_is_no_likelihoods_gets_no_weight_and_a_reason():
    models = {
        name: se.ML_Endog_W.from_formula(
            "y ~ a + b | county", PANEL, PANEL_W, z="z", time_lag=name == "dynamic"
        )
        for name in ("static", "dynamic")
    }
    assert models["dynamic"].logll is None
    comparison = compare(models)
    assert "No log-likelihood or Akaike weight for dynamic" in comparison.to_markdown()
    with pytest.raises(ValueError, match="not at its peak"):
        comparison.akaike_weights()
