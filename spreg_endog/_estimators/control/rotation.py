"""For speed: a linear control needs only cross-products, which a few rows keep.

The fixed columns are rotated once. Each value of psi then costs one pass over the
units, however many steps the inner parameters take.
"""

import numpy as np

from ..._base.typing import Array
from ..._linalg.basis import combine, orthonormal, r_factor
from .equations import Rows


def _levels(rows: Rows) -> list[Rows]:
    """The rows, and their lags if they have any."""
    return [rows] if rows.lagged is None else [rows, rows.lagged]


class Rotation:
    """Onto a basis of the fixed columns, and of what the outcome adds to them."""

    def __init__(self, rows: Rows) -> None:
        parts = [(each.x, each.x2, each.eps) for each in _levels(rows)]
        self.span = rows.x
        if rows.eps.size or rows.lagged is not None:
            columns = np.hstack([part for level in parts for part in level])
            self.span = orthonormal(columns, overwrite=True).q
        self.parts = [[self.span.T @ part for part in level] for level in parts]

    def outside(self, v: Array) -> Array:
        """The part of v that the fixed columns do not span."""
        return v - combine(self.span, self.span.T @ v)

    def inside(self, rotated: Array) -> Array:
        """The part of a rotated column that they do span, over all units."""
        return self.span @ rotated[: self.span.shape[1]]

    def few_rows(self, rows: Rows) -> tuple[Rows, Array]:
        """Rows that stand for all units, and `outside` of y - psi Wy and of its lag."""
        outcome = np.concatenate([each.outcome for each in _levels(rows)], axis=1)
        inside = self.span.T @ outcome
        outcome -= combine(self.span, inside)
        rest, few = r_factor(outcome), None
        small = np.hsplit(np.vstack([inside, rest]), len(self.parts))
        for level, own in zip(self.parts[::-1], small[::-1], strict=True):
            x, x2, eps = (
                np.vstack([a, np.zeros((len(rest), a.shape[1]))]) for a in level
            )
            few = Rows(x, x2, eps, own, few)
        assert few is not None
        return few, outcome[:, :: rows.outcome.shape[1]]
