"""The LM tests, against spreg and against dense matrices."""

import numpy as np
import pandas as pd
import pytest
import spreg
from libpysal.weights import WSP
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import spreg_endog as se

from ..dense import full
from ..helpers import (
    FITS,
    among,
    call,
    lattice,
    neighbours,
    quietly,
    run,
    table,
    using_thresholds,
)

DATA = table(rho=0.1)
PANEL = se.dgp.panel(25, 4, rho=0.1, missing=0.1, seed=0)
EFFECTS = ["unit", "period"]


def statistics(model):
    tests = model.lm_tests()
    assert list(tests) == ["lag", "error", "robust lag", "robust error"]
    return [test.statistic for test in tests.values()]


def spregs(y, x, w):
    tests = spreg.LMtests(
        quietly(spreg.BaseOLS, y[:, None], x), w, ["lme", "lml", "rlme", "rlml"]
    )
    return [tests.lml[0], tests.lme[0], tests.rlml[0], tests.rlme[0]]


@among("2siv", "gmm", "ml")
@pytest.mark.filterwarnings("ignore::spreg_endog.WeakInstrumentWarning")
@pytest.mark.parametrize("slx_lags", [0, 1])
@pytest.mark.filterwarnings("ignore:rho is weakly identified in this Durbin model")
def test_a_plain_cross_section_gives_spregs(fit, slx_lags):
    w = neighbours(144)
    model = run(fit, DATA, w, z=None, q=None, slx_lags=slx_lags)
    expected = spregs(DATA.y.to_numpy(), model.x, w)
    assert_allclose(statistics(model), expected, rtol=1e-8)


def test_unit_effects_give_spregs_on_orthogonal_deviations():
    s = se.dgp.panel(25, 4, rho=0.1, seed=0)
    w = neighbours(25)
    model = se.ML_Endog_W(s.y, s.x, None, se.panel_weights(w, s.y.index), absorb="unit")
    deviations = np.kron(linalg.helmert(4), np.eye(25))
    stacked = WSP(sparse.kron(np.eye(3), w.sparse, format="csr")).to_W(
        silence_warnings=True
    )
    expected = spregs(deviations @ s.y.to_numpy(), deviations @ model.x, stacked)
    assert_allclose(statistics(model), expected, rtol=1e-8)


def annihilator(*columns):
    columns = np.column_stack(columns)
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns, 1e-10)


def four_tests(scores, variance, slopes):
    def test(tested, allowed):
        rows = np.eye(len(scores))[tested]
        if allowed:
            inverse = np.linalg.inv(slopes[np.ix_(allowed, allowed)])
            rows[:, allowed] = -slopes[np.ix_(tested, allowed)] @ inverse
        net = rows @ scores
        return net @ np.linalg.solve(rows @ variance @ rows.T, net)

    rho, lam = list(range(len(scores) - 1)), [len(scores) - 1]
    return [test(rho, []), test(lam, []), test(rho, lam), test(lam, rho)]


def lagrange(y, x, z, q, dummies, ws, m):
    """Under equal variances, with z's control and its first stage's noise."""
    n = len(y)
    off_z = annihilator(dummies, x, q)
    eps = off_z @ z
    r = annihilator(dummies, x, eps)
    e = r @ y
    delta = np.linalg.lstsq(np.column_stack([eps, x, dummies]), y, rcond=1e-10)[0][0]
    df = round(np.trace(r))
    sig2 = e @ e / df
    b = r @ np.column_stack([*(w @ (y - e) for w in ws), m @ eps * delta])
    forms = [r @ (a + a.T) / 2 @ r for a in (*ws, m)]
    forms = [a - np.trace(a) / df * r for a in forms]
    scores = b.T @ e + [e @ a @ e for a in forms]
    traces = np.array([[np.trace(a @ c) for a in forms] for c in forms])
    slopes = b.T @ b + 2 * sig2 * traces
    first_stage = delta**2 * (eps @ eps / df) * b.T @ (np.eye(n) - off_z) @ b
    variance = sig2 * slopes + first_stage
    return four_tests(scores, variance, slopes)


@among("2siv", "ml")
def test_the_control_and_the_effects_match_dense_matrices(fit):
    s = PANEL
    labels = s.y.index.to_frame().astype(str)
    dummies = pd.get_dummies(labels).to_numpy(float)
    columns = (v.to_numpy().ravel() for v in (s.y, s.x, s.z, s.q))
    expected = lagrange(*columns, dummies, [full(s.w)], full(s.w))
    assert_allclose(statistics(call(fit, s, absorb=EFFECTS)), expected, rtol=1e-8)


def test_several_w_and_another_m_match_dense_matrices():
    ws, m = [lattice(), neighbours(144)], neighbours(144, seed=1)
    model = run(FITS["2siv"], DATA, ws, m=m, z_lag=False)
    x, q = DATA[["a", "b"]], DATA[["q1", "q2"]]
    y, z = DATA.y.to_numpy(), DATA.z.to_numpy()
    expected = lagrange(y, x, z, q, np.ones(144), [full(w) for w in ws], full(m))
    assert_allclose(statistics(model), expected, rtol=1e-8)
    assert [test.df for test in model.lm_tests().values()] == [2, 1, 2, 1]


def robust_lagrange(y, x, dummies, w, pairs, clustered_units):
    """With `pairs`, K, on the pairs that may be correlated, and an exogenous W."""
    n = len(y)
    within = annihilator(dummies)
    r = annihilator(dummies, x)
    on_x, on_effects = within - r, np.eye(n) - within
    e = r @ y
    df = round(np.trace(r))
    # The effects of units that lie within clusters take nothing from a cluster's sum.
    rows = n - clustered_units
    sigma = pairs * np.outer(e, e) * rows / df
    a = (w + w.T) / 2 * (pairs == 0)
    b = np.column_stack([r @ w @ (y - e), np.zeros(n)])

    lifted = e
    if clustered_units:
        lifted = linalg.solve(linalg.sqrtm(np.eye(n) - pairs * on_x), e)
    lifted_sigma = pairs * np.outer(lifted, lifted) * rows / np.trace(within)
    mean = np.trace(on_x @ a @ (on_x - 2 * within) @ lifted_sigma)
    mean -= np.trace(on_effects @ a @ sigma)

    centred = r @ a @ r - np.trace(r @ a) / df * r
    products = a * np.outer(e, e) @ pairs
    of_form = 2 * np.trace(products @ products) * rows * n / df**2
    of_form *= np.sum(centred**2) / np.sum(a**2)
    scores = b.T @ e + e @ a @ e - mean
    slopes = b.T @ b + 2 * e @ centred @ w @ e
    return four_tests(scores, b.T @ sigma @ b + of_form, slopes)


@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
@pytest.mark.parametrize("robust", ["white", "cluster", "hac"])
@using_thresholds(block_entries=500)
def test_each_robust_kind_matches_dense_matrices(robust):
    s = PANEL
    w = se.panel_weights(lattice(5), s.y.index)
    options = {"method": "2siv", "absorb": EFFECTS, "robust": robust}
    pairs = np.eye(len(s.y))
    if robust == "cluster":
        regions = options["clusters"] = s.y.index.get_level_values("unit") // 3
        pairs = np.equal.outer(*[regions.to_numpy()] * 2).astype(float)
    if robust == "hac":
        kernel = sparse.csr_array(np.eye(25) + (np.eye(25, k=1) + np.eye(25, k=-1)) / 2)
        options["gwk"] = se.panel_weights(kernel, s.y.index)
        unit, period = (s.y.index.get_level_values(name) for name in EFFECTS)
        same_period = np.equal.outer(*[period.to_numpy()] * 2)
        pairs = kernel.toarray()[np.ix_(unit, unit)] * same_period
    model = se.GM_Endog_W(s.y, s.x, None, w, **options)
    dummies = pd.get_dummies(s.y.index.to_frame().astype(str)).to_numpy(float)
    y, x = s.y.to_numpy(), s.x.to_numpy()
    expected = robust_lagrange(
        y, x, dummies, full(w), pairs, 25 * (robust == "cluster")
    )
    assert_allclose(statistics(model), expected, rtol=1e-8)


def test_probes_stand_in_for_the_traces():
    model = call(FITS["2siv"], PANEL, absorb=EFFECTS)
    exact = statistics(model)
    with using_thresholds(exact_entries=0):
        probed = statistics(model)
    assert_allclose(probed, exact, rtol=0.03)
    assert probed != exact


@pytest.mark.slow
def test_with_equal_variances_the_robust_kinds_agree_with_the_plain():
    s = se.dgp.panel(400, 5, rho=0.1, seed=0)
    plain = call(FITS["2siv"], s, absorb=EFFECTS)
    for options in ({"robust": "white"}, {"robust": "cluster", "clusters": "unit"}):
        found = statistics(plain.refit(**options))
        assert_allclose(np.sqrt(found), np.sqrt(statistics(plain)), rtol=0.15, atol=0.2)


@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
@pytest.mark.parametrize("robust", [None, "white", "cluster"])
def test_the_rows_order_the_scales_and_the_periods_levels_do_not_matter(robust):
    s = PANEL
    options = {"absorb": EFFECTS, "robust": robust}
    if robust == "cluster":
        options["clusters"] = "unit"
    expected = statistics(call(FITS["2siv"], s, **options))
    order = np.random.default_rng(0).permutation(len(s.y))
    # Only what W maps into the effects: W times any other shift informs on rho.
    y = 1e3 * s.y + 400 * np.sqrt(s.y.index.get_level_values("period"))
    y, x, z, q = (v.iloc[order] for v in (y.rename("y"), s.x / 50, -3 * s.z, s.q + 5))
    found = statistics(FITS["2siv"](y=y, x=x, z=z, w=s.w, q=q, **options))
    assert_allclose(found, expected, rtol=1e-7)


@among("copula_iv", "ehsar", "het")
@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
def test_other_classes_find_a_lag(fit):
    options = {"z": None, "q": None} if fit is FITS["het"] else {}
    model = run(fit, table(rho=0.4), **options)
    assert model.lm_tests()["robust lag"].pvalue < 0.001


@pytest.mark.filterwarnings("ignore::spreg_endog.FewClustersWarning")
def test_clusters_that_cover_the_links_leave_only_the_lag():
    s = se.dgp.panel(9, 40, seed=0)
    model = call(FITS["2siv"], s, absorb="unit", robust="cluster", clusters="period")
    with pytest.warns(se.IdentificationWarning, match="already allow"):
        lag, error, robust_lag, robust_error = statistics(model)
    assert lag == robust_lag > 10
    assert np.isnan([error, robust_error]).all()


@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
def test_without_x_a_lag_cannot_be_told_from_the_errors():
    model = se.ML_Endog_W(DATA.y, None, None, lattice())
    with pytest.warns(se.IdentificationWarning, match="nothing to tell"):
        lag, error, *robust = statistics(model)
    assert_allclose(lag, error)
    assert np.isnan(robust).all()


@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
def test_an_inconsistent_least_squares_is_refused():
    with pytest.raises(ValueError, match="not consistent with yend"):
        run(FITS["het"], DATA).lm_tests()
    s = se.dgp.panel(25, 6, gamma=0.3, seed=0)
    with pytest.raises(ValueError, match="Nickell"):
        call(FITS["2siv"], s, absorb="unit", time_lag=True).lm_tests()
