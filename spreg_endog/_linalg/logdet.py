"""log det(I - t W) for one number t, from as little work as possible.

A rough power series finds the optimum nearly. Its value, slope and curvature there are
then corrected: by three exact log-determinants, or by probes if those cost less.
"""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .._projection.traces import Recentring
from .operator import SMALL, Operator
from .probes import Probes, probe
from .series import terms_for
from .traces import SEED, signs

_SERIES_REACH = 0.995


@dataclass(frozen=True)
class Accuracy:
    """Of log-determinants by probes; all zero for exact ones."""

    probes: int = 0
    # How far they may move the estimates, in standard errors.
    bound: float = 0.0
    # The standard deviation that they add to the log-likelihood, at most.
    noise: float = 0.0

    @classmethod
    def of(cls, probes: Probes) -> "Accuracy":
        return cls(probes.count, probes.bound, probes.logdet()[1])

    @property
    def mode(self) -> str:
        """The path on which later work must stay."""
        return "approx" if self.probes else "exact"

    def __add__(self, other: "Accuracy") -> "Accuracy":
        return Accuracy(
            max(self.probes, other.probes),
            max(self.bound, other.bound),
            self.noise + other.noise,
        )


class RoughSeries:
    """Good enough to steer a search whose optimum is near `t`."""

    def __init__(self, w: Operator, t: float) -> None:
        self.w, self.scale = w, w.spectrum.bound
        terms = min(terms_for(abs(t) * self.scale, 1e-3), 150)
        count = 2 if w.is_dense else int(np.clip(30_000 // w.n, 2, 16))
        v = image = signs(np.random.default_rng(SEED), w.n, count)
        # Traces of (W / scale)^k, so that high powers neither overflow nor vanish.
        traces = np.zeros(terms + 1)
        for k in range(1, terms + 1):
            image = w.lag(image)
            if self.scale != 1:
                image /= self.scale
            traces[k] = np.vdot(v, image) / count
        self.traces = np.append(w.reciprocal.sum() / self.scale**2, traces[3:])

    def logdet(self, t: float) -> Array:
        """log det(I - t W) and its first two derivatives."""
        k, x = np.arange(2, len(self.traces) + 2), t * self.scale
        terms = self.traces * x ** (k - 2)
        return -np.array(
            [
                x * x * (terms / k).sum(),
                x * self.scale * terms.sum(),
                self.scale**2 * (terms @ (k - 1)),
            ]
        )


class LogDeterminant:
    """One coefficient's term of a likelihood. It is rough until `refine` is content.

    `mode` is "auto", "exact" or "approx".
    """

    def __init__(
        self, series: RoughSeries, recentring: Recentring | None, mode: str
    ) -> None:
        self.w, self.series = series.w, series
        self.recentring, self.mode = recentring, mode
        self.centre, self.gap, self.rounds = 0.0, np.zeros(3), 0
        self.exact, self._last = False, (np.nan, self.gap)
        self.accuracy, self._error = Accuracy(), self.w.n**-0.5 / series.scale
        # Beyond the series, and without factors: from the centre to the range's edge.
        self._pole = 0.0

    def _exactly(self, t: float) -> Array:
        if t != self._last[0]:
            step = 3e-4 * self.w.spectrum.room(t)
            below, at, above = (self.w.logdet(t + side * step) for side in (-1, 0, 1))
            slope, bend = (
                (above - below) / (2 * step),
                (above - 2 * at + below) / step**2,
            )
            self._last = t, np.array([at, slope, bend])
        return self._last[1]

    def _probed(self, t: float) -> Array | None:
        """None if the exact path is the better one. It is then kept to."""
        move = np.full((self.w.n, 1), self._error)
        loadings = np.full((1, 1, 1), self._error)
        found = probe(self.w, t, move, lambda _: loadings, self.mode, 3, logdet=True)
        if found is None:
            self.mode, self.accuracy = "exact", Accuracy()
            return None
        self.accuracy, diagonals = Accuracy.of(found), found.diagonals()
        slope, bend = -diagonals.values.sum(), -diagonals.slopes.sum() / self._error
        return np.array([found.logdet()[0], slope, bend])

    def __call__(self, t: float) -> Array | None:
        """The value and two derivatives; None beyond where they can be had."""
        found = self._plain(t)
        if found is None or self.recentring is None:
            return found
        return (1 - self.recentring.span.share) * found + self.recentring(t)

    def _plain(self, t: float) -> Array | None:
        if self.exact:
            return self._exactly(t) if self.w.reach(t) < 1 else None
        d = t - self.centre
        if r := self._pole:
            # As if all the curvature came from the eigenvalue at the edge.
            if not d / r < 0.9:
                return None
            curve = [
                -r * r * np.log1p(-d / r) - r * d,
                r * d / (r - d),
                (1 - d / r) ** -2,
            ]
            return np.column_stack([[1, 0, 0], [d, 1, 0], curve]) @ self.gap
        if not abs(t) * self.w.spectrum.bound <= _SERIES_REACH:
            return None
        shift = np.array([[1, d, d * d / 2], [0, 1, d], [0, 0, 1]])
        return self.series.logdet(t) + shift @ self.gap

    def _near_edge(self, t: float) -> bool:
        """Whether the series can be trusted no further."""
        return abs(t) * self.w.spectrum.bound > 0.99

    def _covers(self, t: float) -> bool:
        return bool(self.rounds) and (bool(self._pole) or not self._near_edge(t))

    def refine(self, t: float, error: float, sharing: int = 1) -> bool:
        """Whether an optimum t, with this standard error, stands. If not, improve.

        The allowance for an approximation is split among `sharing` such terms.
        """
        if self.exact:
            return True
        probed, moved = self.accuracy.probes, abs(t - self.centre)
        if self._covers(t) and not (probed and moved > 2 * error):
            third = self._third()
            allowed = 1e-5 if self.w.n <= SMALL and not probed else 1e-3
            if third * moved**2 * error < allowed and (
                third * moved * error**2 < 10 * allowed
            ):
                return True
        if probed and self.rounds >= 12:
            # What the last step moved is all that is known of the accuracy.
            self.accuracy += Accuracy(bound=moved / error)
            return True
        self._error = error * sharing**0.5
        self.anchor(t, exact=self.rounds >= 3)
        return False

    def confirm(self, t: float) -> bool:
        """Whether the value at t is right beside the centre's. If not, improve."""
        probed, d = self.mode == "approx", t - self.centre
        close = self._third() * abs(d) ** 3 / 6 < (3e-3 if probed else 1e-4)
        if self.exact or (close and self._covers(t)):
            return True
        before = self._plain(t)
        self.anchor(t)
        if probed and before is not None and (after := self._plain(t)) is not None:
            # A probed value is far noisier than its slope, so the slope carries it on.
            self.gap[0] += before[0] + (after[1] - before[1]) * d / 3 - after[0]
        return False

    def anchor(self, t: float, known: Array | None = None, exact: bool = False) -> None:
        """Correct the series at t. Near the edge, or with `exact`, give it up."""
        self.rounds += 1
        if known is None:
            known = self._probed(t)
        elif self.recentring is not None:
            known = (known - self.recentring(t)) / (1 - self.recentring.span.share)
        self.exact = self.mode == "exact" and (exact or self._near_edge(t))
        if self.exact:
            return
        self.centre, self._pole = t, 0.0
        self.gap = self._exactly(t).copy() if known is None else known.copy()
        if self._near_edge(t):
            self._pole = self.w.spectrum.edge(t) - t
        else:
            self.gap -= self.series.logdet(t)

    def _third(self) -> float:
        """A bound on the gap's third derivative, from the distance to the edge."""
        room = self.w.spectrum.room(self.centre)
        return float((abs(self.gap[2]) + abs(self.gap[1]) / room) / room)
