"""From a column of text to dates."""

import re

import numpy as np
import pandas as pd

from smcjax.tables._cells import CLOCK, DATE
from smcjax.tables._numbers import Column

_COMPACT = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})")
_MONTH_YEAR = re.compile(r"(\d\d?)[-/](\d{4})$")
_QUARTER = re.compile(r"(\d{4})[- ]?q([1-4])$", re.IGNORECASE)
_FORMAT_HELP = "Set `date_format`, such as %d/%m/%Y or %m/%d/%y."


def holds_dates(cells: list[str]) -> bool:
    """Whether most of the first cells are dates."""
    return 2 * sum(bool(DATE.fullmatch(cell)) for cell in cells[:20]) > len(cells[:20])


def parse_dates(column: Column, date_format: str | None) -> pd.Index | None:
    """Dates, or seconds for times of day; None if the column holds neither. Zones become UTC."""
    cells = list(column.cells)
    if date_format is not None:
        return _checked(column, _convert(cells, date_format), f"does not fit `date_format` {date_format}.")
    if CLOCK.fullmatch(cells[0]):
        return _seconds(column)
    if all(map(_COMPACT.fullmatch, cells)):
        dates = _convert(cells, "%Y%m%d")
        return None if dates.hasnans else dates
    if not holds_dates(cells):
        return None
    for at, cell in enumerate(cells):
        if not DATE.fullmatch(cell):
            raise ValueError(f"{column.place(at)}, which is not a date like the others. Mend or delete it.")
        if not re.search(r"\d{4}", cell.partition(":")[0]):
            raise ValueError(f"{column.place(at)}, whose year has two digits. {_FORMAT_HELP}")
    cells = [_MONTH_YEAR.sub(r"\2-\1", cell) if _MONTH_YEAR.match(cell) else cell for cell in cells]
    cells = [_QUARTER.sub(lambda found: f"{found[1]}-{3 * int(found[2]) - 2}", cell) for cell in cells]
    day_first, month_first = (
        [_YEAR_LAST.sub(order, cell) for cell in cells] for order in (r"\3-\2-\1", r"\3-\1-\2")
    )
    dates = _convert_year_first(day_first)
    if day_first != month_first:
        other = _convert_year_first(month_first)
        if not dates.hasnans and not other.hasnans and not dates.equals(other):
            at = int((dates != other).argmax())
            raise ValueError(
                f"{column.place(at)}, where the day or the month could come first. {_FORMAT_HELP}"
            )
        dates = min(dates, other, key=lambda reading: np.count_nonzero(reading.isna()))
    return _checked(column, dates, f"is no date in the form of the others. {_FORMAT_HELP}")


def _convert(cells: list[str], date_format: str) -> pd.DatetimeIndex:
    dates = pd.DatetimeIndex(pd.to_datetime(cells, format=date_format, errors="coerce", utc=True))
    has_zone = "%z" in date_format or re.search(r":.*([-+]\d|z|utc)", cells[0], re.IGNORECASE)
    return dates if has_zone else dates.tz_localize(None)


def _convert_year_first(cells: list[str]) -> pd.DatetimeIndex:
    # The general parser swaps a day and a month that do not fit, so it sees only month names and AM or PM.
    if not any(re.search(r"[a-z]{2}", cell, re.IGNORECASE) for cell in cells):
        return _convert(cells, "ISO8601")
    months = [re.match(r"\d{4}[-/.](\d+)", cell) for cell in cells]
    valid = ["" if month and int(month[1]) > 12 else cell for cell, month in zip(cells, months, strict=True)]
    return _convert(valid, "mixed")


def _checked(column: Column, dates: pd.DatetimeIndex, fault: str) -> pd.DatetimeIndex:
    if dates.hasnans:
        raise ValueError(f"{column.place(int(dates.isna().argmax()))}, which {fault}")
    return dates


def _seconds(column: Column) -> pd.Index:
    seconds: list[float] = []
    for at, cell in enumerate(column.cells):
        found = CLOCK.fullmatch(cell)
        if not found:
            raise ValueError(f"{column.place(at)}, which is not a time like the others. Mend or delete it.")
        seconds.append(3600 * int(found[1]) + 60 * int(found[2]) + float(found[3] or 0))
        if at and seconds[-1] < seconds[-2]:
            raise ValueError(
                f"{column.place(at)}, which is earlier than the row above. Add the date to each time, "
                "or set `time` to none to keep the rows in their order."
            )
    return pd.Index(seconds)
