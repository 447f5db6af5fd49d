"""What the summary says of counts, of zeros and ones, and of an index."""

import numpy as np
import pytest

import spreg_endog as se
from spreg_endog import dgp

from ..helpers import FITS, among, call, ignoring, lattice, run, table

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DATA = table()
PANEL = dgp.panel(36, 6, seed=0)
FIXED = se.panel_weights(lattice(6), PANEL.y.index)
BOTH = ["unit", "period"]


def text(model):
    return " ".join(model.summary.split())


def fit_of(y, w=PANEL.w, **options):
    return se.ML_Endog_W(y, PANEL.x, PANEL.z, w, **({"absorb": BOTH} | options))


def warns_of_an_index(model):
    return any("looks like an index" in each for each in model.warnings)


@among("ml", "g2siv", "copula_iv", "het")
def test_a_discrete_outcome_is_noted(fit):
    counts = np.random.default_rng(0).poisson(np.exp(DATA.a / 2))
    said = text(run(fit, DATA.assign(y=counts)))
    assert f"counts, of which {np.mean(counts == 0):.0%} are zero" in said
    assert "linear probability model" in text(run(fit, DATA.assign(y=DATA.y > 0)))
    for y in (DATA.y, (1000 + 10 * DATA.y).round()):
        assert "whole numbers" not in text(run(fit, DATA.assign(y=y)))


@pytest.mark.parametrize("absorb", ["unit", BOTH])
@pytest.mark.parametrize("w", [PANEL.w, FIXED])
def test_the_levels_are_said_to_matter_exactly_where_they_do(w, absorb):
    levels = np.random.default_rng(0).normal(0, 3, 36)[PANEL.y.index.codes[0]]
    model, shifted = (fit_of(PANEL.y + c, w, absorb=absorb) for c in (0, levels))
    assert ("level of y" in text(model)) == (abs(model.rho - shifted.rho) > 1e-6)
    assert ("level of y" in text(model)) == (w is PANEL.w)


@pytest.mark.parametrize("options", [{}, {"time_lag": True}])
@pytest.mark.parametrize("base", [0, 3])
def test_an_index_warns_if_the_weights_change(base, options):
    logs = PANEL.y.sub(PANEL.y.xs(base, level="period"), level="unit")
    for y in (logs, (100 * np.exp(logs / 20)).round(1)):
        assert warns_of_an_index(fit_of(y, **options))
        assert not warns_of_an_index(fit_of(y, FIXED, **options))


def test_a_y_that_is_relative_to_each_units_mean_warns():
    assert warns_of_an_index(
        fit_of(PANEL.y - PANEL.y.groupby("unit").transform("mean"))
    )


def test_other_outcomes_do_not_look_like_an_index():
    assert not warns_of_an_index(call(FITS["ml"], PANEL, absorb=BOTH))
    # Nothing happens anywhere in the first period.
    events = PANEL.y.clip(lower=PANEL.y.median()) * 1.0
    events[PANEL.y.index.codes[1] == 0] = PANEL.y.median()
    assert not warns_of_an_index(fit_of(events))


@pytest.mark.parametrize(("spread", "warns"), [(0, False), (30, True)])
def test_missing_rows_warn_where_the_levels_of_y_bias_rho(spread, warns):
    s = dgp.panel(100, 8, seed=0)
    rng = np.random.default_rng(0)
    x, e = s.x["x"].to_numpy(), rng.normal(size=800)
    shock = x + 0.5 * e + rng.normal(0, spread, 100)[s.y.index.codes[0]]
    w = se.panel_weights(lattice(10), s.y.index).sparse.toarray()
    data = s.x.assign(y=np.linalg.solve(np.eye(800) - 0.4 * w, shock))
    data = data[rng.random(800) > 0.02]
    w = se.panel_weights(lattice(10), data.index)
    model = se.ML_Endog_W.from_formula("y ~ x | unit + period", data, w)
    assert (model.rho < 0.3) == warns
    assert any("Some units lack" in text for text in model.warnings) == warns
