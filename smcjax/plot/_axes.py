"""What the plots share."""

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axes import Axes

ESTIMATE_COLOUR = "#1f5fa8"
DATA_COLOUR = "#333333"
ACCENT_COLOUR = "#c8551b"

_MOST_POINTS = 4000


def axis_or_current(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def literal(text: object) -> str:
    """A label that Matplotlib shows as it is, and does not take for mathematics."""
    shown = "".join(character if character.isprintable() else " " for character in str(text))
    return (shown if len(shown) <= 48 else shown[:45] + "...").replace("$", r"\$")


def time_axis(ax: Axes, index: pd.Index) -> np.ndarray:
    """Label the x axis for these times, and return them as Matplotlib takes them."""
    ax.set_xlabel(literal(index.name or "time"))
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(index, pd.DatetimeIndex):
        locator = dates.AutoDateLocator()
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return index.tz_localize(None).to_numpy()
    if pd.api.types.is_integer_dtype(index):
        ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return index.to_numpy()


def envelope(
    times: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At most a few thousand points that keep the extremes, since a longer polygon is slow to fill."""
    starts = np.arange(0, len(times), -(-len(times) // _MOST_POINTS))
    return times[starts], np.fmin.reduceat(lower, starts), np.fmax.reduceat(upper, starts)
