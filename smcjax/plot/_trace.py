"""The course of a fit, or of Markov chains."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from smcjax._numerics._checks import suggest
from smcjax.plot._axes import ESTIMATE_COLOUR, axis_or_current, literal, time_axis
from smcjax.tables._frames import parameter_entries


def trace(result: Any, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw a trace plot of one parameter, or of the log-likelihood.

    Args:
        result: From `sj.fit` or `sj.fit_online`, for a line over the iterations; or from
            `sj.sample_posterior`, for a line for each chain.
        name: One number of a parameter, such as `"scale"` or `"noise[0, 1]"`. None is the log-likelihood.
        ax: The Matplotlib axes to draw on, which are returned. None is the current axes.
    """
    course = getattr(result, "trace", result)
    if not hasattr(course, "parameters"):
        raise TypeError(f"trace takes the result of a fit or a posterior, not {type(result).__name__}.")
    has_chains = course is result
    series = parameter_entries(course.parameters, 1 + has_chains)
    if course.log_likelihood is not None:
        series.setdefault("log_likelihood", np.asarray(course.log_likelihood))
    name = name or "log_likelihood"
    if name not in series:
        raise ValueError(f"The result has no trace of {name!r}. {suggest(name, series)}")
    values = pd.DataFrame(series[name].T).rename_axis("draw" if has_chains else "iteration")
    return draw_trace(axis_or_current(ax), values, name)


def draw_trace(ax: Axes, values: pd.DataFrame, name: str) -> Axes:
    """A line for each column."""
    style = {"color": ESTIMATE_COLOUR} if values.shape[1] == 1 else {"linewidth": 0.6, "alpha": 0.8}
    ax.plot(time_axis(ax, values.index), values.to_numpy(), marker="." if len(values) < 40 else "", **style)
    ax.set_ylabel(literal(name))
    return ax
