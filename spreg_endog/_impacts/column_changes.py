"""This module finds how the columns of x and z change when one variable does.

It evaluates the formula again with other values of that variable, through the same
`FormulaDesign` that predictions and scenarios use.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._base.coefficients import unique_names
from .._base.typing import Array
from .._inputs.formula.design import FormulaDesign
from .._inputs.prepare import Prepared


@dataclass
class ColumnChanges:
    """This record holds what a change in each variable does to the model's columns.

    Attributes
    ----------
    moves : dict
        For each variable, a dict from the position of a column, among those of x and
        then z, to each row's derivative of that column. The arrays have shape (n,).
    switches : set
        The entries of `moves` that are no derivative, but the change from a variable's
        first category to another.
    left_out : dict
        The variables that have neither, each with the reason.
    """

    moves: dict[str, dict[int, Array]] = field(default_factory=dict)
    switches: set[str] = field(default_factory=set)
    left_out: dict[str, str] = field(default_factory=dict)

    def __iter__(self) -> Iterator[tuple[int, int, Array]]:
        """Yield a variable's position, a column that it moves, and that change."""
        for variable, moves in enumerate(self.moves.values()):
            for column, change in moves.items():
                yield variable, column, change

    def follow_lags(self, design: FormulaDesign, lasting: bool) -> None:
        """Remove the formula's lags of y, which are no variables that can be changed.

        If the change is `lasting`, each lag of another variable moves with it.
        """
        for name, lag in design.lags.items():
            is_used = any(v.startswith(name) for v in (*self.moves, *self.left_out))
            if design.reads_outcome(name):
                self.moves.pop(name, None)
            elif lasting and name in self.moves and lag.variables == {lag.argument}:
                moves = self.moves.setdefault(lag.argument, {})
                for column, change in self.moves.pop(name).items():
                    moves[column] = moves.get(column, 0) + change
            elif lasting and is_used:
                labels = [v for v in self.moves if v.split("[T.")[0] in lag.variables]
                self.left_out |= dict.fromkeys(
                    labels,
                    f"its lasting change cannot be followed through {name}. For a "
                    "number, put the lag inside, as in np.log(lag(x))",
                )


def _columns(design: FormulaDesign, role: str, name: str, values: Any) -> Array:
    """Return one part's columns, with other values of one variable."""
    data = design.fitted[role].data.copy()
    data[name] = values
    return design.columns(role, data).to_numpy(float)


def _is_category(design: FormulaDesign, role: str, name: str) -> bool:
    """Say whether the formula treats this variable as categories."""
    coded = re.search(rf"\bC\(\s*`?{re.escape(name)}`?\s*[,)]", design.parts[role])
    return bool(coded) or design.fitted[role].data[name].dtype.kind not in "iuf"


def _switches(
    design: FormulaDesign, role: str, name: str, rows: Array
) -> Iterator[tuple[str, Array]]:
    """Yield the change in the columns from the first category to each of the others.

    Only the categories of the fitted `rows` count. They come one at a time, to save
    memory.
    """
    fitted = design.fitted[role].data[name].iloc[rows]
    first, *others = fitted.drop_duplicates().sort_values()
    base = _columns(design, role, name, first)
    for level in others:
        label = f"{level:.15g}" if isinstance(level, float) else level
        yield f"{name}[T.{label}]", _columns(design, role, name, level) - base


def _difference(
    design: FormulaDesign, role: str, name: str, relative_step: float
) -> Array:
    """Return the derivative of each column in a variable, by finite differences.

    The steps stay within the variable's range, beyond which a term may be undefined.
    """
    values = design.fitted[role].data[name].to_numpy(float)
    step = relative_step * np.maximum(np.abs(values), 1e-3 * values.std())
    up = np.minimum(values + step, values.max())
    down = np.maximum(values - step, values.min())
    rise = _columns(design, role, name, up) - _columns(design, role, name, down)
    return rise / (up - down)[:, None]


def _slopes(design: FormulaDesign, role: str, name: str) -> Array:
    """Return the derivative of each column in a variable, or raise if one has none.

    A term with a step, such as I(age > 65), shows as two differences that disagree, or
    as a derivative of zero in every row.
    """
    part = design.fitted[role]
    slopes = _difference(design, role, name, 1e-6)
    disagreement = np.abs(slopes - _difference(design, role, name, 2e-6)).max(axis=0)
    jumps = disagreement > 0.01 * np.abs(slopes).max(axis=0)
    # The formula counts its intercept among the columns.
    intercepts = len(part.names) - slopes.shape[1]
    moves = np.append(np.zeros(intercepts, bool), slopes.any(axis=0))
    variables_of = design.variables(role)
    flat = any(
        name in variables_of[str(term)] and not moves[list(places)].any()
        for term, places in part.spec.term_indices.items()
    )
    if flat or jumps.any():
        raise ValueError("some term has a step or no finite slope in it")
    return slopes


def _require_by_row(design: FormulaDesign, role: str, name: str) -> None:
    """Refuse a variable that is in a term which reads other rows, such as a rank."""
    for code, names in design.across_rows(role).items():
        if name in names:
            raise ValueError(
                f"{code} depends on other rows. Use center() or scale(), which keep "
                "the fit's values, or make the term a column of the data"
            )


def _variables(design: FormulaDesign, role: str) -> list[str]:
    """List the variables of a part of the formula that vary, in the order written."""
    words = re.findall(r"\w+", design.parts[role])
    data = design.fitted[role].data
    used = set().union(*design.variables(role).values())
    names = [
        name for name in map(str, data) if name in used and data[name].nunique() > 1
    ]
    return sorted(names, key=lambda name: [*words, name].index(name))


def _add_formula(
    out: ColumnChanges, prepared: Prepared, design: FormulaDesign, role: str
) -> None:
    """Add to `out` what each variable of one part does to that part's columns."""
    data = prepared.data
    kept = prepared.kept_x if role == "x" else np.ones(data.z.k, bool)
    first = 0 if role == "x" else data.x.k
    for name in _variables(design, role):
        is_category = _is_category(design, role, name)
        try:
            _require_by_row(design, role, name)
            found: Iterable[tuple[str, Array]] = (
                _switches(design, role, name, prepared.rows)
                if is_category
                else [(name, _slopes(design, role, name))]
            )
            for label, in_all_rows in found:
                change = in_all_rows[np.ix_(prepared.rows, kept)]
                if not change.any() and in_all_rows[np.ix_(prepared.rows, ~kept)].any():
                    # Only dropped columns move, and they have no coefficient.
                    continue
                moves = out.moves.setdefault(label, {})
                for j in np.flatnonzero(change.any(axis=0)).tolist():
                    moves[first + j] = change[:, j].copy()
                if is_category:
                    out.switches.add(label)
        except (ValueError, TypeError) as error:
            out.left_out[name] = str(error)


def column_changes(
    prepared: Prepared, design: FormulaDesign | None, uses_z: bool
) -> ColumnChanges:
    """Return what each variable does to the columns of x, and of z if it `uses_z`.

    Without a formula, each column is a variable of its own.
    """
    data = prepared.data
    column_names = unique_names(data.x.names + data.z.names)
    parts = [("x", data.x, 0)]
    if uses_z:
        parts.append((prepared.z_role, data.z, data.x.k))
    out = ColumnChanges()
    for role, columns, first in parts:
        if design is not None and role in design.fitted:
            _add_formula(out, prepared, design, role)
            continue
        for j in (first + np.flatnonzero(columns.varies)).tolist():
            out.moves.setdefault(column_names[j], {})[j] = np.ones(data.n)
    # A variable that one part cannot follow loses its categories' rows in the other.
    out.moves = {
        label: moves
        for label, moves in out.moves.items()
        if not any(label == v or label.startswith(f"{v}[T.") for v in out.left_out)
    }
    return out
