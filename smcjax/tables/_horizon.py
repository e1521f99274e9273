"""The times that follow those of a pandas series."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd

# Of a step: decimal years are often rounded.
_SPACING_TOLERANCE = 0.02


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
        frequency = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        if frequency is None:
            raise ValueError(
                "The dates have no frequency, and none can be inferred, so they cannot be continued. Give "
                'them one, as with series.asfreq("D") or series.to_period("M"), and filter that series.'
            )
        return pd.date_range(index[-1], periods=count + 1, freq=frequency, unit=index.unit)[1:]
    if isinstance(index, pd.PeriodIndex):
        return pd.PeriodIndex.from_ordinals(_extend(index.asi8, count, index.freq.n), freq=index.freq)
    if isinstance(index, pd.TimedeltaIndex):
        return pd.TimedeltaIndex(_extend(index.asi8, count, None).astype(index.dtype))
    numbers = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
    return pd.Index(_extend(numbers, count, getattr(index, "step", None)))


def _extend(times: np.ndarray, count: int, step: Any) -> np.ndarray:
    """`step` serves if there is only one time."""
    is_real = times.dtype.kind == "f"
    if len(times) > 1:
        step = (times[-1] - times[0]) / (len(times) - 1) if is_real else times[1] - times[0]
    if step is None:
        raise ValueError("One time gives no spacing to continue. Pass the index of the whole series.")
    gaps = np.diff(times)
    if (np.abs(gaps - step) > is_real * _SPACING_TOLERANCE * step).any():
        raise ValueError(
            f"The times are not evenly spaced: their gaps run from {gaps.min():g} to {gaps.max():g}, so they "
            "cannot be continued. Reindex the series, with NaN where it has no value, and filter that."
        )
    return times[-1] + step * np.arange(1, count + 1)
