"""Narrow numbers give float64's answer; polars and Arrow tables keep their names."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ..helpers import FITS, assert_same, every_model, ignoring, lattice, run, table

RNG = np.random.default_rng(0)
DATA = table().assign(
    age=RNG.integers(18, 90, 144),
    k=RNG.integers(1, 4, 144),
    gdp=RNG.integers(10**9, 9 * 10**9, 144),
    g=list("uvw") * 48,
)
TABLES = {
    "polars": pl.from_pandas,
    "lazy": lambda d: pl.from_pandas(d).lazy(),
    "arrow": pa.Table.from_pandas,
}


def by_formula(term, data):
    return se.ML_Endog_W.from_formula(f"y ~ a + {term}", data, lattice(), z="z")


@pytest.mark.parametrize(
    ("term", "dtype"),
    [
        ("I(age**2)", "int8"),
        ("I(age**2)", "Int8"),
        ("I(age**2)", "int8[pyarrow]"),
        ("I(age**3)", "float16"),
        ("I(age**-1)", "int64"),
        ("I(age - 50)", "uint8"),
        ("I(age - 50)", "uint64"),
        ("age:k", "int8"),
        ("log(age)", "uint8"),
        ("I(gdp**2)", "int64"),
        ("C(k) + C(k):I(age**2)", "int8"),
    ],
)
def test_narrow_numbers_in_a_formula(term, dtype):
    columns = ["age", "k"]
    narrow = DATA.astype(dict.fromkeys(columns, dtype))
    wide = DATA.astype(dict.fromkeys([*columns, "gdp"], float))
    model, expected = by_formula(term, narrow), by_formula(term, wide)
    assert_same(model, expected, 1e-8)
    assert_allclose(model.predict(data=narrow), expected.predy_e)
    assert_allclose(expected.predict(data=narrow), expected.predy_e)


def test_integers_still_name_categories_and_take_integer_operations():
    assert "C(k)[T.2]" in by_formula("C(k) + I(gdp**2)", DATA).name_x
    assert_same(by_formula("I(age & 1)", DATA), by_formula("I(age % 2)", DATA), 1e-9)


@every_model
def test_float32_is_refused_or_fitted_as_float64_is(fit):
    shares = np.random.default_rng(0).dirichlet([2, 2, 2], 144).astype("float32")
    with pytest.raises(ValueError, match="'var_3' is a combination of 'CONSTANT'"):
        run(fit, DATA, x=shares)
    narrow = DATA.drop(columns="g").astype("float32")
    w = lattice().sparse.astype("float32")
    assert_same(run(fit, narrow, w), run(fit, DATA), 1e-4)


@ignoring("ignore::spreg_endog.SpregEndogWarning")
def test_rounding_makes_no_instrument_and_hides_nothing_in_a_formula():
    q = DATA[["q1", "q2"]].assign(both=DATA.q1 + 3 * DATA.q2)
    assert_same(run(FITS["het"], DATA, q=q.astype("float32")), run(FITS["het"], DATA))
    narrow = DATA.assign(c=DATA.a + DATA.b).astype(dict.fromkeys("abc", "float32"))
    with pytest.raises(ValueError, match="'c' is a combination of 'a', 'b'"):
        by_formula("b + c", narrow)


@every_model
@pytest.mark.parametrize("kind", ["polars", "arrow"])
def test_other_tables_keep_their_names(fit, kind):
    other = TABLES[kind](DATA)
    parts = {"y": ["y"], "x": ["a", "b"], "z": ["z"], "q": ["q1", "q2"]}
    model = fit(w=lattice(), **{k: other.select(v) for k, v in parts.items()})
    expected = run(fit, DATA)
    assert model.summary == expected.summary
    assert_allclose(model.predict(other.select(["b", "a"])), expected.predy_e)


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("dtype", [str, "category"])
def test_other_tables_in_a_formula(kind, dtype):
    other = TABLES[kind](DATA.astype({"g": dtype}))
    model, expected = by_formula("log(b) + g", other), by_formula("log(b) + g", DATA)
    assert model.name_x == expected.name_x
    assert_allclose(model.predict(data=other), expected.predy_e)


def test_a_polars_column_has_a_name_but_no_index_and_its_nulls_are_missing():
    y, x = pl.Series("out", DATA.y.to_numpy()), DATA[["a"]].set_axis(range(0, 288, 2))
    assert se.ML_Endog_W(y, x, DATA.z.to_numpy(), lattice()).name_y == "out"
    with pytest.raises(ValueError, match=r"'k'.*missing.*\[2\]"):
        run(FITS["ml"], DATA, x=pl.Series("k", [1, 2, None] + [3] * 141))
