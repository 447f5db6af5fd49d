"""This module draws the spatial pattern that is left in the residuals `xi`."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from libpysal.weights import W

from .._base import options
from .._diagnostics.error_dependence import spatial_dependence_test
from .._diagnostics.record import pvalues
from .._inputs.weights.error_weights import links_every_pair, links_of
from .._inputs.weights.lazy import to_w
from .._inputs.weights.recipe import normalised
from .._models.results import SpatialResults
from ._shared import finish, new_axes, on_map, require

# The units in no cluster come first, and then esda's quadrants in their order.
_CLUSTERS = {
    "Not significant": "0.88",
    "High among high": "#d7191c",
    "Low among high": "#abd9e9",
    "Low among low": "#2c7bb6",
    "High among low": "#fdae61",
}


def _esda() -> Any:
    """Import esda on first use, since it is slow and warns about progress bars."""
    with warnings.catch_warnings(action="ignore"):
        import esda
    return esda


def _neighbours(model: SpatialResults) -> W:
    """Return W's links with equal weights, as W's own may depend on the residuals.

    If W links every pair, its links say nothing, so its weights are kept.
    """
    require(model, SpatialResults)
    w = model._data.w_iv.unscaled.sparse
    complete = links_every_pair(w, model._prepared.units.ids)
    weights = normalised(w, "row") if complete else links_of(w)
    return to_w(weights, pd.RangeIndex(model.n))


def moran_scatter(model: SpatialResults, *, ax: Any = None) -> Any:
    """Plot each unit's `xi` against its neighbours' mean, with Moran's I as the slope.

    The p-value is that of ``spatial_dependence_test``, which allows for the
    estimation of rho. esda's own does not.

    Parameters
    ----------
    model : fitted model
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp, plots
    >>> s = dgp.endog_w(seed=0)
    >>> ax = plots.moran_scatter(ML_Endog_W(s.y, s.x, s.z, s.w))
    """
    w = _neighbours(model)
    xi = model._fit.xi
    e = (xi - xi.mean()) / xi.std()
    slope, ax = _esda().Moran(e, w, permutations=0).I, new_axes(ax, (5.0, 4.2))
    ax.scatter(e, w.sparse @ e, s=12, alpha=0.6, linewidths=0, rasterized=len(e) > 5000)
    ax.axline((0, 0), slope=slope, color="black")
    for zero in (ax.axhline, ax.axvline):
        zero(0, color="0.7", linewidth=0.8, zorder=0)
    found = pvalues(model._fitted, spatial_dependence_test)
    title = [
        f"Moran's I = {slope:.3f}",
        *(f"the model's test has p = {p:.2g}" for p in found),
    ]
    ax.set(
        xlabel="Standardised residual",
        ylabel="Mean of its neighbours",
        title="; ".join(title),
    )
    return finish(ax, model._fitted.fault)


def residual_clusters(
    model: SpatialResults,
    gdf: Any,
    *,
    significance: float = 0.05,
    seed: int = 0,
    ids: Any = None,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a map of local clusters in `xi`, by esda's local Moran statistic.

    It shows where to look for what the model leaves out. It is not a test: it ignores
    the estimation, and about `significance` of the units are marked by chance.

    Parameters
    ----------
    model : fitted model
    gdf : GeoDataFrame
        Its rows are matched to the model's, as ``predict`` matches new data.
    significance : float
        The level of each unit's two-sided test, which uses 999 permutations.
    seed : int
        The seed of the permutations.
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
    >>> ax = plots.residual_clusters(ML_Endog_W(s.y, s.x, s.z, s.w), gdf)
    """
    w, cut = _neighbours(model), options.positive("significance", significance, 1)
    rows = on_map(model._prepared.units, np.arange(model.n), gdf, ids)
    state = np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"):
            local = _esda().Moran_Local(
                model._fit.xi, w, seed=seed, keep_simulations=False
            )
    finally:
        # esda seeds numpy's global generator.
        np.random.set_state(state)  # noqa: NPY002
    marked = (2 * local.p_sim <= cut) & (np.diff(w.sparse.indptr) > 0)
    kinds = (local.q * marked)[rows]
    # This layout allows for a map's fixed proportions as it places the legend.
    ax = new_axes(ax, (6.4, 5.2), "compressed")
    for kind, (name, colour) in enumerate(_CLUSTERS.items()):
        if count := (kinds == kind).sum():
            defaults = {"color": colour, "edgecolor": "white", "linewidth": 0.2}
            gdf.geometry[kinds == kind].plot(ax=ax, **(defaults | style))
            ax.scatter([], [], marker="s", color=colour, label=f"{name} ({count})")
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    ax.set_title(
        f"Local clusters of residuals\nChance alone would mark {cut * model.n:.0f}"
    )
    ax.set_axis_off()
    return finish(ax, model._fitted.fault)
