from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from spreg_endog import (
    GS2SLS_ManyIV,
    ManyInstrumentsWarning,
    SpecificationWarning,
    WeakInstrumentWarning,
    dgp,
)

from ..dense import full
from ..dense.sarar import JinLee, JinLeeByRows
from ..helpers import (
    LARGE,
    assert_same,
    ignoring,
    lattice,
    neighbours,
    using_thresholds,
    with_x,
)

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def fit(sample, **options):
    return GS2SLS_ManyIV(sample.y, sample.x, sample.z, sample.q, sample.w, **options)


@pytest.fixture(params=["paper", "x_and_m", "two_yend"])
def case(request):
    sample = dgp.many_iv(98, r2=0.6, lam=0.4, n_q=3, seed=1)
    if request.param == "paper":
        return sample, {"constant": False}, JinLee(sample, constant=False)
    if request.param == "two_yend":
        sample = dgp.ehsar(100, a=0, n_z=2, z_in_x=True, seed=1)
        return sample, {}, JinLee(sample)
    sample, m = (
        with_x(sample, x=np.random.default_rng(0).normal(size=98)),
        neighbours(98),
    )
    return sample, {"m": m}, JinLee(sample, full(m))


@pytest.mark.parametrize("correct", [False, True])
def test_matches_dense(case, correct):
    sample, options, dense = case
    options = options | {"se": "paper"}
    model = fit(sample, w_lags=3, bias_correct=correct, **options)
    betas, errors = dense.fit(3, None, correct)
    assert_allclose(model.betas[:, 0], betas, atol=1e-9)
    assert_allclose(model.std_err, errors, rtol=1e-8)
    plain = dense.fit(3, None, False)[0]
    assert_allclose(model.correction, (plain - betas)[:-1], atol=1e-9)
    assert np.linalg.eigvalsh(model.vm)[0] > 0


@pytest.mark.parametrize("correct", [False, True])
def test_criterion_matches_dense(case, correct):
    sample, options, dense = case
    weights = np.random.default_rng(0).normal(size=dense.z.shape[1])
    model = fit(
        sample,
        w_lags=3,
        select=True,
        bias_correct=correct,
        mse_weights=weights,
        **options,
    )
    expected = {
        key: dense.criterion(*key, correct, weights) for key in model.selection.index
    }
    assert len(expected) == 3 * sample.q.shape[1]
    assert_allclose(model.selection["criterion"], list(expected.values()), rtol=1e-7)
    assert model.selected == min(expected, key=expected.get)
    assert_allclose(
        model.betas[:, 0], dense.fit(*model.selected, correct)[0], atol=1e-9
    )


def test_adjusted_errors_match_dense(case):
    sample, options, dense = case
    paper, adjusted = (
        fit(sample, w_lags=3, se=se, **options) for se in ("paper", "adjusted")
    )
    assert_allclose(
        (adjusted.vm - paper.vm)[:-1, :-1], dense.added_covariance(3), atol=1e-10
    )
    assert adjusted.std_err[-2] > paper.std_err[-2]
    with pytest.raises(ValueError, match="needs bias_correct"):
        fit(sample, se="adjusted", bias_correct=False)


def test_adjusted_errors_of_a_selected_set_match_dense(case):
    sample, options, dense = case
    paper, adjusted = (
        fit(sample, w_lags=8, select=True, se=se, **options)
        for se in ("paper", "adjusted")
    )
    assert adjusted.selected < (8, sample.q.shape[1])
    assert_allclose(
        (adjusted.vm - paper.vm)[:-1, :-1],
        dense.added_covariance(*adjusted.selected),
        atol=1e-10,
    )


ROWS = np.arange(100)
# Groups of uneven size that cut across both W's links and the regimes.
GROUPS = np.random.default_rng(0).integers(0, 7, 100)
OPTIONS = {
    "plain": {},
    "absorb": {"absorb": GROUPS},
    "absorb m": {"absorb": GROUPS, "m": neighbours(100)},
    "no lambda": {"error_lag": False},
    "absorb, no lambda": {"absorb": GROUPS, "error_lag": False},
    "regimes": {"regimes": ROWS < 45},
    "regimes m": {"regimes": ROWS < 45, "m": neighbours(100)},
    "regimes absorb": {"regimes": GROUPS < 3, "absorb": GROUPS},
}


@pytest.fixture(params=OPTIONS)
def extended(request):
    options = OPTIONS[request.param]
    sample = dgp.ehsar(100, a=0, n_z=2, z_in_x=True, seed=1)
    dense = JinLeeByRows(
        sample,
        full(options["m"]) if "m" in options else None,
        options.get("absorb"),
        options.get("regimes"),
        options.get("error_lag", True),
    )
    return sample, options | {"w_lags": 3}, dense


def test_effects_regimes_and_no_lambda_match_dense(extended):
    sample, options, dense = extended
    paper, adjusted = (fit(sample, se=se, **options) for se in ("paper", "adjusted"))
    betas, vm, of_lambda = dense.fit(3, None, True)
    k = len(vm)
    assert paper.k == k + options.get("error_lag", True)
    assert_allclose(paper.betas[:, 0], betas[: paper.k], atol=1e-8)
    assert_allclose(paper.vm[:k, :k], vm, atol=1e-9)
    assert_allclose(paper.vm.diagonal()[k:], of_lambda, rtol=1e-7)
    added = (adjusted.vm - paper.vm)[:k, :k]
    assert_allclose(added, dense.added_covariance(3), atol=1e-9)
    assert added.trace() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("correct", [False, True])
def test_their_criterion_matches_dense(extended, correct):
    sample, options, dense = extended
    weights = np.random.default_rng(0).normal(size=dense.k)
    model = fit(
        sample, select=True, bias_correct=correct, mse_weights=weights, **options
    )
    for key in ((1, 2), (2, 1), (3, 2)):
        expected = dense.criterion(*key, correct, weights)
        assert model.selection.loc[key, "criterion"] == pytest.approx(expected, 1e-6)
    betas = dense.fit(*model.selected, correct)[0]
    assert_allclose(model.betas[:, 0], betas[: model.k], atol=1e-8)


@pytest.mark.slow
def test_the_correction_centres_a_short_panel():
    """With two periods the effects take half of the degrees of freedom."""
    w = sparse.kron(sparse.identity(2), lattice(15).sparse)
    unit, estimates = np.tile(np.arange(225), 2), []
    for seed in range(100):
        sample = dgp.many_iv(
            w=w, r2=0.5, corr=0.9, rho=0.3, decreasing=False, seed=seed
        )
        model = fit(sample, absorb=unit, error_lag=False, w_lags=2)
        estimates.append([model.params["z"], model.correction["z"]])
    corrected, correction = np.mean(estimates, axis=0)
    # The correction evaluates the bias at a biased fit, so some of it stays.
    assert correction > 0.06
    assert abs(corrected - 1) < correction / 3


@pytest.mark.parametrize(
    ("option", "reason"),
    [
        ({"robust": "white"}, "one variance"),
        ({"clusters": ROWS}, "one variance"),
        ({"w_iv": "links"}, "W held fixed"),
        ({"time_lag": True}, "strictly exogenous"),
        ({"z_lag": False}, "no control term"),
        ({"control_degree": 2}, "no control term"),
    ],
)
def test_other_classes_options_are_refused_with_a_reason(option, reason):
    sample = dgp.many_iv(98, n_q=2, seed=0)
    for kind in (ValueError, TypeError):
        with pytest.raises(kind, match=reason):
            fit(sample, **option)
    assert_same(fit(sample, **dict.fromkeys(option)), fit(sample))


def test_a_lag_of_x_among_yend_is_pointed_out():
    sample = dgp.heteroskedastic(100, yend_coef=1, seed=0)
    lagged = sample.z.assign(wx=sample.w.sparse @ sample.x["x1"])
    with pytest.warns(SpecificationWarning, match="wx in yend is a spatial lag of x1"):
        fit(replace(sample, z=lagged))


def test_adjusted_errors_are_free_of_units():
    sample = dgp.many_iv(98, r2=0.6, n_q=3, seed=0)
    plain, scaled = (
        fit(s, se="adjusted") for s in (sample, replace(sample, z=sample.z * 1e6))
    )
    assert_allclose(scaled.std_err * [1, 1e6, 1, 1], plain.std_err, rtol=1e-6)


def test_criterion_weights_by_name():
    sample = dgp.many_iv(98, n_q=3, seed=0)
    named, plain = (
        fit(sample, select=True, mse_weights=v) for v in ({"rho": 1}, [0, 0, 1])
    )
    assert_allclose(named.selection, plain.selection)
    with pytest.raises(ValueError, match="mse_weights has"):
        fit(sample, select=True, mse_weights={"nope": 1})
    with pytest.raises(ValueError, match="for each of"):
        fit(sample, select=True, mse_weights=[1, 1])


def test_a_set_too_small_to_identify_is_never_chosen():
    sample = dgp.ehsar(100, a=0, n_z=2, z_in_x=True, seed=1)
    model = GS2SLS_ManyIV(sample.y, None, sample.z, sample.q, sample.w, select=True)
    assert model.selection["criterion"].isna().tolist() == [True] + [False] * 7


@pytest.mark.slow
def test_probes_agree_with_exact_traces():
    sample = dgp.many_iv(w=lattice(48), r2=0.5, n_q=3, lam=0.5, seed=0)
    probed, exact = (
        fit(sample, select=True, se="adjusted", exact_traces=v) for v in (False, True)
    )
    assert_same(probed, exact, 0.01)
    assert "Approximation" in probed.summary
    assert "Approximation" not in exact.summary


def test_summary_and_warnings():
    with pytest.warns(WeakInstrumentWarning), pytest.warns(ManyInstrumentsWarning):
        model = fit(dgp.many_iv(seed=0), w_lags=10)
    text = " ".join(model.summary.split())
    for part in (
        "order 10 and the first 10 columns",
        "Bias correction, sub",
        "equal variances",
    ):
        assert part in text
    with pytest.raises(ValueError, match="instruments for 49 observations"):
        fit(dgp.many_iv(49, seed=0), w_lags=10)


@pytest.mark.parametrize("n_regimes", [1, 2])
def test_blocks_of_instruments_change_no_answer(case, n_regimes):
    sample, options, _ = case
    if n_regimes > 1:
        options = options | {"regimes": np.arange(len(sample.y)) % n_regimes}
    whole = fit(sample, w_lags=2, **options)
    with using_thresholds(block_entries=0):
        assert_same(fit(sample, w_lags=2, **options), whole, 1e-9)


@pytest.mark.parametrize(("rho", "lam"), [(0.5, 0.7), (0.9, 0.3), (-0.6, 0.9)])
def test_short_iterations_beside_probes_keep_the_stated_bounds(rho, lam):
    sample = dgp.many_iv(w=lattice(20), r2=0.2, n_q=3, rho=rho, lam=lam, seed=0)
    with using_thresholds(exact_entries=8 * 400):
        by_factors = fit(sample)
        with using_thresholds(**LARGE):
            iterated = fit(sample)
    assert_same(iterated, by_factors, 0.005)
    assert not np.allclose(iterated.correction, by_factors.correction, 1e-10, 0)
