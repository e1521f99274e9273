"""Exact filters for a scalar state, on a grid. They share no code with the package."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from tests.reference import assert_mean_close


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


def exact_double_well(y, gaps, *, noise, sensor, start, start_scale, roughness=0.0, num_substeps=10):
    """The filter of the Euler-Maruyama chain in a well of steepness 2, with ripples of length 0.02."""
    grid = np.linspace(-2.5, 2.5, 500)
    drift = -4 * grid * (grid**2 - 1) - roughness / 0.02 * (np.cos(grid / 0.02) - np.sin(grid / 0.02))

    def transition(gap):
        step = gap / num_substeps
        if gap == 0:
            return np.eye(len(grid))
        one = stats.norm.pdf(grid[None], (grid + step * drift)[:, None], noise * np.sqrt(step))
        return np.linalg.matrix_power(np.where(one > 1e-25, one, 0.0) * (grid[1] - grid[0]), num_substeps)

    transitions = {gap: transition(gap) for gap in set(gaps[1:])}
    likelihoods = np.nan_to_num(stats.norm.pdf(np.asarray(y)[:, None], grid, sensor), nan=1.0)
    initial = stats.norm.pdf(grid, start, start_scale)
    return quadrature_filter(grid, initial, [transitions[gap] for gap in gaps[1:]], likelihoods)


def assert_matches(results, exact, *, slack):
    """Many runs with history agree on the means, the mass above zero and the likelihood."""
    positive = np.sum(np.exp(results.history.log_weights) * (results.history.particles > 0), axis=-1)
    assert_mean_close(positive, exact.positive, slack=slack)
    assert_mean_close(results.mean, exact.mean, slack=2 * slack)
    assert_mean_close(np.exp(results.log_likelihood - exact.log_likelihood), 1.0)
    assert np.std(results.log_likelihood) < 0.5
