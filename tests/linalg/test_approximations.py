"""Each approximation against its exact path: 0.02 standard errors, and 1% in those."""

from contextlib import nullcontext
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._linalg import probes
from spreg_endog._linalg.operator import Operator

from ..helpers import (
    FITS,
    among,
    call,
    hub,
    ignoring,
    lattice,
    network,
    using_thresholds,
)

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")


@cache
def sample(kind="map", **design):
    w = {"map": lambda: lattice(40), "network": lambda: network(900)}[kind]()
    return dgp.ehsar(w=w, seed=0, **design)


def assert_promise(approximate, exact):
    assert 0 < max(abs(approximate.betas - exact.betas)[:, 0] / exact.std_err) < 0.02
    assert_allclose(approximate.std_err, exact.std_err, rtol=0.01)


def assert_impacts(approximate, exact):
    values, errors = np.hsplit(exact.to_numpy(), 2)
    error = abs(approximate.to_numpy()[:, :3] - values)
    assert (error <= 0.02 * errors).all()
    assert 0 < error.max() < 4 * approximate.attrs["approximation_error"]
    assert_allclose(approximate.iloc[:, 3:], errors, rtol=0.01)
    assert exact.attrs["approximation_error"] == 0


def assert_unformed(model, exact):
    assert "too large to form" in model.summary
    assert_allclose((model.betas - exact.betas)[:, 0] / exact.std_err, 0, atol=0.02)
    assert_allclose(model.std_err, exact.std_err, rtol=0.01)


def both(fit, data, **options):
    return [call(fit, data, logdet=mode, **options) for mode in ("approx", "exact")]


@pytest.mark.slow
@among("ml", "copula_ml")
@pytest.mark.parametrize("rho", [-0.5, 0.3, 0.6])
def test_the_log_determinant(fit, rho):
    data = dgp.endog_w(2500, rho=rho, seed=0)
    approximate, exact = both(fit, data)
    assert_promise(approximate, exact)
    assert approximate.rho == call(fit, data, logdet="approx").rho != exact.rho
    assert "logdet='exact' turns it off" in " ".join(approximate.summary.split())


@pytest.mark.slow
@among("ml", "ehsar")
@pytest.mark.parametrize("kind", ["map", "network"])
@pytest.mark.parametrize("case", ["plain", "qml", "m", "absorb"])
def test_every_likelihood_with_every_option(fit, kind, case):
    data = sample(kind, **({"lam": 0.3, "kappa": 0.4} if case == "m" else {}))
    options = {
        "plain": {},
        "qml": {"robust": "qml"},
        "m": {"m": "links"},
        "absorb": {"absorb": np.arange(len(data.y)) // 50},
    }
    assert_promise(*both(fit, data, **options[case]))


def test_a_dynamic_panel():
    data = dgp.panel(225, 8, rho=0.3, gamma=0.4, theta=0.1, seed=0)
    assert_promise(*both(FITS["ml"], data, time_lag=True, absorb=["unit", "period"]))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["map", "network"])
def test_profile_intervals_and_likelihood_ratios(kind):
    for name in ("ml", "ehsar"):
        approximate, exact = both(FITS[name], sample(kind))
        label = exact.name_x[-1]
        assert_allclose(
            approximate.profile_interval(label),
            exact.profile_interval(label),
            atol=0.02 * exact.std_err[-1],
        )
        assert_allclose(
            *(m.diagnostics()["statistic"] for m in (approximate, exact)),
            rtol=0.02,
            atol=0.02,
        )


@pytest.mark.slow
@among("2siv", "ehsar")
@pytest.mark.parametrize("kind", ["map", "network"])
@pytest.mark.parametrize("slx_lags", [0, 2])
@pytest.mark.filterwarnings("ignore:rho is weakly identified in this Durbin model")
def test_impacts(fit, kind, slx_lags):
    model = call(fit, sample(kind), slx_lags=slx_lags)
    # Here rho is 0.9 with a standard error of 0.2, and the bound cannot be vouched for.
    unsure = (fit, kind, slx_lags) == (FITS["2siv"], "network", 2)
    with pytest.warns(se.ApproximationWarning) if unsure else nullcontext():
        approximate = model.impacts(method="approx")
    assert_impacts(approximate, model.impacts(method="exact"))


@among("g2siv", "ehsar")
def test_marginal_impacts(fit):
    model = call(fit, sample("network"))
    assert_impacts(*(model.marginal_impacts(method=m) for m in ("approx", "exact")))


@among("gmm", "het", "many_iv")
@pytest.mark.parametrize("build", [lambda: network(900), lambda: hub(900)])
@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_moments_without_the_square_of_w(fit, build):
    data = dgp.ehsar(w=build(), a=0, seed=0)
    exact = call(fit, data)
    with using_thresholds(allow_squares=False):
        assert_unformed(call(fit, data), exact)


@among("g2siv", "het")
@pytest.mark.parametrize("case", ["cluster", "hac", "absorb"])
def test_robust_moments_without_the_square(fit, case):
    data, codes = sample(a=0, lam=0.3, kappa=0.4), np.arange(1600) // 20
    options = {
        "cluster": {"robust": "cluster", "clusters": codes},
        "hac": {"robust": "hac", "gwk": sparse.identity(1600) + lattice(40).sparse},
        "absorb": {"absorb": codes},
    }[case] | ({} if fit is FITS["het"] else {"m": "links"})
    exact = call(fit, data, **options)
    with using_thresholds(allow_squares=False):
        assert_unformed(call(fit, data, **options), exact)


@pytest.mark.slow
def test_a_close_comparison_says_that_its_aics_are_noisy():
    data = dgp.endog_w(40_000, seed=0)

    def compared(logdet):
        return se.compare(
            [call(FITS["ml"], data, control_degree=d, logdet=logdet) for d in (1, 2)]
        )

    assert "noise" not in compared("exact").to_latex()
    assert "noise" in compared("approx").to_latex()
    with pytest.warns(se.ApproximationWarning, match="difference of AICs"):
        compared("approx").akaike_weights()


def test_the_default_follows_the_cost():
    for w, approximated in ((lattice(60), False), (network(3_600), True)):
        summary = call(FITS["ehsar"], dgp.ehsar(w=w, seed=0)).summary
        assert ("power series" in summary) == approximated
        assert ("traces from" in summary) == approximated


@using_thresholds(path="approx")
def test_exact_is_exact_whatever_the_cost():
    assert "power series" in call(FITS["ml"], sample()).summary
    model = call(FITS["ml"], sample(), logdet="exact", spat_impacts="exact")
    assert "Approx" not in model.summary


@using_thresholds(path="approx", most_probes=32)
def test_one_that_misses_its_bound_warns_or_gives_way():
    data = dgp.endog_w(100, rho=0.97, seed=0)
    with pytest.warns(se.ApproximationWarning, match="logdet='exact'"):
        call(FITS["ml"], data, logdet="approx")
    model = call(FITS["ml"], data)
    assert "Approx" not in model.summary
    with pytest.warns(se.ApproximationWarning, match="direct and indirect"):
        model.impacts(method="approx")


@pytest.mark.parametrize("corr", [0.0, 0.1, 0.6])
@pytest.mark.parametrize("case", ["plain", "m", "absorb"])
def test_a_likelihood_ratio_whose_refit_stops_early(case, corr):
    shared = {"lam": 0.3, "kappa": 0.4} if case == "m" else {}
    data = dgp.endog_w(1600, corr=corr, seed=0, **shared)
    options = {
        "plain": {},
        "m": {"m": "links"},
        "absorb": {"absorb": np.arange(1600) // 50},
    }
    approximate, exact = (
        np.sqrt(model.endogeneity_test("lr").statistic)
        for model in both(FITS["ml"], data, **options[case])
    )
    assert 0 < abs(approximate - exact) < 0.02


@pytest.mark.parametrize("absorb", [None, np.arange(1600) // 50], ids=["", "absorb"])
@pytest.mark.parametrize("slx_lags", [0, 1])
def test_impacts_from_the_likelihoods_own_probes(slx_lags, absorb):
    data = dgp.endog_w(1600, rho=0.2, seed=0)
    model = call(FITS["ml"], data, logdet="approx", slx_lags=slx_lags, absorb=absorb)
    exact = model.impacts(method="exact")
    # With no new probe allowed, only those of the likelihood can serve.
    with using_thresholds(path="approx", most_probes=0):
        assert_impacts(model.impacts(), exact)


@pytest.mark.parametrize("scale", [1.0, 1e-30])
@pytest.mark.parametrize("kind", ["map", "network"])
def test_probes_in_single_precision_are_those_in_double(kind, scale):
    w = Operator(sparse.csr_array(sample(kind).w.sparse * scale))
    axes = np.ones((w.n, 1)) / scale

    def measured():
        found = probes.Probes(w, 0.8 / scale, axes, 1, True, 3)
        for count in (2, 16):
            found.add(found.solved(count, slopes=True))
        diagonals = found.diagonals()
        return [found.logdet()[0], diagonals.values.sum(), diagonals.slopes.sum()]

    double = measured()
    with using_thresholds(single_precision_entries=0):
        single = measured()
    assert_allclose(single, double, rtol=1e-4)
    # Weights that single precision cannot hold stay as they are.
    assert (single == double) == (scale != 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ml", "many_iv"])
@using_thresholds(path="approx")
def test_a_fit_large_enough_for_single_precision(name):
    data = dgp.endog_w(170**2, rho=0.6, lam=0.4, kappa=0.6, n_q=3, seed=0)
    options = {"m": "links", "absorb": np.arange(170**2) // 34} if name == "ml" else {}
    single = call(FITS[name], data, **options)
    with using_thresholds(single_precision_entries=np.inf):
        double = call(FITS[name], data, **options)
    assert 0 < max(abs(single.betas - double.betas)[:, 0] / double.std_err) < 0.002
    assert_allclose(single.std_err, double.std_err, rtol=0.001)
