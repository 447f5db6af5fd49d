"""Traces without an n x n array: by columns of the identity, or by seeded probes."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial import polynomial

from .._typing import Array
from .operator import Operator

EXACT_UP_TO = 2_000
# An approximation may move a result by this many standard errors...
TOLERANCE = 0.02
# ...and is accepted when this many of its own standard errors stay within that.
CONFIDENCE = 3.5
MOST_PROBES = 20_000
_SEED = 20_150_201


def probe_count(n: int, exact: bool) -> int:
    """Probes that give a trace to about 0.1%; 0 where the identity is used."""
    return 0 if exact or n <= EXACT_UP_TO else max(2, -(-2_000_000 // n))


def _signs(rng: np.random.Generator, n: int, count: int) -> Array:
    return rng.integers(0, 2, (n, count), dtype=np.int8) * 2.0 - 1.0


def trace_blocks(n: int, probes: int) -> Iterator[Array]:
    """Thin blocks V such that the sum of tr(V'AV) is, or estimates, tr A."""
    width = int(np.clip(2_000_000 // n, 1, 64))
    rng = np.random.default_rng(_SEED)
    for start in range(0, probes or n, width):
        count = min(width, (probes or n) - start)
        yield (
            _signs(rng, n, count) / probes**0.5 if probes else np.eye(n, count, -start)
        )


def terms_for(reach: float, accuracy: float) -> int:
    """Terms of a power series that leave a relative error of `accuracy`."""
    reach = float(np.clip(reach, 0.2, 0.999))
    return max(8, int(np.log(accuracy * (1 - reach)) / np.log(reach)) + 1)


class PowerTraces:
    """tr W^k for k up to `terms`: exact at low orders, one estimate a probe after."""

    def __init__(self, w: Operator, terms: int, *, fourth_order: bool) -> None:
        self.w, self.terms = w, terms
        self.scale = w.spectrum.bound
        known = [w.n, 0.0, w.reciprocal.sum(), *(w.low_traces if fourth_order else ())]
        self._known = np.array(known) / self.scale ** np.arange(len(known))
        self._rng = np.random.default_rng(_SEED)
        # Traces of (W / scale)^k, so that high powers neither overflow nor vanish.
        self._table = np.empty((terms + 1, 0))

    @property
    def probes(self) -> int:
        return self._table.shape[1]

    def add(self, count: int) -> "PowerTraces":
        v = image = _signs(self._rng, self.w.n, count)
        table = np.empty((self.terms + 1, count))
        for k in range(1, self.terms + 1):
            image = self.w.lag(image)
            if self.scale != 1:
                image /= self.scale
            table[k] = np.einsum("ij,ij->j", v, image)
        table[: len(self._known)] = self._known[:, None]
        self._table = np.hstack([self._table, table])
        return self

    def resolvent(self, rho: float, power: int, derivative: int = 0) -> Array:
        """Each probe's tr((I - rho W)^-1 W^power), or its derivative in rho."""
        series = polynomial.polyder(self._table[power:], derivative)
        value = polynomial.polyval(rho * self.scale, series)
        return value * self.scale ** (power + derivative)

    def logdet(self, rho: float) -> Array:
        """log det(I - rho W) and its first two derivatives."""
        k = np.arange(2, self.terms + 1)
        x = rho * self.scale
        terms = self._table[2:].mean(axis=1) * x ** (k - 2)
        return -np.array(
            [
                x * x * (terms / k).sum(),
                x * self.scale * terms.sum(),
                self.scale**2 * (terms @ (k - 1)),
            ]
        )

    def refine(self, in_errors: Callable[[], Array], budget: float) -> float:
        """Add probes until a result is accurate enough, or `budget` cannot get there.

        `in_errors` gives each probe's value of the results (results by probes) in
        units of their standard errors. Returns the bound reached, in those units.
        """
        most = max(32, budget / (self.terms * self.w.sparse.nnz))
        while True:
            spread = np.atleast_2d(in_errors()).std(axis=1, ddof=1).max(initial=0.0)
            bound = float(CONFIDENCE * spread / self.probes**0.5)
            needed = self.probes * (bound / TOLERANCE) ** 2
            # Fewer than 16 probes say little about their own spread.
            if not needed <= min(most, MOST_PROBES) or self.probes >= max(needed, 16):
                return bound
            self.add(int(np.clip(2_000_000 // self.w.n, 8, 64)))
