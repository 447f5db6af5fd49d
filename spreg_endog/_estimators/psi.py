"""This module defines psi, the coefficient on Wy, as a function of theta and z.

theta has p entries, and z has shape (n, h).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from .._base.typing import Array


class Psi(Protocol):
    """A model of psi gives its values and their first two derivatives in theta."""

    def values(self, theta: Array, z: Array) -> float | Array:
        """Return psi: one number, or one for each of the n rows."""

    def jacobian(self, theta: Array, z: Array) -> Array:
        """Return the first derivatives, with shape (n, p)."""

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        """Return the p by p sum over rows of `weights` times the second derivatives."""


class ConstantPsi:
    """This is the usual model, psi = rho. Several matrices have one rho each."""

    def values(self, theta: Array, z: Array) -> float | Array:
        (rho,) = theta
        return float(rho)

    def jacobian(self, theta: Array, z: Array) -> Array:
        return np.ones((len(z), len(theta)))

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        return np.zeros((len(theta), len(theta)))


class LinearPsi:
    """This is psi = z'b + rho, the alternative in the score test for heterogeneity.

    Any smooth psi is close to this when the heterogeneity is small.
    """

    def values(self, theta: Array, z: Array) -> float | Array:
        return z @ theta[:-1] + theta[-1]

    def jacobian(self, theta: Array, z: Array) -> Array:
        return np.column_stack([z, np.ones(len(z))])

    def curvature(self, theta: Array, z: Array, weights: Array) -> Array:
        return np.zeros((len(theta), len(theta)))


class _Logistic:
    """This is the logistic distribution, as a link."""

    cdf = staticmethod(special.expit)
    ppf = staticmethod(special.logit)

    @staticmethod
    def pdf(t: Array) -> Array:
        tail = special.expit(-np.abs(t))
        return tail * (1 - tail)


class _Normal:
    """This is the standard normal distribution, as a link."""

    cdf = staticmethod(special.ndtr)
    ppf = staticmethod(special.ndtri)

    @staticmethod
    def pdf(t: Array) -> Array:
        return np.exp(-0.5 * t * t) / np.sqrt(2 * np.pi)


# The frozen scipy distributions cost more a call than a small fit's algebra.
LINKS = {"logistic": _Logistic(), "normal": _Normal()}


@dataclass(frozen=True)
class IndexPsi:
    """This is psi = rho F(a0 + z'a), where F is the distribution function of `link`.

    theta is (a0, a, rho), without a0 unless `constant` is true.
    """

    link: Any
    constant: bool

    @property
    def width(self) -> float:
        """Return the link's interquartile range, as a normal's standard deviation."""
        return float(self.link.ppf(0.75) - self.link.ppf(0.25)) / 1.349

    def regressors(self, z: Array) -> Array:
        """Return the columns of the index: any constant, and z."""
        return np.column_stack([np.ones(len(z)), z]) if self.constant else z

    def shares(self, theta: Array, z: Array) -> Array:
        """Return F of the index, which is each unit's psi divided by rho."""
        return self.link.cdf(self.regressors(z) @ theta[:-1])

    def _density(self, index: Array) -> Array:
        """Return the density F' at the index."""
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
    """This is a user's own function of (theta, z). It is differentiated numerically."""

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
        """Return a diagonal matrix of steps that each move psi by 1e-4 of its size.

        The steps are found by trial, so they suit the parameters' units.
        """
        centre = self.values(theta, z)
        # A psi that is zero but for rounding has no size to go by.
        size = np.abs(centre).max()
        is_zero = size < 1e-8
        wanted = 1e-4 * (1.0 if is_zero else size)
        has_no_size = np.abs(theta) <= 1e-8 * is_zero
        steps = np.diag(1e-4 * np.where(has_no_size, 1.0, np.abs(theta)))
        for step in steps:
            for _ in range(4):
                moved = np.abs(self.values(theta + step, z) - centre).max()
                if not moved > 0 or 0.1 < moved / wanted < 10:
                    break
                step *= min(wanted / moved, 100.0)
        return steps

    def _slopes(self, theta: Array, z: Array, steps: Array) -> Array:
        """Return the central differences of psi over these steps, with shape (n, p)."""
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
