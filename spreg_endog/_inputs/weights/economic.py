"""This module builds weights from economic distance, and normalises weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from joblib import wrap_non_picklable_objects
from libpysal.weights import W

from ..._base import options
from ..._base.notes import Note, warn
from ..._base.typing import Array, Matrix
from ..panel.block_weights import panel_weights, read_panel_index, swap_notes
from ..panel.timeline import History
from ..rows.matching import Clues, lookup, match, read_ids
from ..rows.read_columns import preview, read_table
from .lazy import notes_from_building, rows_of, to_w
from .links import distance_notes, every_pair, only_links, read_links
from .read_weights import read_weights, require_count
from .recipe import ATTRIBUTE, NORMALISATIONS, Recipe, normalised


def weights_from(matrix: Matrix, recipe: Recipe, notes: Sequence[Note] = ()) -> W:
    """Return a matrix as libpysal weights that remember their recipe."""
    out = to_w(matrix, recipe.ids, notes)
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
    k: int | None = None,
    over_time: str | None = None,
    ids: Any = None,
) -> W:
    """Weight each link by how alike its two units are in z.

    Parameters
    ----------
    w : libpysal W, WSP or Graph, scipy sparse matrix, array, DataFrame or None
        The links. Their weights multiply the kernel, so inverse distances give the
        gravity form. The diagonal is ignored, and `w` is not modified. None links
        every pair. If z's index is (unit, period), links among the units are repeated
        in each period, as by :func:`panel_weights`.
    z : array_like, Series or DataFrame
        One or several columns; the distance d is Euclidean, so bring several
        to a common scale first. An index holding the ids of `w` is aligned.
    kernel : {"inverse", "inverse_power", "exponential"} or callable
        ``1 / d``, ``1 / d**power``, ``exp(-d / bandwidth)``, or a function
        from an array of distances to non-negative weights.
    floor : float, optional
        Distances below it are raised to it. By default only distances of zero
        are raised, to the smallest non-zero linked distance, and only if the kernel
        is infinite at zero.
    normalize : {"row", "spectral", "minmax", None}
        See :func:`normalize_weights`.
    power : float, optional
        For ``"inverse_power"``; 2 by default.
    bandwidth : float, optional
        For ``"exponential"``, in the units of z; 1 by default.
    k : int, optional
        Keep only each unit's k nearest in z, among its links. For equal weights on
        them pass ``kernel=numpy.ones_like``.
    over_time : {None, "mean", "first", "previous"}
        In a panel, take each unit's mean of z, its first value, or its latest
        earlier one; its first row, having none, takes its own. z may hold more
        periods than `w`, such as one before the sample.
    ids : array_like or str, optional
        The id in `w` of each row of z, or the name of the index level that holds it.

    Returns
    -------
    libpysal.weights.W
        With the ids of `w` (or else of z), in their order. It remembers how it was
        built, so a model's bootstrap and scenarios can rebuild it from a new z.

    Warns
    -----
    TiesWarning
        If linked units are equal in z and were given the default floor, or if
        several units are equally near for the k-th place.
    AlignmentWarning
        If z was matched to `w` by position, but may be in another order.

    Examples
    --------
    >>> from libpysal.weights import lat2W
    >>> from spreg_endog import economic_weights
    >>> w = economic_weights(lat2W(1, 3), [0.0, 1.0, 4.0])
    >>> w.full()[0][1]
    array([0.75, 0.  , 0.25])
    >>> economic_weights(None, [0.0, 1.0, 4.0], k=1).neighbors
    {0: [1], 1: [0], 2: [1]}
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
    over_time = options.choice(
        "over_time", over_time, (None, "mean", "first", "previous")
    )
    if k is not None:
        k = options.count("k", k, 1)

    table = read_table(z, "z", "z_{}")
    values = table.columns.values
    if not values.size:
        raise ValueError("z is empty: it has no rows or no columns.")
    clues = read_ids(ids, table.index, len(values))
    periods = None
    if w is None:
        units, periods, notes = _units_of(clues, len(values))
        base = every_pair(periods) if k is None else None
        most_links = np.bincount(periods).max() - 1
    else:
        base, units = read_links(w)
        base = only_links(base, rows_of(base) != base.indices)
        notes = distance_notes(base)
        most_links = np.diff(base.indptr).max()
    warn(notes)
    is_repeated = w is not None and _is_panel_of(units, clues)
    if is_repeated:
        repeated = panel_weights(to_w(base, units), _labels(clues))
        base, units = read_links(repeated)
        notes += notes_from_building(repeated)
    is_aligned = w is None or is_repeated
    if k is not None and k > most_links:
        raise ValueError(
            f"k={k} is too many: no unit has more than {most_links} links. Lower "
            "k or leave it out."
            + " For the nearest among all units, pass w=None."
            * (w is not None)
        )

    history = None
    if over_time is not None:
        history = _history(over_time, values, clues, units, aligned=is_aligned)
        values = np.column_stack([history.seen(column) for column in history.z.T])
    elif not is_aligned:
        values = _in_order_of(units, values, clues)
    recipe = Recipe(
        base,
        units,
        values,
        kernel,
        parameter,
        floor,
        normalize,
        k=k,
        periods=periods,
        history=history,
        names=table.columns.names,
    )
    built = recipe.build()
    warn(built.notes())
    return weights_from(built.matrix, recipe, notes_from_building(w) + notes)


def _labels(clues: Clues) -> pd.Index | None:
    """Return the labels of z's rows: the argument `ids`, or else its index."""
    return clues.index if clues.ids is None else clues.ids


def _is_panel_of(units: pd.Index, clues: Clues) -> bool:
    """Say whether z follows as many units as w has over several periods."""
    labels = _labels(clues)
    if labels is None or labels.nlevels != 2 or units.nlevels != 1:
        return False
    return len(labels.unique(0)) == len(units) < len(labels)


def _units_of(clues: Clues, n: int) -> tuple[pd.Index, Array, list[Note]]:
    """Return the ids of z's rows, their periods and any warnings, for w=None."""
    units = _labels(clues)
    if units is None:
        units = pd.RangeIndex(n)
    periods = np.zeros(n, int)
    notes: list[Note] = []
    remedy = "For a panel, index z by (unit, period), or pass those columns as ids=."
    if units.nlevels > 1:
        units, notes = read_panel_index(units)
        notes += swap_notes(units, None)
        periods = pd.factorize(units.get_level_values(1))[0]
    elif not units.is_unique:
        repeats = preview(units[units.duplicated()])
        raise ValueError(
            f"With w=None, z's rows are the units, but {repeats} repeat. {remedy}"
        )
    if np.bincount(periods).max() < 2:
        raise ValueError(
            f"No two rows of z share a period, so there is no pair. {remedy}"
        )
    return units, periods, notes


def _in_order_of(units: pd.Index, z: Array, clues: Clues) -> Array:
    """Return z's rows in the order of these ids of w."""
    require_count(units, len(z), "w", "z has")
    matched = match(clues, units, "w")
    warn(matched.notes("w"))
    return z if matched.order is None else z[np.argsort(matched.order)]


def _history(
    kind: str, z: Array, clues: Clues, units: pd.Index, *, aligned: bool
) -> History:
    """Return the history of z that the option `over_time` asks for.

    `aligned` says that z's rows are already these units, in this order.
    """
    if not isinstance(units, pd.MultiIndex) or units.nlevels != 2:
        raise ValueError(
            "over_time needs a panel. Index z by (unit, period), or pass "
            "panel_weights(w, index) as w."
        )
    labels = _labels(clues)
    if len(z) <= len(units) or labels is None or labels.nlevels != 2:
        z = z if aligned else _in_order_of(units, z, clues)
        return History.of(kind, z, units, np.arange(len(z)))
    if None not in units.names and list(labels.names) == list(units.names)[::-1]:
        labels = labels.swaplevel()
    labels, notes = read_panel_index(labels)
    warn(notes)
    rows = lookup(units, labels, "z")
    if (rows < 0).any():
        raise ValueError(f"z lacks these rows of w: {preview(units[rows < 0])}.")
    return History.of(kind, z, labels, rows)


def normalize_weights(w: Any, method: str | None = "row") -> W:
    """Return a normalised copy of the weights.

    Parameters
    ----------
    w : libpysal W, WSP or Graph, scipy sparse matrix or DataFrame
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
    matrix = normalised(matrix, method)
    recipe: Recipe | None = getattr(w, ATTRIBUTE, None)
    if recipe is None or not recipe.links_from_z or not recipe.ids.equals(ids):
        return to_w(matrix, ids, notes_from_building(w))
    # A model must still know that z chose these links.
    recipe = replace(recipe, normalize=method or recipe.normalize)
    return weights_from(matrix, recipe, notes_from_building(w))
