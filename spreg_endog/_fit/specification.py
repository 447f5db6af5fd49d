"""This module defines the specification of a model, through which every fit goes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._base.notes import Note
from .._base.typing import Array
from .._inputs.formula.design import FormulaDesign
from .._inputs.formula.formula_text import effects_in, has_dot, split
from .._inputs.formula.lags import LagColumns
from .._inputs.formula.read_formula import build_columns, read_formula, variables_of
from .._inputs.prepare import Prepared
from .._inputs.rows.matching import InFrame
from .._inputs.rows.read_columns import preview
from .._inputs.rows.selection import Selection, cut, drops_rows, select
from ..exceptions import FormulaWarning
from .copies import copy_of_arguments, copy_of_table
from .family import Arguments, Family, Method, RefusedError

_DATA = ("y", "x", "z", "yend", "q", "ids")


@dataclass(frozen=True)
class Formula:
    """This holds a formula, the user's whole table, and the terms built from them.

    If `is_provisional`, each part was built on the rows in which it has a value. It
    must be built again on the rows that remain for the whole model.
    """

    text: str
    table: pd.DataFrame
    design: FormulaDesign
    lags: LagColumns | None = None
    is_provisional: bool = False

    @classmethod
    def read(
        cls,
        text: str,
        data: Any,
        family: Family,
        arguments: Arguments,
        context: Mapping[str, Any],
    ) -> tuple["Formula", dict[str, Any]]:
        """Evaluate a formula, and return it with the arguments of the constructor."""
        design, lags, given = read_formula(
            text, data, family.z_role, dict(arguments), context
        )
        source = given.pop("ids")
        is_provisional = lags is not None or drops_rows(given)
        formula = cls(text, source.frame, design, lags, is_provisional)
        return formula, given | {"ids": source.ids}

    @property
    def variables(self) -> pd.DataFrame:
        """Return the table with a column for each index level and each lag() in use."""
        return variables_of(self.table, self.design.parts, self.lags)

    def on_rows(
        self, kept: Array, given: Arguments
    ) -> tuple["Formula", dict[str, Any]]:
        """Build the terms again on some rows, and put their columns in `given`."""
        old, table = self.design, self.variables.iloc[kept]
        design = FormulaDesign(old.parts, dict(old.context.items()), old.lags)
        columns: dict[str, Any] = build_columns(design, table, given.get("time_lag"))
        names = given["name_x"]
        if isinstance(names, list) and len(names) == given["x"].shape[1]:
            # A category may have gone with its rows.
            named = dict(zip(given["x"], names, strict=True))
            columns["name_x"] = [named.get(label, label) for label in columns["x"]]
        return Formula(self.text, table, design), {**given, **columns}


@dataclass(frozen=True)
class Recommendation:
    """This holds the sentences in which ``recommended()`` accounts for its choices."""

    # Each names an option that was changed, and gives the reason.
    changes: tuple[str, ...]
    # Each names something that the fit should allow for and does not. It is a warning.
    shortfalls: tuple[str, ...]


@dataclass(frozen=True)
class Specification:
    """A specification is all that the user said: class, data, weights and options.

    `arguments` has an entry for every argument of the constructor. With a formula, y,
    x, z and q are the columns that it gave. A fit keeps its own copy of the
    specification, and a refit is the fit of a changed copy.
    """

    family: Family
    arguments: Arguments
    formula: Formula | None = None
    # Every fit of this specification gives these warnings.
    notes: tuple[Note, ...] = ()
    # This is None unless ``recommended()`` chose the options.
    recommendation: Recommendation | None = None
    # In the result of `complete`, which of the user's rows these are.
    selection: Selection | None = None

    def _located(self) -> dict[str, Any]:
        """Return the arguments, with all that is known about the rows."""
        table = None if self.formula is None else self.formula.table
        rows = self.selection
        ids = InFrame(self.arguments["ids"], table, rows.remaining if rows else None)
        lacking = rows.set_aside if rows and rows.set_aside.any() else None
        return {**self.arguments, "ids": ids, "lacks_lags": lacking}

    def complete(self) -> "Specification":
        """Return the specification on the rows that can be fitted.

        That is this one itself, unless rows are missing or the formula has lags. The
        spatial weights stay whole until they are read.
        """
        formula = self.formula
        is_provisional = formula is not None and formula.is_provisional
        if not (drops_rows(self.arguments) or is_provisional):
            return self
        selection = select(self._located(), formula.lags if formula else None)
        has_all = len(selection.kept) == len(selection.lacks_y)
        arguments, notes = {**self.arguments, **cut(self.arguments, selection)}, []
        if formula is not None:
            formula, arguments = formula.on_rows(selection.kept, arguments)
            notes = [] if has_all else self._formula_notes(formula.design, selection)
        on_rows = replace(self, arguments=arguments, formula=formula)
        return replace(on_rows, notes=(*self.notes, *notes), selection=selection)

    def _formula_notes(self, design: FormulaDesign, rows: Selection) -> list[Note]:
        """Return warnings about terms that drop rows, or that dropped rows change."""
        assert self.formula is not None
        table, texts = self.formula.variables, []
        for role, part in design.fitted.items():
            is_undefined = self.arguments[role].isna().any(axis=1).to_numpy()
            is_undefined = is_undefined & table[list(part.data)].notna().all(axis=1)
            if rows.n_missing and is_undefined.any():
                texts.append(
                    f"{design.parts[role].strip()!r} is NaN in {is_undefined.sum()} "
                    "rows that have all its variables, first in "
                    f"{preview(table.index[is_undefined])}, as the logarithm of a "
                    "negative number is. They were dropped. To choose rows by their "
                    "values can bias the estimates, above all if the value is y."
                )
            texts += [
                f"The term {term} depends on other rows, and was computed from those "
                "that remain. To use all rows, make it a column of the data."
                for term in design.across_rows(role)
            ]
        return [(FormulaWarning, text) for text in texts]

    def read(self) -> tuple[Prepared, Method]:
        """Check a `complete` specification; return its data and the way to fit them."""
        reason = self.refusal({})
        if reason:
            raise RefusedError(reason)
        return self.family.read(self._located())

    def copied(self, prepared: Prepared) -> "Specification":
        """Return a copy that shares nothing with the caller, given `prepared`."""
        formula = self.formula
        if formula is not None:
            formula = replace(formula, table=copy_of_table(formula.table))
        arguments = copy_of_arguments(self.arguments, prepared)
        return replace(self, arguments=arguments, formula=formula)

    def refusal(self, changes: Arguments) -> str:
        """Return the reason why the class would refuse these changes, or "" if not."""
        arguments = {**self.arguments, **changes}
        lags = {} if self.formula is None else self.formula.design.lags_of_outcome
        if arguments.get("time_lag") and 1 in lags.values():
            return (
                "time_lag adds last period's y, which the formula has already. Take "
                "that lag() out of the formula, or leave time_lag out."
            )
        return self.family.refusal(arguments)

    def changed(self, changes: Arguments) -> "Specification":
        """Return the specification with other values of some options."""
        name = self.family.name
        for option in changes:
            if option in _DATA:
                raise ValueError(
                    f"refit changes options, not data. For another {option}, call "
                    f"{name} again."
                )
            if option not in self.arguments and option not in self.family.lacks:
                raise TypeError(f"{name} got an unexpected argument {option!r}.")
        reason = self.family.lacking(changes)
        if reason:
            raise RefusedError(reason)
        arguments = dict(self.arguments)
        if "w" in changes:
            arguments["name_w"] = None
        if "robust" in changes and "robust" in arguments:
            # A new kind of standard errors drops what only the old kind took.
            kind = str(changes["robust"]).lower()
            arguments["gwk"] = arguments["gwk"] if kind == "hac" else None
            if kind not in ("hac", "cluster"):
                arguments["clusters"] = None
        arguments |= {key: value for key, value in changes.items() if key in arguments}
        return replace(self, arguments=arguments, recommendation=None)

    def with_formula(
        self, text: str, context: Mapping[str, Any], changes: Arguments
    ) -> "Specification":
        """Return the specification with another formula, and these other `changes`.

        What the old formula gave goes: its bracket, its effects and its constant. What
        was passed by name stays, unless the new formula gives it.
        """
        if self.formula is None:
            raise ValueError(
                "This model was fitted to arrays, so it has no table for a formula. "
                f"Use {self.family.name}.from_formula."
            )
        design, z_role = self.formula.design, self.family.z_role
        old, new = split(self.formula.text), split(text)
        given = {**self.changed(changes).arguments, **design.parts}
        if any(has_dot(new[side]) for side in "yx"):
            raise ValueError(
                "In refit, write the terms in place of '.'. It would mean every other "
                "column of the table, and not the old terms as in R's update()."
            )
        for name in {"slx_vars", "copula_x"} & given.keys() - changes.keys():
            chosen = np.ravel(np.array(given[name], object))
            if not all(isinstance(each, str | None) for each in chosen):
                raise ValueError(
                    f"{name} chose columns by their positions in the old formula. "
                    "Pass it again with the new one."
                )
        stale = ["constant"] + [z_role, "q", "z_in_x"] * ("z" in old or "z" in new)
        is_from_bar = repr(given["absorb"]) == repr(effects_in(old.get("absorb", "")))
        stale += ["absorb"] * ("absorb" in new or is_from_bar)
        asked = {k: v for k, v in given.items() if k in changes or k not in stale}
        scope = dict(design.context.items()) | dict(context)
        formula, read = Formula.read(
            text, self.formula.table, self.family, asked, scope
        )
        unset = {"q": None, "absorb": None, "z_in_x": False}
        arguments = {k: read[k] if k in read else unset[k] for k in given}
        for role, part in design.parts.items():
            is_same = part.strip() == formula.design.parts.get(role, "").strip()
            if not (is_same or f"name_{role}" in changes):
                arguments[f"name_{role}"] = None
        return Specification(self.family, arguments, formula)
