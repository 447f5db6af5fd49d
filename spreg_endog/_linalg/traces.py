"""This module holds what all stochastic trace estimates share.

A probe is a vector v of independent random signs, so that the mean of v'Av is tr A
(Hutchinson 1990). The probes are seeded, and a fit gives the same numbers every time.
For a small problem the columns of the identity take their place, which is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Array
from .._progress.line import report
from .cost import Cost
from .limits import warn_if_long
from .operator import Operator

SEED = 20_150_201
# An approximation may move a result by this many of the result's standard errors.
TOLERANCE = 0.02
# Its bound is this many standard deviations of the probes' noise.
CONFIDENCE = 3.5


def probe_count(w: Operator, exact: bool) -> int:
    """Return how many probes give a trace to about 0.1%, or 0 if it is to be exact."""
    count = max(2, -(-thresholds().exact_entries // (2 * w.n)))
    few = w.n <= count or (w.n <= 2 * count and w.cost.by_lu)
    if exact and not few:
        # Each column takes a few solves, of about twenty products each.
        seconds = 50 * w.n * w.cost.lag
        warn_if_long(
            seconds, "Each exact trace", "The default uses stochastic trace estimation."
        )
    return 0 if exact or few else count


def signs(rng: np.random.Generator, n: int, count: int) -> Array:
    """Return `count` probes, as an n x count array of random signs."""
    return rng.integers(0, 2, (n, count), dtype=np.int8) * 2.0 - 1.0


def trace_blocks(n: int, probes: int) -> Iterator[Array]:
    """Yield thin blocks V such that the sum of tr(V'AV) estimates tr A.

    If `probes` is zero they are the columns of the identity, and the sum is exact.
    """
    width = int(np.clip(thresholds().block_entries // n, 1, 64))
    rng = np.random.default_rng(SEED)
    for start in range(0, probes or n, width):
        count = min(width, (probes or n) - start)
        yield (
            signs(rng, n, count) / probes**0.5 if probes else np.eye(n, count, -start)
        )


@dataclass(frozen=True)
class Accuracy:
    """This record describes the error that probes leave. It is zero without probes.

    Adding two records gives the accuracy of a likelihood that has both estimates.
    """

    probes: int = 0
    # They may move the estimates by this many standard errors.
    bound: float = 0.0
    # They add noise of at most this standard deviation to the log-likelihood.
    noise: float = 0.0

    @property
    def mode(self) -> str:
        """Return "approx" or "exact", the path on which later work must stay."""
        return "approx" if self.probes else "exact"

    def __add__(self, other: "Accuracy") -> "Accuracy":
        return Accuracy(
            max(self.probes, other.probes),
            max(self.bound, other.bound),
            self.noise + other.noise,
        )


def affordable_probes(cost: Cost, seconds_each: float) -> float:
    """Return how many probes fit in the time that an approximation may take."""
    return float(np.clip(cost.time_limit / seconds_each, 16, thresholds().most_probes))


class ProbingLoop:
    """This loop decides when a stochastic estimate has enough probes.

    Every adaptive estimate has this form::

        loop = ProbingLoop(tolerance, most=most)
        while loop.continues():
            ...  # Add a block of probes.
            loop.record(probes_in_block, bound)

    The bound is on the error of the estimate so far, in the units of the `tolerance`.
    The loop ends when `least` probes have been used and the bound is within the
    tolerance, or when `most` have been used. It also shows the progress.
    """

    def __init__(
        self, tolerance: float = TOLERANCE, *, least: int = 1, most: float = np.inf
    ) -> None:
        self.tolerance = tolerance
        self.least = least
        self.most = min(most, thresholds().most_probes)
        self.count = 0
        self.bound = np.inf
        self._seconds_each = 0.0

    def record(self, probes: int, bound: float) -> None:
        """Count some more probes, and note the bound that all of them have reached."""
        self.count += probes
        self.bound = bound

    def limit_time(self, cost: Cost, seconds_each: float) -> None:
        """Set `most` from the predicted time of one probe."""
        self.most = affordable_probes(cost, seconds_each)
        self._seconds_each = seconds_each

    @property
    def is_accurate(self) -> bool:
        """Return whether more probes are needless. They would not mend a NaN bound."""
        return self.count >= self.least and not self.bound > self.tolerance

    @property
    def needed(self) -> float:
        """Predict the number of probes, since the bound falls as 1 / sqrt(count)."""
        return max(self.least, self.count * (self.bound / self.tolerance) ** 2)

    @property
    def accuracy(self) -> Accuracy:
        """Return the number of probes and the bound that they have reached."""
        return Accuracy(self.count, self.bound)

    def continues(self) -> bool:
        """Return whether to add another block of probes, and show the progress."""
        if self.is_accurate or self.count >= self.most:
            return False
        if self.count:
            total = min(self.needed, self.most)
            report("estimating traces", self.count / total, total * self._seconds_each)
        return True
