"""This module reads `m`, the errors' weights, and `w_iv`, the instruments'."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base import options
from ..._base.notes import Note
from ..._base.typing import Array, Matrix
from ..._data.data import Columns
from ..._linalg.operator import Operator
from ...exceptions import SpecificationWarning
from ..rows.matching import Units
from .lazy import are_equal, rows_of
from .read_weights import Placed, island_notes, place_beside
from .recipe import Recipe, recipe_for


@dataclass(frozen=True)
class Dependence:
    """This class holds the arguments `m`, `error_lag`, `z_lag` and `w_iv`.

    By default M is `w_iv`, and `w_iv` is W.
    """

    m: Any
    error_lag: bool
    z_lag: bool
    w_iv: Any = None

    @classmethod
    def asked(cls, m: Any, error_lag: bool, z_lag: bool) -> "Dependence":
        """Check the arguments of a control class. Without `m`, both lags are off."""
        error_lag, z_lag = (
            options.flag("error_lag", error_lag),
            options.flag("z_lag", z_lag),
        )
        if m is None or not (error_lag or z_lag):
            return cls(None, False, False)
        return cls(m, error_lag, z_lag)

    def without_z(self) -> "Dependence":
        """Turn `z_lag` off, since a model without z has no equation for it."""
        return Dependence(self.m if self.error_lag else None, self.error_lag, False)


def links_of(w: Matrix) -> Matrix:
    """Return the links of w, equally weighted and row-standardised."""
    counts = np.diff(w.indptr)
    shares = np.repeat(1 / counts.clip(1), counts)
    return sparse.csr_array((shares, w.indices, w.indptr), shape=w.shape)


def links_every_pair(w: Matrix, ids: pd.Index) -> bool:
    """Say whether each unit is linked to all others, or to all of its period."""
    sizes = np.array([len(ids)])
    if isinstance(ids, pd.MultiIndex) and w.nnz < len(ids) * (len(ids) - 1):
        sizes = np.bincount(ids.codes[-1])
    return bool(w.nnz == sizes @ (sizes - 1))


def follows(matrix: Matrix, z: Array) -> bool:
    """Say whether a unit's weights nearly always rise, or fall, with distance in z."""
    # Rows from all parts of the data, with about 100,000 links in all, are enough.
    step = 1 + matrix.nnz // 100_000
    some = matrix[::step]
    rows, weights = step * rows_of(some), some.data
    differences = np.abs(z[rows] - z[some.indices])
    steps = np.diff(weights)
    telling = (np.diff(rows) == 0) & (np.abs(steps) > 1e-9 * np.abs(weights[1:]))
    if telling.sum() < 50:
        return False
    distances = np.column_stack([differences, np.linalg.norm(differences, axis=1)])
    agree = np.sign(np.diff(distances, axis=0)[telling]).T @ np.sign(steps[telling])
    return bool(np.abs(agree).max() > 0.8 * telling.sum())


def links_follow(w: Matrix, z: Array, ids: pd.Index) -> bool:
    """Say whether units seem to be linked to their nearest in z.

    Up to 50 rows are tried. All must be so linked, and that must be too unlikely for
    links that have nothing to do with z.
    """
    periods = ids.codes[-1] if isinstance(ids, pd.MultiIndex) else np.zeros(len(z))
    # The probability of this if the links had nothing to do with z.
    chance = 1.0
    rows = np.flatnonzero(np.diff(w.indptr))
    for row in rows[np.linspace(0, len(rows) - 1, min(len(rows), 50)).astype(int)]:
        distances = np.linalg.norm(z - z[row], axis=1)
        distances[periods != periods[row]] = np.inf
        distances[row] = np.inf
        linked = w.indices[w.indptr[row] : w.indptr[row + 1]]
        if distances[linked].min() > distances.min():
            return False
        draws = len(linked) * (distances == distances.min()).sum()
        chance *= min(1.0, draws / max(np.isfinite(distances).sum(), 1))
    return chance < 1e-10


def _read(
    value: Any, role: str, w: Operator, units: Units
) -> tuple[Operator, pd.Index, list[Note]]:
    """Return further weights, or "links", with their ids and any warnings.

    If they equal `w`, the result is `w` itself.
    """
    if isinstance(value, str):
        options.choice(role, value, ("links",))
        if links_every_pair(w.sparse, units.ids):
            where = " in each period" if units.ids.nlevels > 1 else ""
            raise ValueError(
                f"w links every pair of units{where}, so {role}='links' would weight "
                "all alike. Pass local weights, such as contiguity or nearest "
                "neighbours."
            )
        placed = Placed(links_of(w.sparse), units.ids, [])
    else:
        placed = place_beside(value, units, role)
    if are_equal(placed.matrix, w.sparse):
        return w, placed.ids, placed.notes
    other = Operator(placed.matrix, like=w)
    if isinstance(value, str):
        return other, placed.ids, []
    return other, placed.ids, placed.notes + island_notes(other, units.index, role)


def read_others(
    asked: Dependence, w: Operator, w_recipe: Recipe | None, units: Units, z: Columns
) -> tuple[Operator, Operator, Recipe | None, list[Note]]:
    """Return `w_iv`, M, the recipe that makes M from z, and any warnings.

    Weights that must be exogenous are refused if they are known to be built from z.
    """
    for role, value in (("m", asked.m), ("w_iv", asked.w_iv)):
        if isinstance(value, str) and w_recipe is not None and w_recipe.links_from_z:
            options.choice(role, value, ("links",))
            raise ValueError(
                f"w keeps each unit's {w_recipe.k} nearest in z, so its links are no "
                f"more exogenous than its weights, and {role}='links' cannot serve. "
                "Pass exogenous weights, such as contiguity."
            )
    w_iv = w
    notes: list[Note] = []
    uses_links = isinstance(asked.m, str) or isinstance(asked.w_iv, str)
    if uses_links and z.k and links_follow(w.sparse, z.values, units.ids):
        text = (
            f"w seems to link each unit to its nearest in {', '.join(z.names)}. Its "
            "links are then no more exogenous than its weights, and 'links' cannot "
            "serve. Pass exogenous weights, such as contiguity."
        )
        notes.append((SpecificationWarning, text))
    if asked.w_iv is not None:
        w_iv, _, new_notes = _read(asked.w_iv, "w_iv", w, units)
        notes += new_notes
    if asked.m is None:
        return w_iv, w_iv, None, notes
    m, m_ids, new_notes = _read(asked.m, "m", w, units)
    if w_iv is not w and m is w:
        raise ValueError(
            "w_iv says that w is endogenous, so w cannot be m. Leave m out."
        )
    if w_iv is not w and are_equal(m.sparse, w_iv.sparse):
        m = w_iv
    recipe = recipe_for(asked.m, m_ids, z.values)
    if recipe is not None and max(recipe.sources) < 0:
        recipe = None
    if asked.z_lag and (recipe is not None or follows(m.sparse, z.values)):
        raise ValueError(
            "m is built from z, so it cannot also describe the dependence of z. Use "
            "m='links' or other exogenous weights, or z_lag=False."
        )
    return w_iv, m, recipe, notes + new_notes
