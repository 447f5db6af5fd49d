"""Labels of groups, units and periods: crossed, missing, retyped or out of step."""

import datetime as dt
import pickle
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from libpysal.weights import WSP
from numpy.testing import assert_allclose
from scipy import sparse

import spreg_endog as se

from ..helpers import FITS, among, assert_same, every_model, lattice, run, table

UNITS, PERIODS = 36, 4
INDEX = pd.MultiIndex.from_product(
    [range(UNITS), range(2000, 2000 + PERIODS)], names=["unit", "year"]
)
W = se.panel_weights(lattice(6), INDEX)
DATA = table(se.panel_weights(lattice(6), INDEX)).join(INDEX.to_frame(index=False))
DATA = DATA.assign(region=DATA.unit // 12, cell=DATA.unit // 12 * 10_000 + DATA.year)
BY_YEAR = DATA.sort_values(["year", "unit"]).reset_index(drop=True)
absorbing = among("2siv", "gmm", "ml", "ehsar", "het")


def by_formula(effects, data=DATA, w=W, **options):
    return se.ML_Endog_W.from_formula(f"y ~ a + b {effects}", data, w, z="z", **options)


def half_as(column, convert):
    """With every other label in another type."""
    return pd.Series(
        [convert(v) if j % 3 else v for j, v in enumerate(column)], dtype=object
    )


@pytest.mark.parametrize(
    "term", ["region^year", "region:year", "C(region) : C(year)", "`region`^year"]
)
def test_interacted_effects_are_those_of_the_cells(term):
    model = by_formula(f"| unit + {term}")
    assert_same(model, by_formula("| unit + cell"), 1e-8)
    assert model.fixed_effects[term].index[1] == (0, 2001)


@absorbing
def test_interactions_name_index_levels_and_the_levels_of_w(fit):
    data = DATA.set_index(["region", "unit"])
    expected = run(fit, DATA, W, absorb=DATA.cell)
    for absorb in ("region^year", [("region", "year")]):
        assert_same(run(fit, data, W, absorb=absorb, ids=INDEX), expected, 1e-6)


def test_new_data_find_the_cells_of_interacted_effects():
    moved = DATA.assign(region=2 - DATA.region)
    moved["cell"] = moved.region * 10_000 + moved.year
    expected = by_formula("| cell").predict(data=moved)
    for model in (
        by_formula("| region^year"),
        by_formula("", absorb=[DATA[["region", "year"]]]),
    ):
        copy = pickle.loads(pickle.dumps(model))
        assert_allclose(copy.predict(data=moved), expected)


def test_a_column_may_have_the_name_of_an_interaction():
    data = DATA.assign(**{"region:year": DATA.unit})
    assert_same(by_formula("| `region:year`", data), by_formula("| unit"))
    with pytest.raises(ValueError, match="'month' is neither a column"):
        by_formula("| region^month")


def test_a_dot_leaves_out_interacted_columns():
    data = DATA[["y", "a", "z", "region", "year"]].assign(state=DATA.unit)
    model = se.ML_Endog_W.from_formula("y ~ . | region^year", data, W, z="z")
    assert model.name_x == ["a", "control_z", "W_y"]


@pytest.mark.parametrize("role", ["absorb", "regimes"])
def test_a_cell_needs_each_of_its_labels(role):
    data = DATA.assign(side=(DATA.unit % 2).where(DATA.unit > 2))
    pair = data[["side", "region"]]
    for value in ("side^region", [pair] if role == "absorb" else pair):
        with pytest.raises(ValueError, match=f"{role} has 12 missing labels"):
            by_formula("", data, **{role: value})


@pytest.mark.parametrize(
    "options",
    [{"absorb": None}, {"regimes": None}, {"clusters": None, "robust": "cluster"}],
    ids=["absorb", "regimes", "clusters"],
)
@pytest.mark.parametrize(
    ("original", "convert"),
    [
        (int, str),
        (int, lambda v: f"{v}.0"),
        (float, lambda v: f"{v:02.0f}"),
        (lambda v: pd.Timestamp(2000 + v, 1, 1), lambda v: str(v.date())),
        (lambda v: pd.Timestamp(2000 + v, 1, 1), pd.Timestamp.date),
        (lambda v: pd.Period(f"{2000 + v}", "Y"), str),
    ],
)
def test_one_label_in_two_types_is_one_group(options, original, convert):
    role = next(iter(options))
    labels = DATA.region if role == "regimes" else DATA.unit
    expected = run(FITS["2siv"], DATA, W, **(options | {role: labels}))
    mixed = half_as([original(v) for v in labels], convert)
    with pytest.warns(se.LabelWarning, match=f"{role} seems.*taken as the same"):
        model = run(FITS["2siv"], DATA, W, **(options | {role: mixed}))
    assert_same(model, expected, 1e-8)
    assert "LabelWarning" in model.summary


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["Ohio", "Ohio ", "Utah"], "'Ohio' and 'Ohio '.*taken as different"),
        (["1", "1.0", "2"], "taken as different"),
        (["a", "", "b"], "looks like a missing one"),
        (["a", "nan", "b"], "looks like a missing one"),
    ],
)
def test_texts_stay_apart_but_raise_a_doubt(labels, message):
    with pytest.warns(se.LabelWarning, match=message):
        model = by_formula("", absorb=np.array(labels)[DATA.region])
    assert_same(model, by_formula("| region"))


def test_so_do_the_categories_of_a_regressor():
    data = DATA.assign(kind=np.array(["Ohio", "Ohio ", "Utah"])[DATA.region])
    with pytest.warns(se.LabelWarning, match="x seems.*taken as different"):
        run(FITS["2siv"], data, W, x=data[["a", "kind"]])
    with pytest.warns(se.LabelWarning, match="'kind' seems.*taken as different"):
        by_formula("+ C(kind)", DATA.assign(kind=half_as(DATA.region, str)))


def test_distinct_codes_are_quiet():
    for labels in (["1.1", "1.10", "1.2"], ["NA", "EU", "na"], [1, "a", 2.5]):
        assert by_formula("", absorb=[labels[j] for j in DATA.region]).warnings == []


@pytest.mark.parametrize(
    ("ids", "convert"),
    [
        (list(range(100, 244)), lambda v: f"{v}.0"),
        (list(range(100, 244)), Decimal),
        ([f"{v:05d}" for v in range(100, 244)], float),
        (list(pd.date_range("2000", periods=144).date), dt.date.isoformat),
    ],
)
def test_ids_match_in_any_type(ids, convert):
    w = WSP(lattice().sparse, id_order=ids).to_W()
    data = table().assign(id=half_as(ids, convert)).sample(frac=1, random_state=0)
    model = run(FITS["2siv"], data, w, ids=data.id)
    assert_same(model, run(FITS["2siv"], table()), 1e-8)


def test_a_panel_is_matched_whatever_the_type_of_its_labels():
    data = BY_YEAR.assign(year=BY_YEAR.year.astype(str), unit=BY_YEAR.unit * 1.0)
    expected = by_formula("| unit + year")
    assert_same(by_formula("| unit + year", data), expected)
    assert_same(by_formula("| unit + year", data.set_index(["unit", "year"])), expected)
    assert_same(by_formula("| unit + year", data.set_index("unit")), expected)


@every_model
def test_index_levels_show_a_panel_that_was_sorted_anew(fit):
    data = BY_YEAR.set_index(["region", "year", "unit"])
    assert_same(run(fit, data, W), run(fit, DATA, W))


@absorbing
def test_absorbed_columns_show_it_too(fit):
    model = run(fit, BY_YEAR, W, absorb=BY_YEAR[["unit", "year"]])
    assert_same(model, run(fit, DATA, W, absorb=["unit", "year"]))
    with warnings.catch_warnings(action="ignore"):
        model = run(fit, BY_YEAR, W, absorb=BY_YEAR.unit)
    assert "'unit' holds the units of w in another order" in model.warnings[0]


def test_levels_without_names_are_found_by_their_labels():
    bare = se.panel_weights(lattice(6), INDEX.set_names([None, None]))
    assert by_formula("", DATA, bare).warnings == []
    with pytest.warns(se.AlignmentWarning, match="hold the ids of w in another order"):
        by_formula("", BY_YEAR, bare)
    # Unlike numbers from zero, codes cannot be mistaken for ranks.
    codes = [f"u{j}" for j in range(UNITS)]
    index = pd.MultiIndex.from_product([codes, INDEX.levels[1]])
    coded = se.panel_weights(WSP(lattice(6).sparse, id_order=codes), index)
    data = BY_YEAR.assign(unit=BY_YEAR.unit.map("u{}".format))
    assert_same(by_formula("", data, coded), by_formula(""))
    with pytest.warns(se.AlignmentWarning, match="'year' holds the periods of w"):
        run(FITS["2siv"], BY_YEAR, bare, regimes=BY_YEAR.year)


def test_a_kronecker_product_for_the_other_stacking_is_noticed():
    by_unit = sparse.kron(lattice(6).sparse, np.eye(PERIODS), "csr")
    by_year = sparse.kron(np.eye(PERIODS), lattice(6).sparse, "csr")
    for data, right, wrong in ((DATA, by_unit, by_year), (BY_YEAR, by_year, by_unit)):
        assert by_formula("| unit + year", data, right).warnings == []
        with pytest.warns(se.AlignmentWarning, match="panel_weights"):
            by_formula("| unit + year", data, wrong)
    rows, columns = np.divmod(np.arange(144), 12)
    assert run(FITS["2siv"], table(), absorb=[rows, columns]).warnings == []


ODD_COLUMNS = {
    "lists": [[1, 2]] * 144,
    "late list": [*range(143), [1]],
    "dicts": [{"a": 1}] * 144,
    "arrays": list(np.ones((144, 2))),
    "tuples": [(j, 1) for j in range(144)],
    "mixed": [1, "a", None, 2.5] * 36,
    "missing": [None] * 144,
    "bytes": [b"\xff"] * 144,
    "complex": np.arange(144) * 1j,
    "half": np.arange(144, dtype="float16"),
    "huge": [2**100 + j for j in range(144)],
    "durations": pd.to_timedelta(range(144), "D"),
    "zoned": pd.date_range("2000", periods=144, tz="UTC"),
    "intervals": pd.cut(np.arange(144), 3),
    "sparse": pd.arrays.SparseArray(np.arange(144) % 2),
    "nullable": pd.array([None, *range(143)], "Float64"),
    "arrow lists": pd.array([[1]] * 144, pd.ArrowDtype(pa.list_(pa.int64()))),
}


@pytest.mark.parametrize("kind", ["map", "text ids", "panel"])
def test_a_column_that_is_not_used_may_hold_anything(kind):
    data = DATA.assign(**ODD_COLUMNS)
    data = pd.concat([data, data.cell, DATA.a.rename(7)], axis=1)
    w = {
        "map": lattice(),
        "text ids": WSP(lattice().sparse, id_order=[f"u{j}" for j in range(144)]),
        "panel": se.panel_weights(lattice(6), INDEX.set_names([None, None])),
    }[kind]
    with warnings.catch_warnings(action="error"):
        model = by_formula("", data, w)
    assert_same(model, by_formula("", DATA, w), 1e-12)
    assert_allclose(model.predict(data=data), model.predy_e)


def test_so_may_one_of_polars_or_arrow():
    frame = pl.from_pandas(DATA).with_columns(
        lists=pl.Series([[1, 2]] * 144),
        record=pl.struct("a", "b"),
        nothing=None,
        raw=pl.lit(b"a"),
        time=dt.time(1),
        span=dt.timedelta(1),
        price=pl.col("unit").cast(pl.Decimal(10, 2)),
    )
    wide = frame.with_columns(key=pl.col("unit").cast(getattr(pl, "Int128", pl.Int64)))
    for data in (wide, frame.to_arrow()):
        assert_same(by_formula("", data, lattice()), by_formula("", DATA, lattice()))
