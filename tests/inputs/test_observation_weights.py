"""Observation weights come in several forms, and bad ones get a clear error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spreg_endog as se

from ..helpers import FITS, assert_same, every_model, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")

W = lattice()
PEOPLE = np.random.default_rng(0).integers(100, 20_000, 144)
FRAME = table().assign(people=PEOPLE)


def fit(weights, frame=FRAME):
    return run(FITS["2siv"], frame, W, weights=weights)


@every_model
def test_equal_weights_give_the_unweighted_fit(fit):
    plain, equal = run(fit, FRAME), run(fit, FRAME, weights=np.full(144, 7.0))
    assert_same(equal, plain, 1e-5)
    assert equal.sig2 == pytest.approx(7 * plain.sig2, rel=1e-5)
    assert equal.logll == (plain.logll and pytest.approx(plain.logll))
    assert plain.weights is None


@every_model
def test_the_units_of_the_weights_change_only_sig2(fit):
    groups = np.arange(144) // 12
    one, other = (
        run(fit, FRAME, absorb=groups, weights=PEOPLE * unit) for unit in (1, 1e-200)
    )
    assert_same(one, other, 1e-5)
    assert other.sig2 * 1e200 == pytest.approx(one.sig2, rel=1e-5)
    assert other.logll == (one.logll and pytest.approx(one.logll))
    assert abs(one.rho - run(fit, FRAME, absorb=groups).rho) > 1e-3


def test_every_form_gives_the_same_fit():
    expected = fit(PEOPLE)
    forms = [
        list(PEOPLE),
        PEOPLE[:, None],
        FRAME.people,
        FRAME[["people"]],
        FRAME.people.astype("Int64"),
        FRAME.people.astype(object),
    ]
    for weights in forms:
        assert_same(fit(weights), expected, 1e-10)
    shuffled = FRAME.rename_axis("id").sample(frac=1, random_state=0)
    named = se.GM_Endog_W.from_formula(
        "y ~ a + b",
        shuffled,
        W,
        z="z",
        q="q1 + q2",
        method="2siv",
        weights="people",
        ids="id",
    )
    assert_same(named, expected, 1e-8)
    pd.testing.assert_series_equal(named.weights, shuffled.people.astype(float))
    assert_same(named.refit(weights=None), fit(None), 1e-8)
    assert_same(named.refit(weights=None).refit(weights="people"), expected, 1e-8)


def test_an_index_level_can_hold_the_weights():
    frame = FRAME.set_index("people", append=True)
    model = run(FITS["2siv"], frame, W, ids=np.arange(144), weights="people")
    assert_same(model, fit(PEOPLE), 1e-10)


def test_the_fit_keeps_its_own_copy():
    weights = PEOPLE.astype(float)
    model = fit(weights)
    weights[:72] *= 100
    assert_allclose(model.weights, PEOPLE)
    assert_same(model.refit(), model, 1e-10)


def with_value(value):
    return pd.Series(PEOPLE, dtype=float).mask(np.arange(144) == 5, value)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (with_value(-1), r"negative in 1 rows, first \[5\]"),
        (with_value(0), "zero or nearly zero.*neighbours' spatial lags"),
        (with_value(1e-20), "zero or nearly zero"),
        (np.zeros(144), "zero or nearly zero in 144 rows"),
        (with_value(np.inf), "infinite in 1 rows"),
        (with_value(np.nan), "missing in 1 rows.*missing='drop'"),
        (with_value(np.nan).astype("Int64"), "missing in 1 rows"),
        ([None] * 144, "missing in 144 rows"),
        (PEOPLE.astype(str), "must be numbers"),
        (PEOPLE > 500, "must be numbers"),
        (PEOPLE[1:], "one number for each of the 144 rows"),
        (3.0, "one number for each"),
        (FRAME[["people", "b"]], "one number for each"),
        (FRAME.people[::-1], "indexes of weights.*disagree"),
        ("nobody", "nobody"),
        (W, "Pass spatial weights as w"),
        (W.sparse, "Pass spatial weights as w"),
        (W.full()[0], "Pass spatial weights as w"),
        ([W, W], "Pass spatial weights as w"),
    ],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        fit(weights)


def test_the_weights_of_rows_that_are_not_fitted_do_not_matter():
    data = se.dgp.panel(25, 7, gamma=0.3, missing=0.1, seed=0).to_frame().reset_index()
    data["people"] = np.random.default_rng(0).lognormal(size=len(data))
    w = se.panel_weights(lattice(5), data[["unit", "period"]])
    aside = data.groupby("unit").period.diff().ne(1) & (data.period > 0)
    other = data.people.mask(aside, 50.0).mask(data.period == 0)
    for kind in (se.ML_Endog_W, se.GM_Endog_W):
        first, second = (
            kind.from_formula("y ~ x | unit", data, w, time_lag=True, weights=weights)
            for weights in (data.people, other)
        )
        assert first.n_without_lags == aside.sum() > 0
        assert_same(first, second)
