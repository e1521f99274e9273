"""The table, the picture and the summary of a forecast."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from smcjax.cli import _figures
from smcjax.cli._checks import OneStep, with_checks
from smcjax.cli._console import say, say_table
from smcjax.cli._data import Data
from smcjax.cli._job import Job, Report
from smcjax.cli._predict import default_horizon
from smcjax.plot._axes import DATA_COLOUR, ESTIMATE_COLOUR, literal, time_axis
from smcjax.tables._horizon import continue_labels

_MOST_DRAWN = 4


class Outlook(NamedTuple):
    """A forecast in the file's units. Its arrays are (steps, columns)."""

    times: pd.Index
    mean: np.ndarray
    median: np.ndarray
    interval: Callable[[float], Any]  # the lower and the upper ends, at a level

    @classmethod
    def of_draws(cls, times: pd.Index, draws: np.ndarray) -> "Outlook":
        """From (steps, samples, columns) draws. The quantiles of counts are whole numbers."""

        def quantile(share: Any) -> np.ndarray:
            return np.quantile(draws, share, axis=1, method="inverted_cdf")

        return cls(
            times,
            draws.mean(axis=1),
            quantile(0.5),
            lambda level: quantile([(1 - level) / 2, (1 + level) / 2]),
        )


def report_outlook(
    job: Job, outlook: Outlook, parameters: pd.DataFrame, findings: dict[str, Any], checked: OneStep
) -> Report:
    table = _tabulate(outlook, job)
    files = {
        "forecast.csv": table,
        "forecast.png": _figure(job, outlook),
        "parameters.csv": parameters,
        "model.smcjax": job.model,
    }
    report = with_checks(job, Report(job.summary(findings | {"horizon": len(table)}), files), checked)
    say(f"\nForecast, with {100 * job.settings.level:g}% intervals that take the parameters as known:")
    say_table(table.iloc[:, : 4 * 2], most_rows=12)
    return report


def times_ahead(job: Job, after: Data) -> pd.Index:
    horizon, given = job.settings.horizon, after.frame.index
    if job.data.inputs is not None:
        if len(given) < (horizon or 1):
            raise ValueError(
                f"The forecast needs the inputs of each step ahead, and the table has {len(given)}. "
                "Add rows at its end with their times and inputs, and with the observed cells empty."
            )
        return given[:horizon]
    horizon = horizon or default_horizon(job)
    try:
        return continue_labels(job.original.frame.index, horizon).times
    except (ValueError, TypeError):
        warnings.warn("The times are uneven, so the forecast counts steps ahead.", stacklevel=2)
        return pd.RangeIndex(1, horizon + 1, name="ahead")


def _tabulate(outlook: Outlook, job: Job) -> pd.DataFrame:
    lower, upper = outlook.interval(job.settings.level)
    parts = {"mean": outlook.mean, "median": outlook.median, "lower": lower, "upper": upper}
    names = job.original.frame.columns
    columns = {
        part + f".{name}" * (len(names) > 1): values[:, at]
        for at, name in enumerate(names)
        for part, values in parts.items()
    }
    return pd.DataFrame(columns, index=outlook.times)


def _figure(job: Job, outlook: Outlook) -> Figure:
    """The last stretch of each of the first columns, and its forecast."""
    times = outlook.times
    past: Any = job.original.frame.iloc[-max(5 * len(times), 60) :, :_MOST_DRAWN]
    if times.name == "ahead":
        past = past.set_axis(pd.RangeIndex(1 - len(past), 1, name="ahead"))
    heights = [3.4 if past.shape[1] == 1 else 1.8] * past.shape[1]
    figure, axes = _figures.panels(heights, None, sharex=True)
    bands = {level: outlook.interval(level) for level in sorted({job.settings.level, 0.5}, reverse=True)}
    for at, (ax, (name, values)) in enumerate(zip(axes[:, 0], past.items(), strict=True)):
        before, ahead = time_axis(ax, past.index), time_axis(ax, times)
        ax.plot(
            before, values.to_numpy(), ".-", color=DATA_COLOUR, linewidth=0.9, markersize=3, label="observed"
        )
        ax.plot(
            ahead,
            outlook.median[:, at],
            ".-",
            color=ESTIMATE_COLOUR,
            linewidth=1.4,
            markersize=3,
            label="median",
        )
        for shade, (level, (lower, upper)) in zip((0.18, 0.3), bands.items(), strict=False):
            style = {"color": ESTIMATE_COLOUR, "alpha": shade, "linewidth": 0 if len(ahead) > 1 else 8}
            ax.fill_between(ahead, lower[:, at], upper[:, at], label=f"{100 * level:g}% interval", **style)
        ax.set_ylabel(literal(name))
        ax.label_outer()
    axes[0, 0].set_title(
        f"Forecast of {literal(past.columns[0])}" if past.shape[1] == 1 else "Forecast", loc="left"
    )
    _figures.legend_above(axes[0, 0])
    return figure
