"""Weights built from economic distance or for a panel, and their normalisations."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from joblib import wrap_non_picklable_objects
from libpysal.weights import W
from scipy import sparse

from .._base import options
from .._base.notes import warn
from .._base.typing import Array, Matrix
from .._linalg.spectrum import Spectrum
from ..exceptions import IslandWarning, TiesWarning
from .columns import preview, read_table
from .lazy import to_w
from .recipe import ATTRIBUTE, NORMALISATIONS, Recipe, normalised
from .rows import lookup, match, read_ids
from .spatial import read_weights


def weights_from(matrix: Matrix, recipe: Recipe) -> W:
    out = to_w(matrix, recipe.ids)
    setattr(out, ATTRIBUTE, recipe)
    return out


def economic_weights(
    w: Any,
    z: Any,
    *,
    kernel: str | Callable[[Array], Array] = "inverse",
    floor: float | None = None,
    normalize: str | None = "row",
    power: float | None = None,
    bandwidth: float | None = None,
    ids: Any = None,
) -> W:
    """Weight each geographic link by how alike its two units are in z.

    Parameters
    ----------
    w : libpysal W, WSP or Graph, or scipy sparse matrix
        The links. Their weights multiply the kernel. It is not modified.
    z : array_like, Series or DataFrame
        One or several columns; the distance d is Euclidean, so bring several
        to a common scale first. An index holding the ids of `w` is aligned.
    kernel : {"inverse", "inverse_power", "exponential"} or callable
        ``1 / d``, ``1 / d**power``, ``exp(-d / bandwidth)``, or a function
        from an array of distances to non-negative weights.
    floor : float, optional
        Distances below it are raised to it. By default only ties are raised,
        to the smallest non-zero linked distance, and only if the kernel is
        infinite at zero.
    normalize : {"row", "spectral", "minmax", None}
        See :func:`normalize_weights`.
    power : float, optional
        For ``"inverse_power"``; 2 by default.
    bandwidth : float, optional
        For ``"exponential"``, in the units of z; 1 by default.
    ids : array_like or str, optional
        The id in `w` of each row of z, or the name of the index level that holds it.

    Returns
    -------
    libpysal.weights.W
        With the ids of `w`, in its order. It remembers how it was built, so a
        model's bootstrap can rebuild it from a new z.

    Warns
    -----
    TiesWarning
        If tied units were given the default floor.
    AlignmentWarning
        If z was matched to `w` by position, but may be in another order.

    Examples
    --------
    >>> from libpysal.weights import lat2W
    >>> from spreg_endog import economic_weights
    >>> w = economic_weights(lat2W(1, 3), [0.0, 1.0, 4.0])
    >>> w.full()[0][1]
    array([0.75, 0.  , 0.25])
    """
    if callable(kernel):
        kernel = wrap_non_picklable_objects(kernel)
    else:
        kernels = ("inverse", "inverse_power", "exponential")
        kernel = options.choice("kernel", kernel, kernels)
    parameter = 2.0 if kernel == "inverse_power" else 1.0
    for name, value, owner in (
        ("power", power, "inverse_power"),
        ("bandwidth", bandwidth, "exponential"),
    ):
        if value is not None:
            if kernel != owner:
                raise ValueError(f"{name} applies only to kernel={owner!r}.")
            parameter = options.positive(name, value)
    if floor is not None:
        floor = options.positive("floor", floor)
    normalize = options.choice("normalize", normalize, NORMALISATIONS)

    base, units = read_weights(w)
    table = read_table(z, "z", "z_{}")
    values = table.columns.values
    if len(values) != len(units):
        raise ValueError(f"w has {len(units)} units but z has {len(values)} rows.")
    matched = match(read_ids(ids, table.index, len(units)), units, "w")
    warn(matched.notes("w"))
    if matched.order is not None:
        values = values[np.argsort(matched.order)]
    recipe = Recipe(base, units, values, kernel, parameter, floor, normalize)
    matrix, ties, used = recipe.build()
    if ties:
        warnings.warn(
            f"{ties} links join tied units (the same z). They got the smallest "
            f"non-zero linked distance, {used:.4g}; set floor to choose another.",
            TiesWarning,
            stacklevel=2,
        )
    if lost := int(((np.diff(matrix.indptr) == 0) & (np.diff(base.indptr) > 0)).sum()):
        warnings.warn(
            f"The kernel is zero on every link of {lost} units, which are now "
            "islands. Is it on the scale of z?",
            IslandWarning,
            stacklevel=2,
        )
    return weights_from(matrix, recipe)


def normalize_weights(w: Any, method: str | None = "row") -> W:
    """Return a normalised copy of the weights.

    Parameters
    ----------
    w : libpysal W, WSP or Graph, or scipy sparse matrix
        It is not modified.
    method : {"row", "spectral", "minmax", None}
        ``"row"`` makes each row sum to one. The other two divide the whole
        matrix by one number, which rescales rho and changes nothing else
        (Kelejian and Prucha 2010): its spectral radius, or the smaller of its
        largest absolute row and column sums. Past 20,000 units the radius is
        found to four digits.

    Returns
    -------
    libpysal.weights.W
        With the ids of `w`, in its order.

    Examples
    --------
    >>> from libpysal.weights import lat2W
    >>> from spreg_endog import normalize_weights
    >>> normalize_weights(lat2W(1, 3), "minmax").full()[0][0]
    array([0. , 0.5, 0. ])
    """
    matrix, ids = read_weights(w)
    method = options.choice("method", method, NORMALISATIONS)
    return to_w(normalised(matrix, method), ids)


def _period_block(matrix: Matrix, ids: pd.Index, units: pd.Index, role: str) -> Matrix:
    """The weights among the units of one period, in their order."""
    order = lookup(units, ids, role)
    if (order < 0).any():
        raise ValueError(
            f"The units {preview(units[order < 0])} are not among the ids of {role}, "
            f"{preview(ids)}. Build the weights with the units' labels as their ids."
        )
    block = matrix[order][:, order]
    standardised = Spectrum(matrix).common_row_sum == 1
    return normalised(block, "row") if standardised and len(order) < len(ids) else block


def panel_weights(w: Any, index: pd.MultiIndex) -> W:
    """Weights for a panel in long form: each period links only its own rows.

    Parameters
    ----------
    w : weights, or mapping from period to weights
        Any kind that the models take, with the units as ids. Units that a period
        lacks are left out of it, and row-standardised weights are made so again.
    index : pandas.MultiIndex
        Each row's (unit, period), in any order. The panel may be unbalanced.

    Returns
    -------
    libpysal.weights.W
        Block-diagonal by period, with `index` as its ids.

    Examples
    --------
    >>> import pandas as pd
    >>> from libpysal.weights import lat2W
    >>> from spreg_endog import panel_weights
    >>> index = pd.MultiIndex.from_product([range(3), [2000, 2001]])
    >>> panel_weights(lat2W(1, 3), index).neighbors[1, 2001]
    [(0, 2001), (2, 2001)]
    """
    if isinstance(index, pd.DataFrame) and index.shape[1] == 2:
        index = pd.MultiIndex.from_frame(index)
    if not isinstance(index, pd.MultiIndex) or index.nlevels != 2:
        raise TypeError(
            "index must be a MultiIndex of (unit, period), such as "
            "df.set_index(['state', 'year']).index."
        )
    if (missing := np.min(index.codes, axis=0) < 0).any():
        raise ValueError(
            f"index has missing units or periods: {preview(index[missing])}."
        )
    if not index.is_unique:
        raise ValueError(
            f"Some (unit, period) pairs repeat: {preview(index[index.duplicated()])}."
        )
    units, (codes, periods) = (
        index.get_level_values(0),
        pd.factorize(index.get_level_values(1)),
    )
    if isinstance(w, Mapping) and (absent := [t for t in periods if t not in w]):
        raise ValueError(
            f"There are no weights for the periods {preview(absent)}; w has "
            f"{preview(list(w))}. The index must be (unit, period), in that order."
        )
    common = None if isinstance(w, Mapping) else read_weights(w, diagonal=None)
    places, blocks = [np.flatnonzero(codes == j) for j in range(len(periods))], []
    for period, rows in zip(periods, places, strict=True):
        role = "w" if common else f"w[{period!r}]"
        matrix, ids = common or read_weights(w[period], role, None)
        blocks.append(_period_block(matrix, ids, units[rows], role))
    back = np.argsort(np.concatenate(places))
    matrix = sparse.csr_array(sparse.block_diag(blocks, "csr"))[back][:, back]
    matrix.sort_indices()
    return to_w(matrix, index.copy())
