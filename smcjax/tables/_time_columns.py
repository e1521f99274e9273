"""Find the columns that give the time, and those that only repeat it or number the rows."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from smcjax.tables._cells import fold, is_missing, note, quote
from smcjax.tables._codes import are_years, counted_times, decode_times, unix_scale
from smcjax.tables._dates import holds_dates
from smcjax.tables._names import COUNTED_TIMES, WHOLE_TIMES, is_time_name, part_of_time, stem, words
from smcjax.tables._spelling import CLOCK, MONTHS, dotted_clock, nanoseconds, spell
from smcjax.tables._table import Table

# The position of each column of a time by its part: "date" for a whole one, "year", "month", "hour", ...
TimeColumns = dict[str, int]

_CLOCK_PARTS = ("hour", "minute", "second")
_MOST_SEARCHED = 50  # columns
_LARGEST = {"quarter": 4, "month": 12, "week": 53, "period": 53, "day": 366, "minute": 59, "second": 60}
_ROW_NUMBERS = re.compile(r"|unnamed 0|x|v1|row ?(names?|id|number)?|index|id|n[or]?|obs|instant|level 0")
# A date of publication is no date of observation.
_BOOKKEEPING = re.compile(r"updat|revis|releas|realtime|vintage|download|retriev|publi")


def named_time(table: Table, time: Sequence[str]) -> TimeColumns:
    """The columns that the user named. Those whose names do not give their parts are taken in order."""
    positions = [at for name in time for at in table.find(name)]
    if len(positions) == 1:
        return {"date": positions[0]}
    dated = [at for at in positions if _is_date(table, at)]
    parts = {"date": dated[0]} if dated else {}
    for at in positions:
        part = None if at in dated else _part(table, at, parts)
        if part and (not dated or part in _CLOCK_PARTS):
            parts.setdefault(part, at)
    order = _CLOCK_PARTS if dated else ("year", "month", "day", *_CLOCK_PARTS)
    rest = [at for at in positions if at not in parts.values()]
    parts |= zip([part for part in order if part not in parts], rest, strict=False)
    if len(parts) < len(positions) or not (dated or "year" in parts) or len(dated) > 1:
        raise ValueError(
            "`time` must name one column, a date and a time of day, or a year and its parts, such as "
            "year,month,day."
        )
    return parts


def date_columns(table: Table, free: Sequence[int]) -> list[int]:
    found = [at for at in free if table.has_dates(at) and not _is_clock(table, at)]
    return [at for at in found if not _BOOKKEEPING.search(fold(table.labels[at]))] or found


def time_candidates(table: Table, free: Sequence[int]) -> list[TimeColumns]:
    """Each way to read a time from these columns, the surest first."""
    valued = [at for at in free if table.has_numbers(at) or table.has_dates(at) or _is_clock(table, at)]
    parts: TimeColumns = {}
    for at in free:
        if (part := _part(table, at, parts)) and _fits(table, at, part):
            parts.setdefault(part, at)

    def named(names: Sequence[str]) -> list[int]:
        return [at for name in names for at in valued if stem(table.labels[at]) == name]

    def whole(positions: list[int]) -> list[TimeColumns]:
        return [_refined(table, {"date": at}, parts) for at in positions]

    dates = date_columns(table, valued)
    if table.dialect.date_format is not None:
        dates += [at for at in free if _fits_format(table, at)]
    # Beside a year and its parts, "date" may be the day of the month and "time" the hour.
    finer = [parts.get("day"), parts.get("hour")] if {"year", "day"} <= set(parts) else []
    sure = [at for at in named(WHOLE_TIMES) if at not in finer]
    found = whole(dates) + whole(sure)
    if not table.has_header:
        parts = parts | _unnamed_parts(table, free)
    if "year" in parts and len(spread := _refined(table, {"year": parts["year"]}, parts)) > 1:
        found.append(spread)
    found += whole([at for at in named(COUNTED_TIMES) if not any(at in one.values() for one in found)])
    if not any(is_calendar(table, one) for one in found):
        found += whole([at for at in valued if _looks_like_time(table, at)])
    # A time of day, or a part, is no time of its own if it completes another.
    completing = {at for one in found if len(one) > 1 for at in one.values()}
    found = [one for one in found if len(one) > 1 or one["date"] not in completing]
    return [one for place, one in enumerate(found) if one not in found[:place]]


def _is_clock(table: Table, at: int) -> bool:
    first, label = str(table.column(at).cells[0]), table.labels[at]
    if part_of_time(label) == "hour" and at and table.has_dates(at - 1):
        first = dotted_clock(first)
    return bool(CLOCK.fullmatch(first)) and (
        not label or is_time_name(label) or part_of_time(label) == "hour"
    )


def _part(table: Table, at: int, earlier: TimeColumns) -> str | None:
    if _is_clock(table, at):
        return "hour"
    part, first = part_of_time(table.labels[at]), str(table.column(at).cells[0])
    if part is None and first.lower() in MONTHS and table.is_text(at):
        return "month"
    if not table.labels[at] and len(first) == 4 and (values := table.plain_numbers(at)) is not None:
        is_second = at > 0 and not table.has_header and is_steady(table.plain_numbers(0))
        return (
            "year"
            if not is_second and are_years(values) and (np.diff(np.unique(values)) == 1).all()
            else None
        )
    return "minute" if part == "month" and {"month", "hour"} <= set(earlier) else part  # MM, then mm


def _fits(table: Table, at: int, part: str) -> bool:
    """Whether a column's cells could be the part that its name says."""
    if part == "hour" and _is_clock(table, at):
        return True
    values = table.plain_numbers(at)
    if values is None:
        cells = list(dict.fromkeys(table.texts(at)))
        return part in ("quarter", "month", "week", "period") and holds_dates(
            [f"2000 {cell}" for cell in cells]
        )
    if values.dtype.kind == "f" and part != "second":
        return False
    if part == "year":
        return bool(values.min() >= 1000 and values.max() <= 9999)
    least = 1 if part in ("quarter", "month", "period") else 0
    return bool(values.min() >= least and values.max() <= _LARGEST.get(part, 240000))


def _fits_format(table: Table, at: int) -> bool:
    cells = table.texts(at)[:1]
    return not pd.to_datetime(cells, format=table.dialect.date_format, errors="coerce", utc=True).hasnans


def _unnamed_parts(table: Table, free: Sequence[int]) -> TimeColumns:
    """With no header: a year first, then a month, a day and an hour for as long as the times repeat."""
    parts: TimeColumns = {}
    for at, part in enumerate(("year", "month", "day", "hour", "minute")):
        if at not in free or not _fits(table, at, part) or (parts and not repeats(table, parts)):
            break
        parts[part] = at
    years = table.plain_numbers(0)
    return parts if years is not None and are_years(years) else {}


def _refined(table: Table, start: TimeColumns, parts: TimeColumns) -> TimeColumns:
    """Add the finer parts, if the year or the date repeats."""
    if not repeats(table, start):
        return start
    found = dict(start)
    if "year" in start:
        chains = (("month", "day"), ("month",), ("week",), ("quarter",), ("period",), ("day",))
        found |= {part: parts[part] for part in next((one for one in chains if set(one) <= set(parts)), ())}
    if "day" in found or ("date" in start and _is_date(table, start["date"])):
        for part in _CLOCK_PARTS:
            if parts.get(part, -1) in (-1, *found.values()):
                break
            found[part] = parts[part]
    return found


def _is_date(table: Table, at: int) -> bool:
    """Whether a column has days, or longer periods, with no time of day."""
    first = table.texts(at)[0]
    if spell(first) or (table.dialect.date_format and _fits_format(table, at)):
        # A spreadsheet gives each date a midnight.
        clocks = [found[1] for found in map(spell, table.texts(at)[:100]) if found and found[1]]
        return not any(map(nanoseconds, clocks))
    if len(first) not in (5, 8) or not first.isdecimal():
        return False
    decode = decode_times if len(first) == 8 else counted_times
    return decode(np.array([int(first)]), table.labels[at]) is not None


def _looks_like_time(table: Table, at: int) -> bool:
    """Numbers under a name such as `open_time`, or in the first column, whose values are those of times."""
    is_named = is_time_name(table.labels[at]) or _part(table, at, {}) == "year"
    values = table.plain_numbers(at) if is_named or at == 0 < len(table.names) - 1 else None
    if values is None or len(values) < 2:
        return False
    is_dated = decode_times(values, table.labels[at]) is not None
    could_be = are_years(values) or unix_scale(values) is not None
    rises, falls = bool((np.diff(values) > 0).all()), bool((np.diff(values) < 0).all())
    if not is_named:
        return len(values) > 2 and (is_dated or (could_be and falls))
    is_gridded = bool(np.ptp(values) == 1) or is_steady(np.unique(values))
    return (
        is_dated
        or (could_be and (rises or falls or is_gridded))
        or is_steady(values)
        or is_steady(values[::-1])
    )


def is_steady(values: np.ndarray | None) -> bool:
    """Whether numbers rise, mostly by the same step."""
    steps = np.diff(values) if values is not None else np.array([])
    return len(steps) > 1 and bool(steps.min() > 0 and np.mean(np.isclose(steps, np.median(steps))) > 0.75)


def is_calendar(table: Table, time: TimeColumns) -> bool:
    """Whether a time is more than a count of the rows."""
    return len(time) > 1 or not _counts_rows(table.plain_numbers(time["date"]))


def _counts_rows(values: np.ndarray | None) -> bool:
    return values is not None and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def joint_codes(table: Table, positions: Iterable[int]) -> np.ndarray:
    """A number from 0 for each different combination of these columns' cells."""
    codes = np.zeros(len(table.row_numbers), np.int64)
    for at in positions:
        codes = pd.factorize(codes * len(codes) + table.codes(at))[0]
    return codes


def count_distinct(table: Table, positions: Iterable[int]) -> int:
    return int(joint_codes(table, positions).max()) + 1


def repeats(table: Table, time: TimeColumns) -> bool:
    return count_distinct(table, time.values()) < len(table.row_numbers)


def numbers_rows(table: Table, at: int) -> bool:
    """Whether a column is the row numbers that pandas, R and databases write."""
    label = table.labels[at]
    if (at > 1 and label) or not table.has_header or not _ROW_NUMBERS.fullmatch(words(label)):
        return False
    values = table.plain_numbers(at)
    if values is None or values.dtype.kind != "i":
        return False
    is_unnamed = at == 0 and words(label) in ("", "unnamed 0", "rownames")
    return is_unnamed or (len(values) > 2 and _counts_rows(values))


def restates(table: Table, at: int, times: pd.Index, *, in_part: bool) -> bool:
    """Whether a column gives the rows' times again or, with `in_part`, their month, hour or the like."""
    label = table.labels[at]
    is_named = is_time_name(label) or part_of_time(label) or fold(label).startswith("dec")
    if not isinstance(times, pd.DatetimeIndex) or (table.has_header and not is_named):
        return False
    values = table.plain_numbers(at)
    if values is None:
        return False
    years = times.year + (times.day_of_year - 1) / 365.25
    if np.abs(values - years).max() < 0.1 and np.ptp(values) > 0:
        return True
    if not table.has_header:
        return False
    if scale := unix_scale(values):
        return bool(np.abs(values / scale - times.as_unit("s").asi8).max() < 32 * 86400)
    fields = [times.year, times.quarter, times.month, times.day, times.day_of_year, times.hour, times.minute]
    fields += [times.isocalendar().week.to_numpy(int), times.day_of_week, times.day_of_week + 1]
    return in_part and any(np.array_equal(values, field) for field in fields)


def unread_time(table: Table, free: Sequence[int]) -> int | None:
    """A column of text that seems to be the time, though its spelling is not known."""
    for at in free:
        if table.has_numbers(at) and not table.is_text(at):
            continue
        cells, label = table.texts(at)[:50], words(table.labels[at])
        if re.search(r"\b(id|code|name|key)\b", label) and not is_time_name(label):
            continue
        has_years = all(re.search(r"(?<!\d)(1[6-9]|20)\d\d", cell) for cell in cells)
        is_numbered = at == 0 and all(re.search(r"\d", cell) or cell.lower() in MONTHS for cell in cells)
        if (has_years or is_numbered or is_time_name(table.labels[at])) and table.codes(at).any():
            return None if all(map(is_missing, cells)) else at
    return None


def unnamed_time(table: Table, free: Sequence[int], *, is_data_named: bool) -> TimeColumns:
    """The first column, if it rises steadily. If a column falls as times do, say that it may be one."""
    if len(table.names) > 1 and 0 in free and is_steady(table.plain_numbers(0)):
        if not table.has_header or (table.labels[0] and not is_data_named):
            note("Column 1 rises steadily, so it was read as the time. Set `time` to none if it is data.")
        found = {"date": 0}
    else:
        found = {}
    for at in free[:_MOST_SEARCHED] if not found or numbers_rows(table, 0) else ():
        values = table.plain_numbers(at)
        if values is None or len(values) < 3 or (np.diff(values) >= 0).any():
            continue
        is_dated = are_years(values) or unix_scale(values) or decode_times(values, "") is not None
        if is_dated or (at == 0 and is_steady(values[::-1])):
            note(
                f"Column {quote(table.names[at])} falls from row to row. If it is the time, the rows run "
                "backwards: name it with `time` to sort them."
            )
            break
    return found
