"""Last period's y and Wy, from a new y or new weights."""

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ...exceptions import FormulaWarning
from ..spatial import read_beside, read_weights
from ..time_lag import Timeline
from .rows import Rows, new_matrices
from .variables import Variables, differs


def _observed_y(variables: Variables, before: Array) -> Array:
    """On all the rows given to the fit; NaN where it has kept no value."""
    prepared = variables.prepared
    if variables.design is not None:
        fitted = variables.design.fitted["y"].data
        return variables.design.columns("y", fitted).to_numpy(float)[:, 0]
    y = np.full(len(prepared.given.ids), np.nan)
    y[before] = prepared.data.time_lags.values[:, 0]
    y[prepared.rows] = prepared.data.y
    return y


def _new_y(variables: Variables, rows: Rows) -> Array | None:
    """A formula's y on all the rows given to the fit. What is missing is as fitted."""
    design = variables.design
    if design is None or not variables.is_complete("y"):
        return None
    assert rows.among_given is not None
    fitted = design.fitted["y"].data
    passed = variables.gathered("y", rows)
    assert passed is not None
    passed = passed.set_axis(rows.among_given).dropna()
    if passed.empty:
        return None
    table = pd.concat([passed, fitted.drop(passed.index)]).sort_index()
    return design.rebuild("y", table).to_numpy(float)[:, 0]


def read_time_lags(variables: Variables, rows: Rows) -> Array:
    """Their two columns on the predicted rows; none without `time_lag`."""
    prepared = variables.prepared
    data = prepared.data
    if data.past is None:
        return np.empty((len(rows.predicted), 0))
    w = variables.arguments.w
    new_y = _new_y(variables, rows)
    if w is None and new_y is None:
        return rows.as_fitted(data.time_lags.values)

    before = Timeline.of(prepared.given.ids).before
    observed = _observed_y(variables, before)
    y = observed if new_y is None else new_y
    weights = None if w is None else new_matrices(prepared, w)[0].weights
    has_first_period = weights is not None and len(read_weights(weights)[1]) > data.n
    wy = np.full(len(y), np.nan)
    if has_first_period:
        wy = read_beside(weights, prepared.given, "w")[0] @ y
    elif weights is not None:
        wy[prepared.rows] = (
            read_beside(weights, prepared.units, "w")[0] @ y[prepared.rows]
        )
    else:
        wy[prepared.rows] = data.w.lag(y[prepared.rows])

    lags = np.column_stack([y, wy])[before]
    unknown = np.isnan(lags[:, 1])
    first_period = np.delete(np.arange(len(y)), prepared.rows)
    first_moved = new_y is not None and differs(y[first_period], observed[first_period])
    if first_moved and not has_first_period:
        raise ValueError(
            f"{data.name_y} has changed in the first period, whose weights the fit "
            "does not keep. Pass w too, for every period."
        )
    if has_first_period and unknown.any():
        text = (
            "The fit does not keep the y of units that left after the first period, so "
            "their neighbours' time lag of Wy is as fitted. Use from_formula."
        )
        warn([(FormulaWarning, text)])
    lags[unknown, 1] = data.time_lags.values[unknown, 1]
    return rows.as_fitted(lags)
