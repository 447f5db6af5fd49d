"""Kelejian and Prucha (2010), section 4: GS2SLS under unknown heteroskedasticity.

    y = Z delta + u,    u = lambda M u + e,    Z = [X, Y, Wy]

With w_iv, W may be endogenous (Kelejian and Piras 2014). Several lag matrices give
Wy a column each, and their products lag the instruments.
Dense twin: `kelejian_prucha` in tests/dense/sarar.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import CovarianceEstimate, ResidualSum
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Data
from ..._linalg.operator import Operator
from ..iv import Instruments, instrument_set
from ..lambda_moments import minimise, moment_polynomials, moment_weight, robust_forms
from .efficient import two_step_gmm
from .steps import (
    GS2SLSEstimate,
    Step,
    System,
    joint_covariance,
    with_exogenous_w,
    x_lag_instruments,
)


def heteroskedastic_gs2sls(
    data: Data,
    *,
    lag: bool,
    w_lags: int,
    lag_q: bool,
    step1c: bool,
    max_iter: int,
    epsilon: float,
    efficient: bool,
    further_w_iv: tuple[Operator, ...],
) -> GS2SLSEstimate:
    """Without `lag`, Z has no Wy. `efficient` ends with two-step GMM for delta."""
    system = System(data, lag)
    instruments = _instruments(system, w_lags, lag_q, further_w_iv)
    basis = instruments.basis.q

    # Step 1a: 2SLS.
    step = system.fit(basis, 0.0)
    if not data.error_lag:
        last = two_step_gmm(system, basis, step, 0.0) if efficient else step
        fitted = data.covariance.basis_of(step.influence)
        source = ResidualSum.single(last.influence, step.u, fitted)
        spread = data.covariance.estimate([source], data.df())
        estimate = system.estimate(last, 0.0, spread, instruments, step.u)
        return replace(estimate, further_w_iv=further_w_iv)

    # Step 1b: unweighted GM for lambda, on its residuals.
    forms = robust_forms(data)
    moments = moment_polynomials(forms, step.u, step.lagged_u)
    lam = minimise(moments, np.eye(2), data.m)[0]
    if step1c:
        # Step 1c: efficient GM on the same residuals. Unfiltered 2SLS misses by
        # T'u, which is T'(I - lambda M)^-1 e.
        influence = data.m.solver(lam).solve(step.influence, transpose=True)
        design = system.filtered(lam).values
        weight = moment_weight(forms, step.innovations(lam), design, influence)[0]
        lam = minimise(moments, weight, data.m)[0]

    for _ in range(max_iter):
        # Step 2a: 2SLS on the filtered data.
        step = system.fit(basis, lam)
        # Step 2b: efficient GM on its residuals.
        moments = moment_polynomials(forms, step.u, step.lagged_u)
        e = step.innovations(lam)
        weight = moment_weight(forms, e, step.design.values, step.influence)[0]
        previous = lam
        lam = minimise(moments, weight, data.m)[0]
        settled = abs(lam - previous) * data.m.spectrum.bound < epsilon
        if settled:
            break

    # Theorem 4: the joint variance, with everything at the final lambda.
    final = system.fit(basis, lam)
    e = step.innovations(lam)
    lambda_error = _lambda_error(forms, moments, lam, final, e)
    influence = final.influence
    if efficient:
        step = two_step_gmm(system, basis, final, lam)
        influence = step.influence
        e = final.innovations(lam)
    fitted = data.covariance.basis_of(final.influence)
    spread = _joint_variance(data, influence, lambda_error, e, fitted)
    estimate = system.estimate(step, lam, spread, instruments, e)
    return replace(
        estimate, converged=settled or max_iter == 1, further_w_iv=further_w_iv
    )


def _instruments(
    system: System, w_lags: int, lag_q: bool, further_w_iv: tuple[Operator, ...]
) -> Instruments:
    """Section 4.1: X, q and their lags. w_iv does the lagging, if it is given."""
    data = system.data
    parts = [data.exogenous_regressors, data.excluded, *x_lag_instruments(data)]
    exogenous = with_exogenous_w(data, further_w_iv)
    if system.lag:
        parts += exogenous.x_lags(w_lags)
    if system.lag and lag_q:
        parts += exogenous.lags(data.q, w_lags)
    return instrument_set(system.with_error_lags(parts), data)


@dataclass(frozen=True)
class LambdaError:
    """Theorem 2: lambda misses by the sum over r of mix[r] (e'A_r e + a_r'e)."""

    forms: QuadraticForms
    # The a_r, which carry the sampling error of delta.
    linear: Array
    mix: Array
    # Of that sum, if the e_i are independent.
    variance: float


def _lambda_error(
    forms: QuadraticForms, moments: Array, lam: float, step: Step, e: Array
) -> LambdaError:
    """mix = -Psi^-1 J / (J'Psi^-1 J), for the moments' slopes J and variance Psi."""
    weight, linear = moment_weight(forms, e, step.design.values, step.influence)
    slopes = moments @ [0, 1, 2 * lam]
    variance = 1 / float(slopes @ weight @ slopes)
    return LambdaError(forms, linear, -weight @ slopes * variance, variance)


def _joint_variance(
    data: Data, influence: Array, error: LambdaError, e: Array, fitted: Array | None
) -> CovarianceEstimate:
    """Of delta, which misses by influence'e, and of lambda.

    `fitted` is a basis of the regressors behind e, for a kind that corrects leverage.
    """
    if data.covariance.independent:
        # The paper's: independent errors leave a hollow form uncorrelated with any
        # linear term, so only the a_r tie lambda to delta.
        of_delta = data.covariance_of([ResidualSum.single(influence, e)])
        between = (influence.T * e**2) @ error.linear @ error.mix
        return CovarianceEstimate(joint_covariance(of_delta, between, error.variance))
    # Not in the paper: the same terms, summed over the kernel or the clusters.
    quadratic = [
        data.covariance.form_weights(error.forms.hollow(r), e) for r in range(2)
    ]
    of_lambda = (error.linear + np.column_stack(quadratic)) @ error.mix
    source = ResidualSum.single(np.column_stack([influence, of_lambda]), e, fitted)
    return data.covariance.estimate([source], data.df())
