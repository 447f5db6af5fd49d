"""Weights built from economic distance and their normalisations."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from joblib import wrap_non_picklable_objects
from libpysal.weights import W

from .._base import options
from .._base.notes import Note, warn
from .._base.typing import Array, Matrix
from ..exceptions import IslandWarning, TiesWarning
from .columns import read_table
from .lazy import doubts_about, to_w
from .panel import panel_weights as panel_weights
from .recipe import ATTRIBUTE, NORMALISATIONS, Recipe, normalised
from .rows import match, read_ids
from .spatial import count_advice, read_weights


def weights_from(matrix: Matrix, recipe: Recipe, doubts: Iterable[Note] = ()) -> W:
    out = to_w(matrix, recipe.ids, doubts)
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
        raise ValueError(
            f"w has {len(units)} units but z has {len(values)} rows."
            + count_advice(units, len(values), "w")
        )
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
    return weights_from(matrix, recipe, doubts_about(w))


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
    return to_w(normalised(matrix, method), ids, doubts_about(w))
