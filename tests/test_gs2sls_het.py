import json
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy import sparse

from spreg_endog import ConvergenceWarning, GS2SLS_Het, dgp, normalize_weights

from .dense import arrays, full, sarar
from .helpers import ignoring, lattice, neighbours, quietly

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")

# The output of R's sphet 2.1-1; the file says how it was run.
SPHET = json.loads((Path(__file__).parent / "data" / "sphet-columbus.json").read_text())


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
