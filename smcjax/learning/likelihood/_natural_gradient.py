"""An optax optimiser for a stream of scores, whose steps do not depend on the units."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax.learning._optax import optax
from smcjax.learning.likelihood.search._scores import Metric, misfit

_WARM_UP = 20


class NaturalGradientState(NamedTuple):
    """Running moments of the scores, in units of their running root mean square."""

    num_updates: Array
    units: Array
    mean: Array
    correlation: Array


def natural_gradient(
    is_constrained: np.ndarray, window: Array | float = np.inf
) -> "optax.GradientTransformation":
    """Stochastic Fisher scoring on a vector (Amari 1998), with the information taken from past scores.

    The gain starts near 0.02 and falls like t^-0.6, but not below 1 / `window`.
    """
    size = len(is_constrained)

    def init(coordinates: Any) -> NaturalGradientState:
        return NaturalGradientState(jnp.zeros((), jnp.int32), jnp.zeros(size), jnp.zeros(size), jnp.eye(size))

    def update(score: Any, state: Any, coordinates: Any = None) -> tuple[Any, Any]:
        count = state.num_updates + 1
        gain = jnp.maximum(0.5 * (count + 200.0) ** -0.6, 1 / window)
        # The metric leaves out this score, which would otherwise bias its own step.
        is_known = (state.units > 0) & (count > _WARM_UP + size)
        units = jnp.where(is_known, state.units, 1.0)
        # While the scores are few, or all point one way, their correlations say little of the curvature.
        ridge = 0.01 + 10 * gain + 4 * jnp.max(state.mean**2)
        metric = Metric(
            units, jnp.linalg.cholesky(state.correlation + ridge * jnp.eye(size)).T, jnp.zeros(size)
        )
        direction = jnp.where(is_known, metric.solve(score, jnp.where(is_constrained, gain, 0.0)), 0.0)
        step = -gain * direction * misfit(state.mean * units, is_constrained & (jnp.abs(state.mean) > 0.3))
        # An outlier may move the parameters only as far as one observation could tell apart.
        length = gain * jnp.sqrt(jnp.abs(jnp.sum(score * direction)))
        step /= jnp.maximum(jnp.maximum(length, 2 * jnp.abs(step * is_constrained).max()), 1.0)

        rate = jnp.maximum(gain / 2, 1 / count)
        new_units = jnp.hypot(jnp.sqrt(1 - rate) * state.units, jnp.sqrt(rate) * score)
        divisor = jnp.where(new_units > 0, new_units, 1.0)
        kept, standard = state.units / divisor, score / divisor
        correlation = (1 - rate) * state.correlation * jnp.outer(kept, kept) + rate * jnp.outer(
            standard, standard
        )
        mean = (1 - rate) * state.mean * kept + rate * standard
        return step, NaturalGradientState(count, new_units, mean, correlation)

    return optax.GradientTransformation(init, update)
