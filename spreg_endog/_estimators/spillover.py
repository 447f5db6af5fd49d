"""This module represents S = I - Phi, the matrix that multiplies y.

    Phi = diag(psi) W           one matrix: psi = rho, or a function of z and theta
    Phi = sum of rho_j W_j      several matrices

In both cases Phi = diag(psi) w for some matrix w. Its derivative in the parameter
theta_p is D_p = diag(jacobian[:, p]) W_p. No other code needs to know which case holds.
"""

from functools import cached_property

import numpy as np

from .._base.typing import Array
from .._data.data import Data
from .._linalg.operator import Operator
from .._linalg.solve import Solver
from .psi import Psi


class Spillover:
    """This is S at one theta, for one matrix. Without a `model`, Phi is zero."""

    def __init__(self, data: Data, model: Psi | None, theta: Array, z: Array) -> None:
        self.data = data
        self.model = model
        self.theta = theta
        self.z = z

    @property
    def matrices(self) -> tuple[Operator, ...]:
        """Return the matrix W_p of each parameter."""
        return (self.data.w,) * len(self.theta)

    @cached_property
    def w(self) -> Operator:
        """Return the matrix w in Phi = diag(psi) w."""
        return self.data.w

    @cached_property
    def psi(self) -> float | Array:
        """Return the coefficient on w: one number, or one for each row."""
        return 0.0 if self.model is None else self.model.values(self.theta, self.z)

    @cached_property
    def jacobian(self) -> Array:
        """Return the row weights of each D_p, with shape (n, parameters)."""
        if self.model is None:
            return np.empty((len(self.z), 0))
        return self.model.jacobian(self.theta, self.z)

    @property
    def lag_of_y(self) -> Array:
        """Return Phi y."""
        return self.psi * self.data.wy.values[:, 0]

    @property
    def slopes_of_y(self) -> Array:
        """Return each D_p y, with shape (n, parameters)."""
        return self.jacobian * self.data.wy.values

    @cached_property
    def spectral_radius(self) -> float:
        """Return Phi's spectral radius or a bound on it, below 1 if S is stable."""
        return self.w.spectral_radius(self.psi)

    def solver(self, *, rough: bool = False) -> Solver:
        """Return a solver for S. With `rough`, it may give fewer digits.

        Its `spill` applies w S^-1. For one matrix, that is the papers' G.
        """
        return self.w.solver(self.psi, rough=rough)

    def slopes(self, v: Array) -> list[Array]:
        """Return D_p v for each parameter, where v has shape (n, columns)."""
        lags = {w: w.lag(v) for w in set(self.matrices)}
        pairs = zip(self.jacobian.T, self.matrices, strict=True)
        return [weights[:, None] * lags[w] for weights, w in pairs]

    def slopes_transposed(self, v: Array) -> list[Array]:
        """Return D_p' v for each parameter, where v has shape (n, columns)."""
        pairs = zip(self.jacobian.T, self.matrices, strict=True)
        return [w.matrix.T @ (weights[:, None] * v) for weights, w in pairs]

    def moved(self, theta: Array) -> "Spillover":
        """Return S for the same model at other parameters."""
        return type(self)(self.data, self.model, theta, self.z)

    def inside(self) -> "Spillover":
        """Return S itself if it is stable, or else S with theta shrunk until it is.

        Phi must be proportional to theta, as it is when psi is constant.
        """
        return (
            self
            if self.spectral_radius <= 0.999
            else self.moved(self.theta * 0.99 / self.spectral_radius)
        )

    def steps(self, share: float) -> Array:
        """Return each parameter's step of this share of the way to instability."""
        room = max(1 - self.spectral_radius, 1e-6)
        bounds = np.array([w.spectrum.bound for w in self.matrices])
        sizes = np.abs(self.jacobian).max(axis=0, initial=1e-8)
        return np.asarray(share * room / (bounds * sizes))


class _SeveralMatrices(Spillover):
    """This is S for several matrices. theta holds one rho for each."""

    @property
    def matrices(self) -> tuple[Operator, ...]:
        return self.data.ws

    @cached_property
    def psi(self) -> float:
        return self.data.mixture.size(self.theta)

    @cached_property
    def w(self) -> Operator:
        return self.data.mixture.direction(self.theta).scaled(self.data.scale)

    @property
    def lag_of_y(self) -> Array:
        return self.data.wy.values @ self.theta

    @cached_property
    def spectral_radius(self) -> float:
        return self.data.mixture.spectral_radius(self.theta)


def spillover_at(
    data: Data, model: Psi | None, theta: Array, z: Array | None = None
) -> Spillover:
    """Return S for the data's weights, with psi at their z or at another `z`."""
    kind = _SeveralMatrices if data.further_w and model is not None else Spillover
    return kind(data, model, theta, data.z.values if z is None else z)
