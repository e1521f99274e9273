"""Decide which columns give the time and which name the series."""

from collections.abc import Sequence
from typing import NamedTuple

from smcjax._numerics._warnings import held_warnings, release
from smcjax.tables import _series, _time_columns
from smcjax.tables._cells import listing, note, says_none
from smcjax.tables._names import COUNTED_TIMES, WHOLE_TIMES, stem
from smcjax.tables._table import Table
from smcjax.tables._time_columns import TimeColumns, count_distinct, is_calendar, numbers_rows, repeats


class Roles(NamedTuple):
    """Either may be empty."""

    time: TimeColumns
    keys: list[int]


def find_roles(
    table: Table, time: Sequence[str], by: Sequence[str], observed: Sequence[int], covariates: Sequence[int]
) -> Roles:
    """`time` and `by` are the user's. An observed column has neither role, and an input names no series."""
    named_keys = [] if says_none(by) else [at for name in by for at in table.find(name)]
    taken = {*observed, *named_keys}
    free = [at for at in range(len(table.names) - table.is_stacked) if at not in taken]
    labelling = [at for at in free if at not in covariates and not numbers_rows(table, at)]

    def with_keys(found: TimeColumns) -> Roles:
        stamps = list(found.values())
        others = [at for at in labelling if at not in stamps]
        return Roles(found, named_keys if by else _series.find_keys(table, others, stamps))

    if time:
        return Roles({}, named_keys) if says_none(time) else with_keys(_time_columns.named_time(table, time))
    if table.is_stacked:
        return with_keys(table.stacked_time)
    candidates = _time_columns.time_candidates(table, free)
    if len(table.names) == 1:
        is_time = bool(candidates) and _time_columns.is_steady(table.plain_numbers(0))
        return Roles(candidates[0] if is_time else {}, [])

    dated = [one for one in candidates if is_calendar(table, one)]
    distinct = [one for one in candidates if not repeats(table, one)]
    if any(one in dated for one in distinct):
        return with_keys(
            next(one for one in distinct if one in dated or not numbers_rows(table, one["date"]))
        )
    if dated:
        # A count of the rows is distinct in a long table too, and must not join its series.
        finest = max(dated, key=lambda one: count_distinct(table, one.values()))
        labelling = [at for at in labelling if all(at not in one.values() for one in candidates)]
        with held_warnings() as notes:
            roles = with_keys(finest)
        if distinct:
            is_right = bool(roles.keys) and (bool(by) or _outranks(table, roles, distinct[0]["date"]))
        else:
            is_right = bool(roles.keys) or (len(candidates) == 1 and _is_surely_time(table, finest))
        if is_right:
            release(notes)
            return roles
        if not distinct:
            names = [table.names[at] for one in dated for at in one.values()]
            note(
                f"The times in {listing(list(dict.fromkeys(names)))} repeat, so the rows were taken in their "
                "order, one step apart. Name all of the time's columns with `time`, or the series' with `by`."
            )
            return Roles({}, [])

    count = distinct[0] if distinct else {}
    is_mere_count = not count or numbers_rows(table, count["date"])
    unread = _time_columns.unread_time(table, free) if is_mere_count else None
    keys = with_keys({} if unread is None else {"date": unread}).keys
    if unread is not None:
        note(
            f"{table.column(unread).place(0)}, which is no time in a known spelling, so the rows were taken "
            "in their order, as if the oldest came first. Set `date_format` to have them sorted."
        )
    if keys:
        return Roles({} if is_mere_count else count, keys)
    found = count or _time_columns.unnamed_time(table, free, is_data_named=bool(observed))
    if not by and (not found or numbers_rows(table, found["date"])):
        _series.note_blocks(table, labelling)
    return Roles(found, [])


def _outranks(table: Table, roles: Roles, count: int) -> bool:
    """Whether the table is long, and not a series in `t` with inputs such as the hour and the weekday."""
    stamps = list(roles.time.values())
    is_dated = len(stamps) > 1 or table.has_dates(stamps[0]) or "year" in stem(table.labels[stamps[0]])
    is_sure = numbers_rows(table, count) or (is_dated and all(map(table.is_text, roles.keys)))
    return is_sure and count_distinct(table, stamps + roles.keys) == len(table.row_numbers)


def _is_surely_time(table: Table, time: TimeColumns) -> bool:
    """Whether a time that repeats is a fault, and not a sign that the guess was wrong."""
    if len(time) > 1:
        return False
    return table.has_dates(time["date"]) or stem(table.labels[time["date"]]) in WHOLE_TIMES + COUNTED_TIMES
