"""From the arguments of `predict` to checked arrays."""

from dataclasses import dataclass

import numpy as np

from ..._base.notes import warn
from ..._base.typing import Array
from ..._inputs.formula.design import Design
from ..._inputs.prepare import Prepared
from ..._inputs.rows.matching import InFrame, read_ids
from ..._inputs.rows.variables import Extent
from ..._linalg.operator import Operator
from ...exceptions import FormulaWarning
from .new_groups import groups_left_out, read_effects, read_regimes
from .new_rows import Rows, covers_the_fit, find_rows, read_lag_matrices
from .new_time_lags import read_time_lags
from .new_variables import Variables
from .passed import Arguments
from .unread import passive_z, stale_weights, unread_lags, unread_variables


@dataclass(frozen=True)
class NewData:
    """All that the reduced form needs, with a row for each prediction."""

    x: Array
    # Zeros if z is not in the reduced form.
    z: Array
    lag_matrices: list[Operator]
    regimes: Array | None
    # For each set of fixed effects, every row's group.
    groups: list[Array]
    time_lags: Array


def _rows(variables: Variables, roles: list[str]) -> Rows:
    prepared = variables.prepared
    arguments = variables.arguments
    extent = arguments.extent or Extent(prepared.data.n, None)
    columns = arguments.all_columns()
    ids = arguments.ids if columns is None else InFrame(arguments.ids, columns)
    clues = read_ids(ids, extent.index, extent.n)
    # Rows that are not as many as the fit's cannot be its units.
    are_others = not covers_the_fit(prepared, extent.n)
    left_out = [
        role
        for role in roles
        if variables.fitted(role).k and variables.argument(role) is None
        if not (are_others and variables.is_complete(role))
    ]
    left_out += groups_left_out(prepared.data, arguments, clues)
    return find_rows(prepared, clues, extent.n, left_out, arguments.w is not None)


def read_new_data(
    prepared: Prepared,
    design: Design | None,
    arguments: Arguments,
    *,
    uses_z: bool,
    w_from_z: bool,
) -> NewData:
    """Every change takes effect in full, or else is refused or warned of.

    `uses_z` says whether z is in the reduced form, and `w_from_z` whether the model
    takes W to be built from it.
    """
    data = prepared.data
    roles = ["x", prepared.z_role] if uses_z else ["x"]
    for role in arguments.values:
        if role not in roles or role not in prepared.encodings:
            raise ValueError(
                f"{role} does not enter this model's reduced form. If a new z changes "
                "the weights, pass them as w."
            )
    variables = Variables(prepared, design, arguments)
    rows = _rows(variables, roles)
    x = variables.values("x", rows)
    z = np.zeros((len(x), data.z.k))
    if uses_z:
        z = variables.values(prepared.z_role, rows)
        variables.check_shared(prepared.z_role)
    regimes = read_regimes(data, arguments, rows)
    groups = read_effects(data, arguments, rows, regimes)
    lag_matrices = read_lag_matrices(prepared, rows, arguments.w)
    time_lags = read_time_lags(variables, rows)

    unread = [
        *unread_variables(variables, rows, roles),
        *unread_lags(variables, rows, x, lag_matrices[0], time_lags),
    ]
    if arguments.w is None and arguments.extent is not None:
        behind_w = z if uses_z else passive_z(variables, rows)
        unread += stale_weights(variables, rows, x, behind_w, w_from_z)
    warn((FormulaWarning, text) for text in unread)
    return NewData(x, z, lag_matrices, regimes, groups, time_lags)
