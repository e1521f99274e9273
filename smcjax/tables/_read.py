"""The table reader: choose the columns and the time, and put the rows in order."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from smcjax.tables import _times
from smcjax.tables._cells import fold, note, quote
from smcjax.tables._table import Dialect, Table

_TIME_NAMES = (
    *("datetime", "date time", "timestamp", "date", "time", "t", "step", "period", "index"),
    *("second", "seconds", "minute", "hour", "day", "week", "month", "quarter", "year"),
)


def read(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    time: str | None = None,
    fill_gaps: bool = False,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    date_format: str | None = None,
    missing: str | Sequence[str] = (),
    blank_rows: str | None = None,
) -> pd.DataFrame:
    """Read a time series from a text (CSV), .xlsx or .npy table.

    The options from `separator` on settle what a file leaves in doubt; None has the reader find out. An
    ambiguous file raises a ValueError that names the row, the column and the option. A choice that could be
    wrong, and uneven times, give a warning.

    Args:
        path: The file.
        columns: Names in any case, numbers from 1, or ranges `"first:last"`. None is every column of numbers.
        time: The time column, or `"none"`. None looks for one. With no such column, steps count from 0.
        fill_gaps: Add a missing row for each time that was left out.
        separator: `"comma"`, `"semicolon"`, `"tab"`, `"space"`, `"bar"` or `"none"`.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The text's encoding, such as `"cp1252"`. A byte order mark overrides it.
        header: The header's row number from 1, or 0 for none.
        sheet: The name of a workbook's sheet.
        date_format: The dates' format, as for `strptime`.
        missing: More marks for missing values, besides the usual ones.
        blank_rows: Whether to `"skip"` blank rows or take them as `"missing"`.

    Returns:
        A DataFrame of floats, with NaN where missing, indexed and sorted by time.
    """
    wanted = [columns] if isinstance(columns, str) else [str(name) for name in columns or ()]
    marks = [missing] if isinstance(missing, str) else missing
    dialect = Dialect(separator, decimal, encoding, header, sheet, date_format, marks, blank_rows)
    with naming(path):
        table = Table(Path(path), dialect, wanted)
        chosen = [at for name in wanted for at in table.find(name)]
        time_at = find_time(table, time, chosen)
        frame = build_frame(table, chosen or other_columns(table, [time_at]), time_at)
        frame = _times.fill_gaps(frame) if fill_gaps else frame
    if uneven := _times.unevenness(frame.index):
        note(f"{uneven} Set `fill_gaps` to add the rows that are left out.")
    return frame


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Begin each error with the file's name."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def find_time(table: Table, time: str | None, observed: Sequence[int]) -> int | None:
    """The time column: the one named, else one of dates, with a name for time, or that counts the rows."""
    if time is not None:
        if fold(time) == "none":
            return None
        first, *rest = table.find(time)
        if rest:
            raise ValueError(f"`time` must name one column, but {quote(time)} names several.")
        return first
    free = [at for at in range(len(table.names)) if at not in observed and table.has_values(at)]
    # A unit may follow the name, as in "time (s)".
    stems = {at: fold(table.labels[at].replace("[", "(").partition("(")[0]) for at in free}
    found = [at for at in free if table.has_dates(at)]
    found += [at for name in _TIME_NAMES for at in free if stems[at] == name and at not in found]
    if len(found) > 1:
        distinct = [at for at in found if len(set(table.column(at).cells)) == len(table.row_numbers)]
        if not distinct:
            names = " and ".join(quote(table.names[at]) for at in found)
            note(f"Each of {names} repeats, so the rows were taken in their order, one step apart.")
        return next(iter(distinct), None)
    if len(table.names) == 1:
        return found[0] if found and _counts_up(table) else None
    if not found and free[:1] == [0] and _counts_up(table):
        if not table.has_header or (table.labels[0] and not observed):
            note("Column 1 rises steadily, so it was read as the time. Set `time` to none if it is data.")
        return 0
    return next(iter(found), None)


def _counts_up(table: Table) -> bool:
    try:
        values = table.numbers(0)
    except ValueError:
        return False
    steps = np.diff(values)
    return len(steps) > 1 and steps.min() > 0 and np.mean(np.isclose(steps, np.median(steps))) > 0.75


def other_columns(table: Table, taken: Sequence[int | None]) -> list[int]:
    """The columns of numbers that have no other use."""
    others = [at for at in range(len(table.names)) if at not in taken and table.has_numbers(at)]
    if not others:
        raise ValueError(
            "It has no column of numbers to observe, besides times and inputs. Check the export, or name the "
            "column with `columns`."
        )
    return others


def build_frame(table: Table, positions: Sequence[int], time_at: int | None) -> pd.DataFrame:
    """The columns at these positions, in order of time. With no time column the steps count from 0."""
    if table.blank_rows and time_at is None:
        raise ValueError(
            f"Row {table.blank_rows[0]} is empty, and with no time column it could be a missing step or only "
            "spacing. Set `blank_rows` to missing or to skip."
        )
    values = np.column_stack([table.numbers(at) for at in positions])
    names = [table.names[at] for at in positions]
    if time_at is None:
        return pd.DataFrame(values, index=pd.RangeIndex(len(values), name="step"), columns=names)
    times = table.times(time_at)
    return pd.DataFrame(values, index=times, columns=names).iloc[
        _times.time_order(times, table.column(time_at))
    ]
