"""The scope of changed thresholds, and the loop that stops a stochastic estimate."""

from contextlib import suppress

import joblib
import numpy as np
import pytest

from spreg_endog._base.thresholds import Thresholds, thresholds
from spreg_endog._linalg.traces import ProbingLoop
from spreg_endog._progress.repeat import in_rounds

from ..helpers import using_thresholds


def test_changes_nest_and_end_with_their_block():
    with using_thresholds(small_rows=0):
        with suppress(ZeroDivisionError), using_thresholds(most_probes=1):
            assert thresholds() == Thresholds(small_rows=0, most_probes=1)
            raise ZeroDivisionError
        assert thresholds() == Thresholds(small_rows=0)
    assert thresholds() == Thresholds()


def test_parallel_workers_inherit_the_changes():
    with using_thresholds(small_rows=7), joblib.parallel_backend("threading"):
        seen = in_rounds(lambda _: thresholds().small_rows, range(4), 2, lambda _: None)
    assert seen == [7] * 4


@pytest.mark.parametrize(
    ("deviation", "options", "count"),
    [
        (1.0, {}, 100),
        (1.0, {"most": 30}, 32),
        (0.0, {}, 4),
        (0.0, {"least": 10}, 12),
        (np.nan, {}, 4),
        (np.inf, {}, 200),
    ],
)
@using_thresholds(most_probes=200)
def test_probing_stops_when_it_is_accurate_or_spent(deviation, options, count):
    loop = ProbingLoop(0.101, **options)
    while loop.continues():
        loop.record(4, deviation / np.sqrt(loop.count + 4))
    assert loop.count == count
