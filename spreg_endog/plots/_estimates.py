"""Plots of estimates and their intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._intervals.confidence_set import ConfidenceSet
from .._models.gs2sls_many_iv import GS2SLS_ManyIV
from .._models.ml_ehsar import ML_EHSAR
from .._models.results import SpatialResults
from .._report.comparison.compare import labelled
from .._report.comparison.compared_fits import coefficients_of
from ._shared import band, literal, new_axes, psi_critical_value, require, rug


def coefficients(
    *models: Any,
    names: Sequence[str] | None = None,
    variables: Sequence[str] | None = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """Coefficients and their intervals, across models.

    Parameters
    ----------
    *models, names
        As in :func:`spreg_endog.compare`.
    variables : sequence of str, optional
        The coefficients to show; by default all but the constant.
    level : float
        Of the intervals.
    ax : matplotlib Axes, optional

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
    tables = {k: coefficients_of(m, level) for k, m in labelled(models, names).items()}
    known = list(
        dict.fromkeys(name for table in tables.values() for name in table.index)
    )
    shown = (
        [v for v in known if v != "CONSTANT"] if variables is None else list(variables)
    )
    if unknown := [v for v in shown if v not in known]:
        raise ValueError(f"No model has {unknown}; they have {known}.")
    ax = new_axes(ax, (6.4, 1.4 + len(shown) * (0.25 + 0.12 * len(tables))))
    for j, (label, table) in enumerate(tables.items()):
        rows = table.reindex(shown)
        at = np.arange(len(shown)) + 0.6 * (j + 0.5) / len(tables) - 0.3
        half = rows["upper"] - rows["estimate"]
        ax.errorbar(
            rows["estimate"], at, xerr=half, fmt="os^Dv"[j % 5], label=literal(label)
        )
    ax.axvline(0, color="0.6", linewidth=0.8, zorder=0)
    ax.set_yticks(range(len(shown)), map(literal, shown))
    ax.set(
        ylim=(len(shown) - 0.5, -0.5), xlabel=f"Estimate and {100 * level:g}% interval"
    )
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def psi(
    model: ML_EHSAR, variable: str | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """The spatial coefficient against z, with a pointwise band and a rug of the data.

    Parameters
    ----------
    model : ML_EHSAR
    variable : str, optional
        The z to vary, by default the first; the others stay at their medians.
    level : float
        Of the band.
    ax : matplotlib Axes, optional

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
    band(ax, grid[:, j], curve, curve - half, curve + half)
    rug(ax, z[:, j])
    ax.set(
        xlabel=literal(variable),
        ylabel=f"Spatial coefficient psi, {100 * level:g}% band",
    )
    return ax


def selection(model: GS2SLS_ManyIV, *, ax: Any = None) -> Any:
    """The instrument-selection criterion over its grid, with the choice marked.

    Parameters
    ----------
    model : GS2SLS_ManyIV
        Fitted with ``select=True``.
    ax : matplotlib Axes, optional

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
    # A few poor sets would otherwise flatten the colours near the minimum.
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
    return ax


def _window(found: ConfidenceSet, name: str, estimate: float, error: float) -> Any:
    """A range that shows the set's finite ends, and the estimate with its interval."""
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
    """The Anderson-Rubin set, beside the estimate and its usual intervals.

    Parameters
    ----------
    model : fitted model
        With one or two endogenous coefficients, rho included.
    level, robust
        As in :meth:`spreg_endog.SpatialResults.anderson_rubin_set`.
    ax : matplotlib Axes, optional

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
    centre, half = (
        table["estimate"].to_numpy(),
        (table["upper"] - table["estimate"]).to_numpy(),
    )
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
    split = any(len(pieces) > 1 for pieces in found.intervals.values())
    shapes = {
        "empty": found.is_empty,
        "split": split,
        "unbounded": not found.is_bounded,
    }
    remarks = [word for word, holds in shapes.items() if holds]
    title = ", ".join([f"Anderson-Rubin set at {100 * level:g}%", *remarks])
    ax.set(xlabel=literal(table.index[0]), title=title)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.15), frameon=False)
    return ax
