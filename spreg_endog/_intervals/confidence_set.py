"""This module inverts a test, to find the values that it does not reject."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._base.coefficients import standard_errors
from .._base.typing import Array
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest

Piece = tuple[float, float]
# The search stops this short of a right angle, 10,000 scales from the estimate.
_LARGEST_ANGLE = np.pi / 2 - 1e-4
# The starting grid has this many points on each axis, by the number of coefficients.
# With more coefficients it has 5.
_GRID_POINTS = {1: 61, 2: 25, 3: 9}
# This keeps the logarithm finite where the statistic is zero.
_FLOOR = 1e-3
_CUT = "cut at the edge of the stable range"


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """This is the result of :meth:`SpatialResults.anderson_rubin_set`.

    Attributes
    ----------
    intervals : dict
        For each coefficient, a list of ``(lower, upper)``: the values that it takes
        somewhere in the joint set. Together they hold with at least the `level`. An
        end that equals one of the `limits` was set by that limit, not by the data.
    limits : dict
        For each coefficient, the range that was searched. It is infinite, except that
        rho's is its stable range.
    level : float

    Examples
    --------
    >>> from spreg_endog import GM_Endog_W, dgp
    >>> s = dgp.endog_w(seed=0)
    >>> found = GM_Endog_W(s.y, s.x, s.z, s.w).anderson_rubin_set()
    >>> found.is_bounded, found.is_empty, len(found.intervals["W_y"])
    (True, False, 1)
    """

    intervals: dict[str, list[Piece]]
    limits: dict[str, Piece]
    level: float

    @property
    def is_empty(self) -> bool:
        """Say whether every value is rejected, which is evidence against the model."""
        return not any(self.intervals.values())

    def _remarks(self, name: str) -> list[str]:
        """List the ways in which a coefficient's values are no ordinary interval."""
        pieces = self.intervals[name]
        limits = [end for piece in pieces for end in piece if end in self.limits[name]]
        holds = {
            "split": len(pieces) > 1,
            "unbounded": np.isinf(limits).any(),
            _CUT: np.isfinite(limits).any(),
        }
        return [remark for remark, is_so in holds.items() if is_so]

    @property
    def is_cut(self) -> bool:
        """Say whether rho's values reach an edge of its stable range.

        That edge is then an end in `intervals`, though the test does not reject it.
        """
        return any(_CUT in self._remarks(name) for name in self.intervals)

    @property
    def is_bounded(self) -> bool:
        """Say whether the data alone bound the set: no end is infinite or cut."""
        return all(set(self._remarks(name)) <= {"split"} for name in self.intervals)

    def to_frame(self) -> pd.DataFrame:
        """Return a frame with the ``lower`` and ``upper`` end of each piece.

        ``attrs["remarks"]`` lists for each coefficient whether its values are split,
        unbounded, or cut at the edge of the stable range.
        """
        names = [name for name, pieces in self.intervals.items() for _ in pieces]
        rows = [piece for pieces in self.intervals.values() for piece in pieces]
        frame = pd.DataFrame(rows, pd.Index(names, name="variable"), ["lower", "upper"])
        frame.attrs["remarks"] = {name: self._remarks(name) for name in self.intervals}
        return frame

    def _line(self, name: str) -> str:
        """Return the printed line of one coefficient."""
        text = " and ".join(f"({a:.4g}, {b:.4g})" for a, b in self.intervals[name])
        remarks = ", ".join(self._remarks(name))
        return f"{name}: {text}" + (f"  [{remarks}]" if remarks else "")

    def __repr__(self) -> str:
        title = f"Anderson-Rubin set at {100 * self.level:g}%"
        if self.is_empty:
            return f"{title}: empty. The data reject the model or its instruments."
        return "\n".join([title, *(self._line(name) for name in self.intervals)])


class InvertibleTest(Protocol):
    """This is an F test of the coefficients at `places`, given their values."""

    places: Array

    def __call__(self, values: Array, null: str = "") -> HypothesisTest: ...


@dataclass(frozen=True)
class _Hypothesis:
    """A hypothesis holds the coefficients as angles, and the test's `excess` there."""

    angles: Array
    excess: float


class SetSearch:
    """This class searches for the values that an F test does not reject at `level`.

    It writes each coefficient as estimate + scale tan(angle), so that a finite range of
    angles covers the whole line. The estimates and their standard `errors` only guide
    the search, and `limits` has the range of each coefficient, by name.
    """

    def __init__(
        self,
        test: InvertibleTest,
        limits: dict[str, Piece],
        estimates: Array,
        errors: Array,
        level: float,
    ) -> None:
        self.test = test
        self.estimates = estimates
        self.scale = np.where(errors > 0, 3 * errors, np.abs(estimates) + 1)
        self.limits = limits
        self.level = level
        tangents = (list(limits.values()) - estimates[:, None]) / self.scale[:, None]
        self.bounds = np.arctan(tangents).clip(-_LARGEST_ANGLE, _LARGEST_ANGLE)
        count = _GRID_POINTS.get(len(estimates), 5)
        self.axes = [np.linspace(low, high, count) for low, high in self.bounds]
        self.grid = np.array(list(product(*self.axes)))
        self.grid_excess = np.array([self.excess(angles) for angles in self.grid])

    def excess(self, angles: Array) -> float:
        """Return the log of the statistic over its critical value.

        It is negative inside the set.
        """
        found = self.test(self.estimates + self.scale * np.tan(angles))
        if np.isnan(found.statistic):
            raise ValueError(
                "The test has no variance here: too few clusters, or a bad gwk."
            )
        critical = special.fdtri(found.df, found.df_resid, self.level)
        return float(np.log(found.statistic / critical + _FLOOR) - np.log(1 + _FLOOR))

    def minimise(self, start: Array, free: Array) -> _Hypothesis:
        """Minimise the excess over the `free` angles. The others stay as in `start`."""
        if not free.any():
            return _Hypothesis(start, self.excess(start))

        def completed(free_angles: Array) -> Array:
            angles = start.copy()
            angles[free] = free_angles
            return angles

        # The first simplex points inward, so that no corner is out of bounds.
        inward = 0.05 * np.sign(self.bounds.mean(axis=1) - start + 1e-12)[free]
        simplex = np.vstack([start[free], start[free] + np.diag(inward)])
        found = optimize.minimize(
            lambda free_angles: self.excess(completed(free_angles)),
            start[free],
            method="Nelder-Mead",
            bounds=self.bounds[free],
            options={"xatol": 1e-3, "fatol": 1e-5, "initial_simplex": simplex},
        )
        return _Hypothesis(completed(found.x), float(found.fun))

    def least_rejected(self) -> _Hypothesis:
        """Find the least excess, starting from the estimate and from the grid."""
        at_estimate = np.clip(0.0, *self.bounds.T)
        on_grid = self.grid[self.grid_excess.argmin()]
        every = np.ones(len(self.estimates), bool)
        found = [self.minimise(start, every) for start in (at_estimate, on_grid)]
        return min(found, key=lambda point: point.excess)

    def _profile(self, j: int, angle: float, neighbour: _Hypothesis) -> _Hypothesis:
        """Return the hypothesis of least excess with coefficient j at this angle."""
        distances = np.abs(self.grid[:, j] - angle)
        on_nearest_line = np.where(
            distances == distances.min(), self.grid_excess, np.inf
        )
        on_grid = self.grid[on_nearest_line.argmin()]
        free = np.arange(len(self.estimates)) != j
        starts = [np.where(free, each, angle) for each in (neighbour.angles, on_grid)]
        return self.minimise(min(starts, key=self.excess), free)

    def confidence_set(self) -> ConfidenceSet:
        """Return the values that each coefficient takes somewhere in the set."""
        best = self.least_rejected()
        intervals = {name: self.pieces(name, best) for name in self.limits}
        return ConfidenceSet(intervals, self.limits, self.level)

    def pieces(self, name: str, best: _Hypothesis) -> list[Piece]:
        """Return the values of a coefficient at which its profile is negative."""
        j = list(self.limits).index(name)
        solved = {best.angles[j]: best}

        def profile(angle: float) -> float:
            if angle not in solved:
                nearest = min(solved, key=lambda other: abs(other - angle))
                solved[angle] = self._profile(j, angle, solved[nearest])
            return solved[angle].excess

        # Go outward from the best point, so that each search starts near a solved one.
        for angle in sorted(self.axes[j], key=lambda at: abs(at - best.angles[j])):
            profile(angle)
        nodes = sorted(solved)
        ends = []
        if profile(nodes[0]) < 0:
            ends.append(float(self.limits[name][0]))
        for left, right in pairwise(nodes):
            if (profile(left) < 0) != (profile(right) < 0):
                angle = optimize.brentq(profile, left, right, xtol=1e-6)
                ends.append(float(self.estimates[j] + self.scale[j] * np.tan(angle)))
        if profile(nodes[-1]) < 0:
            ends.append(float(self.limits[name][1]))
        return list(zip(ends[::2], ends[1::2], strict=True))


def invert(test: InvertibleTest, fitted: Fitted, level: float) -> ConfidenceSet:
    """Return the values that a test does not reject, with rho in its stable range."""
    places, fit = test.places, fitted.estimate
    limits = {fitted.names[j]: (-np.inf, np.inf) for j in places}
    if isinstance(fitted.rho, float):
        low, high = fitted.data.w.spectrum.stable_range()
        # An end that could not be found sets no limit.
        limits[fitted.names[places[-1]]] = (
            -np.inf if np.isnan(low) else low,
            np.inf if np.isnan(high) else high,
        )
    errors = standard_errors(fit.vm.diagonal())[places]
    return SetSearch(test, limits, fit.betas[places], errors, level).confidence_set()
