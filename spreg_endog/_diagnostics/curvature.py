"""This module tests whether z has a nonlinear effect of its own on y.

When W links units that are alike in z, Wy is close to a smooth function of z. A curve
that the model leaves out is then mistaken for a spillover.
"""

from collections.abc import Iterator

import numpy as np

from .._base.notes import Note
from .._base.typing import Array
from .._covariance.kinds import ResidualSum
from .._data.data import Data
from .._data.z_terms import Spline
from .._estimators.estimate import Estimate
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._linalg.basis import orthonormal
from ..exceptions import IdentificationWarning
from .record import Changes, Check, Diagnostic, Problem, Rival, always, pvalues

# A test or a refit adds this many spline terms to the linear effect of z.
TERMS = 4
# This many rows are enough to count the values of z, or to measure a fit.
_ROWS = 20_000
# If a smooth function of z explains more of Wy than this, little else identifies rho.
_NEARLY_A_FUNCTION = 0.8
_NAME = "Curvature in z"
_NULL = "z's effect is a line"


def _sample_of_rows(v: Array) -> Array:
    return v[:: max(1, len(v) // _ROWS)]


def spline_terms(data: Data, most: int = TERMS) -> int:
    """Count the spline terms that every z has enough distinct values for."""
    distinct = [len(np.unique(_sample_of_rows(z))) for z in data.z.values.T]
    return max(0, min(most, min(distinct, default=0) - 2))


def _splines(z: Array, most: int) -> Iterator[tuple[Spline, Array]]:
    """Yield each z's spline with its column. It has up to `most` terms."""
    for column in z.T:
        count = min(most, len(np.unique(_sample_of_rows(column))) - 2)
        if count > 0:
            yield Spline.of(column, count, "z"), column


def _estimated_directions(data: Data, fit: Estimate) -> Array:
    """Return z, and the expected derivative of xi in every parameter, as columns.

    The score of a term that is orthogonal to these is not moved by the estimation.
    """
    assert fit.control is not None
    regressors = data.regressors.values
    controls = fit.control_terms()
    shift = data.within(controls) @ fit.delta
    error_mean = (
        data.m.solver(data.m.inside(fit.lam)).solve(shift) if fit.lam else shift
    )
    mean = fit.u + data.net_of_effects(error_mean - fit.u) + regressors @ fit.beta
    spillover = fit.spillover(data).inside()
    lags = spillover.slopes(spillover.solver(rough=True).solve(mean)[:, None])
    filtered = data.filter(
        fit.lam, np.hstack([regressors, data.scale(data.z.values), *lags])
    )

    unfiltered = [controls]
    if data.error_lag:
        unfiltered.append(data.m.lag(error_mean)[:, None])
    if fit.stage is not None:
        # These are the slopes in Gamma. Without q or a filter they repeat regressors.
        exogenous = fit.stage.equation.basis.q
        if data.q.k or data.error_lag:
            unfiltered.append(exogenous)
        if fit.control.m is not None:
            unfiltered.append(data.m.lag(exogenous))
        if fit.control.degree > 1:
            slopes = fit.control.slopes(fit.stage.table.u, fit.delta)
            unfiltered += [exogenous * slope[:, None] for slope in slopes.T]
    return np.hstack([filtered, data.within(np.hstack(unfiltered))])


def curvature_test(fitted: Fitted) -> HypothesisTest:
    """Return the Wald test of a fitted spline, or else the score test of adding one.

    Let S hold the terms of the spline, filtered and net of all that was estimated. The
    score is S'xi, and its variance is of the model's kind.
    """
    data, fit = fitted.data, fitted.estimate
    if fitted.family.control is None or not data.z.k:
        raise NotApplicableError("The test is for a control class with a z.")
    if fitted.family.control == "copula":
        raise NotApplicableError(
            "The copula's control is itself a curve in z, so a spline would repeat it."
        )
    if data.z_terms.splines:
        first = data.z_term_places.start
        places = slice(first, first + data.z_terms.n_spline_terms)
        return block_test(f"{_NAME} (Wald)", _NULL, fit, places)
    curves = [data.scale(spline(z)) for spline, z in _splines(data.z.values, TERMS)]
    terms = data.filter(fit.lam, np.hstack([np.empty((data.n, 0)), *curves]))
    known = _estimated_directions(data, fit)
    basis = orthonormal(np.hstack([known, terms]), overwrite=True)
    n_known = int((basis.kept < known.shape[1]).sum())
    if n_known == basis.rank:
        raise NotApplicableError("z has too few values for a curve beyond the model's.")
    if data.df(basis.rank) < 1:
        raise NotApplicableError("There are too few observations to test for a curve.")
    null_basis = basis.q[:, :n_known]
    added = basis.q[:, n_known:]
    residual = fit.xi - null_basis @ (null_basis.T @ fit.xi)
    score = added.T @ residual
    kind = data.covariance
    if not kind.robust:
        explained = float(score @ score)
        df_resid = data.df(basis.rank)
        variance = (residual @ residual - explained) / df_resid
        statistic = float(explained / len(score) / variance)
        return HypothesisTest(
            f"{_NAME} (score)", _NULL, statistic, len(score), df_resid
        )
    reason = kind.too_many(len(score))
    if reason:
        raise ValueError(reason)
    # Residuals under the null keep a large score from hiding in few rows or clusters.
    vm = data.covariance_of([ResidualSum.single(added, residual)])
    vm *= data.df() / data.df(n_known)
    return zero_test(f"{_NAME} (score)", _NULL, score, vm)


def slopes_test(fitted: Fitted) -> HypothesisTest:
    """Return the Wald test that the fitted terms x times z are zero."""
    data, fit = fitted.data, fitted.estimate
    if not data.z_terms.sloped:
        raise NotApplicableError("This model has no z_slopes.")
    places = data.z_term_places
    products = slice(places.start + data.z_terms.n_spline_terms, places.stop)
    return block_test(
        "Slopes vary with z (Wald)", "x's slopes are fixed", fit, products
    )


def _share_of_wy_from_z(data: Data) -> Array:
    """Return the adjusted R-squared of each Wy on a spline in z, net of the effects."""
    if data.absorbed is None:
        z = _sample_of_rows(data.z.values)
        wy = _sample_of_rows(data.wy.values)
    else:
        z = data.z.values
        wy = data.within(data.wy.values)
    terms = [spline.cardinal(v) for spline, v in _splines(z, 2 * TERMS)]
    curve = np.column_stack([np.ones(len(z)), z, *terms])
    basis = orthonormal(data.within(curve))
    unexplained = (basis.residual(wy) ** 2).sum(axis=0) / wy.var(axis=0) / len(z)
    rows = len(z) - data.projection.rank
    if rows < 2 * basis.rank:
        return np.zeros(data.wy.k)
    return np.asarray(1 - unexplained * rows / (rows - basis.rank))


def _warn_of_functional_form(fitted: Fitted) -> list[Note]:
    """Warn where Wy is so close to a function of z that rho rests on its form."""
    data = fitted.data
    if fitted.family.control is None or not data.z.k or data.z_terms.splines:
        return []
    where = " in ML_Endog_W" if fitted.family.control == "copula" else ""
    notes: list[Note] = []
    for name, share in zip(
        data.wy.names, _share_of_wy_from_z(data.unscaled), strict=True
    ):
        if share > _NEARLY_A_FUNCTION:
            text = (
                f"{name} is nearly a function of {', '.join(data.z.names)} (R-squared "
                f"{share:.2f}), as it is when W links every pair by z. "
                f"{fitted.lag_coefficient} then rests on the functional form: any "
                "curve in z's own effect is mistaken for a spillover. Try "
                f"z_spline=4{where}, or link only neighbours."
            )
            notes.append((IdentificationWarning, text))
    return notes


def _takes_terms_in_z(fitted: Fitted) -> bool:
    """Tell whether the model can take terms in z.

    With any instrument those terms make z a regressor, so every z then needs one.
    """
    data = fitted.data
    if fitted.family.control != "residual" or not data.z.k:
        return False
    return fitted.estimate.stage is None or not 0 < data.q.k < data.z.k


def spline_remedy(fitted: Fitted, most: int = TERMS) -> Changes:
    """Return the option that gives z a curve, if the model lacks and can take one."""
    if fitted.data.z_terms.splines or not _takes_terms_in_z(fitted):
        return {}
    count = spline_terms(fitted.data, most)
    return {"z_spline": count} if count else {}


def _has_spline(fitted: Fitted) -> bool:
    return bool(fitted.data.z_terms.splines)


def _problem(fitted: Fitted) -> Problem | None:
    return None if _has_spline(fitted) else Problem("a nonlinear effect of z")


def _rival(fitted: Fitted) -> Rival:
    untried = ""
    if fitted.family.control == "copula":
        untried = "a curve in z, which would repeat the copula's control"
    elif fitted.family.control and fitted.data.z.k and not _has_spline(fitted):
        untried = "a curve in z, which needs more instruments or more values of z"
    return Rival(
        "z's curve",
        spline_remedy(fitted),
        lambda fitted, _: pvalues(fitted, curvature_test),
        untried,
    )


DIAGNOSTIC = Diagnostic(
    [
        Check(curvature_test, _problem, is_free=_has_spline, is_essential=True),
        Check(slopes_test, is_free=always),
    ],
    warnings=[_warn_of_functional_form],
    rival=_rival,
)
