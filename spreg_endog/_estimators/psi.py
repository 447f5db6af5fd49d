"""The spatial coefficient as a function of its parameters and of z."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from .._base.typing import Array


class Psi(Protocol):
    """psi for each unit, and its first two derivatives in theta."""

    def values(self, theta: Array, z: Array) -> float | Array:
        """One number, or one a unit."""

    def jacobian(self, theta: Array, z: Array) -> Array:
        """Units by parameters."""

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        """The weighted sum of each unit's second derivatives."""


class ConstantPsi:
    """psi = rho. Several matrices have a rho each, and no one psi."""

    def values(self, theta: Array, z: Array) -> float | Array:
        (rho,) = theta
        return float(rho)

    def jacobian(self, theta: Array, z: Array) -> Array:
        return np.ones((len(z), len(theta)))

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        return np.zeros((len(theta), len(theta)))


class LinearPsi:
    """psi = z'b + rho: every smooth alternative, near no heterogeneity."""

    def values(self, theta: Array, z: Array) -> float | Array:
        return z @ theta[:-1] + theta[-1]

    def jacobian(self, theta: Array, z: Array) -> Array:
        return np.column_stack([z, np.ones(len(z))])

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        return np.zeros((len(theta), len(theta)))


class _Logistic:
    """The logistic distribution."""

    cdf = staticmethod(special.expit)
    ppf = staticmethod(special.logit)

    @staticmethod
    def pdf(t: Array) -> Array:
        tail = special.expit(-np.abs(t))
        return tail * (1 - tail)


class _Normal:
    """The standard normal distribution."""

    cdf = staticmethod(special.ndtr)
    ppf = staticmethod(special.ndtri)

    @staticmethod
    def pdf(t: Array) -> Array:
        return np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)


# The frozen scipy distributions cost more a call than a small fit's algebra.
LINKS = {"logistic": _Logistic(), "normal": _Normal()}


@dataclass(frozen=True)
class IndexPsi:
    """psi = rho F(a0 + z'a), with theta = (a0 if asked, a, rho)."""

    link: Any
    constant: bool

    @property
    def width(self) -> float:
        """The link's spread, as a normal standard deviation."""
        return float(self.link.ppf(0.75) - self.link.ppf(0.25)) / 1.349

    def regressors(self, z: Array) -> Array:
        """The columns of the index."""
        return np.column_stack([np.ones(len(z)), z]) if self.constant else z

    def shares(self, theta: Array, z: Array) -> Array:
        """F of the index: each unit's psi over rho."""
        return self.link.cdf(self.regressors(z) @ theta[:-1])

    def _density(self, index: Array) -> Array:
        """F' of the index."""
        # A density may be infinite at the very end of its support.
        return np.nan_to_num(self.link.pdf(index), nan=0.0, posinf=0.0, copy=False)

    def values(self, theta: Array, z: Array) -> float | Array:
        return theta[-1] * self.shares(theta, z)

    def jacobian(self, theta: Array, z: Array) -> Array:
        x = self.regressors(z)
        index = x @ theta[:-1]
        out = np.empty((len(z), len(theta)), order="F")
        out[:, :-1] = x * (theta[-1] * self._density(index))[:, None]
        out[:, -1] = self.link.cdf(index)
        return out

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        x = self.regressors(z)
        index = x @ theta[:-1]
        step = 1e-5 * self.width
        ahead = self._density(index + step)
        behind = self._density(index - step)
        # rho F'', by a central difference, as a user's link gives only F'.
        second = (ahead - behind) * (theta[-1] / (2 * step))
        out = np.zeros((len(theta), len(theta)))
        out[:-1, :-1] = x.T @ (x * (weights * second)[:, None])
        out[-1, :-1] = out[:-1, -1] = x.T @ (weights * (ahead + behind)) / 2
        return out


@dataclass(frozen=True)
class CustomPsi:
    """A user's function of (theta, z), differentiated numerically."""

    function: Callable[[Array, Array], Any]

    def values(self, theta: Array, z: Array) -> Array:
        view = z.view()
        view.flags.writeable = False
        with np.errstate(over="ignore"):
            out = np.asarray(self.function(theta.copy(), view), dtype=float)
        if out.shape not in ((len(z),), (len(z), 1)):
            raise ValueError(
                f"psi(theta, z) must return one value a unit, shape ({len(z)},); it "
                f"returned shape {out.shape}. z has one column a variable."
            )
        return out.ravel()

    def _steps(self, theta: Array, z: Array) -> Array:
        """Rows that each move psi by about 1e-4 of its size, whatever the units."""
        centre = self.values(theta, z)
        wanted = 1e-4 * (np.abs(centre).max() or 1.0)
        steps = np.diag(1e-4 * np.where(theta == 0, 1.0, np.abs(theta)))
        for step in steps:
            for _ in range(4):
                moved = np.abs(self.values(theta + step, z) - centre).max()
                if not moved > 0 or 0.1 < moved / wanted < 10:
                    break
                step *= min(wanted / moved, 100.0)
        return steps

    def _slopes(self, theta: Array, z: Array, steps: Array) -> Array:
        """Central differences over these steps."""
        ends = [self.values(theta + s, z) - self.values(theta - s, z) for s in steps]
        return np.column_stack(ends) / (2 * steps.diagonal())

    def jacobian(self, theta: Array, z: Array) -> Array:
        return self._slopes(theta, z, self._steps(theta, z))

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        steps = self._steps(theta, z)
        rows = [
            weights
            @ (self._slopes(theta + s, z, steps) - self._slopes(theta - s, z, steps))
            for s in steps
        ]
        out = np.array(rows) / (2 * steps.diagonal()[:, None])
        return (out + out.T) / 2
