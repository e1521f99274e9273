"""Monte Carlo adjusted profile (MCAP) intervals, from noisy points on a profile likelihood.

Ionides, Bretó, Park, Smith and King 2017, Monte Carlo Profile Confidence Intervals for Dynamic Systems.
"""

from typing import NamedTuple

import numpy as np

_SPAN = 0.75
_GRID = 401
_NUM_BOOTSTRAPS = 200
# Fewer leave the local quadratics almost no residuals.
MIN_POINTS = 10


class AdjustedProfile(NamedTuple):
    """An interval's end is infinite if the smoothed profile does not fall far enough within the points."""

    smoothed: np.ndarray  # at the given points
    peak: float
    peak_error: float  # the Monte Carlo standard error of `peak`
    cutoff: float  # infinite if the profile is not concave at its peak
    lower: float
    upper: float


def adjust(points: np.ndarray, heights: np.ndarray, distance: float) -> AdjustedProfile:
    """Smooth the (K,) heights, and widen the cutoff of `distance` standard errors by the peak's noise."""
    grid = np.linspace(points.min(), points.max(), _GRID)
    solvers, weights = _local_quadratics(points, grid)
    curve = solvers[:, 0] @ heights
    top = int(np.argmax(curve))
    solver, design = solvers[top], np.vander(points - grid[top], 3, increasing=True)
    _, slope, bend = solver @ heights
    # The weights localise and are no precisions: every point has the same noise.
    leftover = np.eye(len(points)) - design @ solver
    noise = np.sqrt(weights[top] @ (leftover @ heights) ** 2 / (weights[top] @ np.sum(leftover**2, axis=1)))
    # The delta method for the vertex, -slope / (2 bend). The statistical variance is -1 / (2 bend).
    spread = noise * np.linalg.norm(solver[1] - slope / bend * solver[2]) if bend < 0 else np.inf
    cutoff = distance**2 * (0.5 + spread**2 / (4 * abs(bend)))
    # The curve's own peak is noisier than that vertex, so its error comes from a parametric bootstrap.
    shocks = noise * np.random.default_rng(0).normal(size=(len(points), _NUM_BOOTSTRAPS))
    peaks = grid[np.argmax(solvers[:, 0] @ ((design @ solver @ heights)[:, None] + shocks), axis=0)]
    excess = curve - (curve[top] - cutoff)
    first, last = np.flatnonzero(excess > 0)[[0, -1]]

    def crossing(inside: int, outside: int) -> float:
        if not 0 <= outside < _GRID:
            return (outside - inside) * np.inf
        return float(np.interp(0, excess[[outside, inside]], grid[[outside, inside]]))

    return AdjustedProfile(
        np.interp(points, grid, curve),
        float(grid[top]),
        float(max(peaks.std(), (grid[1] - grid[0]) / 12**0.5)),
        float(cutoff),
        crossing(first, first - 1),
        crossing(last, last + 1),
    )


def _local_quadratics(points: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Loess: (G, 3, K) maps from heights to coefficients of powers of (point - centre), and (G, K) weights.

    The window is a share of the range and not of the points, since the search leaves those in clusters.
    """
    offsets, window = points[None] - centres[:, None], _SPAN * np.ptp(points)
    to_end = np.minimum(centres - points.min(), points.max() - centres)
    reach = np.max([np.maximum(window / 2, window - to_end), np.sort(np.abs(offsets))[:, 6]], axis=0)[:, None]
    weights = np.maximum(1 - np.abs(offsets / reach) ** 3, 0) ** 3
    design = np.sqrt(weights)[..., None] * (offsets / reach)[..., None] ** np.arange(3)
    solvers = np.linalg.pinv(design) * np.sqrt(weights)[:, None]
    return solvers / (reach ** np.arange(3))[..., None], weights
