"""The likelihood in all its parameters at once, for searches that move them all."""

import numpy as np

from ..._base.typing import Array
from .determinants import LogDeterminants
from .function import Evaluation, Likelihood


class Coordinates:
    """x holds the inner parameters and then theta. The user's are linear in it."""

    def __init__(self, likelihood: Likelihood, start: Evaluation) -> None:
        self.likelihood = likelihood
        self.start = start
        self.origin = np.append(start.inner, start.theta)
        self._at_origin, self.to_user = likelihood.equations.in_user_units(
            start.inner, start.theta, start.removed
        )

    def in_user_units(self, x: Array) -> Array:
        """All the parameters, for the user's columns."""
        return self._at_origin + self.to_user @ (x - self.origin)

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """The inner parameters, theta, and what is taken out of the outcome."""
        inner, theta = np.split(x, [self.likelihood.equations.size])
        # That must move linearly too.
        removed = self.start.removed.copy()
        removed[:, 0] -= removed[:, 1:] @ (theta - self.start.theta)
        return inner, theta, removed

    def evaluate(self, x: Array, logdets: LogDeterminants) -> Evaluation | None:
        return self.likelihood.evaluate(*self.split(x), logdets)
