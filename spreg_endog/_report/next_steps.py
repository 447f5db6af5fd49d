"""This module writes the summary's last paragraph: what the tests mean, and one call.

The paragraph builds no remedy from the tests. They have little power, and a remedy for
each rejection in turn can make a fit worse. ``recommended()`` chooses the options.
"""

from .._diagnostics.catalogue import Findings
from .._diagnostics.record import listed
from .._recommendation.shape import changes_for
from .summary_blocks import wrapped


def _meaning(findings: Findings) -> list[str]:
    """Return the sentences that say what the tests find, and what harm that does."""
    fitted, problems = findings.fitted, findings.problems()
    if not problems:
        return [
            "At 5%, the tests find nothing that the model does not allow for, but they "
            "have little power."
        ]
    biased = fitted.lag_coefficient if fitted.has_rho else "the estimates"
    if fitted.has_rho and fitted.data.past is not None:
        biased += " and the coefficients of the time lags"
    harms = {True: f"bias {biased}", False: "make the standard errors wrong"}
    clauses = [
        f"{listed(names)}, which may {harm}"
        for biases, harm in harms.items()
        if (names := [each.name for each in problems if each.biases == biases])
    ]
    notes = [each.note for each in problems if each.note]
    if fitted.specification.recommendation is not None:
        # The warnings of a recommended fit already say which options it could not take.
        notes = ["recommended() changes nothing more, so treat this fit with caution."]
    return [f"At 5%, the tests find {'. They also find '.join(clauses)}.", *notes]


def next_steps(findings: Findings) -> str:
    """Return the last block of the summary, with its heading."""
    fitted, call = findings.fitted, ""
    if fitted.fault:
        sentences = [
            f"This fit is flagged as {fitted.fault}, so its estimates and its tests "
            "are unreliable. Go back to a simpler model, rather than add to this one."
        ]
    else:
        sentences = _meaning(findings)
        is_new = fitted.specification.recommendation is None
        # In a panel recommended() also runs tests, so it may change more than these.
        if is_new and (changes_for(fitted) or fitted.panel or findings.problems()):
            call = "    model = model.recommended()\n"
            then = ", and then try its rivals()" if fitted.has_rho else ""
            sentences.append(f"With this fit as `model`, run this line{then}:")
        elif fitted.has_rho:
            name = fitted.lag_coefficient
            sentences.append(f"rivals() shows whether {name} survives other models.")
    return f"\nWHAT MATTERS MOST\n{wrapped(' '.join(sentences), indent=0)}\n{call}"
