"""The summary's last block: what matters most, and one call that acts on it.

What biases the estimates comes before what only moves their standard errors.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .._diagnostics import remedies
from .._diagnostics.remedies import Changes
from .._estimators.control.lin_song import CopulaEstimate
from .._fit.fitted import Fitted
from . import advice
from .summary import wrapped

_MOST = 5
_GRAVE = (
    "AlignmentWarning",
    "ConvergenceWarning",
    "IdentificationWarning",
    "SpecificationWarning",
    "StabilityWarning",
    "WeakInstrumentWarning",
)

Advice = Callable[[Fitted], str]


@dataclass(frozen=True)
class Step:
    """A fault, and the options that allow for it. Without any, its test has advice."""

    fault: str
    changes: Changes


def _biases(fitted: Fitted, rejected: set[Advice]) -> Iterator[Step]:
    data = fitted.data
    name = fitted.lag_coefficient if fitted.has_rho else "the estimates"
    if advice.z_with_a_past in rejected:
        yield Step(
            "z has a past, which biases the time lags", remedies.past_of_z(fitted)
        )
    if advice.common_factor in rejected:
        fault = f"A common factor may be passing for {name}"
        yield Step(fault, remedies.common_factor(fitted))
    if advice.fragile_heterogeneity in rejected:
        parts = [remedies.curve, remedies.slopes, remedies.unequal_variances]
        changes = remedies.together(fitted, [part(fitted) for part in parts])
        yield Step("The heterogeneity may be z's curve, slopes or variance", changes)
    if advice.curvature in rejected and not data.z_terms.splines:
        yield Step(f"A curve in z may be passing for {name}", remedies.curve(fitted))
    shocks = advice.error_dependence in rejected and not advice.ties_links(fitted)
    if shocks:
        fault = f"Shocks that neighbours share may be passing for {name}"
        if data.error_lag or not fitted.has_rho:
            fault = "The errors depend on their neighbours' more than the model allows"
        yield Step(fault, remedies.shared_shocks(fitted))
    # An m that is new serves z too.
    is_served = shocks and "m" in remedies.shared_shocks(fitted)
    if advice.z_dependence in rejected and fitted.estimate.delta.size and not is_served:
        fault = "z depends on its neighbours', so the control may be incomplete"
        yield Step(fault, remedies.dependent_z(fitted))
    if advice.instruments in rejected:
        # Under w_iv a lag of x is endogenous, and would use up rho's best instrument.
        changes = remedies.neighbours_x(fitted) if data.w_iv is data.w else {}
        yield Step("An instrument may belong in the model", changes)
    if advice.serial_correlation in rejected and data.past is not None:
        yield Step("The errors persist, which biases the time lags", {})


def _standard_errors(fitted: Fitted, rejected: set[Advice]) -> Iterator[Step]:
    """One step at most, since each kind holds under the faults after it too."""
    data, fit = fitted.data, fitted.estimate
    persists = advice.serial_correlation in rejected and data.past is None
    if persists and not remedies.ties_periods(fitted):
        fault = "The errors persist, so the standard errors are off"
        yield Step(fault, remedies.clusters_by_unit(fitted))
    elif advice.variances in rejected and not fitted.allows_unequal_variances:
        yield Step("The variances are unequal", remedies.unequal_variances(fitted))
    elif advice.normality in rejected and isinstance(fit, CopulaEstimate):
        yield Step("The errors are not normal, as the copula assumes", {})
    elif advice.normality in rejected and fit.ml and not data.covariance.robust:
        fault = "The errors are not normal, so the standard errors may be off"
        yield Step(fault, {"robust": "qml"})


def _line(step: Step, call: Changes) -> str:
    if step.changes and step.changes.keys() <= call.keys():
        return f"{step.fault}: {remedies.written({k: call[k] for k in step.changes})}."
    return f"{step.fault}: see its test above."


def next_steps(fitted: Fitted, rejected: set[Advice], warnings: Sequence[str]) -> str:
    """`rejected` holds the advice of each test that rejects."""
    biases = list(_biases(fitted, rejected))
    errors = list(_standard_errors(fitted, rejected))
    kinds = dict.fromkeys(text.split(":")[0] for text in warnings)
    grave = [kind for kind in kinds if kind in _GRAVE]
    lines = [f"Read the {' and the '.join(grave)} above."] if grave else []
    steps = biases[: _MOST - len(lines) - len(errors)] + errors
    # The kind of standard errors that the tests call for overrides a step's own.
    call = remedies.together(fitted, [step.changes for step in steps])
    if errors and "clusters" in errors[0].changes:
        call |= errors[0].changes
    lines += [_line(step, call) for step in steps]
    text = [wrapped(f"{j}. {line}", indent=3) for j, line in enumerate(lines, 1)]
    if not lines:
        text = ["No test at 5% finds a fault that this model does not allow for."]
    if call:
        text.append("With this fit as `model`, run this and read the new summary:")
        text.append(f"    model = model.refit({remedies.written(call)})")
    elif fitted.has_rho:
        text.append("With this fit as `model`, try the spillover against its rivals:")
        text.append("    print(model.rivals())")
    return "\n".join(["", "WHAT MATTERS MOST", *text, ""])
