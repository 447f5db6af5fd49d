"""A lag that the user built by hand is recognised, and the option for it is named."""

import numpy as np
import pytest

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import FITS, among, every_model, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DATA = table()
W = lattice().sparse
PANEL = dgp.panel(36, 7, gamma=0.4, missing=0.05, seed=0)


def said(model):
    return [text for text in model.warnings if " in x is " in text]


@every_model
@pytest.mark.parametrize("order", [1, 2])
def test_a_spatial_lag_of_x(fit, order):
    lag = W @ DATA.a if order == 1 else W @ (W @ DATA.a)
    x = DATA[["a", "b"]].assign(near=(100 * lag + 7).round(1))
    (text,) = said(run(fit, DATA, x=x))
    assert "near in x is a spatial lag of a" in text
    assert f"slx_lags={order}, slx_vars=['a']" in text


def test_the_named_option_gives_the_same_fit_and_the_whole_impact():
    by_hand = run(
        FITS["ml"], DATA, x=DATA[["a"]].assign(near=W @ DATA.a), z=None, q=None
    )
    model = run(
        FITS["ml"], DATA, x=DATA[["a"]], z=None, q=None, slx_lags=1, slx_vars=["a"]
    )
    np.testing.assert_allclose(model.betas, by_hand.betas, atol=1e-6)
    total = (model.params["a"] + model.params["W_a"]) / (1 - model.rho)
    assert model.impacts().loc["a", "total"] == pytest.approx(total)
    assert said(by_hand)
    assert not said(model)


@among("ml", "g2siv", "copula_iv")
def test_a_spatial_lag_of_z(fit):
    (text,) = said(run(fit, DATA, x=DATA[["a"]].assign(near=W @ DATA.z)))
    assert "slx_vars=['z']" in text


@pytest.mark.parametrize("transform", ["b", "r"])
def test_a_lag_of_y_by_the_links(transform):
    w = se.economic_weights(lattice(), DATA.z, floor=0.5)
    x = DATA[["a", "b"]].assign(near=lattice(transform=transform).sparse @ DATA.y)
    (text,) = said(run(FITS["g2siv"], DATA, w, x=x))
    assert "near in x is a spatial lag of y" in text


@pytest.mark.parametrize("kind", [se.ML_Endog_W, se.GM_Endog_W, se.GS2SLS_Het])
@pytest.mark.parametrize(("effects", "back"), [("", 1), ("| unit", 1), ("| unit", 2)])
def test_an_earlier_y(kind, effects, back):
    data = PANEL.to_frame()
    earlier = [(unit, period - back) for unit, period in data.index]
    data = data.assign(last=data.y.reindex(earlier).to_numpy()).dropna()
    data = data.sample(frac=1, random_state=0)
    w = se.panel_weights(lattice(6), data.index)
    (text,) = said(kind.from_formula(f"y ~ x + last {effects}", data, w))
    assert "time_lag=True" in text
    assert ("Nickell" in text) == bool(effects)


@pytest.mark.parametrize("terms", ["period", "C(period)", "period + I(period**2)"])
def test_a_column_that_is_its_own_lag_is_no_lag_of_another(terms):
    formula = f"y ~ x + {terms} | unit"
    assert not said(
        se.ML_Endog_W.from_formula(formula, PANEL.to_frame(), PANEL.w, z="z")
    )


@among("het", "many_iv")
def test_a_spatial_lag_of_yend_belongs_in_yend(fit):
    near = {"near": W @ DATA.z}
    (text,) = said(run(fit, DATA, x=DATA[["a", "b"]].assign(**near)))
    assert "Move it to yend" in text
    moved = run(fit, DATA, z=DATA[["z"]].assign(**near))
    assert not any("spatial lag of" in text for text in moved.warnings)
