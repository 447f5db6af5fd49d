"""This module lays out average impacts, as a table of their own or in a comparison."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._base.coefficients import coefficient_frame
from .._fit.fitted import Fitted
from .._impacts import impact_frames
from .._impacts.shared import KINDS
from .._linalg.operator import Operator
from .._progress.line import watched
from ..exceptions import FormulaWarning
from .comparison.compared_fits import effects_of, estimator_of, is_ours, sample_notes
from .comparison.fit_record import ComparedFit
from .comparison.spreg_impacts import spreg_impacts
from .tables.export import Table

LONG_RUN = "long-run "
PARTS = [*KINDS, *(LONG_RUN + kind for kind in KINDS)]


@dataclass
class ComparedImpacts:
    """This record holds one model's impacts for a comparison, or why it has none."""

    # Each part of the table, such as "long-run total", has a row for each variable.
    frames: dict[str, pd.DataFrame] = field(default_factory=dict)
    # In each note, {models} stands for the headings of all the models that have it.
    notes: list[str] = field(default_factory=list)
    # The impacts of these variables add up several terms.
    followed: list[str] = field(default_factory=list)
    # Whether such an impact includes a change in psi, which depends on z.
    through_psi: bool = False

    @property
    def variables(self) -> list[str]:
        """Return the name of each row that any part has."""
        return list(dict.fromkeys(k for v in self.frames.values() for k in v.index))

    def rename(self, changes: Mapping[str, str]) -> None:
        """Change these rows' names, unless the new name is already a row's."""
        taken = set(self.variables)
        changes = {old: new for old, new in changes.items() if new not in taken}
        self.frames = {part: v.rename(changes) for part, v in self.frames.items()}


def _linked_columns(fitted: Fitted) -> dict[str, set[str]]:
    """Return the columns that cannot change alone, each with its variables.

    A column cannot change alone if one of its variables is in several terms, or in a
    term of several columns such as a spline.
    """
    data = fitted.data
    design = fitted.design
    roles = {"x": data.x}
    if data.z_in_x:
        roles[fitted.prepared.z_role] = data.z
    behind = {name: {name} for columns in roles.values() for name in columns.names}
    linked: set[str] = set()
    if design is not None:
        linked.update(design.shared(*roles))
        for role in roles.keys() & design.fitted.keys():
            spec = design.fitted[role].spec
            variables = design.variables(role)
            for term, places in spec.term_indices.items():
                names = [design.fitted[role].names[j] for j in places]
                of_term = set(variables.get(str(term), ()))
                behind |= dict.fromkeys(names, of_term)
                if len(names) > 1 and "[T." not in names[0]:
                    linked |= of_term
    if data.z_in_x and data.z_terms.k:
        linked.update(*(behind[name] for name in data.z.names))
    return {name: variables for name, variables in behind.items() if variables & linked}


def _by_kind(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split the impacts into a direct, an indirect and a total table of estimates."""
    df = None if frame.attrs["df"] is None else np.array(frame.attrs["df"], float)
    tables = {}
    for kind in KINDS:
        values, errors = frame[[kind, f"{kind}_se"]].to_numpy().T
        tables[kind] = coefficient_frame(values, errors, frame.index, 0.95, df)
    return tables


def _untested_zeros(table: pd.DataFrame) -> pd.DataFrame:
    """Take away the standard error of each impact that the model sets to zero."""
    is_zero = (table["estimate"] == 0) & (table["std_err"] == 0)
    return table.assign(std_err=table["std_err"].mask(is_zero))


def _add_impacts(fitted: Fitted, horizon: str, out: ComparedImpacts) -> None:
    """Add one horizon's impacts to `out`, with what the footnotes must say of them.

    There is a row for each term, but one row for a variable in several terms.
    """
    tables = _by_kind(impact_frames.average(fitted, None, "auto", horizon))
    if columns := _linked_columns(fitted):
        with warnings.catch_warnings():
            # A note names what is left out, if the table would have shown it.
            warnings.simplefilter("ignore", FormulaWarning)
            marginal = impact_frames.marginal(fitted, None, "auto", horizon)
        variables = set().union(*columns.values())
        out.notes += [
            f"No impacts of {name} for {{models}}: {why}."
            for name, why in marginal.attrs["left_out"].items()
            if name.split("[T.")[0] in variables
        ]
        is_followed = [name.split("[T.")[0] in variables for name in marginal.index]
        out.followed = list(marginal.index[is_followed])
        out.through_psi = fitted.estimate.psi_varies
        regimes = fitted.data.regimes
        terms = tuple(columns) if regimes is None else regimes.names(tuple(columns))
        for kind, by_variable in _by_kind(marginal).items():
            by_term = tables[kind].drop(list(terms), errors="ignore")
            tables[kind] = pd.concat([by_variable.loc[is_followed], by_term])
    for kind, table in tables.items():
        part = kind if horizon == "short" else LONG_RUN + kind
        out.frames[part] = _untested_zeros(table)


def _our_impacts(fitted: Fitted) -> ComparedImpacts:
    """Return the impacts of one of this package's fits, in the short and long run.

    A fault of the fit gives no warning here, because the table shows it.
    """
    data = fitted.data
    out = ComparedImpacts()
    if not fitted.is_stable:
        out.notes.append("No impacts for {models}: the estimate is not stable.")
        return out
    _add_impacts(fitted, "short", out)
    if data.regimes is not None:
        out.notes.append(
            "In {models}, a regime's impacts are those if all units had its slopes."
        )
    if not fitted.is_dynamic:
        return out
    try:
        _add_impacts(fitted, "long", out)
    except ValueError as error:
        out.notes.append(f"No long-run impacts for {{models}}. {error}")
        return out
    if data.n_time_lagged_z:
        text = "In the long run of {models}, x also acts through z's equation"
        if data.z_in_x:
            text += ", and z's impact is that of a lasting unit rise in its error"
        out.notes.append(f"{text}.")
    return out


def impacts_of(
    model: Any, fit: ComparedFit, candidates: list[Operator]
) -> ComparedImpacts:
    """Return a model's impacts for a comparison. `fit` is its description.

    One of spreg's fits looks for its weights among the `candidates`.
    """
    if is_ours(model):
        with watched(f"{type(model).__name__}.impacts", model._progress):
            return _our_impacts(model._fitted.unscaled)
    tables = spreg_impacts(model, fit, candidates)
    if isinstance(tables, str):
        return ComparedImpacts(notes=[f"No impacts for {{models}}: {tables}."])
    return ComparedImpacts({k: _untested_zeros(v) for k, v in tables.items()})


def as_table(fitted: Fitted, frame: pd.DataFrame, standard_errors: str) -> Table:
    """Return the table of a frame of average impacts, with a column for each kind."""
    notes = [frame.attrs["note"], f"Estimator: {estimator_of(fitted)}."]
    notes.append(f"Standard errors: {standard_errors}.")
    notes += [text.replace("{models}", "this fit") for text in sample_notes(fitted)]
    if (frame["indirect_se"] == 0).any():
        notes.append(
            "An indirect impact with a standard error of zero is zero by the model's "
            "form, so it has no p-value."
        )
    if effects := effects_of(fitted.data):
        notes.append(f"Absorbed effects: {', '.join(effects)}.")
    table = Table({k.capitalize(): v for k, v in _by_kind(frame).items()}, notes)
    if fitted.fault:
        table._faults = dict.fromkeys(table._tables, fitted.fault)
    return table
