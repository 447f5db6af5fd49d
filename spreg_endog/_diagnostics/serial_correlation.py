"""This module tests whether a panel's errors are serially correlated.

The statistic is e'(A + D)e, where A marks a unit's consecutive rows. Removing a unit's
mean correlates its residuals, and the diagonal matrix D makes up for that. With Q that
projection, T rows in the unit, and a = A1,

    D_t = 2 a_t / (T - 2) - 1'a / ((T - 1)(T - 2))

gives Q(A + D)Q a diagonal of zeros, and so a mean of zero whatever each row's variance.
Three rows cannot tell unequal variances from correlation. They take
D_t = 1'a / (T (T - 1)), which gives a trace of zero and needs one variance a unit.

Each unit's part of the sum is a score, and the test is Student's, of their mean.
A few units with large residuals would take its power away, so theirs are scaled down.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._base.notes import Note, warn
from .._base.typing import Array
from .._data.data import Columns, Data
from .._estimators.estimate import Estimate
from .._estimators.iv import fit_iv
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._inputs.panel.timeline import Timeline
from .._inputs.rows.read_columns import preview
from .._linalg.basis import orthonormal
from .._linalg.row_scale import UNSCALED, RowScale
from .._projection.effects import Projection
from ..exceptions import LabelWarning, SpecificationWarning
from .record import (
    NEARLY_ALL,
    WARNING_LEVEL,
    Changes,
    Check,
    Diagnostic,
    Problem,
    pvalues,
)

# The correction for fitting is exact if its basis has at most this many entries.
_EXACT_ENTRIES = 100_000
_MOST_PROBES = 64


def unit_effects(data: Data, panel: Timeline) -> Array | None:
    """Return the codes of the finest fixed effects whose groups lie within units."""
    factors = data.absorbed.own.factors if data.absorbed else []
    for codes in sorted(factors, key=np.max, reverse=True):
        unit_of_group = np.empty(codes.max() + 1, int)
        unit_of_group[codes] = panel.unit
        if np.array_equal(unit_of_group[codes], panel.unit):
            return codes
    return None


def _unit_weights(panel: Timeline, e: Array) -> Array:
    """Return each unit's weight, which caps the sqrt(N) largest sums of squares.

    A weight made from e can move a score's mean if the unit's variance changes over
    time. With only sqrt(N) of them, that does not build up as N grows.
    """
    squares = np.bincount(panel.unit, e**2)
    place = max(len(squares) - 1 - math.isqrt(len(squares)), 0)
    cap = np.partition(squares, place)[place]
    return cap / np.maximum(squares, cap) if cap > 0 else np.ones(len(squares))


@dataclass(frozen=True)
class SerialForm:
    """This is the matrix A + D of the statistic, with the weights of the units.

    A joins each of the rows in `later` to the row at the same place in `earlier`.
    """

    later: Array
    earlier: Array
    diagonal: Array
    # The groups whose means Q removes, if the model has unit effects.
    groups: Array | None
    # Each row has the weight of its unit in the sum.
    weights: Array
    # This holds any observation weights, if there are groups.
    scale: RowScale = UNSCALED

    @classmethod
    def of(cls, data: Data, panel: Timeline, e: Array) -> "SerialForm":
        """Build the matrix for the residuals e of these data."""
        weights = _unit_weights(panel, e)[panel.unit]
        # A row with its own effect, such as one with no time lag, has no residual.
        alone = data.absorbed.singletons if data.absorbed else np.zeros(data.n, bool)
        later = panel.followers
        later = later[~alone[later] & ~alone[panel.previous[later]]]
        groups = unit_effects(data, panel)
        if groups is None:
            return cls(later, panel.previous[later], np.zeros(data.n), None, weights)
        if alone.any():
            own_codes = np.where(alone, -1 - np.arange(data.n), groups)
            groups = np.unique(own_codes, return_inverse=True)[1]
        size = np.bincount(groups)[groups].astype(float)
        later = later[groups[later] == groups[panel.previous[later]]]
        # Two residuals that sum to zero say nothing.
        later = later[size[later] > 2]
        earlier = panel.previous[later]
        row_sum = np.bincount(np.append(later, earlier), minlength=data.n)
        total = np.bincount(groups, row_sum)[groups]
        size = size.clip(3)
        hollow = (2 * row_sum - total / (size - 1)) / (size - 2)
        traceless = total / (size * (size - 1))
        diagonal = np.where(size > 3, hollow, traceless)
        variances = np.bincount(groups, data.scale.values(data.n) ** -2.0)
        weights = weights * (np.bincount(groups) / variances)[groups]
        return cls(later, earlier, diagonal, groups, weights, data.scale)

    def __matmul__(self, v: Array) -> Array:
        """Multiply v, of shape (n,) or (n, k), by the weighted A + D.

        D makes up for plain means. So under observation weights the form is taken in
        the unscaled v less its plain means, and a unit counts by its mean precision.
        """
        if self.groups is None or not self.scale:
            return self._product(v)
        plain = Projection([self.groups])
        return self.scale.undo(plain(self._product(plain(self.scale.undo(v)))))

    def _product(self, v: Array) -> Array:
        product = (self.diagonal * v.T).T
        product[self.later] += v[self.earlier]
        product[self.earlier] += v[self.later]
        return (self.weights * product.T).T

    def demeaned(self, v: Array) -> Array:
        """Return Q v: the columns of v, (n, k), less any unit effects."""
        if self.groups is None:
            return v
        return Projection([self.groups], None, self.scale)(v)


def _probes(panel: Timeline, e: Array, count: int) -> Iterator[Array]:
    """Yield probes, of shape (n, 1): the random signs of stochastic trace estimation.

    The signs go to the units in the order of their sums of squared residuals, so they
    do not depend on the units' names or on the order of the rows.
    """
    squares = np.bincount(panel.unit, e**2)[panel.unit]
    order = panel.order[np.argsort(squares[panel.order], kind="stable")]
    rng = np.random.default_rng(0)
    for _ in range(count):
        signs = np.empty((len(e), 1))
        signs[order] = rng.choice([-1.0, 1.0], signs.shape)
        yield signs


def _mean_from_fitting(
    data: Data, panel: Timeline, form: SerialForm, e: Array, regressors: Array
) -> float:
    """Return what fitting the regressors and the other effects adds to the form's mean.

    Q removes the unit effects, R removes all that was fitted, and V is an orthonormal
    basis of Q - R. For the form B, and independent errors with the diagonal covariance
    S that the squared residuals estimate, the result is

        tr(R B R S) - tr(Q B Q S) = -tr(V'B (Q + R) S V).

    The right side is exact. Where V is too large, probes estimate the left side.
    """
    unit_df = data.n - (0 if form.groups is None else form.groups.max() + 1)
    # A fitted column moves the mean by at most about 1 / sqrt(n) standard deviations.
    if unit_df - data.df(regressors.shape[1]) < 0.05 * np.sqrt(data.n):
        return 0.0
    basis = orthonormal(data.within(regressors))
    df = data.df(basis.rank)
    n_fitted = unit_df - df
    n_alone = int(data.absorbed.singletons.sum()) if data.absorbed else 0
    variances = e[:, None] ** 2 * (data.n - n_alone) / df

    def q_and_r(v: Array) -> tuple[Array, Array]:
        return form.demeaned(v), basis.residual(data.within(v))

    if 0 < data.n * n_fitted <= _EXACT_ENTRIES:
        # Q - R takes any n_fitted columns in general position to a basis of its range.
        before, after = q_and_r(
            np.random.default_rng(0).normal(size=(data.n, n_fitted))
        )
        v = np.linalg.qr(before - after)[0]
        before, after = q_and_r(variances * v)
        return -float(np.vdot(form @ v, before + after))
    changes = []
    for signs in _probes(panel, e, min(1 + 400 * n_fitted // data.n, _MOST_PROBES)):
        before, after = q_and_r(signs * np.sqrt(variances))
        changes.append(np.sum(after * (form @ after) - before * (form @ before)))
    return float(np.mean(changes))


def persistence_test(
    name: str,
    null: str,
    data: Data,
    panel: Timeline,
    e: Array,
    regressors: Array,
    fit: Estimate | None = None,
) -> HypothesisTest:
    """Test the residuals e for serial correlation.

    They are residuals from the strictly exogenous `regressors` and the fixed effects.
    Pass `fit` if they are residuals from its time lags too.
    """
    form = SerialForm.of(data, panel, e)
    image = form @ e
    scores: Array = np.bincount(panel.unit, e * image)
    is_informative = np.bincount(panel.unit[form.later], minlength=len(scores)) > 0
    count = int(is_informative.sum())
    if count < 2:
        raise NotApplicableError(
            "With unit effects the test needs three periods or more, in several units."
        )
    total = float(scores.sum()) - _mean_from_fitting(data, panel, form, e, regressors)
    scores[is_informative] -= scores.sum() / count
    if fit is not None and fit.ml is not None:
        scores += _through_time_lags(data, fit, panel, image, regressors)
    elif fit is not None:
        scores += _through_instruments(fit, panel, image)
    variance = scores @ scores * count / (count - 1)
    return HypothesisTest(name, null, float(total**2 / variance), 1, count - 1)


def _through_time_lags(
    data: Data, fit: Estimate, panel: Timeline, image: Array, regressors: Array
) -> Array:
    """Return what each unit adds to the form through the estimates on the lags of y.

    Those take up part of any serial correlation (Durbin 1970). With R the lags net of
    the other regressors, the form's slope in them is -2 R'(A + D)e, and a unit moves
    them by the inverse Hessian times its recentred score, R_u'e_u - R'e e_u'e_u / e'e.
    """
    assert fit.ml is not None
    e = fit.xi
    places = fit.blocks.places(data.time_places, fit.blocks.psi)
    spatial_lags = fit.spillover(data).slopes_of_y
    lags = data.within(np.hstack([data.time_lags.values, spatial_lags]))
    lags = orthonormal(data.within(regressors)).residual(lags)
    row_scores = lags * e[:, None] - np.outer(e**2, e @ lags / (e @ e))
    inverse_hessian = fit.ml.hessian_vm[np.ix_(places, places)] / data.variance(e)
    slope = -2 * image @ lags
    return np.bincount(panel.unit, row_scores @ (inverse_hessian @ slope))


def _through_instruments(fit: Estimate, panel: Timeline, image: Array) -> Array:
    """Return what each unit u adds to the form by moving IV estimates by T_u'e_u."""
    assert fit.iv is not None
    design = Columns(fit.iv.design, fit.blocks.names[: fit.blocks.lam.start])
    _, t = fit_iv(design, fit.xi, fit.iv.instruments.basis.q)
    slope = -2 * image @ design.values
    return np.bincount(panel.unit, fit.xi * (t @ slope))


def panel_in_order(fitted: Fitted) -> Timeline:
    """Return the timeline of a panel, with a warning if its order is only a guess."""
    if fitted.panel is None:
        raise NotApplicableError(
            "The test is for a panel: weights from panel_weights, whose ids are "
            "(unit, period), with some unit in consecutive periods."
        )
    guess = _guessed_order(fitted)
    if guess:
        warn([(LabelWarning, guess)])
    return fitted.panel


def _guessed_order(fitted: Fitted) -> str:
    timeline = fitted.prepared.timeline
    if timeline is None or timeline.is_ordered:
        return ""
    return (
        "The labels of the periods do not tell their order in time, so the tests for "
        f"serial correlation and common factors take it as {preview(timeline.periods)}"
        ". If that is wrong, use numbers, dates or an ordered categorical."
    )


def serial_test(fitted: Fitted) -> HypothesisTest:
    """Test that the errors of a unit are uncorrelated from one period to the next."""
    data, fit, panel = fitted.data, fitted.estimate, panel_in_order(fitted)
    regressors = data.regressors.values
    if data.past is not None:
        regressors = np.delete(regressors, data.time_places, axis=1)
    if fit.lam:
        regressors = regressors - fit.lam * data.m.lag(regressors)
    if fit.control is not None:
        regressors = np.hstack([regressors, fit.control_terms()])
    return persistence_test(
        "Serial correlation",
        "errors independent over time",
        data,
        panel,
        fit.xi,
        regressors,
        None if data.past is None else fit,
    )


def _allows_serial_correlation(fitted: Fitted) -> bool:
    """Tell whether the covariance lets the consecutive rows of a unit be correlated."""
    assert fitted.panel is not None
    later = fitted.panel.followers
    covered = fitted.data.covariance.may_correlate(later, fitted.panel.previous[later])
    return bool(covered.mean() >= NEARLY_ALL)


def clusters_by_unit(fitted: Fitted) -> Changes:
    """Return the options that cluster a panel by unit, if the model lacks that."""
    kind = fitted.data.covariance
    if fitted.panel is None or kind.clusters or _allows_serial_correlation(fitted):
        return {}
    # A refit calls the levels "unit" and "period" if the user named neither.
    is_unnamed = list(fitted.prepared.units.ids.names) == [None, None]
    name = "unit" if is_unnamed else fitted.panel.unit_name
    changes = {"robust": "hac" if kind.has_kernel else "cluster", "clusters": name}
    return {} if name is None or fitted.specification.refusal(changes) else changes


def _problem(fitted: Fitted) -> Problem | None:
    # Serial correlation makes last period's y endogenous, whatever the covariance.
    has_time_lags = fitted.data.past is not None
    if not has_time_lags and _allows_serial_correlation(fitted):
        return None
    return Problem("serial correlation", biases=has_time_lags)


def _warnings(fitted: Fitted) -> list[Note]:
    """Warn of serial correlation in a model that has the time lags of y and of z."""
    if not fitted.data.n_time_lagged_z:
        return []
    return [
        (
            SpecificationWarning,
            f"The errors are serially correlated (p = {pvalue:.1g}), so last period's "
            f"{fitted.data.name_y} is endogenous. The time lags' coefficients and the "
            "long-run impacts are then biased, and clusters do not repair that. Common "
            "factors can cause it: try factors='auto', or fit without time_lag, "
            "clustered by unit.",
        )
        for pvalue in pvalues(fitted, serial_test)
        if pvalue < WARNING_LEVEL
    ]


DIAGNOSTIC = Diagnostic(
    [Check(serial_test, _problem, is_essential=True)], [_warnings], _guessed_order
)
