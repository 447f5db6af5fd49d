"""The order of a panel's periods, and whether they follow one another without a gap."""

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
from ..rows.read_columns import preview

_A_YEAR = {"m": 12, "-": 12, "/": 12, "q": 4, "h": 2}
_YEAR_FIRST = re.compile(r"(?P<year>\d{4})[-: ]?(?P<kind>[-/mqh])(?P<part>\d\d?)")
_YEAR_LAST = re.compile(r"(?P<kind>[qh])(?P<part>\d)[-/ ]?(?P<year>\d{4})")
_NAMED_MONTHS = ("%b %Y", "%B %Y", "%b-%Y", "%b%Y", "%Y %b", "%Y-%b", "%d%b%Y")
# Months and years differ in length by a few days, and fractions of them are rounded.
_ROUGHLY = 1.15


@dataclass(frozen=True)
class _Clock:
    """One way to count the periods, and by what ratio its steps may differ."""

    ticks: Array
    slack: float = 1 + 1e-9

    def gaps(self, order: Array) -> Array:
        steps = np.diff(self.ticks[order])
        return (steps <= 0) | (steps > self.slack * np.abs(steps).min())


def _from_text(text: str) -> Any:
    """The first day of "2003Q1", "2003m1", "Jan 2003" and the like, or None."""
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


def _number_clocks(numbers: Array) -> Iterator[_Clock]:
    """As they are, and as a year with its quarter, month, week or day after it."""
    if (numbers % 1).any():
        yield _Clock(numbers)
        if np.diff(np.sort(numbers)).max() < 1:
            yield _Clock(numbers, _ROUGHLY)
        # 2003.4 may be a quarter, and 2003.12 a month.
        for shifted in (10 * numbers, 100 * numbers):
            if np.allclose(shifted, shifted.round(), rtol=0, atol=0.02):
                yield from _coded_clocks(shifted.round().astype(np.int64))
    else:
        yield _Clock(numbers)
        yield from _coded_clocks(numbers.astype(np.int64))


def _coded_clocks(codes: Array) -> Iterator[_Clock]:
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
    """Each way to read these distinct periods. The first gives their order."""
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
    return []


def count_periods(labels: pd.Index, user: str, *, even: bool) -> Array:
    """Each row's period, counted from zero. With `even`, a gap is an error.

    `user` is the argument that needs them, for messages.
    """
    codes, periods = pd.factorize(labels)
    if len(periods) == 1:
        return codes
    clocks = _clocks(periods)
    if not clocks or len(np.unique(clocks[0].ticks)) < len(periods):
        raise ValueError(
            f"{user} cannot tell the order of the periods {preview(periods)}. Use "
            "numbers, dates, text such as '2003Q1' or '2003-01-31', or an ordered "
            "categorical."
        )
    order = np.argsort(clocks[0].ticks)
    gaps = min((clock.gaps(order) for clock in clocks), key=np.sum)
    if even and gaps.any():
        at = int(np.argmax(gaps))
        raise ValueError(
            f"{user} needs evenly spaced periods, but there is a gap between "
            f"{periods[order[at]]} and {periods[order[at + 1]]}. Fit an unbroken "
            "stretch, or renumber the periods if they do follow one another, as "
            "across a holiday: pandas.factorize(period, sort=True)[0]."
        )
    return np.argsort(order)[codes]
