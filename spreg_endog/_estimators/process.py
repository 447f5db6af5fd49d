"""This module describes how y evolves over time, and z too in a system.

    z_t = l_t Gamma_l + ...
    y_t = Phi_t y_t + l_t beta_l + z_t beta_z + ...

l_t holds the time lags: last period's y, each of its spatial lags and, in a system,
lagged z. The corrected scores, the long-run impacts and the bootstrap use this
recursion.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Array, Matrix
from .._data.data import Data
from .._linalg.operator import Operator
from .._linalg.solve import Solver, scale_rows
from .estimate import Estimate
from .spillover import Spillover

# Up to this many units, a dense inverse costs less than setting up sparse factors.
_FEW_UNITS = 150
# Below this spectral radius, a series of this accuracy costs less than the factors.
_SERIES_RADIUS = 0.6
_SERIES_ACCURACY = 1e-3


@dataclass(frozen=True)
class Dynamics:
    """These are the coefficients of both equations on the time lags, and of y on z."""

    # beta_l has one entry for each time lag. Gamma_l has the same rows, and a column
    # for each z of a system.
    on_lags: Array
    z_on_lags: Array
    # beta_z has the same columns. It has one row, or n if it differs between rows.
    on_z: Array

    @classmethod
    def of(cls, data: Data, beta: Array, gamma: Array | None) -> "Dynamics":
        """Pick the coefficients out of beta, and out of Gamma if z has an equation."""
        z_on_lags = np.zeros((data.time_lags.k, data.n_time_lagged_z))
        if data.n_time_lagged_z and gamma is not None:
            z_on_lags = gamma[data.time_places_of_z]
        on_z = np.zeros((1, data.n_time_lagged_z))
        if data.n_time_lagged_z and data.z_in_x:
            on_z = beta[data.effects()[1][:, -data.z.k :, 0]]
            on_z = on_z if data.regimes is None else on_z[data.regimes.codes]
        return cls(beta[data.time_places], z_on_lags, on_z)

    @classmethod
    def fitted(cls, data: Data, fit: Estimate) -> "Dynamics":
        """Pick the coefficients out of a fit."""
        gamma = None if fit.stage is None else fit.stage.table.betas
        return cls.of(data, fit.beta, gamma)


class PeriodSolver(Protocol):
    """This solves (I - psi W) x = b for the units of one period."""

    def solve(self, b: Array) -> Array:
        """Return (I - psi W)^-1 b, where b has shape (units, columns)."""


@dataclass(frozen=True)
class _Inverse:
    """This `PeriodSolver` holds a dense inverse."""

    inverse: Array

    def solve(self, b: Array) -> Array:
        return self.inverse @ b


@dataclass(frozen=True)
class _Series:
    """This `PeriodSolver` sums the first powers of the `scaled` matrix psi W."""

    scaled: Matrix
    terms: int

    def solve(self, b: Array) -> Array:
        x = b
        for _ in range(self.terms):
            x = self.scaled @ x
            x += b
        return x


def _period_solver(w: Operator, psi: Array, radius: float, rough: bool) -> PeriodSolver:
    """Return the cheapest solver for one period, as a search needs many of them.

    `radius` bounds the spectral radius of psi W. With `rough`, three digits are enough.
    """
    if w.n <= _FEW_UNITS and thresholds().allow_dense:
        s = np.eye(w.n) - np.reshape(psi, (-1, 1)) * w.sparse.toarray()
        return _Inverse(np.linalg.inv(s))
    if rough and 0 < radius < _SERIES_RADIUS:
        terms = int(np.log(_SERIES_ACCURACY) / np.log(radius)) + 1
        return _Series(scale_rows(w.matrix, psi), terms)
    return w.solver(psi if psi.ndim else float(psi), rough=rough)


def period_solvers(spillover: Spillover, *, rough: bool) -> list[PeriodSolver]:
    """Return a solver for I - Phi_t in each period, for columns that are not scaled.

    `rough` ones suffice for traces.
    """
    data = spillover.data
    assert data.past is not None
    if data.further_w:
        return [period.solver(spillover.theta) for period in data.periods]
    psi = np.asarray(spillover.psi)
    radius = float(np.abs(psi).max()) * data.w.spectrum.bound
    return [
        _period_solver(
            period.matrices[0], psi[rows] if psi.ndim else psi, radius, rough
        )
        for rows, period in zip(data.past.periods, data.periods, strict=True)
    ]


def solver_in(spillover: Spillover, rows: Array) -> Solver:
    """Return a solver for I - Phi_t in the one period that has these rows."""
    psi = np.asarray(spillover.psi)
    block = Operator(spillover.w.sparse[rows][:, rows])
    return block.solver(psi[rows] if psi.ndim else float(psi))


@dataclass(frozen=True)
class Process:
    """This is the linear response of y and z to shocks, one period after another.

    z also moves Wy by changing W. `through_w` holds that slope, with a row for each
    matrix and a column for each z. Its effect on y within the period is already part of
    `dynamics.on_z`.
    """

    data: Data
    solvers: list[PeriodSolver]
    dynamics: Dynamics
    through_w: Array

    def respond(self, of_y: Array, of_z: Array) -> Array:
        """Return the responses of y, each Wy and each z, with shape (variables, n, s).

        `of_y` holds s shocks to y's equation, with shape (n, s). `of_z` holds the
        shocks to each z's equation, with shape (h, n, s).
        """
        data, dynamics = self.data, self.dynamics
        assert data.past is not None
        of_y, of_z = data.scale.undo(of_y), data.scale.undo(of_z)
        first_z = 1 + len(data.ws)
        on_lags = np.column_stack([dynamics.on_lags, dynamics.z_on_lags]).T
        on_z = np.broadcast_to(dynamics.on_z, (data.n, data.n_time_lagged_z))
        # The last row stays zero, for the rows that have no previous one.
        state = np.zeros((len(dynamics.on_lags), data.n + 1, of_y.shape[1]))
        periods = zip(data.past.periods, data.periods, self.solvers, strict=True)
        for rows, weights, solver in periods:
            lags = state.take(data.past.previous[rows], axis=1)
            carried = (on_lags @ lags.reshape(len(lags), -1)).reshape(
                -1, *lags.shape[1:]
            )
            shock = carried[0] + of_y[rows]
            z = carried[1:]
            for j, moved in enumerate(z):
                moved += of_z[j][rows]
                shock += on_z[rows, j, None] * moved
                state[first_z + j, rows] = moved
            y = np.ascontiguousarray(solver.solve(shock))
            state[0, rows] = y
            for j, w in enumerate(weights.matrices):
                lag = w.lag(y)
                for slope, moved in zip(self.through_w[j], z, strict=True):
                    lag += slope * moved
                state[1 + j, rows] = lag
        return data.scale(state[:, :-1])


def persistence(data: Data, fit: Estimate) -> float:
    """Return the largest share of a shock that survives one period.

    The process is stable if this is below 1. For an eigenvalue w of W the share is
    |gamma + theta w| / (1 - rho w), where gamma and theta are the coefficients on last
    period's y and Wy. In a system it is the spectral radius of the matrix that takes
    (y, z) to the next period's.
    """
    dynamics = Dynamics.fitted(data, fit)
    if data.further_w:
        return _bound_for_several(data, dynamics, fit.theta)
    psi = np.atleast_1d(fit.spillover(data).psi)

    def share(eigenvalue: float) -> float:
        room = (1 - rho * eigenvalue for rho in (psi.min(), psi.max()))
        return max(_radius(dynamics, np.array([eigenvalue]), each) for each in room)

    # It is largest at one end of W's spectrum. The bound often rules out the low one.
    spectrum = data.w.spectrum
    at_high_end = share(spectrum.end("LR"))
    if share(-spectrum.bound) <= at_high_end:
        return at_high_end
    return max(at_high_end, share(spectrum.end("SR")))


def _radius(dynamics: Dynamics, eigenvalues: Array, room: float) -> float:
    """Return the transition's spectral radius, with each matrix replaced by a number.

    Each W is replaced by its entry of `eigenvalues`, and I - Phi by `room`.
    """
    n_z = dynamics.z_on_lags.shape[1]
    # From (y, z) to the time lags that they become.
    to_lags = np.eye(1 + n_z)[[0] * (1 + len(eigenvalues)) + list(range(1, 1 + n_z))]
    to_lags[1 : 1 + len(eigenvalues), 0] = eigenvalues
    z_rows = dynamics.z_on_lags.T @ to_lags
    radii = []
    for on_z in np.unique(dynamics.on_z, axis=0) if n_z else [np.empty(0)]:
        y_row = (dynamics.on_lags @ to_lags + on_z @ z_rows) / max(room, 1e-100)
        transition = np.vstack([y_row, z_rows])
        if not np.isfinite(transition).all():
            return np.nan
        radii.append(np.abs(np.linalg.eigvals(transition)).max())
    return float(max(radii))


def _bound_for_several(data: Data, dynamics: Dynamics, rho: Array) -> float:
    """Bound the persistence by norms, as several matrices share no eigenvectors."""
    sizes = Dynamics(
        np.abs(dynamics.on_lags), np.abs(dynamics.z_on_lags), np.abs(dynamics.on_z)
    )
    norms = np.array([w.spectrum.bound for w in data.ws])
    return _radius(sizes, norms, 1 - data.mixture.size(rho))
