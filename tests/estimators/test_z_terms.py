"""These tests compare z's spline and slopes with the same columns given as x."""

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import spreg_endog as se

from ..dense import errors, full, jacobian, projector, stack
from ..helpers import FITS, among, ignoring, lattice, neighbours, run, table

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")
N = 144
W = se.economic_weights(lattice(), table().z, floor=0.5)
DATA = table(W)
DATA["y"] += np.linalg.solve(
    np.eye(N) - 0.4 * full(W), np.sin(DATA.z) + 0.3 * DATA.a * DATA.z
)
X = DATA[["a", "b"]]
takes_spline = among("ml", "2siv", "g2siv", "gmm", "ehsar")


def truncated_powers(z, knots):
    """Return a natural spline's terms beyond the line, from truncated cubes."""
    cubes = (z[:, None] - knots).clip(0) ** 3
    d = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return d[:, :-1] - d[:, -1:]


def terms(z, count=3):
    z = np.asarray(z)
    return truncated_powers(z, np.quantile(DATA.z, np.linspace(0, 1, count + 2)))


def test_without_q_it_is_the_lag_model_with_those_regressors():
    model = run(FITS["ml"], DATA, W, q=None, z_spline=3, z_slopes=True)
    by_hand = stack(X, DATA.z, terms(DATA.z), X.mul(DATA.z, axis=0))
    plain = se.ML_Endog_W(DATA.y, by_hand, None, W)
    assert model.name_x[3:9] == [
        *(f"spline{j}_z" for j in (1, 2, 3)),
        "a:z",
        "b:z",
        "control_z",
    ]
    assert model.rho == pytest.approx(plain.rho, abs=1e-6)
    assert model.std_err[-1] == pytest.approx(plain.std_err[-1], rel=1e-5)
    assert_allclose(model.xi, plain.xi, atol=1e-5)


def test_with_a_filter_the_line_is_still_spanned():
    options = {"m": "links", "z_lag": False}
    model = run(FITS["ml"], DATA, W, q=None, z_spline=3, **options)
    assert "control_M_z" in model.name_x
    filtered = DATA.z - model.lam * full(lattice()) @ DATA.z
    assert abs(filtered @ model.xi[:, 0]) < 1e-5


@takes_spline
def test_with_q_z_is_a_regressor(fit):
    model = run(fit, DATA, W, z_spline=2)
    assert model.name_x[3:6] == ["z", "spline1_z", "spline2_z"]
    assert model.impacts().index.tolist() == ["a", "b", "z"]
    assert model.bootstrap(3, progress=False).draws.shape == (3, model.k)


def test_two_stage_instruments_the_terms_by_themselves():
    model = run(FITS["2siv"], DATA, W, q=None, z_spline=3)
    y, w = DATA.y.to_numpy(), full(W)
    given = stack(X, DATA.z, terms(DATA.z))
    design = stack(np.ones(N), given, w @ y)
    fitted = projector(stack(np.ones(N), given, w @ given)) @ design
    assert model.rho == pytest.approx((inv(fitted.T @ fitted) @ fitted.T @ y)[-1])


@among("ml", "g2siv")
def test_the_units_of_z_do_not_matter(fit):
    model = run(fit, DATA, W, z_spline=4, z_slopes=True)
    other = run(
        fit, DATA.assign(z=1e3 * DATA.z + 1e5), W.sparse, z_spline=4, z_slopes=True
    )
    assert other.rho == pytest.approx(model.rho, abs=1e-6)
    assert_allclose(other.impacts().loc["a"], model.impacts().loc["a"], rtol=1e-5)


@among("ml", "g2siv", "copula_ml", "copula_iv")
@ignoring("ignore::spreg_endog.IdentificationWarning")
@pytest.mark.parametrize("slx_lags", [0, 1])
def test_impacts_give_each_unit_its_own_slope(fit, slx_lags):
    model = run(fit, DATA, W, z_slopes=True, slx_lags=slx_lags)
    centred, w = (DATA.z - DATA.z.mean()).to_numpy(), full(W)

    def by_unit(betas):
        b = pd.Series(betas, model.name_x)
        direct = np.diag(b["a"] + b["a:z"] * centred) + b.get("W_a", 0) * w
        effects = inv(np.eye(N) - b["W_y"] * w) @ direct
        return np.array([effects.diagonal(), effects.sum(axis=1)])

    betas = model.betas[:, 0]
    slopes = jacobian(lambda b: by_unit(b).mean(axis=1), betas)
    for impacts in (model.impacts(), model.marginal_impacts()):
        assert_allclose(
            impacts.loc["a", ["direct", "total"]], by_unit(betas).mean(axis=1)
        )
        std_err = impacts.loc["a", ["direct_se", "total_se"]]
        assert_allclose(std_err, errors(slopes @ model.vm @ slopes.T), rtol=1e-4)
    assert_allclose(model.unit_impacts("a")[["direct", "total"]].T, by_unit(betas))


def test_the_marginal_impact_of_z_is_the_slope_of_the_prediction():
    model = run(FITS["ml"], DATA, lattice(), z_spline=3, z_slopes=True)
    up, down = (model.predict(z=DATA.z + step, w=lattice()) for step in (1e-5, -1e-5))
    total = model.marginal_impacts().total["z"]
    assert total == pytest.approx((up - down).mean() / 2e-5, rel=1e-6)


def test_the_curve_goes_on_as_a_line():
    model = run(FITS["ml"], DATA, lattice(), z_spline=3)
    a, b, c = (model.predict(z=DATA.z + far, w=lattice()) for far in (50, 60, 70))
    assert_allclose(c - b, b - a)


def test_without_q_a_new_z_is_not_identified():
    model = run(FITS["ml"], DATA, W, q=None, z_spline=3, z_slopes=True)
    assert_allclose(model.predict(X), model.predy_e)
    with pytest.raises(ValueError, match="not identified"):
        model.predict(z=DATA.z + 1, w=W)


@pytest.mark.parametrize(
    "options",
    [
        {"absorb": np.arange(N) // 24},
        {"robust": "cluster", "clusters": np.arange(N) // 2},
        {"m": "links"},
        {"regimes": np.arange(N) % 2},
        {"control_degree": 2},
    ],
    ids=lambda options: next(iter(options)),
)
@among("ml", "g2siv")
@ignoring("ignore::spreg_endog.FewClustersWarning")
def test_with_two_z_and_other_options(fit, options):
    z = DATA[["z"]].assign(v=np.random.default_rng(0).normal(size=N))
    model = run(
        fit, DATA, [W, neighbours(N)], z=z, q=None, z_spline=2, z_slopes=True, **options
    )
    assert {"spline2_v", "b:v", "a:z"} <= set(model.name_x)
    assert abs(model.rho[0] - 0.4) < 3 * model.bse["W1_y"]
    assert abs(model.params["a:z"] - 0.3) < 3 * model.bse["a:z"]
    assert "Left out, impacts" not in model.summary


def test_refusals():
    with pytest.raises(ValueError, match="itself a curve"):
        run(FITS["copula_iv"], DATA, W, z_spline=4)
    with pytest.raises(ValueError, match="z is None"):
        se.ML_Endog_W(DATA.y, X, None, W, z_spline=4)
    with pytest.raises(ValueError, match="no x"):
        se.ML_Endog_W(DATA.y, None, DATA.z, W, z_slopes=True)
    with pytest.raises(ValueError, match="6 distinct values of 'z'"):
        se.ML_Endog_W(DATA.y, X, DATA.z.round().clip(-1, 1), lattice(), z_spline=4)
    with pytest.raises(ValueError, match="z_spline must be an integer"):
        se.ML_Endog_W(DATA.y, X, DATA.z, W, z_spline=True)
