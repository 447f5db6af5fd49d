"""A formula takes index levels, and columns that are named like functions."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog.exceptions import FormulaWarning

from ..helpers import ignoring, lattice, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
W = lattice(8)
DATA = table(W).assign(g=np.arange(64) % 3, c=lambda frame: frame.q1**2 + 1)
fit = se.GM_Endog_W.from_formula


def root(x):
    return x**0.5


@pytest.mark.parametrize(
    ("name", "term"),
    [
        ("C", "C(g)"),
        ("I", "I(b ** 2)"),
        ("Q", "Q('b')"),
        ("log", "log(b)"),
        ("scale", "scale(b)"),
        ("np", "np.sqrt(b)"),
        ("contr", "C(g, contr.sum)"),
        ("root", "root(b)"),
        ("degree", "poly(b, degree=2)"),
    ],
)
def test_a_column_does_not_hide_a_function(name, term):
    unused = fit(f"y ~ a + {term}", DATA.assign(**{name: np.nan}), W)
    assert unused.params.equals(fit(f"y ~ a + {term}", DATA, W).params)

    data = DATA.rename(columns={"c": name})
    model = fit(f"y ~ {name} + I({name} / {name}.max() * a) + {term}", data, W)
    expected = fit(f"y ~ c + I(c / c.max() * a) + {term}", DATA, W)
    assert model.name_x[1] == name
    assert model.name_x[2] == f"I({name} / {name}.max() * a)"
    assert model.name_x[3:] == expected.name_x[3:]
    assert_allclose(model.betas, expected.betas)
    assert_allclose(
        model.predict(data=data.assign(**{name: 2 * DATA.c})),
        expected.predict(data=DATA.assign(c=2 * DATA.c)),
    )


def test_index_levels_serve_in_every_part_and_in_new_data():
    indexed = DATA.set_index(["g", "z", "q1", "b"])
    options = {"z": "z", "q": ["q1", "q2"], "ids": range(64)}
    model = fit("y ~ a + log(b) + C(g)", indexed, W, **options)
    expected = fit("y ~ a + log(b) + C(g)", DATA, W, **options)
    assert model.params.equals(expected.params)
    assert list(indexed) == ["a", "q2", "y", "c"]
    new = DATA.assign(b=DATA.b + 1)
    assert_allclose(
        model.predict(data=new.set_index(["g", "z", "q1", "b"]), ids=range(64)),
        expected.predict(data=new),
    )


def test_the_dot_leaves_the_index_out():
    data = DATA[["y", "a"]].set_axis(pd.RangeIndex(64, name="row"))
    assert fit("y ~ .", data, W).name_x == ["CONSTANT", "a", "W_y"]


def test_a_level_that_hides_a_number_gets_a_warning():
    data = DATA.set_index("g", append=True)
    with pytest.warns(FormulaWarning, match="The formula took the level"):
        model = fit("y ~ I(a - g)", data, W, ids=range(64), context={"g": 5})
    assert_allclose(model.betas, fit("y ~ I(a - g)", DATA, W).betas)


@pytest.mark.parametrize("value", [3, "text", [1, 2], np.eye(3)])
def test_a_callers_variable_does_not_hide_a_function(value):
    formula = "y ~ C(g) + I(a ** 2) + scale(q2) + Q('my b') + np.sqrt(c)"
    data = DATA.rename(columns={"b": "my b"})
    context = dict.fromkeys(["C", "I", "Q", "scale", "np"], value)
    model = fit(formula, data, W, context=context)
    expected = fit(formula, data, W, context={})
    assert model.params.equals(expected.params)
    new = data.assign(**{"my b": 2 * DATA.b})
    assert_allclose(model.predict(data=new), expected.predict(data=new))
    assert model.marginal_impacts().equals(expected.marginal_impacts())


def test_a_constant_named_like_a_function_is_still_a_constant():
    model = fit("y ~ C(g) + I(C * a)", DATA, W, context={"C": 3})
    assert_allclose(model.betas, fit("y ~ C(g) + I(3 * a)", DATA, W).betas)
    with pytest.raises(se.SizeLimitError, match="degree of poly"):
        fit("y ~ poly(a, 500)", DATA, W, context={"poly": 3})
