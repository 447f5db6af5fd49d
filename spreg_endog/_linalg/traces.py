"""Traces without an n x n array: by columns of the identity, or by seeded probes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Array
from .._progress.line import report
from .cost import Cost
from .limits import warn_if_long
from .operator import Operator

SEED = 20_150_201
# An approximation may move a result by this many standard errors...
TOLERANCE = 0.02
# ...and is accepted when this many of its own standard errors stay within that.
CONFIDENCE = 3.5


def probe_count(w: Operator, exact: bool) -> int:
    """Probes that give a trace to about 0.1%; 0 where the identity is used."""
    count = max(2, -(-thresholds().exact_entries // (2 * w.n)))
    few = w.n <= count or (w.n <= 2 * count and w.cost.by_lu)
    if exact and not few:
        # A few solves a column, of about twenty products each.
        seconds = 50 * w.n * w.cost.lag
        warn_if_long(seconds, "Each exact trace", "The default takes it by probes.")
    return 0 if exact or few else count


def signs(rng: np.random.Generator, n: int, count: int) -> Array:
    return rng.integers(0, 2, (n, count), dtype=np.int8) * 2.0 - 1.0


def trace_blocks(n: int, probes: int) -> Iterator[Array]:
    """Thin blocks V such that the sum of tr(V'AV) is, or estimates, tr A."""
    width = int(np.clip(thresholds().block_entries // n, 1, 64))
    rng = np.random.default_rng(SEED)
    for start in range(0, probes or n, width):
        count = min(width, (probes or n) - start)
        yield (
            signs(rng, n, count) / probes**0.5 if probes else np.eye(n, count, -start)
        )


@dataclass(frozen=True)
class Accuracy:
    """Of log-determinants by probes; all zero for exact ones."""

    probes: int = 0
    # How far they may move the estimates, in standard errors.
    bound: float = 0.0
    # The standard deviation that they add to the log-likelihood, at most.
    noise: float = 0.0

    @classmethod
    def of(cls, probes: Any) -> "Accuracy":  # OLD NAME
        return probes.accuracy

    @property
    def mode(self) -> str:
        """The path on which later work must stay."""
        return "approx" if self.probes else "exact"

    def __add__(self, other: "Accuracy") -> "Accuracy":
        return Accuracy(
            max(self.probes, other.probes),
            max(self.bound, other.bound),
            self.noise + other.noise,
        )


def affordable_probes(cost: Cost, seconds_each: float) -> float:
    """Return how many probes fit in the time that an approximation may take."""
    return float(np.clip(cost.patience / seconds_each, 16, thresholds().most_probes))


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
        self.most = most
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
        if self.is_accurate or self.count >= min(self.most, thresholds().most_probes):
            return False
        if self.count:
            total = min(self.needed, self.most)
            report("estimating traces", self.count / total, total * self._seconds_each)
        return True
