"""The observations, inputs and times that the settings choose from a table."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from smcjax.cli._positions import Sensors
from smcjax.tables import _times
from smcjax.tables._cells import fold, quote
from smcjax.tables._read import build_frame, find_time, naming, other_columns
from smcjax.tables._table import Dialect, Table

if TYPE_CHECKING:
    from smcjax.cli._settings import Settings

_GAP = -1  # stands among the positions of input columns for the time since the last row


@dataclasses.dataclass(frozen=True)
class Data:
    """`frame` has the observed columns. `positions` has two coordinates for each of them, if given."""

    frame: pd.DataFrame
    inputs: PyTree = None
    positions: pd.DataFrame | None = None
    has_times: bool = True

    @property
    def observations(self) -> np.ndarray:
        """Of shape (T,) for one column, and (T, m) for several."""
        return _squeezed(self.frame.to_numpy())


def load_data(settings: "Settings", *, gap_input: str | None = None) -> Data:
    """`gap_input` names an input that gets the time gaps whenever the table has times."""
    assert settings.data is not None
    dialect = Dialect(**{field.name: getattr(settings, field.name) for field in dataclasses.fields(Dialect)})
    sensors = (
        None if settings.positions is None else Sensors(settings.positions, settings.coordinates, dialect)
    )
    with naming(settings.data):
        table = Table(settings.data, dialect, settings.columns)
        groups = _input_groups(table, settings.inputs)
        covariates = list(dict.fromkeys(at for group in groups.values() for at in group if at != _GAP))
        observed = [at for name in settings.columns for at in table.find(name)]
        if not observed and sensors is not None:
            observed = sensors.columns_of(table)
        time_at = find_time(table, settings.time, observed)
        observed = observed or _only_columns(table, [time_at, *covariates], several=sensors is not None)
        if len(set(observed)) < len(observed):
            raise ValueError("`columns` names a column twice, which would count its evidence twice.")
        for at in covariates:
            for row in np.flatnonzero(np.isnan(table.numbers(at))).tolist():
                raise ValueError(
                    f"{table.column(at).place(row)}, but an input cannot be missing. Fill it in."
                )
        frame = build_frame(table, observed + covariates, time_at)
        if settings.fill_gaps:
            frame = _filled(frame, has_covariates=bool(covariates), has_times=time_at is not None)
        if gap_input and time_at is not None and None not in groups:
            groups.setdefault(gap_input, [_GAP])
        uses_gaps = any(_GAP in group for group in groups.values())
        if uses_gaps and time_at is None:
            raise ValueError("The input gap needs times. Name their column with `time`.")
        _check_present(frame.iloc[:, : len(observed)])

    if not uses_gaps and (uneven := _times.unevenness(frame.index)):
        warnings.warn(
            f"{uneven} Each row was taken as one step. `fill_gaps` adds the rows that are left out, and "
            "`inputs` gap passes the gaps to a model of your own.",
            stacklevel=2,
        )
    sources = {at: frame.iloc[:, len(observed) + place].to_numpy() for place, at in enumerate(covariates)}
    sources[_GAP] = _times.gaps(frame.index)
    inputs = {
        name: _squeezed(np.column_stack([sources[at] for at in group])) for name, group in groups.items()
    }
    frame = frame.iloc[:, : len(observed)]
    return Data(
        frame - frame.mean().fillna(0).to_numpy() if settings.center else frame,
        inputs.get(None, inputs or None),
        None if sensors is None else sensors.positions_of(list(frame.columns)),
        time_at is not None,
    )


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


def _only_columns(table: Table, taken: list[int | None], *, several: bool) -> list[int]:
    others = other_columns(table, taken)
    if len(others) > 1 and table.has_header and not several:
        names = ", ".join(quote(table.names[at]) for at in others[:8]) + ", ..." * (len(others) > 8)
        raise ValueError(
            f"It has {len(others)} columns of numbers: {names}. Say which are observed with `columns`, as "
            "names with commas between them or as a range FIRST:LAST."
        )
    return others


def _filled(frame: pd.DataFrame, *, has_covariates: bool, has_times: bool) -> pd.DataFrame:
    if not has_times:
        raise ValueError("`fill_gaps` needs times. Name their column with `time`.")
    filled = _times.fill_gaps(frame)
    if has_covariates and len(filled) > len(frame):
        raise ValueError(
            "`fill_gaps` would add rows that have no inputs. Add those rows to the file instead."
        )
    return filled


def _check_present(frame: pd.DataFrame) -> None:
    empty = [quote(name) for name in frame.columns[frame.isna().all().to_numpy()]]
    if len(empty) == frame.shape[1]:
        raise ValueError(f"Column {empty[0]} has no values. Name another with `columns`.")
    if empty:
        warnings.warn(f"These columns have no values: {', '.join(empty[:8])}.", stacklevel=2)
