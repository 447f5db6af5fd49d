"""The peak of the likelihood when each unit has its own spatial coefficient.

Several starts climb a likelihood whose log-determinant is a cheap stand-in. The
best peaks are then polished with the exact one and its analytic gradient, or, if
that costs less, with the stand-in corrected by probes.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ..._base.typing import Array
from ..._linalg.basis import symmetric_inverse
from ..._linalg.logdet import Accuracy
from ..._linalg.operator import SMALL
from ..estimate import Determinant
from ..newton import Point, maximise
from ..psi import IndexPsi, Psi
from .likelihood import Likelihood, Peak
from .many_psi import Anchored, Recentre, StandIn, exact_determinant, probed_determinant


def search_psi(
    likelihood: Likelihood,
    model: Psi,
    z: Array,
    starts: Array,
    count: int,
    max_iter: int,
) -> Peak:
    """The highest peak reached from the `count` best of the starts."""
    climber, values = _Climber(likelihood, model, z), []
    for start in starts:
        if not climber.stable(start) or (point := climber.rough(start)) is None:
            raise ValueError(
                f"psi_start {start.tolist()} gives a psi that is not finite or lies "
                "outside the stable range of W."
            )
        values.append(-point.value)
    peaks, starts = [], starts[np.argsort(values, kind="stable")[:count]]
    if likelihood.data.error_lag and isinstance(model, IndexPsi):
        # psi and lambda can trade places, so also start from little spillover.
        starts = np.vstack(
            [
                starts,
                *(starts[0] * [*np.ones(len(starts[0]) - 1), s] for s in (0.1, -0.5)),
            ]
        )
        starts = starts[[climber.rough(start) is not None for start in starts]]
    for start in starts:
        peak = maximise(climber.rough, start, 5e-2, min(max_iter, 25))[0]
        peaks.append((replace(peak, extra=None), start))
    peaks.sort(key=lambda peak: -peak[0].value)

    noise = 0.25 * np.sqrt(len(z)) * likelihood.data.error_lag
    distinct: list[Point] = []
    results = []
    for peak, start in peaks:
        # The stand-in ranks peaks to within a few units of log-likelihood.
        close = peak.value > peaks[0][0].value - 3 - noise
        if close and all(abs(peak.value - seen.value) > 1e-2 for seen in distinct):
            distinct.append(peak)
            results.append(climber.polish(peak.x, start, max_iter))
    return likelihood.highest(results)


class _Climber:
    """The concentrated likelihood in theta, roughly and exactly."""

    def __init__(self, likelihood: Likelihood, model: Psi, z: Array) -> None:
        self.likelihood, self.model, self.z = likelihood, model, z
        self.w = likelihood.data.w
        self._stand_in = StandIn(
            self.w, 1.3 * likelihood.least_squares_rho(), likelihood.recentring
        )
        self.recentre = Recentre(likelihood.data)

    def rough(self, theta: Array) -> Point | None:
        """Under the stand-in."""
        if not np.isfinite(self.model.values(theta, self.z)).all():
            return None
        at = self.likelihood.profile(self.model, theta, self.z, tolerance=3e-3)
        if (det := self._stand_in(at.psi, at.psi_jacobian)) is None:
            return None
        return self.likelihood.concentrated(self.model, self.z, at, det)

    def stable(self, theta: Array) -> bool:
        """Whether the process exists at theta."""
        return self.w.reach(self.model.values(theta, self.z)) < 1

    def exact(self, theta: Array, full: bool = True) -> Point | None:
        """Without `full`, the stand-in supplies the second derivatives."""
        if not self.stable(theta):
            return None
        at = self.likelihood.profile(self.model, theta, self.z)
        det = None if full else self._stand_in(at.psi, at.psi_jacobian)
        if det is None:
            det = self.recentre(exact_determinant(self.w, at.psi, at.psi_jacobian), at)
        else:
            value, diagonal = self.w.logdet_and_diagonal(at.psi)
            found = Determinant(value, diagonal @ at.psi_jacobian, det.cross, diagonal)
            det = self.recentre(found, at, bend=False)
        return self.likelihood.concentrated(self.model, self.z, at, det)

    def polish(self, theta: Array, start: Array, max_iter: int) -> Peak:
        """Climb the exact likelihood from a rough peak, pulled back to be stable."""
        for _ in range(60):
            if self.stable(theta):
                break
            theta = theta + 0.2 * (start - theta)
        likelihood = self.likelihood
        # lambda and kappa are settled first under the stand-in, which is cheap.
        likelihood.restart(np.zeros(len(likelihood.filters)))
        if (near := self.rough(theta)) is not None:
            self._filters_stand(near)
            if (peak := self._by_probes(near, max_iter)) is not None:
                return peak
        best, converged = self._climb(theta, max_iter)
        while not self._filters_stand(best):
            best, converged = self._climb(best.x, max_iter)
        at, det = best.extra
        if det.diagonal_slopes is None:
            known = det if likelihood.recentring is None else None
            det = self.recentre(
                exact_determinant(self.w, at.psi, at.psi_jacobian, known), at
            )
        point = likelihood.concentrated(self.model, self.z, at, det)
        return self._peak(point, converged, Accuracy())

    def _peak(self, point: Point, converged: bool, accuracy: Accuracy) -> Peak:
        accuracy = sum((term.accuracy for term in self.likelihood.filters), accuracy)
        return Peak(point, converged, accuracy, is_likelihood=self.recentre.is_exact)

    def _anchored(self, anchor: Anchored, theta: Array) -> Point | None:
        """Under the stand-in that probes have corrected."""
        if not self.stable(theta):
            return None
        at = self.likelihood.profile(self.model, theta, self.z)
        if (det := anchor(at.psi, at.psi_jacobian)) is None:
            return None
        det = self.recentre(det, at)
        return self.likelihood.concentrated(self.model, self.z, at, det)

    def _by_probes(self, best: Point, max_iter: int) -> Peak | None:
        """Probe and climb until the peak stays put. None if exact work is better."""
        rough, mode = self._stand_in.plain(), self.likelihood.logdet
        for _ in range(8):
            at, vm = best.extra[0], symmetric_inverse(-best.hessian)
            found = probed_determinant(self.w, at.psi, at.psi_jacobian, vm, mode)
            if found is None:
                return None
            det, accuracy = found
            anchor = Anchored(rough, at.psi, at.psi_jacobian, det)
            assert anchor.base is not None
            best, converged = maximise(
                partial(self._anchored, anchor), at.theta, 1e-3, max_iter
            )
            # Over a step, the stand-in's error in the curvature is one in the score.
            step = best.x - at.theta
            score = (det.cross - anchor.base.cross) @ step
            moved, missed = abs(step @ best.hessian @ step), abs(score @ vm @ score)
            settled = moved < 3**2 and not missed > 0.004**2
            if self._filters_stand(best) and settled:
                break
        if not converged and mode == "auto" and self.w.cost.can_factor:
            # The peak may lie beyond the stand-in's reach.
            return None
        return self._peak(best, converged and settled, accuracy)

    def _climb(self, theta: Array, max_iter: int) -> tuple[Point, bool]:
        """With the stand-in's second derivatives, and the exact ones if that stalls."""
        tolerance = 1e-6 if self.w.n <= SMALL else 1e-3
        best, converged = maximise(
            lambda x: self.exact(x, full=False), theta, tolerance, min(max_iter, 10)
        )
        if converged or max_iter <= 10:
            return best, converged
        return maximise(self.exact, best.x, tolerance, max_iter - 10)

    def _filters_stand(self, point: Point) -> bool:
        """Whether M's log-determinants are good enough here. If not, they improve."""
        if not (terms := self.likelihood.filters):
            return True
        values, errors = (
            v[len(point.x) :]
            for v in self.likelihood.spatial(self.model, self.z, point)
        )
        standing = [
            t.refine(v, e, len(terms) + 1)
            for t, v, e in zip(terms, values, errors, strict=True)
        ]
        return all(standing)


def index_starts(
    model: IndexPsi, z: Array, likelihood: Likelihood, count: int
) -> Array:
    """Gentle and steep slopes in each direction; the most promising come first."""
    h, middle = z.shape[1], float(model.link.ppf(0.5))
    directions = np.random.default_rng(0).normal(size=(max(count - 4 * h, 0), h))
    sizes = (0.3, -0.3, 1.5, -1.5)
    slopes = model.width * np.vstack([*(s * np.eye(h) for s in sizes), directions])
    if model.constant:
        slopes = np.column_stack([np.full(len(slopes), middle), slopes])
    else:
        # Also the index nearest to the link's median, for links such as the gamma.
        level = np.linalg.lstsq(z, np.full(len(z), middle), rcond=None)[0]
        slopes = np.vstack([slopes, level])
    starts, edge = [], 0.9 / likelihood.data.w.spectrum.bound
    for slope in slopes:
        shares = model.shares(np.append(slope, 1.0), z)
        if shares.max() > 1e-6:
            limit = edge / shares.max()
            rho = np.clip(likelihood.least_squares_rho(shares), -limit, limit)
            starts.append(np.append(slope, rho))
    if not starts:
        raise ValueError(
            "The link is zero at every starting index. Use index_constant=True."
        )
    return np.array(starts)
