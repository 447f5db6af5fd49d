"""This module predicts y from the reduced form, at the fitted data or at new ones.

    y = S^-1 (X beta + fixed effects + common factors)

S is I - diag(psi) W, or I - sum of rho_j W_j. X holds every regressor, with any spatial
lags and time lags. The error and the control terms are at their mean of zero.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._fit.fitted import Fitted
from .._inputs.rows.matching import Clues, read_labels
from .._inputs.rows.read_columns import to_pandas
from ..exceptions import FormulaWarning
from .new_data.arguments import ONLY_IN_W
from .new_data.new_groups import (
    codes_of,
    groups_left_out,
    read_groups,
    require_identified,
    sum_of_effects,
)
from .new_data.new_values import ChangedColumns, NewValues, read_tables
from .new_data.new_weights import (
    WeightSources,
    other_units,
    passed_matrices,
    variables_only_in_w,
)
from .new_data.rebuilding import (
    check_lag_columns,
    with_lagged_y,
    with_matrices,
    with_variables,
)
from .new_data.row_places import places_of_all, positions_in
from .shared import require_stable_for_new_data


def _are_other_units(
    new: NewValues, roles: list[str], clues: Clues, n: int, w: Any, regimes: Any
) -> bool:
    """Say whether the n rows are predicted on their own, apart from the fit's units.

    That needs new values of everything, since none can stay as fitted.
    """
    prepared, data = new.fitted.prepared, new.fitted.data
    covers = n in (data.n, len(prepared.given.ids))

    def is_passed(role: str) -> bool:
        variables = list(new.roles[role].variables)
        in_tables = "data" in new.arguments or (
            not covers and all(map(new.copies, variables))
        )
        return role in new.arguments or bool(variables and in_tables)

    left_out = [v for v in roles if new.roles[v].columns.k and not is_passed(v)]
    left_out += groups_left_out(data, clues, regimes is not None)
    left_out += ["w"] if w is None else []
    if covers:
        same_index = clues.index is None or clues.index.equals(prepared.units.index)
        return not (left_out or data.past or (clues.ids is None and same_index))
    counts = f"The fit has {data.n} units but the data have {n} rows"
    if data.past is not None:
        raise ValueError(
            f"{counts}. Time lags come from the fit's own panel, so predict takes the "
            f"{len(prepared.given.ids)} rows that the fit was given, with or without "
            "the first period. It cannot predict other units. To forecast periods "
            "beyond the fit, leave their y missing and use predict_missing."
        )
    if left_out:
        raise ValueError(f"{counts}: pass {left_out[0]} too.")
    return True


def _check_held_weights(
    new: NewValues, x: ChangedColumns, z: ChangedColumns | None
) -> None:
    """Warn if W stays as fitted, though a variable behind it has changed.

    `z` is None if it acts only through W. The prediction does not need it then, so a
    value that is no number is no error, but counts as a change.
    """
    role = new.fitted.prepared.z_role
    try:
        z = z or new.columns(role, from_any=True)
        names = WeightSources(new, x, z, variables_only_in_w(new)).behind_w()
    except (TypeError, ValueError):
        names = new.roles[role].labels + new.roles[ONLY_IN_W].labels
    text = (
        f"The new data change {', '.join(map(str, names))}, but W was not rebuilt, so "
        "no effect through W is in this prediction. Pass the new weights as w, or the "
        "fit's own to hold them fixed."
    )
    warn([(FormulaWarning, text)] if names else [])


def _require_known_line(data: Data, z: Array) -> None:
    """Refuse a changed z where only the nonlinear part of its effect was estimated."""
    if not data.z_terms.k or data.z_in_x:
        return
    if len(z) != data.n or not np.allclose(np.sort(z, 0), np.sort(data.z.values, 0)):
        raise ValueError(
            "A prediction for a new z is not identified. Without q, z's linear effect "
            "cannot be told from its correlation with the error, so z_spline and "
            "z_slopes hold only the rest of its effect. Keep z as fitted, or fit with "
            "an instrument for z (argument q)."
        )


def _effects(new: NewValues, regimes: Array | None, groups: list[Array]) -> Array:
    """Return the sum of each row's fixed effects and common factors."""
    absorbed, fit = new.fitted.data.absorbed, new.fitted.estimate
    if absorbed is None:
        return np.zeros(len(new.rows))
    require_identified(new, regimes, groups)
    effects = sum_of_effects(absorbed.own.effects(fit.u), groups)
    if fit.common is not None:
        effects += fit.common.in_groups(absorbed.own.factors, groups)
    return effects


def predict(
    fitted: Fitted, values: Mapping[str, Any], w: Any, ids: Any, regimes: Any
) -> Array:
    """Return the reduced form, with one entry for each new row that has an equation.

    `values` maps data, x, z and yend to what was passed for each, or to None.
    """
    prepared, data, fit = fitted.prepared, fitted.data, fitted.estimate
    uses_z = data.uses_z or fit.psi_varies or data.n_time_lagged_z > 0
    used = ["x", prepared.z_role] if uses_z else ["x"]
    values = {name: value for name, value in values.items() if value is not None}
    for name in values.keys() - {"data"}:
        if name not in used or name not in prepared.encodings:
            raise ValueError(
                f"{name} does not enter this model's reduced form. If a new z changes "
                "the weights, pass them as w."
            )
    if regimes is not None and data.regimes is None:
        raise ValueError("This model has no regimes.")
    regimes = to_pandas(regimes)
    # With their weights, the dropped rows can be predicted too, unless they need lags.
    cut = w is None or bool(data.past or (fitted.design and fitted.design.lags))
    new, clues, n = read_tables(fitted, values, ids, regimes, cut=cut)
    places = np.arange(n)
    if _are_other_units(new, used, clues, n, w, regimes):
        labels = pd.RangeIndex(n) if clues.index is None else clues.index
        new = replace(new, other_units=labels)
    else:
        places = places_of_all(prepared, clues, n)
        new = replace(new, places=dict.fromkeys(values, places))

    x, *read_z = new.x_and_z(used)
    unread_z = np.zeros((len(new.index), data.z.k))
    z = read_z[0] if read_z else new.laid_over(data.z, unread_z)
    _require_known_line(data, z.new)
    if w is None and values:
        _check_held_weights(new, x, z if uses_z else None)
    if data.regimes is not None and regimes is not None:
        labels = read_labels(regimes, "regimes", clues, n)
        labels = labels[positions_in(places, new.rows)]
        regimes = codes_of(labels, data.regimes.levels, "regime")
    regimes, groups = read_groups(new, regimes)

    units = prepared.units
    if new.other_units is not None:
        units = other_units(prepared, w, clues, n)
    matrices = list(data.ws) if w is None else passed_matrices(prepared, w, units)
    rebuilt = with_matrices(with_variables(prepared, x, z), matrices)
    rebuilt = with_lagged_y(new, rebuilt, w)
    if data.regimes is not None:
        rebuilt = replace(rebuilt, regimes=replace(data.regimes, codes=regimes))
    check_lag_columns(new, rebuilt)
    spillover = fit.spillover(rebuilt)
    require_stable_for_new_data(fitted, spillover, "prediction")
    mean = rebuilt.regressors.values @ fit.beta + _effects(new, regimes, groups)
    order = positions_in(new.rows, places)
    return np.asarray(spillover.solver().solve(mean)[order[order >= 0]])
