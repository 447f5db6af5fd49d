"""This module holds a fit's rho against what x alone says of it.

The usual estimate also draws on the dependence of the errors, or on the lags of z. Real
data seldom meet the model's assumptions about those. The interval from x does not need
them, so it shows where the estimate rests on little else.
"""

import numpy as np

from .._base.notes import Note
from .._fit.fitted import Fitted
from .._intervals.from_x import interval_from_x
from ..exceptions import IdentificationWarning, SpecificationWarning
from .instruments import WEAK
from .record import Diagnostic, can_refit

# On real maps, a Durbin model's usual interval covers too seldom where the interval
# from x is wider than this. It is for weights whose largest eigenvalue is one.
_WIDE = 0.4


def _pieces(fitted: Fitted) -> list[tuple[float, float]] | None:
    """Return the pieces of the 95% set from x, or None if x does not bound rho."""
    found = fitted.once(interval_from_x).found
    return None if found is None else next(iter(found.intervals.values()))


def _written(pieces: list[tuple[float, float]]) -> str:
    ends = [f"from {low:.3f} to {high:.3f}" for low, high in pieces]
    return f"a rho {' or '.join(ends)}" if ends else "no stable rho"


def _weak_durbin(fitted: Fitted) -> list[Note]:
    """Warn where a Durbin model can hardly tell rho from spatial error dependence.

    (rho, lambda, no lag of x) and (lambda, rho, a lag of (rho - lambda) beta) have
    nearly the same mean and the same covariance. So the likelihood has two peaks or a
    ridge, and the usual interval describes only one part of it.
    """
    pieces, allowed = _pieces(fitted), "any stable rho"
    if pieces is not None:
        width = pieces[-1][1] - pieces[0][0] if pieces else 0.0
        if width * fitted.data.w.spectrum.bound < _WIDE:
            return []
        allowed = _written(pieces)
    text = (
        f"rho is weakly identified in this Durbin model: x alone allows {allowed}. The "
        "lags of x and spatial error dependence can take the place of rho, so its "
        "usual interval and those of the impacts may be far too narrow. Report "
        "anderson_rubin_set(instruments='x')."
    )
    return [(IdentificationWarning, text)]


def _disagreement(fitted: Fitted) -> list[Note]:
    """Warn where x alone rejects the estimate of rho."""
    pieces, rho = _pieces(fitted), fitted.estimate.rho
    if pieces is None or any(low <= rho <= high for low, high in pieces):
        return []
    text = (
        f"The two intervals for rho disagree. The estimate is {rho:.3f}, but x alone "
        f"allows {_written(pieces)}. Either the model of the errors is wrong, or x is "
        "endogenous or has a spatial lag that was left out. Do not rely on the usual "
        "interval, and see rivals()."
    )
    return [(SpecificationWarning, text)]


def _warnings(fitted: Fitted) -> list[Note]:
    """Check a recommended fit, and any Durbin model whose rho rests on x."""
    data = fitted.data
    # Without lambda, quadratic moments identify rho, and the residual tests check them.
    rests_on_x = data.error_lag or not fitted.method.has_quadratic_moments
    is_durbin = data.slx_lags and rests_on_x
    if not (is_durbin or fitted.specification.recommendation) or fitted.fault:
        return []
    if np.isnan(fitted.once(interval_from_x).strength):
        return []
    return (_weak_durbin(fitted) if is_durbin else []) + _disagreement(fitted)


def _strength(fitted: Fitted) -> str:
    """Give the strength of x's lags, where the lags of z are instruments too."""
    given = fitted.specification.arguments
    lags_z = fitted.data.z.k and str(given.get("instruments")).lower() == "all"
    if not (lags_z and fitted.estimate.iv and given["spat_diag"] and can_refit(fitted)):
        return ""
    f = fitted.once(interval_from_x).strength
    if not f < WEAK:
        return ""
    return (
        f"From the lags of x alone, the F of Wy is only {f:.1f}. So rho rests on "
        "the lags of z, which are seldom valid instruments on real data."
    )


DIAGNOSTIC = Diagnostic(warnings=[_warnings], remark=_strength)
