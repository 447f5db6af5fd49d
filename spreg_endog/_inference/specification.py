"""Tests of the model's form: endogeneity, instruments, heterogeneity, regimes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from .._base.typing import Array
from .._covariance.kinds import EqualVariances, Source
from .._data.data import Columns, Data
from .._estimators.control.likelihood import Likelihood
from .._estimators.control.many_psi import (
    Recentre,
    exact_determinant,
    probed_determinant,
)
from .._estimators.control.qu_lee_gmm import GMMEstimate
from .._estimators.control.search_rho import search_rho
from .._estimators.control.terms import ControlEstimate, ControlNoise
from .._estimators.estimate import Estimate
from .._estimators.iv import Noise, fit_iv, j_statistic
from .._estimators.psi import LinearPsi
from .._estimators.z_equation import ZEquation
from .._linalg.basis import orthonormal
from .wald import HypothesisTest, NotApplicableError, block_test, zero_test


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
    basis, yend = fit.stage.equation.basis, slice(data.exogenous.k, data.regressors.k)
    residual = basis.residual(fit.iv.design[:, yend])
    q = orthonormal(np.hstack([basis.q, residual])).q
    names = fit.blocks.names[: fit.blocks.lam.start] + fit.blocks.names[yend]
    design = Columns(np.hstack([fit.iv.design, residual]), names)
    if q.shape[1] < basis.rank + residual.shape[1]:
        raise NotApplicableError("The instruments fit yend exactly.")
    shift, t = fit_iv(design, fit.xi, q)
    added = slice(-residual.shape[1], None)
    vm = data.spread([Source.single(t[:, added], fit.xi - design.values @ shift)])
    vm *= data.df() / data.df(design.k)
    return zero_test(name, _exogenous(data), shift[added], vm)


def _probes_gap(data: Data, fit: Estimate, null: Estimate) -> float:
    """What the probes' noise adds to the difference of two log-likelihoods.

    Their slopes are far more accurate than their values. So between near points, the
    log-determinants' change is taken from the slopes.
    """
    assert fit.ml is not None
    assert null.ml is not None
    if not (noise := fit.ml.accuracy.noise + null.ml.accuracy.noise):
        return 0.0
    one, two, z = fit.ml.determinant, null.ml.determinant, data.z.values
    if one.diagonal is None or two.diagonal is None:
        fall = (one.traces + two.traces) @ (fit.theta - null.theta) / 2
    else:
        fall = (one.diagonal + two.diagonal) @ (fit.psi(z) - null.psi(z)) / 2
    a, b = fit.ml.summits[0], null.ml.summits[0]
    rises = (a.logdets[:, 1] + b.logdets[:, 1]) * (a.filters - b.filters) / 2
    gap = (
        one.value - two.value + fall + np.sum(a.logdets[:, 0] - b.logdets[:, 0] - rises)
    )
    return float(gap) if abs(gap) < 4 * noise else 0.0


def lr_endogeneity(
    data: Data, fit: Estimate, restricted: Callable[[Data], Estimate] | None
) -> HypothesisTest:
    """`restricted` maximises the same likelihood without the control terms."""
    if restricted is None or fit.stage is None or fit.ml is None:
        raise NotApplicableError(
            "The likelihood-ratio test needs a likelihood with control terms."
        )
    if fit.ml.logll is None:
        raise NotApplicableError("A corrected score has no likelihood ratio.")
    null = restricted(replace(data, covariance=EqualVariances()))
    assert null.ml is not None
    assert null.ml.logll is not None
    gain = fit.ml.logll - null.ml.logll - _probes_gap(data, fit, null)
    usable = null.converged and fit.converged and gain > -1e-2
    statistic = float(2 * max(gain, 0.0)) if usable else np.nan
    return HypothesisTest(
        "Endogeneity (LR)", _exogenous(data), statistic, len(fit.delta)
    )


def _exclusion_of_q(
    data: Data, fit: ControlEstimate, equation: ZEquation
) -> tuple[Array, Array, Array, Noise]:
    """A likelihood leaves q out of the outcome. These test that alone, by IV.

    They have just enough other instruments to identify psi.
    """
    z, lam = data.z.values, fit.lam
    controls, jacobian = (
        data.within(fit.control.terms(equation.eps)),
        fit.psi_jacobian(z),
    )
    shift = controls @ fit.delta
    mean = data.regressors.values @ fit.beta + (
        data.m.solver(lam).solve(shift) if lam else shift
    )
    mean = data.w.solver(fit.psi(z), rough=True).spill(data.net_of_effects(mean))
    fixed = np.hstack([data.filter(lam, data.regressors.values), controls])
    design = np.hstack([fixed, data.filter(lam, jacobian * data.wy.values)])
    others = data.filter(
        lam, np.hstack([data.excluded.values, jacobian * mean[:, None]])
    )
    q = orthonormal(np.hstack([fixed, others])).q
    noise = ControlNoise(fit.xi, equation, fit.control, fit.delta)
    return design, data.filter(lam, fit.u) - shift, q, noise


def overidentification(data: Data, fit: Estimate) -> HypothesisTest:
    name, null = "Over-identification (J)", "the instruments are valid"
    if isinstance(fit, GMMEstimate):
        return HypothesisTest(name, "the moments hold", fit.j, fit.j_df)
    if fit.iv is not None:
        design, error, noise = fit.iv.design, fit.xi, fit.iv.noise
        q = fit.iv.instruments.basis.q
    elif data.past is not None:
        raise NotApplicableError("The test has not been derived for time lags.")
    elif isinstance(fit, ControlEstimate) and fit.stage is not None and data.q.k:
        design, error, q, noise = _exclusion_of_q(data, fit, fit.stage.equation)
    else:
        raise NotApplicableError("This fit has no excluded instruments.")
    if q.shape[1] <= design.shape[1]:
        raise NotApplicableError("The model is exactly identified.")
    return HypothesisTest(name, null, *j_statistic(data, design, error, q, noise))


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
    equation = fit.stage.equation if fit.stage else None
    mode = "auto" if fit.ml.accuracy.probes else "exact"
    likelihood = Likelihood(data, data.regressors, equation, fit.control, mode)
    peak = search_rho(likelihood)
    rho = peak.point.x
    z = data.z.values
    z, model = (z - z.mean(axis=0)) / z.std(axis=0), LinearPsi()
    at = likelihood.profile(model, np.append(np.zeros(data.z.k), rho), z)
    # z is at unit scale, so each parameter is about as precise as rho.
    vm = np.eye(len(at.theta)) / -peak.point.hessian[0, 0]
    probed = probed_determinant(data.w, at.psi, at.psi_jacobian, vm, mode)
    det = probed[0] if probed else exact_determinant(data.w, at.psi, at.psi_jacobian)
    det = Recentre(data)(det, at)
    hessian = likelihood.hessian(model, z, at, det)
    tested = likelihood.equations.size + np.arange(data.z.k)
    rest = np.delete(np.arange(len(hessian)), tested)
    partial = np.eye(len(hessian))[tested]
    partial[:, rest] = -np.linalg.solve(
        hessian[np.ix_(rest, rest)], hessian[np.ix_(rest, tested)]
    ).T
    score = at.inner.gradient[tested] - det.traces[: data.z.k]
    vm = partial @ likelihood.score_covariance(at, det, mode == "auto") @ partial.T
    return zero_test("Heterogeneity (score)", "psi is constant", score, vm)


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
    return zero_test("Regimes (Chow)", null, contrasts @ fit.betas, vm)
