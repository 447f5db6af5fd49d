"""Fixed effects, against dense dummies and the recentred score."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import KNN
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, sparse, special, stats

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._projection.effects import Projection

from ..dense import arrays, errors, full, jacobian, lags, projector, spillover, stack
from ..dense.dependent import links
from ..dense.panel import Model, remover
from ..dense.robust import root_inverse, same
from ..estimators.test_dependent import parameters
from ..helpers import (
    FITS,
    among,
    assert_same,
    call,
    groups,
    ignoring,
    lattice,
    run,
    table,
    using_thresholds,
)

pytestmark = ignoring(
    "ignore::spreg_endog.WeakInstrumentWarning", "ignore::spreg_endog.IslandWarning"
)
BOTH = ["unit", "period"]
absorbing = among("2siv", "g2siv", "gmm", "ml", "ehsar", "het")
PANEL = dgp.panel(49, 4, seed=0)


def levels(sample):
    return [sample.y.index.get_level_values(name) for name in BOTH]


def regions():
    sample, cell = dgp.endog_w(144, rho=0.4, n_q=1, seed=0), np.arange(144)
    return sample, [cell // 36 * 4 + cell % 12 // 3, cell % 5, cell * 7 % 3]


def blocks():
    labels, w = groups(np.tile([3, 5, 7, 9], 5))
    sample = dgp.endog_w(rho=0.4, n_q=1, w=w, seed=0)
    return sample, [labels]


def panel(**options):
    sample = dgp.panel(25, 4, seed=1, **options)
    return sample, levels(sample)


CASES = {
    "balanced": panel,
    "unbalanced": lambda: panel(missing=0.25),
    "three factors": regions,
    "blocks": blocks,
}


@pytest.mark.parametrize("case", CASES)
def test_ml_is_the_root_of_the_recentred_score(case):
    sample, factors = CASES[case]()
    model, dense = call(FITS["ml"], sample, absorb=factors), Model(sample, factors)
    theta, std_err = parameters(model)
    assert_allclose(dense.score(theta) * std_err, 0, atol=1e-4)
    assert_allclose(std_err, errors(dense.variance(theta)), rtol=1e-3)
    assert model.sig2 == pytest.approx(np.sum(model.xi**2) / dense.df)
    assert model.name_x == ["x", "control_z", "W_y"]


@ignoring("ignore::spreg_endog.IdentificationWarning")
@pytest.mark.parametrize("case", CASES)
def test_ehsar_is_the_root_of_the_recentred_score(case):
    sample, factors = CASES[case]()
    model, dense = call(FITS["ehsar"], sample, absorb=factors), Model(sample, factors)
    dense.psi_of, dense.p = lambda t: t[1] * special.expit(t[0] * dense.z), 2
    theta, std_err = parameters(model)
    assert model.converged
    assert_allclose(dense.score(theta) * std_err, 0, atol=2e-3)
    assert_allclose(std_err, errors(dense.variance(theta)), rtol=2e-3)


@pytest.mark.parametrize("rho", [0.4, 0.99, -1.2])
@ignoring("ignore::spreg_endog.StabilityWarning")
def test_with_one_w_it_is_lee_and_yus_transformation(rho):
    """An orthonormal basis of Q's range makes an ordinary, smaller model."""
    w, rng = lattice(6), np.random.default_rng(0)
    index = pd.MultiIndex.from_product([range(36), range(3)], names=BOTH)
    weights, (x, z, e) = se.panel_weights(w, index), rng.normal(size=(3, 108))
    y = np.linalg.solve(np.eye(108) - rho * full(weights), 3 * x + 0.05 * e)
    model = se.ML_Endog_W(y, x, z, weights, absorb=BOTH)
    f = linalg.orth(remover(*index.codes)[0], 1e-8)
    small, fixed = f.T @ full(weights) @ f, f.T @ stack(x, z)

    def loglik(value):
        s = np.eye(70) - value * small
        e, eps = s @ f.T @ y, fixed[:, 1] - projector(fixed[:, :1]) @ fixed[:, 1]
        e -= projector(fixed) @ e
        return (
            np.linalg.slogdet(s)[1]
            - 35 * np.log((e @ e) * (eps @ eps) / 70**2)
            - 70 * np.log(2 * np.pi * np.e)
        )

    assert model.logll == pytest.approx(loglik(model.rho), abs=1e-5)
    assert loglik(model.rho + 1e-5) == pytest.approx(loglik(model.rho - 1e-5), abs=1e-7)
    for end in model.profile_interval("rho"):
        if abs(end - 1) > 1e-3:
            assert 2 * (model.logll - loglik(end)) == pytest.approx(3.8415, abs=5e-3)


@pytest.mark.parametrize("case", CASES)
def test_iv_is_iv_on_the_projected_data(case):
    sample, factors = CASES[case]()
    (y, x, z, q, w), (within, df) = arrays(sample), remover(*factors)
    p, base = projector(within @ stack(x, q)), stack(x, q, z)
    eps = within @ z - p @ z
    d = within @ stack(x, eps, w @ y)
    fitted = projector(within @ stack(base, w @ base)) @ d
    t = fitted @ inv(fitted.T @ fitted)
    xi, model = within @ y - d @ t.T @ y, call(FITS["2siv"], sample, absorb=factors)
    pi = (xi @ xi * np.eye(len(y)) + model.delta**2 * np.sum(eps**2) * p) / df
    assert_allclose(model.betas[:, 0], t.T @ y, atol=1e-9)
    assert_allclose(model.vm, t.T @ pi @ t, atol=1e-9)

    d = within @ stack(x, z, w @ y)
    fitted = projector(within @ stack(x, q, *lags(w, stack(x, q), 2))) @ d
    t = fitted @ inv(fitted.T @ fitted)
    model = call(FITS["het"], sample, absorb=factors, error_lag=False)
    shares = t * (within @ y - d @ t.T @ y)[:, None]
    assert_allclose(
        model.vm, shares.T @ shares * (len(y) - model.n_singletons) / df, atol=1e-9
    )


@absorbing
@ignoring("ignore::spreg_endog.IdentificationWarning")
@pytest.mark.parametrize("dependent", [False, True])
def test_effects_in_any_variable_and_any_order_change_nothing(fit, dependent):
    rng, (unit, period) = np.random.default_rng(0), levels(PANEL)
    fixed = se.panel_weights(lattice(7), PANEL.y.index)
    options = {"absorb": BOTH} | ({"m": "links"} if dependent else {})
    plain = call(fit, replace(PANEL, w=fixed), **options)
    shift = 100 * rng.normal(size=49)[unit] + rng.normal(size=4)[period]
    moved = replace(
        PANEL, x=PANEL.x.add(shift, axis=0), q=PANEL.q.sub(shift, axis=0), w=fixed
    )
    order = rng.permutation(196)
    moved = replace(moved, **{k: getattr(moved, k).iloc[order] for k in "yxzq"})
    model = call(fit, moved, **options)
    assert_same(model, plain, 2e-3)
    # Only the tests of variances look at the levels of x.
    tests = [
        each.diagnostics()["pvalue"].filter(regex="^(?!Heteroskedasticity)")
        for each in (model, plain)
    ]
    assert_allclose(*tests, atol=2e-3)
    assert model.diagnostics().attrs["left_out"] == {}
    assert "unit (49), period (4). They use 52" in model.summary


@among("2siv", "gmm", "ml", "het")
def test_with_m_an_effect_in_the_error_changes_nothing(fit):
    """M turns a region's effect into another pattern, which must go too."""
    sample, factors = regions()
    model = call(fit, sample, absorb=factors[:1], m="links")
    effect = 50 * np.random.default_rng(0).normal(size=16)[factors[0]]
    shifted = replace(
        sample, y=sample.y + inv(np.eye(144) - model.rho * full(sample.w)) @ effect
    )
    # Only at the fitted rho does the shift leave the residual as it was.
    again = call(fit, shifted, absorb=factors[:1], m="links")
    assert "and their lags by M" in model.summary
    assert again.rho == pytest.approx(model.rho, abs=0.5 * model.std_err[-2])
    assert again.sig2 == pytest.approx(model.sig2, rel=0.1)


@absorbing
def test_effects_impacts_and_prediction(fit):
    model, (unit, period) = call(fit, PANEL, absorb=BOTH), levels(PANEL)
    effects = model.fixed_effects
    alpha = effects["unit"][unit].to_numpy() + effects["period"][period].to_numpy()
    x = np.hstack([model.x, getattr(model, "yend", np.empty((196, 0)))])
    mean = x @ model.betas[: x.shape[1], 0] + alpha
    s = np.eye(196) - np.reshape(getattr(model, "psi", model.rho), (-1, 1)) * full(
        PANEL.w
    )
    assert_allclose(model.u[:, 0], s @ PANEL.y - mean, atol=1e-9)
    assert_allclose(remover(unit, period)[0] @ model.u, model.u, atol=1e-9)
    assert effects["period"].mean() == pytest.approx(0, abs=1e-9)
    assert_allclose(model.predict()[:, 0], inv(s) @ mean)
    assert_allclose(model.predict(PANEL.x[::-1]), model.predy_e[::-1])
    expected = np.array([inv(s).trace(), inv(s).sum()]) / 196 * model.betas[0]
    assert_allclose(model.impacts().loc["x", ["direct", "total"]], expected, rtol=1e-5)


def test_formulas_and_new_rows():
    data = (
        PANEL.to_frame()
        .reset_index()
        .sample(frac=1, random_state=0)
        .reset_index(drop=True)
    )
    fit = se.ML_Endog_W.from_formula
    model = fit("y ~ . | unit + period", data, PANEL.w, z="z", q="q")
    assert_same(model, call(FITS["ml"], PANEL, absorb=BOTH))
    assert "by id, from columns ['unit', 'period']" in model.summary
    last = data[data.period == 3]
    w = se.economic_weights(
        se.panel_weights(lattice(7), last[BOTH]), last.z, ids=last[BOTH], floor=0.1
    )
    assert_allclose(model.predict(data=last, w=w), model.predy_e[last.index])
    with pytest.raises(ValueError, match=r"no effect for period \[9\]"):
        model.predict(data=last.assign(period=9), w=w)
    with pytest.raises(ValueError, match="given twice"):
        fit("y ~ x | unit", data, PANEL.w, z="z", absorb="period")


@absorbing
def test_singletons_are_counted_and_absorbed_variables_named(fit):
    data, labels = table(), np.r_[np.arange(140) // 10, 14:18]
    assert run(fit, data, absorb=labels).n_singletons == 4
    with pytest.raises(ValueError, match=r"effect_1 absorb \['b'\]"):
        run(fit, data.assign(b=np.sqrt(labels)), absorb=labels)
    with pytest.raises(ValueError, match=r"absorb \['z'\]"):
        run(fit, data.assign(z=np.sqrt(labels)), absorb=labels)
    with pytest.raises(ValueError, match="absorb has 1 missing"):
        run(fit, data, absorb=[None, *labels[1:]])
    with pytest.raises(ValueError, match="beyond its effects"):
        run(fit, data, absorb=np.arange(144))


def test_refusals():
    with pytest.raises(ValueError, match="same in every period"):
        call(FITS["het"], dgp.panel(49, 2, seed=0), absorb=BOTH)


def test_a_polynomial_control_is_of_the_residual_net_of_effects():
    (y, x, z, _, w), (q, df) = arrays(PANEL), remover(*levels(PANEL))
    model = se.ML_Endog_W(
        PANEL.y, PANEL.x, PANEL.z, PANEL.w, absorb=BOTH, control_degree=2
    )

    def score(theta):
        def densities(t):
            eps = q @ (z[:, 0] - x[:, 0] * t[4])
            xi = q @ (y - t[3] * w @ y - x[:, 0] * t[0] - t[1] * eps - t[2] * eps**2)
            return -df / 2 * np.log((xi @ xi) * (eps @ eps))

        trace = np.trace(q @ spillover(w, theta[3]))
        return jacobian(densities, theta) - trace * np.eye(5)[3]

    theta = np.append(model.betas, model.first_stage.betas)
    std_err = errors(inv(-jacobian(score, theta, 1e-4)))
    assert_allclose(score(theta) * std_err, 0, atol=1e-4)
    assert_allclose(model.std_err, std_err[:4], rtol=1e-4)


def test_the_copula_takes_the_effects_from_the_scores():
    (y, x, z, _, _), (q, _) = arrays(PANEL), remover(*levels(PANEL))
    ranks = stats.rankdata(stack(z, x), axis=0) / len(y)
    of_z, of_x = (q @ special.ndtri(ranks.clip(max=1 - 0.5 / len(y)))).T
    u = of_z - of_x * (of_x @ of_z) / (of_x @ of_x)
    known = se.ML_Endog_W(
        y, stack(x, u), None, PANEL.w.sparse, absorb=stack(*levels(PANEL))
    )
    model = call(FITS["copula_ml"], PANEL, absorb=BOTH, se="paper")
    assert_same(model, known)
    corrected = call(FITS["copula_ml"], PANEL, absorb=BOTH)
    assert (corrected.std_err > model.std_err).all()


@pytest.mark.parametrize("count", [2, 3])
def test_many_effects_by_iteration_are_the_same_projection(count):
    rng = np.random.default_rng(0)
    factors = [
        pd.factorize(rng.integers(0, size, 300))[0] for size in (90, 70, 5)[:count]
    ]
    (q, df), v = remover(*factors), rng.normal(size=(300, 2))
    assert Projection(factors).rank == 300 - df
    with using_thresholds(allow_dense=False):
        projection = Projection(factors)
        assert projection.root is None
    assert_allclose(projection(v), q @ v, atol=1e-9)
    assert projection.rank == pytest.approx(300 - df, abs=0 if count == 2 else 8)


@pytest.mark.parametrize("allow_dense", [True, False])
def test_an_empty_extra_column_changes_no_projection(allow_dense):
    rng = np.random.default_rng(0)
    codes, (extra, v) = np.arange(60) // 6, rng.normal(size=(2, 60, 2))
    extra[:, 0] = 0
    removed = projector(stack(np.eye(10)[codes], extra[:, 1]))
    with using_thresholds(allow_dense=allow_dense):
        found = Projection([codes], [sparse.csr_array(extra)])(v)
    assert_allclose(found, v - removed @ v, atol=1e-10)


def test_probes_of_the_effects_move_the_fit_little():
    sample, labels = dgp.endog_w(3600, rho=0.4, seed=0), np.arange(3600) // 12
    exact = call(FITS["ml"], sample, absorb=labels)
    with using_thresholds(exact_entries=0):
        model = call(FITS["ml"], sample, absorb=labels)
    assert_same(model, exact, 0.02)
    assert "correction for the effects" in model.summary


def test_the_short_cuts_of_a_large_heterogeneous_fit_move_it_little():
    sample, labels = dgp.ehsar(3600, seed=0), np.arange(3600) // 12
    exact = call(FITS["ehsar"], sample, absorb=labels)
    with using_thresholds(exact_entries=0, small_rows=0, allow_sparse_lu=False):
        model = call(FITS["ehsar"], sample, absorb=labels)
    assert_same(model, exact, 0.02)
    assert "correction for the effects" in model.summary


@among("g2siv", "ml", "het", "copula_iv")
def test_the_bootstrap_keeps_the_effects(fit):
    sample = dgp.panel(100, 2, seed=0)
    model = call(fit, sample, absorb=BOTH, error_lag=False)
    frame = model.bootstrap(60, progress=False).to_frame()
    assert_allclose(frame.std_err, model.std_err, rtol=0.35)
    assert (abs(frame.bias) < 0.6 * model.std_err).all()


def test_clusters_by_unit_are_not_inflated_for_their_own_effects():
    (y, x, z, q, w), (unit, _) = arrays(PANEL), levels(PANEL)
    options = {"absorb": "unit", "robust": "cluster", "clusters": "unit"}
    model = call(FITS["het"], PANEL, error_lag=False, w_iv="links", **options)
    within, links = remover(unit)[0], sparse.csr_array(w != 0).toarray()
    d = within @ stack(x, z, w @ y)
    h = stack(x, q, *lags(links / links.sum(axis=1, keepdims=True), stack(x, q), 2))
    fitted = projector(within @ h) @ d
    xi = root_inverse(np.eye(len(y)) - projector(fitted) * same(unit)) @ model.xi
    sums = pd.DataFrame(fitted @ inv(fitted.T @ fitted) * xi).groupby(unit).sum()
    assert_allclose(model.vm, sums.T @ sums, atol=1e-10)


@among("2siv", "g2siv", "gmm", "ml", "copula_iv", "copula_ml", "het", "many_iv")
@pytest.mark.parametrize("size", [4, 5, 16])
def test_groups_of_one_size_cannot_identify_rho(fit, size):
    labels, w = groups([size] * 20)
    with pytest.raises(ValueError, match="W_y is a multiple of y"):
        run(fit, table(w), w, absorb=labels)


def small_regions(seed):
    """80 units in about 30 regions, which leave few degrees of freedom beside M."""
    rng = np.random.default_rng(seed)
    places = rng.random((80, 2))
    x, z, e = rng.normal(size=(3, 80))
    w = se.economic_weights(KNN(places, 4).symmetrize(), z, floor=0.1)
    y = np.linalg.solve(np.eye(80) - 0.35 * full(w), x + 0.5 * z + e)
    return y, x, z, w, (6 * places).astype(int) @ [6, 1]


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.slow), 2, 4, 5])
def test_a_search_that_starts_at_an_edge_ends_at_the_root_of_the_score(seed):
    # In these samples the first, rough peak of a filter lies at an edge of its range.
    y, x, z, w, regions = small_regions(seed)
    model = se.ML_Endog_W(y, x, z, w, m="links", absorb=regions, spat_diag=False)
    w, identity = full(w), np.eye(80)
    m, dummies = links(w), pd.get_dummies(regions).to_numpy(float)
    f = linalg.null_space(stack(dummies, m @ dummies).T, 1e-8)

    def gaussian(theta):
        beta, delta, delta_m, rho, lam, gamma, kappa = theta
        u, eps = y - rho * w @ y - beta * x, z - gamma * x
        xi = f.T @ (u - lam * m @ u - delta * eps - delta_m * m @ eps)
        eta = f.T @ (eps - kappa * m @ eps)
        return -f.shape[1] / 2 * np.log((xi @ xi) * (eta @ eta))

    theta, std_err = parameters(model)
    score = jacobian(gaussian, theta)
    for place, a in ((3, w), (4, m), (6, m)):
        score[place] -= np.trace(f.T @ a @ inv(identity - theta[place] * a) @ f)
    assert model.converged
    assert_allclose(score * std_err, 0, atol=1e-3)
