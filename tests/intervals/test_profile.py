"""At each end of a profile interval, a dense likelihood has fallen by chi-squared."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog._linalg.operator import Operator

from ..dense import full
from ..dense.dependent import Model
from ..estimators.test_dependent import parameters
from ..helpers import FITS, call, ignoring, lattice, neighbours, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
CRITICAL = stats.chi2.ppf(0.95, 1)


def ratio(loglik, theta, place, value):
    """The likelihood ratio of one coefficient, by a general optimiser."""
    rest = np.delete(theta, place)
    for at in np.linspace(theta[place], value, 3)[1:]:
        found = optimize.minimize(
            lambda t, at=at: -loglik(np.insert(t, place, at)), rest
        )
        rest = found.x
    return 2 * (loglik(theta) + found.fun)


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"z_in_x": True}, ["rho", "z", "CONSTANT"]),
        ({"m": "links"}, ["rho", "lam", "control_M_z"]),
    ],
)
def test_ml_endog_w(options, names):
    sample = dgp.endog_w(49, n_q=1, z_in_x=True, corr=0.5, lam=0.3, kappa=0.3, seed=0)
    model, lagged = call(FITS["ml"], sample, **options), "m" in options
    dense = Model(sample, None, lagged, lagged, "z_in_x" in options)
    for name in names:
        place = model.name_x.index({"rho": "W_y", "lam": "lambda"}.get(name, name))
        for end in model.profile_interval(name):
            found = ratio(dense.loglik, parameters(model)[0], place, end)
            assert found == pytest.approx(CRITICAL, abs=5e-3)


@pytest.mark.parametrize("name", ["index_z", "rho", "x"])
def test_ehsar(name):
    sample = dgp.ehsar(49, seed=0)
    model, dense = call(FITS["ehsar"], sample), Model(sample, None, False, False)
    dense.psi_of, dense.p = lambda t: t[1] * special.expit(t[0] * dense.z[:, 0]), 2
    for end in model.profile_interval(name, 0.9):
        found = ratio(dense.loglik, parameters(model)[0], model.name_x.index(name), end)
        assert found == pytest.approx(stats.chi2.ppf(0.9, 1), abs=5e-3)


def test_the_copulas_ratio_is_scaled_by_the_noise_of_its_ranks():
    sample = dgp.copula(49, rho=0.4, seed=0)
    model, paper = (
        call(FITS["copula_ml"], sample, se=v) for v in ("corrected", "paper")
    )
    dense, gamma = (
        Model(sample, None, False, False).as_copula(),
        model.first_stage.betas[:, 0],
    )
    for end in model.profile_interval("control_z"):
        found = ratio(
            lambda b: dense.conditional_loglik(np.r_[b, gamma]),
            model.betas[:, 0],
            3,
            end,
        )
        scale = (model.std_err[3] / paper.std_err[3]) ** 2
        assert found == pytest.approx(CRITICAL * scale, abs=5e-3)


@pytest.mark.parametrize("options", [{"robust": "qml"}, {"control_degree": 2}])
def test_in_a_large_sample_it_is_the_usual_interval_and_costs_little(
    options, monkeypatch
):
    model = call(FITS["ml"], dgp.endog_w(4900, errors="skewed", seed=0), **options)
    monkeypatch.delattr(Operator, "logdet")
    usual = model.to_frame().loc["W_y", ["lower", "upper"]].tolist()
    assert model.profile_interval("rho") == pytest.approx(
        usual, abs=0.05 * model.std_err[-1]
    )


def test_with_useless_instruments_it_is_unbounded():
    sample = dgp.endog_w(100, corr=0.5, z_in_x=True, seed=0)
    noise = np.random.default_rng(1).normal(size=100)
    model = se.ML_Endog_W(sample.y, sample.x, sample.z, sample.w, noise, z_in_x=True)
    assert model.instrument_strength().pvalue["z"] > 0.05
    assert model.profile_interval("z") == (-np.inf, np.inf)
    assert np.isfinite(model.profile_interval("rho")).all()


def test_an_index_that_runs_off_has_one_finite_end():
    w, rng = lattice(12), np.random.default_rng(0)
    z, x = np.arange(144) % 3 == 0, rng.normal(size=144)
    psi = np.where(z, 0.7, 0.15)[:, None]
    y = np.linalg.solve(np.eye(144) - psi * full(w), 1 + 2 * x + rng.normal(size=144))
    low, high = se.ML_EHSAR(y, x, z, w, endogenous=False).profile_interval("index_z_1")
    assert (0 < low < 10, high) == (True, np.inf)


def test_it_spans_two_peaks_of_like_height():
    w, (x, z, e) = lattice(20), np.random.default_rng(0).normal(size=(3, 400))
    s, r = (np.eye(400) - value * full(w) for value in (0.8, -0.3))
    model = se.ML_Endog_W(np.linalg.solve(s @ r, e), x, z, w, m=w, z_lag=False)
    low, high = model.profile_interval("rho")
    assert low < -0.3 < 0.8 < high


def test_an_end_at_the_edge_of_the_stable_range_is_pointed_out():
    """The effects take out W's unit root, so the likelihood stays high up to one."""
    w = lattice(6)
    frame = table(w, rho=0.97, noise=5.0)
    halves = np.arange(36) // 18
    model = se.ML_Endog_W(frame["y"], frame[["a", "b"]], None, w, absorb=halves)
    with pytest.warns(se.StabilityWarning, match="cut at its upper end"):
        lower, upper = model.profile_interval("rho", 0.99)
    assert lower < model.rho < 0.999 < upper < 1


@ignoring("error::spreg_endog.StabilityWarning")
def test_an_end_far_out_in_the_stable_range_is_not_called_cut():
    w = neighbours(36)
    frame = table(w, rho=-0.9, noise=5.0)
    model = se.ML_Endog_W(frame["y"], frame[["a", "b"]], None, w)

    def loglik(rho):
        s = np.eye(36) - rho * full(w)
        squares = np.linalg.lstsq(model.x, s @ frame["y"], rcond=None)[1].item()
        return np.linalg.slogdet(s)[1] - 18 * np.log(squares)

    lower = model.profile_interval("rho", 0.99)[0]
    assert lower < -1
    found = 2 * (loglik(model.rho) - loglik(lower))
    assert found == pytest.approx(stats.chi2.ppf(0.99, 1), abs=5e-3)


def test_refusals():
    sample = dgp.endog_w(49, seed=0)
    with pytest.raises(ValueError, match="anderson_rubin_set"):
        call(FITS["2siv"], sample).profile_interval("rho")
    with pytest.raises(ValueError, match="'lam' is not among"):
        call(FITS["ml"], sample).profile_interval("lam")
