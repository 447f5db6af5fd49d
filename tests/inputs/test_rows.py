"""Rows and weights: matched by id, or by position with a warning if in doubt."""

import warnings

import geopandas
import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
from libpysal.graph import Graph
from libpysal.weights import WSP, W
from numpy.testing import assert_allclose

import spreg_endog as se

from ..dense import full
from ..helpers import FITS, assert_same, every_model, lattice, neighbours, run, table

N = 144
DATA = table()
ORDER = np.random.default_rng(0).permutation(N)
IDS = {
    "positions": list(range(N)),
    "from one": list(range(1, N + 1)),
    "text from one": [str(i + 1) for i in range(N)],
    "codes": [f"{1000 + 7 * i:05d}" for i in range(N)],
    "unsorted codes": [f"c{i * 37 % 211}" for i in range(N)],
    "numbers": [5000 + i * 37 % 211 for i in range(N)],
}
CODES = IDS["unsorted codes"]
EXPECTED = run(FITS["2siv"], DATA)


def labelled(ids, w=None):
    return WSP((w or lattice()).sparse, id_order=list(ids)).to_W()


def by_formula(data, w, **options):
    return se.GM_Endog_W.from_formula(
        "y ~ a + b", data, w, z="z", q="q1 + q2", method="2siv", **options
    )


# Each keeps some trace of the units; without one, a reordering cannot be seen.
LABELLINGS = {
    "index": lambda d: d.set_index("id"),
    "index and column": lambda d: d.set_index("id", drop=False),
    "column": lambda d: d,
    "level": lambda d: d.set_index(["group", "id"]),
    "row numbers": lambda d: d.drop(columns="id"),
    "other names": lambda d: d.set_index(d.pop("id").map("town {}".format)),
}
REORDERINGS = {
    "none": lambda d: d,
    "shuffled": lambda d: d.iloc[ORDER],
    "reversed": lambda d: d[::-1],
    "two swapped": lambda d: d.iloc[[*range(N - 2), N - 1, N - 2]],
    "sorted": lambda d: d.sort_values("a"),
    "sorted and reset": lambda d: d.sort_values("a").reset_index(),
    "polars": lambda d: pl.from_pandas(d.sort_values("a").reset_index()),
}
RETYPINGS = [
    lambda v: v,
    lambda v: v.astype(str),
    lambda v: v.astype("category"),
    lambda v: v.convert_dtypes(),
    lambda v: v.astype(float) if v.dtype.kind == "i" else v.astype(object),
]


@pytest.mark.slow
@pytest.mark.parametrize("labelling", LABELLINGS)
@pytest.mark.parametrize("ids", IDS)
def test_no_reordering_relabelling_or_retyping_changes_a_fit_in_silence(ids, labelling):
    w, rng = labelled(IDS[ids]), np.random.default_rng(1)
    for name, reorder in REORDERINGS.items():
        if labelling == "other names" and ("reset" in name or name == "polars"):
            continue
        if (
            labelling == "row numbers"
            and ids != "positions"
            and name in ("sorted and reset", "polars")
        ):
            continue
        retype = RETYPINGS[rng.integers(len(RETYPINGS))]
        data = DATA.assign(id=retype(pd.Series(IDS[ids])), group=np.arange(N) // 12)
        data = LABELLINGS[labelling](data)
        if labelling == "index and column":
            data = data.rename_axis(None)
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                model, refusal = by_formula(reorder(data), w), ""
            except ValueError as error:
                model, refusal = None, str(error)
        warned = any(s.category is se.AlignmentWarning for s in seen)
        same = model is not None and abs(model.rho - EXPECTED.rho) < 1e-9
        assert same or warned or "ids=" in refusal, name
        if name == "none" and labelling != "other names":
            assert (same, warned) == (True, False)


@every_model
@pytest.mark.parametrize("ids", ["positions", "text from one", "unsorted codes"])
def test_ids_match_rows_strictly(fit, ids):
    data = DATA.assign(id=IDS[ids]).iloc[ORDER].reset_index(drop=True)
    model, plain = run(fit, data, labelled(IDS[ids]), ids=data.id), run(fit, DATA)
    assert_same(model, plain)
    assert_allclose(model.predy_e, plain.predy_e[ORDER], atol=1e-4)
    assert "Rows were matched to W by id, from ids" in model.summary
    assert "Rows were matched to W by position" in plain.summary


@pytest.mark.parametrize(
    ("ids", "message"),
    [
        (["elsewhere", *CODES[1:]], r"Not in w: \['elsewhere'\].*data: \['c0'\]"),
        ([CODES[1], *CODES[1:]], r"repeated: \['c37'\]"),
        (CODES[1:], "each of the 144 rows"),
        (set(CODES), "each of the 144 rows"),
        ("code", "neither a column"),
        (pd.Series(CODES)[::-1], "indexes of ids"),
    ],
)
def test_bad_ids(ids, message):
    with pytest.raises(ValueError, match=message):
        run(FITS["2siv"], DATA, labelled(CODES), ids=ids)


def test_ids_are_found_in_a_column_or_a_level():
    data = DATA.assign(code=CODES, state=np.arange(N) // 12).iloc[ORDER]
    w = Graph.from_W(labelled(CODES))
    for model, source in (
        (by_formula(data.reset_index(drop=True), w), "column 'code'"),
        (by_formula(data, w, ids="code"), "ids"),
        (run(FITS["2siv"], data.set_index(["state", "code"]), w), "index level 'code'"),
    ):
        assert_same(model, EXPECTED, 1e-9)
        assert f"by id, from {source}" in model.summary


@pytest.fixture(scope="module")
def columbus():
    file = libpysal.io.open(libpysal.examples.get_path("columbus.gal"))
    w = se.normalize_weights(file.read())
    file.close()
    return geopandas.read_file(libpysal.examples.get_path("columbus.shp")), w


def test_columbus_sorted_by_income(columbus):
    def fit(data, **options):
        return se.ML_Endog_W(data.CRIME, data[["INC"]], data.HOVAL, w, **options)

    data, w = columbus
    ordered = data.sort_values("INC")
    with pytest.warns(se.AlignmentWarning, match="not in order.*ids=") as seen:
        assert "AlignmentWarning" in fit(ordered).summary
    assert seen[0].filename == __file__
    assert fit(ordered, ids=ordered.POLYID).rho == pytest.approx(0.4233, abs=1e-4)
    # NEIG also runs from 1 to 49, in another order.
    whole = se.ML_Endog_W.from_formula("CRIME ~ INC", data, w, z="HOVAL")
    assert_same(whole, fit(data))


def test_hints_of_another_order_warn():
    one = labelled(IDS["text from one"])
    towns = DATA.set_axis([f"town {i}" for i in range(N)])
    for data, w, hint in (
        (DATA, W(one.neighbors, one.weights), "out of order"),
        (DATA.set_axis(ORDER + 1), lattice(), "not in order"),
        (towns, labelled(CODES), "holds none of the ids"),
    ):
        with (
            warnings.catch_warnings(action="ignore"),
            pytest.warns(se.AlignmentWarning, match=hint),
        ):
            run(FITS["ml"], data, w)
        with pytest.warns(se.AlignmentWarning, match=hint):
            se.economic_weights(w, data.z)


def test_ordinary_use_is_quiet():
    filtered = DATA.set_axis(range(0, 2 * N, 2))
    for data, ids in (
        (filtered, IDS["positions"]),
        (filtered, CODES),
        (DATA.set_axis(IDS["codes"]), IDS["positions"]),
        (DATA.set_axis(IDS["from one"]), IDS["positions"]),
        (DATA, IDS["numbers"]),
    ):
        assert run(FITS["2siv"], data, labelled(ids)).warnings == []


@every_model
def test_a_z_out_of_step_with_the_one_that_built_w(fit):
    w = se.economic_weights(lattice(), DATA.z, floor=0.3)
    with warnings.catch_warnings(action="ignore"):
        model = run(fit, DATA.iloc[ORDER].reset_index(drop=True), w)
    assert "'z' holds the values that built w" in model.warnings[0]


def test_economic_weights_take_ids():
    z, w = DATA.z.to_numpy(), labelled(CODES)
    moved = se.economic_weights(w, z[ORDER], ids=np.array(CODES)[ORDER])
    assert_allclose(full(moved), full(se.economic_weights(w, z)))


def test_m_follows_the_ids_or_warns():
    data, m = DATA.assign(id=CODES).iloc[ORDER], neighbours(N)
    expected = run(FITS["het"], DATA, m=m)
    assert_same(
        run(FITS["het"], data, labelled(CODES), m=labelled(CODES, m), ids=data.id),
        expected,
    )
    assert_same(run(FITS["het"], data, m=m, ids=data.index), expected)
    with pytest.warns(se.AlignmentWarning, match="m lacks its ids"):
        run(FITS["het"], data.set_index("id"), labelled(CODES), m=m)


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas])
def test_new_data_are_matched_as_the_fit_was(convert):
    data, w = DATA.assign(code=CODES), labelled(CODES)
    model = by_formula(convert(data[::-1].reset_index(drop=True)), w)
    new = convert(data.iloc[ORDER].reset_index(drop=True))
    for given in ({}, {"w": w}):
        assert_allclose(model.predict(data=new, **given), EXPECTED.predy_e[ORDER])


def test_new_rows_follow_their_labels_or_ids():
    x, expected = DATA[["a", "b"]].iloc[ORDER], EXPECTED.predy_e[ORDER]
    assert_allclose(EXPECTED.predict(x), expected)
    assert_allclose(EXPECTED.predict(x.to_numpy(), ids=ORDER), expected)
    assert_allclose(EXPECTED.predict(x.to_numpy(), lattice(), ids=ORDER), expected)
    with pytest.warns(se.AlignmentWarning):
        EXPECTED.predict(x.set_axis(ORDER + 1000))


def test_maps_match_rows_as_predict_does():
    points = geopandas.points_from_xy(DATA.a, DATA.b)
    gdf = geopandas.GeoDataFrame(DATA.assign(code=CODES), geometry=points)
    model = by_formula(gdf, labelled(CODES))
    expected = model.unit_impacts("a")["indirect"].to_numpy()[ORDER]
    moved = gdf.iloc[ORDER].reset_index(drop=True)
    for frame, ids in ((moved, None), (moved.rename(columns={"code": "key"}), "key")):
        ax = se.plots.impacts_map(model, frame, "a", ids=ids)
        assert_allclose(ax.collections[0].get_array(), expected)
