"""This module tests whether z depends on earlier values of z or of y.

With ``time_lag=True`` the equation of z has no time lags. Any such dependence then
stays in the control term, where it is confused with last period's y.
"""

import numpy as np

from .._base.notes import Note
from .._base.typing import Array
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError, zero_test
from .._linalg.basis import orthonormal
from ..exceptions import SpecificationWarning
from .dynamics import dynamics_test
from .record import (
    WARNING_LEVEL,
    Changes,
    Check,
    Diagnostic,
    Problem,
    Rival,
    pvalues,
)
from .serial_correlation import panel_in_order, persistence_test, unit_effects


def _residuals(fitted: Fitted) -> tuple[Array, Array]:
    """Return the residuals of z's equation, n by h, and a basis of its regressors."""
    stage = fitted.estimate.stage
    if fitted.data.past is None or stage is None:
        raise NotApplicableError("The test is for a model with a z and time lags.")
    return stage.equation.eps, stage.equation.basis.q


def own_past_test(fitted: Fitted) -> dict[str, HypothesisTest]:
    """Test the residual of each z for serial correlation."""
    eps, regressors = _residuals(fitted)
    data, panel = fitted.data, panel_in_order(fitted)
    return {
        name: persistence_test(
            f"Own past: {name}", "no dependence on its past", data, panel, e, regressors
        )
        for name, e in zip(data.z.names, eps.T, strict=True)
    }


def response_test(fitted: Fitted) -> dict[str, HypothesisTest]:
    """Test that last period's y and Wy do not predict the residual of each z.

    Removing a unit's mean would put each row's future into its lags. So under unit
    effects the lags enter as forward deviations (Arellano and Bover 1995).
    """
    eps, regressors = _residuals(fitted)
    data = fitted.data
    assert data.past is not None
    lags = data.time_lags.values
    if unit_effects(data, panel_in_order(fitted)) is not None:
        try:
            lags = data.past.forward(lags)
        except ValueError:
            raise NotApplicableError(
                "With unit effects the test needs four periods."
            ) from None
    lags = data.within(lags)
    left = orthonormal(regressors).residual(lags)
    if (np.linalg.norm(left, axis=0) < 1e-8 * np.linalg.norm(lags, axis=0)).all():
        raise NotApplicableError("The first stage has the time lags already.")
    weights = orthonormal(left).q
    inflation = data.in_use.sum() / data.df(regressors.shape[1])
    tests = {}
    for name, e in zip(data.z.names, eps.T, strict=True):
        contributions = weights * e[:, None]
        tests[name] = zero_test(
            f"Response to past {data.name_y}: {name}",
            f"no dependence on past {data.name_y}",
            contributions.sum(axis=0),
            contributions.T @ contributions * inflation,
        )
    return tests


def _lacks_lagged_z(fitted: Fitted) -> bool:
    return fitted.data.past is not None and not fitted.data.n_time_lagged_z


def time_lag_remedy(fitted: Fitted) -> tuple[Changes, str]:
    """Return the option that adds the time lags that the model lacks, or a reason."""
    data, timeline = fitted.data, fitted.panel
    has_z_equation = fitted.family.control is not None
    if data.past is not None and (
        data.past.system or not (has_z_equation and data.z.k)
    ):
        return {}, ""
    if timeline is None or len(timeline.periods) < 4:
        return {}, "" if timeline is None else "Time lags need four periods or more."
    changes = {"time_lag": "system" if has_z_equation else True}
    reason = fitted.specification.refusal(changes)
    return {} if reason else changes, reason


def _problem(fitted: Fitted) -> Problem | None:
    # An instrumented variable may depend on its past.
    name = "dependence of z on earlier periods"
    return Problem(name) if fitted.family.control else None


def _warnings(fitted: Fitted) -> list[Note]:
    data = fitted.data
    if fitted.family.control is None or not _lacks_lagged_z(fitted):
        return []
    found: dict[str, list[str]] = {}
    for test, what in (
        (own_past_test, "its own past"),
        (response_test, f"past values of {data.name_y}"),
    ):
        for name, pvalue in zip(data.z.names, pvalues(fitted, test), strict=False):
            if pvalue < WARNING_LEVEL:
                found.setdefault(name, []).append(f"{what} (p = {pvalue:.1g})")
    is_refused = fitted.specification.refusal({"time_lag": "system"})
    consequence = (
        "time_lag=True leaves that out of the equation of z. It then stays in the "
        f"control term, so the coefficients on last period's {data.name_y} and the "
        "long-run impacts may be badly biased, whatever their standard errors. Use "
        f"time_lag='system'{' in ML_Endog_W' if is_refused else ''}, which has the "
        "time lags of y and z in both equations."
    )
    return [
        (
            SpecificationWarning,
            f"{name} depends on {' and on '.join(on)}. {consequence}",
        )
        for name, on in found.items()
    ]


def _evidence(fitted: Fitted, refit: Fitted) -> list[float]:
    if fitted.data.past is None:
        return pvalues(fitted, dynamics_test)
    return pvalues(fitted, own_past_test, response_test)


def _rival(fitted: Fitted) -> Rival:
    key = "z's past" if fitted.data.z.k and fitted.family.control else "y's past"
    return Rival(key, time_lag_remedy(fitted)[0], _evidence)


DIAGNOSTIC = Diagnostic(
    [
        Check(own_past_test, _problem, is_run=_lacks_lagged_z),
        Check(response_test, _problem, is_run=_lacks_lagged_z),
    ],
    [_warnings],
    rival=_rival,
)
