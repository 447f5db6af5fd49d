"""The effects' part of the log-determinant, beyond the range of its power series."""

import numpy as np
import pytest
from scipy import linalg, sparse

from spreg_endog._linalg.operator import Operator
from spreg_endog._projection.effect_traces import EffectTraces, EffectTraceSeries

N = 36


def weights(kind):
    rng = np.random.default_rng(0)
    links = rng.random((N, N)) * (1 - np.eye(N))
    if kind == "every pair":
        links += links.T
    else:
        links *= links >= np.sort(links, axis=1)[:, [-3]]
    return links / links.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("kind", ["every pair", "three picks"])
def test_the_integral_is_the_logarithms_trace_whatever_came_before(kind):
    w = weights(kind)
    v = np.kron(np.eye(6), np.ones((6, 1))) / np.sqrt(6)
    edge = 1 / np.linalg.eigvals(w).real.min()
    series = EffectTraceSeries(Operator(sparse.csr_array(w)), EffectTraces(v))
    near_one = [0.9999, 0.975, 0.9751, 0.977, 0.981, 0.995, 0.995]
    for t in [*near_one, -0.98, 0.9 * edge, -1.05, 0.95 * edge]:
        expected = np.trace(v.T @ linalg.logm(np.eye(N) - t * w).real @ v)
        assert series.recentred(np.zeros(3), t)[0] == pytest.approx(-expected, abs=1e-6)
