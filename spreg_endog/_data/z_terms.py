"""This module makes the terms of y's equation that are nonlinear in z.

They are a spline in z, and interactions of x with z:

    f(z) = sum over j of a_j s_j(z)  +  sum over k of b_k (x_k - mean)(z - mean)

The s_j complete a natural cubic spline with knots at z's quantiles. Each is made
orthogonal to a constant and z in the fitted data, so the other coefficients keep the
meaning that they have without them. Knots and means stay as fitted for any new z.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from .._base.typing import Array
from .columns import Columns


@dataclass(frozen=True)
class Spline:
    """This class holds the natural cubic spline terms of one column of z.

    Before its linear part is removed, term j is one at the j-th inner knot and zero at
    the other knots.
    """

    cardinal: CubicSpline
    # The intercept and slope that are taken from each term: two rows.
    lines: Array

    @classmethod
    def of(cls, z: Array, count: int, name: str) -> "Spline":
        """Return `count` terms, with knots at evenly spaced quantiles of z."""
        knots = np.quantile(z, np.linspace(0, 1, count + 2))
        if not np.diff(knots).all():
            # Many units share a value, so the knots are set among the distinct ones.
            distinct = np.unique(z)
            if len(distinct) < count + 2:
                raise ValueError(
                    f"z_spline={count} needs {count + 2} distinct values of {name!r}, "
                    f"which has {len(distinct)}. Use fewer terms."
                )
            knots = np.quantile(distinct, np.linspace(0, 1, count + 2))
        cardinal = CubicSpline(knots, np.eye(count + 2)[:, 1:-1], bc_type="natural")
        lines = np.linalg.lstsq(_line(z, knots), cardinal(z), rcond=None)[0]
        return cls(cardinal, lines)

    @property
    def knots(self) -> Array:
        """Return the knots, of which the first and last are z's extremes."""
        return np.asarray(self.cardinal.x)

    def __call__(self, z: Array) -> Array:
        """Return the terms at z, which are linear beyond the outer knots."""
        spline = self.cardinal
        inside = z.clip(self.knots[0], self.knots[-1])
        values = spline(inside) + spline(inside, 1) * (z - inside)[:, None]
        return np.asarray(values - _line(z, self.knots) @ self.lines)

    def slopes(self, z: Array) -> Array:
        """Return the terms' derivatives at z, with a column for each term."""
        inside = z.clip(self.knots[0], self.knots[-1])
        return np.asarray(self.cardinal(inside, 1) - self.lines[1] / np.ptp(self.knots))


def _line(z: Array, knots: Array) -> Array:
    """Return a constant and z, centred and scaled by the knots."""
    return np.column_stack([np.ones(len(z)), (z - knots.mean()) / np.ptp(knots)])


@dataclass(frozen=True)
class ZTerms:
    """This class makes the regressors that are nonlinear in z.

    The columns are the spline terms of each z, and then each z times each x that
    varies.
    """

    names: tuple[str, ...] = ()
    # One for each z, or none.
    splines: tuple[Spline, ...] = ()
    # The columns of x that multiply z, and the means of those and of z.
    sloped: tuple[int, ...] = ()
    x_means: tuple[float, ...] = ()
    z_means: tuple[float, ...] = ()

    @classmethod
    def of(cls, x: Columns, z: Columns, count: int, slopes: bool) -> "ZTerms":
        """Return `count` spline terms for each z, and x times z if `slopes`."""
        pairs = zip(z.values.T, z.names, strict=True)
        splines = tuple(Spline.of(v, count, name) for v, name in pairs if count)
        sloped = tuple(np.flatnonzero(x.varies).tolist()) if slopes else ()
        names = [f"spline{j + 1}_{name}" for name in z.names for j in range(count)]
        names += [f"{x.names[k]}:{name}" for name in z.names for k in sloped]
        x_means = tuple(float(x.values[:, k].mean()) for k in sloped)
        return cls(tuple(names), splines, sloped, x_means, tuple(z.values.mean(axis=0)))

    @property
    def k(self) -> int:
        """Count the terms."""
        return len(self.names)

    @property
    def n_spline_terms(self) -> int:
        """Count the spline terms of all the columns of z."""
        return sum(len(spline.knots) - 2 for spline in self.splines)

    def spline_places(self, j: int) -> Array:
        """Return the positions of z_j's spline terms among the columns."""
        count = self.n_spline_terms // len(self.z_means)
        return np.arange(j * count, (j + 1) * count)

    def slope_places(self, k: int) -> Array:
        """Return the positions of x_k times each z; none if x_k has no such term."""
        if k not in self.sloped:
            return np.empty(0, int)
        first = self.n_spline_terms + self.sloped.index(k)
        return np.arange(first, self.k, len(self.sloped))

    def centred_z(self, z: Array) -> Array:
        """Return z less its fitted means, or no columns without `z_slopes`."""
        return z - self.z_means if self.sloped else z[:, :0]

    def _centred_x(self, x: Array) -> Array:
        """Return the columns of x that multiply z, less their fitted means."""
        return x[:, list(self.sloped)] - self.x_means

    def columns(self, x: Array, z: Array) -> Columns:
        """Return all the terms at these values of x and z."""
        parts = [spline(v) for spline, v in zip(self.splines, z.T, strict=False)]
        parts += [self._centred_x(x) * v[:, None] for v in self.centred_z(z).T]
        return Columns(np.hstack([z[:, :0], *parts]), self.names)

    def derivatives(self, x: Array, z: Array, column: int) -> dict[int, Array]:
        """Map each term's position to its derivative in one variable.

        `column` is that variable's position among the columns of x and then z. Terms
        that do not depend on it are left out.
        """
        j = column - x.shape[1]
        if j < 0:
            return dict(
                zip(self.slope_places(column), self.centred_z(z).T, strict=False)
            )
        out: dict[int, Array] = {}
        if self.splines:
            slopes = self.splines[j].slopes(z[:, j])
            out |= dict(zip(self.spline_places(j), slopes.T, strict=True))
        for k, centred in zip(self.sloped, self._centred_x(x).T, strict=True):
            out[self.slope_places(k)[j]] = centred
        return out
