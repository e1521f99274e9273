"""One-step predictive residuals.

Smith 1985, Diagnostic Checks of Non-Standard Time Series Models; Dunn and Smyth 1996, Randomized Quantile
Residuals.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.nn import logsumexp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import PyTree

from smcjax import _loop, _random, _trees
from smcjax._angles import circular_mean, wrap
from smcjax._checks import check_count, is_concrete
from smcjax._target import BoundModel, Target, draw_each
from smcjax.filters._filter import filter, prepare
from smcjax.filters._kalman import GaussianFilter
from smcjax.filters._method import Method, advance
from smcjax.filters._states import FilterState
from smcjax.model import Model

# Keeps the predictive draws independent of the filter, which folds the step number into the same key.
_PREDICTION_STREAM = 2**32 - 2


def residuals(
    model: Model,
    observations: Any,
    method: Method,
    *,
    key: Array | None = None,
    inputs: Any = None,
    num_samples: int = 1000,
) -> PyTree:
    """Each observed entry as a normal score under its prediction from the earlier steps.

    The result is shaped like the observations, with NaN where they are missing. If the model and the filter
    are right, each entry's residuals are standard normal and independent over time, for counts too, whose
    ties are broken at random. The entries of one step may be correlated.

    A Kalman filter gives its standardised innovations. Any other method predicts by `num_samples` draws of
    the state. Unless the observation is Gaussian, its residual then comes from a rank among as many draws
    of it, so all values beyond those draws look alike: about 3.3 for 1000.
    """
    observations, inputs, key = prepare(model, observations, method, inputs, key)
    num_samples = check_count("num_samples", num_samples)
    scores, log_likelihood = _run(model, method, observations, inputs, key, num_samples)
    if log_likelihood is not None and is_concrete(log_likelihood) and jnp.isnan(log_likelihood):
        filter(model, observations, method, key=key, inputs=inputs)  # raises, and names the cause
    return scores


@eqx.filter_jit
def _run(
    model: Model, method: Method, observations: PyTree, inputs: PyTree, key: Array | None, num_samples: int
) -> tuple[PyTree, Array | None]:
    bound = BoundModel(model, _trees.take(inputs, 0))

    def step(state: FilterState, row: tuple[PyTree, PyTree]) -> tuple[FilterState, Array]:
        target = bound.at(state.step, *row)
        if isinstance(method, GaussianFilter):
            scores = _innovations(method, target, state)
        elif key is None:
            raise TypeError(
                f"Residuals need a Kalman filter or a random method, not {type(method).__name__}."
            )
        else:
            step_key = _random.fold_in(_random.fold_in(key, jnp.uint32(_PREDICTION_STREAM)), state.step)
            scores = _simulated_scores(target, state, step_key, num_samples)
        scores = jnp.where(jnp.isnan(_trees.flatten(target.y)), jnp.nan, scores)
        return advance(method, bound, state, *row, key)[0], scores

    state, scores = _loop.scan(step, method.init(model), (observations, inputs))
    return _trees.unflatten(scores, _trees.layout_of(observations, drop_axes=1)), state.log_likelihood


def _innovations(method: GaussianFilter, target: Target, state: FilterState) -> Array:
    # With every entry missing, an update is only a prediction.
    unseen = jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), target.y)
    predicted: Any = advance(method, target.bound, state, unseen, target.u, None)[0]
    image = method._image(
        lambda x: target.observation(_trees.unflatten(x, target.layout)),
        _trees.flatten(predicted.mean),
        predicted.factor,
    )
    deviation = jnp.linalg.norm(jnp.concatenate([image.after, image.noise], axis=1), axis=1)
    return wrap(_trees.flatten(target.y) - image.mean, image.period) / deviation


def _simulated_scores(target: Target, state: FilterState, key: Array, count: int) -> Array:
    parent_key, state_key, observation_key, tie_key = _random.split(key, 4)
    parents = _trees.cast_like(state.sample(parent_key, count), target.layout)
    states = target.branch(lambda target: target.sample_prior(state_key, parents)).values
    example = target.observation(_trees.take(states, 0))
    y = _trees.flatten(target.y)
    if example.is_gaussian and example.period is None:

        def standardised(x: PyTree) -> Array:
            observation = target.observation(x)
            return (y - _trees.flatten(observation.mean)) / jnp.linalg.norm(observation.factor, axis=1)

        return _mixture_score(jax.vmap(standardised)(states))

    draws = jax.vmap(_trees.flatten)(draw_each(target.observation, observation_key, states).values)
    if example.period is not None:
        # Cut the circle opposite the prediction.
        centre = circular_mean(jnp.ones(count), draws, example.period)
        y, draws = wrap(y - centre, example.period), wrap(draws - centre[None], example.period[None])
    below, tied, above = (
        jnp.sum(side, axis=0) for side in (draws < y[None], draws == y[None], draws > y[None])
    )
    share = _random.uniform(tie_key, y.shape)
    lower, upper = below + share * (tied + 1), above + (1 - share) * (tied + 1)
    return jnp.sign(upper - lower) * ndtri(jnp.minimum(lower, upper) / (count + 1))


def _mixture_score(standardised: Array) -> Array:
    """The normal score under an equal mixture of normals, from the (count, m) scores under each of them."""
    lower, upper = (logsumexp(log_ndtr(sign * standardised), axis=0) for sign in (1, -1))
    log_tail = jnp.minimum(lower, upper) - math.log(len(standardised))
    # Where the tail probability would underflow, invert its asymptotic form.
    far = jnp.sqrt(-2 * log_tail - jnp.log(-4 * math.pi * log_tail))
    size = jnp.where(log_tail < -80, far, -ndtri(jnp.exp(log_tail)))
    return jnp.sign(lower - upper) * size
