"""What to take from a table: its time, its series and its observed columns."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from smcjax.tables import _series, _time_columns, _times
from smcjax.tables._cells import fold, listing, note
from smcjax.tables._dates import finest_rows
from smcjax.tables._files import check_size
from smcjax.tables._names import words
from smcjax.tables._numbers import note_sentinel
from smcjax.tables._roles import find_roles
from smcjax.tables._table import Table
from smcjax.tables._timeline import read_times, written_times


class Selection:
    """The options of `read`, resolved. `table` keeps only the rows of the chosen series.

    `located` are columns to observe if `columns` names none, and `covariates` those that are inputs. With
    `keeps_labels`, a plain table keeps columns such as a station's number, or the month beside a date.
    `wants_dates` is that of `read_times`.
    """

    def __init__(
        self,
        table: Table,
        columns: Sequence[str],
        time: Sequence[str],
        series: Sequence[str],
        by: Sequence[str],
        located: Sequence[int] = (),
        covariates: Sequence[int] = (),
        *,
        keeps_labels: bool = False,
        wants_dates: bool = False,
    ) -> None:
        self.table, self.covariates, self._wants_dates = table, list(covariates), wants_dates
        takes_all = [fold(name) for name in series] == ["all"]
        # A series may be asked for as a column, and a column as a series.
        strangers = [name for name in columns if not table.has(name)]
        named = [at for name in columns if table.has(name) for at in table.find(name)]
        self.observed = named or list(located)
        self.time, self.keys = find_roles(table, time, by, self.observed, covariates)
        wanted = [*([] if takes_all else series), *strangers]
        self._codes, self.series_names = _series.name_series(table, self.keys)
        all_names = self.series_names
        if self.keys:
            self._pick(wanted)
        else:
            self._take_as_columns(wanted)
        self.names_series = takes_all or bool(wanted)
        self.names_columns = bool(self.observed) or (takes_all and not self.keys)
        if self.time and (rows := finest_rows(written_times(self.table, self.time))) is not None:
            self._keep(rows)
        may_join = bool(self.keys and self.time) and not (by or self.names_series or table.is_stacked)
        if may_join and self._are_spells():
            self._join_series()
        self.observed = self.observed or self._other_columns(
            keeps_labels and not self.keys and len(self.time) < 2
        )
        if may_join:
            self._join_parts_of_time()
        if self.keys:
            _series.note_spellings(all_names)

    @property
    def is_panel(self) -> bool:
        return bool(self.keys)

    def _free(self, *taken: int) -> list[int]:
        return sorted(set(range(len(self.table.names))) - {*self.observed, *taken})

    def _pick(self, wanted: Sequence[str]) -> None:
        if wanted:
            described = [
                at for at in self._free(*self.time.values()) if at in self.keys or self.table.is_text(at)
            ]
            picked = _series.pick_series(self.table, described, self._codes, self.series_names, wanted)
            self._keep(np.flatnonzero(np.isin(self._codes, picked)), picked)

    def _keep(self, rows: np.ndarray, order: Sequence[int] | None = None) -> None:
        """Keep these rows, and number anew the series that are left."""
        order = np.unique(self._codes[rows]).tolist() if order is None else order
        self.table = self.table.take(rows)
        self._codes = pd.Index(order).get_indexer(self._codes[rows])
        self.series_names = [self.series_names[at] for at in order]

    def _are_spells(self) -> bool:
        times = self._row_times
        return times.is_unique and _series.follow_one_another(self._codes[times.argsort()])

    def _join_series(self) -> None:
        self.keys = []
        self._codes, self.series_names = _series.name_series(self.table, [])

    def _join_parts_of_time(self) -> None:
        """Labels such as seasons tell apart the rows of a year, yet name no series."""
        parts = [at for at in self.keys if _series.names_parts_of_time(self.table, at)]
        if not parts:
            return
        found = f"{self.table.column(parts[0]).place(0)}, which seems a part of the time but has no date"
        if self.keys == parts and self._row_times.is_monotonic_increasing:
            note(f"{found}, so each row was taken as one step. For a series of each, name it with `by`.")
            self._join_series()
            self.time = {}
            del self._row_times
        else:
            note(
                f"{found}, so each part became a series. For one series, keep only its rows, in order of "
                "time, and set `time` to none."
            )

    def place_of(self, time: Any) -> str:
        """The row and the cell that give a time."""
        return written_times(self.table, self.time).place(int((self._row_times == time).argmax()))

    def _take_as_columns(self, wanted: Sequence[str]) -> None:
        """In a table of one series, a name is a column's, or else the series' own."""
        table = self.table
        constant = [at for at in self._free() if wanted and not table.codes(at).any()]
        own = {fold(table.texts(at)[0]) for at in constant}
        self.observed += [
            at for name in wanted if table.has(name) or fold(name) not in own for at in table.find(name)
        ]

    def _other_columns(self, keeps_labels: bool) -> list[int]:
        """The columns of numbers that have no other use."""
        table = self.table
        if table.is_stacked:
            return [len(table.names) - 1]
        free = self._free(*self.time.values(), *self.keys, *self.covariates)
        others = [at for at in free if table.has_numbers(at)]
        # Statistical offices put codes, multipliers and the like beside the one value.
        for name in ("obs value", "value") if self.keys else ("obs value",):
            if values := [at for at in others if words(table.labels[at]) == name]:
                return values[:1]
        times = self._row_times

        def is_label(at: int) -> bool:
            if self.keys and table.is_text(at):
                return True
            return _series.is_key_name(table.labels[at]) and bool(self.keys or not table.codes(at).any())

        data = [
            at
            for at in others
            if not ((self.time or self.keys) and _time_columns.numbers_rows(table, at))
            and not _time_columns.restates(table, at, times, in_part=not keeps_labels)
            and (keeps_labels or not is_label(at))
        ]
        shares = [at for at in data if not self.keys and table.is_percentage(at)]
        if shares and len(shares) < len(data):
            names = listing([table.names[at] for at in shares])
            note(f"These columns of percentages were left out: {names}. Name any that you want in `columns`.")
            data = [at for at in data if at not in shares]
        # A lone column is data whatever it looks like, unless it is where row numbers go.
        data = data or [at for at in others[-1:] if at or table.labels[at]]
        if not data:
            raise ValueError(
                "It has no column of numbers to observe, besides times and inputs. Check the export, or name "
                "the column with `columns`."
            )
        return data

    @functools.cached_property
    def _row_times(self) -> pd.Index:
        if self.time:
            return read_times(self.table, self.time, self._wants_dates)
        if self.table.blank_rows:
            raise ValueError(
                f"Row {self.table.blank_rows[0]} is empty, and with no time column it could be a missing "
                "step or only spacing. Set `blank_rows` to missing or to skip."
            )
        return pd.Index(pd.Series(self._codes).groupby(self._codes).cumcount(), name="step")

    def frames(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The observations, by series and observed column, and the covariates by their positions."""
        table = self.table
        values = np.column_stack([table.numbers(at) for at in self.observed])
        for at, column in zip(self.observed, values.T, strict=True):
            note_sentinel(table.column(at), column)
        times = self._row_times
        if self.time:
            written = written_times(table, self.time)
            _times.check_distinct(times, written, self._codes)
            if len(self.series_names) == 1 and not table.is_stacked:
                _times.note_disorder(times, written)
        rows, index = pd.factorize(times, sort=True)
        index = index.rename(times.name) if self.time else pd.RangeIndex(len(index), name="step")
        check_size(num_cells=len(index) * len(self.series_names) * len(self.observed))
        spread = np.full((len(index), len(self.series_names), len(self.observed)), np.nan)
        spread[rows, self._codes] = values
        frame = pd.DataFrame(spread.reshape(len(index), -1), index, self._column_names())
        inputs = pd.DataFrame({at: self._covariate(at, rows) for at in self.covariates}, index)
        if self.keys or table.is_stacked:
            frame = _trimmed(frame)
        return frame, inputs.loc[frame.index]

    def _column_names(self) -> list[str]:
        names = [self.table.names[at] for at in self.observed]
        if not self.keys or (len(self.series_names) == 1 < len(names)):
            return names
        if len(names) == 1:
            return self.series_names
        return [series + _series.JOINT + name for series in self.series_names for name in names]

    def _covariate(self, at: int, rows: np.ndarray) -> np.ndarray:
        column, values = self.table.column(at), self.table.numbers(at)
        for row in np.flatnonzero(np.isnan(values)).tolist():
            raise ValueError(f"{column.place(row)}, but an input cannot be missing. Fill it in.")
        shared = values[np.unique(rows, return_index=True)[1]]
        for row in np.flatnonzero(shared[rows] != values).tolist():
            raise ValueError(
                f"{column.place(row)}, but another series has a different input at that time. Choose one "
                "series with `series`."
            )
        return shared


def _trimmed(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the series that have no value, and the times before the first value and after the last."""
    present = frame.notna().to_numpy()
    empty = list(frame.columns[~present.any(axis=0)])
    if not present.any():
        raise ValueError(f"It has no values for {listing(empty)}. Choose another with `series` or `columns`.")
    if empty:
        note(f"These series have no values, and were left out: {listing(empty)}.")
    rows = np.flatnonzero(present.any(axis=1))
    return frame.iloc[rows[0] : rows[-1] + 1, present.any(axis=0)]
