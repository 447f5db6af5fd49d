"""This module corrects the scores where fixed effects meet time lags or a filter.

Removing the effects correlates the time lags with the errors, which is Nickell's bias.
Let P = I - Q project on the effects. The score for the parameter p then has the mean

    -sum over the errors e of tr(P F_pe)

Subtracting that mean "recentres" the score. responses.py gives each F_pe. For one
equation, let L shift the data by one period and S = I - rho W - gamma L - theta L W.
Then F = A S^-1 for the coefficient of each matrix A.

Without time lags, the log-determinants do that recentring. `FilterRecentring` adds the
one term that they cannot hold.

Dense twins: tests/dense/panel.py and tests/dense/system.py.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..psi import CustomPsi
from ..solver import bread
from .coordinates import Coordinates
from .determinants import LogDeterminants
from .feedback import Feedback
from .function import Evaluation, NormalLikelihood
from .quasi import quasi_score_variance
from .responses import Responses, slopes_through_w
from .root import CorrectedScores
from .search import Solution

# A correction that would move the estimates by fewer standard errors than this is left
# out, so that the fit keeps its likelihood. A 95% interval then covers at least 94.9%.
_NEGLIGIBLE = 0.1


@dataclass(frozen=True)
class Recentring:
    """This is what is added to the scores at x, in the `coordinates` of a likelihood.

    It is zero unless the model has time lags and fixed effects. During the search its
    traces come from a few coarse probes. `coarse_error` is the accurate traces less the
    coarse ones, where that was last measured.
    """

    coordinates: Coordinates
    x: Array
    # Whether to leave out the response within a period, as the robust scores remove it.
    past_only: bool
    # This is None if there is nothing to add.
    responses: Responses | None
    coarse_error: float | Array = 0.0

    @classmethod
    def of(cls, coordinates: Coordinates, *, past_only: bool) -> "Recentring":
        """Return the recentring at the origin of the coordinates."""
        likelihood, start = coordinates.likelihood, coordinates.start
        data, equations = likelihood.data, likelihood.equations
        x = coordinates.origin
        if not data.lags_meet_effects:
            return cls(coordinates, x, past_only, None)
        through_w = np.zeros((len(data.ws), data.n_time_lagged_z))
        if data.n_time_lagged_z and equations.h:
            eta = equations.residuals(likelihood.rows(start.spillover), start.inner).eta
            through_w = slopes_through_w(data, eta * equations.scale)
        responses = Responses(likelihood, coordinates.in_user_units(x), through_w)
        return cls(coordinates, x, past_only, responses)

    def at(self, x: Array) -> "Recentring":
        """Return the recentring at another x, with the same `coarse_error`."""
        if self.responses is None:
            return replace(self, x=x)
        responses = self.responses.at(self.coordinates.in_user_units(x))
        return replace(self, x=x, responses=responses)

    @property
    def coarse_suffices(self) -> bool:
        """Return whether the coarse traces are already as accurate as any."""
        data = self.coordinates.likelihood.data
        return (
            self.responses is None or data.coarse_probes is data.dynamic_effect_traces.v
        )

    def _coarse_traces(self, responses: Responses) -> Array:
        """Return the traces from the coarse probes, in the user's units."""
        probes = responses.data.coarse_probes
        return responses.traces(probes, past_only=self.past_only)

    @cached_property
    def by_error(self) -> Array:
        """Return the traces, 1 + h by p, with a row for xi and one for each eta."""
        if self.responses is None:
            return np.zeros((1 + self.coordinates.likelihood.equations.h, len(self.x)))
        traces = self._coarse_traces(self.responses) + self.coarse_error
        return np.asarray(traces @ self.coordinates.to_user)

    @property
    def total(self) -> Array:
        """Return what is added to each of the p scores."""
        return np.asarray(self.by_error.sum(axis=0))

    def measured(self) -> "Recentring":
        """Return the recentring with `coarse_error` measured at this x."""
        if self.responses is None or self.coarse_suffices:
            return self
        data = self.responses.data
        v = data.dynamic_effect_traces.v
        if data.n_time_lagged_z and data.dynamic_effect_traces.is_large:
            # Each probe runs through two equations, so only a quarter of them are used.
            # That leaves an error of about 0.05 standard errors.
            v = data.dynamic_effect_traces.some_probes(max(v.shape[1] // 4, 16))
        width = max(thresholds().block_entries // 2 // len(v), 4)
        coarse_error = -self._coarse_traces(self.responses)
        for start in range(0, v.shape[1], width):
            block = np.ascontiguousarray(v[:, start : start + width])
            coarse_error += self.responses.traces(block, past_only=self.past_only)
        return replace(self, coarse_error=coarse_error)

    @cached_property
    def jacobian(self) -> Array:
        """Return the p by p Jacobian of `total`, by forward differences."""
        responses, to_user = self.responses, self.coordinates.to_user
        jacobian = np.zeros(to_user.shape)
        if responses is None:
            return jacobian
        here = self._coarse_traces(responses).sum(axis=0)
        # A small share of each parameter's standard error, given all the others.
        from_user = np.linalg.inv(to_user)
        hessian = from_user.T @ self.coordinates.start.hessian @ from_user
        # A user's psi is differentiated numerically, so its traces have fewer digits.
        share = (
            1e-2 if isinstance(self.coordinates.likelihood.model, CustomPsi) else 1e-5
        )
        share = 0.1 if responses.data.dynamic_effect_traces.is_large else share
        for place in responses.places:
            step = share / np.sqrt(abs(hessian[place, place]))
            values = responses.values.copy()
            values[place] += step
            there = self._coarse_traces(responses.at(values)).sum(axis=0)
            jacobian[:, place] = (there - here) / step
        return np.asarray(to_user.T @ jacobian @ to_user)

    def traces_twice(self) -> Array:
        """Return tr(P F_p Q F_q), p by p, summed over the pairs of errors."""
        responses, to_user = self.responses, self.coordinates.to_user
        assert responses is not None
        twice = responses.traces_twice(responses.data.coarse_probes)
        return np.asarray(to_user.T @ twice @ to_user)


@dataclass(frozen=True)
class FilterRecentring(Recentring):
    """This is what a static model with lambda and fixed effects adds to theta's scores.

    With B = I - lambda M and G = D_p S^-1, the score's quadratic form has the mean
    tr(Q B G B^-1). The log-determinant subtracts tr(Q G), which leaves the mean

        -tr(P (B G B^-1 - G))

    That is zero if M is W, or with unit and period effects in a balanced panel whose M
    is fixed and whose weights are row-standardised. It can be large with the effects of
    groups in which the rows of W have unequal sums.
    """

    def _forms(self, x: Array, *, filtered: bool = True) -> Feedback:
        """Return the matrices B G B^-1 at x or, if not `filtered`, the matrices G."""
        inner, theta, _ = self.coordinates.split(x)
        likelihood = self.coordinates.likelihood
        lam = float(inner[likelihood.equations.lam].sum())
        return Feedback(likelihood.spillover(theta), lam * filtered)

    def traces(self, v: Array) -> Array:
        """Return `by_error` from these columns of V, or from probes of them."""
        equations = self.coordinates.likelihood.equations
        traces = np.zeros((1 + equations.h, len(self.x)))
        exact, used = (self._forms(self.x, filtered=f)(v) for f in (True, False))
        traces[0, equations.size :] = np.tensordot(np.subtract(exact, used), v)
        return traces

    @cached_property
    def by_error(self) -> Array:
        return self.traces(self.coordinates.likelihood.data.effect_traces.v)

    @property
    def places(self) -> Array:
        """Return the positions of theta and then of lambda."""
        equations = self.coordinates.likelihood.equations
        return np.r_[equations.size : len(self.x), equations.lam]

    @cached_property
    def jacobian(self) -> Array:
        jacobian = np.zeros((len(self.x),) * 2)
        # Each step is a small share of a standard error, given the other parameters.
        steps = np.diag(1e-2 / np.sqrt(abs(self.coordinates.start.hessian.diagonal())))
        for place in self.places:
            change = self.at(self.x + steps[place]).total - self.total
            jacobian[:, place] = change / steps[place, place]
        return jacobian

    def traces_twice(self) -> Array:
        data = self.coordinates.likelihood.data
        forms, v = self._forms(self.x).with_lambda, data.coarse_probes
        twice = np.zeros((len(self.x),) * 2)
        for place, image in zip(self.places, forms(v), strict=True):
            twice[self.places, place] = [
                np.vdot(v, a) for a in forms(data.within(image))
            ]
        return twice


def needed_recentring(
    likelihood: NormalLikelihood, at: Evaluation
) -> Recentring | None:
    """Return what must be added to the scores, or None if the peak `at` will do."""
    data = likelihood.data
    if data.lags_meet_effects:
        return Recentring.of(Coordinates(likelihood, at), past_only=False)
    v = data.effect_traces.v
    if not (at.lam and at.converged and v.size and at.spillover.spectral_radius < 1):
        return None
    # Nothing is missing if M commutes with S on the effects, as one vector can show.
    v = v @ np.random.default_rng(0).normal(size=(v.shape[1], 1))
    m_last = np.array([data.m.lag(lag) for lag in at.spillover.slopes(v)])
    m_first = at.spillover.slopes(data.m.lag(v))
    if np.linalg.norm(m_last - m_first) <= 1e-8 * np.linalg.norm(m_last):
        return None
    coordinates = Coordinates(likelihood, at)
    added = FilterRecentring(coordinates, coordinates.origin, False, None)

    def matters(total: Array) -> bool:
        return bool(total @ bread(at.hessian) @ total > _NEGLIGIBLE**2)

    # A few probes rule out most fits, which then do not pay for the exact traces.
    probes = data.effect_traces.some_probes(max(50_000 // data.n, 8))
    return added if matters(added.traces(probes)[0]) and matters(added.total) else None


@dataclass(frozen=True, kw_only=True)
class RecentredScores(CorrectedScores):
    """These are the likelihood's scores plus the recentring, under equal variances."""

    recentring: Recentring
    logdets: LogDeterminants
    # The distance from the root at which the search stops, in standard errors.
    tolerance: float

    @property
    def coarse_suffices(self) -> bool:
        return self.recentring.coarse_suffices

    @property
    def correction(self) -> Array:
        return self.recentring.total

    @property
    def correction_jacobian(self) -> Array:
        return self.recentring.jacobian

    def moved(self, x: Array) -> Self | None:
        at = self.recentring.coordinates.evaluate(x, self.logdets)
        if at is None:
            return None
        return replace(self, x=x, at=at, recentring=self.recentring.at(x))

    def measured(self, vm: Array) -> Self:
        # The log-determinants may have been refined since the last evaluation.
        at = self.recentring.coordinates.evaluate(self.x, self.logdets)
        assert at is not None
        return replace(self, at=at, recentring=self.recentring.measured())

    def refined(self, distance: float) -> tuple[Self, bool]:
        logdets, is_final = Solution(self.at, self.logdets, self.converged).refined()
        # The measured error changes by about 1 / sqrt(n) of the distance moved.
        drift = 0.0 if self.coarse_suffices else distance / np.sqrt(len(self.at.xi))
        return replace(self, logdets=logdets), is_final and drift < 30 * self.tolerance

    @property
    def jacobian(self) -> Array:
        """Return the p by p Jacobian of the corrected scores."""
        return self.at.hessian + self.correction_jacobian

    def variance(self) -> Array:
        """Return the p by p variance of the corrected scores.

        It is not minus their Jacobian, least of all in short panels: it has
        tr(Q F_p Q F_q) where the Jacobian has tr(Q F_p F_q).
        """
        added = self.recentring
        likelihood = added.coordinates.likelihood
        variance = -self.at.hessian
        if likelihood.data.covariance.is_qml:
            probed = self.logdets.accuracy.probes > 0
            variance = quasi_score_variance(likelihood, self.at, probed, added.by_error)
        return variance - added.jacobian - added.traces_twice().T


def recentred_root(recentring: Recentring, peak: Solution) -> RecentredScores:
    """Search for the root of the recentred scores, from the uncorrected peak."""
    n = len(peak.at.xi)
    tolerance = 1e-6 if n <= 2_000 else 3e-4 if thresholds().is_small(n) else 0.01
    start = RecentredScores(
        x=recentring.x,
        at=peak.at,
        recentring=recentring,
        logdets=peak.logdets,
        tolerance=tolerance,
    )
    vm = bread(peak.at.hessian)
    root = start.root(np.zeros(vm.shape), vm, tolerance, coarse_tolerance=0.3)
    return replace(root, at=root.at.completed(root.logdets))
