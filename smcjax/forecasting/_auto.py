"""The verb `auto_forecast`, and how it reads its series."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from smcjax._numerics._checks import check_count, check_values, is_concrete
from smcjax._numerics._warnings import DataWarning, warn
from smcjax.forecasting._result import AutoForecast, AutoForecasts
from smcjax.forecasting._scaling import Observed
from smcjax.forecasting._selection import weighted_trials
from smcjax.model._data import as_observations, check_labels, is_pandas
from smcjax.model._panel import Panel, inputs_by_series
from smcjax.models import _seasons
from smcjax.models._regression import Data

FEWEST_VALUES = 5
_LARGEST_SMALL_COUNT = 20  # of a median; above it, normal noise serves
# Counts with this mean or more, whose variance is under this share of a Poisson law's, get normal noise too.
_LEAST_REGULAR_MEAN, _LEAST_DISPERSION = 2.0, 0.4


def auto_forecast(
    y: Any,
    horizon: int,
    seasonal: float | Sequence[float] | None = None,
    *,
    inputs: Any = None,
    transform: str | None = None,
    counts: bool | None = None,
) -> Any:
    """Forecast a series, or many, by a weighted average of structural models.

    It tries a level, a drift and a damped trend, with and without the seasons, on the values and on their
    logs; and then a cycle and an autoregression. Each model is an `sj.models.Structural`, fitted at the mode
    of its posterior under weak priors, and weighted by its tempered marginal likelihood. Nothing is random.
    It runs in float64 on the host's arrays, so it cannot be called under `jit`, `vmap` or `grad`.

    Args:
        y: One (T,) series at even times, with NaN where missing: an array or a pandas Series. Or many, of
            any lengths: a list, a dict or an `sj.Panel` of series, or the columns of a DataFrame.
        horizon: How many steps to forecast, after the last row.
        seasonal: The length of a season in steps, or several; 1 for none. By default a series with dates
            gets the calendar's seasons that it holds twice, and any other gets none.
        inputs: (T + horizon, k) regressors, or a frame or dict of them, with the rows ahead too. For many
            series, a list or a dict with one such item for each.
        transform: "log" or "none", to model only the logs or only the values.
        counts: Whether the observations are negative binomial. By default they are if they are whole numbers
            from 0 with a median up to 20, are not far more regular than Poisson counts, and have no inputs.

    Returns:
        A forecast with `mean`, `interval(level)`, `to_frame()`, `model` and `summary()`. For many series, its
        arrays have a leading axis of series, and `result[name]` is the forecast of one.
    """
    horizon = check_count("horizon", horizon)
    if transform not in (None, "none", "log"):
        raise ValueError(f'transform must be "log", "none" or None, but it is {transform!r}.')
    if not is_concrete((y, inputs)):
        raise TypeError(
            "auto_forecast chooses among models, so it cannot run under jit, vmap or grad. Pass it a list of "
            "series, which it fits as a batch; or use sj.fit and sj.forecast on a model of your choice."
        )
    many = _many_series(y)
    given = {None: y} if many is None else many
    own_inputs = [inputs] if many is None else inputs_by_series(inputs, tuple(many))
    observed = []
    for (name, series), rows in zip(given.items(), own_inputs, strict=True):
        try:
            observed.append(_read(series, horizon, seasonal, rows, transform, counts))
        except ValueError as error:
            raise (error if many is None else ValueError(f"In series {name!r}: {error}")) from None
    forecasts = [
        AutoForecast(weighted, _times_ahead(series, horizon))
        for series, weighted in zip(given.values(), weighted_trials(observed), strict=True)
    ]
    return forecasts[0] if many is None else AutoForecasts(dict(zip(many, forecasts, strict=True)))


def are_small_counts(values: np.ndarray) -> bool:
    return not np.any((values < 0) | (values % 1 > 0)) and np.nanmedian(values) <= _LARGEST_SMALL_COUNT


def _many_series(y: Any) -> dict[Hashable, Any] | None:
    """The series by name, or None if y is one series."""
    if isinstance(y, Panel):
        return dict(zip(y.names, y, strict=True))
    if isinstance(y, Mapping) or (is_pandas(y) and y.ndim == 2):
        found = dict(y.items())
        if not found or (is_pandas(y) and len(found) < len(y.columns)):
            raise ValueError("Pass at least one series, and give each its own name.")
        return found
    if isinstance(y, list | tuple):
        return dict(enumerate(y)) if y and np.ndim(y[0]) else None
    if np.ndim(y) > 1 and np.size(y) != len(y):
        raise ValueError(
            f"y has the shape {np.shape(y)}, which does not say which axis is time. Pass list(y) if each row "
            "is a series, or list(y.T) if each column is."
        )
    return None


def _read(
    series: Any, horizon: int, seasonal: Any, inputs: Any, transform: str | None, counts: bool | None
) -> Observed:
    check_labels(series, None)
    with jax.enable_x64(True):
        y = as_observations(series)
        if not hasattr(y, "shape") or y.size != len(y):
            raise ValueError(
                "A series has one number for each step. Pass each column as a series of its own."
            )
        y = np.asarray(y, float).ravel()
        ahead = Data.read("auto_forecast", np.zeros(len(y) + horizon), _checked(inputs, len(y), horizon))
    count, needed = np.sum(~np.isnan(y)), FEWEST_VALUES + ahead.design.shape[1]
    if count < needed:
        raise ValueError(f"A forecast needs at least {needed} values, and there are {count}.")
    for name in ahead.named:
        raise ValueError(
            f"auto_forecast takes every input as a regressor, but {name!r} has another meaning. Rename it, "
            "or fit an sj.models.Structural."
        )
    check_values("Each input", ahead.design, np.isfinite, "finite, in the rows ahead too")
    _require_distinct(ahead.design[: len(y)][~np.isnan(y)])
    if counts and (ahead.regressors or transform == "log"):
        raise ValueError(
            "counts=True takes no inputs or logs. Fit an sj.models.Structural, which takes inputs."
        )
    if counts:
        check_values("With counts=True each value", y, lambda y: ~((y < 0) | (y % 1 > 0)), "a count")
    elif counts is None:
        counts = not ahead.regressors and transform != "log" and are_small_counts(y) and not _is_regular(y)
    if transform == "log":
        check_values('With transform="log" each value', y, lambda y: ~(y <= 0), "positive")
    can_log = not counts and transform != "none" and np.nanmin(y) > 0
    logs = (True,) if transform == "log" else (False, True) if can_log else (False,)
    return Observed(y, ahead.design, ahead.regressors, _periods(series, seasonal, len(y)), bool(counts), logs)


def _checked(inputs: Any, num_steps: int, horizon: int) -> Any:
    columns = [] if inputs is None else inputs.values() if isinstance(inputs, Mapping) else [inputs]
    for count in {len(column) for column in columns} - {num_steps + horizon}:
        raise ValueError(
            f"The inputs have {count} rows. They need {num_steps + horizon}: one for each of the {num_steps} "
            f"rows of y, and one for each of the {horizon} steps ahead."
        )
    return inputs


def _require_distinct(design: np.ndarray) -> None:
    centred = design - design.mean(axis=0)
    sizes = np.abs(centred).max(axis=0)
    if design.shape[1] and np.linalg.matrix_rank(centred / np.where(sizes > 0, sizes, 1), tol=1e-8) < len(
        sizes
    ):
        raise ValueError(
            "Where y is seen, an input is constant or a combination of the others, so its effect cannot be "
            "told from the level's or theirs. Leave it out."
        )


def _is_regular(counts: np.ndarray) -> bool:
    """Whether they vary too little for a negative binomial, whose variance is at least its mean."""
    seen = counts[~np.isnan(counts)]
    return seen.mean() >= _LEAST_REGULAR_MEAN and np.diff(seen).var() / 2 < _LEAST_DISPERSION * seen.mean()


def _periods(series: Any, seasonal: Any, num_steps: int) -> tuple[float, ...]:
    """In increasing order. A season that the series does not outlast is left out."""
    if seasonal is None and is_pandas(series):
        from smcjax.tables._horizon import seasons_held_twice

        seasonal = seasons_held_twice(series.index)
    periods = [period for period in _seasons.as_tuple(seasonal) if period != 1]
    for period in periods:
        _seasons.check_season(period, 1)
    return tuple(sorted({period if period % 1 else int(period) for period in periods if period < num_steps}))


def _times_ahead(series: Any, horizon: int) -> Any:
    """The index that follows a pandas series; or None, if it has no times to continue."""
    if not is_pandas(series):
        return None
    from smcjax.tables._horizon import continue_labels

    try:
        return continue_labels(series.index, horizon).times
    except TypeError:  # labels, not times
        return None
    except ValueError as error:
        warn(f"Each row is taken as one step, and the forecast counts steps ahead. {error}", DataWarning)
        return None
