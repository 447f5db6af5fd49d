"""Kelejian and Prucha (2010), section 4: GS2SLS under unknown heteroskedasticity.

    y = Z delta + u,    u = lambda M u + e,    Z = [X, Y, Wy]

With w_iv, W may be endogenous (Kelejian and Piras 2014).
Dense twin: `kelejian_prucha` in tests/dense/sarar.py.
"""

from dataclasses import replace

import numpy as np

from ..._covariance.kinds import Source
from ..._data.data import Data
from ..iv import fit_iv, instrument_set
from ..lambda_moments import minimise, moment_polynomials, moment_weight, robust_forms
from .steps import GS2SLSEstimate, System, joint_covariance


def heteroskedastic_gs2sls(
    data: Data,
    *,
    lag: bool,
    w_lags: int,
    lag_q: bool,
    step1c: bool,
    max_iter: int,
    epsilon: float,
) -> GS2SLSEstimate:
    """Without `lag`, Z has no Wy."""
    # Section 4.1: the instruments are X, q and their lags.
    system, m = System(data, lag), data.m
    parts = [data.exogenous, data.excluded]
    if lag:
        parts += data.x_lags(w_lags) + data.lags(data.q, w_lags * lag_q)
    instruments = instrument_set(system.with_error_lags(parts), data)
    q = instruments.basis.q

    # Step 1a: 2SLS. Step 1b: unweighted GM for lambda, on its residuals.
    step = system.fit(q, 0.0)
    if not data.error_lag:
        vm = data.spread([Source.single(step.influence, step.u)])
        return system.estimate(step, 0.0, vm, instruments)
    forms = robust_forms(data)
    moments = moment_polynomials(forms, step.u, step.lagged_u)
    lam = minimise(moments, np.eye(2), m)[0]
    if step1c:
        # Step 1c: efficient GM on the same residuals.
        influence = m.solver(lam).solve(step.influence, transpose=True)
        design, e = system.filtered(lam), step.innovations(lam)
        weight = moment_weight(forms, e, design.values, influence)[0]
        lam = minimise(moments, weight, m)[0]

    for _ in range(max_iter):
        # Step 2a: 2SLS on the filtered data. Step 2b: efficient GM on its residuals.
        step, before = system.fit(q, lam), lam
        moments, e = (
            moment_polynomials(forms, step.u, step.lagged_u),
            step.innovations(lam),
        )
        weight = moment_weight(forms, e, step.design.values, step.influence)[0]
        lam = minimise(moments, weight, m)[0]
        if settled := abs(lam - before) * m.spectrum.bound < epsilon:
            break

    # Theorem 4: the joint variance, with everything at the final lambda.
    design, e = system.filtered(lam), step.innovations(lam)
    influence = fit_iv(design, system.y, q)[1]
    weight, linear = moment_weight(forms, e, design.values, influence)
    slope = moments @ [0, 1, 2 * lam]
    variance = 1 / float(slope @ weight @ slope)
    shared = -(influence.T * e**2) @ linear @ weight @ slope * variance
    vm = joint_covariance(data.spread([Source.single(influence, e)]), shared, variance)
    if not data.covariance.independent:
        # Not in the paper: the same terms, summed over the kernel or the clusters.
        quadratic = [data.covariance.quadratic(forms.hollow(j), e) for j in range(2)]
        own = -(linear + np.column_stack(quadratic)) @ weight @ slope * variance
        vm = data.spread([Source.single(np.column_stack([influence, own]), e)])
    estimate = system.estimate(step, lam, vm, instruments)
    return replace(estimate, converged=settled or max_iter == 1)
