"""From a column of text to numbers: find the decimal mark, or say why it cannot be found."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smcjax.tables._cells import DATE, MISSING, as_number, is_number, note, quote

_PLAIN = re.compile(r"[-+\d.eE\n]*", re.ASCII)
_GROUPED = re.compile(r"^[-+]?[1-9]\d{0,2}\.\d{3}$", re.MULTILINE)
_OTHER = {".": ",", ",": "."}


class Column(NamedTuple):
    name: str
    cells: Sequence[str]
    row_numbers: Sequence[int]

    def place(self, at: int) -> str:
        """Where a cell is and what it holds, to begin a message."""
        return f"Row {self.row_numbers[at]}, column {quote(self.name)}, holds {quote(str(self.cells[at]))}"


def parse_numbers(
    column: Column, decimal: str | None, separator: str | None, file_marks: Callable[[], set[str]]
) -> np.ndarray:
    """Floats, with NaN where missing. `file_marks` gives the decimal marks that any column proves."""
    values = None if decimal == "," else _parse_plain(column.cells, decimal)
    if values is None:
        mark = decimal or _decimal_mark(column, separator, file_marks)
        values = np.array([_parse_cell(column, at, mark) for at in range(len(column.cells))], dtype=float)
    return check_finite(column, values)


def check_finite(column: Column, values: np.ndarray) -> np.ndarray:
    for at in np.flatnonzero(np.isinf(values)).tolist():
        raise ValueError(f"{column.place(at)}, which is infinite. Write NA if the value is missing.")
    return values


def proven_marks(cells: Sequence[str]) -> dict[str, int]:
    """Each decimal mark that some cell can only be read with, and the position of the first such cell."""
    found: dict[str, int] = {}
    for at, cell in enumerate(cells):
        if "." in cell or "," in cell:
            marks = [mark for mark in _OTHER if as_number(cell, mark) is not None]
            if len(marks) == 1:
                found.setdefault(marks[0], at)
    return found


def _parse_plain(cells: Sequence[str], decimal: str | None) -> np.ndarray | None:
    """The fast path, for numbers as programs write them."""
    text = "\n".join(cell for cell in cells if cell.lower() not in MISSING)
    if not _PLAIN.fullmatch(text):
        return None
    if decimal is None and "." in text and text.count(".") == len(_GROUPED.findall(text)):
        return None
    try:
        return np.array([np.nan if cell.lower() in MISSING else float(cell) for cell in cells])
    except ValueError:
        return None


def _parse_cell(column: Column, at: int, mark: str) -> float:
    cell = column.cells[at]
    value = np.nan if cell.lower() in MISSING else as_number(cell, mark)
    if value is not None:
        return value
    if cell.lower().lstrip("+-") in ("inf", "infinity", "\N{INFINITY}"):
        return np.inf
    if is_number(cell):
        raise ValueError(f"{column.place(at)}, which is no number with {mark!r} as the `decimal` mark.")
    if DATE.fullmatch(cell):
        raise ValueError(f"{column.place(at)}, which is a date. Name a column of dates with `time`.")
    or_header = " If this row is the header, set `header` to its number." if at == 0 else ""
    raise ValueError(
        f"{column.place(at)}, which is not a number. Write it with digits and a leading sign alone. "
        f"If it marks a missing value, write NA or list it in `missing`.{or_header}"
    )


def _decimal_mark(column: Column, separator: str | None, file_marks: Callable[[], set[str]]) -> str:
    proven = proven_marks(column.cells)
    if len(proven) == 2:
        raise ValueError(
            f"{column.place(proven[','])}, with a decimal comma, but row {column.row_numbers[proven['.']]} "
            f"holds {quote(column.cells[proven['.']])}, with a decimal point. Use one mark in a column."
        )
    doubtful = [
        at for at, cell in enumerate(column.cells) if ("." in cell or "," in cell) and is_number(cell)
    ]
    if proven or not doubtful:
        return next(iter(proven), ".")

    # Every mark has three digits after it, as in 1,120.
    first = doubtful[0]
    mark = "." if "." in column.cells[first] else ","
    elsewhere = file_marks()
    # Decimals are written either to a fixed length or without final zeros, so 963 and 1,120 are integers.
    has_hundreds = any(re.fullmatch(r"[-+]?\d{3}", cell) for cell in column.cells)
    grouped = has_hundreds and any(column.cells[at].endswith("0") for at in doubtful)
    if len(elsewhere) == 1 and not (grouped and mark in elsewhere):
        return next(iter(elsewhere))
    if grouped and not elsewhere and (mark, separator) != (".", ","):
        note(f"{column.place(first)}: {mark!r} was read as a thousands mark. Set `decimal` if it is not.")
        return _OTHER[mark]
    if mark == "." and not grouped and "," not in elsewhere and separator != ";":
        if separator == ",":
            return "."
        if not has_hundreds:
            note(f"{column.place(first)}: '.' was read as the decimal mark. Set `decimal` if it is not.")
            return "."
    raise ValueError(
        f"{column.place(first)}, where {mark!r} could mark decimals or thousands. "
        "Set `decimal` to '.' or ','."
    )
