"""Time lags beside fixed effects: the root of the recentred score.

With P the projection on the effects, the likelihood's score for the parameter p has
the mean -sum over the errors e of tr(P F_pe), which is added back. responses.py has
each F_pe. For one equation, S = I - rho W - gamma L - theta L W and a shift L by one
period, F is A S^-1 for the coefficient of A.
Dense twins: tests/dense/panel.py and tests/dense/system.py.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..solver import Point, bread, find_root, sandwich
from .coordinates import Coordinates
from .determinants import LogDeterminants
from .function import Evaluation, Likelihood
from .quasi import quasi_score_variance
from .responses import Responses, slopes_through_w
from .search import Solution

_MOST_STEPS = 40


@dataclass(frozen=True)
class Recentring:
    """What is added to the scores at x, in the `coordinates` of a likelihood.

    It is zero unless time lags meet effects. A few probes of the effects' span steer
    the search; `gap` is what the whole span added to them where it was last measured.
    """

    coordinates: Coordinates
    x: Array
    # Whether the scores deal with the response within a period in their own way.
    past_only: bool
    # None where there is nothing to add.
    responses: Responses | None
    gap: float | Array = 0.0

    @classmethod
    def of(cls, coordinates: Coordinates, *, past_only: bool) -> "Recentring":
        """At the origin of the coordinates."""
        likelihood, start = coordinates.likelihood, coordinates.start
        data, equations = likelihood.data, likelihood.equations
        x = coordinates.origin
        if not data.lags_meet_effects:
            return cls(coordinates, x, past_only, None)
        through_w = np.zeros((len(data.ws), data.z_with_past))
        if data.z_with_past and equations.h:
            eta = equations.residuals(likelihood.rows(start.spillover), start.inner).eta
            through_w = slopes_through_w(data, eta * equations.scale)
        responses = Responses(likelihood, coordinates.in_user_units(x), through_w)
        return cls(coordinates, x, past_only, responses)

    def at(self, x: Array) -> "Recentring":
        if self.responses is None:
            return replace(self, x=x)
        responses = self.responses.at(self.coordinates.in_user_units(x))
        return replace(self, x=x, responses=responses)

    @property
    def coarse_suffices(self) -> bool:
        data = self.coordinates.likelihood.data
        return (
            self.responses is None or data.coarse_probes is data.dynamic_effect_traces.v
        )

    def _steering(self, responses: Responses) -> Array:
        probes = responses.data.coarse_probes
        return responses.traces(probes, past_only=self.past_only)

    @cached_property
    def by_error(self) -> Array:
        """A row for xi and for each eta, and a column a parameter."""
        if self.responses is None:
            return np.zeros((1 + self.coordinates.likelihood.equations.h, len(self.x)))
        traces = self._steering(self.responses) + self.gap
        return np.asarray(traces @ self.coordinates.to_user)

    @property
    def total(self) -> Array:
        return np.asarray(self.by_error.sum(axis=0))

    def measured(self) -> "Recentring":
        """With the gap here."""
        if self.responses is None or self.coarse_suffices:
            return self
        data = self.responses.data
        v = data.dynamic_effect_traces.v
        if data.z_with_past and data.dynamic_effect_traces.is_large:
            # Each runs through two equations. A quarter leave 0.05 standard errors.
            v = data.dynamic_effect_traces.some_probes(max(v.shape[1] // 4, 16))
        width = max(thresholds().block_entries // 2 // len(v), 4)
        gap = -self._steering(self.responses)
        for start in range(0, v.shape[1], width):
            block = np.ascontiguousarray(v[:, start : start + width])
            gap += self.responses.traces(block, past_only=self.past_only)
        return replace(self, gap=gap)

    @cached_property
    def jacobian(self) -> Array:
        """Of the total, by differences."""
        responses, to_user = self.responses, self.coordinates.to_user
        jacobian = np.zeros(to_user.shape)
        if responses is None:
            return jacobian
        here = self._steering(responses).sum(axis=0)
        # A small share of each parameter's standard error, given all the others.
        from_user = np.linalg.inv(to_user)
        hessian = from_user.T @ self.coordinates.start.hessian @ from_user
        share = 0.1 if responses.data.dynamic_effect_traces.is_large else 1e-5
        for place in responses.places:
            step = share / np.sqrt(abs(hessian[place, place]))
            values = responses.values.copy()
            values[place] += step
            there = self._steering(responses.at(values)).sum(axis=0)
            jacobian[:, place] = (there - here) / step
        return np.asarray(to_user.T @ jacobian @ to_user)

    def traces_twice(self) -> Array:
        """tr(P F_p Q F_q), summed over the pairs of errors."""
        responses, to_user = self.responses, self.coordinates.to_user
        assert responses is not None
        twice = responses.traces_twice(responses.data.coarse_probes)
        return np.asarray(to_user.T @ twice @ to_user)


@dataclass(frozen=True)
class _Step:
    """A point of the search, with a guess at the recentring's Jacobian."""

    at: Evaluation
    recentring: Recentring
    slopes: Array

    @property
    def point(self) -> Point["_Step"]:
        plain = self.at.in_all()
        scores = plain.gradient + self.recentring.total
        return Point(self.recentring.x, 0.0, scores, plain.hessian + self.slopes, self)

    def moved(self, logdets: LogDeterminants, x: Array) -> Point["_Step"] | None:
        """The guess follows by Broyden's rule, which spares the differences."""
        before = self.recentring
        at = before.coordinates.evaluate(x, logdets)
        if at is None:
            return None
        after = before.at(x)
        step = x - before.x
        metric = self.at.hessian @ step
        surprise = after.total - before.total - self.slopes @ step
        slopes = self.slopes + np.outer(surprise, metric) / (metric @ step)
        return _Step(at, after, slopes).point

    def root(
        self, logdets: LogDeterminants, vm: Array, tolerance: float
    ) -> tuple["_Step", bool]:
        at = self.recentring.coordinates.evaluate(self.recentring.x, logdets)
        assert at is not None
        step = replace(self, at=at)
        for _ in range(_MOST_STEPS):
            move = partial(step.moved, logdets)
            end, converged = find_root(move, step.point, vm, tolerance, max_iter=1)
            if converged:
                return end.details, True
            if end.details is not step:
                step = end.details
            elif step.slopes is step.recentring.jacobian:
                break
            else:
                step = replace(step, slopes=step.recentring.jacobian)
        return step, False


def recentred_root(likelihood: Likelihood, peak: Solution) -> tuple[Solution, Array]:
    """From the peak with dummies to the root, and all the parameters' covariance."""
    data = likelihood.data
    recentring = Recentring.of(Coordinates(likelihood, peak.at), past_only=False)
    rough_vm = bread(peak.at.hessian)
    tolerance = (
        1e-6 if data.n <= 2_000 else 3e-4 if thresholds().is_small(data.n) else 0.01
    )
    step = _Step(peak.at, recentring, np.zeros(rough_vm.shape))
    logdets = peak.logdets
    if not recentring.coarse_suffices:
        step = step.root(logdets, rough_vm, 0.3)[0]
        logdets = Solution(step.at, logdets, True).refined()[0]
    for _ in range(_MOST_STEPS):
        start = step.recentring.measured()
        step, converged = replace(step, recentring=start).root(
            logdets, rough_vm, tolerance
        )
        logdets, stands = Solution(step.at, logdets, converged).refined()
        change = step.recentring.x - start.x
        # The gap changes by about this share of a standard error as the root moves one.
        drift = 0.0 if start.coarse_suffices else 1 / np.sqrt(data.n)
        moved = np.sqrt(abs(change @ peak.at.hessian @ change))
        if not converged or (stands and moved * drift < 30 * tolerance):
            break
    solution = replace(peak, at=step.at, logdets=logdets, converged=converged)
    return solution, _covariance(likelihood, solution, step.recentring)


def _covariance(likelihood: Likelihood, root: Solution, added: Recentring) -> Array:
    """The score's variance is not its slope here, most of all in short panels.

    It has tr(Q F_p Q F_q) where the slope has tr(Q F_p F_q).
    """
    jacobian = root.at.hessian + added.jacobian
    variance = -root.at.hessian
    if likelihood.data.covariance.name == "qml":
        probed = root.logdets.accuracy.probes > 0
        variance = quasi_score_variance(likelihood, root.at, probed, added.by_error)
    variance = variance - added.jacobian - added.traces_twice().T
    return sandwich(bread(jacobian), variance)
