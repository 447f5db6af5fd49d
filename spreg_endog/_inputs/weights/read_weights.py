"""This module reads weights, and puts them in the order of the data's rows.

The argument `w` may hold one lag matrix, or several in a list or a dict.
"""

from array import array
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from libpysal.graph import Graph
from libpysal.weights import WSP, W
from scipy import sparse

from ..._base.notes import Note
from ..._base.thresholds import thresholds
from ..._base.typing import Array, Matrix
from ..._linalg.operator import Operator
from ...exceptions import IslandWarning, SizeLimitError
from ..rows.matching import Clues, Match, Units, lookup, match
from ..rows.read_columns import preview
from .kernel import diagonal_advice, filled_notes, set_diagonal
from .lazy import LazyW, is_row_standardised, restricted, submatrix


def _from_dictionaries(w: W) -> Matrix:
    """Return the matrix that w.sparse would build, in a fraction of its time."""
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


def _columns_of_rows(table: pd.DataFrame) -> Array | None:
    """Return each row's column, or None unless both sides name the same units once."""
    is_square = table.shape[0] == table.shape[1] > 0
    if not (is_square and table.index.is_unique and table.columns.is_unique):
        return None
    order = lookup(table.index, table.columns, "the columns")
    return order if order.min() >= 0 and np.bincount(order).max() == 1 else None


def _from_table(table: pd.DataFrame, role: str) -> Matrix:
    """Return a square table as a matrix, with its columns in the order of its rows."""
    advice = "If a column holds the units' names, make it the index (index_col=0)."
    if table.shape[0] != table.shape[1]:
        raise ValueError(f"{role} must be square; its shape is {table.shape}. {advice}")
    order = _columns_of_rows(table)
    if order is None:
        raise ValueError(
            f"The rows {preview(table.index)} and the columns {preview(table.columns)} "
            f"of {role} must name the same units, each once. {advice}"
        )
    dtypes = set(table.dtypes)
    if any(dtype.kind == "c" for dtype in dtypes):
        raise ValueError(f"{role} has complex weights.")
    # Narrow floats stay narrow for now, so that their rounding can be allowed for.
    dtype = np.float32 if dtypes == {np.dtype(np.float32)} else float
    try:
        dense = table.iloc[:, order].to_numpy(dtype, copy=True, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{role} must hold only numbers: {error}.") from error
    # A blank, or one over a unit's distance from itself, is no weight.
    own = dense.diagonal()
    np.fill_diagonal(dense, np.where(np.isfinite(own), own, 0))
    return sparse.csr_array(dense)


def _restore_row_sums(matrix: Matrix, rounding: float) -> None:
    """Rescale in place rows that miss a sum of one only by float32 rounding."""
    counts, sums = np.diff(matrix.indptr), matrix.sum(axis=1)
    if (np.abs(sums - 1)[counts > 0] <= 4 * rounding).all():
        matrix.data /= np.repeat(sums, counts)


def is_weights(value: Any) -> bool:
    """Say whether this can only be weights, or several sets of them."""
    if isinstance(value, pd.DataFrame):
        # A square x has the names of variables on its columns, or no names at all.
        is_named = not isinstance(value.columns, pd.RangeIndex)
        return is_named and _columns_of_rows(value) is not None
    is_sparse = sparse.issparse(value) and _is_square(value)
    return is_sparse or isinstance(value, W | WSP | Graph) or are_several(value)


def _is_square(value: Any) -> bool:
    """Say whether this is a square sparse matrix or a square DataFrame."""
    is_matrix = sparse.issparse(value) or isinstance(value, pd.DataFrame)
    return is_matrix and value.shape == (value.shape[0],) * 2


def are_several(value: Any) -> bool:
    """Say whether this is a list or a dict of weights, and not a matrix's rows."""
    if not isinstance(value, Mapping | list | tuple):
        return False
    items = value.values() if isinstance(value, Mapping) else value
    return any(_is_square(each) or is_weights(each) for each in islice(items, 3))


def read_weights(
    w: Any, role: str = "w", diagonal: float | None = 0.0
) -> tuple[Matrix, pd.Index]:
    """Return a checked CSR copy of the weights, and their ids.

    Every entry of the diagonal must equal `diagonal`, unless that is None. `role` names
    the argument in messages.
    """
    if isinstance(w, LazyW):
        source, ids = w._parts()
    elif isinstance(w, Graph):
        source, ids = w.sparse, w.unique_ids
    elif isinstance(w, W) and "sparse" not in getattr(w, "_cache", ["sparse"]):
        source, ids = _from_dictionaries(w), w.id_order
    elif isinstance(w, W | WSP):
        source, ids = w.sparse, w.id_order
    elif sparse.issparse(w):
        source, ids = w, None
    elif isinstance(w, pd.DataFrame):
        source, ids = _from_table(w, role), w.index.copy()
    else:
        raise TypeError(
            f"{role} must be a libpysal W, WSP or Graph, a scipy sparse matrix or a "
            f"square pandas DataFrame, not {type(w).__name__}. Give a dense array the "
            "units' names with pandas.DataFrame(array, ids, ids), or wrap it in "
            "scipy.sparse.csr_array if it is in the order of the data's rows."
        )
    if source.ndim != 2 or source.shape[0] != source.shape[1]:
        raise ValueError(f"{role} must be square; its shape is {source.shape}.")
    if source.dtype.kind == "c":
        raise ValueError(f"{role} has complex weights.")
    if max(source.nnz, source.shape[0]) > (most := thresholds().most_links):
        raise SizeLimitError(
            f"{role} has {source.nnz:,} links among {source.shape[0]:,} units. Their "
            f"indices have 32 bits, so the limit is {most:,} of either. Keep "
            "fewer neighbours a unit, or fit regions apart."
        )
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
    if source.dtype.kind == "f" and source.dtype.itemsize < 8:
        _restore_row_sums(matrix, float(np.finfo(source.dtype).eps))
    labels = _labels(ids, n)
    if not np.isfinite(matrix.data).all():
        rows = np.unique(matrix.tocoo().row[~np.isfinite(matrix.data)])
        raise ValueError(
            f"{role} has non-finite weights (NaN or infinity) for units "
            f"{preview(labels[rows])}. Inverse distances of zero are the usual cause; "
            "economic_weights handles those. If blank cells of a table stand for no "
            "link, use .fillna(0)."
        )
    if diagonal is None:
        return matrix, labels
    wrong = np.abs(matrix.diagonal() - diagonal) > 1e-6 * diagonal
    if wrong.any() and diagonal:
        raise ValueError(
            f"{role} must be kernel weights with a diagonal of one, but units "
            f"{preview(labels[wrong])} have another. {diagonal_advice(w, matrix, role)}"
        )
    if wrong.any():
        raise ValueError(
            f"{role} has a non-zero diagonal: units {preview(labels[wrong])} are their "
            f"own neighbours. Remove those links with {set_diagonal(w, role, '0')}."
        )
    return matrix, labels


def _labels(ids: Any, n: int) -> pd.Index:
    """Return the ids of n units as an index, which is 0..n-1 if there are none."""
    if ids is None:
        return pd.RangeIndex(n)
    if isinstance(ids, pd.MultiIndex):
        return ids
    if isinstance(ids, list):
        # Several times faster than letting pandas infer the type.
        with suppress(TypeError, OverflowError):
            numbers = np.frombuffer(array("q", ids), np.int64)
            counting = np.array_equal(numbers, np.arange(n))
            return pd.RangeIndex(n) if counting else pd.Index(numbers)
    return pd.Index(ids, tupleize_cols=False)


def require_count(ids: pd.Index, n: int, role: str, rows: str) -> None:
    """Refuse weights whose ids are not n, with advice if a panel explains that.

    `rows` says what has the n rows, as in "z has".
    """
    if len(ids) == n:
        return
    text = f"{role} has {len(ids)} units but {rows} {n} rows."
    if isinstance(ids, pd.MultiIndex):
        text += " Build a panel's weights from the index of exactly these rows."
    elif n >= 1.5 * len(ids):
        text += (
            f" For a panel in long form, pass panel_weights({role}, index), with each "
            "row's (unit, period) as the index."
        )
    raise ValueError(text)


def _require_suited(matrix: Matrix, ids: pd.Index, n: int, role: str) -> None:
    """Refuse weights that have no links, or another number of units than n."""
    require_count(ids, n, role, "the data have")
    if not matrix.nnz:
        raise ValueError(f"{role} has no links: every unit is an island.")


def arranged(matrix: Matrix, matched: Match) -> Matrix:
    """Return the weights with their rows and columns in the data's order."""
    return submatrix(matrix, matched.order)


def match_rows(w: Any, clues: Clues, n: int, role: str) -> tuple[Units, Matrix]:
    """Return the unit in `w` of each of n rows, and the weights in the rows' order."""
    matrix, ids = read_weights(w, role)
    if (units := clues.remaining) is not None:
        matrix = restricted(arranged(matrix, units.matched), units.kept)
        _require_suited(matrix, units.ids, n, role)
        return units, matrix
    _require_suited(matrix, ids, n, role)
    matched = match(clues, ids, role)
    ids = matched.arrange(ids)
    index = ids if clues.index is None else clues.index
    return Units(index, ids, matched), arranged(matrix, matched)


class Placed(NamedTuple):
    """This tuple holds weights and their ids in a fit's row order, with warnings."""

    matrix: Matrix
    ids: pd.Index
    notes: list[Note]


def place_beside(w: Any, units: Units, role: str, diagonal: float = 0.0) -> Placed:
    """Match further weights, such as M, to the rows of a fit.

    With time lags they may cover the first period too, which is then cut out. So
    are any rows that were dropped.
    """
    matrix, ids = read_weights(w, role, diagonal)
    covered = units
    if units.whole is not None and len(ids) != len(units.ids):
        covered = units.whole
    source = (
        covered.uncut if covered.uncut and len(ids) != len(covered.ids) else covered
    )
    _require_suited(matrix, ids, len(source.ids), role)
    matched = source.place(ids, role)
    matrix = arranged(matrix, matched)
    ids = matched.arrange(ids)
    if source is not covered:
        # A kernel, which has a diagonal, is never standardised.
        matrix = (submatrix if diagonal else restricted)(matrix, covered.kept)
        ids = ids[covered.kept]
    if covered is not units:
        matrix = submatrix(matrix, units.rows)
        ids = ids[units.rows]
    # If the rows' own order is suspect, that has had its warning already.
    notes = [] if units.matched.suspicion else matched.notes(role)
    if diagonal:
        notes += filled_notes(w, matrix, role)
    return Placed(matrix, ids, notes)


def island_notes(w: Operator, index: pd.Index, role: str) -> list[Note]:
    """Return a warning if some units have no neighbours."""
    alone = np.diff(w.sparse.indptr) == 0
    if not alone.any():
        return []
    text = (
        f"{role} has {alone.sum()} island{'s' if alone.sum() > 1 else ''} (no "
        f"neighbours): {preview(index[alone])}. Their spatial lag is zero."
    )
    if role.startswith("w") and role != "w_iv" and is_row_standardised(w.sparse):
        text += (
            " Every other unit's is a mean of y, so even a few islands can bias rho "
            "strongly towards zero. Drop them, or give x a dummy for them."
        )
    return [(IslandWarning, text)]


@dataclass(frozen=True)
class Named:
    """This class holds one lag matrix as given, with its names.

    `name` is used in coefficients, as in "W1_y", and `role` in messages, as in "w[0]".
    """

    weights: Any
    name: str
    role: str


def named_weights(w: Any, several: bool) -> list[Named]:
    """Return each matrix of `w`. `several` says if the class takes more than one."""
    if not are_several(w):
        return [Named(w, "W", "w")]
    if isinstance(w, Mapping) and not all(isinstance(key, str) and key for key in w):
        raise ValueError(
            "The keys of w name its coefficients, so they must be text; got "
            f"{list(w)[:5]}. For a matrix a period, pass panel_weights(w, index)."
        )
    if len(w) > 1 and not several:
        raise ValueError(
            f"w holds {len(w)} matrices, but this class takes one. ML_Endog_W, "
            "GM_Endog_W, Copula_SAR and GS2SLS_Het fit several lag matrices."
        )
    if isinstance(w, Mapping):
        return [Named(each, key, f"w[{key!r}]") for key, each in w.items()]
    if len(w) == 1:
        return [Named(w[0], "W", "w")]
    return [Named(each, f"W{j + 1}", f"w[{j}]") for j, each in enumerate(w)]


def require_distinct(matrices: Sequence[Matrix], roles: Sequence[str]) -> None:
    """Refuse a matrix that is a linear combination of the earlier ones."""
    if len(matrices) == 1:
        return
    scaled = [matrix / np.linalg.norm(matrix.data) for matrix in matrices]
    cosines = np.eye(len(scaled))
    for j in range(1, len(scaled)):
        for i in range(j):
            cosines[i, j] = cosines[j, i] = scaled[i].multiply(scaled[j]).sum()
        shares = np.linalg.solve(cosines[:j, :j], cosines[:j, j])
        if 1 - shares @ cosines[:j, j] > 1e-11:
            continue
        others = [roles[i] for i in range(j) if abs(shares[i]) > 1e-5]
        relation = "proportional to" if len(others) == 1 else "a combination of"
        raise ValueError(
            f"{roles[j]} is {relation} {' and '.join(others)}, so their coefficients "
            "cannot be told apart. Drop one of them."
        )
