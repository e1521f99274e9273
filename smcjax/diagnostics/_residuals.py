"""One-step predictive residuals.

Smith 1985, Diagnostic Checks of Non-Standard Time Series Models; Dunn and Smyth 1996, Randomized Quantile
Residuals.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._angles import circular_mean, wrap
from smcjax._numerics._autodiff import refuse_derivative, with_derivative
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._settings import verb
from smcjax._numerics._spaces import naming_refusals
from smcjax._numerics.cpu import filter_jit
from smcjax.distributions._base import Distribution
from smcjax.distributions._choices import with_choices
from smcjax.distributions._foreign import as_distribution
from smcjax.filters._capabilities import Capability, can
from smcjax.filters._filter import filter_data, read_one_series, run
from smcjax.filters._method import Method, advance, method_key
from smcjax.filters._states import FilterState
from smcjax.filters.choice._choose import choose
from smcjax.filters.whole_path._laplace import refuse_to_filter
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Target, draw_each

# Keeps the predictive draws independent of the filter, which folds the step number into the same key.
_PREDICTION_STREAM = 2**32 - 2
_FAR_TAIL = -80.0  # a log probability whose exponential float32 still holds


@verb
def residuals(
    model: Model,
    observations: Any,
    method: Method | None = None,
    *,
    key: Array | None = None,
    inputs: Any = None,
    num_samples: int = 1000,
) -> PyTree:
    """One-step predictive quantile residuals (Smith 1985; Dunn and Smyth 1996).

    Each is an observed entry's normal score under its prediction from the earlier steps. If the model and the
    filter are right, each entry's residuals are standard normal and independent over time, for counts too,
    whose ties are broken at random. The entries of one step may be correlated. A Kalman filter gives its
    standardised innovations.

    Args:
        model: The state-space model.
        observations: One series of (T, ...) arrays, with NaN where missing.
        method: Such as `sj.Kalman()` or `sj.ParticleFilter(1000)`; by default that of `sj.choose_method`.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`.
        num_samples: How many draws of the state any method but a Kalman filter predicts by. Unless the
            observation is Gaussian, its residual then comes from a rank among as many draws of it, so all
            values beyond those draws look alike: about 3.3 for 1000.

    Returns:
        Arrays shaped like the observations, with NaN where they are missing. A rotation or a pose has a
        residual for each entry of its tangent vector, from a Gaussian filter.
    """
    return residuals_and_state(model, observations, method, key, inputs, num_samples)[0]


def residuals_and_state(
    model: Model,
    observations: Any,
    method: Method | None,
    key: Array | None,
    inputs: Any,
    num_samples: int = 1000,
) -> tuple[PyTree, FilterState]:
    """With the filter's last state, for a caller that would otherwise compile the filter too."""
    series = read_one_series(model, observations, inputs)
    if method is None:
        choice = choose(model, series, "filter")
        method, key = choice.method, choice.key(key)
    filter_key = method_key(method, key)
    if not method.has_filter:
        refuse_to_filter(method)
    key = jax.random.key(0) if key is None else _random.as_key(key)
    num_samples = check_count("num_samples", num_samples)
    scores, state = _run(model, method, series, filter_key, key, num_samples)
    log_likelihood = state.log_likelihood
    if log_likelihood is not None and is_concrete(log_likelihood) and jnp.isnan(log_likelihood):
        filter_data(model, series, method, key)  # raises, and names the cause
    return scores, state


@filter_jit
def _run(
    model: Model, method: Method, series: Series, filter_key: Array | None, key: Array, num_samples: int
) -> tuple[PyTree, FilterState]:
    bound, start = BoundModel(model, _trees.take(series.inputs, 0)), method.init(model)
    rows, observed = (series.observations, series.inputs), bound.observation_space

    def scores_at(state: FilterState, row: tuple[PyTree, PyTree]) -> Array:
        step_key = _random.fold_in(_random.fold_in(key, jnp.uint32(_PREDICTION_STREAM)), state.step)
        target = bound.at(state.step, *row)
        with naming_refusals(f"sj.diagnostics.residuals, with this {type(method).__name__},"):
            scores = target.branch(lambda target: _scores(method, target, state, step_key, num_samples))
        y = _trees.flatten(target.y)
        return jnp.where(observed.residual(y, jnp.zeros_like(y))[1], scores, jnp.nan)

    def step(state: FilterState, row: tuple[PyTree, PyTree]) -> tuple[FilterState, Array]:
        return advance(method, bound, state, *row, filter_key)[0], scores_at(state, row)

    if can(method, Capability.STEPWISE, "run"):
        state, scores = _loop.scan(step, start, rows)
    else:
        result = run(model, method, start, series, filter_key, True)
        before = jax.tree.map(
            lambda first, rest: jnp.concatenate([first[None], rest[:-1]]), start, result.history
        )
        state, scores = result.state, lax.map(lambda own: scores_at(*own), (before, rows))
    return _trees.unflatten(
        scores, observed.tangent_layout(_trees.layout_of(series.observations, drop_axes=1))
    ), state


def _scores(method: Method, target: Target, state: FilterState, key: Array, count: int) -> Array:
    parent_key, state_key, observation_key, tie_key = _random.split(key, 4)
    y, predicted = _trees.flatten(target.y), method.predict_observation(target, state)
    # The caller masks what is missing, but NaN would still reach the gradient.
    y = jnp.where(jnp.isnan(y), 0.0, y)
    if predicted is not None:
        source = f"{type(method).__name__}.predict_observation"
        law = as_distribution(predicted, source)
        if _trees.size(law.layout) != len(y):
            raise ValueError(
                f"{source} must describe shape {_trees.describe(target.y)}, "
                f"not {_trees.describe(law.layout)}."
            )
        if law.is_gaussian:
            return _standardised(y, law)
        draws = draw_each(lambda _: law, observation_key, jnp.arange(count)).values
        return _rank_score(y, draws, law.period, tie_key, target)

    parents, log_weights = state._weighted_sample(parent_key, count)
    parents = _trees.cast_like(parents, target.layout)
    states, log_choices = with_choices(target.prior, parents, target.sample_prior(state_key, parents).values)
    log_weights += log_choices
    example = target.observation(_trees.take(states, 0))
    if example.is_gaussian and example.period is None:
        standardised = jax.vmap(lambda x: _standardised(y, target.observation(x)))(states)
        return _mixture_score(standardised, log_weights)
    return _rank_score(
        y, draw_each(target.observation, observation_key, states).values, example.period, tie_key, target
    )


def _standardised(y: Array, law: Distribution) -> Array:
    return law._space.minus(y, _trees.flatten(law.mean)) / jnp.linalg.norm(law.factor, axis=1)


def _rank_score(y: Array, draws: PyTree, period: Array | None, key: Array, target: Target) -> Array:
    draws = jax.vmap(_trees.flatten)(draws)
    if period is not None:
        # Cut the circle opposite the prediction.
        centre = circular_mean(jnp.ones(len(draws)), draws, period)
        y, draws = wrap(y - centre, period), wrap(draws - centre[None], period[None])
    below, tied, above = (
        jnp.sum(side, axis=0) for side in (draws < y[None], draws == y[None], draws > y[None])
    )
    share = _random.uniform(key, y.shape)
    lower, upper = below + share * (tied + 1), above + (1 - share) * (tied + 1)
    scores = jnp.sign(upper - lower) * ndtri(jnp.minimum(lower, upper) / (len(draws) + 1))
    message = (
        "These residuals are ranks among draws, which have no derivative. Only a Gaussian observation gives "
        "one: differentiate the filter's log_likelihood_increments instead."
    )
    differentiable = eqx.filter((target.model, target.y, target.u), eqx.is_inexact_array)
    return with_derivative(scores, refuse_derivative(_trees.flatten(differentiable).sum(), message))


def _mixture_score(standardised: Array, log_weights: Array) -> Array:
    """The normal score under an equal mixture of normals, from the (count, m) scores under each of them.

    The (count,) log weights are zeros, and bring only their derivative.
    """
    log_weights = (log_weights - log_weights.mean())[:, None]
    lower, upper = (logsumexp(log_weights + log_ndtr(sign * standardised), axis=0) for sign in (1, -1))
    log_tail = jnp.minimum(lower, upper) - math.log(len(standardised))
    # Where the tail probability would underflow, invert its asymptotic form.
    is_far = log_tail < _FAR_TAIL
    far, near = jnp.where(is_far, log_tail, _FAR_TAIL), jnp.where(is_far, -1.0, log_tail)
    size = jnp.where(is_far, jnp.sqrt(-2 * far - jnp.log(-4 * math.pi * far)), -ndtri(jnp.exp(near)))
    return jnp.sign(lower - upper) * size
