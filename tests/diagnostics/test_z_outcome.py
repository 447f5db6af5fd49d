"""A z that is made from y draws a warning, and one that is only endogenous does not."""

import numpy as np
import pytest

import spreg_endog as se
from spreg_endog import dgp
from spreg_endog.replication._over_time import Panel

from ..helpers import FITS, among, call, ignoring, lattice, run, table, using_thresholds

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")
DATA = table()
BOTH = ["unit", "period"]


def warned(model):
    return [text for text in model.warnings if "function of the outcome" in text]


@among("2siv", "g2siv", "gmm", "ml", "copula_iv", "copula_ml", "ehsar")
def test_every_class_with_a_z_warns(fit):
    with pytest.warns(se.SpecificationWarning, match="earlier period's z"):
        run(fit, DATA.assign(z=np.exp(DATA.y / 5)))


@pytest.mark.parametrize("absorb", [None, np.arange(144) // 6], ids=["plain", "absorb"])
@pytest.mark.parametrize(
    "z",
    [
        -(DATA.y**3),
        DATA.y.rank(),
        np.arctan(DATA.y),
        np.exp((DATA.y - 2 * DATA.a) / 5),
        DATA.y + 0.1 * np.random.default_rng(0).normal(size=144),
        DATA.y.round(1),
    ],
    ids=["falling", "ranks", "bounded", "per head", "noisy", "rounded"],
)
def test_forms(z, absorb):
    assert warned(run(FITS["2siv"], DATA.assign(z=z), absorb=absorb))


def test_only_the_recipe_of_w_shows_it():
    w = se.economic_weights(lattice(), np.exp(DATA.y / 5))
    assert "The variable that built W" in warned(run(FITS["ml"], DATA, w))[0]
    assert not warned(run(FITS["ml"], DATA, se.economic_weights(lattice(), DATA.q1)))


@pytest.mark.parametrize("n", [25, 400])
def test_a_strongly_endogenous_z_is_left_alone(n):
    for seed in range(10):
        sample = dgp.endog_w(n, rho=0, corr=0.9, seed=seed)
        assert not warned(call(FITS["2siv"], sample))


def test_shared_effects_and_a_shared_outlier_are_left_alone():
    groups = np.arange(144) // 6
    level = 100 * np.random.default_rng(0).normal(size=24)[groups]
    data = DATA.assign(y=DATA.y + level, z=DATA.z + level)
    assert not warned(run(FITS["2siv"], data, absorb=groups))
    spike = 200.0 * (DATA.index == 7)
    data = DATA.assign(y=DATA.y + spike, z=DATA.z + spike)
    assert not warned(run(FITS["2siv"], data))


def test_last_periods_outcome_is_left_alone_however_persistent():
    sample = Panel(49, 6)(np.random.default_rng(0))
    unit = sample.y.index.get_level_values("unit")
    y = sample.y + 30 * np.random.default_rng(1).normal(size=49)[unit]
    last = y.groupby("unit").shift().fillna(y + 1)
    assert y.corr(last) > 0.99
    assert not warned(se.GM_Endog_W(y, sample.x, last, sample.w))
    assert warned(se.GM_Endog_W(y, sample.x, np.exp(y / 30), sample.w))


@pytest.mark.parametrize("absorb", [None, "period", BOTH])
@using_thresholds(sampled_rows=150)
def test_a_sample_of_the_rows_is_enough(absorb):
    s = Panel(144, 5)(np.random.default_rng(0))
    assert warned(se.GM_Endog_W(s.y, s.x, np.exp(s.y / 3), s.w, absorb=absorb))
    assert not warned(call(FITS["g2siv"], s, absorb=absorb))
