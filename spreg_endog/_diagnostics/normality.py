"""This module tests whether the errors are normal."""

from types import SimpleNamespace

import numpy as np
from spreg.diagnostics import jarque_bera

from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, zero_test
from .record import Check, Diagnostic, Problem


def standardised_residuals(data: Data, fit: Estimate) -> tuple[Array | slice, Array]:
    """Return the rows that have a residual, and the residuals at one variance."""
    if data.absorbed is None:
        return slice(None), fit.xi
    return data.absorbed.standardised(fit.xi)


def normality_test(fitted: Fitted) -> HypothesisTest:
    """Return Jarque and Bera's test that the sums of e^3 and of e^4 - 3 are zero.

    For residuals with correlations r, their variances are 6 sum r^3 and 24 sum r^4.
    """
    data, fit = fitted.data, fitted.estimate
    name = "Normality (Jarque-Bera)"
    null = "normal errors"
    e = standardised_residuals(data, fit)[1]
    e = ((e - e.mean()) / e.std())[:, None]
    if data.absorbed is None:
        statistic = jarque_bera(SimpleNamespace(u=e, n=len(e)))["jb"]
        return HypothesisTest(name, null, float(statistic), 2)
    ones = np.ones_like(e)
    moments = np.array([np.sum(e**3), np.sum(e**4 - 3)])
    variances = np.array(
        [
            6 * data.absorbed.correlated(ones, 3).sum(),
            24 * data.absorbed.correlated(ones, 4).sum(),
        ]
    )
    # The residuals of a group of two have no skew.
    varies = variances > 1e-9 * len(e)
    return zero_test(name, null, moments[varies], np.diag(variances[varies]))


def needs_independence(fitted: Fitted) -> str:
    """Return the objection to a test that takes the errors to be independent, or ""."""
    if not fitted.data.covariance.clusters:
        return ""
    return "such a test needs errors that are independent within the clusters."


def relies_on_normality(fitted: Fitted) -> bool:
    """Tell whether the standard errors are those of a normal likelihood."""
    return fitted.estimate.ml is not None and not fitted.data.covariance.robust


def _problem(fitted: Fitted) -> Problem | None:
    # The copula's control term is derived from normal errors.
    is_copula = fitted.family.control == "copula"
    if is_copula or relies_on_normality(fitted):
        return Problem("non-normal errors", biases=is_copula)
    return None


DIAGNOSTIC = Diagnostic([Check(normality_test, _problem, objection=needs_independence)])
