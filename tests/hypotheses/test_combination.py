"""These tests cover combination(), and whole terms in wald_test()."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, stats

import spreg_endog as se

from ..helpers import lattice, table

RNG = np.random.default_rng(0)
DATA = table().assign(
    region=RNG.choice(["east", "north", "west"], 144),
    regional=RNG.choice(["p", "q"], 144),
    band=pd.cut(RNG.uniform(size=144), [0, 0.3, 0.6, 1]),
)


def fit(formula, **options):
    return se.ML_Endog_W.from_formula(formula, DATA, lattice(), z=None, **options)


MODEL = fit("y ~ a + b + I(b**2)")
TERMS = fit("y ~ C(region) * a + regional + band + poly(b, 2)", slx_lags=1)


@pytest.mark.filterwarnings("ignore::spreg_endog.FewClustersWarning")
@pytest.mark.parametrize("clusters", [None, np.arange(144) // 3])
def test_the_delta_method_by_hand(clusters):
    model = MODEL.refit(
        robust=None if clusters is None else "cluster", clusters=clusters
    )
    _, a, b, square, rho = model.betas[:, 0]
    asked = {"Total": "a / (1 - rho)", "Turn": "-b / (2 * I(b**2))"}
    slopes = np.array(
        [
            [0, 1 / (1 - rho), 0, 0, a / (1 - rho) ** 2],
            [0, 0, -0.5 / square, 0.5 * b / square**2, 0],
        ]
    )
    values = np.array([a / (1 - rho), -b / (2 * square)])
    errors = np.sqrt(np.diag(slopes @ model.vm @ slopes.T))
    critical = stats.norm.ppf(0.95)
    if clusters is not None:
        critical = stats.t.ppf(0.95, [min(model.df_t[row != 0]) for row in slopes])
    frame = model.combination(asked, level=0.9)
    assert list(frame.index) == list(asked)
    expected = np.column_stack([values, errors, values + critical * errors])
    assert_allclose(frame[["estimate", "std_err", "upper"]], expected, rtol=1e-7)
    assert_allclose(frame.p["Turn"], model.wald_test(asked["Turn"]).pvalue)


def test_names_give_the_coefficient_table():
    expected = MODEL.to_frame().rename_axis("expression")
    pd.testing.assert_frame_equal(MODEL.combination(MODEL.name_x), expected, rtol=1e-6)
    assert list(MODEL.combination("a + b").index) == ["a + b"]
    assert MODEL.combination([]).shape == (0, 6)


@pytest.mark.parametrize(
    ("expressions", "cause"),
    [
        ("a = 1", "not one expression"),
        ("a, W_a", "not one expression"),
        ("C(region)", "not one expression"),
        ("c + 1", "'c' is no coefficient"),
        ("a / a", "it is constant"),
        ("log(-a)", "not finite"),
        (3, "must be text"),
        ({"Row": None}, "must be text"),
    ],
)
def test_other_expressions_are_refused(expressions, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        TERMS.combination(expressions)


@pytest.mark.filterwarnings("ignore::spreg_endog.SpregEndogWarning")
def test_a_negative_variance_is_not_hidden():
    # A kernel of ones for 40 rows on each side is far from positive definite.
    kernel = sparse.diags([1.0] * 81, np.arange(-40, 41), (144, 144), format="csr")
    terms = "y ~ a + b + q1 + q2 + z + region + band"
    model = fit(terms, lag_y=False, error_lag=False, robust="hac", gwk=kernel)
    variances, axes = np.linalg.eigh(model.vm)
    assert variances[0] < 0
    pairs = zip(axes[:, 0], model.name_x, strict=True)
    text = f"exp({' + '.join(f'{weight:.9f} * `{name}`' for weight, name in pairs)})"
    with pytest.warns(se.IdentificationWarning, match="no positive variance"):
        row = model.combination(text).iloc[0]
    assert row.drop("estimate").isna().all()
    with pytest.warns(se.IdentificationWarning, match="no positive variance"):
        assert np.isnan(model.wald_test(f"{text} = 1").statistic)


REGION = ["C(region)[T.north]", "C(region)[T.west]"]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("C(region)", REGION),
        ("region", REGION),
        ("`C(region)` = 0", REGION),
        ("a : C( region )", [f"{name}:a" for name in REGION]),
        ("W_C(region)", [f"W_{name}" for name in REGION]),
        ("W_region:a", [f"W_{name}:a" for name in REGION]),
        ("C(region), rho, regional", [*REGION, "W_y", "regional[T.q]"]),
        ("band", ["band[T.(0.3, 0.6]]", "band[T.(0.6, 1.0]]"]),
        ("poly(b,2)", ["poly(b, 2)[1]", "poly(b, 2)[2]"]),
        ("region[west]", REGION[1:]),
    ],
)
def test_a_whole_term_stands_for_its_columns(text, names):
    places = [TERMS.name_x.index(name) for name in names]
    b = TERMS.betas[places, 0]
    test = TERMS.wald_test(text)
    assert test.df == len(names)
    wald = b @ np.linalg.solve(TERMS.vm[np.ix_(places, places)], b)
    assert_allclose(test.statistic, wald)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2 * C(region) = 1", "whole term cannot enter algebra"),
        ("C(region)[T.south]", "no coefficient"),
        ("C(region):b", "no coefficient"),
        ("C(region), region[west]", "follows from the others"),
    ],
)
def test_a_whole_term_must_stand_alone(text, cause):
    with pytest.raises(ValueError, match=cause):
        TERMS.wald_test(text)
