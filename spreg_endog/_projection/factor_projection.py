"""This module removes unobserved common factors from a balanced panel.

The projection is Q = M_F ⊗ M_Lambda. Laid out as periods by units, a column v becomes
M_F v M_Lambda, where M_X gives the residuals from X. F holds a constant and the
factors, and Lambda a constant and their loadings. So unit and period effects are
removed too (Bai 2009).
"""

from functools import cached_property

import numpy as np

from .._base.thresholds import thresholds
from .._base.typing import Array
from .effect_traces import EffectTraces, probes_for
from .effects import Projection, zero_if_absorbed


def off_both(table: Array, over_time: Array, over_units: Array) -> Array:
    """Return M_F v M_Lambda for tables v of shape (..., periods, units).

    `over_time` and `over_units` are orthonormal bases of F and of Lambda.
    """
    out = table - over_time @ (over_time.T @ table)
    out -= (out @ over_units) @ over_units.T
    return np.asarray(out)


class FactorProjection(Projection):
    """This is Q for common factors together with unit and period effects.

    `effects` is the projection for those alone. `rows` is a table of periods by units
    that holds each row's number. `over_time` and `over_units` are orthonormal bases of
    F and of Lambda. Any observation weights must be fixed over time, and Lambda must
    be scaled by them already.
    """

    def __init__(
        self, effects: Projection, rows: Array, over_time: Array, over_units: Array
    ) -> None:
        super().__init__(effects.factors, None, effects.scale)
        self.rows = rows
        self.over_time = over_time
        self.over_units = over_units
        self._cells = np.argsort(rows.ravel())

    def _as_columns(self, tables: Array) -> Array:
        """Turn k tables of periods by units into n x k columns in the data's order."""
        return tables.reshape(len(tables), -1).take(self._cells, axis=1).T

    def __call__(self, v: Array) -> Array:
        """Return Q v. A column that the factors absorb comes back as exact zeros."""
        if not v.size:
            return v
        columns = v.reshape(len(v), -1)
        tables = columns.T.take(self.rows, axis=1)
        out = self._as_columns(off_both(tables, self.over_time, self.over_units))
        zero_if_absorbed(out, columns)
        return out.reshape(v.shape)

    @cached_property
    def rank(self) -> int:
        """Return T N - (T - k - 1)(N - k - 1), for T periods, N units and k factors."""
        periods, units = self.rows.shape
        left = (periods - self.over_time.shape[1]) * (units - self.over_units.shape[1])
        return periods * units - left

    @cached_property
    def kept_share(self) -> Array:
        """Return the diagonal of Q."""
        of_period = 1 - (self.over_time**2).sum(axis=1)
        of_unit = 1 - (self.over_units**2).sum(axis=1)
        return self._as_columns(np.outer(of_period, of_unit)[None])[:, 0]

    def effect_traces_within_periods(self) -> EffectTraces:
        """Return the `EffectTraces` for any matrix A that links no two periods.

        With p_t the diagonal of the projection on F, and A_t the block of period t,

            tr(P A) = sum over t of p_t tr(A_t) + (1 - p_t) tr(Lambda' A_t Lambda)
        """
        periods, units = self.rows.shape
        leverage = (self.over_time**2).sum(axis=1)
        share = float(leverage.min())
        beyond = np.sqrt(leverage - share)
        count = probes_for(units * np.sum(beyond**4), self.rows.size)
        # Periods do not interact, so they share the columns of an identity.
        is_exact = units * self.rows.size <= thresholds().exact_entries / 8
        across = np.eye(units)[:, None] if is_exact else _signs(count, periods, units)
        on_loadings = np.sqrt(1 - leverage)[:, None] * self.over_units.T[:, None]
        tables = np.concatenate([beyond[:, None] * across, on_loadings])
        return EffectTraces(self._as_columns(tables), share, 0 if is_exact else count)

    def effect_traces(self) -> EffectTraces:
        """Return the `EffectTraces` for any matrix A.

        V is F ⊗ I beside (the complement of F) ⊗ Lambda, or random combinations of
        those columns if they are too many.
        """
        periods, units = self.rows.shape
        count = probes_for(self.rank, self.rows.size)
        if self.rank > max(count, thresholds().exact_entries // self.rows.size):
            noise = _signs(count, periods, units)
            tables = noise - off_both(noise, self.over_time, self.over_units)
            return EffectTraces(self._as_columns(tables), 0.0, count)
        whole = np.linalg.qr(self.over_time, mode="complete")[0]
        complement = whole[:, self.over_time.shape[1] :]
        v = np.hstack(
            [
                np.kron(self.over_time, np.eye(units)),
                np.kron(complement, self.over_units),
            ]
        )
        return EffectTraces(v[self._cells])


def _signs(count: int, periods: int, units: int) -> Array:
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (count, periods, units))
    return np.asarray(signs / np.sqrt(count))
