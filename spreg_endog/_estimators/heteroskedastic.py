"""Kelejian and Prucha's GS2SLS under unknown heteroskedasticity."""

from dataclasses import replace

import numpy as np

from .._data import Data
from .estimate import Estimate
from .gs2sls import (
    System,
    joint_covariance,
    minimise,
    moment_polynomials,
    moment_weight,
    robust_forms,
)
from .iv import fit_iv, instrument_set


def heteroskedastic_gs2sls(
    data: Data,
    *,
    lag: bool,
    w_lags: int,
    lag_q: bool,
    step1c: bool,
    max_iter: int,
    epsilon: float,
) -> Estimate:
    system, m = System(data, lag), data.m
    parts = [data.exogenous, data.q]
    if lag:
        parts += data.x_lags(w_lags) + data.q.lags(data.w, w_lags * lag_q)
    instruments = instrument_set(system.with_error_lags(parts))
    q, forms = instruments.basis.q, robust_forms(m)

    step = system.fit(q, 0.0)
    moments = moment_polynomials(forms, step.u, step.lagged_u)
    lam = minimise(moments, np.eye(2), m)[0]
    if step1c:
        influence = m.solver(lam).solve(step.influence, transpose=True)
        design = system.filtered(lam)
        weight = moment_weight(forms, step.innovations(lam), design.values, influence)[
            0
        ]
        lam = minimise(moments, weight, m)[0]

    for _ in range(max_iter):
        step, before = system.fit(q, lam), lam
        moments = moment_polynomials(forms, step.u, step.lagged_u)
        weight = moment_weight(
            forms, step.innovations(lam), step.design.values, step.influence
        )[0]
        lam = minimise(moments, weight, m)[0]
        if settled := abs(lam - before) * m.spectrum.bound < epsilon:
            break

    design, innovations = system.filtered(lam), step.innovations(lam)
    influence = fit_iv(design, data.y, q)[1]
    weight, linear = moment_weight(forms, innovations, design.values, influence)
    slope = moments[:, 1] + 2 * lam * moments[:, 2]
    variance = 1 / float(slope @ weight @ slope)
    weighted = influence.T * innovations**2
    shared = -weighted @ linear @ weight @ slope * variance
    vm = joint_covariance(weighted @ influence, shared, variance)
    estimate = system.estimate(step, lam, vm, instruments, robust=True)
    return replace(estimate, converged=settled or max_iter == 1)
