"""The Anderson-Rubin test and set with instruments="x"."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._intervals.from_x import interval_from_x
from spreg_endog._intervals.neighbourhoods import Partition, kernel_root

from ..dense import arrays, full, projector, stack
from ..dense import from_x as dense
from ..helpers import FITS, among, call, groups, hub, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def links(w):
    return (w != 0) / (w != 0).sum(axis=1, keepdims=True)


def from_x(model, rho=0.1):
    return model.anderson_rubin_test({"rho": rho}, instruments="x")


def ends(model, level=0.95):
    return model.anderson_rubin_set(level, instruments="x").to_frame().to_numpy()


def assert_matches(model, expected):
    test = from_x(model)
    assert (test.statistic, test.df_resid) == pytest.approx(expected[:2], rel=1e-5)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("z_in_x", [False, True])
@pytest.mark.parametrize("slx_lags", [0, 1])
def test_a_control_function_fit_matches_the_dense_twin(slx_lags, z_in_x, weighted):
    s = dgp.endog_w(144, lam=0.4, kappa=0.5, n_q=1, z_in_x=z_in_x, seed=1)
    y, x, z, q, w = arrays(s)
    roots = np.linspace(1, 2, 144) if weighted else np.ones(144)
    options = {"slx_lags": slx_lags, "z_in_x": z_in_x, "m": "links"}
    model = call(FITS["2siv"], s, weights=roots**2 if weighted else None, **options)
    m, x2 = links(w), stack(np.ones(144), x, q)
    eps = z[:, 0] - x2 @ np.linalg.lstsq(roots[:, None] * x2, roots * z[:, 0])[0]
    delta = model.params.filter(like="control")
    control = (stack(eps, m @ eps), x2, eps, *delta, model.first_stage.kappa[0])
    expected = dense.statistic(
        0.1, y, stack(np.ones(144), x, *[w @ x] * slx_lags), w, m, model.rho,
        model.params["lambda"], others=[q, *[z] * z_in_x], control=control, roots=roots,
    )  # fmt: skip
    assert_matches(model, expected)


def test_a_smoother_x_gets_a_wider_kernel():
    radii = []
    for x_rho in (-0.5, 0.95):
        s = dgp.heteroskedastic(w=lattice(20), lam=0.3, x_rho=x_rho, seed=0)
        y, x, *_, w = arrays(s)
        model = se.GS2SLS_Het(s.y, s.x, w=s.w)
        lam = model.params["lambda"]
        expected = dense.statistic(0.1, y, stack(np.ones(400), x), w, w, model.rho, lam)
        assert_matches(model, expected)
        radii.append(expected[2])
    assert 1 == radii[0] < radii[1]


def test_w_iv_takes_the_place_of_an_endogenous_w():
    s = dgp.flows(144, lam=0.3, seed=0)
    y, x, *_, w = arrays(s)
    model = se.GS2SLS_Het(s.y, s.x, w=s.w, w_iv="links")
    m, lam, x = links(w), model.params["lambda"], stack(np.ones(144), x)
    assert_matches(model, dense.statistic(0.1, y, x, w, m, model.rho, lam, w_iv=m))


@pytest.mark.parametrize("time_lag", [False, True])
def test_a_clustered_panel_matches_the_dense_twin(time_lag):
    s = dgp.panel(w=lattice(12), periods=4, gamma=0.3, seed=0)
    y, x, *_, w = arrays(s)
    unit, period = (s.y.index.get_level_values(j).to_numpy() for j in (0, 1))
    options = {"absorb": "unit", "robust": "cluster", "clusters": "unit"}
    model = se.ML_Endog_W(s.y, s.x, None, s.w, time_lag=time_lag, **options)
    shift = 1.0 * ((unit[:, None] == unit) & (period[:, None] == period + 1))
    rows = period >= time_lag
    both, units = np.ix_(rows, rows), pd.get_dummies(unit[rows]).to_numpy(float)
    past = {"shift": shift[both], "time_lags": [(shift @ v)[rows] for v in (y, w @ y)]}
    expected = dense.statistic(
        0.1, y[rows], x[rows], w[both], w[both], model.rho, effects=units,
        clusters=units, **(past if time_lag else {}),
    )  # fmt: skip
    assert expected[2] > 0
    assert_matches(model, expected)


@among("2siv", "g2siv", "gmm", "ml", "copula_iv", "copula_ml")
def test_the_set_ends_where_the_test_starts_to_reject(fit):
    model = run(fit, table(), q=None, m="links")
    [(low, high)] = ends(model, 0.9)
    assert [from_x(model, end).pvalue for end in (low, high)] == pytest.approx(
        [0.1, 0.1], abs=1e-4
    )
    assert from_x(model, (low + high) / 2).pvalue > 0.1


def test_row_order_origins_and_units_change_nothing():
    s = dgp.endog_w(144, lam=0.4, x_rho=0.8, seed=2)
    y, x, z, _, w = arrays(s)
    regimes = np.arange(144) % 2
    options = {"m": "links", "z_spline": 2}
    first = se.ML_Endog_W(y, x, z, s.w.sparse, regimes=regimes, **options)
    order = np.random.default_rng(0).permutation(144)
    changed = (1e3 * y[order] + 5, 7 - 1e-3 * x[order], 3 * z[order] + 1)
    w = sparse.csr_array(w[np.ix_(order, order)])
    second = se.ML_Endog_W(*changed, w, regimes=regimes[order], **options)
    assert from_x(second).statistic == pytest.approx(from_x(first).statistic, rel=1e-5)


def test_the_strength_is_a_robust_first_stage_f():
    """Every pair is linked, so there is no kernel, and the F is White's with HC2."""
    rng = np.random.default_rng(0)
    flows = rng.uniform(size=(80, 80)) ** 20 * (1 - np.eye(80))
    w = se.normalize_weights(sparse.csr_array(flows))
    frame, matrix = table(w), full(w)
    model = se.ML_Endog_W(frame.y, frame[["a"]], None, w)
    x, wy = stack(np.ones(80), frame.a), matrix @ frame.y
    maker = np.eye(80) - projector(x)
    h = maker @ matrix @ np.linalg.solve(np.eye(80) - model.rho * matrix, frame.a)
    e = wy - projector(stack(x, h)) @ wy
    expected = (h @ wy) ** 2 / np.sum((h * e) ** 2 / maker.diagonal())
    report = interval_from_x(model._fitted)
    assert report.strength == pytest.approx(expected)
    assert report.found.intervals == model.anderson_rubin_set(instruments="x").intervals


def test_an_irrelevant_x_is_usually_reported_as_weak():
    y, w, rng = table().y, lattice(), np.random.default_rng(0)
    reasons = []
    for _ in range(10):
        model = se.GS2SLS_Het(y, rng.normal(size=(144, 1)), w=w)
        report = interval_from_x(model._fitted)
        low, high = model.anderson_rubin_set(instruments="x").limits["W_y"]
        is_open = min(from_x(model, low).pvalue, from_x(model, high).pvalue) > 0.05
        assert (report.found is None) == is_open
        reasons.append(report.reason)
    assert sum("too weak" in reason for reason in reasons) > 5


def _in_groups(frame):
    labels, w = groups([12] * 12)
    return se.GM_Endog_W(frame.y, frame.a.groupby(labels).transform("mean"), frame.z, w)


REFUSED = {
    "one for each unit": lambda f: run(FITS["ehsar"], f),
    "one for each matrix": lambda f: run(
        FITS["ml"], f, w=[lattice(), groups([12] * 12)[1]]
    ),
    "other endogenous regressors": lambda f: run(FITS["het"], f),
    "no x": lambda f: se.ML_Endog_W(f.y, None, f.z, lattice()),
    "no spatial lag": lambda f: se.GS2SLS_Het(f.y, f.a, w=lattice(), lag_y=False),
    "add nothing": _in_groups,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_models_that_x_cannot_test_are_refused_with_the_reason(reason):
    model = REFUSED[reason](table())
    with pytest.raises(ValueError, match=reason):
        model.anderson_rubin_set(instruments="x")
    report = interval_from_x(model._fitted)
    assert reason in report.reason
    assert report.found is None


def test_bad_arguments_are_refused():
    model = run(FITS["2siv"], table(), z_in_x=True)
    with pytest.raises(ValueError, match="instruments must be one of"):
        model.anderson_rubin_set(instruments="z")
    with pytest.raises(ValueError, match="always allows for unequal variances"):
        model.anderson_rubin_set(instruments="x", robust=False)
    with pytest.raises(ValueError, match=r"as in 'rho = 0.6'\."):
        model.anderson_rubin_test("rho = 0, z = 1", instruments="x")


def test_a_hub_does_not_make_the_kernel_dense():
    n = 5000
    h = np.ones(n)
    root, _ = kernel_root(sparse.csr_array(hub(n).sparse), h, Partition(np.arange(n)))
    assert root.nnz < 10 * n


def test_under_weights_the_default_test_is_that_of_weighted_least_squares():
    s = dgp.heteroskedastic(120, lam=0.0, yend_coef=1, seed=0)
    y, x, z, q, w = arrays(s)
    roots = np.linspace(1, 3, 120)
    model = call(FITS["het"], s, weights=roots**2, error_lag=False)
    u = roots * (y - 0.25 * w @ y - 0.9 * z[:, 0])
    fixed = stack(np.ones(120), x)
    short, long = (
        u @ u - u @ projector(roots[:, None] * columns) @ u
        for columns in (fixed, stack(fixed, q, w @ x, w @ q))
    )
    test = model.anderson_rubin_test("rho = 0.25, z = 0.9", robust=False)
    assert test.statistic == pytest.approx((short / long - 1) * 111 / 6)


@pytest.mark.slow
def test_it_covers_a_dynamic_panel_whose_errors_are_serially_correlated():
    options = {"absorb": ["unit", "period"], "robust": "cluster", "clusters": "unit"}
    rejects = []
    for seed in range(150):
        s = dgp.panel(64, 6, gamma=0.4, serial=0.5, seed=seed)
        model = call(FITS["2siv"], s, time_lag=True, **options)
        rejects.append([from_x(model, rho).pvalue < 0.05 for rho in (0.4, -0.4)])
    size, power = np.mean(rejects, axis=0)
    assert size < 0.09
    assert power > 0.5
