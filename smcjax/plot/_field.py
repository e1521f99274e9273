"""A map of values at scattered positions."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from smcjax.plot._axes import axis_or_current, literal


def field(
    positions: Any, values: Any, *, ax: Axes | None = None, label: str = "", colormap: str = "viridis"
) -> Axes:
    """Draw a map of values at scattered positions, with a colour bar.

    Args:
        positions: (d, 2) coordinates.
        values: (d,) values, such as `result.mean[-1]`.
        ax: The Matplotlib axes to draw on, which are returned. None is the current axes.
        label: The colour bar's label.
        colormap: The name of a Matplotlib colour map.
    """
    positions, values = np.asarray(positions, dtype=float), np.asarray(values, dtype=float)
    if values.ndim != 1 or positions.shape != (len(values), 2):
        raise ValueError(
            f"A map needs positions of shape (d, 2) and values of shape (d,), but they have shapes "
            f"{positions.shape} and {values.shape}. Take one step, as in result.mean[-1]."
        )
    ax = axis_or_current(ax)
    size = np.clip(12_000 / len(values), 4, 130)
    points = ax.scatter(
        positions[:, 0],
        positions[:, 1],
        c=values,
        s=size,
        cmap=colormap,
        edgecolors="#555555",
        linewidths=0.3,
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.figure.colorbar(points, ax=ax, label=literal(label))
    return ax
