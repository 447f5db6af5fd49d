"""Absurd options are refused before anything is built from them."""

import numpy as np
import pytest

import spreg_endog as se
from spreg_endog.exceptions import SizeLimitError

from ..helpers import (
    FITS,
    among,
    every_model,
    ignoring,
    lattice,
    neighbours,
    run,
    table,
)

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
FRAME = table()
W = lattice()


@every_model
def test_too_many_lags_of_x(fit):
    with pytest.raises(
        SizeLimitError, match=r"slx_lags is 1,000,000,000.* limit is 100"
    ):
        run(fit, FRAME, W, slx_lags=10**9)


@pytest.mark.parametrize("option", ["z_spline", "factors"])
@pytest.mark.parametrize("value", [101, 10**400], ids=["over", "huge"])
def test_too_many_terms_or_factors(option, value):
    with pytest.raises(SizeLimitError, match=f"{option} is .* limit is 100"):
        run(FITS["ml"], FRAME, W, **{option: value})


def test_too_many_nearest_units():
    with pytest.raises(SizeLimitError, match="k=20000 makes 1,200,000,000 links"):
        se.economic_weights(None, np.arange(60_000.0), k=20_000)


def test_values_whose_squares_would_overflow():
    with pytest.raises(ValueError, match=r"'y' of y has values as large.*Rescale"):
        run(FITS["2siv"], FRAME.assign(y=FRAME.y * 1e160), W)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(a + b + q1 + q2)**40", "products in 4 terms to the power 40"),
        ("((a + b + q1 + q2)**4)^9", "products in 15 terms"),
        ("a**1000000000", "A power in the formula"),
        ("(a + b)**(40 + 1)", "needs a positive integer"),
        ("*".join(f"I(a + {j})" for j in range(30)), "formula's terms"),
        ("I(a * 9**9**9)", "A power in the formula"),
        ("I(a * ((9**999)**999)**999)", "too large"),
        ("poly(a, 10**6)", r"degree of poly\(\)"),
        ("poly(a, degree=many)", r"degree of poly\(\)"),
        ("bs(a, df=100000)", r"df of bs\(\)"),
        ("bs(a, degree=500)", r"degree of bs\(\)"),
        ("I(" + "+".join(["a"] * 250) + ")", "nested more than 200"),
        ("I(" + "+".join(["a"] * 3000) + ")", "nested more than 200"),
        ("I(" + "-" * 3000 + "a)", "nested more than 200"),
        ("a" + " + a" * 30_000, "length of the formula"),
    ],
    ids=lambda text: text[:20],
)
def test_absurd_formulas(terms, message):
    with pytest.raises(ValueError, match=message):
        se.GM_Endog_W.from_formula(f"y ~ {terms}", FRAME, W, context={"many": 10**6})
    with pytest.raises(ValueError, match=message):
        se.GM_Endog_W.from_formula("y ~ q1", FRAME, W, z=terms, context={"many": 10**6})


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("(a + b + q1 + q2)**4", 15),
        ("I(" + "+".join(["a"] * 150) + ")", 1),
        ("a" + " + a" * 500, 1),
        ("bs(a, df=12) + poly(b, 6)", 18),
    ],
    ids=lambda value: str(value)[:20],
)
def test_large_formulas_of_real_use_fit(terms, count):
    assert se.GM_Endog_W.from_formula(f"y ~ {terms}", FRAME, W).k == count + 2


@among("2siv", "gmm", "copula_iv", "het", "many_iv")
def test_too_many_lags_of_the_instruments(fit):
    with pytest.raises(SizeLimitError, match=r"w_lags is 1,000,000,000.* limit is 100"):
        run(fit, FRAME, W, w_lags=10**9)


@among("2siv", "copula_iv", "het")
def test_too_many_products_of_several_matrices(fit):
    two = [W, neighbours(144)]
    with pytest.raises(
        SizeLimitError, match="2 matrices, the number of their products"
    ):
        run(fit, FRAME, two, w_lags=25)
    with pytest.raises(SizeLimitError, match="instruments for 144 observations"):
        run(fit, FRAME, two, w_lags=8)


@among("2siv", "ml", "ehsar")
def test_too_high_a_degree_of_the_control(fit):
    with pytest.raises(SizeLimitError, match=r"control_degree is 21.* limit is 20"):
        run(fit, FRAME, W, control_degree=21)
