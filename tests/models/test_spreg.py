"""What a user of spreg or statsmodels expects to work."""

import numpy as np
import pandas as pd
import pytest
import spreg
from spreg import diagnostics

import spreg_endog as se

from ..helpers import FITS, every_model, lattice, quietly, run, table

DATA, W = table(), lattice()
Y, X = DATA[["y"]].to_numpy(), DATA[["a", "b"]].to_numpy()


@every_model
def test_spregs_diagnostics_give_our_numbers(fit):
    model = run(fit, DATA)
    view = model.as_spreg()
    pairs = [
        (diagnostics.jarque_bera(view), model.normality_test()),
        (diagnostics.white(view), model.heteroskedasticity_test("white")),
        (
            diagnostics.breusch_pagan(view),
            model.heteroskedasticity_test("breusch_pagan"),
        ),
    ]
    for theirs, ours in pairs:
        assert (theirs["df"], theirs["pvalue"]) == pytest.approx((ours.df, ours.pvalue))
    assert diagnostics.condition_index(view) == pytest.approx(model.condition_number)
    criteria = [diagnostics.akaike(view), diagnostics.schwarz(view)]
    np.testing.assert_allclose(criteria, np.array([model.aic, model.schwarz], float))


def test_the_view_is_least_squares_on_the_residuals():
    model = run(FITS["ml"], DATA)
    view, peer = model.as_spreg(), quietly(spreg.OLS, model.xi, X)
    assert diagnostics.koenker_bassett(view) == pytest.approx(
        peer.koenker_bassett, rel=0.02
    )
    assert model.condition_number == pytest.approx(peer.mulColli)
    assert diagnostics.vif(view)[1] == pytest.approx(diagnostics.vif(peer)[1])


def test_the_view_with_regimes_has_one_constant():
    model = run(FITS["ml"], DATA, regimes=np.arange(144) < 60)
    theirs, ours = (
        diagnostics.white(model.as_spreg()),
        model.heteroskedasticity_test("white"),
    )
    assert (theirs["df"], theirs["wh"]) == pytest.approx((11, ours.statistic))


def test_the_view_refuses_absorbed_effects():
    with pytest.raises(ValueError, match="absorbed"):
        run(FITS["ml"], DATA, absorb=np.arange(144) % 9).as_spreg()


def test_the_summary_shows_spregs_statistics():
    plain, asked = (run(FITS["ml"], DATA, white_test=v).summary for v in (False, True))
    assert "Condition number" in plain
    assert "Breusch-Pagan" in plain
    assert "(White)" not in plain
    assert "(White)" in asked


def test_whites_test_with_too_many_products_is_left_out():
    x = DATA[["a"]].assign(g=pd.Categorical(np.arange(144) % 40))
    model = run(FITS["copula_ml"], DATA, x=x, white_test=True)
    assert "Left out, white_test" in model.summary


def test_gm_lag_moves_over():
    peer = quietly(spreg.GM_Lag, Y, X, w=W, robust="white", spat_impacts="all")
    model = se.GS2SLS_Het(Y, X, w=W, w_lags=1, error_lag=False, spat_impacts="all")
    np.testing.assert_allclose(model.betas, peer.betas)
    np.testing.assert_allclose(model.vm, peer.vm, atol=1e-12)
    found = model.diagnostics().loc["Residual dependence (Anselin-Kelejian)"]
    plain = quietly(spreg.GM_Lag, Y, X, w=W)
    assert found.statistic == pytest.approx(spreg.AKtest(plain, W, case="gen").ak)


def test_ml_lag_moves_over():
    peer = quietly(spreg.ML_Lag, Y, np.column_stack([X, DATA.z]), W)
    model = se.ML_Endog_W(Y, X, DATA.z, W)
    np.testing.assert_allclose(model.betas[-2:], peer.betas[-2:], atol=1e-5)


def test_anselin_kelejian_is_left_out_where_it_rejects_too_often():
    x = DATA[["a", "b"]].assign(band=pd.Categorical(np.arange(144) // 24))
    for model in (se.GS2SLS_Het(Y, x, w=W, error_lag=False), run(FITS["het"], DATA)):
        assert "Anselin" not in model.summary


@pytest.mark.parametrize("asked", ["simple", "Power", "all", ["simple", "full"]])
def test_spregs_kinds_of_impacts_give_ours(asked):
    assert (
        run(FITS["ml"], DATA, spat_impacts=asked).summary
        == run(FITS["ml"], DATA).summary
    )
    with pytest.raises(ValueError, match="spat_impacts"):
        run(FITS["ml"], DATA, spat_impacts=[asked, "fast"])


def test_statsmodels_names():
    model = run(FITS["het"], DATA.set_axis(np.arange(144) * 2), ids=range(144))
    frame = model.to_frame(0.9)
    found = pd.concat(
        [model.params, model.bse, model.pvalues, model.conf_int(0.1)], axis=1
    )
    np.testing.assert_array_equal(found, frame.drop(columns="z"))
    assert found.index.tolist() == model.name_x
    assert model.resid[286] == model.xi[-1, 0]
