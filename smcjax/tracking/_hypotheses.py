"""Branch a track's filter, once for each detection that it may have made, and merge the branches again."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul, solve_lower, standard_log_density, triangular, weighted_total
from smcjax._numerics.cpu import materialise
from smcjax.distributions._conditioning import condition
from smcjax.filters._capabilities import Capability, can
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate, FilterState, GaussianState, ParticleState
from smcjax.filters.gaussian._kalman import warn_if_blind
from smcjax.model._model import Model
from smcjax.model._target import BoundModel
from smcjax.tracking._bank import nan_like

Reducible = GaussianState | ParticleState


def require_reducible(method: Method, state: FilterState) -> None:
    """Raise unless hypotheses can be weighed by this method, and its states merged."""
    if not method.has_likelihood or type(state) not in (GaussianState, ParticleState):
        lack = f"keeps a {type(state).__name__}" if method.has_likelihood else "gives no likelihood"
        raise TypeError(
            f"JPDA weighs detections by their likelihood and merges Gaussians or particles, but this "
            f"{type(method).__name__} {lack}. Use sj.Kalman, sj.UnscentedKalman, sj.EnsembleKalman or "
            "sj.ParticleFilter, with a proper initial law."
        )
    if getattr(method, "_revises_parents", False):
        raise TypeError(
            "A move with a window needs one detection for each earlier step, and JPDA has merged them. Use "
            "window=1."
        )


class Branches(NamedTuple):
    """A filter after one step under H hypotheses: first with no detection, and then with each."""

    filters: Any  # (H, ...)
    log_likelihoods: Array  # (H,)
    diagnostics: dict[str, Array]  # (H, ...)
    predicted_mean: PyTree


def branch(method: Method, model: Model, state: Any, found: PyTree, u: PyTree, key: Array) -> Branches:
    """One step of the method for each hypothesis, all with one key."""
    ys = jax.tree.map(lambda leaf: jnp.concatenate([nan_like(leaf[:1]), leaf]), found)
    filters, estimates = jax.vmap(lambda y: method.step(model, state, y, u, key=key))(ys)
    assert estimates.log_likelihood_increment is not None
    predicted_mean = jax.tree.map(lambda leaf: leaf[0], estimates.mean)
    return Branches(filters, estimates.log_likelihood_increment, estimates.diagnostics, predicted_mean)


def shares_gain(method: Method) -> bool:
    """Whether `branch_with_one_gain` serves this method."""
    return can(method, Capability.KALMAN_GAIN, "update")


def branch_with_one_gain(
    method: Any, model: Model, state: Any, found: PyTree, u: PyTree, key: Array
) -> Branches:
    """`branch` for a Kalman filter, at the cost of one update. No detection may lack only some entries."""
    target = BoundModel(model, u).at(state.step, None, u)
    warn_if_blind(target, type(method).__name__)
    mean, factor = method._predict(target, state, triangular)
    joint = method._joint_with_observation(target, mean, factor)
    update = materialise(lambda: condition(joint, jnp.zeros_like(joint.mean)))

    def given(y: Array) -> tuple[GaussianState, Array]:
        is_missing = jnp.isnan(y[0])
        residual = wrap(jnp.where(is_missing, joint.mean, y) - joint.mean, joint.period)
        moved = _trees.unflatten(wrap(mean + matmul(update.gain, residual), target.period), target.layout)
        standard = solve_lower(update.innovation_factor, residual)
        log_likelihood = standard_log_density(standard, update.innovation_factor, len(y))
        updated = state.replace(mean=moved, factor=jnp.where(is_missing, factor, update.factor))
        return updated, jnp.where(is_missing, 0.0, log_likelihood)

    ys = jnp.vstack([nan_like(joint.mean), jax.vmap(_trees.flatten)(found)])
    filters, log_likelihoods = jax.vmap(given)(ys)
    return Branches(filters, log_likelihoods, {}, jax.tree.map(lambda leaf: leaf[0], filters.mean))


def merge(states: Reducible, weights: Array, period: Array | None, key: Array) -> Reducible:
    """One filter for the mixture of H stacked ones, whose (H,) weights sum to 1."""
    likeliest = _trees.take(states, jnp.argmax(weights))
    if isinstance(states, GaussianState):
        return _match_moments(states, weights, likeliest, period)
    return _mix_particles(states, weights, likeliest, key)


def _match_moments(
    states: GaussianState, weights: Array, likeliest: GaussianState, period: Array | None
) -> GaussianState:
    origin, counts = _trees.flatten(likeliest.mean), weights > 0
    offsets = jax.vmap(lambda mean: wrap(_trees.flatten(mean) - origin, period))(states.mean)
    shift = weighted_total(weights, offsets)
    # The inner `where` keeps the root's infinite slope at zero out of the gradient.
    roots = jnp.where(counts, jnp.sqrt(jnp.where(counts, weights, 1.0)), 0.0)
    factors = jnp.concatenate([states.factor, (offsets - shift[None])[..., None]], axis=2)
    factor = triangular((roots[:, None, None] * factors).swapaxes(0, 1).reshape(len(origin), -1))
    mean = _trees.unflatten(wrap(origin + shift, period), likeliest.mean)
    return likeliest.replace(mean=mean, factor=factor)


def _mix_particles(
    states: ParticleState, weights: Array, likeliest: ParticleState, key: Array
) -> ParticleState:
    """Particle i takes the total weight of the H particles numbered i, and is one of them, drawn by weight.

    The filters share a key, so with no proposal those H are the same, and the draw adds no noise.
    """
    count = states.log_weights.shape[1]
    totals = matmul(jnp.tri(len(weights)), weights[:, None] * jnp.exp(states.log_weights))
    chosen = jnp.sum(totals[:-1] < (_random.uniform(key, (count,)) * totals[-1])[None], axis=0)
    particles = jax.tree.map(lambda leaf: leaf[chosen, jnp.arange(count)], states.particles)
    return likeliest.replace(particles=particles, log_weights=jnp.log(totals[-1]))


def summarise(state: Reducible, period: Array | None) -> tuple[Reducible, Estimate]:
    """The filter, with its weights normalised and its ESS up to date, and its moments."""
    if isinstance(state, GaussianState):
        return state, Estimate(None, state.mean, state.variance)
    return state.weigh(state.particles, state.log_weights, period)
