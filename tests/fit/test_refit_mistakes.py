"""A call that would fit or test something other than what the user meant says so."""

import numpy as np
import pytest

import spreg_endog as se
from spreg_endog.exceptions import LabelWarning

from ..helpers import lattice, quietly

S = se.dgp.endog_w(144, n_q=2, seed=0)
TABLE = S.to_frame()


def fit(formula="y ~ x + q1", table=TABLE, **options):
    return quietly(se.ML_Endog_W.from_formula, formula, table, S.w, **options)


@pytest.mark.parametrize("formula", ["y ~ . + q2", ". ~ x"])
def test_a_dot_in_refit_is_not_the_old_terms(formula):
    with pytest.raises(ValueError, match="update"):
        fit().refit(formula=formula)


def test_positions_in_slx_vars_do_not_pass_to_another_formula():
    with pytest.raises(ValueError, match="slx_vars chose columns by their positions"):
        fit(slx_lags=1, slx_vars=[True, False]).refit(formula="y ~ q1 + x")
    by_name = fit(slx_lags=1, slx_vars=["x"]).refit(formula="y ~ q1 + x")
    assert "W_x" in by_name.name_x


def test_a_regressor_named_rho():
    model = fit("y ~ x + rho", TABLE.assign(rho=TABLE["q1"]))
    with pytest.warns(LabelWarning, match="spatial coefficient is 'W_y'"):
        found = model.combination("rho")
    assert found["estimate"].item() == pytest.approx(model.params["rho"])


def test_a_likelihood_ratio_of_fits_that_dropped_other_rows():
    table = TABLE.assign(q1=TABLE["q1"].mask(TABLE.index == 50))
    larger, smaller = (fit(f, table, missing="drop") for f in ("y ~ x + q1", "y ~ x"))
    with pytest.raises(ValueError, match="missing='drop'"):
        larger.lr_test(smaller)


def test_dropping_every_other_period_does_not_lengthen_the_time_lag():
    panel = se.dgp.panel(25, 9, seed=0).to_frame()
    panel.loc[panel.index.get_level_values("period") % 2 == 1, "x"] = np.nan
    w = se.panel_weights(lattice(5), panel.index)
    with pytest.raises(ValueError, match=r"No row of the periods \[1, 3, 5, 7\]"):
        se.ML_Endog_W.from_formula("y ~ x", panel, w, time_lag=True, missing="drop")


def test_shift_points_to_lag():
    with pytest.raises(ValueError, match=r"write lag\(x\)"):
        fit("y ~ x.shift(1)", missing="drop")


def test_a_class_that_always_has_a_lag_names_those_that_need_none():
    with pytest.raises(TypeError, match="ML_Endog_W and GS2SLS_Het"):
        se.GM_Endog_W(S.y, S.x, S.z, S.w, lag_y=False)
