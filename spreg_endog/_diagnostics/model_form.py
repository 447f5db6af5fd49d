"""Tests of the model's form: endogeneity, instruments, heterogeneity, regimes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._base.typing import Array
from .._covariance.kinds import CovarianceEstimate, EqualVariances, Source
from .._data.data import Columns, Data
from .._estimators.control.control_terms import ControlEstimate, ControlNoise
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.estimate import Estimate, Refit
from .._estimators.iv import Noise, fit_iv, j_statistic
from .._estimators.likelihood.coordinates import Coordinates
from .._estimators.likelihood.determinants import Known, LogDeterminants
from .._estimators.likelihood.function import Likelihood
from .._estimators.likelihood.many_psi import (
    exact_determinant,
    probed_determinant,
    with_effects,
)
from .._estimators.likelihood.quasi import quasi_score_variance
from .._estimators.likelihood.robust import (
    RobustScores,
    needs_robust_scores,
    robust_root,
    rough_covariance,
)
from .._estimators.likelihood.starts import peak_in_rho
from .._estimators.psi import LinearPsi
from .._estimators.solver import bread, sandwich
from .._estimators.z_equation import ZEquation
from .._hypotheses.likelihood_ratio import noise_of_probes
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._intervals.profile import likelihood_of
from .._linalg.basis import orthonormal, symmetric_inverse

# How far a refit that stops early may move the root of a likelihood ratio, for each
# log-determinant: a quarter of what probes may move an estimate, in standard errors.
_SLACK = 0.005


def _exogenous(data: Data) -> str:
    return f"{', '.join(data.z.names)} exogenous"


def wald_endogeneity(data: Data, fit: Estimate) -> HypothesisTest:
    if fit.stage is None:
        raise NotApplicableError("This model treats no variable but Wy as endogenous.")
    name = "Endogeneity (Wald)"
    if isinstance(fit, ControlEstimate):
        return block_test(name, _exogenous(data), fit, fit.blocks.controls)
    # Durbin, Wu and Hausman: add the first stage's residual to the filtered model.
    assert fit.iv is not None
    basis = fit.stage.equation.basis
    yend = slice(data.exogenous.k, data.regressors.k)
    residual = basis.residual(fit.iv.design[:, yend])
    q = orthonormal(np.hstack([basis.q, residual])).q
    names = fit.blocks.names[: fit.blocks.lam.start] + fit.blocks.names[yend]
    design = Columns(np.hstack([fit.iv.design, residual]), names)
    if q.shape[1] < basis.rank + residual.shape[1]:
        raise NotApplicableError("The instruments fit yend exactly.")
    shift, t = fit_iv(design, fit.xi, q)
    added = slice(-residual.shape[1], None)
    vm = data.covariance_of(
        [Source.single(t[:, added], fit.xi - design.values @ shift)]
    )
    vm *= data.df() / data.df(design.k)
    return zero_test(name, _exogenous(data), shift[added], vm)


def _gain(
    data: Data, fit: Estimate, restricted: Callable[..., Estimate], guess: float
) -> float:
    """The log-likelihood that the control terms add; NaN if a search failed.

    An error h in it moves the statistic's root by h over that root. So after a fit
    by probes, the larger the `guess` at the statistic, the sooner the refit may stop.
    """
    assert fit.ml is not None
    assert fit.ml.logll is not None
    refit = None
    if fit.ml.accuracy.probes and guess > 0:
        refit = Refit(fit.ml, _SLACK * guess**0.5)
    null = restricted(data, refit=refit)
    assert null.ml is not None
    assert null.ml.logll is not None
    gain = fit.ml.logll - null.ml.logll - noise_of_probes(data, fit, null)
    if refit is not None and not 2 * gain > guess / 4:
        return _gain(data, fit, restricted, guess=0.0)
    usable = null.converged and fit.converged and gain > -1e-2
    return max(gain, 0.0) if usable else np.nan


def lr_endogeneity(
    data: Data, fit: Estimate, restricted: Callable[..., Estimate] | None
) -> HypothesisTest:
    """`restricted` maximises the same likelihood without the control terms."""
    if restricted is None or fit.stage is None or fit.ml is None:
        raise NotApplicableError(
            "The likelihood-ratio test needs a likelihood with control terms."
        )
    if fit.ml.logll is None:
        raise NotApplicableError("A corrected score has no likelihood ratio.")
    if data.covariance.name is not None:
        data = replace(data, covariance=EqualVariances())
    controls = fit.blocks.controls
    precision = symmetric_inverse(fit.ml.hessian_vm[controls, controls])
    wald = float(fit.delta @ precision @ fit.delta)
    statistic = float(2 * _gain(data, fit, restricted, wald))
    return HypothesisTest(
        "Endogeneity (LR)", _exogenous(data), statistic, len(fit.delta)
    )


def _exclusion_of_q(
    data: Data, fit: ControlEstimate, equation: ZEquation
) -> tuple[Array, Array, Array, Noise]:
    """A likelihood leaves q out of the outcome. These test that alone, by IV.

    They have just enough other instruments to identify psi.
    """
    spillover = fit.spillover(data)
    lam = fit.lam
    controls = data.within(fit.control.terms(equation.eps))
    shift = controls @ fit.delta
    unfiltered = data.m.solver(lam).solve(shift) if lam else shift
    mean = data.net_of_effects(data.regressors.values @ fit.beta + unfiltered)
    # The best instrument for each D_p y is its mean, D_p S^-1 (X beta + C delta).
    lags = spillover.slopes(spillover.solver(rough=True).solve(mean)[:, None])
    fixed = np.hstack([data.filter(lam, data.regressors.values), controls])
    design = np.hstack([fixed, data.filter(lam, spillover.slopes_of_y)])
    others = data.filter(lam, np.hstack([data.excluded.values, *lags]))
    q = orthonormal(np.hstack([fixed, others])).q
    noise = ControlNoise(fit.xi, equation, fit.control, fit.delta)
    return design, data.filter(lam, fit.u) - shift, q, noise


def overidentification(data: Data, fit: Estimate) -> HypothesisTest:
    name = "Over-identification (J)"
    if isinstance(fit, GMMEstimate):
        return HypothesisTest(name, "the moments hold", fit.j, fit.j_df)
    if fit.iv is not None:
        design = fit.iv.design
        error = fit.xi
        noise = fit.iv.noise
        q = fit.iv.instruments.basis.q
    elif data.past is not None:
        raise NotApplicableError("The test has not been derived for time lags.")
    elif isinstance(fit, ControlEstimate) and fit.stage is not None and data.q.k:
        design, error, q, noise = _exclusion_of_q(data, fit, fit.stage.equation)
    else:
        raise NotApplicableError("This fit has no excluded instruments.")
    if q.shape[1] <= design.shape[1]:
        raise NotApplicableError("The model is exactly identified.")
    j = j_statistic(data, design, error, q, noise)
    return HypothesisTest(name, "the instruments are valid", *j)


def instrument_strength(fit: Estimate) -> pd.DataFrame:
    # Wy's first-stage errors are spatially dependent, so its F has no exact p-value.
    rows = [
        (
            s.f,
            s.df,
            np.nan if s.is_lag else special.fdtrc(s.df, s.df_resid, s.f),
            s.partial_r2,
        )
        for s in fit.strength
    ]
    index = pd.Index([s.name for s in fit.strength], name="variable")
    return pd.DataFrame(rows, index, ["statistic", "df", "pvalue", "partial_r2"])


def score_heterogeneity(data: Data, fit: ControlEstimate) -> HypothesisTest:
    """Score test of constant psi against psi linear in z; needs no link function."""
    assert fit.ml is not None
    if data.lags_meet_effects and not needs_robust_scores(data):
        raise NotApplicableError(
            "With time lags and effects the test needs robust='white' or 'cluster', "
            "since there is no likelihood."
        )
    mode = "auto" if fit.ml.accuracy.probes else "exact"
    constant = likelihood_of(data, fit)
    z = data.z.values
    linear = constant.with_psi(LinearPsi(), (z - z.mean(axis=0)) / z.std(axis=0))
    tested = linear.equations.size + np.arange(data.z.k)
    scores = _robust_scores if needs_robust_scores(data) else _likelihood_scores
    score, spread = scores(constant, linear, tested, mode)
    name = "Heterogeneity (score)"
    return zero_test(name, "psi is constant", score, spread.vm, spread.df)


def _likelihood_scores(
    constant: Likelihood, linear: Likelihood, tested: Array, mode: str
) -> tuple[Array, CovarianceEstimate]:
    """Of the `linear` psi's slopes, at the peak of the `constant` one."""
    peak = peak_in_rho(constant, mode)
    spillover = linear.spillover(np.append(np.zeros(len(tested)), peak.at.theta))
    # z is at unit scale, so each parameter is about as precise as rho.
    vm = np.eye(len(tested) + 1) / -peak.at.concentrated().hessian[0, 0]
    probed = probed_determinant(spillover, vm, mode)
    plain = probed[0] if probed else exact_determinant(spillover)
    known = Known(with_effects(plain, spillover))
    logdets = LogDeterminants(known, peak.logdets.filters)
    at = linear.profile(spillover.theta, logdets, peak.at.filters)
    assert at is not None
    variance = quasi_score_variance(linear, at, mode == "auto")
    net = _net_of_others(at.hessian, tested)
    return at.in_all().gradient[tested], CovarianceEstimate(sandwich(net, variance))


def _robust_scores(
    constant: Likelihood, linear: Likelihood, tested: Array, mode: str
) -> tuple[Array, CovarianceEstimate]:
    """The same at the root of the constant psi's robust scores."""
    peak = peak_in_rho(constant, mode)
    root = robust_root(constant, peak.at, exact=False)
    if not root.converged:
        raise ValueError("The model with a constant psi did not converge.")
    at = root.at
    theta = np.append(np.zeros(len(tested)), at.theta)
    # Nothing is taken out of the tested parameters' columns.
    removed = np.insert(at.removed, [1] * len(tested), 0.0, axis=1)
    found = linear.densities(at.inner, theta, removed)
    assert found is not None
    coordinates = Coordinates(linear, found[0])
    rough_vm = rough_covariance(found[0].hessian)
    scores = RobustScores(coordinates, exact=False).at(coordinates.origin, rough_vm)
    net = _net_of_others(scores.jacobian, tested)
    return net @ scores.values, scores.spread(net)[0]


def _net_of_others(jacobian: Array, tested: Array) -> Array:
    """Rows that take from the tested scores what estimating the other parameters does.

    They are [I, -J_to J_oo^-1], for the tested parameters t and the others o.
    """
    others = np.delete(np.arange(len(jacobian)), tested)
    among_others = jacobian[np.ix_(others, others)]
    rows = np.eye(len(jacobian))[tested]
    rows[:, others] = -jacobian[np.ix_(tested, others)] @ bread(-among_others)
    return rows


def chow(data: Data, fit: Estimate, variable: str | None) -> HypothesisTest:
    """Wald's test that the regimes share their coefficients, or one variable's."""
    if data.regimes is None:
        raise NotApplicableError("This model has no regimes.")
    names, places = data.effects()
    if variable is not None:
        if variable not in names:
            raise ValueError(f"{variable!r} is not among the variables {list(names)}.")
        places = places[:, names.index(variable)]
    picked = np.eye(len(fit.betas))[places[places >= 0].reshape(data.n_regimes, -1)]
    contrasts = np.vstack(picked[1:] - picked[0])
    if not len(contrasts):
        raise NotApplicableError("No coefficient differs by regime.")
    null = f"the regimes share {'all coefficients' if variable is None else variable}"
    vm = contrasts @ fit.vm @ contrasts.T
    df = fit.df_of(contrasts)
    return zero_test("Regimes (Chow)", null, contrasts @ fit.betas, vm, df)
