"""The order of times, and the gaps between them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from smcjax.tables import _files
from smcjax.tables._cells import note, quote
from smcjax.tables._numbers import Column
from smcjax.tables._spacing import find_spacing

# A gap this many times as long as the rest of the table is more likely a typing error than a pause.
_STRAY_GAP = 10


def check_distinct(times: pd.Index, column: Column, series: np.ndarray) -> None:
    """Raise if a time is missing, or comes twice in one series. `series` has each row's number of one."""
    if times.hasnans:
        raise ValueError(
            f"{column.place(int(times.isna().argmax()))}, but every row needs a time. Fill it in."
        )
    for at in np.flatnonzero(pd.MultiIndex.from_arrays([series, times]).duplicated()).tolist():
        earlier = column.row_numbers[int(((times == times[at]) & (series == series[at])).argmax())]
        raise ValueError(
            f"{column.place(at)}, the same time as row {earlier}. If the rows belong to several series, name "
            "the columns that tell them apart with `by`. If more columns give the time, name them all with "
            "`time`. If each row is one step of one series, set `time` to none."
        )


def note_disorder(times: pd.Index, column: Column) -> None:
    if not times.is_monotonic_increasing:
        place = column.place(int((times[1:] < times[:-1]).argmax()) + 1)
        note(
            f"{place}, earlier than the row above, so the rows were sorted. Set `time` to none to keep them."
        )


def unevenness(times: pd.Index) -> str | None:
    """A sentence on the first gap that is not the usual one, if there is one."""
    if len(times) < 3:
        return None
    spacing = find_spacing(times)
    steps, odd = spacing.steps, spacing.odd
    if not len(odd):
        return None
    return (
        f"The times in {quote(str(times.name))} are uneven at {len(odd)} of {len(steps)} gaps: from "
        f"{label_of(times, odd[0])} to {label_of(times, odd[0] + 1)} is {steps[odd[0]]:.3g} times the usual."
    )


def fill_gaps(frame: pd.DataFrame, place_of: Callable[[Any], str]) -> pd.DataFrame:
    """The frame with a row of missing values for each time left out. `place_of` names a time's row."""
    times = frame.index
    if len(times) < 3:
        return frame
    spacing = find_spacing(times, trading_days=False)
    shortest = 1 if spacing.unit == "year" else spacing.steps.min()
    steps = spacing.steps / shortest
    whole = np.maximum(np.round(steps), 1)
    for at in np.flatnonzero(np.abs(steps - whole) > spacing.tolerance * np.minimum(whole, 10)).tolist():
        raise ValueError(
            f"The gap from {label_of(times, at)} to {label_of(times, at + 1)} is {steps[at]:.3g} times the "
            "shortest, so `fill_gaps` cannot make the times even. Give the gaps to the model as inputs."
        )
    _check_longest_gap(whole, frame, place_of)
    positions = np.concatenate([[0], np.cumsum(whole)]).astype(int)
    count = positions[-1] + 1
    if count == len(times):
        return frame
    step = round(shortest * spacing.step) if times.dtype.kind in "iu" else shortest * spacing.step
    added = [spacing.after(times[at], step * np.arange(1, whole[at])) for at in np.flatnonzero(whole > 1)]
    filled = times.append([more.astype(times.dtype) for more in added]).sort_values()
    return frame.set_axis(positions).reindex(range(count)).set_axis(filled.rename(times.name))


def _check_longest_gap(steps: np.ndarray, frame: pd.DataFrame, place_of: Callable[[Any], str]) -> None:
    """Name the row beside it, if there is no room to fill the gaps or if that row lies far off alone."""
    longest, total = int(steps.argmax()), steps.sum()
    stray = longest if 2 * longest < len(steps) - 1 else longest + 1  # on the side with fewer rows
    is_too_long = total > _files.MAX_ROWS or total * frame.shape[1] > _files.MAX_CELLS
    is_alone = stray in (0, len(steps)) and steps[longest] > _STRAY_GAP * (total - steps[longest])
    if not (is_too_long or is_alone):
        return
    found = f"{place_of(frame.index[stray])}, across a gap of {steps[longest]:,.0f} steps"
    if is_too_long:
        raise ValueError(
            f"{found}, so `fill_gaps` would make {total + 1:,.0f} rows, which is over the limit. Correct "
            "that time if it is mistyped, or else give the gaps to the model as inputs."
        )
    note(f"{found}, which `fill_gaps` filled. Correct that time if it is mistyped.")


def label_of(times: pd.Index, at: int) -> str:
    return str(times[at]).removesuffix(" 00:00:00")
