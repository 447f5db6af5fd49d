"""This module finds the columns of long data that hold the units and the periods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, islice, permutations, product
from typing import Any

import numpy as np
import pandas as pd

from ..._base.typing import Array, Matrix
from .labels import positions, positions_crossed

# At most so many ways to pick a column for each level are tried.
_MOST_PAIRS = 16


@dataclass(frozen=True)
class Candidate:
    """A candidate is a column or an index level that may hold ids."""

    name: Any
    values: Any
    is_column: bool
    # Whether it was found to hold a level of W's ids in the same order as W.
    in_step: bool = False


def _holders(
    candidates: Sequence[Candidate], ids: pd.MultiIndex, level: int
) -> Iterator[Candidate]:
    """Yield the candidates that have each label of a level as often as W's ids."""
    known = ids.levels[level]
    expected = np.asarray(ids.codes[level])
    if expected.min() < 0:
        return
    counts = np.bincount(expected)
    for candidate in candidates:
        values = pd.Index(candidate.values, tupleize_cols=False)
        # A few rows rule out nearly every column.
        if (positions(values[:8], known) < 0).any():
            continue
        codes, labels = pd.factorize(values, use_na_sentinel=False)
        found = positions(labels, known)[codes]
        if found.min() >= 0 and np.array_equal(np.bincount(found), counts):
            yield replace(candidate, in_step=np.array_equal(found, expected))


class PanelEvidence:
    """This class lists the candidates that hold each level of a panel's ids."""

    def __init__(self, candidates: Sequence[Candidate], ids: pd.MultiIndex) -> None:
        self.ids = ids
        self.holders = []
        for level, name in enumerate(ids.names):
            # A column that bears the level's name speaks for it alone.
            named = [c for c in candidates if name is not None and c.name == name]
            found = list(islice(_holders(named, ids, level), 1))
            self.holders.append(found or list(_holders(candidates, ids, level)))

    def orders(self) -> Iterator[tuple[Sequence[Candidate], Array]]:
        """Yield each choice of one holder for each level, with its match.

        The match is each row's position among the ids, or -1.
        """
        for chosen in islice(product(*self.holders), _MOST_PAIRS):
            if all(each.in_step for each in chosen):
                yield chosen, np.arange(len(self.ids))
            else:
                labels = pd.MultiIndex.from_arrays([each.values for each in chosen])
                yield chosen, positions_crossed(labels, self.ids)

    def suspicion(self, role: str) -> str:
        """Return why one level suggests another order of the rows, or ""."""
        for level, holders in enumerate(self.holders):
            if not holders or any(holder.in_step for holder in holders):
                continue
            name = holders[0].name
            # Groups that are numbered like the periods need not be the periods.
            counts = self.ids.levels[level].min() in (0, 1) if level else False
            if not counts or (name is not None and name == self.ids.names[level]):
                source = "a column" if name is None else repr(name)
                kind = "periods" if level else "units"
                return f"{source} holds the {kind} of {role} in another order"
        return ""


def index_the_rows(factors: Sequence[Array]) -> bool:
    """Say whether some two sets of effects give each row a cell of its own."""
    return any(
        pd.Index(first * (second.max() + 1) + second).is_unique
        for first, second in combinations(factors, 2)
    )


def stacked_the_other_way(w: Matrix, factors: Sequence[Array]) -> bool:
    """Say whether w is a Kronecker product for rows in another order.

    Two sets of effects that give each row its own cell are a balanced panel's units and
    periods, and W should link rows within the groups of one of them.
    """
    n = w.shape[0]
    for first, second in permutations(factors, 2):
        size = first.max() + 1
        if size * (second.max() + 1) != n or size in (1, n):
            continue
        if np.bincount(second * size + first).max() > 1:
            continue
        rows = np.repeat(np.arange(n), np.diff(w.indptr))
        blocks = (np.arange(n) // size, np.arange(n) % (n // size))
        contain = [(g[rows] == g[w.indices]).all() for g in (first, second, *blocks)]
        if not any(contain[:2]) and any(contain[2:]):
            return True
    return False
