"""This module gives the rows of a panel their one order in time.

Time lags, the tests over time, common factors, period effects and weights from earlier
values of z all ask the same `Timeline`, so they cannot disagree about the periods.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._base import options
from ..._base.typing import Array, Matrix
from ..._data.panel import Past
from ..rows.labels import sorted_codes
from ..rows.read_columns import preview
from .periods import read_calendar


@dataclass(frozen=True)
class Timeline:
    """A timeline knows each row's unit, its period and its previous row.

    Every attribute is computed when it is first used. An array has one entry for each
    of the n rows in `ids`, unless its docstring says otherwise.

    Attributes
    ----------
    ids : pandas.MultiIndex
        Each row's (unit, period).
    whole : Timeline or None
        With time lags the first period is not fitted. This is then the timeline of all
        the rows that were given.
    rows : array or None
        With time lags, the positions of these rows in `whole`.
    lacking : array or None
        This marks the rows that lack a lag() of the formula, if there are any.
    """

    ids: pd.MultiIndex
    whole: "Timeline | None" = None
    rows: Array | None = None
    lacking: Array | None = None

    @classmethod
    def of(
        cls, ids: pd.Index, w: Matrix, needed_by: str, lacking: Array | None = None
    ) -> "Timeline | None":
        """Return the timeline of these ids, or None if the data are not a panel.

        In a panel the ids are pairs, some unit has several rows, and the weights `w`
        link only rows of the same period. If `needed_by` names an option, any pairs
        count as a panel, and other ids are refused.
        """
        is_paired = isinstance(ids, pd.MultiIndex) and ids.nlevels == 2
        if not (is_paired and all(codes.min() >= 0 for codes in ids.codes)):
            if needed_by:
                raise ValueError(
                    f"{needed_by} needs weights from panel_weights, which know the "
                    "units and the periods."
                )
            return None
        if needed_by or lacking is not None:
            return cls(ids, lacking=lacking)
        period = np.asarray(ids.codes[1])
        within = np.array_equal(np.repeat(period, np.diff(w.indptr)), period[w.indices])
        return cls(ids) if within and np.bincount(ids.codes[0]).max() > 1 else None

    def _level(self, level: int) -> tuple[Array, pd.Index]:
        """Return each row's code in one level of the ids, and the labels in use."""
        codes = np.asarray(self.ids.codes[level], np.int64)
        is_used = np.bincount(codes, minlength=len(self.ids.levels[level])) > 0
        ranks, labels = sorted_codes(self.ids.levels[level][is_used])
        name = self.ids.names[level] or ("unit", "period")[level]
        return ranks[np.cumsum(is_used) - 1][codes], labels.rename(name)

    @cached_property
    def _units(self) -> tuple[Array, pd.Index]:
        return self._level(0)

    @cached_property
    def _periods(self) -> tuple[Array, pd.Index, Array | None]:
        """Return `period`, `periods` and their gaps, or None if they have no order."""
        codes, labels = self._level(1)
        calendar = read_calendar(labels)
        if calendar is None:
            return codes, labels, None
        order, gaps = calendar
        return np.argsort(order)[codes], labels[order], gaps

    @property
    def unit(self) -> Array:
        """Return each row's unit, as a position in `units`."""
        return self._units[0]

    @property
    def units(self) -> pd.Index:
        """Return the labels of the distinct units, sorted if they can be compared."""
        return self._units[1]

    @property
    def unit_name(self) -> str | None:
        """Return the name that the user gave to the level of the units, if any."""
        name = self.ids.names[0]
        return name if isinstance(name, str) else None

    @property
    def period(self) -> Array:
        """Return each row's period, as a position in `periods`."""
        return self._periods[0]

    @property
    def periods(self) -> pd.Index:
        """Return the labels of the distinct periods, from the earliest to the latest.

        If `is_ordered` is False, their order here says nothing about time.
        """
        return self._periods[1]

    @property
    def is_ordered(self) -> bool:
        """Say whether the labels of the periods tell their order in time."""
        return self._periods[2] is not None

    def require_order(self, user: str) -> None:
        """Raise a ValueError that names `user` if the periods have no known order."""
        if not self.is_ordered:
            raise ValueError(
                f"{user} cannot tell the order of the periods {preview(self.periods)}. "
                "Use numbers, dates, text such as '2003Q1' or '2003-01-31', or an "
                "ordered categorical."
            )

    @cached_property
    def continues(self) -> Array:
        """Say for each of `periods` whether it directly follows the one before it.

        The first period does not, nor does one after a gap, nor any if the order of the
        periods is unknown.
        """
        if (gaps := self._periods[2]) is None:
            return np.zeros(len(self.periods), bool)
        return np.append(False, ~gaps)

    @cached_property
    def order(self) -> Array:
        """Return the positions of the rows, sorted by unit and then by period."""
        return np.argsort(self.unit * len(self.periods) + self.period, kind="stable")

    @cached_property
    def previous(self) -> Array:
        """Return the position of the same unit's row one period earlier, or -1.

        A row has none if its unit is absent from that period, or if its own period does
        not directly follow another (see `continues`).
        """
        unit, period = self.unit[self.order], self.period[self.order]
        follows = (np.diff(unit) == 0) & (np.diff(period) == 1)
        follows &= self.continues[period[1:]]
        previous = np.full(len(unit), -1)
        previous[self.order[1:][follows]] = self.order[:-1][follows]
        return previous

    def earlier(self, k: int) -> Array:
        """Return the position of the same unit's row k periods earlier, or -1.

        The unit may be absent from the periods in between, but the calendar may have no
        gap there.
        """
        cells = self.unit * len(self.periods) + self.period
        starts = np.where(self.continues, 0, np.arange(len(self.periods)))
        is_in_reach = self.period - np.maximum.accumulate(starts)[self.period] >= k
        return np.where(is_in_reach, pd.Index(cells).get_indexer(cells - k), -1)

    @property
    def followers(self) -> Array:
        """Return the positions of the rows that have a previous row."""
        return np.flatnonzero(self.previous >= 0)

    @property
    def before(self) -> Array:
        """Return each row's previous row, as a position among all the given rows."""
        return self.previous if self.whole is None else self.whole.previous[self.rows]

    @property
    def set_aside(self) -> Array:
        """Mark the rows that lack their time lags, or a lag() of the formula."""
        rows = np.zeros(len(self.ids), bool) if self.lacking is None else self.lacking
        return rows if self.whole is None else rows | (self.before < 0)

    def after_first_period(self) -> "Timeline":
        """Return the timeline of the rows that a model with time lags fits.

        The periods must have a known order and no gaps, and number three or more.
        """
        self.require_order("time_lag")
        if not self.continues[1:].all():
            at = int(np.argmin(self.continues[1:]))
            raise ValueError(
                "time_lag needs evenly spaced periods, but there is a gap between "
                f"{self.periods[at]} and {self.periods[at + 1]}. Fit an unbroken "
                "stretch. If the periods do follow one another, as across a holiday, "
                "make them an ordered categorical, or number them. For numbers and "
                "dates, pandas.factorize(period, sort=True)[0] does that."
            )
        if len(self.periods) < 3:
            raise ValueError(
                f"time_lag needs three periods or more; there are {len(self.periods)}."
            )
        if not len(self.followers):
            raise ValueError("time_lag needs some unit in two periods in a row.")
        rows = np.flatnonzero(self.period > 0)
        return Timeline(self.ids[rows], self, rows, self.set_aside[rows])

    def past(self, y: Array, matrices: list[Matrix], z: Array) -> Past:
        """Return the arrays from which an estimator makes these rows' time lags.

        The outcome `y`, the lag matrices and `z` are on all the rows of `whole`. `z`
        has no columns unless lagged z enters the model.
        """
        lacks_lags = self.set_aside
        follows_first = (self.period == 0) & ~lacks_lags
        lags = np.column_stack([y, *(w @ y for w in matrices), z])[self.before]
        return Past(
            previous=np.where(lacks_lags, -1, self.previous),
            initial=np.where(follows_first[:, None], lags, 0.0),
            periods=[
                np.flatnonzero(self.period == t) for t in range(len(self.periods))
            ],
            lacks_lags=lacks_lags,
            system=z.shape[1] > 0,
        )


def read_time_lag(value: Any) -> bool | str:
    """Check the argument `time_lag`, and return False, True or "system"."""
    if isinstance(value, str) and value.lower() == "system":
        return "system"
    try:
        return options.flag("time_lag", value)
    except ValueError:
        raise ValueError(
            f"time_lag must be True, False or 'system'; got {value!r}."
        ) from None


@dataclass(frozen=True)
class History:
    """A history gives each row its unit's mean, first or latest earlier z.

    This is the option `over_time` of `economic_weights`. `z` is as it was given, which
    may be on more rows than the weights have.
    """

    z: Array
    unit: Array
    # The row whose z each row takes; None for the unit's mean.
    donor: Array | None
    # The place here of each row of the weights.
    rows: Array
    # The option `over_time`, and the (unit, period) of each row of z.
    kind: str
    ids: pd.MultiIndex

    @classmethod
    def of(cls, kind: str, z: Array, ids: pd.MultiIndex, rows: Array) -> "History":
        """Return the history of the kind "mean", "first" or "previous".

        `ids` holds the (unit, period) of each row of z. "previous" passes over gaps,
        and a unit's first row takes its own z.
        """
        timeline = Timeline(ids)
        unit = timeline.unit
        if kind == "mean":
            return cls(z, unit, None, rows, kind, ids)
        timeline.require_order("over_time")
        order = timeline.order
        first = np.searchsorted(unit[order], unit[order])
        previous = np.maximum(np.arange(len(z)) - 1, first)
        donor = np.empty(len(z), int)
        donor[order] = order[first if kind == "first" else previous]
        return cls(z, unit, donor, rows, kind, ids)

    def seen(self, column: Array) -> Array:
        """Return the values that the weights' rows take from a column of z."""
        if self.donor is not None:
            return column[self.donor[self.rows]]
        means = np.bincount(self.unit, column) / np.bincount(self.unit)
        return means[self.unit[self.rows]]

    def seen_after(self, j: int, rows: Array, values: Array) -> Array:
        """Return `seen` for column j, with new values on these rows of W."""
        column = self.z[:, j].copy()
        column[self.rows[rows]] = values
        return self.seen(column)
