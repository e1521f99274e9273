"""The order and the spacing of times."""

from typing import Any

import numpy as np
import pandas as pd

from smcjax.tables._cells import note, quote
from smcjax.tables._files import check_size
from smcjax.tables._numbers import Column

# Times rounded to a few digits, such as months as fractions of a year, still count as even.
_TOLERANCE = 0.02


def time_order(times: pd.Index, column: Column) -> np.ndarray:
    """The positions that sort the rows. Raises if a time is missing or repeated."""
    if times.hasnans:
        place = column.place(int(times.isna().argmax()))
        raise ValueError(f"{place}, but every row needs a time. Fill it in, or delete the row.")
    if times.has_duplicates:
        at = int(times.duplicated().argmax())
        earlier = column.row_numbers[int((times == times[at]).argmax())]
        raise ValueError(
            f"{column.place(at)}, the same time as row {earlier}. Keep one row for each time, name another "
            "column with `time`, or set `time` to none to take the rows as they come."
        )
    if not times.is_monotonic_increasing:
        place = column.place(int((times[1:] < times[:-1]).argmax()) + 1)
        note(
            f"{place}, earlier than the row above, so the rows were sorted. Set `time` to none to keep them."
        )
    return np.asarray(times.argsort())


def gaps(times: pd.Index) -> np.ndarray:
    """The time since the row before, in days for dates. The first row gets the usual gap."""
    differences: Any = times[1:] - times[:-1]
    later = np.asarray(differences / pd.Timedelta(days=1) if _are_dates(times) else differences, dtype=float)
    return np.concatenate([[np.median(later) if len(later) else 1.0], later])


def unevenness(times: pd.Index) -> str | None:
    """A sentence on the first gap that is not the usual one, if there is one."""
    steps = _steps(times)
    odd = np.flatnonzero(np.abs(steps - 1) > _TOLERANCE)
    if not len(odd):
        return None
    return (
        f"The times in {quote(str(times.name))} are uneven at {len(odd)} of {len(steps)} gaps: from "
        f"{label_of(times, odd[0])} to {label_of(times, odd[0] + 1)} is {steps[odd[0]]:.3g} times the usual."
    )


def fill_gaps(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a row of missing values for each time that was left out."""
    times = frame.index
    steps = _steps(times, shortest=True)
    whole = np.round(steps)
    for at in np.flatnonzero(np.abs(steps - whole) > _TOLERANCE * np.minimum(whole, 10)).tolist():
        raise ValueError(
            f"The gap from {label_of(times, at)} to {label_of(times, at + 1)} is {steps[at]:.3g} times the "
            "shortest, so `fill_gaps` cannot make the times even. Give the gaps to the model as inputs."
        )
    check_size(num_rows=whole.sum(), num_cells=whole.sum() * frame.shape[1])
    positions = np.concatenate([[0], np.cumsum(whole)]).astype(int)
    count = positions[-1] + 1
    if count == len(times):
        return frame
    months = _months(times)
    if months is not None:
        offset = pd.offsets.MonthEnd if pd.DatetimeIndex(times).is_month_end.all() else _month_offset
        stride = int(np.diff(months).min())
        filled = pd.Index([times[0] + offset(stride * step) for step in range(count)])
    else:
        before = np.searchsorted(positions, np.arange(count), side="right") - 1
        filled = times[before] + (np.arange(count) - positions[before]) * (times[1:] - times[:-1]).min()
    return frame.set_axis(positions).reindex(range(count)).set_axis(filled.rename(times.name))


def _month_offset(count: int) -> pd.DateOffset:
    return pd.DateOffset(months=count)


def _are_dates(times: pd.Index) -> bool:
    return isinstance(times, pd.DatetimeIndex)


def _months(times: pd.Index) -> np.ndarray | None:
    """Month numbers, if the dates step by calendar months."""
    if not isinstance(times, pd.DatetimeIndex) or not (times.day.nunique() == 1 or times.is_month_end.all()):
        return None
    months = np.asarray(12 * times.year + times.month)
    return months if (np.diff(months) > 0).all() else None


def _steps(times: pd.Index, *, shortest: bool = False) -> np.ndarray:
    """Each gap over the usual one, or over the shortest."""
    months = _months(times)
    lengths = gaps(times)[1:] if months is None else np.diff(months)
    if not len(lengths):
        return lengths
    return lengths / (lengths.min() if shortest else np.quantile(lengths, 0.5, method="lower"))


def label_of(times: pd.Index, at: int) -> str:
    return str(times[at]).removesuffix(" 00:00:00")
