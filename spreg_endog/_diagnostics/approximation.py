"""This module warns where a stochastic approximation missed its stated accuracy."""

from .._base.notes import Note
from .._covariance import form_correction
from .._fit.fitted import Fitted
from .._linalg.traces import TOLERANCE
from ..exceptions import ApproximationWarning
from .record import Diagnostic


def _warnings(fitted: Fitted) -> list[Note]:
    """Compare the bound on the approximation's effect with what is allowed."""
    data, fit = fitted.data, fitted.estimate
    if fit.ml is None:
        return []
    what = "log-determinant"
    accuracy = fit.ml.accuracy
    allowed = TOLERANCE
    if fit.ml.robust is not None:
        what = "correction of the scores"
        accuracy = fit.ml.robust.accuracy
        allowed = form_correction.TOLERANCE
    if not accuracy.bound > allowed:
        return []
    remedy = (
        "Try logdet='exact'." if data.w.cost.can_factor else "GM_Endog_W needs none."
    )
    text = (
        f"The approximate {what} may move the estimates by {accuracy.bound:.2f} "
        f"standard errors, over the {allowed} allowed. {remedy}"
    )
    return [(ApproximationWarning, text)]


DIAGNOSTIC = Diagnostic(warnings=[_warnings])
