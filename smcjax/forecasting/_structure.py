"""The components of a candidate model, its parameters with their priors, and its matrices."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smcjax.forecasting._block_filter import System
from smcjax.forecasting._scaling import Scaled
from smcjax.models import Structural, _seasons

_LONGEST_WHOLE_SEASON = 24  # a longer one has only its first harmonics
# In the units of a scaled series this variance is as good as infinite, and leaves float64 enough digits.
FLAT_VARIANCE = 1e6
# A first count says little of its rate, and the quadrature needs a prior of finite width.
_INITIAL_VARIANCE_OF_LOG_RATE = 1.0


class Parameter(NamedTuple):
    """Its coordinate is any real number, with a hyperbolic secant prior about `centre`.

    The coordinate of a variance is the log of its root, so the standard deviation has a half-Cauchy prior.
    """

    field: str  # of `Structural`
    value_at: Callable[[np.ndarray], np.ndarray]
    centre: float


def _variance(field: str, typical_deviation: float) -> Parameter:
    return Parameter(field, lambda x: np.exp(2 * x), np.log(typical_deviation))


def _share(field: str, typical: float) -> Parameter:
    return Parameter(field, lambda x: 1 / (1 + np.exp(-x)), np.log(typical / (1 - typical)))


class Structure(NamedTuple):
    """Which components a structural model has."""

    trend: str  # "constant", "level", "drift" or "damped", as in `Structural.from_data`
    periods: tuple[float, ...]
    stationary: tuple[str, ...]  # "autoregression", "cycle", both or neither
    is_counts: bool

    @property
    def family(self) -> str:
        return "negative_binomial" if self.is_counts else "normal"

    @property
    def harmonics(self) -> tuple[int, ...]:
        return tuple(
            int(period // 2) if is_whole(period) else _seasons.leading_harmonics(period, at == 0)
            for at, period in enumerate(self.periods)
        )

    @property
    def seasons(self) -> list[_seasons.Season]:
        return _seasons.seasons(self.periods, self.harmonics)

    def parameters(self, series: Scaled) -> list[Parameter]:
        """Typical sizes are in the units of the scaled series, whose changes are about 1."""
        if self.is_counts:
            found = [Parameter("concentration", lambda x: np.exp(-2 * x), np.log(0.5))]
        else:
            found = [_variance("observation_variance", 0.5)]
        if self.trend != "constant":
            found += [_variance("level_variance", 0.5)]
        if self.trend == "damped":
            found += [_variance("slope_variance", 0.1), _share("slope_damping", 0.9)]
        found += [_variance("seasonal_variance", 0.02)] * len(self.periods)
        found += [_variance("seasonal_initial_variance", series.seasonal_size)] * len(self.periods)
        if "autoregression" in self.stationary:
            found += [_variance("ar_variance", 0.5), Parameter("ar_coefficients", np.tanh, 0.7)]
        if "cycle" in self.stationary:
            period = Parameter("cycle_period", lambda x: 2 + np.exp(x), np.log(series.likeliest_period - 2))
            found += [_variance("cycle_variance", 0.5), _share("cycle_damping", 0.9), period]
        return found

    def values(self, series: Scaled, coordinates: np.ndarray) -> dict[str, np.ndarray]:
        """By field, the (entries, ...) values at (P, ...) coordinates, in the units of a scaled series."""
        found: dict[str, list[np.ndarray]] = {}
        for parameter, coordinate in zip(self.parameters(series), coordinates, strict=True):
            found.setdefault(parameter.field, []).append(parameter.value_at(coordinate))
        return {field: np.array(entries) for field, entries in found.items()}

    def system(self, values: dict[str, np.ndarray], offsets: np.ndarray, num_regressors: int) -> System:
        """The blocks of M models, from their (entries, M) values in scaled units."""
        flat = FLAT_VARIANCE
        if self.is_counts:
            flat = _INITIAL_VARIANCE_OF_LOG_RATE
            values = rescaled(values, Scaled.UNIT_OF_LOG_RATE)
        blocks = [
            self._trend_block(values, flat),
            *self._stationary_blocks(values),
            *self._seasonal_blocks(values),
            *[_Block([[1, 0], [0, 0]], [0, 0], [flat, 0])] * num_regressors,
        ]

        def stacked(rows: Any) -> np.ndarray:
            is_entry = not isinstance(rows, list | tuple)
            return (
                np.broadcast_to(rows, offsets.shape)
                if is_entry
                else np.array(list(map(stacked, rows)), float)
            )

        noise = 1 / values["concentration"] if self.is_counts else values["observation_variance"]
        transition, step_variance, initial_variance = map(stacked, zip(*blocks, strict=True))
        return System(transition, step_variance, initial_variance, noise[0], offsets)

    def _trend_block(self, values: dict[str, np.ndarray], flat: float) -> "_Block":
        level_variance = 0 if self.trend == "constant" else values["level_variance"][0]
        if self.trend == "damped":
            damping, variance = values["slope_damping"][0], values["slope_variance"][0]
            return _Block(
                [[1, 1], [0, damping]], [level_variance, variance], [flat, variance / (1 - damping**2)]
            )
        return _Block([[1, 1], [0, 1]], [level_variance, 0], [flat, flat if self.trend == "drift" else 0])

    def _stationary_blocks(self, values: dict[str, np.ndarray]) -> list["_Block"]:
        blocks = []
        if "autoregression" in self.stationary:
            coefficient, variance = values["ar_coefficients"][0], values["ar_variance"][0]
            blocks.append(
                _Block([[coefficient, 0], [0, 0]], [variance, 0], [variance / (1 - coefficient**2), 0])
            )
        if "cycle" in self.stationary:
            damping, variance = values["cycle_damping"][0], values["cycle_variance"][0]
            turn = _rotation(2 * np.pi / values["cycle_period"][0], damping)
            blocks.append(_Block(turn, [variance] * 2, [variance / (1 - damping**2)] * 2))
        # With an empty block, a model that has neither part shares the program of those that have one.
        return blocks or [_Block([[0, 0], [0, 0]], [0, 0], [0, 0])]

    def _seasonal_blocks(self, values: dict[str, np.ndarray]) -> list["_Block"]:
        return [
            _Block(
                _rotation(2 * np.pi * harmonic / season.period, 1.0),
                [values["seasonal_variance"][at]] * 2,
                [values["seasonal_initial_variance"][at] / len(season.harmonics or ())] * 2,
            )
            for at, season in enumerate(self.seasons)
            for harmonic in season.harmonics or ()
        ]

    def model(self, values: dict[str, np.ndarray], series: Scaled) -> Structural:
        """The model with these (entries,) values, which are in the units of the data."""
        fields: dict[str, Any] = {
            field: entries if len(entries) > 1 or field == "ar_coefficients" else entries[0]
            for field, entries in values.items()
        }
        fields["initial_mean"] = series.centre
        fields["initial_variance"] = _INITIAL_VARIANCE_OF_LOG_RATE if self.is_counts else 10 * series.spread
        return Structural(
            **fields,
            has_slope=self.trend == "drift",
            periods=self.periods,
            harmonics=self.harmonics,
            regressors=series.regressors,
            family=self.family,
            diffuse=not self.is_counts,
        )


class _Block(NamedTuple):
    """Each entry is a number, or an array with one for each model."""

    transition: list[list[Any]]
    step_variance: list[Any]
    initial_variance: list[Any]


def _rotation(angle: Any, damping: Any) -> list[list[Any]]:
    cosine, sine = damping * np.cos(angle), damping * np.sin(angle)
    return [[cosine, sine], [-sine, cosine]]


def is_whole(period: float) -> bool:
    """Whether a season has all its harmonics, and so can take any shape."""
    return period <= _LONGEST_WHOLE_SEASON


def rescaled(values: dict[str, np.ndarray], unit: float) -> dict[str, np.ndarray]:
    """The parameters of a series that is `unit` times as large."""
    return {
        field: value * unit**2 if field.endswith("variance") else value for field, value in values.items()
    }
