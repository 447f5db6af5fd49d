"""This module turns a fit into the public call that makes it, and checks such a call.

A call is a dict of the arguments of a constructor, or of `from_formula` if it has the
key "formula".
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._base.coefficients import unique_names
from .._base.notes import Note
from .._fit.fitted import Fitted
from .._inputs.formula.formula_text import (
    columns_in,
    crossed_in,
    effects_in,
    has_dot,
    split,
)
from .._inputs.rows.matching import Units
from .._inputs.rows.read_columns import as_frame
from ..exceptions import SavedModelWarning
from .grammar import UNQUOTABLE, check_grammar

# These arguments may be the text of a formula, and those may name columns of its table.
_TERMS = ("z", "yend", "q")
_COLUMNS = ("ids", "absorb", "clusters", "regimes", "weights")


def all_rows(fitted: Fitted) -> Units:
    """Return the labels of all the user's rows, even of those that were dropped."""
    return fitted.selection.units if fitted.selection else fitted.prepared.given


def call_of(fitted: Fitted) -> tuple[dict[str, Any], list[Note]]:
    """Return the call that makes this fit, and warnings of what it lacks."""
    call, formula = dict(fitted.specification.arguments), fitted.specification.formula
    for role in call.keys() & {"y", "x", *_TERMS}:
        if call[role] is not None and not hasattr(call[role], "isna"):
            call[role] = as_frame(call[role], role).to_numpy()
    call |= {k: str(call[k]) for k in ("name_ds", "name_w") if call[k]}
    if formula is None:
        return call, []
    design, table = formula.design, formula.table
    names = [*table, *table.index.names]
    context: dict[str, Any] = {}
    losses: list[Note] = []
    for role, text in design.parts.items():
        try:
            if role == "x" and call["constant"] != design.constant:
                raise ValueError("refit changed its constant")
            context |= check_grammar(text, names, dict(design.context.items()))
        except ValueError as error:
            if design.text(role) != text.strip():
                raise ValueError(
                    f"The model cannot be saved, since {error}. Beside lag(), make "
                    "such a term a column of the data."
                ) from None
            table, text = _with_evaluated(table, call, role)
            loss = (
                f"The formula of {role} is saved as its evaluated columns, since "
                f"{error}. In the loaded model, predict, scenario and marginal_impacts "
                "treat each of them as a variable of its own."
            )
            losses.append((SavedModelWarning, loss))
        call[role] = text.strip()
    used = columns_in(" + ".join(call[role] for role in design.parts), table)
    used += _names_in([call.get(name) for name in _COLUMNS])
    used += _names_in(all_rows(fitted).matched.column)
    ids = all_rows(fitted).ids
    levels = [ids.get_level_values(j) for j in range(ids.nlevels) if ids.nlevels > 1]
    is_used = [
        name in used or any(map(pd.Index(column).equals, levels))
        for name, column in table.items()
    ]
    # A refit with another formula asks what the old one gave, so that stays in it.
    text, typed = f"{call.pop('y')} ~ {call.pop('x')}", split(formula.text)
    if "z" in typed and "q" in typed and call.get("z_in_x", True):
        text += f" + [{call.pop(fitted.family.z_role)} ~ {call.pop('q')}]"
    if "absorb" in typed and repr(call["absorb"]) == repr(effects_in(typed["absorb"])):
        text += f" | {typed['absorb'].strip()}"
        del call["absorb"]
    given = {"formula": text, "data": table.loc[:, is_used], "context": context}
    return given | call, losses


def _with_evaluated(
    table: pd.DataFrame, call: dict[str, Any], role: str
) -> tuple[pd.DataFrame, str]:
    """Return the table with the columns of one role, and the terms that name them.

    If a name cannot stand in a formula, `call` gets the true names as an argument.
    """
    frame = call[role]
    names = unique_names(re.sub(UNQUOTABLE, "", name) for name in frame)
    if names != list(frame) and call[f"name_{role}"] is None:
        call[f"name_{role}"] = list(frame)
    columns = zip(names, frame.to_numpy().T, strict=True)
    terms = " + ".join(f"`{name}`" for name in names)
    terms += " - 1" if role == "x" and not call["constant"] else ""
    return table.assign(**{k: v for k, v in columns if k not in table}), terms


def _names_in(value: Any) -> list[Any]:
    """Return all that may be the name of a column in an argument such as `absorb`."""
    if isinstance(value, list | tuple):
        return [name for each in value[:100] for name in _names_in(each)]
    crossed = crossed_in(value) if isinstance(value, str) else []
    return [value, *crossed] if np.isscalar(value) else []


def check_formulas(call: dict[str, Any]) -> None:
    """Refuse a stored call of `from_formula` that could run any other code."""
    names = [*call["data"], *call["data"].index.names]
    texts = [*split(call["formula"]).values()]
    texts += [call[k] for k in _TERMS if isinstance(call.get(k), str | list | tuple)]
    # from_formula would turn these into text that has not been checked.
    is_plain = all(isinstance(text, str) and not has_dot(text) for text in texts)
    if not is_plain or any("`" in str(name) for name in names):
        raise ValueError("a file may not hold a list of terms, '.', or a name with `")
    for text in texts:
        check_grammar(text, names, call["context"])
