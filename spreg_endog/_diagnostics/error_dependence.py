"""This module deals with spatial error dependence, which can be mistaken for rho.

The model allows for it by u = lambda M u + e. One record tests the coefficients that a
model has, and another tests its residuals for any dependence that is left. Two
more offer the rivals in which that dependence replaces the spatial lag of y.
"""

from functools import partial
from types import SimpleNamespace

import numpy as np
from scipy import sparse
from spreg import AKtest

from .._base.typing import Matrix
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._inputs.rows.groups import Groups, absorbing
from .._inputs.weights.error_weights import links_every_pair, links_of
from .._linalg.basis import orthonormal
from .._linalg.operator import Operator
from .record import (
    NEARLY_ALL,
    Changes,
    Check,
    Diagnostic,
    Problem,
    Rival,
    Test,
    always,
    pvalues,
)
from .residual_dependence import NO_DEPENDENCE, residual_dependence
from .z_dependence import first_stage_dependence_test

ERROR_MODEL = "Spatial error model"


def lambda_test(fitted: Fitted) -> HypothesisTest:
    """Return the Wald test that lambda is zero."""
    if not fitted.has_lambda:
        raise NotApplicableError(
            "This model has no lambda. Pass m, with error_lag=True."
        )
    fit = fitted.estimate
    name = "Dependence in the error (Wald)"
    return block_test(name, "lambda = 0", fit, fit.blocks.lam)


def kappa_test(fitted: Fitted) -> dict[str, HypothesisTest]:
    """Return the Wald test that kappa is zero, for each z."""
    if not fitted.kappa.size:
        raise NotApplicableError(
            "This model has no kappa. That needs a z, and m with z_lag=True."
        )
    assert fitted.estimate.stage is not None
    first = fitted.estimate.stage.table
    assert first.kappa_std_err is not None
    df = first._df_with_kappa()
    return {
        name: zero_test(
            f"Dependence in {name} (Wald)",
            "kappa = 0",
            fitted.kappa[[j]],
            np.diag(first.kappa_std_err[[j]] ** 2),
            None if df is None else df[-1, j],
        )
        for j, name in enumerate(first.name_z)
    }


def joint_test(fitted: Fitted) -> HypothesisTest:
    """Return the Wald test that rho and lambda are zero, or the one that is there."""
    fit = fitted.estimate
    names = ["rho"] * fitted.has_rho + ["lambda"] * fitted.has_lambda
    if not names:
        raise NotApplicableError("This model has neither rho nor lambda.")
    null = " = ".join([*names, "0"])
    return block_test(
        f"Joint test of {null}", null, fit, fit.blocks.rho, fit.blocks.lam
    )


def spatial_dependence_test(fitted: Fitted, exact: bool = False) -> HypothesisTest:
    """Test for spatial dependence left in xi. `exact` forbids stochastic traces."""
    return residual_dependence(fitted.data, fitted.estimate, exact)


def anselin_kelejian_test(fitted: Fitted) -> HypothesisTest:
    """Return spreg's test for spatial 2SLS, where the mean that it ignores is small."""
    data, fit = fitted.data, fitted.estimate
    plain = not (data.error_lag or data.absorbed) and data.covariance.independent
    if not (fitted.family.control is None and plain and data.w_iv is data.w):
        raise NotApplicableError(
            "Anselin and Kelejian's test is for GS2SLS_Het with error_lag=False and "
            "no absorb, w_iv, kernel or clusters. Use spatial_dependence_test()."
        )
    assert fit.iv is not None
    w = sparse.csr_matrix(data.w.sparse)
    q = orthonormal(data.exogenous.values).q
    # If the statistic's mean is 0.4 standard deviations, the test's size is about 7%.
    if abs(np.vdot(q, w @ q)) > 0.4 * np.sqrt((w + w.T).power(2).sum() / 2):
        raise NotApplicableError(
            "Anselin and Kelejian's test would reject too often with so many smooth "
            "regressors. Use spatial_dependence_test()."
        )
    # The test is the same on any basis of the regressors, and this one is well scaled.
    z = orthonormal(fit.iv.design).q
    explained = fit.iv.instruments.basis.q.T @ z
    regression = SimpleNamespace(
        u=fit.xi[:, None],
        utu=float(fit.xi @ fit.xi),
        sig2n=float(data.variance(fit.xi)),
        z=z,
        varb=np.linalg.inv(explained.T @ explained),
    )
    weights = SimpleNamespace(sparse=w, n=data.n, s0=w.sum())
    statistic = float(AKtest(regression, weights, case="gen").ak)
    return HypothesisTest(
        "Residual dependence (Anselin-Kelejian)", NO_DEPENDENCE, statistic, 1
    )


def _covered_share(fitted: Fitted) -> float:
    """Return the share of M's weight on pairs whose errors may be correlated."""
    kind = fitted.data.covariance
    if kind.independent:
        return 0.0
    links = fitted.data.m.unscaled.sparse.tocoo()
    is_covered = kind.may_correlate(links.row, links.col)
    return float(np.abs(links.data[is_covered]).sum() / np.abs(links.data).sum())


def _can_filter(fitted: Fitted, m: Matrix) -> bool:
    """Tell whether a spatial filter by m leaves enough of the data to fit.

    A filter absorbs the lags of the fixed effects by M, as well as the effects.
    """
    data = fitted.data
    # The lags at most double the effects' rank.
    if data.absorbed is None or data.df() > 0.55 * data.n:
        return True
    factors = zip(data.absorbed.own.factors, data.absorbed.levels, strict=True)
    try:
        absorbing([Groups(codes, levels, []) for codes, levels in factors], Operator(m))
    except ValueError:
        return False
    return True


def error_remedy(fitted: Fitted) -> tuple[Changes, str]:
    """Return the options that add lambda, or else the reason why there are none.

    The links of W can serve as M if they are exogenous and are not every pair.
    """
    data, recipe = fitted.data, fitted.prepared.recipe
    if data.error_lag:
        return {}, ""
    given = fitted.specification.arguments
    changes: Changes = {} if given["error_lag"] else {"error_lag": True}
    m = data.m.unscaled.sparse
    if fitted.family.control and given["m"] is None and fitted.has_rho:
        changes, m = {"m": "links"} | changes, links_of(m)
        if recipe is not None and recipe.links_from_z:
            return {}, "z chose the links of W, so pass exogenous weights as m."
        if links_every_pair(m, fitted.prepared.units.ids):
            return {}, "W links every pair, so pass local weights as m."
    if not _can_filter(fitted, m):
        return {}, "The fixed effects and their spatial lags would absorb everything."
    return changes, ""


def _problem(fitted: Fitted) -> Problem | None:
    data = fitted.data
    if _covered_share(fitted) >= NEARLY_ALL:
        return None
    name = "spatial error dependence"
    if data.error_lag:
        name += " beyond lambda"
    elif not data.covariance.independent:
        name += f" outside the {'kernel' if data.covariance.has_kernel else 'clusters'}"
    return Problem(name, biases=fitted.has_rho)


def _working_filter(fitted: Fitted) -> str:
    ml = fitted.estimate.ml
    if ml is None or ml.robust is None or not ml.robust.working_filters:
        return ""
    allow = "kernel allows" if fitted.data.covariance.has_kernel else "clusters allow"
    return (
        f"The {allow} any dependence on M's links, so M is only a working filter: it "
        "adds precision, but its coefficients need not describe that dependence."
    )


def _evidence(fitted: Fitted, refit: Fitted) -> list[float]:
    tests: list[Test] = [spatial_dependence_test]
    if refit.data.z_lag and not fitted.data.z_lag:
        tests.append(first_stage_dependence_test)
    return pvalues(refit, lambda_test) + pvalues(fitted, *tests)


def _rival(fitted: Fitted) -> Rival:
    untried = "spatial error dependence, which needs an m of your own"
    return Rival(
        "Shared shocks",
        error_remedy(fitted)[0],
        _evidence,
        "" if fitted.data.error_lag else untried,
    )


def _error_model(key: str, fitted: Fitted, *, lags_x: bool) -> Rival:
    """Return the refit without Wy and with lambda, if the likelihood can fit it.

    It is the spatial error model or, with `lags_x`, the Durbin error model. Neither
    nests the fit, so no test calls for them.
    """
    data, arguments = fitted.data, fitted.specification.arguments
    changes: Changes = {"lag_y": False}
    if not arguments.get("error_lag", True):
        changes["error_lag"] = True
    if lags_x != bool(data.slx_lags):
        changes["slx_lags"] = int(lags_x)
    if arguments["slx_vars"] is not None and not lags_x:
        changes["slx_vars"] = None
    applies = (
        "lag_y" in arguments
        and fitted.estimate.ml is not None
        and not data.further_w
        # Factors need an M that is fixed over time, which W need not be.
        and (data.common is None or data.error_lag)
        and (data.can_be_lagged.any() or not lags_x)
        and _can_filter(fitted, data.m.unscaled.sparse)
    )
    return Rival(key, changes if applies else {})


def _has_control(fitted: Fitted) -> bool:
    return fitted.family.control is not None


IN_THE_MODEL = Diagnostic(
    [
        Check(lambda_test, is_run=_has_control, is_free=always),
        Check(kappa_test, is_free=always),
        Check(joint_test, is_run=lambda v: not _has_control(v), is_free=always),
    ],
    remark=_working_filter,
    rival=_rival,
)
IN_THE_RESIDUALS = Diagnostic(
    [
        Check(spatial_dependence_test, _problem, is_essential=True),
        Check(anselin_kelejian_test, _problem),
    ]
)
ERROR = Diagnostic(rival=partial(_error_model, ERROR_MODEL, lags_x=False))
DURBIN_ERROR = Diagnostic(
    rival=partial(_error_model, "Durbin error model", lags_x=True)
)
