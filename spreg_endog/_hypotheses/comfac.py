"""This module tests the common factor restriction of a Durbin model.

The spatial error model

    (I - rho W)(y - X beta) = C delta + xi

is the Durbin model with theta = -rho beta (Burridge 1981). The control terms C belong
to the innovation, so they have no spatial lag.
"""

import numpy as np

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._linalg.basis import orthonormal
from ..exceptions import SpecificationWarning
from .lagrange import covers_links
from .wald import HypothesisTest, NotApplicableError, joint_df, zero_test


def _require_durbin(data: Data, fit: Estimate) -> None:
    """Refuse a model that is not a Durbin model with one rho and one matrix."""
    if not len(fit.theta) or not data.slx_lags:
        raise NotApplicableError(
            "The test is of a Durbin model, which has Wy and Wx. Pass slx_lags=1, "
            "and leave lag_y on."
        )
    if fit.psi_varies:
        raise NotApplicableError(
            "A psi that varies by unit would need each theta to vary with it, so this "
            "model holds no error model. Test the Durbin model of ML_Endog_W."
        )
    if data.further_w:
        raise NotApplicableError(
            "x is lagged by the first matrix only, so a model with several holds no "
            "error model."
        )


def _require_quadratic_moments(fitted: Fitted) -> None:
    """Refuse a fit in which nothing identifies rho under the null hypothesis.

    In an error model E[Wy] = W X beta, so only the errors' correlation identifies rho.
    """
    if not fitted.method.has_quadratic_moments:
        raise NotApplicableError(
            "In an error model the lags of x are no instruments for Wy, so an IV fit "
            "has no rho to test with. Use a likelihood, or GM_Endog_W(method='gmm')."
        )
    if covers_links(fitted.data, fitted.data.w):
        raise NotApplicableError(
            "The clusters or the kernel already allow for correlation between nearly "
            "all linked units, so an error model leaves nothing to identify rho. "
            "Cluster by unit alone, or ask whether there is a lag at all with "
            "refit(slx_lags=0).lm_tests()['lag']."
        )


def _lag_places(data: Data) -> list[Array]:
    """Return the positions of each lagged regressor and of its spatial lags."""
    places = data.effects()[1].reshape(-1, 1 + data.slx_lags)
    lag_places = [row for row in places if (row >= 0).all()]
    if data.past is not None:
        # Last period's y has a spatial lag too.
        lag_places.append(data.time_places.start + np.arange(2))
    return lag_places


def _require_exact_lags(data: Data, lag_places: list[Array]) -> None:
    """Refuse a model in which some spatial lag is not W times the previous one."""
    regressors = data.regressors
    for places in lag_places:
        lags = data.w.lag(regressors.values[:, places[:-1]])
        misses = data.within(lags - regressors.values[:, places[1:]])
        if np.linalg.norm(misses) <= 1e-8 * np.linalg.norm(lags):
            continue
        cause = "W links units of different regimes, whose slopes differ"
        if places[0] == data.time_places.start:
            cause = "W changes over time, and the time lag is by last period's"
        name, lag = (regressors.names[place] for place in places[:2])
        raise NotApplicableError(
            f"This model holds no error model: {lag} is not W times {name}, since "
            f"{cause}."
        )


def _check_unlagged(data: Data, fit: Estimate, lag_places: list[Array]) -> None:
    """Check that the spatial lags of the other terms are in the model already.

    That holds for a trend, or for the periods' dummies. A regressor for which it fails
    is refused. The constant or the fixed effects only cause a warning.
    """
    unlagged = np.setdiff1d(np.arange(data.regressors.k), np.concatenate(lag_places))
    columns = data.regressors.take(unlagged)
    effects = fit.u - data.net_of_effects(fit.u)
    lags = data.w.lag(np.column_stack([columns.values, effects]))
    beyond = orthonormal(data.within(columns.values)).residual(data.within(lags))
    lacks_lag = np.linalg.norm(beyond, axis=0) > 1e-7 * np.linalg.norm(lags, axis=0)
    is_constant = np.isin(unlagged, data.effects()[1][:, : data.intercept.k, 0])
    names = columns.take(lacks_lag[:-1] & ~is_constant).names
    if names:
        raise NotApplicableError(
            f"This model holds no error model, since {list(names)} have no spatial "
            "lag. Lag every regressor, or test some with wald_test('W_x = -rho * x')."
        )
    if lacks_lag.any():
        text = (
            "The Durbin model lacks W times the constant or the fixed effects, since W "
            "changes over time or its rows have unequal sums. So the null is an error "
            "model in which those spill over with the error. To test the usual one, "
            "fit with m and use wald_test on rho and the lags of x."
        )
        warn([(SpecificationWarning, text)])


def _joint_df(
    data: Data, fit: Estimate, lag_places: list[Array]
) -> Array | float | None:
    """Return the degrees of freedom of the test, or None if it is chi-squared.

    Given the spatially filtered regressors, the restrictions are on the last lags.
    """
    if fit.df is None:
        return None
    if len(lag_places) == 1:
        return fit.df[[*lag_places[0], fit.blocks.rho.start]]
    columns = data.regressors.values.copy()
    for places in lag_places:
        columns[:, places[:-1]] -= fit.rho * columns[:, places[1:]]
    return joint_df(data, columns, np.array([places[-1] for places in lag_places]))


def comfac(fitted: Fitted) -> HypothesisTest:
    """Return Wald's test that I - rho W divides each regressor's polynomial in W.

    With p lags that is beta rho^p + theta_1 rho^(p-1) + ... + theta_p = 0.
    """
    data, fit = fitted.data, fitted.estimate
    _require_durbin(data, fit)
    lag_places = _lag_places(data)
    if not lag_places:
        raise NotApplicableError("No regressor has a spatial lag.")
    _require_exact_lags(data, lag_places)
    _require_quadratic_moments(fitted)
    _check_unlagged(data, fit, lag_places)
    distances = np.zeros(len(lag_places))
    jacobian = np.zeros((len(lag_places), len(fit.betas)))
    for row, places in enumerate(lag_places):
        polynomial = fit.betas[places]
        distances[row] = np.polyval(polynomial, fit.rho)
        jacobian[row, places] = fit.rho ** np.arange(len(places))[::-1]
        jacobian[row, fit.blocks.rho] = np.polyval(np.polyder(polynomial), fit.rho)
    null = "theta = -rho beta"
    if data.slx_lags > 1:
        null = "an error model with one lag of x fewer"
    df = _joint_df(data, fit, lag_places)
    return zero_test(
        "Common factor (Wald)", null, distances, jacobian @ fit.vm @ jacobian.T, df
    )
