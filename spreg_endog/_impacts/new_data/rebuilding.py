"""This module rebuilds a fit's `Data` with new values of x, z, y or W.

`Data` computes the spatial lags, the terms in z and the time lags from its fields, so
a prediction, a scenario and a bootstrap draw get them by the same code as the fit. Only
the time lags of the second period need care, since the first period is not in `Data`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Columns, Data, join
from ..._inputs.prepare import Prepared
from ..._inputs.rows.read_columns import read_table
from ..._inputs.weights.read_weights import place_beside, read_weights
from ..._linalg.operator import Operator
from ...exceptions import FormulaWarning
from .new_values import ChangedColumns, NewValues
from .new_weights import named_matrices


def with_matrices(data: Data, matrices: Sequence[Operator]) -> Data:
    """Return the data with these lag matrices. Instruments follow W if they did."""
    if tuple(matrices) == data.ws:
        return data
    w, *further = matrices
    w_iv = w if data.w_iv is data.w else data.w_iv
    return replace(data, w=w, further_w=tuple(further), w_iv=w_iv)


def with_variables(prepared: Prepared, x: ChangedColumns, z: ChangedColumns) -> Data:
    """Return the fit's data with a new x and z, and with y as it was observed.

    If the rows are not as many as the fit's, y is zero. It is then in no regressor.
    """
    data = prepared.data
    data = replace(
        data,
        y=data.y if len(x.new) == data.n else np.zeros(len(x.new)),
        x=Columns(x.new, data.x.names),
        z=Columns(z.new, data.z.names),
        # A column of x that is now constant keeps its spatial lag.
        slx_vars=data.lagged,
    )
    if not data.n_time_lagged_z:
        return data
    first = np.full((len(prepared.given.ids), data.time_lags.k), np.nan)
    first[np.delete(np.arange(len(first)), prepared.rows), -data.z.k :] = z.earlier
    return _with_first_period(prepared, data, first)


def _with_first_period(prepared: Prepared, data: Data, first: Array) -> Data:
    """Return the data with other time lags in the second period.

    `first` has a row for each row given to the fit, and a column for each time lag.
    Only its rows of the first period are read, and NaN leaves a value as fitted.
    """
    past = data.past
    assert past is not None
    assert prepared.timeline is not None
    lags = first[prepared.timeline.before]
    is_new = ~np.isnan(lags) & ((past.previous < 0) & ~past.lacks_lags)[:, None]
    return replace(
        data, past=replace(past, initial=np.where(is_new, lags, past.initial))
    )


def with_lagged_y(new: NewValues, data: Data, w: Any) -> Data:
    """Return the data whose time lags follow any new y, and any new `w`.

    `w` is the user's argument. If it leaves out the first period, the fit's weights lag
    that period's y.
    """
    prepared, design = new.fitted.prepared, new.fitted.design
    given = new.fitted.complete.arguments
    if data.past is None:
        return data
    if design is None and new.has_other_values(data.name_y, data.y):
        text = (
            f"The new data's column for {data.name_y} differs from the fit's y, but "
            "the time lags are as fitted. To change them, use from_formula and pass "
            "data=."
        )
        warn([(FormulaWarning, text)])
    variables = new.variables("y")
    if w is None and variables is None:
        return data
    y = given["y"]
    if design is not None and variables is not None:
        y = design.rebuild("y", variables)
    y = read_table(y, "y", "y").columns.values[:, 0]
    first = np.full((len(y), data.time_lags.k), np.nan)
    first[:, 0] = y
    old = named_matrices(prepared, given["w"])
    for j, each in enumerate(old if w is None else named_matrices(prepared, w)):
        has_first_period = len(read_weights(each.weights, each.role)[1]) > data.n
        weights = each.weights if has_first_period else old[j].weights
        first[:, 1 + j] = place_beside(weights, prepared.given, each.role).matrix @ y
    return _with_first_period(prepared, replace(data, y=y[prepared.rows]), first)


def check_lag_columns(new: NewValues, data: Data) -> None:
    """Warn of a passed column that is named like a lag, but has other values.

    The model makes its own lags from the rebuilt `data`, so it reads no such column.
    """

    def lags_of(each: Data) -> Columns:
        of_x = each.x.take(each.lagged).every_lag(each.w, each.slx_lags)
        return join([each.time_lags, *of_x])

    if not any(argument.is_shared for argument in new.arguments.values()):
        return
    lags = lags_of(data)
    for j, name in enumerate(lags.names):
        if name in data.x.names or not new.has_other_values(name, lags.values[:, j]):
            continue
        old = lags_of(new.fitted.data).values[:, j]
        if new.other_units is not None or new.has_other_values(name, old):
            text = (
                f"The new data's column {name} was not read, since the model makes "
                "that lag itself. Change the variable that is lagged, or w."
            )
            warn([(FormulaWarning, text)])
