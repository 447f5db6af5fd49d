"""Read weights, and match their ids to the rows of the data."""

from array import array
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from libpysal.graph import Graph
from libpysal.weights import WSP, W
from scipy import sparse

from .._typing import Array, Matrix
from .columns import preview


def _from_dictionaries(w: W) -> Matrix:
    """What w.sparse would build, in a fraction of its time."""
    ids = w.id_order
    linked, values = ([table[i] for i in ids] for table in (w.neighbors, w.weights))
    counts = list(map(len, linked))
    if counts != list(map(len, values)):
        raise ValueError("The neighbours and the weights of this W differ in length.")
    columns: Iterable[Any] = chain.from_iterable(linked)
    if not isinstance(_labels(ids, len(ids)), pd.RangeIndex):
        columns = map(dict(zip(ids, range(len(ids)), strict=True)).__getitem__, columns)
    ends = np.cumsum([0, *counts])
    data = np.fromiter(chain.from_iterable(values), float, ends[-1])
    matrix = sparse.csr_array(
        (data, np.fromiter(columns, np.int64, ends[-1]), ends), shape=(len(ids),) * 2
    )
    matrix.check_format(full_check=True)
    return matrix


def read_weights(w: Any, role: str = "w") -> tuple[Matrix, pd.Index]:
    """A checked CSR copy of the weights, and their ids."""
    if isinstance(w, Graph):
        source, ids = w.sparse, w.unique_ids
    elif isinstance(w, W) and "sparse" not in getattr(w, "_cache", ["sparse"]):
        source, ids = _from_dictionaries(w), w.id_order
    elif isinstance(w, W | WSP):
        source, ids = w.sparse, w.id_order
    elif sparse.issparse(w):
        source, ids = w, None
    else:
        raise TypeError(
            f"{role} must be a libpysal W, WSP or Graph, or a scipy sparse matrix, not "
            f"{type(w).__name__}. Wrap a dense array in scipy.sparse.csr_array."
        )
    if source.ndim != 2 or source.shape[0] != source.shape[1]:
        raise ValueError(f"{role} must be square; its shape is {source.shape}.")
    if source.dtype.kind == "c":
        raise ValueError(f"{role} has complex weights.")
    n, source = source.shape[0], source.tocsr()
    matrix = sparse.csr_array(
        (
            source.data.astype(float),
            source.indices.astype(np.int32),
            source.indptr.astype(np.int32),
        ),
        shape=(n, n),
    )
    matrix.sum_duplicates()
    if not matrix.data.all():
        matrix.eliminate_zeros()
    labels = _labels(ids, n)
    if not np.isfinite(matrix.data).all():
        rows = np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)])
        raise ValueError(
            f"{role} has non-finite weights (NaN or infinity) for units "
            f"{preview(labels[rows])}. Inverse distances of zero are the usual cause; "
            "economic_weights handles those."
        )
    if (diagonal := matrix.diagonal()).any():
        raise ValueError(
            f"{role} has a non-zero diagonal: units {preview(labels[diagonal != 0])} "
            "are their own neighbours. Remove those links, for example with "
            "libpysal.weights.fill_diagonal(w, 0)."
        )
    return matrix, labels


def _labels(ids: Any, n: int) -> pd.Index:
    if ids is None:
        return pd.RangeIndex(n)
    if isinstance(ids, list):
        # Several times faster than letting pandas infer the type.
        with suppress(TypeError, OverflowError):
            numbers = np.frombuffer(array("q", ids), np.int64)
            counting = np.array_equal(numbers, np.arange(n))
            return pd.RangeIndex(n) if counting else pd.Index(numbers)
    return pd.Index(ids, tupleize_cols=False)


def _canonical(labels: pd.Index) -> pd.Index:
    """Ids as numbers where they are: weights files turn 1001 into "01001"."""
    if labels.dtype.kind in "iuf":
        return labels
    labels = pd.Index(labels.tolist(), tupleize_cols=False)
    try:
        numbers = pd.Index(labels.astype(str).astype("int64"))
    except (TypeError, ValueError, OverflowError):
        return labels
    return numbers if numbers.nunique() == labels.nunique() else labels


def _is_positions(labels: pd.Index) -> bool:
    return (
        labels.dtype.kind in "iuf"
        and labels.is_unique
        and (labels.min(), labels.max()) == (0, len(labels) - 1)
    )


def match_rows(index: pd.Index | None, ids: pd.Index, role: str) -> Array | None:
    """The position in the weights of each row of data; None if it is the same."""
    if index is None or index.equals(ids):
        return None
    rows, units = _canonical(index), _canonical(ids)
    if (rows.dtype.kind in "iuf") != (units.dtype.kind in "iuf"):
        # One odd label among numeric codes must not hide that the rest match.
        if _is_positions(rows) or _is_positions(units):
            return None
        rows, units = (pd.Index(list(map(str, v))) for v in (index, ids))
    if rows.equals(units):
        return None
    if _is_positions(rows) and _is_positions(units):
        raise ValueError(
            f"The data's index {preview(index)} and the ids of {role} {preview(ids)} "
            "are both 0..n-1, in different orders, so they could be labels or "
            "positions. To match by label, put the data in the order of the weights: "
            "df.sort_index() or df.loc[w.id_order]. To match by position, drop the "
            "labels: .to_numpy(), or df.reset_index(drop=True) if the ids are sorted."
        )
    if _is_positions(rows) or _is_positions(units):
        return None
    if not units.is_unique:
        raise ValueError(f"The ids of {role} repeat: {preview(ids[ids.duplicated()])}.")
    order = units.get_indexer(rows)
    if (order < 0).all():
        return None
    if (order < 0).any() or not rows.is_unique:
        raise ValueError(
            f"The data's index holds only some of the ids of {role}. Not in {role}: "
            f"{preview(index[order < 0])}; repeated: "
            f"{preview(index[index.duplicated()])}; not in the data: "
            f"{preview(ids[~units.isin(rows)])}. Build the weights from these rows, or "
            "pass .to_numpy() to match by position."
        )
    return order


def aligned(
    matrix: Matrix, ids: pd.Index, index: pd.Index | None, n: int, role: str
) -> tuple[Matrix, pd.Index]:
    """Weights and ids in the order of the data's rows."""
    if matrix.shape[0] != n:
        raise ValueError(
            f"{role} has {matrix.shape[0]} units but the data have {n} rows."
        )
    if not matrix.nnz:
        raise ValueError(f"{role} has no links: every unit is an island.")
    order = match_rows(index, ids, role)
    if order is None:
        return matrix, ids
    matrix = matrix[order][:, order]
    matrix.sort_indices()
    return matrix, ids[order]


def weights_labels(index: pd.Index | None, ids: pd.Index) -> pd.Index:
    """The labels that a second weights matrix is matched against."""
    return index if index is not None and _is_positions(_canonical(ids)) else ids
