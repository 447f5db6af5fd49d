"""Whether a panel's residuals hold a common factor.

Pesaran's CD test misleads once period effects are removed. This one compares the
residuals' first principal component with those of the same series, each rotated in time
at random. That keeps every unit's own behaviour, and breaks what the units share.
"""

from dataclasses import dataclass

import numpy as np

from .._base.typing import Array
from .._data.data import Data
from .._estimators.estimate import Estimate
from .._linalg.basis import orthonormal
from .panel_order import PanelOrder
from .wald import HypothesisTest, NotApplicableError

ROTATIONS = 199
_LEAST_PERIODS = 5
# A factor that matters shows in so many units and periods, whatever the panel's size.
_MOST_UNITS = 200
_MOST_PERIODS = 60
# Rounds that settle the periods' variances.
_SCALINGS = 4


@dataclass(frozen=True, repr=False)
class RotationTest(HypothesisTest):
    """A test whose p-value is the statistic's rank among its rotations."""

    rank: int = 1

    @property
    def pvalue(self) -> float:
        """The share of the rotations, and of the sample itself, that are as large."""
        return self.rank / (ROTATIONS + 1)

    def __repr__(self) -> str:
        return (
            f"{self.name} (H0: {self.null}): the first component holds "
            f"{self.statistic:.1%}, p = {self.pvalue:.4f} by {ROTATIONS} rotations"
        )


def _table(
    data: Data, fit: Estimate, panel: PanelOrder, rng: np.random.Generator
) -> Array:
    """xi as periods by units, with NaN where a row is missing or fitted exactly."""
    first = max(panel.period.max() + 1 - _MOST_PERIODS, 0)
    usable = panel.period >= first
    if data.absorbed is not None:
        usable &= ~data.absorbed.singletons
    units = np.flatnonzero(np.bincount(panel.unit[usable]) >= _LEAST_PERIODS)
    if len(units) < _LEAST_PERIODS:
        raise NotApplicableError(
            f"The test needs {_LEAST_PERIODS} units with as many periods each."
        )
    if len(units) > _MOST_UNITS:
        units = np.sort(rng.choice(units, _MOST_UNITS, replace=False))
    rows = np.flatnonzero(usable & np.isin(panel.unit, units))
    table = np.full((panel.period.max() + 1 - first, len(units)), np.nan)
    columns = np.searchsorted(units, panel.unit[rows])
    table[panel.period[rows] - first, columns] = fit.xi[rows]
    return table


def _unit_length(tables: Array, axis: int) -> Array:
    lengths = np.linalg.norm(tables, axis=axis, keepdims=True)
    return np.asarray(tables / lengths.clip(1e-300))


@dataclass(frozen=True)
class _Innovations:
    """(e_t - ar e_(t-1)) / s_t, net of each unit's effect; zero where e is missing.

    Periods are scaled before the effects are removed. Otherwise a period of high
    variance would reach all the others through the mean, and pass for a factor.
    """

    values: Array
    # s_t, and each unit's effect: 1 / s_t where it is present, at length one.
    scales: Array
    effects: Array

    @classmethod
    def of(cls, table: Array, ar: float) -> "_Innovations":
        filtered = table[1:] - ar * table[:-1]
        present = np.isfinite(filtered)
        filtered = np.nan_to_num(filtered)
        variances = np.ones((len(filtered), 1))
        for _ in range(_SCALINGS):
            scales = np.sqrt(variances)
            effects = _unit_length(present / scales, axis=0)
            values = filtered / scales
            values = _unit_length(values - effects * (effects * values).sum(axis=0), 0)
            expected = _unit_length(np.sqrt((present - effects**2).clip(0)), axis=0)
            found, due = ((v**2).sum(axis=1, keepdims=True) for v in (values, expected))
            variances = variances * (found + 1e-9) / (due + 1e-9)
        return cls(values, scales, effects)

    @property
    def persistence(self) -> float:
        """The first autocorrelation, less what removing the effects makes of it."""
        free = (np.count_nonzero(self.effects, axis=0) - 1).clip(1)
        made = -(self.effects[1:] * self.effects[:-1]).sum(axis=0) / free
        return float(np.mean((self.values[1:] * self.values[:-1]).sum(axis=0) - made))


def _pooled_ar(table: Array) -> float:
    """The least AR(1) that leaves no persistence. A short panel has a second root."""
    candidates = np.linspace(-0.9, 1, 20)
    left: list[float] = []
    for j, ar in enumerate(candidates):
        left.append(_Innovations.of(table, ar).persistence)
        if j and left[-1] <= 0 < left[-2]:
            return float(np.interp(0, [left[-1], left[-2]], [ar, candidates[j - 1]]))
    return float(candidates[np.argmin(np.abs(left))])


def _first_shares(tables: Array, removed: Array) -> Array:
    """Of each table's variance, the share in its first principal component.

    Units and periods are standardised, since either may differ in variance.
    """
    tables = _unit_length(tables - removed @ (removed.T @ tables), axis=1)
    tables = _unit_length(tables, axis=2)
    if tables.shape[1] > tables.shape[2]:
        tables = tables.swapaxes(1, 2)
    values = np.linalg.eigvalsh(tables @ tables.swapaxes(1, 2))
    return np.asarray(values[:, -1] / values.sum(axis=1))


def common_factor(
    data: Data, fit: Estimate, panel: PanelOrder | None, seed: int = 0
) -> HypothesisTest:
    """The test of no common factor in xi, beyond any that the model has."""
    if panel is None:
        raise NotApplicableError(
            "The test is for a panel, with weights from panel_weights."
        )
    rng = np.random.default_rng(seed)
    table = _table(data, fit, panel, rng)
    ar = _pooled_ar(table)
    standardised = _Innovations.of(table, ar)
    innovations = standardised.values
    periods, units = innovations.shape
    # The residuals have nothing along what was fitted, so nor may a rotation.
    fitted = np.ones((periods, 1))
    if fit.common is not None:
        factors = fit.common.over_time[-len(table) :]
        fitted = np.hstack([fitted, factors[1:] - ar * factors[:-1]])
    removed = orthonormal(fitted / standardised.scales).q
    shifts = rng.integers(periods, size=(ROTATIONS, 1, units))
    times = (np.arange(periods)[:, None] + shifts) % periods
    rotated = _first_shares(innovations[times, np.arange(units)], removed)
    share = float(_first_shares(innovations[None], removed)[0])
    rank = 1 + int((rotated >= share).sum())
    return RotationTest(
        "Common factor (rotations)", "no common factor", share, 1, rank=rank
    )
