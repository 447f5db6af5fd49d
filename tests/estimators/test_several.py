"""These tests cover several lag matrices, and models without z."""

import numpy as np
import pandas as pd
import pytest
import spreg
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize

import spreg_endog as se
from spreg_endog import dgp

from ..dense import errors, full, hessian, jacobian, projector, stack
from ..dense.panel import remover
from ..helpers import (
    FITS,
    LARGE,
    among,
    assert_same,
    ignoring,
    lattice,
    neighbours,
    network,
    quietly,
    run,
    table,
    using_thresholds,
)

N = 144
BOTH = ["unit", "period"]
DATA = table()
FIRST, SECOND = se.economic_weights(lattice(), DATA.z, floor=0.5), neighbours(N)
takes_several = among("ml", "2siv", "g2siv", "gmm", "copula_iv", "copula_ml")


def redrawn(frame, matrices, rho, lam=0.0, m=None):
    """Return the frame with a y that follows these matrices."""
    n, rng = len(frame), np.random.default_rng(2)
    error = 0.5 * (frame.z - frame.q1 - frame.q2 - frame.b) + rng.normal(size=n)
    if lam:
        error = np.linalg.solve(np.eye(n) - lam * full(m), error)
    s = np.eye(n) - np.tensordot(rho, [full(w) for w in matrices], 1)
    return frame.assign(y=np.linalg.solve(s, 1 + 3 * frame.a - 2 * frame.b + error))


TWO = redrawn(DATA, [FIRST, SECOND], [0.3, 0.2])


def loglik(frame, matrices, m=None):
    """Return the concentrated likelihood of (beta, delta, rho, any lambda, Gamma)."""
    y, z, n = frame.y.to_numpy(), frame.z.to_numpy(), len(frame)
    x = stack(np.ones(n), frame[["a", "b"]])
    x2, dense = stack(x, frame[["q1", "q2"]]), np.array([full(w) for w in matrices])

    def value(theta):
        sizes = [3, 1, len(dense), m is not None]
        beta, delta, rho, lam, gamma = np.split(theta, np.cumsum(sizes))
        s = np.eye(n) - np.tensordot(rho, dense, 1)
        b = np.eye(n) - (lam[0] * full(m) if len(lam) else 0)
        eps = z - x2 @ gamma
        xi = b @ (s @ y - x @ beta) - delta * eps
        logdet = np.linalg.slogdet(s)[1] + np.linalg.slogdet(b)[1]
        squares = np.log(xi @ xi / n) + np.log(eps @ eps / n)
        return logdet - n / 2 * squares - n * (1 + np.log(2 * np.pi))

    return value


def parameters(model):
    return np.append(model.betas, model.first_stage.betas)


@pytest.mark.parametrize(
    "rho", [[0.3, 0.2], [0.6, -0.5], [0.55, 0.43], [0.2, 0.2, 0.3]], ids=str
)
def test_the_likelihood_is_the_dense_one(rho):
    matrices = [FIRST, SECOND, network(N)][: len(rho)]
    frame = redrawn(DATA, matrices, rho)
    model, dense = run(FITS["ml"], frame, matrices), loglik(frame, matrices)
    theta = parameters(model)
    std_err = errors(inv(-hessian(dense, theta, 2e-5)))
    assert model.name_x[-len(rho) :] == [f"W{j + 1}_y" for j in range(len(rho))]
    assert model.logll == pytest.approx(dense(theta), abs=1e-5)
    assert_allclose(jacobian(dense, theta, 1e-6) * std_err, 0, atol=2e-3)
    assert_allclose(model.std_err, std_err[: model.k], rtol=2e-3)
    assert_allclose(model.rho, rho, atol=4 * model.std_err[-1])


def test_with_a_dependent_error():
    frame = redrawn(DATA, [FIRST, SECOND], [0.3, 0.2], 0.5, lattice())
    model = run(FITS["ml"], frame, [FIRST, SECOND], m="links", z_lag=False)
    dense = loglik(frame, [FIRST, SECOND], lattice())
    best = optimize.minimize(lambda t: -dense(t), parameters(model) + 0.02)
    assert model.logll == pytest.approx(-best.fun, abs=1e-5)
    std_err = errors(inv(-hessian(dense, parameters(model))))
    assert_allclose(model.std_err, std_err[: model.k], rtol=1e-3)


def test_with_effects_it_is_the_root_of_the_recentred_score():
    groups = np.arange(N) // 12
    model = run(FITS["ml"], TWO, [FIRST, SECOND], absorb=groups, q=None)
    (q, df), y = remover(groups), TWO.y.to_numpy()
    dense = np.array([full(FIRST), full(SECOND)])
    beyond = q - projector(q @ TWO[["a", "b", "z"]].to_numpy())

    def score(rho):
        s = np.eye(N) - np.tensordot(rho, dense, 1)
        e = beyond @ s @ y
        return dense @ y @ e * df / (e @ e) - [np.trace(q @ w @ inv(s)) for w in dense]

    assert_allclose(model.rho, optimize.root(score, [0.3, 0.2]).x, atol=1e-6)
    slope = -jacobian(score, model.rho)
    assert_allclose(model.std_err[-2:], errors(inv(slope)), rtol=0.01)
    # No function has these scores as its gradient.
    assert model.logll is None


def test_two_stage_least_squares_on_products_of_the_matrices():
    model = se.GM_Endog_W(
        TWO.y, TWO[["a", "b"]], None, [FIRST, SECOND], method="2siv", w_lags=2
    )
    y, x, (a, b) = (
        TWO.y.to_numpy(),
        TWO[["a", "b"]].to_numpy(),
        map(full, [FIRST, SECOND]),
    )
    lags = [w @ x for w in (a, b, a @ a, a @ b, b @ a, b @ b)]
    design = stack(np.ones(N), x, a @ y, b @ y)
    fitted = projector(stack(np.ones(N), x, *lags)) @ design
    betas = inv(fitted.T @ fitted) @ fitted.T @ y
    assert_allclose(model.betas[:, 0], betas, atol=1e-9)
    vm = np.mean((y - design @ betas) ** 2) * inv(fitted.T @ fitted)
    assert_allclose(model.vm, vm, atol=1e-9)


@takes_several
def test_the_order_and_the_scale_of_the_matrices_do_not_matter(fit):
    model = run(fit, TWO, {"alike": FIRST, "near": SECOND})
    other = run(fit, TWO, {"near": SECOND.sparse * 4, "alike": FIRST})
    scale = pd.Series({"near_y": 4.0}).reindex(model.name_x, fill_value=1.0)
    assert_allclose(other.params[model.name_x] * scale, model.params, atol=1e-5)
    assert_allclose(other.bse[model.name_x] * scale, model.bse, rtol=1e-4)


@takes_several
def test_a_list_of_one_is_the_plain_model(fit):
    assert_same(run(fit, TWO, [FIRST]), run(fit, TWO, FIRST))


@among("ml", "g2siv")
@ignoring("ignore::spreg_endog.WeakInstrumentWarning")
@pytest.mark.parametrize("slx_lags", [0, 1, 2])
def test_impacts_are_the_dense_ones(fit, slx_lags):
    second = se.normalize_weights(neighbours(N).sparse + network(N).sparse, "spectral")
    model = run(fit, TWO, [FIRST, second], slx_lags=slx_lags)
    dense = np.array([full(FIRST), full(second)])
    places = [model.name_x.index(v) for v in ["a", "W_a", "W2_a"][: 1 + slx_lags]]

    def by_unit(betas):
        lags = [np.linalg.matrix_power(dense[0], s) for s in range(1 + slx_lags)]
        s = np.eye(N) - np.tensordot(betas[-2:], dense, 1)
        effects = inv(s) @ np.tensordot(betas[places], lags, 1)
        return np.array([effects.diagonal(), effects.sum(axis=1)])

    betas, table = model.betas[:, 0], model.impacts().loc["a"]
    slopes = jacobian(lambda b: by_unit(b).mean(axis=1), betas)
    assert_allclose(table[["direct", "total"]], by_unit(betas).mean(axis=1), rtol=1e-6)
    std_err = errors(slopes @ model.vm @ slopes.T)
    assert_allclose(table[["direct_se", "total_se"]], std_err, rtol=1e-4)
    units = model.unit_impacts("a")[["direct", "total"]]
    assert_allclose(units.T, by_unit(betas), rtol=1e-6)


def test_a_profile_interval_ends_where_the_ratio_does():
    model, dense = run(FITS["ml"], TWO, [FIRST, SECOND]), loglik(TWO, [FIRST, SECOND])
    others = np.delete(parameters(model), 5)
    for end in model.profile_interval("W2_y"):
        best = optimize.minimize(lambda t, v=end: -dense(np.insert(t, 5, v)), others)
        assert 2 * (model.logll + best.fun) == pytest.approx(3.8415, abs=0.01)


def test_the_sandwich_is_near_the_hessian_under_normal_errors():
    plain, model = (
        run(FITS["ml"], TWO, [FIRST, SECOND], robust=kind) for kind in (None, "qml")
    )
    assert_allclose(model.std_err, plain.std_err, rtol=0.25)
    assert not np.allclose(model.std_err, plain.std_err, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("path", ["exact", "approx", "no factors"])
def test_large_problems_keep_to_the_bound(path):
    first = lattice(40)
    matrices = [first, neighbours(1600) if path == "exact" else network(1600)]
    frame = redrawn(table(first), matrices, [0.4, 0.2])
    exact = run(FITS["ml"], frame, matrices, logdet="exact")
    impacts = exact.impacts(method="exact")
    changes = {"path": "exact" if path == "exact" else "approx"}
    if path == "no factors":
        changes["memory"] = 32 * 100**2
    with using_thresholds(**LARGE | changes):
        model = run(FITS["ml"], frame, matrices)
        assert (
            "stochastic trace" in " ".join(model.summary.split())
        ) or path == "exact"
        assert_same(model, exact, 0.02)
        moved = (model.impacts() - impacts).direct / impacts.direct_se
    assert_allclose(moved, 0, atol=0.03)


def test_time_lags_of_each_matrix():
    sample = dgp.panel(25, 6, rho=0.1, gamma=0.3, seed=0)
    index = sample.y.index
    second = se.panel_weights(neighbours(25), index)
    model = se.ML_Endog_W(
        sample.y, sample.x, None, [sample.w, second], absorb=BOTH, time_lag=True
    )
    assert model.name_x == ["x", "L_y", "LW1_y", "LW2_y", "W1_y", "W2_y"]
    unit, period = (index.get_level_values(j).to_numpy() for j in (0, 1))
    shift, keep = (
        1.0 * ((unit[:, None] == unit) & (period[:, None] == period + 1)),
        period > 0,
    )
    a, b = full(sample.w), full(second)
    lags = np.array([shift, shift @ a, shift @ b, a, b])
    design = stack(sample.x, *(lags @ sample.y.to_numpy()))[keep]
    (q, df), lags = remover(unit[keep], period[keep]), lags[:, keep][:, :, keep]

    def score(betas):
        e = q @ (sample.y.to_numpy()[keep] - design @ betas)
        inverse = inv(np.eye(keep.sum()) - np.tensordot(betas[1:], lags, 1))
        traces = [0, *(np.trace(q @ lag @ inverse) for lag in lags)]
        return design.T @ e * df / (e @ e) - traces

    assert_allclose(score(model.betas[:, 0]) * model.std_err, 0, atol=1e-4)
    beta, gamma, *spatial = model.betas[:, 0]
    long_run = beta / (1 - gamma - sum(spatial))
    assert model.impacts(horizon="long").total["x"] == pytest.approx(long_run)


def test_without_z_it_is_spregs_lag_model():
    y, x, w = DATA[["y"]].to_numpy(), DATA[["a", "b"]].to_numpy(), lattice()
    theirs, model = quietly(spreg.ML_Lag, y, x, w), se.ML_Endog_W(y, x, None, w)
    assert_allclose(model.betas, theirs.betas, atol=1e-6)
    assert model.logll == pytest.approx(float(np.ravel(theirs.logll)[0]))
    assert model.aic == pytest.approx(float(np.ravel(theirs.aic)[0]))
    # spreg's standard errors come from the expected Hessian, and ours the observed.
    assert_allclose(model.std_err, theirs.std_err, rtol=0.03)
    assert model.first_stage is None


def test_without_z_it_is_spregs_panel_model():
    sample, w = dgp.panel(49, 5, corr=0, seed=0), lattice(7)
    frame = sample.to_frame().swaplevel().sort_index()
    theirs = quietly(
        spreg.Panel_FE_Lag, frame[["y"]].to_numpy(), frame[["x"]].to_numpy(), w
    )
    weights = se.panel_weights(w, sample.y.index)
    model = se.ML_Endog_W.from_formula("y ~ x | unit", sample.to_frame(), weights)
    assert_allclose(model.betas, theirs.betas, atol=1e-6)


@among("ml", "2siv", "g2siv", "gmm")
@pytest.mark.parametrize(
    "options",
    [{}, {"m": "links"}, {"absorb": BOTH}, {"slx_lags": 1}, {"robust": "white"}],
    ids=lambda options: "".join(options),
)
@pytest.mark.filterwarnings("ignore:rho is weakly identified in this Durbin model")
def test_without_z_takes_the_other_options(fit, options):
    sample = dgp.panel(49, 4, corr=0, seed=0)
    weights = se.panel_weights(lattice(7), sample.y.index)
    shock = sample.x.x + np.random.default_rng(0).normal(size=196) / 2
    y = pd.Series(
        np.linalg.solve(np.eye(196) - 0.4 * full(weights), shock), shock.index
    )
    model = fit(y, sample.x, None, weights, **options)
    assert abs(model.rho - 0.4) < 3 * model.bse["W_dep_var"]
    assert "control" not in model.summary
    assert model.diagnostics().attrs["left_out"] == {}
    assert model.bootstrap(3, progress=False).draws.shape == (3, model.k)
