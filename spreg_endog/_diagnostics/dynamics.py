"""This module tests whether y depends on its own past, in a panel without time lags.

Serially correlated residuals cannot show that, since persistent errors cause them too.
But last period's x predicts this period's y only if y, or x, acts with a lag.
"""

import numpy as np

from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._linalg.basis import orthonormal
from .record import Check, Diagnostic, Problem
from .serial_correlation import panel_in_order


def dynamics_test(fitted: Fitted) -> HypothesisTest:
    """Return the score test of adding last period's X beta to the model.

    Let a be the change in X beta since last period, filtered and net of the regressors,
    the control terms and W X beta. With s_i the sum of a xi over the rows of unit i,
    the statistic is (sum of s_i)^2 / (sum of s_i^2). So it holds under any serial
    correlation.
    """
    data, fit = fitted.data, fitted.estimate
    if fitted.is_dynamic:
        raise NotApplicableError("The model has time lags already.")
    panel = panel_in_order(fitted)
    mean = data.exogenous.values @ fit.beta[: data.exogenous.k]
    unscaled, rows = data.scale.undo(mean), panel.followers
    change = np.zeros(data.n)
    change[rows] = unscaled[rows] - unscaled[panel.previous[rows]]
    columns = [data.regressors.values, data.w_iv.lag(mean), data.scale(change)]
    filtered = data.filter(fit.lam, np.column_stack(columns))
    controls = [data.within(fit.control_terms())] if len(fit.delta) else []
    known = orthonormal(np.hstack([filtered[:, :-1], *controls]))
    added = known.residual(filtered[:, -1])
    if len(panel.periods) < 3 or np.linalg.norm(added) <= 1e-8 * np.linalg.norm(mean):
        raise NotApplicableError("The test needs an x that varies over three periods.")
    sums = np.bincount(panel.unit, added * known.residual(fit.xi))
    statistic = float(sums.sum() ** 2 / (sums @ sums))
    return HypothesisTest(
        "Last period's x (score)", "y has no time lag", statistic, 1, len(sums) - 1
    )


_PROBLEM = Problem(
    "dependence of y on its own past",
    note="Without time_lag, the slopes mix short-run and long-run effects.",
)
DIAGNOSTIC = Diagnostic([Check(dynamics_test, lambda _: _PROBLEM, is_essential=True)])
