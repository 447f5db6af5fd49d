"""A scenario's x and z: the fit's, but for the cells that were passed.

A formula finds its variables by name in any argument. Without one, each role has its
own argument. Every change takes effect, or else is refused or warned of.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Columns, join
from ..._inputs.formula.design import Design
from ..._inputs.formula.read_formula import through
from ..._inputs.prepare import Prepared
from ..._inputs.rows.frames import index_of, to_pandas
from ..._inputs.rows.read_columns import (
    Encoding,
    as_frame,
    preview,
    read_table,
    refuse_repeats,
)
from ...exceptions import FormulaWarning
from .new_groups import changed_groups
from .new_variables import differs
from .some_rows import given_places


@dataclass(frozen=True)
class Edited:
    """Columns on the fitted rows, before and after.

    `earlier` is for a first period that only supplies lags: new values, or else NaN.
    """

    old: Columns
    new: Array
    earlier: Array

    @classmethod
    def of(cls, prepared: Prepared, old: Columns, passed: Array) -> "Edited":
        """`passed` is on all the rows given to the fit, with NaN for no change."""
        on_fitted = passed[prepared.rows]
        new = np.where(np.isnan(on_fitted), old.values, on_fitted)
        return cls(old, new, np.delete(passed, prepared.rows, axis=0))

    @classmethod
    def joined(cls, parts: list["Edited"]) -> "Edited":
        return cls(
            join(part.old for part in parts),
            np.hstack([part.new for part in parts]),
            np.hstack([part.earlier for part in parts]),
        )

    @property
    def columns(self) -> Columns:
        return Columns(self.new, self.old.names)

    @property
    def changed(self) -> list[int]:
        """The columns that differ by more than rounding."""
        pairs = enumerate(zip(self.new.T, self.old.values.T, strict=True))
        return [j for j, (new, old) in pairs if differs(new, old)]


def read_argument(value: Any, n: int) -> tuple[Any, bool]:
    """With any dict as a DataFrame, and whether its rows have the user's labels.

    A single value in a dict is for all of the other columns' rows, or else for n.
    """
    value = to_pandas(value)
    if not isinstance(value, Mapping):
        return value, index_of(value) is not None
    columns = {
        name: pd.Series(column) if isinstance(column, Mapping) else to_pandas(column)
        for name, column in value.items()
    }
    if not any(map(pd.api.types.is_list_like, columns.values())):
        return pd.DataFrame(columns, range(n)), False
    labelled = any(index_of(column) is not None for column in columns.values())
    return pd.DataFrame(columns), labelled


class Edits:
    """`arguments` maps data, x and z to what was passed for each, or to None.

    `behind_w` names the variables that only the weights use.
    """

    def __init__(
        self,
        prepared: Prepared,
        design: Design | None,
        arguments: Mapping[str, Any],
        ids: Any,
        behind_w: tuple[str, ...] = (),
    ) -> None:
        self.prepared = prepared
        self.behind_w = behind_w
        self.design = design
        # By argument, its columns, indexed by their places among the given rows.
        self.tables: dict[str, pd.DataFrame] = {}
        # The roles whose argument holds finished columns, not a formula's variables.
        self.finished: set[str] = set()
        for name, value in arguments.items():
            if value is not None:
                self._add(prepared.z_role if name == "z" else name, value, ids)
        self._check_unread()

    def _fitted(self, role: str) -> Columns:
        return self.prepared.data.x if role == "x" else self.prepared.data.z

    def _variables(self, role: str) -> list[Any]:
        """Of a role's formula, if it has one."""
        if self.design is None or role not in self.design.fitted:
            return []
        return list(self.design.fitted[role].dtypes)

    def knows(self, name: Any) -> bool:
        """Whether one of the model's own variables or columns has this name."""
        roles = ("x", self.prepared.z_role)
        return any(name in self._variables(v) + self._labels(v) for v in roles)

    def _labels(self, role: str) -> list[Any]:
        """Of the columns that the constructor was given for a role."""
        encoding = self.prepared.encodings.get(role)
        if encoding is None:
            return []
        if encoding.labels is not None:
            return list(encoding.labels)
        names = self.prepared.name_x if role == "x" else self.prepared.data.z.names
        is_plain = len(names) == len(encoding.levels)
        return list(names if is_plain else range(len(encoding.levels)))

    def _add(self, role: str, value: Any, ids: Any) -> None:
        if role == "data" and self.design is None:
            raise ValueError(
                "data is for a model from a formula. Pass the new values as x= or z=."
            )
        if role != "data" and not self._fitted(role).k:
            raise ValueError(
                f"This model has no {role}. Change its own variables, or pass new "
                "weights as w=."
            )
        value, labelled = read_argument(value, len(self.prepared.given.ids))
        table = self._named(role, value)
        places = given_places(self.prepared, table, ids, role, labelled=labelled)
        self.tables[role] = pd.DataFrame(table).set_axis(places)
        if role != "data" and role not in self.finished:
            self._check_untransformed(role)

    def _check_untransformed(self, role: str) -> None:
        """np.log(df.income) is still named income, so it would be logged again."""
        assert self.design is not None
        variables = self._variables(role)
        fitted = self._fitted(role)
        if len(variables) != 1 or fitted.k != 1 or self.design.is_plain(role):
            return
        (name,) = variables
        passed = pd.to_numeric(self.tables[role][name], errors="coerce")
        raw = pd.to_numeric(self.design.fitted[role].data[name], errors="coerce")
        finished = pd.Series(fitted.values[:, 0], self.prepared.rows)
        if (passed - finished).abs().median() < 0.2 * (passed - raw).abs().median():
            text = (
                f"The new {name} was put through the formula, but looks like values of "
                f"{fitted.names[0]} already. If so, rename it {fitted.names[0]!r}."
            )
            warn([(FormulaWarning, text)])

    def _named(self, role: str, value: Any) -> pd.DataFrame:
        """An argument as a table, under the names that the fit knows."""
        table = value.to_frame() if isinstance(value, pd.Series) else value
        table = as_frame(table, role)
        roles = ["x", self.prepared.z_role] if role == "data" else [role]
        variables = [name for each in roles for name in self._variables(each)]
        if role == "data":
            variables += self.behind_w
        labels = self._labels(role)
        if table.columns.isin(variables).any():
            return table
        is_named = isinstance(value, pd.DataFrame) and not isinstance(
            value.columns, pd.RangeIndex
        )
        if not is_named and table.shape[1] == len(labels):
            # This warns if they might have been meant for the formula.
            through(self.design, role, value if np.ndim(value) == 1 else table.values)
            table = table.set_axis(labels, axis=1)
        elif not table.columns.isin(labels).any():
            raise ValueError(
                f"{role} has the columns {preview(table.columns)}, but the model's are "
                f"{preview(list(dict.fromkeys(variables or labels)), 30)}. Name the "
                "ones that change, as in a DataFrame."
            )
        if not table.columns.isin(variables).any():
            self.finished.add(role)
        return table

    def _passed(self, name: Any) -> pd.Series | None:
        """A formula's variable by its given rows, without a first period's gaps."""
        copies = []
        for role, table in self.tables.items():
            if name in table and role not in self.finished:
                refuse_repeats(table, [name], role)
                column = table[name]
                copies.append(
                    column[column.notna() | column.index.isin(self.prepared.rows)]
                )
        if any(not copy.equals(copies[0]) for copy in copies[1:]):
            raise ValueError(f"{name} was passed twice, with different values.")
        return copies[0] if copies else None

    def _formula_data(self, role: str) -> pd.DataFrame | None:
        """A formula's variables on all the given rows; None if none was passed."""
        passed = {name: self._passed(name) for name in self._variables(role)}
        if self.design is None or all(column is None for column in passed.values()):
            return None
        table = self.design.fitted[role].data.copy()
        for name, column in passed.items():
            if column is not None:
                others = table[name].drop(column.index)
                table[name] = pd.concat([column, others]) if len(others) else column
        return table.set_axis(self.prepared.given.index)

    def _through_formula(self, role: str, table: pd.DataFrame) -> Array:
        assert self.design is not None
        old = self.design.columns(role, self.design.fitted[role].data).to_numpy(float)
        new = read_table(self.design.rebuild(role, table), role, role).columns.values
        return np.where(new == old, np.nan, new)

    def _as_passed(self, role: str) -> Array:
        """A role's finished columns, with NaN wherever none was passed."""
        table = self.tables[role]
        parts = []
        for label, levels in zip(
            self._labels(role), self.prepared.encodings[role].levels, strict=True
        ):
            width = 1 if levels is None else len(levels[1])
            part = np.full((len(self.prepared.given.ids), width), np.nan)
            if label in table:
                refuse_repeats(table, [label], role)
                is_needed = table[label].notna() | table.index.isin(self.prepared.rows)
                column = table.loc[is_needed, [label]]
                part[column.index] = read_table(
                    column.set_axis(self.prepared.given.index[column.index]),
                    role,
                    role,
                    categories=True,
                    like=Encoding((label,), (levels,)),
                ).columns.values
            parts.append(part)
        return np.hstack(parts)

    def of_role(self, role: str) -> Edited:
        """x, or z, as the model has it."""
        fitted = self._fitted(role)
        if role in self.finished:
            passed = self._as_passed(role)
            self._check_shared(role)
        else:
            table = self._formula_data(role)
            if table is None:
                passed = np.full((len(self.prepared.given.ids), fitted.k), np.nan)
                return Edited.of(self.prepared, fitted, passed)
            passed = self._through_formula(role, table)
        if role == "x":
            passed = self._without_constants(passed)
        return Edited.of(self.prepared, fitted, passed)

    def _without_constants(self, x: Array) -> Array:
        """The fit dropped its constant columns, so it cannot say what they do."""
        kept = self.prepared.kept_x
        for j in np.flatnonzero(~kept):
            values = pd.Series(x[self.prepared.rows, j]).dropna()
            if values.nunique() > ("x" in self.finished):
                raise ValueError(
                    f"The column {self.prepared.name_x[j]!r} of x was constant in the "
                    "fit, so the effect of changing it is not identified."
                )
        return x[:, kept]

    def behind_formula(self) -> list[Edited]:
        """The formula's numeric variables, from which W may have been built too."""
        out = []
        for role in ("x", self.prepared.z_role):
            table = None if role in self.finished else self._formula_data(role)
            if table is None or self.design is None or self.design.is_plain(role):
                continue
            old = self.design.fitted[role].data.select_dtypes("number")
            new = table[old.columns].to_numpy(float)
            fitted = Columns(
                old.to_numpy(float)[self.prepared.rows], tuple(old.columns)
            )
            passed = np.where(new == old.to_numpy(float), np.nan, new)
            out.append(Edited.of(self.prepared, fitted, passed))
        return out

    def _check_shared(self, role: str) -> None:
        other = self.prepared.z_role if role == "x" else "x"
        shared = [v for v in self._variables(role) if v in self._variables(other)]
        if shared:
            text = (
                f"{shared[0]} is in the terms of both {role} and {other}, but only "
                f"those of {role} were changed. Pass the variable itself, as data=."
            )
            warn([(FormulaWarning, text)])

    def _check_unread(self) -> None:
        """Speak of changed columns that the model knows, but would not read here."""
        prepared = self.prepared
        for argument, table in self.tables.items():
            regrouped = changed_groups(prepared, table)
            if regrouped:
                raise ValueError(
                    f"The new data change {regrouped}, but a scenario keeps each unit "
                    "in its regime and with its fixed effects. Use predict."
                )
            fitted_rows = table.loc[table.index.intersection(prepared.rows)]
            places = np.searchsorted(prepared.rows, fitted_rows.index)
            for role in {"x", prepared.z_role} - self.tables.keys():
                labels = [] if self._variables(role) else self._labels(role)
                fitted = self._fitted(role)
                for name, old in zip(fitted.names, fitted.values.T, strict=True):
                    is_passed = name in labels and name in table and len(places)
                    if is_passed and differs(fitted_rows[name], old[places]):
                        text = (
                            f"The column {name} of {argument} differs from the fit's "
                            f"{role}, but was not read. To change it, pass it as "
                            f"{'x' if role == 'x' else 'z'}=; otherwise drop it."
                        )
                        warn([(FormulaWarning, text)])
