"""What a user may bring, and what they get. Every class runs every case."""

import copy
import pickle
from decimal import Decimal

import geopandas
import numpy as np
import pandas as pd
import pytest
from libpysal.graph import Graph
from libpysal.weights import WSP, W
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import spreg_endog as se

from ..dense import full
from ..helpers import (
    FITS,
    among,
    assert_same,
    every_model,
    ignoring,
    lattice,
    run,
    table,
)

with_q = among(*(name for name in FITS if "copula" not in name))
DATA = table()
CODES = [f"{1000 + 7 * i:05d}" for i in range(144)]


def relabelled(ids, w=None):
    return WSP((w or lattice()).sparse, id_order=list(ids)).to_W()


@every_model
@pytest.mark.parametrize(
    "convert",
    [
        lambda v: v.to_numpy(),
        lambda v: v.to_numpy().reshape(len(v), -1),
        lambda v: v.to_numpy().tolist(),
        lambda v: v.astype("Float64"),
        lambda v: v.astype("float64[pyarrow]"),
        lambda v: v.astype(object),
        pd.DataFrame,
    ],
    ids=["array", "2d", "list", "nullable", "arrow", "object", "frame"],
)
def test_containers(fit, convert):
    parts = {"y": DATA.y, "x": DATA[["a", "b"]], "z": DATA.z, "q": DATA[["q1", "q2"]]}
    model = fit(w=lattice(), **{role: convert(v) for role, v in parts.items()})
    assert_same(model, run(fit, DATA), 1e-9)


@pytest.mark.parametrize(
    "dtype", [bool, "boolean", "bool[pyarrow]", "Int64", "uint8", "category"]
)
def test_dtypes_of_a_dummy(dtype):
    x = DATA[["a"]].assign(d=DATA.b > 1)
    expected = run(FITS["ml"], DATA, x=x.astype(float))
    assert_same(run(FITS["ml"], DATA, x=x.astype({"d": dtype})), expected, 1e-9)


def test_decimals_are_numbers():
    assert_same(
        run(FITS["ml"], DATA, y=DATA.y.map(Decimal)), run(FITS["ml"], DATA), 1e-9
    )


@every_model
@pytest.mark.parametrize(
    "convert",
    [
        Graph.from_W,
        lambda w: WSP(w.sparse),
        lambda w: w.sparse.tocoo(),
        lambda w: sparse.csc_array(w.sparse),
    ],
    ids=["Graph", "WSP", "coo", "csc_array"],
)
def test_weights_types(fit, convert):
    assert_same(run(fit, DATA, convert(lattice())), run(fit, DATA), 1e-9)


@every_model
@ignoring("ignore::spreg_endog.WeakInstrumentWarning")
@pytest.mark.parametrize("dtype", ["category", object, "string"])
def test_categories_become_dummies(fit, dtype):
    x = DATA[["a", "b"]].assign(g=pd.Series(list("uvw") * 48, dtype=dtype))
    model = run(fit, DATA, x=x)
    assert model.name_x[:5] == ["CONSTANT", "a", "b", "g_v", "g_w"]
    assert_same(model, run(fit, DATA, x=pd.get_dummies(x, drop_first=True)), 1e-9)


def test_without_a_constant_the_first_category_keeps_its_dummy():
    x = DATA[["a", "b"]].assign(g=list("uvw") * 48)
    model, usual = (run(FITS["ml"], DATA, x=x, constant=c) for c in (False, True))
    assert model.name_x[:5] == ["a", "b", "g_u", "g_v", "g_w"]
    assert model.logll == pytest.approx(usual.logll)


@every_model
@pytest.mark.parametrize("column", ["y", "b", "z"])
@pytest.mark.parametrize("bad", [np.nan, np.inf, pd.NA])
def test_missing_values(fit, column, bad):
    data = DATA.astype("Float64") if bad is pd.NA else DATA.copy()
    data.loc[[7, 31], column] = bad
    with pytest.raises(ValueError, match=rf"'{column}'.*rows \[7, 31\]"):
        run(fit, data)


def test_masked_values_and_missing_categories_are_missing():
    with pytest.raises(ValueError, match="missing"):
        run(FITS["ml"], DATA, y=np.ma.masked_greater(DATA.y.to_numpy(), 3))
    with pytest.raises(ValueError, match=r"'g'.*missing"):
        run(FITS["ml"], DATA, x=DATA[["a"]].assign(g=["u", "v", None] * 48))


@every_model
@pytest.mark.parametrize(
    ("values", "remedy"),
    [
        (["1,5", "2,5"] * 72, "to_numeric"),
        (["12%", "7%"] * 72, "to_numeric"),
        (["3", "n/a"] * 72, "to_numeric"),
        ([3.0, "x"] * 72, "to_numeric"),
        (pd.date_range("2020", periods=144), "dates"),
        (["2020-01-05", "2020-02-05"] * 72, "dates"),
        (geopandas.points_from_xy(DATA.a, DATA.b), "geometry"),
        ([f"county {i}" for i in range(144)], "every row"),
        (DATA.b + 1j, "complex"),
    ],
    ids=[
        "comma",
        "percent",
        "mixed",
        "objects",
        "dates",
        "iso",
        "geometry",
        "names",
        "complex",
    ],
)
def test_columns_that_are_not_numbers(fit, values, remedy):
    with pytest.raises(ValueError, match=f"'odd' of x.*{remedy}"):
        run(fit, DATA, x=DATA[["a"]].assign(odd=values))


@every_model
def test_lengths_and_indexes_must_agree(fit):
    with pytest.raises(ValueError, match=r"144 rows but \w+ has 143"):
        run(fit, DATA, z=DATA.z[1:])
    with pytest.raises(ValueError, match=r"y has \[0, 1.*x has \[143, 142"):
        run(fit, DATA, x=DATA[["a", "b"]][::-1])
    with pytest.raises(ValueError, match="121 units but the data have 144"):
        run(fit, DATA, lattice(11))


@every_model
@pytest.mark.parametrize("convert", [lambda w: w, Graph.from_W], ids=["W", "Graph"])
def test_an_index_of_ids_is_aligned(fit, convert):
    shuffled = DATA.set_axis(CODES).sample(frac=1, random_state=0)
    model, plain = run(fit, shuffled, convert(relabelled(CODES))), run(fit, DATA)
    assert_same(model, plain)
    order = pd.Index(CODES).get_indexer(shuffled.index)
    assert_allclose(model.predy_e, plain.predy_e[order], atol=1e-4)
    assert model.unit_impacts("a").index.equals(shuffled.index)


def test_unsorted_ids_and_ids_read_as_numbers():
    ids = np.random.default_rng(0).permutation(CODES).tolist()
    data = DATA.set_axis([int(v) for v in ids]).sort_index()
    for w in (relabelled(ids), Graph.from_W(relabelled(ids))):
        assert_same(run(FITS["ml"], data, w), run(FITS["ml"], DATA))


@every_model
def test_shuffled_positions_are_ambiguous(fit):
    with pytest.raises(ValueError, match=r"sort_index.*to_numpy"):
        run(fit, DATA.sample(frac=1, random_state=0))


@pytest.mark.parametrize("ids", [range(144), range(143, -1, -1), CODES])
def test_a_w_reads_the_same_before_and_after_it_builds_its_sparse_form(ids):
    built = relabelled(ids, with_islands())
    cold = W(built.neighbors, built.weights, built.id_order, silence_warnings=True)
    assert_array_equal(full(se.normalize_weights(cold, None)), full(with_islands()))
    assert "sparse" not in cold._cache


def test_other_indexes():
    fit, plain = FITS["2siv"], run(FITS["2siv"], DATA)
    assert_same(run(fit, DATA, relabelled(CODES)), plain)
    assert_same(run(fit, DATA, relabelled(range(1, 145))), plain)
    assert_same(run(fit, DATA.set_axis(range(0, 288, 2))), plain)
    with pytest.raises(ValueError, match=r"only some.*'nowhere'"):
        run(fit, DATA.set_axis(["nowhere", *CODES[1:]]), relabelled(CODES))
    with pytest.raises(ValueError, match="repeated: \\['01007'"):
        run(fit, DATA.set_axis([CODES[1], *CODES[1:]]), relabelled(CODES))


@among("het", "many_iv")
@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_m_follows_the_rules_of_w(fit):
    m, order = (
        lattice(transform="b").sparse / 8,
        np.random.default_rng(0).permutation(144),
    )
    moved = WSP(m[order][:, order], id_order=[CODES[i] for i in order])
    expected = run(fit, DATA, m=m)
    assert_same(run(fit, DATA.set_axis(CODES), m=moved), expected)
    assert_same(run(fit, DATA, relabelled(CODES), m=moved), expected)
    assert_same(run(fit, DATA, m=lattice()), run(fit, DATA), 1e-12)
    for bad, message in (
        (m + sparse.identity(144), "m has a non-zero"),
        (m[:99, :99], "m has 99"),
    ):
        with pytest.raises(ValueError, match=message):
            run(fit, DATA, m=bad)


@every_model
def test_collinear_regressors(fit):
    with pytest.raises(ValueError, match="'c' is a combination of 'a', 'b'"):
        run(fit, DATA, x=DATA[["a", "b"]].assign(c=DATA.a - 1e6 * DATA.b))
    with pytest.raises(ValueError, match="'lo' is a combination of 'CONSTANT', 'hi'"):
        run(fit, DATA, x=DATA[["a"]].assign(hi=DATA.b > 1, lo=DATA.b <= 1))
    with pytest.raises(ValueError, match="'y' is a combination of 'leak'"):
        run(fit, DATA, x=DATA[["a"]].assign(leak=DATA.y))
    with pytest.raises(ValueError, match="'y' is a combination of 'leak'"):
        run(fit, DATA, z=DATA.y.rename("leak"))
    with pytest.raises(ValueError, match="'z' is a combination of 'copy'"):
        run(fit, DATA, x=DATA[["a"]].assign(copy=DATA.z))


@every_model
def test_own_constant(fit):
    x = DATA[["a", "b"]].assign(ones=2.0)
    with pytest.warns(se.ConstantWarning, match="'ones'"):
        model = run(fit, DATA, x=x)
    assert_same(model, run(fit, DATA), 1e-9)
    assert_allclose(model.predict(x), model.predy_e)
    kept = run(fit, DATA, x=x, constant=False)
    assert_allclose(kept.impacts(), model.impacts(), rtol=1e-4)


@with_q
def test_redundant_instruments(fit):
    model = run(fit, DATA, q=DATA[["q1", "q2"]].assign(twice=2 * DATA.q1))
    assert_same(model, run(fit, DATA), 1e-5)
    assert "Redundant instruments, dropped: twice" in model.summary


@among("2siv", "gmm", "ml", "ehsar")
def test_z_in_x_needs_an_excluded_instrument(fit):
    for q in (None, DATA.a):
        with pytest.raises(ValueError, match="needs an excluded instrument"):
            run(fit, DATA, q=q, z_in_x=True)


@among("het", "many_iv")
def test_too_few_instruments(fit):
    for constant in (True, False):
        with pytest.raises(ValueError, match="fewer instruments than it needs"):
            run(fit, DATA, x=None, q=None, constant=constant)


@every_model
def test_more_coefficients_than_rows(fit):
    with pytest.raises(ValueError, match="only 144 observations"):
        run(fit, DATA, x=np.random.default_rng(0).normal(size=(144, 143)))


def with_islands():
    links = lattice(transform="b").sparse.tolil()
    links[[5, 77]], links[:, [5, 77]] = 0, 0
    return se.normalize_weights(links.tocsr())


@every_model
@pytest.mark.parametrize("convert", [lambda w: w, Graph.from_W], ids=["W", "Graph"])
def test_islands(fit, convert):
    w = with_islands()
    with pytest.warns(se.IslandWarning, match=r"2 islands.*\[5, 77\]"):
        model = run(fit, table(w), convert(w))
    psi = np.reshape(getattr(model, "psi", model.rho), (-1, 1))
    total = np.linalg.inv(np.eye(144) - psi * full(w)).sum() / 144 * model.betas[1, 0]
    assert model.impacts().loc["a", "total"] == pytest.approx(total)
    assert "2 islands" in model.summary


@every_model
def test_bad_weights(fit):
    matrix = lattice().sparse
    with pytest.raises(ValueError, match="non-zero diagonal"):
        run(fit, DATA, matrix + sparse.identity(144))
    with pytest.raises(ValueError, match="no links"):
        run(fit, DATA, matrix * 0)
    with pytest.raises(TypeError, match="csr_array"):
        run(fit, DATA, matrix.toarray())
    matrix.data[3] = np.inf
    with pytest.raises(ValueError, match=r"non-finite.*\[1\]"):
        run(fit, DATA, matrix)


@pytest.mark.slow
@every_model
@pytest.mark.parametrize(
    ("transform", "rho"),
    [("b", 0.12), ("b", -0.2), ("r", 0.97), ("r", -0.8), ("r", -1.5)],
)
def test_rho_anywhere_in_its_range(fit, transform, rho):
    w = lattice(transform=transform)
    model = run(fit, table(w, rho, noise=0.2), w)
    estimate = np.mean(getattr(model, "psi", model.rho))
    assert estimate == pytest.approx(rho, abs=0.01 if rho > 0 else 0.05)
    spectrum = np.linalg.eigvals(full(w)).real
    assert_allclose(model.rho_bounds, [1 / spectrum.min(), 1 / spectrum.max()])
    assert ("binary" if transform == "b" else "row-standardised") in model.summary


@among("2siv", "g2siv", "gmm", "copula_iv", "het", "many_iv")
@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_an_estimate_past_the_edge_is_kept_and_flagged(fit):
    with pytest.warns(se.StabilityWarning):
        model = run(fit, table(rho=1.15, noise=0.1))
    assert model.rho == pytest.approx(1.15, abs=0.02)
    assert "StabilityWarning" in model.summary
    assert np.isnan(model.predy_e).all()
    with pytest.raises(ValueError, match="stable range"):
        model.impacts()


@among("ml", "copula_ml", "ehsar")
def test_a_likelihood_at_the_edge_is_flagged(fit):
    with pytest.warns(se.StabilityWarning):
        run(fit, table(rho=0.9999, noise=0.01))


@with_q
@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_weak_instruments(fit):
    noise = np.random.default_rng(0).normal(size=(144, 2))
    with pytest.warns(se.WeakInstrumentWarning, match=r"z \(F"):
        model = run(fit, DATA, q=noise, z_in_x=True)
    assert "WeakInstrumentWarning" in model.summary


@every_model
@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("column", ["y", "a", "z", "q1"])
@pytest.mark.slow
def test_rescaling(fit, column, scale):
    plain, model = (
        run(fit, DATA),
        run(fit, DATA.assign(**{column: DATA[column] * scale})),
    )
    assert_allclose(model.to_frame()["z"], plain.to_frame()["z"], rtol=1e-4)
    assert_allclose(
        model.predy / (scale if column == "y" else 1), plain.predy, atol=1e-5
    )
    assert_allclose(
        model.diagnostics()["statistic"],
        plain.diagnostics()["statistic"],
        rtol=1e-3,
        atol=1e-5,
    )


@among(*(name for name in FITS if name != "ehsar"))
@ignoring("ignore::spreg_endog.IdentificationWarning")
@pytest.mark.parametrize("column", ["y", "a", "z"])
def test_values_near_fifty_thousand(fit, column):
    plain = run(fit, DATA, z_in_x=True)
    model = run(fit, DATA.assign(**{column: DATA[column] + 50_000}), z_in_x=True)
    assert_allclose(
        model.to_frame()["z"][1:], plain.to_frame()["z"][1:], rtol=1e-4, atol=1e-5
    )


@every_model
def test_the_callers_objects_are_neither_changed_nor_kept(fit):
    data, w = DATA.copy(), lattice()
    x, weights = data[["a", "b"]].to_numpy(copy=True), copy.deepcopy(w.weights)
    model, expected = run(fit, data, w, x=x), run(fit, DATA, x=x.copy())
    later = pickle.loads(pickle.dumps(model))
    assert later.summary == expected.summary
    pd.testing.assert_frame_equal(data, DATA)
    assert_array_equal(x, DATA[["a", "b"]])
    assert (w.weights, w.transform) == (weights, "R")
    x[:], data["y"], w.sparse.data[:] = 0, 0.0, 0
    w.transform = "b"
    assert model.summary == expected.summary


def test_a_sparse_matrix_is_not_tidied_in_place():
    matrix = sparse.csr_matrix(([1.0, 0.0, 1.0, 1.0], [2, 1, 0, 0], [0, 2, 3, 4]))
    assert isinstance(se.normalize_weights(matrix), W)
    assert matrix.indices.tolist() == [2, 1, 0, 0]


@every_model
def test_names_never_change_the_result(fit):
    x = DATA[["a", "b"]].set_axis(["rho", "CONSTANT"], axis=1)
    model, plain = run(fit, DATA, x=x, z=DATA.z.rename("lambda")), run(fit, DATA)
    assert_array_equal(model.betas, plain.betas)
    assert model.rho == plain.rho
    assert model.to_frame().index.is_unique
    assert_array_equal(model.impacts(), plain.impacts())
    with pytest.warns(se.LabelWarning, match="'rho' means the regressor"):
        test = model.wald_test("rho")
    assert test.statistic == pytest.approx(plain.z_stat[1][0] ** 2)


@every_model
def test_bad_arguments(fit):
    with pytest.raises(TypeError, match="slx_lag"):
        run(fit, DATA, slx_lag=1)
    with pytest.raises(TypeError, match="from_formula"):
        run(fit, DATA, y="y")
    for options, message in [
        ({"slx_lags": -1}, "slx_lags must"),
        ({"slx_lags": 1.5}, "slx_lags must"),
        ({"constant": "no"}, "constant must"),
        ({"spat_impacts": "some"}, "spat_impacts must"),
        ({"name_x": ["a"]}, "1 names but x has 2"),
        ({"y": DATA[["y", "a"]]}, "one column"),
        ({"z": np.ones(144)}, "is constant"),
        ({"z": DATA.z.gt(0).astype("category")}, "must be numeric"),
        ({"x": np.zeros((144, 2, 2))}, "two dimensions"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(fit, DATA, **options)
