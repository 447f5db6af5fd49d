"""These tests compare the control models with m to their dense transcription."""

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import special

from spreg_endog import dgp

from ..dense import errors, hessian, jacobian, spillover, stack
from ..dense.dependent import Model
from ..helpers import FITS, call, ignoring, neighbours

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DEPENDENCE = {"lam": 0.4, "kappa": 0.6}


def endog_w(seed, **options):
    return dgp.endog_w(100, rho=0.3, corr=0.5, seed=seed, **DEPENDENCE, **options)


CASES = {
    "plain": (lambda: endog_w(1, errors="skewed"), {}),
    "q and slx": (lambda: endog_w(2, n_q=2), {"slx_lags": 1}),
    "error only": (lambda: endog_w(3, n_q=1), {"z_lag": False}),
    "z only": (lambda: endog_w(4, n_q=1), {"error_lag": False}),
    "two z in x": (
        lambda: dgp.ehsar(
            100, a=0, n_z=2, z_in_x=True, economic=True, seed=5, **DEPENDENCE
        ),
        {"z_in_x": True, "m": neighbours(100, 5)},
    ),
}


@pytest.fixture(params=CASES)
def case(request):
    make, options = CASES[request.param]
    sample, m = make(), options["m"].full()[0] if "m" in options else None
    return sample, {"m": "links"} | options, Model(sample, **(options | {"m": m}))


def parameters(model, kappa=True):
    """Return everything that was estimated, and its standard errors."""
    first = model.first_stage
    kappa = kappa and first.kappa is not None
    return (
        np.r_[model.betas[:, 0], first.betas.T.ravel(), first.kappa if kappa else []],
        np.r_[
            model.std_err, first.std_err.T.ravel(), first.kappa_std_err if kappa else []
        ],
    )


def check_likelihood(fit, sample, options, dense):
    model = call(fit, sample, **options)
    theta, std_err = parameters(model)
    vm = inv(-hessian(dense.loglik, theta))
    assert model.converged
    assert model.logll == pytest.approx(dense.loglik(theta), abs=1e-6)
    assert_allclose(jacobian(dense.loglik, theta) * errors(vm), 0, atol=1e-4)
    assert_allclose(std_err, errors(vm), rtol=5e-4)
    assert_allclose(model.xi[:, 0], dense.residuals(theta)[0], atol=1e-8)
    assert model.n_params == len(theta) + dense.h * (dense.h + 1) // 2
    robust = parameters(call(fit, sample, robust="qml", **options))[1]
    assert_allclose(robust, errors(vm @ dense.score_covariance(theta) @ vm), rtol=1e-3)


def test_ml_is_the_maximum_and_has_the_numerical_hessian(case):
    check_likelihood(FITS["ml"], *case)


@pytest.mark.parametrize("options", [{}, {"z_in_x": True, "z_lag": False}])
def test_ehsar_is_the_maximum_and_has_the_numerical_hessian(options):
    sample = dgp.ehsar(100, economic=True, seed=0, **DEPENDENCE)
    dense = Model(sample, **options)
    dense.psi_of, dense.p = lambda t: t[1] * special.expit(t[0] * dense.z[:, 0]), 2
    check_likelihood(FITS["ehsar"], sample, options | {"m": "links"}, dense)


@pytest.mark.parametrize("robust", [None, "white"])
def test_iv_solves_the_dense_equations(case, robust):
    sample, options, dense = case
    start = call(FITS["2siv"], sample, robust=robust, **options)
    betas, vm, move, pi = dense.two_stage(start.lam or 0.0, robust)
    assert move == pytest.approx(0, abs=1e-6)
    assert_allclose(start.betas[:, 0], betas, atol=1e-6)
    assert_allclose(start.vm, vm, rtol=1e-4, atol=1e-7)

    r, base = dense.r(start.lam or 0.0), stack(dense.exogenous[:, 1:], dense.q, dense.z)
    mean = inv(r) @ dense.controls(start.first_stage.u) @ start.delta
    spilled = r @ spillover(dense.w, start.rho) @ stack(base, mean)
    best = stack(np.ones(100), base, dense.m @ base, spilled)
    model = call(FITS["g2siv"], sample, robust=robust, **options)
    betas, vm, move, _ = dense.two_stage(model.lam or 0.0, robust, best, inv(pi))
    assert move == pytest.approx(0, abs=1e-6)
    assert_allclose(model.betas[:, 0], betas, atol=1e-5)
    assert_allclose(model.vm, vm, rtol=1e-3, atol=1e-6)


def test_gmm_matches_dense(case):
    sample, options, dense = case
    start, model = (call(FITS[name], sample, **options) for name in ("2siv", "gmm"))
    kappa = start.first_stage.kappa if dense.z_lag else np.zeros(dense.h)
    theta, vm = dense.gmm(start.betas[:, 0], kappa)
    assert_allclose(parameters(model, False), [theta, errors(vm)], atol=1e-5)


@pytest.mark.parametrize("z_in_x", [False, True])
def test_copula_matches_dense(z_in_x):
    sample = dgp.copula(100, rho=0.5, z_in_x=z_in_x, seed=0, **DEPENDENCE)
    dense = Model(sample, z_in_x=z_in_x).as_copula()
    options = {"m": "links", "z_in_x": z_in_x, "se": "paper"}
    model = call(FITS["copula_ml"], sample, **options)
    gamma = model.first_stage.betas.ravel()

    def loglik(betas):
        return dense.conditional_loglik(np.r_[betas, gamma])

    assert model.logll == pytest.approx(loglik(model.betas[:, 0]), abs=1e-6)
    assert_allclose(jacobian(loglik, model.betas[:, 0]) * model.std_err, 0, atol=1e-4)
    assert_allclose(
        model.std_err, errors(inv(-hessian(loglik, model.betas[:, 0]))), rtol=5e-4
    )

    model = call(FITS["copula_iv"], sample, w_lags=1, **options)
    h = dense.instruments([model.first_stage.u, *[dense.z] * z_in_x])
    betas, vm, move, _ = dense.two_stage(model.lam, None, h)
    assert move == pytest.approx(0, abs=1e-6)
    assert_allclose(model.betas[:, 0], betas, atol=1e-6)
    assert_allclose(model.vm, vm, rtol=1e-3, atol=1e-7)


def test_a_polynomial_control_beside_dependence():
    class Quadratic(Model):
        def controls(self, eps):
            return np.column_stack([eps, eps**2, self.m @ eps])

    sample = endog_w(6, n_q=1)
    dense = Quadratic(sample)
    dense.k2 += 1
    options = {"m": "links", "control_degree": 2}
    check_likelihood(FITS["ml"], sample, options, dense)
