"""The common factor test: whether a Durbin model is only an error model.

    (I - rho W)(y - X beta) = C delta + xi

is the Durbin model with theta = -rho beta (Burridge 1981). The control terms belong to
the innovation, so they have no lag.
"""

import numpy as np

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.estimate import Estimate
from .._linalg.basis import orthonormal
from ..exceptions import SpecificationWarning
from .wald import HypothesisTest, NotApplicableError, joint_df, zero_test


def _require_durbin(data: Data, fit: Estimate) -> None:
    if not len(fit.theta) or not data.slx_lags:
        raise NotApplicableError(
            "The test is of a Durbin model, which has Wy and Wx. Pass slx_lags=1."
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


def _require_quadratic_moments(data: Data, fit: Estimate) -> None:
    """In an error model E[Wy] = W X beta, so only the errors' correlation gives rho."""
    kind = data.covariance
    if fit.ml is None and not isinstance(fit, GMMEstimate):
        raise NotApplicableError(
            "In an error model the lags of x are no instruments for Wy, so an IV fit "
            "has no rho to test with. Use a likelihood, or GM_Endog_W(method='gmm')."
        )
    if (
        not kind.independent
        and kind.without_correlated_pairs_or_none(data.w.matrix) is None
    ):
        raise NotApplicableError(
            "The clusters or the kernel already allow for correlation between nearly "
            "all linked units, so an error model leaves nothing to identify rho. "
            "Cluster by unit alone, or ask whether there is a lag at all with "
            "refit(slx_lags=0).lm_tests()['lag']."
        )


def _chains(data: Data) -> list[Array]:
    """For each lagged regressor, the places of its coefficient and of its lags'."""
    places = data.effects()[1].reshape(-1, 1 + data.slx_lags)
    chains = [row for row in places if (row >= 0).all()]
    if data.past is not None:
        # Last period's y, and its lag.
        chains.append(data.time_places.start + np.arange(2))
    return chains


def _require_exact_lags(data: Data, chains: list[Array]) -> None:
    """Each column of a chain must be W times the one before."""
    regressors = data.regressors
    for chain in chains:
        lags = data.w.lag(regressors.values[:, chain[:-1]])
        misses = data.within(lags - regressors.values[:, chain[1:]])
        if np.linalg.norm(misses) <= 1e-8 * np.linalg.norm(lags):
            continue
        cause = "W links units of different regimes, whose slopes differ"
        if chain[0] == data.time_places.start:
            cause = "W changes over time, and the time lag is by last period's"
        name, lag = (regressors.names[place] for place in chain[:2])
        raise NotApplicableError(
            f"This model holds no error model: {lag} is not W times {name}, since "
            f"{cause}."
        )


def _check_unlagged(data: Data, fit: Estimate, chains: list[Array]) -> None:
    """The other terms must span their own lags, as a trend or periods' dummies do."""
    unlagged = np.setdiff1d(np.arange(data.regressors.k), np.concatenate(chains))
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


def _joint_df(data: Data, fit: Estimate, chains: list[Array]) -> Array | float | None:
    """The restrictions are on the last lags, given the filtered regressors."""
    if fit.df is None:
        return None
    if len(chains) == 1:
        return fit.df[[*chains[0], fit.blocks.rho.start]]
    columns = data.regressors.values.copy()
    for chain in chains:
        columns[:, chain[:-1]] -= fit.rho * columns[:, chain[1:]]
    return joint_df(data, columns, np.array([chain[-1] for chain in chains]))


def comfac(data: Data, fit: Estimate) -> HypothesisTest:
    """Wald's test that I - rho W divides each regressor's polynomial in W.

    With p lags that is beta rho^p + theta_1 rho^(p-1) + ... + theta_p = 0.
    """
    _require_durbin(data, fit)
    chains = _chains(data)
    if not chains:
        raise NotApplicableError("No regressor has a spatial lag.")
    _require_exact_lags(data, chains)
    _require_quadratic_moments(data, fit)
    _check_unlagged(data, fit, chains)
    gaps = np.zeros(len(chains))
    slopes = np.zeros((len(chains), len(fit.betas)))
    for row, chain in enumerate(chains):
        polynomial = fit.betas[chain]
        gaps[row] = np.polyval(polynomial, fit.rho)
        slopes[row, chain] = fit.rho ** np.arange(len(chain))[::-1]
        slopes[row, fit.blocks.rho] = np.polyval(np.polyder(polynomial), fit.rho)
    null = "theta = -rho beta"
    if data.slx_lags > 1:
        null = "an error model with one lag of x fewer"
    df = _joint_df(data, fit, chains)
    return zero_test("Common factor (Wald)", null, gaps, slopes @ fit.vm @ slopes.T, df)
