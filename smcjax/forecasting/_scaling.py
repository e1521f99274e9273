"""A series as the search sees it: transformed, centred, and in units of its typical change."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple

import numpy as np

from smcjax.models._regression import Regressors, least_squares, mean_square

# Models are fitted and judged on this many last rows at most. The forecast is made from all the rows.
_ROWS_FITTED = 1200
_LEAST_UNIT = 1e-4  # of the series' range, so that a series with no noise has a unit too


class Observed(NamedTuple):
    """One series as it was given."""

    y: np.ndarray  # (T,) with NaN where missing
    design: np.ndarray  # (T + horizon, R) regressors
    regressors: Regressors
    periods: tuple[float, ...]
    is_counts: bool
    logs: tuple[bool, ...]  # whether to try the values (False), their logs (True), or both


@dataclasses.dataclass(frozen=True, eq=False)
class Scaled:
    """The values or their logs, less those `lag` rows before if that is not 0. Counts stay as they are."""

    observed: Observed
    takes_logs: bool
    lag: int = 0

    UNIT_OF_LOG_RATE: ClassVar[float] = 0.2

    @functools.cached_property
    def _undifferenced(self) -> np.ndarray:
        return np.log(self.observed.y) if self.takes_logs else self.observed.y

    @functools.cached_property
    def baseline(self) -> np.ndarray:
        """(T + horizon,) what the model's observation adds to."""
        found = np.zeros(len(self.observed.design))
        if self.lag:
            found[: self.lag], found[self.lag :] = np.nan, self._undifferenced[: len(found) - self.lag]
        return found

    @functools.cached_property
    def modelled(self) -> np.ndarray:
        """(T,) the model's observations."""
        return self._undifferenced - self.baseline[: len(self.observed.y)]

    @property
    def regressors(self) -> Regressors:
        return self.observed.regressors

    @functools.cached_property
    def _signal(self) -> np.ndarray:
        return np.log(self.modelled + 0.5) if self.observed.is_counts else self.modelled

    @functools.cached_property
    def centre(self) -> float:
        if self.observed.is_counts:
            return np.log((np.nansum(self.modelled) + 0.5) / np.sum(~np.isnan(self.modelled)))
        return np.nanmean(self.modelled)

    @functools.cached_property
    def spread(self) -> float:
        return float(mean_square(np, self._signal - np.nanmean(self._signal), self.unit**2))

    def _change(self, lag: int) -> float:
        """The standard deviation of the changes over so many rows, after the regression."""
        changes, design = (
            rows[lag:] - rows[:-lag] for rows in (self._signal, self.observed.design[: len(self._signal)])
        )
        errors = least_squares(np, changes, np.column_stack([np.ones(len(changes)), design]))[1]
        return (
            np.nanstd(errors) if np.sum(~np.isnan(errors)) > 2 + design.shape[1] else np.nanstd(self._signal)
        )

    @functools.cached_property
    def unit(self) -> float:
        if self.observed.is_counts:
            return self.UNIT_OF_LOG_RATE
        least = _LEAST_UNIT * (
            np.ptp(self._signal[~np.isnan(self._signal)]) or 1e-4 * abs(self.centre) or 1e-4
        )
        return max(min(self._change(lag) for lag in (1, *map(round, self.observed.periods))), least)

    @functools.cached_property
    def seasonal_size(self) -> float:
        """A rough standard deviation of the seasons' effects, in units."""
        return 1.0 if self.observed.is_counts else max(0.5 * self._change(1) / self.unit, 0.5)

    @functools.cached_property
    def likeliest_period(self) -> float:
        """Of a cycle that the series holds three times: where its changes have most power, seasons aside."""
        changes = np.diff(self._signal[-_ROWS_FITTED:])
        changes = np.nan_to_num(changes - np.nansum(changes) / max(np.sum(~np.isnan(changes)), 1))
        frequencies = np.fft.rfftfreq(4 * len(changes))
        # Differencing favours short periods. This undoes half of that.
        power = np.abs(np.fft.rfft(changes, 4 * len(changes))) ** 2 / np.maximum(frequencies, 1e-9)
        is_open = (frequencies >= 3 / len(changes)) & (frequencies < 0.4)
        for period in self.observed.periods:
            harmonics = frequencies * period
            is_open &= np.abs(harmonics - np.maximum(np.round(harmonics), 1)) > period / len(changes)
        return 1 / frequencies[np.argmax(power * is_open)] if np.any(power * is_open > 0) else 5.0

    @functools.cached_property
    def regressor_sizes(self) -> np.ndarray:
        sizes = np.ptp(self.observed.design[: len(self.modelled)], axis=0)
        return np.where(sizes > 0, sizes, 1.0)

    @functools.cached_property
    def table(self) -> np.ndarray:
        """(T + horizon, 1 + R) the scaled observations, missing ahead, and then the scaled regressors."""
        y = self.modelled if self.observed.is_counts else (self.modelled - self.centre) / self.unit
        design = (self.observed.design - self.observed.design[: len(y)].mean(axis=0)) / self.regressor_sizes
        return np.column_stack([np.append(y, np.full(len(design) - len(y), np.nan)), design])

    @functools.cached_property
    def fitted_rows(self) -> slice:
        stop = int(np.flatnonzero(~np.isnan(self.observed.y))[-1]) + 1
        return slice(max(stop - _ROWS_FITTED, 0), stop)

    @property
    def fitted_table(self) -> np.ndarray:
        return self.table[self.fitted_rows]

    @property
    def offset(self) -> float:
        """What the filter adds to its signal."""
        return self.centre if self.observed.is_counts else 0.0

    def log_jacobian(self) -> np.ndarray:
        """(T,) what turns each log density of the scaled series into one of the data in their own units."""
        if self.observed.is_counts:
            return np.zeros(len(self.modelled))
        return -np.log(self.unit) - (self._undifferenced if self.takes_logs else np.zeros(len(self.modelled)))


def scored_rows(table: np.ndarray) -> np.ndarray:
    """Which rows of a table have an observation that every candidate can predict.

    A flat start gives no density to the first observations that tell of the level, of the slope and of each
    regressor's coefficient. So all the candidates are judged on the others, given those.
    """
    is_scored = ~np.isnan(table[:, 0])
    design = np.column_stack([np.ones(len(table)), np.linspace(0, 1, len(table)), table[:, 1:]])
    unexplained = design * is_scored[:, None]
    for _ in range(design.shape[1]):
        sizes = np.linalg.norm(unexplained, axis=1)
        for row in np.flatnonzero(sizes > 1e-9)[:1]:
            direction = unexplained[row] / sizes[row]
            unexplained = unexplained - np.outer(unexplained @ direction, direction)
            is_scored[row] = False
    return is_scored
