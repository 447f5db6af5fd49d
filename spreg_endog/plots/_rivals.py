"""Plots of the rivals to a spillover."""

from typing import Any

import numpy as np

from .._base import options
from .._base.coefficients import critical_value, standard_errors
from .._models.base import Model
from .._models.results import SpatialResults
from .._report.rivals_table import Rivals
from ._shared import band, literal, new_axes, require, rug


def rivals(table: Any, *, ax: Any = None) -> Any:
    """Rho and its interval under each rival explanation.

    A marker is hollow where the tests do not call for that explanation.

    Parameters
    ----------
    table : Comparison or fitted model
        What ``rivals()`` returned, or a model to call it on.
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import ML_Endog_W, dgp, plots
    >>> s = dgp.endog_w(seed=0)
    >>> ax = plots.rivals(ML_Endog_W(s.y, s.x, s.z, s.w).rivals(progress=False))
    """
    if isinstance(table, Model):
        table = table.rivals()
    require(table, Rivals)
    frame = table.spillovers()
    headings = frame.index.unique("explanation")
    names = frame.index.unique("coefficient")
    ax = new_axes(ax, (6.4, 1.3 + len(headings) * (0.25 + 0.1 * len(names))))
    for j, name in enumerate(names):
        rows = frame.xs(name, level="coefficient")
        at = np.arange(len(rows)) + 0.6 * (j + 0.5) / len(names) - 0.3
        colour = f"C{j}"
        is_hollow = ~rows["called_for"].fillna(True).to_numpy(bool)
        faces = np.where(is_hollow, "white", colour).tolist()
        ax.hlines(at, rows["lower"], rows["upper"], colour, label=literal(name))
        ax.scatter(rows["estimate"], at, c=faces, edgecolors=colour, zorder=3)
        ax.axvline(rows["estimate"].iloc[0], color=colour, linestyle=":", linewidth=0.8)
    ax.axvline(0, color="0.4", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(headings)), map(literal, headings))
    what = names[0] if len(names) == 1 else "Estimate"
    key = "" if frame["called_for"].all() else " (hollow: not called for by the data)"
    ax.set(
        ylim=(len(headings) - 0.5, -0.5),
        xlabel=f"{what} and {100 * table.level:g}% interval{key}",
    )
    if len(names) > 1:
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def z_curve(
    model: SpatialResults,
    variable: str | None = None,
    *,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """z's own effect in y's equation, with a pointwise band and a rug of the data.

    The curve averages zero over the data, and x is at its mean. It includes z's line if
    z is a regressor. Otherwise that line cannot be told from the control term, so the
    curve is only the departure from it. The axis says which.

    Parameters
    ----------
    model : fitted model
        With `z_spline`.
    variable : str, optional
        The z to vary; by default the first.
    level : float
        Of the band.
    ax : matplotlib Axes, optional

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
    # Regimes each have a line of their own.
    has_line = data.z_in_x and data.regimes is None
    if has_line:
        terms[:, data.exogenous.k + j] = grid - z.mean()
    curve = terms @ fit.betas
    errors = standard_errors(np.einsum("ij,ij->i", terms @ model.vm, terms))
    half = critical_value(level, fit.df_of(terms)) * errors
    ax = new_axes(ax)
    band(ax, grid, curve, curve - half, curve + half)
    rug(ax, z)
    ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
    what = "with z's line" if has_line else "beyond z's line"
    ax.set(
        xlabel=literal(variable),
        ylabel=f"Effect on {literal(data.name_y)} {what}, {100 * level:g}% band",
    )
    return ax
