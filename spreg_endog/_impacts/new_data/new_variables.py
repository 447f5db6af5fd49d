"""New values of x and z.

A formula finds its variables by name in any table that was passed, so a variable
that is in both x and z changes in both. Without one, each role has its own argument.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Columns
from ..._inputs.formula.design import Design
from ..._inputs.formula.read_formula import through
from ..._inputs.prepare import Prepared
from ..._inputs.rows.read_columns import preview, read_table
from ...exceptions import FormulaWarning
from .new_rows import Rows
from .passed import Arguments


def differs(new: Any, old: Array) -> bool:
    """Whether values differ by more than a narrow float's rounding."""
    try:
        new = np.asarray(new, float)
    except (TypeError, ValueError):
        return True
    return not np.allclose(new, old, rtol=1e-6, atol=1e-12 * np.abs(old).max())


@dataclass(frozen=True)
class Variables:
    """A fit's variables, as the arguments of `predict` would have them."""

    prepared: Prepared
    design: Design | None
    arguments: Arguments

    def fitted(self, role: str) -> Columns:
        return self.prepared.data.x if role == "x" else self.prepared.data.z

    def names(self, role: str) -> list[str]:
        """The variables of a role's formula; none if it has no formula."""
        if self.design is None or role not in self.design.fitted:
            return []
        return list(self.design.fitted[role].dtypes)

    def argument(self, role: str) -> Any:
        """What was passed for a role: its own argument, or else its formula's data."""
        if role in self.arguments.values:
            return self.arguments.values[role]
        return self.arguments.data if self.names(role) else None

    def copies(self, name: str) -> list[pd.Series]:
        """A formula's variable, from each argument that holds it."""
        alone = [
            value.reset_index(drop=True)
            for role, value in self.arguments.values.items()
            if isinstance(value, pd.Series) and value.name == name
            if name in self.names(role)
        ]
        return [*alone, *self.arguments.copies(name)]

    def is_complete(self, role: str) -> bool:
        """Whether the arguments hold every variable of a role's formula."""
        names = self.names(role)
        return bool(names) and all(self.copies(name) for name in names)

    def gathered(self, role: str, rows: Rows) -> pd.DataFrame | None:
        """A formula's variables, new where any argument has them; None if none has."""
        names = self.names(role)
        found = {name: self.copies(name)[0] for name in names if self.copies(name)}
        if not found:
            return None
        if len(found) == len(names):
            return pd.DataFrame(found)
        assert self.design is not None
        fitted = self.design.fitted[role].data.iloc[rows.among_given]
        return fitted.reset_index(drop=True).assign(**found)

    def without_gaps(self, role: str, value: Any, rows: Rows) -> Any:
        """A first period is not predicted, so the fit's values fill its gaps."""
        if self.design is None or len(rows.predicted) == rows.n:
            return value
        if not (self.names(role) and self._is_named(role, value)):
            return value
        table = pd.DataFrame(value).copy(deep=False)
        fitted = self.design.fitted[role].data.iloc[rows.among_given]
        for name in table.columns.intersection(fitted.columns):
            gaps = np.array(table[name].isna())
            gaps[rows.predicted] = False
            if gaps.any():
                table[name] = table[name].mask(gaps, fitted[name].to_numpy())
        return table

    def values(self, role: str, rows: Rows) -> Array:
        """A role's columns on the predicted rows."""
        value = self.argument(role)
        if value is None:
            value = self.gathered(role, rows)
        if value is None:
            fitted = self.fitted(role)
            if not fitted.k:
                return np.empty((len(rows.predicted), 0))
            return rows.as_fitted(fitted.values)
        table = read_table(
            through(self.design, role, self.without_gaps(role, value, rows)),
            role,
            role + "_{}",
            categories=True,
            like=self.prepared.encodings[role],
            rows=None if len(rows.predicted) == rows.n else rows.predicted,
        )
        values = table.columns.values
        return self._without_constants(values) if role == "x" else values

    def _without_constants(self, x: Array) -> Array:
        """The fit dropped its constant columns, so it cannot say what they do."""
        kept = self.prepared.kept_x
        if kept.all():
            return x
        constants = x[0]
        if self.design is not None:
            fitted = self.design.columns("x", self.design.fitted["x"].data)
            constants = fitted.to_numpy(float)[self.prepared.rows[0]]
        moved = ~kept & ~np.isclose(x, constants, rtol=1e-6, atol=0).all(axis=0)
        if moved.any():
            names = np.array(self.prepared.name_x, object)[moved]
            raise ValueError(
                f"The columns {preview(names)} of x were constant in the fit, so the "
                "effect of changing them is not identified."
            )
        return x[:, kept]

    def check_shared(self, z_role: str) -> None:
        """Warn where a variable of both x and z may have changed in only one."""
        passed = {role: self.argument(role) for role in ("x", z_role)}
        unnamed = [
            role
            for role, value in passed.items()
            if value is not None and not self._is_named(role, value)
        ]
        for name in self.names("x"):
            if name not in self.names(z_role):
                continue
            copies = [copy.tolist() for copy in self.copies(name)]
            if len(unnamed) == 1 or any(copy != copies[0] for copy in copies[1:]):
                text = (
                    f"{name} is in the terms of both x and {z_role}, but may have been "
                    "given other values in each. Pass all the variables as data=."
                )
                warn([(FormulaWarning, text)])

    def _is_named(self, role: str, value: Any) -> bool:
        """Whether an argument holds a formula's variables, not its finished columns."""
        if isinstance(value, pd.Series):
            return value.name in self.names(role)
        return isinstance(value, pd.DataFrame)
