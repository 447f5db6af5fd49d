"""The values that a test does not reject, which need be no interval."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._base.typing import Array
from .._hypotheses.wald import HypothesisTest

Piece = tuple[float, float]
# The search stops this short of a right angle, 10,000 scales from the estimate.
_LARGEST_ANGLE = np.pi / 2 - 1e-4
# Points on each axis of the starting grid, by the number of coefficients; else 5.
_GRID_POINTS = {1: 61, 2: 25, 3: 9}
# Keeps the logarithm finite where the statistic is zero.
_FLOOR = 1e-3


@dataclass(frozen=True, repr=False)
class ConfidenceSet:
    """The result of :meth:`SpatialResults.anderson_rubin_set`.

    Attributes
    ----------
    intervals : dict
        For each coefficient, a list of ``(lower, upper)``: the values that it takes
        somewhere in the joint set. Together they hold with at least the `level`.
    limits : dict
        The range that was searched: infinite, or for rho its stable range.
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
        """Whether every value is rejected, which is evidence against the model."""
        return not any(self.intervals.values())

    def _reaches_a_limit(self, name: str) -> bool:
        ends = [end for piece in self.intervals[name] for end in piece]
        return any(end in self.limits[name] for end in ends)

    @property
    def is_bounded(self) -> bool:
        """Whether the set stays short of infinity and of the edges of rho's range."""
        return not any(self._reaches_a_limit(name) for name in self.intervals)

    def to_frame(self) -> pd.DataFrame:
        """One row a piece, with columns ``lower`` and ``upper``."""
        names = [name for name, pieces in self.intervals.items() for _ in pieces]
        rows = [piece for pieces in self.intervals.values() for piece in pieces]
        return pd.DataFrame(rows, pd.Index(names, name="variable"), ["lower", "upper"])

    def _line(self, name: str) -> str:
        pieces = self.intervals[name]
        text = " and ".join(f"({low:.4g}, {high:.4g})" for low, high in pieces)
        remarks = []
        if len(pieces) > 1:
            remarks.append("split")
        if self._reaches_a_limit(name):
            remarks.append("unbounded")
        if remarks:
            text += f"  [{', '.join(remarks)}]"
        return f"{name}: {text}"

    def __repr__(self) -> str:
        title = f"Anderson-Rubin set at {100 * self.level:g}%"
        if self.is_empty:
            return f"{title}: empty. The data reject the model or its instruments."
        return "\n".join([title, *(self._line(name) for name in self.intervals)])


def invert_test(
    test: Callable[[Array], HypothesisTest],
    limits: dict[str, Piece],
    estimates: Array,
    errors: Array,
    level: float,
) -> ConfidenceSet:
    """The set of an F test. Estimates and their standard errors guide the search."""
    scale = np.where(errors > 0, 3 * errors, np.abs(estimates) + 1)
    search = _Search(test, estimates, scale, np.array(list(limits.values())), level)
    best = search.least_rejected()
    intervals = {name: search.pieces(j, best) for j, name in enumerate(limits)}
    return ConfidenceSet(intervals, limits, level)


@dataclass(frozen=True)
class _Point:
    """A hypothesis, as angles, and how far the test is from accepting it."""

    angles: Array
    excess: float


class _Search:
    """Over angles: value = estimate + scale tan(angle), which reaches to infinity."""

    def __init__(
        self,
        test: Callable[[Array], HypothesisTest],
        estimates: Array,
        scale: Array,
        limits: Array,
        level: float,
    ) -> None:
        self.test = test
        self.estimates = estimates
        self.scale = scale
        self.limits = limits
        self.level = level
        tangents = (limits - estimates[:, None]) / scale[:, None]
        self.bounds = np.arctan(tangents).clip(-_LARGEST_ANGLE, _LARGEST_ANGLE)
        count = _GRID_POINTS.get(len(estimates), 5)
        self.axes = [np.linspace(low, high, count) for low, high in self.bounds]
        self.grid = np.array(list(product(*self.axes)))
        self.grid_excess = np.array([self.excess(angles) for angles in self.grid])

    def excess(self, angles: Array) -> float:
        """The log of the statistic over its critical value: negative inside the set."""
        found = self.test(self.estimates + self.scale * np.tan(angles))
        if np.isnan(found.statistic):
            raise ValueError(
                "The test has no variance here: too few clusters, or a bad gwk."
            )
        critical = special.fdtri(found.df, found.df_resid, self.level)
        return float(np.log(found.statistic / critical + _FLOOR) - np.log(1 + _FLOOR))

    def minimise(self, start: Array, free: Array) -> _Point:
        """The least excess over the `free` angles; the others stay as in `start`."""
        if not free.any():
            return _Point(start, self.excess(start))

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
        return _Point(completed(found.x), float(found.fun))

    def least_rejected(self) -> _Point:
        """The least excess of all, sought from the estimate and from the grid."""
        at_estimate = np.clip(0.0, *self.bounds.T)
        on_grid = self.grid[self.grid_excess.argmin()]
        every = np.ones(len(self.estimates), bool)
        found = [self.minimise(start, every) for start in (at_estimate, on_grid)]
        return min(found, key=lambda point: point.excess)

    def _profile(self, j: int, angle: float, neighbour: _Point) -> _Point:
        """The least excess with coefficient j at this angle."""
        gaps = np.abs(self.grid[:, j] - angle)
        on_nearest_line = np.where(gaps == gaps.min(), self.grid_excess, np.inf)
        on_grid = self.grid[on_nearest_line.argmin()]
        free = np.arange(len(self.estimates)) != j
        starts = [np.where(free, each, angle) for each in (neighbour.angles, on_grid)]
        return self.minimise(min(starts, key=self.excess), free)

    def pieces(self, j: int, best: _Point) -> list[Piece]:
        """The set's projection on coefficient j: where its profile is below zero."""
        solved = {best.angles[j]: best}

        def profile(angle: float) -> float:
            if angle not in solved:
                nearest = min(solved, key=lambda other: abs(other - angle))
                solved[angle] = self._profile(j, angle, solved[nearest])
            return solved[angle].excess

        # Outward from the best point, so that each search starts beside a solved one.
        for angle in sorted(self.axes[j], key=lambda at: abs(at - best.angles[j])):
            profile(angle)
        nodes = sorted(solved)
        ends = []
        if profile(nodes[0]) < 0:
            ends.append(float(self.limits[j, 0]))
        for left, right in pairwise(nodes):
            if (profile(left) < 0) != (profile(right) < 0):
                angle = optimize.brentq(profile, left, right, xtol=1e-6)
                ends.append(float(self.estimates[j] + self.scale[j] * np.tan(angle)))
        if profile(nodes[-1]) < 0:
            ends.append(float(self.limits[j, 1]))
        return list(zip(ends[::2], ends[1::2], strict=True))
