"""The tied pairs of a matrix A that can only be multiplied by: (A∘K) e.

Write K as a sum of products l r' of two columns. Then

    (A∘K) e = sum of l ∘ A (r ∘ e)

For clusters, l and r are each cluster's dummy, which is exact. Where there are too
many, both are a random sign for each cluster, whose products average to K. For a
kernel, r is a sign for each row and l = K r. Here K is one for every tied pair.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .._linalg.traces import SEED, signs
from .pairs import Partition, Tie

# From columns v, each of several matrices times v.
Forms = Callable[[Array], Sequence[Array]]


def exact_count(tie: Tie) -> int:
    """The products that make up this term exactly."""
    return tie.count if isinstance(tie, Partition) else tie.matrix.shape[0]


def block_width(n: int) -> int:
    return int(np.clip(400_000 // n, 2, 256))


def exact_masks(tie: Tie, n: int) -> Iterator[tuple[Array, Array]]:
    """Blocks of the columns l and r."""
    count = exact_count(tie)
    width = block_width(n)
    for start in range(0, count, width):
        yield masks_of(tie, np.eye(count, min(width, count - start), -start))


def random_masks(tie: Tie, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
    """Columns l and r, each pair of which has the mean product K."""
    return masks_of(tie, signs(rng, exact_count(tie), count))


def masks_of(tie: Tie, values: Array) -> tuple[Array, Array]:
    """l and r, from columns with a value for each cluster, or each row of a kernel."""
    if isinstance(tie, Partition):
        right = values[tie.codes]
        return (right if tie.sign > 0 else -right), right
    return tie.support @ values, values


@dataclass(frozen=True)
class Masks:
    """K's terms: exactly if that takes at most `limit` columns, else from `probes`."""

    ties: tuple[Tie, ...]
    n: int
    limit: int
    probes: int

    @property
    def probed(self) -> tuple[Tie, ...]:
        return tuple(tie for tie in self.ties if exact_count(tie) > self.limit)

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """The same blocks every time, so that a score is smooth in its parameters."""
        rng = np.random.default_rng(SEED)
        width = block_width(self.n)
        for tie in self.ties:
            if tie not in self.probed:
                yield from exact_masks(tie, self.n)
                continue
            for start in range(0, self.probes, width):
                left, right = random_masks(tie, rng, min(width, self.probes - start))
                yield left / self.probes, right

    def tied(self, forms: Forms, e: Array) -> Array:
        """(A∘K) e, one column a matrix A. K is symmetric, so A may be a transpose."""
        total: float | Array = 0.0
        for left, right in self:
            images = forms(right * e[:, None])
            sums = [np.einsum("ij,ij->i", left, image) for image in images]
            total = total + np.column_stack(sums)
        return np.asarray(total)
