"""The times that follow those of a pandas series, and its seasons."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

from smcjax.tables._spacing import find_spacing

_MEAN_YEAR = {52: 365.25 / 7, 365: 365.25}


@dataclasses.dataclass(frozen=True, eq=False)
class Labels:
    """Of a forecast's rows and entries. They are part of its structure, so they are compared by value."""

    times: pd.Index
    columns: tuple[str, ...]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self._form == other._form and self.times.equals(other.times)

    def __hash__(self) -> int:
        return hash(self._form)

    @property
    def _form(self) -> tuple[Any, ...]:
        return self.columns, self.times.name, str(self.times.dtype), len(self.times)


def continue_labels(after: Any, count: int) -> Labels:
    """The next times after a series, a frame, a dict of those or an index; and the frame's column names."""
    found = next(iter(jax.tree.leaves(after)), None) if isinstance(after, dict | tuple) else after
    if not isinstance(found, pd.Series | pd.DataFrame | pd.Index):
        raise TypeError(
            f"after must be the pandas series or frame that was filtered, or its index, not "
            f"{type(found).__name__}. For an array of times, pass pandas.Index(times)."
        )
    columns = tuple(map(str, after.columns)) if isinstance(after, pd.DataFrame) else ()
    # A column of dates is no series of observations, so it stands for itself.
    is_times = isinstance(found, pd.Index) or (found.ndim == 1 and found.dtype.kind == "M")
    index = pd.Index(found) if is_times else found.index
    return Labels(_following(index, count).rename(index.name), columns * (len(set(columns)) == len(columns)))


def seasonal_periods(index: pd.Index) -> tuple[int, ...]:
    """The calendar's seasons in rows, the likeliest first. Years, counts and uneven times have none."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if (
        index.dtype.kind not in "Mf"
        or len(index) < 2
        or not (index.is_monotonic_increasing and index.is_unique)
    ):
        return ()
    spacing = find_spacing(index)
    if len(spacing.odd):
        return ()
    if spacing.unit == "year":
        return (7, 365) if spacing.step < 1 / 360 else (round(1 / spacing.step),)
    # In days: a day and a week for short steps, and else a week and a year, which is 52 weeks.
    days = (1, 7) if spacing.step < 1 else (7, 365) if spacing.step == 1 else (364,) * (spacing.step % 7 == 0)
    cycles = {"month": (12,), "weekday": (5,), "day": days}.get(spacing.unit, ())
    step = spacing.step * spacing.steps.mean()
    periods = [cycle / step for cycle in cycles]
    return tuple(round(rows) for rows in periods if rows > 1.5 and abs(rows / round(rows) - 1) < 0.005)


def seasons_held_twice(index: pd.Index) -> tuple[float, ...]:
    """The calendar's seasons that the index holds twice, with a year of days or weeks at its mean length."""
    return tuple(
        _MEAN_YEAR.get(period, period) for period in seasonal_periods(index) if 2 * period <= len(index)
    )


def _following(index: pd.Index, count: int) -> pd.Index:
    if index.inferred_type in ("date", "datetime"):
        index = pd.DatetimeIndex(index)
    has_times = isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)
    if not has_times and index.dtype.kind not in "iuf":
        raise TypeError(
            f"The index holds {index.inferred_type} labels, which cannot be continued. Make them dates, with "
            "pandas.to_datetime, or numbers."
        )
    if not len(index) or not index.is_monotonic_increasing or not index.is_unique:
        raise ValueError(
            "To be continued, the index needs times that increase, with none missing or repeated."
        )
    if isinstance(index, pd.DatetimeIndex):
        return _following_dates(index, count)
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(_extend(index.asi8, count, index.freq.n), freq=index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return pd.TimedeltaIndex(_extend(index.asi8, count, None).astype(index.dtype))
    numbers = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
    return pd.Index(_extend(numbers, count, getattr(index, "step", None)))


def _following_dates(index: pd.DatetimeIndex, count: int) -> pd.Index:
    spacing = find_spacing(index) if index.freq is None and len(index) > 1 else None
    is_even = spacing is not None and not len(spacing.odd)
    frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
    # pandas knows more frequencies, but may take a few months or trading days for steps of one length.
    if spacing and is_even and (frequency is None or spacing.unit != "day"):
        step = spacing.step * spacing.steps.mean()
        return spacing.after(index[-1], step * np.arange(1, count + 1)).astype(index.dtype)
    if frequency is None:
        raise ValueError(
            "The dates have no frequency, and none can be inferred, so they cannot be continued. Give "
            'them one, as with series.asfreq("D") or series.to_period("M"), and filter that series.'
        )
    return pd.date_range(index[-1], periods=count + 1, freq=frequency, unit=index.unit)[1:]


def _extend(times: np.ndarray, count: int, step: Any) -> np.ndarray:
    """`step` serves if there is only one time."""
    is_real = times.dtype.kind == "f"
    if len(times) > 1:
        step = (times[-1] - times[0]) / (len(times) - 1) if is_real else round(np.median(np.diff(times)))
    if step is None:
        raise ValueError("One time gives no spacing to continue. Pass the index of the whole series.")
    gaps = np.diff(times)
    if len(gaps) and len(find_spacing(pd.Index(times)).odd):
        raise ValueError(
            f"The times are not evenly spaced: their gaps run from {gaps.min():g} to {gaps.max():g}, so they "
            "cannot be continued. Reindex the series, with NaN where it has no value, and filter that."
        )
    return times[-1] + step * np.arange(1, count + 1)
