"""Warnings of parameters that the data say little about."""

import numpy as np

from .._base.coefficients import standard_errors
from .._base.notes import Note
from .._data.data import Data
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.estimate import Estimate
from .._estimators.gs2sls.jin_lee import ManyIVEstimate
from .._estimators.psi import IndexPsi
from .._intervals.anderson_rubin import AndersonRubin
from .._linalg.basis import symmetric_inverse
from ..exceptions import (
    IdentificationWarning,
    ManyInstrumentsWarning,
    WeakInstrumentWarning,
)

WEAK = 10.0
# Estimates trade off if they correlate this closely, and have a standard error of at
# least this share of the stable range.
_CLOSELY = 0.9
_IMPRECISE = 0.1
# Half of chi-squared's 95% point: a peak this near the highest is not rejected.
_AS_GOOD = 1.92


def _has_anderson_rubin(data: Data, fit: Estimate) -> bool:
    try:
        AndersonRubin(data, fit, None)
    except ValueError:
        return False
    return True


def _beyond_weak(data: Data, fit: Estimate) -> str:
    """The intervals that hold under weak instruments, of those that this model has."""
    if fit.ml is not None and fit.ml.logll is not None:
        return "Use profile_interval() in place of the standard errors."
    if isinstance(fit, CopulaEstimate):
        return "Try method='ml' with robust=None, and profile_interval()."
    remedies = ["anderson_rubin_set()"] if _has_anderson_rubin(data, fit) else []
    if fit.ml is None and isinstance(fit, ControlEstimate):
        remedies.append("the system likelihood, ML_Endog_W, with profile_interval()")
    elif fit.ml is None and data.z.k and data.w_iv is data.w:
        m = "w" if data.m is data.w and not data.further_w else "..."
        system = f"ML_Endog_W(y, x, yend, w, q, z_in_x=True, m={m}, z_lag=False)"
        remedies.append(f"the system likelihood, {system}, with profile_interval()")
    return f"Use {', or '.join(remedies)}." if remedies else "Look for stronger ones."


def _weak_instruments(data: Data, fit: Estimate) -> list[Note]:
    # GMM has quadratic moments for rho, and a z outside x needs no instrument.
    lag_needs_one = not isinstance(fit, GMMEstimate)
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
    return [(WeakInstrumentWarning, text + _beyond_weak(data, fit))]


def _many_instruments(data: Data, fit: Estimate) -> list[Note]:
    if not isinstance(fit, ManyIVEstimate) or fit.iv is None:
        return []
    count = fit.iv.instruments.basis.rank - data.exogenous.k
    is_corrected = fit.correction.any()
    if count <= data.n / 10 and (is_corrected or count**2 <= data.n):
        return []
    remedy = "select=True or fewer lags" if fit.grid is None else "fewer lags"
    text = (
        f"{count} excluded instruments are many for {data.n} observations: some bias "
        f"remains and intervals cover too seldom. Try {remedy}. "
    )
    return [(ManyInstrumentsWarning, text + _beyond_weak(data, fit))]


def _instruments_itself(data: Data, fit: Estimate) -> list[str]:
    if fit.stage is None:
        return []
    equation = fit.stage.equation
    lengths = np.linalg.norm(equation.z.values, axis=0)
    unexplained = np.linalg.norm(equation.eps, axis=0) / lengths
    return [
        f"{name} is a combination of its own instruments, so it has been treated as "
        "exogenous. A variable cannot instrument itself: take it out of q."
        for name, share in zip(equation.z.names, unexplained, strict=True)
        if share < 1e-9
    ]


def _rival_peak(data: Data, fit: Estimate) -> str:
    """Another peak of the likelihood, as high but with a different lambda."""
    peaks = fit.ml.maxima if fit.ml else ()
    n_rho = len(fit.betas[fit.blocks.rho])
    for peak in peaks:
        lam = peak.filters[0]
        is_different = abs(lam - fit.lam) * data.m.spectrum.bound > 0.2
        if is_different and peaks[0].logll - peak.logll < _AS_GOOD:
            rho = ", ".join(f"{value:.2f}" for value in peak.theta[-n_rho:])
            return f"rho = {rho} with lambda = {lam:.2f} fits about as well"
    return ""


def _trade_off(data: Data, fit: Estimate) -> str:
    """Between lambda and the mean spillover, summed over the lag matrices."""
    mean_slopes = fit.spillover(data).jacobian.mean(axis=0)
    both = np.zeros((2, len(mean_slopes) + 1))
    both[0, :-1] = mean_slopes
    both[1, -1] = 1.0
    vm = both @ fit.vm_of(fit.blocks.psi, fit.blocks.lam) @ both.T
    errors = standard_errors(vm.diagonal())
    correlation = vm[0, 1] / errors.prod()
    if correlation < -_CLOSELY and errors[0] * data.w.spectrum.bound > _IMPRECISE:
        return f"their estimates are imprecise and correlated {correlation:.2f}"
    return ""


def _rho_or_lambda(data: Data, fit: Estimate) -> list[str]:
    if not isinstance(fit, ControlEstimate) or not data.error_lag:
        return []
    why = _rival_peak(data, fit) or _trade_off(data, fit)
    if not why:
        return []
    return [
        f"rho and lambda cannot be told apart: {why}. That needs an x that explains "
        "much of y, or an m that differs more from w."
    ]


def _alike_matrices(data: Data, fit: Estimate) -> list[str]:
    """Each rho's multiple correlation with the others is sqrt(1 - 1 / (V_jj V^jj))."""
    if not data.further_w or not len(fit.theta):
        return []
    vm = fit.vm_of(fit.blocks.rho)
    inflation = vm.diagonal() * symmetric_inverse(vm).diagonal()
    correlations = np.sqrt(np.maximum(1 - 1 / inflation, 0))
    bounds = np.array([w.spectrum.bound for w in data.ws])
    is_imprecise = standard_errors(vm.diagonal()) * bounds > _IMPRECISE
    is_alike = correlations > _CLOSELY
    if not (is_alike & is_imprecise).any():
        return []
    names = " and ".join(np.array(data.w_names)[is_alike])
    return [
        f"The lag matrices {names} are too alike to separate: their coefficients are "
        f"imprecise, and trade off with a correlation of {correlations.max():.2f}. "
        "Their sum and the total impacts may still be precise. Drop a matrix, or take "
        "the links that they share out of one."
    ]


def _no_standard_errors(data: Data, fit: Estimate) -> list[str]:
    if np.isfinite(fit.vm).all():
        return []
    return ["Some parameter is not identified, so there are no standard errors."]


def _copula(data: Data, fit: Estimate) -> list[str]:
    if not isinstance(fit, CopulaEstimate):
        return []
    texts = []
    for j, name in enumerate(data.z.names):
        counts = np.bincount(fit.copula.z_ranks[j].below)
        distinct = np.count_nonzero(counts)
        commonest = counts.max() / data.n
        has_few_values = distinct <= 20 and 2 * distinct < data.n
        if has_few_values or (commonest > 0.2 and counts.max() > 3):
            texts.append(
                f"{name} is discrete ({distinct} values, the commonest in "
                f"{commonest:.0%} of units). The copula assumes a continuous z, so its "
                "control is only rough."
            )
        if data.z_in_x and fit.identification[j] < WEAK:
            texts.append(
                f"The data are too close to normal to tell {name} from its control "
                f"(identification {fit.identification[j]:.1f}, below {WEAK:g}). Its "
                "coefficient is unreliable; an instrument is needed."
            )
    return texts


def has_run_off(data: Data, fit: Estimate, model: IndexPsi, limit: float) -> bool:
    """Whether an index slope's standard error spans `limit` widths of the link."""
    errors = np.sqrt(fit.vm_of(fit.blocks.index).diagonal()[-data.z.k :])
    return not (errors * data.z.values.std(axis=0) < limit * model.width).all()


def _index(data: Data, fit: Estimate) -> list[str]:
    model = fit.psi_model
    if not isinstance(model, IndexPsi):
        return []
    texts = []
    if abs(fit.rho) < 1.96 * np.sqrt(fit.vm_of(fit.blocks.rho).item()):
        texts.append(
            "The index is not identified: rho is within two standard errors of zero. "
            "Either there is no spillover, or rho and the index trade off; psi_frame() "
            "may still be precise."
        )
    intercept = "" if model.constant else ", or try index_constant=True"
    shares = model.shares(fit.theta, data.z.values)
    if np.mean((shares > 0.02) & (shares < 0.98)) < 0.1:
        texts.append(
            "The index is not identified: the link is saturated (near 0 or 1) for over "
            "90% of units, so the likelihood is flat. If z is far from zero, centre "
            f"it{intercept}."
        )
    elif not texts and has_run_off(data, fit, model, 10):
        texts.append(
            "The index has run off: the link is saturated (at 0 or 1) for some values "
            "of z, so any steeper index fits as well. Read psi_frame(), not the index "
            f"coefficients{intercept}."
        )
    return texts


def identification(data: Data, fit: Estimate) -> list[Note]:
    notes = _weak_instruments(data, fit) + _many_instruments(data, fit)
    for check in (
        _instruments_itself,
        _rho_or_lambda,
        _alike_matrices,
        _no_standard_errors,
        _copula,
        _index,
    ):
        notes += [(IdentificationWarning, text) for text in check(data, fit)]
    return notes
