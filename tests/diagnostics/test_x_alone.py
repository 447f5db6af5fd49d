"""A fit warns where x alone does not support its rho."""

import numpy as np
import pytest

import spreg_endog as se
from spreg_endog.exceptions import IdentificationWarning, SpecificationWarning
from spreg_endog.replication._planted import on_counties

from ..helpers import quietly

WEAK_DURBIN = "weakly identified in this Durbin model"


def has(model, words):
    return any(words in text for text in model.warnings)


@pytest.mark.parametrize(
    ("kind", "options"),
    [(se.ML_Endog_W, {"m": "links"}), (se.GM_Endog_W, {}), (se.Copula_SAR, {})],
)
def test_a_durbin_model_warns_unless_x_has_a_strong_lag(kind, options):
    for lag_of_x, is_weak in ((0.0, True), (3.0, False)):
        s = on_counties(lag_of_x=lag_of_x, seed=1)
        model = quietly(kind, s.y, s.x, s.z, s.w, slx_lags=1, **options)
        assert has(model, WEAK_DURBIN) == is_weak


def test_the_warning_quotes_the_set_from_x():
    s = on_counties(lag_of_x=1.0, seed=0)
    with pytest.warns(IdentificationWarning, match=WEAK_DURBIN):
        model = se.GM_Endog_W(
            s.y, s.x, s.z, s.w, slx_lags=1, m="links", instruments="x"
        )
    ((low, high),) = model.anderson_rubin_set(instruments="x").intervals["W_y"]
    assert has(model, f"from {low:.3f} to {high:.3f}")


def test_a_likelihood_without_lambda_does_not_rest_on_x():
    s = se.dgp.endog_w(seed=0)
    assert not se.ML_Endog_W(s.y, s.x, s.z, s.w, slx_lags=1).warnings


def test_an_omitted_lag_of_x_makes_the_intervals_disagree():
    s = se.dgp.endog_w(900, rho=0.0, seed=0)
    y = s.y + 0.8 * (s.w.sparse @ s.x["x"].to_numpy())
    first = se.ML_Endog_W(y, s.x, None, s.w)
    with pytest.warns(SpecificationWarning, match="two intervals for rho disagree"):
        model = first.recommended()
    assert model.anderson_rubin_test({"rho": model.rho}, instruments="x").pvalue < 0.05


def test_the_summary_of_an_iv_fit_says_when_x_is_weak():
    s = se.dgp.endog_w(corr=0.8, seed=0)
    noise = np.random.default_rng(0).permutation(s.x["x"].to_numpy())
    strong = se.GM_Endog_W(s.y, s.x, s.z, s.w)
    weak = se.GM_Endog_W(s.y, noise, s.z, s.w)
    assert weak.instrument_strength().loc["W_y", "statistic"] > 10
    assert "lags of x alone" in weak.summary
    assert "lags of x alone" not in strong.summary


def test_a_recommended_likelihood_warns_of_a_control_whose_slope_varies():
    options = {"z_in_x": True, "m": "links", "z_lag": False}
    for errors, varies in (("heteroskedastic", True), ("homoskedastic", False)):
        s = se.dgp.heteroskedastic(500, yend_coef=1, errors=errors, seed=0)
        first = se.ML_Endog_W(s.y, s.x, s.z, s.w, s.q, **options)
        assert has(quietly(first.recommended), "changes with a unit's links") == varies
