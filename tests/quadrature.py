"""Exact filters for a scalar state, on a grid. They share no code with the package."""

from typing import NamedTuple

import numpy as np


class Quadrature(NamedTuple):
    log_likelihood: float
    mean: np.ndarray  # (T,)
    positive: np.ndarray  # (T,), the mass above zero


def quadrature_filter(grid, initial, transitions, likelihoods):
    """`initial` is a density on the grid, `transitions[t - 1][i, j]` the chance of i -> j on the way to t."""
    mass, total, means, positive = initial * (grid[1] - grid[0]), 0.0, [], []
    for step, likelihood in enumerate(likelihoods):
        mass = (mass @ transitions[step - 1] if step else mass) * likelihood
        total += np.log(mass.sum())
        mass = mass / mass.sum()
        means.append(mass @ grid)
        positive.append(mass[grid > 0].sum())
    return Quadrature(total, np.array(means), np.array(positive))
