"""This module reads a table in which some rows lack y, for `predict_missing`.

The table is either the user's whole input to the fit, with the rows that were dropped,
or a new one. It becomes a `Data` with a row for each of its n rows, in which every gap
is filled with the column's mean in the fit. The fillings affect no prediction.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._base.notes import warn
from ..._base.typing import Array
from ..._data.data import Columns, Data
from ..._data.panel import Past
from ..._fit.fitted import Fitted
from ..._inputs.covariance_options import read_observation_weights
from ..._inputs.formula.lags import read_lags
from ..._inputs.formula.read_formula import variables_of
from ..._inputs.panel.periods import read_calendar
from ..._inputs.panel.timeline import Timeline
from ..._inputs.rows.groups import groupings_in
from ..._inputs.rows.labels import factorize, factorize_crossed
from ..._inputs.rows.matching import Clues, Units, lookup, read_labels
from ..._inputs.rows.read_columns import as_frame, preview
from ..._inputs.weights.error_weights import links_of
from ..._inputs.weights.lazy import is_row_standardised
from ..._linalg.operator import Operator
from ...exceptions import SpecificationWarning
from .new_values import NewValues, read_tables
from .new_weights import matrix_on, other_units, passed_matrices
from .rebuilding import with_matrices

# Observation weights that differ by this factor were probably rescaled.
_RESCALED = 5


@dataclass(frozen=True)
class WholeTable:
    """This record holds the observed rows and the missing ones together.

    Attributes
    ----------
    data : Data
        The variables and the weights. The first period of a dynamic panel is included.
    index : Index
        The user's labels of the rows.
    unknown : array
        The values to be predicted, marked in a column for y and one for each z.
    groups : list of array
        Each row's group in every set of fixed effects.
    weights : array
        Each row's observation weight, or one.
    gaps : dict of array
        For each reason why a row's equation cannot be used, a mask of those rows.
    """

    data: Data
    index: pd.Index
    unknown: Array
    groups: list[Array]
    weights: Array
    gaps: dict[str, Array]


def _first(*values: Any) -> Any:
    """Return the first value that is not None, or else None."""
    return next((value for value in values if value is not None), None)


def _own_values(fitted: Fitted, roles: list[str]) -> dict[str, Any]:
    """Return the user's whole input to the fit, as arguments for `read_tables`."""
    given, formula = fitted.specification.arguments, fitted.specification.formula
    if formula is None:
        return {role: given[role] for role in roles}
    outside = {role: given[role] for role in roles if role not in formula.design.parts}
    return {"data": formula.table} | outside


def _by_row(
    fitted: Fitted, name: str, passed: Mapping[str, Any], n: int, is_own: bool
) -> Any:
    """Return an argument that has a value for each row, such as `absorb`.

    The fit's own argument serves for a new table only if it names columns.
    """
    value, given = passed[name], fitted.specification.arguments[name]
    parts = groupings_in(given, len(fitted.specification.arguments["y"]))
    if value is None and (is_own or all(isinstance(part, str) for part in parts)):
        return given
    if len(groupings_in(value, n)) != len(parts):
        raise ValueError(
            f"Pass {name} for these rows, with as many columns as in the fit: "
            f"{len(parts)}."
        )
    return value


def _error_weights(fitted: Fitted, m: Any, w: Operator, units: Units) -> Operator:
    """Return M on the table's rows. It follows the new W if it did so in the fit."""
    data, given = fitted.data, fitted.specification.arguments
    if not (fitted.has_lambda or data.z_lag):
        if m is not None:
            raise ValueError("This model has no m.")
        return w
    source = _first(m, given["m"], given.get("w_iv"))
    if isinstance(source, str):
        return Operator(links_of(w.sparse))
    if m is None and data.m is data.w:
        return w
    return matrix_on(units, source, "m", data.m)


def _with_formula_lags(
    new: NewValues, timeline: Timeline | None
) -> tuple[NewValues, dict[str, Array]]:
    """Compute the formula's lag() terms, and mark by role the rows that lack them."""
    design = new.fitted.design
    if design is None or not design.lags or "data" not in new.arguments:
        return new, {}
    data = new.arguments["data"]
    table = variables_of(data.table, design.parts, None)
    lags = read_lags(design.parts, table, timeline, dict(design.context.items()))[1]
    data = replace(data, table=table.assign(**lags.values))
    lacking = {"y": lags.lacking_in_y, "x": lags.lacking}
    return replace(new, arguments=new.arguments | {"data": data}), lacking


def _group_codes(value: Any, clues: Clues, n: int) -> Array:
    """Return each row's group, counted from one, or zero if its label is missing."""
    labels = read_labels(value, "absorb", clues, n)
    count = factorize_crossed if isinstance(labels, pd.MultiIndex) else factorize
    return count(labels, "absorb")[0] + 1


def _require_same_step(fitted: Timeline, new: Timeline) -> None:
    """Refuse periods that are further apart than those of the fit."""
    periods = pd.Index(list(dict.fromkeys([*fitted.periods, *new.periods])))
    # Categories have their own order, which need not be that of their labels.
    is_calendar = not isinstance(new.periods, pd.CategoricalIndex)
    calendar = read_calendar(periods) if is_calendar else None
    if calendar is not None:
        places = periods[calendar[0]].get_indexer(new.periods)
        if (np.diff(places) != 1).any() or calendar[1][places[:-1]].any():
            raise ValueError(
                f"The periods {preview(new.periods)} are further apart than the fit's, "
                "so its time lags do not link them. Pass every period."
            )


def _unlike_the_fit(old: Data, new: Data, weights: Array) -> Iterator[str]:
    """Say where the new spatial or observation weights seem to be on another scale."""
    for name, before, after in zip(old.w_names, old.ws, new.ws, strict=True):
        if is_row_standardised(before.sparse) != is_row_standardised(after.sparse):
            yield (
                f"Only one of the new {name} and the fitted one is row-standardised. "
                "Normalise them alike, or else the predictions are wrong."
            )
    ratio = 1 if old.weights is None else np.median(weights) / np.median(old.weights)
    if not 1 / _RESCALED < ratio < _RESCALED:
        yield (
            f"The median observation weight is {ratio:.3g} times that of the fit. If "
            "the weights were rescaled, the intervals are wrong."
        )


def read_whole_table(fitted: Fitted, passed: Mapping[str, Any]) -> WholeTable:
    """Read the arguments of `predict_missing`, in which None stands for the fit's."""
    old, fit, z_role = fitted.data, fitted.estimate, fitted.prepared.z_role
    given = fitted.specification.arguments
    columns = {"y": Columns(old.y[:, None], (old.name_y,)), "x": old.x, z_role: old.z}
    columns["q"] = old.q if len(fit.delta) else old.q.take(slice(0))
    values = {k: passed[k] for k in ("data", "y", "x", "z", "yend", "q")}
    values = {name: value for name, value in values.items() if value is not None}
    for name in values.keys() - {"data", *fitted.prepared.encodings}:
        raise ValueError(f"This model has no {name}.")

    # The rows are the user's own input to the fit, or else those of a new table.
    is_own = all(passed[name] is None for name in ("data", "y", "ids"))
    if is_own:
        values = _own_values(fitted, [k for k, v in columns.items() if v.k]) | values
    new, clues, n = read_tables(fitted, values, passed["ids"])
    # In a model that was given no w, M stands in for it.
    w = _first(passed["w"], given["w"], passed["m"], given["m"])
    if is_own and fitted.selection is not None:
        units = fitted.selection.units
    else:
        units = other_units(fitted.prepared, w, clues, n)
    matrices = passed_matrices(fitted.prepared, w, units)
    needed_by = "time_lag" if old.past else ""
    timeline = Timeline.of(units.ids, matrices[0].sparse, needed_by)
    new, skipped = _with_formula_lags(new, timeline)
    new, clues = replace(new, other_units=units.index), replace(clues, w_ids=units.ids)

    # Each role's columns are read on the rows that have them, and filled elsewhere.
    lacks: dict[str, Any] = {}
    filled = {}
    for role, known in columns.items():
        skip = skipped.get(role, np.zeros(n, bool))
        if is_own and known.k and passed[role] is None:
            # A term may be NaN though its variables are not.
            skip = skip | as_frame(given[role], role).isna().to_numpy().any(axis=1)
        found = new.with_gaps(role, skip) if known.k else np.empty((n, 0))
        lacks[role] = np.isnan(found).any(axis=1) | skip
        found[lacks[role]] = known.values.mean(axis=0)
        filled[role] = Columns(found, known.names)
    data = replace(
        with_matrices(old, matrices),
        y=filled["y"].values[:, 0],
        x=filled["x"],
        z=filled[z_role],
        q=filled["q"],
        m=_error_weights(fitted, passed["m"], matrices[0], units),
        slx_vars=old.lagged,
        absorbed=None,
    )

    # z's own equation can predict it, if the model is linear in z.
    is_curved = old.z_terms.k or fit.psi_varies or fit.copula is not None
    predicts_z = fit.control is not None and fit.control.degree == 1 and not is_curved
    unknown = np.column_stack([lacks["y"], *[lacks[z_role] & predicts_z] * old.z.k])
    lacks[z_role] &= not predicts_z
    # A forecast has no value for the lag of a y that is itself missing.
    what = " or its lag()" if skipped else ""
    gaps = {f"{role}{what} is missing": lacks[role] for role in ("x", z_role, "q")}
    is_lagged = lacks["x"] & old.lagged.any() | lacks[z_role] & bool(old.slx_z)
    for _ in range(old.slx_lags):
        is_lagged |= abs(data.w.sparse) @ is_lagged > 0
        gaps["a spatially lagged regressor is missing"] = is_lagged
    if old.past is not None and timeline is not None:
        timeline.after_first_period()
        assert fitted.prepared.timeline is not None
        _require_same_step(fitted.prepared.timeline, timeline)
        previous, system = timeline.previous, old.past.system
        lacks_lags = (previous < 0) | lacks[z_role][previous] & system
        past = Past(previous, np.zeros((n, old.time_lags.k)), [], lacks_lags, system)
        data = replace(data, past=past)
        gaps["the unit's previous period is missing"] = lacks_lags

    # The regimes, the fixed effects and the weights remain.
    regimes = _by_row(fitted, "regimes", passed, n, is_own)
    if old.regimes is not None:
        labels = read_labels(regimes, "regimes", clues, n)
        codes = lookup(labels, old.regimes.levels, "regime")
        data = replace(data, regimes=replace(old.regimes, codes=codes.clip(0)))
        gaps["the regime is none of the fit's"] = codes < 0
    absorb = groupings_in(_by_row(fitted, "absorb", passed, n, is_own), n)
    groups = [_group_codes(value, clues, n) for value in absorb]
    gaps["a label in absorb is missing"] = np.min([np.ones(n), *groups], axis=0) == 0
    if old.absorbed is not None:
        # The effects hold the constant of each regime.
        groups.append(data.regime_codes)
    weights, source = np.ones(n), _by_row(fitted, "weights", passed, n, is_own)
    if old.weights is not None:
        gaps["the weight is missing"] = read_labels(source, "weights", clues, n).isna()
        rows = np.flatnonzero(~gaps["the weight is missing"])
        weights[:] = np.median(old.weights)
        weights[rows] = read_observation_weights(source, units.only(rows), clues)[0]
    warn((SpecificationWarning, text) for text in _unlike_the_fit(old, data, weights))
    return WholeTable(data, units.index, unknown, groups, weights, gaps)
