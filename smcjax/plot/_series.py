"""Estimates against time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from smcjax._numerics._checks import suggest
from smcjax.plot._axes import DATA_COLOUR, ESTIMATE_COLOUR, axis_or_current, envelope, literal, time_axis
from smcjax.tables import _frames


def estimates(
    result: Any,
    *,
    ax: Axes | None = None,
    entry: int | str = 0,
    observations: Any = None,
    index: Any = None,
    level: float = 0.9,
) -> Axes:
    """Draw the mean of one entry of the state against time, with a credible band.

    Args:
        result: From `sj.filter` or `sj.smooth`. With no history and no paths, the band comes from the
            variance, and is labelled as normal.
        ax: The Matplotlib axes to draw on, which are returned. None is the current axes.
        entry: A position in the flattened state, or a name such as `"position[1]"`.
        observations: (T,) or (T, m) values to draw as points.
        index: (T,) times. None takes those of pandas observations, or else counts the steps.
        level: The band's probability.
    """
    if index is None and isinstance(observations, pd.Series | pd.DataFrame):
        index = observations.index
    frame = _frames.to_frame(result, index=index, level=level)
    suffixes = list(_frames.entries(result.mean))
    by_name = {suffix.removeprefix("."): suffix for suffix in suffixes}
    if isinstance(entry, str) and entry not in by_name:
        raise ValueError(f"The state has no entry {entry!r}. {suggest(entry, by_name)}")
    if not isinstance(entry, str) and not -len(suffixes) <= entry < len(suffixes):
        raise ValueError(f"entry is {entry}, but the state has {len(suffixes)} entries, counted from 0.")
    suffix = by_name[entry] if isinstance(entry, str) else suffixes[entry]
    ax = axis_or_current(ax)
    if observations is not None:
        draw_points(ax, frame.index, observations)
    draw_estimate(ax, frame, suffix, level)
    ax.legend()
    return ax


def ess(result: Any, *, ax: Axes | None = None, index: Any = None) -> Axes:
    """Draw the effective sample size (ESS) at each step.

    Args:
        result: From `sj.filter`, with a method that has weights.
        ax: The Matplotlib axes to draw on, which are returned. None is the current axes.
        index: (T,) times. None counts the steps.
    """
    if getattr(result, "ess", None) is None:
        raise ValueError("This result has no ESS. It comes from a method with weights: sj.ParticleFilter.")
    sizes = pd.Series(np.asarray(result.ess), index=index)
    return draw_ess(axis_or_current(ax), sizes.rename_axis("step") if index is None else sizes)


def draw_points(ax: Axes, index: pd.Index, observations: Any) -> None:
    """One series in grey, or several in colours."""
    values = pd.DataFrame(np.asarray(observations) if hasattr(observations, "dtype") else observations)
    if len(values) != len(index):
        raise ValueError(f"There are {len(values)} observations, but {len(index)} steps.")
    style: dict[str, Any] = {
        "marker": ".",
        "linestyle": "",
        "markersize": 5 if len(index) < 300 else 2,
        "zorder": 1.5,
    }
    if values.shape[1] == 1:
        style |= {"color": DATA_COLOUR, "label": "observations"}
    ax.plot(time_axis(ax, index), values.to_numpy(dtype=float, na_value=np.nan), **style)


def draw_estimate(ax: Axes, frame: pd.DataFrame, suffix: str, level: float) -> None:
    """One entry of a frame of estimates."""
    times, mean = time_axis(ax, frame.index), frame[f"mean{suffix}"].to_numpy()
    label = f"{100 * level:g}% credible band"
    if f"lower{suffix}" in frame:
        lower, upper = frame[f"lower{suffix}"].to_numpy(), frame[f"upper{suffix}"].to_numpy()
    else:
        lower, upper = _frames.normal_interval(mean, frame[f"variance{suffix}"].to_numpy(), level)
        label += " (normal)"
    marker = "o" if len(times) == 1 else ""
    ax.plot(times, mean, color=ESTIMATE_COLOUR, linewidth=1.4, marker=marker, label="mean")
    ax.fill_between(
        *envelope(times, lower, upper), color=ESTIMATE_COLOUR, alpha=0.22, linewidth=0, label=label
    )
    ax.set_ylabel(literal(suffix[1:] if suffix.startswith(".") else f"state{suffix}"))


def draw_ess(ax: Axes, sizes: pd.Series) -> Axes:
    ax.plot(time_axis(ax, sizes.index), sizes.to_numpy(), color=DATA_COLOUR, linewidth=0.9)
    ax.set_ylabel("ESS")
    ax.set_ylim(0, 1.08 * max(sizes.max(), 1))
    return ax
