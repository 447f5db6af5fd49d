"""This module holds the sizes and budgets at which the package changes its algorithm.

Users never set them. Tests do, so that a small problem can take the path of a large
one. Code reads ``thresholds()`` at the moment of each decision, never at import.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Literal


@dataclass(frozen=True)
class Thresholds:
    """These values choose among algorithms, and limit their time and their memory.

    A probe is the random vector of stochastic trace estimation. An entry is one number
    of an array, so k columns of n rows have n k entries.
    """

    # "exact" or "approx" decides every choice between exact factors and probes that
    # the user left on "auto". With "cheaper", their predicted costs decide.
    path: Literal["cheaper", "exact", "approx"] = "cheaper"
    # Whether small or densely linked systems may be solved as dense arrays.
    allow_dense: bool = True
    # Whether SuperLU may be chosen over iteration and block elimination.
    allow_sparse_lu: bool = True
    # Whether the quadratic moments may form W^2 and W'W.
    allow_squares: bool = True

    # Up to this many rows, results get more digits than a standard error could show.
    small_rows: int = 20_000
    # A check that needs only a sample of the rows takes about this many.
    sampled_rows: int = 5_000
    # A trace is exact if its columns have at most about this many entries.
    exact_entries: int = 4_000_000
    # The probes that guide the early steps of a search have this many entries.
    coarse_entries: int = 200_000
    # Many columns are processed in blocks of about this many entries.
    block_entries: int = 2_000_000
    # A block of probes with more entries than this is multiplied in single precision.
    single_precision_entries: float = 250_000
    # Block elimination stores this many entries of its factors and recomputes the rest.
    stored_entries: int = 60_000_000

    # One exact computation may hold this many bytes in dense blocks, or in W^2.
    memory: int = 4 * 2**30
    # A sparse matrix may have this many links, which is what 32-bit indices can count.
    most_links: int = 2**31 - 1
    # One stochastic estimate may use this many probes.
    most_probes: int = 20_000
    # A search stops after this many rounds, or after its own limit if that is lower.
    most_rounds: int = 1_000

    # Work that takes or should take this many seconds shows a line of progress.
    progress_seconds: float = 8.0
    # Exact work that should take more seconds than this gives a warning first.
    warning_seconds: float = 60.0

    def is_small(self, n: int) -> bool:
        """Return whether a problem with n rows counts as small."""
        return n <= self.small_rows


_DEFAULT = Thresholds()
_current = ContextVar("thresholds", default=_DEFAULT)


def thresholds() -> Thresholds:
    """Return the thresholds that are in force in this thread."""
    return _current.get()


@contextmanager
def using_thresholds(**changes: Any) -> Iterator[None]:
    """Change some fields of `Thresholds` inside a ``with`` block.

    The package's own parallel workers inherit the change. A fit keeps what it has
    already computed, so make the fit inside the block if it is to be affected.
    """
    token = _current.set(replace(thresholds(), **changes))
    try:
        yield
    finally:
        _current.reset(token)
