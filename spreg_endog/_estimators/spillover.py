"""S = I - Phi, the matrix that y is multiplied by, at one value of its parameters.

    Phi = diag(psi) W           one matrix: psi = rho, or a function of z and theta
    Phi = sum of rho_j W_j      several matrices

Either way Phi = diag(psi) w for some operator w, and its slope in the parameter
theta_p is D_p = diag(jacobian[:, p]) W_p. Nothing else needs to know which it is.
"""

from functools import cached_property

import numpy as np

from .._base.typing import Array
from .._data.data import Data
from .._linalg.operator import Operator
from .._linalg.solve import Solver
from .psi import Psi


class Spillover:
    """For one matrix. Without a `model`, y has no lag and Phi is zero."""

    def __init__(self, data: Data, model: Psi | None, theta: Array, z: Array) -> None:
        self.data = data
        self.model = model
        self.theta = theta
        self.z = z

    @property
    def matrices(self) -> tuple[Operator, ...]:
        """W_p, for each parameter."""
        return (self.data.w,) * len(self.theta)

    @cached_property
    def w(self) -> Operator:
        return self.data.w

    @cached_property
    def psi(self) -> float | Array:
        return 0.0 if self.model is None else self.model.values(self.theta, self.z)

    @cached_property
    def jacobian(self) -> Array:
        """The rows' weights in each D_p: rows by parameters."""
        if self.model is None:
            return np.empty((len(self.z), 0))
        return self.model.jacobian(self.theta, self.z)

    @property
    def lag_of_y(self) -> Array:
        """Phi y."""
        return self.psi * self.data.wy.values[:, 0]

    @property
    def slopes_of_y(self) -> Array:
        """D_p y, one column a parameter."""
        return self.jacobian * self.data.wy.values

    @cached_property
    def spectral_radius(self) -> float:
        """Below 1 exactly when the process is stable."""
        return self.w.spectral_radius(self.psi)

    def solver(self, *, rough: bool = False) -> Solver:
        """For S^-1. Its `spill` is w S^-1, which is G only for one matrix."""
        return self.w.solver(self.psi, rough=rough)

    def slopes(self, v: Array) -> list[Array]:
        """D_p v for each parameter; v has columns."""
        lags = {w: w.lag(v) for w in set(self.matrices)}
        pairs = zip(self.jacobian.T, self.matrices, strict=True)
        return [weights[:, None] * lags[w] for weights, w in pairs]

    def slopes_transposed(self, v: Array) -> list[Array]:
        """D_p' v for each parameter."""
        pairs = zip(self.jacobian.T, self.matrices, strict=True)
        return [w.matrix.T @ (weights[:, None] * v) for weights, w in pairs]

    def moved(self, theta: Array) -> "Spillover":
        """The same model at other parameters."""
        return type(self)(self.data, self.model, theta, self.z)

    def inside(self) -> "Spillover":
        """Itself, or else one just within the stable range. For a constant psi."""
        return (
            self
            if self.spectral_radius <= 0.999
            else self.moved(self.theta * 0.99 / self.spectral_radius)
        )

    def steps(self, share: float) -> Array:
        """For each parameter, a step that takes about this share of the stable room."""
        room = max(1 - self.spectral_radius, 1e-6)
        bounds = np.array([w.spectrum.bound for w in self.matrices])
        sizes = np.abs(self.jacobian).max(axis=0, initial=1e-8)
        return np.asarray(share * room / (bounds * sizes))


class _SeveralMatrices(Spillover):
    """theta holds one rho a matrix."""

    @property
    def matrices(self) -> tuple[Operator, ...]:
        return self.data.ws

    @cached_property
    def psi(self) -> float:
        return self.data.mixture.size(self.theta)

    @cached_property
    def w(self) -> Operator:
        return self.data.mixture.direction(self.theta)

    @property
    def lag_of_y(self) -> Array:
        return self.data.wy.values @ self.theta

    @cached_property
    def spectral_radius(self) -> float:
        return self.data.mixture.spectral_radius(self.theta)


def spillover_at(
    data: Data, model: Psi | None, theta: Array, z: Array | None = None
) -> Spillover:
    """S for the data's weights. psi is evaluated at `z`, by default the data's."""
    kind = _SeveralMatrices if data.further_w and model is not None else Spillover
    return kind(data, model, theta, data.z.values if z is None else z)
