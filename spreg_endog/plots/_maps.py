"""This module draws maps of estimates, on a scale that shows their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.typing import Array
from .._impacts.scenario_table import Scenario
from .._inputs.panel.timeline import Timeline
from .._inputs.rows.matching import Match, Units, lookup
from .._inputs.rows.read_columns import preview
from .._models.ml_ehsar import ML_EHSAR
from .._models.results import SpatialResults
from ._shared import (
    finish,
    literal,
    new_axes,
    on_any_map,
    psi_critical_value,
    require,
    short,
)


def _map(
    gdf: Any,
    found: Array,
    label: str,
    level: float,
    ax: Any,
    style: dict[str, Any],
    counted: Array | None = None,
) -> Any:
    """Draw a map of estimates, and mark the units whose interval includes zero.

    `found` is (n, 3): each shape's estimate and the two ends of its interval. Only the
    units in the mask `counted`, by default all, get marks and enter the typical
    interval. Shapes with no estimate are grey.
    """
    is_blank = np.isnan(found[:, 0])
    blanks = gdf.geometry[is_blank]
    gdf = gdf[~is_blank]
    values, lower, upper = found[~is_blank].T
    counted = np.ones(len(values), bool) if counted is None else counted[~is_blank]
    middle = np.median(values[counted])
    typical = np.nan_to_num(np.median((upper - lower)[counted]) / 2)
    defaults: dict[str, Any] = {"legend": True, "edgecolor": "white", "linewidth": 0.2}
    if (gdf.geom_type == "Point").all():
        # Thousands of points of the usual size would hide each other.
        defaults["markersize"] = min(36.0, 20_000 / len(values))
    on_scale = short(label, 38)
    if "scheme" not in style:
        defaults["legend_kwds"] = {"label": on_scale, "shrink": 0.8}
    if not {"scheme", "norm"} & style.keys():
        # Differences that are small beside their noise get little contrast.
        defaults["vmin"] = min(values.min(), middle - 1.1 * typical)
        defaults["vmax"] = max(values.max(), middle + 1.1 * typical)
    west, south, east, north = gdf.total_bounds
    # The compressed layout suits a tall map, but would shrink a wide one's colour bar.
    is_wide = east - west > 2 * (north - south)
    ax = new_axes(ax, (6.4, 5.2), "constrained" if is_wide else "compressed")
    before, shapes = list(ax.figure.axes), gdf.geometry.to_frame()
    shapes.plot(column=values, ax=ax, **(defaults | style))
    caption = f"A typical {100 * level:g}% interval is \u00b1{typical:.2g}"
    for bar in (new for new in ax.figure.axes if new not in before):
        if bar.get_ylabel() == on_scale:
            bar.errorbar(0.5, middle, typical, color="black", capsize=3)
            caption += " (bar on the scale)"
    if (unsure := counted & ~((lower > 0) | (upper < 0))).any():
        if (shapes.geom_type.str.contains("Polygon")).all():
            mark = {
                "facecolor": "none",
                "edgecolor": "0.2",
                "hatch": "///",
                "linewidth": 0,
            }
        else:
            mark = {"color": "0.2", "marker": "x", "markersize": 8, "linewidth": 0.5}
        shapes[unsure].plot(ax=ax, **mark)
        caption += f".\nIn the {unsure.sum()} marked units it includes zero"
    if is_blank.any():
        blanks.plot(ax=ax, color="0.8", markersize=defaults.get("markersize"), zorder=0)
        caption += ".\nGrey shapes have no estimate"
    ax.text(
        0.5,
        0,
        f"{caption}.",
        size="small",
        ha="center",
        va="top",
        transform=ax.transAxes,
    )
    ax.set_axis_off()
    return ax


def psi_map(
    model: ML_EHSAR,
    gdf: Any,
    *,
    level: float = 0.95,
    ids: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a map of each unit's spatial coefficient psi.

    Parameters
    ----------
    model : ML_EHSAR
    gdf : GeoDataFrame
        Its rows are matched to the model's, as ``predict`` matches new data. If it is
        indexed by the units' ids, it may have more or fewer shapes.
    level : float
        The colours span at least one typical interval at this level, and units whose
        interval includes zero are marked.
    ids : array_like or str, optional
        The id that each row of `gdf` has in the weights, or the column that holds it.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.
    **style
        These are passed to ``GeoDataFrame.plot``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import geopandas, libpysal
    >>> from spreg_endog import ML_EHSAR, dgp, plots
    >>> gdf = geopandas.read_file(libpysal.examples.get_path("G_utm.shp"))
    >>> s = dgp.ehsar(w=libpysal.graph.Graph.build_contiguity(gdf), seed=0)
    >>> ax = plots.psi_map(ML_EHSAR(s.y, s.x, s.z, s.w, s.q), gdf)
    """
    require(model, ML_EHSAR)
    half = psi_critical_value(model, level) * model.psi_se
    table = np.column_stack([model.psi, model.psi - half, model.psi + half])
    found = on_any_map(model._prepared.units, table, gdf, ids)
    ax = _map(gdf, found, "Spatial coefficient psi", level, ax, style)
    return finish(ax, model._fitted.fault)


def impacts_map(
    model: SpatialResults,
    gdf: Any,
    variable: str,
    kind: str = "indirect",
    *,
    level: float = 0.95,
    ids: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a map of one variable's impact on each unit.

    Parameters
    ----------
    model : fitted model
    gdf : GeoDataFrame
        Its rows are matched to the model's, as ``predict`` matches new data. If it is
        indexed by the units' ids, it may have more or fewer shapes.
    variable : str
    kind : {"indirect", "direct", "total"}
        With one rho and row-standardised weights the total is the same everywhere.
    level : float
        The colours span at least one typical interval at this level, and units whose
        interval includes zero are marked.
    ids : array_like or str, optional
        The id that each row of `gdf` has in the weights, or the column that holds it.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.
    **style
        These are passed to ``GeoDataFrame.plot``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import geopandas, libpysal
    >>> from spreg_endog import ML_Endog_W, dgp, plots
    >>> gdf = geopandas.read_file(libpysal.examples.get_path("G_utm.shp"))
    >>> s = dgp.endog_w(w=libpysal.graph.Graph.build_contiguity(gdf), seed=0)
    >>> ax = plots.impacts_map(ML_Endog_W(s.y, s.x, s.z, s.w), gdf, "x")
    """
    require(model, SpatialResults)
    kind = options.choice("kind", kind, ("indirect", "direct", "total"))
    impacts = model.unit_impacts(variable, level)
    table = impacts[[kind, f"{kind}_lower", f"{kind}_upper"]].to_numpy(copy=True)
    if np.ptp(table[:, 0]) < 1e-8 * np.abs(table[:, 0]).max():
        # Otherwise a classification scheme would map the rounding errors.
        table[:, 0] = table[:, 0].mean()
    label = f"{kind.capitalize()} impact of {variable}"
    found = on_any_map(model._prepared.units, table, gdf, ids)
    return finish(_map(gdf, found, label, level, ax, style), model._fitted.fault)


def _in_period(timeline: Timeline, found: Array, period: Any) -> tuple[Array, Any]:
    """Return each unit's row of `found` in one period, and that period's label.

    A unit that is absent in that period gets NaN. By default the period is the last.
    """
    periods = timeline.periods
    if period is None:
        timeline.require_order("A map")
        period = periods[-1]
    (place,) = lookup(pd.Index([period]), periods, "the periods")
    if place < 0:
        raise ValueError(
            f"period={period!r} is not among the fitted periods {preview(periods, 50)}."
        )
    rows = timeline.period == place
    by_unit = np.full((len(timeline.units), found.shape[1]), np.nan)
    by_unit[timeline.unit[rows]] = found[rows]
    return by_unit, period


def scenario_map(
    scenario: Scenario,
    gdf: Any,
    *,
    period: Any = None,
    level: float = 0.95,
    ids: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a map of each unit's change in y under a scenario.

    Parameters
    ----------
    scenario : Scenario
        The result of a model's ``scenario``. To assume that z affects y directly, pass
        its ``if_direct``.
    gdf : GeoDataFrame
        It has a row for each unit, matched as ``predict`` matches new data. If it is
        indexed by the units' ids, it may have more or fewer shapes.
    period : optional
        The period of a panel to show. By default it is the last.
    level : float
        The colours span at least one typical interval at this level, and units whose
        interval includes zero are marked. Both leave out the units whose whole interval
        is within 1% of the largest change from zero.
    ids : array_like or str, optional
        The unit of each row of `gdf`, as the weights name it, or its column's name.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.
    **style
        These are passed to ``GeoDataFrame.plot``.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> import geopandas, libpysal
    >>> from spreg_endog import ML_Endog_W, dgp, plots
    >>> gdf = geopandas.read_file(libpysal.examples.get_path("G_utm.shp"))
    >>> s = dgp.endog_w(w=libpysal.graph.Graph.build_contiguity(gdf), seed=0)
    >>> result = ML_Endog_W(s.y, s.x, s.z, s.w).scenario(z=s.z[s.z["z"] < 0] + 0.5)
    >>> ax = plots.scenario_map(result, gdf)
    """
    require(scenario, Scenario)
    frame = scenario.to_frame(level)
    found = frame[["change", "lower", "upper"]].to_numpy()
    units = scenario._prepared.units
    label = f"Change in {scenario._prepared.data.name_y}"
    if units.ids.nlevels == 2:
        timeline = Timeline(units.ids)
        found, period = _in_period(timeline, found, period)
        label += f", {timeline.periods.name} {period}"
        # A map without labels lists the units in the order in which the data do.
        order = pd.unique(timeline.unit)
        labels = timeline.units[order].rename(units.ids.names[0])
        units, found = Units(labels, labels, Match()), found[order]
    elif period is not None:
        raise ValueError("period is for a panel, but the weights have no periods.")
    found = on_any_map(units, found, gdf, ids)
    sizes = np.abs(found[:, 0])
    half = np.nan_to_num(found[:, 2] - found[:, 1]) / 2
    # A local policy leaves most units at zero, with intervals that say nothing.
    is_affected = np.fmax.reduce(np.abs(found), axis=1) >= 0.01 * np.nanmax(sizes)
    if not {"scheme", "norm"} & style.keys():
        # Gains and losses get a colour each, and no change gets none.
        end = max(np.nanmax(sizes), 1.1 * np.median(half[is_affected])) or 1.0
        diverging = {"cmap": "RdBu_r", "vmin": -end, "vmax": end, "edgecolor": "0.6"}
        style = diverging | style
    ax = _map(gdf, found, label, level, ax, style, is_affected)
    ax.set_title(literal(scenario._note.removesuffix(":")), size="small")
    return finish(ax, scenario._fault)
