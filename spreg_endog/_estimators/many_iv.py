"""Jin and Lee's GS2SLS with many instruments, and its bias correction."""

from dataclasses import dataclass, replace

import numpy as np

from .._data import Data
from .._typing import Array
from .estimate import Estimate
from .expansion import added_covariance
from .gs2sls import System, joint_covariance
from .iv import instrument_set
from .pilot import Pilot, lagged_instruments
from .selection import criterion_grid, subset


@dataclass(frozen=True, kw_only=True)
class ManyIVEstimate(Estimate):
    selected: tuple[int, int]
    grid: dict[tuple[int, int], tuple[int, float]] | None
    correction: Array
    pilot_rho: float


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
    system = System(data, lag=True)
    pilot = Pilot(system, exact_traces)
    orders = lagged_instruments(system, w_lags)
    instruments = instrument_set(system.with_error_lags(orders))
    selected, grid = (w_lags, data.q.k), None
    if select:
        grid = criterion_grid(pilot, orders, instruments.basis.q, weights, bias_correct)
        values = np.array([value for _, value in grid.values()])
        if np.isfinite(values).any():
            selected = list(grid)[int(np.nanargmin(values))]
        orders = subset(system, orders[: selected[0] + 1], selected[1])
        instruments = instrument_set(system.with_error_lags(orders))
    del orders

    q, lam = instruments.basis.q, pilot.lam
    step = system.fit(q, lam)
    inverse = step.influence.T @ step.influence
    correction = np.zeros(system.z.k)
    if bias_correct:
        correction = inverse @ pilot.expected_moment(q)
        step = system.at(step.betas - correction, step.influence, step.design)
    sig2 = np.mean(step.innovations(lam) ** 2)
    shared, variance = pilot.lambda_variance(step.influence)
    own = sig2 * inverse + (added_covariance(pilot, q, inverse) if adjusted else 0.0)
    vm = joint_covariance(own, np.sqrt(sig2) * shared, variance)
    estimate = system.estimate(step, lam, vm, instruments, robust=False)
    return ManyIVEstimate(
        **vars(replace(estimate, probes=pilot.probes)),
        selected=selected,
        grid=grid,
        correction=correction,
        pilot_rho=float(pilot.step.betas[-1]),
    )
