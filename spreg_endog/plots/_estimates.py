"""This module draws estimates with their confidence intervals and sets."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._intervals.confidence_set import ConfidenceSet
from .._models.base import Model
from .._models.gs2sls_many_iv import GS2SLS_ManyIV
from .._models.results import SpatialResults
from .._report.comparison.compare import labelled
from .._report.comparison.compared_fits import read_fit
from .._report.comparison.spellings import common_spellings
from .._report.rivals_table import Rivals
from ._shared import finish, literal, new_axes, require, short


def _rows_axes(
    ax: Any, names: Sequence[str], row_height: float, legend: Sequence[str]
) -> Any:
    """Return axes with a row for each name, from the top down.

    A row is at least `row_height` inches high. A new figure also has room for a legend
    with these entries.
    """
    ticks = list(map(short, names))
    lines = max((tick.count("\n") + 1 for tick in ticks), default=1)
    height = 1.3 + len(ticks) * max(row_height, 0.19 * lines)
    legend_lines = sum(text.count("\n") + 1 for text in legend)
    height += 0.2 * legend_lines / _legend_columns(legend)
    ax = new_axes(ax, (6.4, height))
    ax.set_yticks(range(len(ticks)), ticks)
    ax.set_ylim(len(ticks) - 0.5, -0.5)
    return ax


def _legend_columns(legend: Sequence[str]) -> int:
    """Count the columns of a legend that fit above the narrowest axes."""
    longest = max((len(v) for text in legend for v in text.split("\n")), default=0)
    return max(1, min(3, 50 // (longest + 6)))


def _legend_above(ax: Any, handles: Sequence[Any], legend: Sequence[str]) -> None:
    """Put a legend above the axes."""
    columns = _legend_columns(legend)
    ax.legend(
        handles,
        legend,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        ncols=columns,
        frameon=False,
    )


def coefficients(
    *models: Any,
    names: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Plot the coefficients of one or more models, with their confidence intervals.

    Parameters
    ----------
    *models, names
        These are as in :func:`spreg_endog.compare`.
    variables : sequence of str, optional
        The coefficients to show. By default all but the constant are shown.
    level : float
        The confidence level of the intervals.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, ML_Endog_W, dgp, plots
    >>> s = dgp.endog_w(seed=0)
    >>> fits = [kind(s.y, s.x, s.z, s.w) for kind in (GM_Endog_W, ML_Endog_W)]
    >>> ax = plots.coefficients(fits)
    """
    fits = {k: read_fit(model, level) for k, model in labelled(models, names).items()}
    terms = {heading: fit.terms for heading, fit in fits.items()}
    tables = []
    spellings: dict[str, str] = {}
    for heading, changes in common_spellings(terms, fits).items():
        tables.append(fits[heading].coefficients.rename(changes))
        spellings |= changes
    known = list(dict.fromkeys(v for table in tables for v in table.index))
    if variables is None:
        variables = [v for v in known if v != "CONSTANT"]
    shown = [v if v in known else spellings.get(v, v) for v in variables]
    if unknown := [v for v in shown if v not in known]:
        raise ValueError(f"No model has {unknown}; they have {known}.")

    legend = [short(k) + (f" ({v.fault})" if v.fault else "") for k, v in fits.items()]
    ax = _rows_axes(ax, shown, 0.25 + 0.12 * len(tables), legend)
    bars = []
    for j, table in enumerate(tables):
        rows = table.reindex(shown)
        at = np.arange(len(shown)) + 0.6 * (j + 0.5) / len(tables) - 0.3
        half = rows["upper"] - rows["estimate"]
        style = {"fmt": "os^Dv"[j % 5], "label": legend[j]}
        bars.append(ax.errorbar(rows["estimate"], at, xerr=half, **style))
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_xlabel(f"Estimate and {100 * level:g}% interval")
    _legend_above(ax, bars, legend)
    return finish(ax)


def rivals(table: Any, *, ax: Any = None) -> Any:
    """Plot rho and its confidence interval under each alternative specification.

    A marker is hollow where no test rejects the model in favour of that specification.

    Parameters
    ----------
    table : Comparison or fitted model
        What ``rivals()`` returned, or a model to call it on.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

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
    headings = frame.index.unique("explanation").map(table._titles)
    names = frame.index.unique("coefficient")
    legend = list(map(short, names)) if len(names) > 1 else []
    ax = _rows_axes(ax, headings, 0.25 + 0.1 * len(names), legend)
    bars = []
    for j, name in enumerate(names):
        rows = frame.xs(name, level="coefficient")
        at = np.arange(len(rows)) + 0.6 * (j + 0.5) / len(names) - 0.3
        colour = f"C{j}"
        is_hollow = ~rows["called_for"].fillna(True).to_numpy(bool)
        faces = np.where(is_hollow, "white", colour).tolist()
        bars.append(
            ax.hlines(at, rows["lower"], rows["upper"], colour, label=literal(name))
        )
        ax.scatter(rows["estimate"], at, c=faces, edgecolors=colour, zorder=3)
        ax.axvline(rows["estimate"].iloc[0], color=colour, linestyle=":", linewidth=0.8)
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    what = names[0] if len(names) == 1 else "Estimate"
    key = "" if frame["called_for"].all() else " (hollow: not called for by the data)"
    ax.set_xlabel(f"{what} and {100 * table.level:g}% interval{key}")
    if legend:
        _legend_above(ax, bars, legend)
    return finish(ax)


def selection(model: GS2SLS_ManyIV, *, ax: Any = None) -> Any:
    """Plot the criterion for choosing instruments, and mark the choice.

    Parameters
    ----------
    model : GS2SLS_ManyIV
        It must have been fitted with ``select=True``.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import GS2SLS_ManyIV, dgp, plots
    >>> s = dgp.many_iv(r2=0.7, seed=0)
    >>> ax = plots.selection(GS2SLS_ManyIV(s.y, None, s.z, s.q, s.w, select=True))
    """
    require(model, GS2SLS_ManyIV)
    if model.selection is None:
        raise ValueError("There is no criterion to plot: fit with select=True.")
    grid, ax = model.selection["criterion"].unstack(), new_axes(ax)
    excess = grid.to_numpy() - np.nanmin(grid)
    # A few poor choices would otherwise flatten the colours near the minimum.
    top = np.nanquantile(excess, 0.75) or None
    mesh = ax.pcolormesh(
        grid.columns, grid.index, excess, shading="nearest", vmax=top, cmap="viridis_r"
    )
    ax.figure.colorbar(mesh, ax=ax, extend="max", label="Criterion above its minimum")
    ax.plot(*model.selected[::-1], "k*", markersize=14)
    ax.locator_params(integer=True)
    ax.set(
        xlabel="Columns of q",
        ylabel="Spatial lags",
        title="Approximate MSE; the star is chosen",
    )
    return finish(ax, model._fitted.fault)


def _window(found: ConfidenceSet, name: str, estimate: float, error: float) -> Any:
    """Return a grid that covers the set's finite ends and the usual interval."""
    ends = np.ravel(
        [*found.intervals[name], (estimate - 2 * error, estimate + 2 * error)]
    )
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    margin = (high - low) * (0.15 if np.isfinite(ends).all() else 1.0)
    low, high = np.clip([low - margin, high + margin], *found.limits[name])
    return np.linspace(low, high, 61)


def anderson_rubin(
    model: SpatialResults,
    *,
    level: float = 0.95,
    robust: bool | None = None,
    ax: Any = None,
) -> Any:
    """Plot the Anderson-Rubin confidence set, with the estimate and its intervals.

    Parameters
    ----------
    model : fitted model
        It must have one or two endogenous variables, of which Wy is one.
    level, robust
        These are as in :meth:`spreg_endog.SpatialResults.anderson_rubin_set`.
    ax : matplotlib Axes, optional
        The axes to draw on. By default a new figure is made.

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp, plots
    >>> s = dgp.endog_w(seed=0)
    >>> ax = plots.anderson_rubin(GM_Endog_W(s.y, s.x, s.z, s.w))
    """
    require(model, SpatialResults)
    test = model._anderson_rubin(robust)
    if len(test.places) > 2:
        raise ValueError(
            "The plot shows two coefficients at most; print anderson_rubin_set()."
        )
    found, ax = model.anderson_rubin_set(level, robust=robust), new_axes(ax)
    table = model.to_frame(level).iloc[test.places]
    axes = [_window(found, str(name), *row[:2]) for name, *row in table.itertuples()]
    points = np.stack(np.meshgrid(*axes), axis=-1)
    p = np.apply_along_axis(lambda values: test(values).pvalue, -1, points)
    centre = table["estimate"].to_numpy()
    half = table["upper"].to_numpy() - centre
    usual = {"fmt": "ko", "capsize": 3, "label": "Estimate and usual interval"}
    if len(axes) == 1:
        ax.plot(axes[0], p)
        ax.fill_between(axes[0], 0, p, where=p > 1 - level, alpha=0.3, interpolate=True)
        ax.errorbar(centre[0], 1 - level, xerr=half[0], **usual)
        ax.set(ylabel="p-value", ylim=(0, None))
    else:
        ax.contourf(*axes, p, [1 - level, 1.0001], alpha=0.5)
        ax.errorbar(*centre, xerr=half[0], yerr=half[1], **usual)
        ax.set(
            ylabel=literal(table.index[1]), xlim=axes[0][[0, -1]], ylim=axes[1][[0, -1]]
        )
    by_name = found.to_frame().attrs["remarks"]
    remarks = list(dict.fromkeys(word for words in by_name.values() for word in words))
    if found.is_empty:
        remarks = ["empty"]
    title = ", ".join([f"Anderson-Rubin set at {100 * level:g}%", *remarks])
    ax.set(xlabel=literal(table.index[0]), title=title)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)
    return finish(ax, model._fitted.fault)
