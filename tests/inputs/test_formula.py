import pickle

import geopandas
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ..dense import full
from ..helpers import FITS, assert_same, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DATA = table().assign(g=list("uvw") * 48, code=[10, 20] * 72)
CLASSES = {
    "g2siv": (se.GM_Endog_W, {"z": "z", "q": "q1 + q2"}),
    "ml": (se.ML_Endog_W, {"z": ["z"], "q": ["q1", "q2"]}),
    "copula_iv": (se.Copula_SAR, {"z": DATA.z}),
    "ehsar": (se.ML_EHSAR, {"z": "z", "q": "q1 + q2"}),
    "het": (se.GS2SLS_Het, {"yend": "z", "q": "q1 + q2"}),
    "many_iv": (se.GS2SLS_ManyIV, {"yend": "z", "q": "q1 + q2", "w_lags": 2}),
}


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("convert", [pd.DataFrame, pd.DataFrame.convert_dtypes])
def test_equals_the_fit_from_columns(name, convert):
    kind, options = CLASSES[name]
    model = kind.from_formula(
        "y ~ a + log(b) + g + C(code)", convert(DATA), lattice(), **options
    )
    x = DATA[["a"]].assign(b=np.log(DATA.b), g=DATA.g, code=DATA.code == 20)
    assert_same(model, run(FITS[name], DATA, x=x), 1e-8)
    assert model.name_x[:4] == ["CONSTANT", "a", "log(b)", "g[T.v]"]


@pytest.mark.parametrize("name", ["ml", "het"])
@pytest.mark.parametrize(
    "formula", ["y ~ a + b + [z ~ q1 + q2]", "y ~ [z ~ q1 + q2] + a + b"]
)
def test_brackets_make_an_instrumented_regressor(name, formula):
    model = CLASSES[name][0].from_formula(formula, DATA, lattice())
    assert_same(model, run(FITS[name], DATA, z_in_x=True), 1e-8)


def test_intercepts():
    fit = se.GS2SLS_Het.from_formula
    assert fit("y ~ a - 1", DATA, lattice()).name_x == ["a", "W_y", "lambda"]
    assert fit("y ~ 0 + [z ~ q1]", DATA, lattice()).name_x == ["z", "W_y", "lambda"]
    assert fit("y ~ [z ~ q1 + g]", DATA, lattice()).name_x[:2] == ["CONSTANT", "z"]


def test_predict_reuses_transformations_and_survives_a_pickle():
    def half(v):
        return v / 2

    model = se.ML_Endog_W.from_formula(
        "y ~ center(a) + half(b) + g", DATA, lattice(), z="z"
    )
    model = pickle.loads(pickle.dumps(model))
    shift = model.predict(data=DATA.assign(a=DATA.a + 1)) - model.predy_e
    assert_allclose(shift, model.impacts().loc["center(a)", "total"])
    shift = model.predict(DATA.assign(g="w")) - model.predict(DATA.assign(g="u"))
    assert_allclose(shift, model.impacts().loc["g[T.w]", "total"])
    with pytest.raises(ValueError, match="a category that the fit never saw"):
        model.predict(DATA.assign(g="new"))


def test_odd_names_and_an_index_of_ids():
    ids, w = [f"u{i}" for i in range(144)], lattice()
    w.remap_ids(ids)
    data = (
        DATA.set_axis(ids)
        .sample(frac=1, random_state=0)
        .rename(columns={"b": "b %", "z": "z 1"})
    )
    model = se.ML_Endog_W.from_formula("y ~ a + `b %`", data, w, z="z 1", q="q1 + q2")
    assert_same(model, run(FITS["ml"], DATA))


@pytest.mark.parametrize(
    ("formula", "data", "message"),
    [
        ("y ~ a + nope", DATA, "nope"),
        ("a + b", DATA, "must read"),
        ("y ~ log(a)", DATA, "log\\(a\\)"),
        ("y ~ a", DATA.assign(a=DATA.a.mask(DATA.index == 4)), r"'a'.*rows \[4\]"),
        ("y ~ g", DATA.assign(g=["u", None] * 72), "'g'.*missing"),
        ("y ~ g", DATA.assign(g=["1,5", "2,5"] * 72), "to_numeric"),
        ("y ~ a + [z ~ q1]", DATA, "given twice"),
    ],
)
def test_bad_formulas(formula, data, message):
    with pytest.raises(ValueError, match=message):
        se.ML_Endog_W.from_formula(formula, data, lattice(), z="z")


def het(formula, data=DATA, **options):
    return se.GS2SLS_Het.from_formula(formula, data, lattice(), **options)


@pytest.mark.parametrize(
    "terms",
    [
        "[z ~ q1]*b",
        "[z ~ q1]:b",
        "b:[z ~ q1]",
        "(a + [z ~ q1]):b",
        "[z ~ q1] + [b ~ q2]",
    ],
)
def test_a_bracket_must_be_a_whole_term(terms):
    with pytest.raises(ValueError, match="one whole term"):
        het(f"y ~ a + {terms}")


def test_an_interaction_inside_the_bracket_is_instrumented():
    z = DATA[["z"]].assign(zb=DATA.z * DATA.b)
    q = DATA[["q1"]].assign(qb=DATA.q1 * DATA.b)
    model = het("y ~ a + b + [z + z:b ~ q1 + q1:b]")
    assert_same(model, run(FITS["het"], DATA, z=z, q=q), 1e-8)
    assert not any("FormulaWarning" in text for text in model.warnings)


@pytest.mark.parametrize("terms", ["z:b + [z ~ q1]", "[z ~ q1 + I(z**2)]"])
def test_an_exogenous_term_made_from_z_warns(terms):
    with pytest.warns(se.FormulaWarning, match="made from the endogenous z"):
        assert "FormulaWarning" in het(f"y ~ a + {terms}").summary


def test_a_dot_is_every_column_without_another_job():
    ids, w = [f"u{i}" for i in range(144)], lattice()
    w.remap_ids(ids)
    points = geopandas.points_from_xy(DATA.a, DATA.b)
    data = geopandas.GeoDataFrame(table().assign(unit=ids), geometry=points)
    for z in ("z", data.z):
        model = se.ML_Endog_W.from_formula("y ~ .", data, w, z=z, q="q1 + q2")
        assert_same(model, run(FITS["ml"], DATA), 1e-8)
    names = het("y ~ . - b + I(a * 0.5 + b * .5) + [z ~ q1 + q2]", table()).name_x
    assert names[:4] == ["CONSTANT", "a", "I(a * 0.5 + b * 0.5)", "z"]


def test_new_data_pass_through_the_formula_in_any_form():
    model = het("y ~ log(b)")
    for new in (DATA.b, DATA[["b"]], {"b": DATA.b.tolist()}, pl.from_pandas(DATA)["b"]):
        assert_allclose(model.predict(new), model.predy_e)
    with pytest.warns(se.FormulaWarning, match="finished columns"):
        assert_allclose(model.predict(np.log(DATA.b.to_numpy())), model.predy_e)
    with pytest.raises(ValueError, match=r"lack the columns \['b'\].*'a'"):
        model.predict(DATA[["a"]])
    varying = se.ML_EHSAR.from_formula("y ~ a + b", DATA, lattice(), z="scale(z)")
    assert_allclose(varying.psi_frame(DATA.z[:9])["psi"], varying.psi[:9])


@pytest.mark.parametrize("term", ["k", "C(code)"])
@pytest.mark.parametrize("dtype", [int, float, "category", "Int16"])
def test_categories_stay_categories_in_new_data(term, dtype):
    data = DATA.assign(k=pd.Categorical(DATA.code))
    model, new = het(f"y ~ a + {term}", data), data.assign(k=20, code=20)
    b = model.betas[:, 0]
    mean = b[0] + b[1] * DATA.a + b[2]
    expected = np.linalg.solve(np.eye(144) - model.rho * full(lattice()), mean)
    predicted = model.predict(data=new.astype({"k": dtype, "code": dtype}))
    assert_allclose(predicted[:, 0], expected)
    with pytest.raises(ValueError, match="30"):
        model.predict(data=data.assign(k=30, code=30))


def test_impacts_name_a_variable_that_is_in_several_terms():
    model = het("y ~ a + b + I(b**2)")
    assert "in several terms: b." in model.impacts().attrs["note"]
    assert "in several terms: b." in " ".join(model.summary.split())
    assert "several" not in het("y ~ a + g").impacts().attrs["note"]
