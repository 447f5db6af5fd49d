"""This module refits a model under each rival explanation of its spillover."""

from functools import partial
from typing import Any

import numpy as np

from .._diagnostics.catalogue import rivals_of
from .._diagnostics.record import FAILURES, LEVEL, Rival, together
from .._fit.fitted import Fitted
from .._hypotheses.wald import NotApplicableError
from .._progress.repeat import as_a_worker, in_rounds, progress_bar
from .rivals_table import AS_FITTED, TOGETHER, RivalFit, Rivals


def _refit(model: Any, rival: Rival) -> RivalFit:
    """Fit one rival, and find out whether the data call for it."""
    with as_a_worker(), np.errstate(all="ignore"):
        try:
            refit = model.refit(**rival.changes)
        except FAILURES as error:
            failure = str(error) or type(error).__name__
            return RivalFit(rival.key, rival.changes, None, failure=failure)
        called_for = None
        if rival.evidence is not None:
            found = rival.evidence(model._fitted, refit._fitted)
            called_for = any(pvalue < LEVEL for pvalue in found)
    return RivalFit(rival.key, rival.changes, refit, called_for)


def rivals(model: Any, level: float, n_jobs: int | None, progress: bool) -> Rivals:
    """Fit each rival, and then all those together that the data call for."""
    fitted: Fitted = model._fitted
    if not fitted.has_rho:
        raise NotApplicableError("This model has no spatial lag of y to explain away.")
    candidates = rivals_of(fitted)
    tried = [rival for rival in candidates if rival.changes]
    untried = [v.untried for v in candidates if v.untried and not v.changes]
    refits = [RivalFit(AS_FITTED, {}, model)]
    with progress_bar(len(tried) + 1, "rivals" if progress else None) as bar:
        refits += in_rounds(
            partial(_refit, model), tried, n_jobs, lambda _: bar.update()
        )
        # An option that breaks the fit alone would break it among the others too.
        called_for = [
            each.changes for each in refits if each.called_for and not each.fault
        ]
        changes = together(fitted, called_for)
        if changes and changes not in called_for:
            refits.append(_refit(model, Rival(TOGETHER, changes)))
        bar.update()
    return Rivals(refits, level, untried)
