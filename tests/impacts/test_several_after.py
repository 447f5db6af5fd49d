"""After a fit with several lag matrices, or without z: against dense computations."""

import numpy as np
import pandas as pd
import pytest
import spreg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se
from spreg_endog import plots

from ..dense import full
from ..helpers import ignoring, lattice, neighbours, quietly, table

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")
WS = [lattice(), neighbours(144)]
DATA = table().assign(r=np.arange(144) % 2, g=np.arange(144) // 4)
CLASSES = {
    "ml": (se.ML_Endog_W, {"z": "z"}),
    "ml without z": (se.ML_Endog_W, {}),
    "iv": (se.GM_Endog_W, {"z": "z"}),
    "iv without z": (se.GM_Endog_W, {}),
    "het": (se.GS2SLS_Het, {"error_lag": False}),
    "copula": (se.Copula_SAR, {"z": "z"}),
}
every_class = pytest.mark.parametrize(
    ("kind", "options"), CLASSES.values(), ids=CLASSES
)


def inverse(b, ws, names=("W1_y", "W2_y")):
    phi = sum(b[name] * full(w) for name, w in zip(names, ws, strict=True))
    return np.linalg.inv(np.eye(len(phi)) - phi)


@every_class
def test_prediction(kind, options):
    model = kind.from_formula("y ~ a", DATA, WS, slx_lags=1, **options)
    b = model.params

    def expected(a, ws):
        return inverse(b, ws) @ (b.CONSTANT + b.a * a + b.iloc[2] * full(ws[0]) @ a)

    assert_allclose(model.predy_e[:, 0], expected(DATA.a, WS))
    moved = DATA.assign(a=DATA.b).sample(frac=1, random_state=0)
    assert_allclose(model.predict(data=moved)[:, 0], expected(DATA.b, WS)[moved.index])
    others = [neighbours(144, seed=1), WS[0]]
    assert_allclose(model.predict(w=others)[:, 0], expected(DATA.a, others))
    small = [lattice(5), neighbours(25)]
    found = model.predict(data=DATA[:25], w=small)
    assert_allclose(found[:, 0], expected(DATA.a[:25], small))
    for wrong in (WS[0], WS[:1], [*WS, WS[0]]):
        with pytest.raises(ValueError, match=r"matrices \['W1', 'W2'\], but w holds"):
            model.predict(w=wrong)
    # These rows of rho_1 W_1 + rho_2 W_2 sum to 1.1.
    too_large = [0.55 / rho * w.sparse for rho, w in zip(model.rho, WS, strict=True)]
    with pytest.raises(ValueError, match="stable range"):
        model.predict(w=too_large)


def test_named_matrices_are_matched_by_name():
    named = {"border": WS[0], "near": WS[1]}
    model = se.ML_Endog_W.from_formula("y ~ a + b", DATA, named)
    for w in (WS, {"near": WS[1], "border": WS[0]}):
        assert_allclose(model.predict(w=w), model.predy_e)
    with pytest.raises(ValueError, match="keys of w"):
        model.predict(w={"border": WS[0], "far": WS[1]})
    with pytest.raises(ValueError, match="z does not enter"):
        model.predict(z=DATA.z)
    with pytest.raises(ValueError, match="but w holds 2"):
        se.ML_Endog_W.from_formula("y ~ a + b", DATA, WS[0]).predict(w=WS)


def test_any_matrix_that_z_built_goes_stale():
    ws = [WS[1], se.economic_weights(WS[0], DATA.z)]
    model = se.GM_Endog_W.from_formula("y ~ a + b", DATA, ws, z="z")
    with pytest.warns(se.FormulaWarning, match="W was not rebuilt"):
        model.predict(data=DATA.assign(z=DATA.z**2))


def test_each_matrix_has_its_time_lag():
    index = pd.MultiIndex.from_product([range(36), range(6)], names=["unit", "period"])
    x, error = np.random.default_rng(0).normal(size=(2, len(index)))
    data = pd.DataFrame({"x": x, "y": x + error}, index)
    ws = [se.panel_weights(w, data.index) for w in (lattice(6), neighbours(36))]
    model = se.ML_Endog_W.from_formula("y ~ x", data, ws, time_lag=True)
    b = model.params
    new = data.assign(y=data.y + data.x)
    swapped = ws[::-1]
    lags = np.column_stack([new.y, *(full(w) @ new.y for w in swapped)])
    last = pd.DataFrame(lags, data.index).groupby(level=0).shift()
    mean = b.CONSTANT + b.x * data.x + last @ b[["L_y", "LW1_y", "LW2_y"]].to_numpy()
    expected = (inverse(b, swapped) @ mean.fillna(0))[mean.notna()]
    assert_allclose(model.predict(data=new, w=swapped)[:, 0], expected)


@pytest.mark.slow
@every_class
@pytest.mark.parametrize("square", [True, False])
@pytest.mark.parametrize("lags", [0, 1, 2])
def test_marginal_impacts(kind, options, square, lags):
    formula = "y ~ a + I(a**2)" if square else "y ~ a"
    model = kind.from_formula(formula, DATA, WS, slx_lags=lags, **options)
    slopes = [np.ones(144), 2 * DATA.a.to_numpy()][: 1 + square]
    powers = [np.linalg.matrix_power(full(WS[0]), s) for s in range(1 + lags)]
    terms = [power * slope for power in powers for slope in slopes]

    def impacts(b):
        effects = inverse(b, WS) @ np.tensordot(b.iloc[1 : 1 + len(terms)], terms, 1)
        direct, total = effects.trace() / 144, effects.sum() / 144
        return np.array([direct, total - direct, total])

    b = model.params
    steps = 1e-6 * np.eye(len(b))
    gradient = np.array([impacts(b + h) - impacts(b - h) for h in steps]) / 2e-6
    expected = [*impacts(b), *np.sqrt(np.diag(gradient.T @ model.vm @ gradient))]
    assert_allclose(
        model.marginal_impacts(method="exact").loc["a"], expected, rtol=1e-5
    )
    # Probes promise 0.02 standard errors.
    gaps = model.marginal_impacts().loc["a"] - expected
    assert (abs(gaps) < 0.02 * np.tile(expected[3:], 2)).all()


def test_marginal_impacts_by_regime():
    model = se.GM_Endog_W.from_formula("y ~ a", DATA, WS, regimes="r", slx_lags=1)
    b = model.params
    slope, of_lag = (b.to_numpy()[3 * DATA.r + j][:, None] for j in (1, 2))
    effects = inverse(b, WS) @ (slope * np.eye(144) + of_lag * full(WS[0]))
    found = model.marginal_impacts().loc["a", ["direct", "total"]]
    assert_allclose(found, [effects.trace() / 144, effects.sum() / 144], rtol=1e-6)


def test_the_conventional_fit_ties_with_spregs():
    y, x = DATA[["y"]].to_numpy(), DATA[["a", "b"]].to_numpy()
    models = {
        "spreg": quietly(spreg.ML_Lag, y, x, WS[0], name_y="y", name_x=["a", "b"]),
        "one": se.ML_Endog_W.from_formula("y ~ a + b", DATA, WS[0]),
        "two": se.ML_Endog_W.from_formula("y ~ a + b", DATA, WS),
    }
    comparison = se.compare(models)
    weights = comparison.akaike_weights()
    assert weights["one"] == pytest.approx(weights["spreg"], rel=1e-5)
    gain = models["two"].logll - models["one"].logll
    assert weights["two"] / weights["one"] == pytest.approx(np.exp(gain - 1))
    estimates = comparison.to_frame().xs("estimate", axis=1, level=1)
    assert_allclose(estimates["one"], estimates["spreg"], rtol=1e-5)
    assert_allclose(estimates["two"][["W1_y", "W2_y"]], models["two"].rho)


@every_class
def test_plots(kind, options):
    model = kind.from_formula("y ~ a + b", DATA, WS, **options)
    ax = plots.coefficients(model, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_xdata()[-2:].astype(float), model.rho)
    ax = plots.moran_scatter(model, ax=Figure().subplots())
    e, neighbours_mean = ax.collections[0].get_offsets().T
    assert_allclose(neighbours_mean, full(WS[0]) @ e)


def test_intervals_and_stars_under_clusters_are_students():
    model = se.GM_Endog_W.from_formula(
        "y ~ a + I(a**2) + b", DATA, WS[0], robust="cluster", clusters="g"
    )
    df = pd.Series(model.df_t, model.name_x)
    least = df[["a", "I(a ** 2)", "W_y"]].min()
    row = model.marginal_impacts(0.9).loc["a"]
    assert_allclose(
        row.total_upper - row.total, stats.t.ppf(0.95, least) * row.total_se
    )
    p = 2 * stats.t.sf(abs(model.params / model.bse), df)
    assert_allclose(se.compare(model).to_frame().iloc[:, 2], p)
    assert model.wald_test("I(a ** 2)").pvalue == pytest.approx(p[2])
    ax = plots.coefficients(model, variables=["b"], ax=Figure().subplots())
    ends = ax.collections[0].get_segments()[0][:, 0]
    assert_allclose(np.ptp(ends), 2 * stats.t.ppf(0.975, df.b) * model.bse.b)


def test_the_anderson_rubin_plot_has_an_axis_for_each_rho():
    model = se.GM_Endog_W.from_formula("y ~ a + b", DATA, WS)
    ax = plots.anderson_rubin(model, ax=Figure().subplots())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("W1_y", "W2_y")
    assert_allclose(ax.lines[0].get_xydata()[0], model.rho)


@pytest.mark.parametrize("w", [WS[0], WS], ids=["one", "two"])
def test_a_robust_likelihood_gets_no_akaike_weight(w):
    def fit(formula, **options):
        return se.ML_Endog_W.from_formula(formula, DATA, w, **options)

    models = {
        "A": fit("y ~ a"),
        "B": fit("y ~ a + b"),
        "C": fit("y ~ a", robust="white"),
    }
    comparison = se.compare(models)
    assert comparison.akaike_weights().index.tolist() == ["A", "B"]
    assert comparison.statistics()["C"].dropna().index.tolist() == ["n"]
    assert "Akaike weight for C: the likelihood's scores" in comparison.to_markdown()
