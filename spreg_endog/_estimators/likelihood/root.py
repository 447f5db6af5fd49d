"""This module finds the root of a likelihood's scores after they have been corrected.

Where the mean of the scores is not zero at the true parameters, a correction is added:

    corrected scores(x) = gradient of the log-likelihood(x) + correction(x)

recentred.py and robust.py each supply one, with its Jacobian and the scores' variance.
An accurate correction is costly, so the search uses a coarse one. It then measures the
coarse one's error where it has ended, holds that error fixed, and goes on.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..solver import bread
from .function import Evaluation

_MOST_STEPS = 40
_MOST_MEASUREMENTS = 40


@dataclass(frozen=True, kw_only=True)
class CorrectedScores(ABC):
    """These are the corrected scores at one value x of all the p parameters."""

    x: Array
    at: Evaluation
    # Whether the search that ended here found a root.
    converged: bool = False

    @property
    @abstractmethod
    def coarse_suffices(self) -> bool:
        """Return whether the coarse correction is already exact."""

    @property
    @abstractmethod
    def correction(self) -> Array:
        """Return what is added to the gradient, with shape (p,)."""

    @property
    @abstractmethod
    def correction_jacobian(self) -> Array:
        """Return the p by p Jacobian of the coarse correction."""

    @abstractmethod
    def moved(self, x: Array) -> Self | None:
        """Return the scores at another x, or None if that is not stable."""

    @abstractmethod
    def measured(self, vm: Array) -> Self:
        """Return the scores with the coarse correction's error measured here.

        `vm` is a rough covariance of the parameters, which sets the accuracy.
        """

    @abstractmethod
    def refined(self, distance: float) -> tuple[Self, bool]:
        """Return the scores to go on with, and whether this root is accurate enough.

        `distance` is how many standard errors x has moved since the last measurement.
        """

    @cached_property
    def values(self) -> Array:
        """Return the corrected scores, with shape (p,)."""
        return self.at.in_all().gradient + self.correction

    def distance(self, vm: Array) -> float:
        """Return sqrt(g' vm g): about how many standard errors away the root is."""
        return float(np.sqrt(abs(self.values @ vm @ self.values)))

    def root(
        self, slopes: Array, vm: Array, tolerance: float, coarse_tolerance: float
    ) -> Self:
        """Search for the root from here, and return the scores where the search ends.

        `slopes` is a first guess at the correction's Jacobian, and `vm` is a rough
        covariance of the parameters. The tolerances are in standard errors.
        """
        scores = self
        if not self.coarse_suffices:
            scores, slopes = scores._newton(slopes, vm, coarse_tolerance)
            scores = scores.refined(np.inf)[0]
        for _ in range(min(_MOST_MEASUREMENTS, thresholds().most_rounds)):
            start = scores.measured(vm)
            scores, slopes = start._newton(slopes, vm, tolerance)
            step = scores.x - start.x
            scores, is_final = scores.refined(abs(step @ self.at.hessian @ step) ** 0.5)
            if is_final or not scores.converged:
                break
        return scores

    def _newton(self, slopes: Array, vm: Array, tolerance: float) -> tuple[Self, Array]:
        """Take Newton steps, and return their end with the latest `slopes`.

        Each step must shorten the scores, so where there is no root the search ends
        near the shortest scores. `slopes` follows Broyden's rule, which costs nothing.
        The true Jacobian replaces it only when a step gains next to nothing.
        """
        scores, is_renewed = self, False
        for _ in range(min(_MOST_STEPS, thresholds().most_rounds)):
            distance = scores.distance(vm)
            if distance < tolerance:
                break
            full_step = bread(scores.at.hessian + slopes) @ scores.values
            trials = map(scores.moved, (scores.x + full_step / 2**k for k in range(8)))
            better = next((t for t in trials if t and t.distance(vm) < distance), None)
            if better is not None:
                step = better.x - scores.x
                metric = scores.at.hessian @ step
                mismatch = better.correction - scores.correction - slopes @ step
                slopes = slopes + np.outer(mismatch, metric) / (metric @ step)
                scores = better
            elif distance < 1e-3:
                # Rounding in the scores hides so small a gain.
                return replace(scores, converged=True), slopes
            has_stalled = scores.distance(vm) > 0.98 * distance
            if has_stalled and is_renewed:
                break
            if is_renewed := has_stalled:
                slopes = scores.correction_jacobian
        return replace(scores, converged=scores.distance(vm) < tolerance), slopes
