from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from spreg_endog import ML_EHSAR, ConvergenceWarning, IdentificationWarning, dgp

from ..dense import arrays, errors, hessian, jacobian, stack
from ..dense.qu_lee import Model
from ..helpers import assert_same, call, ignoring, quietly

CASES = {
    "logistic": ({}, {}, special.expit),
    "normal": ({"economic": True}, {"link": "normal"}, stats.norm.cdf),
    "t": ({"n_z": 2}, {"link": stats.t(2)}, stats.t(2).cdf),
    "z_in_x": ({"z_in_x": True}, {"z_in_x": True}, special.expit),
    "intercept": ({"a": 1.5}, {"index_constant": True}, special.expit),
    "gamma": (
        {"a": 1.5},
        {"link": stats.gamma(6), "index_constant": True},
        stats.gamma(6).cdf,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_is_the_maximum_and_has_the_numerical_hessian(case):
    design, options, cdf = CASES[case]
    sample = dgp.ehsar(144, seed=1, **design)
    model, dense = (
        call(ML_EHSAR, sample, **options),
        Model(sample, options.get("z_in_x")),
    )
    index = stack(np.ones(144), dense.z) if "index_constant" in options else dense.z

    def psi(theta):
        return theta[model.k - 1] * cdf(index @ theta[dense.k - 1 : model.k - 1])

    def loglik(theta):
        return dense.loglik(theta, psi(theta))

    theta = np.r_[model.betas[:, 0], model.first_stage.betas.T.ravel()]
    vm = np.linalg.inv(-hessian(loglik, theta))
    assert model.logll == pytest.approx(loglik(theta), abs=1e-8)
    assert_allclose(jacobian(loglik, theta) * errors(vm), 0, atol=1e-5)
    assert_allclose(model.std_err, errors(vm)[: model.k], rtol=1e-4)
    assert_allclose(model.psi, psi(theta))
    slopes = jacobian(psi, theta)
    assert_allclose(model.psi_se, errors(slopes @ vm @ slopes.T), rtol=1e-3, atol=1e-8)

    sandwich = errors(vm @ dense.score_covariance(theta, psi) @ vm)[: model.k]
    assert_allclose(
        call(ML_EHSAR, sample, robust="qml", **options).std_err, sandwich, rtol=1e-4
    )


def test_exogenous_variant_is_the_global_maximum_of_the_outcome_likelihood():
    sample = replace(dgp.ehsar(100, corr=0, seed=2), q=None)
    y, x, z, _, w = arrays(sample)

    def loglik(theta):
        s = np.eye(100) - theta[3] * special.expit(theta[2] * z) * w
        e = s @ y - theta[0] - theta[1] * x[:, 0]
        return (
            stats.norm.logpdf(e, scale=np.mean(e**2) ** 0.5).sum()
            + np.linalg.slogdet(s)[1]
        )

    model = call(ML_EHSAR, sample, endogenous=False)
    starts = [[0, 0, a, 0.5] for a in (-2, 0.1, 2)]
    best = min(optimize.minimize(lambda t: -loglik(t), s).fun for s in starts)
    assert model.logll == pytest.approx(-best, abs=1e-6)
    assert_allclose(
        model.vm, np.linalg.inv(-hessian(loglik, model.betas[:, 0])), rtol=1e-3
    )
    assert model.first_stage is None
    with_q = call(ML_EHSAR, dgp.ehsar(100, corr=0, seed=2), endogenous=False)
    assert with_q.logll == model.logll
    assert "Not used, since z is exogenous: q" in with_q.summary


def test_same_fit_when_z_is_multiplied_by_ten_thousand():
    sample = dgp.ehsar(seed=0)
    model, scaled = (
        call(ML_EHSAR, sample),
        call(ML_EHSAR, replace(sample, z=sample.z * 1e4)),
    )
    assert_allclose(
        scaled.betas[:, 0] * [1, 1, 1e4, 1e4, 1], model.betas[:, 0], rtol=1e-7
    )
    assert_allclose(scaled.psi_se, model.psi_se, rtol=1e-6)


def test_with_an_intercept_the_origin_of_z_does_not_matter():
    sample = dgp.ehsar(a=1.5, seed=0)
    model = call(ML_EHSAR, sample, index_constant=True)
    moved = call(ML_EHSAR, replace(sample, z=sample.z + 50_000), index_constant=True)
    assert_allclose(moved.psi_frame(), model.psi_frame(), atol=1e-6)
    assert_allclose(moved.impacts(), model.impacts(), rtol=1e-4)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_own_psi_reproduces_the_built_in_one(scale):
    sample = dgp.ehsar(144, seed=0)
    sample = replace(sample, z=sample.z * scale)
    own = call(
        ML_EHSAR,
        sample,
        psi=lambda theta, z: theta[1] * special.expit(theta[0] * z[:, 0]),
        psi_start=[[0, 0.5], [-1 / scale, 0.3]],
    )
    assert_same(own, call(ML_EHSAR, sample))
    assert own.heterogeneity_test().pvalue < 1e-3


def test_stability_bounds_psi_not_rho():
    model = call(ML_EHSAR, dgp.ehsar(rho=1.6, a=0, seed=0))
    assert model.rho == pytest.approx(1.6, abs=3 * model.std_err[-1])
    wald, score = (model.heterogeneity_test(kind) for kind in ("wald", "score"))
    assert wald.pvalue > 0.01
    assert score.statistic == pytest.approx(wald.statistic, rel=0.3, abs=0.1)


@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_says_when_the_index_is_not_identified():
    with pytest.warns(IdentificationWarning, match="not identified"):
        call(ML_EHSAR, dgp.ehsar(rho=0, seed=0))
    with pytest.warns(IdentificationWarning, match="saturated"):
        model = call(ML_EHSAR, dgp.ehsar(a=200, seed=0))
    assert "saturated" in model.summary


def test_says_when_it_did_not_converge():
    with pytest.warns(ConvergenceWarning):
        model = call(ML_EHSAR, dgp.ehsar(a=2, seed=0), max_iter=1, n_starts=1)
    assert not model.converged
    assert "ConvergenceWarning" in model.summary


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"link": "probit"}, "link must be"),
        ({"link": stats.t}, "frozen continuous"),
        ({"link": stats.poisson(2)}, "frozen continuous"),
        ({"link": stats.t(-1)}, "invalid parameters"),
        ({"psi": np.add}, "psi_start"),
        ({"psi": lambda t, z: t[0], "psi_start": [0.1]}, "one value a unit"),
        (
            {"psi": lambda t, z: t[0] + 0 * z, "psi_start": [3]},
            "outside the stable range",
        ),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        call(ML_EHSAR, dgp.ehsar(49, seed=0), **options)


def test_wald_heterogeneity_is_refused_where_it_is_invalid():
    model = quietly(call, ML_EHSAR, dgp.ehsar(144, seed=0), index_constant=True)
    assert "score" in model.heterogeneity_test().name
    with pytest.raises(ValueError, match="not valid"):
        model.heterogeneity_test("wald")


@pytest.mark.filterwarnings("ignore::spreg_endog.FewClustersWarning")
def test_the_intervals_of_psi_use_the_degrees_of_freedom_of_the_clusters():
    s = dgp.ehsar(196, seed=0)
    model = ML_EHSAR(
        s.y, s.x, s.z, s.w, robust="cluster", clusters=np.arange(196) // 14
    )
    frame = model.psi_frame()
    critical = stats.t.ppf(0.975, model.df_t[-2:].min())
    np.testing.assert_allclose((frame.upper - frame.psi) / frame.std_err, critical)


def test_a_users_psi_leaves_a_start_that_is_zero_but_for_rounding():
    def psi(theta, z):
        return theta[1] + theta[0] * np.tanh(z[:, 0])

    s = dgp.ehsar(196, seed=0)
    a, b = (
        ML_EHSAR(s.y, s.x, s.z, s.w, psi=psi, psi_start=start)
        for start in ([1e-15, 1e-16], [0.1, 0.3])
    )
    np.testing.assert_allclose(a.betas, b.betas, atol=1e-4)
    np.testing.assert_allclose(a.std_err, b.std_err, rtol=1e-3)
