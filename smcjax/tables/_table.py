"""A file's columns by name, parsed only when they are asked for."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smcjax._numerics._checks import suggest
from smcjax.tables import _files
from smcjax.tables._cells import Row, fold, is_number, is_value, quote
from smcjax.tables._dates import holds_dates, parse_dates
from smcjax.tables._header import find_layout
from smcjax.tables._numbers import Column, check_finite, parse_numbers, proven_marks
from smcjax.tables._split import split

_EVIDENCE_CELLS = 200_000


@dataclasses.dataclass(frozen=True)
class Dialect:
    """How a file is written. None means that the reader finds out. `read` describes each field."""

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | None = None
    date_format: str | None = None
    missing: Sequence[str] = ()
    blank_rows: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"`decimal` must be '.' or ',', but it is {self.decimal!r}.")
        if self.blank_rows not in (None, "skip", "missing"):
            raise ValueError(f"`blank_rows` must be skip or missing, but it is {self.blank_rows!r}.")
        if self.header is not None and self.header < 0:
            raise ValueError(f"`header` must be a row number from 1, or 0 for none, but it is {self.header}.")


class Table:
    """`labels` are the header's cells, empty where it has none. `names` has a column's number there."""

    def __init__(self, path: Path, dialect: Dialect, wanted: Sequence[str] = ()) -> None:
        self.dialect = dialect
        self.separator: str | None = None
        self.blank_rows: list[int] = []
        self.row_numbers: Sequence[int]
        self._columns: Sequence[Any]
        content = _files.read_bytes(path)
        if content.startswith(b"\x93NUMPY"):
            labels, arrays = _files.array_columns(content)
            self._columns = [
                array.astype(str).tolist() if array.dtype.kind in "MU" else array for array in arrays
            ]
            self.row_numbers = range(1, len(arrays[0]) + 1)
        else:
            if content.startswith(b"PK\x03\x04"):
                rows = _files.workbook_rows(content, dialect.sheet)
            else:
                text = _files.decode(content, dialect.encoding)
                rows, self.separator = split(text, dialect.separator, dialect.decimal)
            labels = self._lay_out(rows, wanted)
        self.has_header = labels is not None
        self.labels = labels or [""] * len(self._columns)
        self.names = [label or str(at) for at, label in enumerate(self.labels, 1)]

    def _lay_out(self, rows: list[Row], wanted: Sequence[str]) -> list[str] | None:
        if self.dialect.missing:
            marks = {mark.strip().lower() for mark in self.dialect.missing}
            rows = [
                Row(at, ["NA" if cell.lower() in marks else cell for cell in cells]) for at, cells in rows
            ]
        labels, body, blank = find_layout(rows, self.dialect.header, wanted, self.separator)
        width = min(len(row.cells) for row in body) if labels is None else len(labels)
        if self.dialect.blank_rows == "missing":
            body = sorted(body + [Row(number, [""] * width) for number in blank])
        self.blank_rows = [] if self.dialect.blank_rows else blank
        self.row_numbers = [row.number for row in body]
        self._columns = [[row.cells[at] for row in body] for at in range(width)]
        return labels

    def find(self, name: str) -> list[int]:
        """The positions of a name, of a column's number from 1, or of a range `first:last`."""
        for matches in (
            [at for at, known in enumerate(self.names) if known == name],
            [at for at, known in enumerate(self.names) if fold(known) == fold(name)],
        ):
            if len(matches) > 1:
                numbers = " and ".join(str(at + 1) for at in matches[:5])
                raise ValueError(f"Columns {numbers} are all called {quote(name)}. Name one by its number.")
            if matches:
                return matches
        if name.strip().isdecimal() and 1 <= int(name) <= len(self.names):
            return [int(name) - 1]
        if "," in name:
            return [at for part in name.split(",") if part.strip() for at in self.find(part.strip())]
        if name.count(":") == 1:
            first, last = name.split(":")
            start, stop = self.find(first or "1")[0], self.find(last)[0] if last else len(self.names) - 1
            if start > stop:
                raise ValueError(f"The range {quote(name)} runs backwards. Swap its ends.")
            return [at for at in range(start, stop + 1) if self.labels[at] or self.has_values(at)]
        if not self.has_header:
            raise ValueError(
                f"It has no header, so no column {quote(name)}. Use a number from 1 to {len(self.names)}."
            )
        known = [quote(known)[1:-1] for known in self.names]
        raise ValueError(f"It has no column {quote(name)}. {suggest(name, known)}")

    def column(self, at: int) -> Column:
        return Column(self.names[at], self._columns[at], self.row_numbers)

    def has_values(self, at: int) -> bool:
        cells = self._columns[at]
        return isinstance(cells, np.ndarray) or any(map(is_value, cells))

    def has_numbers(self, at: int) -> bool:
        cells = self._columns[at]
        return isinstance(cells, np.ndarray) or any(map(is_number, cells))

    def has_dates(self, at: int) -> bool:
        cells = self._columns[at]
        return not isinstance(cells, np.ndarray) and holds_dates(cells)

    def numbers(self, at: int) -> np.ndarray:
        column = self.column(at)
        if isinstance(column.cells, np.ndarray):
            return check_finite(column, column.cells.astype(float))
        return parse_numbers(column, self.dialect.decimal, self.separator, lambda: self._marks)

    def times(self, at: int) -> pd.Index:
        column = self.column(at)
        times = (
            None if isinstance(column.cells, np.ndarray) else parse_dates(column, self.dialect.date_format)
        )
        if times is None:
            values = self.numbers(at)
            if np.all(values == np.round(values)) and np.abs(values).max() < 2**63:
                # A float would round a time in nanoseconds.
                pairs = zip(map(str, column.cells), values, strict=True)
                values = np.array([int(cell) if cell.isdecimal() else int(value) for cell, value in pairs])
            times = pd.Index(values)
        return times.rename(self.labels[at] or "time")

    @functools.cached_property
    def _marks(self) -> set[str]:
        count = _EVIDENCE_CELLS // len(self._columns) + 1
        texts = [cells for cells in self._columns if not isinstance(cells, np.ndarray)]
        return {mark for cells in texts for mark in proven_marks(cells[:count])}
