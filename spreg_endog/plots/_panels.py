"""Plots of a panel's common factors, and of impacts over time."""

from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._models.results import SpatialResults
from ._shared import band, literal, new_axes, require

_MOST_LABELS = 60


def factors(model: SpatialResults, kind: str = "factors", *, ax: Any = None) -> Any:
    """The common factors over time, or the units' loadings on them.

    Parameters
    ----------
    model : fitted model
        With `factors`.
    kind : {"factors", "loadings"}
        The units are ordered by their first loading.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp, plots
    >>> s = dgp.panel(49, 12, factors=1, seed=0)
    >>> ax = plots.factors(ML_Endog_W(s.y, s.x, s.z, s.w, factors=1))
    """
    require(model, SpatialResults)
    kind = options.choice("kind", kind, ("factors", "loadings"))
    common = model._fit.common
    if common is None or not common.count:
        raise ValueError("The model has no common factor to plot: fit with factors=1.")
    over_time = kind == "factors"
    table = common.factors if over_time else common.loadings.sort_values("factor_1")
    is_numeric = over_time and pd.api.types.is_numeric_dtype(table.index)
    at = table.index.to_numpy() if is_numeric else np.arange(len(table))
    ax = new_axes(ax)
    for (name, values), share in zip(table.items(), common.shares, strict=True):
        label = f"{name} ({share:.0%} of the residual variance)"
        ax.plot(at, values.to_numpy(), ".-" if over_time else ".", label=label)
    if is_numeric:
        ax.locator_params(axis="x", integer=True)
    else:
        step = 1 + (len(table) - 1) // _MOST_LABELS
        labels = map(literal, table.index[::step])
        ax.set_xticks(at[::step], labels, rotation=90, fontsize="x-small")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel=literal(table.index.name), ylabel=kind.capitalize())
    ax.legend(frameon=False)
    return ax


def impact_path(
    model: SpatialResults,
    variable: str | None = None,
    *,
    periods: int = 20,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """The impacts of a lasting unit change over time, with pointwise bands.

    Parameters
    ----------
    model : fitted model
        With `time_lag`.
    variable : str, optional
        By default the first.
    periods, level
        As in :meth:`spreg_endog.SpatialResults.impact_path`.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp, plots
    >>> s = dgp.panel(49, 10, gamma=0.4, seed=0)
    >>> model = ML_Endog_W(s.y, s.x, s.z, s.w, absorb="unit", time_lag="system")
    >>> ax = plots.impact_path(model, periods=10)
    """
    require(model, SpatialResults)
    paths = model.impact_path(periods, level)
    known = paths.index.unique("variable").tolist()
    if not known:
        raise ValueError("The model has no variable whose impacts could be plotted.")
    variable = known[0] if variable is None else variable
    if variable not in known:
        raise ValueError(f"{variable!r} is not among {known}.")
    path = paths.loc[variable]
    ax = new_axes(ax)
    for kind in ("direct", "indirect", "total"):
        ends = path[f"{kind}_lower"], path[f"{kind}_upper"]
        band(ax, path.index, path[kind], *ends, label=kind.capitalize())
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel=f"Periods since a lasting unit rise in {literal(variable)}",
        ylabel=f"Impact on {literal(model.name_y)}, {100 * level:g}% band",
    )
    ax.legend(frameon=False)
    return ax
