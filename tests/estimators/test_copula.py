from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from spreg_endog import Copula_SAR, IdentificationWarning, dgp, monte_carlo

from ..dense import lin_song
from ..helpers import assert_same, ignoring, with_x


def fit(sample, **options):
    return Copula_SAR(sample.y, sample.x, sample.z, sample.w, **options)


def with_equal_values():
    sample = dgp.copula(144, z_in_x=True, seed=3)
    sample = with_x(sample, x2=sample.x.x2.round(1), d=np.arange(144) % 2)
    return replace(sample, z=sample.z.round(1))


CASES = {
    "weights": (lambda: dgp.copula(100, seed=1), False),
    "two_z": (lambda: dgp.copula(100, n_z=2, z_in_x=True, seed=2), True),
    "ties_and_dummy": (with_equal_values, True),
}


@ignoring("ignore::spreg_endog.IdentificationWarning")
@pytest.mark.parametrize("se", ["corrected", "paper"])
@pytest.mark.parametrize("method", ["iv", "ml"])
@pytest.mark.parametrize("case", CASES)
def test_matches_dense(case, method, se):
    sample, z_in_x = CASES[case][0](), CASES[case][1]
    model = fit(sample, method=method, z_in_x=z_in_x, se=se)
    betas, vm, corr, sigma_v, logll = lin_song.fit(sample, method, z_in_x, se, slice(2))
    assert_allclose(model.betas[:, 0], betas, atol=1e-6)
    assert_allclose(model.vm, vm, rtol=1e-4, atol=1e-7)
    assert_allclose([*model.corr, model.sigma_v], [*corr, sigma_v], atol=1e-6)
    assert model.logll == (logll and pytest.approx(logll, abs=1e-6))


@pytest.mark.slow
def test_errors_of_the_implied_moments_match_their_spread():
    def estimator(sample):
        model = fit(sample)
        return pd.concat([model.error_moments(), model.first_stage.to_frame().loc["z"]])

    table = monte_carlo(dgp.copula, {"iv": estimator}, 300, progress=False).to_frame()
    assert (abs(table["mean_se"] - table["sd"]) < 3 * table["sd_mc"]).all()


def test_only_the_ranks_of_z_matter_when_it_is_not_a_regressor():
    sample = dgp.copula(100, seed=0)
    assert_same(fit(replace(sample, z=np.exp(sample.z))), fit(sample), 1e-10)


@pytest.mark.parametrize("chosen", [["x2"], "x2", [1], [False, True]])
def test_copula_x_picks_columns(chosen):
    sample = dgp.copula(100, seed=0)
    model = fit(sample, copula_x=chosen)
    expected = lin_song.fit(sample, "iv", False, "corrected", [1])
    assert model.first_stage.name_x == ("x2",)
    assert_allclose(model.vm, expected[1], atol=1e-10)


def test_copula_x_may_be_empty_but_not_unknown():
    sample = dgp.copula(100, seed=0)
    assert "FIRST STAGE" not in fit(sample, copula_x=[]).summary
    with pytest.raises(ValueError, match="copula_x has 'x9'"):
        fit(sample, copula_x=["x9"])


def test_a_monotone_transformation_enters_the_copula_once():
    sample = dgp.copula(100, seed=0)
    model = fit(with_x(sample, cube=sample.x.x2**3))
    assert model.first_stage.name_x == ("x1", "x2")
    assert "repeating ranks: cube" in model.summary


def test_z_with_the_ranks_of_an_x_is_refused():
    sample = dgp.copula(100, seed=0)
    with pytest.raises(ValueError, match=r"ranks of z and x.*'z'.*'x1'"):
        fit(replace(sample, z=np.exp(sample.x.x1).rename("z")))


def test_warns_when_all_is_normal_and_z_is_a_regressor():
    with pytest.warns(IdentificationWarning, match="too close to normal"):
        fit(dgp.copula(z_in_x=True, margin="normal", seed=0), z_in_x=True)
    model = fit(dgp.copula(z_in_x=True, seed=0), z_in_x=True)
    assert model.identification["z"] > 10


def test_warns_when_z_is_discrete():
    sample = dgp.copula(z_in_x=True, seed=0)
    with pytest.warns(IdentificationWarning, match="z is discrete"):
        fit(replace(sample, z=sample.z.round()), z_in_x=True)
