"""This module writes the summary's last block: what matters most, and one call.

What biases the estimates comes before what only affects their standard errors.
"""

from collections.abc import Iterable, Sequence

from .._diagnostics.record import Advice, Changes, together, written
from .._fit.fitted import Fitted
from .summary_blocks import wrapped

_MOST = 5
_GRAVE = (
    "AlignmentWarning",
    "ConvergenceWarning",
    "IdentificationWarning",
    "SpecificationWarning",
    "StabilityWarning",
    "WeakInstrumentWarning",
)


def _distinct(steps: Iterable[Advice]) -> list[Advice]:
    """Leave out each step whose fault or whose remedy an earlier step has."""
    kept: list[Advice] = []
    for step in steps:
        if not any(
            step.fault == v.fault or (step.changes and step.changes == v.changes)
            for v in kept
        ):
            kept.append(step)
    return kept


def _line(step: Advice, call: Changes) -> str:
    if step.changes and step.changes.keys() <= call.keys():
        return f"{step.fault}: {written({k: call[k] for k in step.changes})}."
    return f"{step.fault}: see its test above."


def next_steps(
    fitted: Fitted, advice: Sequence[Advice], warnings: Sequence[str]
) -> str:
    """Write the block from the advice that the tests gave, and from the warnings."""
    faults = sorted((each for each in advice if each.fault), key=lambda v: v.rank)
    biases = _distinct(each for each in faults if each.biases)
    # Each kind of standard errors also holds under the faults that rank after it.
    errors = [each for each in faults if not each.biases][:1]
    kinds = dict.fromkeys(text.split(":")[0] for text in warnings)
    grave = [kind for kind in kinds if kind in _GRAVE]
    lines = [f"Read the {' and the '.join(grave)} above."] if grave else []
    if fitted.fault:
        lines.append(
            f"This fit is flagged as {fitted.fault}, so its estimates and its tests "
            "are unreliable. Go back to a simpler model, rather than add to this one."
        )
    steps = biases[: _MOST - len(lines) - len(errors)] + errors
    call = together(fitted, [step.changes for step in steps])
    if errors and "clusters" in errors[0].changes:
        # Clusters allow for all that an earlier step's robust='white' would.
        call |= errors[0].changes
    lines += [_line(step, call) for step in steps]
    text = [wrapped(f"{j}. {line}", indent=3) for j, line in enumerate(lines, 1)]
    if not lines:
        text = ["No test at 5% finds a fault that this model does not allow for."]
    if call:
        text.append("With this fit as `model`, run this and read the new summary:")
        text.append(f"    model = model.refit({written(call)})")
    elif fitted.has_rho and not fitted.fault:
        text.append("With this fit as `model`, try the spillover against its rivals:")
        text.append("    print(model.rivals())")
    return "\n".join(["", "WHAT MATTERS MOST", *text, ""])
