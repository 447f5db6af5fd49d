"""The tests of a panel's residuals do not depend on how the data are labelled."""

import numpy as np
import pandas as pd
import pytest
from libpysal.weights import W, lat2W
from scipy import stats

import spreg_endog as se

from ..helpers import ignoring

pytestmark = ignoring("ignore::spreg_endog.SpregEndogWarning")


def noise(side, periods, missing=0.0):
    """Return a panel of independent draws, whose units lie in regions of four."""
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [range(side**2), range(periods)], names=["unit", "period"]
    )
    frame = pd.DataFrame(rng.normal(size=(len(index), 2)), index, ["y", "x"])
    frame["region"] = index.get_level_values("unit") // 4
    return frame[rng.uniform(size=len(frame)) >= missing]


def fit(formula, frame, side, names=None, **options):
    names = range(side**2) if names is None else names
    pairs = lat2W(side, side).neighbors.items()
    links = W({names[i]: [names[j] for j in others] for i, others in pairs})
    frame = frame.rename(index=dict(enumerate(names)), level="unit")
    w = se.panel_weights(se.normalize_weights(links), frame.index)
    return se.ML_Endog_W.from_formula(formula, frame, w, **options)


@pytest.mark.parametrize(
    ("side", "effects", "options"),
    [
        (5, "unit + period", {}),
        (6, "unit + period", {"time_lag": True}),
        # Here the trace is estimated, and only some units are rotated.
        (16, "unit + region^period", {}),
    ],
)
def test_names_order_sign_and_scale_change_nothing(side, effects, options):
    frame = noise(side, 8, missing=0.05)
    formula = f"y ~ x | {effects}"
    first = fit(formula, frame, side, **options)
    names = [f"u{j}" for j in np.random.default_rng(1).permutation(side**2)]
    changed = frame.assign(y=-1000 * frame.y).sample(frac=1, random_state=0)
    second = fit(formula, changed, side, names, **options)
    expected = first.serial_test().statistic
    assert second.serial_test().statistic == pytest.approx(expected, rel=1e-3)
    assert second.factor_test().pvalue == first.factor_test().pvalue


def dense_t(model, frame):
    """Return the serial test's t for a balanced panel with region-period effects."""
    unit, period = (frame.index.get_level_values(j).to_numpy() for j in (0, 1))
    units = pd.get_dummies(unit).to_numpy(float)
    cells = pd.get_dummies(frame.region.to_numpy() * 100 + period).to_numpy(float)
    fitted = np.column_stack([units, cells, frame.x])
    r = np.eye(len(frame)) - fitted @ np.linalg.pinv(fitted, rcond=1e-10)
    e = np.ravel(model.xi)
    count, periods = units.shape[1], period.max() + 1
    a = 1.0 * ((unit[:, None] == unit) & (abs(period[:, None] - period) == 1))
    squares = e**2 @ units
    cap = np.sort(squares)[-1 - int(np.sqrt(count))]
    weights = units @ np.minimum(cap / squares, 1)
    form = weights[:, None] * (a + np.diag(2 * (a.sum(axis=1) - 1) / (periods - 2)))
    mean = ((r @ form) * r).sum(axis=1) @ e**2 * len(e) / np.trace(r)
    return stats.ttest_1samp((e * (form @ e)) @ units, mean / count).statistic


@pytest.mark.parametrize(("side", "tolerance"), [(6, 1e-8), (12, 0.2)])
def test_the_serial_test_is_centred_by_the_dense_trace(side, tolerance):
    frame = noise(side, 6)
    model = fit("y ~ x | unit + region^period", frame, side)
    found = np.sqrt(model.serial_test().statistic)
    assert found == pytest.approx(abs(dense_t(model, frame)), abs=tolerance)
