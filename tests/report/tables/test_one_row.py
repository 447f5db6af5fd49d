"""One term, or one label, is one row, and no coefficient is hidden by another."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ...helpers import lattice
from .test_journal_table import DATA, lines, names

DATA = DATA.assign(p=np.exp(DATA.b))


def fit(terms, **options):
    return se.ML_Endog_W.from_formula(f"y ~ {terms}", DATA, lattice(), **options)


@pytest.mark.parametrize(
    ("one", "other", "options"),
    [
        ("a * b", "b * a", {}),
        ("a * b", "b * a", {"slx_lags": 2}),
        ("q1 + a:b", "q1 + b:a", {"slx_lags": 1, "regimes": np.arange(144) % 2}),
        ("a + a:b:q1", "a + q1:a:b", {}),
        ("a * g", "C(g) * a", {}),
        ("a + C(g)", "a + g", {"slx_lags": 1}),
        ("q1 + a:b", "q1 + I(b * a)", {}),
        ("a + np.log(p)", "a + log(p)", {}),
        ("a + I(a**2)", "a + {a ** 2}", {}),
    ],
)
def test_two_spellings_of_one_model_fill_the_same_rows(one, other, options):
    models = {"A": fit(one, **options), "B": fit(other, **options)}
    frame = se.compare(models, impacts=True).to_frame()
    alone = se.compare(models["A"], impacts=True).to_frame()
    assert frame.index.tolist() == alone.index.tolist()
    assert_allclose(frame["A"], frame["B"], rtol=1e-5, atol=1e-9, equal_nan=False)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("I(a / p)", "I(p / a)"),
        ("I(a - b)", "I(b - a)"),
        ("I(a * (b + p))", "I(a * b + p)"),
        ("a + g", "a + C(g, contr.treatment(2))"),
        ("q1 + W_a:b", "q1 + W_b:a"),
        ("a + g", "a + g - 1"),
    ],
)
def test_different_terms_keep_their_rows(one, other):
    data = DATA.assign(W_a=DATA.q2, W_b=DATA.z)
    models = [
        se.ML_Endog_W.from_formula(f"y ~ {v}", data, lattice()) for v in (one, other)
    ]
    expected = {name for model in models for name in model.params.index}
    assert set(se.compare(models).to_frame().index) == expected


def test_names_of_arrays_are_products_only_beside_their_factors():
    def named(*name_x):
        x = DATA[["a", "b", "q1"]].to_numpy()
        return se.ML_Endog_W(DATA.y, x, None, lattice(), name_x=list(name_x))

    ratios = se.compare(named("u", "v", "men:women"), named("u", "v", "women:men"))
    assert {"men:women", "women:men"} <= set(ratios.to_frame().index)
    products = se.compare(fit("a * b"), named("a", "b", "b:a"))
    assert "b:a" not in products.to_frame().index


def test_two_coefficients_of_one_model_are_never_merged():
    x = DATA[["a", "b", "q1", "q2"]].set_axis(["a", "b", "a:b", "b:a"], axis=1)
    both = se.ML_Endog_W(DATA.y, x, None, lattice())
    comparison = se.compare({"A": fit("b * a"), "B": both})
    shown = comparison.to_frame()["B", "estimate"]
    assert_allclose(shown[both.params.index], both.params)
    labels = {"a": "Same", "b": "Same"}
    assert names(comparison, labels=labels).count("Same") == 2


def test_either_spelling_selects_and_labels_the_row():
    comparison = se.compare(fit("q1 + a:b"), fit("q1 + b:a"), impacts=True)
    for term in ("a:b", "b:a"):
        rows = [term, f"total: {term}", f"impacts: {term}"]
        assert names(comparison, rows=rows, labels={term: "Both"}).count("Both") == 4


def test_two_names_with_one_label_share_their_rows():
    first = fit("a + b")
    renamed = DATA.rename(columns={"a": "income"})
    second = se.ML_Endog_W.from_formula("y ~ income + b", renamed, lattice())
    comparison = se.compare(first, second, impacts=True)
    same = se.compare(first, first, impacts=True)
    expected = lines(same, labels={"a": "Income"})
    assert lines(comparison, labels={"a": "Income", "income": "Income"}) == expected
    assert lines(comparison, labels={"income": "a"}) == lines(same)
