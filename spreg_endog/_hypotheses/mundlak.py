"""This module holds Mundlak's (1978) test of fixed against random unit effects.

    effect_i = mean(x)_i pi + mean(q)_i pi_q + (W mean(x))_i pi_w + a_i

The model is fitted with those means in place of the unit effects. Since a_i stays in
the error, pi = 0 is tested with errors that are clustered by unit. The spatially lagged
regressors identify the coefficient on Wy, so the lags of x's means are among the terms
(Debarsy 2012). The means join z's equation too. z's own mean is not tested, because the
control already lets the error, a_i included, be correlated with z.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from .._base.typing import Array
from .._covariance.kinds import Robust
from .._covariance.nested_effects import with_nested_effects
from .._data.columns import Columns, join
from .._data.data import Data
from .._data.panel import Absorbed
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._inputs.panel.timeline import Timeline
from .._inputs.rows.groups import Groups, absorbing, with_regimes
from .._inputs.rows.labels import lies_within
from .._linalg.basis import spanning
from .._projection.effects import Projection
from .wald import HypothesisTest, NotApplicableError, joint_df, zero_test


def _timeline(fitted: Fitted) -> Timeline:
    """Return the panel's timeline, if the model could have random effects."""
    if fitted.prepared.timeline is None:
        raise NotApplicableError(
            "The test needs a panel: rows with (unit, period) ids, and weights that "
            "link rows of one period, as from panel_weights."
        )
    if fitted.data.past is not None:
        raise NotApplicableError(
            "Last period's y holds the unit's effect, so with time lags the effects "
            "are never independent of the regressors. Absorb them."
        )
    if fitted.data.common is not None:
        raise NotApplicableError(
            "The loadings on common factors are fixed effects too, and are found net "
            "of the units' effects. Test the model with factors=0."
        )
    if fitted.specification.refusal({"robust": "cluster"}):
        raise NotApplicableError(
            f"The test needs errors clustered by unit, which {fitted.family.name} does "
            "not have. Test the model as fitted by GS2SLS_Het."
        )
    return fitted.prepared.timeline


def _other_effects(data: Data, unit: Array) -> Absorbed | None:
    """Return the absorbed effects, without those whose groups lie within units."""
    if data.absorbed is None:
        return None
    pairs = zip(data.absorbed.own.factors, data.absorbed.levels, strict=True)
    factors = [
        Groups(codes, levels, [])
        for codes, levels in pairs
        if not lies_within(codes, unit)
    ]
    if not factors:
        return None
    if data.regimes is not None:
        factors = with_regimes(factors, data.regimes)
    m = data.m if data.error_lag or data.z_lag else None
    return absorbing(factors, m, data.absorbed.own.scale)


def _clustered(data: Data, unit: Array, absorbed: Absorbed | None) -> Robust:
    """Return the model's covariance, extended so that it clusters by unit too."""
    kind = data.covariance
    ways = [way.codes for way in kind.clusters]
    if not any(lies_within(unit, codes) for codes in ways):
        ways = [unit, *(codes for codes in ways if not lies_within(codes, unit))]
    clustered = Robust.of(
        data.n,
        "cluster" if kind.kernel is None else "hac",
        ways,
        None if kind.kernel is None else kind.kernel.matrix,
        corrected=True,
        singletons=0 if absorbed is None else int(absorbed.singletons.sum()),
    )
    if absorbed is None:
        return clustered
    return with_nested_effects(clustered, absorbed.own.factors)


def _pooled(data: Data, unit: Array) -> Data:
    """Return the data without their unit effects, and with clusters by unit."""
    absorbed = _other_effects(data, unit)
    has_constant = data.constant or data.absorbed is not None
    return replace(
        data,
        absorbed=absorbed,
        constant=has_constant and absorbed is None,
        covariance=_clustered(data, unit, absorbed),
    )


def _means(columns: Columns, unit: Array) -> Columns:
    """Return the columns with each value replaced by its unit's mean."""
    values = pd.DataFrame(columns.values).groupby(unit).transform("mean").to_numpy()
    return Columns(values, tuple(f"mean_{name}" for name in columns.names))


def _new(data: Data, known: list[Columns], columns: Columns) -> Array:
    """Return a mask of the columns that add to the `known` ones and to a constant."""
    ones = Columns(np.ones((data.n, 1)), ("",))
    together = join([ones, *known, columns])
    kept = spanning(data.within(together.values))
    return np.isin(np.arange(together.k - columns.k, together.k), kept)


def _with_means(data: Data, timeline: Timeline, has_lag: bool) -> Data:
    """Return the data with the units' means as further columns of x.

    A mean that is collinear with other columns is left out. So is the mean of a
    variable that is the same for all units in each period, such as a year's dummy or a
    trend. That mean would only say in which periods a unit is missing.
    """
    known = [data.x, data.q, *data.x.take(data.lagged).lags(data.w, data.slx_lags)]
    variables = join([data.x, data.q])
    within_periods = Projection([timeline.period])(variables.values)
    differs_by_unit = np.flatnonzero(within_periods.any(axis=0))
    means = _means(variables.take(differs_by_unit), timeline.unit)
    is_new = _new(data, known, means)
    if not is_new.any():
        raise NotApplicableError(
            "No regressor varies both within units and between them, so their means "
            "add nothing to test."
        )
    is_lagged = (differs_by_unit < data.x.k)[is_new] & has_lag
    means = means.take(is_new)
    lags = Columns(data.w.lag(means.values) * is_lagged, means.names)
    is_lagged &= _new(data, [*known, means], lags)
    lagged_x = data.lagged if data.slx_lags else np.zeros(data.x.k, bool)
    return replace(
        data,
        x=join([data.x, means]),
        slx_lags=max(data.slx_lags, int(is_lagged.any())),
        slx_vars=np.append(lagged_x, is_lagged),
    )


def _refit(fitted: Fitted, data: Data) -> Estimate:
    """Return the estimate on the pooled data, by the model's own estimator."""
    fit = fitted.estimate
    if fit.copula is None:
        return fitted.method.estimator(data)
    # The copula names its columns of x, and the means must be among them.
    inside = np.append(
        fit.copula.inside, np.ones(data.x.k - len(fit.copula.inside), bool)
    )
    estimator: Callable[..., Estimate] = fitted.method.estimator
    return estimator(data, inside=inside)


def mundlak(fitted: Fitted) -> HypothesisTest:
    """Return Wald's test that the coefficients on the units' means are zero."""
    timeline = _timeline(fitted)
    original = fitted.data
    has_lag = fitted.has_rho or original.slx_lags > 0
    data = _with_means(_pooled(original.unscaled, timeline.unit), timeline, has_lag)
    data = data.scaled_by(original.scale)
    data.require_rows(data.regressors.k + 1)
    first = data.intercept.k
    places = data.effects()[1][:, first + original.x.k : first + data.x.k]
    tested = places[places >= 0]
    df = joint_df(data, data.regressors.values, tested)
    fit = _refit(fitted, data)
    if not fit.converged:
        raise ValueError(
            "The pooled model with the units' means did not converge. Try the test on "
            "a fit without m, or on one by GM_Endog_W(method='2siv')."
        )
    name = "Fixed against random effects (Mundlak)"
    null = "the unit effects are uncorrelated with the regressors"
    return zero_test(name, null, fit.betas[tested], fit.vm[np.ix_(tested, tested)], df)
