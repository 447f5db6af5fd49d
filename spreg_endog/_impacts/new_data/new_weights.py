"""This module gives the lag matrices for new data: those passed, or rebuilt ones.

Weights from `economic_weights` carry a `Recipe`, which says how to build them again
from new values. For other weights it can only be guessed whether they depend on a
variable that has changed.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from ..._base.notes import warn
from ..._base.typing import Array, Matrix
from ..._data.data import Columns
from ..._inputs.prepare import Prepared
from ..._inputs.rows.matching import Clues, Match, Units, are_positions
from ..._inputs.weights.error_weights import follows
from ..._inputs.weights.lazy import are_equal
from ..._inputs.weights.read_weights import (
    Named,
    are_several,
    match_rows,
    named_weights,
    place_beside,
)
from ..._inputs.weights.recipe import Built, Recipe
from ..._linalg.operator import Operator
from ...exceptions import FormulaWarning
from .arguments import ONLY_IN_W
from .new_values import ChangedColumns, NewValues

_REMEDY = (
    "Pass the new weights as w=, or the fit's own to hold them fixed. Weights from "
    "economic_weights, on the very columns that the model has, rebuild themselves."
)
_AS_Z = " Or pass new values of what economic_weights was given, as z=."
# A function holds on every row, so a sample of this size shows it.
_MOST_ROWS = 2_000


def named_matrices(prepared: Prepared, w: Any) -> list[Named]:
    """Return the matrices of the argument `w`, in the order of the fit's."""
    names = list(prepared.data.w_names)
    if isinstance(w, Mapping) and are_several(w) and len(names) > 1:
        if set(w) != set(names):
            raise ValueError(
                f"The keys of w are {list(w)}, but the fit's matrices are {names}."
            )
        w = {name: w[name] for name in names}
    named = named_weights(w, True)
    if len(named) != len(names):
        raise ValueError(
            f"The fit has the lag matrices {names}, but w holds {len(named)}. Pass "
            "one for each, even where it has not changed."
        )
    return named


def passed_matrices(prepared: Prepared, w: Any, units: Units) -> list[Operator]:
    """Return the matrices of `w` on these rows. An unchanged one is the fit's own."""
    named = named_matrices(prepared, w)
    return [
        matrix_on(units, each.weights, each.role, fitted)
        for each, fitted in zip(named, prepared.data.ws, strict=True)
    ]


def other_units(prepared: Prepared, w: Any, clues: Clues, n: int) -> Units:
    """Match n rows that are not the fit's to the units of the first matrix in `w`."""
    first = named_matrices(prepared, w)[0]
    clues = prepared.units.with_column(clues)
    units = match_rows(first.weights, clues, n, first.role)[0]
    matched = units.matched
    lost_its_ids = clues.index is not None and not (matched.source or matched.suspicion)
    if lost_its_ids and prepared.units.matched.source and not are_positions(units.ids):
        matched = Match(suspicion="the fit's own rows were matched by id")
    warn(matched.notes(first.role))
    return units


def matrix_on(units: Units, weights: Any, role: str, fitted: Operator) -> Operator:
    """Return weights in the order of these rows, or `fitted` if they are the same."""
    matrix, _, notes = place_beside(weights, units, role)
    warn(notes)
    is_as_fitted = len(units.ids) == fitted.n and (matrix != fitted.sparse).nnz == 0
    return fitted if is_as_fitted else Operator(matrix, like=fitted)


def require_reproduced(rebuilt: Matrix, fitted: Operator, remedy: str) -> None:
    """Refuse a way to build W that does not give the fitted W at the fitted values."""
    if not are_equal(rebuilt, fitted.sparse, 1e-8):
        raise ValueError(
            "Rebuilding W from the fitted values does not give the fitted W; was it "
            f"transformed afterwards? {remedy}"
        )


def _is_function_of(column: Array, variable: Array) -> bool:
    """Say whether one rises or falls with the other, as its logarithm would."""
    if not (np.ptp(column) and np.ptp(variable)):
        return False
    return bool(abs(stats.spearmanr(column, variable).statistic) > 0.9999)


def _is_sum_with(column: Array, variables: Array, j: int) -> bool:
    """Say whether a column is a linear combination of variables that needs the j-th.

    The logarithm of capital per worker is an example.
    """
    column = column - column.mean()
    variables = variables - variables.mean(axis=0)

    def is_spanned(by: Array) -> bool:
        rest = column - by @ np.linalg.lstsq(by, column, rcond=None)[0]
        return bool(np.linalg.norm(rest) <= 1e-5 * np.linalg.norm(column))

    return is_spanned(variables) and not is_spanned(np.delete(variables, j, axis=1))


def _seems_built_from(
    w: Operator, recipe: Recipe | None, variables: Array, j: int
) -> bool:
    """Say whether W depends on the j-th variable in a way that no recipe records."""
    if recipe is None:
        return follows(w.sparse, variables[:, [j]])
    step = -(-len(variables) // _MOST_ROWS)
    variables = variables[::step]
    unknown = recipe.as_given[::step, np.array(recipe.sources) < 0]
    return any(
        _is_function_of(column, variables[:, j]) or _is_sum_with(column, variables, j)
        for column in unknown.T
    )


def _raw_variables(new: NewValues, role: str) -> list[ChangedColumns]:
    """Return the numeric variables that a formula transforms, if any was passed."""
    table = new.variables(role) if new.roles[role].is_transformed else None
    if table is None:
        return []
    numeric = new.roles[role].variables.select_dtypes("number")
    old = numeric.to_numpy(float)
    passed = table[numeric.columns].to_numpy(float)
    columns = Columns(old[new.rows], tuple(numeric.columns))
    return [new.laid_over(columns, np.where(passed == old, np.nan, passed))]


def variables_only_in_w(new: NewValues) -> list[ChangedColumns]:
    """Return the passed variables that built W, but are in none of the model's terms.

    Their own argument is trusted. A column of another table may only share its name,
    since np.log(df.income) is still named income. Such a column is read only if some of
    its rows keep the values that built W.
    """
    roles = [new.roles[name] for name in ("x", new.fitted.prepared.z_role)]
    taken = [name for role in roles for name in (*role.variables, *role.labels)]
    columns = new.roles[ONLY_IN_W].columns
    own = new.arguments.get(ONLY_IN_W)
    found = []
    for j, name in enumerate(columns.names):
        copies = new.copies(name, ONLY_IN_W)
        is_own = own is not None and name in own.table
        if not is_own and (name in taken or not copies):
            continue
        passed = new.numbers(copies[0], "z")
        change = new.laid_over(columns.take(slice(j, j + 1)), passed)
        is_kept = np.isclose(passed[new.rows], change.old.values, 1e-6, 0)
        # A transformation may leave a value or two as they were, such as 0 and 1.
        is_on_scale = len(np.unique(change.new[is_kept])) > 2
        if is_own or (is_on_scale and change.changed):
            found.append(change)
        elif change.changed and new.partial:
            remedy = "the new weights as w=" if new.fitted.data.z.k else "it as z="
            text = (
                f"W was held, though it was built from {name}: the column of that name "
                "has other values on every row, so it may be on another scale. To "
                f"change W, pass {remedy}; otherwise drop the column."
            )
            warn([(FormulaWarning, text)])
    return found


class WeightSources:
    """This class knows on which of the changed variables each lag matrix depends.

    The candidates are z, x, the variables of their formulas, and those `only_in_w`.
    """

    def __init__(
        self,
        new: NewValues,
        x: ChangedColumns,
        z: ChangedColumns,
        only_in_w: list[ChangedColumns],
    ) -> None:
        self.fitted = new.fitted
        raw = _raw_variables(new, "x") + _raw_variables(new, new.fitted.prepared.z_role)
        self.variables = ChangedColumns.joined([z, x, *raw, *only_in_w])
        self.changed = self.variables.changed
        self.recipes = [
            None if recipe is None else recipe.drawing_on(self.variables.old.values)
            for recipe in new.fitted.prepared.built_by
        ]

    def _why_unknown(self, j: int) -> str:
        """Say why W may depend on variable j in an unknown way; empty if it cannot."""
        data, old = self.fitted.data, self.variables.old
        sources = [s for recipe in self.recipes if recipe for s in recipe.sources]
        is_explained = j in sources or min(sources, default=-1) >= 0
        if self.fitted.method.w_from_z and j < data.z.k and not is_explained:
            return (
                f"The model takes W to be built from {old.names[j]}, which changes, "
                f"but w does not say how. {_REMEDY}"
            )
        for name, w, recipe in zip(data.w_names, data.ws, self.recipes, strict=True):
            if _seems_built_from(w, recipe, old.values, j):
                return (
                    f"{name} seems to be built from {old.names[j]}, which changes, but "
                    f"it cannot be rebuilt. {_REMEDY}"
                    + (_AS_Z if recipe is not None and not data.z.k else "")
                )
        return ""

    def _built(self, recipe: Recipe) -> Built:
        """Return the weights that a recipe builds from the new values."""
        prepared = self.fitted.prepared
        first_period = prepared.given.ids.delete(prepared.rows)
        recipe = recipe.with_earlier(first_period, self.variables.earlier)
        return recipe.rebuilt(self.variables.new)

    def _rebuilt(self, fitted: Operator, recipe: Recipe | None) -> Operator:
        """Return one lag matrix at the new values: the fit's own, if it is the same."""
        is_moved = (self.variables.new != self.variables.old.values).any(axis=0)
        is_moved |= ~np.isnan(self.variables.earlier).all(axis=0)
        if recipe is None or not any(j >= 0 and is_moved[j] for j in recipe.sources):
            return fitted
        before, after = recipe.build(), self._built(recipe)
        if are_equal(after.matrix, before.matrix, 1e-8):
            return fitted
        require_reproduced(before.matrix, fitted, _REMEDY)
        warn((kind, f"In the scenario: {text}") for kind, text in after.notes(before))
        return Operator(after.matrix, like=fitted)

    def rebuilt_matrices(self) -> list[Operator]:
        """Return every lag matrix at the new values, or refuse if one is unknown."""
        for reason in filter(None, map(self._why_unknown, self.changed)):
            raise ValueError(reason)
        return list(map(self._rebuilt, self.fitted.data.ws, self.recipes))

    def _would_move(self, recipe: Recipe) -> bool:
        """Say whether a recipe gives other weights at the new values, or none."""
        try:
            before, after = recipe.build(), self._built(recipe)
        except ValueError:
            return True
        return not are_equal(after.matrix, before.matrix, 1e-6)

    def behind_w(self) -> list[str]:
        """Return the names of the changed variables that move W, or that may."""
        found = set(filter(self._why_unknown, self.changed))
        for recipe in filter(None, self.recipes):
            sources = set(recipe.sources) & set(self.changed)
            if sources and self._would_move(recipe):
                found |= sources
        return list(dict.fromkeys(self.variables.old.names[j] for j in sorted(found)))
