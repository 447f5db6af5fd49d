"""Rows that lack their time lags count in none of the copula's ranks."""

import numpy as np
import pytest
from libpysal.weights import lat2W
from numpy.testing import assert_allclose

import spreg_endog as se
from spreg_endog._estimators.control.ranks import Ranks

from ..dense import lin_song
from ..helpers import ignoring


def test_scores_and_their_noise_are_those_of_the_rows_in_use():
    rng = np.random.default_rng(0)
    v, a = rng.normal(size=60).round(1), rng.normal(size=(60, 2))
    in_use = np.arange(60) % 4 > 0
    v[[0, 4]] = -9, 9
    ranks = Ranks(v, in_use)
    assert_allclose(ranks.scores[in_use], lin_song.scores(v[in_use]))
    assert np.isfinite(ranks.scores).all()
    noise = ranks.noise(a)
    assert_allclose(noise[in_use], lin_song.rank_noise(a[in_use], v[in_use]))
    assert not noise[~in_use].any()


@ignoring("ignore::spreg_endog.exceptions.SpregEndogWarning")
@pytest.mark.parametrize("method", ["iv", "ml"])
def test_z_in_the_rows_set_aside_changes_nothing(method):
    data = se.dgp.panel(36, 6, gamma=0.3, seed=0).to_frame().reset_index()
    data["z"] = np.random.default_rng(1).exponential(size=len(data))
    leaves = data.unit % 5 == 0
    data = data[~(leaves & (data.period == 2))].reset_index(drop=True)
    aside = (data.unit % 5 == 0) & (data.period == 3)
    w = se.panel_weights(se.normalize_weights(lat2W(6, 6)), data[["unit", "period"]])
    first, second = (
        se.Copula_SAR(data.y, data.x, z, w, method=method, time_lag=True)
        for z in (data.z, data.z.mask(aside, 50.0))
    )
    assert_allclose(second.betas, first.betas, rtol=1e-6)
    assert_allclose(second.vm, first.vm, rtol=1e-5)
