"""A file's columns by name, parsed only when they are asked for."""

import contextlib
import copy
import dataclasses
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from smcjax._numerics._checks import suggest
from smcjax._numerics._warnings import held_warnings
from smcjax.tables import _archives, _binary, _files
from smcjax.tables._cells import Row, as_number, fold, is_missing, is_number, is_value, quote
from smcjax.tables._dates import holds_dates
from smcjax.tables._header import find_layout
from smcjax.tables._names import part_of_time
from smcjax.tables._numbers import Column, check_finite, parse_numbers, proven_marks
from smcjax.tables._split import split
from smcjax.tables._workbook import workbook_rows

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
        self._whole = self  # a part of a table goes by all of it for its decimal mark
        content = _archives.unpack(_files.read_bytes(path), dialect.sheet)
        if content.startswith((b"\x93NUMPY", b"PAR1\x15")):
            read = _binary.parquet_columns if content.startswith(b"PAR1") else _binary.array_columns
            labels, columns = read(content)
            self._columns = [
                cells if isinstance(cells, np.ndarray) else self._marked(cells) for cells in columns
            ]
            self.row_numbers = range(1, len(columns[0]) + 1)
        else:
            if content.startswith(_archives.ZIP):
                rows = workbook_rows(content, dialect.sheet)
            else:
                text = _files.decode(content, dialect.encoding)
                _files.refuse_markup(text)
                rows, self.separator = split(text, dialect.separator, dialect.decimal, dialect.header)
            labels = self._lay_out(rows, wanted)
        self.has_header = labels is not None
        self.labels = labels or [""] * len(self._columns)
        self.names = [label or str(at) for at, label in enumerate(self.labels, 1)]
        self.stacked_time: dict[str, int] = {}  # the time's columns by their parts, if made by `stack`
        self._codes: dict[int, np.ndarray] = {}
        self._plain: dict[int, np.ndarray | None] = {}

    @property
    def is_stacked(self) -> bool:
        return bool(self.stacked_time)

    def _copy(self) -> "Table":
        other = copy.copy(self)
        other._codes, other._plain = {}, {}
        return other

    def _marked(self, cells: list[str]) -> list[str]:
        marks = {mark.strip().lower() for mark in self.dialect.missing}
        return ["NA" if cell.lower() in marks else cell for cell in cells]

    def _lay_out(self, rows: list[Row], wanted: Sequence[str]) -> list[str] | None:
        if self.dialect.missing:
            rows = [Row(at, self._marked(cells)) for at, cells in rows]
        labels, body, blank = find_layout(rows, self.dialect.header, wanted, self.separator)
        width = min(len(row.cells) for row in body) if labels is None else len(labels)
        if self.dialect.blank_rows == "missing":
            body = sorted(body + [Row(number, [""] * width) for number in blank])
        self.blank_rows = [] if self.dialect.blank_rows else blank
        self.row_numbers = [row.number for row in body]
        self._columns = [[row.cells[at] for row in body] for at in range(width)]
        if labels:
            self._fill_years_down(labels)
        return labels

    def _fill_years_down(self, labels: list[str]) -> None:
        """People write a year once, beside the first of its months or quarters."""
        parts = [part_of_time(label) for label in labels[:5]]
        if "year" in parts and {"quarter", "month", "week", "period"} & set(parts):
            cells = self._columns[parts.index("year")]
            cells[:] = itertools.accumulate(cells, lambda above, cell: cell or above)

    def take(self, rows: np.ndarray) -> "Table":
        """The table of the rows at these positions."""
        part = self._copy()
        part._columns = [_taken(cells, rows) for cells in self._columns]
        part.row_numbers = np.asarray(self.row_numbers)[rows].tolist()
        return part

    def stack(self, kept: list[int], stacked: dict[int, str], name: str) -> "Table":
        """A row for each cell of the `stacked` columns: the `kept` cells, its column's text, and "value"."""
        _files.check_size(num_rows=len(self.row_numbers) * len(stacked))
        long = self._copy()
        rows = np.repeat(np.arange(len(self.row_numbers)), len(stacked))
        columns = [self._columns[at] for at in stacked]
        if all(isinstance(cells, np.ndarray) for cells in columns):
            values: Any = np.column_stack(columns).ravel()
        else:
            values = [cell for row in zip(*map(self.texts, stacked), strict=True) for cell in row]
        long._columns = [_taken(self._columns[at], rows) for at in kept]
        long._columns += [list(stacked.values()) * len(self.row_numbers), values]
        long.row_numbers = np.asarray(self.row_numbers)[rows].tolist()
        long.labels = [*(self.labels[at] for at in kept), name, "value"]
        long.names = [label or str(at) for at, label in enumerate(long.labels, 1)]
        long.has_header = True
        return long

    def rewrite(self, at: int, cells: list[str]) -> None:
        """Replace a column of which nothing has been parsed yet."""
        self._columns = [*self._columns[:at], cells, *self._columns[at + 1 :]]

    def has(self, name: str) -> bool:
        """Whether `find` takes the name for some of the columns, even if it cannot tell which."""
        try:
            return bool(self.find(name))
        except ValueError:
            return fold(name) in map(fold, self.names)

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

    def texts(self, at: int) -> list[str]:
        cells = self._columns[at]
        if isinstance(cells, np.ndarray):
            return ["" if cell == "nan" else cell.removesuffix(".0") for cell in cells.astype(str).tolist()]
        return cells

    def codes(self, at: int) -> np.ndarray:
        """A number from 0 for each different cell, in the order that they first come."""
        if at not in self._codes:
            cells = self._columns[at]
            cells = cells if isinstance(cells, np.ndarray) else np.array(cells, dtype=object)
            self._codes[at] = pd.factorize(cells, use_na_sentinel=False)[0]
        return self._codes[at]

    def is_text(self, at: int) -> bool:
        """Whether a column has more words than values, by its different cells."""
        cells = self._columns[at]
        if isinstance(cells, np.ndarray):
            return False
        sample = [cell for cell in list(dict.fromkeys(cells))[:100] if not is_missing(cell)]
        return 2 * sum(map(is_value, sample)) < len(sample)

    def has_values(self, at: int) -> bool:
        cells = self._columns[at]
        return isinstance(cells, np.ndarray) or is_value(cells[0]) or any(map(is_value, set(cells)))

    def has_numbers(self, at: int) -> bool:
        cells = self._columns[at]
        return isinstance(cells, np.ndarray) or is_number(cells[0]) or any(map(is_number, set(cells)))

    def is_percentage(self, at: int) -> bool:
        cells = self._columns[at]
        return not isinstance(cells, np.ndarray) and any(cell.endswith("%") for cell in cells[:100])

    def has_dates(self, at: int) -> bool:
        cells = self._columns[at]
        return not isinstance(cells, np.ndarray) and holds_dates(cells)

    def numbers(self, at: int) -> np.ndarray:
        column = self.column(at)
        if isinstance(column.cells, np.ndarray):
            values = check_finite(column, column.cells.astype(float))
        else:
            values = parse_numbers(column, self.dialect.decimal, self.separator, lambda: self._whole._marks)
        # -999 is -999.0 too.
        marks = [as_number(mark.strip(), "," if "," in mark else ".") for mark in self.dialect.missing]
        precision = np.float32 if getattr(column.cells, "dtype", None) == np.float32 else float
        values[np.isin(values, np.array([mark for mark in marks if mark is not None], precision))] = np.nan
        return values

    def plain_numbers(self, at: int) -> np.ndarray | None:
        """The numbers, as integers if they are whole. None, with no note, unless every cell is one."""
        if at not in self._plain:
            self._plain[at] = None
            first = self._columns[at][0]
            with contextlib.suppress(ValueError), held_warnings():
                if not isinstance(first, str) or is_number(first):
                    values = self.numbers(at)
                    self._plain[at] = None if np.isnan(values).any() else self.whole_if_possible(at, values)
        return self._plain[at]

    def whole_if_possible(self, at: int, values: np.ndarray) -> np.ndarray:
        if not (np.all(values == np.round(values)) and np.abs(values).max() < 2**63):
            return values
        if np.abs(values).max() < 2**53:
            return values.astype(np.int64)
        # A float would round a time in nanoseconds.
        pairs = zip(self.texts(at), values, strict=True)
        return np.array([int(cell) if cell.isdecimal() else int(value) for cell, value in pairs])

    @functools.cached_property
    def _marks(self) -> set[str]:
        count = _EVIDENCE_CELLS // len(self._columns) + 1
        texts = [cells for cells in self._columns if not isinstance(cells, np.ndarray)]
        return {mark for cells in texts for mark in proven_marks(cells[:count])}


def _taken(cells: Any, rows: np.ndarray) -> Any:
    return cells[rows] if isinstance(cells, np.ndarray) else np.array(cells, dtype=object)[rows].tolist()
