"""This module turns a formula and a table into a constructor's arguments."""

from collections.abc import Mapping
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ...exceptions import FormulaWarning
from ..option_limits import require_short
from ..panel.timeline import Timeline
from ..rows.data_arguments import Extent
from ..rows.groups import groupings_in
from ..rows.labels import category_notes
from ..rows.matching import Clues, InFrame, match
from ..rows.read_columns import index_of, refuse_repeats, to_pandas, with_index_levels
from ..rows.selection import drops_rows, locate
from ..weights.read_weights import named_weights, read_weights
from .design import FormulaDesign
from .formula_text import (
    columns_in,
    crossed_in,
    effects_in,
    has_dot,
    split,
    without_dot,
)
from .lags import LagColumns, calls_lag, read_lags


def read_frame(data: Any) -> pd.DataFrame:
    """Return the argument `data` as a pandas DataFrame, or raise a TypeError."""
    frame = to_pandas(data)
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"data must be a pandas, polars or Arrow table, not {type(data).__name__}."
        )
    return frame


def _unused(
    data: pd.DataFrame, parts: dict[str, str], given: dict[str, Any]
) -> list[str]:
    """Return the columns that "." stands for.

    They are those with no other role in the model, except a geometry and the ids.
    """
    taken = set(
        columns_in(" ".join(v for k, v in parts.items() if k != "x"), data.columns)
    )
    values = [to_pandas(given.get(role)) for role in ("z", "yend", "q")]
    for role in ("ids", "absorb", "clusters", "regimes", "weights"):
        values += groupings_in(given.get(role), len(data))
    for value in values:
        if isinstance(value, pd.DataFrame):
            taken |= set(value.columns)
        elif isinstance(value, pd.Series):
            taken.add(value.name)
        elif isinstance(value, str):
            taken |= {value} if value in data else set(crossed_in(value))
        elif isinstance(value, list | tuple) and len(value) < len(data):
            taken |= {name for name in value if isinstance(name, str)}
    if given.get("ids") is None and given["w"] is not None:
        units = read_weights(named_weights(given["w"], True)[0].weights)[1]
        if len(units) == len(data):
            column = match(Clues(frame=data), units, "w").column
            taken.update(column if isinstance(column, tuple) else [column], units.names)
    return [
        k for k, v in data.dtypes.items() if k not in taken and str(v) != "geometry"
    ]


def _build_with_missing(
    design: FormulaDesign, role: str, data: pd.DataFrame
) -> pd.DataFrame:
    """Return a part's columns, with NaN where a variable is missing.

    With time lags the first period is not fitted and may have missing values, so
    `prepare` decides which ones are errors.
    """
    used = columns_in(design.text(role), data.columns)
    refuse_repeats(data, used, "data")
    missing = {name: data[name].isna().to_numpy() for name in used}
    missing = {
        name: rows for name, rows in missing.items() if rows.any() and not rows.all()
    }
    if not missing:
        return design.build(role, data)
    # Two fillings show whether a term lets the missing values affect other rows.
    built = []
    for end in (0, -1):
        filled = data.copy(deep=False)
        for name in missing:
            stand_in = pd.factorize(data[name].dropna(), sort=True)[1][end]
            filled[name] = data[name].fillna(stand_in)
        built.append(design.build(role, filled))
    part = design.fitted[role]
    behind = design.variables(role)
    for term, places in part.spec.term_indices.items():
        names = sorted(behind[str(term)] & missing.keys())
        if not names:
            continue
        rows = np.any([missing[name] for name in names], axis=0)
        columns = [part.names[place] for place in places]
        low, high = (frame.loc[~rows, columns].to_numpy() for frame in built)
        if not np.array_equal(low, high):
            raise ValueError(
                f"The term {term} reads other rows of {names[0]!r}, which has missing "
                "values. Compute it first, as a column of the data."
            )
        built[1].loc[rows, columns] = np.nan
    return built[1]


def _build_where_defined(
    design: FormulaDesign, role: str, data: pd.DataFrame
) -> pd.DataFrame:
    """Return a part's columns, with NaN in each row that lacks a variable or a term.

    They show which rows must go. The transforms and categories are learned again from
    the rows that remain.
    """
    used = columns_in(design.text(role), data.columns)
    rows = np.flatnonzero(data[used].notna().all(axis=1))
    if not len(rows):
        raise ValueError(f"No row has a value for all of {used}.")
    built = design.build(role, data.iloc[rows].set_axis(rows), "drop")
    return built.reindex(range(len(data))).set_axis(data.index)


def build_columns(
    design: FormulaDesign, table: pd.DataFrame, time_lag: Any
) -> dict[str, pd.DataFrame]:
    """Return the columns of each role, on the rows that a fit is given."""
    return {
        role: _build_with_missing(design, role, table)
        if time_lag and role != "y"
        else design.build(role, table)
        for role in design.parts
    }


def variables_of(
    data: pd.DataFrame, parts: Mapping[str, str], lags: LagColumns | None
) -> pd.DataFrame:
    """Return the table with a column for each index level and each lag() in use."""
    table = with_index_levels(data, " ".join(parts.values()))
    return table if lags is None else table.assign(**lags.values)


def _warn_of_hidden_constants(design: FormulaDesign, levels: pd.Index) -> None:
    """Warn if a term such as I(built - year) could mean an index level or a number."""
    constants = {k for k, v in design.context.items() if isinstance(v, Number)}
    for name in constants.intersection(levels):
        terms = [v for role in design.parts for v in design.variables(role).values()]
        if any(name in variables and len(variables) > 1 for variables in terms):
            text = (
                f"{name!r} is both a level of the data's index and a number of yours. "
                "The formula took the level. For the number, give it another name."
            )
            warn([(FormulaWarning, text)])


def _warn_of_categories(design: FormulaDesign) -> None:
    """Warn about categories that are spelled alike.

    The constructor sees only their dummies, so it cannot do this itself.
    """
    columns = {k: v for part in design.fitted.values() for k, v in part.data.items()}
    for name, column in columns.items():
        if column.dtype.kind == "O":
            with suppress(TypeError):
                warn(category_notes(column.unique().tolist(), f"Column {name!r}"))


def read_formula(
    formula: str,
    data: Any,
    z_role: str,
    given: dict[str, Any],
    context: Mapping[str, Any],
) -> tuple[FormulaDesign, LagColumns | None, dict[str, Any]]:
    """Return a formula's design, its lags' values, and the constructor's arguments.

    Those are the arguments `given`, with the formula's variables added. `z_role` is the
    class's name for its endogenous variables, "z" or "yend". A formula may name the
    table's columns and the levels of its index. Where rows may be dropped, the
    variables are NaN in the rows that lack a value.
    """
    require_short(formula, "the formula")
    data, parts, given = read_frame(data), split(formula), dict(given)
    if not len(data):
        raise ValueError("The data have no rows.")
    if "absorb" in parts:
        if given.get("absorb") is not None:
            raise ValueError("absorb is given twice: in the formula and by name.")
        given["absorb"] = effects_in(parts.pop("absorb"))
    if "z" in parts:
        parts[z_role] = parts.pop("z")
        if z_role == "z" and not given.setdefault("z_in_x", True):
            raise ValueError("[z ~ q] makes z a regressor; leave z_in_x out.")
    names = {*data.columns, *data.index.names}
    for role in (z_role, "q"):
        value = given.get(role)
        if role in parts and value is not None:
            raise ValueError(f"{role} is given twice: in the formula and by name.")
        if isinstance(value, list | tuple) and all(isinstance(v, str) for v in value):
            value = " + ".join(f"`{v}`" if v in names else v for v in value) or None
            given[role] = value
        if isinstance(value, str):
            parts[role] = f"`{value}`" if value in names else value
    if has_dot(parts["x"]):
        parts["x"] = without_dot(parts["x"], _unused(data, parts, given))
    described, lags = None, None
    if any(calls_lag(text, context) for text in parts.values()):
        table = variables_of(data, parts, None)
        source = given | {"ids": InFrame(given.get("ids"), data)}
        units, _, matrix = locate(source, Extent(len(data), index_of(data)))
        timeline = Timeline.of(units.ids, matrix, "")
        known = FormulaDesign(parts, context).context
        described, lags = read_lags(parts, table, timeline, dict(known.items()))
    design = FormulaDesign(parts, context, described)
    table = variables_of(data, parts, lags)
    if lags is not None or drops_rows(given):
        given |= {role: _build_where_defined(design, role, table) for role in parts}
    else:
        given |= build_columns(design, table, given.get("time_lag"))
    _warn_of_hidden_constants(design, table.columns[data.shape[1] :])
    _warn_of_categories(design)
    if given.setdefault("constant", design.constant) != design.constant:
        raise ValueError("Set the constant in the formula: '- 1' drops it.")
    given.setdefault(z_role, None)
    if z_role == "yend":
        given.setdefault("q", None)
    return design, lags, given | {"ids": InFrame(given.get("ids"), data)}


def through(design: FormulaDesign | None, role: str, value: Any) -> Any:
    """Pass new values of x or z through the formula that made the fit's, if any."""
    if design is None or role not in design.fitted or value is None:
        return value
    value, part = to_pandas(value), design.fitted[role]
    if isinstance(value, Mapping):
        value = pd.DataFrame(value)
    if isinstance(value, pd.Series) and value.name in part.dtypes:
        value = value.to_frame()
    if isinstance(value, pd.DataFrame):
        return design.rebuild(role, value)
    if not design.is_plain(role) and getattr(value, "name", None) not in part.names:
        text = (
            f"The new {role} has none of the formula's names, so it was taken as the "
            f"finished columns of {design.parts[role].strip()!r}. To have the formula "
            f"applied, pass a DataFrame with the columns {list(part.dtypes)}."
        )
        warn([(FormulaWarning, text)])
    return value
