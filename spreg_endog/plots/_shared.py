"""This module holds what the plots share: axes, labels, and matching maps to units."""

import re
import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._base.coefficients import critical_value
from .._base.notes import warn
from .._base.typing import Array
from .._inputs.rows.matching import InFrame, Units, are_positions, lookup, read_ids
from .._inputs.rows.read_columns import preview
from .._models.results import SpatialResults
from ..exceptions import AlignmentWarning


def new_axes(
    ax: Any, size: tuple[float, float] = (6.4, 4.2), layout: str = "constrained"
) -> Any:
    """Return `ax`, or else the axes of a new figure of this size in inches."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or spreg_endog's 'plot' extra."
        ) from error
    return pyplot.subplots(figsize=size, layout=layout)[1]


def literal(name: Any) -> str:
    """Return a name that matplotlib shows as it is, and not as mathematics.

    A very long word is broken, because matplotlib wraps text only at spaces.
    """
    return re.sub(r"(\S{40})(?=\S)", "\\1\n", str(name)).replace("$", r"\$")


def short(name: Any, width: int = 30) -> str:
    """Return a name for a tick or a legend, in at most three lines of this width."""
    lines = textwrap.wrap(str(name), width)
    if len(lines) > 3:
        # The end of a name often tells it from the others.
        lines[2:] = ["\N{HORIZONTAL ELLIPSIS}" + str(name)[1 - width :]]
    return literal("\n".join(lines))


def finish(ax: Any, fault: str = "") -> Any:
    """State any fault of the fit in the title, and keep all text inside the figure."""
    if fault:
        warning = f"The fit is {fault}: do not rely on this plot."
        ax.title.set_text(f"{ax.get_title()}\n{warning}".strip())
    for text in (ax.title, ax.xaxis.label, ax.yaxis.label, *ax.texts):
        text.set_wrap(True)
    return ax


def require(model: Any, kind: type) -> None:
    """Raise a TypeError unless the argument of a plot is of the class that it needs."""
    if not isinstance(model, kind):
        raise TypeError(f"This plot needs {kind.__name__}, not {type(model).__name__}.")


def psi_critical_value(model: SpatialResults, level: float) -> float:
    """Return the critical value for an interval of psi, from Student's t if needed."""
    fit = model._fit
    df = None if fit.df is None else fit.df[fit.blocks.psi].min()
    return float(critical_value(level, df))


def on_map(units: Units, values: Array, gdf: Any, ids: Any) -> Array:
    """Reorder the rows of `values`, one for each unit, to follow the map's rows."""
    if not hasattr(gdf, "geometry"):
        raise TypeError(f"gdf must be a GeoDataFrame, not {type(gdf).__name__}.")
    if len(gdf) != len(values):
        raise ValueError(f"gdf has {len(gdf)} rows but the model has {len(values)}.")
    clues = read_ids(InFrame(ids, gdf), gdf.index, len(gdf))
    matched = units.find(clues)
    warn(matched.notes("the fitted data"))
    return matched.arrange(values)


def on_any_map(units: Units, values: Array, gdf: Any, ids: Any) -> Array:
    """Reorder the rows of `values` for a map that may have more or fewer shapes.

    A shape that is no unit of the model gets NaN. A unit with no shape gets a warning.
    """
    if not hasattr(gdf, "geometry") or len(gdf) == len(values):
        return on_map(units, values, gdf, ids)
    labels = read_ids(InFrame(ids, gdf), gdf.index, len(gdf)).ids
    known = units.ids
    if labels is None:
        labels = gdf.index
        if labels.name is None and pd.api.types.is_numeric_dtype(labels):
            raise ValueError(
                f"gdf has {len(gdf)} rows but the model has {len(values)}, with no "
                "labels that say which. Index gdf by the units' ids, or pass ids=."
            )
        is_by_id = labels.name is not None and labels.name == units.matched.column
        if not (is_by_id or are_positions(units.index)):
            known = units.index
    places = lookup(labels, known, "the fitted data")
    drawn = labels[places >= 0]
    if drawn.empty or drawn.has_duplicates:
        raise ValueError(
            f"gdf needs one row a unit, but its labels are {preview(labels)} and the "
            f"model's are {preview(known)}. Index gdf by those, or pass ids=."
        )
    if len(drawn) < len(known):
        lacking = preview(known.delete(places[places >= 0]))
        warn([(AlignmentWarning, f"gdf has no shape for {lacking}.")])
    return np.where((places >= 0)[:, None], values[places], np.nan)
