import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from .helpers import FITS, assert_same, ignoring, lattice, run, table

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
    with pytest.raises(ValueError, match="Cannot evaluate"):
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
