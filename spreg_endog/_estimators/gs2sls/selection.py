"""Jin and Lee (2013), section 3: approximate mean squared error, over a grid.

The grid works in the coordinates of the largest set, so it costs nothing in n.
"""

import numpy as np

from ..._base.typing import Array
from ..._data.data import Columns, join
from ..._linalg.basis import independent_columns
from .next_order import NextOrder
from .steps import System


def subset(system: System, orders: list[Columns], n_q: int) -> list[Columns]:
    """The instruments built on all of x and the first `n_q` columns of q."""
    q = system.data.q
    level = np.arange(orders[0].k) < orders[0].k - q.k + n_q
    lagged = np.arange(orders[1].k) < orders[1].k - q.varies[n_q:].sum()
    return [orders[0].take(level), *(part.take(lagged) for part in orders[1:])]


class Criterion:
    """Equation (18), or (19) when corrected, for one combination of coefficients."""

    def __init__(self, terms: NextOrder, basis: Array, weights: Array) -> None:
        first, step = terms.first, terms.first.step
        self.first, self.corrected = first, terms.corrected
        direction = first.n * step.influence.T @ (step.influence @ weights)
        target = step.design.values @ direction
        self.total, self.fitted = float(target @ target), basis.T @ target
        self.gamma = np.tensordot(first.links @ direction, terms.gammas, 1)
        self.linear = np.tensordot(
            terms.loadings @ direction @ direction, terms.forms, 1
        )

    def values(self, u: Array, sizes: list[int]) -> Array:
        """The criterion for the sets spanned by the first `sizes` columns of u."""
        first, last = self.first, np.array(sizes) - 1

        def traces(x: Array) -> Array:
            return np.cumsum(np.einsum("ij,ij->j", u, x @ u))[last]

        missed = self.total - np.cumsum((self.fitted @ u) ** 2)[last]
        if self.corrected:
            # Omega_1 enters (19) once, Pi_1 once and Pi_2 minus twice: it cancels.
            small = u.T @ self.gamma @ u
            squares = (small * small.T).cumsum(axis=0).cumsum(axis=1).diagonal()
            extra = squares[last]
        else:
            extra = traces(self.gamma) ** 2
        return (first.sig2 * missed + traces(self.linear) + extra) / first.n


def criterion_grid(
    terms: NextOrder, orders: list[Columns], basis: Array, weights: Array
) -> dict[tuple[int, int], tuple[int, float]]:
    """For each (w_lags, n_q): the number of instruments and the criterion."""
    system, data = terms.first.system, terms.first.system.data
    criterion = Criterion(terms, basis, weights)
    # Each order's columns in the basis's coordinates, and their place in q.
    blocks = []
    for order, part in enumerate(orders):
        places = np.flatnonzero(data.q.varies) if order else np.arange(data.q.k)
        places = np.concatenate([np.full(part.k - len(places), -1), places])
        full = join(system.with_error_lags([part]))
        places = np.concatenate([places, places[part.varies]])[: full.k]
        blocks.append((basis.T @ full.values, places))
    grid = {}
    for n_q in range(min(1, data.q.k), data.q.k + 1):
        chosen = [coordinates[:, places < n_q] for coordinates, places in blocks]
        kept, u = independent_columns(np.hstack(chosen))
        ends = np.cumsum([block.shape[1] for block in chosen])[1:]
        sizes = np.searchsorted(kept, ends).tolist()
        values = criterion.values(u, sizes) if len(kept) else np.zeros(len(sizes))
        for w_lags, (size, value) in enumerate(zip(sizes, values, strict=True), 1):
            grid[w_lags, n_q] = (size, float(value) if size >= system.z.k else np.nan)
    return dict(sorted(grid.items()))
