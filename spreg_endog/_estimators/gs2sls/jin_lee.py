"""This module is the many-instrument GS2SLS of Jin and Lee (2013), sections 2 and 3.

    y = Z delta + u,    u = lambda M u + e,    Z = [X, Y, Wy]            (1)

P projects on the instruments, and R = I - lambda M. Q removes any fixed effects from
the instruments and from the filtered data. As PQ = P, a trace that holds P keeps its
form. Any other trace gains a Q, and n becomes tr Q.

Dense twin: `JinLee` in tests/dense/sarar.py.
"""

from dataclasses import replace

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import CovarianceEstimate
from ..._data.data import Data
from ..estimate import Estimate, ManyIVDetails
from .next_order import added_covariance, next_order_terms
from .preliminary import Preliminary, lagged_instruments
from .selection import best_choice, criterion_grid
from .steps import SARARModel, joint_covariance


def many_instruments(
    data: Data,
    *,
    w_lags: int,
    select: bool,
    bias_correct: bool,
    weights: Array,
    adjusted: bool,
    exact_traces: bool,
) -> Estimate:
    """Return the estimate with up to `w_lags` lags of the instruments.

    With `select`, the instruments minimise the approximate mean squared error of
    `weights` times the coefficients. With `bias_correct`, the leading bias is
    subtracted. With `adjusted`, the covariance includes the next-order terms.
    """
    # Equations (5) and (13): lambda and a preliminary delta, from few instruments.
    system = SARARModel(data, lag=True)
    preliminary = Preliminary(system, exact_traces)
    lam = preliminary.lam

    # Section 3: all the instruments, or the set with the least criterion.
    selected = (w_lags, data.q.k)
    instruments = lagged_instruments(system, *selected)
    terms = None
    grid = None
    if select or adjusted:
        terms = next_order_terms(
            preliminary, instruments.basis.q, bias_correct, whole=select
        )
    if select and terms is not None:
        largest = instruments.basis.q
        grid = criterion_grid(preliminary, terms, largest, w_lags, weights)
        selected = best_choice(grid)
        instruments = lagged_instruments(system, *selected)
        terms = terms.restricted(largest.T @ instruments.basis.q)

    # Equation (8): 2SLS on the filtered data.
    step = system.fit(instruments.basis.q, lam)
    inverse_information = step.influence.T @ step.influence

    # Equation (14): subtract the bias, (Z'R'PRZ)^-1 Upsilon.
    correction = np.zeros(system.z.k)
    if bias_correct:
        if terms is None:
            traces = preliminary.noise.projected_traces(instruments.basis.q)
        else:
            traces = terms.projected_traces
        correction = inverse_information @ preliminary.noise.upsilon(traces)
        step = system.at(step.betas - correction, step.influence, step.design)

    # delta's variance is sigma^2 (Z'R'PRZ)^-1, and lambda's is Proposition 2's.
    e = step.innovations(lam)
    sig2 = data.variance(e)
    vm = sig2 * inverse_information
    if adjusted and terms is not None:
        vm += added_covariance(
            terms, preliminary.noise.error_covariances, step.influence
        )
    if data.error_lag:
        between, of_lambda = preliminary.lambda_variance(step.influence)
        vm = joint_covariance(vm, np.sqrt(sig2) * between, of_lambda)
    estimate = system.estimate(step, lam, CovarianceEstimate(vm), instruments, e)
    details = ManyIVDetails(
        selected=selected,
        grid=grid,
        correction=correction,
        first_rho=preliminary.rho,
        probes=preliminary.probes,
    )
    return replace(estimate, many_iv=details)
