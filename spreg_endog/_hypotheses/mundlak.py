"""Mundlak's (1978) test of fixed against random unit effects.

    effect_i = mean(x)_i pi + mean(q)_i pi_q + (W mean(x))_i pi_w + a_i

The model is fitted with those means in place of the unit effects, and pi = 0 is tested
with clustered errors, since a_i stays in the error. Wy is identified by the neighbours'
x, so their means are among the terms (Debarsy 2012). The means join z's equation too.
z's own mean is not tested: the control allows the error, a_i included, to be tied to z.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._covariance.kinds import Robust
from .._covariance.nested_effects import nested_groups, sparing
from .._data.columns import Columns, join
from .._data.data import Data
from .._data.panel import Absorbed
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._fit.fitted import Fitted
from .._inputs.rows.groups import Groups, absorbing, with_regimes
from .._linalg.basis import spanning
from .wald import HypothesisTest, NotApplicableError, joint_df, zero_test


def _units(fitted: Fitted) -> Array:
    """Each row's unit, if random effects are a possible model."""
    if fitted.panel is None:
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
    if isinstance(fitted.estimate, ManyIVEstimate):
        raise NotApplicableError(
            "The test needs errors clustered by unit, which GS2SLS_ManyIV does not "
            "have. Test the model as fitted by GS2SLS_Het."
        )
    return fitted.panel.unit


def _other_effects(data: Data, unit: Array) -> Absorbed | None:
    """The absorbed effects, but for those whose groups lie within units."""
    if data.absorbed is None:
        return None
    pairs = zip(data.absorbed.own.factors, data.absorbed.levels, strict=True)
    factors = [
        Groups(codes, levels, [])
        for codes, levels in pairs
        if not nested_groups(codes, unit).all()
    ]
    if not factors:
        return None
    if data.regimes is not None:
        factors = with_regimes(factors, data.regimes)
    return absorbing(factors, data.m if data.error_lag or data.z_lag else None)


def _clustered(data: Data, unit: Array, absorbed: Absorbed | None) -> Robust:
    """The model's ties, and with them every pair of one unit's rows."""
    kind = data.covariance
    ways = [way.codes for way in kind.clusters]
    if not any(nested_groups(unit, codes).all() for codes in ways):
        ways = [
            unit,
            *(codes for codes in ways if not nested_groups(codes, unit).all()),
        ]
    clustered = Robust.of(
        data.n,
        "cluster" if kind.kernel is None else "hac",
        ways,
        None if kind.kernel is None else kind.kernel.matrix,
        corrected=True,
        singletons=0 if absorbed is None else int(absorbed.singletons.sum()),
    )
    return clustered if absorbed is None else sparing(clustered, absorbed.own.factors)


def _pooled(data: Data, unit: Array) -> Data:
    absorbed = _other_effects(data, unit)
    has_constant = data.constant or data.absorbed is not None
    return replace(
        data,
        absorbed=absorbed,
        constant=has_constant and absorbed is None,
        covariance=_clustered(data, unit, absorbed),
    )


def _means(columns: Columns, unit: Array) -> Columns:
    values = np.empty(columns.values.shape)
    for j, column in enumerate(columns.values.T):
        values[:, j] = (np.bincount(unit, column) / np.bincount(unit))[unit]
    return Columns(values, tuple(f"mean_{name}" for name in columns.names))


def _new(data: Data, known: list[Columns], columns: Columns) -> Array:
    """A mask of the columns that add to the `known` ones and to a constant."""
    ones = Columns(np.ones((data.n, 1)), ("",))
    together = join([ones, *known, columns])
    kept = spanning(data.within(together.values))
    return np.isin(np.arange(together.k - columns.k, together.k), kept)


def _with_means(data: Data, unit: Array, has_lag: bool) -> Data:
    """The means as more columns of x. One that repeats others is left out."""
    known = [data.x, data.q, *data.x.take(data.lagged).lags(data.w, data.slx_lags)]
    means = _means(join([data.x, data.q]), unit)
    is_new = _new(data, known, means)
    if not is_new.any():
        raise NotApplicableError(
            "No regressor varies both within units and between them, so their means "
            "add nothing to test."
        )
    is_lagged = (np.arange(means.k) < data.x.k)[is_new] & has_lag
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
    fit = fitted.estimate
    if not isinstance(fit, CopulaEstimate):
        return fitted.method.estimator(data)
    # The copula names its columns of x, and the means must be among them.
    inside = np.append(fit.inside, np.ones(data.x.k - len(fit.inside), bool))
    estimator: Callable[..., Estimate] = fitted.method.estimator
    return estimator(data, inside=inside)


def mundlak(fitted: Fitted) -> HypothesisTest:
    """Wald's test of the means' coefficients, by the model's own estimator."""
    unit = _units(fitted)
    original = fitted.data
    has_lag = fitted.has_rho or original.slx_lags > 0
    data = _with_means(_pooled(original, unit), unit, has_lag)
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
