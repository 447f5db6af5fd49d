"""This module speeds up the likelihood by replacing the n rows with a few.

With a linear control, the likelihood depends on the data only through cross-products.
An orthogonal rotation keeps those, and leaves only about as many nonzero rows as there
are columns. The columns that depend on no parameter are rotated once. Each value of
theta then costs one pass over the data, however many steps the inner parameters take.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._linalg.basis import combine, orthonormal, r_factor
from ..control.equations import EquationColumns, Equations


def _levels(rows: EquationColumns) -> list[EquationColumns]:
    """Return the columns, followed by their lags by M if they have any."""
    return [rows] if rows.lagged is None else [rows, rows.lagged]


@dataclass(frozen=True)
class Rotated:
    """These are the rotated columns. Without a `basis`, they are the original ones."""

    rows: EquationColumns
    basis: Array | None = None
    # The parts of S y, and of its lag by M, that are orthogonal to the basis.
    outside: Array | None = None

    def xi(self, equations: Equations, rows: EquationColumns, inner: Array) -> Array:
        """Return xi over all n rows, from the rotated columns, perhaps net of X."""
        xi = equations.residuals(rows, inner).xi
        if self.basis is None or self.outside is None:
            return xi
        filter_weights = np.append(1.0, -inner[equations.lam].sum())
        outside = self.outside @ filter_weights[: self.outside.shape[1]]
        return outside + self.basis @ xi[: self.basis.shape[1]]


class Rotation:
    """This rotates onto a basis of the fixed columns and of what the outcome adds."""

    def __init__(self, rows: EquationColumns) -> None:
        fixed = [(level.x, level.x2, level.eps) for level in _levels(rows)]
        self.basis = rows.x
        if rows.eps.size or rows.lagged is not None:
            columns = np.hstack([part for level in fixed for part in level])
            self.basis = orthonormal(columns, overwrite=True).q
        self.fixed = [[self.basis.T @ part for part in level] for level in fixed]

    def outside(self, v: Array) -> Array:
        """Return the residual of v on the fixed columns."""
        return v - combine(self.basis, self.basis.T @ v)

    def of(self, rows: EquationColumns, is_linear: bool) -> Rotated:
        """Return a few rows with the same cross-products, or all if not `is_linear`."""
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
            few = EquationColumns(x, x2, eps, its_outcome, lagged=few)
        assert few is not None
        return Rotated(few, self.basis, outcome[:, :: rows.outcome.shape[1]])
