"""The verb `smooth`."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import _random, _trees, _weighted
from smcjax._autodiff import constant, refuse_derivative, with_derivative
from smcjax._checks import check_count, is_concrete
from smcjax._target import BoundModel
from smcjax.filters import _filter
from smcjax.filters._kalman import GaussianFilter
from smcjax.filters._method import Method
from smcjax.gradients._path import PathSpace
from smcjax.model import Model
from smcjax.smoothing import _gaussian, _particle

__all__ = ["SmoothResult", "smooth"]

# Keeps the backward pass independent of the filter, which has the same key.
BACKWARD_STREAM = 2**32 - 2
_GAUSSIAN_PATHS = 100


class SmoothResult(eqx.Module):
    """A smoother's estimates. `mean` and `variance` are shaped like the state, with a time axis."""

    mean: PyTree
    variance: PyTree
    paths: PyTree  # (T, num_paths, ...) joint draws; None with a lag, or with no key
    log_likelihood: Array | None
    failed_at: Array

    to_frame = _filter.FilterResult.to_frame


def smooth(
    model: Model,
    observations: Any,
    method: Method,
    *,
    key: Array | None = None,
    inputs: Any = None,
    num_paths: int | None = None,
    lag: int | None = None,
) -> SmoothResult:
    """Estimate the state at each step from all the observations, or from those up to `lag` steps later.

    `sj.Kalman` and `sj.UnscentedKalman` give the Rauch-Tung-Striebel smoother, and draw `num_paths` (100)
    paths if there is a key. A method with N particles draws `num_paths` (N) paths backwards, in time and
    memory of order N T, and reports their moments. That needs a transition density: without one the
    paths are the ancestral lines, which merge in the far past, and a `lag` is the better choice. With a
    lag, a particle method takes memory of order N `lag`.
    """
    observations, inputs, checked_key = _filter.prepare(model, observations, method, inputs, key)
    require_smoother(method)
    key = checked_key if key is None else _random.as_key(key)
    if num_paths is not None:
        num_paths = check_count("num_paths", num_paths)
        if lag is not None or key is None:
            raise ValueError("Paths need a key, such as key=jax.random.key(0), and no lag.")
    if lag is not None:
        lag = min(check_count("lag", lag, minimum=0), _trees.length(observations) - 1)
    run = _smooth_gaussian if isinstance(method, GaussianFilter) else _smooth_particles
    result, lines_merge = run(model, method, observations, inputs, key, num_paths, lag)
    if is_concrete(result):
        if result.failed_at.item() >= 0:
            # The filter explains a NaN.
            _filter.filter(model, observations, method, key=key, inputs=inputs)
        if lines_merge:
            warnings.warn(
                f"{type(model).__name__}.transition has no density, so the paths are ancestral lines, and "
                "few of them reach the early steps. Pass lag=, such as lag=20, for a fixed-lag smoother.",
                stacklevel=2,
            )
    return result


def require_smoother(method: Method) -> None:
    """Raise if the method keeps too little to be smoothed."""
    if not isinstance(method, GaussianFilter) and not method.has_genealogy:
        raise TypeError(
            f"{type(method).__name__} keeps no record of its particles' ancestors, so it cannot smooth. "
            "Use sj.ParticleFilter, sj.Kalman or sj.UnscentedKalman."
        )


@eqx.filter_jit
def _smooth_gaussian(
    model: Model,
    method: Any,
    observations: PyTree,
    inputs: PyTree,
    key: Any,
    num_paths: int | None,
    lag: int | None,
) -> tuple[SmoothResult, Array | bool]:
    filtered = _filter.run(model, method, method.init(model), observations, inputs, None, True)
    bound = BoundModel(model, _trees.take(inputs, 0))
    period = bound.at(filtered.state.step, None, _trees.take(inputs, 0)).period
    kernels = _gaussian.backward_kernels(method, bound, filtered.history, inputs)
    paths = None
    if lag is not None:
        means, factors = _gaussian.lagged_marginals(kernels, filtered.history, lag, period)
    else:
        means, factors = _gaussian.marginals(kernels, period)
        if key is not None:
            paths = _gaussian.sample_paths(kernels, key, num_paths or _GAUSSIAN_PATHS, period)
            paths = _trees.unflatten(paths, bound.state_layout)
    mean, variance = (
        _trees.unflatten(flat, bound.state_layout) for flat in (means, jnp.sum(factors**2, axis=-1))
    )
    return SmoothResult(mean, variance, paths, filtered.log_likelihood, filtered.failed_at), False


@eqx.filter_jit
def _smooth_particles(
    model: Model,
    method: Any,
    observations: PyTree,
    inputs: PyTree,
    key: Any,
    num_paths: int | None,
    lag: int | None,
) -> tuple[SmoothResult, Array | bool]:
    bound = BoundModel(model, _trees.take(inputs, 0))
    start = method.init(model)
    if lag is not None:
        # Only a derivative that follows the ancestral lines is right for their earlier states.
        method = method._preferring(PathSpace())
        state, moments = _particle.fixed_lag(method, bound, start, observations, inputs, key, lag)
        if not isinstance(getattr(method, "gradient", None), PathSpace):
            message = (
                "A fixed-lag smoother can be differentiated only with sj.ParticleFilter's default gradient."
            )
            moments = jax.tree.map(lambda leaf: refuse_derivative(leaf, message), moments)
        return SmoothResult(moments[0], moments[1], None, state.log_likelihood, state.failed_at), False

    filtered = _filter.run(model, method, start, observations, inputs, key, True)
    backward_key = _random.fold_in(key, jnp.uint32(BACKWARD_STREAM))
    num_paths = num_paths or len(start.log_weights)
    paths = _particle.sample_paths(*constant((bound, filtered.history, inputs)), backward_key, num_paths)

    target = bound.at(filtered.state.step, None, _trees.take(inputs, -1 % _trees.length(observations)))
    prior = target.prior(_trees.take(filtered.state.particles, 0))
    if prior.has_density is False or not prior.has_fixed_support:
        message = (
            "Backward sampling has no derivative without a transition density on a fixed support. Pass lag=."
        )
        log_joint = refuse_derivative(
            _trees.flatten((eqx.filter((model, inputs), eqx.is_inexact_array), 0.0)).sum(), message
        )
    else:
        parents = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), paths)
        steps = filtered.history.step - 1
        log_joint = _particle.log_joint_terms(bound, steps, parents, paths, observations, inputs).sum(axis=0)
    # The paths stay still, and the derivative of their density goes into equal weights.
    weights = _weighted.exponentiate(with_derivative(jnp.zeros(num_paths), log_joint))
    mean, variance = jax.vmap(lambda states: _weighted.moments(weights, states, target.period))(paths)
    result = SmoothResult(mean, variance, paths, filtered.log_likelihood, filtered.failed_at)
    return result, jnp.logical_not(prior.has_density)
