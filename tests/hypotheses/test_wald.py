"""Wald tests: how restrictions are read, and their distribution under few clusters."""

import math

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spreg_endog as se
from spreg_endog._hypotheses.restrictions import parse
from spreg_endog._hypotheses.wald import restriction_test, zero_test

from ..helpers import FITS, every_model, lattice, quietly, run, table

MODEL = run(FITS["het"], table())
PLACES = {"a": 0, "b": 1, "c": 2}


@every_model
def test_a_chain_is_one_restriction_for_each_sign(fit):
    model = run(fit, table())
    gap = model.betas[1:3, 0] - 2
    test = model.wald_test("a = b = 2")
    assert test.df == 2
    assert_allclose(test.statistic, gap @ np.linalg.solve(model.vm[1:3, 1:3], gap))


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("a = b = c = 1", [[1, -1, 0, 0], [0, 1, -1, 0], [0, 0, 1, 1]]),
        ("a = 1 = b", [[1, 0, 0, 1], [0, -1, 0, -1]]),
        ("a = 5e-1, b = -2.E+1", [[1, 0, 0, 0.5], [0, 1, 0, -20]]),
        ("a = 10**-2 + 2^3", [[1, 0, 0, 8.01]]),
        ("a == -2^2", [[1, 0, 0, -4]]),
        ("2 * -a - -b = \u22121", [[-2, 1, 0, -1]]),
        ("(a + b) / 2 * 3 = c, ({a} = 01)", [[1.5, 1.5, -1, 0], [1, 0, 0, 1]]),
        ("a + 1", [[1, 0, 0, -1]]),
    ],
)
def test_algebra(text, rows):
    assert_allclose(np.column_stack(parse(text, PLACES, 3)), rows)


def test_any_linear_equation_is_read_back():
    rng = np.random.default_rng(0)
    names = ["lambda", "I(a ** 2)", "g[T.w-1]", "0_a", "a.1", "a", "a:b", "per head"]
    names += ["e", "bs(a, df=3)[1]", "b_0"]
    places = {name: j for j, name in enumerate(names)}
    for _ in range(50):
        weights = rng.normal(size=12) * 10.0 ** rng.integers(-9, 9, 12)
        terms = [f"{v}*{name}" for v, name in zip(weights, names, strict=False)]
        text = f"{'+'.join(terms[:5])} = {weights[11]} - {' - '.join(terms[5:])}"
        assert_allclose(np.append(*parse(text, places, 11)), weights)


@pytest.mark.parametrize(
    "text",
    [
        *("", "()", "a b", "2a", "2(a + b)", "a * b c", "log a", "log(a, b)"),
        *("log()", "abs(a)", "a * b(a)", "a * * b", "__import__(a)", "exp(*a)"),
        *("a < 0", "a != 0", "a >= 0", "(a = 1) * 2", "(a, b) = 0", "a = ", "a = 5%"),
        *("a = 1e999", "a = 1; b = 2", "a + (b = 1) = 2", "b_0 = 1", "a = 1.2.3"),
    ],
)
def test_what_is_no_equation_is_refused(text):
    with pytest.raises(ValueError, match="Cannot read"):
        MODEL.wald_test(text)


def test_division_by_zero_is_refused():
    with pytest.raises(ValueError, match="NaN or infinity"):
        MODEL.wald_test("a / 0")


def test_a_second_reading_is_pointed_out():
    places = PLACES | {"a-b": 3, "2020": 4}
    for text in ("a-b = 0", "a = 2020"):
        with pytest.warns(se.FormulaWarning, match="read as algebra"):
            assert not parse(text, places, 5)[0][0, 3:].any()
    assert_allclose(parse("`a-b` = `2020`", places, 5)[0], [[0, 0, 0, 1, -1]])
    assert_allclose(parse("a-b", places, 5)[0], [[0, 0, 0, 1, 0]])
    with pytest.warns(se.FormulaWarning, match="comma between digits"):
        parse("a = 0,5 * b", places, 5)


def test_the_null_is_the_one_tested():
    assert MODEL.wald_test(["a - 2*b", "rho"], [1, 0]).null == "a - 2 * b = 1, W_y = 0"
    assert MODEL.wald_test("a, b = 1").null == "a = 0, b = 1"
    assert MODEL.wald_test("a = b", 1).null == "a - b = 1"
    with pytest.raises(ValueError, match="twice"):
        MODEL.wald_test("a = 1", 1)


def test_a_labelled_matrix_is_matched_by_name():
    weights = pd.Series(0.0, MODEL.name_x[::-1])
    weights["a"] = 1.0
    expected = MODEL.wald_test("a = 3").statistic
    for matrix in (weights, weights.to_frame().T, pd.Series({"a": 1})):
        assert_allclose(MODEL.wald_test(matrix, 3).statistic, expected)
    with pytest.raises(ValueError, match=r"\['B'\] are none of"):
        MODEL.wald_test(weights.rename({"b": "B"}))


def test_with_degrees_of_freedom_it_is_hotellings_test():
    sample = np.random.default_rng(0).normal(size=(4000, 8, 3))
    tests = [zero_test("", "", s.mean(axis=0), np.cov(s.T) / 8, 7.0) for s in sample]
    assert stats.kstest([test.pvalue for test in tests], "uniform").pvalue > 0.01
    assert "F(3, 5)" in repr(tests[0])


def test_a_restriction_has_the_least_degrees_of_freedom_of_its_coefficients():
    betas, df = np.array([2.0, 1.0, 1.0]), np.array([9.5, 20.0, 1.5])
    test = restriction_test(betas, np.eye(3), PLACES, "a + b", None, df)
    assert_allclose(test.pvalue, 2 * stats.t.sf(3 / np.sqrt(2), 9.5))
    with pytest.raises(ValueError, match="too few to test 2"):
        restriction_test(betas, np.eye(3), PLACES, "a, c", None, df)
    assert np.isnan(zero_test("", "", betas, np.eye(3), df).statistic)


@pytest.mark.parametrize("text", ["a * b", "1 / a", "a ** 2", "2 ^ a", "log(a)"])
def test_a_reader_of_linear_equations_refuses_others(text):
    with pytest.raises(ValueError, match="not linear"):
        parse(text, PLACES, 3)


def test_nonlinear_restrictions_follow_the_delta_method():
    _, a, b, _, rho, lam = MODEL.betas[:, 0]
    gaps = np.array([a / (1 - rho) - 5, np.log(a) * b**2 - np.exp(lam) - 3])
    slopes = np.array(
        [
            [0, 1 / (1 - rho), 0, 0, a / (1 - rho) ** 2, 0],
            [0, b**2 / a, 2 * b * np.log(a), 0, 0, -np.exp(lam)],
        ]
    )
    expected = gaps @ np.linalg.solve(slopes @ MODEL.vm @ slopes.T, gaps)

    def function(c):
        return c["a"] / (1 - c["rho"]), math.log(c.a) * c.b**2 - math.exp(c["lambda"])

    for test in (
        MODEL.wald_test("a / (1 - rho) = 5, log(a) * b^2 = exp(lam) + 3"),
        MODEL.wald_test(["a / (1 - W_y)", "log(a) * b**2 - exp(lambda)"], [5, 3]),
        MODEL.wald_test(function, [5, 3]),
    ):
        assert test.df == 2
        assert_allclose(test.statistic, expected, rtol=1e-7)


def test_a_linear_function_gives_the_linear_test():
    test = MODEL.wald_test(lambda c: c[["a", "b"]] - [3, -2])
    assert_allclose(test.statistic, MODEL.wald_test("a = 3, b = -2").statistic)


def test_a_nonlinear_restriction_reads_odd_names_and_states_its_null():
    places = {"log(a)": 0, "a": 1, "b-c": 2}
    betas, df = np.array([2.0, 3.0, 4.0]), np.array([9.5, 2.0, 20.0])
    test = restriction_test(betas, np.eye(3), places, "log(a) * `b-c`", 1.05, df)
    assert test.null == "log(a) * b-c = 1.05"
    assert_allclose(test.pvalue, 2 * stats.t.sf(6.95 / np.sqrt(20), 9.5))


@pytest.mark.parametrize(
    ("restriction", "cause"),
    [
        ("log(b) = 0", "NaN or infinity"),
        ("a / (b - b)", "NaN or infinity"),
        (lambda c: np.nan, "NaN or infinity"),
        ("a * b, 2 * a * b = 1", "follows from"),
        ("a * b = -6, a = -6 / b", "follows from"),
        ("a / (1 - rho) = 5, a = 5 - 5 * rho", "follows from"),
        ("a / a = 2", "is empty"),
        (lambda c: 1.0, "is empty"),
        (lambda c: [], "is empty"),
        (lambda c: c.a == 3, "real numbers"),
        (lambda c: None, "real numbers"),
    ],
)
def test_a_faulty_nonlinear_restriction_is_refused(restriction, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        MODEL.wald_test(restriction)


def with_terms():
    frame = table().assign(
        g=np.tile(["east", "n w", "1-2"], 48), k=np.tile([1, 2, 3, 4], 36)
    )
    frame["per head"] = frame.q1**2
    frame["band"] = pd.cut(frame.q2, [-9, 0, 9])
    formula = (
        "y ~ a*b + I(a**2) + {b**2} + np.log(b) + I((a*0.50)*b**2) + C(g) + band"
        ' + a:C(k, Treatment(2)) + I(`per head`**2) + I(g=="east"):b + q1:band'
        " + poly(q2,degree=2)"
    )
    return quietly(se.ML_Endog_W.from_formula, formula, frame, lattice(), slx_lags=1)


TERMS = with_terms()


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("I(a**2)", "I(a ** 2)"),
        ("W_I(a**2)", "W_I(a ** 2)"),
        ("{b**2}", "b ** 2"),
        ("np.log( b )", "np.log(b)"),
        ("I((a*0.50)*b**2)", "I(a * 0.5 * b ** 2)"),
        ("b:a", "a:b"),
        ("b : a", "a:b"),
        ("I(b*a)", "a:b"),
        ("W_b:a", "W_a:b"),
        ("g[east]", "C(g)[T.east]"),
        ("W_g[T.n w]", "W_C(g)[T.n w]"),
        ("C(k,Treatment(2))[3]:a", "a:C(k, Treatment(2))[T.3]"),
        ("I(`per head`**2)", "I(`per head` ** 2)"),
        ('b:I(g=="east")', "I(g == 'east'):b"),
        ("band[(0, 9]]", "band[T.(0, 9]]"),
        ("poly(q2,degree=2)[2]", "poly(q2, degree=2)[2]"),
    ],
)
def test_a_term_is_found_as_it_was_typed(typed, name):
    j = TERMS.name_x.index(name)
    expected = (TERMS.betas[j, 0] - 1) ** 2 / TERMS.vm[j, j]
    for term in (typed, f"`{typed}`"):
        for test in (
            TERMS.wald_test(f"2*{term} - 1 = 1"),
            TERMS.wald_test([term], 1),
            TERMS.wald_test(f"log(exp({term})) = 1"),
            TERMS.wald_test(lambda b, term=term: b[term], 1),
            TERMS.wald_test(lambda b, term=term: b[[term]], 1),
            TERMS.wald_test(pd.Series({term: 1.0}), 1),
        ):
            assert_allclose(test.statistic, expected, rtol=1e-6)


def test_a_category_without_a_level_is_all_its_columns():
    columns = [name for name in TERMS.name_x if name.startswith("C(g)[")]
    expected = TERMS.wald_test([name for name in columns if ":" not in name])
    assert TERMS.wald_test("g") == expected


@pytest.mark.parametrize(
    "typed",
    ["I(a**3)", "g[west]", "g:b", "C(a)", "a:a", "b:W_a", "np.log(a)", "`perhead`"],
)
def test_a_term_that_is_not_in_the_model_is_refused(typed):
    with pytest.raises(ValueError, match="Cannot read"):
        TERMS.wald_test(typed)


def test_a_spelling_that_fits_two_terms_is_refused():
    places = {"g[T.u]:a": 0, "a:g[u]": 1}
    assert_allclose(parse("a:g[u]", places, 2)[0], [[0, 1]])
    with pytest.raises(ValueError, match="Cannot read"):
        parse("g[u]:a", places, 2)


@pytest.mark.parametrize(("name", "typed"), [("f #1", "f #2"), ("2010_11", "201011")])
def test_a_name_that_python_would_read_alike_is_another_name(name, typed):
    model = run(FITS["2siv"], table(), name_x=[name, "b"])
    with pytest.raises(ValueError, match="Cannot read"):
        model.wald_test(f"`{typed}` = 0")


def test_a_regimes_term_is_found_as_it_was_typed():
    options = {"regimes": np.arange(144) % 2}
    model = se.ML_Endog_W.from_formula("y ~ I(a**2)", table(), lattice(), **options)
    expected = model.to_frame().loc["1_I(a ** 2)", "z"] ** 2
    assert_allclose(model.wald_test("1_I(a**2)").statistic, expected)


def test_a_bare_log_is_algebra_beside_a_term_of_numpys_log():
    data = table().assign(a=lambda frame: frame.a + 9)
    model = quietly(se.ML_Endog_W.from_formula, "y ~ a + np.log(a)", data, lattice())
    expected = model.wald_test(lambda b: np.log(b["a"])).statistic
    assert_allclose(model.wald_test("log(a)").statistic, expected)


def test_a_bare_power_is_algebra_even_if_a_term_is_spelt_so():
    with pytest.warns(se.FormulaWarning, match="read as algebra"):
        test = TERMS.wald_test("b**2 = 1")
    assert_allclose(test.statistic, TERMS.wald_test("b * b = 1").statistic)


def test_a_long_sum_is_evaluated():
    total = " + ".join(["a"] * 1000)
    for long, short in ((total, "1000 * a"), (f"{total} + exp(b)", "1000*a + exp(b)")):
        found, expected = (MODEL.wald_test(text, 2900) for text in (long, short))
        assert_allclose(found.statistic, expected.statistic, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" + ".join(["a"] * 1500), "1,000 operations"),
        (" * ".join(["a"] * 20_000), "1,000 operations"),
        ("-" * 9000 + "a", "1,000 operations"),
        ("exp(" + "-" * 9000 + "a)", "1,000 operations"),
        ("**".join(["a"] * 5000), "1,000 operations"),
        ("(" * 500 + "a" + ")" * 500, "200 nested brackets"),
        ("exp(" * 500 + "a" + ")" * 500, "200 nested brackets"),
        ("a + " * 100_000 + "a", "200,000 characters"),
        (", ".join(["a"] * 5000), "follows from"),
        ("a = 9**9**9**9", "infinity"),
        ("a = 10**200", "1e154"),
        ("a**1e9 = 1", "infinity"),
        ("a**400 = 1", "1e154"),
    ],
    ids=lambda text: text[:12],
)
def test_an_absurd_restriction_is_refused_in_few_words(text, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        MODEL.wald_test(text)
    assert len(str(caught.value)) < 700
