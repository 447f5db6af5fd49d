"""This module reads w_iv beside several lag matrices: one matrix, or one for each."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from .._inputs.prepare import Prepared
from .._inputs.weights.error_weights import Dependence, read_others
from .._inputs.weights.lazy import are_equal
from .._inputs.weights.read_weights import Named, are_several
from .._inputs.weights.recipe import recipe_for
from .._linalg.operator import Operator


def listed_w_iv(w_iv: Any, named: list[Named]) -> list[Any]:
    """Return w_iv as a list in the order of the lag matrices."""
    if isinstance(w_iv, str):
        return [w_iv] * len(named)
    if isinstance(w_iv, Mapping) and (len(named) > 1 or are_several(w_iv)):
        names = [each.name for each in named]
        if set(w_iv) != set(names):
            raise ValueError(f"w_iv has the keys {list(w_iv)}, but w has {names}.")
        listed = [w_iv[name] for name in names]
    elif isinstance(w_iv, list | tuple) and (len(named) > 1 or are_several(w_iv)):
        listed = list(w_iv)
    else:
        return [w_iv]
    if len(listed) != len(named) or any(each is None for each in listed):
        raise ValueError(
            f"w_iv takes one matrix, or one for each of w's {len(named)}. An exogenous "
            "matrix stands for itself."
        )
    return listed


def read_further_w_iv(
    prepared: Prepared, named: list[Named], listed: list[Any]
) -> tuple[Prepared, tuple[Operator, ...]]:
    """Read the exogenous weights after the first, which `prepare` has read already."""
    data = prepared.data.unscaled
    units = prepared.units
    notes = list(prepared.notes)
    stand_ins = [data.w_iv]
    for value, given, w in zip(listed[1:], named[1:], data.further_w, strict=False):
        recipe = recipe_for(given.weights, units.ids, data.z.values)
        asked = Dependence(None, False, False, value)
        stand_in, _, _, new_notes = read_others(asked, w, recipe, units, data.z)
        stand_ins.append(stand_in)
        notes += new_notes
    if tuple(stand_ins) == data.ws:
        return prepared, ()

    for given, w in zip(named[1:], data.further_w, strict=True):
        endogenous = not any(
            are_equal(w.sparse, stand_in.sparse) for stand_in in stand_ins
        )
        if endogenous and data.error_lag and are_equal(w.sparse, data.m.sparse):
            raise ValueError(
                f"w_iv says that {given.role} is endogenous, so it cannot be m. Leave "
                "m out."
            )
    if data.w_iv is data.w:
        # The first matrix is exogenous, but another is not. `Data` marks an endogenous
        # W by a w_iv that is not the same object as w.
        twin = Operator(data.w.sparse, like=data.w)
        data = replace(data, w_iv=twin, m=twin if data.m is data.w else data.m)
    further = [
        each
        for j, each in enumerate(stand_ins)
        if j
        and not any(are_equal(each.sparse, earlier.sparse) for earlier in stand_ins[:j])
    ]
    data = data.scaled_by(prepared.data.scale)
    return replace(prepared, data=data, notes=notes), tuple(further)
