"""The values that a test does not reject, which need be no interval."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._base.typing import Array
from .wald import HypothesisTest

Piece = tuple[float, float]
_EDGE = np.pi / 2 - 1e-4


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

    def _reaches(self, name: str) -> bool:
        return any(
            end in self.limits[name] for piece in self.intervals[name] for end in piece
        )

    @property
    def is_bounded(self) -> bool:
        """Whether the set stays short of infinity and of the edges of rho's range."""
        return not any(map(self._reaches, self.intervals))

    def to_frame(self) -> pd.DataFrame:
        """One row a piece, with columns ``lower`` and ``upper``."""
        pairs = [
            (name, piece) for name, each in self.intervals.items() for piece in each
        ]
        index = pd.Index([name for name, _ in pairs], name="variable")
        return pd.DataFrame([piece for _, piece in pairs], index, ["lower", "upper"])

    def __repr__(self) -> str:
        lines = [f"Anderson-Rubin set at {100 * self.level:g}%"]
        if self.is_empty:
            return f"{lines[0]}: empty. The data reject the model or its instruments."
        for name, pieces in self.intervals.items():
            remarks = ["split"] * (len(pieces) > 1) + ["unbounded"] * self._reaches(
                name
            )
            text = " and ".join(f"({low:.4g}, {high:.4g})" for low, high in pieces)
            lines.append(
                f"{name}: {text}" + f"  [{', '.join(remarks)}]" * bool(remarks)
            )
        return "\n".join(lines)


class _Search:
    """Over angles, whose tangents reach from the estimate out to infinity."""

    def __init__(
        self,
        test: Callable[[Array], HypothesisTest],
        centre: Array,
        scale: Array,
        limits: Array,
        level: float,
    ) -> None:
        self.test, self.centre, self.scale, self.level = test, centre, scale, level
        self.limits = limits
        self.bounds = np.arctan((limits - centre[:, None]) / scale[:, None]).clip(
            -_EDGE, _EDGE
        )
        count = {1: 61, 2: 25, 3: 9}.get(len(centre), 5)
        self.axes = [np.linspace(low, high, count) for low, high in self.bounds]
        self.grid = np.array(list(product(*self.axes)))
        self.excesses = np.array([self.excess(angles) for angles in self.grid])

    def excess(self, angles: Array) -> float:
        """The log of the statistic over its critical value: negative inside the set."""
        found = self.test(self.centre + self.scale * np.tan(angles))
        if np.isnan(found.statistic):
            raise ValueError(
                "The test has no variance here: too few clusters, or a bad gwk."
            )
        critical = special.fdtri(found.df, found.df_resid, self.level)
        return float(np.log(found.statistic / critical + 1e-3) - np.log(1 + 1e-3))

    def lowest(self, starts: list[Array], free: Array) -> tuple[Array, float]:
        """The minimum over the `free` angles, from the best of the starts."""
        start = min(starts, key=self.excess).copy()
        if not free.any():
            return start, self.excess(start)

        def objective(angles: Array) -> float:
            start[free] = angles
            return self.excess(start)

        inward = 0.05 * np.sign(self.bounds.mean(axis=1) - start + 1e-12)[free]
        simplex = start[free] + np.vstack([0 * inward, np.diag(inward)])
        options = {"xatol": 1e-3, "fatol": 1e-5, "initial_simplex": simplex}
        found = optimize.minimize(
            objective,
            start[free],
            method="Nelder-Mead",
            bounds=self.bounds[free],
            options=options,
        )
        start[free] = found.x
        return start, float(found.fun)

    def pieces(self, j: int, best: Array) -> list[Piece]:
        """The set's shadow on coefficient j. `best` is the point of least excess."""
        free, solved = np.arange(len(best)) != j, {best[j]: (best, self.excess(best))}

        def shadow(angle: float) -> float:
            if angle not in solved:
                nearest = solved[min(solved, key=lambda at: abs(at - angle))][0]
                gaps = np.abs(self.grid[:, j] - angle)
                on_grid = self.grid[
                    np.where(gaps == gaps.min(), self.excesses, np.inf).argmin()
                ]
                starts = [np.where(free, each, angle) for each in (nearest, on_grid)]
                solved[angle] = self.lowest(starts, free)
            return solved[angle][1]

        for angle in sorted(self.axes[j], key=lambda at: abs(at - best[j])):
            shadow(angle)
        nodes = sorted(solved)
        ends = [
            self.centre[j]
            + self.scale[j] * np.tan(optimize.brentq(shadow, a, b, xtol=1e-6))
            for a, b in pairwise(nodes)
            if (shadow(a) < 0) != (shadow(b) < 0)
        ]
        ends = [self.limits[j, 0]] * (shadow(nodes[0]) < 0) + ends
        ends += [self.limits[j, 1]] * (shadow(nodes[-1]) < 0)
        return [
            (float(a), float(b)) for a, b in zip(ends[::2], ends[1::2], strict=True)
        ]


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
    every = np.ones(len(limits), bool)
    starts = (np.clip(0.0, *search.bounds.T), search.grid[search.excesses.argmin()])
    best = min((search.lowest([start], every) for start in starts), key=lambda v: v[1])[
        0
    ]
    return ConfidenceSet(
        {name: search.pieces(j, best) for j, name in enumerate(limits)}, limits, level
    )
