"""The log-determinant when each unit has its own psi: exact, probed, or a stand-in."""

from copy import copy
from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.cost import INVERSION
from ..._linalg.logdet import Accuracy, RoughSeries
from ..._linalg.operator import SMALL, Operator
from ..._linalg.probes import probe, unit_moves
from ..._projection.traces import Recentring
from ..estimate import Determinant
from .likelihood import Profile


def exact_determinant(
    w: Operator, psi: float | Array, jacobian: Array, known: Determinant | None = None
) -> Determinant:
    """With the second derivatives, which cost a selected inversion a parameter."""
    if known is None:
        value, diagonal = w.logdet_and_diagonal(psi)
    else:
        assert known.diagonal is not None
        value, diagonal = known.value, known.diagonal
    slopes = w.diagonals(psi, jacobian, known=diagonal).slopes[:, 0]
    return _assembled(value, diagonal, slopes, jacobian)


def probed_determinant(
    w: Operator, psi: float | Array, jacobian: Array, vm: Array, mode: str
) -> tuple[Determinant, Accuracy] | None:
    """As accurate as psi's covariance `vm` asks; None if exact work is the better."""
    (axes, mix), count = unit_moves(jacobian, vm), jacobian.shape[1]
    loadings, work = axes.T[..., None] * count**0.5, (2 + count) * INVERSION
    found = probe(w, psi, axes, lambda _: loadings, mode, work, logdet=True)
    if found is None:
        return None
    diagonals = found.diagonals()
    diagonal, slopes = diagonals.values[:, 0], diagonals.slopes[:, 0] @ mix
    return _assembled(found.logdet()[0], diagonal, slopes, jacobian), Accuracy.of(found)


def _assembled(
    value: float, diagonal: Array, slopes: Array, jacobian: Array
) -> Determinant:
    cross = jacobian.T @ slopes
    return Determinant(
        value, diagonal @ jacobian, (cross + cross.T) / 2, diagonal, slopes
    )


class Recentre:
    """Takes tr(P D_p G) out of the score, where P projects on the fixed effects.

    In general that is no function's gradient. A line search needs a value all the
    same, so the value is its integral along the points visited.
    """

    def __init__(self, data: Data) -> None:
        self.w, self.span = data.w, data.span
        self.is_exact = self.span is None or not self.span.v.size
        self._last: tuple[float | Array, Array, float] | None = None

    def __call__(self, det: Determinant, at: Profile, bend: bool = True) -> Determinant:
        """Without `bend` the second derivatives, which cost most, stay as given."""
        if self.span is None:
            return det
        assert det.diagonal is not None
        keep, v, jacobian = 1 - self.span.share, self.span.v, at.psi_jacobian
        solver = self.w.solver(at.psi, rough=self.w.n > SMALL)
        spilled = solver.spill(v)
        lost = np.einsum("ij,ij->i", v, spilled)
        psi, before, value = self._last or (
            0.0,
            np.einsum("ij,ij->i", v, self.w.lag(v)),
            0.0,
        )
        value += float(np.sum((before + lost) / 2 * (at.psi - psi)))
        self._last = (at.psi, lost, value)
        diagonal, cross = keep * det.diagonal - lost, det.cross
        if bend:
            v, spilled = self.span.fewer(v), self.span.fewer(spilled)
            twice = (solver.spill(d[:, None] * spilled) for d in jacobian.T)
            own = np.array([np.einsum("ij,ij->i", v, a) for a in twice]) @ jacobian
            cross = keep * cross - (own + own.T) / 2
        return Determinant(
            keep * det.value + value,
            diagonal @ jacobian,
            cross,
            diagonal,
            det.diagonal_slopes,
        )


class StandIn:
    """The log-determinant at the one rho that has the same second-order term."""

    def __init__(self, w: Operator, near: float, recentring: Recentring | None) -> None:
        self.w, self.series, self.recentring = w, RoughSeries(w, near), recentring
        self.pairs = float(abs(w.reciprocal).sum()) or 1.0

    def plain(self) -> "StandIn":
        """The same without the fixed effects' part."""
        twin = copy(self)
        twin.recentring = None
        return twin

    def __call__(self, psi: float | Array, jacobian: Array) -> Determinant | None:
        image = self.w.reciprocal @ psi
        rho = np.sqrt(max(psi @ image / self.pairs, 1e-30))
        rho = -rho if np.mean(psi) < 0 else rho
        if not abs(rho) * self.w.spectrum.bound < 1:
            return None
        value, slope, bend = found = self.series.logdet(rho)
        if self.recentring is not None:
            if self.w.reach(rho) > 0.97:
                return None
            value, slope, bend = (
                1 - self.recentring.span.share
            ) * found + self.recentring(rho, rough=True)
        pull = -slope / rho / self.pairs
        along = image @ jacobian / (rho * self.pairs)
        cross = pull * jacobian.T @ (self.w.reciprocal @ jacobian)
        cross += (slope / rho - bend) * np.outer(along, along)
        return Determinant(value, pull * image @ jacobian, cross, pull * image)


class Anchored:
    """A stand-in, corrected to agree with a `known` determinant at one psi."""

    def __init__(
        self, rough: StandIn, psi: float | Array, jacobian: Array, known: Determinant
    ) -> None:
        self.rough, self.centre, self.known = rough, psi, known
        self.base = rough(psi, jacobian)

    def __call__(self, psi: float | Array, jacobian: Array) -> Determinant | None:
        """None beyond the stand-in's reach. `cross` is right near the anchor only."""
        known, base = self.known, self.base
        if base is None or (det := self.rough(psi, jacobian)) is None:
            return None
        assert known.diagonal is not None
        slope = known.diagonal - base.diagonal
        return replace(
            known,
            value=det.value + known.value - base.value - slope @ (psi - self.centre),
            traces=det.traces + slope @ jacobian,
            cross=det.cross + known.cross - base.cross,
            diagonal=det.diagonal + slope,
        )
