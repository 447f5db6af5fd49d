"""This module gives log det(I - t W) for one number t, with as little work as possible.

A rough power series brings a search close to its optimum. The value, slope and
curvature there are then corrected by three exact log-determinants or, if that costs
less, by stochastic trace estimation. Its random vectors are called probes.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Array
from .operator import Operator
from .probes import probe
from .series import continued, shrinkage, terms_for
from .traces import SEED, Accuracy, signs

_SERIES_RADIUS = 0.995


@dataclass(frozen=True)
class Determinant:
    """This record holds log det S and its derivatives in p parameters.

    Write S = I - Phi, and let D_j be the derivative of Phi in parameter j. `traces`
    holds the p values tr(D_j S^-1), which are minus the gradient. `cross` is the p x p
    matrix of tr(D_j S^-1 D_k S^-1), which is minus the Hessian if Phi is linear. Where
    each row has its own psi, `diagonal` is that of G = W S^-1, and `diagonal_slopes` is
    its n x p Jacobian.
    """

    value: float
    traces: Array
    cross: Array
    diagonal: Array | None = None
    diagonal_slopes: Array | None = None

    @classmethod
    def scalar(cls, derivatives: Array) -> "Determinant":
        """Build the record from the value and its two derivatives in one rho."""
        return cls(derivatives[0], -derivatives[1:2], -derivatives[None, 2:])

    @property
    def derivatives(self) -> Array:
        """Return the value and its two derivatives, if there is one parameter."""
        return np.r_[self.value, -self.traces, -self.cross[0]]


def exact_derivatives(w: Operator, t: float) -> Array:
    """Return log det(I - t W) and two derivatives, from three exact values."""
    step = 3e-4 * w.spectrum.room(t)
    below, at, above = (w.logdet(t + side * step) for side in (-1, 0, 1))
    slope = (above - below) / (2 * step)
    curvature = (above - 2 * at + below) / step**2
    return np.array([at, slope, curvature])


def _with_tail(traces: Array) -> Array:
    """Extend the traces of W's powers, as if they went on shrinking at the last rate.

    Without the later terms, nothing would hold a search back from the edge of the
    stable range.
    """
    ratio = shrinkage(traces)
    if not ratio < 1:
        return traces
    return continued(traces, ratio, int(min(np.log(1e-6) / np.log(ratio), 300)))


class RoughSeries:
    """This is the series log det(I - t W) = -sum of t^k tr(W^k) / k, from a few probes.

    It is accurate enough to guide a search whose optimum is near `t`.
    """

    def __init__(self, w: Operator, t: float) -> None:
        # Observation weights change no trace, but would add to the probes' noise.
        w = w.unscaled
        self.w, self.scale = w, w.spectrum.bound
        terms = min(terms_for(abs(t) * self.scale, 1e-3), 150)
        # A dense product takes hardly longer with eight columns than with two.
        count = 8 if w.is_dense else int(np.clip(30_000 // w.n, 2, 16))
        v = signs(np.random.default_rng(SEED), w.n, count)
        traces = w.power_traces(v, random=True).up_to(terms) / count
        traces[2] = w.reciprocal.sum() / self.scale**2
        self.traces = _with_tail(traces)[2:]

    def logdet(self, t: float) -> Array:
        """Return log det(I - t W) and its first two derivatives."""
        k, x = np.arange(2, len(self.traces) + 2), t * self.scale
        terms = self.traces * x ** (k - 2)
        return -np.array(
            [
                x * x * (terms / k).sum(),
                x * self.scale * terms.sum(),
                self.scale**2 * (terms @ (k - 1)),
            ]
        )


@dataclass(frozen=True)
class LogDeterminant:
    """This is log det(I - t W) as a rough series plus a `correction` made at `centre`.

    It starts as the series alone, and `refined` returns better versions. The correction
    is a quadratic in t - centre. Where the centre is too near an edge of the stable
    range for the series, `correction` holds the whole value and its derivatives
    instead. `mode` is "auto", "exact" or "approx".
    """

    series: RoughSeries
    mode: str
    centre: float = 0.0
    correction: Array = field(default_factory=lambda: np.zeros(3))
    # These say how often the correction has been computed, and how accurately.
    rounds: int = 0
    accuracy: Accuracy = field(default_factory=Accuracy)
    # This is the standard error of t, once known. It sets the number of probes.
    std_err: float | None = None
    # If the series has been given up, every value takes three factorisations.
    always_exact: bool = False
    # This is the signed distance from the centre to a near edge, and otherwise zero.
    to_edge: float = 0.0
    # Where only the height of the peak is wanted, this is the error that it may have.
    slack: float = 0.0

    @property
    def w(self) -> Operator:
        """Return the weights W."""
        return self.series.w

    def __call__(self, t: float) -> Array | None:
        """Return the value and its two derivatives, or None if t is out of range."""
        if self.always_exact:
            return (
                exact_derivatives(self.w, t) if self.w.spectral_radius(t) < 1 else None
            )
        step = t - self.centre
        is_beyond_series = not abs(t) * self.w.spectrum.bound <= _SERIES_RADIUS
        # An extrapolation from one edge knows nothing of the opposite edge.
        if is_beyond_series and not t * self.to_edge > 0:
            return None
        if self.to_edge:
            return self._beside_edge(step)
        taylor = np.array([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]])
        return self.series.logdet(t) + taylor @ self.correction

    def _beside_edge(self, step: float) -> Array | None:
        """Extrapolate as if all the curvature came from the eigenvalue at the edge."""
        room = self.to_edge
        if not step / room < 0.9:
            return None
        pole = [
            -(room**2) * np.log1p(-step / room) - room * step,
            room * step / (room - step),
            (1 - step / room) ** -2,
        ]
        return np.column_stack([[1, 0, 0], [step, 1, 0], pole]) @ self.correction

    def _probed(self, t: float) -> tuple[Array, Accuracy] | None:
        """Estimate the three values at t, or return None if exact ones are better."""
        std_err = self.std_err or self.w.n**-0.5 / self.series.scale
        move = np.full((self.w.n, 1), std_err)
        loadings = np.full((1, 1, 1), std_err)
        probes = probe(self.w, t, move, lambda _: loadings, self.mode, 3, logdet=True)
        if probes is None:
            return None
        diagonals = probes.diagonals()
        slope = -diagonals.values.sum()
        curvature = -diagonals.slopes.sum() / std_err
        return np.array([probes.logdet()[0], slope, curvature]), probes.accuracy

    def _near_edge(self, t: float) -> bool:
        """Return whether t is too near the end of the series' range to trust it."""
        return abs(t) * self.w.spectrum.bound > 0.99

    def _covers(self, t: float) -> bool:
        """Return whether there is a correction, and it is of the kind that t needs."""
        return self.rounds > 0 and (self.to_edge != 0 or not self._near_edge(t))

    def _third_derivative(self) -> float:
        """Return a rough bound on the third derivative of the series' error."""
        room = self.w.spectrum.room(self.centre)
        return float((abs(self.correction[2]) + abs(self.correction[1]) / room) / room)

    def _height_holds(self, t: float, std_err: float) -> bool:
        """Return whether the height at t is known to within the slack."""
        moved = abs(t - self.centre)
        if not self._covers(t) or moved > self.w.spectrum.room(self.centre) / 3:
            return False
        # The probes' bound is on the slope, and twice on the curvature.
        steps = moved / std_err
        by_probes = self.accuracy.bound * (steps + steps**2 / 4)
        return by_probes + self._third_derivative() * moved**3 / 6 < self.slack

    def anchored(
        self, t: float, known: Array | None = None, *, give_up_series: bool = False
    ) -> "LogDeterminant":
        """Return a version corrected at t, from `known` values or by computing them."""
        new = replace(self, rounds=self.rounds + 1)
        if known is None:
            probed = self._probed(t)
            if probed is None:
                # Once the exact path is the better one, it is kept to.
                new = replace(new, mode="exact", accuracy=Accuracy())
            else:
                known = probed[0]
                new = replace(new, accuracy=probed[1])
        if new.mode == "exact" and give_up_series:
            return replace(new, always_exact=True)
        if known is None:
            known = exact_derivatives(self.w, t)
        if self._near_edge(t):
            to_edge = self.w.spectrum.edge(t) - t
            return replace(new, centre=t, correction=known, to_edge=to_edge)
        return replace(
            new, centre=t, correction=known - self.series.logdet(t), to_edge=0.0
        )

    def refined(
        self, t: float, std_err: float, sharing: int = 1
    ) -> tuple["LogDeterminant", bool]:
        """Return the version to search with next, and whether the optimum t is final.

        `std_err` is the standard error of t. The error allowed to an approximation is
        split among the `sharing` log-determinants of the likelihood.
        """
        if self.always_exact:
            return self, True
        if self.slack and self._height_holds(t, std_err):
            return self, True
        probed = self.accuracy.probes > 0
        moved = abs(t - self.centre)
        if self._covers(t) and not (probed and moved > 2 * std_err):
            third = self._third_derivative()
            allowed = 1e-5 if thresholds().is_small(self.w.n) and not probed else 1e-3
            estimate_holds = third * moved**2 * std_err < allowed
            std_err_holds = third * moved * std_err**2 < 10 * allowed
            if estimate_holds and std_err_holds:
                return self, True
        if probed and self.rounds >= 12:
            # What the last step moved is all that is known of the accuracy.
            accuracy = self.accuracy + Accuracy(bound=moved / std_err)
            return replace(self, accuracy=accuracy), True
        informed = replace(self, std_err=std_err * sharing**0.5)
        return informed.anchored(t, give_up_series=self.rounds >= 3), False

    def confirmed(self, t: float) -> tuple["LogDeterminant", bool]:
        """Return the version to go on with, and whether its value at t can be trusted.

        A profile likelihood needs this: the value at t relative to that at the centre.
        """
        probed = self.mode == "approx"
        step = t - self.centre
        error = self._third_derivative() * abs(step) ** 3 / 6
        if self.always_exact or (
            error < (3e-3 if probed else 1e-4) and self._covers(t)
        ):
            return self, True
        new = self.anchored(t)
        before = self(t)
        after = new(t) if probed else None
        if before is not None and after is not None:
            # A probed value is far noisier than its slope, so the slope carries it on.
            carried = before[0] + (after[1] - before[1]) * step / 3
            new = replace(
                new, correction=new.correction + np.array([carried - after[0], 0, 0])
            )
        return new, False
