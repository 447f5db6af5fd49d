"""Whether z has a past, which time_lag=True takes it not to have.

The z equation has no lags. If z follows its own past or y's, that past stays in the
control term, where it is confused with last period's y.
"""

import numpy as np

from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._hypotheses.wald import HypothesisTest, NotApplicableError, zero_test
from .._inputs.panel.panel_order import PanelOrder
from .._linalg.basis import orthonormal
from .serial_correlation import persistence_test, unit_effects


def _residuals(data: Data, fit: Estimate) -> tuple[Array, Array]:
    """The z equation's residuals, and a basis of its regressors."""
    if data.past is None or fit.stage is None:
        raise NotApplicableError("The test is for a model with a z and time lags.")
    return fit.stage.equation.eps, fit.stage.equation.basis.q


def on_its_own_past(
    data: Data, fit: Estimate, panel: PanelOrder | None
) -> dict[str, HypothesisTest]:
    """For each z, the test of serial correlation in its residual."""
    eps, regressors = _residuals(data, fit)
    assert panel is not None
    return {
        name: persistence_test(
            f"Own past: {name}", "no dependence on its past", data, panel, e, regressors
        )
        for name, e in zip(data.z.names, eps.T, strict=True)
    }


def _predetermined(data: Data, panel: PanelOrder) -> Array:
    """Weights on z's residual, made from y's past, that unit effects cannot bias.

    Demeaning would put each row's future into its lags. So h_t, the lags less their
    earlier mean, multiplies eps_t less its later mean (Arellano and Bover 1995). That
    sum's weight on eps_s is h_s - sum over t < s of h_t / (periods after t), which is
    known before s and sums to zero over the unit.
    """
    assert data.past is not None
    lags = data.time_lags.values
    if unit_effects(data, panel) is None:
        return lags
    remaining = np.bincount(panel.unit)
    lag_sums = np.zeros((len(remaining), lags.shape[1]))
    carried = np.zeros_like(lag_sums)
    weights = np.zeros_like(lags)
    for n_earlier, rows in enumerate(data.past.periods):
        units = panel.unit[rows]
        remaining[units] -= 1
        n_later = remaining[units, None]
        weights[rows] = -carried[units]
        if n_earlier:
            deviation = lags[rows] - lag_sums[units] / n_earlier
            # Scaled as orthogonal deviations are, which also drops a unit's last row.
            deviation *= np.sqrt(n_later / (n_later + 1))
            weights[rows] += deviation
            carried[units] += deviation / n_later.clip(1)
        lag_sums[units] += lags[rows]
    return weights


def on_past_of_y(
    data: Data, fit: Estimate, panel: PanelOrder | None
) -> dict[str, HypothesisTest]:
    """For each z, the test that last period's y and Wy do not predict its residual."""
    eps, regressors = _residuals(data, fit)
    assert panel is not None
    weights = orthonormal(regressors).residual(data.within(_predetermined(data, panel)))
    weights = orthonormal(weights).q
    if not weights.size:
        raise NotApplicableError("With unit effects the test needs four periods.")
    inflation = data.n / data.df(regressors.shape[1])
    tests = {}
    for name, e in zip(data.z.names, eps.T, strict=True):
        shares = weights * e[:, None]
        tests[name] = zero_test(
            f"Response to past {data.name_y}: {name}",
            f"no dependence on past {data.name_y}",
            shares.sum(axis=0),
            shares.T @ shares * inflation,
        )
    return tests
