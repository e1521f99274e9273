"""Exact filters for a scalar state, on a grid. They share no code with the package."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats


class Quadrature(NamedTuple):
    """The filter at each of T steps."""

    log_likelihood: float
    grid: np.ndarray  # (G,)
    masses: np.ndarray  # (T, G)

    @property
    def mean(self) -> np.ndarray:
        return self.masses @ self.grid

    @property
    def positive(self) -> np.ndarray:
        """The mass above zero."""
        return self.masses @ (self.grid > 0)


def quadrature_filter(
    grid: np.ndarray, initial: np.ndarray, transitions: Sequence[np.ndarray], likelihoods: np.ndarray
) -> Quadrature:
    """`initial` is a density on the even grid, and `transitions[t - 1][i, j]` the chance of i -> j."""
    mass, total, masses = initial * (grid[1] - grid[0]), 0.0, []
    for step, likelihood in enumerate(likelihoods):
        mass = (mass @ transitions[step - 1] if step else mass) * likelihood
        total += np.log(mass.sum())
        mass = mass / mass.sum()
        masses.append(mass)
    return Quadrature(total, grid, np.array(masses))


def exact_double_well(
    y: np.ndarray,
    gaps: Sequence[float],
    *,
    noise: float,
    sensor: float,
    start: float = 1.0,
    start_scale: float = 0.1,
    roughness: float = 0.0,
    num_substeps: int = 10,
) -> Quadrature:
    """The filter of the Euler-Maruyama chain in a well of steepness 2, with ripples of length 0.02."""
    grid = np.linspace(-2.5, 2.5, 1200 if roughness else 400)
    drift = -4 * grid * (grid**2 - 1) - roughness / 0.02 * (np.cos(grid / 0.02) - np.sin(grid / 0.02))

    def transition(gap: float) -> np.ndarray:
        if gap == 0:
            return np.eye(len(grid))
        step = gap / num_substeps
        one = stats.norm.pdf(grid[None], (grid + step * drift)[:, None], noise * np.sqrt(step))
        # Subnormal numbers would slow the products a hundredfold.
        return np.linalg.matrix_power(np.where(one > 1e-25, one, 0.0) * (grid[1] - grid[0]), num_substeps)

    transitions = {gap: transition(gap) for gap in set(gaps[1:])}
    likelihoods = np.nan_to_num(stats.norm.pdf(np.asarray(y)[:, None], grid, sensor), nan=1.0)
    initial = stats.norm.pdf(grid, start, start_scale)
    return quadrature_filter(grid, initial, [transitions[gap] for gap in gaps[1:]], likelihoods)
