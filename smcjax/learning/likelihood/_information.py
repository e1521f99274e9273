"""The observed information, from central differences of the score.

Differences reuse the compiled score. On a particle filter they are no noisier than Louis's identity,
which subtracts two large matrices.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop, _random
from smcjax._numerics._linalg import matmul
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood._scores import Metric, Scores, average_scores

# A short series is cheap, and may have more rounds of probes.
_PROBE_STEPS = 60_000


class Assessment(NamedTuple):
    """What the curvature says of a point."""

    covariance: Array  # (p, p), the inverse information; NaN unless the point is a strict maximum
    gain: Array  # the rise that a Newton step promises, less what noise alone would


class _Probes(NamedTuple):
    """Sums over rounds of the (p, p) information in the probes' axes, and of its squares."""

    num_rounds: Array
    total: Array
    squares: Array
    is_enough: Array


def assess(problem: Problem, coordinates: Array, key: Array) -> Assessment:
    """Probe along the axes of the scores' metric. An exact score is probed again, along the curvature's."""
    is_random, size = problem.method.is_random, len(coordinates)
    # In standard errors: a random score needs a wide base, and an exact one only room for rounding.
    reach = 0.7 if is_random else 8 * float(jnp.finfo(coordinates.dtype).eps) ** (1 / 3)
    max_rounds = int(np.clip(_PROBE_STEPS / (size * problem.num_rows), 16, 128)) if is_random else 1

    def scores_at(point: Array, key: Array, count: int) -> Scores:
        return average_scores(problem.increments, point, key, count, problem.num_rows)

    def information_in(axes: Array, key: Array) -> Array:
        def probe_all(probes: _Probes) -> _Probes:
            def probe(done: tuple[Array, Array]) -> tuple[Array, Array]:
                axis, rows = done
                offset, pair_key = (
                    reach * axes[:, axis],
                    _random.fold_in(key, probes.num_rounds * size + axis),
                )
                above, below = (scores_at(coordinates + sign * offset, pair_key, 1).total for sign in (1, -1))
                return axis + 1, rows.at[axis].set((below - above) / (2 * reach))

            _, rows = _loop.repeat(probe, (zero, zeros), until=lambda done: done[0] >= size)
            return _add_round(probes, matmul(rows, axes), max_rounds)

        zero, zeros = jnp.zeros((), int), jnp.zeros((size, size))
        start = _Probes(zero, zeros, zeros, jnp.array(False))
        probes = _loop.repeat(probe_all, start, until=lambda probes: probes.is_enough)
        return probes.total / probes.num_rounds

    centre_key, *pass_keys = _random.split(key, 3)
    centre = scores_at(coordinates, centre_key, 8 if is_random else 1)
    axes = _first_axes(centre, problem.space.is_constrained)
    for pass_key in pass_keys[: 1 if is_random else 2]:
        axes, is_maximum = _whiten(axes, information_in(axes, pass_key))
    return _conclude(centre, axes, is_maximum)


@jax.jit
def _first_axes(centre: Scores, is_constrained: Array) -> Array:
    """Columns that are about one standard error long, and at most 1 in a constrained coordinate."""
    metric = Metric.of(centre, is_constrained)
    damping = jnp.where(is_constrained, 1.0, 0.01 * metric.units**2)
    covariance = jax.vmap(lambda column: metric.solve(column, damping))(jnp.eye(len(damping)))
    return jnp.linalg.cholesky(covariance)


@jax.jit
def _add_round(probes: _Probes, information: Array, max_rounds: int) -> _Probes:
    """It is enough once the Monte Carlo error of a standard error is about 7% in the weakest direction."""
    information = (information + information.T) / 2
    count, total, squares = probes.num_rounds + 1, probes.total + information, probes.squares + information**2
    error = jnp.sqrt(jnp.diagonal(squares - total**2 / count).mean()) / count
    is_resolved = (count >= 8) & (error < 0.14 * jnp.linalg.eigvalsh(total / count)[0])
    return _Probes(count, total, squares, is_resolved | (count >= max_rounds))


@jax.jit
def _whiten(axes: Array, information: Array) -> tuple[Array, Array]:
    """Axes in which the information is the identity, and whether it is positive definite."""
    eigenvalues, vectors = jnp.linalg.eigh(information)
    lengths = jnp.maximum(jnp.abs(eigenvalues), 1e-4) ** -0.5
    return matmul(axes, vectors) * lengths[None, :], eigenvalues[0] > 1e-3


@jax.jit
def _conclude(centre: Scores, axes: Array, is_maximum: Array) -> Assessment:
    noise = jnp.trace(matmul(axes.T, matmul(centre.noise, axes)))
    gain = 0.5 * (jnp.sum(matmul(centre.total, axes) ** 2) - 4 * noise)
    return Assessment(jnp.where(is_maximum, matmul(axes, axes.T), jnp.nan), gain)
