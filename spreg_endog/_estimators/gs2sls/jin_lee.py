"""Jin and Lee (2013), sections 2 and 3: GS2SLS with many instruments.

    y = Z delta + u,    u = lambda M u + e,    Z = [X, Y, Wy]            (1)

Dense twin: `JinLee` in tests/dense/sarar.py.
"""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Array
from ..._data.data import Data
from ..iv import instrument_set
from .next_order import NextOrder, added_covariance
from .preliminary import Preliminary, lagged_instruments
from .selection import criterion_grid, subset
from .steps import GS2SLSEstimate, System, joint_covariance


@dataclass(frozen=True, kw_only=True)
class ManyIVEstimate(GS2SLSEstimate):
    """With the choice of instruments, and the bias that was subtracted."""

    selected: tuple[int, int]
    grid: dict[tuple[int, int], tuple[int, float]] | None
    correction: Array
    first_rho: float
    # Behind the traces in the standard errors; 0 where they are exact.
    probes: int


def many_instruments(
    data: Data,
    *,
    w_lags: int,
    select: bool,
    bias_correct: bool,
    weights: Array,
    adjusted: bool,
    exact_traces: bool,
) -> ManyIVEstimate:
    """`weights` combine the coefficients for the criterion of `select`."""
    # Equations (5) and (13): lambda and a preliminary delta, from few instruments.
    system = System(data, lag=True)
    first = Preliminary(system, exact_traces)
    # Section 3: all the instruments, or the set with the least criterion.
    orders = lagged_instruments(system, w_lags)
    instruments = instrument_set(system.with_error_lags(orders))
    q, selected, grid = instruments.basis.q, (w_lags, data.q.k), None
    terms = NextOrder(first, q, bias_correct) if select or adjusted else None
    if select and terms:
        grid = criterion_grid(terms, orders, q, weights)
        values = np.array([value for _, value in grid.values()])
        if np.isfinite(values).any():
            selected = list(grid)[int(np.nanargmin(values))]
        orders = subset(system, orders[: selected[0] + 1], selected[1])
        instruments = instrument_set(system.with_error_lags(orders))
        terms.restrict(q.T @ instruments.basis.q)
    del orders

    # Equation (8): 2SLS on the filtered data. Equation (14) subtracts its bias.
    q, lam = instruments.basis.q, first.lam
    step = system.fit(q, lam)
    inverse = step.influence.T @ step.influence
    correction = np.zeros(system.z.k)
    if bias_correct:
        traces = (
            np.einsum("jaa->j", terms.gammas) if terms else first.projected_traces(q)
        )
        correction = inverse @ first.expected_moment(traces)
        step = system.at(step.betas - correction, step.influence, step.design)
    # The variance is sigma^2 (Z'PZ)^-1, and lambda's is Proposition 2's.
    sig2 = data.variance(step.innovations(lam))
    shared, variance = first.lambda_variance(step.influence)
    own = sig2 * inverse
    if adjusted and terms:
        own += added_covariance(terms, inverse)
    vm = joint_covariance(own, np.sqrt(sig2) * shared, variance)
    return ManyIVEstimate(
        **vars(system.estimate(step, lam, vm, instruments)),
        selected=selected,
        grid=grid,
        correction=correction,
        first_rho=first.rho,
        probes=first.probes,
    )
