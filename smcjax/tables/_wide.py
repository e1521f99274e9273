"""A table with times along its header, as a long one with a row for each time."""

import re
from collections.abc import Sequence

import numpy as np

from smcjax.tables._cells import listing, note, quote, says_none
from smcjax.tables._codes import are_years
from smcjax.tables._names import Along, part_of_time, times_along
from smcjax.tables._series import is_key_name
from smcjax.tables._spelling import CLOCK, MONTHS, nanoseconds
from smcjax.tables._table import Table
from smcjax.tables._time_columns import count_distinct, date_columns, time_candidates


def stack_times(
    table: Table, columns: Sequence[str], time: Sequence[str], series: Sequence[str], by: Sequence[str]
) -> Table:
    """The table as it is, unless its header holds times and the options do not ask for its own columns."""
    along = None if time or says_none(by) else times_along(table.labels) or _numbered_months(table)
    if along is None:
        return table
    others = sorted(set(range(len(table.names))) - set(along.positions))
    rest = _rest_of_time(table, along.role, others)
    if not rest and not _rows_are_series(table, along, others):
        return table
    first, last = (quote(table.names[along.positions[end]]) for end in (0, -1))
    span = f"The columns from {first} to {last}"
    if any(map(table.has, columns)):
        if not rest:
            note(
                f"{span} seem to be times, and each row a series, but `columns` makes each row a step. "
                "Leave it out, and choose rows with `series`."
            )
        return table

    asked = {*rest.values(), *(at for name in by if table.has(name) for at in table.find(name))}
    naming = [at for at in others if table.is_text(at) or is_key_name(table.labels[at])]
    # Text after the values is a remark, unless nothing before them names the series.
    leading = [at for at in naming if at < along.positions[0]]
    kept = sorted(asked.union(leading if leading or rest else naming))
    labels = [table.labels[at] for at in along.positions]
    if not (rest or columns or series or by) and count_distinct(table, kept) < len(table.row_numbers):
        # Numbers far apart, such as wavelengths, only happen to lie among the years.
        if along.role != "year" or abs(int(labels[1][:4]) - int(labels[0][:4])) == 1:
            note(
                f"{span} seem to be times, but no column gives each row a name of its own, so each row was "
                "read as a step. If each is a series, name the columns that tell them apart with `by`."
            )
        return table
    if along.role == "hour" and _before_the_turn(labels):
        note(f"{span} pass midnight, so they were kept apart. To join them, write the later ones past 24:00.")
        return table

    # Months with no year are only steps.
    role = along.role if rest or along.role in ("year", "date") else "step"
    if role == "step" or not table.has_header:
        labels = [str(count) for count in range(1, len(labels) + 1)]
    long = table.stack(kept, dict(zip(along.positions, labels, strict=True)), role)
    own = "date" if role == "step" or not rest else role
    long.stacked_time = {own: len(kept), **{part: kept.index(at) for part, at in rest.items()}}
    if rest:
        left = [table.names[at] for at in others if at not in kept and table.has_numbers(at)]
        without = f", without {listing(left)}" if left else ""
        note(f"{span} were read as the {role}s of one series{without}. Set `by` to none to keep them apart.")
    if "year" in long.stacked_time:
        _date_the_turn_of_the_year(long)
    return long


def _date_the_turn_of_the_year(long: Table) -> None:
    """A year that runs from October to September, say, is named for the calendar year in which it ends."""
    parts = dict(long.stacked_time)
    years, seasons = long.texts(parts.pop("year")), long.texts(parts.popitem()[1])
    if earlier := _before_the_turn(list(dict.fromkeys(seasons))):
        pairs = zip(years, seasons, strict=True)
        long.rewrite(
            long.stacked_time["year"], [str(int(year[:4]) - (own in earlier)) for year, own in pairs]
        )
        note(
            f"Each year begins with {listing(earlier)}, which were put in the calendar year before, as in a "
            "water year. If your years are named for their start, add one to each."
        )


def _before_the_turn(labels: list[str]) -> list[str]:
    """If months, quarters, weeks or hours run in order but for one new start, those that come before it."""

    def place(label: str) -> int:
        if clock := CLOCK.fullmatch(label):
            return nanoseconds(clock)
        return MONTHS.get(label.lower().rstrip(".")) or int(re.sub(r"\D", "", label) or -1)

    places = [place(label) for label in labels]
    turn = places.index(min(places))
    is_rotated = min(places) >= 0 and len(places) > 2 and places[turn:] + places[:turn] == sorted(places)
    return labels[:turn] if is_rotated else []


def _rest_of_time(table: Table, role: str, others: list[int]) -> dict[str, int]:
    """The column that completes the header's times, as a year does its months, by its part."""
    parts = {part_of_time(table.labels[at]): at for at in others}
    if role in ("month", "quarter"):
        if "year" in parts and table.plain_numbers(parts["year"]) is not None:
            return {"year": parts["year"]}
        return {"year": 0} if _holds_years(table) else {}
    if role == "hour":
        dated = date_columns(table, others)
        return {"date": dated[0]} if dated else {}
    finer = [part for part in ("month", "quarter", "week") if role == "year" and part in parts]
    return {part: parts[part] for part in finer[:1]}


def _rows_are_series(table: Table, along: Along, others: list[int]) -> bool:
    """If the rows have times of their own, the header's are the names of stations or of vintages."""
    leading = [at for at in others if at < along.positions[0]]
    if along.role == "hour" or (along.role not in ("year", "date") and not any(map(table.is_text, leading))):
        return False
    own = [at for one in time_candidates(table, leading) for at in one.values()]
    return not any(table.codes(at).any() and table.labels[at].lower() != "index" for at in own)


def _numbered_months(table: Table) -> Along | None:
    """Twelve columns after a year's, with the months' numbers for names or with no names."""
    months = list(range(1, 13))
    if table.has_header:
        are_months = [label.lstrip("0") for label in table.labels[1:13]] == list(map(str, months))
    else:
        are_months = len(table.labels) == 13 and table.separator is not None
    is_last = not any(label.isdecimal() for label in table.labels[13:])
    return Along("month", months) if are_months and is_last and _holds_years(table) else None


def _holds_years(table: Table) -> bool:
    values = table.plain_numbers(0)
    if values is None or values.dtype.kind != "i":
        return False
    return are_years(values) and bool(np.diff(values).all())
