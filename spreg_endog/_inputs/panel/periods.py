"""This module reads the order of a panel's periods from their labels.

The labels may be numbers, dates, text such as "2003Q1", or ordered categories. It also
finds the gaps, where a period between two labels is missing.
"""

import datetime as dt
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._base.typing import Array
from ..rows.labels import meaning

_A_YEAR = {"m": 12, "-": 12, "/": 12, "q": 4, "h": 2}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-: ]?(?P<kind>[-/mqh])(?P<part>\d\d?)")
_YEAR_LAST = re.compile(r"(?P<kind>[qh])(?P<part>\d)[-/ ]?(?P<year>\d{4})")
# Such as "wave 3" or "FY2003".
_NUMBERED = re.compile(r"(?P<word>[^\W\d_]+[ _]?)(?P<number>\d{1,9})")
_NAMED_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b", "%Y-%b", "%d%b%Y")
# Months and years differ in length by a few days, and fractions of them are rounded.
_ROUGHLY = 1.15


@dataclass(frozen=True)
class _Clock:
    """A clock is one way to count time, such as in days or in months.

    `ticks` holds each period's count. Two steps are equal if their ratio is below
    `slack`.
    """

    ticks: Array
    slack: float = 1 + 1e-9

    def gaps(self, order: Array) -> Array:
        """Mark the steps, in this order, that are longer than the shortest."""
        steps = np.diff(self.ticks[order])
        return (steps <= 0) | (steps > self.slack * np.abs(steps).min())


def _from_text(text: str) -> Any:
    """Return the first day of a period such as "2003Q1" or "Jan 2003", or None."""
    found = _YEAR_FIRST.fullmatch(text.lower()) or _YEAR_LAST.fullmatch(text.lower())
    if found:
        per_year = _A_YEAR[found["kind"]]
        month = (int(found["part"]) - 1) * 12 // per_year + 1
        return pd.Timestamp(int(found["year"]), month, 1) if 1 <= month <= 12 else None
    for form in _NAMED_MONTHS:
        with suppress(ValueError):
            return pd.Timestamp(dt.datetime.strptime(text, form))
    return None


def _date_clocks(dates: pd.DatetimeIndex) -> Iterator[_Clock]:
    """Yield the clocks of dates: seconds, working days and calendar periods."""
    seconds = ((dates - dates[0]) / pd.Timedelta(seconds=1)).to_numpy()
    yield _Clock(seconds, _ROUGHLY)
    days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
    if np.is_busday(days).all():
        yield _Clock(np.busday_count(days.min(), days))
    # One date in each week, month, quarter or year, such as its first working day.
    steps = np.diff(np.sort(seconds))
    if steps.max() < 1.5 * steps.min():
        for calendar in "WMQY":
            yield _Clock(dates.tz_localize(None).to_period(calendar).asi8)


def _wraps_at_100(numbers: Array) -> bool:
    """Say whether whole numbers run up to 99, and then on from 0, without a gap."""
    steps = np.diff(np.sort(numbers))
    return (
        numbers.min() == 0
        and numbers.max() == 99
        and (steps > 10).sum() == (steps > 1).sum() == 1
    )


def _number_clocks(numbers: Array) -> Iterator[_Clock]:
    """Yield the clocks of numbers: their values, and any dates they encode."""
    if (numbers % 1).any():
        yield _Clock(numbers)
        if np.diff(np.sort(numbers)).max() < 1:
            yield _Clock(numbers, _ROUGHLY)
        # 2003.4 may be a quarter, and 2003.12 a month.
        for shifted in (10 * numbers, 100 * numbers):
            if np.allclose(shifted, shifted.round(), rtol=0, atol=0.02):
                yield from _coded_clocks(shifted.round().astype(np.int64))
    elif _wraps_at_100(numbers):
        # These are years with two digits, which start after the longest step.
        years = np.sort(numbers)
        yield _Clock((numbers - years[np.argmax(np.diff(years)) + 1]) % 100)
    else:
        yield _Clock(numbers)
        yield from _coded_clocks(numbers.astype(np.int64))


def _coded_clocks(codes: Array) -> Iterator[_Clock]:
    """Yield the clocks of integers such as 20034, 200312 or 20031231."""
    for base, per_year in ((10, 4), (100, 12)):
        year, part = np.divmod(codes, base)
        if ((year >= 1000) & (year < 3000) & (part >= 1) & (part <= per_year)).all():
            yield _Clock(year * per_year + part)
    if ((codes > 100_000) & (codes < 300_000)).all():
        with suppress(ValueError):
            weeks = [dt.date.fromisocalendar(*divmod(int(v), 100), 1) for v in codes]
            yield _Clock(np.array([day.toordinal() for day in weeks]))
    if ((codes > 10_000_000) & (codes < 30_000_000)).all():
        with suppress(ValueError):
            yield from _date_clocks(pd.to_datetime(codes.astype(str), format="%Y%m%d"))


def _clocks(periods: pd.Index) -> list[_Clock]:
    """Return each clock that can count these distinct periods.

    The first gives their order. The list is empty if the labels tell no order.
    """
    if isinstance(periods, pd.CategoricalIndex) and periods.ordered:
        return [_Clock(periods.codes.astype(int))]
    if isinstance(periods, pd.PeriodIndex):
        working_days = _date_clocks(periods.to_timestamp())
        return [_Clock(periods.asi8), *(working_days if periods.freqstr == "D" else ())]
    if isinstance(periods, pd.TimedeltaIndex):
        return [_Clock(periods.asi8)]
    values = [meaning(label) for label in periods]
    if all(isinstance(value, Real) for value in values):
        return list(_number_clocks(np.array(values, float)))
    dates = [_from_text(v) if isinstance(v, str) else v for v in values]
    if all(isinstance(date, pd.Timestamp) for date in dates):
        with suppress(TypeError, ValueError):
            return list(_date_clocks(pd.DatetimeIndex(dates)))
    numbered = [found for v in values if (found := _NUMBERED.fullmatch(str(v)))]
    if len(numbered) == len(values) and len({each["word"] for each in numbered}) == 1:
        return list(_number_clocks(np.array([float(v["number"]) for v in numbered])))
    return []


def read_calendar(periods: pd.Index) -> tuple[Array, Array] | None:
    """Order these T distinct labels in time, or return None if they do not tell how.

    The first result has their positions, from the earliest to the latest. The second
    marks the gaps: those of the T - 1 steps in that order which skip a period.

    The gaps are those of the clock that finds the fewest. So 200312 is followed by
    200401 without a gap, since the labels can be read as months.
    """
    if len(periods) == 1:
        return np.zeros(1, int), np.zeros(0, bool)
    clocks = _clocks(periods)
    if not clocks or len(np.unique(clocks[0].ticks)) < len(periods):
        return None
    order = np.argsort(clocks[0].ticks)
    return order, min((clock.gaps(order) for clock in clocks), key=np.sum)
