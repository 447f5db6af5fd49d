import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose

from spreg_endog import GM_Endog_W, ML_Endog_W, dgp

from ..dense import errors, hessian, jacobian, projector
from ..dense.qu_lee import Model
from ..helpers import call, ignoring, quietly

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")

CASES = {
    "paper": (lambda: dgp.endog_w(100, errors="skewed", seed=1), {}),
    "q": (lambda: dgp.endog_w(100, n_q=2, seed=2), {}),
    "z_in_x": (lambda: dgp.endog_w(100, n_q=2, z_in_x=True, seed=3), {"z_in_x": True}),
    "slx": (lambda: dgp.endog_w(100, n_q=1, seed=4), {"slx_lags": 1}),
    "cubic": (lambda: dgp.endog_w(100, n_q=1, seed=5), {"control_degree": 3}),
    "two_z": (
        lambda: dgp.ehsar(100, a=0, n_z=2, z_in_x=True, economic=True, seed=6),
        {"z_in_x": True, "control_degree": 2},
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    make, options = CASES[request.param]
    sample, get = make(), options.get
    dense = Model(sample, get("z_in_x"), get("control_degree", 1), get("slx_lags", 0))
    return sample, options, dense


def parameters(model):
    return np.r_[model.betas[:, 0], model.first_stage.betas.T.ravel()]


def all_errors(model):
    return np.r_[model.std_err, model.first_stage.std_err.T.ravel()]


@pytest.mark.parametrize("robust", [None, "white"])
@pytest.mark.parametrize(("method", "w_lags"), [("2siv", 1), ("2siv", 2), ("g2siv", 1)])
@pytest.mark.filterwarnings("ignore:rho is weakly identified in this Durbin model")
def test_iv_matches_dense(case, method, w_lags, robust):
    sample, options, dense = case
    model = call(
        GM_Endog_W, sample, method=method, w_lags=w_lags, robust=robust, **options
    )
    betas, vm = (dense.two_stage if method == "2siv" else dense.best)(w_lags, robust)
    assert_allclose(model.betas[:, 0], betas, atol=1e-8)
    assert_allclose(model.vm, vm, atol=1e-9)
    assert_allclose(model.xi[:, 0], dense.y - dense.design @ betas, atol=1e-7)


def test_pi_is_the_papers_for_a_linear_control():
    dense = Model(dgp.endog_w(49, seed=0))
    betas = dense.two_stage()[0]
    s2, eps_variance = np.mean((dense.y - dense.design @ betas) ** 2), dense.eps.var()
    expected = s2 * np.eye(49) + betas[2] ** 2 * eps_variance * projector(dense.x2)
    assert_allclose(dense.pi(betas), expected, atol=1e-12)


@pytest.mark.parametrize("robust", [None, "white"])
def test_gmm_matches_dense(case, robust):
    sample, options, dense = case
    model = call(GM_Endog_W, sample, method="gmm", robust=robust, **options)
    theta, vm, j = dense.gmm(robust=robust)
    assert_allclose(parameters(model), theta, atol=1e-6)
    assert_allclose(all_errors(model), errors(vm), rtol=1e-5)
    assert_allclose(model.vm, vm[: model.k, : model.k], atol=1e-7)
    assert model.overidentification_test().statistic == pytest.approx(j)


def test_ml_is_the_maximum_and_has_the_numerical_hessian(case):
    sample, options, dense = case
    model = call(ML_Endog_W, sample, **options)
    theta = parameters(model)
    vm = np.linalg.inv(-hessian(dense.loglik, theta))
    assert model.logll == pytest.approx(dense.loglik(theta), abs=1e-7)
    assert_allclose(jacobian(dense.loglik, theta, 1e-6) * errors(vm), 0, atol=1e-4)
    assert_allclose(all_errors(model), errors(vm), rtol=2e-4)
    assert_allclose(model.vm, vm[: model.k, : model.k], atol=1e-5)

    meat = dense.score_covariance(theta, lambda t: t[dense.k - 1])
    robust = call(ML_Endog_W, sample, robust="qml", **options)
    assert_allclose(all_errors(robust), errors(vm @ meat @ vm), rtol=3e-4)


def test_ml_without_q_is_spregs_lag_model_with_the_control_added():
    sample = dgp.endog_w(144, seed=0)
    model, dense = call(ML_Endog_W, sample), Model(sample)
    peer = quietly(spreg.ML_Lag, model.y, dense.design[:, 1:-1], sample.w)
    plain = quietly(spreg.ML_Lag, model.y, dense.x, sample.w)
    assert_allclose(model.betas, peer.betas, atol=1e-6)
    ratio = model.endogeneity_test("lr").statistic
    assert ratio == pytest.approx(2 * (peer.logll - plain.logll), abs=1e-6)


def test_error_moments_match_normal_theory():
    sample = dgp.endog_w(2500, rho=0.3, corr=0.6, seed=0)
    model = call(ML_Endog_W, sample)
    table, e = model.error_moments(), model.first_stage.u[:, 0]
    assert table.loc["cov_z", "estimate"] == pytest.approx(np.mean(model.u[:, 0] * e))
    assert table.loc["sigma_v", "estimate"] == pytest.approx(model.u.std())
    # Normal theory for a covariance and a standard deviation, rho aside.
    assert_allclose(table["std_err"], np.sqrt([1.36, 0.5]) / 50, rtol=0.1)
