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


def _innovations(table: Array, ar: float) -> Array:
    """e_t - ar e_(t-1), less each unit's mean; zero where either is missing."""
    filtered = table[1:] - ar * table[:-1]
    counts = np.isfinite(filtered).sum(axis=0).clip(1)
    return np.nan_to_num(filtered - np.nansum(filtered, axis=0) / counts)


def _pooled_ar(table: Array) -> float:
    """The AR(1) that leaves only the correlation that demeaning makes: -1 / (T - 1)."""
    present = np.isfinite(table[1:] - table[:-1])
    counts = present.sum(axis=0)
    pairs = (present[1:] & present[:-1]).sum(axis=0)
    expected = -pairs / (counts * (counts - 1)).clip(1)
    scaled = table / np.nanstd(table, axis=0).clip(1e-300)
    candidates = np.linspace(-0.9, 1, 96)
    excess = []
    for ar in candidates:
        e = _innovations(scaled, ar)
        squares = (e**2).sum(axis=0)
        excess.append(((e[1:] * e[:-1]).sum() - expected @ squares) / squares.sum())
    # In a short panel a second root lies beyond the true one.
    crossed = np.flatnonzero(np.array(excess) <= 0)
    return float(candidates[crossed[0] if len(crossed) else np.argmin(excess)])


def _unit_length(tables: Array, axis: int) -> Array:
    return np.asarray(
        tables / np.linalg.norm(tables, axis=axis, keepdims=True).clip(1e-300)
    )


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
    innovations = _innovations(table, ar)
    periods, units = innovations.shape
    removed = np.empty((periods, 0))
    if fit.common is not None:
        # The residuals have nothing along the fitted factors, so nor may a rotation.
        factors = fit.common.over_time[-len(table) :]
        removed = orthonormal(_innovations(factors, ar)).q
    shifts = rng.integers(periods, size=(ROTATIONS, 1, units))
    times = (np.arange(periods)[:, None] + shifts) % periods
    rotated = _first_shares(innovations[times, np.arange(units)], removed)
    share = float(_first_shares(innovations[None], removed)[0])
    rank = 1 + int((rotated >= share).sum())
    return RotationTest(
        "Common factor (rotations)", "no common factor", share, 1, rank=rank
    )
