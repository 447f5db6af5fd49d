"""These tests cover lagged z, and time lags with every other option."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._estimators.likelihood import recentred
from spreg_endog._estimators.process import persistence
from spreg_endog._impacts.long_run import impact_path
from spreg_endog._intervals.rebuild import Rebuilder
from spreg_endog._intervals.resample import Resampler

from ..dense import errors, full, jacobian, stack
from ..dense.panel import Model
from ..dense.system import System, forward_instruments, shift_of, two_stage
from ..helpers import (
    FITS,
    assert_same,
    call,
    ignoring,
    lattice,
    neighbours,
    using_thresholds,
)
from ..projection.test_absorb import BOTH, levels
from .test_dependent import parameters

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")

DESIGN = {"rho": 0.3, "gamma": 0.3, "theta": 0.1, "z_past": 0.5, "feedback": 0.2}
SMALL = replace(dgp.panel(16, 6, **DESIGN, seed=0), q=None)
GAPPED = replace(dgp.panel(16, 7, **DESIGN, missing=0.1, seed=0), q=None)
LARGER = dgp.panel(100, 9, **DESIGN, seed=0)
CLUSTERED = {"robust": "cluster", "clusters": "unit"}


def system(sample, fit="ml", **options):
    return call(FITS[fit], sample, **({"absorb": BOTH, "time_lag": "system"} | options))


def misses(model, truth):
    """Return each coefficient's error, in standard errors."""
    table = model.to_frame()
    return ((table.estimate - truth) / table.std_err).dropna().abs()


@pytest.mark.slow
@pytest.mark.parametrize("sample", [SMALL, GAPPED], ids=["balanced", "gaps"])
def test_the_fit_and_its_impacts_match_the_dense_system(sample):
    model, dense = system(sample), System(sample)
    assert model.name_x == ["x", "L_y", "LW_y", "L_z", "control_z", "W_y"]
    assert list(model.first_stage.name_x) == ["x", "L_y", "LW_y", "L_z"]
    theta, std_err = parameters(model)
    through_w = dense.slope_through_w()
    assert_allclose(dense.score(theta, through_w) * std_err, 0, atol=1e-4)
    assert abs(dense.score(theta, 0.0) * std_err).max() > 0.01
    vm = dense.variance(theta, through_w)
    assert_allclose(std_err, errors(vm), rtol=1e-3)

    path = impact_path(model._data, model._fit, 3).loc["x"]
    for table, impacts in (
        (model.impacts(horizon="long"), dense.long_run),
        (path, lambda at: dense.path(at, 3).ravel()),
    ):
        slopes = jacobian(impacts, theta)
        found = table[["direct", "total"]].to_numpy().ravel()
        assert_allclose(found, impacts(theta), rtol=1e-6)
        found = table[["direct_se", "total_se"]].to_numpy().ravel()
        assert_allclose(found, errors(slopes @ vm @ slopes.T), rtol=2e-3)


def test_with_m_it_solves_the_dense_score(monkeypatch):
    # This slope is estimated before the root is sought, so the dense twin is given it.
    monkeypatch.setattr(recentred, "slopes_through_w", lambda *_: np.full((1, 1), 0.2))
    sample = replace(dgp.panel(25, 7, **DESIGN, lam=0.3, kappa=0.4, seed=0), q=None)
    m = se.panel_weights(lattice(5), sample.y.index)
    model, dense = system(sample, m=m), System(sample, full(m))
    theta, std_err = parameters(model)
    assert_allclose(dense.score(theta, 0.2) * std_err, 0, atol=1e-4)


def test_rows_without_lags_are_counted_and_stay_neighbours():
    model = system(GAPPED)
    fitted = levels(GAPPED)[1] > 0
    lacks_lags = ~shift_of(GAPPED).any(axis=1)[fitted]
    assert model._data.past.n_without_lags == lacks_lags.sum() > 0
    assert_allclose(model._fit.xi[lacks_lags], 0, atol=1e-9)
    assert_allclose(model._data.wy.values[:, 0], (full(GAPPED.w) @ GAPPED.y)[fitted])
    moved = GAPPED.x.copy()
    moved.iloc[np.flatnonzero(fitted)[lacks_lags]] += 5.0
    assert_same(system(replace(GAPPED, x=moved)), model)
    assert_allclose(model.predict(GAPPED.x, GAPPED.w), model.predy_e)
    with pytest.raises(ValueError, match="constant=False"):
        system(GAPPED, absorb=None, constant=False)


def test_without_z_it_is_the_plain_time_lag():
    sample = replace(SMALL, z=None)
    assert_same(system(sample), system(sample, time_lag=True), 1e-12)


def test_several_z_and_matrices_do_not_depend_on_how_they_are_written():
    s = dgp.panel(36, 7, **DESIGN, seed=1)
    z = s.z.assign(other=s.x.x + np.random.default_rng(0).normal(size=len(s.y)))
    mixed = z @ pd.DataFrame([[2.0, 1.0], [-1.0, 3.0]], z.columns, ["a", "b"])
    second = se.panel_weights(neighbours(36), s.y.index)
    one = system(replace(s, z=z, w={"A": s.w, "B": second}))
    other = system(replace(s, z=mixed, w={"B": second, "A": s.w}))
    shared = ["x", "L_y", "LA_y", "LB_y", "A_y", "B_y"]
    tables = [
        model.to_frame().loc[shared, ["estimate", "std_err"]] for model in (one, other)
    ]
    assert_allclose(*tables, atol=1e-5)
    assert_allclose(*(m.impacts(horizon="long") for m in (one, other)), rtol=1e-3)


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        ("ml", {"robust": "qml"}),
        ("ml", {"robust": "white"}),
        ("ml", CLUSTERED | {"m": "links"}),
        ("ml", {"z_in_x": True, "z_slopes": True, "slx_lags": 1}),
        ("2siv", CLUSTERED),
        ("g2siv", {"m": "links"}),
        ("gmm", {}),
        ("ehsar", {}),
    ],
)
@pytest.mark.slow
def test_every_option_finds_the_truth_and_its_path_ends_at_the_long_run(fit, options):
    model = system(LARGER, fit, **options)
    assert model.converged
    assert misses(model, LARGER.truth).max() < 3
    if fit == "ml" and "robust" in options:
        plain = system(LARGER, m=options.get("m"))
        assert_allclose(model.std_err, plain.std_err, rtol=0.25)
    path = impact_path(model._data, model._fit, 40).xs(40, level="period")
    long_run = model.impacts(horizon="long")
    exact = ["direct", "indirect", "total", "total_se"]
    assert_allclose(path[exact], long_run[exact], rtol=5e-3)
    # The slopes of the direct impacts come from a few probes.
    assert_allclose(path.direct_se, long_run.direct_se, rtol=0.05)


def test_a_static_z_equation_is_far_off_where_z_follows_y():
    sample = dgp.panel(100, 16, rho=0.3, gamma=0.4, z_past=0.5, feedback=0.2, seed=0)
    assert misses(system(sample, time_lag=True), sample.truth)["L_y"] > 5
    assert misses(system(sample), sample.truth)["L_y"] < 3


def test_probes_move_the_fit_little():
    exact = system(LARGER)
    with using_thresholds(exact_entries=0, allow_dense=False, small_rows=0):
        assert_same(system(LARGER), exact, 0.2)


def test_iv_takes_forward_deviations():
    sample = replace(dgp.panel(25, 13, **DESIGN, seed=0), q=None)
    model, d = system(sample, "2siv"), System(sample)
    x = d.x[:, :1]

    def instruments(*columns):
        return d.q @ stack(x, forward_instruments(stack(*columns), 12))

    gamma, of_gamma = two_stage(d.q @ d.z, d.q @ d.x, instruments(d.x))
    eps = d.q @ (d.z - d.x @ gamma)
    design = d.q @ stack(d.x, eps, d.w @ d.y)
    betas, weights = two_stage(d.y, design, instruments(d.x, d.z, d.w @ x, d.w @ d.z))
    xi = d.q @ d.y - design @ betas
    through_gamma = np.vstack([betas[4] * weights @ d.x @ of_gamma, of_gamma])
    vm = through_gamma @ through_gamma.T * (eps @ eps) / d.df
    vm[:6, :6] += weights @ weights.T * (xi @ xi) / d.df
    theta, std_err = parameters(model)
    assert_allclose(theta, np.append(betas, gamma), rtol=1e-6)
    assert_allclose(std_err, errors(vm), rtol=1e-6)
    slopes = jacobian(d.long_run, theta)
    found = model.impacts(horizon="long").loc["x", ["direct_se", "total_se"]]
    assert_allclose(found, errors(slopes @ vm @ slopes.T), rtol=1e-4)


def test_a_varying_psi_solves_the_dense_score():
    sample = dgp.panel(25, 6, rho=0.3, gamma=0.4, seed=0)
    model = system(sample, "ehsar", time_lag=True)
    dense = Model(sample, levels(sample), time_lag=True)
    dense.p = 2
    dense.psi_of = lambda t: t[1] / (1 + np.exp(-t[0] * dense.z))
    theta, std_err = parameters(model)
    assert_allclose(dense.score(theta) * std_err, 0, atol=1e-3)


@pytest.mark.parametrize("fit", ["copula_iv", "copula_ml"])
def test_the_copula_takes_time_lags_but_no_system(fit):
    sample = dgp.panel(100, 9, rho=0.3, gamma=0.4, seed=0)
    found = misses(system(sample, fit, time_lag=True), sample.truth)
    assert found[["x", "L_y", "LW_y", "W_y"]].max() < 3
    with pytest.raises(ValueError, match="no linear recursion"):
        system(sample, fit)


def test_gs2sls_takes_the_same_instruments():
    s = dgp.panel(25, 7, rho=0.3, gamma=0.4, seed=0)
    options = {"w": s.w, "absorb": BOTH, "time_lag": True}
    model = se.GS2SLS_Het(s.y, s.x, error_lag=False, w_lags=1, **options)
    d = System(s)
    regressors = d.x[:, :3]
    strict = stack(d.x[:, 0], d.w @ d.x[:, 0])
    forward = forward_instruments(stack(regressors, strict), 6)
    design = d.q @ stack(regressors, d.w @ d.y)
    betas = two_stage(d.y, design, d.q @ stack(strict, forward))[0]
    assert_allclose(model.betas[:, 0], betas, rtol=1e-6)
    assert list(model.instrument_strength().index) == ["L_y", "LW_y", "W_y"]

    s = dgp.panel(100, 10, rho=0.3, gamma=0.4, lam=0.4, seed=0)
    options |= {"w": s.w, "w_iv": "links"}
    assert misses(se.GS2SLS_Het(s.y, s.x, **options), s.truth).max() < 3
    with pytest.raises(ValueError, match="yend has none"):
        se.GS2SLS_Het(s.y, s.x, **(options | {"time_lag": "system"}))


def test_iv_says_what_it_needs():
    with pytest.raises(ValueError, match="four periods"):
        system(dgp.panel(49, 3, **DESIGN, seed=0), "2siv")
    with pytest.raises(ValueError, match="no instrument is valid"):
        system(LARGER, "2siv", factors=1)


def test_stability_is_that_of_both_equations():
    model = system(SMALL)
    fit, data = model._fit, model._data
    (_, gamma, theta, phi), (_, b, c, a) = fit.beta, fit.stage.table.betas[:, 0]
    w, eye = full(SMALL.w)[16:, 16:], np.eye(80)
    inverse = np.linalg.inv(eye - fit.rho * w)
    transition = np.block(
        [
            [inverse @ (gamma * eye + theta * w), phi * inverse],
            [b * eye + c * w, a * eye],
        ]
    )
    radius = abs(np.linalg.eigvals(transition)).max()
    assert persistence(data, fit) == pytest.approx(radius, rel=1e-6)
    # y's own equation is stable here, but z is not.
    explosive = system(dgp.panel(49, 10, gamma=0.2, z_past=1.2, seed=0), "2siv")
    with pytest.raises(ValueError, match="no long run"):
        explosive.impacts(horizon="long")


def test_a_new_z_reaches_the_next_period():
    model = system(SMALL)
    change = np.random.default_rng(0).normal(size=96)
    moved = model.predict(SMALL.x, SMALL.w, z=SMALL.z.add(change, axis=0))
    s = np.eye(80) - model.rho * full(SMALL.w)[16:, 16:]
    expected = model.betas[3, 0] * change[:80]
    assert_allclose(s @ (moved - model.predy_e)[:, 0], expected, atol=1e-9)


def test_the_bootstrap_redraws_both_equations_and_each_w():
    model = system(SMALL)
    data, fit = model._data, model._fit
    resampler = Resampler(data, fit, False, Rebuilder.of(model._fitted, None))
    new = resampler(np.random.default_rng(0))
    xi, eps = resampler._shocks(np.random.default_rng(0))
    z = SMALL.z.copy()
    z.iloc[16:] = new.z.values
    links = se.panel_weights(lattice(4), z.index)
    y = pd.concat([SMALL.y[:16], pd.Series(new.y, z.index[16:])])
    w = se.economic_weights(links, z, floor=0.1)
    dense = System(replace(SMALL, y=y, z=z, w=w))
    assert_allclose(full(new.w), dense.w)
    found = dense.observed(parameters(model)[0])
    assert_allclose(found, [dense.q @ xi, dense.q @ eps[:, 0]], atol=1e-9)


def test_warnings_of_serial_errors_and_of_a_unit_root():
    def texts(n=100, periods=9, **design):
        model = system(dgp.panel(n, periods, **(DESIGN | design), seed=0))
        return " ".join(model.warnings)

    assert not texts()
    assert "serially correlated" in texts(serial=0.6, gamma=0.1, feedback=0.0)
    # Many units pin z's 0.88 down, which four periods leave too close to one.
    assert "near a unit root" in texts(400, 5, z_past=0.88, feedback=0.0)


@ignoring("ignore::spreg_endog.SpregEndogWarning")
@pytest.mark.parametrize("name", ["2siv", "g2siv", "gmm", "ehsar"])
@pytest.mark.parametrize("serial", [0.0, 0.6])
def test_each_class_warns_of_serial_errors_beside_time_lags(name, serial):
    s = dgp.panel(100, 9, **(DESIGN | {"serial": serial, "gamma": 0.1}), seed=0)
    model = call(FITS[name], s, absorb=BOTH, time_lag="system")
    assert any("serially correlated" in text for text in model.warnings) == bool(serial)
