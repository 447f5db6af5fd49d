"""Everything that orders or prints a panel's periods uses one order."""

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import lat2W
from numpy.testing import assert_allclose

from spreg_endog import ML_Endog_W, dgp, normalize_weights, panel_weights
from spreg_endog._inputs.panel.timeline import Timeline
from spreg_endog.exceptions import LabelWarning

T = 12
LINKS = normalize_weights(lat2W(5, 5))
DATA = dgp.panel(25, T, gamma=0.3, factors=1, seed=0).to_frame().reset_index()
MONTHS = list(pd.date_range("2003-01-01", periods=T, freq="MS").strftime("%b %Y"))
NAMES = [month[:3] for month in MONTHS]


def fit(data, formula="y ~ x | unit + period", **options):
    w = panel_weights(LINKS, data[["unit", "period"]])
    return ML_Endog_W.from_formula(formula, data, w, **options)


def spelled(labels, ordered=False):
    periods = pd.Categorical.from_codes(DATA.period, labels, ordered=True)
    data = DATA.assign(period=periods if ordered else periods.astype(object))
    return data.sample(frac=1, random_state=0).reset_index(drop=True)


def in_polars():
    pl = pytest.importorskip("polars")
    table = pl.DataFrame({k: v.tolist() for k, v in spelled(NAMES).items()})
    return table.with_columns(pl.col("period").cast(pl.Enum(NAMES)))


def in_arrow():
    pa = pytest.importorskip("pyarrow")
    return pa.Table.from_pandas(spelled(NAMES, ordered=True))


def with_arrow_types():
    return in_arrow().to_pandas(types_mapper=pd.ArrowDtype)


WAVES = [f"wave {j + 1}" for j in range(T)]
SPELLINGS = {
    "months": (lambda: spelled(MONTHS), MONTHS),
    "numbered": (lambda: spelled(WAVES), WAVES),
    "pandas": (lambda: spelled(NAMES, ordered=True), NAMES),
    "polars": (in_polars, NAMES),
    "arrow": (in_arrow, NAMES),
    "arrow types": (with_arrow_types, NAMES),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_spelling_of_periods_changes_nothing(spelling):
    make, labels = SPELLINGS[spelling]
    data = make()
    if isinstance(data, pd.DataFrame) or spelling == "polars":
        index = data[["unit", "period"]]
    else:
        index = data.select(["unit", "period"])
    w = panel_weights(LINKS, index)
    for options in ({}, {"time_lag": True}):
        model = ML_Endog_W.from_formula("y ~ x | unit + period", data, w, **options)
        numbered = fit(DATA, **options)
        assert_allclose(model.params, numbered.params, rtol=1e-6)
        assert_allclose(
            model.serial_test().statistic, numbered.serial_test().statistic, rtol=1e-5
        )
        effects = model.fixed_effects["period"]
        assert list(effects.index) == labels[len(options) :]
        assert_allclose(effects, numbered.fixed_effects["period"], atol=1e-6)


def test_factors_come_in_the_order_of_time():
    model, numbered = fit(spelled(MONTHS), factors=1), fit(DATA, factors=1)
    assert list(model.factors.index) == MONTHS
    assert_allclose(model.factors, numbered.factors, atol=1e-4)
    assert_allclose(model.loadings, numbered.loadings, atol=1e-4)


def test_crossed_effects_come_in_the_order_of_time():
    data = spelled(MONTHS).assign(half=lambda frame: frame.unit % 2)
    effects = fit(data, "y ~ x | half^period").fixed_effects["half^period"]
    assert list(effects.index) == [(half, month) for half in (0, 1) for month in MONTHS]


def test_periods_of_unknown_order_are_never_ordered_in_silence():
    data = spelled(NAMES)
    model = fit(data)
    assert_allclose(model.params, fit(DATA).params, rtol=1e-6)
    with pytest.warns(LabelWarning, match="do not tell their order"):
        model.serial_test()
    with pytest.raises(ValueError, match="time_lag cannot tell the order"):
        fit(data, time_lag=True)


def test_a_row_after_a_gap_or_a_hole_has_no_previous_row():
    pairs = [(u, t) for u in "ab" for t in (2000, 2001, 2002, 2005, 2006)]
    pairs.remove(("b", 2001))
    pairs = [pairs[j] for j in np.random.default_rng(0).permutation(len(pairs))]
    timeline = Timeline(pd.MultiIndex.from_tuples(pairs))
    expected = [
        pairs.index((u, t - 1)) if (u, t - 1) in pairs else -1 for u, t in pairs
    ]
    assert timeline.previous.tolist() == expected
    assert timeline.periods.tolist() == [2000, 2001, 2002, 2005, 2006]
    assert not timeline.set_aside.any()


def test_time_lags_set_aside_the_rows_after_a_hole():
    pairs = [(u, t) for u in "ab" for t in range(4) if (u, t) != ("b", 1)]
    fitted = Timeline(pd.MultiIndex.from_tuples(pairs)).after_first_period()
    assert fitted.ids[fitted.set_aside].tolist() == [("b", 2)]
    assert fitted.before.tolist() == [0, 1, 2, -1, 5]
    assert fitted.previous.tolist() == [-1, 0, 1, -1, 3]
