"""How the columns in each score respond to the errors, along the system's recursion.

The score of parameter p is the sum over the errors e (xi, and each z's eta) of
r_pe'Q e / sigma_e^2, where r_pe is minus the residual's slope in p. With time lags
r_pe holds earlier errors. Its response to shocks in all the errors is F_pe times them:

    beta of a lag l     r = B l                         e = xi      B = I - lambda M
    Gamma_j of a lag    r = -(delta_j + delta_Mj M) l   e = xi
                        r = (I - kappa_j M) l           e = eta_j
    theta_p             r = B D_p y                     e = xi
    lambda              r = M u                         e = xi
    kappa_j             r = M eps_j                     e = eta_j

z as a regressor, and the control terms, respond in the same way.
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
from .function import Likelihood


def slopes_through_w(data: Data, eta: Array) -> Array:
    """How z moves each Wy by moving W: matrices by z.

    It is the slope, on z's innovation, of (W - equal weights on the same links) y.
    """
    moved = []
    for w, lag in zip(data.ws, data.wy.values.T, strict=True):
        links = sparse.csr_array(w.sparse != 0, dtype=float)
        counts = np.diff(links.indptr)
        row_sum = w.spectrum.row_sums.sum() / np.count_nonzero(counts)
        moved.append(lag - scale_rows(links, row_sum / counts.clip(1)) @ data.y)
    return np.linalg.lstsq(data.within(eta), np.column_stack(moved), rcond=None)[0].T


@dataclass(frozen=True)
class Response:
    """To some shocks. Each array has a column a shock."""

    # The structural error u, and each z's residual eps.
    u: Array
    eps: Array
    # y, each Wy, and each z that has a past.
    state: Array


class Filtering:
    """The solvers at one value of the spatial parameters, which cost most to make."""

    def __init__(self, spillover: Spillover, filters: Array) -> None:
        rough = spillover.data.dynamic_effect_traces.is_large
        self.spillover = spillover
        self.periods = period_solvers(spillover, rough=rough)
        self.of_filters = [spillover.data.m.solver(t, rough=rough) for t in filters]


class Responses:
    """At the parameters `values`, in the user's units. Errors count from xi, as 0."""

    def __init__(
        self,
        likelihood: Likelihood,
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
        spatial = slice(self.equations.filters.start, None)
        same_solvers = np.array_equal(values[spatial], self.values[spatial])
        filtering = self.filtering if same_solvers else None
        return Responses(self.likelihood, values, self.through_w, filtering)

    @cached_property
    def _control_slopes(self) -> tuple[Array, Array]:
        """The mean slope of C delta in each eps, and its coefficient on M eps."""
        equations, control = self.equations, self.equations.control
        assert equations.equation is not None
        delta = self.values[equations.delta]
        eps = equations.equation.eps[: 1 if equations.is_linear else None]
        slopes = control.slopes(eps, delta).mean(axis=0)
        return slopes, control.on_lag(delta, equations.h)

    def _through_control(self, j: int, eps: Array) -> Array:
        """What a change in eps_j adds to C delta."""
        slopes, on_lag = self._control_slopes
        change = slopes[j] * eps
        return change + on_lag[j] * self.data.m.lag(eps) if on_lag[j] else change

    def _filtered(self, coefficient: float, v: Array) -> Array:
        return v - coefficient * self.data.m.lag(v) if coefficient else v

    @cached_property
    def _psi_slopes(self) -> list[tuple[Array, Array]]:
        """For each z, the slopes in it of Phi y and of each D_p y, with Wy held."""
        data, spillover = self.data, self.spillover
        if not np.ndim(spillover.psi):
            return []
        slopes = []
        for j in range(data.z_with_past):
            # The likelihood may hold z at another scale than the data's.
            step = 1e-6 * spillover.z[:, j].std() * np.eye(data.z.k)[j]
            at = spillover_at(
                data, spillover.model, spillover.theta, spillover.z + step
            )
            size = 1e-6 * data.z.values[:, j].std()
            of_lag = (at.lag_of_y - spillover.lag_of_y) / size
            slopes.append((of_lag, (at.slopes_of_y - spillover.slopes_of_y) / size))
        return slopes

    @cached_property
    def _process(self) -> Process:
        data, equations = self.data, self.equations
        gamma = None
        if equations.equation is not None:
            gamma = equations.equation.gamma + equations.moves(self.values)
        beta = self.values[: data.regressors.k]
        dynamics = Dynamics.of(data, beta, gamma)
        # z also reaches y through W, through its own terms and through psi.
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
        """To these shocks, by error. `at_once` keeps only that in the same period."""
        data = self.data
        shape = next(iter(shocks.values())).shape
        u = shocks.get(0, np.zeros(shape))
        eps = np.zeros((max(self.equations.h, data.z_with_past), *shape))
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
        """F_pe times the shocks, by the place of each p that has a response."""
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
        """Of z_j's coefficients on the time lags, if it has any."""
        places = self.equations.moves(np.arange(self.equations.size))
        return places[self.data.time_places_of_z, j]

    def _in_outcome(self, response: Response, lags: list[Array]) -> dict[int, Array]:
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
        for j in range(equations.h if data.z_with_past else 0):
            for place, lag in zip(self._gamma_places(j), lags, strict=True):
                columns[place] = -self._through_control(j, lag)
            eps = response.eps[j]
            assert equations.control.degree
            columns[equations.delta.start + j] = eps
            if equations.control.m is not None:
                columns[equations.delta.stop - equations.h + j] = data.m.lag(eps)
        return columns

    def spatial_columns(self, response: Response) -> dict[int, Array]:
        """The response of each D_p y."""
        data, first = self.data, self.equations.size
        if not np.ndim(self.spillover.psi):
            return dict(enumerate(response.state[1 : 1 + len(data.ws)], first))
        columns = self.spillover.jacobian.T[..., None] * response.state[1]
        for (_, slopes), z in zip(self._psi_slopes, response.state[2:], strict=True):
            columns += slopes.T[..., None] * z
        return dict(enumerate(columns, first))

    def traces(self, v: Array, *, past_only: bool) -> Array:
        """tr(V'F_pe V) for shocks in e itself: errors by parameters.

        With `past_only`, what comes back within a period is left out.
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
        """Those that come back in their own equation's scores."""
        z_responds = self.data.z_with_past or self.data.z_lag
        return range(1 + self.equations.h if z_responds else 1)

    def traces_twice(self, v: Array) -> Array:
        """The sum over errors e and f of tr(V' F_pe[f] Q F_qf[e] V), p by q.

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
        """The parameters that have a response. The traces depend on these alone."""
        data = self.data
        zeros = np.zeros((data.time_lags.k, data.n, 0))
        none = Response(zeros[0], zeros[[0] * data.z.k], zeros)
        return sorted(set().union(*(self.columns(none, e) for e in self.errors)))
