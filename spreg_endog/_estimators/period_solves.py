"""Fast paths for (I - psi W)^-1 in one period, which a search needs at many psi."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._base.typing import Array, Matrix
from .._linalg.operator import Operator
from .._linalg.solve import scale_rows

# Up to so many units a dense inverse costs less than sparse factors' overhead.
_FEW_UNITS = 150
# Below this reach, a series of this accuracy costs less than the factors.
_SHORT_REACH = 0.6
_SERIES_ACCURACY = 1e-3


class Solves(Protocol):
    def solve(self, b: Array) -> Array:
        """(I - psi W)^-1 times the columns b."""


@dataclass(frozen=True)
class _Inverse:
    inverse: Array

    def solve(self, b: Array) -> Array:
        return self.inverse @ b


@dataclass(frozen=True)
class _Series:
    scaled: Matrix
    terms: int

    def solve(self, b: Array) -> Array:
        x = b
        for _ in range(self.terms):
            x = self.scaled @ x
            x += b
        return x


def for_period(w: Operator, psi: Array, reach: float, rough: bool) -> Solves:
    """`reach` bounds the radius of psi W. With `rough`, three digits are enough."""
    if w.n <= _FEW_UNITS:
        s = np.eye(w.n) - np.reshape(psi, (-1, 1)) * w.sparse.toarray()
        return _Inverse(np.linalg.inv(s))
    if rough and 0 < reach < _SHORT_REACH:
        terms = int(np.log(_SERIES_ACCURACY) / np.log(reach)) + 1
        return _Series(scale_rows(w.matrix, psi), terms)
    return w.solver(psi if psi.ndim else float(psi), rough=rough)
