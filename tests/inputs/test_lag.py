"""A formula's lag(x, k) is x of the same unit, k periods earlier."""

import pickle

import numpy as np
import pandas as pd
import pytest
from formulaic.transforms import TRANSFORMS

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import ignoring, lattice, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
MAP = lattice(5)
SAMPLE = dgp.panel(25, 8, gamma=0.3, seed=0)
DATA = SAMPLE.to_frame()[["y", "x", "z"]].assign(
    q=SAMPLE.to_frame().z + np.random.default_rng(2).normal(size=200),
    p=np.random.default_rng(0).uniform(1, 2, 200),
    kind=np.random.default_rng(1).choice(list("abc"), 200),
)
DATA = DATA.sample(frac=1, random_state=0)
UNIT, PERIOD = (DATA.index.get_level_values(j) for j in (0, 1))
FIRST = PERIOD.min()
# Unit 3 skips the fourth period, and unit 7 enters in the third.
HOLES = DATA[
    ~(((UNIT == 3) & (PERIOD == FIRST + 3)) | ((UNIT == 7) & (PERIOD < FIRST + 2)))
]


def earlier(column, k=1):
    """Look each row's earlier value up by its labels."""
    labels = [(unit, period - k) for unit, period in column.index]
    return column.reindex(labels).set_axis(column.index)


def fit(formula, data=DATA, kind=se.GM_Endog_W, **options):
    w = se.panel_weights(MAP, data.index)
    return kind.from_formula(formula, data, w, **options)


def same(a, b):
    assert a.index.equals(b.index)
    np.testing.assert_allclose(a.betas, b.betas, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(a.vm, b.vm, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("lag(p)", earlier(DATA.p)),
        ("lag(p, 2)", earlier(DATA.p, 2)),
        ("lag(p, k=3)", earlier(DATA.p, 3)),
        ("lag(lag(p))", earlier(DATA.p, 2)),
        ("lag(np.log(p))", earlier(np.log(DATA.p))),
        ("np.log(lag(p))", earlier(np.log(DATA.p))),
        ("I(p - lag(p))", DATA.p - earlier(DATA.p)),
        ("lag(p - lag(x, 2))", earlier(DATA.p) - earlier(DATA.x, 3)),
        ("x:lag(p)", DATA.x * earlier(DATA.p)),
        ("lag(kind == 'a')", earlier(1.0 * (DATA.kind == "a"))),
        ("I(2 * lag(kind == 'a'))", earlier(2.0 * (DATA.kind == "a"))),
    ],
)
def test_a_lag_equals_the_column_built_by_hand(term, column):
    model = fit(f"y ~ x + {term}", z="z")
    same(model, fit("y ~ x + c", DATA.assign(c=column).dropna(), z="z"))
    assert model.name_x[2] == term


def test_categories_and_transforms_take_lags():
    data = DATA.rename(columns={"p": "unit price"})
    model = fit("y ~ lag(kind) + scale(lag(`unit price`))", data)
    by_hand = DATA.assign(k=earlier(DATA.kind), c=earlier(DATA.p)).dropna()
    same(model, fit("y ~ k + scale(c)", by_hand))
    assert model.name_x[1:4] == [
        "lag(kind)[T.b]",
        "lag(kind)[T.c]",
        "scale(lag(unit price))",
    ]


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (se.ML_Endog_W, "y ~ x", {"z": "{z}", "q": "{q}"}),
        (se.ML_Endog_W, "y ~ x + [{z} ~ {q}] | unit", {}),
        (se.Copula_SAR, "y ~ x + {q}", {"z": "{z}"}),
        (se.ML_EHSAR, "y ~ x + {q}", {"z": "z"}),
        (se.GS2SLS_Het, "y ~ x", {"yend": "{z}", "q": "{q}"}),
        (se.GS2SLS_ManyIV, "y ~ x + [{z} ~ {q}]", {"w_lags": 2}),
        (se.GM_Endog_W, "y ~ x + {q} | unit", {"time_lag": True}),
    ],
)
def test_every_part_and_class_takes_lags(kind, formula, options):
    def with_terms(data, **terms):
        given = {
            k: v.format(**terms) if k in "z yend q" else v for k, v in options.items()
        }
        return fit(formula.format(**terms), data, kind, **given)

    data = DATA.assign(lz=earlier(DATA.z), lq=earlier(DATA.q))
    by_hand = with_terms(
        data if "time_lag" in options else data.dropna(), z="lz", q="lq"
    )
    same(with_terms(DATA, z="lag(z)", q="lag(q)"), by_hand)


def test_with_time_lag_a_longer_lag_moves_the_first_period():
    data = DATA.assign(c=earlier(DATA.p, 2))[PERIOD > FIRST]
    model = fit("y ~ x + lag(p, 2) | unit", time_lag=True)
    same(model, fit("y ~ x + c | unit", data, time_lag=True))
    with pytest.raises(ValueError, match="which the formula has already"):
        fit("y ~ x + lag(y)", time_lag=True)


@pytest.mark.parametrize(("k", "count"), [(1, 2), (2, 3)])
def test_a_row_with_no_such_period_stays_as_a_neighbour(k, count):
    model = fit(f"y ~ x + lag(p, {k})", HOLES, se.ML_Endog_W)
    data = HOLES.assign(c=earlier(HOLES.p, k))
    data = data[data.index.get_level_values(1) >= FIRST + k]
    # An effect of its own takes a row's equation out, whatever its lag is said to be.
    lacks = data.c.isna()
    data = data.assign(c=data.c.fillna(99.0), own=lacks.cumsum() * lacks)
    same(model, fit("y ~ x + c | own", data, se.ML_Endog_W))
    assert model.n_without_lags == lacks.sum() == count


def test_the_instruments_of_rows_set_aside_ignore_the_origin_and_the_row_order():
    model = fit("y ~ x + lag(p)", HOLES, se.GS2SLS_Het)
    moved = fit("y ~ x + lag(p)", HOLES.assign(p=HOLES.p + 50)[::-1], se.GS2SLS_Het)
    np.testing.assert_allclose(model.betas, moved.betas, rtol=1e-6)
    with pytest.warns(se.SpecificationWarning, match="2 rows lack a lag"):
        fit("y ~ x + lag(p)", HOLES, slx_lags=1)
    assert not any(
        "lack a lag" in v for v in model.refit(slx_lags=1, slx_vars="x").warnings
    )


def test_a_row_whose_outcome_lacks_its_lag_is_dropped():
    data = HOLES.assign(growth=HOLES.y - earlier(HOLES.y)).dropna()
    same(fit("I(y - lag(y)) ~ x", HOLES), fit("growth ~ x", data))


def test_a_gap_in_the_calendar_is_not_bridged():
    data = DATA[PERIOD != FIRST + 4]
    by_hand = data.assign(c=earlier(data.p)).dropna()
    same(fit("y ~ x + lag(p)", data), fit("y ~ x + c", by_hand))


def test_a_dropped_row_still_supplies_its_lag():
    is_blank = (UNIT == 3) & (PERIOD == FIRST + 3)
    data = DATA.assign(x=DATA.x.mask(is_blank))
    for term in ("p", "x", "x > 0"):
        values = 1.0 * data.eval(term).where(data[term[0]].notna())
        by_hand = data.assign(c=earlier(values.astype(float))).dropna()
        model = fit(f"y ~ x + lag({term})", data, missing="drop")
        same(model, fit("y ~ x + c", by_hand))
        assert model.n == (174 if term == "p" else 173)
    with pytest.raises(ValueError, match=r"'lag\(x\)' has 1 missing.*missing='drop'"):
        fit("y ~ lag(x)", data)


def test_a_lag_is_refused_where_it_has_no_meaning():
    cross_section = table()
    for context in ({}, {"lag": TRANSFORMS.get("lag")}):
        with pytest.raises(ValueError, match="needs a panel"):
            se.GM_Endog_W.from_formula(
                "y ~ lag(a)", cross_section, lattice(), context=context
            )
    words = {period: "ab"[period % 2] + "x" * period for period in set(PERIOD)}
    with pytest.raises(ValueError, match=r"lag\(\) cannot tell the order"):
        fit("y ~ lag(x)", DATA.rename(words, level=1))
    for term, reason in {
        "lag(x, 0)": "k must be an integer of 1",
        "lag(x, -1)": "k must be an integer of 1",
        "lag(x, 1.5)": "k must be an integer of 1",
        "lag(poly(x, 2))": "takes one column",
        "lag(nothing)": "'nothing' is not defined",
        "lag(`x + 1`)": "invalid syntax",
        "lag(x": "Cannot evaluate|formula",
        "lag(x, 8)": "No row",
    }.items():
        with pytest.raises(ValueError, match=reason):
            fit(f"y ~ {term}")


def test_the_callers_own_lag_wins_and_a_column_or_number_of_that_name_does_not():
    own = fit("y ~ x + lag(p)", context={"lag": np.sqrt})
    same(own, fit("y ~ x + np.sqrt(p)"))
    expected = fit("y ~ p + lag(p, 2)")
    same(fit("y ~ p + lag(p, lag)", context={"lag": 2}), expected)
    same(fit("y ~ lag + lag(lag, 2)", DATA.rename(columns={"p": "lag"})), expected)


def test_a_refit_keeps_the_lags_and_brings_periods_back():
    options = {"z": "lag(z)", "q": "lag(q)", "z_spline": 2}
    model = pickle.loads(pickle.dumps(fit("y ~ x + lag(p, 2)", **options)))
    same(model.refit(), model)
    same(model.refit(formula="y ~ x"), fit("y ~ x", **options))
    data = DATA.assign(c=earlier(DATA.p, 2), lz=earlier(DATA.z), lq=earlier(DATA.q))
    by_hand = fit("y ~ x + c", data.dropna(), z="lz", q="lq", z_spline=2)
    same(model.refit(z=None), by_hand.refit(z=None))


def test_only_an_exogenous_lag_of_y_beside_unit_effects_gets_a_warning():
    for formula in ("y ~ x + lag(y, 3) | unit", "y ~ x + [z ~ lag(y)] | unit"):
        with pytest.warns(se.SpecificationWarning, match="Nickell.*time_lag=True"):
            fit(formula, kind=se.GS2SLS_Het)
    for formula in ("y ~ x + lag(y)", "y ~ x + [lag(y) ~ lag(x)] | unit"):
        model = fit(formula, kind=se.GS2SLS_Het)
        assert not any("strictly exogenous" in text for text in model.warnings)
    with pytest.warns(se.SpecificationWarning, match=r"write lag\(y, k\)"):
        fit("y ~ x + c", DATA.assign(c=earlier(DATA.y)).dropna())


def settled(b, of_x):
    """Return the direct and total impacts, by running the process until it settles."""
    w, eye = MAP.sparse.toarray(), np.eye(25)

    def matrix(*names):
        return sum(b.get(v, 0) * eye + b.get(f"W_{v}", 0) * w for v in names)

    last = matrix("lag(y)", "L_y") + b.get("LW_y", 0) * w
    inverse = np.linalg.inv(eye - b.get("W_y", 0) * w)
    now = before = 0 * eye
    for _ in range(500):
        shock = last @ now + matrix("lag(y, 2)") @ before + matrix(*of_x)
        now, before = inverse @ shock, now
    return np.trace(now) / 25, now.sum() / 25


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (se.ML_Endog_W, "y ~ x + lag(y)", {"z": "z"}),
        (se.ML_Endog_W, "y ~ x + lag(x)", {}),
        (se.ML_Endog_W, "y ~ x + lag(x) + lag(y) + lag(y, 2)", {"slx_lags": 1}),
        (se.ML_Endog_W, "y ~ x + lag(y, 2) | unit", {"time_lag": True}),
        (se.GS2SLS_Het, "y ~ x + [lag(y) ~ lag(x)] | unit", {}),
        (se.GS2SLS_Het, "y ~ x + lag(y)", {"lag_y": False}),
        (se.GS2SLS_Het, "y ~ x + lag(y)", {"lag_y": False, "slx_lags": 1}),
        (se.GS2SLS_Het, "y ~ x | unit", {"lag_y": False, "time_lag": True}),
    ],
)
@pytest.mark.slow
def test_the_long_run_is_where_the_process_settles(kind, formula, options):
    model = fit(formula, kind=kind, **options)
    b, v = model.params, pd.DataFrame(model.vm, model.name_x, model.name_x)
    for method, of_x in (("impacts", ["x"]), ("marginal_impacts", ["x", "lag(x)"])):
        frame = getattr(model, method)(horizon="long")
        assert not any("lag(y" in name for name in frame.index)
        found = frame.loc["x"]
        np.testing.assert_allclose(found[["direct", "total"]], settled(b, of_x), 1e-6)
    slopes = [
        (settled(b + step, of_x)[1] - settled(b - step, of_x)[1]) / 2e-6
        for step in 1e-6 * np.eye(len(b))
    ]
    assert found.total_se == pytest.approx(np.sqrt(slopes @ v @ slopes), rel=1e-4)
    assert "lag(x)" not in frame.index


def test_the_outcomes_lag_is_known_in_any_spelling_and_other_terms_are_refused():
    data = DATA.assign(e=np.exp(DATA.y / 5))
    expected = fit("y ~ x + lag(y)").impacts(horizon="long") / 5
    for term in ("lag(np.log(e))", "np.log(lag(e))"):
        model = fit(f"np.log(e) ~ x + {term}", data, name_x=["x", "before"])
        np.testing.assert_allclose(model.impacts(horizon="long"), expected, rtol=1e-6)
    for formula in (
        "np.log(e) ~ x + lag(e)",
        "y ~ x * lag(y)",
        "I(y - lag(y)) ~ lag(y)",
    ):
        with pytest.raises(ValueError, match="long run cannot follow"):
            fit(formula, data).impacts(horizon="long")
    with pytest.raises(ValueError, match="has a long run"):
        fit("y ~ x", z="z", q="lag(q)").impacts(horizon="long")
    with pytest.warns(se.FormulaWarning, match="No row for p: its lasting change"):
        fit("y ~ p + lag(np.log(p))").marginal_impacts(horizon="long")


def test_a_process_that_explodes_has_no_long_run():
    # The signs alternate and the size grows, although the slope is below one.
    data = DATA.assign(y=DATA.y + (1 + UNIT % 7) * (-2.0) ** (PERIOD - FIRST))
    with pytest.raises(ValueError, match="not stable over time"):
        fit("y ~ x + lag(y)", data, se.ML_Endog_W).impacts(horizon="long")


def test_new_values_of_a_lagged_variable_must_come_with_their_lag():
    model = fit("y ~ x + p + lag(p)")
    with pytest.raises(ValueError, match=r"lag\(p\) is not computed again"):
        model.scenario(DATA[["p"]] + 1)
    data = DATA.assign(c=earlier(DATA.p)).dropna()
    new = data[["p", "c"]] ** 2
    np.testing.assert_allclose(
        model.scenario(new.rename(columns={"c": "lag(p)"})).to_frame(),
        fit("y ~ x + p + c", data).scenario(new).to_frame(),
        rtol=1e-6,
    )
