"""This module finds likelihood-ratio intervals, by following the profile likelihood.

Each step maximises the likelihood with one coefficient held, until it has fallen by
half the critical value. The log-determinants are the fit's own, extended by a cheap
approximation. They are computed accurately again only at the two ends.
"""

from contextlib import suppress

import numpy as np
from scipy import special

from .._base.notes import warn
from .._base.typing import Array
from .._data.data import Data, join
from .._estimators.estimate import Estimate, LocalMaximum
from .._estimators.likelihood.coordinates import Coordinates
from .._estimators.likelihood.determinants import (
    NO_LAG,
    Filters,
    LogDeterminants,
    OfW,
    OneRho,
)
from .._estimators.likelihood.function import Evaluation, NormalLikelihood
from .._estimators.likelihood.many_psi import AroundPeak
from .._estimators.likelihood.several_rho import SeveralRho
from .._estimators.solver import Point, maximise
from .._estimators.z_equation import Control
from .._hypotheses.wald import NotApplicableError
from ..exceptions import StabilityWarning

# An end this many standard errors away is taken as infinite.
_FAR = 1e3


def _logdets_at(
    likelihood: NormalLikelihood, fit: Estimate, peak: LocalMaximum
) -> LogDeterminants:
    """Return log-determinants that are accurate around this peak of the likelihood.

    At the highest peak the fit has computed them already.
    """
    assert fit.ml is not None
    data = likelihood.data
    mode = fit.ml.accuracy.mode
    spillover = likelihood.spillover(peak.theta)
    known = fit.ml.determinant if peak is fit.ml.maxima[0] else None
    vm = fit.ml.hessian_vm[fit.blocks.psi, fit.blocks.psi]
    of_w: OfW
    if fit.psi_model is None:
        of_w = NO_LAG
    elif fit.psi_varies:
        of_w = AroundPeak.at(spillover, known, vm, mode)
    elif data.further_w and known is not None:
        of_w = SeveralRho(spillover, known, mode, fit.ml.accuracy)
    elif data.further_w:
        of_w = SeveralRho.measured_at(spillover, vm, mode)
    else:
        rho = float(peak.theta[0])
        rough = OneRho.near(data, max(abs(rho), 0.7 / data.w.spectrum.bound), mode)
        derivatives = None if known is None else known.derivatives
        of_w = OneRho(rough.term.anchored(rho, derivatives))
    filters = Filters.rough(data, len(peak.filters), mode)
    return LogDeterminants(of_w, filters.anchored(peak.filters, peak.logdets))


class _ProfileLikelihood:
    """This is the likelihood around one of its peaks, with one coefficient held."""

    def __init__(
        self,
        likelihood: NormalLikelihood,
        fit: Estimate,
        peak: LocalMaximum,
        place: int,
    ) -> None:
        self.logdets_at_peak = _logdets_at(likelihood, fit, peak)
        at = likelihood.profile(peak.theta, self.logdets_at_peak, peak.filters)
        assert at is not None
        self.top = at.in_all()
        self.coordinates = Coordinates(likelihood, at)
        row = likelihood.equations.reported(len(peak.theta))[place]
        self.estimate = float(self.coordinates.in_user_units(self.top.x)[row])
        # The coefficient is linear in the coordinates, with these weights.
        self.weights = self.coordinates.to_user[row]
        # The constraint fixes one coordinate, and `free` is a basis of the others.
        precision = np.sqrt(np.abs(self.top.hessian.diagonal()) + 1e-300)
        pivot = np.argmax(np.abs(self.weights) / precision)
        identity = np.eye(len(self.weights))
        self.along = identity[pivot] / self.weights[pivot]
        self.free = np.delete(identity - np.outer(self.along, self.weights), pivot, 1)

    def held(
        self, near: Point[Evaluation], value: float, logdets: LogDeterminants
    ) -> Point[Evaluation] | None:
        """Return the maximum with the coefficient at `value`, or None if there is none.

        The search starts from the maximum `near`, which holds it at a nearby value.
        """
        free = self.free
        step = value - self.estimate - self.weights @ (near.x - self.top.x)
        # To first order, the free parameters follow the held one like this.
        rows = free.T @ near.hessian
        scale = np.sqrt(np.abs((rows @ free).diagonal())) + 1e-300
        scaled = rows @ free / np.outer(scale, scale)
        follow = np.linalg.lstsq(scaled, rows @ self.along / scale, None)[0] / scale
        for direction in (self.along - free @ follow, self.along):
            with suppress(ValueError), np.errstate(all="ignore"):
                return self._best_from(near.x + step * direction, logdets)
        return None

    def _best_from(self, start: Array, logdets: LogDeterminants) -> Point[Evaluation]:
        """Maximise the likelihood over the free coordinates, from this start."""
        free = self.free

        def objective(move: Array) -> Point[Point[Evaluation]] | None:
            at = self.coordinates.evaluate(start + free @ move, logdets)
            if at is None:
                return None
            full = at.in_all()
            hessian = free.T @ full.hessian @ free
            return Point(move, full.value, free.T @ full.gradient, hessian, full)

        return maximise(objective, np.zeros(free.shape[1]), 3e-3, 50)[0].details

    def end(self, step: float, drop: float) -> tuple[float, bool]:
        """Return where the profile has fallen by `drop`, and whether it was cut short.

        `step` is a first guess of the signed distance. The profile is cut short if it
        stops being defined before it has fallen that far.
        """
        logdets = self.logdets_at_peak
        near = self.top
        # The root of the likelihood ratio is nearly linear in the coefficient.
        target = np.sqrt(2 * drop)
        # These multiples of the step bracket the end.
        low, high = 0.0, np.inf
        multiple = 1.0
        undefined_at = np.nan
        for _ in range(100):
            point = self.held(near, self.estimate + multiple * step, logdets)
            if point is None:
                root, undefined_at = np.inf, multiple
            else:
                root = np.sqrt(max(2 * (self.top.value - point.value), 0))
            ended = abs(root - target) < 2e-4 or high - low < 1e-6 * multiple
            if ended or (root < target and multiple > _FAR):
                near = point or near
                at = near.details
                logdets, holds = logdets.confirmed(at.spillover, at.filters)
                if holds:
                    is_cut = undefined_at - low < 2e-6 * multiple
                    end = self.estimate + multiple * step if ended else np.inf * step
                    return end, is_cut and ended
                low, high, undefined_at = 0.0, np.inf, np.nan
                continue
            guess = np.nan
            if point is not None:
                near = point if root < 1.5 * target else near
                fall = -(point.gradient @ self.along) * step
                if fall > 0:
                    guess = multiple + (target - root) * root / fall
            low, high = (multiple, high) if root < target else (low, multiple)
            if not low < guess < min(high, 3 * multiple):
                guess = 3 * multiple if high == np.inf else (low + high) / 2
            multiple = guess
        # Each new log-determinant only brought the search closer to the edge.
        return self.estimate + float(self.weights @ (near.x - self.top.x)), True


def likelihood_of(data: Data, fit: Estimate) -> NormalLikelihood:
    """Return the function that this fit maximised, with at most one rho a matrix."""
    assert fit.ml is not None
    regressors, equation, control = data.regressors, None, Control(0)
    if fit.stage is not None and fit.control is not None:
        if fit.ml.joint:
            equation, control = fit.stage.equation, fit.control
        else:
            regressors = join([regressors, fit.control.columns(fit.stage.equation)])
    lag_y = fit.psi_model is not None
    return NormalLikelihood(data, regressors, equation, control, lag_y=lag_y)


def profile_interval(
    data: Data, fit: Estimate, place: int, level: float
) -> tuple[float, float]:
    """Return the shortest interval around all that the likelihood ratio accepts."""
    if fit.ml is None:
        raise NotApplicableError(
            "A profile needs a likelihood. For IV, use anderson_rubin_set()."
        )
    if fit.ml.logll is None or (data.projection.rank and fit.psi_varies):
        raise NotApplicableError(
            "This fit solves a corrected score, and so has no profile. Use "
            "anderson_rubin_set() or bootstrap()."
        )
    if not fit.converged:
        raise ValueError("The fit did not converge, so it has no peak to profile from.")
    likelihood = likelihood_of(data, fit).with_psi(fit.psi_model, data.z.values)
    # What the sandwich or the copula's ranks add to the variance scales the ratio.
    by_hessian = fit.ml.hessian_vm[place, place]
    scale = fit.vm[place, place] / by_hessian if by_hessian > 0 else 1.0
    floor = fit.ml.logll - special.chdtri(1, 1 - level) / 2 * scale
    ends: dict[float, bool] = {}
    for peak in fit.ml.maxima:
        drop = peak.logll - floor
        if drop <= 0:
            continue
        profile = _ProfileLikelihood(likelihood, fit, peak, place)
        step = np.sqrt(2 * drop * by_hessian)
        if np.isnan(step):
            # The likelihood is flat here, so its curvature says nothing.
            step = 0.5 * abs(profile.estimate) + 1e-3
        ends.update(profile.end(side * step, drop) for side in (-1, 1))
    if np.isinf(list(ends)).any() and place < fit.blocks.psi.start:
        # Such a profile has one limit in both directions, so the set is two rays.
        return -np.inf, np.inf
    for side, end in (("lower", min(ends)), ("upper", max(ends))):
        text = (
            f"The interval is cut at its {side} end, {end:.4g}. The likelihood ratio "
            "does not reject that value, but the profile cannot be followed further, "
            "as happens at the edge of the stable range."
        )
        warn([(StabilityWarning, text)] if ends[end] else [])
    return float(min(ends)), float(max(ends))
