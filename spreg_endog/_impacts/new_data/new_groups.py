"""This module finds the regime and the fixed effects of each row of new data."""

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Data
from ..._inputs.rows.labels import Crossed
from ..._inputs.rows.matching import Clues, lookup
from ..._inputs.rows.read_columns import preview
from ..._projection.effects import Projection
from ...exceptions import AlignmentWarning
from .new_values import NewValues, overlaid


def _effects(data: Data) -> list[tuple[pd.Index, Array, bool]]:
    """Return each set of fixed effects as its labels and each fitted row's code.

    The third entry says whether the set only holds the constants of the regimes.
    """
    if data.absorbed is None:
        return []
    found = []
    regimes, absorbed = data.regimes, data.absorbed
    for levels, codes in zip(absorbed.levels, absorbed.own.factors, strict=True):
        is_regimes = (
            regimes is not None
            and levels.name == (regimes.levels.name or "regimes")
            and np.array_equal(codes, regimes.codes)
        )
        found.append((levels, codes, is_regimes))
    return found


def groups_left_out(data: Data, clues: Clues, has_regimes: bool) -> list[str]:
    """List the labels of groups that new data lack, in the words of a message."""
    needed = {
        f"the absorbed groups' columns ({levels.name})": levels
        for levels, _, is_regimes in _effects(data)
        if not is_regimes
    }
    if data.regimes is not None and not has_regimes:
        needed = {"regimes": data.regimes.levels} | needed
    return [k for k, v in needed.items() if not clues.has(v.name)]


def codes_of(labels: pd.Index, levels: pd.Index, kind: str) -> Array:
    """Return each label's position among the `levels`, which must have them all."""
    codes = lookup(labels, levels, kind)
    if (codes < 0).any():
        raise ValueError(
            f"The fit has no {kind} {levels.name or ''} "
            f"{preview(labels[codes < 0].unique())}."
        )
    return codes


def _new_codes(new: NewValues, levels: pd.Index, fitted: Array, kind: str) -> Array:
    """Return each row's group, from the columns or index levels that named the fit's.

    `fitted` holds the codes of the fitted rows, which stay where nothing was passed.
    """
    columns = levels.name.columns if isinstance(levels.name, Crossed) else [levels.name]
    passed = {column: new.copies(column) for column in columns}
    for column, copies in () if new.partial else passed.items():
        copies += new.index_levels(column)
    if not any(passed.values()):
        return fitted
    by_column = pd.MultiIndex.from_tuples(levels) if len(passed) > 1 else levels
    labels = []
    for j, (column, copies) in enumerate(passed.items()):
        old = by_column.get_level_values(j)[fitted]
        first, *others = [overlaid(each, old, new.rows) for each in copies] or [old]
        if any(other.tolist() != first.tolist() == old.tolist() for other in others):
            text = (
                f"The new data hold {column} twice, with different labels. The first "
                "column was read, and is as fitted. Change both, or drop one."
            )
            warn([(AlignmentWarning, text)])
        labels.append(pd.Index(first, tupleize_cols=False))
    crossed = pd.MultiIndex.from_arrays(labels) if labels[1:] else labels[0]
    return codes_of(crossed, levels, kind)


def read_groups(
    new: NewValues, regimes: Array | None = None
) -> tuple[Array | None, list[Array]]:
    """Return each row's regime, and its group in each set of fixed effects.

    All are codes, with one entry for each of `new.rows`. Any `regimes` that are given
    take the place of those in the tables.
    """
    data = new.fitted.data
    if data.regimes is not None and regimes is None:
        regimes = _new_codes(new, data.regimes.levels, data.regimes.codes, "regime")
    return regimes, [
        regimes
        if is_regimes and regimes is not None
        else _new_codes(new, levels, codes, "effect for")
        for levels, codes, is_regimes in _effects(data)
    ]


def require_fitted_groups(new: NewValues) -> None:
    """Refuse new data in which a row has left its regime or its fixed effect."""
    data = new.fitted.data
    regimes, groups = read_groups(new)
    pairs = zip(_effects(data), groups, strict=True)
    moved = [levels.name for (levels, old, _), codes in pairs if (old != codes).any()]
    if data.regimes is not None and (data.regimes.codes != regimes).any():
        moved = [data.regimes.levels.name]
    if moved:
        raise ValueError(
            f"The new data change {moved}, but a scenario keeps each unit in its "
            "regime and with its fixed effects. Use predict."
        )


def require_identified(
    new: NewValues, regimes: Array | None, groups: list[Array]
) -> None:
    """Refuse a sum of fixed effects that depends on how the effects were normalised.

    Let D be the fit's dummies and a the effects. A new row's sum d'a is identified only
    if d'v = 0 whenever D v = 0. Random numbers, less the effects that are recovered
    from their sums, are such a v.
    """
    data = new.fitted.data
    assert data.absorbed is not None
    projection = data.absorbed.own
    names = [levels.name for levels in data.absorbed.levels]
    fitted = list(projection.factors)
    has_constants = any(is_regimes for _, _, is_regimes in _effects(data))
    if data.regimes is not None and regimes is not None and not has_constants:
        # Some effects lie within the regimes, and have taken their constants.
        fitted.append(data.regimes.codes)
        groups = [*groups, regimes]
        names.append("the regimes")
    if len(fitted) == 1 or all(map(np.array_equal, groups, fitted)):
        return
    if len(fitted) > len(projection.factors):
        projection = Projection(fitted)
    rng = np.random.default_rng(0)
    unidentified = np.zeros(len(new.rows), bool)
    for _ in range(2):
        drawn = [rng.normal(size=codes.max() + 1) for codes in fitted]
        recovered = projection.effects(sum_of_effects(drawn, fitted))
        difference = sum_of_effects(drawn, groups) - sum_of_effects(recovered, groups)
        unidentified |= np.abs(difference) > 1e-6
    if unidentified.any():
        raise ValueError(
            f"The prediction is not identified in {unidentified.sum()} rows, first "
            f"{preview(new.index[new.rows[unidentified]])}. They combine groups of "
            f"{' and '.join(map(str, names))} that no rows of the fit connect, so the "
            "sum of their effects is arbitrary."
        )


def sum_of_effects(effects: list[Array], groups: list[Array]) -> Array:
    """Add up each row's effects, from each set's values and the row's group in it."""
    pairs = zip(effects, groups, strict=True)
    return np.asarray(sum(effect[codes] for effect, codes in pairs))
