"""What every plot needs."""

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


def new_axes(ax: Any, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or spreg_endog's 'plot' extra."
        ) from error
    return pyplot.subplots(figsize=size, layout="constrained")[1]


def band(
    ax: Any, at: Any, values: Any, lower: Any, upper: Any, label: str | None = None
) -> None:
    """A line, and its interval in the same colour."""
    (line,) = ax.plot(at, values, label=label)
    ax.fill_between(at, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)


def rug(ax: Any, values: Array) -> None:
    """Where the data lie, along the foot of the axes."""
    shown = np.sort(values)[:: max(1, len(values) // 2000)]
    heights = np.full(len(shown), 0.02)
    transform = ax.get_xaxis_transform()
    ax.plot(shown, heights, "|", color="0.3", alpha=0.3, transform=transform)


def literal(name: Any) -> str:
    """A name as matplotlib will show it, rather than read it as mathematics."""
    return str(name).replace("$", r"\$")


def require(model: Any, kind: type) -> None:
    if not isinstance(model, kind):
        raise TypeError(f"This plot needs {kind.__name__}, not {type(model).__name__}.")


def psi_critical_value(model: SpatialResults, level: float) -> float:
    """Student's where psi's parameters have degrees of freedom; else the normal's."""
    fit = model._fit
    df = None if fit.df is None else fit.df[fit.blocks.psi].min()
    return float(critical_value(level, df))


def on_map(units: Units, values: Array, gdf: Any, ids: Any) -> Array:
    """These units' rows of `values`, in the order of the map's."""
    if not hasattr(gdf, "geometry"):
        raise TypeError(f"gdf must be a GeoDataFrame, not {type(gdf).__name__}.")
    if len(gdf) != len(values):
        raise ValueError(f"gdf has {len(gdf)} rows but the model has {len(values)}.")
    clues = read_ids(InFrame(ids, gdf), gdf.index, len(gdf))
    matched = units.find(clues)
    warn(matched.notes("the fitted data"))
    return matched.arrange(values)


def on_any_map(units: Units, values: Array, gdf: Any, ids: Any) -> Array:
    """The same, for a map that may have other shapes too, which get NaN, or fewer."""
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
