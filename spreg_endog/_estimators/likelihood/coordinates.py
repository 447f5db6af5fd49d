"""This module treats all the parameters as one vector, for searches that move all."""

import numpy as np

from ..._base.typing import Array
from .determinants import LogDeterminants
from .function import Evaluation, NormalLikelihood


class Coordinates:
    """This class defines a vector x of all p parameters: the inner ones, then theta.

    `origin` is x at the evaluation `start`. The parameters in the user's units are a
    linear function of x, with the p by p Jacobian `to_user`.
    """

    def __init__(self, likelihood: NormalLikelihood, start: Evaluation) -> None:
        self.likelihood = likelihood
        self.start = start
        self.origin = np.append(start.inner, start.theta)
        self._at_origin, self.to_user = likelihood.equations.in_user_units(
            start.inner, start.theta, start.removed
        )

    def in_user_units(self, x: Array) -> Array:
        """Return all the parameters at x, in the user's units."""
        return self._at_origin + self.to_user @ (x - self.origin)

    def split(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the inner parameters, theta, and what is `removed` from y."""
        inner, theta = np.split(x, [self.likelihood.equations.size])
        # The removed coefficients follow theta, so that beta stays linear in x.
        removed = self.start.removed.copy()
        removed[:, 0] -= removed[:, 1:] @ (theta - self.start.theta)
        return inner, theta, removed

    def evaluate(self, x: Array, logdets: LogDeterminants) -> Evaluation | None:
        """Evaluate the likelihood at x. The result is None where it is undefined."""
        return self.likelihood.evaluate(*self.split(x), logdets)
