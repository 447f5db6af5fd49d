"""Where a search's shortcuts fail, its answer must not change."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special

from spreg_endog import dgp
from spreg_endog._estimators.likelihood import (
    many_psi,
    recentred,
    robust,
    several_rho,
    starts,
)
from spreg_endog._estimators.likelihood.determinants import (
    ClimbEnd,
    Filters,
    Known,
    LogDeterminants,
)
from spreg_endog._estimators.likelihood.search import Solution, ascend
from spreg_endog._intervals.profile import likelihood_of
from spreg_endog._linalg import logdet

from ..dense import full
from ..helpers import (
    FITS,
    assert_same,
    call,
    ignoring,
    lattice,
    neighbours,
    run,
    table,
    using_thresholds,
)

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def misjudge_series(monkeypatch, factor):
    """Make the series that guides a search wrong by this factor."""
    make = logdet.RoughSeries.__init__

    def wrongly(series, w, t):
        make(series, w, t)
        series.traces = factor * series.traces

    monkeypatch.setattr(logdet.RoughSeries, "__init__", wrongly)


def assert_within_bound(model, exact):
    assert model.converged
    assert_allclose((model.betas - exact.betas)[:, 0] / exact.std_err, 0, atol=0.02)
    assert_allclose(model.std_err, exact.std_err, rtol=0.01)


@pytest.mark.parametrize("name", ["ml", "ehsar"])
def test_probes_mend_a_poor_series(name, monkeypatch):
    sample = dgp.ehsar(900, seed=0)
    exact = call(FITS[name], sample, logdet="exact")
    misjudge_series(monkeypatch, 0.5)
    model = call(FITS[name], sample, logdet="approx")
    assert_within_bound(model, exact)
    ends = [each.profile_interval("rho") for each in (model, exact)]
    assert_allclose(*ends, atol=0.02 * exact.std_err[-1])


@pytest.mark.parametrize("which", ["w", "m"])
def test_giving_up_the_series_changes_nothing(which, monkeypatch):
    options = {"m": neighbours(144), "absorb": np.arange(144) // 24}
    usual = run(FITS["ml"], table(), **options)
    links = getattr(usual._data, which).sparse.nnz
    anchored = logdet.LogDeterminant.anchored

    def gives_up(self, t, known=None, **_):
        return anchored(self, t, known, give_up_series=self.w.sparse.nnz == links)

    monkeypatch.setattr(logdet.LogDeterminant, "anchored", gives_up)
    model = run(FITS["ml"], table(), **options)
    assert_same(model, usual)
    assert_allclose(model.impacts(), usual.impacts(), rtol=1e-4)


def negative_spillovers():
    """A queen lattice is stable down to -1.9, but a power series only to -1."""
    sample = dgp.ehsar(w=lattice(12), rho=-2.3, a=0.3, seed=0)
    return sample, full(sample.w), sample.z["z"].to_numpy()


def dense_logdet(w, z, theta):
    psi = theta[1] * special.expit(theta[0] * z)
    return np.linalg.slogdet(np.eye(len(w)) - psi[:, None] * w)[1]


@pytest.mark.parametrize("mode", ["auto", "exact"])
@using_thresholds(path="approx")
def test_a_psi_beyond_the_series_is_found_by_exact_work(mode):
    sample, w, z = negative_spillovers()
    model = call(FITS["ehsar"], sample, logdet=mode)
    assert model.converged
    assert np.mean(model.psi) < -1
    assert not model._fit.ml.accuracy.probes
    found = model._fit.ml.determinant.value
    assert found == pytest.approx(dense_logdet(w, z, model.betas[-2:, 0]))
    lower, upper = model.profile_interval("rho")
    half = 1.96 * model.std_err[-1]
    assert_allclose([lower, upper], model.rho + np.array([-half, half]), atol=half / 5)


def test_around_a_peak_beyond_the_series():
    sample, w, z = negative_spillovers()
    model = call(FITS["ehsar"], sample)
    peak = model._fit.spillover(model._data)
    around = many_psi.AroundPeak.at(peak, None, model.vm[-2:, -2:], "exact")
    assert around.anchor.known.value == pytest.approx(around(peak).value)
    assert around(peak).value == pytest.approx(dense_logdet(w, z, model.betas[-2:, 0]))
    assert around(peak.moved(2 * peak.theta)) is None
    assert around.anchor.surrogate(peak.moved(np.nan * peak.theta)) is None


def test_a_rough_peak_that_is_not_stable_is_pulled_back():
    """psi passes one in a region, which the surrogate's average hides."""
    frame = table().assign(z=np.linspace(-3, 3, 144))
    model = run(FITS["ehsar"], frame, endogenous=False)
    constant = likelihood_of(model._data, model._fit)
    likelihood = constant.with_psi(model._fit.psi_model, model._data.z.values)
    surrogate = many_psi.Surrogate.near(model._data, 0.8, "auto")
    logdets = LogDeterminants(surrogate, Filters(()))
    far, start = np.array([2.0, 1.2]), np.array([0.3, 0.5])
    rough = ascend(likelihood, logdets, far, np.empty(0), (np.inf, 0))
    pulled = starts._stable(likelihood, rough, start)
    w = full(lattice())
    lags = [each.at.spillover.psi[:, None] * w for each in (rough, pulled)]
    radii = np.abs(np.linalg.eigvals(lags)).max(axis=1)
    assert 0.85 < radii[1] < 1 < radii[0]


@using_thresholds(most_rounds=1)
def test_probes_that_never_settle_say_so(monkeypatch):
    misjudge_series(monkeypatch, 0.2)
    model = call(FITS["ehsar"], dgp.ehsar(900, seed=0), logdet="approx")
    assert model._fit.ml.accuracy.bound > 0.02
    assert any("logdet='exact'" in text for text in model.warnings)


def two_matrices():
    frame = table(lattice(30))
    return frame, [lattice(30), neighbours(900)]


def test_several_matrices_that_never_settle_report_their_last_step():
    model = run(FITS["ml"], *two_matrices())
    at, vm = model._fit.spillover(model._data), model.vm[-2:, -2:]
    last = several_rho.SeveralRho.measured_at(at, vm, "exact")
    two_away = at.moved(at.theta + 2 * np.linalg.cholesky(vm)[:, 0])
    peak = ClimbEnd(two_away, -np.linalg.inv(vm), model.std_err[-2:], True, 1)
    with using_thresholds(most_rounds=1):
        ended, is_final = last.refined(peak)
    assert is_final
    assert ended.accuracy.bound == pytest.approx(2)


def test_a_probed_profile_with_several_matrices():
    frame, matrices = two_matrices()
    frame["y"] += 10 * np.random.default_rng(0).normal(size=900)
    model, exact = (
        run(FITS["ml"], frame, matrices, logdet=mode) for mode in ("approx", "exact")
    )
    ends = [each.profile_interval(each.name_x[-1]) for each in (model, exact)]
    assert_allclose(*ends, atol=0.02 * exact.std_err[-1])


def test_several_matrices_are_measured_even_where_the_hessian_is_not_a_peaks():
    frame, matrices = two_matrices()
    model = run(FITS["ml"], frame, matrices)
    at = model._fit.spillover(model._data)
    saddle = ClimbEnd(at, np.diag([-1e4, 1e4]), model.std_err[-2:], False, 1)
    rough = replace(several_rho.SeveralRho.rough(at), mode="approx")
    measured, is_final = rough.refined(saddle)
    assert not is_final
    misses = measured.known.traces - model._fit.ml.determinant.traces
    assert_allclose(misses * model.std_err[-2:], 0, atol=0.02)


def test_a_known_determinant_stands_as_it_is():
    model = run(FITS["ml"], table())
    at = model._fit.spillover(model._data)
    known = Known(model._fit.ml.determinant)
    peak = ClimbEnd(at, -np.eye(1), np.ones(1), True, 1)
    assert known.refined(peak) == known.confirmed(at) == (known, True)
    assert known.effort[0] < 1e-6


def assert_no_root(model):
    assert not model.converged
    assert abs(model.rho) < 1
    assert any("converge" in text for text in model.warnings)


@pytest.mark.parametrize("robust", [None, "white"])
@pytest.mark.parametrize("rounds", [1, 40])
def test_corrected_scores_with_no_stable_root_say_so(robust, rounds):
    """Four periods of a process that is nearly explosive give the scores no root."""
    sample = dgp.panel(16, 4, rho=0.5, gamma=0.45, seed=9)
    with using_thresholds(most_rounds=rounds):
        model = call(FITS["ml"], sample, absorb="unit", time_lag=True, robust=robust)
    assert_no_root(model)


@pytest.mark.parametrize(("push", "rounds"), [(2e3, 1), (1e9, 40)])
def test_robust_scores_whose_root_is_out_of_reach_say_so(push, rounds, monkeypatch):
    correction = robust.RobustPoint.correction.func
    pushed = property(lambda self: correction(self) + push * np.eye(len(self.x))[-1])
    monkeypatch.setattr(robust.RobustPoint, "correction", pushed)
    with using_thresholds(most_rounds=rounds):
        assert_no_root(run(FITS["ml"], table(), robust="white"))


def test_robust_scores_cannot_start_from_beyond_the_edge():
    model = run(FITS["ml"], table())
    likelihood = likelihood_of(model._data, model._fit)
    peak = starts.peak_in_rho(likelihood, "exact").at
    outside = replace(peak, spillover=peak.spillover.moved(np.array([1.01])))
    with pytest.raises(ValueError, match="edge of the stable range"):
        robust.robust_root(likelihood, outside, exact=True)


def dynamic():
    sample = dgp.panel(25, 6, rho=0.3, gamma=0.4, seed=0)
    return call(FITS["ml"], sample, absorb="unit", time_lag=True)


@pytest.mark.parametrize("steps", [1, 40])
def test_recentred_scores_with_no_stable_root_say_so(steps, monkeypatch):
    total = recentred.Recentring.total.fget
    pushed = property(lambda self: total(self) + 1e4 * np.eye(len(self.x))[-1])
    monkeypatch.setattr(recentred.Recentring, "total", pushed)
    with using_thresholds(most_rounds=steps):
        assert_no_root(dynamic())


def test_a_root_that_is_sought_again_and_again_stays_put(monkeypatch):
    usual = dynamic()

    class NeverStands(Solution):
        def refined(self):
            return super().refined()[0], False

    monkeypatch.setattr(recentred, "Solution", NeverStands)
    assert_same(dynamic(), usual)
