"""For speed: a linear control needs only cross-products, which a few rows keep.

The fixed columns are rotated once. Each value of psi then costs one pass over the
units, however many steps the inner parameters take.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._linalg.basis import combine, orthonormal, r_factor
from ..control.equations import Equations, Rows


def _levels(rows: Rows) -> list[Rows]:
    """The rows, and their lags by M if they have any."""
    return [rows] if rows.lagged is None else [rows, rows.lagged]


@dataclass(frozen=True)
class Rotated:
    """`rows` stand for all units, and are those themselves if there is no `basis`."""

    rows: Rows
    basis: Array | None = None
    # What the basis does not span of S y and of its lag by M.
    outside: Array | None = None

    def xi(self, equations: Equations, rows: Rows, inner: Array) -> Array:
        """Over all units, from these rows or from them less some X."""
        xi = equations.residuals(rows, inner).xi
        if self.basis is None or self.outside is None:
            return xi
        filter_weights = np.append(1.0, -inner[equations.lam].sum())
        outside = self.outside @ filter_weights[: self.outside.shape[1]]
        return outside + self.basis @ xi[: self.basis.shape[1]]


class Rotation:
    """Onto a basis of the fixed columns, and of what the outcome adds to them."""

    def __init__(self, rows: Rows) -> None:
        fixed = [(level.x, level.x2, level.eps) for level in _levels(rows)]
        self.basis = rows.x
        if rows.eps.size or rows.lagged is not None:
            columns = np.hstack([part for level in fixed for part in level])
            self.basis = orthonormal(columns, overwrite=True).q
        self.fixed = [[self.basis.T @ part for part in level] for level in fixed]

    def outside(self, v: Array) -> Array:
        """The part of v that the fixed columns do not span."""
        return v - combine(self.basis, self.basis.T @ v)

    def of(self, rows: Rows, is_linear: bool) -> Rotated:
        """A few rows with the same cross-products, if those are all that is needed."""
        if not is_linear:
            return Rotated(rows)
        outcome = np.concatenate([level.outcome for level in _levels(rows)], axis=1)
        inside = self.basis.T @ outcome
        outcome -= combine(self.basis, inside)
        beyond = r_factor(outcome)
        outcomes = np.hsplit(np.vstack([inside, beyond]), len(self.fixed))
        few = None
        for level, its_outcome in zip(self.fixed[::-1], outcomes[::-1], strict=True):
            x, x2, eps = (
                np.vstack([part, np.zeros((len(beyond), part.shape[1]))])
                for part in level
            )
            few = Rows(x, x2, eps, its_outcome, lagged=few)
        assert few is not None
        return Rotated(few, self.basis, outcome[:, :: rows.outcome.shape[1]])
