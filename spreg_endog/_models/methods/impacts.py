"""This module holds a fitted model's public methods for impacts and predictions."""

from typing import Any

import pandas as pd

from ..._base import options
from ..._base.typing import Array
from ..._impacts import impact_frames as effects
from ..._impacts import long_run as over_time
from ..._impacts import missing
from ..._impacts import predict as prediction
from ..._impacts.direct_and_indirect import by_unit
from ..._impacts.shared import warn_of_fault
from ..._inputs.formula.read_formula import read_frame
from ..._inputs.option_limits import require_at_most
from ..._report.comparison.compared_fits import standard_errors_of
from ..._report.impacts_table import as_table
from ..._report.tables.export import Table
from .model import FittedModel, watched_method

# The longest path that impact_path computes.
MOST_PERIODS = 10_000


def _flagged(self: FittedModel, frame: pd.DataFrame) -> pd.DataFrame:
    """Return a frame of impacts, with a warning if the fit has a fault."""
    warn_of_fault(self._fitted, "these impacts")
    return frame


@watched_method
def impacts(
    self: FittedModel,
    level: float | None = None,
    *,
    method: str = "auto",
    horizon: str = "short",
) -> pd.DataFrame:
    """Return the average direct, indirect and total impacts, with standard errors.

    W, psi and the control terms are held fixed, also for a z that drives them.
    So are the other terms: the row of ``age`` leaves out that of ``age**2``.

    Parameters
    ----------
    level : float, optional
        Add ``_lower`` and ``_upper`` columns for this confidence level.
    method : {"auto", "exact", "approx"}
        "approx" uses stochastic trace estimation, with a fixed seed. "auto" does
        so, to within 0.02 standard errors, where exact traces would cost much more.
    horizon : {"short", "long"}
        With `time_lag` or ``lag()``, "short" is the impact within the period, and
        "long" is that of a lasting change once the process has settled.

    Returns
    -------
    DataFrame
        One row for each regressor. ``attrs["approximation_error"]`` is the standard
        error that estimated traces add to the direct and indirect impacts, or 0.
        ``attrs["note"]`` names any variable that is in several terms.
    """
    return _flagged(self, effects.average(self._fitted, level, method, horizon))


@watched_method
def marginal_impacts(
    self: FittedModel,
    level: float | None = None,
    *,
    method: str = "auto",
    horizon: str = "short",
) -> pd.DataFrame:
    """Return the average impacts of each variable of the data, through all its terms.

    Squares, logs, interactions, lags and regimes are followed, and so is the path
    from z through psi. A category's row is the switch to it from the first.
    W and the control terms are held fixed. Without a formula, each column is a
    variable.

    Parameters
    ----------
    level : float, optional
        Add intervals for this confidence level.
    method : {"auto", "exact", "approx"}
        As for :meth:`impacts`.
    horizon : {"short", "long"}
        With `time_lag` or ``lag()``, "short" is the impact within the period, and
        "long" is that of a lasting change once the process has settled.

    Returns
    -------
    DataFrame
        It has the columns of :meth:`impacts`. ``attrs["left_out"]`` names any
        variable that has no row, with the reason, and so does a warning.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> model = ML_Endog_W.from_formula("y ~ x + I(x**2)", s.to_frame(), s.w, z="z")
    >>> model.marginal_impacts().index.tolist()
    ['x']
    """
    return _flagged(self, effects.marginal(self._fitted, level, method, horizon))


@watched_method
def impact_path(
    self: FittedModel, periods: int = 20, level: float = 0.95
) -> pd.DataFrame:
    """Return the average impacts of a lasting change in each period, under `time_lag`.

    The change starts in period 0, and the path tends to the long-run impacts.

    Parameters
    ----------
    periods : int
        The last period of the path, at most 10,000.
    level : float
        The confidence level of the intervals.

    Returns
    -------
    DataFrame
        One row for each variable and period, with the columns of :meth:`impacts`.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.panel(49, 10, gamma=0.4, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb="unit", time_lag="system")
    >>> model.impact_path(5).loc["x"].index.tolist()
    [0, 1, 2, 3, 4, 5]
    """
    if self._fitted.outcome_lags:
        raise ValueError(
            "impact_path cannot follow lag() of y in a formula. Use "
            "impacts(horizon='long'), or time_lag=True in its place."
        )
    periods = options.count("periods", periods, 1)
    require_at_most("periods", periods, MOST_PERIODS)
    level = options.positive("level", level, 1)
    fitted = self._fitted.unscaled
    path = over_time.impact_path(fitted.data, fitted.estimate, periods, level)
    return _flagged(self, path)


@watched_method
def impacts_table(
    self: FittedModel, *, marginal: bool = False, horizon: str = "short"
) -> Table:
    """Return the impacts as a table for a paper, with stars and notes.

    Parameters
    ----------
    marginal : bool
        Show :meth:`marginal_impacts` in place of :meth:`impacts`.
    horizon : {"short", "long"}

    Returns
    -------
    Table
    """
    is_marginal = options.flag("marginal", marginal)
    compute = effects.marginal if is_marginal else effects.average
    frame = compute(self._fitted, None, "auto", horizon)
    return as_table(self._fitted, frame, standard_errors_of(self))


@watched_method
def unit_impacts(
    self: FittedModel,
    variable: str | None = None,
    level: float | None = None,
    *,
    horizon: str = "short",
) -> pd.DataFrame:
    """Return each unit's exact impacts, on the index of the data.

    Direct is the response to the unit's own x, total the response to a rise
    everywhere, and indirect their difference.

    Parameters
    ----------
    variable : str, optional
        By default all, with each column prefixed by its variable's name.
    level : float, optional
        Add intervals for this confidence level.
    horizon : {"short", "long"}
        With `time_lag` or ``lag()``, "short" is the impact within the period, and
        "long" is that of a lasting change once the process has settled.

    Returns
    -------
    DataFrame
        It has the columns of :meth:`impacts`.
    """
    fitted = self._fitted.unscaled
    fit = effects.at_horizon(fitted, horizon)
    return _flagged(self, by_unit(fitted, fit, variable, level))


@watched_method
def predict(
    self: FittedModel,
    x: Any = None,
    w: Any = None,
    *,
    z: Any = None,
    yend: Any = None,
    data: Any = None,
    ids: Any = None,
    regimes: Any = None,
) -> Array:
    """Predict y from the reduced form, with the control terms and the error at zero.

    It includes any fixed effects. Time lags are as observed, unless the new data
    hold another y or `w` is new. A model with time lags predicts only the periods
    that it was fitted to. To forecast, use :meth:`predict_missing`.

    Parameters
    ----------
    x, z, yend : array_like or DataFrame, optional
        New values, in the form given to the fit. Those left out stay as fitted.
        A formula's transforms and categories are applied to them.
    w : libpysal W, WSP or Graph, or scipy sparse matrix, optional
        New weights; for several matrices, a list or a dict. A new z does not
        rebuild them, and warns if it should have.
    data : DataFrame, optional
        For a model from a formula: new values of all its variables.
    ids : array_like or str, optional
        Each new row's id in the weights. By default the rows are matched by
        their index, or by the column that gave the fit its ids.
    regimes : array_like or str, optional
        Each new row's regime. By default it is read from the column or index
        level that gave the fit's, if the new data have that; else it is as fitted.

    Returns
    -------
    ndarray, n x 1
        The rows are in the order of the new data. Rows that the fit dropped are left
        out, unless `w` is passed for them too and the model has no lags in time.
    """
    if data is not None and (self._fitted.design is None or x is not None):
        raise ValueError("data replaces x, and only for a model from a formula.")
    frame = None if data is None else read_frame(data)
    values = {"data": frame, "x": x, "z": z, "yend": yend}
    return prediction.predict(self._fitted.unscaled, values, w, ids, regimes)[:, None]


@watched_method
def predict_missing(
    self: FittedModel,
    data: Any = None,
    w: Any = None,
    level: float = 0.95,
    *,
    y: Any = None,
    x: Any = None,
    z: Any = None,
    yend: Any = None,
    q: Any = None,
    m: Any = None,
    ids: Any = None,
    absorb: Any = None,
    regimes: Any = None,
    weights: Any = None,
) -> pd.DataFrame:
    """Predict the rows whose y is missing from the rows whose y is observed.

    This is the best linear prediction under the fitted model. Unlike :meth:`predict`,
    it uses the neighbours' observed y and the control terms. By default it predicts
    the rows that ``missing="drop"`` left out for their y, on the whole W. Under
    `time_lag` it forecasts: add the next periods as rows whose y is NaN.

    Parameters
    ----------
    data : DataFrame, optional
        For a model from a formula: the observed rows and the rows to predict, in
        which y is NaN. Fixed effects are estimated from its observed rows.
    w : libpysal W, WSP or Graph, or scipy sparse matrix, optional
        The weights of all those rows; by default, the weights given to the fit.
    level : float
        The probability with which each interval is to hold its row's y.
    y, x, z, yend, q : array_like or DataFrame, optional
        The same rows for a model from arrays, in the form given to the fit. A missing
        z is predicted from its own equation if the model is linear in z.
    m : libpysal W, WSP or Graph, or scipy sparse matrix, optional
        The error's weights on those rows, unless the fit's were W or "links".
    ids : array_like or str, optional
        Each row's id in the weights, as in :meth:`predict`.
    absorb, regimes, weights : array_like or str, optional
        These arguments for the new rows. They are not needed if the fit was given
        the names of columns or of index levels.

    Returns
    -------
    DataFrame
        One row for each missing y, with the columns ``prediction, std_err, lower,
        upper``. The standard error includes the row's own error, and the errors in
        the coefficients and the fixed effects. It takes the innovations to be
        independent with one variance, apart from `weights`, whatever `robust` is. A
        row that cannot be predicted is NaN, and a warning says why.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> table = s.to_frame()
    >>> model = ML_Endog_W.from_formula("y ~ x", table, s.w, z="z")
    >>> table.loc[[3, 7], "y"] = float("nan")
    >>> model.predict_missing(table).index.tolist()
    [3, 7]
    """
    if data is not None and self._fitted.design is None:
        raise ValueError("data is for a model from a formula. Pass y=, x= and so on.")
    passed = {"y": y, "x": x, "z": z, "yend": yend, "q": q, "w": w, "m": m, "ids": ids}
    passed |= {"absorb": absorb, "regimes": regimes, "weights": weights}
    passed["data"] = None if data is None else read_frame(data)
    return missing.predict_missing(self._fitted, passed, level)
