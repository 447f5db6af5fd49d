"""A constructor's arguments, kept so that the model can be fitted again.

They are copies, in the order of the rows, so nothing that the caller does later can
reach them. The weights share the fit's own matrices where those cover every row.
"""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import wrap_non_picklable_objects

from .._base.typing import Matrix
from .._data.columns import join
from .._inputs.formula.formula_text import crossed_in
from .._inputs.prepare import Prepared
from .._inputs.rows.frames import to_pandas
from .._inputs.rows.groups import factors_in
from .._inputs.rows.matching import InFrame, Units
from .._inputs.weights.lazy import LazyW, doubts_about
from .._inputs.weights.read_weights import (
    are_several,
    arranged,
    place_beside,
    read_weights,
)
from .._inputs.weights.recipe import ATTRIBUTE
from .._inputs.weights.several import named_weights

_LABELS = ("absorb", "clusters", "regimes")


def _copied(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) < 100:
        return [_copied(each) for each in value]
    if callable(value) and not hasattr(value, "cdf"):
        return wrap_non_picklable_objects(value)
    try:
        return copy.deepcopy(to_pandas(value))
    except TypeError:
        # Such as a dictionary's keys.
        return list(value) if isinstance(value, Iterable) else value


def _labelled(given: Any, matrix: Matrix, ids: pd.Index, doubts: Any = ()) -> LazyW:
    weights = LazyW(matrix, ids, [*doubts_about(given), *doubts])
    setattr(weights, ATTRIBUTE, getattr(given, ATTRIBUTE, None))
    return weights


def _placed(given: Any, units: Units, role: str) -> Any:
    """Weights beside w, on all the rows that they cover."""
    if given is None or isinstance(given, str):
        return given
    if isinstance(given, Mapping):
        return {key: _placed(each, units, role) for key, each in given.items()}
    if isinstance(given, list | tuple):
        return [_placed(each, units, role) for each in given]
    diagonal = 1.0 if role == "gwk" else 0.0
    if units.whole is not None:
        size = len(read_weights(given, role, None)[1])
        units = units if size == len(units.ids) else units.whole
    return _labelled(
        given, place_beside(given, units, role, diagonal).matrix, units.ids
    )


def _lag_matrices(w: Any, prepared: Prepared) -> Any:
    given = prepared.given
    first, *others = (each.weights for each in named_weights(w, several=True))
    if prepared.units.whole is None:
        matrix, *further = (each.sparse for each in prepared.data.ws)
        held = [
            _labelled(*pair, given.ids) for pair in zip(others, further, strict=True)
        ]
    else:
        matrix = arranged(read_weights(first)[0], given.matched)
        held = _placed(others, prepared.units, "w")
    held.insert(0, _labelled(first, matrix, given.ids, given.matched.notes("w")))
    if isinstance(w, Mapping):
        return dict(zip(w, held, strict=True))
    return held if are_several(w) else held[0]


def _error_weights(m: Any, prepared: Prepared) -> Any:
    data = prepared.data
    if m is None or isinstance(m, str):
        return m
    if not (data.error_lag or data.z_lag):
        # The fit has not checked an m that it does not use.
        try:
            return _placed(m, prepared.units, "m")
        except (TypeError, ValueError):
            return None
    if prepared.units.whole is None:
        return _labelled(m, data.m.sparse, prepared.given.ids)
    return _placed(m, prepared.units, "m")


def _ids(named: Mapping[str, Any], prepared: Prepared) -> Any:
    """Each row's unit, with the columns of a formula's data that labels name."""
    ids = prepared.given.ids
    if isinstance(ids, pd.MultiIndex) and list(ids.names) == [None, None]:
        ids = ids.set_names(["unit", "period"])
    if not isinstance(named.get("ids"), InFrame):
        return ids
    frame = named["ids"].frame
    wanted = list(ids.names)
    for role in _LABELS:
        for value in factors_in(named.get(role), len(frame)):
            if isinstance(value, str):
                wanted += [value, *crossed_in(value)]
            elif isinstance(value, list | tuple) and len(value) < len(frame):
                wanted += value
            elif np.isscalar(value):
                wanted.append(value)
    return InFrame(ids, pd.DataFrame(frame.loc[:, frame.columns.isin(wanted)]).copy())


def kept(named: Mapping[str, Any], prepared: Prepared) -> dict[str, Any]:
    """Arguments that give the same fit as `named` did."""
    held = {"ids": _ids(named, prepared)}
    for name, value in named.items():
        if name == "w" and value is not None:
            held[name] = _lag_matrices(value, prepared)
        elif name == "m":
            held[name] = _error_weights(value, prepared)
        elif name in ("gwk", "w_iv"):
            held[name] = _placed(value, prepared.units, name)
        elif name != "ids":
            held[name] = _copied(value)
    return held


def without_z(prepared: Prepared) -> dict[str, Any]:
    """The changes that take z as exogenous. Any terms in z stay, as columns of x."""
    data = prepared.data
    changes: dict[str, Any] = dict.fromkeys(("z", "q", "name_z", "name_q"))
    changes |= {"z_in_x": False, "z_spline": 0, "z_slopes": False}
    if not data.uses_z:
        return changes
    lagged = list(data.x.take(data.lagged).names)
    if data.z_in_x or data.z_terms.k:
        columns = join([data.x, data.z, data.z_columns])
        lagged += [data.z.names[j] for j in data.slx_z]
    else:
        columns = join([data.x, replace(data, regimes=None).wz])
    # A period that only supplies time lags needs no x.
    values = np.full((len(prepared.given.ids), columns.k), np.nan)
    values[prepared.rows] = columns.values
    changes["x"] = pd.DataFrame(values, prepared.given.index, list(columns.names))
    changes["name_x"] = None
    if data.slx_lags:
        changes["slx_vars"] = lagged
    return changes
