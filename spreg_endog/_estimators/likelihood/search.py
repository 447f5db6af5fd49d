"""This module searches for one peak of the likelihood.

It climbs under approximate log-determinants, makes them more accurate where it has
ended, and climbs again until the peak no longer moves.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._linalg.logdet import Determinant
from ..estimate import LocalMaximum, NestedRefit
from ..solver import Point, climb
from .determinants import ClimbEnd, LogDeterminants
from .function import Evaluation, NormalLikelihood

# A search gives up once this many searches for the other parameters have failed.
_MOST_FAILURES = 5


@dataclass(frozen=True)
class Solution:
    """This is where a search ended, with the log-determinants that it last used."""

    at: Evaluation
    logdets: LogDeterminants
    converged: bool
    # Every distinct peak that was found, the highest first.
    maxima: tuple[LocalMaximum, ...] = ()

    @property
    def height(self) -> float:
        """Return the log-likelihood here."""
        return self.at.rest.value + self.at.determinant.value

    def plain_determinant(self) -> Determinant | None:
        """Return log det S uncorrected for fixed effects, if that is at hand."""
        return self.logdets.of_w.plain(self.at.spillover, self.at.determinant)

    def reached(self) -> ClimbEnd:
        """Return what a log-determinant needs to judge its accuracy here."""
        at = self.at
        return ClimbEnd(
            spillover=at.spillover,
            hessian=at.concentrated().hessian,
            std_err=at.rough_std_err[at.equations.size :],
            converged=self.converged,
            sharing=1 + len(at.filters),
        )

    def refined(self) -> tuple[LogDeterminants, bool]:
        """Return the log-determinants to use next, and whether this is final."""
        at = self.at
        peak = self.reached()
        of_w, w_is_final = self.logdets.of_w.refined(peak)
        filters, filters_are_final = self.logdets.filters.refined(
            at.filters, at.rough_std_err[at.equations.filters], peak.sharing
        )
        return LogDeterminants(of_w, filters), w_is_final and filters_are_final


def ascend(
    likelihood: NormalLikelihood,
    logdets: LogDeterminants,
    theta: Array,
    filters: Array,
    effort: tuple[float, int],
    inner_tolerance: float = 1e-8,
) -> Solution:
    """Maximise the concentrated likelihood by Newton's method, starting from theta.

    lambda and kappa start at `filters`. `effort` holds the tolerance, in standard
    errors, and the largest number of steps.
    """
    failures = 0

    def at(x: Array, filters: Array) -> Point[Evaluation] | None:
        nonlocal failures
        if failures > _MOST_FAILURES:
            return None
        found = likelihood.profile(x, logdets, filters, inner_tolerance)
        if found is None:
            return None
        failures += found.has_no_maximum
        return found.concentrated()

    best, converged = climb(
        lambda x, before: at(x, before.details.filters),
        at(theta, filters),
        *effort,
        by_gradient=not logdets.of_w.judges_steps,
    )
    return Solution(best.details, logdets, converged)


def polish(
    likelihood: NormalLikelihood,
    rough: Solution,
    max_iter: int = 60,
    refit: NestedRefit | None = None,
) -> Solution:
    """Go on from a rough peak to the peak under accurate log-determinants."""
    # A Newton step of so many standard errors would gain half the slack.
    loosest = 0.0
    if refit is not None:
        loosest = refit.slack**0.5
        rough = replace(rough, logdets=rough.logdets.informed(refit))
    solution = rough
    logdets = rough.refined()[0]
    while True:
        tolerance, steps = logdets.effort
        effort = (max(tolerance, loosest), min(steps, max_iter))
        at = solution.at
        solution = ascend(likelihood, logdets, at.theta, at.filters, effort)
        logdets, is_final = solution.refined()
        if is_final:
            break
    return Solution(solution.at.completed(logdets), logdets, solution.converged)


def highest(solutions: Iterable[Solution]) -> Solution:
    """Return the highest of these peaks, with a record of all the distinct ones."""
    ranked = sorted(solutions, key=lambda solution: -solution.height)
    drops = -np.diff([np.inf, *(solution.height for solution in ranked)])
    maxima = tuple(
        LocalMaximum(s.height, s.at.theta, s.at.filters, s.at.rest.details)
        for s, drop in zip(ranked, drops, strict=True)
        if drop > 1e-4
    )
    return replace(ranked[0], maxima=maxima)
