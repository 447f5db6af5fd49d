"""This module returns a fit's impacts, with notes that say what each row holds fixed.

It raises no warning of a fault in the fit. The summary and the tables show that
themselves, and the public methods warn of it.
"""

import numpy as np
import pandas as pd

from .._base import options
from .._base.notes import warn
from .._base.typing import Array
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from ..exceptions import FormulaWarning
from . import direct_and_indirect as impacts
from .column_changes import column_changes
from .long_run import long_run
from .marginal import marginal_impacts
from .shared import coefficient_places

_METHODS = ("auto", "exact", "approx")


def _places_of_outcome_lags(fitted: Fitted) -> Array:
    """Return the argument `lags` of `long_run`, or refuse any that it cannot take."""
    data, lags = fitted.data, []
    places = coefficient_places(data)
    for name, k in fitted.outcome_lags.items():
        row = places.get(name, np.empty(0, int))
        orders = np.flatnonzero(row >= 0)
        is_linear = k and len(row) and orders.max() <= min(data.slx_lags, 1)
        if (
            not is_linear
            or data.n_time_lagged_z
            or (name in data.z.names and data.z_terms.k)
        ):
            raise ValueError(
                f"The long run cannot follow the term {name}. It takes a lag of the "
                f"outcome itself, lag({data.name_y}, k), as a regressor with one slope "
                "for all rows and at most one spatial lag. It takes no such "
                "term under time_lag='system'."
            )
        lags += [(k, order, row[order]) for order in orders]
    return np.array(lags, int).reshape(-1, 3).T


def at_horizon(fitted: Fitted, horizon: str) -> Estimate:
    """Return the estimate itself for the short run, or its long-run counterpart."""
    if options.choice("horizon", horizon, ("short", "long")) == "short":
        return fitted.estimate
    if not fitted.is_dynamic:
        raise ValueError("Only a model with time_lag or with lag() has a long run.")
    return long_run(fitted.data, fitted.estimate, _places_of_outcome_lags(fitted))


def _held_fixed(fitted: Fitted) -> str:
    """Write the note that says what the rows of `impacts()` hold fixed."""
    data = fitted.data
    text = "Each row holds W, the spatial coefficients and the other terms fixed."
    if fitted.family.control is not None and data.z_in_x:
        text += " For z it is the effect as a regressor, not through W or psi."
    elif data.slx_z:
        text += " For z it is the effect of its lag alone, not through W or psi."
    roles = ["x", fitted.prepared.z_role] if data.linear_z.any() else ["x"]
    shared = [] if fitted.design is None else fitted.design.shared(*roles)
    if shared:
        text += (
            " marginal_impacts() gives the whole effect of a variable that is in "
            f"several terms: {', '.join(shared)}. Here each term counts separately."
        )
    if data.regimes is not None:
        text += (
            " A regime's row is the impact if all units had its slopes; "
            "marginal_impacts() gives each unit its own."
        )
    if data.z_terms.sloped:
        text += " Each unit has the slope of x at its own z."
    if data.z_terms.k and data.z_in_x:
        text += " z's row is its linear term; marginal_impacts() adds its other terms."
    return text


def average(
    fitted: Fitted, level: float | None, method: str, horizon: str
) -> pd.DataFrame:
    """Return the average impacts of each regressor."""
    fitted = fitted.unscaled
    method = options.choice("method", method, _METHODS)
    fit = at_horizon(fitted, horizon)
    table = impacts.average_impacts(fitted.data, fit, method, level)
    # A lag of y is part of the process, as under time_lag, so it has no impacts.
    is_shown = ~table.index.isin(list(fitted.outcome_lags))
    if not is_shown.all():
        table, df = table[is_shown], table.attrs["df"]
        table.attrs["df"] = df and np.array(df)[is_shown].tolist()
    table.attrs["note"] = _held_fixed(fitted)
    if horizon == "long" and fitted.design is not None and fitted.design.lags:
        table.attrs["note"] += (
            " A lasting change in a variable moves its lag() too; "
            "marginal_impacts(horizon='long') adds their rows."
        )
    if horizon == "long" and fitted.data.n_time_lagged_z:
        table.attrs["note"] += " In the long run x also acts through z's equation."
        if fitted.data.z_in_x:
            table.attrs["note"] += " z's row is a lasting unit shock to that equation."
    return table


def marginal(
    fitted: Fitted, level: float | None, method: str, horizon: str
) -> pd.DataFrame:
    """Return the average impacts of each variable, through all its terms."""
    fitted = fitted.unscaled
    data = fitted.data
    fit = at_horizon(fitted, horizon)
    uses_z = bool(data.linear_z.any()) or fit.psi_varies
    moves = column_changes(fitted.prepared, fitted.design, uses_z)
    if fitted.design is not None:
        moves.follow_lags(fitted.design, lasting=horizon == "long")
    method = options.choice("method", method, _METHODS)
    table = marginal_impacts(data, fit, moves, method, level)
    missing = [
        f"No row for {name}: {why}. Compare two calls of predict."
        for name, why in table.attrs["left_out"].items()
    ]
    warn([(FormulaWarning, text) for text in missing])
    note = (
        f"Each row is the effect on {data.name_y} through all of a variable's "
        "terms, averaged over the units, with W held fixed."
    )
    table.attrs["note"] = " ".join([note, *missing])
    return table
