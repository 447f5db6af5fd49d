"""This module recognises a spatial lag or a time lag that the user built by hand.

The model takes such a column for a variable like any other. The impacts then leave out
its path, and a lag of y biases the fit. Each warning names the option to use instead.
"""

from collections.abc import Iterator

import numpy as np

from .._base.notes import Note
from .._base.thresholds import thresholds
from .._base.typing import Array
from .._data.columns import Columns, join
from .._fit.fitted import Fitted
from ..exceptions import SpecificationWarning
from .record import Diagnostic
from .serial_correlation import unit_effects

# A column repeats another if a line in that one leaves less than this share of its
# standard deviation. That allows for numbers that were saved with a few digits.
_LEFT_OVER = 2e-3


def _repeats(columns: Array, candidates: Array) -> list[tuple[int, int]]:
    """Pair each of the columns with the first candidate that it repeats, if any.

    Both arrays have the same rows. A column may have been rescaled or centred.
    """
    if len(columns) < 10:
        return []
    a, b = columns - columns.mean(axis=0), candidates - candidates.mean(axis=0)
    lengths = np.outer(np.linalg.norm(a, axis=0), np.linalg.norm(b, axis=0))
    is_same = (a.T @ b) ** 2 > (1 - _LEFT_OVER**2) * lengths**2
    return [(j, int(row.argmax())) for j, row in enumerate(is_same) if row.any()]


def _some(rows: Array) -> Array:
    """Return a sample of the rows. A lag holds on every row, so a sample shows it."""
    return rows[:: max(len(rows) // thresholds().sampled_rows, 1)]


def _regressors(fitted: Fitted) -> Columns:
    """Return the regressors that the user gave: x, and any yend."""
    data = fitted.data
    return data.x if fitted.family.control else join([data.x, data.z])


def _lags_of_regressors(fitted: Fitted) -> Iterator[str]:
    """Find the regressors that are W, or W squared, times a column of x or of z."""
    data, regressors = fitted.data, _regressors(fitted)
    rows = _some(np.arange(data.n))
    sources = join([data.x, data.z])
    if regressors.k + sources.k < 3 or not sources.k:
        return
    given, lag = regressors.values[rows], sources.values
    # A trend or a dummy for a period is its own spatial lag.
    own = sources.values[rows]
    for order in (1, 2):
        lag = data.w.lag(lag)
        for j, source in _repeats(given, lag[rows]):
            if _repeats(given[:, [j]], own[:, [source]]):
                continue
            name, of = regressors.names[j], sources.names[source]
            role = "x" if j < data.x.k else "yend"
            if source >= data.x.k and fitted.family.control is None:
                if role == "x":
                    yield (
                        f"{name} in x is a spatial lag of {of}, so it is endogenous "
                        "too, and the estimates are biased. Move it to yend."
                    )
                continue
            harm = f"the impacts of {of} leave it out, and it gets a row of its own"
            if source >= data.x.k:
                harm = f"it is endogenous, and scenarios for {of} leave it out"
            yield (
                f"{name} in {role} is a spatial lag of {of}, so {harm}. Take it out of "
                f"{role} and pass slx_lags={order}, slx_vars=[{of!r}]."
                + (" If W is endogenous, w_iv instruments the lag." * (role == "yend"))
            )


def _spatial_lags_of_y(fitted: Fitted) -> Iterator[str]:
    """Find the columns of x that are y times a lag matrix, or times its links."""
    data = fitted.data
    rows = _some(np.arange(data.n))
    links = data.w.sparse[rows]
    links.data[:] = 1.0
    total = links @ data.y
    mean = total / np.diff(links.indptr).clip(1)
    lags = np.column_stack([data.wy.values[rows], total, mean])
    for j, _ in _repeats(data.x.values[rows], lags):
        yield (
            f"{data.x.names[j]} in x is a spatial lag of {data.name_y}. It is "
            "endogenous but is treated as exogenous, so the estimates are biased. Take "
            "it out of x and pass its weights in w, as in w=[w1, w2] for two lags."
        )


def _time_lags_of_y(fitted: Fitted) -> Iterator[str]:
    """Find the columns of x that are y or Wy from one or two periods earlier."""
    data, panel = fitted.data, fitted.panel
    if panel is None:
        return
    harm = "The impacts are then those of one period, and there are no long-run ones."
    if unit_effects(data, panel) is not None:
        harm = (
            "Beside unit effects it is correlated with the error, so the estimates are "
            f"biased (Nickell 1981). {harm}"
        )
    rows = earlier = _some(panel.followers)
    for when in ("last period's", "an earlier period's"):
        has_lag = panel.previous[earlier] >= 0
        rows, earlier = rows[has_lag], panel.previous[earlier[has_lag]]
        lags = np.column_stack([data.y[earlier], data.wy.values[earlier]])
        for j, source in _repeats(data.x.values[rows], lags):
            if data.x.names[j] in fitted.outcome_lags:
                continue
            of = (data.name_y, *data.wy.names)[source]
            yield (
                f"{data.x.names[j]} in x is {when} {of}, but is treated as strictly "
                f"exogenous. {harm} Take it out of x and pass time_lag=True, or "
                "time_lag='system' for a model with a z. Both add last period's y and "
                f"Wy. For y alone, write lag({data.name_y}, k) in a formula."
            )


def _lags_in_formula(fitted: Fitted) -> Iterator[str]:
    """Find the terms in lag() that bias the fit."""
    design, panel = fitted.design, fitted.panel
    if design is None or not design.lags or panel is None:
        return
    data = fitted.data
    lagged = data.x.take(data.lagged).names + tuple(data.z.names[j] for j in data.slx_z)
    is_lagged = any(lag in name for lag in design.lags for name in lagged)
    # Time lags set other rows aside, whose lag() is known.
    count = np.count_nonzero(fitted.selection.set_aside) if fitted.selection else 0
    if data.slx_lags and is_lagged and count:
        yield (
            f"{count} rows lack a lag(). In the spatial lags "
            "of their neighbours, the median of their period stands for it. To avoid "
            "that, leave the terms in lag() out of slx_vars."
        )
    parts = [design.fitted[role] for role in ("x", "q") if role in design.fitted]
    names = [v for part in parts for v in part.dtypes if design.reads_outcome(v)]
    if names and unit_effects(data, panel) is not None:
        yield (
            f"{names[0]} is treated as strictly exogenous, but beside unit effects it "
            "is correlated with the error, so the estimates are biased (Nickell 1981). "
            "Take it out and pass time_lag=True, which corrects for that. Or make it "
            "endogenous, with lags of x as instruments, as in [lag(y) ~ lag(x)] in "
            "GS2SLS_Het."
        )


def _warnings(fitted: Fitted) -> list[Note]:
    finders = (
        _lags_of_regressors,
        _spatial_lags_of_y,
        _time_lags_of_y,
        _lags_in_formula,
    )
    return [
        (SpecificationWarning, text)
        for find in finders
        for text in find(fitted.unscaled)
    ]


DIAGNOSTIC = Diagnostic(warnings=[_warnings])
