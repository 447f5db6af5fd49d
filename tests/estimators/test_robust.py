"""These tests cover the scores under unequal variances, clusters and kernels."""

from dataclasses import replace

import numpy as np
import pytest
from libpysal.weights import Kernel
from numpy.testing import assert_allclose
from scipy import sparse, special

import spreg_endog as se
from spreg_endog import dgp

from ..dense import arrays, errors, full, jacobian, stack
from ..dense.robust import Model, same
from ..helpers import (
    FITS,
    LARGE,
    among,
    assert_same,
    call,
    groups,
    ignoring,
    neighbours,
    run,
    table,
    using_thresholds,
)

pytestmark = ignoring("ignore::spreg_endog.FewClustersWarning")
likelihoods = among("ml", "copula_ml", "ehsar")

N = 100
CELLS = np.arange(N)
ONE = np.eye(N)
SCATTERED = CELLS * 7 % 33
PAIRS = CELLS // 2
KERNEL = Kernel(np.column_stack(np.divmod(CELLS, 10)) * [1.0, 3.0], bandwidth=2.5)
NEAR = KERNEL.sparse.toarray().clip(0)
SAMPLE = dgp.endog_w(N, rho=0.4, z_in_x=True, seed=0)
# Each kind's arguments, and K's terms: their weights, and their blocks for leverage.
KINDS = {
    "white": ({"robust": "white"}, [(ONE, ONE)]),
    "cluster": ({"robust": "cluster", "clusters": PAIRS}, [(same(PAIRS),) * 2]),
    "two-way": (
        {"robust": "cluster", "clusters": stack(PAIRS, SCATTERED)},
        [(same(PAIRS),) * 2, (same(SCATTERED),) * 2, (-ONE, ONE)],
    ),
    "hac": ({"robust": "hac", "gwk": KERNEL}, [(NEAR, ONE)]),
    "hac with clusters": (
        {"robust": "hac", "gwk": KERNEL, "clusters": PAIRS},
        [(same(PAIRS),) * 2, (NEAR * (1 - same(PAIRS)), ONE)],
    ),
}


def parameters(model):
    first = model.first_stage
    if first is None:
        return model.betas[:, 0]
    kappa = [] if first.kappa is None else first.kappa
    return np.concatenate([model.betas[:, 0], first.betas[:, 0], kappa])


def twin(sample, terms, *, lag=None, p=1, constant=True, has_z=True, **options):
    y, x, z, q, w = arrays(sample)
    x = stack(np.ones(len(y)), x) if constant else x
    k = 1.0 * (sum(term[0] for term in terms) != 0)
    lag = lag or (lambda rho: rho[0] * w)
    return Model(y, x, z[:, 0] if has_z else None, stack(x, q), lag, p, k, **options)


def check(model, dense, terms, inflation=None, rtol=2e-4):
    theta = dense.root(parameters(model) + 0.01)
    assert model.converged
    assert_allclose(
        (theta - parameters(model))[: model.k] / model.std_err, 0, atol=2e-4
    )
    terms = [
        (*term, each) for term, each in zip(terms, inflation or [1] * 3, strict=False)
    ]
    std_err = errors(dense.variance(theta, terms))
    assert_allclose(model.std_err, std_err[: model.k], rtol=rtol)
    if model.first_stage is not None:
        assert_allclose(model.first_stage.to_frame().std_err, std_err[model.k :], rtol)


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_is_its_dense_transcription(kind):
    options, terms = KINDS[kind]
    check(call(FITS["ml"], SAMPLE, **options), twin(SAMPLE, terms), terms)


@pytest.mark.parametrize("kind", ["white", "cluster", "hac"])
def test_with_dependent_errors(kind):
    sample = dgp.endog_w(N, rho=0.3, lam=0.4, kappa=0.4, z_in_x=True, seed=1)
    (options, terms), m = KINDS[kind], neighbours(N)
    model = call(FITS["ml"], sample, m=m, **options)
    check(model, twin(sample, terms, m=full(m)), terms)


def test_clusters_that_cover_the_links_leave_working_filters():
    sample = dgp.endog_w(N, rho=0.3, z_in_x=True, seed=1)
    codes = CELLS // 4
    m = se.normalize_weights(sparse.csr_array(same(codes) - ONE))
    terms = [(same(codes),) * 2]
    model = call(FITS["ml"], sample, m=m, robust="cluster", clusters=codes)
    check(model, twin(sample, terms, m=full(m), filters_k=ONE), terms)
    assert "working filter" in " ".join(model.summary.split())


@pytest.mark.parametrize("kind", ["white", "cluster"])
def test_a_varying_psi(kind):
    sample, (options, terms) = dgp.ehsar(N, seed=0), KINDS[kind]
    z, w = sample.z.to_numpy(), full(sample.w)
    dense = twin(sample, terms, lag=lambda t: t[1] * special.expit(t[0] * z) * w, p=2)
    check(call(FITS["ehsar"], sample, **options), dense, terms, rtol=1e-3)


@pytest.mark.parametrize("kind", ["white", "cluster", "hac"])
def test_several_matrices_and_no_z(kind):
    (options, terms), second = KINDS[kind], neighbours(N)
    matrices = np.array([full(SAMPLE.w), full(second)])
    dense = twin(
        SAMPLE, terms, lag=lambda rho: np.tensordot(rho, matrices, 1), p=2, has_z=False
    )
    model = se.ML_Endog_W(SAMPLE.y, SAMPLE.x, None, [SAMPLE.w, second], **options)
    check(model, dense, terms)


@pytest.mark.parametrize("by", ["row", "unit", "period", "region"])
def test_with_unit_and_period_effects(by):
    units, periods = 16, 7
    sample = dgp.panel(units, periods, seed=0)
    unit, period = (sample.y.index.get_level_values(j).to_numpy() for j in (0, 1))
    codes, crossed, n_nested_effects = {
        "row": (np.arange(len(unit)), [unit, period], 0),
        "unit": (unit, [period], units),
        "period": (period, [unit], periods),
        "region": (unit // 2, [period], units),
    }[by]
    options = {"robust": "cluster", "clusters": codes}
    if by == "row":
        options = {"robust": "white"}
    terms = [(same(codes),) * 2]
    model = call(FITS["ml"], sample, absorb=["unit", "period"], **options)
    dense = twin(sample, terms, constant=False, factors=[unit, period], crossed=crossed)
    check(
        model,
        dense,
        terms,
        [(len(unit) - n_nested_effects) / ((units - 1) * (periods - 1))],
    )


@pytest.mark.parametrize("kind", ["cluster", "two-way", "hac"])
def test_with_groups_that_the_ties_cut_across(kind):
    (options, terms), groups = KINDS[kind], CELLS // 25 * 2 + CELLS % 10 // 5
    model = call(FITS["ml"], SAMPLE, absorb=groups, **options)
    dense = twin(SAMPLE, terms, constant=False, factors=[groups], crossed=[groups])
    check(model, dense, terms, [N / (N - 8)] * 3)


@likelihoods
@pytest.mark.parametrize("kind", ["white", "cluster"])
def test_well_behaved_errors_give_nearly_the_likelihoods_fit(fit, kind):
    sample = dgp.ehsar(900, seed=0)
    options = {"clusters": np.arange(900) // 3} if kind == "cluster" else {}
    plain, model = call(fit, sample), call(fit, sample, robust=kind, **options)
    assert (abs(model.betas - plain.betas)[:, 0] < plain.std_err).all()
    assert_allclose(model.std_err, plain.std_err, rtol=0.3)


@likelihoods
def test_no_likelihood_is_reported(fit):
    model = call(fit, dgp.ehsar(144, seed=0), robust="white")
    assert (model.logll, model.aic) == (None, None)
    assert "(LR)" not in model.summary
    assert "Akaike" not in model.summary
    with pytest.raises(ValueError, match="corrected score"):
        model.endogeneity_test("lr")
    with pytest.raises(ValueError, match="corrected score"):
        model.profile_interval("rho")


@likelihoods
def test_order_and_scale_do_not_matter(fit):
    sample = dgp.ehsar(N, seed=0)
    model = call(fit, sample, robust="cluster", clusters=PAIRS)
    order = np.random.default_rng(0).permutation(N)
    y, x, z, q = (v.to_numpy()[order] for v in (sample.y, sample.x, sample.z, sample.q))
    w = sample.w.sparse[order][:, order]
    other = fit(1e4 * y, 1e4 * x, z, w, q, robust="cluster", clusters=PAIRS[order])
    scale = np.where([v[:3] in ("CON", "con") for v in model.name_x], 1e4, 1)
    assert_allclose(
        (other.betas / scale[:, None] - model.betas)[:, 0] / model.std_err, 0, atol=1e-4
    )
    assert_allclose(other.std_err / scale, model.std_err, rtol=1e-4)


def test_rows_as_clusters_are_white():
    white = call(FITS["ml"], SAMPLE, robust="white")
    assert_same(call(FITS["ml"], SAMPLE, robust="cluster", clusters=CELLS[::-1]), white)


def test_impacts_and_intervals_use_students_t():
    model = call(FITS["ml"], SAMPLE, robust="cluster", clusters=CELLS // 10)
    impacts = model.impacts(0.95)
    width = (impacts.total_upper - impacts.total) / impacts.total_se
    df = min(model.df_t[model.name_x.index(name)] for name in ("x", "W_y"))
    assert 2 < df < 9
    assert width["x"] == pytest.approx(special.stdtrit(df, 0.975))


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["white", "cluster", "two-way", "hac", "m", "groups", "several", "ehsar"]
)
def test_probes_keep_to_their_bound(case):
    n, cells = 1600, np.arange(1600)
    sample = (
        dgp.ehsar(n, seed=0) if case == "ehsar" else dgp.endog_w(n, rho=0.5, seed=0)
    )
    options = {"robust": "cluster", "clusters": cells // 4}
    points = np.column_stack(np.divmod(cells, 40)) * 1.0
    options = {
        "white": {"robust": "white"},
        "two-way": options | {"clusters": stack(cells // 4, cells % 97)},
        "hac": {"robust": "hac", "gwk": Kernel(points, bandwidth=1.3)},
        "m": options | {"m": "links"},
        "groups": options | {"absorb": cells // 50},
    }.get(case, options)
    if case == "several":
        sample = replace(sample, w=[sample.w, neighbours(n)])
    fit = FITS["ehsar" if case == "ehsar" else "ml"]
    exact = call(fit, sample, **options)
    with using_thresholds(**LARGE, coarse_entries=20_000, exact_entries=0):
        model = call(fit, sample, **options)
        assert "correction uses" in " ".join(model.summary.split())
    assert (abs(model.betas - exact.betas)[:, 0] < 0.05 * exact.std_err).all()
    assert_allclose(model.std_err, exact.std_err, rtol=0.02)


def test_small_absorbed_groups_that_hold_the_links_ask_for_clusters():
    labels, w = groups(np.tile([3, 5, 7], 12))
    data = table(w)
    with pytest.warns(se.FixedEffectsWarning, match="groups as the clusters"):
        run(FITS["ml"], data, w, absorb=labels, robust="white")
    model = run(FITS["ml"], data, w, absorb=labels, robust="cluster", clusters=labels)
    assert abs(model.rho - 0.4) < 3 * model.bse["W_y"]


@pytest.mark.parametrize("kind", ["white", "cluster"])
def test_the_score_test_of_heterogeneity_is_the_dense_one(kind):
    sample, (options, terms) = dgp.ehsar(N, seed=0), KINDS[kind]
    z, w = sample.z.to_numpy(), full(sample.w)
    constant = parameters(call(FITS["ml"], sample, **options))
    linear = twin(sample, terms, lag=lambda t: (t[0] * z + t[1]) * w, p=2)
    theta = np.insert(constant, 3, 0.0)
    # One Newton step from the null, over its standard error.
    step = np.linalg.solve(jacobian(linear.sums, theta, 1e-4), linear.sums(theta))[3]
    wald = step**2 / linear.variance(theta, [(*terms[0], 1)])[3, 3]
    test = call(FITS["ehsar"], sample, **options).heterogeneity_test("score")
    assert test.statistic == pytest.approx(wald, rel=2e-3)
