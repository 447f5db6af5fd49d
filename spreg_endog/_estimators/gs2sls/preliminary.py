"""Jin and Lee's (2013) preliminary fit: lambda, its error, and the nuisance moments.

Letters follow the package: R = I - lambda M and G = W (I - rho W)^-1. The random
part of R Z is the sum over j of A_j e L_j, with e = (v, epsilon) the shocks and
(A_1, A_2, A_3) = (R, R G, R G R^-1).
"""

from functools import cached_property

import numpy as np

from ..._base.typing import Array
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, join
from ..._linalg.square import square, symmetric_part
from ..._linalg.traces import probe_count, trace_blocks
from ..iv import instrument_set
from ..lambda_moments import minimise, moment_polynomials
from .steps import System


def lagged_instruments(system: System, w_lags: int) -> list[Columns]:
    """[1, x, q] and then the lags of [x, q], one entry an order."""
    data = system.data
    orders = zip(data.x_lags(w_lags), data.lags(data.q, w_lags), strict=True)
    return [join([data.exogenous, data.excluded]), *(join(pair) for pair in orders)]


class Preliminary:
    """The fit with two lags, at which the bias and the criterion are evaluated."""

    def __init__(self, system: System, exact_traces: bool) -> None:
        self.system = system
        data, m = system.data, system.m
        self.n, self.probes = data.n, probe_count(data.w, exact_traces)
        parts = lagged_instruments(system, 2)
        few = self.instruments = instrument_set(parts)
        if m is not data.w:
            self.instruments = instrument_set(system.with_error_lags(parts))
        self.forms = QuadraticForms([symmetric_part(m.matrix), square(m)], hollow=False)
        # 2SLS, equation (5) for lambda, and then equation (13) for delta.
        start = system.fit(few.basis.q, 0.0)
        moments = moment_polynomials(self.forms, start.u, start.lagged_u)
        self.lam = minimise(moments, np.eye(2), m)[0]
        self._first_influence = start.influence
        self.step = system.fit(self.instruments.basis.q, self.lam)
        self.eps = self.step.innovations(self.lam)
        self.sig2 = float(data.variance(self.eps))
        self.rho = self.step.betas[system.blocks.rho].item()
        self.g = data.w.solver(self.rho, rough=True)
        self.r = m.solver(self.lam, rough=True)
        # Then R and G can change places, which saves solves.
        self.commute = m is data.w

        h, k, rho = data.z.k, system.z.k, system.blocks.rho.start
        self.yend = slice(data.exogenous.k, data.regressors.k)
        shocks = np.column_stack([few.basis.residual(data.z.values), self.eps])
        self.shock_covariance = data.variance(shocks)
        self.loadings = np.zeros((3, h + 1, k))
        self.loadings[0, :h, self.yend] = np.eye(h)
        self.loadings[1, :h, rho] = self.step.betas[self.yend]
        self.loadings[2, h, rho] = 1.0
        # Row j: the covariance of e L_j with epsilon.
        self.links = self.shock_covariance[-1] @ self.loadings

    def filter(self, v: Array, *, transpose: bool = False) -> Array:
        """R v, or R'v."""
        m = self.system.m.matrix
        return v - self.lam * ((m.T if transpose else m) @ v)

    def transposed(self, v: Array) -> list[Array]:
        """A_j' v for the three operators."""
        filtered = self.filter(v, transpose=True)
        if self.commute:
            third = self.g.spill(v, transpose=True)
            return [filtered, self.filter(third, transpose=True), third]
        second = self.g.spill(filtered, transpose=True)
        return [filtered, second, self.r.solve(second, transpose=True)]

    @cached_property
    def traces(self) -> Array:
        """Rows: I and the two moment matrices. Columns: times A_1..A_3, M R^-1."""
        out = np.zeros((3, 4))
        for v in trace_blocks(self.n, self.probes):
            right = [*self.transposed(v), self.r.spill(v)]
            left = [v, *self.forms.apply(v)]
            out += [[np.einsum("ij,ij->", a, b) for b in right] for a in left]
        return out

    @cached_property
    def lambda_influence(self) -> tuple[Array, Array]:
        """Proposition 2: lambda's error is (weights' forms) + linear' epsilon."""
        slopes = 2 * self.traces[1:, 3]
        weights = slopes / (self.sig2 * slopes @ slopes)
        drift = 2 * weights @ self.traces[1:, :3] @ self.links
        return weights, -self.r.solve(self._first_influence @ drift, transpose=True)

    def lambda_variance(self, influence: Array) -> tuple[Array, float]:
        """Covariance with influence' epsilon / sigma, and variance, of lambda."""
        weights, linear = self.lambda_influence
        squares = self.eps**2
        skew = (squares @ self.eps / self.n) * self.forms.diagonal @ weights
        quadratic = self.forms.covariance(np.full(self.n, self.sig2), squares.var())
        variance = weights @ quadratic @ weights + linear @ (
            self.sig2 * linear + 2 * skew
        )
        shared = influence.T @ (self.sig2 * linear + skew) / np.sqrt(self.sig2)
        return shared, float(variance)

    def projected_traces(self, q: Array) -> Array:
        """tr(P A_j), for the instruments with basis q."""
        traces = np.zeros(3)
        for start in range(0, q.shape[1], width := max(4, 2_000_000 // self.n)):
            block = np.ascontiguousarray(q[:, start : start + width])
            traces += [np.einsum("ij,ij->", a, block) for a in self.transposed(block)]
        return traces

    def expected_moment(self, traces: Array) -> Array:
        """Upsilon of equation (14), from the projected traces."""
        # The correction takes the covariance from yend itself, not from v.
        yend = self.system.data.z.values
        return traces @ (np.append(self.eps @ yend / self.n, self.sig2) @ self.loadings)
