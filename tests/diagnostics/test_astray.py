"""Fits that go astray say so, and still have a summary."""

import warnings

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse, special
from threadpoolctl import threadpool_info, threadpool_limits

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._estimators.solver import Point, maximise
from spreg_endog._linalg.spectrum import Spectrum

from ..dense import full, stack
from ..helpers import (
    FITS,
    among,
    call,
    every_model,
    groups,
    ignoring,
    lattice,
    run,
    table,
)

quiet = ignoring("ignore::spreg_endog.SpregEndogWarning")


@pytest.fixture(scope="module")
def ring():
    """Three ahead and three behind, whose eigenvalues are known."""
    n, steps = 2500, np.array([-3, -2, -1, 1, 2, 3])
    rows = np.repeat(np.arange(n), 6)
    w = sparse.csr_array(
        (np.full(6 * n, 1 / 6), (rows, (rows + np.tile(steps, n)) % n))
    )
    values = np.cos(2 * np.pi * np.outer(np.arange(n), steps) / n).mean(axis=1)
    x, z, e = np.random.default_rng(0).normal(size=(3, n))
    y = sparse.linalg.spsolve((sparse.identity(n) + 1.3 * w).tocsc(), 1 + x + z + e)
    return (y, x, z, w), values


def test_a_bound_on_the_spectrum_is_not_the_spectrum(ring):
    (y, x, z, w), values = ring
    q = np.linalg.qr(stack(np.ones(len(y)), x, z))[0]
    a, b = (v - q @ (q.T @ v) for v in (y, w @ y))

    def loss(rho):
        return (
            len(y) * np.log(np.linalg.norm(a - rho * b))
            - np.log(1 - rho * values).sum()
        )

    best = optimize.minimize_scalar(loss, bounds=(-2.2, 0.9), options={"xatol": 1e-9})
    model = se.ML_Endog_W(y, x, z, w)
    assert model.rho == pytest.approx(best.x, abs=1e-6)
    assert model.rho_bounds[0] == pytest.approx(1 / values.min(), rel=1e-4)


@quiet
def test_an_end_of_the_spectrum_that_cannot_be_found_is_not_made_up(ring, monkeypatch):
    monkeypatch.setattr(Spectrum, "_arnoldi", lambda *_, **__: None)
    model = se.ML_Endog_W(*ring[0])
    assert np.isnan(model.rho_bounds[0])
    assert not model.converged
    assert "could not be found" in " ".join(model.summary.split())


def test_a_search_that_stops_on_a_bound_has_not_converged():
    def objective(x):
        # The curvature explodes at the bound, so the last steps look tiny.
        if x[0] >= 1:
            return None
        return Point(
            x, x[0], np.ones(1), -np.ones((1, 1)) / (1.001 - x[0]) ** 0.5 * 1e-3, None
        )

    best, converged = maximise(objective, np.zeros(1), 1e-7)
    assert (best.x[0], converged) == (pytest.approx(1), False)


def test_an_index_that_runs_off_warns_and_keeps_a_valid_test():
    w, rng = lattice(20), np.random.default_rng(0)
    z, x = np.arange(400) % 3 == 0, rng.normal(size=400)
    psi = np.where(z, 0.7, 0.15)[:, None]
    y = np.linalg.solve(np.eye(400) - psi * full(w), 1 + 2 * x + rng.normal(size=400))
    with pytest.warns(se.IdentificationWarning, match="diverges"):
        model = se.ML_EHSAR(y, x, z, w, endogenous=False)
    assert model.heterogeneity_test("wald").pvalue > 0.5
    assert model.heterogeneity_test().pvalue < 1e-6
    assert "Heterogeneity (score)" in model.summary


@quiet
@among("het", "many_iv")
def test_a_variable_that_instruments_itself_warns(fit):
    data = table()
    with pytest.warns(se.IdentificationWarning, match="cannot instrument itself"):
        model = run(fit, data, q=data[["q1"]].assign(mix=data.z - data.a))
    assert "DIAGNOSTICS" in model.summary


@among("2siv", "ml", "ehsar")
def test_a_control_cannot_come_from_z_itself(fit):
    data = table()
    with pytest.raises(ValueError, match="cannot instrument itself"):
        run(fit, data, q=data[["q1", "z"]])


@quiet
@among("ml", "copula_ml", "gmm")
def test_dummies_that_bias_rho_warn(fit):
    labels, w = groups(np.tile([3, 5, 7, 9], 10))
    data = table(w)
    x = data[["a", "b"]].assign(group=pd.Categorical(labels))
    with pytest.warns(se.FixedEffectsWarning, match="biased down"):
        run(fit, data, w, x=x)
    noise = np.random.default_rng(0).normal(size=(w.n, 12))
    harmless = run(fit, data, w, x=np.hstack([data[["a", "b"]], noise]))
    assert not any("FixedEffects" in text for text in harmless.warnings)


@quiet
@ignoring("ignore::RuntimeWarning")
def test_a_statistic_with_no_variance_is_left_out_with_its_reason():
    labels, w = groups([6] * 24)
    data = table(w)
    model = run(
        FITS["ml"], data, w, x=data[["a", "b"]].assign(g=pd.Categorical(labels))
    )
    left_out = " ".join(model.summary.split("Left out, ")[1].split())
    assert "First-stage dependence: z: these data leave it no positive" in left_out


@every_model
def test_a_failure_in_one_statistic_leaves_the_rest_of_the_summary(fit, monkeypatch):
    def fail(*_, **__):
        raise MemoryError("too large")

    model = run(fit, table())
    monkeypatch.setattr("spreg_endog._diagnostics.normality.jarque_bera", fail)
    monkeypatch.setattr("spreg_endog._report.summary_writer.average", fail)
    assert "Left out, normality_test: too large" in model.summary
    assert "Left out, impacts: too large" in model.summary
    assert "Heteroskedasticity" in model.summary
    assert model.diagnostics().attrs["left_out"] == {"normality_test": "too large"}


@pytest.mark.parametrize("method", ["iv", "ml"])
def test_the_copula_bootstrap_is_centred_when_a_dummy_explains_much_of_z(method):
    rng, w = np.random.default_rng(0), lattice(30)
    south, x, u = rng.integers(0, 2, 900), *rng.normal(size=(2, 900))
    scores = 0.4 * x + 1.2 * south + 0.7 * u
    z = -special.log_ndtr(-(scores - scores.mean()))
    shock = x + z + south + 0.6 * u**2 + rng.normal(size=900)
    y = np.linalg.solve(np.eye(900) - 0.3 * full(w), shock)
    model = se.Copula_SAR(y, stack(x, south), z, w, z_in_x=True, method=method)
    frame = model.bootstrap(80, progress=False).to_frame()
    assert (abs(frame.bias) < 0.5 * frame.std_err).all()


@quiet
def test_a_bootstrap_far_off_centre_warns():
    model = call(
        FITS["many_iv"], dgp.many_iv(corr=0.9, seed=0), w_lags=8, bias_correct=False
    )
    with pytest.warns(se.BootstrapWarning, match="centred away"):
        model.bootstrap(40, progress=False)


def test_a_threaded_bootstrap_leaves_the_process_as_it_was():
    model = call(FITS["2siv"], dgp.endog_w(100, seed=0))
    with threadpool_limits(2), joblib.parallel_config(backend="threading"):
        before = list(warnings.filters), threadpool_info()
        threaded = model.bootstrap(60, n_jobs=2, progress=False)
        assert (list(warnings.filters), threadpool_info()) == before
    assert threaded.draws.equals(model.bootstrap(60, progress=False).draws)
