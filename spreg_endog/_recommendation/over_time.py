"""This module decides whether a panel needs unobserved common factors and time lags.

The shape of the data cannot settle these, since each changes the model. Each has one
test, which is run once.
"""

from .._diagnostics.dynamics import dynamics_test
from .._diagnostics.lagged_z import time_lag_remedy
from .._diagnostics.record import LEVEL, Test, pvalues
from .._diagnostics.unobserved_factors import factor_remedy, factor_test
from .._fit.fitted import Fitted
from .shape import Step


def _rejects(fitted: Fitted, test: Test) -> bool:
    return any(pvalue < LEVEL for pvalue in pvalues(fitted, test))


def factor_step(fitted: Fitted) -> Step | None:
    """Return the step that adds factors, if the model has none and its test rejects."""
    if fitted.data.common is not None or not _rejects(fitted, factor_test):
        return None
    changes, reason = factor_remedy(fitted)
    return Step(
        "unobserved common factors, which the factor test finds",
        {"factors": "auto"} if changes else {},
        reason,
        "Factors come with unit and period effects.",
    )


def time_lag_step(fitted: Fitted) -> Step | None:
    """Return the step that adds time lags, if last period's x helps to predict y."""
    if not _rejects(fitted, dynamics_test):
        return None
    changes, reason = time_lag_remedy(fitted)
    return Step(
        "a y that depends on its own past, since last period's x predicts it",
        changes,
        reason,
        "The slopes and rho are now short-run effects, and "
        "impacts(horizon='long') gives the long run.",
    )
