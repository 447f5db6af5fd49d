"""The reduced form, at the fitted data or at new ones."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._inputs.columns import Table, preview, read_table
from .._inputs.design import Design
from .._inputs.formula import through
from .._inputs.frames import to_pandas
from .._inputs.prepare import Prepared, common_index
from .._inputs.rows import Clues, InFrame, lookup, match, read_ids, read_labels
from .._inputs.spatial import arranged, read_beside, read_for, read_weights
from .._linalg.operator import Operator


def reduced_form(
    data: Data,
    fit: Estimate,
    x: Array,
    z: Array,
    w: Operator,
    offset: Array,
    regimes: Array | None = None,
    *,
    rough: bool = False,
) -> Array:
    """`offset` is each row's fixed effects and time lags, times their coefficients.

    `regimes` holds each row's, if they are not the fit's.
    """
    psi = fit.psi(z)
    if w.reach(psi) >= 1:
        raise ValueError(
            "The spatial coefficient is outside the stable range of these weights, so "
            "there is no reduced form. Are they normalised like those of the fit?"
        )
    places = data.effects()[1]
    values = np.hstack([np.ones((len(x), data.intercept.k)), x, *[z] * data.z_in_x])
    # By lag order, row and regime.
    by_order = values @ np.where(places >= 0, fit.beta[places], 0.0).T
    mean = by_order[-1]
    for columns in by_order[-2::-1]:
        mean = columns + w.lag(mean)
    if regimes is None:
        regimes = data.regimes.codes if data.regimes else np.zeros(len(x), int)
    return w.solver(psi, rough=rough).solve(mean[np.arange(len(x)), regimes] + offset)


def fitted_offset(data: Data, fit: Estimate) -> Array:
    """The fixed effects, and the observed time lags times their coefficients."""
    return (
        fit.u
        - data.net_of_effects(fit.u)
        + data.time_lags.values @ fit.beta[data.time_places]
    )


def _new_codes(levels: pd.Index, value: Any, role: str, clues: Clues, n: int) -> Array:
    labels = read_labels(value, role, clues, n)
    if ((codes := lookup(labels, levels, role)) < 0).any():
        kind = "effect for" if role == "absorb" else "regime"
        raise ValueError(
            f"The fit has no {kind} {levels.name or ''} "
            f"{preview(labels[codes < 0].unique())}."
        )
    return codes


def _new_effects(data: Data, fit: Estimate, clues: Clues, n: int) -> Array | None:
    """The effects of new rows, if their columns or index levels name the groups."""
    if data.absorbed is None or data.past is not None:
        return None
    if not all(clues.has(levels.name) for levels in data.absorbed.levels):
        return None
    total = np.zeros(n)
    for levels, effects in zip(
        data.absorbed.levels, data.absorbed.own.effects(fit.u), strict=True
    ):
        total += effects[_new_codes(levels, levels.name, "absorb", clues, n)]
    return total


def _new_tables(
    prepared: Prepared, design: Design | None, new: dict[str, Any], uses_z: bool
) -> dict[str, Table]:
    tables = {}
    for role, value in new.items():
        if value is None:
            continue
        if role not in prepared.encodings or (role == prepared.z_role and not uses_z):
            raise ValueError(
                f"{role} does not enter this model's reduced form. If a new z changes "
                "the weights, pass them as w."
            )
        value, like = through(design, role, value), prepared.encodings[role]
        tables[role] = read_table(value, role, role + "_{}", categories=True, like=like)
    return tables


def predict(
    prepared: Prepared,
    fit: Estimate,
    design: Design | None,
    new: dict[str, Any],
    frame: pd.DataFrame | None,
    w: Any,
    ids: Any,
    regimes: Any,
) -> Array:
    """`new` maps "x" and "z" or "yend" to new values; `frame` holds a formula's."""
    data, z_role, units = prepared.data, prepared.z_role, prepared.units
    uses_z = data.z_in_x or np.ndim(fit.psi(data.z.values)) > 0
    fitted = {
        "x": data.x.values,
        z_role: data.z.values if uses_z else data.z.values[:, :0],
    }
    if design is not None and frame is not None:
        new = new | {
            k: frame
            for k in fitted
            if new[k] is None and k in design.fitted and (k == "x" or uses_z)
        }
    tables = _new_tables(prepared, design, new, uses_z)
    values = {role: table.columns.values for role, table in tables.items()}
    if "x" in values:
        values["x"] = values["x"][:, prepared.kept_x]
    n = len(next(iter(values.values()))) if values else data.n
    if frame is None and isinstance(x := to_pandas(new["x"]), pd.DataFrame):
        frame = x
    index = common_index(tables) if tables else None
    clues = read_ids(ids if frame is None else InFrame(ids, frame), index, n)

    if data.regimes is not None:
        fitted["regimes"], levels = data.regimes.codes, data.regimes.levels
        if regimes is not None or clues.has(levels.name):
            regimes = levels.name if regimes is None else regimes
            values["regimes"] = _new_codes(levels, regimes, "regimes", clues, n)
    elif regimes is not None:
        raise ValueError("This model has no regimes.")
    if (effects := _new_effects(data, fit, clues, n)) is not None:
        values["absorb"] = effects
    if data.absorbed is not None or data.past is not None:
        fitted["absorb"] = fitted_offset(data, fit)
    if data.past is not None and n == len(prepared.given.ids):
        # New data may hold the first period too, which is not predicted.
        whole = prepared.given.find(clues)
        warn(whole.notes("the fitted data"))
        place = np.full(n, -1)
        place[prepared.rows] = np.arange(data.n)
        later = (place := whole.arrange(place)) >= 0
        values = {role: each[later] for role, each in values.items()}
        n, index, clues = data.n, None, Clues(ids=units.ids[place[later]])

    # What is left out stays as fitted, so the new rows must be the fit's units.
    kept = [role for role, old in fitted.items() if role not in values and old.size]
    if n != data.n and (kept or w is None):
        raise ValueError(
            f"The fit has {data.n} units but the data have {n} rows: pass "
            f"{[*kept, 'w'][0]} too.".replace("absorb", "the absorbed groups' columns")
        )
    same_rows = (
        n == data.n
        and clues.ids is None
        and (index is None or index.equals(units.index))
    )
    matched = units.find(clues) if kept or w is None or same_rows else None
    if matched is not None:
        warn(matched.notes("the fitted data"))
        values |= {role: matched.arrange(fitted[role]) for role in kept}

    if w is None:
        assert matched is not None
        matrix = arranged(data.w.sparse, matched)
    elif matched is not None:
        first = data.past is not None and len(read_weights(w)[1]) > data.n
        matrix, doubts = read_beside(w, prepared.given if first else units, "w")
        if first:
            matrix = matrix[prepared.rows][:, prepared.rows]
        matrix = arranged(matrix, matched)
        warn(doubts)
    else:
        matrix, labels = read_for(w, n, "w")
        matched = match(units.with_column(clues), labels, "w")
        matrix = arranged(matrix, matched)
        warn(matched.notes("w"))
    operator = data.w if matrix is data.w.sparse else Operator(matrix)
    x, z = (
        values.get(role, np.zeros((n, old.k)))
        for role, old in (("x", data.x), (z_role, data.z))
    )
    offset = values.get("absorb", np.zeros(n))
    return reduced_form(data, fit, x, z, operator, offset, values.get("regimes"))
