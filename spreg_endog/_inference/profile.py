"""Likelihood-ratio intervals: walk along the profile until it has fallen far enough.

Each step maximises the likelihood with one coefficient held. The log-determinants
are the fit's own, extended cheaply, and are made exact again only at the two ends.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import special

from .._base.typing import Array
from .._data.data import Data, join
from .._estimators.control.coordinates import Coordinates, OneRho
from .._estimators.control.likelihood import Likelihood, Profile
from .._estimators.control.many_psi import (
    Anchored,
    StandIn,
    exact_determinant,
    probed_determinant,
)
from .._estimators.control.terms import Control, ControlEstimate
from .._estimators.estimate import Determinant, Estimate, Summit
from .._estimators.newton import Point, maximise
from .._estimators.psi import ConstantPsi
from .._linalg.operator import Operator
from .wald import NotApplicableError

# An end this many standard errors away is taken as infinite.
_FAR = 1e3


class _ManyPsi:
    """The stand-in, corrected to the value and gradient at one psi."""

    def __init__(
        self,
        w: Operator,
        at: Profile,
        known: Determinant | None,
        vm: Array,
        mode: str,
    ) -> None:
        self.w, self.vm, self.mode = w, vm, mode
        self.rough = StandIn(w, 1.3 * float(np.sqrt(np.mean(at.psi**2))), None)
        if known is None or known.diagonal is None:
            known = self._measure(at.psi, at.psi_jacobian)
        self.anchor = Anchored(self.rough, at.psi, at.psi_jacobian, known)

    def _measure(self, psi: float | Array, jacobian: Array) -> Determinant:
        if found := probed_determinant(self.w, psi, jacobian, self.vm, self.mode):
            return found[0]
        if (rough := self.rough(psi, jacobian)) is None:
            return exact_determinant(self.w, psi, jacobian)
        value, diagonal = self.w.logdet_and_diagonal(psi)
        return replace(rough, value=value, diagonal=diagonal)

    def __call__(self, psi: float | Array, jacobian: Array) -> Determinant | None:
        if not self.w.reach(psi) < 1:
            return None
        det = self.anchor(psi, jacobian)
        if det is None and self.mode == "exact":
            return exact_determinant(self.w, psi, jacobian)
        return det

    def confirm(self, psi: float | Array, jacobian: Array) -> bool:
        if (guess := self.anchor(psi, jacobian)) is None:
            return True
        found, allowed = self._measure(psi, jacobian), 1e-3
        if self.mode == "approx":
            # A probed value is far noisier than its slope, so the slope carries it on.
            assert found.diagonal is not None
            lost = (found.diagonal - guess.diagonal) @ (psi - self.anchor.centre) / 2
            found, allowed = replace(found, value=guess.value - lost), 2e-2
        if abs(guess.value - found.value) < allowed:
            return True
        self.anchor = Anchored(self.rough, psi, jacobian, found)
        return False


class _Profile:
    """The likelihood around one of its peaks, with one coefficient held."""

    def __init__(
        self, likelihood: Likelihood, fit: ControlEstimate, summit: Summit, place: int
    ) -> None:
        assert fit.ml is not None
        assert fit.psi_model is not None
        data, equations, theta = likelihood.data, likelihood.equations, summit.theta
        self.likelihood, self.model, self.z = likelihood, fit.psi_model, data.z.values
        terms = likelihood.restart(summit.filters)
        for term, value, logdet in zip(
            terms, summit.filters, summit.logdets, strict=True
        ):
            term.anchor(value, logdet)
        at = likelihood.profile(self.model, theta, self.z)
        known = fit.ml.determinant if summit is fit.ml.summits[0] else None
        self.logdet: OneRho | _ManyPsi
        if isinstance(self.model, ConstantPsi):
            self.logdet = OneRho(likelihood, float(at.psi), known, likelihood.logdet)
        else:
            vm = fit.ml.hessian_vm[fit.blocks.psi, fit.blocks.psi]
            self.logdet = _ManyPsi(data.w, at, known, vm, likelihood.logdet)
        self.coordinates = Coordinates(likelihood, self.model, at)
        self.origin, row = (
            self.coordinates.origin,
            equations.reported(len(theta))[place],
        )
        self.centre = float(self.coordinates.in_user_units(self.origin)[row])
        self.row = self.coordinates.chain[row]
        top = self._point(self.origin)
        assert top is not None
        # One coordinate is given up to the constraint; `free` spans the rest.
        pivot = np.argmax(
            np.abs(self.row) / np.sqrt(np.abs(top.hessian.diagonal()) + 1e-300)
        )
        self.top, self.along = top, np.eye(len(self.row))[pivot] / self.row[pivot]
        self.free = np.delete(
            np.eye(len(self.row)) - np.outer(self.along, self.row), pivot, 1
        )

    def _point(self, x: Array) -> Point | None:
        return self.coordinates.point(x, self.logdet)

    def held(self, near: Point, value: float) -> Point | None:
        """The maximum with the coefficient at `value`, from a maximum near it."""
        free, step = self.free, value - self.centre - self.row @ (near.x - self.origin)
        bend = free.T @ near.hessian
        scale = np.sqrt(np.abs((bend @ free).diagonal()))[:, None] + 1e-300
        follow = np.linalg.lstsq(
            bend @ free / scale / scale.T, bend @ self.along[:, None] / scale, None
        )[0]
        for direction in (self.along - free @ (follow / scale)[:, 0], self.along):
            start = near.x + step * direction

            def objective(y: Array, start: Array = start) -> Point | None:
                if (full := self._point(start + free @ y)) is None:
                    return None
                return Point(
                    y,
                    full.value,
                    free.T @ full.gradient,
                    free.T @ full.hessian @ free,
                    full,
                )

            with suppress(ValueError), np.errstate(all="ignore"):
                return maximise(objective, np.zeros(free.shape[1]), 3e-3, 50)[0].extra
        return None

    def _confirmed(self, point: Point) -> bool:
        at, likelihood = point.extra[0], self.likelihood
        values = point.x[likelihood.equations.filters]
        checks = [t.confirm(v) for t, v in zip(likelihood.filters, values, strict=True)]
        return self.logdet.confirm(at.psi, at.psi_jacobian) and all(checks)

    def end(self, step: float, drop: float) -> float:
        """Where the profile has fallen by `drop`. `step` is a first guess."""
        target, near, height = np.sqrt(2 * drop), self.top, self.top.value
        # In multiples of the step: where it was last above the floor, and first below.
        low, high, at = 0.0, np.inf, 1.0
        for _ in range(100):
            guess, point = np.nan, self.held(near, self.centre + at * step)
            root = (
                np.inf if point is None else np.sqrt(max(2 * (height - point.value), 0))
            )
            ended = abs(root - target) < 2e-4 or high - low < 1e-6 * at
            if ended or (root < target and at > _FAR):
                if self._confirmed(point or near):
                    return self.centre + at * step if ended else np.inf * step
                near, low, high = point or near, 0.0, np.inf
                continue
            if point is not None:
                near = point if root < 1.5 * target else near
                # The signed root of the likelihood ratio is nearly linear.
                slope = -(point.gradient @ self.along) * step
                guess = at + (target - root) * root / slope if slope > 0 else np.nan
            low, high = (at, high) if root < target else (low, at)
            if not low < guess < min(high, 3 * at):
                guess = 3 * at if high == np.inf else (low + high) / 2
            at = guess
        return self.centre + at * step


def profile_interval(
    data: Data, fit: Estimate, place: int, level: float
) -> tuple[float, float]:
    """The narrowest interval around every value that a likelihood ratio accepts."""
    if fit.ml is None or not isinstance(fit, ControlEstimate):
        raise NotApplicableError(
            "A profile needs a likelihood. For IV, use anderson_rubin_set()."
        )
    if fit.ml.logll is None or (
        data.absorbed and not isinstance(fit.psi_model, ConstantPsi)
    ):
        raise NotApplicableError(
            "With fixed effects beside time lags or a varying psi, the fit solves a "
            "corrected score and has no profile. Use bootstrap()."
        )
    if not fit.converged:
        raise ValueError("The fit did not converge, so it has no peak to profile from.")
    regressors, equation, control = data.regressors, None, Control(0)
    if fit.ml.joint and fit.stage is not None:
        equation, control = fit.stage.equation, fit.control
    elif fit.stage is not None:
        regressors = join([regressors, fit.control.columns(fit.stage.equation)])
    likelihood = Likelihood(data, regressors, equation, control, fit.ml.accuracy.mode)
    # What the sandwich or the copula's ranks add to the variance scales the ratio.
    plain, full = fit.ml.hessian_vm[place, place], fit.vm[place, place]
    drop = special.chdtri(1, 1 - level) / 2 * (full / plain if plain > 0 else 1.0)
    ends = []
    for summit in fit.ml.summits:
        if summit.logll > (floor := fit.ml.logll - drop):
            for side in (-1, 1):
                profile = _Profile(likelihood, fit, summit, place)
                step = np.sqrt(2 * (summit.logll - floor) * plain)
                if np.isnan(step):
                    # The likelihood is flat here, so its curvature says nothing.
                    step = 0.5 * abs(profile.centre) + 1e-3
                ends.append(profile.end(side * step, summit.logll - floor))
    if np.isinf(ends).any() and place < fit.blocks.psi.start:
        # Such a profile has one limit in both directions, so the set is two rays.
        return -np.inf, np.inf
    return float(min(ends)), float(max(ends))
