"""Each weighted estimator equals its dense transcription, and R's spatialreg."""

from dataclasses import replace

import geopandas
import libpysal
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import sparse, special, stats

import spreg_endog as se
from spreg_endog import dgp

from ..dense import (
    arrays,
    dependent,
    errors,
    full,
    hessian,
    jacobian,
    lin_song,
    panel,
    projector,
    qu_lee,
    robust,
    sarar,
    stack,
)
from ..dense.system import System, two_stage
from ..dense.weighted import roots_of, scaled, similar
from ..helpers import (
    FITS,
    LARGE,
    assert_same,
    call,
    ignoring,
    lattice,
    neighbours,
    using_thresholds,
)
from ..projection.test_absorb import BOTH, levels
from .test_dependent import parameters
from .test_robust import KINDS, SCATTERED, check
from .test_system import DESIGN

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def population(n, seed=0):
    return 5_000 * np.random.default_rng(seed).lognormal(size=n)


def in_panel(sample, changes):
    unit = np.asarray(levels(sample)[0])
    by_row = population(len(unit), 1) ** 0.5 if changes else 1
    return population(unit.max() + 1)[unit] * by_row


WEIGHTS = population(100)
changes = pytest.mark.parametrize("changes", [False, True], ids=["fixed", "changing"])


def test_the_error_model_equals_spatialreg():
    # These are from errorsarlm(CRIME ~ INC + HOVAL, weights=HOVAL) in spatialreg 1.4.3.
    data = geopandas.read_file(libpysal.examples.get_path("columbus.shp"))
    w = dgp.many_iv(49).w
    model = se.ML_Endog_W.from_formula(
        "CRIME ~ INC + HOVAL", data, w, lag_y=False, weights="HOVAL"
    )
    expected = [60.8466626753, -1.105331672, -0.27459538839, 0.35282842092]
    assert_allclose(model.params, expected, rtol=0, atol=1e-5)
    assert model.logll == pytest.approx(-190.2375509887, abs=1e-5)
    assert model.sig2 == pytest.approx(4666.7063661169, rel=1e-7)


def test_the_likelihood_is_the_normal_density_with_those_variances():
    sample = dgp.endog_w(100, n_q=1, z_in_x=True, lam=0.3, seed=0)
    y, x, z, q, w = arrays(sample)
    m, z = dependent.links(w), z[:, 0]
    options = {"z_in_x": True, "z_slopes": True, "control_degree": 2, "z_lag": False}
    model = call(se.ML_Endog_W, sample, m="links", weights=WEIGHTS, **options)
    regressors = stack(np.ones(100), x, z, (x[:, 0] - x.mean()) * (z - z.mean()))

    def residuals(theta):
        beta, delta, (rho, lam), gamma = np.split(theta, [4, 6, 8])
        eps = z - stack(np.ones(100), x, q) @ gamma
        u = y - rho * w @ y - regressors @ beta
        return u - lam * m @ u - stack(eps, eps**2) @ delta, eps

    def loglik(theta):
        total = sum(
            stats.norm.logpdf(e, scale=np.sqrt(np.mean(WEIGHTS * e**2) / WEIGHTS)).sum()
            for e in residuals(theta)
        )
        filters = [np.eye(100) - theta[6] * w, np.eye(100) - theta[7] * m]
        return total + np.linalg.slogdet(filters)[1].sum()

    theta, std_err = parameters(model)
    assert model.logll == pytest.approx(loglik(theta), abs=1e-6)
    assert_allclose(jacobian(loglik, theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(inv(-hessian(loglik, theta))), rtol=5e-4)
    xi, eps = residuals(theta)
    assert_allclose(model.xi[:, 0], xi, atol=1e-8)
    assert_allclose(model.first_stage.u[:, 0], eps, atol=1e-8)
    assert model.sig2 == pytest.approx(np.mean(WEIGHTS * xi**2))


@pytest.mark.parametrize("robust", [None, "white"])
@pytest.mark.parametrize(("z_in_x", "degree", "slx"), [(False, 1, 1), (True, 3, 0)])
def test_iv_and_gmm(z_in_x, degree, slx, robust):
    sample = dgp.endog_w(100, n_q=2, z_in_x=z_in_x, seed=3)
    dense = qu_lee.Model(scaled(sample, WEIGHTS), z_in_x, degree, slx)
    options = {"z_in_x": z_in_x, "control_degree": degree, "slx_lags": slx}
    options |= {"robust": robust, "weights": WEIGHTS, "w_lags": 1}
    for name, twin in (("2siv", dense.two_stage), ("g2siv", dense.best)):
        model, (betas, vm) = call(FITS[name], sample, **options), twin(1, robust)
        assert_allclose(model.betas[:, 0], betas, atol=1e-7)
        assert_allclose(model.vm, vm, atol=1e-8)
    theta, vm, _ = dense.gmm(robust=robust)
    found, std_err = parameters(call(FITS["gmm"], sample, **options))
    assert_allclose(found, theta, atol=1e-5)
    assert_allclose(std_err, errors(vm), rtol=1e-4)


def test_with_a_dependent_error_and_z():
    sample = dgp.endog_w(100, rho=0.3, n_q=1, lam=0.4, kappa=0.6, seed=2)
    # These rows have unequal sums, so a lag of the constant would be an instrument.
    m = full(neighbours(100, 5)) * np.linspace(0.6, 1, 100)[:, None]
    dense = dependent.Model(scaled(sample, WEIGHTS), similar(m, WEIGHTS))
    m = sparse.csr_array(m)
    model = call(FITS["ml"], sample, m=m, weights=WEIGHTS)
    theta, std_err = parameters(model)
    vm = inv(-hessian(dense.loglik, theta))
    assert_allclose(jacobian(dense.loglik, theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(vm), rtol=5e-4)
    sandwich = errors(vm @ dense.score_covariance(theta) @ vm)
    assert_allclose(parameters(model.refit(robust="qml"))[1], sandwich, rtol=1e-3)

    model = call(FITS["2siv"], sample, m=m, weights=WEIGHTS, w_lags=1)
    betas, vm, move, _ = dense.two_stage(model.lam, False)
    assert_allclose([*model.betas[:, 0], 0], [*betas, move], atol=1e-6)
    assert_allclose(model.std_err, errors(vm), rtol=1e-4)


@pytest.mark.parametrize("method", ["iv", "ml"])
def test_copula(method):
    sample = dgp.copula(100, z_in_x=True, seed=2)
    sample = replace(sample, z=sample.z.round(1))
    model = call(FITS[f"copula_{method}"], sample, z_in_x=True, weights=WEIGHTS)
    betas, vm, *_ = lin_song.fit(scaled(sample, WEIGHTS), method, True, "corrected")
    assert_allclose(model.betas[:, 0], betas, atol=1e-6)
    assert_allclose(model.vm, vm, rtol=1e-4, atol=1e-7)
    assert np.isnan(model.sigma_v)


def test_ehsar_takes_psi_from_the_unscaled_z():
    sample = dgp.ehsar(100, seed=1)
    model = call(se.ML_EHSAR, sample, weights=WEIGHTS)
    dense = qu_lee.Model(scaled(sample, WEIGHTS))

    def psi(theta):
        return theta[model.k - 1] * special.expit(theta[model.k - 2] * sample.z.z)

    def loglik(theta):
        return dense.loglik(theta, psi(theta).to_numpy())

    theta, std_err = parameters(model)
    assert model.logll == pytest.approx(loglik(theta), abs=1e-8)
    assert_allclose(jacobian(loglik, theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(inv(-hessian(loglik, theta))), rtol=2e-4)
    assert_allclose(model.psi, psi(theta))


@pytest.mark.parametrize("several", [False, True])
def test_gs2sls(several):
    sample = dgp.heteroskedastic(100, lam=0.4, yend_coef=0.5, seed=0)
    second, stand_in = neighbours(100), neighbours(100, 6)
    m = full(lattice(10)) * np.linspace(0.6, 1, 100)[:, None]
    options, further, exogenous = {}, [], None
    if several:
        options = {"w": [sample.w, second], "w_iv": [sample.w, stand_in]}
        further = [similar(full(second), WEIGHTS)]
        exogenous = [similar(full(a), WEIGHTS) for a in (sample.w, stand_in)]
    given = {"y": sample.y, "x": sample.x, "yend": sample.z, "q": sample.q}
    given |= {"w": sample.w, "m": sparse.csr_array(m), "weights": WEIGHTS}
    model = se.GS2SLS_Het(**(given | options))
    betas, vm = sarar.kelejian_prucha(
        scaled(sample, WEIGHTS), similar(m, WEIGHTS), False, 1, further, exogenous
    )
    assert_allclose(model.betas[:, 0], betas, atol=1e-8)
    assert_allclose(model.vm, vm, atol=1e-8)


@pytest.mark.parametrize("grouped", [False, True])
def test_many_instruments(grouped):
    sample = dgp.many_iv(98, r2=0.6, lam=0.4, n_q=3, seed=1)
    weights, m = population(98), neighbours(98)
    groups = np.arange(98) % 7 if grouped else None
    regimes = None if grouped else np.arange(98) % 2
    dense = sarar.JinLeeByRows(
        scaled(sample, weights), similar(full(m), weights), groups, regimes
    )
    options = {"m": m, "absorb": groups, "regimes": regimes, "weights": weights}
    model = call(FITS["many_iv"], sample, w_lags=2, **options)
    betas, vm, of_lambda = dense.fit(2, None, True)
    assert_allclose(model.betas[:, 0], betas, atol=1e-8)
    assert_allclose(model.vm[:-1, :-1], vm + dense.added_covariance(2), atol=1e-7)
    assert model.vm[-1, -1] == pytest.approx(of_lambda)


@pytest.mark.parametrize("kind", ["white", "two-way", "hac", "effects", "several"])
def test_robust_scores(kind):
    sample = dgp.endog_w(100, rho=0.4, z_in_x=True, seed=0)
    options, terms = KINDS.get(kind, KINDS["cluster"])
    y, x, z, q, w = arrays(scaled(sample, WEIGHTS))
    roots, matrices, effects, inflation = roots_of(WEIGHTS), [w], {}, None
    if kind == "effects":
        options = options | {"absorb": SCATTERED}
        effects = {"factors": [SCATTERED], "crossed": [SCATTERED], "roots": roots}
        inflation = [100 / 67]
    else:
        x = stack(roots, x)
    if kind == "several":
        sample = replace(sample, w=[sample.w, neighbours(100)])
        matrices.append(similar(full(neighbours(100)), WEIGHTS))
    k = 1.0 * (sum(term[0] for term in terms) != 0)

    def lag(rho):
        return np.tensordot(rho, matrices, 1)

    dense = robust.Model(y, x, z[:, 0], stack(x, q), lag, len(matrices), k, **effects)
    check(call(FITS["ml"], sample, weights=WEIGHTS, **options), dense, terms, inflation)


@changes
@pytest.mark.parametrize("time_lag", [False, True])
def test_unit_and_period_effects(time_lag, changes):
    sample = dgp.panel(16, 6, rho=0.3, gamma=0.3 * time_lag, seed=0)
    weights = in_panel(sample, changes)
    model = call(FITS["ml"], sample, absorb=BOTH, time_lag=time_lag, weights=weights)
    dense = panel.Model(scaled(sample, weights), levels(sample), time_lag)
    theta, std_err = parameters(model)
    assert_allclose(dense.score(theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(dense.variance(theta, time_lag)), rtol=1e-3)


def test_the_system_of_time_lags_with_holes():
    sample = replace(dgp.panel(16, 7, **DESIGN, missing=0.1, seed=0), q=None)
    weights = in_panel(sample, changes=True)
    model = call(FITS["ml"], sample, absorb=BOTH, time_lag="system", weights=weights)
    dense = System(scaled(sample, weights))
    theta, std_err = parameters(model)
    through_w = dense.slope_through_w()
    assert_allclose(dense.score(theta, through_w) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(dense.variance(theta, through_w)), rtol=1e-3)


def test_time_lags_are_instrumented_by_weighted_forward_deviations():
    sample = replace(dgp.panel(16, 7, rho=0.3, gamma=0.3, seed=0), z=None, q=None)
    weights = in_panel(sample, changes=True)
    options = {"absorb": "unit", "time_lag": True, "w_lags": 1, "weights": weights}
    model = call(FITS["2siv"], sample, **options)
    unit, period = map(np.asarray, levels(sample))
    y, x, _, _, w = arrays(scaled(sample, weights))
    roots, same = roots_of(weights), unit[:, None] == unit
    shift = similar(same & (period[:, None] == period + 1), weights)
    keep = period > 0
    design = stack(x, shift @ y, shift @ w @ y, w @ y)[keep]
    strict = stack(x, w @ x)[keep]

    def deviations(others):
        """Return each row less its weighted mean over the others, at unit variance."""
        others, d = others[np.ix_(keep, keep)], roots[keep]
        total = others @ d**2
        rows = (
            np.diag(1.0 * (total > 0))
            - np.outer(d, d) * others / total.clip(1e-9)[:, None]
        )
        return rows, np.sqrt(total / (total + d**2))

    backward = deviations(same & (period[:, None] > period))[0]
    forward, lengths = deviations(same & (period[:, None] < period))
    predetermined = stack(strict, design[:, 1:3])
    q = panel.remover(unit[keep], roots=roots[keep])[0]
    instruments = stack(q @ strict, (forward.T * lengths) @ backward @ predetermined)
    assert_allclose(model.betas[:, 0], two_stage(y[keep], design, instruments)[0])


@changes
def test_common_factors(changes):
    sample = dgp.panel(16, 10, rho=0.3, factors=1, seed=0)
    weights = in_panel(sample, changes)
    model = call(FITS["ml"], sample, factors=1, weights=weights)
    dense = panel.Model(scaled(sample, weights), levels(sample))
    theta, std_err = parameters(model)
    roots = roots_of(weights).reshape(10, 16)
    of_units = stats.gmean(roots)

    def remove(factor, loadings):
        sides = [stack(np.ones(len(each)), each) for each in (factor, loadings)]
        columns = stack(np.kron(sides[0], np.eye(16)), np.kron(np.eye(10), sides[1]))
        dense.q = np.eye(160) - projector(roots.reshape(-1, 1) * columns)
        dense.df = round(np.trace(dense.q))

    # The factor is the first component of the residuals, at each unit's mean weight.
    beta, delta, rho, *gamma = theta
    u = dense.y - rho * dense.w @ dense.y - beta * dense.x[:, 0]
    table = (u - delta * (dense.z - dense.x2 @ gamma)).reshape(10, 16) / roots
    table = (table - table.mean(axis=0)) * of_units
    left, _, right = np.linalg.svd(table - table @ projector(of_units[:, None]))
    remove(left[:, 0], right[0] / of_units)
    assert_allclose((dense.root(theta) - theta) / std_err, 0, atol=0.02)

    common = model._data.common
    remove(common.over_time, common.over_units[:, 0] / of_units)
    assert_allclose(dense.score(theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(dense.variance(theta)), rtol=1e-3)
    assert_allclose(model.predict(sample.x, sample.w), model.predy_e, atol=1e-8)


@pytest.mark.parametrize("name", ["ml", "ehsar", "many_iv", "g2siv"])
def test_the_algorithms_of_large_problems_agree(name):
    sample = dgp.ehsar(225, z_in_x=True, seed=0)
    options = {"absorb": np.arange(225) // 15, "weights": population(225) ** 2}
    exact = call(FITS[name], sample, **options)
    with using_thresholds(**LARGE):
        assert_same(call(FITS[name], sample, **options), exact, 0.02)


def test_factors_with_changing_weights_need_no_dense_factorisation():
    sample = dgp.panel(16, 10, rho=0.3, factors=1, seed=0)
    options = {"factors": 1, "weights": in_panel(sample, changes=True)}
    exact = call(FITS["2siv"], sample, **options)
    with using_thresholds(allow_dense=False):
        assert_same(call(FITS["2siv"], sample, **options), exact, 0.03)
