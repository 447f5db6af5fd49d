"""This module refits a model under each rival explanation of its spillover."""

from functools import partial
from typing import Any

import numpy as np

from .._diagnostics.catalogue import rivals_of
from .._diagnostics.record import FAILURES, LEVEL, Changes, Rival, reason_of
from .._fit.fitted import Fitted
from .._hypotheses.wald import NotApplicableError
from .._progress.repeat import as_a_worker, in_rounds, progress_bar
from .rivals_table import AS_FITTED, TOGETHER, RivalFit, Rivals


def _changed_options(before: Fitted, after: Fitted) -> Changes:
    """Return the options that differ in `after`, if they are words or counts."""
    old = before.specification.arguments
    return {
        name: value
        for name, value in after.specification.arguments.items()
        if isinstance(value, str | int) and repr(value) != repr(old[name])
    }


def _refit(model: Any, rival: Rival) -> RivalFit:
    """Fit one rival, and find out whether the data call for it."""
    with as_a_worker(), np.errstate(all="ignore"):
        try:
            if rival.key == TOGETHER:
                refit = model.recommended()
                changes = _changed_options(model._fitted, refit._fitted)
                return RivalFit(TOGETHER, changes, refit)
            refit = model.refit(**rival.changes)
        except FAILURES as error:
            return RivalFit(rival.key, rival.changes, None, failure=reason_of(error))
        called_for = None
        if rival.evidence is not None:
            found = rival.evidence(model._fitted, refit._fitted)
            called_for = any(pvalue < LEVEL for pvalue in found)
    return RivalFit(rival.key, rival.changes, refit, called_for)


def rivals(model: Any, level: float, n_jobs: int | None, progress: bool) -> Rivals:
    """Fit each rival, and last the recommended model, unless that changes nothing."""
    fitted: Fitted = model._fitted
    if not fitted.has_rho:
        raise NotApplicableError(
            "rivals() checks rho, and this model has no spatial lag of y. Call it on "
            "refit(lag_y=True)."
        )
    candidates = rivals_of(fitted)
    tried = [*(rival for rival in candidates if rival.changes), Rival(TOGETHER, {})]
    untried = [v.untried for v in candidates if v.untried and not v.changes]
    with progress_bar(len(tried), "rivals" if progress else None) as bar:
        refits = in_rounds(
            partial(_refit, model), tried, n_jobs, lambda _: bar.update()
        )
    # Programs may rely on the last key wherever the data call for several rivals.
    has_several = sum(bool(each.called_for) for each in refits) > 1
    kept = [each for each in refits if each.changes or each.failure or has_several]
    return Rivals([RivalFit(AS_FITTED, {}, model), *kept], level, untried)
