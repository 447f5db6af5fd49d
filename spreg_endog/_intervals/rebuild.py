"""This module rebuilds the weights from each z that the bootstrap draws."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from .._base.typing import Array, Matrix
from .._data.data import Columns, Data
from .._data.panel import Absorbed
from .._fit.fitted import Fitted
from .._impacts.new_data.new_weights import require_reproduced
from .._impacts.new_data.rebuilding import with_matrices
from .._inputs.prepare import Prepared
from .._inputs.weights.error_weights import follows
from .._inputs.weights.read_weights import are_several, place_beside
from .._inputs.weights.recipe import Recipe
from .._linalg.operator import Operator

# A rule maps z to each lag matrix. It gives None for a matrix that stays as it is.
LagRule = Callable[[Array], list[Matrix | None]]

_HOW = (
    "Pass rebuild_w=lambda z: ..., a function from a DataFrame of z to the weights, or "
    "rebuild_w=False if W does not depend on z."
)


@dataclass(frozen=True)
class Rebuilder:
    """A rebuilder puts a new z into the data, with the weights that follow from it.

    Without a `lag_rule` the matrices stay fixed. M follows W if it is W, and otherwise
    its own `m_recipe`, if it has one. The data are in the user's units.
    """

    lag_rule: LagRule | None = None
    m_recipe: Recipe | None = None
    # The fitted lag matrices. New ones share the work that depends on links alone.
    fitted_ws: tuple[Operator, ...] = ()

    @classmethod
    def of(cls, fitted: Fitted, rebuild_w: Any) -> "Rebuilder":
        """Return the rebuilder that the bootstrap's argument `rebuild_w` asks for."""
        rule = _lag_rule(fitted, rebuild_w)
        if rule is None:
            return cls()
        data = fitted.data.unscaled
        for rebuilt, w in zip(rule(data.z.values), data.ws, strict=True):
            if rebuilt is not None:
                require_reproduced(rebuilt, w, _HOW)
        return cls(rule, _m_recipe(fitted.prepared), data.ws)

    def __call__(self, data: Data, z: Array) -> Data:
        """Return the data with this z, and with the weights that follow from it."""
        data = replace(data, z=Columns(z, data.z.names))
        if self.lag_rule is None:
            return data
        matrices = [
            old if matrix is None else Operator(matrix, like=old)
            for matrix, old in zip(self.lag_rule(z), self.fitted_ws, strict=True)
        ]
        m = data.m
        if self.m_recipe is not None:
            m = Operator(self.m_recipe(z))
        elif data.m is data.w and not data.z_lag:
            m = matrices[0]
        absorbed = data.absorbed
        if absorbed is not None and data.error_lag and m is not data.m:
            # The effects' lags by M are absorbed with them.
            own = absorbed.own
            absorbed = Absorbed(own.factors, absorbed.levels, m, own.scale)
        return replace(with_matrices(data, matrices), m=m, absorbed=absorbed)


def _by_function(
    function: Callable[[pd.DataFrame], Any], prepared: Prepared, z: Array
) -> list[Matrix | None]:
    """Return the lag matrices that the user's function builds from this z."""
    data = prepared.data
    built = function(pd.DataFrame(z.copy(), prepared.units.index, list(data.z.names)))
    if not are_several(built):
        built = [built]
    elif isinstance(built, Mapping):
        built = [built[name] for name in data.w_names if name in built]
    if len(built) != len(data.w_names):
        raise ValueError(
            "rebuild_w must return weights for each of the lag matrices, "
            f"{list(data.w_names)}, in a list or a dict."
        )
    # The result is checked against the fitted W, so its order needs no warning.
    return [place_beside(each, prepared.units, "rebuild_w(z)").matrix for each in built]


def _by_recipes(recipes: list[Recipe | None], z: Array) -> list[Matrix | None]:
    """Return the lag matrices that the recipes of `economic_weights` build from z."""
    return [None if recipe is None else recipe(z) for recipe in recipes]


def _lag_rule(fitted: Fitted, rebuild_w: Any) -> LagRule | None:
    """Return the rule that builds the lag matrices, or None if they stay fixed.

    A W that depends on z in an unknown way is refused.
    """
    if rebuild_w is False or (rebuild_w is None and fitted.estimate.stage is None):
        return None
    if callable(rebuild_w):
        if fitted.family.control is None or not fitted.data.z.k:
            raise ValueError("This model takes W as exogenous; leave rebuild_w out.")
        return partial(_by_function, rebuild_w, fitted.prepared)
    if rebuild_w is not None:
        raise ValueError(f"rebuild_w cannot be {rebuild_w!r}. {_HOW}")

    data = fitted.data.unscaled
    given = fitted.prepared.recipes
    recipes = [r if r is not None and max(r.sources) >= 0 else None for r in given]
    if not any(recipes):
        if not (fitted.method.w_from_z or any(given)):
            return None
        raise ValueError(
            "The bootstrap must rebuild W from each new z, but w did not come from "
            f"economic_weights on this z. {_HOW}"
        )
    for name, w, recipe in zip(data.w_names, data.ws, recipes, strict=True):
        if recipe is None and follows(w.sparse, data.z.values):
            raise ValueError(
                f"{name} seems to be built from z, but did not come from "
                f"economic_weights on this z. {_HOW}"
            )
    return partial(_by_recipes, recipes)


def _m_recipe(prepared: Prepared) -> Recipe | None:
    """Return the recipe of an M that is not W, or None if M is fixed, as is usual."""
    data = prepared.data.unscaled
    if data.z_lag or data.m is data.w:
        return None
    if prepared.m_recipe is None and follows(data.m.sparse, data.z.values):
        raise ValueError(
            "m seems to be built from z, so the bootstrap must rebuild it. Make it "
            "with economic_weights, or pass rebuild_w=False to hold both fixed."
        )
    return prepared.m_recipe
