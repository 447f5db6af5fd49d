"""This module chooses the options that the shape of the data calls for.

It runs no test. Real data nearly always have spatially dependent errors and unequal
variances, the tests for them have little power, and allowing for them costs little
where they are absent.
"""

from dataclasses import dataclass, field

from .._diagnostics.curvature import TERMS, spline_remedy
from .._diagnostics.error_dependence import error_remedy
from .._diagnostics.lagged_z import time_lag_remedy
from .._diagnostics.record import Changes
from .._diagnostics.serial_correlation import clusters_by_unit
from .._diagnostics.unequal_variances import variance_remedy
from .._fit.fitted import Fitted

# Each term of a spline needs this many degrees of freedom.
_ROWS_A_TERM = 25


@dataclass(frozen=True)
class Step:
    """A step allows for one feature of real data.

    `feature` completes "to allow for ...". If the model needs the step and cannot take
    it, `changes` is empty and `obstacle` says in a sentence what the user can do.
    """

    feature: str
    changes: Changes = field(default_factory=dict)
    obstacle: str = ""
    # This says what the step does to the meaning of the coefficients.
    note: str = ""


def _error(fitted: Fitted) -> Step:
    changes, obstacle = error_remedy(fitted)
    data, timeline = fitted.data, fitted.prepared.timeline
    n_units = data.n if timeline is None else len(timeline.units)
    # Equal weights on most other units say nothing about who is near whom.
    if "m" in changes and data.w.sparse.nnz / data.n > n_units / 2:
        changes, obstacle = {}, "W links most pairs, so pass local weights as m."
    return Step("spatial error dependence", changes, obstacle)


def _covariance(fitted: Fitted) -> Step:
    clustered = clusters_by_unit(fitted)
    if clustered:
        return Step("unequal variances and serial correlation", clustered)
    obstacle = fitted.specification.refusal({"robust": "white"})
    return Step("unequal variances", variance_remedy(fitted), obstacle)


def _instruments(fitted: Fitted) -> Step:
    """Leave rho to the lags of x and q, in an IV fit that has any."""
    data, given = fitted.data, fitted.specification.arguments
    changes: Changes = {}
    is_iv = fitted.estimate.iv is not None
    if is_iv and "instruments" in given and (data.can_be_lagged.any() or data.q.k):
        if data.z.k and given["instruments"].lower() != "x":
            changes["instruments"] = "x"
        # The quadratic moments of GMM hold only if M describes the errors exactly.
        if fitted.method.has_quadratic_moments:
            changes["method"] = "g2siv"
    return Step(
        "errors that are related to those of neighbours, or to their z", changes
    )


def _lagged_z(fitted: Fitted) -> Step:
    remedy = ({}, "") if fitted.data.past is None else time_lag_remedy(fitted)
    return Step("a z that depends on earlier periods", *remedy)


def _curve(fitted: Fitted) -> Step:
    data = fitted.data
    room = data.df(data.regressors.k) // (_ROWS_A_TERM * max(data.z.k, 1))
    changes = spline_remedy(fitted, min(TERMS, room)) if fitted.has_rho else {}
    note = ""
    if data.z_in_x or data.q.k:
        note = (
            "The coefficient of z is now only the straight part of that effect, and "
            "marginal_impacts() gives the whole."
        )
    feature = "a nonlinear effect of z, which would pass for a spillover"
    return Step(feature, changes, note=note)


def steps_for(fitted: Fitted) -> list[Step]:
    """Return the steps that the model lacks, with the most important first."""
    rules = (_error, _lagged_z, _instruments, _covariance, _curve)
    steps = [rule(fitted) for rule in rules]
    return [step for step in steps if step.changes or step.obstacle]


def merged(steps: list[Step]) -> Changes:
    """Return the options of all these steps, as those of one call."""
    return {name: value for step in steps for name, value in step.changes.items()}


def changes_for(fitted: Fitted) -> Changes:
    """Return the options that ``recommended()`` would change without any test."""
    return merged(steps_for(fitted))
