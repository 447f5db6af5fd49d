"""This module holds small tools for sparse weights, and presents them as a W."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import W

from ..._base.notes import Note
from ..._base.typing import Array, Matrix


def rows_of(matrix: Matrix) -> Array:
    """Return the row of each stored entry of a CSR matrix, in the order of storage."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def submatrix(matrix: Matrix, rows: Array | None) -> Matrix:
    """Return the weights among these rows, in their order. None keeps them all."""
    if rows is not None:
        matrix = matrix[rows][:, rows]
        matrix.sort_indices()
    return matrix


def is_row_standardised(matrix: Matrix) -> bool:
    """Say whether each row with links sums to one, to the digits that a file keeps."""
    sums = matrix.sum(axis=1)[np.diff(matrix.indptr) > 0]
    return bool((matrix.data > 0).all() and (np.abs(sums - 1) < 0.005).all())


def restricted(matrix: Matrix, rows: Array | None) -> Matrix:
    """Return the weights among these rows, row-standardised again if they were so."""
    part = submatrix(matrix, rows)
    if part.nnz < matrix.nnz and is_row_standardised(matrix):
        part.data /= np.repeat(part.sum(axis=1), np.diff(part.indptr))
    return part


def are_equal(a: Matrix, b: Matrix, tolerance: float = 1e-14) -> bool:
    """Say whether two matrices are equal, relative to the largest weight of b."""
    return bool(abs(a - b).max() <= tolerance * abs(b).max())


def _arguments(matrix: Matrix, ids: pd.Index) -> dict[str, Any]:
    """Return the arguments from which libpysal's W builds these weights."""
    labels = ids.tolist()
    linked = [labels[j] for j in matrix.indices.tolist()]
    values, ends = matrix.data.tolist(), matrix.indptr.tolist()
    slices = list(zip(labels, ends[:-1], ends[1:], strict=True))
    return {
        "neighbors": {label: linked[a:b] for label, a, b in slices},
        "weights": {label: values[a:b] for label, a, b in slices},
        "id_order": labels,
        "silence_warnings": True,
    }


class LazyW(W):
    """This W builds its dictionaries of neighbours only when they are used.

    For a long panel, or for every pair, they would take more memory than the fit.
    """

    def __init__(
        self, matrix: Matrix, ids: pd.Index, notes: Sequence[Note] = ()
    ) -> None:
        self.__dict__.update(
            _spreg_endog_matrix=matrix,
            _spreg_endog_ids=ids,
            _spreg_endog_notes=list(notes),
        )

    def _build(self, name: str) -> bool:
        """Build the dictionaries if attribute `name` needs them; say if it did."""
        pending = "_spreg_endog_matrix" in vars(self)
        if pending and not name.startswith(("__", "_spreg_endog")):
            matrix = self.__dict__.pop("_spreg_endog_matrix")
            super().__init__(**_arguments(matrix, self._spreg_endog_ids))
            return True
        return False

    def __getattr__(self, name: str) -> Any:
        if self._build(name):
            return getattr(self, name)
        raise AttributeError(name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._build(name)
        super().__setattr__(name, value)

    def _parts(self) -> tuple[Matrix, pd.Index]:
        """Return the matrix and the ids, without building the dictionaries."""
        ids = self._spreg_endog_ids
        if (matrix := vars(self).get("_spreg_endog_matrix")) is not None:
            return matrix, ids
        if ids.tolist() != self.id_order:
            ids = pd.Index(self.id_order)
        return self.sparse, ids


def notes_from_building(w: Any) -> list[Note]:
    """Return the warnings that were raised when these weights were built."""
    return list(getattr(w, "_spreg_endog_notes", ()))


def to_w(matrix: Matrix, ids: pd.Index, notes: Sequence[Note] = ()) -> W:
    """Return a matrix as a libpysal W, which is lazy if it is large or has warnings."""
    crowded = matrix.nnz > 100 * len(ids)
    if isinstance(ids, pd.MultiIndex) or notes or crowded:
        return LazyW(matrix, ids, notes)
    return W(**_arguments(matrix, ids))
