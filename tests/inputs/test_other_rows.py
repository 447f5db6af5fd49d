"""Terms of a formula that depend on other rows, in prediction and in impacts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ..dense import full
from ..helpers import lattice, table

W = lattice()
DATA = table().assign(g=np.arange(144) % 6)
DATA["per head"] = DATA.b
NEW = DATA.assign(b=2 * DATA.b + 1, **{"per head": 2 * DATA.b + 1})
CONTEXT = {
    "pd": pd,
    "demean": lambda v: v - v.mean(),
    "of_most": lambda v: v / v.max(),
    "half": lambda v: v / 2,
    "lagged": lambda v: full(W) @ v.to_numpy(),
}
MEAN, SD = float(DATA.b.mean()), float(DATA.b.std())
CUTS = np.quantile(DATA.b, [0.3, 0.7]).tolist()


def fit(terms, kind=se.GM_Endog_W, z="z"):
    return kind.from_formula(f"y ~ a + {terms}", DATA, W, z=z, context=CONTEXT)


HELD = {
    "I(b - b.mean())": f"I(b - {MEAN})",
    "{(b - np.mean(b)) / b.std()}": f"I((b - {MEAN}) / {SD})",
    "b + I((b - b.mean())**2)": f"b + I((b - {MEAN})**2)",
    "b + a:I(b - sum(b) / len(b))": f"b + a:I(b - {MEAN})",
    "I(`per head` - `per head`.mean())": f"I(`per head` - {MEAN})",
    "center(np.log(b / b.mean()))": f"center(np.log(b / {MEAN}))",
    "I(center(`per head`)**2)": f"I((`per head` - {MEAN})**2)",
    "C(g) + half(b / b.iloc[0])": f"C(g) + I(b / {2 * DATA.b[0]})",
}


@pytest.mark.parametrize(("terms", "by_hand"), HELD.items())
def test_a_summary_keeps_the_value_of_the_fit(terms, by_hand):
    model, expected = fit(terms), fit(by_hand)
    assert_allclose(model.marginal_impacts(), expected.marginal_impacts(), rtol=1e-6)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.predict(data=NEW), expected.predict(data=NEW), rtol=1e-7)


def test_cuts_at_quantiles_stay_where_they_were():
    model = fit("C(np.digitize(b, np.quantile(b, [0.3, 0.7])))")
    expected = fit(f"C(np.digitize(b, {CUTS}))")
    assert_allclose(model.predict(data=NEW), expected.predict(data=NEW))


@pytest.mark.filterwarnings("ignore::spreg_endog.IdentificationWarning")
def test_psi_is_evaluated_with_the_mean_of_the_fit():
    model = fit("b", se.ML_EHSAR, z="I(z - z.mean())")
    assert_allclose(model.psi_frame(DATA.z[:9])["psi"], model.psi[:9])
    ranked = fit("b", se.ML_EHSAR, z="I(z.rank() / 72 - 1)")
    assert_allclose(ranked.psi_frame(DATA.z[::-1])["psi"], ranked.psi[::-1])
    with pytest.raises(ValueError, match=r"other rows.*center\(\)"):
        ranked.psi_frame(DATA.z[:9])


@pytest.mark.parametrize(
    "term",
    [
        "b.rank()",
        "I(b - b.groupby(g).transform('mean'))",
        "demean(b)",
        "of_most(b)",
        "lagged(b)",
        "b.cumsum()",
        "b.shift(fill_value=0)",
        "pd.qcut(b, 3, labels=False)",
        "np.log(b.rank() / b.size)",
    ],
)
def test_other_dependence_on_rows_is_never_silent(term):
    model = fit(term)
    with pytest.warns(se.FormulaWarning, match=r"No row for .*center\(\)"):
        impacts = model.marginal_impacts()
    assert impacts.index.tolist() == ["a"]
    shift = model.predict(data=DATA.assign(a=DATA.a + 1)) - model.predy_e
    assert_allclose(shift, impacts.total["a"])
    with pytest.warns(se.FormulaWarning, match=r"other rows.*center\(\)"):
        model.predict(data=NEW)
    with pytest.raises(ValueError, match=r"other rows.*center\(\)"):
        model.predict(data=DATA[:25], w=lattice(5))


def test_a_new_order_of_the_rows_matters_only_to_a_term_that_counts_on_it():
    model = fit("I(b.groupby(g).transform('mean'))")
    moved = DATA.sample(frac=1, random_state=0)
    assert_allclose(model.predict(data=moved), model.predy_e[moved.index])
    with pytest.warns(se.FormulaWarning, match="other rows"):
        fit("b.cumsum()").predict(data=moved)


@pytest.mark.parametrize(
    "term",
    [
        "np.where(b > 1, b, 0)",
        "b.clip(0.5)",
        "half(b):C(g, contr.sum)",
        "C(g, contr.treatment(2))",
        "C(pd.cut(b, [0, 1, 2, 99]))",
        "g.astype('category')",
        "g.isin([1, 2])",
        "g.map(lambda v: v % 2)",
        "poly(half(b), 2)",
        "scale(half(b))",
        "Q('per head')",
    ],
)
def test_a_term_of_one_row_raises_no_alarm(term):
    model = fit(term)
    rows = np.arange(25) * 5
    shock = model.x[rows] @ model.betas[: model.x.shape[1]]
    expected = np.linalg.solve(np.eye(25) - model.rho * full(lattice(5)), shock)
    new = DATA.iloc[rows].reset_index(drop=True)
    assert_allclose(model.predict(data=new, w=lattice(5)), expected)
