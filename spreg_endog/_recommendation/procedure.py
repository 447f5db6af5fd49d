"""This module is the procedure behind ``recommended()``.

1. Refit with all the options that the shape of the data calls for. If that fit is
   not sound, leave out one of them, starting with the least important.
2. In a panel, test once for common factors and then once for time lags. Keep each
   refit only if it is sound.

So the procedure always ends, and it warns of everything that it had to leave out.
"""

from dataclasses import replace

import numpy as np

from .._diagnostics.record import FAILURES, Changes, reason_of, written
from .._fit.fitted import Fitted
from .._fit.specification import Recommendation
from .over_time import factor_step, time_lag_step
from .shape import Step, merged, steps_for


def _attempt(fitted: Fitted, changes: Changes) -> Fitted | str:
    """Return the refit if it is sound, or else a clause that says why it is not."""
    try:
        with np.errstate(all="ignore"):
            refit = fitted.refit(**changes) if changes else fitted
            return f"is flagged as {refit.fault}" if refit.fault else refit
    except FAILURES as error:
        return f"fails ({reason_of(error).rstrip('.')})"


def _given_up(step: Step, failure: str) -> Step:
    return Step(step.feature, {}, f"The fit with {written(step.changes)} {failure}.")


def _for_the_shape(fitted: Fitted) -> tuple[Fitted, list[Step]]:
    """Return a sound fit with all the steps, or else all but one, or else none."""
    steps = steps_for(fitted)
    failure = _attempt(fitted, merged(steps))
    if isinstance(failure, Fitted):
        return failure, steps
    possible = [step for step in steps if step.changes]
    omissions = [[step] for step in reversed(possible)]
    for left_out in omissions + [possible] * (len(possible) > 1):
        rest = [_given_up(v, failure) if v in left_out else v for v in steps]
        refit = _attempt(fitted, merged(rest))
        if isinstance(refit, Fitted):
            return refit, rest
    more = f" With {written(merged(steps))}, the fit {failure}." if possible else ""
    raise ValueError(
        f"There is no sound fit to recommend. This one is flagged as {fitted.fault}."
        f"{more} Read its warnings, and try a simpler model."
    )


def recommended(fitted: Fitted) -> Fitted:
    """Return the recommended fit, with a record of what was changed and why."""
    if fitted.specification.recommendation is not None:
        return fitted
    fitted, steps = _for_the_shape(fitted)
    tested = []
    for rule in (factor_step, time_lag_step) if fitted.panel else ():
        step = rule(fitted)
        if step is not None:
            refit = _attempt(fitted, step.changes)
            if isinstance(refit, Fitted):
                fitted = refit
            else:
                step = _given_up(step, refit)
            tested.append((rule, step))
    # A later step may have removed the sign of a fault that could not be allowed for.
    steps += [step for rule, step in tested if step.changes or rule(fitted)]
    record = Recommendation(
        tuple(
            f"For {step.feature}: {written(step.changes)}. {step.note}".strip()
            for step in steps
            if step.changes
        ),
        tuple(
            f"This fit does not allow for {step.feature}. {step.obstacle}"
            for step in steps
            if not step.changes
        ),
    )
    specification = replace(fitted.specification, recommendation=record)
    return replace(fitted, specification=specification)
