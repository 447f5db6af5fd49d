"""This module checks that the instruments are valid, strong and not too many."""

import numpy as np
import pandas as pd
from scipy import special

from .._base.notes import Note
from .._base.typing import Array
from .._data.data import Data
from .._estimators.control.control_terms import ControlNoise
from .._estimators.estimate import Estimate
from .._estimators.iv import Noise, j_statistic
from .._estimators.z_equation import ZEquation
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._intervals.anderson_rubin import AndersonRubin
from .._linalg.basis import orthonormal
from ..exceptions import ManyInstrumentsWarning, WeakInstrumentWarning
from .record import Changes, Check, Diagnostic, Problem, Rival, added_terms

# An instrument is weak if its first-stage F is below this (Staiger and Stock 1997).
WEAK = 10.0


def _exclusion_of_q(
    data: Data, fit: Estimate, equation: ZEquation
) -> tuple[Array, Array, Array, Noise]:
    """Return the IV problem that tests whether a likelihood may leave q out.

    It has just enough other instruments to identify psi. The four parts are the
    regressors, the residual, an orthonormal basis of the instruments, and the noise
    that the first stage adds.
    """
    assert fit.control is not None
    spillover = fit.spillover(data)
    lam = fit.lam
    controls = data.within(fit.control.terms(equation.eps))
    shift = controls @ fit.delta
    unfiltered = data.m.solver(lam).solve(shift) if lam else shift
    mean = data.net_of_effects(data.regressors.values @ fit.beta + unfiltered)
    # The best instrument for each D_p y is its mean, D_p S^-1 (X beta + C delta).
    lags = spillover.slopes(spillover.solver(rough=True).solve(mean)[:, None])
    fixed = np.hstack([data.filter(lam, data.regressors.values), controls])
    design = np.hstack([fixed, data.filter(lam, spillover.slopes_of_y)])
    others = data.filter(lam, np.hstack([data.excluded.values, *lags]))
    q = orthonormal(np.hstack([fixed, others])).q
    noise = ControlNoise(fit.xi, equation, fit.control, fit.delta)
    return design, data.filter(lam, fit.u) - shift, q, noise


def overidentification_test(fitted: Fitted) -> HypothesisTest:
    """Return Hansen's J test of the instruments, allowing for the first stage."""
    data, fit = fitted.data, fitted.estimate
    name = "Over-identification (J)"
    if fit.gmm is not None:
        return HypothesisTest(name, "the moments hold", fit.gmm.j, fit.gmm.j_df)
    if fit.iv is not None:
        design = fit.iv.design
        error = fit.xi
        noise = fit.iv.noise
        q = fit.iv.instruments.basis.q
    elif data.past is not None:
        raise NotApplicableError("The test has not been derived for time lags.")
    elif fit.stage is not None and data.q.k:
        design, error, q, noise = _exclusion_of_q(data, fit, fit.stage.equation)
    else:
        raise NotApplicableError("This fit has no excluded instruments.")
    if q.shape[1] <= design.shape[1]:
        raise NotApplicableError("The model is exactly identified.")
    j = j_statistic(data, design, error, q, noise)
    return HypothesisTest(name, "the instruments are valid", *j)


def instrument_strength(fit: Estimate) -> pd.DataFrame:
    """Return the first-stage F of each endogenous variable, as a table."""
    # Wy's first-stage errors are spatially dependent, so its F has no exact p-value.
    rows = [
        (
            s.f,
            s.df,
            np.nan if s.is_lag else special.fdtrc(s.df, s.df_resid, s.f),
            s.partial_r2,
        )
        for s in fit.strength
    ]
    index = pd.Index([s.name for s in fit.strength], name="variable")
    return pd.DataFrame(rows, index, ["statistic", "df", "pvalue", "partial_r2"])


def _has_anderson_rubin(data: Data, fit: Estimate) -> bool:
    try:
        AndersonRubin(data, fit, None)
    except ValueError:
        return False
    return True


def _remedy_for_weakness(fitted: Fitted) -> str:
    """Name those intervals of this model that hold under weak instruments."""
    data, fit = fitted.data, fitted.estimate
    if fit.ml is not None and fit.ml.logll is not None:
        return "Use profile_interval() in place of the standard errors."
    if fitted.family.control == "copula":
        return "Try method='ml' with robust=None, and profile_interval()."
    remedies = ["anderson_rubin_set()"] if _has_anderson_rubin(data, fit) else []
    if fit.ml is None and fitted.family.control:
        remedies.append("the system likelihood, ML_Endog_W, with profile_interval()")
    elif fit.ml is None and data.z.k and data.w_iv is data.w:
        m = "w" if data.m is data.w and not data.further_w else "..."
        system = f"ML_Endog_W(y, x, yend, w, q, z_in_x=True, m={m}, z_lag=False)"
        remedies.append(f"the system likelihood, {system}, with profile_interval()")
    return f"Use {', or '.join(remedies)}." if remedies else "Look for stronger ones."


def _weak_instruments(fitted: Fitted) -> list[Note]:
    """Warn of each endogenous variable whose first-stage F is small."""
    data, fit = fitted.data, fitted.estimate
    # GMM has quadratic moments for rho, and a z outside x needs no instrument.
    lag_needs_one = not fitted.method.has_quadratic_moments
    weak = [
        f"{s.name} (F = {s.f:.2f})"
        for s in fit.strength
        if s.f < WEAK and (lag_needs_one if s.is_lag else data.z_in_x)
    ]
    if not weak:
        return []
    text = (
        f"Weak instruments for {', '.join(weak)}. With F below {WEAK:g}, estimates "
        "lean towards least squares and intervals cover too seldom. "
    )
    return [(WeakInstrumentWarning, text + _remedy_for_weakness(fitted))]


def _many_instruments(fitted: Fitted) -> list[Note]:
    """Warn where the instruments are too many for the bias correction to suffice."""
    data, fit = fitted.data, fitted.estimate
    if fit.many_iv is None or fit.iv is None:
        return []
    count = fit.iv.instruments.basis.rank - data.exogenous.k
    is_corrected = fit.many_iv.correction.any()
    if count <= data.n / 10 and (is_corrected or count**2 <= data.n):
        return []
    remedy = "select=True or fewer lags" if fit.many_iv.grid is None else "fewer lags"
    text = (
        f"{count} excluded instruments are many for {data.n} observations: some bias "
        f"remains and intervals cover too seldom. Try {remedy}. "
    )
    return [(ManyInstrumentsWarning, text + _remedy_for_weakness(fitted))]


def _durbin_remedy(fitted: Fitted) -> Changes:
    """Return the option that adds spatially lagged regressors, if there are none."""
    is_new = not fitted.data.slx_lags and fitted.data.can_be_lagged.any()
    return {"slx_lags": 1} if is_new and fitted.has_rho else {}


DIAGNOSTIC = Diagnostic(
    [Check(overidentification_test, lambda _: Problem("invalid instruments"))],
    warnings=[_weak_instruments, _many_instruments],
    rival=lambda fitted: Rival("Neighbours' x", _durbin_remedy(fitted), added_terms),
)
