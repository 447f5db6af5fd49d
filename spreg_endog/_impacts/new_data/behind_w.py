"""A scenario's values of variables that built W, but are in none of the model's terms.

That is the usual case for a W from z's mean or earlier values, fitted with z=None.
"""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Columns
from ..._inputs.formula.design import Design
from ..._inputs.prepare import Prepared
from ..._inputs.rows.read_columns import as_frame, preview, read_table, refuse_repeats
from ...exceptions import FormulaWarning
from .edits import Edited, Edits, read_argument
from .some_rows import given_places


def only_behind_w(prepared: Prepared, design: Design | None) -> Columns:
    """Those variables, on the fitted rows."""
    data = prepared.data
    known = [data.z.values, data.x.values]
    for role in ("x", prepared.z_role):
        if design is not None and role in design.fitted:
            raw = design.fitted[role].data.select_dtypes("number")
            known.append(raw.to_numpy(float)[prepared.rows])
    found: dict[str, Array] = {}
    for recipe in filter(None, prepared.built_by):
        sources = recipe.drawing_on(np.hstack(known)).sources
        names = recipe.names or ["z"] * len(sources)
        for name, column, source in zip(names, recipe.as_given.T, sources, strict=True):
            if source < 0:
                found.setdefault(name, column)
    return Columns(np.column_stack([data.z.values[:, :0], *found.values()]), (*found,))


def _edited(prepared: Prepared, old: Columns, table: pd.DataFrame) -> Edited:
    """One variable, from a table that is indexed by places among the given rows."""
    refuse_repeats(table, list(old.names), "z")
    column = table[old.names[0]]
    column = column[column.notna() | column.index.isin(prepared.rows)]
    labelled = column.set_axis(prepared.given.index[column.index])
    passed = np.full((len(prepared.given.ids), 1), np.nan)
    passed[column.index] = read_table(labelled, "z", "z").columns.values
    return Edited.of(prepared, old, passed)


def passed_as_z(
    prepared: Prepared, variables: Columns, z: Any, ids: Any
) -> list[Edited]:
    """For a model with no z of its own, the argument z holds them."""
    z, labelled = read_argument(z, len(prepared.given.ids))
    table = pd.DataFrame(as_frame(z.to_frame() if isinstance(z, pd.Series) else z, "z"))
    table = table.rename(columns=str)
    if not table.columns.isin(variables.names).any():
        is_named = isinstance(z, pd.DataFrame) and z.columns.inferred_type == "string"
        if is_named or table.shape[1] != variables.k:
            raise ValueError(
                f"z has the columns {preview(table.columns)}, but W was built from "
                f"{list(variables.names)}."
            )
        table = table.set_axis(variables.names, axis=1)
    table = table.set_axis(given_places(prepared, table, ids, "z", labelled=labelled))
    return [
        _edited(prepared, variables.take(slice(j, j + 1)), table)
        for j, name in enumerate(variables.names)
        if name in table
    ]


def passed_by_name(edits: Edits, variables: Columns) -> list[Edited]:
    """Among the columns of the other arguments.

    np.log(df.income) is still named income, so a name is trusted only where some rows
    keep the values that built W.
    """
    prepared = edits.prepared
    found = []
    for j, name in enumerate(variables.names):
        tables = [table for table in edits.tables.values() if name in table]
        if edits.knows(name) or not tables:
            continue
        edited = _edited(prepared, variables.take(slice(j, j + 1)), tables[0])
        is_passed = np.isin(prepared.rows, tables[0].index)
        is_kept = is_passed & np.isclose(edited.new, edited.old.values, 1e-6, 0)[:, 0]
        # A transformation may leave a value or two, such as 0 and 1.
        if len(np.unique(edited.new[is_kept])) > 2:
            found += [edited] if edited.changed else []
        elif edited.changed:
            remedy = "the new weights as w=" if prepared.data.z.k else "it as z="
            text = (
                f"W was held, though it was built from {name}: the column of that name "
                "has other values on every row, so it may be on another scale. To "
                f"change W, pass {remedy}; otherwise drop the column."
            )
            warn([(FormulaWarning, text)])
    return found
