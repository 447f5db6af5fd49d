"""This module finds how the regressors in each score respond to the errors over time.

The errors e are xi and each z's eta. The score of the parameter p is the sum over them
of r_pe'Q e / sigma_e^2, where r_pe is minus the derivative of that residual in p. With
time lags, r_pe depends on earlier errors. F_pe is the matrix that takes shocks in the
errors to the change in r_pe. With B = I - lambda M and a time lag l,

    beta of l           r = B l                         e = xi
    Gamma_j of l        r = -(delta_j + delta_Mj M) l   e = xi
                        r = (I - kappa_j M) l           e = eta_j
    theta_p             r = B D_p y                     e = xi
    lambda              r = M u                         e = xi
    kappa_j             r = M eps_j                     e = eta_j

Regressors that are made from z, and the control terms, respond in the same way. No F is
ever formed: shocks are sent through the recursion of process.py instead.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..._base.typing import Array
from ..._data.data import Data
from ..._linalg.solve import Solver, scale_rows
from ..process import Dynamics, Process, period_solvers
from ..spillover import Spillover, spillover_at
from .function import NormalLikelihood


def slopes_through_w(data: Data, eta: Array) -> Array:
    """Estimate how z moves each Wy by changing W, with shape (matrices, h).

    It is the slope of (W - W_0) y on z's innovations `eta`, where W_0 has equal weights
    on the links of W.
    """
    moved = []
    for w, lag in zip(data.ws, data.wy.values.T, strict=True):
        links = sparse.csr_array(w.sparse != 0, dtype=float)
        counts = np.diff(links.indptr)
        row_sum = w.spectrum.row_sums.sum() / np.count_nonzero(counts)
        equal = scale_rows(links, row_sum / counts.clip(1))
        moved.append(lag - data.scale(equal @ data.unscaled.y))
    return np.linalg.lstsq(data.within(eta), np.column_stack(moved), rcond=None)[0].T


@dataclass(frozen=True)
class Response:
    """This is the response to s shocks. The last two axes of each array are (n, s)."""

    # The structural error u, and the residual eps of each z.
    u: Array
    eps: Array
    # The first axis runs over y, each Wy, and each z of a system.
    state: Array


class Filtering:
    """These are the solvers at one value of the spatial parameters. They are costly."""

    def __init__(self, spillover: Spillover, filters: Array) -> None:
        rough = spillover.data.dynamic_effect_traces.is_large
        self.spillover = spillover
        self.periods = period_solvers(spillover, rough=rough)
        self.of_filters = [spillover.data.m.solver(t, rough=rough) for t in filters]


class Responses:
    """This class applies the matrices F_pe at the parameters `values`, in user's units.

    The errors are numbered: 0 is xi, and 1 + j is the eta of z_j.
    """

    def __init__(
        self,
        likelihood: NormalLikelihood,
        values: Array,
        through_w: Array,
        filtering: Filtering | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.data = likelihood.data
        self.equations = equations = likelihood.equations
        self.values = values
        self.through_w = through_w
        theta, filters = values[equations.size :], values[equations.filters]
        self.filtering = filtering or Filtering(likelihood.spillover(theta), filters)
        self.spillover = self.filtering.spillover
        self.lam = float(values[equations.lam].sum())
        self.kappa = values[equations.kappa]

    def at(self, values: Array) -> "Responses":
        """Return the responses at other values, reusing the solvers if possible."""
        spatial = slice(self.equations.filters.start, None)
        same_solvers = np.array_equal(values[spatial], self.values[spatial])
        filtering = self.filtering if same_solvers else None
        return Responses(self.likelihood, values, self.through_w, filtering)

    @cached_property
    def _control_slopes(self) -> tuple[Array, Array]:
        """Return the mean derivative of C delta in each eps, and each delta_M."""
        equations, control = self.equations, self.equations.control
        assert equations.equation is not None
        delta = self.values[equations.delta]
        eps = equations.equation.eps[: 1 if equations.is_linear else None]
        slopes = control.slopes(eps, delta).mean(axis=0)
        return slopes, control.on_lag(delta, equations.h)

    def _through_control(self, j: int, eps: Array) -> Array:
        """Return what a change in eps_j adds to C delta."""
        slopes, on_lag = self._control_slopes
        change = slopes[j] * eps
        return change + on_lag[j] * self.data.m.lag(eps) if on_lag[j] else change

    def _filtered(self, coefficient: float, v: Array) -> Array:
        """Return (I - coefficient M) v."""
        return v - coefficient * self.data.m.lag(v) if coefficient else v

    @cached_property
    def _psi_slopes(self) -> list[tuple[Array, Array]]:
        """Return for each z the derivatives of Phi y and each D_p y in it, given Wy."""
        data, spillover = self.data, self.spillover
        if not np.ndim(spillover.psi):
            return []
        slopes = []
        for j in range(data.n_time_lagged_z):
            # The likelihood may hold z at another scale than the data's.
            step = 1e-6 * spillover.z[:, j].std() * np.eye(data.z.k)[j]
            at = spillover_at(
                data, spillover.model, spillover.theta, spillover.z + step
            )
            # Any observation weights scale the responses of z, as they do those of y.
            size = 1e-6 * data.z.values[:, j].std() * data.scale.values(data.n)
            of_lag = (at.lag_of_y - spillover.lag_of_y) / size
            of_slopes = (at.slopes_of_y - spillover.slopes_of_y) / size[:, None]
            slopes.append((of_lag, of_slopes))
        return slopes

    @cached_property
    def _process(self) -> Process:
        """Return the recursion, with every way in which z affects y made linear."""
        data, equations = self.data, self.equations
        gamma = None
        if equations.equation is not None:
            gamma = equations.equation.gamma + equations.moves(self.values)
        beta = self.values[: data.regressors.k]
        dynamics = Dynamics.of(data, beta, gamma)
        # z also affects y through W, through its own terms and through psi.
        rho = self.spillover.theta if data.further_w else self.spillover.psi
        on_z = dynamics.on_z + np.reshape(rho, (-1, len(data.ws))) @ self.through_w
        if data.z_terms.k or self._psi_slopes:
            on_z = np.tile(on_z, (data.n // len(on_z), 1))
        for j, slopes in enumerate(data.regressor_slopes):
            for place, slope in slopes.items():
                if place >= data.z_term_places.start:
                    on_z[:, j] += beta[place] * slope
        for j, (of_lag, _) in enumerate(self._psi_slopes):
            on_z[:, j] += of_lag
        dynamics = replace(dynamics, on_z=on_z)
        return Process(data, self.filtering.periods, dynamics, self.through_w)

    def to(self, shocks: dict[int, Array], *, at_once: bool = False) -> Response:
        """Return the response to n by s shocks, keyed by the number of their error.

        With `at_once`, only the response within the same period is kept.
        """
        data = self.data
        shape = next(iter(shocks.values())).shape
        u = shocks.get(0, np.zeros(shape))
        eps = np.zeros((max(self.equations.h, data.n_time_lagged_z), *shape))
        solvers: list[Solver] = self.filtering.of_filters
        for j in range(self.equations.h):
            if 1 + j in shocks:
                eta = shocks[1 + j]
                eps[j] = solvers[data.error_lag + j].solve(eta) if data.z_lag else eta
                u = u + self._through_control(j, eps[j])
        if data.error_lag:
            u = solvers[0].solve(u)
        process = self._process
        if at_once:
            dynamics = process.dynamics
            static = Dynamics(
                0 * dynamics.on_lags, 0 * dynamics.z_on_lags, dynamics.on_z
            )
            process = replace(process, dynamics=static)
        return Response(u, eps, process.respond(u, eps))

    def columns(self, response: Response, error: int) -> dict[int, Array]:
        """Return F_pe times the shocks for one error e, keyed by the position of p.

        Parameters whose regressor does not respond are left out.
        """
        assert self.data.past is not None
        lags = list(map(self.data.past.shift, response.state))
        if not error:
            return self._in_outcome(response, lags)
        j = error - 1
        kappa = self.kappa[j] if len(self.kappa) else 0.0
        columns = {
            place: self._filtered(kappa, lag)
            for place, lag in zip(self._gamma_places(j), lags, strict=False)
        }
        if len(self.kappa):
            columns[self.equations.kappa.start + j] = self.data.m.lag(response.eps[j])
        return columns

    def _gamma_places(self, j: int) -> Array:
        """Return the positions of any coefficients of z_j on the time lags."""
        places = self.equations.moves(np.arange(self.equations.size))
        return places[self.data.time_places_of_z, j]

    def _in_outcome(self, response: Response, lags: list[Array]) -> dict[int, Array]:
        """Return the result of `columns` for the error xi."""
        data, equations = self.data, self.equations
        columns = dict(enumerate(lags, data.time_places.start))
        columns |= self.spatial_columns(response)
        moved_z = response.state[1 + len(data.ws) :]
        for slopes, z in zip(data.regressor_slopes, moved_z, strict=True):
            for place, slope in slopes.items():
                columns[place] = slope[:, None] * z
        columns = {p: self._filtered(self.lam, each) for p, each in columns.items()}
        if data.error_lag:
            columns[equations.lam.start] = data.m.lag(response.u)
        for j in range(equations.h if data.n_time_lagged_z else 0):
            for place, lag in zip(self._gamma_places(j), lags, strict=True):
                columns[place] = -self._through_control(j, lag)
            eps = response.eps[j]
            assert equations.control.degree
            columns[equations.delta.start + j] = eps
            if equations.control.m is not None:
                columns[equations.delta.stop - equations.h + j] = data.m.lag(eps)
        return columns

    def spatial_columns(self, response: Response) -> dict[int, Array]:
        """Return the response of each D_p y, keyed by the position of theta_p."""
        first = self.equations.size
        if not np.ndim(self.spillover.psi):
            return dict(
                enumerate(response.state[1 : 1 + len(self.spillover.theta)], first)
            )
        columns = self.spillover.jacobian.T[..., None] * response.state[1]
        for (_, slopes), z in zip(self._psi_slopes, response.state[2:], strict=True):
            columns += slopes.T[..., None] * z
        return dict(enumerate(columns, first))

    def traces(self, v: Array, *, past_only: bool) -> Array:
        """Return tr(V'F_pe V) for shocks V in e itself, with shape (1 + h, parameters).

        With `past_only`, the response within the same period is left out.
        """
        equations = self.equations
        traces = np.zeros((1 + equations.h, len(self.values)))
        for error in self.errors:
            for place, column in self.columns(self.to({error: v}), error).items():
                traces[error, place] = np.vdot(v, column)
        if past_only:
            traces[:, equations.filters] = 0.0
            at_once = self.spatial_columns(self.to({0: v}, at_once=True))
            for place, column in at_once.items():
                traces[0, place] -= np.vdot(v, self._filtered(self.lam, column))
        return traces

    @property
    def errors(self) -> range:
        """Return the numbers of the errors that feed back into their own regressors."""
        z_responds = self.data.n_time_lagged_z or self.data.z_lag
        return range(1 + self.equations.h if z_responds else 1)

    def traces_twice(self, v: Array) -> Array:
        """Return the sum over errors e and f of tr(V' F_pe[f] Q F_qf[e] V), p by q.

        F_pe[f] is the response to shocks in f alone.
        """
        total = np.zeros((len(self.values),) * 2)
        for error in self.errors:
            response = self.to({error: v})
            by_error = {each: self.columns(response, each) for each in self.errors}
            for q in set().union(*by_error.values()):
                shocks = {
                    each: self.data.within(columns[q])
                    for each, columns in by_error.items()
                    if q in columns
                }
                for p, column in self.columns(self.to(shocks), error).items():
                    total[p, q] += np.vdot(v, column)
        return total

    @cached_property
    def places(self) -> list[int]:
        """Return the positions of the parameters whose regressors respond to errors.

        The traces depend on these parameters alone.
        """
        data = self.data
        zeros = np.zeros((data.time_lags.k, data.n, 0))
        none = Response(zeros[0], zeros[[0] * data.z.k], zeros)
        return sorted(set().union(*(self.columns(none, e) for e in self.errors)))
