"""Traces without an n x n array: by columns of the identity, or by seeded probes."""

from collections.abc import Iterator

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Array
from .limits import warn_if_long
from .operator import Operator

SEED = 20_150_201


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
