"""Each new row's regime and fixed effects."""

from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Data
from ..._inputs.prepare import Prepared
from ..._inputs.rows.labels import Crossed
from ..._inputs.rows.matching import Clues, lookup, read_labels
from ..._inputs.rows.read_columns import preview
from ..._projection.effects import Projection
from ...exceptions import AlignmentWarning
from .new_rows import Rows
from .passed import Arguments


def _columns_of(levels: pd.Index) -> tuple[Any, ...]:
    """The column that names the groups, or the several that they cross."""
    return levels.name.columns if isinstance(levels.name, Crossed) else (levels.name,)


def _is_named(levels: pd.Index, clues: Clues) -> bool:
    return all(clues.has(column) for column in _columns_of(levels))


def _stands_for_regimes(data: Data, place: int) -> bool:
    """Whether a set of effects is the regimes' constants."""
    assert data.absorbed is not None
    return (
        data.regimes is not None
        and data.absorbed.levels[place].name == (data.regimes.levels.name or "regimes")
        and np.array_equal(data.absorbed.own.factors[place], data.regimes.codes)
    )


def groups_left_out(data: Data, arguments: Arguments, clues: Clues) -> list[str]:
    """The labels that the new data lack, in the words of a message."""
    left_out = []
    if data.regimes is None:
        if arguments.regimes is not None:
            raise ValueError("This model has no regimes.")
    elif arguments.regimes is None and not _is_named(data.regimes.levels, clues):
        left_out.append("regimes")
    for place, levels in enumerate(data.absorbed.levels if data.absorbed else []):
        if not (_stands_for_regimes(data, place) or _is_named(levels, clues)):
            left_out.append(f"the absorbed groups' columns ({levels.name})")
    return left_out


def _codes_of(labels: pd.Index, levels: pd.Index, role: str) -> Array:
    codes = lookup(labels, levels, role)
    if (codes < 0).any():
        kind = "effect for" if role == "absorb" else "regime"
        raise ValueError(
            f"The fit has no {kind} {levels.name or ''} "
            f"{preview(labels[codes < 0].unique())}."
        )
    return codes


def _labels_of(
    column: Any, fitted: pd.Index | None, arguments: Arguments, rows: Rows
) -> pd.Index:
    """One column's labels on the predicted rows; the `fitted` if no argument has it."""
    copies = [pd.Index(each, tupleize_cols=False) for each in arguments.copies(column)]
    index = rows.clues.index
    if column is not None and index is not None and column in index.names:
        copies.append(index.get_level_values(column))
    if not copies:
        assert fitted is not None
        return fitted
    first, *others = (copy[rows.predicted] for copy in copies)
    disagree = any(other.tolist() != first.tolist() for other in others)
    if disagree and fitted is not None and first.tolist() == fitted.tolist():
        text = (
            f"The new data hold {column} twice, with different labels. The first "
            "column was read, and is as fitted. Change both, or drop one."
        )
        warn([(AlignmentWarning, text)])
    return first


def _by_name(
    levels: pd.Index, codes: Array, role: str, arguments: Arguments, rows: Rows
) -> Array:
    """The new rows' codes, from the columns or index levels that named the fit's."""
    columns = _columns_of(levels)
    if not any(rows.clues.has(column) for column in columns):
        return rows.as_fitted(codes)
    by_column = pd.MultiIndex.from_tuples(levels) if columns[1:] else levels
    labels = []
    for j, column in enumerate(columns):
        fitted = None
        if rows.among_fitted is not None:
            fitted = by_column.get_level_values(j)[rows.as_fitted(codes)]
        labels.append(_labels_of(column, fitted, arguments, rows))
    crossed = pd.MultiIndex.from_arrays(labels) if columns[1:] else labels[0]
    return _codes_of(crossed, levels, role)


def read_regimes(data: Data, arguments: Arguments, rows: Rows) -> Array | None:
    if data.regimes is None:
        return None
    levels = data.regimes.levels
    if arguments.regimes is None:
        return _by_name(levels, data.regimes.codes, "regimes", arguments, rows)
    labels = read_labels(arguments.regimes, "regimes", rows.clues, rows.n)
    return _codes_of(labels[rows.predicted], levels, "regimes")


def read_effects(
    data: Data, arguments: Arguments, rows: Rows, regimes: Array | None
) -> list[Array]:
    """For each set of effects, every predicted row's group."""
    if data.absorbed is None:
        return []
    groups = []
    for place, levels in enumerate(data.absorbed.levels):
        if regimes is not None and _stands_for_regimes(data, place):
            groups.append(regimes)
        else:
            codes = data.absorbed.own.factors[place]
            groups.append(_by_name(levels, codes, "absorb", arguments, rows))
    _require_identified(data, rows, groups, regimes)
    return groups


def _require_identified(
    data: Data, rows: Rows, groups: list[Array], regimes: Array | None
) -> None:
    """Refuse a sum of effects that hangs on how the effects were normalised.

    With D the fit's dummies, a new row's d'a is identified only if d'v = 0 whenever
    D v = 0. Random effects, less those recovered from their sums, are such a v.
    """
    assert data.absorbed is not None
    projection = data.absorbed.own
    names = [levels.name for levels in data.absorbed.levels]
    fitted = list(projection.factors)
    has_constants = any(_stands_for_regimes(data, j) for j in range(len(names)))
    if data.regimes is not None and regimes is not None and not has_constants:
        # Some effects lie within the regimes, and have taken their constants.
        fitted.append(data.regimes.codes)
        groups = [*groups, regimes]
        names.append("the regimes")
    unchanged = rows.among_fitted is not None and all(
        np.array_equal(new, rows.as_fitted(old))
        for new, old in zip(groups, fitted, strict=True)
    )
    if unchanged or len(fitted) == 1:
        return
    if len(fitted) > len(projection.factors):
        projection = Projection(fitted)
    rng = np.random.default_rng(0)
    unidentified = np.zeros(len(rows.predicted), bool)
    for _ in range(2):
        drawn = [rng.normal(size=codes.max() + 1) for codes in fitted]
        recovered = projection.effects(sum_of_effects(drawn, fitted))
        gap = sum_of_effects(drawn, groups) - sum_of_effects(recovered, groups)
        unidentified |= np.abs(gap) > 1e-6
    if unidentified.any():
        index = rows.clues.index
        labels = rows.predicted if index is None else index[rows.predicted]
        raise ValueError(
            f"The prediction is not identified in {unidentified.sum()} rows, first "
            f"{preview(labels[unidentified])}. They combine groups of "
            f"{' and '.join(map(str, names))} that no rows of the fit connect, so the "
            "sum of their effects is arbitrary."
        )


def sum_of_effects(effects: list[Array], groups: list[Array]) -> Array:
    """Each row's total, from every set's effects and the row's group in it."""
    pairs = zip(effects, groups, strict=True)
    return np.asarray(sum(effect[codes] for effect, codes in pairs))


def changed_groups(prepared: Prepared, table: pd.DataFrame) -> list[Any]:
    """The columns in which a row has left its regime or its effects' group.

    The table's index holds its rows' places among those given to the fit.
    """
    data = prepared.data
    groups = [] if data.regimes is None else [(data.regimes.levels, data.regimes.codes)]
    if data.absorbed is not None:
        groups += zip(data.absorbed.levels, data.absorbed.own.factors, strict=True)
    table = table.loc[table.index.intersection(prepared.rows)]
    places = np.searchsorted(prepared.rows, table.index)
    changed = []
    for levels, codes in groups:
        columns = _columns_of(levels)
        by_column = pd.MultiIndex.from_tuples(levels) if columns[1:] else levels
        for j, column in enumerate(columns):
            if column is None or column not in table:
                continue
            fitted_codes, labels = pd.factorize(by_column.get_level_values(j))
            passed = pd.Index(table[column], tupleize_cols=False)
            if (lookup(passed, labels, "groups") != fitted_codes[codes[places]]).any():
                changed.append(column)
    return changed
