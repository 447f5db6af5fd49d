"""This module defines the specification of a model, through which every fit goes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from .._base.notes import Note
from .._inputs.formula.design import FormulaDesign
from .._inputs.formula.read_formula import read_formula
from .._inputs.prepare import Prepared
from .._inputs.rows.matching import InFrame
from .copies import copy_of_arguments, copy_of_table
from .family import Arguments, Family, Method, RefusedError

_DATA = ("y", "x", "z", "yend", "q", "w", "ids")


@dataclass(frozen=True)
class Formula:
    """This holds the user's whole table, and the terms that were built from it."""

    table: pd.DataFrame
    design: FormulaDesign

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
        design, given = read_formula(
            text, data, family.z_role, dict(arguments), context
        )
        source = given.pop("ids")
        return cls(source.frame, design), given | {"ids": source.ids}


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

    def read(self) -> tuple[Prepared, Method]:
        """Check the arguments, and return the data and the way to fit them."""
        reason = self.family.refusal(self.arguments)
        if reason:
            raise RefusedError(reason)
        if self.formula is None:
            return self.family.read(self.arguments)
        ids = InFrame(self.arguments["ids"], self.formula.table)
        return self.family.read({**self.arguments, "ids": ids})

    def copied(self, prepared: Prepared) -> "Specification":
        """Return a copy that shares nothing with the caller, given `prepared`."""
        formula = self.formula
        if formula is not None:
            formula = replace(formula, table=copy_of_table(formula.table))
        arguments = copy_of_arguments(self.arguments, prepared)
        return replace(self, arguments=arguments, formula=formula)

    def refusal(self, changes: Arguments) -> str:
        """Return the reason why the class would refuse these changes, or "" if not."""
        return self.family.refusal({**self.arguments, **changes})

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
        if "robust" in changes and "robust" in arguments:
            # A new kind of standard errors drops what only the old kind took.
            kind = str(changes["robust"]).lower()
            arguments["gwk"] = arguments["gwk"] if kind == "hac" else None
            if kind not in ("hac", "cluster"):
                arguments["clusters"] = None
        arguments |= {key: value for key, value in changes.items() if key in arguments}
        return replace(self, arguments=arguments, recommendation=None)
