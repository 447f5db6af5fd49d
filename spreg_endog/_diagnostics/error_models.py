"""This module offers the rivals in which y has no spatial lag at all.

They are the spatial error model and the Durbin error model. Neither nests the fit, so
no test "calls for" them. The common factor restriction tests the first.
"""

from functools import partial

from .._fit.fitted import Fitted
from .error_dependence import can_filter
from .record import Changes, Diagnostic, Rival

ERROR_MODEL = "Spatial error model"


def _rival(key: str, fitted: Fitted, *, lags_x: bool) -> Rival:
    """Return the refit without Wy and with lambda, if the likelihood can fit it."""
    data, arguments = fitted.data, fitted.specification.arguments
    changes: Changes = {"lag_y": False}
    if not arguments.get("error_lag", True):
        changes["error_lag"] = True
    if lags_x != bool(data.slx_lags):
        changes["slx_lags"] = int(lags_x)
    if arguments["slx_vars"] is not None and not lags_x:
        changes["slx_vars"] = None
    applies = (
        "lag_y" in arguments
        and fitted.estimate.ml is not None
        and not data.further_w
        # Factors need an M that is fixed over time, which W need not be.
        and (data.common is None or data.error_lag)
        and (data.can_be_lagged.any() or not lags_x)
        and can_filter(fitted, data.m.unscaled.sparse)
    )
    return Rival(key, changes if applies else {})


ERROR = Diagnostic(rival=partial(_rival, ERROR_MODEL, lags_x=False))
DURBIN_ERROR = Diagnostic(rival=partial(_rival, "Durbin error model", lags_x=True))
