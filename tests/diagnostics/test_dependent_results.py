"""What follows a fit with m: its input rules, tests, warnings and bootstrap."""

from dataclasses import replace

import numpy as np
import pytest
from libpysal.graph import Graph
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spreg_endog as se
from spreg_endog import dgp

from ..dense import full
from ..dense.dependent import links
from ..helpers import (
    FITS,
    LARGE,
    among,
    assert_same,
    call,
    ignoring,
    lattice,
    run,
    table,
    using_thresholds,
)

CONTROL = ("2siv", "g2siv", "gmm", "ml", "copula_iv", "copula_ml", "ehsar")
every_control = among(*CONTROL)
SAMPLE = dgp.ehsar(256, economic=True, lam=0.4, kappa=0.6, seed=0)
quiet = ignoring("ignore::spreg_endog.SpregEndogWarning")


@every_control
def test_m_with_both_lags_off_is_the_fit_without_it(fit):
    model = call(fit, SAMPLE, m="links", error_lag=False, z_lag=False)
    assert_array_equal(model.betas, call(fit, SAMPLE).betas)
    assert (model.lam, model.first_stage.kappa) == (None, None)


@every_control
@pytest.mark.slow
def test_names_and_what_follows_the_fit(fit):
    model = call(fit, SAMPLE, m="links")
    assert model.name_x[2:4] + model.name_x[-1:] == [
        "control_z",
        "control_M_z",
        "lambda",
    ]
    assert_same(model, call(fit, SAMPLE, m=lattice(16)), 1e-6)
    m, eps = links(full(SAMPLE.w)), model.first_stage.u
    controls = np.hstack([eps, m @ eps]) @ model.delta[:, None]
    assert_allclose(model.xi, model.u - model.lam * m @ model.u - controls, atol=1e-8)
    psi = np.reshape(getattr(model, "psi", model.rho), (-1, 1))
    inverse = np.linalg.inv(np.eye(256) - psi * full(SAMPLE.w))
    assert_allclose(model.predict(), inverse @ model.x @ model.betas[:2])
    expected = np.array([inverse.trace(), inverse.sum()]) / 256 * model.betas[1]
    assert_allclose(model.impacts().loc["x", ["direct", "total"]], expected, rtol=1e-5)
    assert model.endogeneity_test().df == 2
    assert model.lambda_test().pvalue == pytest.approx(model.z_stat[-1][1])
    kappa = model.first_stage.to_frame().loc["z", "kappa"]
    assert model.kappa_test()["z"].pvalue == pytest.approx(kappa["p"])
    assert model.diagnostics().attrs["left_out"] == {}
    assert "lambda and kappa" in model.summary


@every_control
@pytest.mark.slow
def test_reordering_and_rescaling(fit):
    order = np.random.default_rng(0).permutation(256)
    moved = replace(
        SAMPLE,
        y=SAMPLE.y.iloc[order] * 1e4,
        x=SAMPLE.x.iloc[order] / 1e3,
        z=SAMPLE.z.iloc[order],
        q=SAMPLE.q.iloc[order] * 50,
    )
    model, plain = call(fit, moved, m="links", ids=order), call(fit, SAMPLE, m="links")
    assert_allclose(model.to_frame()["z"], plain.to_frame()["z"], rtol=1e-3)
    assert_allclose(
        model.diagnostics()["pvalue"], plain.diagnostics()["pvalue"], atol=1e-3
    )


@quiet
@every_control
def test_an_m_built_from_z_is_refused_unless_z_has_no_lag(fit):
    for m in (
        SAMPLE.w,
        Graph.from_W(SAMPLE.w),
        se.economic_weights(lattice(16), np.exp(SAMPLE.z / 4)),
    ):
        with pytest.raises(ValueError, match="m is built from z"):
            call(fit, SAMPLE, m=m)
    assert call(fit, SAMPLE, m=SAMPLE.w, z_lag=False).lam is not None


def test_other_refusals():
    with pytest.raises(ValueError, match="m must be one of 'links'"):
        call(FITS["ml"], SAMPLE, m="queen")
    with pytest.raises(ValueError, match="links every pair"):
        run(FITS["ml"], table(), sparse.csr_array(1 - np.eye(144)), m="links")
    plain = call(FITS["ml"], SAMPLE)
    for test in (plain.lambda_test, plain.kappa_test):
        with pytest.raises(ValueError, match=r"This model has no (lambda|kappa)"):
            test()
    with pytest.raises(ValueError, match="no z_lag"):
        call(FITS["ml"], SAMPLE, m="links").error_moments()


def test_the_likelihood_ratio_and_akaike_weights_compare_like_with_like():
    model, plain = call(FITS["ml"], SAMPLE, m="links"), call(FITS["ml"], SAMPLE)
    wald, ratio = (model.endogeneity_test(kind) for kind in ("wald", "lr"))
    assert (ratio.df, ratio.statistic) == (2, pytest.approx(wald.statistic, rel=0.25))
    assert se.compare(model, plain).akaike_weights().iloc[0] > 0.99


@quiet
@pytest.mark.parametrize(("rho", "lam"), [(0.8, -0.3), (-0.3, 0.8)])
def test_the_higher_of_two_peaks_is_found_and_a_close_one_warns(rho, lam):
    """With little x, (rho, lambda) and (lambda, rho) fit almost alike."""
    w, rng = lattice(20), np.random.default_rng(0)
    x, z, e = rng.normal(size=(3, 400))
    s, r = (np.eye(400) - value * full(w) for value in (rho, lam))
    strong, none = (
        se.ML_Endog_W(
            np.linalg.solve(s, b * x + np.linalg.solve(r, e)), x, z, w, m=w, z_lag=False
        )
        for b in (1.0, 0.0)
    )
    assert [strong.rho, strong.lam] == pytest.approx([rho, lam], abs=0.25)
    assert strong.warnings == []
    assert "cannot be told apart" in " ".join(none.warnings)


@pytest.mark.slow
@among("g2siv", "ml", "copula_ml", "ehsar")
def test_the_bootstrap_redraws_both_dependent_processes(fit):
    seen = []

    def rebuild(z):
        seen.append(z["z"].to_numpy())
        return se.economic_weights(lattice(16), z)

    model = call(fit, SAMPLE, m="links")
    frame = model.bootstrap(24, rebuild_w=rebuild, progress=False).to_frame()
    # 24 draws give a mean to 0.2 standard errors, and a spread to 15%.
    assert abs(frame.bias["lambda"]) < 0.8 * model.std_err[-1]
    assert_allclose(frame.std_err, model.std_err, rtol=0.55)
    noise = np.array(seen[1:]) - np.mean(seen[1:], axis=0)
    slope = np.sum(noise * (noise @ full(lattice(16)).T)) / np.sum(noise**2)
    assert slope > 0.1


@quiet
def test_the_bootstrap_rebuilds_an_m_that_is_built_from_z():
    def draws(m):
        model = call(FITS["2siv"], SAMPLE, m=m, z_lag=False)
        return model.bootstrap(3, progress=False).draws

    seen = []

    def kernel(distance):
        seen.append(distance.sum())
        return np.exp(-distance)

    smooth = se.economic_weights(lattice(16), SAMPLE.z, kernel=kernel)
    assert len(draws(smooth)) == 3
    assert len(set(seen)) == 4
    with pytest.raises(ValueError, match="m seems to be built from z"):
        draws(se.normalize_weights(smooth))


@among("g2siv", "ml", "copula_ml", "ehsar")
def test_large_sample_algorithms_give_the_small_sample_fit(fit):
    expected = call(fit, SAMPLE, m="links")
    with using_thresholds(**LARGE):
        assert_same(call(fit, SAMPLE, m="links"), expected, 1e-2)


@pytest.mark.parametrize("kappa", [0.8, 0.995])
@quiet
def test_kappa_is_found_up_to_the_edge(kappa):
    sample = dgp.endog_w(400, kappa=kappa, lam=-0.5, x_rho=0.5, seed=0)
    model = call(FITS["ml"], sample, m="links")
    first = model.first_stage
    assert model.converged
    assert first.kappa[0] == pytest.approx(kappa, abs=3 * first.kappa_std_err[0])


@pytest.mark.slow
def test_robust_copula_errors_follow_unequal_variances():
    def spread(seed):
        sample = dgp.copula(144, rho=0.3, seed=seed)
        noise = 2 * sample.x.x1 * np.random.default_rng([seed, 1]).normal(size=144)
        y = sample.y + np.linalg.solve(np.eye(144) - 0.3 * full(sample.w), noise)
        fits = [
            call(FITS["copula_iv"], replace(sample, y=y), robust=r)
            for r in ("white", None)
        ]
        return [fits[0].betas[1, 0], *(each.std_err[1] for each in fits)]

    estimates, white, plain = np.array([spread(seed) for seed in range(100)]).T
    assert white.mean() == pytest.approx(estimates.std(), rel=0.2)
    assert plain.mean() < 0.8 * estimates.std()


def test_a_rejection_is_explained_at_the_end():
    sample = dgp.endog_w(900, rho=0.3, lam=0.6, kappa=0.7, x_rho=0.5, seed=0)
    text = call(FITS["ml"], sample).summary
    lines = text.splitlines()
    ending = " ".join(text.split("WHAT MATTERS MOST")[1].split())
    for name in ("spatial error dependence", "spatial dependence in z"):
        assert ending.index(name) < ending.index("may bias rho")
    assert max(map(len, lines)) <= 84
    assert "cannot tell an endogenous z" in " ".join(text.split())
    assert "cannot tell" not in " ".join(call(FITS["ml"], SAMPLE).summary.split())
