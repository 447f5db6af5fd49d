"""Wz as a regressor: z's name in slx_vars."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog._intervals.rebuild import Rebuilder
from spreg_endog._intervals.resample import Resampler

from ..dense import full
from ..helpers import FITS, among, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
LINKS = lattice(8)
DURBIN = {"slx_lags": 1, "slx_vars": ["a", "z"]}


def economic(z):
    return se.economic_weights(LINKS, z, floor=0.3)


@cache
def sample(noise=1.0):
    """Data in which Wz has the coefficient 2."""
    w = economic(table(LINKS)["z"])
    frame = table(w, noise=noise)
    frame["y"] += np.linalg.solve(np.eye(64) - 0.4 * full(w), 2 * full(w) @ frame["z"])
    return frame, w


@among("2siv", "g2siv", "gmm", "ml", "copula_iv", "copula_ml")
def test_a_lag_of_z_is_recovered_from_data_with_little_noise(fit):
    model = run(fit, *sample(1e-3), **DURBIN)
    assert model.name_x[:5] == ["CONSTANT", "a", "b", "W_a", "W_z"]
    assert_allclose(model.params[["W_a", "W_z", "W_y"]], [0, 2, 0.4], atol=2e-3)


def test_two_stage_iv_equals_dense_least_squares():
    frame, w = sample()
    model = run(FITS["2siv"], frame, w, w_lags=1, **DURBIN)
    w = full(w)
    a, z, y = frame[["a", "z", "y"]].to_numpy().T
    x2 = np.column_stack([np.ones(64), frame[["a", "b", "q1", "q2"]]])
    eps = z - x2 @ np.linalg.lstsq(x2, z, rcond=None)[0]
    design = np.column_stack([x2[:, :3], w @ a, w @ z, eps, w @ y])
    h = np.column_stack([x2, z, w @ x2[:, 1:], w @ z, w @ w @ a, w @ w @ z])
    fitted = h @ np.linalg.lstsq(h, design, rcond=None)[0]
    assert_allclose(model.params, np.linalg.lstsq(fitted, y, rcond=None)[0])


def test_without_q_the_likelihood_is_the_durbin_model_with_z_among_x():
    frame, w = sample()
    model = run(FITS["ml"], frame, w, q=None, **DURBIN)
    plain = se.ML_Endog_W(frame["y"], frame[["a", "b", "z"]], None, w, **DURBIN)
    shared = ["W_a", "W_z", "W_y"]
    assert_allclose(
        model.to_frame().loc[shared], plain.to_frame().loc[shared], 1e-4, 1e-7
    )


@pytest.mark.parametrize("z_in_x", [False, True])
def test_impacts_and_predictions_equal_the_dense_ones(z_in_x):
    frame, w = sample()
    # Only the second of two z has lags.
    z = frame[["z"]].assign(other=frame["q1"] + np.sin(np.arange(64)))[["other", "z"]]
    options = {"slx_lags": 2, "slx_vars": "z", "z_in_x": z_in_x}
    model = run(FITS["2siv"], frame, w, z=z, **options)
    b = model.params
    dense = full(w)
    effects = np.linalg.solve(
        np.eye(64) - b["W_y"] * dense,
        b.get("z", 0) * np.eye(64) + b["W_z"] * dense + b["W2_z"] * dense @ dense,
    )
    expected = [effects.trace() / 64, effects.sum() / 64]
    for impacts in (model.impacts(), model.marginal_impacts()):
        assert_allclose(impacts.loc["z", ["direct", "total"]], expected)
    assert ("other" in model.impacts().index) == z_in_x
    step = np.arange(64) % 3
    change = model.predict(z=z.assign(z=z["z"] + step), w=w) - model.predict()
    assert_allclose(change[:, 0], effects @ step, atol=1e-10)


def test_each_regime_has_its_own_lag_of_z():
    frame, w = sample()
    options = {"regimes": np.arange(64) % 2, "z_in_x": True, **DURBIN}
    model = run(FITS["2siv"], frame, w, **options)
    b = model.params
    expected = [(b[f"{r}_z"] + b[f"{r}_W_z"]) / (1 - b["W_y"]) for r in (0, 1)]
    assert_allclose(model.impacts().loc[["0_z", "1_z"], "total"], expected)


def test_the_bootstrap_lags_each_new_z_by_its_new_weights():
    model = run(FITS["2siv"], *sample(1e-6), **DURBIN)
    fitted = model._fitted
    draw = Resampler(fitted.data, fitted.estimate, False, Rebuilder.of(fitted, None))
    new = draw(np.random.default_rng(0))
    z = new.z.values[:, 0]
    a, b = new.x.values.T
    w = full(economic(z))
    assert np.abs(z - model.z[:, 0]).max() > 1
    assert_allclose(new.y - 0.4 * w @ new.y, 1 + 3 * a - 2 * b + 2 * w @ z, atol=1e-4)


@pytest.mark.parametrize("z_in_x", [False, True])
def test_the_exogenous_refit_keeps_the_lag(z_in_x):
    model = run(FITS["2siv"], *sample(), z_in_x=z_in_x, **DURBIN)
    assert set(model.refit(z=None).name_x) == set(model.name_x) - {"control_z"}


def test_a_lag_of_z_is_refused_where_it_would_be_wrong():
    frame, w = sample()
    with pytest.raises(ValueError, match="in yend, so its lag is endogenous"):
        run(FITS["het"], frame, w, **DURBIN)
    with pytest.raises(ValueError, match=r"one of \['a', 'b', 'z'\]"):
        run(FITS["2siv"], frame, w, slx_lags=1, slx_vars="Z")
    with pytest.raises(ValueError, match="lag of z among the regressors"):
        run(FITS["2siv"], frame, w, **DURBIN).anderson_rubin_set()
    s = se.dgp.panel(periods=4, w=lattice(4), seed=0)
    with pytest.raises(ValueError, match="time_lag='system', W_z"):
        se.GM_Endog_W(s.y, s.x, s.z, s.w, time_lag="system", slx_lags=1, slx_vars="z")


def test_a_dynamic_panel_has_the_lag_in_its_long_run():
    s = se.dgp.panel(periods=6, w=lattice(5), gamma=0.3, seed=0)
    model = se.GM_Endog_W(s.y, s.x, s.z, s.w, time_lag=True, slx_lags=1, slx_vars="z")
    b = model.params
    assert list(b.index[2:5]) == ["L_y", "LW_y", "W_z"]
    total = b["W_z"] / (1 - b[["L_y", "LW_y", "W_y"]].sum())
    assert_allclose(model.impacts(horizon="long").loc["z", "total"], total)
    assert_allclose(model.impact_path(60).loc[("z", 60), "total"], total, 1e-4)
