"""The starting values of the models for one series: structural, counts, ARIMA and an epidemic."""

import dataclasses
from typing import Any

import numpy as np

import smcjax as sj
from smcjax.cli._data import Data
from smcjax.models import _structural
from smcjax.models._seasons import leading_harmonics
from smcjax.tables._horizon import seasons_held_twice
from smcjax.tables._times import label_of

Values = dict[str, Any]

TRENDS = _structural.TREND_WORDS
FAMILIES = ("normal", "student-t", "poisson", "negative-binomial", "binomial")
_COUNT_FAMILIES = FAMILIES[2:]
# A longer season is a few harmonics, since dummy variables need an entry of the state for each row.
_LONGEST_DUMMY = 24
_LARGEST_ARIMA_STATE = 200


def fields_of(model: Any) -> Values:
    return {field.name: getattr(model, field.name) for field in dataclasses.fields(model)}


def require_counts(data: Data, model: str, other: str) -> None:
    frame = data.frame
    for row, column in _not_counts(data):
        raise ValueError(
            f"{model} describes counts, but {frame.columns[column]!r} holds {frame.iloc[row, column]:g} at "
            f"{frame.index.name} {label_of(frame.index, row)}. Use {other} for measurements."
        )


def _not_counts(data: Data) -> np.ndarray:
    values = data.frame.to_numpy()
    return np.argwhere((values < 0) | (values % 1 > 0))


def seasons_of(data: Data) -> list[str]:
    """Those of the calendar that the series holds twice, as the option `season` writes them."""
    held = seasons_held_twice(data.frame.index) if data.has_times else ()
    return [f"{period:.5g}" for period in held] or ["none"]


def periods_of(season: list[str], num_steps: int) -> tuple[float, ...]:
    periods = [] if season == ["none"] else _numbers("season", season, "12, or 7,365.25, or none")
    for period in periods:
        if not 2 <= period < num_steps:
            raise ValueError(
                f"A `season` is at least 2 rows, and shorter than the {num_steps:,} of the series, but it is "
                f"{period:g}."
            )
    return tuple(sorted(period if period % 1 else int(period) for period in periods))


def _numbers(option: str, texts: list[str], example: str) -> list[float]:
    try:
        return [float(part) for text in texts for part in text.split(",")]
    except ValueError:
        raise ValueError(
            f"`{option}` is {','.join(texts)!r}, but it takes numbers, such as {example}."
        ) from None


def structural_defaults(data: Data) -> Values:
    return {
        "trend": "linear",
        "season": seasons_of(data),
        "family": "normal",
        "cycle": None,
        "autoregressive": None,
    }


def count_defaults(data: Data) -> Values:
    return structural_defaults(data) | {"trend": "level", "family": "negative-binomial"}


def structural(
    data: Data,
    given: Values,
    trend: str,
    season: list[str],
    family: str,
    cycle: float | None,
    autoregressive: int | None,
) -> Values:
    if family in _COUNT_FAMILIES:
        require_counts(data, f"`family` {family}", "`model` structural")
    if cycle is not None and not 2 < cycle < len(data.frame):
        raise ValueError(f"`cycle` must be above 2 rows and under {len(data.frame):,}, but it is {cycle:g}.")
    periods = periods_of(season, len(data.frame))
    harmonics = [
        None if period <= _LONGEST_DUMMY and not (at or period % 1) else leading_harmonics(period, at == 0)
        for at, period in enumerate(periods)
    ]
    options: Values = {"harmonics": harmonics, "cycle": cycle, "autoregressive": autoregressive or 0} | given
    return fields_of(
        sj.models.Structural.from_data(
            data.observations, trend, periods, data.inputs, family=family.replace("-", "_"), **options
        )
    )


def arima_defaults(data: Data) -> Values:
    """The airline model of Box and Jenkins, with the first season if that is short."""
    first = seasons_of(data)[0]
    is_seasonal = first != "none" and float(first) <= _LONGEST_DUMMY
    return {"season": [first if is_seasonal else "none"], "order": None}


def arima(data: Data, given: Values, season: list[str], order: list[str] | None) -> Values:
    periods = periods_of(season, len(data.frame))
    if len(periods) > 1 or any(period % 1 for period in periods):
        raise ValueError("arima takes one `season`, of a whole number of rows. structural takes others.")
    sizes = _numbers("order", order or ["0,1,1"] * (1 + len(periods)), "1,1,0")
    if len(sizes) not in (3, 6) or not all(size >= 0 and size.is_integer() for size in sizes):
        raise ValueError(
            f"`order` is {','.join(order or ())!r}, but it takes three whole numbers p,d,q, or six with the "
            "season's P,D,Q."
        )
    if len(sizes) == 6 and not periods:
        raise ValueError("An `order` of six numbers needs a `season`, such as 12.")
    own, seasonal = [int(size) for size in sizes[:3]], [int(size) for size in sizes[3:] or (0, 0, 0)]
    period = int(periods[0]) if any(seasonal) else 0
    if (num_lags := sum(own) + period * sum(seasonal)) > _LARGEST_ARIMA_STATE:
        raise ValueError(
            f"This `order` and `season` reach back {num_lags:,} rows, past {_LARGEST_ARIMA_STATE}. "
            "Lower them, or use `model` structural for a long season."
        )
    start: Any = sj.models.SARIMA.from_data
    return fields_of(start(data.observations, own, (*seasonal, period), data.inputs)) | given


def epidemic(data: Data, given: Values) -> Values:
    """Rates that give the early growth, if a case lasts two steps and most people are infected in the end."""
    require_counts(data, "sir", "`model` structural")
    if "population" not in given:
        raise ValueError("sir needs the number of people: `set` population=N.")
    cases = data.observations
    if np.nansum(cases) > given["population"]:
        raise ValueError(
            f"The reports add up to {np.nansum(cases):,.0f}, more than the population. sir takes each row's "
            "new cases: for running totals, pass `transform` difference. Or raise population with `set`."
        )
    first, peak = int(np.argmax(~np.isnan(cases))), int(np.nanargmax(cases))
    growth = np.log((cases[peak] + 1) / (cases[first] + 1)) / max(peak - first, 1)
    values = {
        "recovery_rate": 0.5,
        "reporting_probability": np.clip(np.nansum(cases) / (0.8 * given["population"]), 1e-6, 0.9),
        "concentration": 10.0,
        "num_substeps": 4,
    } | given
    infected = np.clip(np.round(cases[first] / values["reporting_probability"]), 1, given["population"])
    return {
        "infection_rate": values["recovery_rate"] + 1.3 * growth + 0.05,
        "initial_infected": infected,
    } | values


def describe(model: Any, trend: str | None) -> str:
    if isinstance(model, sj.models.SARIMA):
        p, q, seasonal_p, seasonal_q = (
            0 if part is None else len(part)
            for part in (model.ar, model.ma, model.seasonal_ar, model.seasonal_ma)
        )
        seasonal = (
            f"({seasonal_p},{model.seasonal_differences},{seasonal_q}) with a season of {model.period} rows"
        )
        return f"ARIMA({p},{model.differences},{q})" + seasonal * (model.period > 1)
    if trend is None:
        return type(model).__name__
    present = {
        "cycle": model.cycle_period is not None,
        "autoregression": model.ar_coefficients is not None,
        "regression": bool(model.regressors),
    }
    return _structural.describe(
        trend, model.periods, [name for name in present if present[name]], model.family
    )
