"""From a column of text to dates, whichever way they are spelled."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smcjax.tables._cells import is_date, is_missing, note
from smcjax.tables._numbers import Column
from smcjax.tables._spacing import is_even
from smcjax.tables._spelling import CLOCK, READINGS, Day, dotted_clock, nanoseconds, offset_minutes, spell

_FORMAT_HELP = "Set `date_format`, such as %d/%m/%Y or %m/%d/%y."
_MONTHS_IN = {"h": 6, "q": 3, "m": 1}
_PERIODS = {12: "years", 6: "half-years", 3: "quarters", 1: "months"}
_FUTURE_YEARS = 10  # how far ahead a year of two digits may lie
_NO_DATE = np.datetime64("NaT", "D")


def holds_dates(cells: Sequence[str]) -> bool:
    """Whether most cells are dates, by a sample from the whole column."""
    sample = [cell for cell in cells[:: len(cells) // 40 + 1] if cell]
    return 2 * sum(map(is_date, sample)) > len(sample) and not _lacks_years(cells[:200])


def _lacks_years(cells: Sequence[str]) -> bool:
    """Jan-13 is a month if the months change from row to row, but 13-Jan beside 14-Jan is a day."""
    days = [found[0] for found in map(spell, dict.fromkeys(cells)) if found]
    if not days or any(day.shape not in ("Mn", "nM") for day in days):
        return False
    months, numbers = np.array([day.numbers[:: 1 if day.shape == "Mn" else -1] for day in days]).T
    return numbers.min() > 0 and numbers.max() <= 31 and (np.diff(months) == 0).any()


def finest_rows(column: Column) -> np.ndarray | None:
    """The rows of the shortest period, if years, quarters and months are mixed, as offices publish them."""
    if not holds_dates(column.cells) or any(_months_in(cell) == 0 for cell in column.cells[:50]):
        return None
    codes, distinct = pd.factorize(np.array(column.cells, dtype=object))
    lengths = np.array([_months_in(cell) for cell in distinct])[codes]
    if lengths.min() in (0, lengths.max()):
        return None
    others = " and ".join(_PERIODS[length] for length in np.unique(lengths)[1:])
    note(
        f"{column.place(int(np.argmax(lengths > lengths.min())))}, but other rows hold "
        f"{_PERIODS[lengths.min()]}. Those were read, and the rows of {others} were skipped."
    )
    return np.flatnonzero(lengths == lengths.min())


def _months_in(cell: str) -> int:
    """The length of the cell's period, or 0 if it is shorter than a month or no period at all."""
    # The thirteenth month and the fifth quarter are a year's average.
    if re.fullmatch(r"\d{4}( ?(M13|Q0?5|S0?3))?", cell):
        return 12
    spelled = spell(cell)
    roles = "".join(sorted(READINGS[spelled[0].shape][0].strip("_"))) if spelled else ""
    return {"y": 12, "hy": 6, "qy": 3, "my": 1}.get(roles, 0)


def parse_dates(column: Column, date_format: str | None) -> pd.Index | None:
    """Dates, years, or seconds for times of day; None if the column holds none of those."""
    codes, distinct = pd.factorize(np.array(column.cells, dtype=object))
    firsts = np.unique(codes, return_index=True)[1]
    once = Column(column.name, list(distinct), np.asarray(column.row_numbers)[firsts].tolist())
    if date_format is not None:
        return _formatted(once, date_format)[codes]
    if CLOCK.fullmatch(column.cells[0]):
        seconds = clock_nanoseconds(once) / 1e9
        is_newest_first = len(seconds) > 2 and (np.diff(seconds) < 0).all()
        for at in [] if is_newest_first else np.flatnonzero(np.diff(seconds) < 0).tolist():
            raise ValueError(
                f"{once.place(at + 1)}, which is earlier than the row above. Add the date to each time, "
                "or set `time` to none to keep the rows in their order."
            )
        return pd.Index(seconds)[codes]
    return _spelled(once)[codes] if holds_dates(column.cells) else None


def _formatted(column: Column, date_format: str) -> pd.Index:
    dates = pd.DatetimeIndex(pd.to_datetime(column.cells, format=date_format, errors="coerce", utc=True))
    _check(column, dates.isna(), f"does not fit `date_format` {date_format}.")
    clocks = (
        [(spell(cell) or (None, None))[1] for cell in column.cells] if "%z" in date_format.lower() else []
    )
    offsets = [offset_minutes(clock) or 0 if clock else 0 for clock in clocks]
    local = dates.tz_localize(None) + pd.to_timedelta(offsets or 0, unit="min")
    has_zone = offsets or re.search(r":.*([-+]\d|z|utc)", column.cells[0], re.IGNORECASE)
    return _zoned(local, offsets or [0]) if has_zone else local


def _spelled(column: Column) -> pd.Index:
    found = [spell(cell) for cell in column.cells]
    _check(column, [one is None for one in found], "is not a date like the others. Mend it.")
    days, clocks = zip(*filter(None, found), strict=True)
    if _are_years(days):
        return pd.Index([day.numbers[0] for day in days])
    positions = {day: at for at, day in enumerate(dict.fromkeys(days))}
    codes = np.array([positions[day] for day in days])
    distinct = _as_periods(list(positions), is_padded=bool(re.search(r"[-/]0\d$", column.cells[0])))
    if all(READINGS[day.shape][0] in ("yw", "wy") for day in distinct):
        fields = [dict(zip(READINGS[day.shape][0], day.numbers, strict=True)) for day in distinct]
        years, weeks = (np.array([one[role] for one in fields])[codes] for role in "yw")
        _check(column, weeks > 53, "is no week of the year. Mend it.")
        return week_starts(years, weeks)
    dates = _settle(column, distinct, codes)
    return add_clocks(pd.DatetimeIndex(dates.astype("datetime64[us]")), clocks)


def _are_years(days: Sequence[Day]) -> bool:
    """Years, or spans such as 2019/20, which count as the year that they begin in."""
    are_spans = len(set(days)) > 1 and all(
        day.shape == "Yn" and (day.numbers[0] + 1) % 100 == day.numbers[1] for day in days
    )
    return are_spans or all(READINGS[day.shape][0] in ("y", "y_") for day in days)


def _as_periods(days: list[Day], *, is_padded: bool) -> list[Day]:
    """2020-07 is a week if its column goes well past 12, and 2020-3 a quarter if each year ends at 4."""
    if any(day.shape != "Yn" for day in days):
        return days
    periods = {day.numbers[1] for day in days}
    shape = "YWn" if len(periods - set(range(13))) > 1 else "Yn"
    if not is_padded and periods == {1, 2, 3, 4} and len({day.numbers[0] for day in days}) > 2:
        shape = "YQn"
    return [Day(shape, day.numbers) for day in days]


def _settle(column: Column, days: list[Day], codes: np.ndarray) -> np.ndarray:
    """The one order of day, month and year that fits every cell, or else that alone spaces them evenly."""
    count = max(len(READINGS[day.shape]) for day in days)
    readings = [_read(days, choice)[codes] for choice in range(count)]
    best = min(readings, key=lambda dates: np.isnat(dates).sum())
    _check(column, np.isnat(best), f"is no date in the form of the others. {_FORMAT_HELP}")
    valid = list({dates.tobytes(): dates for dates in readings if not np.isnat(dates).any()}.values())
    at = next((at for at, code in enumerate(codes) if "Y" not in days[code].shape), None)
    if len(valid) > 1:
        at = int((valid[0] != valid[1]).argmax())
        regular = [dates for dates in valid if _is_regular(dates)]
        # A year comes last far more often than first, and a run of days read as years is even too.
        if len(regular) != 1 and len(valid) == 2 and count == 3 and valid[1] is readings[2]:
            regular = valid[:1]
        if len(regular) != 1 and re.match(r"\d\d?\. ?\d\d?\.", column.cells[at]):
            regular = valid[:1]  # where dates have points, the day comes first
        if len(regular) != 1:
            raise ValueError(
                f"{column.place(at)}, where the day or the month could come first. {_FORMAT_HELP}"
            )
        best = regular[0]
    if at is not None:
        note(f"{column.place(at)}, which was read as {best[at]}. Set `date_format` if that is wrong.")
    return best


def _is_regular(dates: np.ndarray) -> bool:
    distinct = np.unique(dates)
    return len(distinct) > 2 and is_even(pd.DatetimeIndex(distinct.astype("datetime64[us]")))


def _read(days: list[Day], choice: int) -> np.ndarray:
    """The dates under one choice among each shape's readings, with NaT where it gives none."""
    fields = [
        dict(zip(READINGS[day.shape][choice % len(READINGS[day.shape])], day.numbers, strict=True))
        for day in days
    ]
    centuries = _full_years({one["y"] for one, day in zip(fields, days, strict=True) if "Y" not in day.shape})
    return np.array([_date(centuries.get(one["y"], one["y"]), one) for one in fields])


def _full_years(short: set[int]) -> dict[int, int]:
    """Years of two digits, as the shortest run that ends before the near future."""
    if not short:
        return {}
    ordered = np.array(sorted(short))
    last = int(ordered[np.argmax(np.diff(ordered, append=ordered[0] + 100))])
    horizon = datetime.date.today().year + _FUTURE_YEARS
    end = horizon - (horizon - last) % 100
    return {year: end - (last - year) % 100 for year in short}


def _date(year: int, fields: dict[str, int]) -> np.datetime64:
    month = next((1 + size * (fields[role] - 1) for role, size in _MONTHS_IN.items() if role in fields), 1)
    try:
        if "w" in fields:
            return np.datetime64(datetime.date.fromisocalendar(year, fields["w"], fields.get("e", 1)))
        return np.datetime64(datetime.date(year, month, fields.get("d", 1)))
    except ValueError:
        return _NO_DATE


def week_starts(years: np.ndarray, weeks: np.ndarray) -> pd.Index:
    """The first days of ISO weeks, or of epidemiological weeks if only those fit.

    Years that all have 52 weeks fit no calendar, and come as decimal years.
    """

    def first_week(year: np.ndarray, weekday: str) -> np.ndarray:
        fourth = (year - 1970).astype("datetime64[Y]").astype("datetime64[D]") + np.timedelta64(3, "D")
        return np.busday_offset(fourth, 0, roll="backward", weekmask=weekday)

    calendars = []
    for weekday in ("Mon", "Sun"):
        starts = first_week(years, weekday) + (weeks - 1) * np.timedelta64(7, "D")
        if weeks.min() > 0 and (starts < first_week(years + 1, weekday)).all():
            calendars.append(starts)
    counts = np.unique(52 * years + weeks)
    for starts in calendars:
        if weeks.max() == 53 or np.ptp(starts).astype(int) == 7 * np.ptp(counts):
            return pd.DatetimeIndex(starts.astype("datetime64[us]"))
    first = min(weeks.min(), 1)
    return pd.Index(years + (weeks - first) / max(52, weeks.max() + 1 - first))


def clock_nanoseconds(column: Column) -> np.ndarray:
    """Times of day, since midnight."""
    return np.array([nanoseconds(clock) for clock in find_clocks(column)])


def find_clocks(column: Column) -> list[re.Match[str]]:
    clocks = [CLOCK.fullmatch(dotted_clock(cell)) for cell in column.cells]
    _check(column, [clock is None for clock in clocks], "is not a time like the others. Mend it.")
    return list(filter(None, clocks))


def add_clocks(days: pd.DatetimeIndex, clocks: Sequence[re.Match[str] | None]) -> pd.DatetimeIndex:
    """The days with their times of day and zones."""
    since = np.array([nanoseconds(clock) if clock else 0 for clock in clocks], dtype="timedelta64[ns]")
    local = days + (since if (since.astype(int) % 1000).any() else since.astype("timedelta64[us]"))
    offsets = [offset_minutes(clock) if clock else None for clock in clocks]
    return local if set(offsets) == {None} else _zoned(local, [offset or 0 for offset in offsets])


def _zoned(local: pd.DatetimeIndex, offsets: Sequence[int]) -> pd.DatetimeIndex:
    """In UTC, unless all are at one local time of day: in UTC, those could fall on the day before."""
    if any(offsets) and (local - local.normalize()).nunique() == 1 and local.is_unique:
        return local
    return (local - np.broadcast_to(np.array(offsets, "timedelta64[m]"), len(local))).tz_localize("UTC")


def _check(column: Column, faulty: Sequence[bool] | np.ndarray, fault: str) -> None:
    for at in np.flatnonzero(faulty).tolist():
        if is_missing(column.cells[at]):
            raise ValueError(f"{column.place(at)}, but every row needs a time. Fill it in.")
        raise ValueError(f"{column.place(at)}, which {fault}")
