"""Two-way clusters, kernels with clusters, GMM under both, and their warnings."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

import spreg_endog as se
from spreg_endog import dgp

from ..dense import full, jacobian, projector, stack
from ..dense.qu_lee import Model
from ..helpers import (
    FITS,
    among,
    assert_same,
    call,
    ignoring,
    lattice,
    run,
    table,
    using_thresholds,
)

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")
OLS = {"lag_y": False, "error_lag": False}
DATA = table()
GROUPS = np.arange(144) // 4
ACROSS = np.arange(144) % 36
CLUSTERED = {"robust": "cluster", "clusters": GROUPS}
every_iv = among("2siv", "g2siv", "gmm", "copula_iv", "het")


def same(labels):
    labels = np.asarray(labels)
    return 1.0 * (labels[:, None] == labels)


def inverse_root(matrix):
    return linalg.fractional_matrix_power(matrix, -0.5).real


def least_squares(y=DATA.y, x=DATA[["a", "b"]], **options):
    return se.GS2SLS_Het(y, x, w=lattice(), **OLS, **options)


def test_two_columns_are_two_ways():
    x = stack(np.ones(144), DATA.a, DATA.b)
    maker = np.eye(144) - projector(x)

    def term(k):
        shares = np.linalg.pinv(x) * (inverse_root(maker * k) @ maker @ DATA.y)
        return shares @ k @ shares.T

    right = term(same(GROUPS)) + term(same(ACROSS)) - term(np.eye(144))
    frame = pd.DataFrame({"g": GROUPS, "h": ACROSS})
    for clusters in (frame, frame.to_numpy(), pd.MultiIndex.from_frame(frame)):
        model = least_squares(robust="cluster", clusters=clusters)
        assert_allclose(model.vm, right, rtol=1e-4)
    named = se.GS2SLS_Het.from_formula(
        "y ~ a + b",
        DATA.join(frame),
        lattice(),
        robust="cluster",
        clusters=["h", "g"],
        **OLS,
    )
    assert_allclose(named.vm, right, rtol=1e-4)
    assert "36 and 36 groups" in named.summary


@every_iv
@pytest.mark.parametrize("options", [{}, {"m": "links"}])
def test_ties_that_add_no_pair_change_nothing(fit, options):
    one_way = run(fit, DATA, **CLUSTERED, **options)
    nested = np.column_stack([np.arange(144) // 2, GROUPS])
    kernel = sparse.csr_array((same(GROUPS) + np.eye(144)) / 2)
    for given in (
        {"robust": "cluster", "clusters": nested},
        {"robust": "hac", "gwk": kernel, "clusters": GROUPS},
    ):
        assert_same(run(fit, DATA, **given, **options), one_way, 1e-8)


def test_bad_columns_of_clusters():
    for clusters, message in [
        (np.column_stack([GROUPS, ACROSS, GROUPS % 7]), "3 columns"),
        (pd.DataFrame({"g": GROUPS, "h": [None, *ACROSS[1:]]}), "missing labels"),
        (pd.DataFrame({"g": GROUPS, "h": 0}), "one group by h"),
    ]:
        with pytest.raises(ValueError, match=message):
            least_squares(robust="cluster", clusters=clusters)


def test_singletons_that_effects_fit_are_no_clusters():
    groups = np.r_[np.arange(72), 72 + np.arange(72) // 6]
    options = {"robust": "cluster", "absorb": groups}
    with pytest.warns(se.FewClustersWarning, match="There are 12 clusters"):
        model = least_squares(clusters=groups, **options)
    with pytest.warns(se.FewClustersWarning):
        kept = se.GS2SLS_Het(
            DATA.y.to_numpy()[72:],
            DATA[["a", "b"]].to_numpy()[72:],
            w=se.normalize_weights(lattice().sparse.tocsr()[72:, 72:]),
            robust="cluster",
            clusters=groups[72:],
            absorb=groups[72:],
            **OLS,
        )
    assert_same(model, kept, 1e-8)
    with pytest.raises(ValueError, match="beside the effects' singletons"):
        least_squares(clusters=np.minimum(groups, 72), **options)


@pytest.mark.parametrize(("weight", "inflation"), [(1, 1), (0.5, 1.5), (0, 2)])
def test_a_kernel_is_inflated_only_for_what_it_does_not_tie(weight, inflation):
    pairs = np.arange(144) // 2
    k = weight * same(pairs) + (1 - weight) * np.eye(144)
    model = least_squares(absorb=pairs, robust="hac", gwk=sparse.csr_array(k))
    x = (np.eye(144) - same(pairs) / 2) @ DATA[["a", "b"]].to_numpy()
    shares = np.linalg.pinv(x) * model.xi[:, 0]
    assert_allclose(model.vm, shares @ k @ shares.T * inflation)


def test_a_kernel_that_covers_most_pairs_is_reported():
    with pytest.warns(se.KernelWarning) as caught:
        least_squares(robust="hac", gwk=sparse.csr_array(0.9 + 0.1 * np.eye(144)))
    assert any("over all pairs is 0.90" in str(each.message) for each in caught)


@every_iv
def test_a_dummy_for_one_cluster_is_named(fit):
    x = DATA[["a", "b"]].assign(treated=1.0 * (GROUPS == 17))
    with pytest.warns(se.FewClustersWarning, match=r"\['treated'\] rest on one"):
        model = run(fit, DATA, x=x, **CLUSTERED)
    row = model.to_frame().loc["treated"]
    assert row["upper"] - row["estimate"] > 4 * row["std_err"]


def test_a_regime_in_a_few_clusters_is_named():
    regimes = np.where(GROUPS < 3, "north", "south")
    with pytest.warns(se.FewClustersWarning) as caught:
        least_squares(regimes=regimes, **CLUSTERED)
    assert any("regimes ['north'] lie in" in str(each.message) for each in caught)


def test_a_negative_two_way_variance_is_named():
    rows, columns = np.divmod(np.arange(144), 12)
    # Residuals that sum to zero both ways leave only the term that is subtracted.
    y = pd.Series((-1.0) ** (rows + columns), name="y")
    with pytest.warns(se.SpregEndogWarning) as caught:
        model = least_squares(y, None, robust="cluster", clusters=np.c_[rows, columns])
    assert any("['CONSTANT'] a negative" in str(each.message) for each in caught)
    assert np.isnan(model.std_err).all()
    assert not any(each.category is se.KernelWarning for each in caught)


@among("2siv", "gmm", "het")
def test_more_restrictions_than_clusters_give_no_j(fit):
    with pytest.warns(se.FewClustersWarning) as caught:
        model = run(fit, DATA, w_lags=3, robust="cluster", clusters=ACROSS % 6)
    said = [str(each.message) for each in caught]
    assert any("which 6 clusters cannot support" in text for text in said)
    assert not model.diagnostics()["pvalue"].filter(like="Over-id").notna().any()
    assert any("first-stage F of W_y has no value" in text for text in said)


@pytest.mark.parametrize("kind", ["cluster", "hac"])
def test_gmm_as_dense(kind):
    sample = dgp.endog_w(144, n_q=2, seed=0)
    k = same(GROUPS)
    options = CLUSTERED
    if kind == "hac":
        k = np.maximum(1 - abs(np.arange(144)[:, None] - np.arange(144)) / 3, 0)
        options = {"robust": "hac", "gwk": sparse.csr_array(k)}
    model, dense = call(FITS["gmm"], sample, **options), Model(sample)
    q, x2 = linalg.orth(dense.instruments(1)), dense.x2
    forms = [(a + a.T) / 2 * (k == 0) for a in (dense.w, dense.w @ dense.w)]

    def moments(theta):
        xi, eps = dense.residuals(theta)
        return np.r_[[xi @ a @ xi for a in forms], q.T @ xi, x2.T @ eps[:, 0]]

    start = np.r_[dense.two_stage(1)[0], np.linalg.pinv(x2) @ dense.z[:, 0]]
    xi, eps = dense.residuals(start)
    squares = np.outer(xi**2, xi**2)
    rows = stack(q * xi[:, None], x2 * eps)
    quadratic = [[2 * np.sum(a * b * squares) for a in forms] for b in forms]
    weight = inv(linalg.block_diag(quadratic, rows.T @ rows))
    root = linalg.cholesky(weight)
    tight = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}
    theta = optimize.least_squares(lambda t: root @ moments(t), start, **tight).x
    assert_allclose(model.betas[:, 0], theta[: dense.k], atol=1e-6)

    xi, eps = dense.residuals(theta)
    on_xi = stack(*(np.sqrt(2) * a @ xi for a in forms), q)

    def omega(xi, eps):
        shares = stack(on_xi * xi[:, None], x2 * eps)
        return shares.T @ k @ shares

    def corrected(e, columns):
        blocks = k if kind == "cluster" else np.eye(144)
        return inverse_root((np.eye(144) - projector(columns)) * blocks) @ e

    slopes = jacobian(moments, theta)
    bread = inv(slopes.T @ weight @ slopes) @ slopes.T @ weight
    middle = omega(corrected(xi, q @ q.T @ dense.design), corrected(eps, x2))
    errors = np.sqrt(np.diag(bread @ middle @ bread.T))
    assert_allclose(model.std_err, errors[: dense.k], rtol=1e-4)
    assert_allclose(model.first_stage.std_err[:, 0], errors[dense.k :], rtol=1e-4)
    free = linalg.null_space(slopes.T)
    g = free.T @ moments(theta)
    j = g @ inv(free.T @ omega(xi, eps) @ free) @ g
    assert model.overidentification_test().statistic == pytest.approx(j, rel=1e-4)


@pytest.mark.parametrize("options", [{}, {"m": "links"}])
def test_gmm_drops_forms_that_the_clusters_cover(options):
    sample = dgp.panel(16, 40, seed=0)
    by_period = call(
        FITS["gmm"], sample, robust="cluster", clusters="period", **options
    )
    by_none = call(FITS["gmm"], sample, robust="white", **options)
    dropped = 3 if options else 2
    assert by_period.overidentification_test().df == (
        by_none.overidentification_test().df - dropped
    )
    for test in (
        by_period.spatial_dependence_test,
        by_period.first_stage_dependence_test,
    ):
        with pytest.raises(ValueError, match="no spatial dependence to test"):
            test()


@pytest.mark.parametrize(
    "options",
    [
        {"regimes": np.arange(144) % 2},
        {"absorb": np.arange(144) % 6, "m": "links", "z_lag": False},
        {"z_in_x": True, "control_degree": 2},
        {"z": None, "q": None},
        {"z": None, "q": None, "m": "links"},
    ],
    ids=lambda options: " ".join(options),
)
def test_gmm_with_a_cluster_a_row_is_gmm_under_white(options):
    white = run(FITS["gmm"], DATA, robust="white", **options)
    for given in (
        {"robust": "cluster", "clusters": np.arange(144)},
        {"robust": "hac", "gwk": sparse.identity(144)},
    ):
        model = run(FITS["gmm"], DATA, **given, **options)
        assert_allclose(model.betas, white.betas, atol=1e-6)
        # The sandwich is corrected for leverage, which White's released form is not.
        assert_allclose(model.std_err, white.std_err, rtol=0.2)
        assert model.df_t is not None


@among("gmm", "g2siv")
def test_squares_need_not_be_formed(fit):
    options = {"robust": "cluster", "clusters": np.c_[GROUPS, ACROSS], "m": "links"}
    formed = run(fit, DATA, **options)
    with using_thresholds(allow_squares=False):
        model = run(fit, DATA, **options)
        assert_same(model, formed, 0.03)
        assert np.isfinite(model.spatial_dependence_test().statistic)


@every_iv
@pytest.mark.parametrize("options", [{}, {"m": "links"}])
def test_copies_within_a_cluster_add_no_information(fit, options):
    def fitted(copies):
        frame = pd.concat([DATA] * copies, keys=range(copies), names=["period", "unit"])
        frame = frame.swaplevel().sort_index()
        w = se.panel_weights(lattice(), frame.index)
        with warnings.catch_warnings():
            # Copies are equal in z, which the copula remarks on.
            warnings.simplefilter("ignore", se.IdentificationWarning)
            return run(fit, frame, w, robust="cluster", clusters="unit", **options)

    one, three = fitted(1), fitted(3)
    assert_allclose(three.std_err, one.std_err, rtol=0.1)
    errors = [model.first_stage.to_frame()["std_err"] for model in (one, three)]
    assert_allclose(*errors, rtol=0.1)
    tests = [
        model.diagnostics()["statistic"].filter(like="dependence")
        for model in (one, three)
    ]
    assert len(tests[0]) == 2
    assert_allclose(*np.sqrt(tests), atol=0.3)


def test_moran_takes_only_untied_pairs():
    model = least_squares(**CLUSTERED)
    x = stack(np.ones(144), DATA.a, DATA.b)
    e, k, p = model.xi[:, 0], same(GROUPS), projector(x)
    a = (full(lattice()) + full(lattice()).T) / 2 * (1 - k)
    corrected = inverse_root((np.eye(144) - p) * k) @ e
    sigma = np.outer(corrected, corrected) * k
    mean = np.trace(p @ a @ p @ sigma) - 2 * np.trace(p @ a @ sigma)
    c = np.outer(e, e) * a
    right = (e @ a @ e - mean) ** 2 / (2 * np.trace(c @ k @ c @ k))
    assert model.spatial_dependence_test().statistic == pytest.approx(right, rel=1e-4)
