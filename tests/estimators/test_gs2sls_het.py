import json
from dataclasses import replace
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.spatial.distance import cdist

from spreg_endog import (
    ConvergenceWarning,
    GS2SLS_Het,
    SpecificationWarning,
    dgp,
    normalize_weights,
)

from ..dense import arrays, full, lags, projector, sarar, stack
from ..helpers import assert_same, ignoring, lattice, neighbours, quietly, with_x

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")

# The output of R's sphet 2.1-1; the file says how it was run.
SPHET = json.loads(
    (Path(__file__).parents[1] / "data" / "sphet-columbus.json").read_text()
)


def fit(sample, **options):
    return GS2SLS_Het(sample.y, sample.x, sample.z, sample.q, sample.w, **options)


@pytest.mark.parametrize("case", SPHET["cases"])
def test_matches_sphet(case):
    data = geopandas.read_file(libpysal.examples.get_path("columbus.shp"))
    m = normalize_weights(libpysal.weights.KNN.from_dataframe(data, k=4))
    model = GS2SLS_Het(
        *(data[case[role]] if case[role] else None for role in ("y", "x", "yend", "q")),
        dgp.many_iv(49).w,
        m=m if case["separate_m"] else None,
        lag_q=case["lag_q"],
    )
    assert_allclose(model.betas[:, 0], case["betas"], rtol=0, atol=1e-5)
    assert_allclose(model.std_err, case["std_err"], rtol=0, atol=1e-5)


@pytest.mark.parametrize("yend_coef", [None, 0.5])
def test_matches_spreg_where_it_does_not_clamp(yend_coef):
    sample = dgp.heteroskedastic(300, lam=0.4, yend_coef=yend_coef, seed=0)
    y, x, z, q, _ = arrays(sample)
    extra = {"yend": z, "q": q} if yend_coef else {}
    peer = quietly(spreg.GM_Combo_Het, y[:, None], x, w=sample.w, w_lags=2, **extra)
    model = fit(sample)
    assert_allclose(model.betas, peer.betas, rtol=0, atol=1e-5)
    assert_allclose(model.vm, peer.vm, rtol=0, atol=1e-6)
    assert_allclose(model.predy_e, peer.predy_e, atol=1e-4)


def test_without_a_lag_of_y_matches_spregs_error_model():
    sample = dgp.heteroskedastic(300, rho=0, lam=0.5, seed=0)
    model = GS2SLS_Het(sample.y, sample.x, m=sample.w)
    peer = quietly(spreg.GM_Error_Het, model.y, sample.x.to_numpy(), sample.w)
    assert_allclose(model.betas[:-1], peer.betas[:-1], atol=1e-5)
    # spreg drops a term of the weights that vanishes only in the limit.
    assert model.lam == pytest.approx(peer.betas[-1, 0], abs=0.05 * model.std_err[-1])
    assert_allclose(model.betas, fit(sample, lag_y=False).betas)
    assert (model.rho, model.joint_test().df) == (None, 1)
    assert_allclose(model.impacts()["total"], model.betas[1:3, 0])
    assert "stable range of lambda" in model.summary


@ignoring("ignore::spreg_endog.ConvergenceWarning")
@pytest.mark.parametrize("rounds", [1, 3])
@pytest.mark.parametrize("step1c", [False, True])
@pytest.mark.parametrize("m", [None, neighbours(120)], ids=["w", "m"])
def test_matches_dense(m, step1c, rounds):
    sample = dgp.heteroskedastic(120, lam=0.4, yend_coef=2, seed=1)
    model = fit(sample, m=m, step1c=step1c, max_iter=rounds, epsilon=1e-14)
    betas, vm = sarar.kelejian_prucha(sample, m and full(m), step1c, rounds)
    assert_allclose(model.betas[:, 0], betas, atol=1e-9)
    assert_allclose(model.vm, vm, atol=1e-10)
    joint = betas[-2:] @ np.linalg.solve(vm[-2:, -2:], betas[-2:])
    assert model.joint_test().statistic == pytest.approx(joint)


def test_nothing_is_clamped():
    sample = dgp.heteroskedastic(w=lattice(40), rho=0.97, lam=0.3, yend_coef=3, seed=0)
    table = fit(sample).to_frame()
    assert (abs(table.estimate - sample.truth[table.index]) < 3 * table.std_err).all()
    assert table.loc["W_y", "lower"] > 0.9


def test_the_range_of_lambda_comes_from_m():
    sample = dgp.heteroskedastic(w=lattice(40), lam=-1.4, seed=0)
    model = fit(sample)
    assert model.lam == pytest.approx(-1.4, abs=3 * model.std_err[-1])
    assert model.lam_bounds[0] < model.lam < -1


def test_iteration_converges_or_says_so():
    sample = dgp.heteroskedastic(200, seed=0)
    assert fit(sample, max_iter=50).converged
    with pytest.warns(ConvergenceWarning):
        fit(sample, max_iter=2, epsilon=1e-14)


@pytest.mark.parametrize("size", [2, 5])
def test_error_groups_of_equal_size_leave_one_moment(size):
    sample = dgp.heteroskedastic(1000, lam=0, seed=0)
    groups = sparse.kron(sparse.identity(1000 // size), 1 - np.eye(size)) / (size - 1)
    model = fit(sample, m=groups)
    assert abs(model.lam) < 3 * model.std_err[-1] < 0.3
    assert "Residual dependence" not in model.summary


def test_needs_weights():
    sample = dgp.heteroskedastic(50, seed=0)
    with pytest.raises(ValueError, match="by name"):
        GS2SLS_Het(sample.y, sample.x, sample.w)


POINTS = np.column_stack(np.divmod(np.arange(144), 12))
GROUPS = np.arange(144) // 4
KERNEL = np.maximum(1 - cdist(POINTS, POINTS) / 2.5, 0) ** 2
KINDS = {
    "white": ({}, np.eye(144)),
    "cluster": ({"robust": "cluster", "clusters": GROUPS}, GROUPS[:, None] == GROUPS),
    "hac": ({"robust": "hac", "gwk": sparse.csr_array(KERNEL)}, KERNEL),
}


@pytest.mark.parametrize("error_lag", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_two_step_gmm_matches_dense(kind, error_lag):
    options, k = KINDS[kind]
    sample = dgp.heteroskedastic(144, lam=0.4, yend_coef=1, seed=0)
    model = fit(sample, efficient=True, error_lag=error_lag, **options)
    assert model.lam == fit(sample, error_lag=error_lag, **options).lam
    y, x, yend, q, w = arrays(sample)
    r = np.eye(144) - (model.lam or 0) * w
    z = r @ stack(np.ones(144), x, yend, w @ y)
    h = stack(np.ones(144), x, q, *lags(w, stack(x, q), 2))
    betas, vm, j, influence = sarar.two_step_gmm(r @ y, z, h, k)
    if kind == "cluster":
        fitted = projector(h) @ z
        e = r @ y - z @ np.linalg.lstsq(fitted, r @ y, rcond=None)[0]
        shares = influence * sarar.cr2(e, fitted, GROUPS)[:, None]
        vm = shares.T @ k @ shares
    assert_allclose(model.betas[:5, 0], betas, atol=1e-9)
    assert_allclose(model.vm[:5, :5], vm, atol=1e-8)
    assert model.overidentification_test().statistic == pytest.approx(j)
    assert np.linalg.eigvalsh(model.vm)[0] > 0
    assert "Windmeijer" in model.summary


def test_two_step_gmm_with_effects_is_the_same_as_on_demeaned_data():
    sample = dgp.heteroskedastic(144, lam=0, yend_coef=1, seed=0)
    model = fit(sample, efficient=True, error_lag=False, absorb=GROUPS % 6)
    y, x, yend, q, w = arrays(sample)
    within = np.eye(144) - projector(np.eye(6)[GROUPS % 6])
    z, h = stack(x, yend, w @ y), stack(x, q, *lags(w, stack(x, q), 2))
    k = np.eye(144) * 144 / 138
    betas, vm, *_ = sarar.two_step_gmm(within @ y, within @ z, within @ h, k)
    assert_allclose(model.betas[:, 0], betas, atol=1e-9)
    assert_allclose(model.vm, vm, atol=1e-8)


def test_two_step_gmm_is_2sls_when_exactly_identified():
    sample = dgp.heteroskedastic(144, yend_coef=1, seed=0)
    given = (sample.y, sample.x, sample.z, sample.q.iloc[:, 0])
    options = {"m": sample.w, "error_lag": False}
    assert_same(
        GS2SLS_Het(*given, efficient=True, **options), GS2SLS_Het(*given, **options)
    )


def test_two_step_gmm_says_why_it_has_no_weight():
    sample = dgp.heteroskedastic(144, yend_coef=1, seed=0)
    indefinite = sparse.identity(144) + lattice(transform="b").sparse
    for options, message in [
        ({"robust": "cluster", "clusters": GROUPS % 13}, "13 clusters for 13 instr"),
        ({"robust": "hac", "gwk": indefinite}, "negative variance"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(sample, efficient=True, **options)
    one_row = with_x(sample, first=np.eye(144)[0])
    with pytest.raises(ValueError, match="a dummy marks one row"):
        fit(one_row, efficient=True, error_lag=False)


def test_clusters_are_corrected_for_leverage():
    options, k = KINDS["cluster"]
    sample = dgp.heteroskedastic(144, lam=0.4, seed=0)
    model = fit(sample, **options)
    y, x, _, _, w = arrays(sample)
    z = (np.eye(144) - model.lam * w) @ stack(np.ones(144), x, w @ y)
    fitted = projector(stack(np.ones(144), x, *lags(w, x, 2))) @ z
    e = sarar.cr2(model.xi[:, 0], fitted, GROUPS)
    shares = np.linalg.pinv(fitted).T * e[:, None]
    assert_allclose(model.vm[:-1, :-1], shares.T @ k @ shares, atol=1e-10)
    assert ((model._fit.df > 10) & (model._fit.df <= 35)).all()
    assert fit(sample)._fit.df is None


@pytest.mark.parametrize("lag_y", [True, False])
@pytest.mark.parametrize("regimes", [None, GROUPS < 18], ids=["pooled", "regimes"])
def test_lags_of_x_by_an_endogenous_w_are_instrumented(regimes, lag_y):
    sample = dgp.flows(144, seed=0)
    options = {"slx_lags": 1, "slx_vars": "x2", "error_lag": False, "w_lags": 1}
    model = fit(sample, w_iv=sample.w_iv, regimes=regimes, lag_y=lag_y, **options)
    (y, x, _, _, w), m = arrays(sample), full(sample.w_iv)
    z, h = stack(np.ones(144), x, w @ x[:, 1]), stack(np.ones(144), x, m @ x[:, 1])
    if lag_y:
        h = stack(h, m @ x[:, 0], m @ m @ x[:, 1])
    names = ["W_x2"]
    if regimes is not None:
        z, h = (stack(a * ~regimes[:, None], a * regimes[:, None]) for a in (z, h))
        names = ["False_W_x2", "True_W_x2"]
    if lag_y:
        z, names = stack(z, w @ y), [*names, "W_y"]
    t = np.linalg.pinv(projector(h) @ z).T
    e = y - z @ t.T @ y
    assert_allclose(model.betas[:, 0], t.T @ y, atol=1e-9)
    assert_allclose(model.vm, t.T * e**2 @ t, atol=1e-9)
    assert model.instrument_strength().index.tolist() == names
    if regimes is None:
        total = (model.params["x2"] + model.params["W_x2"]) / (1 - (model.rho or 0))
        assert model.impacts().loc["x2", "total"] == pytest.approx(total)
        assert model.impacts().index.tolist() == ["x1", "x2"]


def test_an_instrumented_lag_of_x_is_the_same_as_one_in_yend_but_for_its_impact():
    sample = dgp.flows(144, lam=0.3, seed=0)
    x, w = sample.x["x1"], sample.w.sparse
    given = {"w": sample.w, "w_iv": sample.w_iv}
    model = GS2SLS_Het(sample.y, x, slx_lags=1, **given)
    with pytest.warns(SpecificationWarning, match=r"lag of x1.*slx_lags=1"):
        by_hand = GS2SLS_Het(sample.y, x, w @ x, w_lags=3, **given)
    assert_same(model, by_hand, 1e-8)
    strengths = [each.instrument_strength()["statistic"] for each in (model, by_hand)]
    assert_allclose(*strengths)
    with pytest.warns(SpecificationWarning, match="slx_lags=2"):
        GS2SLS_Het(sample.y, x, 3 * (w @ (w @ x)) - 1, w_lags=3, **given)
    other = GS2SLS_Het(sample.y, x, w @ x + 0.01 * sample.x["x2"], w_lags=3, **given)
    assert not any("spatial lag of" in text for text in other.warnings)


def test_other_classes_options_are_refused_with_a_reason():
    sample = dgp.heteroskedastic(50, seed=0)
    for options, reason in [
        ({"robust": "qml"}, "IV assumes none"),
        ({"control_degree": 2}, "no control term"),
        ({"w_iv": "links", "lag_y": False}, "lag_y or slx_lags"),
    ]:
        with pytest.raises(ValueError, match=reason):
            fit(sample, **options)


def two_matrices():
    """Return flows on a lattice and on nearest neighbours, each with its links."""
    # The flows are exogenous, so that lambda is stable when they are M too.
    flows, near = dgp.flows(144, lam=0.3, pull=0, seed=0), neighbours(144)
    uneven = near.sparse.multiply(np.random.default_rng(0).uniform(size=(144, 144)))
    second = normalize_weights(sparse.csr_array(uneven))
    y = np.linalg.solve(np.eye(144) - 0.2 * full(second), flows.y)
    sample = replace(flows, y=flows.y * 0 + y)
    return sample, {"w1": flows.w, "w2": second, "iv1": flows.w_iv, "iv2": near}


@pytest.mark.parametrize(
    ("w_iv", "exogenous"),
    [
        (None, "w1 w2"),
        (["w1", "w2"], "w1 w2"),
        ("iv1", "iv1"),
        ("w1", "w1"),
        (["iv1", "iv2"], "iv1 iv2"),
        ("links", "iv1 iv2"),
        (["w1", "iv2"], "w1 iv2"),
        (["links", "w2"], "iv1 w2"),
    ],
    ids=str,
)
def test_several_matrices_match_dense(w_iv, exogenous):
    sample, weights = two_matrices()
    if isinstance(w_iv, list):
        w_iv = [weights.get(name, name) for name in w_iv]
    else:
        w_iv = weights.get(w_iv, w_iv)
    model = GS2SLS_Het(sample.y, sample.x, w=[sample.w, weights["w2"]], w_iv=w_iv)
    lagging = [full(weights[name]) for name in exogenous.split()]
    further = [full(weights["w2"])]
    betas, vm = sarar.kelejian_prucha(sample, None, False, 1, further, lagging)
    assert model.name_x[-3:] == ["W1_y", "W2_y", "lambda"]
    assert_allclose(model.betas[:, 0], betas, atol=1e-8)
    assert_allclose(model.vm, vm, atol=1e-8)
    assert_allclose(model.rho, betas[-3:-1], atol=1e-8)
    joint = betas[-3:] @ np.linalg.solve(vm[-3:, -3:], betas[-3:])
    assert model.joint_test().statistic == pytest.approx(joint)
    assert model.instrument_strength().index.tolist() == ["W1_y", "W2_y"]
    assert ("lags by w_iv" in model.summary) == (exogenous != "w1 w2")


def test_anderson_rubin_tests_every_rho():
    sample, weights = two_matrices()
    w = {"flows": weights["w1"], "near": weights["w2"]}
    w_iv = {"near": weights["iv2"], "flows": weights["iv1"]}
    model = GS2SLS_Het(sample.y, sample.x, w=w, w_iv=w_iv, error_lag=False)
    y, x, _, _, w1 = arrays(sample)
    u = y - 0.3 * w1 @ y - 0.2 * full(weights["w2"]) @ y
    fixed = stack(np.ones(144), x)
    every = stack(fixed, *(full(each) @ x for each in w_iv.values()))
    short, long = (np.sum((u - projector(a) @ u) ** 2) for a in (fixed, every))
    test = model.anderson_rubin_test("flows_y = 0.3, near_y = 0.2", robust=False)
    assert test.statistic == pytest.approx((short / long - 1) * 137 / 4)
    found = model.anderson_rubin_set().to_frame()
    assert found.index.unique().tolist() == ["flows_y", "near_y"]


def test_bad_lists_beside_several_matrices_are_refused():
    sample, weights = two_matrices()
    w1, w2, iv1, iv2 = weights.values()
    for options, message in [
        ({"w_iv": [iv1, iv2, iv1]}, "one for each of w's 2"),
        ({"w_iv": [iv1, None]}, "stands for itself"),
        ({"w_iv": {"a": iv1, "b": iv2}}, "has the keys"),
        ({"w_iv": [w1, iv2], "m": w2}, r"w\[1\] is endogenous"),
        ({"lag_y": False}, "this model has none"),
    ]:
        with pytest.raises(ValueError, match=message):
            GS2SLS_Het(sample.y, sample.x, w=[w1, w2], **options)
    with pytest.raises(ValueError, match="cannot redraw"):
        GS2SLS_Het(sample.y, sample.x, w=[w1, w2], w_iv=[w1, iv2]).bootstrap(5)
