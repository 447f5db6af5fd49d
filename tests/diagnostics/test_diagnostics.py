from functools import partial

import esda
import numpy as np
import pytest
import spreg
from numpy.testing import assert_allclose
from scipy import stats

from spreg_endog import ML_Endog_W, dgp

from ..dense import full, projector, spillover, stack
from ..dense.qu_lee import Model
from ..helpers import (
    FITS,
    among,
    call,
    every_model,
    ignoring,
    lattice,
    quietly,
    run,
    table,
)

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DATA = table()


def test_first_stage_f_is_the_usual_one():
    row = run(FITS["ml"], DATA).instrument_strength().loc["z"]
    x = stack(np.ones(144), DATA.a, DATA.b)
    short, long = (
        np.linalg.lstsq(a, DATA.z, rcond=None)[1][0]
        for a in (x, stack(x, DATA.q1, DATA.q2))
    )
    f = (short - long) / 2 / (long / 139)
    assert_allclose(row, [f, 2, stats.f.sf(f, 2, 139), 1 - long / short])


def test_conditional_f_sees_that_two_variables_share_one_instrument():
    noise = np.random.default_rng(0).normal(size=144)
    z = DATA[["z"]].assign(twin=DATA.z + noise)
    assert (run(FITS["ml"], DATA, z=z).instrument_strength().statistic > 10).all()
    assert (
        run(FITS["ml"], DATA, z=z, z_in_x=True).instrument_strength().statistic < 10
    ).all()


@pytest.mark.parametrize("robust", [None, "white"])
def test_j_is_the_minimum_of_the_efficient_criterion(robust):
    sample = dgp.endog_w(100, n_q=2, seed=0)
    dense = Model(sample)
    q = dense.instruments(1)
    weight = q @ np.linalg.inv(q.T @ dense.pi(dense.two_stage()[0], robust) @ q) @ q.T
    d = dense.design
    e = dense.y - d @ np.linalg.solve(d.T @ weight @ d, d.T @ weight @ dense.y)
    test = call(FITS["2siv"], sample, robust=robust).overidentification_test()
    assert (test.statistic, test.df) == (pytest.approx(e @ weight @ e), q.shape[1] - 4)


def test_first_stage_dependence_is_spregs_moran_test_on_the_links():
    sample = dgp.endog_w(144, seed=0)
    ols = quietly(spreg.OLS, sample.z.to_numpy(), sample.x.to_numpy())
    peer = spreg.MoranRes(ols, lattice(), z=True)
    test = call(FITS["2siv"], sample).first_stage_dependence_test()["z"]
    assert test.pvalue == pytest.approx(peer.p_norm)
    # On W itself the same residuals look strongly dependent, by construction.
    assert (
        esda.Moran(ols.u[:, 0], sample.w, permutations=0).p_norm
        < 1e-6
        < 0.05
        < test.pvalue
    )


def test_residual_dependence_approaches_the_textbook_tests():
    sample = dgp.heteroskedastic(w=lattice(40), lam=0.2, errors="homoskedastic", seed=0)
    z = np.random.default_rng(0).normal(size=1600)
    iv, ml = (FITS[name](sample.y, sample.x, z, sample.w) for name in ("2siv", "ml"))
    w, e = full(sample.w), iv.xi[:, 0]
    pairs = np.sum(w * w + w * w.T)
    slope = (w @ sample.y) @ (w + w.T) @ e / iv.sig2
    kelejian = (e @ w @ e / iv.sig2) ** 2 / (pairs + slope**2 * iv.vm[-1, -1])
    assert iv.spatial_dependence_test().statistic == pytest.approx(kelejian, rel=0.1)
    e, link = ml.xi[:, 0], np.sum((w + w.T) * spillover(w, ml.rho))
    anselin = (e @ w @ e / ml.sig2) ** 2 / (pairs - link**2 * ml.vm[-1, -1])
    assert ml.spatial_dependence_test().statistic == pytest.approx(anselin, rel=0.1)


def test_the_residual_test_with_lambda_and_effects_matches_dense_matrices():
    weights = lattice()
    data = table(weights)
    labels = np.arange(144) // 24
    model = ML_Endog_W(
        data.y, data[["a", "b"]], None, weights, m=weights, absorb=labels
    )
    w, identity = full(weights), np.eye(144)
    dummies = np.eye(6)[labels]
    q = identity - projector(np.hstack([dummies, w @ dummies]))
    b = identity - model.lam * w
    on_x = projector(q @ b @ data[["a", "b"]].to_numpy())
    r = q - on_x
    a = w.T @ w
    a -= np.diag(a.diagonal())
    scores = [b @ spillover(w, model.rho) @ np.linalg.inv(b), spillover(w, model.lam)]

    e = r @ b @ (identity - model.rho * w) @ data.y.to_numpy()
    df, mean = np.trace(r), np.trace(r @ a)
    centred = df * (e @ a @ e) / (e @ e) - mean
    variance = df * (2 * np.trace(r @ a @ r @ a) + mean**2) / (df + 2) - mean**2
    covariances = np.array([2 * np.trace(r @ a @ r @ f) for f in scores])
    biases = [np.trace(on_x @ f) - 2 * np.trace(q @ f) / np.trace(q) for f in scores]
    slopes = covariances @ model.vm[-2:, -2:]
    expected = (centred - slopes @ biases) ** 2 / (variance - slopes @ covariances)
    assert model.spatial_dependence_test().statistic == pytest.approx(expected, 1e-5)


def test_probes_in_the_residual_test_are_named_and_close():
    model = call(FITS["ml"], dgp.endog_w(2500, seed=0))
    probed, exact = (model.spatial_dependence_test(exact) for exact in (False, True))
    assert probed.statistic == pytest.approx(exact.statistic, rel=0.01)
    assert ("probes" in probed.name, "probes" in exact.name) == (True, False)


def test_koenker_and_jarque_bera():
    model = run(FITS["ml"], DATA)
    squares = model.xi[:, 0] ** 2
    fitted = projector(stack(model.x, DATA.z)) @ squares
    expected = 144 * np.corrcoef(fitted, squares)[0, 1] ** 2
    assert model.heteroskedasticity_test().statistic == pytest.approx(expected)
    assert model.normality_test().pvalue == pytest.approx(
        stats.jarque_bera(model.xi).pvalue
    )


@every_model
def test_each_test_finds_its_fault(fit):
    w, rng = lattice(25), np.random.default_rng(0)
    data, g = table(w), spillover(full(w), 0.4)

    def adding(error):
        return run(fit, data.assign(y=data.y + error + 0.4 * g @ error), w)

    assert run(fit, data, w).endogeneity_test().pvalue < 0.01
    model = adding(3 * data.b * rng.normal(size=625))
    assert model.heteroskedasticity_test().pvalue < 0.01
    assert model.normality_test().pvalue < 0.01
    lagged = run(fit, data.assign(z=data.z + 3 * g @ data.z), w)
    assert lagged.first_stage_dependence_test()["z"].pvalue < 0.01
    if model.lam is None:
        assert (
            adding(3 * g @ rng.normal(size=625)).spatial_dependence_test().pvalue < 0.01
        )
    if model.name_q:
        assert adding(data.q1 - data.q2).overidentification_test().pvalue < 0.01


@among("het", "many_iv")
def test_dependence_beyond_lambda_is_found(fit):
    w, rng = lattice(30), np.random.default_rng(0)
    data, dense = table(w), full(w)
    error = 6 * dense @ rng.normal(size=900)
    data["y"] += error + 0.4 * spillover(dense, 0.4) @ error
    assert run(fit, data, w).spatial_dependence_test().pvalue < 0.01


def test_tests_that_do_not_apply_say_why():
    het = run(FITS["het"], DATA, z=None, q=None)
    ml = run(FITS["ml"], DATA, q=None)
    for test, message in [
        (het.endogeneity_test, "no variable but Wy"),
        (het.first_stage_dependence_test, "no first stage"),
        (ml.overidentification_test, "no excluded instruments"),
        (partial(run(FITS["2siv"], DATA).endogeneity_test, "lr"), "needs a likelihood"),
    ]:
        with pytest.raises(ValueError, match=message):
            test()
    assert not het.diagnostics().index.str.contains("Endogeneity").any()
