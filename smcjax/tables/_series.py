"""The series of a long table: find the columns that name them, and pick some by name."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from smcjax._numerics._checks import suggest
from smcjax.tables._cells import fold, listing, note, quote
from smcjax.tables._names import words
from smcjax.tables._table import Table
from smcjax.tables._time_columns import count_distinct, joint_codes

JOINT = " / "
_KEY_NAME = re.compile(
    r"((ref|unique) )?(series|entity|country|geo|area|region|province|county|city|location|station|site"
    r"|sensor|device|ticker|symbol|indicator|variable|store|item|product|sku|subject|patient|fips|id)"
    r"( (id|name|code|n[or]|nbr|number))?"
)
# These describe an observation, not its series.
_REMARK_NAME = re.compile(r"flag|status|note|comment|quality|attributes|weekday|day of week")
# Seasons, half years, days of the week and halves of the day: parts of a time that have no date.
_UNDATED_PART = re.compile(
    r"winter|spring|summer|autumn|fall|h[12]|[ap]m|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
)
_MONTH_INITIALS = 2 * "jfmamjjasond"  # climate indices name a season by a run of these, such as DJF


def is_key_name(label: str) -> bool:
    return bool(_KEY_NAME.fullmatch(words(label)))


def find_keys(table: Table, free: Sequence[int], time: Sequence[int]) -> list[int]:
    """The fewest columns that tell apart the rows of one time, or else those whose names say that they do."""
    num_rows = len(table.row_numbers)
    varying = [
        at for at in free if table.codes(at).any() and not _REMARK_NAME.search(words(table.labels[at]))
    ]
    texts = sorted(filter(table.is_text, varying), key=lambda at: not all(table.texts(at)))
    named = [at for at in varying if is_key_name(table.labels[at])]
    if not time or count_distinct(table, time) == num_rows:
        if table.is_stacked and len(time) == 1:
            return [at for at in free if table.is_text(at)][:1]  # a lone row has a name too
        return _needed(
            table, [at for at in named if at in texts and 2 * count_distinct(table, [at]) <= num_rows], []
        )

    numbered = [at for at in varying if at not in texts and _could_be_code(table, at)]
    if numbered and numbered[-1] == len(table.names) - 1 and numbered[-1] not in named:
        numbered.pop()  # the last column is more likely a count than a code
    keys = _needed(
        table, list(dict.fromkeys(texts + [at for at in named if at in numbered] + numbered)), time
    )
    if not keys or table.is_stacked or set(keys) & set(named):
        return keys
    # A remark beside a repeated row, or a column of counts, may tell rows apart by chance.
    num_series, num_times = count_distinct(table, keys), count_distinct(table, time)
    is_filled = 2 * num_rows > num_series * num_times or set(keys) <= set(texts)
    is_shared = 4 * num_times <= 3 * num_rows and 2 * num_series <= num_rows
    if not (is_filled and is_shared and count_distinct(table, [*time, *keys]) == num_rows):
        return []
    if not set(keys) <= set(texts):
        names = listing([table.names[at] for at in keys])
        note(
            f"Times repeat, so the rows were split into {num_series} series by {names}. "
            "If that is a part of the time, name it with the others in `time`."
        )
    return keys


def _could_be_code(table: Table, at: int) -> bool:
    if 2 * count_distinct(table, [at]) > len(table.row_numbers):
        return False
    values = table.plain_numbers(at)
    return is_key_name(table.labels[at]) or (values is not None and values.dtype.kind == "i")


def _needed(table: Table, candidates: list[int], time: Sequence[int]) -> list[int]:
    """Take each candidate that tells more rows apart, and then drop those that the later ones imply."""
    keys: list[int] = []
    codes = joint_codes(table, time)
    for at in candidates:
        if codes.max() + 1 == len(codes):
            break
        finer = pd.factorize(codes * len(codes) + table.codes(at))[0]
        if finer.max() > codes.max():
            keys, codes = [*keys, at], finer
    for at in list(keys):
        rest = [other for other in keys if other != at]
        is_named = any(
            all(table.texts(other)) for other in rest
        )  # a province may be blank, but not a country
        if is_named and count_distinct(table, rest) == count_distinct(table, keys):
            keys = rest
    return sorted(keys)


def follow_one_another(codes: np.ndarray) -> bool:
    """Whether labels in order of time come in spells, as when a sensor is replaced, and do not take turns."""
    spells = np.bincount(codes[np.diff(codes, prepend=-1) != 0])
    return bool(np.count_nonzero(spells > 1) < 2)


def names_parts_of_time(table: Table, at: int) -> bool:
    cells = set(map(fold, set(table.texts(at))))
    return not is_key_name(table.labels[at]) and all(
        _UNDATED_PART.fullmatch(cell) or (len(cell) > 2 and cell in _MONTH_INITIALS) for cell in cells
    )


def note_blocks(table: Table, free: Sequence[int]) -> None:
    """With no time to go by, labels that come in blocks or in turn may still be several series."""
    for at in free:
        codes = table.codes(at)
        count = codes.max() + 1
        is_regular = (np.diff(codes) >= 0).all() or np.array_equal(codes, np.arange(len(codes)) % count)
        if (
            1 < count <= len(codes) / 2
            and is_regular
            and (table.is_text(at) or is_key_name(table.labels[at]))
        ):
            note(
                f"Column {quote(table.names[at])} divides the rows into {count} groups, but they were read "
                "as one series. If each group is a series, name the column with `by`."
            )
            return


def name_series(table: Table, keys: Sequence[int]) -> tuple[np.ndarray, list[str]]:
    """Each row's number of a series, and the series' names."""
    codes = joint_codes(table, keys)
    columns = [table.texts(at) for at in keys]
    cells = [[column[row] for column in columns] for row in np.unique(codes, return_index=True)[1]]
    names = [JOINT.join(filter(None, parts)) or "(blank)" for parts in cells]
    return codes, names if len(set(names)) == len(names) else [JOINT.join(parts) for parts in cells]


def note_spellings(names: Sequence[str]) -> None:
    spellings: dict[str, str] = {}
    for name in names:
        if (other := spellings.setdefault(fold(name).rstrip("."), name)) != name:
            note(
                f"{quote(other)} and {quote(name)} were taken for two series. If they are one, "
                "spell them alike."
            )
            return


def pick_series(
    table: Table, free: Sequence[int], codes: np.ndarray, names: list[str], wanted: Sequence[str]
) -> list[int]:
    """The numbers of the series that have these names, or these cells in a column that describes them."""
    firsts = np.unique(codes, return_index=True)[1]
    traits: list[set[str]] = [set() for _ in names]
    for at in free:
        own = table.codes(at)
        if np.array_equal(own, own[firsts][codes]):
            cells = table.texts(at)
            # Eurostat packs several keys into one cell, under a name such as `unit,geo`.
            is_packed = "," in table.labels[at]
            for known, row in zip(traits, firsts, strict=True):
                known.update(map(fold, [cells[row], *(cells[row].split(",") if is_packed else ())]))

    def matches(text: str) -> list[int]:
        parts = {fold(part) for part in text.split(JOINT)}
        return (
            [at for at, name in enumerate(names) if name == text]
            or [at for at, name in enumerate(names) if fold(name) == fold(text)]
            or [at for at, known in enumerate(traits) if fold(text) in known or parts <= known]
        )

    picked: list[int] = []
    for text in wanted:
        for name in [text] if matches(text) else [part.strip() for part in text.split(",")]:
            if not (found := matches(name)):
                hint = suggest(name, [quote(other)[1:-1] for other in names])
                raise ValueError(f"It has no series or column {quote(name)}. {hint}")
            picked += found
    return list(dict.fromkeys(picked))
