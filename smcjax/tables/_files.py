"""From a file's bytes to text, a workbook's rows or an array, within the limits on size."""

import codecs
import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from smcjax._numerics._checks import suggest
from smcjax.tables._cells import Row, fold, note

MAX_BYTES = 256 * 2**20
MAX_COLUMNS = 16_384
MAX_ROWS = 10_000_000
MAX_CELLS = 50_000_000

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF document",
}


def read_bytes(path: Path) -> bytes:
    """The whole file, which may be a pipe."""
    if path.is_dir():
        raise ValueError("It is a folder. Name a file in it.")
    _check_bytes(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    _check_bytes(len(content))
    return content


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"It holds more than the limit of {MAX_BYTES // 2**20} MB. Keep only the columns that you need, "
            "or load it in Python and pass the arrays to sj.filter."
        )


def check_size(*, num_rows: float = 0, num_columns: int = 0, num_cells: float = 0) -> None:
    for count, limit, what, remedy in (
        (num_columns, MAX_COLUMNS, "columns", "Give each time a row, not a column."),
        (num_rows, MAX_ROWS, "rows", "Split it, or pass arrays to sj.filter in Python."),
        (num_cells, MAX_CELLS, "cells", "Keep only the columns that you need."),
    ):
        if count > limit:
            raise ValueError(f"It has more than the limit of {limit:,} {what}. {remedy}")


def decode(content: bytes, encoding: str | None = None) -> str:
    """Text with newlines for line ends. Digits are the same in every code page; only names can differ."""
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise ValueError(f"It is {kind}. Save it as CSV, .xlsx or .npy.")
    marked = next((name for marks, name in _BYTE_ORDER_MARKS if content.startswith(marks)), None)
    encoding = marked or encoding or _unmarked_utf16(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"`encoding` is {encoding!r}, which is unknown. Try cp1252 or shift_jis.") from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(f"It is not valid {encoding}: {error}. Save it again as UTF-8.") from None
        text = content.decode("cp1252", errors="replace")
        if "\0" not in text:
            note("The file is not UTF-8, so it was read as cp1252. If names look wrong, set `encoding`.")
    if "\0" in text:
        raise ValueError("It is not text. Save it as CSV, .xlsx or .npy.")
    # Two carriage returns come from writing CSV in text mode on Windows; Ctrl-Z ends a DOS file.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a")


def _unmarked_utf16(content: bytes) -> str | None:
    even, odd = content[0:2000:2].count(0), content[1:2000:2].count(0)
    if max(even, odd) > 0.25 * len(content[:2000]) and min(even, odd) < 0.1 * max(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def array_columns(content: bytes) -> tuple[list[str] | None, list[np.ndarray]]:
    """The field names, if any, and the columns of a .npy file."""
    try:
        array = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError, SyntaxError) as error:
        raise ValueError(f"It is a damaged .npy file, or one of Python objects ({error}).") from None
    names = array.dtype.names
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(f"Its array has shape {array.shape}. Save one of shape (time,) or (time, columns).")
    check_size(num_rows=len(array), num_columns=array.size // len(array), num_cells=array.size)
    columns = [array[name] for name in names] if names else list(array.reshape(len(array), -1).T)
    if any(column.ndim != 1 or column.dtype.kind not in "biufMU" for column in columns):
        raise ValueError(f"Its array has type {array.dtype}. Save real numbers.")
    return (list(names) if names else None), columns


def workbook_rows(content: bytes, sheet: str | None) -> list[Row]:
    """One sheet's rows, padded to one width. Numbers become text that can be read in only one way."""
    rows = _sheet_values(content, sheet, results=False)
    if any(_is_formula(value) for row in rows for value in row):
        formulas, rows = rows, _sheet_values(content, sheet, results=True)
        for number, (written, computed) in enumerate(zip(formulas, rows, strict=True), 1):
            for column, (formula, value) in enumerate(zip(written, computed, strict=True)):
                if value is None and _is_formula(formula) and '""' not in str(formula):
                    computed[column] = f"a formula in row {number} that was never calculated"
    texts = [[_as_text(value) for value in row] for row in rows]
    width = max((column + 1 for row in texts for column, cell in enumerate(row) if cell), default=0)
    check_size(num_cells=width * len(texts))
    return [Row(number, (row + [""] * width)[:width]) for number, row in enumerate(texts, 1)]


def _is_formula(value: Any) -> bool:
    return value.startswith("=") if isinstance(value, str) else "Formula" in type(value).__name__


def _sheet_values(content: bytes, sheet: str | None, *, results: bool) -> list[list[Any]]:
    import openpyxl

    try:
        _check_bytes(sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        page = _choose_sheet(book.worksheets, sheet, quietly=results)
        page.reset_dimensions()  # some programs record them wrongly
        rows: list[list[Any]] = []
        num_cells = 0
        for row in page.iter_rows(values_only=True):
            num_cells += len(row)
            check_size(num_rows=len(rows), num_columns=len(row), num_cells=num_cells)
            rows.append(list(row))
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, TypeError) as error:
        raise ValueError(f"It is not a whole .xlsx workbook ({error}). Save it again, or as CSV.") from None
    return rows


def _choose_sheet(pages: list[Any], sheet: str | None, *, quietly: bool) -> Any:
    if sheet is not None:
        for page in pages:
            if fold(page.title) == fold(sheet):
                return page
        raise ValueError(f"It has no sheet {sheet!r}. {suggest(sheet, [page.title for page in pages])}")
    filled = [page for page in pages if any(map(any, page.iter_rows(max_row=100, values_only=True)))] or pages
    if len(filled) > 1 and not quietly:
        note(f"Of {len(filled)} sheets, {filled[0].title!r} was read. Set `sheet` for another.")
    return filled[0]


def _as_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else np.format_float_scientific(value)
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    return "" if value is None else str(value).strip()
