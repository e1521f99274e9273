"""The table reader."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from smcjax.tables import _times
from smcjax.tables._cells import note
from smcjax.tables._files import STANDARD_INPUT
from smcjax.tables._selection import Selection
from smcjax.tables._table import Dialect, Table
from smcjax.tables._wide import stack_times


def read(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    time: str | Sequence[str] | None = None,
    series: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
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
    """Read a time series from a text (CSV), .xlsx, Parquet or .npy table, compressed or not.

    The options from `separator` on settle what a file leaves in doubt; None has the reader find out. An
    ambiguous file raises a ValueError that names the row, the column and the option. A choice that could be
    wrong, and uneven times, give a warning.

    Args:
        path: The file, or `"-"` for standard input.
        columns: Names in any case, numbers from 1, or ranges `"first:last"`. None is every column of numbers.
        time: The time column, several that give the time together, or `"none"`. None looks for them. With
            no such column, steps count from 0.
        series: Which series of a long or wide table to take, by name or code. None or `"all"` is all of them.
        by: The columns that name each row's series, or `"none"` to take the table as it stands. None looks
            for them.
        fill_gaps: Add a missing row for each time that was left out.
        separator: `"comma"`, `"semicolon"`, `"tab"`, `"space"`, `"bar"` or `"none"`.
        decimal: The decimal mark, `"."` or `","`.
        encoding: The text's encoding, such as `"cp1252"`. A byte order mark overrides it.
        header: The header's row number from 1, or 0 for none.
        sheet: The name of a workbook's sheet, or of a file in an archive.
        date_format: The dates' format, as for `strptime`.
        missing: More marks for missing values, besides the usual ones.
        blank_rows: Whether to `"skip"` blank rows or take them as `"missing"`.

    Returns:
        A DataFrame of floats, with NaN where missing, indexed and sorted by time. A long or wide table
        gives a column for each series.
    """
    wanted, times, picked, keys = map(_listed, (columns, time, series, by))
    dialect = Dialect(separator, decimal, encoding, header, sheet, date_format, _listed(missing), blank_rows)
    with naming(path):
        table = stack_times(Table(Path(path), dialect, wanted), wanted, times, picked, keys)
        chosen = Selection(table, wanted, times, picked, keys, keeps_labels=True)
        frame, _ = chosen.frames()
        frame = _times.fill_gaps(frame, chosen.place_of) if fill_gaps else frame
    if uneven := _times.unevenness(frame.index):
        note(f"{uneven} Set `fill_gaps` to add the rows that are left out.")
    return frame


def _listed(names: str | Sequence[str] | None) -> list[str]:
    if names is None:
        return []
    return [str(names)] if isinstance(names, str | int | float) else [str(name) for name in names]


@contextlib.contextmanager
def naming(path: str | os.PathLike[str]) -> Iterator[None]:
    """Begin each error with the file's name."""
    try:
        yield
    except ValueError as error:
        name = "Standard input" if Path(path) == STANDARD_INPUT else path
        raise ValueError(f"{name}: {error}") from None
