"""Whether z has a curve of its own in y's equation, and what else such a curve mimics.

When W links units alike in z, Wy is close to a smooth function of z. A curve that the
model leaves out is then read as a spillover, or as a spillover that varies with z.
"""

from dataclasses import replace

import numpy as np

from .._base.typing import Array
from .._covariance.kinds import Robust, Source
from .._data.data import Data
from .._data.z_terms import Spline, ZTerms
from .._estimators.control.control_terms import Control, ControlEstimate
from .._estimators.control.lin_song import CopulaEstimate
from .._estimators.estimate import Estimate
from .._hypotheses.wald import HypothesisTest, NotApplicableError, block_test, zero_test
from .._linalg.basis import orthonormal
from .model_form import score_heterogeneity

# The spline terms that a test or a refit adds to z's line.
TERMS = 4
# So many rows are enough to count z's values, or to measure a fit.
_ROWS = 20_000
_NAME = "Curvature in z"
_NULL = "z's effect is a line"


def _spread_out(v: Array) -> Array:
    return v[:: max(1, len(v) // _ROWS)]


def spline_terms(data: Data, most: int = TERMS) -> int:
    """How many terms beyond the line every z has enough values for."""
    distinct = [len(np.unique(_spread_out(z))) for z in data.z.values.T]
    return max(0, min(most, min(distinct, default=0) - 2))


def _splines(z: Array, most: int) -> Array:
    """Each z's spline terms, as many as its distinct values allow."""
    parts = [z[:, :0]]
    for column in z.T:
        count = min(most, len(np.unique(_spread_out(column))) - 2)
        if count > 0:
            parts.append(Spline.of(column, count, "z")(column))
    return np.hstack(parts)


def _estimated_directions(data: Data, fit: ControlEstimate) -> Array:
    """z's line, and the mean of xi's slope in every parameter, given x and z.

    Terms orthogonal to these have a score that the estimation does not move.
    """
    regressors = data.regressors.values
    controls = fit.control_terms()
    shift = data.within(controls) @ fit.delta
    error_mean = (
        data.m.solver(data.m.inside(fit.lam)).solve(shift) if fit.lam else shift
    )
    mean = fit.u + data.net_of_effects(error_mean - fit.u) + regressors @ fit.beta
    spillover = fit.spillover(data).inside()
    lags = spillover.slopes(spillover.solver(rough=True).solve(mean)[:, None])
    filtered = data.filter(fit.lam, np.hstack([regressors, data.z.values, *lags]))

    unfiltered = [controls]
    if data.error_lag:
        unfiltered.append(data.m.lag(error_mean)[:, None])
    if fit.stage is not None:
        # The slopes in Gamma. Without q or a filter they repeat the regressors.
        exogenous = fit.stage.equation.basis.q
        if data.q.k or data.error_lag:
            unfiltered.append(exogenous)
        if fit.control.m is not None:
            unfiltered.append(data.m.lag(exogenous))
        if fit.control.degree > 1:
            slopes = fit.control.slopes(fit.stage.table.u, fit.delta)
            unfiltered += [exogenous * slope[:, None] for slope in slopes.T]
    return np.hstack([filtered, data.within(np.hstack(unfiltered))])


def curvature(data: Data, fit: Estimate) -> HypothesisTest:
    """The Wald test of a fitted spline, or else the score test of adding one.

    With S the spline's terms, filtered and net of all that was estimated, the score is
    S'xi. Its variance is of the model's kind.
    """
    if not isinstance(fit, ControlEstimate) or not data.z.k:
        raise NotApplicableError("The test is for a control class with a z.")
    if isinstance(fit, CopulaEstimate):
        raise NotApplicableError(
            "The copula's control is itself a curve in z, which a spline would span."
        )
    if data.z_terms.splines:
        first = data.z_term_places.start
        places = slice(first, first + data.z_terms.n_spline_terms)
        return block_test(f"{_NAME} (Wald)", _NULL, fit, places)
    terms = data.filter(fit.lam, _splines(data.z.values, TERMS))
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
    vm = data.covariance_of([Source.single(added, residual)])
    vm *= data.df() / data.df(n_known)
    return zero_test(f"{_NAME} (score)", _NULL, score, vm)


def slopes_in_z(data: Data, fit: Estimate) -> HypothesisTest:
    """The Wald test of the fitted terms x times z."""
    if not data.z_terms.sloped:
        raise NotApplicableError("This model has no z_slopes.")
    places = data.z_term_places
    products = slice(places.start + data.z_terms.n_spline_terms, places.stop)
    return block_test(
        "Slopes vary with z (Wald)", "x's slopes are fixed", fit, products
    )


def share_of_wy_from_z(data: Data) -> Array:
    """For each matrix, Wy's R-squared on a smooth function of z, net of effects."""
    if data.absorbed is None:
        z = _spread_out(data.z.values)
        wy = _spread_out(data.wy.values)
    else:
        z = data.z.values
        wy = data.within(data.wy.values)
    curve = np.column_stack([np.ones(len(z)), z, _splines(z, 2 * TERMS)])
    basis = orthonormal(data.within(curve))
    unexplained = (basis.residual(wy) ** 2).sum(axis=0) / wy.var(axis=0) / len(z)
    rows = len(z) - data.projection.rank
    if rows < 2 * basis.rank:
        return np.zeros(data.wy.k)
    return np.asarray(1 - unexplained * rows / (rows - basis.rank))


def guarded_heterogeneity(data: Data, fit: ControlEstimate) -> HypothesisTest:
    """The score test of a psi linear in z, under z_spline, z_slopes and robust errors.

    A curve in z, slopes that move with z and a variance that does each pass for
    heterogeneity otherwise.
    """
    count = data.z_terms.n_spline_terms // data.z.k or spline_terms(data)
    covariance = data.covariance
    if covariance.name in (None, "qml"):
        singletons = covariance.singletons
        covariance = Robust.of(data.n, "white", corrected=True, singletons=singletons)
    control_spans_line = fit.stage is not None and not data.q.k
    guarded = replace(
        data,
        z_terms=ZTerms.of(data.x, data.z, count, slopes=True),
        z_in_x=data.z_in_x or not control_spans_line,
        covariance=covariance,
    )
    control = Control.of(guarded, fit.control.degree)
    test = score_heterogeneity(guarded, replace(fit, control=control))
    return replace(test, name="Heterogeneity (guarded score)")
