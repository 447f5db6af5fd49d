"""This module gives log det(I - sum of rho_j W_j) for several matrices.

It is approximated by a quadratic around the point where it was last measured, and
measured again as the search moves. The first measurements are rough. The final estimate
is a root of the score, even if fixed effects make that score no gradient.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..._linalg.basis import symmetric_inverse
from ..._linalg.logdet import Determinant
from ..._linalg.traces import Accuracy
from ..spillover import Spillover
from .determinants import ClimbEnd, OfW, recentred

_MOST_ROUNDS = 40


@dataclass(frozen=True)
class SeveralRho(OfW):
    """This is the quadratic that agrees with the `known` determinant at `centre`.

    `mode` is "auto", "exact" or "approx", or None if only rough values are wanted.
    """

    centre: Spillover
    known: Determinant
    mode: str | None
    # This is None until the determinant has been measured in that mode.
    measured: Accuracy | None = None
    rounds: int = 0

    @classmethod
    def rough(cls, spillover: Spillover) -> "SeveralRho":
        """Return the quadratic from a rough measurement at this S."""
        plain = spillover.data.mixture.rough(spillover.theta)
        return cls(spillover, _recentred(plain, spillover), None)

    @classmethod
    def measured_at(
        cls, spillover: Spillover, vm: Array, mode: str, rounds: int = 0
    ) -> "SeveralRho":
        """Return the quadratic, measured as accurately as the covariance `vm` asks."""
        plain, accuracy = spillover.data.mixture.measured(spillover.theta, vm, mode)
        # Once the exact path is the better one, it is kept to.
        mode = mode if accuracy.probes else "exact"
        return cls(spillover, _recentred(plain, spillover), mode, accuracy, rounds + 1)

    @property
    def accuracy(self) -> Accuracy:
        return self.measured or Accuracy()

    @property
    def effort(self) -> tuple[float, int]:
        return 1e-7, 8

    @property
    def is_likelihood(self) -> bool:  # type: ignore[override]
        """Return whether the recentred score's Jacobian is symmetric, as a Hessian."""
        data = self.centre.data
        spillover = self.centre
        if not data.logdet_effect_traces.v.size:
            return True
        effects = data.effect_traces
        solver = spillover.solver(rough=data.effect_traces.is_large)

        def forms(v: Array) -> list[Array]:
            return spillover.slopes(solver.solve(v))

        mix = effects.few_probes()
        twice = effects.traces_twice(forms, forms(mix(effects.v)), mix)
        return bool(np.abs(twice - twice.T).max() <= 1e-6 * np.abs(twice).max())

    def __call__(self, spillover: Spillover) -> Determinant | None:
        # A quadratic cannot see the pole at the edge, so it goes only halfway there.
        if not spillover.spectral_radius < (1 + self.centre.spectral_radius) / 2:
            return None
        step = spillover.theta - self.centre.theta
        known = self.known
        change = known.cross @ step
        value = known.value - step @ (known.traces + change / 2)
        return Determinant(value, known.traces + change, known.cross)

    def _distance(self, spillover: Spillover) -> float:
        """Return the distance from the centre, as a share of the way to instability."""
        step = spillover.theta - self.centre.theta
        return spillover.data.mixture.size(step) / (1 - self.centre.spectral_radius)

    def _measure(self, spillover: Spillover, vm: Array) -> "SeveralRho":
        assert self.mode is not None
        return self.measured_at(spillover, vm, self.mode, self.rounds)

    def refined(self, peak: ClimbEnd) -> tuple[OfW, bool]:
        step = peak.spillover.theta - self.centre.theta
        moved = float(np.sqrt(abs(step @ peak.hessian @ step)))
        # The curvature changes by about this share between the centre and the peak.
        distance = self._distance(peak.spillover)
        is_last = self.rounds >= min(_MOST_ROUNDS, thresholds().most_rounds)
        if self.mode is None:
            if (self.rounds and moved * distance < 0.01) or is_last:
                return self, True
            return replace(self.rough(peak.spillover), rounds=self.rounds + 1), False
        if self.measured is not None:
            is_small = thresholds().is_small(peak.spillover.data.n)
            allowed = 1e-5 if is_small and not self.measured.probes else 1e-3
            if max(moved, 0.1) * distance < allowed and moved < 1e3 * allowed:
                return self, True
            if is_last:
                unsettled = self.measured + Accuracy(bound=moved)
                return replace(self, measured=unsettled), True
        vm = symmetric_inverse(-peak.hessian)
        if not np.isfinite(vm).all():
            vm = np.diag(peak.std_err**2)
        return self._measure(peak.spillover, vm * peak.sharing), False

    def confirmed(self, spillover: Spillover) -> tuple[OfW, bool]:
        step = spillover.theta - self.centre.theta
        error = abs(step @ self.known.cross @ step) * self._distance(spillover) / 3
        if error < (3e-3 if self.accuracy.probes else 1e-4):
            return self, True
        new = self._measure(spillover, symmetric_inverse(self.known.cross))
        if self.accuracy.probes:
            # A probed value is far noisier than its slope, so the slope carries it on.
            value = self.known.value - step @ (self.known.traces + new.known.traces) / 2
            new = replace(new, known=replace(new.known, value=value))
        return new, False


def _recentred(plain: Determinant, spillover: Spillover) -> Determinant:
    """Recentre for the fixed effects, with a value accurate enough to report."""
    data = spillover.data
    if data.logdet_effect_traces.is_empty:
        return plain
    series = data.effect_trace_series(spillover.w)
    value = series.recentred(np.array([plain.value, 0, 0]), float(spillover.psi))[0]
    return replace(recentred(plain, spillover), value=float(value))
