"""This module warns of parameters about which the data say little or nothing."""

import numpy as np

from .._base.coefficients import standard_errors
from .._base.notes import Note
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._linalg.basis import symmetric_inverse
from ..exceptions import IdentificationWarning
from .instruments import WEAK
from .record import Diagnostic

# Two estimates cannot be told apart if their correlation is larger than this, and if a
# standard error is more than this share of the stable range.
_CLOSELY = 0.9
_IMPRECISE = 0.1
# A likelihood-ratio test at 5% does not reject a maximum this close to the highest.
_AS_GOOD = 1.92


def _instruments_itself(data: Data, fit: Estimate) -> list[str]:
    """Name each z that its own instruments reproduce exactly."""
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


def _second_peak(data: Data, fit: Estimate) -> str:
    """Describe a second maximum of the likelihood that has another lambda."""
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
    """Describe a close correlation between lambda and the mean spillover, if any."""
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
    """Say so if the data cannot tell the spatial lag from the spatial error."""
    if fit.control is None or not (data.error_lag and len(fit.theta)):
        return []
    why = _second_peak(data, fit) or _trade_off(data, fit)
    if not why:
        return []
    return [
        f"rho and lambda cannot be told apart: {why}. That needs an x that explains "
        "much of y, or an m that differs more from w."
    ]


def _alike_matrices(data: Data, fit: Estimate) -> list[str]:
    """Name the lag matrices whose coefficients cannot be told apart.

    With V the covariance of the rhos, the multiple correlation of the j-th with the
    others is sqrt(1 - 1 / (V_jj (V^-1)_jj)).
    """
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
    kind = data.covariance
    # A kernel or two-way clusters give a negative variance for another reason.
    is_explained = kind.has_kernel or len(kind.clusters) > 1
    if np.isfinite(fit.vm).all() and (is_explained or (fit.vm.diagonal() >= 0).all()):
        return []
    return ["Some parameter is not identified, so there are no standard errors."]


def _copula(data: Data, fit: Estimate) -> list[str]:
    """Name each z that is too discrete or too close to normal for the copula."""
    if fit.copula is None:
        return []
    texts = []
    for j, name in enumerate(data.z.names):
        counts = np.bincount(fit.copula.z_ranks[j].below)
        distinct = np.count_nonzero(counts)
        commonest = counts.max() / counts.sum()
        has_few_values = distinct <= 20 and 2 * distinct < counts.sum()
        if has_few_values or (commonest > 0.2 and counts.max() > 3):
            texts.append(
                f"{name} is discrete ({distinct} values, the commonest in "
                f"{commonest:.0%} of units). The copula assumes a continuous z, so its "
                "control is only rough."
            )
        if data.z_in_x and fit.copula.identification[j] < WEAK:
            texts.append(
                f"The data are too close to normal to tell {name} from its control "
                f"(identification {fit.copula.identification[j]:.1f}, below {WEAK:g}). "
                "Its coefficient is unreliable; an instrument is needed."
            )
    return texts


def _warnings(fitted: Fitted) -> list[Note]:
    checks = (
        _instruments_itself,
        _rho_or_lambda,
        _alike_matrices,
        _no_standard_errors,
        _copula,
    )
    return [
        (IdentificationWarning, text)
        for check in checks
        for text in check(fitted.data, fitted.estimate)
    ]


DIAGNOSTIC = Diagnostic(warnings=[_warnings])
