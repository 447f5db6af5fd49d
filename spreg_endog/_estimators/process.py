"""The outcome over time: S = I - sum_j rho_j W_j - gamma L - sum_j theta_j L W_j.

L shifts each unit by one period, so S is solved one period at a time.
"""

import numpy as np

from .._base.typing import Array
from .._data.data import Data
from .estimate import Estimate


class Process:
    """`coefficients` are gamma, each theta, and then each rho."""

    def __init__(self, data: Data, coefficients: Array) -> None:
        assert data.past is not None
        self.data = data
        self.past = data.past
        self.gamma = coefficients[0]
        self.theta, rho = np.split(coefficients[1:], 2)
        self._solvers = [period.solver(rho) for period in data.periods]

    def solve(self, b: Array) -> Array:
        """S^-1 b, for columns."""
        out = np.zeros(b.shape)
        # What each row hands on to its unit's next one. The last row is for none.
        handed_on = np.zeros((len(b) + 1, b.shape[1]))
        periods = zip(self.past.periods, self.data.periods, self._solvers, strict=True)
        for rows, weights, solver in periods:
            now = solver.solve(b[rows] + handed_on[self.past.previous[rows]])
            out[rows] = now
            handed_on[rows] = self.gamma * now
            for theta, w in zip(self.theta, weights.matrices, strict=True):
                handed_on[rows] += theta * w.lag(now)
        return out

    def forms(self, v: Array) -> list[Array]:
        """A S^-1 v for A = L, each L W_j, and each W_j: the coefficients' order."""
        solved = self.solve(v)
        lags = [w.lag(solved) for w in self.data.ws]
        return [*map(self.past.shift, [solved, *lags]), *lags]


def persistence(data: Data, fit: Estimate) -> float:
    """The most of a shock that survives one period. Below 1, the process is stable.

    For an eigenvalue w of W that share is |gamma + theta w| / (1 - rho w). Several
    matrices share no eigenvectors, so there it is a bound, from their norms.
    """
    gamma, *theta = fit.beta[data.time_places]
    if data.further_w:
        passed_on = abs(gamma) + data.mixture.size(np.array(theta))
        return passed_on / max(1 - data.mixture.size(fit.theta), 1e-300)

    def share(eigenvalue: float) -> float:
        passed_on = abs(gamma + theta[0] * eigenvalue)
        return float(passed_on / max(1 - fit.rho * eigenvalue, 1e-300))

    # It is largest at one end of W's spectrum. The bound often rules out the low one.
    spectrum = data.w.spectrum
    at_high_end = share(spectrum.end("LR"))
    if share(-spectrum.bound) <= at_high_end:
        return at_high_end
    return max(at_high_end, share(spectrum.end("SR")))
