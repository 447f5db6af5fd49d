"""Traces on the span of the fixed effects, which recentre a likelihood's score.

With P = I - Q, the score of rho has the mean -tr(P G), so log det(I - rho W) gains
the integral of tr(P G). For one row-standardised W this is Lee and Yu's (2010)
orthogonal transformation; it holds for any groups and any W.
"""

import numpy as np
import pandas as pd
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from .._base.typing import Array
from .._linalg.operator import SMALL, Operator
from .._linalg.series import terms_for
from .effects import Projection

EXACT_ENTRIES = 4_000_000


class Span:
    """tr(P A) = share tr(A) + tr(V'AV), exactly or, with `probes`, on average.

    This holds for any A that links no two of the `parts`, which label the rows.
    """

    def __init__(self, projection: Projection, parts: Array) -> None:
        codes, sizes, n = projection.codes, projection.sizes, len(parts)
        pairs = len(pd.unique(codes.astype(np.int64) * (parts.max() + 1) + parts))
        self.share, values, columns = 0.0, sizes[codes] ** -0.5, codes
        if pairs == n and parts.any():
            # No group has two rows in one part, as with unit effects in a panel. Only
            # P's diagonal then counts, and tr A itself covers most of that.
            self.share = 1 / sizes.max()
            values, columns = np.sqrt(1 / sizes[codes] - self.share), np.arange(n)
        rows = np.flatnonzero(values)
        columns = pd.factorize(columns[rows])[0]
        mass = np.sum(np.bincount(columns, values[rows] ** 2) ** 2)
        if self.share or pairs == len(sizes):
            # Columns in different parts do not interact, so they can share one.
            owner = np.zeros(columns.max(initial=-1) + 1, int)
            owner[columns] = parts[rows]
            columns = pd.Series(owner).groupby(owner).cumcount().to_numpy()[columns]
        main = sparse.csr_array(
            (values[rows], (rows, columns)), (n, columns.max(initial=-1) + 1)
        )

        rng, root, others = (
            np.random.default_rng(0),
            projection.root,
            projection.rank - len(sizes),
        )
        # Enough probes to leave about 0.01 standard errors of noise in rho.
        count = int(np.clip(2_000 * (mass + others) / n, 8, max(8, 20_000_000 // n)))
        most, self.probes = max(count, EXACT_ENTRIES // n), 0

        def signs(size: int) -> Array:
            self.probes = count
            return rng.choice([-1.0, 1.0], (size, count)) / np.sqrt(count)

        blocks = [
            main.toarray() if main.shape[1] <= most else main @ signs(main.shape[1])
        ]
        if root is None:
            noise = projection.demeaned(signs(n))
            blocks.append(noise - projection(noise))
        elif others:
            blocks.append(
                projection.demeaned(
                    projection.rest @ (root if others <= most else root @ signs(others))
                )
            )
        self.v = np.hstack(blocks)

    def fewer(self, image: Array) -> Array:
        """V, or a matrix times V, mixed down to probes enough for a standard error."""
        if not self.probes or len(image) <= SMALL:
            return image
        return image @ np.random.default_rng(1).choice([-0.5, 0.5], (image.shape[1], 4))


class Recentring:
    """What the effects add to log det(I - t W): a power series, or else solves."""

    def __init__(self, w: Operator, span: Span) -> None:
        self.w, self.span, self.scale = w, span, w.spectrum.bound
        self._image, self._traces = span.v, [0.0]

    def _series(self, t: float, rough: bool = False) -> Array:
        accuracy = 1e-11 if self.w.n <= SMALL else 1e-3 if rough else 1e-6
        terms = terms_for(abs(t) * self.scale, accuracy)
        while len(self._traces) <= terms:
            self._image = self.w.matrix @ self._image
            self._image /= self.scale
            self._traces.append(np.vdot(self.span.v, self._image) / len(self._traces))
        x, series = t * self.scale, np.array(self._traces)
        return np.array(
            [
                polynomial.polyval(x, polynomial.polyder(series, j)) * self.scale**j
                for j in range(3)
            ]
        )

    def _solved(self, t: float) -> Array:
        v, start = self.span.v, 0.9 * np.sign(t) / self.scale
        # In the log of the distance to the edge, the integrand has no pole.
        edge = t / max(self.w.reach(t), 0.5)
        low, high = np.log(1 - np.array([start, t]) / edge)
        value = self._series(start)[0]
        for node, weight in zip(*legendre.leggauss(10), strict=True):
            left = np.exp(low + (high - low) * (node + 1) / 2)
            trace = np.vdot(v, self.w.solver(edge * (1 - left)).spill(v))
            value += (low - high) / 2 * weight * edge * left * trace
        solver = self.w.solver(t)
        image = solver.spill(v)
        return np.array([value, np.vdot(v, image), np.vdot(v, solver.spill(image))])

    def __call__(self, t: float, *, rough: bool = False) -> Array:
        """The integral of tr(V'GV) up to t, and its two derivatives."""
        if not self.span.v.size:
            return np.zeros(3)
        near_edge = abs(t) * self.scale > 0.97
        return self._solved(t) if near_edge else self._series(t, rough)
