"""Year dummies and trends work beside spatial lags of x and beside time lags."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog.exceptions import ConstantWarning

from ..helpers import FITS, among, every_model, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
INDEX = pd.MultiIndex.from_product([range(36), range(2000, 2005)], names=["unit", "t"])
W = se.panel_weights(lattice(6), INDEX)
DATA = table(W).set_axis(INDEX).assign(year=INDEX.get_level_values(1))
DUMMIES = pd.get_dummies(DATA.year, prefix="year", dtype=float)
CATEGORY = DATA[["a", "b"]].assign(year=DATA.year.astype("category"))
HALVES = np.repeat([0, 1], 90)


def assert_same(model, expected):
    assert model.name_x == expected.name_x
    assert_allclose(model.betas, expected.betas, rtol=1e-6, atol=1e-9)
    assert_allclose(model.std_err, expected.std_err, rtol=1e-6)


@every_model
def test_year_dummies_get_no_spatial_lag(fit):
    model = run(fit, DATA, W, x=CATEGORY, slx_lags=1)
    assert_same(model, run(fit, DATA, W, x=CATEGORY, slx_lags=1, slx_vars=["a", "b"]))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"absorb": "unit"},
        {"regimes": HALVES},
        {"slx_lags": 2},
        {"time_lag": True},
        {"w_iv": "links", "w": se.economic_weights(W, DATA.z, floor=0.1)},
    ],
    ids=lambda options: " ".join(options),
)
@pytest.mark.parametrize("x", [CATEGORY, DATA[["a", "b", "year"]]], ids=["C", "trend"])
def test_the_same_holds_with_other_options(x, options):
    options = {"w": W, "x": x, "slx_lags": 1} | options
    model = run(FITS["het"], DATA, **options)
    assert_same(model, run(FITS["het"], DATA, slx_vars=["a", "b"], **options))


def test_a_lag_that_only_the_effects_span_is_left_out():
    data = DATA.assign(age=DATA.year - INDEX.get_level_values(0) ** 2)
    fit = se.GM_Endog_W.from_formula
    assert "W_age" in fit("y ~ a + age", data, W, slx_lags=1).name_x
    assert "W_age" not in fit("y ~ a + age | unit", data, W, slx_lags=1).name_x


def test_a_dummy_keeps_its_lag_under_binary_weights():
    w = se.panel_weights(lattice(6, "b"), INDEX)
    assert "W_year_2001" in run(FITS["2siv"], DATA, w, x=CATEGORY, slx_lags=1).name_x


def test_a_redundant_lag_that_was_asked_for_is_refused():
    fit = se.GM_Endog_W.from_formula
    with pytest.raises(ValueError, match=r"lags of \['year'\].*out of slx_vars"):
        fit("y ~ a + year", DATA, W, slx_lags=1, slx_vars=["a", "year"])
    with pytest.raises(ValueError, match="no column to lag"):
        fit("y ~ year", DATA, W, slx_lags=1)
    with pytest.raises(ValueError, match="effects of t absorb"):
        fit("y ~ a + year | t", DATA, W, slx_lags=1)


@among("2siv", "g2siv", "gmm", "ml", "copula_iv", "copula_ml", "ehsar", "het")
def test_the_first_fitted_year_becomes_the_base(fit):
    expected = run(
        fit, DATA, W, x=DATA[["a", "b"]].join(DUMMIES.iloc[:, 2:]), time_lag=True
    )
    with warnings.catch_warnings(action="error", category=ConstantWarning):
        assert_same(run(fit, DATA, W, x=CATEGORY, time_lag=True), expected)


@pytest.mark.parametrize(
    "options", [{}, {"absorb": "unit"}, {"regimes": HALVES}], ids=str
)
def test_any_base_year_gives_the_same_slopes(options):
    def slopes(x):
        model = run(FITS["2siv"], DATA, W, x=x, time_lag=True, **options)
        return model.params.filter(regex="[ab]$|_y$")

    expected = slopes(DATA[["a", "b"]].join(DUMMIES.iloc[:, 2:]))
    for base in ("year_2000", "year_2004"):
        x = DATA[["a", "b"]].join(DUMMIES.drop(columns=base))
        assert_allclose(slopes(x), expected, rtol=1e-7)


def test_formulas_with_year_dummies_and_a_time_lag():
    def fit(formula, data=DATA):
        return se.GM_Endog_W.from_formula(formula, data, W, time_lag=True)

    model = fit("y ~ a + C(year)")
    assert model.name_x[2:5] == [f"C(year)[T.{year}]" for year in (2002, 2003, 2004)]
    assert_allclose(fit("y ~ a + C(year) - 1").rho, model.rho)
    with pytest.warns(ConstantWarning, match="first period is set aside"):
        crossed = fit("y ~ a * C(year)")
    assert "a" in crossed.name_x
    assert_allclose(crossed.rho, fit("y ~ a:C(year) + C(year)").rho)
    # A column that is collinear in the first period too is still an error.
    with pytest.raises(ValueError, match="collinear"):
        fit("y ~ a + C(year) + late", DATA.assign(late=1.0 * (DATA.year > 2002)))


def test_new_data_must_keep_the_dropped_dummy_as_the_base():
    x = DATA[["a", "b"]].join(DUMMIES.iloc[:, 1:])
    model = run(FITS["2siv"], DATA, W, x=x, time_lag=True)
    expected = run(FITS["2siv"], DATA, W, x=x.drop(columns="year_2001"), time_lag=True)
    new = x.assign(a=x.a + 1)
    assert_allclose(model.predict(x=new), expected.predict(x=new))
    with pytest.raises(ValueError, match=r"year_2001.*not identified"):
        model.predict(x=x.assign(year_2001=x.year_2002))
