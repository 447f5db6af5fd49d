"""This module says what the model assumes about the scale on which y is measured.

The model is linear, so it only approximates an outcome of counts or of zeros and ones.
And unit effects do not remove the level c_i of each unit's y where W changes over time,
because W_t c then changes too. So rho depends on those levels.
"""

import numpy as np

from .._base.notes import Note
from .._base.typing import Array
from .._data.data import Data
from .._fit.fitted import Fitted
from .._inputs.panel.timeline import Timeline
from .._inputs.rows.read_columns import as_frame
from .._inputs.weights.error_weights import links_of
from ..exceptions import SpecificationWarning
from .record import Diagnostic
from .serial_correlation import unit_effects

# An outcome of whole numbers counts as a count if its median is no larger than this.
_SMALL_COUNT = 10
# Values agree if their standard deviation is below this share of the usual one.
_AGREE = 1e-3
# Missing rows draw a warning if the levels give more of the variation in Wy than this.
_MOST_FROM_LEVELS = 0.6
# Fewer units than this can agree by chance.
_LEAST_UNITS = 5


def _discreteness(fitted: Fitted) -> str:
    y, name = fitted.data.unscaled.y, fitted.data.name_y
    # The first rows nearly always show that y is continuous.
    if (y[:64] % 1).any() or (y % 1).any() or y.min() < 0:
        return ""
    if y.max() == 1:
        return (
            f"{name} holds only zeros and ones, so this is a linear probability model, "
            "not a probit or a logit. Its predictions may lie outside 0 to 1, and its "
            "errors have unequal variances."
        )
    if np.median(y) > _SMALL_COUNT:
        return ""
    return (
        f"{name} holds small whole numbers, such as counts, of which "
        f"{np.mean(y == 0):.0%} are zero. The model is linear, not a Poisson model. "
        "Its predictions may be negative, and its errors are likely to have unequal "
        "variances."
    )


def _depends_on_levels(fitted: Fitted) -> bool:
    """Tell whether adding a constant to each unit's y would change the estimates.

    That is so where the effects remove such constants, but not their spatial lags.
    """
    data, panel = fitted.data.unscaled, fitted.prepared.timeline
    if panel is None or data.absorbed is None or not fitted.has_rho:
        return False
    if unit_effects(data, panel) is None:
        return False
    if fitted.estimate.psi_varies:
        return True
    levels = np.random.default_rng(0).normal(size=len(panel.units))[panel.unit]
    lags = np.column_stack([w.lag(levels) for w in data.ws])
    return bool(np.linalg.norm(data.net_of_effects(lags)) > 1e-6 * np.linalg.norm(lags))


def _share_from_levels(data: Data, panel: Timeline) -> float:
    """Return how much of the variation in the lag of y comes from missing neighbours.

    Let L weight the links of W equally, so that only missing rows change it. With c the
    units' means of y and Q removing the effects, the share is a / (a + b), for
    a = |Q L c|^2 and b = |Q L (y - c)|^2.
    """
    means = (np.bincount(panel.unit, data.y) / np.bincount(panel.unit))[panel.unit]
    lags = links_of(data.w.sparse) @ np.column_stack([means, data.y - means])
    of_levels, of_changes = (data.within(lags) ** 2).sum(axis=0)
    return float(of_levels / (of_levels + of_changes))


def _has_holes(panel: Timeline) -> bool:
    return len(panel.unit) < len(panel.units) * len(panel.periods)


def _dependence_on_levels(fitted: Fitted) -> str:
    panel = fitted.prepared.timeline
    if panel is None or not _depends_on_levels(fitted):
        return ""
    what = "psi" if fitted.estimate.psi_varies else "W"
    cause = " (missing rows change it too)" if _has_holes(panel) else ""
    return (
        f"{what} changes over time{cause}, so the unit effects do not remove each "
        f"unit's level of y from its neighbours' lags. {fitted.lag_coefficient} "
        "depends on those levels, which must be comparable between units. Do not use "
        "an index, such as 2010 = 100, as y."
    )


def _warn_of_holes(fitted: Fitted) -> list[Note]:
    """Warn where missing rows let the levels of y dominate its spatial lag."""
    panel = fitted.prepared.timeline
    if panel is None or not _has_holes(panel) or not _depends_on_levels(fitted):
        return []
    share = _share_from_levels(fitted.data.unscaled, panel)
    if not share > _MOST_FROM_LEVELS:
        return []
    text = (
        "Some units lack some periods, so the spatial lag of y jumps whenever a "
        "neighbour leaves or enters. The unit effects do not remove that. Here "
        f"{share:.0%} of the variation in the lag comes from the levels of y, not from "
        "its changes. If those neighbours existed and only their data are missing, "
        f"{fitted.lag_coefficient} is biased towards zero. Keep the units or the "
        "periods that are complete, or fit the growth rate of y."
    )
    return [(SpecificationWarning, text)]


def _common_base(y: Array, panel: Timeline) -> str:
    """Describe the base that all units share, if y looks like an index."""
    counts = np.bincount(panel.period)
    deviations = y - (np.bincount(panel.period, y) / counts)[panel.period]
    variances = np.bincount(panel.period, deviations**2) / counts
    is_base = (variances < _AGREE**2 * np.median(variances)) & (counts >= _LEAST_UNITS)
    for period in np.flatnonzero(is_base):
        value = y[panel.period == period][0]
        # The zeros of a rare event agree too, but they are common in other periods.
        if np.mean(y[panel.period != period] == value) < 0.1:
            return f"every unit has the value {value:.4g} in {panel.periods[period]}"
    means = np.bincount(panel.unit, y) / np.bincount(panel.unit)
    if len(means) >= _LEAST_UNITS and means.std() < _AGREE * deviations.std():
        return "every unit has the same mean"
    return ""


def _warn_of_an_index(fitted: Fitted) -> list[Note]:
    panel = fitted.prepared.timeline
    if panel is None:
        return []
    y = fitted.data.unscaled.y
    if panel.whole is not None:
        # The base year may be the first period, which only supplies the time lags.
        given = as_frame(fitted.complete.arguments["y"], "y")
        y, panel = given.to_numpy(float)[:, 0], panel.whole
    base = _common_base(y, panel)
    if not base or not _depends_on_levels(fitted):
        return []
    text = (
        f"{fitted.data.name_y} looks like an index: {base}. The weights change over "
        f"time, so {fitted.lag_coefficient} depends on that arbitrary base, even with "
        "unit effects. Use levels that are comparable between units, or growth rates, "
        "or a W that is the same in every period."
    )
    return [(SpecificationWarning, text)]


def _remark(fitted: Fitted) -> str:
    return f"{_discreteness(fitted)} {_dependence_on_levels(fitted)}".strip()


DIAGNOSTIC = Diagnostic(warnings=[_warn_of_an_index, _warn_of_holes], remark=_remark)
