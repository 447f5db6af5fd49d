"""HAC and clustered standard errors, and instrumented weights."""

import json
from pathlib import Path

import geopandas
import libpysal
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, sparse, stats
from scipy.spatial.distance import cdist

import spreg_endog as se
from spreg_endog import dgp

from ..dense import arrays, full, lags, projector, stack
from ..dense.qu_lee import Model
from ..helpers import FITS, among, assert_same, call, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.WeakInstrumentWarning")
SPHET = json.loads((Path(__file__).parents[1] / "data" / "sphet-hac.json").read_text())
POINTS = np.column_stack(np.divmod(np.arange(144), 12)).astype(float)
GROUPS = np.arange(144) // 4
KERNEL = np.maximum(1 - cdist(POINTS, POINTS) / 2.5, 0) ** 2
KINDS = {
    "cluster": ({"robust": "cluster", "clusters": GROUPS}, GROUPS[:, None] == GROUPS),
    "hac": ({"robust": "hac", "gwk": sparse.csr_array(KERNEL)}, KERNEL),
}
every_iv = among("2siv", "g2siv", "copula_iv", "het")
DATA = table()


def leverage_correction(columns, kind):
    """CR2's matrix for residuals from a fit on these columns. A kernel has none."""
    if kind == "hac":
        return np.eye(144)
    maker = (np.eye(144) - projector(columns)) * KINDS["cluster"][1]
    return linalg.fractional_matrix_power(maker, -0.5).real


@pytest.mark.parametrize("case", [name for name in SPHET if name != "about"])
def test_matches_sphet(case):
    data = geopandas.read_file(libpysal.examples.get_path("columbus.shp"))
    distance = cdist(data[["X", "Y"]], data[["X", "Y"]])
    width = np.sort(distance)[:, [10]] if "knn10" in case else 6
    gwk = sparse.csr_array(np.maximum(1 - distance / width, 0))
    formula = "INC + [HOVAL ~ DISCBD]" if "endog" in case else "INC + HOVAL"
    model = se.GS2SLS_Het.from_formula(
        f"CRIME ~ {formula}",
        data,
        dgp.many_iv(49).w,
        error_lag=False,
        **({} if case == "white" else {"robust": "hac", "gwk": gwk}),
    )
    assert_allclose(model.betas[:, 0], SPHET[case]["coef"], rtol=1e-6)
    assert_allclose(model.std_err, SPHET[case]["se"], rtol=1e-6)
    assert model.lam is None


@pytest.mark.parametrize("kind", KINDS)
def test_2siv_carries_the_first_stage_as_dense(kind):
    (options, k), sample = KINDS[kind], dgp.endog_w(144, n_q=2, z_in_x=True, seed=0)
    model, dense = (
        call(FITS["2siv"], sample, z_in_x=True, **options),
        Model(sample, True),
    )
    h = np.linalg.svd(dense.instruments(1), full_matrices=False)[0]
    fitted = h @ h.T @ dense.design
    t = fitted @ inv(fitted.T @ fitted)
    xi, eps = model.xi[:, 0], dense.eps[:, 0]
    root = np.diag(xi) + model.delta * dense.p * eps
    weight = h @ inv(h.T @ root @ k @ root.T @ h) @ h.T
    d = dense.design
    e = dense.y - d @ np.linalg.solve(d.T @ weight @ d, d.T @ weight @ dense.y)
    assert model.overidentification_test().statistic == pytest.approx(e @ weight @ e)
    xi = leverage_correction(fitted, kind) @ xi
    eps = leverage_correction(dense.x2, kind) @ eps
    root = np.diag(xi) + model.delta * dense.p * eps
    assert_allclose(model.vm, t.T @ root @ k @ root.T @ t, atol=1e-7)
    influence = inv(dense.x2.T @ dense.x2) @ dense.x2.T
    first = (influence * eps) @ k @ (influence * eps).T
    assert_allclose(model.first_stage.std_err[:, 0] ** 2, np.diag(first), rtol=1e-5)
    gamma = model.first_stage.betas[2:, 0]
    f, df_resid = gamma @ inv(first[2:, 2:]) @ gamma / 2, 140
    if kind == "hac":
        f *= 140 / 144
    else:
        white = linalg.orth(influence[2:].T)
        parts = [white[g == GROUPS].T @ white[g == GROUPS] for g in range(36)]
        nu = 6 / sum(np.trace(a) ** 2 + np.trace(a @ a) for a in parts) - 1
        f, df_resid = f * (nu - 1) / nu, nu - 1
    strength = model.instrument_strength().loc["z"]
    assert strength["statistic"] == pytest.approx(f, rel=1e-5)
    assert strength["pvalue"] == pytest.approx(stats.f(2, df_resid).sf(f), 1e-3, 0)
    slopes = np.array([1, model.betas[1, 0] / (1 - model.rho)]) / (1 - model.rho)
    total = slopes @ model.vm[np.ix_([1, 4], [1, 4])] @ slopes
    assert model.impacts().loc["x", "total_se"] == pytest.approx(total**0.5)


@pytest.mark.parametrize("kind", KINDS)
def test_gs2sls_with_lambda_and_w_iv_as_dense(kind):
    (options, k), sample = KINDS[kind], dgp.flows(144, lam=0.4, seed=0)
    model = se.GS2SLS_Het(sample.y, sample.x, w=sample.w, w_iv=sample.w_iv, **options)
    by_links = se.GS2SLS_Het(sample.y, sample.x, w=sample.w, w_iv="links", **options)
    assert_same(model, by_links, 1e-9)
    (y, x, _, _, w), m = arrays(sample), full(sample.w_iv)
    z = (np.eye(144) - model.lam * m) @ stack(np.ones(144), x, w @ y)
    fitted = projector(stack(np.ones(144), x, *lags(m, x, 2))) @ z
    e = leverage_correction(fitted, kind) @ model.xi
    shares = fitted @ inv(fitted.T @ fitted) * e
    assert_allclose(model.vm[:-1, :-1], shares.T @ k @ shares, atol=1e-7)
    assert "lags by w_iv" in model.summary


@every_iv
@pytest.mark.parametrize("options", [{}, {"m": "links"}])
def test_single_units_as_clusters_or_as_the_kernel_give_whites(fit, options):
    white = run(fit, DATA, robust="white", **options)
    for given in (
        {"robust": "cluster", "clusters": np.arange(144)},
        {"robust": "hac", "gwk": sparse.identity(144)},
    ):
        model = run(fit, DATA, **given, **options)
        assert_allclose(model.betas, white.betas, atol=1e-6)
        # Only GS2SLS's lambda has another, equivalent, estimate of its variance.
        ratio = model.std_err[:4] / white.std_err[:4]
        if "gwk" in given:
            assert_allclose(ratio, 1, rtol=1e-5)
        else:
            # Clusters are corrected for leverage, which averages 5 / 144 here.
            assert ((ratio > 1) & (ratio < 1.06)).all()
        assert_allclose(model.std_err, white.std_err, rtol=0.25)
        tests = model.diagnostics()["statistic"].filter(regex="dependence|Over-id")
        assert len(tests) >= 3
        assert np.isfinite(tests).all()


def test_clustered_errors_cover_when_groups_have_correlated_errors():
    groups, w, draws = np.arange(400) // 5, lattice(20), []
    inverse = inv(np.eye(400) - 0.3 * full(w))
    for seed in range(150):
        rng = np.random.default_rng(seed)
        x, e = rng.normal(size=(2, 80))[:, groups] + rng.normal(size=(2, 400))
        y = inverse @ (2 * x + e)
        model = se.GS2SLS_Het(y, x, w=w, robust="cluster", clusters=groups)
        draws.append([model.betas[:, 0], model.std_err])
    estimates, errors = np.transpose(draws, (1, 0, 2))
    assert_allclose(errors.mean(axis=0), estimates.std(axis=0), rtol=0.18)
    # Correlation within a group must not be taken for lambda.
    assert abs(estimates[:, -1].mean()) < 0.1


@every_iv
def test_kernels_and_clusters_follow_the_rows(fit):
    kernel = libpysal.weights.Kernel(POINTS, bandwidth=2.5, function="triangular")
    order = np.random.default_rng(0).permutation(144)
    data = DATA.assign(g=GROUPS).set_index("g", append=True)
    for moved, plain in (
        (
            {"robust": "hac", "gwk": libpysal.graph.Graph.from_W(kernel)},
            {"gwk": kernel},
        ),
        ({"robust": "cluster", "clusters": "g"}, {"clusters": GROUPS}),
    ):
        model = run(fit, data.iloc[order], ids=order, **moved)
        assert_same(model, run(fit, DATA, **(moved | plain)), 1e-6)
        assert {"hac": "spatial HAC", "cluster": "in 36 groups"}[
            model.robust
        ] in model.summary


@every_iv
def test_bad_kernels_and_labels(fit):
    for options, message in [
        ({"robust": "hac"}, "gwk= go together"),
        ({"clusters": GROUPS}, "clusters= go together"),
        (
            {"robust": "hac", "gwk": lattice()},
            r"diagonal of one.*fill_diagonal\(gwk, 1\)",
        ),
        (
            {"robust": "hac", "gwk": sparse.identity(144) + 9 * lattice().sparse},
            "above one",
        ),
        ({"robust": "hac", "gwk": sparse.identity(100)}, "gwk has 100 units"),
        ({"robust": "cluster", "clusters": GROUPS[1:]}, "each of the 144 rows"),
        ({"robust": "cluster", "clusters": "state"}, "neither a column"),
        ({"robust": "cluster", "clusters": 0 * GROUPS}, "one group"),
        (
            {"robust": "cluster", "clusters": [None, *GROUPS[1:]]},
            r"missing labels.*\[0\]",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            run(fit, DATA, **options)
    with pytest.warns(se.FewClustersWarning, match="12 clusters"):
        assert (
            "IMPACTS"
            in run(fit, DATA, robust="cluster", clusters=np.arange(144) // 12).summary
        )


def test_a_negative_variance_is_reported():
    gwk = sparse.identity(144) - lattice(transform="b").sparse
    smooth = DATA.assign(y=DATA.y + 9 * np.sin(POINTS[:, 0]))
    with pytest.warns(se.KernelWarning, match="not positive definite"):
        model = run(
            FITS["het"],
            smooth,
            x=None,
            z=None,
            q=None,
            lag_y=False,
            error_lag=False,
            robust="hac",
            gwk=gwk,
        )
    assert np.isnan(model.std_err[model.vm.diagonal() < 0]).any()
    assert "KernelWarning" in model.summary


def test_what_has_not_been_derived_is_refused():
    with pytest.raises(ValueError, match="cannot be m"):
        run(FITS["het"], DATA, w_iv=lattice(transform="b"), m=lattice())
    with pytest.raises(ValueError, match="cannot redraw"):
        run(FITS["het"], DATA, **KINDS["hac"][0]).bootstrap(5)


@ignoring("ignore::spreg_endog.BootstrapWarning")
def test_the_bootstrap_flips_whole_clusters():
    shocks = np.random.default_rng(0).normal(size=36)[GROUPS]
    data = DATA.assign(y=DATA.y + 4 * shocks)
    model = run(FITS["het"], data, error_lag=False, **KINDS["cluster"][0])
    white = run(FITS["het"], data, error_lag=False)
    by_bootstrap = model.bootstrap(150, progress=False).std_err[0]
    assert by_bootstrap == pytest.approx(model.std_err[0], rel=0.25)
    assert by_bootstrap > 1.15 * white.std_err[0]


def test_w_iv_removes_the_bias_of_weights_from_flows():
    sample = dgp.flows(4900, pull=3, seed=0)
    model = se.GS2SLS_Het(sample.y, sample.x, w=sample.w, w_iv=sample.w_iv)
    assert model.rho == pytest.approx(0.3, abs=3 * model.std_err[-2])
    naive = se.ML_Endog_W(sample.y, sample.x.x1, sample.x.x2, sample.w)
    assert naive.rho > 0.3 + 5 * naive.std_err[-1]
