"""At the limit of what it can fit, an estimator gives the right answer or a reason."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._estimators import factor_iteration as factors
from spreg_endog._estimators.gs2sls.selection import best_choice
from spreg_endog._estimators.lambda_moments import minimise
from spreg_endog._estimators.process import persistence
from spreg_endog._linalg.operator import Operator

from ..dense import full
from ..helpers import (
    FITS,
    assert_same,
    call,
    ignoring,
    lattice,
    run,
    table,
    using_thresholds,
)

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
BOTH = ["unit", "period"]


def test_wy_among_the_regressors():
    frame = table()
    x = frame[["a", "b"]].assign(lag=full(lattice()) @ frame["y"])
    with pytest.raises(ValueError, match="Wy is a combination"):
        run(FITS["ml"], frame, x=x)


def test_a_unit_with_its_own_dummy_moves_nothing_else_in_robust_gmm():
    frame = table()
    x = frame[["a", "b"]].assign(first=1.0 * (frame.index == 0))
    model = run(FITS["gmm"], frame, x=x, robust="white")
    assert model.converged
    assert abs(model.xi[0, 0]) < 1e-2 * model.sig2**0.5
    without = run(FITS["gmm"], frame, robust="white")
    assert abs(model.rho - without.rho) < 0.5 * without.std_err[-1]


def test_moments_that_vanish_identify_no_lambda():
    with pytest.raises(ValueError, match="lambda is not identified"):
        minimise(np.zeros((2, 3)), np.eye(2), Operator(lattice().sparse))


def test_with_no_criterion_the_largest_set_of_instruments_is_taken():
    assert best_choice({(1, 1): (3, np.nan), (2, 1): (5, np.nan)}) == (2, 1)


def test_selection_passes_over_a_set_with_no_instruments():
    frame = table()
    q = frame[["q1", "q2", "a"]].assign(q1=0.0)
    model = run(FITS["many_iv"], frame, x=None, q=q, constant=False, select=True)
    empty = model.selection.xs(1, level="n_q")
    assert not empty["n_instruments"].any()
    assert empty["criterion"].isna().all()
    assert model.selection["criterion"].notna().any()


def test_a_link_that_is_zero_on_one_side_starts_from_the_other():
    sample = dgp.ehsar(144, seed=0)
    z = np.exp(sample.z / 2)
    model = call(FITS["ehsar"], replace(sample, z=z), link=stats.gamma(2))
    assert model.converged
    assert model.params["index_z"] > 0


def test_a_link_that_is_zero_at_every_start():
    sample = dgp.ehsar(144, seed=0)
    centred = replace(sample, z=sample.z - sample.z.mean())
    with pytest.raises(ValueError, match="index_constant=True"):
        call(FITS["ehsar"], centred, link=stats.uniform(100, 1))


def test_a_system_with_an_exogenous_z_has_no_control():
    design = {"rho": 0.3, "gamma": 0.3, "z_past": 0.5, "corr": 0.0}
    sample = dgp.panel(49, 8, **design, seed=0)
    options = {"absorb": BOTH, "time_lag": "system", "endogenous": False}
    model = call(FITS["ehsar"], sample, **options)
    assert "control_z" not in model.params
    assert abs(model.params["L_y"] - 0.3) < 3 * model.bse["L_y"]


def test_dynamics_that_are_not_numbers_have_no_persistence():
    model = call(FITS["ml"], dgp.panel(25, 4, gamma=0.3, seed=0), time_lag=True)
    betas = np.where(model.params.index == "L_y", np.nan, model.params)
    assert np.isnan(persistence(model._data, replace(model._fit, betas=betas)))


@pytest.mark.parametrize("shape", [(5, 9), (9, 5)])
def test_components_are_the_singular_vectors_whichever_side_is_longer(shape):
    residuals = np.random.default_rng(0).normal(size=shape)
    found = factors._Components.of(residuals, 2)
    left, values, right = np.linalg.svd(residuals)
    assert_allclose(abs(found.over_time), abs(left[:, :2]))
    assert_allclose(abs(found.over_units), abs(right[:2].T))
    assert found.unexplained == pytest.approx(np.sum(values[2:] ** 2))


def test_four_periods_are_too_few_to_choose_a_factor():
    sample = dgp.panel(36, 4, factors=1, seed=0)
    chosen = call(FITS["ml"], sample, factors="auto")
    assert_same(chosen, call(FITS["ml"], sample, absorb=BOTH))


def test_factors_settle_even_if_their_inner_steps_are_cut_short():
    sample = dgp.panel(25, 12, factors=1, seed=0)
    usual = call(FITS["ml"], sample, factors=1)
    with using_thresholds(most_rounds=1):
        assert_same(call(FITS["ml"], sample, factors=1), usual, 0.05)


def test_the_first_stage_prints_its_table_and_gives_its_covariance():
    sample = dgp.ehsar(144, n_z=2, seed=0)
    first = call(FITS["2siv"], sample).first_stage
    assert repr(first) == first.to_frame().to_string()
    assert_allclose(first.sigma, np.cov(first.u.T, bias=True))


def test_robust_scores_do_not_depend_on_how_two_z_are_mixed():
    sample = dgp.ehsar(100, n_z=2, lam=0.3, kappa=0.3, seed=0)
    swapped = replace(sample, z=sample.z.iloc[:, ::-1] * [3.0, -0.5])
    fits = [
        se.ML_Endog_W(s.y, s.x, s.z, s.w, s.q, m="links", robust="white").to_frame()
        for s in (sample, swapped)
    ]
    shared = ["x", "W_y", "lambda"]
    assert_allclose(*(fit.loc[shared, ["estimate", "std_err"]] for fit in fits), 1e-4)
