"""This module tests whether a panel's residuals hold an unobserved common factor.

Pesaran's CD test misleads once period effects are removed. This one compares the
residuals' first principal component with those of the same series, each rotated in time
at random. That keeps every unit's own behaviour, and breaks what the units share.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lapack

from .._base.notes import Note
from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._estimators.factor_iteration import PERIODS_A_FACTOR
from .._fit.fitted import Fitted
from .._hypotheses.wald import HypothesisTest, NotApplicableError
from .._inputs.panel.factor_grid import check_factors, read_grid, with_unit_and_period
from .._inputs.panel.timeline import Timeline
from .._inputs.rows.groups import Groups
from .._linalg.basis import orthonormal
from ..exceptions import IdentificationWarning
from .record import Changes, Check, Diagnostic, Problem, Rival, pvalues
from .serial_correlation import panel_in_order

ROTATIONS = 199
_LEAST_PERIODS = 5
# A factor that matters shows in so many units and periods, whatever the panel's size.
_MOST_UNITS = 200
_MOST_PERIODS = 60
# This many rounds settle the periods' variances.
_SCALINGS = 4


@dataclass(frozen=True, repr=False)
class RotationTest(HypothesisTest):
    """This test's p-value is the rank of its statistic among those of the rotations."""

    rank: int = 1

    @property
    def pvalue(self) -> float:
        """Return the share of all the statistics that are as large as the sample's."""
        return self.rank / (ROTATIONS + 1)

    def __repr__(self) -> str:
        return (
            f"{self.name} (H0: {self.null}): the first component holds "
            f"{self.statistic:.1%}, p = {self.pvalue:.4f} by {ROTATIONS} rotations"
        )


def _table(
    data: Data, fit: Estimate, panel: Timeline, rng: np.random.Generator
) -> Array:
    """Return xi as periods by units; NaN marks a row that is missing or a singleton.

    The units are in the order of their sums of squared residuals. So the random numbers
    that a unit gets do not depend on its name, nor on the sign or the scale of y.
    """
    first = max(panel.period.max() + 1 - _MOST_PERIODS, 0)
    # A row that is fitted exactly leaves only rounding, which must not be scaled up.
    usable = (panel.period >= first) & (np.abs(fit.xi) > 1e-10 * fit.xi.std())
    if data.absorbed is not None:
        usable &= ~data.absorbed.singletons
    units = np.flatnonzero(np.bincount(panel.unit[usable]) >= _LEAST_PERIODS)
    if len(units) < _LEAST_PERIODS:
        raise NotApplicableError(
            f"The test needs {_LEAST_PERIODS} units with as many periods each."
        )
    squares = np.bincount(panel.unit, fit.xi**2)
    units = units[np.argsort(squares[units])]
    if len(units) > _MOST_UNITS:
        units = rng.choice(units, _MOST_UNITS, replace=False)
    rows = np.flatnonzero(usable & np.isin(panel.unit, units))
    table = np.full((panel.period.max() + 1 - first, len(units)), np.nan)
    column_of_unit = np.empty(len(squares), int)
    column_of_unit[units] = np.arange(len(units))
    table[panel.period[rows] - first, column_of_unit[panel.unit[rows]]] = fit.xi[rows]
    return table


def _reciprocal(sums: Array) -> Array:
    """Return 1 / sums, or zero where there was nothing to sum."""
    return 1 / np.where(sums > 1e-300, sums, np.inf)


@dataclass(frozen=True)
class _Innovations:
    """These are (e_t - ar e_(t-1)) / s_t net of each unit's effect, periods by units.

    They are zero where e is missing. The periods are scaled before the effects are
    removed. Otherwise a period with a high variance would enter all the others through
    the mean, and would look like a factor.
    """

    values: Array
    # `scales` holds s_t. A unit's effect is 1 / s_t where present, at length one.
    scales: Array
    effects: Array

    @classmethod
    def of(cls, table: Array, ar: float) -> "_Innovations":
        """Filter and standardise a table of residuals, periods by units."""
        filtered = table[1:] - ar * table[:-1]
        finite = np.isfinite(filtered)
        counts = finite.sum(axis=0)
        # A unit's effect would take the whole of a single value.
        present = 1.0 * (finite & (counts > 1))
        filtered = np.where(present, filtered, 0.0)
        per_df = _reciprocal(counts - 1)
        # found / due compares a period's share of the units' squares with its mean.
        found = due = precision = np.ones(len(filtered))
        for _ in range(_SCALINGS):
            precision = precision * (due + 1e-9) / (found + 1e-9)
            per_weight = _reciprocal(precision @ present)
            deviations = filtered - present * (precision @ filtered * per_weight)
            squares = deviations**2
            per_square = _reciprocal(precision @ squares)
            found = precision * (squares @ per_square)
            due = present @ per_df - precision * (present @ (per_weight * per_df))
        scales = precision[:, None] ** -0.5
        values = deviations / scales * np.sqrt(per_square)
        return cls(values, scales, present / scales * np.sqrt(per_weight))

    @property
    def persistence(self) -> float:
        """Return the first autocorrelation, less the part that the effects cause."""
        free = (np.count_nonzero(self.effects, axis=0) - 1).clip(1)
        made = -(self.effects[1:] * self.effects[:-1]).sum(axis=0) / free
        return float(np.mean((self.values[1:] * self.values[:-1]).sum(axis=0) - made))


def _pooled_ar(table: Array) -> float:
    """Return the smallest AR(1) coefficient that leaves no autocorrelation.

    A short panel has a second, larger root.
    """
    candidates = np.linspace(-0.9, 1, 20)
    left: list[float] = []
    for j, ar in enumerate(candidates):
        left.append(_Innovations.of(table, ar).persistence)
        if j and left[-1] <= 0 < left[-2]:
            return float(np.interp(0, [left[-1], left[-2]], [ar, candidates[j - 1]]))
    return float(candidates[np.argmin(np.abs(left))])


def _rotations(table: Array, rng: np.random.Generator) -> Array:
    """Start each unit's series at a random period, in each of many copies.

    The result is rotations by units by periods.
    """
    periods, units = table.shape
    from_each_start = sliding_window_view(np.tile(table.T, 2), periods, axis=1)
    starts = rng.integers(periods, size=(ROTATIONS, units))
    return np.asarray(from_each_start[np.arange(units), starts])


def _shares(series: Array, removed: Array) -> Array:
    """Return matrices whose eigenvalues are the components' shares of the variance.

    `series` is a stack of tables, units by periods. Both are standardised, since either
    may differ in variance.
    """
    series = series - np.tensordot(series @ removed, removed.T, 1)
    series *= np.sqrt(_reciprocal(np.einsum("kit,kit->ki", series, series)))[:, :, None]
    series *= np.sqrt(_reciprocal(np.einsum("kit,kit->kt", series, series)))[:, None]
    if series.shape[1] > series.shape[2]:
        series = series.swapaxes(1, 2)
    products = series @ series.swapaxes(1, 2)
    products /= np.einsum("kii->k", products)[:, None, None]
    return np.asarray(products)


def _count_as_large(matrices: Array, value: float) -> int:
    """Count the matrices A that have an eigenvalue as large as this value.

    For those, value I - A has no Cholesky factor.
    """
    ceiling = value * np.eye(matrices.shape[1])
    return sum(lapack.dpotrf(ceiling - matrix)[1] != 0 for matrix in matrices)


def factor_test(fitted: Fitted, seed: int = 0) -> HypothesisTest:
    """Test that xi has no common factor, beyond any that the model has."""
    data, fit, panel = fitted.data, fitted.estimate, panel_in_order(fitted)
    rng = np.random.default_rng(seed)
    table = _table(data, fit, panel, rng)
    ar = _pooled_ar(table)
    standardised = _Innovations.of(table, ar)
    # A rotation would fill an empty period, and so be unlike the sample.
    observed = np.asarray(standardised.effects.any(axis=1))
    if observed.sum() < 3:
        raise NotApplicableError("Too few of the units' periods follow one another.")
    innovations = standardised.values[observed]
    # The residuals are orthogonal to what was fitted, so a rotation must be too.
    known = np.ones((len(observed), 1))
    if fit.common is not None:
        factors = fit.common.over_time[-len(table) :]
        known = np.hstack([known, factors[1:] - ar * factors[:-1]])
    removed = orthonormal((known / standardised.scales)[observed]).q
    share = float(np.linalg.eigvalsh(_shares(innovations.T[None], removed))[0, -1])
    rank = 1 + _count_as_large(_shares(_rotations(innovations, rng), removed), share)
    return RotationTest(
        "Common factor (rotations)", "no common factor", share, 1, rank=rank
    )


def factor_remedy(fitted: Fitted) -> tuple[Changes, str]:
    """Return the option that adds a factor, or else the reason why there is none."""
    data, common = fitted.data, fitted.estimate.common
    count = 1 if common is None else common.count + 1
    reason = fitted.specification.refusal({"factors": count})
    if reason:
        return {}, reason
    timeline = fitted.prepared.timeline
    assert timeline is not None
    needed = PERIODS_A_FACTOR * (count + 1)
    if min(len(timeline.periods), len(timeline.units)) < needed:
        return {}, (
            f"factors={count} needs about {needed} periods and {needed} units, and the "
            f"panel has {len(timeline.periods)} and {len(timeline.units)}."
        )
    effects = []
    if data.absorbed is not None:
        pairs = zip(data.absorbed.own.factors, data.absorbed.levels, strict=False)
        effects = [Groups(codes, levels, []) for codes, levels in pairs]
    try:
        grid = read_grid(timeline)
        check_factors(data, grid, count)
        with_unit_and_period(effects, timeline)
    except ValueError as error:
        return {}, str(error)
    for column in np.hstack([data.x.values, data.z.values, data.q.values]).T:
        table = column[grid.rows] - column[grid.rows].mean(axis=0)
        if (table - table.mean(axis=1, keepdims=True)).std() <= 1e-9 * column.std():
            return {}, "The unit and period effects of factors would absorb a variable."
    return {"factors": count}, ""


def _problem(fitted: Fitted) -> Problem:
    return Problem("an unobserved common factor", note=factor_remedy(fitted)[1])


def _rival(fitted: Fitted) -> Rival:
    if fitted.panel is None:
        return Rival("Common factor", {})
    changes, reason = factor_remedy(fitted)
    return Rival(
        "Common factor",
        changes,
        lambda fitted, _: pvalues(fitted, factor_test),
        f"a common factor ({reason.removesuffix('.')})",
    )


def _too_few_for_factors(fitted: Fitted) -> list[Note]:
    """Warn where the panel is too small for the number of factors."""
    common = fitted.estimate.common
    if common is None or not common.count:
        return []
    periods, units = common.grid.rows.shape
    needed = PERIODS_A_FACTOR * (common.count + 1)
    if min(periods, units) >= needed:
        return []
    short = f"{periods} periods" if periods <= units else f"{units} units"
    text = (
        f"There are too few periods or units for factors={common.count}: {short}, "
        f"where about {needed} are needed. The loadings then take up part of the "
        "error, so the estimates may be biased and their intervals too narrow. Use "
        "fewer factors."
    )
    return [(IdentificationWarning, text)]


DIAGNOSTIC = Diagnostic(
    [Check(factor_test, _problem, is_essential=True)],
    [_too_few_for_factors],
    rival=_rival,
)
