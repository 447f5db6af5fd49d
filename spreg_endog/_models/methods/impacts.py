"""A fitted model's impacts and predictions."""

from typing import Any

import pandas as pd

from ..._base import options
from ..._base.typing import Array
from ..._impacts import impact_frames as effects
from ..._impacts import long_run as over_time
from ..._impacts import predict as prediction
from ..._inputs.formula.read_formula import read_frame
from ..._report.comparison.compared_fits import standard_errors_of
from ..._report.impacts_table import as_table
from ..._report.tables.export import Table
from .model import FittedModel, watched_method


@watched_method
def impacts(
    self: FittedModel,
    level: float | None = None,
    *,
    method: str = "auto",
    horizon: str = "short",
) -> pd.DataFrame:
    """Average direct, indirect and total impacts, with their standard errors.

    W, psi and the control terms are held fixed, also for a z that drives them.
    So are the other terms: the row of ``age`` leaves out that of ``age**2``.

    Parameters
    ----------
    level : float, optional
        Add ``_lower`` and ``_upper`` columns for this confidence level.
    method : {"auto", "exact", "approx"}
        "approx" uses seeded probes. "auto" does so, to within 0.02 standard
        errors, where exact factors would cost much more.
    horizon : {"short", "long"}
        With `time_lag`: within the period, or once a lasting change has settled.

    Returns
    -------
    DataFrame
        By variable. ``attrs["approximation_error"]`` is the standard error
        that probes add to the direct and indirect impacts; 0 if exact.
        ``attrs["note"]`` names any variable that is in several terms.
    """
    return effects.average(self._fitted, level, method, horizon)


@watched_method
def marginal_impacts(
    self: FittedModel,
    level: float | None = None,
    *,
    method: str = "auto",
    horizon: str = "short",
) -> pd.DataFrame:
    """Average impacts of each variable of the data, through all its terms.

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
        With `time_lag`: within the period, or once a lasting change has settled.

    Returns
    -------
    DataFrame
        With the columns of :meth:`impacts`. ``attrs["left_out"]`` names any
        variable that has no row, with the reason, and so does a warning.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> model = ML_Endog_W.from_formula("y ~ x + I(x**2)", s.to_frame(), s.w, z="z")
    >>> model.marginal_impacts().index.tolist()
    ['x']
    """
    return effects.marginal(self._fitted, level, method, horizon)


@watched_method
def impact_path(
    self: FittedModel, periods: int = 20, level: float = 0.95
) -> pd.DataFrame:
    """With `time_lag`: the average impacts of a lasting change, period by period.

    The change starts in period 0, and the path tends to the long-run impacts.

    Parameters
    ----------
    periods : int
    level : float
        Of the intervals.

    Returns
    -------
    DataFrame
        By variable and period, with the columns of :meth:`impacts`.

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp
    >>> s = dgp.panel(49, 10, gamma=0.4, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb="unit", time_lag="system")
    >>> model.impact_path(5).loc["x"].index.tolist()
    [0, 1, 2, 3, 4, 5]
    """
    level = options.positive("level", level, 1)
    return over_time.impact_path(self._data, self._fit, periods, level)


def impacts_table(
    self: FittedModel, *, marginal: bool = False, horizon: str = "short"
) -> Table:
    """The impacts as a table for a paper, with stars and notes.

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
    compute = marginal_impacts if is_marginal else impacts
    frame = compute(self, horizon=horizon)
    return as_table(self._fitted, frame, standard_errors_of(self))


@watched_method
def unit_impacts(
    self: FittedModel,
    variable: str | None = None,
    level: float | None = None,
    *,
    horizon: str = "short",
) -> pd.DataFrame:
    """Each unit's exact impacts, on the data's index.

    Direct is the response to the unit's own x, total the response to a rise
    everywhere, and indirect their difference.

    Parameters
    ----------
    variable : str, optional
        By default all, with each column prefixed by its variable's name.
    level : float, optional
        Add intervals for this confidence level.
    horizon : {"short", "long"}
        With `time_lag`: within the period, or once a lasting change has settled.

    Returns
    -------
    DataFrame
        With the columns of :meth:`impacts`.
    """
    return effects.by_unit(self._fitted, variable, level, horizon)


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
    """The reduced form, with the control terms and the error at zero.

    It includes any fixed effects. Time lags are as observed, unless the new data
    hold another y or `w` is new.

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
        In the order of the new data.
    """
    new = {"x": x, "z": z, "yend": yend}
    if data is not None and (self._fitted.design is None or x is not None):
        raise ValueError("data replaces x, and only for a model from a formula.")
    frame = None if data is None else read_frame(data)
    return prediction.predict(
        self._fitted.prepared,
        self._fit,
        self._fitted.design,
        new,
        frame,
        w,
        ids,
        regimes,
    )[:, None]
