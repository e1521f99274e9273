"""The score of each term of an objective, and the metric that their outer products give.

Berndt, Hall, Hall and Hausman 1974, Estimation and Inference in Nonlinear Structural Models.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._linalg import matmul
from smcjax._numerics.cpu import tuned_jit

Terms = Callable[[Array, Array], Array]


class Scores(NamedTuple):
    """Means over `num_runs` runs at one point. The two scatters are sums of squared deviations."""

    num_runs: Array
    value: Array
    by_term: Array  # (T, p)
    value_scatter: Array
    scatter: Array  # (p, p), of the total score

    @property
    def total(self) -> Array:
        return self.by_term.sum(axis=0)

    @property
    def value_noise(self) -> Array:
        """The Monte Carlo variance of `value`."""
        return self.value_scatter / jnp.maximum(self.num_runs * (self.num_runs - 1), 1)

    @property
    def noise(self) -> Array:
        """The Monte Carlo covariance of `total`."""
        return self.scatter / jnp.maximum(self.num_runs * (self.num_runs - 1), 1)

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(self.value) & jnp.isfinite(self.by_term).all()


def average_scores(
    terms: Terms, coordinates: Array, key: Array, count: Array | int, num_terms: int
) -> Scores:
    """Differentiate the (T,) `terms(coordinates, key)` forwards, in `count` independent runs."""
    size, zero = len(coordinates), _trees.as_float(0)
    empty = Scores(zero, zero, jnp.zeros((num_terms, size)), zero, jnp.zeros((size, size)))
    return _loop.repeat(
        lambda scores: _add_run(terms, coordinates, key, scores),
        empty,
        until=lambda scores: scores.num_runs >= count,
    )


@tuned_jit
def _add_run(terms: Terms, coordinates: Array, key: Array, scores: Scores) -> Scores:
    run_key = _random.fold_in(key, scores.num_runs)
    by_term, values = jax.jacfwd(lambda point: (terms(point, run_key),) * 2, has_aux=True)(coordinates)
    count, share = scores.num_runs + 1, scores.num_runs / (scores.num_runs + 1)
    value_change, change = values.sum() - scores.value, by_term - scores.by_term
    return Scores(
        count,
        scores.value + value_change / count,
        scores.by_term + change / count,
        scores.value_scatter + jnp.where(share > 0, share * value_change**2, 0.0),
        scores.scatter + jnp.where(share > 0, share * jnp.outer(change.sum(axis=0), change.sum(axis=0)), 0.0),
    )


class Metric(NamedTuple):
    """The matrix diag(`units`) `correlation` diag(`units`), kept apart so that no square overflows."""

    units: Array
    correlation: Array

    @classmethod
    def of(cls, scores: Scores, is_constrained: Array | np.ndarray) -> "Metric":
        """The scatter of the terms' scores, which estimates the information near the maximum."""
        mean = scores.by_term.mean(axis=0)
        largest = jnp.abs(scores.by_term).max(axis=0)
        largest = jnp.where(largest > 0, largest, 1.0)
        centred = (scores.by_term - mean[None]) / largest[None]
        # A real coordinate has no other scale, so it needs some scatter even if all its scores are equal.
        scatter = matmul(centred.T, centred) + jnp.diag(jnp.where(is_constrained, 1e-12, 1e-3))
        spread = jnp.sqrt(jnp.diagonal(scatter))
        is_significant = jnp.abs(scores.total) > 3 * spread * largest
        units = spread * largest / jnp.sqrt(misfit(mean, is_constrained & is_significant))
        return cls(units, scatter / jnp.outer(spread, spread))

    def solve(self, right: Array, damping: Array | float = 0.0) -> Array:
        """The inverse of the matrix plus diag(`damping`), times a vector."""
        extra = jnp.minimum(damping / self.units / self.units, 1e36) + jnp.finfo(right.dtype).eps ** 0.7
        scales = jnp.sqrt(1 + extra)
        matrix = (self.correlation + jnp.diag(extra)) / jnp.outer(scales, scales)
        return jnp.linalg.solve(matrix, right / self.units / scales) / self.units / scales


def misfit(mean_score: Array, applies: Array) -> Array:
    """By what factor squared scores overstate the curvature along a log scale that is far too small."""
    return jnp.where(applies, jnp.maximum(2 * jnp.abs(mean_score), 1.0), 1.0)
