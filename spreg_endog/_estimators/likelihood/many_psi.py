"""This module gives log det(I - diag(psi) W) when each unit has its own psi.

The search first climbs under a cheap surrogate. It then goes on with exact values or,
if that costs less, with the surrogate corrected by probes. With G = W S^-1, the
derivative of the log-determinant in psi_i is -G_ii.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.thresholds import thresholds
from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.basis import symmetric_inverse
from ..._linalg.cost import INVERSION
from ..._linalg.logdet import Determinant, RoughSeries
from ..._linalg.probes import probe, unit_moves
from ..._linalg.traces import Accuracy
from ..._projection.effect_traces import EffectTraceSeries
from ..spillover import Spillover
from .determinants import ClimbEnd, OfW, recentred

_MOST_ROUNDS = 8


def exact_determinant(
    spillover: Spillover, known: Determinant | None = None
) -> Determinant:
    """Return the exact log-determinant, with its first and second derivatives.

    The second derivatives cost one selected inversion for each parameter. The value and
    the diagonal of G are taken from `known`, if it has them.
    """
    w = spillover.w
    psi = spillover.psi
    if known is None or known.diagonal is None:
        value, diagonal = w.logdet_and_diagonal(psi)
    else:
        value = known.value
        diagonal = known.diagonal
    slopes = w.diagonals(psi, spillover.jacobian, known=diagonal).slopes[:, 0]
    return _assembled(value, diagonal, slopes, spillover.jacobian)


def probed_determinant(
    spillover: Spillover, vm: Array, mode: str
) -> tuple[Determinant, Accuracy] | None:
    """Estimate the log-determinant and its derivatives by probes, with their accuracy.

    The covariance `vm` of theta sets the accuracy. The result is None if exact work is
    the better choice.
    """
    jacobian = spillover.jacobian
    count = jacobian.shape[1]
    axes, to_theta = unit_moves(jacobian, vm)
    loadings = axes.T[..., None] * count**0.5
    work = (2 + count) * INVERSION
    probes = probe(
        spillover.w, spillover.psi, axes, lambda _: loadings, mode, work, logdet=True
    )
    if probes is None:
        return None
    diagonals = probes.diagonals()
    slopes = diagonals.slopes[:, 0] @ to_theta
    found = _assembled(probes.logdet()[0], diagonals.values[:, 0], slopes, jacobian)
    return found, probes.accuracy


def _assembled(
    value: float, diagonal: Array, slopes: Array, jacobian: Array
) -> Determinant:
    """Find the derivatives in theta from diag G and its n by p `slopes` in theta."""
    cross = jacobian.T @ slopes
    return Determinant(
        value, diagonal @ jacobian, (cross + cross.T) / 2, diagonal, slopes
    )


def with_effects(
    plain: Determinant, spillover: Spillover, *, with_cross: bool = True
) -> Determinant:
    """Return the log-determinant recentred for the fixed effects, if there are any."""
    if spillover.data.logdet_effect_traces.is_empty:
        return plain
    return recentred(plain, spillover, with_cross=with_cross)


@dataclass(frozen=True)
class Surrogate(OfW):
    """This approximates the log-determinant by that of one equivalent rho.

    That rho gives the power series of the log-determinant the same second-order term:

        rho^2 tr(W^2) = tr((diag(psi) W)^2) = psi' (W∘W') psi
    """

    series: RoughSeries
    trace_of_square: float
    # If this is None, there is no correction for fixed effects.
    effects: EffectTraceSeries | None
    mode: str

    @classmethod
    def near(cls, data: Data, rho: float, mode: str) -> "Surrogate":
        """Return a surrogate whose series has enough terms for this rho."""
        effects = (
            None
            if data.logdet_effect_traces.is_empty
            else data.effect_trace_series(data.w)
        )
        trace_of_square = float(abs(data.w.reciprocal).sum()) or 1.0
        return cls(RoughSeries(data.w, rho), trace_of_square, effects, mode)

    def __call__(self, spillover: Spillover) -> Determinant | None:
        w = spillover.w
        psi = spillover.psi
        jacobian = spillover.jacobian
        if not np.isfinite(psi).all():
            return None
        # Half the gradient of tr((diag(psi) W)^2) in psi, over tr(W^2).
        returned = w.reciprocal @ psi / self.trace_of_square
        rho = np.sqrt(max(psi @ returned, 1e-30))
        if np.mean(psi) < 0:
            rho = -rho
        if not abs(rho) * w.spectrum.bound < 1:
            return None
        derivatives = self.series.logdet(rho)
        # The effects' term is linear in rho, which has no derivative at psi = 0.
        if self.effects is not None and abs(rho) > 1e-8:
            if w.spectral_radius(rho) > 0.97:
                return None
            derivatives = self.effects.recentred(derivatives, rho, rough=True)
        value, slope, curvature = derivatives
        diagonal = -slope / rho * returned
        rho_gradient = returned @ jacobian / rho
        pairs = jacobian.T @ (w.reciprocal @ jacobian) / self.trace_of_square
        cross = -slope / rho * pairs
        cross += (slope / rho - curvature) * np.outer(rho_gradient, rho_gradient)
        return Determinant(value, diagonal @ jacobian, cross, diagonal)

    def refined(self, peak: ClimbEnd) -> tuple[OfW, bool]:
        return _probed_or_exact(self, peak, rounds=0), False


@dataclass(frozen=True)
class Anchored:
    """This is a surrogate that agrees with a `known` determinant at `centre`."""

    surrogate: Surrogate
    centre: Spillover
    known: Determinant
    # The surrogate at the centre, or None if it is undefined there.
    base: Determinant | None

    @classmethod
    def at(
        cls, surrogate: Surrogate, centre: Spillover, known: Determinant
    ) -> "Anchored":
        """Correct this surrogate, leaving out the fixed effects."""
        plain = replace(surrogate, effects=None)
        return cls(plain, centre, known, plain(centre))

    def __call__(self, spillover: Spillover) -> Determinant | None:
        """Return the corrected values, or None where the surrogate is undefined.

        The second derivatives are right only near the centre.
        """
        known = self.known
        base = self.base
        rough = self.surrogate(spillover)
        if base is None or rough is None:
            return None
        assert known.diagonal is not None
        correction = known.diagonal - base.diagonal
        moved = correction @ (spillover.psi - self.centre.psi)
        return replace(
            known,
            value=rough.value + known.value - base.value - moved,
            traces=rough.traces + correction @ spillover.jacobian,
            cross=rough.cross + known.cross - base.cross,
            diagonal=rough.diagonal + correction,
        )


class _Accurate(OfW):
    """This is the base of the probed and the exact log-determinant.

    With fixed effects, their recentred score is not the gradient of a likelihood.
    """

    surrogate: Surrogate

    @property
    def is_likelihood(self) -> bool:  # type: ignore[override]
        effects = self.surrogate.effects
        return effects is None or not effects.effect_traces.v.size

    @property
    def judges_steps(self) -> bool:  # type: ignore[override]
        return self.is_likelihood


@dataclass(frozen=True)
class Probed(_Accurate):
    """This is the surrogate, corrected by probes at the last peak."""

    surrogate: Surrogate
    anchor: Anchored
    measured: Accuracy
    rounds: int

    @property
    def accuracy(self) -> Accuracy:
        return self.measured

    @property
    def effort(self) -> tuple[float, int]:
        return 1e-3, 1_000

    def __call__(self, spillover: Spillover) -> Determinant | None:
        plain = self.anchor(spillover) if spillover.spectral_radius < 1 else None
        return None if plain is None else with_effects(plain, spillover)

    def refined(self, peak: ClimbEnd) -> tuple[OfW, bool]:
        anchor = self.anchor
        assert anchor.base is not None
        step = peak.spillover.theta - anchor.centre.theta
        # Over a step, the surrogate's error in curvature shifts the score.
        score = (anchor.known.cross - anchor.base.cross) @ step
        moved = np.sqrt(abs(step @ peak.hessian @ step))
        shift = np.sqrt(abs(score @ symmetric_inverse(-peak.hessian) @ score))
        settled = moved < 3 and not shift > 0.004
        if not settled and self.rounds < min(_MOST_ROUNDS, thresholds().most_rounds):
            return _probed_or_exact(self.surrogate, peak, self.rounds), False
        may_be_exact = (
            self.surrogate.mode == "auto" and peak.spillover.w.cost.can_factor
        )
        if not peak.converged and may_be_exact:
            # The peak may lie where the surrogate is undefined.
            return Exact(self.surrogate), False
        if not settled:
            return replace(self, measured=self.measured + Accuracy(bound=moved)), True
        return self, True


@dataclass(frozen=True)
class Exact(_Accurate):
    """This log-determinant has exact values and first derivatives.

    The surrogate supplies the second derivatives until a climb fails to converge. Then
    `exact_cross` is set, and they are exact too.
    """

    surrogate: Surrogate
    exact_cross: bool = False

    @property
    def effort(self) -> tuple[float, int]:
        tolerance = 1e-6 if thresholds().is_small(self.surrogate.series.w.n) else 1e-3
        return tolerance, 1_000 if self.exact_cross else 10

    def __call__(self, spillover: Spillover) -> Determinant | None:
        if not spillover.spectral_radius < 1:
            return None
        # A dense inverse holds the second derivatives too.
        is_exact = self.exact_cross or spillover.w.is_dense
        rough = None if is_exact else self.surrogate(spillover)
        if rough is None:
            return with_effects(exact_determinant(spillover), spillover)
        value, diagonal = spillover.w.logdet_and_diagonal(spillover.psi)
        plain = Determinant(value, diagonal @ spillover.jacobian, rough.cross, diagonal)
        return with_effects(plain, spillover, with_cross=False)

    def refined(self, peak: ClimbEnd) -> tuple[OfW, bool]:
        if peak.converged or self.exact_cross:
            return self, True
        return replace(self, exact_cross=True), False

    def completed(self, spillover: Spillover, found: Determinant) -> Determinant:
        if found.diagonal_slopes is not None:
            return found
        known = found if spillover.data.logdet_effect_traces.is_empty else None
        return with_effects(exact_determinant(spillover, known), spillover)


def _probed_or_exact(surrogate: Surrogate, peak: ClimbEnd, rounds: int) -> OfW:
    """Return the cheaper accurate log-determinant, measured at this peak."""
    vm = symmetric_inverse(-peak.hessian)
    probed = probed_determinant(peak.spillover, vm, surrogate.mode)
    if probed is None:
        return Exact(surrogate)
    anchor = Anchored.at(surrogate, peak.spillover, probed[0])
    return Probed(surrogate, anchor, probed[1], rounds + 1)


@dataclass(frozen=True)
class AroundPeak(OfW):
    """This is the log-determinant for a profile likelihood.

    It is the surrogate, corrected at the peak and then at each end of the interval.
    """

    anchor: Anchored
    vm: Array

    @classmethod
    def at(
        cls, peak: Spillover, known: Determinant | None, vm: Array, mode: str
    ) -> "AroundPeak":
        """Start at the peak, from the `known` determinant if that has diag G."""
        typical_psi = float(np.sqrt(np.mean(peak.psi**2)))
        surrogate = Surrogate.near(peak.data, 1.3 * typical_psi, mode)
        if known is None or known.diagonal is None:
            known = _measured(surrogate, peak, vm)
        return cls(Anchored.at(surrogate, peak, known), vm)

    def __call__(self, spillover: Spillover) -> Determinant | None:
        if not spillover.spectral_radius < 1:
            return None
        found = self.anchor(spillover)
        if found is None and self.anchor.surrogate.mode == "exact":
            return exact_determinant(spillover)
        return found

    def confirmed(self, spillover: Spillover) -> tuple[OfW, bool]:
        surrogate = self.anchor.surrogate
        guess = self.anchor(spillover)
        if guess is None:
            return self, True
        found = _measured(surrogate, spillover, self.vm)
        allowed = 1e-3
        if surrogate.mode == "approx":
            # A probed value is far noisier than its slope, so the slope carries it on.
            assert found.diagonal is not None
            step = spillover.psi - self.anchor.centre.psi
            value = guess.value - (found.diagonal - guess.diagonal) @ step / 2
            found = replace(found, value=value)
            allowed = 2e-2
        if abs(guess.value - found.value) < allowed:
            return self, True
        return replace(self, anchor=Anchored.at(surrogate, spillover, found)), False


def _measured(surrogate: Surrogate, spillover: Spillover, vm: Array) -> Determinant:
    """Return an accurate value and gradient, with cheap second derivatives."""
    probed = probed_determinant(spillover, vm, surrogate.mode)
    if probed is not None:
        return probed[0]
    rough = surrogate(spillover)
    if rough is None:
        return exact_determinant(spillover)
    value, diagonal = spillover.w.logdet_and_diagonal(spillover.psi)
    return replace(rough, value=value, diagonal=diagonal)
