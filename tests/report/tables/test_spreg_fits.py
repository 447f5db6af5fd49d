"""Each figure that a comparison takes from spreg is checked by a dense computation."""

import inspect

import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se

from ...dense import full
from ...helpers import lattice, quietly
from .test_compare import DATA, PANEL, PANEL_W, spreg_model
from .test_journal_table import lines

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

N, T = 144, 3
W = np.kron(np.eye(T), full(lattice()))
Y = PANEL.y.to_numpy()
UNITS = np.kron(np.ones((T, 1)), np.eye(N))
PERIODS = np.kron(np.eye(T), np.ones((N, 1)))
FIXED = ["PanelFE", "ML_LagFE", "ML_ErrorFE", "Panel_FE_Lag", "Panel_FE_Error"]
OTHERS = [
    *["PooledOLS", "GM_ErrorPooled", "ML_ErrorPooled", "PanelRE", "GM_ErrorRE"],
    *["ML_LagRE", "ML_ErrorRE", "Panel_RE_Lag", "Panel_RE_Error", "GM_KKP"],
]


def panel_fit(name, two_way):
    """Return spreg's fit, the foot of its table, and its estimates by name."""
    parameters = inspect.signature(getattr(spreg, name, spreg.OLS)).parameters
    if two_way and "time_effects" not in parameters:
        pytest.skip(f"In this spreg, {name} has no time effects.")
    model = spreg_model(name, **({"time_effects": True} if two_way else {}))
    comparison = se.compare(model, names="A")
    foot = {name: cell for name, (cell,) in lines(comparison, rows="statistics")}
    return model, comparison, foot, comparison.to_frame()["A", "estimate"]


def fitted_values(b):
    """Return X beta + rho W y, without the unit effects."""
    columns = {"CONSTANT": 1, "a": PANEL.a.to_numpy(), "b": PANEL.b.to_numpy()}
    columns |= {"W_y": W @ Y, "time_2": PERIODS[:, 1], "time_3": PERIODS[:, 2]}
    return sum(b.get(name, 0) * column for name, column in columns.items())


def net_of(dummies, values):
    return values - dummies @ np.linalg.lstsq(dummies, values, rcond=None)[0]


def log_likelihood(b, residuals, effects_ratio=0.0):
    """Return the normal log-density of y, at the best variance of the errors.

    `effects_ratio` is the variance of the random effects over that of the errors.
    """
    one = np.eye(N * T)
    error_filter = one - b.get("lambda", 0) * W
    shape = np.linalg.inv(error_filter.T @ error_filter)
    shape += effects_ratio * UNITS @ UNITS.T
    variance = residuals @ np.linalg.solve(shape, residuals) / (N * T)
    covariance = stats.Covariance.from_cholesky(np.linalg.cholesky(variance * shape))
    density = stats.multivariate_normal(cov=covariance).logpdf(residuals)
    return density + np.linalg.slogdet(one - b.get("W_y", 0) * W)[1]


@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("name", FIXED)
def test_fits_with_fixed_effects(name, two_way):
    _, comparison, foot, b = panel_fit(name, two_way)
    dummies = np.hstack([UNITS, PERIODS]) if two_way else UNITS
    within = net_of(dummies, np.column_stack([Y, fitted_values(b)]))
    assert foot["Within R-squared"] == f"{np.corrcoef(within.T)[0, 1] ** 2:.3f}"
    assert "Pseudo R-squared" not in foot
    assert [foot[v] for v in ("Units", "Periods", "Observations")] == [
        "144",
        "3",
        "432",
    ]
    assert foot["Fixed effects, unit"] == "yes"
    assert foot.get("Fixed effects, period") == ("yes" if two_way else None)
    expected = log_likelihood(b, net_of(UNITS, Y - fitted_values(b)))
    shown = comparison.statistics()["A"]
    assert_allclose(shown[["logll", "aic"]], [expected, 2 * len(b) - 2 * expected])


@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.parametrize("name", OTHERS)
def test_pooled_fits_and_fits_with_random_effects(name, two_way):
    model, comparison, foot, b = panel_fit(name, two_way)
    r2 = np.corrcoef(Y, fitted_values(b))[0, 1] ** 2
    assert foot["Pseudo R-squared"] == f"{r2:.3f}"
    assert [foot[v] for v in ("Units", "Periods", "Observations")] == [
        "144",
        "3",
        "432",
    ]
    assert ("Random effects, unit" in foot) == ("Pooled" not in name)
    assert foot.get("Fixed effects, period") == ("yes" if two_way else None)
    assert (foot["Standard errors"] == "White") == (name == "GM_ErrorPooled")

    ratio = 0.0
    if "phi" in b:
        ratio = (b["phi"] ** -2 - 1) / T
    elif name in ("ML_ErrorRE", "Panel_RE_Error"):
        ratio = (model.sig2_u / model.sig2).item()
    expected = log_likelihood(b, Y - fitted_values(b), ratio)
    if "Log-likelihood" in foot:
        assert_allclose(comparison.statistics().loc["logll", "A"], expected)
    elif not name.startswith("GM_"):
        assert name in ("PanelRE", "ML_ErrorRE", "Panel_RE_Error")
        beside_ols = se.compare({"A": model, "B": spreg_model("PooledOLS")})
        assert "No log-likelihood or Akaike weight for A" in beside_ols.to_markdown()
        assert name == "PanelRE" or abs(model.logll - expected) > 1e-3


@pytest.mark.parametrize(
    ("name", "hidden"),
    [("Panel_RE_Lag", ["phi"]), ("Panel_RE_Error", ["lambda", "sig2_u"])],
)
def test_a_standard_error_from_a_wrong_formula_is_left_out(name, hidden):
    comparison = se.compare(spreg_model(name), names="A")
    errors = comparison.to_frame()["A", "std_err"]
    assert errors.index[errors.isna()].tolist() == hidden
    assert f"No standard error of {hidden[0]}" in comparison.to_markdown()


def test_random_effects_are_weighed_against_a_pooled_fit():
    weights = se.compare(spreg_model("PooledOLS"), spreg_model("ML_LagRE"))
    assert weights.akaike_weights()["ML_LagRE"] > 0.99


def test_spregs_time_effects_join_the_row_of_ours():
    theirs = panel_fit("ML_ErrorFE", two_way=True)[0]
    ours = se.ML_Endog_W.from_formula("y ~ a + b | county + year", PANEL, PANEL_W)
    comparison = se.compare(ours, theirs, impacts=True)
    assert lines(comparison, rows="effects") == [
        ("Fixed effects, county", ["yes", "yes"]),
        ("Fixed effects, year", ["yes", "yes"]),
    ]
    assert "total: time_2" not in comparison.to_frame().index


@pytest.mark.parametrize("name", ["OLS", "ML_Lag", "ML_Error"])
def test_likelihoods_of_a_cross_section(name):
    comparison = se.compare(spreg_model(name), names="A")
    b = comparison.to_frame()["A", "estimate"]
    one, w = np.eye(N), full(lattice())
    lag, error = one - b.get("W_y", 0) * w, one - b.get("lambda", 0) * w
    e = error @ (lag @ DATA.y - b.CONSTANT - b.a * DATA.a - b.b * DATA.b)
    expected = stats.norm(0, np.sqrt(np.mean(e**2))).logpdf(e).sum()
    expected += np.linalg.slogdet(lag @ error)[1]
    shown = comparison.statistics()["A"]
    assert_allclose(shown[["logll", "aic"]], [expected, 2 * len(b) - 2 * expected])


def test_regimes_that_are_fitted_apart_have_one_fit_and_two_variances():
    comparison = se.compare(spreg_model("OLS_Regimes", regime_err_sep=True), names="A")
    x = np.column_stack([np.ones(N), DATA.a, DATA.b])
    y = DATA.y.to_numpy()
    residuals = [net_of(x[half], y[half]) for half in (slice(72), slice(72, None))]
    logll = sum(stats.norm(0, e.std()).logpdf(e).sum() for e in residuals)
    assert_allclose(comparison.statistics().loc["aic", "A"], 2 * 7 - 2 * logll)
    r2 = 1 - np.concatenate(residuals).var() / y.var()
    assert dict(lines(comparison))["Pseudo R-squared"] == [f"{r2:.3f}"]
    assert "a variance for each regime" in comparison.to_markdown()


def test_a_rho_beyond_one_is_noted():
    x = DATA[["a", "b"]].to_numpy()
    y = np.linalg.solve(np.eye(N) - 1.2 * full(lattice()), x.sum(axis=1) + DATA.z / 9)
    model = quietly(spreg.GM_Lag, y[:, None], x, w=lattice())
    assert "may be unstable" in se.compare(model).to_markdown()
    assert "unstable" not in se.compare(spreg_model("GM_Lag")).to_markdown()
