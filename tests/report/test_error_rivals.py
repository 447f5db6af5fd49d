"""These tests cover the rivals that have no rho."""

import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ..helpers import FITS, call, lattice, run, table

pytestmark = pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
KEYS = ["Spatial error model", "Durbin error model"]


@pytest.mark.parametrize("slx_lags", [0, 1])
def test_they_are_columns_and_leave_the_spillovers_alone(slx_lags):
    model = run(FITS["ml"], table(), slx_lags=slx_lags)
    found = model.rivals(progress=False)
    for lags, key in enumerate(KEYS):
        expected = run(FITS["ml"], table(), lag_y=False, slx_lags=lags)
        assert_allclose(found.models[key].betas, expected.betas)
        assert key in found.to_markdown()
    assert not set(KEYS) & set(found.spillovers().index.unique("explanation"))
    assert "error model (" not in found.verdict
    assert "restriction rejects the spatial error model" in found.verdict


def test_the_verdict_has_the_common_factor_test():
    sample = se.dgp.endog_w(rho=0, lam=0.6, seed=0)
    model = se.ML_Endog_W(sample.y, sample.x, sample.z, lattice(19))
    pvalue = model.refit(slx_lags=1).comfac_test().pvalue
    assert f"no rho (p = {pvalue:.3f})" in model.rivals(progress=False).verdict


def test_only_the_likelihood_has_them():
    model = call(FITS["2siv"], se.dgp.endog_w(100, seed=0))
    assert not set(KEYS) & set(model.rivals(progress=False).models)
