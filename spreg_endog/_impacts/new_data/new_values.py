"""This module lays new values over a fit's, and passes them through its formula.

A formula finds its variables by name in any table that was passed, so a variable that
is in both x and z changes in both. Without a formula, each role has its own argument.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Columns, join
from ..._fit.fitted import Fitted
from ..._inputs.rows.data_arguments import Extent, shared_extent
from ..._inputs.rows.matching import Clues, InFrame, read_ids
from ..._inputs.rows.read_columns import (
    Encoding,
    index_of,
    preview,
    read_table,
    refuse_repeats,
)
from ...exceptions import ConstantWarning, FormulaWarning
from .arguments import Argument, Role, read_argument, roles_of, without_dropped_rows
from .row_places import positions_in


def differs(new: Any, old: Array) -> bool:
    """Say whether values differ by more than the rounding of single precision."""
    try:
        new = np.asarray(new, float)
    except (TypeError, ValueError):
        return True
    return not np.allclose(new, old, rtol=1e-6, atol=1e-12 * np.abs(old).max())


def overlaid(new: pd.Series, old: Any, rows: Array) -> pd.Series:
    """Return the values on these rows: the `new` where it has them, else the `old`.

    `new` is indexed by places, and `old` has one entry for each of the `rows`.
    """
    if np.array_equal(new.index, rows):
        return new
    positions = positions_in(new.index.to_numpy(), rows)
    passed = new.iloc[positions[positions >= 0]]
    if len(passed) == len(rows):
        return passed
    return pd.concat([passed, pd.Series(old, rows)[positions < 0]]).sort_index()


@dataclass(frozen=True)
class ChangedColumns:
    """This record holds k columns before and after a change.

    Attributes
    ----------
    old : Columns
        The fitted values.
    new : array
        The new values, with a row for each row that has an equation, and k columns.
    earlier : array
        The new values in a first period that only supplies time lags. NaN stands for
        a value that stays as it was.
    """

    old: Columns
    new: Array
    earlier: Array

    @classmethod
    def joined(cls, parts: list["ChangedColumns"]) -> "ChangedColumns":
        """Return the columns of all the parts, side by side."""
        return cls(
            join(part.old for part in parts),
            np.hstack([part.new for part in parts]),
            np.hstack([part.earlier for part in parts]),
        )

    @property
    def changed(self) -> list[int]:
        """Return the positions of the columns that differ by more than rounding."""
        pairs = enumerate(zip(self.new.T, self.old.values.T, strict=True))
        return [j for j, (new, old) in pairs if differs(new, old)]


@dataclass(frozen=True)
class NewValues:
    """This is the one reader of the values that a user has changed.

    Attributes
    ----------
    fitted : Fitted
    roles : dict of Role
    arguments : dict of Argument
        The tables that were passed, by role. A formula's table is under "data".
    places : dict of array
        For each of those tables, the place of each of its rows.
    partial : bool
        Whether an argument may leave out some of its role's columns, as in a scenario.
    other_units : Index or None
        The labels of the rows, if they are not the fit's units. Their places are then
        their positions, and no value can stay as fitted.
    """

    fitted: Fitted
    roles: dict[str, Role]
    arguments: dict[str, Argument]
    places: dict[str, Array]
    partial: bool
    other_units: pd.Index | None = None

    @property
    def index(self) -> pd.Index:
        """Return the label of the row at each place."""
        is_fit = self.other_units is None
        return self.fitted.prepared.given.index if is_fit else self.other_units

    @property
    def rows(self) -> Array:
        """Return the places of the rows with an equation: all but a first period."""
        is_fit = self.other_units is None
        return self.fitted.prepared.rows if is_fit else np.arange(len(self.index))

    def _by_place(self, role: str, values: Any) -> pd.Series:
        """Index a column by places, and drop its missing values in a first period."""
        column = pd.Series(values).set_axis(self.places[role])
        if len(self.rows) == len(self.index):
            return column
        return column[column.notna().to_numpy() | np.isin(self.places[role], self.rows)]

    def copies(self, name: Any, role: str = "") -> list[pd.Series]:
        """Return each table's column of this name, indexed by places.

        The argument of the given `role` comes first.
        """
        found = []
        for key in sorted(self.arguments, key=lambda key: key != role):
            argument = self.arguments[key]
            if (argument.is_shared or key == role) and name in list(argument.table):
                refuse_repeats(argument.table, [name], argument.keyword)
                found.append(self._by_place(key, argument.table[name]))
        return found

    def index_levels(self, name: Any) -> Iterator[pd.Series]:
        """Yield each table's index level of this name, indexed by places."""
        for key, argument in self.arguments.items():
            index = argument.index
            if name is not None and index is not None and name in index.names:
                yield self._by_place(key, index.get_level_values(name))

    def has_other_values(self, name: Any, old: Array) -> bool:
        """Say whether a passed column of this name differs from `old`, on `rows`."""
        copies = self.copies(name)
        return any(differs(overlaid(each, old, self.rows), old) for each in copies)

    def is_passed_twice(self, name: Any) -> bool:
        """Say whether two tables give different values to this variable."""
        copies = self.copies(name)
        return any(each.to_dict() != copies[0].to_dict() for each in copies[1:])

    def is_finished(self, role: str) -> bool:
        """Say whether a role's finished columns were passed."""
        return role in self.arguments and self.arguments[role].is_finished

    def variables(self, role: str) -> pd.DataFrame | None:
        """Return a formula's variables at every place, or None if none was passed."""
        old = self.roles[role].variables
        passed = {name: self.copies(name, role) for name in old}
        if self.is_finished(role) or not any(passed.values()):
            return None
        places = np.arange(len(self.index))
        table = old.copy(deep=False) if self.other_units is None else pd.DataFrame()
        for name, copies in passed.items():
            if copies:
                # A missing y is one that the user has not seen, so the fit's stays.
                new = copies[0].dropna() if role == "y" else copies[0]
                table[name] = overlaid(new, old[name], places)
        return table.set_axis(self.index)

    def numbers(self, column: pd.Series, role: str, levels: Any = None) -> Array:
        """Return a column as floats at every place, with NaN where it has no row.

        With the `levels` of a category, the result has a column for each dummy.
        """
        values = read_table(
            column.set_axis(self.index[column.index]),
            role,
            role,
            categories=True,
            like=Encoding(None, (levels,)),
        ).columns.values
        out = np.full((len(self.index), values.shape[1]), np.nan)
        out[column.index] = values
        return out

    def laid_over(self, old: Columns, passed: Array) -> ChangedColumns:
        """Combine fitted columns with values at every place, where NaN is no change."""
        new = passed[self.rows]
        if np.isnan(new).any():
            new = np.where(np.isnan(new), old.values, new)
        return ChangedColumns(old, new, np.delete(passed, self.rows, axis=0))

    def columns(self, role: str, *, from_any: bool = False) -> ChangedColumns:
        """Return the model's columns for a role, with every change that was passed.

        A role without a formula reads only its own argument, since a column of the same
        name elsewhere may be on another scale. `from_any` makes it read every table.
        """
        known = self.roles[role]
        if self.is_finished(role) or (from_any and known.variables.empty):
            passed = self._finished(role)
        elif (table := self.variables(role)) is not None:
            passed = self._through_formula(role, table)
        else:
            passed = np.full((len(self.index), known.columns.k), np.nan)
            return self.laid_over(known.columns, passed)
        passed = self._without_dropped(passed) if role == "x" else passed
        return self.laid_over(known.columns, passed)

    def _finished(self, role: str) -> Array:
        """Return a role's finished columns, with NaN wherever none was passed."""
        labels, encoding = self.roles[role].labels, self.roles[role].encoding
        own = self.arguments.get(role)
        parts = [np.empty((len(self.index), 0))]
        for j, (label, levels) in enumerate(zip(labels, encoding.levels, strict=True)):
            column = pd.Series(index=pd.RangeIndex(0), dtype=float)
            if own is not None and list(own.table) == labels:
                column = self._by_place(role, own.table.iloc[:, j])
            elif own is None or label in own.table:
                refuse_repeats(
                    pd.DataFrame(columns=labels), [label], f"The fit's {role}"
                )
                column = next(iter(self.copies(label, role)), column)
            parts.append(self.numbers(column, role, levels))
        return np.hstack(parts)

    def _through_formula(self, role: str, table: pd.DataFrame) -> Array:
        """Return the columns that a role's formula makes of these variables."""
        assert self.fitted.design is not None
        self._check_untransformed(role)
        # A term that reads other rows sees a whole table in the order that it came in.
        order = next(iter(self.places.values()))
        if self.partial or role == "y" or len(order) < len(table):
            order = np.arange(len(table))
        frame = self.fitted.design.rebuild(role, table.iloc[order])
        new = np.empty(frame.shape)
        new[order] = read_table(frame, role, role).columns.values
        # The fit may have undone some rounding, which must not count as a change.
        if self.partial:
            old = self.fitted.design.columns(role, self.roles[role].variables)
            new[new == old.to_numpy(float)] = np.nan
        return new

    def _without_dropped(self, passed: Array) -> Array:
        """Remove the columns of x that the fit dropped. They must not have changed."""
        dropped, old = self.fitted.prepared.dropped_x, self.roles["x"].columns.values
        if dropped.kept.all():
            return passed
        x = passed[self.rows]
        if self.other_units is None:
            fitted = np.empty(x.shape)
            fitted[:, dropped.kept] = old
            fitted[:, ~dropped.kept] = dropped.relation[0] + old @ dropped.relation[1:]
            x = np.where(np.isnan(x), fitted, x)
        if len(moved := dropped.broken_by(x)):
            text = (
                f"The columns {preview(moved)} of x were constant in the fit, or fixed "
                "by its other columns, so the effect of changing them is not "
                "identified."
            )
            # In an array that is shifted as a whole, a column of ones moves too.
            varies = dropped.relation[1:].any() or np.ptp(x[:, ~dropped.kept], 0).any()
            if self.fitted.design or varies:
                raise ValueError(text)
            warn([(ConstantWarning, f"{text} The change was ignored.")])
        return passed[:, dropped.kept]

    def _check_untransformed(self, role: str) -> None:
        """Warn if a role's own argument looks as if the formula had been applied.

        np.log(df.income) is still named income, so it would be logged again.
        """
        known = self.roles[role]
        is_one_term = known.variables.shape[1] == known.columns.k == 1
        is_passed = role in self.arguments and self.other_units is None
        if not (is_passed and is_one_term and known.is_transformed):
            return
        (name,) = known.variables
        passed = pd.to_numeric(self.copies(name, role)[0], errors="coerce")
        raw = pd.to_numeric(known.variables[name], errors="coerce")
        finished = pd.Series(known.columns.values[:, 0], self.rows)
        passed, raw = passed.astype(float), raw.astype(float)
        if (passed - finished).abs().median() < 0.2 * (passed - raw).abs().median():
            term = known.columns.names[0]
            text = (
                f"The new {name} was put through the formula, but looks like values of "
                f"{term} already. If so, rename it {term!r}."
            )
            warn([(FormulaWarning, text)])

    def x_and_z(self, roles: list[str]) -> list[ChangedColumns]:
        """Return the `columns` of these roles, and warn of changes that they miss.

        Unless the arguments are `partial`, each must hold all of its role's columns.
        """
        for argument in self.arguments.values():
            if self.fitted.design is not None and argument.is_shared:
                self.fitted.design.require_lags_in(argument.table)
        for role in () if self.partial else roles:
            self._require_whole(role)
        found = [self.columns(role) for role in roles]
        warn((FormulaWarning, text) for text in self._unread(roles))
        return found

    def with_gaps(self, role: str, skipped: Array) -> Array:
        """Return a role's columns for other units, with NaN in each incomplete row.

        The rows that the mask `skipped` marks count as incomplete too.
        """
        needed = self._require_whole(role)
        key = role if role in self.arguments else "data"
        if not needed or key not in self.arguments:
            raise ValueError(f"The model needs {role} for these rows: pass {role} too.")
        table = self.arguments[key].table
        rows = np.flatnonzero(table[needed].notna().all(axis=1) & ~skipped)
        arguments = {key: replace(self.arguments[key], table=table.iloc[rows])}
        places = {key: np.arange(len(rows))}
        part = replace(
            self, arguments=arguments, places=places, other_units=self.index[rows]
        )
        values = np.full((len(table), self.roles[role].columns.k), np.nan)
        if len(rows):
            values[rows] = part.columns(role).new
        return values

    def _require_whole(self, role: str) -> list[Any]:
        """Return the columns or variables of a role, which its argument must hold."""
        known = self.roles[role]
        argument = self.arguments.get(role) or self.arguments.get("data")
        needed = known.labels if self.is_finished(role) else list(known.variables)
        if argument is None or set(needed) <= set(argument.table):
            return needed
        absent = [name for name in needed if name not in argument.table]
        subject = f"{role} lacks" if argument.is_finished else "The new data lack"
        raise ValueError(
            f"{subject} the columns {absent} of the fit; the table has "
            f"{preview(argument.table.columns, 30)}."
        )

    def _unread(self, roles: list[str]) -> Iterator[str]:
        """Describe each changed column that some of these roles did not read."""
        for role in roles:
            known = self.roles[role]
            if role in self.arguments or not known.variables.empty:
                continue
            keyword = "z" if self.partial and role != "x" else role
            for label, old in known.by_label.items():
                if self.has_other_values(label, old):
                    yield (
                        f"The new data's column {label} differs from the fit's {role}, "
                        f"but was not read. To change it, pass it as {keyword}=; "
                        "otherwise drop the column."
                    )
        one_is_finished = sum(map(self.is_finished, roles)) == 1
        for name in self.roles["x"].variables if roles[1:] else ():
            is_shared = name in self.roles[roles[1]].variables
            if is_shared and (one_is_finished or self.is_passed_twice(name)):
                yield (
                    f"{name} is in the terms of both x and {roles[1]}, but may have "
                    "been given other values in each. Pass all the variables as data=."
                )


def read_tables(
    fitted: Fitted,
    values: Mapping[str, Any],
    ids: Any,
    regimes: Any = None,
    *,
    cut: bool = False,
) -> tuple[NewValues, Clues, int]:
    """Read arguments that share their rows, each with all the columns of its role.

    Return their values in the order given, the clues to which units the rows are, and
    the number of rows. Without any table, the rows are those of `regimes` or the fit's.
    With `cut`, a table of all the user's rows loses those that the fit dropped.
    """
    roles = roles_of(fitted)
    arguments = {
        name: read_argument(fitted, roles, name, name, value, partial=False)
        for name, value in values.items()
    }
    if cut:
        arguments = {k: without_dropped_rows(fitted, v) for k, v in arguments.items()}
    extents = {k: Extent(len(each.table), each.index) for k, each in arguments.items()}
    if not extents and isinstance(regimes, pd.Series | pd.DataFrame):
        extents["regimes"] = Extent(len(regimes), index_of(regimes))
    extent = shared_extent(extents) if extents else Extent(fitted.data.n, None)
    tables = [each.table for each in arguments.values() if each.is_shared]
    for other in tables[1:]:
        # The first table that holds a name gives its column.
        added = other.loc[:, ~other.columns.isin(tables[0].columns)]
        tables[0] = pd.concat([tables[0], added.set_axis(tables[0].index)], axis=1)
    clues = read_ids(InFrame(ids, tables[0]) if tables else ids, extent.index, extent.n)
    places = dict.fromkeys(arguments, np.arange(extent.n))
    return NewValues(fitted, roles, arguments, places, False), clues, extent.n
