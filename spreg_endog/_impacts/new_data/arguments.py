"""This module turns the arguments of `predict` and `scenario` into named tables.

A *role* is a set of columns with one job in the model: x, or z (yend in the GS2SLS
classes). An argument holds either the *variables* of a role's formula, such as income,
or the role's *finished* columns, such as log(income).
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Columns
from ..._fit.fitted import Fitted
from ..._inputs.formula.read_formula import through
from ..._inputs.prepare import Prepared
from ..._inputs.rows.read_columns import (
    Encoding,
    as_frame,
    index_of,
    preview,
    to_pandas,
    with_index_levels,
)
from ...exceptions import FormulaWarning

# The role of the variables from which W was built, but which are in no term.
ONLY_IN_W = "the variables behind w"


@dataclass(frozen=True)
class Role:
    """A role holds one set of the model's columns, and says how the fit read them.

    Attributes
    ----------
    columns : Columns
        The columns on the n fitted rows, with a dummy for each category.
    encoding : Encoding
        The labels and the categories of the columns that the constructor was given.
    names : tuple of str
        The names that the fit gave to those columns. They stand in for the labels of
        an array, which has none.
    variables : DataFrame
        The variables of the role's formula, on all the rows given to the fit. It has
        no columns if there is no formula.
    """

    columns: Columns
    encoding: Encoding
    names: tuple[str, ...]
    variables: pd.DataFrame

    @property
    def labels(self) -> list[Any]:
        """Return the labels by which new data name the finished columns."""
        count = len(self.encoding.levels)
        if self.encoding.labels is not None:
            return list(self.encoding.labels)
        return list(self.names if len(self.names) == count else range(count))

    @property
    def by_label(self) -> dict[Any, Array]:
        """Return each fitted column, under the label that new data would give it."""
        has_labels = len(self.labels) == self.columns.k
        labels = self.labels if has_labels else self.columns.names
        return dict(zip(labels, self.columns.values.T, strict=True))

    @property
    def is_transformed(self) -> bool:
        """Say whether a formula makes the columns anything but its own variables."""
        return not self.variables.empty and set(self.variables) != set(self.labels)


def roles_of(fitted: Fitted) -> dict[str, Role]:
    """Return the roles of x, of z or yend, of q and y, and of variables only in W."""
    prepared, data = fitted.prepared, fitted.data
    parts = {} if fitted.design is None else fitted.design.fitted
    y = Columns(data.y[:, None], (data.name_y,))
    parts_of_model = {"x": data.x, prepared.z_role: data.z, "q": data.q, "y": y}
    roles = {
        name: Role(
            columns,
            prepared.encodings.get(name, Encoding((), ())),
            prepared.name_x if name == "x" else columns.names,
            parts[name].data if name in parts else pd.DataFrame(),
        )
        for name, columns in parts_of_model.items()
    }
    return roles | {ONLY_IN_W: _only_in_w(fitted, [roles["x"], roles[prepared.z_role]])}


def _only_in_w(fitted: Fitted, roles: list[Role]) -> Role:
    """Collect the variables that built W, but are in none of these roles.

    That is the usual case for a W from z's mean or earlier values, fitted with z=None.
    """
    rows = fitted.prepared.rows
    found: dict[str, Array] = {}
    for recipe in filter(None, fitted.prepared.built_by):
        known = [role.columns.values for role in roles]
        known += [
            role.variables.select_dtypes("number").to_numpy(float)[rows]
            for role in roles
            if role.is_transformed
        ]
        sources = recipe.drawing_on(np.hstack(known)).sources
        names = recipe.names or ["z"] * len(sources)
        for name, column, source in zip(names, recipe.as_given.T, sources, strict=True):
            if source < 0:
                found.setdefault(name, column)
    values = np.column_stack([np.empty((len(rows), 0)), *found.values()])
    labels = tuple(found)
    encoding = Encoding(labels, (None,) * len(labels))
    return Role(Columns(values, labels), encoding, labels, pd.DataFrame())


def fitted_values(
    prepared: Prepared, roles: dict[str, Role], names: pd.Index
) -> dict[Any, Array]:
    """Return the fit's numeric columns of these names, on all the rows given to it.

    A value of the first period is NaN if the fit has not kept it.
    """
    found = {}
    for role in roles.values():
        for name, column in role.by_label.items():
            if name in names:
                found[name] = np.full(len(prepared.given.ids), np.nan)
                found[name][prepared.rows] = column
    for role in roles.values():
        for name, column in role.variables.select_dtypes("number").items():
            found[name] = column.to_numpy(float)
    return found


@dataclass(frozen=True)
class Argument:
    """An argument is one table of new values.

    Attributes
    ----------
    keyword : str
        The name under which the user passed it.
    table : DataFrame
        The values, under names that the fit knows.
    index : Index or None
        The user's labels of the rows. An array or a polars table has none.
    is_finished : bool
        Whether it holds a role's finished columns, to which no formula is applied.
    is_shared : bool
        Whether other roles may look for their variables and groups in it. They may
        not if it is a bare array, whose columns were named here.
    """

    keyword: str
    table: pd.DataFrame
    index: pd.Index | None
    is_finished: bool
    is_shared: bool


def _as_pandas(value: Any, n: int) -> tuple[Any, pd.Index | None]:
    """Return the value with any dict as a DataFrame, and the user's row labels.

    A single value in a dict is repeated for the rows of the other columns, or else for
    n rows.
    """
    value = to_pandas(value)
    if not isinstance(value, Mapping):
        return value, index_of(value)
    columns = {
        name: pd.Series(column) if isinstance(column, Mapping) else to_pandas(column)
        for name, column in value.items()
    }
    has_rows = any(map(pd.api.types.is_list_like, columns.values()))
    table = pd.DataFrame(columns, None if has_rows else range(n))
    has_labels = any(index_of(column) is not None for column in columns.values())
    return table, table.index if has_labels else None


def _warn_of_unknown_keys(
    fitted: Fitted, roles: dict[str, Role], keyword: str, keys: list[Any]
) -> None:
    """Warn of the keys of a dict that name nothing, as they may be misspelt."""
    formula, ids = fitted.specification.formula, fitted.prepared.given.ids
    known = [*ids.names, *(v for role in roles.values() for v in role.labels)]
    known += [] if formula is None else [*formula.table, *formula.table.index.names]
    unknown = [key for key in keys if key not in known and str(key) not in known]
    if unknown:
        text = (
            f"{keyword} has the keys {preview(unknown)}, which name no variable of the "
            "fit or of its data. They were ignored."
        )
        warn([(FormulaWarning, text)])


def read_argument(
    fitted: Fitted,
    roles: dict[str, Role],
    name: str,
    keyword: str,
    value: Any,
    *,
    partial: bool,
) -> Argument:
    """Read the argument for the role with this name, or for "data".

    If it is `partial`, as in a scenario, it needs only one column that the model
    knows. Otherwise `NewValues` asks later for every column of the role.
    """
    keys = list(value) if isinstance(value, Mapping) else []
    value, index = _as_pandas(value, len(fitted.prepared.given.ids))
    table = value.to_frame() if isinstance(value, pd.Series) else as_frame(value, name)
    table = pd.DataFrame(table)
    if name == "data":
        known = [*roles["x"].variables, *roles[fitted.prepared.z_role].variables]
        known += roles[ONLY_IN_W].labels
        is_finished, is_shared = False, True
    else:
        role = roles[name]
        labels = role.labels
        table = table.rename(columns={v: str(v) for v in table if str(v) in labels})
        has_variables = table.columns.isin(role.variables.columns).any()
        is_named = isinstance(value, pd.DataFrame) and not isinstance(
            value.columns, pd.RangeIndex
        )
        if is_named and not partial and role.encoding.labels is None:
            # A fit to arrays takes a DataFrame by position, unless it has their names.
            is_named = set(labels) <= set(table) or table.shape[1] != len(labels)
        by_position = not (has_variables or is_named) and table.shape[1] == len(labels)
        if by_position:
            # This warns if the columns might have been meant for the formula.
            through(fitted.design, name, value if np.ndim(value) == 1 else table.values)
            table = table.set_axis(labels, axis=1)
            # Where the columns are the variables, a scenario changes them in each role.
            has_variables = partial and set(role.variables) == set(labels)
        is_finished = not has_variables and (
            role.variables.empty or table.columns.isin(labels).any()
        )
        is_shared = name != ONLY_IN_W and (has_variables or is_named)
        known = labels if is_finished else list(role.variables)
    if partial and not table.columns.isin(known).any():
        raise ValueError(
            f"{keyword} has the columns {preview(table.columns)}, but the model's are "
            f"{preview(list(dict.fromkeys(known)), 30)}. Name the ones that change, as "
            "in a DataFrame."
        )
    _warn_of_unknown_keys(fitted, roles, keyword, keys)
    if is_shared and not partial:
        # A formula may name a level of the index, which must then be a column too.
        variables = [v for role in roles.values() for v in role.variables]
        table = with_index_levels(table, " ".join(map(str, variables)))
    return Argument(keyword, table, index, bool(is_finished), bool(is_shared))


def without_dropped_rows(fitted: Fitted, argument: Argument) -> Argument:
    """Cut a table of all the user's rows, in their order, to those of the fit."""
    selection, index = fitted.selection, argument.index
    if selection is None or len(argument.table) != len(selection.lacks_y):
        return argument
    if index is not None and not index.equals(selection.units.index):
        return argument
    table = argument.table.iloc[selection.kept]
    return replace(argument, table=table, index=index if index is None else table.index)
