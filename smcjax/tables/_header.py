"""Find the header and the rows of data among titles, units and blank rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from smcjax.tables._cells import Row, fold, is_value, is_word, note, quote

_SAMPLE_CELLS = 20_000
_UNIT = re.compile(r"[(\[].*[)\]]|")
_FAULT = re.compile(r"[-+]?inf(inity)?|#\S+[!?]", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|summe|gesamt):?", re.IGNORECASE)


class Layout(NamedTuple):
    names: list[str] | None
    body: list[Row]  # of equal widths
    blank_rows: list[int]  # the numbers of rows inside the body that may be steps with every value missing


def find_layout(rows: list[Row], header: int | None, wanted: Sequence[str], separator: str | None) -> Layout:
    """`header` is the header's row number, 0 for none, or None to look for it. `wanted` are names in it."""
    filled = [row for row in rows if any(row.cells)]
    if not filled:
        raise ValueError("It is empty. Check that the export finished.")
    width, numeric = _shape(filled)
    if header is None:
        top, start = _find_header(filled, width, numeric, wanted)
    else:
        start = sum(row.number <= header for row in filled)
        top = filled[start - 1] if header and start and filled[start - 1].number == header else None
        if header and top is None:
            raise ValueError(f"`header` is {header}, but that row is empty. Rows count from 1.")
    body = filled[start:]
    if not body:
        raise ValueError("It has a header but no rows of numbers.")
    names = None if top is None else _names(top, body, width, separator)
    width = width if names is None else len(names)
    for row in body:
        if len(row.cells) != width:
            _check_width(row, width, separator)
    for cell in body[-1].cells:
        if _TOTAL.fullmatch(cell) and not any(cell in row.cells for row in body[:-1]):
            raise ValueError(f"Row {body[-1].number} is a summary ({quote(cell)}), not data. Delete it.")
    first = body[0].number if top is None or filled[start - 1] is not top else top.number
    return Layout(names, body, _blank_rows(rows, first, body, width))


def _shape(filled: list[Row]) -> tuple[int, list[int]]:
    """The usual width of a row of data, and the columns that mostly hold values."""
    count = max(5, _SAMPLE_CELLS // len(filled[-1].cells))
    sample = [row.cells for row in filled[-count:] if any(map(is_value, row.cells))]
    if not sample:
        raise ValueError(f"It has no rows of numbers. Its last row is {quote(' '.join(filled[-1].cells))}.")
    width = Counter(map(len, reversed(sample))).most_common(1)[0][0]
    columns = zip(*(cells for cells in sample if len(cells) == width), strict=True)
    return width, [
        at
        for at, cells in enumerate(columns)
        if sum(map(is_value, cells)) >= max(1, sum(map(is_word, cells)))
    ]


def _find_header(
    filled: list[Row], width: int, numeric: list[int], wanted: Sequence[str]
) -> tuple[Row | None, int]:
    """The header, and the position of the first row of data."""

    def kinds(row: Row) -> tuple[bool, bool]:
        cells = [row.cells[at] for at in numeric if at < len(row.cells)]
        return any(map(is_value, cells)), any(map(is_word, cells))

    def is_data(row: Row) -> bool:
        has_values, has_words = kinds(row)
        return not has_words and (has_values or not any(map(is_word, row.cells)))

    start = next((at for at, row in enumerate(filled) if is_data(row)), len(filled))
    above = [_uncommented(row) for row in filled[:start]]
    # A row that begins with a value is data with a fault in it, which must be reported and not skipped.
    while above and numeric and _is_datum("".join(above[-1].cells[numeric[0] : numeric[0] + 1])):
        if numeric[0] and not any(len(row.cells) == width for row in above[:-1]):
            break
        above.pop()
    at = _pick(above, width, wanted)
    if at is None:
        _check_headless(filled[len(above)], above)
        return None, len(above)
    if at:
        note(f"Row {above[at].number} was read as the header, and the text above it was skipped.")
    elif any(map(is_value, above[at].cells)) and sum(map(is_word, above[at].cells)) == 1:
        note(f"Row {above[at].number} holds numbers, but was read as the header. Set `header` to 0 if not.")
    start = at + 1
    for row in above[start:]:
        if kinds(row)[0] or (len(numeric) < 2 and not all(map(_UNIT.fullmatch, row.cells))):
            break
        note(f"Row {row.number}, under the header, holds no numbers and was skipped.")
        start += 1
    return above[at], start


def _is_datum(cell: str) -> bool:
    return is_value(cell) or bool(_FAULT.fullmatch(cell))


def _uncommented(row: Row) -> Row:
    first, *rest = row.cells
    return Row(row.number, rest if first == "#" and rest else [first.removeprefix("# "), *rest])


def _pick(above: list[Row], width: int, wanted: Sequence[str]) -> int | None:
    """Which row above the data is the header: the one with the wanted names, else the last full one."""
    names = {fold(name) for name in wanted if not name.isdecimal()}

    # In a lone column, a word under the header is a fault in the data. Only a blank row ends a title.
    begins_block = [not at or row.number > above[at - 1].number + 1 for at, row in enumerate(above)]

    def merit(at: int) -> tuple[int, bool, int, bool, bool, int]:
        cells = above[at].cells
        named = {fold(cell) for cell in cells if not _UNIT.fullmatch(cell)}
        is_all_words, is_placed = not any(map(is_value, cells)), width > 1 or begins_block[at]
        return len(names & named), len(cells) >= width, len(named), is_all_words, is_placed, at

    best = max(range(len(above)), key=merit, default=None)
    if best is None or (width > 2 and not merit(best)[0] and sum(map(bool, above[best].cells)) == 1):
        return None
    is_title = len(above[best].cells) == 1 < width and not merit(best)[0]
    return None if is_title else best


def _check_headless(first: Row, above: list[Row]) -> None:
    labels = first.cells[1:] if first.cells[0] == "" else first.cells
    if len(first.cells) > 1 and labels == [str(at) for at in range(len(labels))] and len(labels) > 1:
        raise ValueError(
            f"Row {first.number} counts 0, 1, ..., so it could be a header or data. "
            f"Set `header` to {first.number} if it is a header, or to 0 if there is none."
        )
    skipped = ", and the text above it was skipped" if above else ""
    note(f"There is no header: the data begin in row {first.number}{skipped}. Set `header` if that is wrong.")


def _names(top: Row, body: list[Row], width: int, separator: str | None) -> list[str]:
    names = [" ".join(cell.split()) for cell in top.cells]
    numbered = all(row.cells[0] == str(at) for at, row in enumerate(body, 1))
    if len(names) == width - 1 and separator != "," and numbered and all(row.cells[-1] for row in body):
        return ["", *names]  # R leaves its row numbers out of the header
    while len(names) > width and not names[-1]:
        names.pop()
    return names


def _check_width(row: Row, width: int, separator: str | None) -> None:
    if len(row.cells) > width and not any(row.cells[width:]):
        return
    if len(row.cells) < width:
        remedy = "Write NA for a missing value, and delete the row if it is not data."
    else:
        remedy = "Give every column a name."
    if separator == " ":
        remedy += " Put a name or a value that holds a space in quotes."
    elif separator == "," and len(row.cells) > width:
        remedy += " Put a number that holds a comma in quotes."
    shown = quote((separator or ",").join(row.cells))
    raise ValueError(
        f"Row {row.number}, {shown}, should have {width} cells but has {len(row.cells)}. {remedy}"
    )


def _blank_rows(rows: list[Row], first: int, body: list[Row], width: int) -> list[int]:
    """An empty line is only spacing, unless the table has one column. Bare separators may be a step."""
    inside = [row for row in rows if first < row.number < body[-1].number and not any(row.cells)]
    return [row.number for row in inside if width == 1 or len(row.cells) >= width]
