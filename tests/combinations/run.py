"""This module runs one draw: the fit, every call after it, and the invariances."""

import re
import time
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

import spreg_endog as se

from . import agreement, missing
from .calls import CALLS, calls_of, members
from .case import Case
from .draw import Draw
from .guard import Finding, attempt
from .invariances import exceptions_for, is_excused, twins_of
from .sample import add_spillovers, simulate

# A share of the draws checks a second invariance.
SECOND_TWIN_SHARE = 0.25
# A fit with one of these warnings has no one answer, so two such fits may differ.
_NO_ONE_ANSWER = {"ConvergenceWarning", "IdentificationWarning"}
# These warnings are about how the data were written, so they may differ between twins.
_ABOUT_THE_WRITING = {"AlignmentWarning", "FormulaWarning", "ApproximationWarning"}


@dataclass
class Report:
    """What one draw showed. `compared` has the kinds of the twins that were checked."""

    draw: Draw
    fitted: bool = False
    refusal: str = ""
    compared: list = field(default_factory=list)
    findings: list = field(default_factory=list)
    seconds: float = 0

    def attempt(self, name, call):
        """Run a call under guard, keep its findings, and return its outcome."""
        outcome = attempt(name, call)
        self.findings += outcome.findings
        return outcome

    def add(self, kind, call, details, twin=None):
        """Keep one finding for a list of details, if there are any."""
        if details:
            text = "; ".join(details[:3])
            text += f"; and {len(details) - 3} more" * (len(details) > 3)
            text += f" [{twin.detail}]" if twin else ""
            self.findings.append(Finding(kind, call, text))


def case_of(draw):
    """Return a draw's data as they are first written. Its `fit()` gives the model."""
    sample = simulate(draw)
    case = Case(draw, sample)
    return Case(draw, add_spillovers(draw, sample, case.dense(case.first_w)))


def _use(report, model, case, calls):
    """Make every call, read every member, and return the calls' outcomes by name."""
    before = model.to_frame()
    outcomes = {
        c.name: report.attempt(c.name, partial(c.run, model, case)) for c in calls
    }
    for call in calls:
        if outcomes[call.name].succeeded:
            _check_claims(report, call, model, case, outcomes[call.name].value)
    everything = dict(outcomes)
    owners = {"model": model, "first_stage": model.first_stage}
    owners |= {name: outcome.value for name, outcome in outcomes.items()}
    for owner, value in owners.items():
        for member, read in members(value, case.draw):
            name = f"{owner}.{member}"
            everything[name] = report.attempt(name, read)
    _find_nans(report, model, outcomes, everything)
    if not model.to_frame().equals(before):
        report.add("changed fit", "the calls", ["to_frame() is not as it was"])
    return outcomes


def _check_claims(report, call, model, case, result):
    """Report each claim about a call's result that is false, or that is refused."""
    for claim in call.claims:
        name = f"{call.name} [{claim.__name__}]"
        outcome = report.attempt(name, partial(claim, model, case, result))
        refusals = [f"refused: {outcome.refusal}"] if outcome.refusal else []
        report.add("false claim", name, outcome.value or refusals)


def _find_nans(report, model, outcomes, everything):
    """Report the first result with an unexplained NaN, since the rest repeat it."""
    table = outcomes["diagnostics"].value if "diagnostics" in outcomes else None
    left_out = table.attrs["left_out"] if isinstance(table, pd.DataFrame) else {}
    for name, outcome in everything.items():
        owner = outcomes.get(name.rpartition(".")[0], outcome)
        if isinstance(owner.value, se.HypothesisTest) and owner is not outcome:
            continue  # The test has been judged as a whole.
        warnings = model.warnings + outcome.warnings + owner.warnings
        places = missing.unexplained(
            name, outcome.value, report.draw, warnings, left_out
        )
        if places:
            report.add("unexplained NaN", name, places)
            return


def _refusals_differ(first, second):
    """Return a description, in a list, if only one of two outcomes is a refusal."""
    if first.crashed or second.crashed or first.succeeded == second.succeeded:
        return []
    side = "the first way" if second.succeeded else "the second way"
    return [f"refused only {side}: {first.refusal or second.refusal}"]


def _kinds_of_warning(model, exceptions):
    # Our panels are short, so every fit with factors warns that they are imprecise.
    # With one factor it still has one answer. With more it may have several.
    texts = [t for t in model.warnings if not re.match("Identification.*factors=1", t)]
    for exception in exceptions:
        if exception.warnings:
            texts = [text for text in texts if not re.search(exception.warnings, text)]
    kinds = {text.split(":")[0] for text in texts} - _ABOUT_THE_WRITING
    # A search that runs into the edge of the stable range ends anywhere close to it.
    if any(re.search(r"= -?(0\.999\d*|1) is on or past the edge", t) for t in texts):
        kinds.add("ConvergenceWarning")
    return kinds


def _has_no_one_answer(twin, models):
    """Say whether two fits' kinds of warning show that they need not agree.

    A search that ends at the edge of the stable range may stop just before it or on it,
    so the second fit may warn only of that edge. A saved fit must always come back.
    """
    kinds = [_kinds_of_warning(model, []) for model in models]
    return (
        twin.kind != "saving"
        and any(each & _NO_ONE_ANSWER for each in kinds)
        and all(each & {*_NO_ONE_ANSWER, "StabilityWarning"} for each in kinds)
    )


def _check_twin(report, twin, fit, outcomes, calls):
    """Fit a twin, and report each result that differs from the first fit's."""

    def differs(call, details):
        report.add(f"depends on {twin.kind}", call, details, twin)

    started = fit
    if twin.start is not None:
        started = report.attempt(f"fit [start of {twin.detail}]", twin.start.fit)
    if not started.succeeded and (twin.start is not None or twin.kind == "saving"):
        return
    other = attempt("fit", partial(twin.fit, started.value))
    _keep_new(report, other, fit, twin)
    differs("fit", _refusals_differ(fit, other))
    if not (fit.succeeded and other.succeeded):
        return
    if _has_no_one_answer(twin, [fit.value, other.value]):
        return
    report.compared.append(twin.kind)
    exceptions = exceptions_for(twin)
    kinds = [_kinds_of_warning(each.value, exceptions) for each in (fit, other)]
    if kinds[0] != kinds[1]:
        differs("warnings", [f"{sorted(kinds[0])}, then {sorted(kinds[1])}"])
    tolerance = max([agreement.TOLERANCE, *(e.tolerance or 0 for e in exceptions)])
    for call in calls:
        if not call.compared or is_excused(exceptions, call.name):
            continue
        first = outcomes[call.name]
        second = attempt(call.name, partial(call.run, other.value, twin.case))
        _keep_new(report, second, first, twin)
        details = _refusals_differ(first, second)
        if first.succeeded and second.succeeded:
            is_fit = isinstance(first.value, se.SpatialResults)
            if is_fit and _has_no_one_answer(twin, [first.value, second.value]):
                continue
            found = agreement.differences(
                first.value, second.value, twin.scale, tolerance
            )
            details = [
                text
                for label, text in found.items()
                if not is_excused(exceptions, f"{call.name} {label}")
            ]
        differs(call.name, details)
        # If the coefficients differ then so does everything, which tells nothing more.
        if details and call.method == "to_frame":
            return


def _keep_new(report, outcome, first, twin):
    """Keep the findings of a twin's call, unless the first fit had the same."""
    report.findings += [
        replace(finding, detail=f"{finding.detail} [{twin.detail}]")
        for finding in outcome.findings
        if finding not in first.findings
    ]


def run_draw(draw, rewritings=None, calls=CALLS):
    """Run one draw, and return its `Report`."""
    report, start = Report(draw), time.process_time()
    made = report.attempt("weights", partial(case_of, draw))
    fit = report.attempt("fit", made.value.fit) if made.succeeded else made
    report.fitted, report.refusal = fit.succeeded, str(fit.refusal or "")
    if made.succeeded and not fit.crashed:
        case, calls = made.value, calls_of(draw, calls)
        outcomes = _use(report, fit.value, case, calls) if fit.succeeded else {}
        count = 1 + (draw.rng("second twin").random() < SECOND_TWIN_SHARE)
        twins = attempt("twins", partial(twins_of, case, count, rewritings))
        report.findings += twins.findings
        cases = [case]
        for twin in twins.value or []:
            _check_twin(report, twin, fit, outcomes, calls)
            cases.append(twin.start or twin.case)
        changed = [name for each in cases for name in each.changed_inputs()]
        report.add("changed input", "the fit or a call", changed)
    report.seconds = time.process_time() - start
    return report
