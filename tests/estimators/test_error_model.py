"""These tests cover the spatial error model: ML_Endog_W with lag_y=False."""

import libpysal
import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.linalg import inv, slogdet
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

import spreg_endog as se
from spreg_endog import ML_Endog_W

from ..dense import arrays, errors, full, hessian, jacobian, projector, robust, stack
from ..dense.dependent import links
from ..helpers import assert_same, call, lattice, quietly, using_thresholds

# R's spatialreg 1.4.3, errorsarlm(CRIME ~ INC + HOVAL), by the number of lags of x. The
# entries are the coefficients, their standard errors, the log-likelihood and sigma^2.
SPATIALREG = {
    0: (
        [61.0536184153, -0.99547275582, -0.30797937237, 0.52088766629],
        [5.3148747133, 0.33702505669, 0.092583525639, 0.14128620093],
        -184.1552046719,
        99.9799069302,
    ),
    1: (
        [73.25865516, -1.06953006, -0.28034411, -1.19677357, 0.14675848, 0.37612916],
        [8.52804344, 0.32471853, 0.09180929, 0.56896761, 0.20087215, 0.16554032],
        -182.2328897369,
        96.0224919122,
    ),
}


@pytest.fixture(scope="module")
def columbus():
    table = libpysal.io.open(libpysal.examples.get_path("columbus.dbf"))
    y, *x = (np.array(table.by_col(name)) for name in ("CRIME", "INC", "HOVAL"))
    table.close()
    file = libpysal.io.open(libpysal.examples.get_path("columbus.gal"))
    linked = 1.0 * (full(file.read()) > 0)
    file.close()
    # R's neighbour list lacks three of libpysal's links.
    rows, columns = [4, 24, 30], [15, 29, 38]
    linked[rows, columns] = linked[columns, rows] = 0
    return y, np.column_stack(x), links(linked)


@pytest.mark.parametrize("slx_lags", [0, 1])
def test_equals_spatialreg(columbus, slx_lags):
    y, x, w = columbus
    betas, std_err, logll, sig2 = SPATIALREG[slx_lags]
    model = ML_Endog_W(y, x, None, sparse.csr_array(w), lag_y=False, slx_lags=slx_lags)
    assert model.rho is None
    assert_allclose(model.betas[:, 0], betas, rtol=1e-6)
    assert_allclose([model.logll, model.sig2], [logll, sig2], rtol=1e-8)

    # spatialreg inverts the expected information, which is block diagonal.
    b = np.eye(len(y)) - model.lam * w
    g, design = w @ inv(b), b @ model.x
    of_lambda = np.sum(g * (g + g.T)) - 2 * np.trace(g) ** 2 / len(y)
    expected = linalg.block_diag(design.T @ design / model.sig2, of_lambda)
    assert_allclose(errors(inv(expected)), std_err, rtol=1e-6)

    # This package inverts the observed information.
    def loglik(theta):
        b = np.eye(len(y)) - theta[-1] * w
        e = b @ (y - model.x @ theta[:-1])
        return slogdet(b)[1] - len(y) / 2 * np.log(e @ e)

    observed = -hessian(loglik, model.betas[:, 0], 1e-3)
    assert_allclose(model.std_err, errors(inv(observed)), rtol=1e-4)


SAMPLE = se.dgp.endog_w(100, rho=0, lam=0.5, n_q=1, seed=0)
PANEL = se.dgp.panel(25, 5, rho=0, lam=0.5, seed=0)
UNIT, PERIOD = (PANEL.y.index.get_level_values(j).to_numpy() for j in (0, 1))


def dummies(*factors):
    return stack(*(pd.get_dummies(each).to_numpy(float) for each in factors))


def test_without_lambda_it_is_least_squares():
    model = ML_Endog_W(SAMPLE.y, SAMPLE.x, None, SAMPLE.w, lag_y=False, error_lag=False)
    ols = quietly(spreg.OLS, model.y, SAMPLE.x.to_numpy(), sig2n_k=False)
    assert_allclose(model.betas, ols.betas)
    assert_allclose(model.vm, ols.vm)
    assert_allclose(model.logll, ols.logll)


def test_unit_effects_give_spregs_panel_estimates():
    w = se.panel_weights(lattice(5), PANEL.y.index)
    model = ML_Endog_W(PANEL.y, PANEL.x, None, w, lag_y=False, absorb="unit")
    y, x = PANEL.y.to_numpy()[:, None], PANEL.x.to_numpy()
    peer = quietly(spreg.Panel_FE_Error, y, x, lattice(5))
    assert_allclose(model.betas, peer.betas, atol=1e-5)


@pytest.mark.parametrize("m", [None, "links"])
@pytest.mark.parametrize("absorb", [["unit"], ["unit", "period"]])
def test_effects_and_a_control_equal_the_dense_likelihood(m, absorb):
    model = call(ML_Endog_W, PANEL, lag_y=False, slx_lags=1, m=m, absorb=absorb)
    y, x, z, q, w = arrays(PANEL)
    x1, x2, identity = stack(x, w @ x), stack(x, q), np.eye(len(y))
    has_kappa, m = m is not None, w if m is None else links(w)
    effects = dummies(*[UNIT, PERIOD][: len(absorb)])
    within = identity - projector(stack(effects, m @ effects))
    df = round(np.trace(within))
    values, vectors = np.linalg.eig(m)
    kept = np.diag(inv(vectors) @ within @ vectors)

    def logdet(t):
        """Integrate -tr(Q M (I - t M)^-1) from zero to t."""
        return np.real(kept @ np.log(1 - t * values))

    def loglik(theta):
        beta, delta, (lam,), gamma, kappa = np.split(
            theta, np.cumsum([2, 1 + has_kappa, 1, 2])
        )
        eps, u = z[:, 0] - x2 @ gamma, y - x1 @ beta
        xi = within @ (u - lam * m @ u - stack(eps, m @ eps)[:, : len(delta)] @ delta)
        eta = within @ (eps - kappa.sum() * m @ eps)
        variances = (xi @ xi) * (eta @ eta) * (2 * np.pi * np.e / df) ** 2
        return logdet(lam) + logdet(kappa.sum()) - df / 2 * np.log(variances)

    start = np.zeros(model.k + 2 + has_kappa)
    bounds = [
        (-0.95, 0.95) if j in (model.k - 1, model.k + 2) else (-9, 9)
        for j in range(len(start))
    ]
    near = optimize.minimize(lambda t: -loglik(t), start, bounds=bounds).x
    best = optimize.root(lambda t: jacobian(loglik, t), near).x
    assert (model.first_stage.kappa is not None) == has_kappa
    assert_allclose(model.betas[:, 0], best[: model.k], atol=1e-5)
    assert_allclose(model.logll, loglik(best), rtol=1e-8)
    std_err = errors(inv(-hessian(loglik, best)))
    assert_allclose(model.std_err, std_err[: model.k], rtol=1e-4)


def test_white_equals_the_dense_robust_scores():
    model = call(ML_Endog_W, SAMPLE, lag_y=False, m="links", robust="white")
    y, x, z, q, w = arrays(SAMPLE)
    ones, k = np.ones(100), np.eye(100)
    x1, x2 = stack(ones, x), stack(ones, x, q)
    dense = robust.Model(y, x1, z[:, 0], x2, lambda _: 0 * w, 0, k, m=links(w))
    first = model.first_stage
    root = dense.root(np.r_[model.betas[:, 0], first.betas[:, 0], first.kappa] + 0.02)
    assert_allclose(model.betas[:, 0], root[: model.k], atol=1e-5)
    vm = dense.variance(root, [(k, k, 1.0)])
    assert_allclose(model.std_err, errors(vm)[: model.k], rtol=1e-3)


@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
def test_the_profile_interval_is_where_the_dense_likelihood_falls(columbus):
    y, x, w = columbus
    model = ML_Endog_W(y, x, None, sparse.csr_array(w), lag_y=False)

    def concentrated(lam):
        b = np.eye(49) - lam * w
        e = b @ y - projector(b @ model.x) @ b @ y
        return slogdet(b)[1] - 49 / 2 * np.log(e @ e)

    falls = [
        concentrated(model.lam) - concentrated(end)
        for end in model.profile_interval("lambda")
    ]
    assert_allclose(falls, 3.841459 / 2, atol=2e-3)


def test_impacts_are_the_coefficients():
    model = call(ML_Endog_W, SAMPLE, lag_y=False, slx_lags=1)
    found = model.impacts().loc["x", ["direct", "indirect", "total_se"]]
    total = model.combination("x + W_x")["std_err"].item()
    assert_allclose(found, [*model.params[["x", "W_x"]], total])
    assert "SPATIAL ERROR" in model.summary


def test_approximate_log_determinants_agree():
    sample = se.dgp.endog_w(900, rho=0, lam=0.5, seed=0)
    exact = call(ML_Endog_W, sample, lag_y=False, logdet="exact")
    with using_thresholds(path="approx"):
        probed = exact.refit(logdet="approx")
    assert probed.logll != exact.logll
    assert_same(probed, exact, 0.02)


def test_several_matrices_are_refused():
    with pytest.raises(ValueError, match=r"Several matrices.*lag_y=False"):
        ML_Endog_W(SAMPLE.y, SAMPLE.x, None, [SAMPLE.w, lattice(10)], lag_y=False)
