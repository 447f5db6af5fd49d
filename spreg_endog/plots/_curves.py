"""This module draws curves: against z, and over the periods of a panel."""

from typing import Any

import numpy as np
import pandas as pd

from .._base import options
from .._base.coefficients import critical_value, standard_errors
from .._base.typing import Array
from .._models.ml_ehsar import ML_EHSAR
from .._models.results import SpatialResults
from ._shared import finish, literal, new_axes, psi_critical_value, require, short

# An axis shows at most so many names of periods or units.
_MOST_LABELS = 60


def _band(
    ax: Any, at: Any, values: Any, lower: Any, upper: Any, label: str | None = None
) -> None:
    """Draw a line, and its interval in the same colour."""
    (line,) = ax.plot(at, values, label=label)
    ax.fill_between(at, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)


def _rug(ax: Any, values: Array) -> None:
    """Mark where the data lie, along the foot of the axes."""
    shown = np.sort(values)[:: max(1, len(values) // 2000)]
    heights = np.full(len(shown), 0.02)
    transform = ax.get_xaxis_transform()
    ax.plot(shown, heights, "|", color="0.3", alpha=0.3, transform=transform)


def psi(
    model: ML_EHSAR, variable: str | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Plot the spatial coefficient psi against z, with a pointwise confidence band.

    Marks along the foot show where the data lie.

    Parameters
    ----------
    model : ML_EHSAR
    variable : str, optional
        The z to vary. By default it is the first. The others stay at their medians.
    level : float
        The confidence level of the band.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import ML_EHSAR, dgp, plots
    >>> s = dgp.ehsar(seed=0)
    >>> ax = plots.psi(ML_EHSAR(s.y, s.x, s.z, s.w, s.q))
    """
    require(model, ML_EHSAR)
    variable = model.name_z[0] if variable is None else variable
    if variable not in model.name_z:
        raise ValueError(f"{variable!r} is not among {model.name_z}.")
    z, j = model.z, model.name_z.index(variable)
    grid = np.tile(np.median(z, axis=0), (200, 1))
    grid[:, j] = np.linspace(z[:, j].min(), z[:, j].max(), len(grid))
    curve, std_err = model._psi_at(grid)
    half = psi_critical_value(model, level) * std_err
    ax = new_axes(ax)
    _band(ax, grid[:, j], curve, curve - half, curve + half)
    _rug(ax, z[:, j])
    ax.set(
        xlabel=literal(variable),
        ylabel=f"Spatial coefficient psi, {100 * level:g}% band",
    )
    return finish(ax, model._fitted.fault)


def z_curve(
    model: SpatialResults,
    variable: str | None = None,
    *,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot the effect of z in y's equation, with a pointwise confidence band.

    The curve averages zero over the data, and x is at its mean. It includes the linear
    term of z if z is a regressor. Otherwise that term is not identified apart from the
    control term, so the curve is only the nonlinear part. The axis says which.

    Parameters
    ----------
    model : fitted model
        It must have been fitted with `z_spline`.
    variable : str, optional
        The z to vary. By default it is the first.
    level : float
        The confidence level of the band.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp, plots
    >>> s = dgp.endog_w(seed=0)
    >>> ax = plots.z_curve(ML_Endog_W(s.y, s.x, s.z, s.w, z_spline=4))
    """
    require(model, SpatialResults)
    data, fit = model._data, model._fit
    level = options.positive("level", level, 1)
    if not data.z_terms.splines:
        raise ValueError("There is no curve to plot: fit with z_spline=4.")
    variable = data.z.names[0] if variable is None else variable
    if variable not in data.z.names:
        raise ValueError(f"{variable!r} is not among {list(data.z.names)}.")
    j = data.z.names.index(variable)
    z = data.z.values[:, j]
    grid = np.linspace(z.min(), z.max(), 200)
    terms = np.zeros((len(grid), model.k))
    places = data.z_term_places.start + data.z_terms.spline_places(j)
    terms[:, places] = data.z_terms.splines[j](grid)
    # Under regimes z has several slopes, so none of them is drawn.
    has_line = data.z_in_x and data.regimes is None
    if has_line:
        terms[:, data.exogenous.k + j] = grid - z.mean()
    curve = terms @ fit.betas
    errors = standard_errors(np.einsum("ij,ij->i", terms @ model.vm, terms))
    half = critical_value(level, fit.df_of(terms)) * errors
    ax = new_axes(ax)
    _band(ax, grid, curve, curve - half, curve + half)
    _rug(ax, z)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    what = "with z's line" if has_line else "beyond z's line"
    ax.set(
        xlabel=literal(variable),
        ylabel=f"Effect on {literal(data.name_y)} {what}, {100 * level:g}% band",
    )
    return finish(ax, model._fitted.fault)


def factors(model: SpatialResults, kind: str = "factors", *, ax: Any = None) -> Any:
    """Plot the unobserved common factors over time, or the units' loadings on them.

    Parameters
    ----------
    model : fitted model
        It must have been fitted with `factors`.
    kind : {"factors", "loadings"}
        The units are ordered by their first loading.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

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
    # A line would suggest an order in time that the periods' labels may not have.
    timeline = model._prepared.timeline
    marks = ".-" if over_time and timeline is not None and timeline.is_ordered else "."
    ax = new_axes(ax)
    for (name, values), share in zip(table.items(), common.shares, strict=True):
        label = f"{name} ({share:.0%} of the residual variance)"
        ax.plot(at, values.to_numpy(), marks, label=label)
    if is_numeric:
        ax.locator_params(axis="x", integer=True)
    else:
        step = 1 + (len(table) - 1) // _MOST_LABELS
        labels = [short(name, 20) for name in table.index[::step]]
        ax.set_xticks(at[::step], labels, rotation=90, fontsize="x-small")
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set(xlabel=literal(table.index.name), ylabel=kind.capitalize())
    ax.legend(frameon=False)
    return finish(ax, model._fitted.fault)


def impact_path(
    model: SpatialResults,
    variable: str | None = None,
    *,
    periods: int = 20,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot the impacts of a lasting unit change over time, with pointwise bands.

    Parameters
    ----------
    model : fitted model
        It must have been fitted with `time_lag`.
    variable : str, optional
        The variable that changes. By default it is the first.
    periods, level
        These are as in :meth:`spreg_endog.SpatialResults.impact_path`.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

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
        _band(ax, path.index, path[kind], *ends, label=kind.capitalize())
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.locator_params(axis="x", integer=True)
    ax.set(
        xlabel=f"Periods since a lasting unit rise in {literal(variable)}",
        ylabel=f"Impact on {literal(model.name_y)}, {100 * level:g}% band",
    )
    ax.legend(frameon=False)
    return finish(ax, model._fitted.fault)
