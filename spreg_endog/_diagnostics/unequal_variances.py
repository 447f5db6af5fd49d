"""This module tests for heteroskedasticity: errors whose variances differ."""

import numpy as np

from .._base.typing import Array
from .._data.data import Data
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError, zero_test
from .._linalg.basis import orthonormal
from .normality import (
    needs_independence,
    normality_test,
    relies_on_normality,
    standardised_residuals,
)
from .record import (
    Changes,
    Check,
    Diagnostic,
    Problem,
    Rival,
    Test,
    always,
    pvalues,
)
from .serial_correlation import clusters_by_unit, serial_test

KINDS = {"koenker": "Koenker", "breusch_pagan": "Breusch-Pagan", "white": "White"}
# White's test is refused if its products of regressors would have more entries.
_MOST_ENTRIES = 200_000_000


def _variance_depends_on(fitted: Fitted, kind: str) -> Array:
    """Return the columns on which the variance depends under the alternative."""
    data = fitted.data
    # Time lags hold past errors, so they stay out.
    x = data.unscaled.exogenous.values[:, data.intercept.k : data.time_places.start]
    if kind == "koenker":
        given = data.z if fitted.family.control else data.q
        # The variance of the scaled errors depends on the weights if those are wrong.
        of_weights = [] if data.weights is None else [np.log(data.weights)]
        return np.column_stack([x, given.values, *of_weights])
    if kind == "breusch_pagan":
        return x**2
    x = orthonormal(np.hstack([np.ones((data.n, 1)), x])).q
    left, right = np.triu_indices(x.shape[1])
    if len(left) * data.n > _MOST_ENTRIES or len(left) > 5 * data.n:
        raise ValueError(
            f"White's test would take {len(left)} products of the regressors, too many "
            "for these data. Use Koenker's."
        )
    return x[:, left] * x[:, right]


def heteroskedasticity_test(fitted: Fitted, kind: str = "koenker") -> HypothesisTest:
    """Test that B'(e^2 - mean e^2) is zero, for a basis B of some centred variables.

    The kinds "breusch_pagan" and "white" give spreg's numbers.
    """
    data, fit = fitted.data, fitted.estimate
    rows, e = standardised_residuals(data, fit)
    columns = np.hstack([np.ones((data.n, 1)), _variance_depends_on(fitted, kind)])
    basis = orthonormal(columns[rows]).q[:, 1:]
    if not basis.size:
        raise NotApplicableError("There is no variable for the variance to depend on.")
    if kind == "white" and basis.shape[1] > len(e) / 2:
        raise ValueError(
            f"White's test would fit {basis.shape[1]} products to {len(e)} rows. Use "
            "Koenker's."
        )
    if kind != "koenker":
        e = e - e.mean()
    squares = e**2 - np.mean(e**2)
    if kind == "koenker" and data.covariance.clusters:
        vm = _clustered_variance(data, rows, basis, squares)
    else:
        # Breusch and Pagan take the errors to be normal.
        is_normal = kind == "breusch_pagan"
        variance = 2 * np.mean(e**2) ** 2 if is_normal else np.mean(squares**2)
        # Residuals within a group are correlated, and so are their squares.
        image = basis if data.absorbed is None else data.absorbed.correlated(basis, 2)
        vm = variance * basis.T @ image
    name = f"Heteroskedasticity ({KINDS[kind]})"
    return zero_test(name, "equal variances", squares @ basis, vm)


def _clustered_variance(
    data: Data, rows: Array | slice, basis: Array, squares: Array
) -> Array:
    """Return s'Ks, where s holds each row's contribution to the score.

    The contributions are not centred. Squares are skewed, so a variance that was
    centred on the sample would reject too often.
    """
    contributions = np.zeros((data.n, basis.shape[1]))
    contributions[rows] = basis * squares[:, None]
    return np.asarray(sum(term.outer(contributions) for term in data.covariance.terms))


def breusch_pagan_test(fitted: Fitted) -> HypothesisTest:
    """Return Breusch and Pagan's test, which takes the errors to be normal."""
    return heteroskedasticity_test(fitted, "breusch_pagan")


def white_test(fitted: Fitted) -> HypothesisTest:
    """Return White's test, on the regressors with their squares and products."""
    return heteroskedasticity_test(fitted, "white")


def variance_remedy(fitted: Fitted) -> Changes:
    """Return the options that allow for unequal variances, if the model lacks them."""
    data, white = fitted.data, {"robust": "white"}
    if data.covariance.allows_unequal_variances or fitted.specification.refusal(white):
        return {}
    if data.absorbed is not None and data.df() <= data.n / 2:
        # The two residuals of a group of two cannot show two variances.
        return clusters_by_unit(fitted)
    return white


def _problem(fitted: Fitted) -> Problem | None:
    if fitted.data.covariance.allows_unequal_variances:
        return None
    if fitted.specification.refusal({"robust": "white"}):
        note = "This class assumes equal variances, and GS2SLS_Het does not."
        return Problem("heteroskedasticity", note=note)
    biases = fitted.has_rho and fitted.method.has_quadratic_moments
    return Problem("heteroskedasticity", biases)


def _evidence(fitted: Fitted, refit: Fitted) -> list[float]:
    tests: list[Test] = [serial_test]
    if not fitted.data.covariance.allows_unequal_variances:
        tests.append(heteroskedasticity_test)
    if relies_on_normality(fitted):
        tests.append(normality_test)
    return pvalues(fitted, *tests)


def _rival(fitted: Fitted) -> Rival:
    """Return the refit with robust standard errors: in a panel, clustered by unit."""
    clustered = clusters_by_unit(fitted)
    if clustered:
        return Rival("Clustered errors", clustered, _evidence)
    return Rival("Robust errors", variance_remedy(fitted), _evidence)


DIAGNOSTIC = Diagnostic(
    [
        Check(heteroskedasticity_test, _problem),
        # Heavy tails alone make this test reject, so Koenker's decides.
        Check(breusch_pagan_test, objection=needs_independence),
        Check(
            white_test,
            _problem,
            is_run=lambda fitted: bool(fitted.specification.arguments["white_test"]),
            is_free=always,
            objection=needs_independence,
        ),
    ],
    rival=_rival,
)
