"""The observed information, from central differences of the score.

Differences reuse the compiled score. On a particle filter they are no noisier than Louis's identity,
which subtracts two large matrices.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from smcjax import _loop, _random
from smcjax._linalg import matmul
from smcjax.learning._problem import Problem
from smcjax.learning._scores import Metric, Scores, average_scores


class Assessment(NamedTuple):
    """What the curvature says of a point."""

    covariance: Array  # (p, p), the inverse information; NaN unless the point is a strict maximum
    gain: Array  # the rise that a Newton step promises, less what noise alone would


def assess(problem: Problem, coordinates: Array, key: Array) -> Assessment:
    """Probe along the axes of the scores' metric; then again along those of the curvature found."""
    is_random, size = problem.method.is_random, len(coordinates)
    eps = float(jnp.finfo(coordinates.dtype).eps)

    def scores_at(point: Array, key: Array, count: Any) -> Scores:
        return average_scores(problem.increments, point, key, count, problem.num_rows)

    centre_key, *pass_keys = _random.split(key, 3)
    centre = scores_at(coordinates, centre_key, 8 if is_random else 1)
    axes = _first_axes(centre, problem.space.is_constrained)
    # In standard errors: a random score needs a wide base, and an exact one only room for rounding.
    reach = 0.6 if is_random else 8 * eps ** (1 / 3)
    num_runs = _runs_needed(centre, axes, reach) if is_random else 1

    def differences(axes: Array, key: Array) -> Array:
        def probe(done: tuple[Array, Array]) -> tuple[Array, Array]:
            axis, rows = done
            offset, axis_key = reach * axes[:, axis], _random.fold_in(key, axis)
            above, below = (
                scores_at(coordinates + sign * offset, axis_key, num_runs).total for sign in (1, -1)
            )
            return axis + 1, rows.at[axis].set((below - above) / (2 * reach))

        start = (jnp.zeros((), int), jnp.zeros((size, size)))
        return _loop.repeat(probe, start, until=lambda done: done[0] >= size)[1]

    for pass_key in pass_keys[: 1 if is_random else 2]:
        axes, is_maximum = _whiten(axes, differences(axes, pass_key))
    return _conclude(centre, axes, is_maximum)


@jax.jit
def _first_axes(centre: Scores, is_constrained: Array) -> Array:
    """Columns that are about one standard error long, and at most 1 in a constrained coordinate."""
    metric = Metric.of(centre, is_constrained)
    damping = jnp.where(is_constrained, 1.0, 0.01 * metric.units**2)
    covariance = jax.vmap(lambda column: metric.solve(column, damping))(jnp.eye(len(damping)))
    return jnp.linalg.cholesky(covariance)


@eqx.filter_jit
def _runs_needed(centre: Scores, axes: Array, reach: float) -> Array:
    """Enough runs, up to 32, for a Monte Carlo error of about 7% in a standard error."""
    variance = centre.count * jnp.diagonal(matmul(axes.T, matmul(centre.noise, axes))).max()
    return jnp.ceil(jnp.clip(variance / (2 * reach**2 * 0.14**2), 4, 32))


@jax.jit
def _whiten(axes: Array, differences: Array) -> tuple[Array, Array]:
    """Axes in which the information is the identity, and whether it is positive definite."""
    information = matmul(differences, axes)
    eigenvalues, vectors = jnp.linalg.eigh((information + information.T) / 2)
    lengths = jnp.maximum(jnp.abs(eigenvalues), 1e-4) ** -0.5
    return matmul(axes, vectors) * lengths[None, :], eigenvalues[0] > 1e-3


@jax.jit
def _conclude(centre: Scores, axes: Array, is_maximum: Array) -> Assessment:
    noise = jnp.trace(matmul(axes.T, matmul(centre.noise, axes)))
    gain = 0.5 * (jnp.sum(matmul(centre.total, axes) ** 2) - 4 * noise)
    return Assessment(jnp.where(is_maximum, matmul(axes, axes.T), jnp.nan), gain)
