"""This module has Jin and Lee's (2013) preliminary fit, which uses few instruments.

It gives lambda, lambda's sampling error, and the traces that the bias correction needs.
lambda comes from two moments e'F_r e = 0. The F_r are M and M^2, centred so that their
traces are zero. regressor_noise.py defines R, the A_j and the D_g.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._base.typing import Array
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Columns, Data, join
from ..._linalg.products import inner
from ..._linalg.square import square, symmetric_part
from ..._linalg.traces import probe_count, trace_blocks
from ..iv import Instruments, instrument_set
from ..lambda_moments import minimise, moment_polynomials
from .regressor_noise import RegressorNoise
from .steps import SARARModel

# The lags among the "few" instruments of the preliminary fit.
_FEW_LAGS = 2


def instruments_by_order(data: Data, w_lags: int, n_q: int) -> list[Columns]:
    """Return [1, x, q], and then each spatial lag of [x, q], as one entry each.

    Only the first `n_q` columns of q are used.
    """
    q = data.q.take(slice(n_q))
    lags = zip(data.x_lags(w_lags), data.lags(q, w_lags), strict=True)
    return [join([data.exogenous, data.split(q)]), *(join(pair) for pair in lags)]


def lagged_instruments(system: SARARModel, w_lags: int, n_q: int) -> Instruments:
    """Return all those orders as one set, with M times them if M is not W."""
    orders = instruments_by_order(system.data, w_lags, n_q)
    return instrument_set(system.with_error_lags(orders), system.data)


@dataclass(frozen=True)
class Traces:
    """These are the traces that do not depend on the instruments."""

    # tr(A_j'Q D_g), by regime and operator, and tr(D_g Q M R^-1), by regime.
    operators: Array
    error_lag: Array
    # tr(F_r A_j), by moment and operator, and tr(F_r M R^-1), by moment.
    moments_by_operators: Array
    moments_by_error_lag: Array


@dataclass(frozen=True)
class LambdaInfluence:
    """This is lambda's error in Proposition 2: linear'e + sum of mix[r] e'F_r e."""

    mix: Array
    linear: Array


class Preliminary:
    """This is the fit with two lags, at which the bias and the criterion are evaluated.

    Without `exact_traces`, a large model estimates its traces from probes, the random
    vectors of stochastic trace estimation.
    """

    def __init__(self, system: SARARModel, exact_traces: bool) -> None:
        data = system.data
        self.system = system
        self.data = data
        self.probes = probe_count(data.w, exact_traces)
        few = instrument_set(instruments_by_order(data, _FEW_LAGS, data.q.k), data)

        # Equation (5): unweighted GM for lambda, on the residuals of 2SLS.
        self.unfiltered = system.fit(few.basis.q, 0.0)
        self.lam = 0.0
        if data.error_lag:
            start = self.unfiltered
            moments = moment_polynomials(self.forms, start.u, start.lagged_u)
            self.lam = minimise(moments, np.eye(2), data.m)[0]

        # Equation (13): 2SLS on the filtered data.
        instruments = few
        if data.m is not data.w:
            instruments = lagged_instruments(system, _FEW_LAGS, data.q.k)
        self.step = system.fit(instruments.basis.q, self.lam)
        self.rho = self.step.betas[system.blocks.rho].item()
        self.e = self.step.innovations(self.lam)
        self.noise = RegressorNoise(
            system, self.step.betas, self.lam, self.e, few.basis, probed=self.probes > 0
        )

    @cached_property
    def forms(self) -> QuadraticForms:
        """Return the quadratic forms in the F_r."""
        m = self.data.m
        return self.data.forms([symmetric_part(m.matrix), square(m)], hollow=False)

    @cached_property
    def traces(self) -> Traces:
        """Compute the traces in one pass over the identity's columns, or probes."""
        data = self.data
        noise = self.noise
        operators = np.zeros((noise.n_regimes, len(noise.loadings)))
        error_lag = np.zeros(noise.n_regimes)
        moments_by_operators = np.zeros((2, len(noise.loadings)))
        moments_by_error_lag = np.zeros(2)
        for block in trace_blocks(data.n, self.probes):
            projected = data.within(block)
            images = noise.transposed(block)
            for g, rows in enumerate(noise.by_regime(projected)):
                operators[g] += [inner(rows, image) for image in images]
            if not data.error_lag:
                continue
            spilled = data.within(noise.m_solver.spill(block))
            error_lag += [inner(rows, spilled) for rows in noise.by_regime(block)]
            for r, formed in enumerate(self.forms.apply(projected)):
                moments_by_operators[r] += [inner(formed, image) for image in images]
                moments_by_error_lag[r] += inner(formed, spilled)
        return Traces(operators, error_lag, moments_by_operators, moments_by_error_lag)

    @cached_property
    def lambda_influence(self) -> LambdaInfluence:
        """Return lambda's error. Its linear term comes from the unfiltered 2SLS fit."""
        if not self.data.error_lag:
            return LambdaInfluence(np.zeros(2), np.zeros(self.data.n))
        slopes = 2 * self.traces.moments_by_error_lag
        mix = slopes / (self.noise.sig2 * slopes @ slopes)
        slope_in_delta = (
            -2 * mix @ self.traces.moments_by_operators @ self.noise.error_covariances
        )
        on_u = self.unfiltered.influence @ slope_in_delta
        return LambdaInfluence(mix, self.noise.m_solver.solve(on_u, transpose=True))

    def lambda_variance(self, influence: Array) -> tuple[Array, float]:
        """Return lambda's k covariances with influence'e / sigma, and its variance."""
        mix = self.lambda_influence.mix
        linear = self.lambda_influence.linear
        sig2 = self.noise.sig2
        # The covariance of each e_i with the forms, which a skewed e makes nonzero.
        with_forms = np.mean(self.e**3) * self.forms.diagonal @ mix
        of_forms = mix @ self.forms.estimated_covariance(self.e, robust=False) @ mix
        variance = of_forms + sig2 * linear @ linear + 2 * linear @ with_forms
        between = influence.T @ (sig2 * linear + with_forms) / np.sqrt(sig2)
        return between, float(variance)
