"""How weights are made from z, kept so that the bootstrap can make them again."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._base.notes import Note
from .._base.typing import Array, Matrix
from .._data.data import Columns
from .._linalg.solve import scale_rows
from .._linalg.spectrum import Spectrum
from ..exceptions import AlignmentWarning

ATTRIBUTE = "_spreg_endog_recipe"
NORMALISATIONS = ("row", "spectral", "minmax", None)


def minmax_norm(matrix: Matrix) -> float:
    absolute = abs(matrix)
    return float(min(absolute.sum(axis=1).max(), absolute.sum(axis=0).max()))


def normalised(matrix: Matrix, method: str | None) -> Matrix:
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


@dataclass(frozen=True)
class Recipe:
    """Links of `base`, times a kernel of the distance in `z`, then normalised."""

    base: Matrix
    ids: pd.Index
    z: Array
    kernel: str | Callable[[Array], Array]
    parameter: float
    floor: float | None
    normalize: str | None
    # For each column of z, the model's column that it equals, or -1.
    sources: tuple[int, ...] = ()

    def _factors(self, distance: Array, rows: Array) -> Array:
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

    def build(self) -> tuple[Matrix, int, float]:
        """The weights, the number of tied links given a floor, and that floor."""
        base, n = self.base, len(self.z)
        rows = np.repeat(np.arange(n), np.diff(base.indptr))
        squares = np.zeros(base.nnz)
        for column in self.z.T:
            gap = np.abs(column[rows] - column[base.indices])
            # Values that differ by rounding alone are ties.
            gap[gap <= 4 * np.spacing(np.abs(column[rows]))] = 0.0
            squares += gap**2
        floor, ties = self.floor or 0.0, 0
        distance = np.maximum(np.sqrt(squares), floor)
        factors, tied = self._factors(distance, rows), distance == 0
        if not np.isfinite(factors[tied]).all():
            if tied.all():
                raise ValueError("z is the same for all linked units: no distances.")
            floor, ties = float(distance[~tied].min()), int(tied.sum())
            factors = self._factors(np.maximum(distance, floor), rows)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(
                "The kernel gave negative or non-finite weights. Rescale z, or set a "
                "floor."
            )
        matrix = sparse.csr_array(
            (base.data * factors, base.indices.copy(), base.indptr.copy()), shape=(n, n)
        )
        matrix.eliminate_zeros()
        return normalised(matrix, self.normalize), ties, floor

    def stale(self, variables: list[Columns]) -> list[Note]:
        """A warning if a variable is one that built these weights, in another order."""
        for built in self.z.T:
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
        """The weights for new values of the model's z."""
        values = self.z.copy()
        for j, source in enumerate(self.sources):
            if source >= 0:
                values[:, j] = z[:, source]
        return replace(self, z=values).build()[0]


def recipe_for(w: Any, ids: pd.Index, z: Array) -> Recipe | None:
    """The recipe that economic_weights left on `w`, in the order of the data."""
    recipe: Recipe | None = getattr(w, ATTRIBUTE, None)
    if recipe is None:
        return None
    if not recipe.ids.equals(ids):
        # In another order, or without the period that only supplies time lags.
        order = recipe.ids.get_indexer(ids)
        if (order < 0).any():
            return None
        base = recipe.base[order][:, order]
        recipe = replace(recipe, base=base, z=recipe.z[order], ids=ids)
    sources = tuple(
        next((j for j, own in enumerate(z.T) if np.array_equal(own, column)), -1)
        for column in recipe.z.T
    )
    return replace(recipe, sources=sources)
