"""The observations, inputs and times that the settings choose from a table."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from smcjax._numerics._warnings import held_warnings
from smcjax.cli._positions import Sensors
from smcjax.tables import _times
from smcjax.tables._cells import fold, listing, note
from smcjax.tables._read import naming
from smcjax.tables._selection import Selection
from smcjax.tables._spacing import find_spacing
from smcjax.tables._table import Dialect, Table
from smcjax.tables._time_columns import repeats
from smcjax.tables._wide import stack_times

if TYPE_CHECKING:
    from smcjax.cli._settings import Settings

_GAP = -1  # stands among the positions of input columns for the time since the last row


@dataclasses.dataclass(frozen=True)
class Data:
    """`frame` has the observed columns. `positions` has two coordinates for each of them, if given.

    `panel` says that the columns are series of a long or wide table. Each is NaN outside its own times.
    """

    frame: pd.DataFrame
    inputs: PyTree = None
    positions: pd.DataFrame | None = None
    has_times: bool = True
    panel: bool = False

    @property
    def observations(self) -> np.ndarray:
        """Of shape (T,) for one column, and (T, m) for several."""
        return _squeezed(self.frame.to_numpy())


def load_data(
    settings: "Settings",
    *,
    gap_input: str | None = None,
    several: bool = False,
    needs_calendar: bool = False,
) -> Data:
    """`gap_input` names an input that gets the time gaps whenever the table has times.

    With `several`, a table of many series or columns gives them all if the settings choose none. With
    `needs_calendar`, counted times become dates, and a few gaps are filled unless the settings forbid it.
    """
    assert settings.data is not None
    dialect = Dialect(**{field.name: getattr(settings, field.name) for field in dataclasses.fields(Dialect)})
    sensors = (
        None if settings.positions is None else Sensors(settings.positions, settings.coordinates, dialect)
    )
    with naming(settings.data):
        columns, time = settings.columns, [] if settings.time is None else [settings.time]
        table = stack_times(
            Table(settings.data, dialect, columns), columns, time, settings.series, settings.by
        )
        groups = _input_groups(table, settings.inputs)
        covariates = list(dict.fromkeys(at for group in groups.values() for at in group if at != _GAP))
        located = sensors.columns_of(table) if sensors is not None and not columns else []
        series = settings.series or (["all"] if settings.separately or settings.together else [])

        def select(by: list[str]) -> Selection:
            return Selection(
                table, columns, time, series, by, located, covariates, wants_dates=needs_calendar
            )

        chosen = select(settings.by)
        if not several and sensors is None:
            if not settings.by and _may_be_one_series(chosen):
                keys = listing([table.names[at] for at in chosen.keys])
                note(
                    f"No time repeats, so the rows were read as one series, whatever their {keys}. If they "
                    "are several, choose among them with `series`."
                )
                chosen = select(["none"])
            _check_chosen(chosen)
        if len(set(chosen.observed)) < len(chosen.observed):
            raise ValueError("`columns` names a column twice, which would count its evidence twice.")
        frame, known = chosen.frames()
        has_times = bool(chosen.time)
        if settings.fill_gaps:
            frame = _filled(frame, chosen)
        elif needs_calendar and settings.fill_gaps is None and has_times and not (groups or gap_input):
            frame = _filled_if_few(frame, chosen)
        if gap_input and has_times and None not in groups:
            groups.setdefault(gap_input, [_GAP])
        uses_gaps = any(_GAP in group for group in groups.values())
        if uses_gaps and not has_times:
            raise ValueError("The input gap needs times. Name their column with `time`.")
        _check_present(frame)

    if not uses_gaps and (uneven := _times.unevenness(frame.index)):
        note(
            f"{uneven} Each row was taken as one step. `fill_gaps` adds the rows that are left out, and "
            "`inputs` gap passes the gaps to a model of your own."
        )
    sources = {at: known[at].to_numpy() for at in covariates}
    if uses_gaps:
        sources[_GAP] = _gaps(frame.index, chosen, settings.gap_unit)
    inputs = {
        name: _squeezed(np.column_stack([sources[at] for at in group])) for name, group in groups.items()
    }
    return Data(
        frame,
        inputs.get(None, inputs or None),
        None if sensors is None else sensors.positions_of(list(frame.columns)),
        has_times,
        chosen.is_panel,
    )


def _gaps(times: pd.Index, chosen: Selection, unit: str | None) -> np.ndarray:
    """The time since the row before. The first row gets the usual gap."""
    if len(times) < 2:
        return np.ones(1)
    are_dates = isinstance(times, pd.DatetimeIndex)
    if unit == "steps":
        later = find_spacing(times, trading_days=False).steps
    elif are_dates:
        later = np.diff(times.values) / np.timedelta64(1, "D")
    elif unit == "days":
        raise ValueError("`gap_unit` days needs dates, but the times are numbers. Leave it out.")
    else:
        later = np.diff(times).astype(float)
    # A file that gives its time in numbers does not show that they were made into dates.
    first, *others = chosen.time.values()
    if unit is None and (others or are_dates) and not chosen.table.has_dates(first):
        note(
            f"The gaps between times are in {'days' if are_dates else 'years'}, and the usual one is "
            f"{np.median(later):.4g}. Set `gap_unit` to steps to make that 1."
        )
    return np.concatenate([[np.median(later)], later])


def _squeezed(values: np.ndarray) -> np.ndarray:
    return values[:, 0] if values.shape[1] == 1 else values


def _input_groups(table: Table, specifications: list[str]) -> dict[str | None, list[int]]:
    """The positions of each input's columns. The one group of an unnamed input is under None."""
    groups: dict[str | None, list[int]] = {}
    known = {fold(name) for name in table.names}
    for text in specifications:
        name, equals, columns = text.partition("=")
        key, columns = (name.strip(), columns) if equals and fold(text) not in known else (None, text)
        for column in [columns] if fold(columns) in known else columns.split(","):
            is_gap = fold(column) == "gap" and "gap" not in known
            groups.setdefault(key, []).extend([_GAP] if is_gap else table.find(column.strip()))
    if None in groups and len(groups) > 1:
        raise ValueError("Some `inputs` have a NAME= and some do not. Name all, for a dict, or none.")
    return groups


def _may_be_one_series(chosen: Selection) -> bool:
    is_split = len(chosen.series_names) > 1 and not (chosen.names_series or chosen.table.is_stacked)
    return is_split and not (chosen.time and repeats(chosen.table, chosen.time))


def _check_chosen(chosen: Selection) -> None:
    """Several series, or several columns, are observed together only if the user says so."""
    table, series = chosen.table, chosen.series_names
    if len(series) > 1 and not chosen.names_series:
        raise ValueError(
            f"It has {len(series)} series, named by {listing([table.names[at] for at in chosen.keys])}: "
            f"{listing(series)}. Choose one with `series`, or set `series` to all."
        )
    if len(chosen.observed) > 1 and table.has_header and not chosen.names_columns:
        names = [table.names[at] for at in chosen.observed]
        raise ValueError(
            f"It has {len(names)} columns of numbers: {listing(names)}. Say which are observed with "
            "`columns`, as names with commas between them or as a range FIRST:LAST."
        )


def _filled(frame: pd.DataFrame, chosen: Selection) -> pd.DataFrame:
    if not chosen.time:
        raise ValueError("`fill_gaps` needs times. Name their column with `time`.")
    filled = _times.fill_gaps(frame, chosen.place_of)
    if chosen.covariates and len(filled) > len(frame):
        raise ValueError(
            "`fill_gaps` would add rows that have no inputs. Add those rows to the file instead."
        )
    return filled


def _filled_if_few(frame: pd.DataFrame, chosen: Selection) -> pd.DataFrame:
    try:
        with held_warnings():  # of a gap so long that it is not filled here
            filled = _times.fill_gaps(frame, chosen.place_of)
    except ValueError:  # the times lie on no grid, of which the caller warns
        return frame
    if not len(frame) < len(filled) <= 2 * len(frame):
        return frame
    note(
        f"Times are left out of the table, {len(filled) - len(frame):,} in all, and were taken as missing "
        "values. If they are zeros, write them in. --no-fill-gaps takes each row as one step."
    )
    return filled


def _check_present(frame: pd.DataFrame) -> None:
    empty = list(frame.columns[frame.isna().all().to_numpy()])
    if len(empty) == frame.shape[1]:
        raise ValueError(f"Column {listing(empty[:1])} has no values. Name another with `columns`.")
    if empty:
        note(f"These columns have no values: {listing(empty)}.")
