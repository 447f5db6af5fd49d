"""Last period's y, Wy and z, from a new y, new weights or a new z."""

from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._inputs.panel.timeline import Timeline
from ..._inputs.prepare import Prepared
from ..._inputs.weights.read_weights import read_beside, read_weights
from ..._inputs.weights.several import Named
from ..._linalg.operator import Operator
from ...exceptions import FormulaWarning
from .new_rows import Rows, new_matrices
from .new_variables import Variables, differs


def _observed_y(variables: Variables, before: Array) -> Array:
    """On all the rows given to the fit; NaN where it has kept no value."""
    prepared = variables.prepared
    if variables.design is not None:
        fitted = variables.design.fitted["y"].data
        return variables.design.columns("y", fitted).to_numpy(float)[:, 0]
    y = np.full(len(prepared.given.ids), np.nan)
    y[before[before >= 0]] = prepared.data.time_lags.values[before >= 0, 0]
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


def _lag_of_y(
    prepared: Prepared, fitted: Operator, new: Named | None, y: Array
) -> Array:
    """Wy on all the rows given to the fit; NaN in a first period that W leaves out."""
    if new is not None and _has_first_period(prepared, new):
        return np.asarray(read_beside(new.weights, prepared.given, new.role)[0] @ y)
    matrix = fitted.sparse
    if new is not None:
        matrix = read_beside(new.weights, prepared.units, new.role)[0]
    wy = np.full(len(y), np.nan)
    wy[prepared.rows] = matrix @ y[prepared.rows]
    return wy


def _has_first_period(prepared: Prepared, new: Named) -> bool:
    return len(read_weights(new.weights, new.role)[1]) > prepared.data.n


def read_time_lags(variables: Variables, rows: Rows) -> Array:
    """Their columns on the predicted rows; none without `time_lag`."""
    data = variables.prepared.data
    if data.past is None:
        return np.empty((len(rows.predicted), 0))
    of_y, of_z = np.split(data.time_lags.values, [1 + len(data.ws)], axis=1)
    lags = np.hstack([_of_y(variables, rows, of_y), _of_z(variables, rows, of_z)])
    # A row with no previous period has its lags in its own effect.
    lags[data.past.lacks_lags] = 0.0
    return rows.as_fitted(lags)


def _of_z(variables: Variables, rows: Rows, fitted: Array) -> Array:
    """Last period's z, on the fitted rows. As fitted where none is passed."""
    if not fitted.size or (
        variables.argument("z") is None and variables.gathered("z", rows) is None
    ):
        return fitted
    given = variables.prepared.given.ids
    z = np.full((len(given), fitted.shape[1]), np.nan)
    every_row = replace(rows, predicted=np.arange(rows.n))
    z[rows.among_given] = variables.values("z", every_row)
    lags = z[Timeline.of(given).before]
    return np.where(np.isnan(lags), fitted, lags)


def _of_y(variables: Variables, rows: Rows, fitted_lags: Array) -> Array:
    """Last period's y and each Wy, on the fitted rows."""
    prepared = variables.prepared
    data = prepared.data
    w = variables.arguments.w
    new_y = _new_y(variables, rows)
    if w is None and new_y is None:
        return fitted_lags

    before = Timeline.of(prepared.given.ids).before
    observed = _observed_y(variables, before)
    y = observed if new_y is None else new_y
    matrices = [] if w is None else new_matrices(prepared, w)
    lags_of_y = [
        _lag_of_y(prepared, fitted, new, y)
        for fitted, new in zip_longest(data.ws, matrices)
    ]
    lags = np.column_stack([y, *lags_of_y])[before]
    unknown = np.isnan(lags) & (before >= 0)[:, None]
    first_period = np.delete(np.arange(len(y)), prepared.rows)
    first_moved = new_y is not None and differs(y[first_period], observed[first_period])
    if first_moved and unknown.any():
        raise ValueError(
            f"{data.name_y} has changed in the first period, whose weights the fit "
            "does not keep. Pass w too, for every period."
        )
    lacks_y = np.isnan(y).any() and unknown.any()
    if lacks_y and any(_has_first_period(prepared, each) for each in matrices):
        text = (
            "The fit does not keep the y of units that left after the first period, so "
            "their neighbours' time lag of Wy is as fitted. Use from_formula."
        )
        warn([(FormulaWarning, text)])
    return np.where(unknown, fitted_lags, lags)
