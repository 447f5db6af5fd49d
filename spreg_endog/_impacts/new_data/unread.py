"""Warnings for changes in the new data that do not reach the prediction."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..._data.data import Columns
from ..._inputs.weights.recipe import Recipe
from ..._linalg.operator import Operator
from .new_rows import Rows
from .new_variables import Variables, differs


def _changed_columns(
    variables: Variables, rows: Rows, role: str, fitted: Columns
) -> dict[int, Array]:
    """For a role with no formula: by place, the tables' columns that are not the fit's.

    Those cannot be taken as new values, since the fit's may have been transformed.
    """
    encoding = variables.prepared.encodings.get(role)
    labels: tuple[object, ...] = fitted.names
    if encoding and encoding.labels and len(encoding.labels) == fitted.k:
        labels = encoding.labels
    changed = {}
    for j, label in enumerate(labels):
        for copy in variables.arguments.copies(label):
            values = copy.to_numpy()[rows.predicted]
            if differs(values, rows.as_fitted(fitted.values[:, j])):
                changed[j] = values
    return changed


def unread_variables(
    variables: Variables, rows: Rows, roles: list[str]
) -> Iterator[str]:
    """Changed columns that came by another role's argument, and were not read."""
    data = variables.prepared.data
    for role in roles:
        if variables.names(role) or role in variables.arguments.values:
            continue
        fitted = variables.fitted(role)
        for j in _changed_columns(variables, rows, role, fitted):
            yield (
                f"The new data's column for {fitted.names[j]} differs from the fit's "
                f"{role}, but was not read. To change {role}, pass it as {role}=; "
                "otherwise drop the column."
            )
    y = Columns(data.y[:, None], (data.name_y,))
    lags_stay = data.past is not None and variables.design is None
    if lags_stay and _changed_columns(variables, rows, "y", y):
        yield (
            f"The new data's column for {data.name_y} differs from the fit's y, but "
            "the time lags are as fitted. To change them, use from_formula and pass "
            "data=."
        )


def unread_lags(
    variables: Variables, rows: Rows, x: Array, w: Operator, time_lags: Array
) -> Iterator[str]:
    """Columns named like a lag that the model makes for itself, with other values."""
    data = variables.prepared.data
    names = list(data.time_lags.names)
    computed = [time_lags]
    fitted = [data.time_lags.values]
    lagged = x[:, data.lagged]
    if data.slx_lags and variables.arguments.frames:
        for lag in data.x.take(data.lagged).lags(data.w, data.slx_lags):
            lagged = w.lag(lagged)
            names += lag.names
            computed.append(lagged)
            fitted.append(lag.values)
    for name, new, old in zip(
        names, np.hstack(computed).T, np.hstack(fitted).T, strict=True
    ):
        for copy in variables.arguments.copies(name):
            values = copy.to_numpy()[rows.predicted]
            is_old = rows.among_fitted is not None and not differs(
                values, rows.as_fitted(old)
            )
            if name not in data.x.names and differs(values, new) and not is_old:
                yield (
                    f"The new data's column {name} was not read, since the model makes "
                    "that lag itself. Change the variable that is lagged, or w."
                )


def passive_z(variables: Variables, rows: Rows) -> Array:
    """The new data's z, where it is not in the reduced form; NaN if it is no number."""
    role = variables.prepared.z_role
    fitted = variables.fitted(role)
    z = rows.as_fitted(fitted.values)
    try:
        table = variables.gathered(role, rows)
        if table is not None and variables.design is not None:
            table = variables.without_gaps(role, table, rows)
            columns = variables.design.columns(role, table)
            return columns.to_numpy(float)[rows.predicted]
        if not variables.names(role):
            for j, values in _changed_columns(variables, rows, role, fitted).items():
                z[:, j] = values
    except (TypeError, ValueError):
        z[:] = np.nan
    return z


def _would_move(recipe: Recipe, sources: tuple[int, ...], values: Array) -> bool:
    """Whether the recipe gives other weights for these values."""
    try:
        rebuilt = replace(recipe, sources=sources)(values)
    except ValueError:
        return True
    fitted = recipe.build()[0]
    return not abs(rebuilt - fitted).max() <= 1e-6 * abs(fitted).max()


def stale_weights(
    variables: Variables, rows: Rows, x: Array, z: Array, w_from_z: bool
) -> Iterator[str]:
    """That no w was passed, though a variable behind it has changed.

    `w_from_z` is the model's word, for weights that do not say how they were built.
    """
    data = variables.prepared.data
    names = np.array(data.x.names + data.z.names, object)
    old = np.hstack([data.x.values, data.z.values])
    new = np.empty_like(old)
    new[rows.among_fitted] = np.hstack([x, z])
    changed = [j for j in range(len(names)) if differs(new[:, j], old[:, j])]
    behind: set[int] = set()
    for recipe in variables.prepared.recipes if changed else ():
        sources = tuple(
            next((j for j, v in enumerate(old.T) if np.array_equal(v, column)), -1)
            for column in ([] if recipe is None else recipe.z.T)
        )
        if w_from_z and min(sources, default=-1) < 0:
            behind |= {j for j in changed if j >= data.x.k}
        moved = set(sources) & set(changed)
        if recipe is not None and moved and _would_move(recipe, sources, new):
            behind |= moved
    if behind:
        yield (
            f"The new data change {', '.join(names[sorted(behind)])}, but W was not "
            "rebuilt, so no effect through W is in this prediction. Pass the new "
            "weights as w, or the fit's own to hold them fixed."
        )
