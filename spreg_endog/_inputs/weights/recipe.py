"""This module records how weights are made from z, so that they can be rebuilt.

The bootstrap and scenarios need W at other values of z.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..._base.notes import Note
from ..._base.typing import Array, Matrix
from ..._data.data import Columns
from ..._linalg.solve import scale_rows
from ..._linalg.spectrum import Spectrum
from ...exceptions import AlignmentWarning, IslandWarning, TiesWarning
from ..panel.timeline import History
from .lazy import restricted, rows_of
from .links import nearest, nearest_among

ATTRIBUTE = "_spreg_endog_recipe"
NORMALISATIONS = ("row", "spectral", "minmax", None)


def minmax_norm(matrix: Matrix) -> float:
    """Return the smaller of the largest absolute row sum and column sum."""
    absolute = abs(matrix)
    return float(min(absolute.sum(axis=1).max(), absolute.sum(axis=0).max()))


def normalised(matrix: Matrix, method: str | None) -> Matrix:
    """Return the matrix normalised by "row", "spectral" or "minmax", or as it is."""
    if method is None:
        return matrix
    if method == "row":
        sums, linked = matrix.sum(axis=1), np.diff(matrix.indptr) > 0
        if (sums[linked] <= 0).any():
            raise ValueError(
                "Some rows of the weights sum to zero or less, so they cannot be "
                "row-standardised. Use 'spectral' or 'minmax'."
            )
        return scale_rows(matrix, 1 / np.where(linked, sums, 1.0))
    size = Spectrum(matrix).end("LM") if method == "spectral" else minmax_norm(matrix)
    if np.isnan(size):
        raise ValueError("The spectral radius could not be found. Use 'minmax'.")
    if size <= 0:
        raise ValueError(f"The {method} norm of these weights is zero.")
    return matrix / size


class Built(NamedTuple):
    """This tuple holds weights, and counts of the choices made in building them."""

    matrix: Matrix
    # The links between units equal in z that were given a floor, and that floor.
    floored: int
    floor: float
    # The units whose k-th and next nearest are equally far.
    undecided: int
    # The units with links on all of which the kernel is zero.
    cut_off: int

    def notes(self, before: "Built | None" = None) -> list[Note]:
        """Return warnings about the choices that building the weights had to make.

        A choice that the weights `before` had to make as often gets no warning.
        """
        notes: list[Note] = []
        if self.floored > (before.floored if before else 0):
            text = (
                f"{self.floored} links join units with the same z. They got the "
                f"smallest non-zero linked distance, {self.floor:.4g}; set floor to "
                "choose another."
            )
            notes.append((TiesWarning, text))
        if self.undecided > (before.undecided if before else 0):
            text = (
                f"For {self.undecided} units, several others tie for the k-th place, "
                "and the order of the rows chose among them. Add a column to z that "
                "breaks the ties, or leave k out."
            )
            notes.append((TiesWarning, text))
        if self.cut_off > (before.cut_off if before else 0):
            text = (
                f"The kernel is zero on every link of {self.cut_off} units, which are "
                "now islands. Is it on the scale of z?"
            )
            notes.append((IslandWarning, text))
        return notes


@dataclass(frozen=True)
class Recipe:
    """A recipe makes W from z, as w_ij = base_ij * kernel(distance of z_i and z_j).

    The result is then normalised. `ids` and `z` are in the order of the weights or, in
    a recipe from `recipe_for`, of a fit's rows.
    """

    # None if `k` picks the links from every pair of a period.
    base: Matrix | None
    ids: pd.Index
    # The values whose distances count: with a history, its means or earlier values.
    z: Array
    kernel: str | Callable[[Array], Array]
    parameter: float
    floor: float | None
    normalize: str | None
    # For each column of z, the model's column that it comes from, or -1.
    sources: tuple[int, ...] = ()
    # How many of its nearest in z each unit keeps.
    k: int | None = None
    # Each row's period, if no links were given; zeros in a cross-section.
    periods: Array | None = None
    history: History | None = None
    # The columns of z whose source has yet to pass through the history.
    through_history: tuple[int, ...] = ()
    # If a fit has other rows than the weights: their recipe, and its rows in that.
    whole: "Recipe | None" = None
    rows: Array | None = None
    # The names of z's columns, by which a scenario finds those that a model lacks.
    names: tuple[str, ...] = ()

    @property
    def links_from_z(self) -> bool:
        """Say whether z picks the links too, so that they are endogenous."""
        return self.k is not None

    @property
    def as_given(self) -> Array:
        """Return z on these rows, before means or earlier values were taken."""
        if self.history is None:
            return self.z
        z = self.history.z[self.history.rows]
        return z if self.rows is None else z[self.rows]

    def _factors(self, distance: Array, rows: Array) -> Array:
        """Return the kernel at each link's distance. `rows` is each link's row."""
        if self.kernel == "exponential":
            if self.normalize == "row":
                # Row-standardising cancels this shift, which prevents underflow.
                nearest = np.full(len(self.z), np.inf)
                np.minimum.at(nearest, rows, distance)
                distance = distance - nearest[rows]
            return np.exp(-distance / self.parameter)
        with np.errstate(divide="ignore", over="ignore"):
            if isinstance(self.kernel, str):
                return distance**-self.parameter
            factors = np.asarray(self.kernel(distance.copy()), dtype=float)
        if factors.shape != distance.shape:
            raise ValueError(
                "kernel must map an array of distances to an array of the same shape."
            )
        return factors

    def _distances(self, links: Matrix) -> Array:
        """Return the Euclidean distance in z of each stored link."""
        rows = rows_of(links)
        squares = np.zeros(links.nnz)
        for column in self.z.T:
            difference = np.abs(column[rows] - column[links.indices])
            # Values that differ by rounding alone count as equal.
            difference[difference <= 4 * np.spacing(np.abs(column[rows]))] = 0.0
            squares += difference**2
        return np.sqrt(squares)

    def _links(self) -> tuple[Matrix, int]:
        """Return the links, and how many units' k nearest are not unique."""
        if self.k is None:
            return self.base, 0
        if self.base is not None:
            return nearest_among(self.base, self._distances(self.base), self.k)
        assert self.periods is not None
        return nearest(self.z, self.periods, self.k)

    def build(self) -> Built:
        """Build the weights from the recipe's own z."""
        if self.whole is not None:
            built = self.whole.build()
            return built._replace(matrix=restricted(built.matrix, self.rows))
        base, undecided = self._links()
        rows = rows_of(base)
        floor = self.floor or 0.0
        floored = 0
        distance = np.maximum(self._distances(base), floor)
        factors, is_equal = self._factors(distance, rows), distance == 0
        if not np.isfinite(factors[is_equal]).all():
            if is_equal.all():
                raise ValueError("z is the same for all linked units: no distances.")
            floor, floored = float(distance[~is_equal].min()), int(is_equal.sum())
            factors = self._factors(np.maximum(distance, floor), rows)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(
                "The kernel gave negative or non-finite weights. Rescale z, or set a "
                "floor."
            )
        matrix = sparse.csr_array(
            (base.data * factors, base.indices.copy(), base.indptr.copy()),
            shape=base.shape,
        )
        matrix.eliminate_zeros()
        cut_off = int(
            ((np.diff(matrix.indptr) == 0) & (np.diff(base.indptr) > 0)).sum()
        )
        return Built(
            normalised(matrix, self.normalize), floored, floor, undecided, cut_off
        )

    def stale(self, variables: list[Columns]) -> list[Note]:
        """Return a warning if a variable is W's own z in another row order."""
        for built in self.as_given.T:
            ends = built.min(), built.max()
            twins = {
                name: np.array_equal(column, built)
                for part in variables
                for name, column in zip(part.names, part.values.T, strict=True)
                if (column.min(), column.max()) == ends
                and np.array_equal(np.sort(column), np.sort(built))
            }
            if twins and not any(twins.values()):
                text = (
                    f"{next(iter(twins))!r} holds the values that built w, in another "
                    "order, so the rows are out of step with w. Keep the ids of w in "
                    "the data's index or pass them as ids=, here and to "
                    "economic_weights."
                )
                return [(AlignmentWarning, text)]
        return []

    def __call__(self, z: Array) -> Matrix:
        """Return the weights for new values of the model's z."""
        return self.rebuilt(z).matrix

    def rebuilt(self, z: Array) -> Built:
        """Build the weights from new values of the model's z, on a fit's rows."""
        whole = self.whole or self
        rows = np.arange(len(z)) if self.rows is None else self.rows
        values = whole.z.copy()
        for j, source in enumerate(self.sources):
            if source < 0:
                continue
            if self.history is not None and j in self.through_history:
                values[:, j] = self.history.seen_after(j, rows, z[:, source])
            else:
                values[rows, j] = z[:, source]
        built = replace(whole, z=values).build()
        return built._replace(matrix=restricted(built.matrix, self.rows))

    def drawing_on(self, variables: Array) -> "Recipe":
        """Return the recipe with its `sources` found among these columns.

        `variables` must be on the same rows as the recipe's z.
        """
        sources = [_source(column, variables) for column in self.as_given.T]
        if self.history is None:
            return replace(self, sources=tuple(sources))
        through_history = tuple(j for j, source in enumerate(sources) if source >= 0)
        for j, column in enumerate(self.z.T):
            if sources[j] < 0:
                # The model may have been given the means or the earlier values instead.
                sources[j] = _source(column, variables, 1e-14 * np.abs(column).max())
        return replace(self, sources=tuple(sources), through_history=through_history)

    def with_earlier(self, ids: pd.Index, variables: Array) -> "Recipe":
        """Return the recipe with new z on rows that the fit does not have.

        Those are the first period's, under time lags. A NaN leaves the value as it was.
        """
        if self.history is None or self.whole is None or not len(ids):
            return self
        rows = self.whole.ids.get_indexer(ids)
        z = self.history.z.copy()
        for j in self.through_history:
            values = variables[:, self.sources[j]]
            is_new = (rows >= 0) & ~np.isnan(values)
            z[self.history.rows[rows[is_new]], j] = values[is_new]
        return replace(self, history=replace(self.history, z=z))


def _source(column: Array, z: Array, tolerance: float = 0.0) -> int:
    """Return the position of this column among the columns of z, or -1."""
    for j, candidate in enumerate(z.T):
        if np.abs(candidate - column).max() <= tolerance:
            return j
    return -1


def recipe_for(w: Any, ids: pd.Index, z: Array) -> Recipe | None:
    """Return the recipe that economic_weights left on `w`, or None.

    It is arranged for the rows with these `ids`, and draws on the model's `z`.
    """
    recipe: Recipe | None = getattr(w, ATTRIBUTE, None)
    if recipe is None:
        return None
    if not recipe.ids.equals(ids):
        # In another order, or without the period that only supplies time lags.
        rows = recipe.ids.get_indexer(ids)
        if (rows < 0).any():
            return None
        recipe = replace(recipe, z=recipe.z[rows], ids=ids, whole=recipe, rows=rows)
    return recipe.drawing_on(z)
