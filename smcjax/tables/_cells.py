"""What one cell of text can be: a number, a date, a mark of a missing value, or a word."""

import re
import unicodedata
from typing import NamedTuple

from smcjax._numerics._warnings import DataWarning, warn

MISSING = frozenset({"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "nat", "null", "none"})

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = re.compile(r"(\d{1,3}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
DATE = re.compile(
    rf"(?:\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{4}}[-/]\d\d?|\d\d?[-/]\d{{4}}|\d{{4}}[- ]?q[1-4]"
    rf"|(?:\d\d?[-. ]+)?{_MONTH}[- ]+(?:\d\d?,? )?\d{{2,4}})"
    r"(?:[t ]+\d\d?:\d\d[\d:.]* ?(?:[ap]m|z|utc|[-+]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE,
)


class Row(NamedTuple):
    """`number` counts from 1, as an editor or a spreadsheet does."""

    number: int
    cells: list[str]


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    western = rf"[1-9]\d{{0,2}}(?P<mark>[{thousands} '])\d{{3}}(?:(?P=mark)\d{{3}})*"
    indian = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}" if thousands == "," else "(?!)"
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    plain = rf"(?:\d+(?:{fraction})?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|(?:{western}|{indian})(?:{fraction})?)", re.ASCII)


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_TYPOGRAPHY = str.maketrans(
    "\N{MINUS SIGN}\N{EN DASH}\N{RIGHT SINGLE QUOTATION MARK}\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"
    "\N{THIN SPACE}\uff10\uff11\uff12\uff13\uff14\uff15\uff16\uff17\uff18\uff19\uff0e\uff0d",
    "--'   0123456789.-",
)
_LONGEST_VALUE = 400


def as_number(cell: str, decimal: str) -> float | None:
    """The cell's value with this decimal mark, or None if it spells no number that way."""
    text = cell if cell.isascii() else cell.translate(_TYPOGRAPHY)
    if len(text) > _LONGEST_VALUE or not _GRAMMARS[decimal].fullmatch(text):
        return None
    return float(text.translate(_TO_PYTHON[decimal]))


def is_number(cell: str) -> bool:
    return as_number(cell, ".") is not None or as_number(cell, ",") is not None


def is_value(cell: str) -> bool:
    """Whether the cell is a number, a date or a time of day."""
    return len(cell) <= _LONGEST_VALUE and (
        is_number(cell) or bool(DATE.fullmatch(cell) or CLOCK.fullmatch(cell))
    )


def is_word(cell: str) -> bool:
    return cell.lower() not in MISSING and not is_value(cell)


def fold(name: str) -> str:
    """A name without its case, and with spaces and underscores alike."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def quote(text: str) -> str:
    """Text from a file, short and with no control characters, for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def note(message: str) -> None:
    """Tell the user of a choice that the reader made."""
    warn(message, DataWarning)
