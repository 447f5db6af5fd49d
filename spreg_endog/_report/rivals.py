"""Refit a model under each rival explanation of its spillover."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._diagnostics import remedies
from .._diagnostics.remedies import Changes
from .._estimators.control.control_terms import ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._fit.fitted import Fitted
from .._hypotheses.wald import NotApplicableError
from .._progress.repeat import as_a_worker, in_rounds, progress_bar
from .rivals_table import AS_FITTED, TOGETHER, Refit, Rivals

_LEVEL = 0.05
_FAILURES = (ValueError, ArithmeticError, RuntimeError, MemoryError)

# From a model and its refit, p-values of which any under the level calls for the refit.
Evidence = Callable[[Any, Any], list[float]]


@dataclass(frozen=True)
class Rival:
    """An explanation, the options that allow for it, and the tests for it."""

    label: str
    changes: Changes
    evidence: Evidence | None


def _pvalues(*tests: Callable[[], Any]) -> list[float]:
    """Of those that can be computed."""
    found = []
    for test in tests:
        try:
            result = test()
        except _FAILURES:
            continue
        results = result.values() if isinstance(result, dict) else [result]
        found += [each.pvalue for each in results]
    return found


def _added_terms(model: Any, refit: Any) -> list[float]:
    added = [name for name in refit.name_x if name not in model.name_x]
    rows = np.eye(refit.k)[np.isin(refit.name_x, added)]
    return _pvalues(lambda: refit.wald_test(rows))


def _shocks(model: Any, refit: Any) -> list[float]:
    tests = [refit.lambda_test, model.spatial_dependence_test]
    if refit._data.z_lag and not model._data.z_lag:
        tests.append(model.first_stage_dependence_test)
    return _pvalues(*tests)


def _curve(model: Any, refit: Any) -> list[float]:
    return _pvalues(model.curvature_test)


def _errors(model: Any, refit: Any) -> list[float]:
    tests = [model.serial_test]
    if not model._fitted.allows_unequal_variances:
        tests.append(model.heteroskedasticity_test)
    if model._fit.ml is not None and not model._data.covariance.robust:
        tests.append(model.normality_test)
    return _pvalues(*tests)


def _factor(model: Any, refit: Any) -> list[float]:
    return _pvalues(model.factor_test)


def _past(model: Any, refit: Any) -> list[float]:
    if model._data.past is None:
        return _added_terms(model, refit)
    battery = model._battery()
    return _pvalues(battery.own_past_test, battery.response_test)


def _exogenous(fitted: Fitted) -> Rival:
    data, fit = fitted.data, fitted.estimate
    if not isinstance(fit, ControlEstimate):
        return Rival("Exogenous W", {} if data.w_iv is data.w else {"w_iv": None}, None)
    if fit.stage is None:
        return Rival("Exogenous W", {}, None)
    if fit.psi_varies:
        return Rival("Exogenous z", {"endogenous": False}, None)
    return Rival("Exogenous W", {"z": None}, None)


def _candidates(fitted: Fitted) -> list[Rival]:
    """Those without changes do not apply, or are in the model."""
    clustered = remedies.clusters_by_unit(fitted)
    errors = Rival("Clustered errors", clustered, _errors)
    if not clustered:
        errors = Rival("Robust errors", remedies.unequal_variances(fitted), _errors)
    past = "z's past" if fitted.data.z.k else "y's past"
    return [
        _exogenous(fitted),
        Rival("Shared shocks", remedies.shared_shocks(fitted), _shocks),
        Rival("z's curve", remedies.curve(fitted), _curve),
        Rival("Neighbours' x", remedies.neighbours_x(fitted), _added_terms),
        errors,
        Rival("Common factor", remedies.common_factor(fitted), _factor),
        Rival(past, remedies.past_of_z(fitted), _past),
    ]


def _untried(fitted: Fitted, tried: list[Rival]) -> list[str]:
    """Explanations that the model neither has nor could take, with the reason."""
    data, fit = fitted.data, fitted.estimate
    options = {name for rival in tried for name in rival.changes}
    is_control = isinstance(fit, ControlEstimate)
    untried = []
    if not data.error_lag and not options & {"m", "error_lag"}:
        untried.append("shared shocks, which need an m of your own")
    has_curve = data.z_terms.splines or "z_spline" in options
    if isinstance(fit, CopulaEstimate):
        untried.append("z's curve, which the copula's control would span")
    elif is_control and data.z.k and not has_curve:
        untried.append("z's curve, for want of instruments or of values of z")
    if is_control and fitted.panel is not None and "factors" not in options:
        untried.append("a common factor, which needs enough periods and no holes")
    return untried


def _refit(model: Any, rival: Rival) -> Refit:
    with as_a_worker(), np.errstate(all="ignore"):
        try:
            refit = model.refit(**rival.changes)
        except _FAILURES as error:
            failure = str(error) or type(error).__name__
            return Refit(rival.label, rival.changes, None, failure=failure)
        called_for = None
        if rival.evidence is not None:
            called_for = any(p < _LEVEL for p in rival.evidence(model, refit))
    return Refit(rival.label, rival.changes, refit, called_for)


def rivals(model: Any, level: float, n_jobs: int | None, progress: bool) -> Rivals:
    """The model, its refit under each explanation, and one under all that hold."""
    fitted: Fitted = model._fitted
    if not fitted.has_rho:
        raise NotApplicableError("This model has no spatial lag of y to explain away.")
    tried = [rival for rival in _candidates(fitted) if rival.changes]
    refits = [Refit(AS_FITTED, {}, model)]
    with progress_bar(len(tried) + 1, "rivals" if progress else None) as bar:
        refits += in_rounds(
            partial(_refit, model), tried, n_jobs, lambda _: bar.update()
        )
        # An option that breaks the fit alone would break it among the others too.
        called_for = [
            each.changes for each in refits if each.called_for and not each.fault
        ]
        changes = remedies.together(fitted, called_for)
        if changes and changes not in called_for:
            refits.append(_refit(model, Rival(TOGETHER, changes, None)))
        bar.update()
    return Rivals(refits, level, _untried(fitted, tried))
