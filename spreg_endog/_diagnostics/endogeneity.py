"""This module tests whether z, and with it a W that is built from z, is endogenous."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._covariance.kinds import EqualVariances, ResidualSum
from .._data.columns import Columns
from .._data.data import Data
from .._estimators.estimate import Estimate, NestedRefit
from .._estimators.iv import fit_iv
from .._fit.fitted import EDGE, Fitted
from .._hypotheses.likelihood_ratio import noise_of_probes
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._linalg.basis import orthonormal, symmetric_inverse
from .record import Check, Diagnostic, Rival, can_refit

# A refit that stops early may move the square root of a likelihood ratio by this much,
# for each log-determinant. It is a quarter of what probes may move an estimate.
_SLACK = 0.005


def _exogenous(data: Data) -> str:
    return f"{', '.join(data.z.names)} exogenous"


def endogeneity_test(fitted: Fitted) -> HypothesisTest:
    """Return the Wald test that z is exogenous.

    With a control function it tests that the coefficients of the control terms are
    zero. With instruments it is the regression form of the Durbin-Wu-Hausman test.
    """
    data, fit = fitted.data, fitted.estimate
    if fit.stage is None:
        raise NotApplicableError("This model treats no variable but Wy as endogenous.")
    name = "Endogeneity (Wald)"
    if fitted.family.control:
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
        [ResidualSum.single(t[:, added], fit.xi - design.values @ shift)]
    )
    vm *= data.df() / data.df(design.k)
    return zero_test(name, _exogenous(data), shift[added], vm)


def _gain(
    data: Data, fit: Estimate, restricted: Callable[..., Estimate], guess: float
) -> float:
    """Return the log likelihood that the control terms add, or NaN if a search failed.

    An error h in that gain moves the square root of the statistic by h over that root.
    So after a fit with an approximate log-determinant, the refit may stop sooner where
    the `guess` at the statistic is large.
    """
    assert fit.ml is not None
    assert fit.ml.logll is not None
    refit = None
    if fit.ml.accuracy.probes and guess > 0:
        refit = NestedRefit(fit.ml, _SLACK * guess**0.5)
    null = restricted(data, refit=refit)
    assert null.ml is not None
    radii = [null.spillover(data).spectral_radius, data.m.spectral_radius(null.lam)]
    if null.ml.logll is None or not (null.converged and max(radii) < EDGE):
        return np.nan
    gain = fit.ml.logll - null.ml.logll - noise_of_probes(data, fit, null)
    if refit is not None and not 2 * gain > guess / 4:
        return _gain(data, fit, restricted, guess=0.0)
    return max(gain, 0.0) if fit.converged and gain > -1e-2 else np.nan


def likelihood_ratio_test(fitted: Fitted) -> HypothesisTest:
    """Return the likelihood-ratio test that the control terms can be left out."""
    data, fit, restricted = fitted.data, fitted.estimate, fitted.method.restricted
    if restricted is None or fit.stage is None or fit.ml is None:
        raise NotApplicableError(
            "The likelihood-ratio test needs a likelihood with control terms."
        )
    if fit.ml.logll is None:
        raise NotApplicableError("A corrected score has no likelihood ratio.")
    if data.covariance.robust:
        data = replace(data, covariance=EqualVariances())
    controls = fit.blocks.controls
    precision = symmetric_inverse(fit.ml.hessian_vm[controls, controls])
    wald = float(fit.delta @ precision @ fit.delta)
    statistic = float(2 * _gain(data, fit, restricted, wald))
    return HypothesisTest(
        "Endogeneity (LR)", _exogenous(data), statistic, len(fit.delta)
    )


def _without_an_instrument(fitted: Fitted) -> str:
    data = fitted.data
    if not fitted.estimate.delta.size or data.z_in_x or data.q.k:
        return ""
    lacking = "z_in_x=True" if fitted.family.control == "copula" else "an instrument q"
    return (
        f"Without {lacking}, the test of endogeneity cannot tell an endogenous z from "
        "one that affects y directly. The spillover allows for both; the slopes of x "
        "are effects only if z has no direct effect."
    )


def _rival(fitted: Fitted) -> Rival:
    """Return the conventional model, which takes W and z to be exogenous."""
    data, fit = fitted.data, fitted.estimate
    if fitted.family.control is None:
        return Rival("Exogenous W", {} if data.w_iv is data.w else {"w_iv": None})
    if fit.stage is None:
        return Rival("Exogenous W", {})
    if fit.psi_varies:
        return Rival("Exogenous z", {"endogenous": False})
    return Rival("Exogenous W", {"z": None})


DIAGNOSTIC = Diagnostic(
    [
        Check(endogeneity_test, is_free=lambda fitted: bool(fitted.family.control)),
        Check(likelihood_ratio_test, is_run=can_refit),
    ],
    remark=_without_an_instrument,
    rival=_rival,
)
