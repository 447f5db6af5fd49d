"""A scenario's lag matrices: rebuilt where a variable behind them has changed."""

import numpy as np
from scipy import stats

from ..._base.notes import warn
from ..._base.typing import Array, Matrix
from ..._inputs.prepare import Prepared
from ..._inputs.weights.economic import _notes_on
from ..._inputs.weights.error_weights import follows
from ..._inputs.weights.recipe import Recipe
from ..._linalg.operator import Operator
from .edits import Edited

_REMEDY = (
    "Pass the new weights as w=, or the fit's own to hold them fixed. Weights from "
    "economic_weights, on the very columns that the model has, rebuild themselves."
)
_AS_Z = " Or pass new values of what economic_weights was given, as z=."
# A function holds on every row, so a sample of this size shows it.
_MOST_ROWS = 2_000


def _is_same(a: Matrix, b: Matrix) -> bool:
    return bool(abs(a - b).max() <= 1e-8 * abs(b).max())


def _is_function_of(column: Array, variable: Array) -> bool:
    """Whether one rises or falls with the other, as a logarithm or a z-score does."""
    step = -(-len(column) // _MOST_ROWS)
    column = column[::step]
    variable = variable[::step]
    if not (np.ptp(column) and np.ptp(variable)):
        return False
    return bool(abs(stats.spearmanr(column, variable).statistic) > 0.9999)


def _is_sum_with(column: Array, variables: Array, j: int) -> bool:
    """Whether a column is a sum of the variables that needs the j-th.

    Capital per worker is one, in logarithms.
    """
    step = -(-len(column) // _MOST_ROWS)
    column = column[::step] - column[::step].mean()
    variables = variables[::step] - variables[::step].mean(axis=0)

    def is_spanned(by: Array) -> bool:
        rest = column - by @ np.linalg.lstsq(by, column, rcond=None)[0]
        return bool(np.linalg.norm(rest) <= 1e-5 * np.linalg.norm(column))

    return is_spanned(variables) and not is_spanned(np.delete(variables, j, axis=1))


def _seems_built_from(
    w: Operator, recipe: Recipe | None, variables: Array, j: int
) -> bool:
    """Whether W depends on the j-th variable in a way that no recipe records."""
    if recipe is None:
        return follows(w.sparse, variables[:, [j]])
    unknown = recipe.as_given[:, np.array(recipe.sources) < 0]
    return any(
        _is_function_of(column, variables[:, j]) or _is_sum_with(column, variables, j)
        for column in unknown.T
    )


def _require_known(
    prepared: Prepared,
    recipes: list[Recipe | None],
    variables: Edited,
    said_to_build_w: range,
) -> None:
    """Refuse to hold W where it may depend on a changed variable."""
    data = prepared.data
    sources = [source for recipe in recipes if recipe for source in recipe.sources]
    is_explained = bool(sources) and min(sources) >= 0
    for j in variables.changed:
        name = variables.old.names[j]
        if j in said_to_build_w and j not in sources and not is_explained:
            raise ValueError(
                f"The model takes W to be built from {name}, which changes, but w does "
                f"not say how. {_REMEDY}"
            )
        for w_name, w, recipe in zip(data.w_names, data.ws, recipes, strict=True):
            if _seems_built_from(w, recipe, variables.old.values, j):
                raise ValueError(
                    f"{w_name} seems to be built from {name}, which changes, but it "
                    f"cannot be rebuilt. {_REMEDY}"
                    + (_AS_Z if recipe is not None and not data.z.k else "")
                )


def _rebuilt(
    prepared: Prepared, fitted: Operator, recipe: Recipe, variables: Edited
) -> Operator:
    """The fit's own operator, if the new values leave the weights as they were."""
    is_moved = (variables.new != variables.old.values).any(axis=0)
    is_moved |= ~np.isnan(variables.earlier).all(axis=0)
    if not any(source >= 0 and is_moved[source] for source in recipe.sources):
        return fitted
    before = recipe.build()
    if not _is_same(before.matrix, fitted.sparse):
        raise ValueError(
            "Rebuilding W from the fitted values does not give the fitted W; was it "
            f"transformed afterwards? {_REMEDY}"
        )
    set_aside = prepared.given.ids.delete(prepared.rows)
    after = recipe.with_earlier(set_aside, variables.earlier).rebuilt(variables.new)
    if _is_same(after.matrix, fitted.sparse):
        return fitted
    news = after._replace(
        floored=after.floored if after.floored > before.floored else 0,
        undecided=after.undecided if after.undecided > before.undecided else 0,
        cut_off=after.cut_off if after.cut_off > before.cut_off else 0,
    )
    warn((kind, f"In the scenario: {text}") for kind, text in _notes_on(news))
    return Operator(after.matrix, like=fitted)


def rebuilt_matrices(
    prepared: Prepared, variables: Edited, w_from_z: bool
) -> list[Operator]:
    """`variables` starts with z. `w_from_z` is the model's word that z built W."""
    data = prepared.data
    recipes = [
        None if recipe is None else recipe.drawing_on(variables.old.values)
        for recipe in prepared.built_by
    ]
    _require_known(prepared, recipes, variables, range(data.z.k if w_from_z else 0))
    return [
        w if recipe is None else _rebuilt(prepared, w, recipe, variables)
        for w, recipe in zip(data.ws, recipes, strict=True)
    ]
