"""This module is the GS2SLS estimator of Kelejian and Prucha (2010), section 4.

    y = Z delta + u,    u = lambda M u + e,    Z = [X, Y, Wy]

Each e_i has its own unknown variance. With w_iv, W may be endogenous (Kelejian and
Piras 2014). With several matrices, Wy has a column for each, and the instruments are
lagged by their products.

Dense twin: `kelejian_prucha` in tests/dense/sarar.py.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._base.typing import Array
from ..._covariance.kinds import CovarianceEstimate, ResidualSum
from ..._covariance.quadratic import QuadraticForms
from ..._data.data import Data
from ..._linalg.operator import Operator
from ..estimate import Estimate
from ..iv import Instruments, instrument_set
from ..lambda_moments import minimise, moment_polynomials, moment_weight, robust_forms
from .efficient import two_step_gmm
from .steps import (
    GS2SLSStep,
    SARARModel,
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
) -> Estimate:
    """Return the GS2SLS estimate, by the paper's steps 1a to 2b.

    Without `lag`, Z has no Wy. Step 2 is repeated up to `max_iter` times, until lambda
    changes by less than `epsilon`. With `efficient`, delta is then estimated again by
    two-step GMM.
    """
    system = SARARModel(data, lag)
    instruments = _instruments(system, w_lags, lag_q, further_w_iv)
    basis = instruments.basis.q

    # Step 1a: 2SLS.
    step = system.fit(basis, 0.0)
    if not data.error_lag:
        last = two_step_gmm(system, basis, step, 0.0) if efficient else step
        fitted = data.covariance.basis_of(step.influence)
        residual_sum = ResidualSum.single(last.influence, step.u, fitted)
        covariance = data.covariance.estimate([residual_sum], data.df())
        estimate = system.estimate(last, 0.0, covariance, instruments, step.u)
        return replace(estimate, further_w_iv=further_w_iv)

    # Step 1b: unweighted GM for lambda, on its residuals.
    forms = robust_forms(data)
    moments = moment_polynomials(forms, step.u, step.lagged_u)
    lam = minimise(moments, np.eye(2), data.m)[0]
    if step1c:
        # Step 1c: efficient GM on the same residuals. The error of unfiltered 2SLS is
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
    covariance = _joint_variance(data, influence, lambda_error, e, fitted)
    estimate = system.estimate(step, lam, covariance, instruments, e)
    return replace(
        estimate, converged=settled or max_iter == 1, further_w_iv=further_w_iv
    )


def _instruments(
    system: SARARModel, w_lags: int, lag_q: bool, further_w_iv: tuple[Operator, ...]
) -> Instruments:
    """Return section 4.1's instruments: X, q and their lags, by w_iv if it is given."""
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
    """This is lambda's error in Theorem 2: the sum of mix[r] (e'A_r e + a_r'e)."""

    forms: QuadraticForms
    # The columns are the a_r, n by 2, which carry the sampling error of delta.
    linear: Array
    mix: Array
    # The variance of that sum, if the e_i are independent.
    variance: float


def _lambda_error(
    forms: QuadraticForms, moments: Array, lam: float, step: GS2SLSStep, e: Array
) -> LambdaError:
    """Return lambda's error, with mix = -Psi^-1 J / (J'Psi^-1 J).

    J is the derivative of the moments in lambda, and Psi is their covariance.
    """
    weight, linear = moment_weight(forms, e, step.design.values, step.influence)
    slopes = moments @ [0, 1, 2 * lam]
    variance = 1 / float(slopes @ weight @ slopes)
    return LambdaError(forms, linear, -weight @ slopes * variance, variance)


def _joint_variance(
    data: Data, influence: Array, error: LambdaError, e: Array, fitted: Array | None
) -> CovarianceEstimate:
    """Return the covariance of delta, whose error is influence'e, and of lambda.

    `fitted` is a basis of the regressors behind e, for a covariance that corrects the
    residuals for leverage.
    """
    if data.covariance.independent:
        # This is the paper's case. With independent errors, a form with a zero diagonal
        # is uncorrelated with any linear term, so only the a_r correlate lambda with
        # delta.
        of_delta = data.covariance_of([ResidualSum.single(influence, e)])
        between = (influence.T * e**2) @ error.linear @ error.mix
        return CovarianceEstimate(joint_covariance(of_delta, between, error.variance))
    # Not in the paper: the same terms, summed over the kernel or the clusters.
    quadratic = [
        data.covariance.form_weights(error.forms.hollow(r), e) for r in range(2)
    ]
    of_lambda = (error.linear + np.column_stack(quadratic)) @ error.mix
    residual_sum = ResidualSum.single(
        np.column_stack([influence, of_lambda]), e, fitted
    )
    return data.covariance.estimate([residual_sum], data.df())
