"""What a rejection does to the estimates, and what to try: one line a test."""

from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.control.terms import ControlEstimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._inference.fitted import Fitted

_WITHOUT_TIME_LAG = "The estimates may be off. To allow for it, fit without time_lag."


def endogeneity(fitted: Fitted) -> str:
    data, fit = fitted.data, fitted.estimate
    if not isinstance(fit, ControlEstimate) or data.z_in_x:
        return "Taking it as exogenous would bias the estimates. Keep this model."
    if isinstance(fit, CopulaEstimate):
        return "z is tied to the error, or acts on y directly. Try z_in_x=True to tell."
    if not data.q.k:
        return "z is tied to the error, or acts on y directly. Only a q can tell which."
    return (
        "Taking z as exogenous would bias rho. If z may act directly, try z_in_x=True."
    )


def variances(fitted: Fitted) -> str:
    data, fit = fitted.data, fitted.estimate
    if data.past is not None:
        return _WITHOUT_TIME_LAG
    if isinstance(fit, ManyIVEstimate):
        return "The correction and the standard errors are off. Try GS2SLS_Het."
    if fit.ml is None:
        if data.covariance.robust:
            return "The estimates and their standard errors allow for this."
        return "The standard errors are off. Try robust='white'."
    if isinstance(fit, CopulaEstimate):
        return "rho may be biased. Try method='iv' with robust='white'."
    if len(fit.theta) > 1:
        return "psi may be biased, whatever the standard errors. Try a transformed y."
    return "rho may be biased. Try GM_Endog_W with robust='white'."


def normality(fitted: Fitted) -> str:
    data, fit = fitted.data, fitted.estimate
    if data.past is not None:
        return _WITHOUT_TIME_LAG
    if isinstance(fit, CopulaEstimate):
        return (
            "The copula assumes normal errors and may be biased. Try a transformed y."
        )
    if fit.ml is None or data.covariance.robust:
        return "The estimates and their standard errors do not need normal errors."
    return "The estimates hold, but their standard errors may not. Try robust='qml'."


def error_dependence(fitted: Fitted) -> str:
    data, fit = fitted.data, fitted.estimate
    if data.past is not None:
        return _WITHOUT_TIME_LAG
    if not data.covariance.independent:
        return "The standard errors allow for this, within the kernel or the clusters."
    if data.error_lag:
        remedy = "another m" + ", or robust='hac'" * (
            fit.ml is None and not isinstance(fit, ManyIVEstimate)
        )
        return f"M misses some, so the intervals are off. Try {remedy}."
    remedy = (
        "error_lag=True"
        if data.z_lag or not isinstance(fit, ControlEstimate)
        else "m='links'"
    )
    return f"rho may be picking up shocks that neighbours share. Try {remedy}."


def z_dependence(fitted: Fitted) -> str:
    data, fit = fitted.data, fitted.estimate
    if data.past is not None:
        return _WITHOUT_TIME_LAG
    if not isinstance(fit, ControlEstimate):
        return "The estimates hold, but the first-stage F may be too large."
    if data.z_lag:
        return "M misses some of it, so the control may be incomplete. Try another m."
    remedy = "z_lag=True" if data.error_lag else "m='links'"
    return f"The control may be incomplete, and the intervals too short. Try {remedy}."


def instruments(fitted: Fitted) -> str:
    data, fit = fitted.data, fitted.estimate
    if data.past is not None:
        return _WITHOUT_TIME_LAG
    remedy = "fewer q, or slx_lags=1" if data.q.k else "slx_lags=1"
    if isinstance(fit, ControlEstimate) and not (data.error_lag or data.z_lag):
        remedy = f"m='links', {'or ' * (not data.q.k)}{remedy}"
    return f"An instrument belongs in the model: bias. Try {remedy}."


def breusch_pagan(fitted: Fitted) -> str:
    return "Heavy tails alone can cause this. Go by Koenker's test."


def error_lag(fitted: Fitted) -> str:
    return "The model allows for this. Keep error_lag=True."


def z_lag(fitted: Fitted) -> str:
    return "The model allows for this. Keep z_lag=True."


def heterogeneity(fitted: Fitted) -> str:
    return "One rho would misstate the spillovers. Read psi_frame()."


def regimes(fitted: Fitted) -> str:
    return "The model allows for this. chow_test(name) tests one variable."


def joint(fitted: Fitted) -> str:
    return "The model allows for this. Least squares would not."
