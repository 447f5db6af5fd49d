from dataclasses import replace

import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import sparse, stats

import spreg_endog as se
from spreg_endog import dgp

from ..dense import arrays, full, projector, stack
from ..dense.sarar import argmin
from ..helpers import FITS, among, call, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def squares(y, columns):
    return np.sum((y - projector(columns) @ y) ** 2)


@pytest.mark.parametrize("robust", [False, True])
def test_matches_dense(robust):
    sample = dgp.heteroskedastic(120, lam=0.4, yend_coef=1, seed=0)
    y, x, z, q, w = arrays(sample)
    fixed, tested = stack(np.ones(120), x), stack(q, w @ x, w @ q)
    u = y - 0.25 * w @ y - 0.9 * z[:, 0]
    u -= projector(fixed) @ u
    forms = [w.T @ w - np.diag(np.diag(w.T @ w)), w]
    lam = argmin(
        lambda v: sum(((u - v * w @ u) @ a @ (u - v * w @ u)) ** 2 for a in forms)
    )
    u, fixed = u - lam * w @ u, fixed - lam * w @ fixed
    short, long = squares(u, fixed), squares(u, stack(fixed, tested))
    share = 1 - long / short
    if robust:
        e, h = (v - projector(fixed) @ v for v in (u, tested))
        share = e @ h @ inv(h.T * e**2 @ h) @ h.T @ e / 120
    f = share / (1 - share) * 111 / 6
    model = call(FITS["het"], sample)
    test = model.anderson_rubin_test("rho = 0.25, z = 0.9", robust=robust)
    assert (test.statistic, test.df, test.df_resid) == (pytest.approx(f), 6, 111)
    assert test.pvalue == pytest.approx(stats.f.sf(f, 6, 111))
    same = model.anderson_rubin_test({"z": 0.9, "W_y": 0.25}, robust=robust)
    assert same.statistic == pytest.approx(f)


def test_with_equal_clusters_it_is_hotellings_test_of_their_sums():
    """Each cluster has the same instruments, and so the same leverage."""
    rng = np.random.default_rng(0)
    q = np.tile(rng.normal(size=(7, 2)), (14, 1))
    e, v = rng.normal(size=(2, 98))
    z, groups = q.sum(axis=1) + v, np.arange(98) // 7
    given = {"m": dgp.many_iv(98).w, "error_lag": False, "robust": "cluster"}
    model = se.GS2SLS_Het(z + e, None, z, q, clusters=groups, **given)
    sums = ((q - q.mean(axis=0)) * e[:, None]).reshape(14, 7, 2).sum(axis=1)
    t2 = 14 * sums.mean(axis=0) @ inv(np.cov(sums.T)) @ sums.mean(axis=0)
    test = model.anderson_rubin_test("endogenous_1 = 1")
    assert (test.df, test.df_resid) == (2, 12)
    assert test.statistic == pytest.approx(t2 * 12 / (2 * 13))
    model = se.GS2SLS_Het(z + e, None, z, q, clusters=groups % 2, **given)
    with pytest.raises(ValueError, match="2 clusters for 2"):
        model.anderson_rubin_test("endogenous_1 = 1")


@among("2siv", "gmm", "het")
@pytest.mark.parametrize("options", [{}, {"m": "links", "z_lag": False}])
def test_robust_gives_the_test_of_a_fit_of_that_kind(fit, options):
    # Half of the rows are singletons, which a robust variance does not count.
    groups = np.r_[np.arange(72), 72 + np.arange(72) // 6]
    if options:
        groups = np.r_[np.arange(12), 12 + np.arange(132) // 12]
    is_het = fit is FITS["het"]
    if is_het:
        options = {"error_lag": bool(options)}
    hypothesis = "rho = 0.3, z = 0" if is_het else "rho = 0.3"

    def tested(flag, **kind):
        model = run(fit, table(), absorb=groups, **options, **kind)
        test = model.anderson_rubin_test(hypothesis, robust=flag)
        return pytest.approx((test.statistic, test.df, test.df_resid))

    white, plain = tested(None, robust="white"), tested(False)
    assert white != plain.expected
    assert white == tested(True).expected
    assert plain == tested(False, robust="white").expected
    if fit is not FITS["gmm"]:
        clustered = {"robust": "cluster", "clusters": np.arange(144) // 3}
        assert plain == tested(False, **clustered).expected
        # A clustered fit is robust already, and keeps its clusters.
        assert tested(None, **clustered) == tested(True, **clustered).expected


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"robust": "white"},
        {"robust": "cluster", "clusters": np.arange(144) // 4},
        {"robust": "hac", "gwk": sparse.identity(144) + 0.5 * lattice().sparse},
    ],
    ids=lambda kind: kind.get("robust", "equal"),
)
def test_a_likelihood_has_the_test_of_the_iv_fit_of_its_model(kind):
    def tested(name, flag=None, **options):
        model = run(FITS[name], table(), **kind, **options)
        test = model.anderson_rubin_test("rho = 0.3", robust=flag)
        return test.statistic, test.df, test.df_resid

    assert tested("ml") == pytest.approx(tested("2siv"))
    # With no z, the model is GS2SLS_Het's.
    plain = {"z": None, "q": None, "m": lattice(), "slx_lags": 1}
    assert tested("ml", **plain) == pytest.approx(tested("het", bool(kind), **plain))


def test_lags_of_x_by_an_endogenous_w_are_among_the_tested():
    sample = dgp.flows(144, seed=0)
    (y, x, _, _, w), m = arrays(sample), full(sample.w_iv)
    model = call(FITS["het"], sample, w_iv=sample.w_iv, slx_lags=1, error_lag=False)
    u, fixed = y - 0.3 * w @ y - w @ x @ [0.1, -0.2], stack(np.ones(144), x)
    short, long = squares(u, fixed), squares(u, stack(fixed, m @ x, m @ m @ x))
    test = model.anderson_rubin_test("rho = 0.3, W_x1 = 0.1, W_x2 = -0.2", robust=False)
    assert test.statistic == pytest.approx((short / long - 1) * 137 / 4)
    with pytest.raises(ValueError, match="W_x1"):
        model.anderson_rubin_test("rho = 0.3")


@pytest.mark.slow
def test_keeps_its_size_with_thirty_clusters():
    groups, w, pvalues = np.arange(120) // 4, dgp.heteroskedastic(120).w.sparse, []
    inverse = inv(np.eye(120) - 0.3 * w.toarray())
    for seed in range(300):
        rng = np.random.default_rng(seed)
        x, q, v, e = rng.normal(size=(4, 30))[:, groups] + rng.normal(size=(4, 120))
        y = inverse @ (x + v + (e + v))
        options = {"error_lag": False, "robust": "cluster", "clusters": groups}
        model = se.GS2SLS_Het(y, x, v, q, sparse.csr_array(w), **options)
        pvalues.append(model.anderson_rubin_test("rho = 0.3, endogenous_1 = 1").pvalue)
    # The clusters' sums are not normal, so only the tail is near its nominal law.
    assert stats.binomtest(sum(p < 0.05 for p in pvalues), 300, 0.05).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"m": "links", "z_lag": False}])
def test_keeps_its_size_when_w_is_endogenous_and_q_is_useless(options):
    pvalues = []
    for seed in range(150):
        sample = dgp.endog_w(
            100, rho=0.3, z_in_x=True, lam=0.4 * bool(options), seed=seed
        )
        noise = np.random.default_rng([seed, 1]).normal(size=(100, 2))
        model = call(FITS["2siv"], replace(sample, q=noise), z_in_x=True, **options)
        pvalues.append(model.anderson_rubin_test("rho = 0.3, z = 1").pvalue)
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


def test_the_set_is_the_shadow_of_the_values_not_rejected():
    model = call(FITS["het"], dgp.many_iv(490, r2=0.7, n_q=2, seed=0), error_lag=False)
    found = model.anderson_rubin_set()
    assert (found.is_bounded, found.is_empty) == (True, False)
    (z,), (rho,) = found.intervals.values()

    def test(of_z, of_rho):
        return model.anderson_rubin_test({"z": of_z, "rho": of_rho})

    for end in z:
        best = max(test(end, v).pvalue for v in np.linspace(*rho, 150))
        assert best == pytest.approx(0.05, abs=1e-3)
    for end in rho:
        best = max(test(v, end).pvalue for v in np.linspace(*z, 150))
        assert best == pytest.approx(0.05, abs=1e-3)
    assert_allclose(found.to_frame(), [z, rho])


def test_unbounded_split_and_empty_sets_say_so():
    rng, w = np.random.default_rng(0), dgp.many_iv(196).w
    q, other, v, e = rng.normal(size=(4, 196))
    # z's own error is made orthogonal to q, so that q is exactly as weak as intended.
    v -= projector(stack(np.ones(196), q, other)) @ v

    def found(y, z, q):
        return se.GS2SLS_Het(y, None, z, q, m=w, error_lag=False).anderson_rubin_set()

    split = found(q + e, 0.05 * q + v, q)
    (below, above) = split.intervals["endogenous_1"]
    assert (below[0], above[1]) == (-np.inf, np.inf)
    assert below[1] < 0 < above[0]
    assert "[split, unbounded]" in repr(split)
    empty = found(q - other + e, q + other + v, stack(q, other))
    assert (empty.is_empty, len(empty.to_frame())) == (True, 0)
    assert "empty" in repr(empty)


def test_a_set_that_is_cut_at_the_stable_range_says_so():
    frame = table(rho=0.95, noise=6.0)
    model = se.GM_Endog_W(frame["y"], frame[["a", "b"]], None, lattice())
    found = model.anderson_rubin_set()
    ((lower, upper),) = found.intervals["W_y"]
    assert upper == pytest.approx(1)
    assert model.anderson_rubin_test({"rho": upper}).pvalue > 0.05
    assert model.anderson_rubin_test({"rho": lower}).pvalue == pytest.approx(0.05, 1e-3)
    assert (found.is_cut, found.is_bounded) == (True, False)
    remark = "cut at the edge of the stable range"
    assert repr(found).endswith(f"[{remark}]")
    assert found.to_frame().attrs["remarks"] == {"W_y": [remark]}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("het", {"regimes": np.arange(144) % 2}),
        ("het", {"m": lattice(transform="b")}),
        ("2siv", {"robust": "white", "z_in_x": True}),
        (
            "g2siv",
            {
                "m": "links",
                "z_lag": False,
                "z_in_x": True,
                "regimes": np.arange(144) % 2,
            },
        ),
    ],
)
def test_it_does_not_move_with_a_variables_scale_or_origin(name, options):
    def statistic(frame):
        model = run(FITS[name], frame, **options)
        of_z = {each: 0.1 for each in model.name_x if each in ("z", "0_z", "1_z")}
        return model.anderson_rubin_test(of_z | {"rho": 0.35}).statistic

    frame = table()
    moved = frame.assign(
        a=1e4 + frame["a"], b=1e-8 * frame["b"], q1=1e8 * (frame["q1"] - 50)
    )
    moved = moved.assign(y=frame["y"] + 30, z=frame["z"] - 20)
    assert statistic(moved) == pytest.approx(statistic(frame), rel=1e-6)


def test_the_plot_shades_the_set():
    sample = dgp.many_iv(98, n_q=2, seed=0)
    useless = (
        sample.q
        - projector(stack(np.ones(98), sample.z, sample.y)) @ sample.q.to_numpy()
    )
    model = call(FITS["het"], replace(sample, q=useless), error_lag=False)
    assert "unbounded" in se.plots.anderson_rubin(model).get_title()
    model = call(FITS["2siv"], dgp.endog_w(seed=0))
    rho, p = se.plots.anderson_rubin(model).lines[0].get_data()
    ends = model.anderson_rubin_set().intervals["W_y"][0]
    assert_allclose(np.interp(ends, rho, p), 0.05, atol=2e-3)


def test_refusals():
    sample = dgp.endog_w(100, n_q=1, seed=0)
    for hypothesis in (
        "rho = 0.2",
        "rho = 0, z = 1, x = 1",
        "rho = 0, W_y = 1",
        [0, 1],
    ):
        with pytest.raises(ValueError, match="every endogenous coefficient"):
            call(FITS["het"], sample).anderson_rubin_test(hypothesis)
    for name, options in (("copula_iv", {}), ("ehsar", {}), ("ml", {"m": "links"})):
        with pytest.raises(ValueError, match="profile_interval"):
            call(FITS[name], sample, **options).anderson_rubin_test("rho = 0")


def test_the_weak_instrument_warning_leads_to_these_intervals():
    model = call(FITS["many_iv"], dgp.many_iv(seed=0))
    assert model.se == "adjusted"
    assert call(FITS["many_iv"], dgp.many_iv(seed=0), bias_correct=False).se == "paper"
    assert all(
        v in model.warnings[0]
        for v in ("anderson_rubin_set", "ML_Endog_W(", "profile_interval")
    )
