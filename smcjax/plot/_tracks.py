"""A map of tracks, with the sensors and those that are awake."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from smcjax.plot._axes import ACCENT_COLOUR, DATA_COLOUR, ESTIMATE_COLOUR, axis_or_current


def tracks(
    positions: Any,
    *,
    truth: Any = None,
    identities: Any = None,
    sensors: Any = None,
    awake: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a map of M tracks, as lines that each end in a dot.

    Args:
        positions: (T, M, 2) estimates. A line breaks at NaN.
        truth: True paths in the same layout, drawn beneath.
        identities: (T, M) track numbers. A line also breaks where its slot's number changes.
        sensors: (P, 2) positions of the sensors.
        awake: (P,) booleans for the `sensors` to fill in: `result.awake[-1]` gives the last step's.
        ax: The Matplotlib axes to draw on, which are returned. None is the current axes.
    """
    positions = _as_paths("positions", positions)
    truth = None if truth is None else _as_paths("truth", truth)
    if identities is not None and np.shape(identities) != positions.shape[:2]:
        raise ValueError(f"identities must have shape {positions.shape[:2]}, not {np.shape(identities)}.")
    if sensors is not None and np.shape(sensors)[1:] != (2,):
        raise ValueError(f"sensors must be positions of shape (sensors, 2), not {np.shape(sensors)}.")
    if awake is not None and (sensors is None or np.shape(awake) != (len(sensors),)):
        raise ValueError(
            "awake needs sensors=, and one entry for each. Take one step, as in result.awake[-1]."
        )

    ax = axis_or_current(ax)
    if sensors is not None:
        sensors = np.asarray(sensors, dtype=float)
        size = np.clip(3000 / len(sensors), 3, 20)
        x, y = sensors.T
        ax.scatter(x, y, s=size, marker="D", facecolors="none", edgecolors="#b0b0b0", label="sensor")
        if awake is not None:
            awake = np.asarray(awake, bool)
            ax.scatter(x[awake], y[awake], s=size, marker="D", color=ACCENT_COLOUR, label="awake")
    if truth is not None:
        _draw(ax, truth, None, color=DATA_COLOUR, linewidth=3.5, alpha=0.3, label="truth")
    _draw(
        ax,
        positions,
        identities,
        color=ESTIMATE_COLOUR,
        linewidth=1.2,
        marker="o",
        markersize=3,
        label="track",
    )
    ax.set_aspect("equal", adjustable="datalim")
    ax.legend(fontsize="small")
    return ax


def _draw(ax: Axes, paths: np.ndarray, identities: Any, **style: Any) -> None:
    labels = np.zeros(paths.shape[:2]) if identities is None else np.asarray(identities)
    for path, label in zip(paths.swapaxes(0, 1), labels.T, strict=True):
        for piece in np.split(path, np.flatnonzero(np.diff(label)) + 1):
            present = np.flatnonzero(~np.isnan(piece).any(axis=1))
            if len(present):
                ax.plot(*piece.T, markevery=[present[-1]], **style)
                style.pop("label", None)


def _as_paths(name: str, paths: Any) -> np.ndarray:
    paths = np.asarray(paths, dtype=float)
    if paths.ndim != 3 or paths.shape[2] != 2:
        raise ValueError(
            f"{name} must have shape (steps, targets, 2), but it has shape {paths.shape}. Take the two "
            "coordinates of the position, as in result.mean[..., ::2]."
        )
    return paths
