"""The grid that times lie on: months, trading days, weeks, or steps of one length."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from smcjax.tables._names import YEARS

# Of a step. Times are often rounded, and months as decimal years are not quite equal.
_TOLERANCE = 0.02
_DECIMAL_YEAR_TOLERANCE = 0.15
_DAY = pd.Timedelta(days=1)
# Markets close on up to this share of weekdays, and for up to this many in a row.
_HOLIDAY_SHARE = 0.1
_LONGEST_CLOSURE = 6


class Spacing(NamedTuple):
    """How increasing times are spaced."""

    unit: str  # "month", "weekday", "day", "year", or "number" if it is not known
    step: float  # the usual gap, in that unit
    steps: np.ndarray  # each gap over the usual one
    tolerance: float
    after: Callable[[Any, np.ndarray], pd.Index]  # the times that are some units after one time

    @property
    def odd(self) -> np.ndarray:
        """The positions of the gaps that are not the usual one."""
        return np.flatnonzero(np.abs(self.steps - 1) > self.tolerance)


def is_even(times: pd.Index) -> bool:
    return len(times) < 2 or not len(find_spacing(times).odd)


def find_spacing(times: pd.Index, *, trading_days: bool = True) -> Spacing:
    """Of two or more times. With `trading_days`, weekends and holidays that are left out are no gaps."""
    if not isinstance(times, pd.DatetimeIndex):
        values = times.to_numpy()
        are_years = values.dtype.kind == "f" and YEARS[0] <= values[0] and values[-1] <= YEARS[1]
        lengths = np.diff(values).astype(float)
        if are_years and (count := _per_year(lengths)):
            return Spacing("year", 1 / count, lengths * count, _DECIMAL_YEAR_TOLERANCE, _numbers_after)
        return _spacing("number", lengths, _numbers_after)
    # A day is a day when the clocks change, too.
    local = times.tz_localize(None)
    is_daily = (local - local.normalize()).nunique() == 1
    lengths = np.asarray(
        np.diff((local if is_daily else times.tz_convert(None) if times.tz else local).to_numpy())
        / _DAY.to_numpy()
    )
    found = _monthly(local, lengths) or (_weekdays(local) if is_daily and trading_days else None)
    if found is None and is_daily and np.median(lengths) == 7 and _stays_in_step(lengths):
        found = Spacing("day", 7, np.round(lengths / 7), _TOLERANCE, _weeks_after(local))
    found = found or _spacing("day", lengths, _days_after)
    if times.tz is None or (found.unit == "day" and not is_daily):
        return found
    after = found.after
    return found._replace(
        after=lambda time, counts: _localised(after(time.tz_localize(None), counts), time.tz)
    )


def _localised(times: Any, zone: Any) -> pd.Index:
    return times.tz_localize(zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")


def _spacing(unit: str, lengths: np.ndarray, after: Callable[[Any, np.ndarray], pd.Index]) -> Spacing:
    usual = float(np.quantile(lengths, 0.5, method="lower"))
    return Spacing(unit, usual, lengths / usual, _TOLERANCE, after)


def _per_year(lengths: np.ndarray) -> float | None:
    """How many steps make a year, if the gaps of decimal years fit a usual number."""
    usual = lengths[lengths < 1.5 * np.quantile(lengths, 0.5, method="lower")].mean()
    count = min((2, 3, 4, 6, 12, 24, 26, 52, 365.25), key=lambda count: abs(np.log(usual * count)))
    return count if abs(usual * count - 1) < 2 * _TOLERANCE else None


def _numbers_after(time: Any, counts: np.ndarray) -> pd.Index:
    is_whole = isinstance(time, int | np.integer) and (counts == np.round(counts)).all()
    return pd.Index(time + (counts.astype(np.int64) if is_whole else counts))


def _days_after(time: pd.Timestamp, counts: np.ndarray) -> pd.Index:
    return time + pd.TimedeltaIndex(np.round(counts * 86400e6).astype("timedelta64[us]"))


def _monthly(times: pd.DatetimeIndex, lengths: np.ndarray) -> Spacing | None:
    """If each date is in its own month, at about the same place in it."""
    months = np.diff(12 * times.year + times.month)
    days, days_left = np.asarray(times.day), np.asarray(times.days_in_month - times.day)
    is_exact = np.ptp(days) == 0 or not days_left.any()
    is_near = min(np.ptp(days), np.ptp(days_left)) <= 6 and np.ptp(lengths) > 0 and (lengths % 28).any()
    if months.min() < 1 or not (is_exact or is_near):
        return None
    on_weekdays = not is_exact and times.day_of_week.max() < 5

    def after(time: pd.Timestamp, counts: np.ndarray) -> pd.Index:
        month = np.datetime64(time.date(), "M") + np.round(counts).astype(int) * np.timedelta64(1, "M")
        first, day = month.astype("datetime64[D]"), np.timedelta64(1, "D")
        last = (month + np.timedelta64(1, "M")).astype("datetime64[D]") - day
        if not days_left.any() or (not is_exact and days_left.max() <= 4 and days.max() > 28):
            dates = np.busday_offset(last, 0, roll="backward") if on_weekdays else last
        elif on_weekdays and days.max() <= 5:
            dates = np.busday_offset(first, 0, roll="forward")
        else:
            dates = np.minimum(first + (int(np.median(days)) - 1) * day, last)
        return _at_clock_of(time, dates)

    return _spacing("month", months.astype(float), after)


def _weekdays(times: pd.DatetimeIndex) -> Spacing | None:
    """If the dates step over weekends. A few short closures count as single steps."""
    days = times.to_numpy().astype("datetime64[D]")
    lengths = np.busday_count(days[:-1], days[1:]).astype(float)
    if times.day_of_week.max() > 4 or (days[-1] - days[0]).astype(int) == lengths.sum() or lengths.min() > 1:
        return None
    is_closure = lengths <= _LONGEST_CLOSURE + 1
    if (lengths[is_closure] - 1).sum() <= 2 + _HOLIDAY_SHARE * len(lengths):
        lengths[is_closure] = 1
    elif np.median(lengths) > 1:
        return None

    def after(time: pd.Timestamp, counts: np.ndarray) -> pd.Index:
        return _at_clock_of(time, np.busday_offset(time.date(), np.round(counts).astype(int)))

    return _spacing("weekday", lengths, after)


def _stays_in_step(lengths: np.ndarray) -> bool:
    """Whether weekly dates stray by two days at most, as a holiday makes them."""
    return bool(lengths.min() > 3 and np.ptp(np.cumsum([0, *(lengths - 7 * np.round(lengths / 7))])) <= 2)


def _weeks_after(times: pd.DatetimeIndex) -> Callable[[Any, np.ndarray], pd.Index]:
    weekday = int(np.bincount(times.day_of_week).argmax())
    return lambda time, counts: _days_after(time, counts + (weekday - time.day_of_week + 3) % 7 - 3)


def _at_clock_of(time: pd.Timestamp, days: np.ndarray) -> pd.Index:
    return pd.DatetimeIndex(days.astype("datetime64[us]")) + (time - time.normalize())
