"""The track that a detection would begin: the law of new targets, given that detection.

That law may cover the whole scene, so it is too wide to linearise about its mean, and few of its draws come
near a detection. So an iterated extended Kalman update finds the posterior, and guides importance sampling.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul, solve_lower, standard_log_density, triangular
from smcjax._numerics._spaces import FLAT
from smcjax._numerics.cpu import materialise
from smcjax.distributions import Product
from smcjax.distributions._base import Distribution
from smcjax.distributions._conditioning import Update, condition, linearise
from smcjax.distributions._foreign import is_distribution
from smcjax.distributions._singular import require_full_density
from smcjax.filters._states import GaussianState
from smcjax.model._target import Target
from smcjax.proposals._linearised import _Guide
from smcjax.resampling import _weights
from smcjax.tracking._hypotheses import Reducible
from smcjax.tracking._settle import settle

NUM_DRAWS = 64  # that offer a start to the iteration, and that weigh a Gaussian
_MAX_ITERATIONS = 24
_TOLERANCE = 0.05  # of the last step, in posterior standard deviations
_UNGUIDED_SHARE = 0.2  # of the particles, for the modes that the guide has missed


def draws_of(law: Distribution, key: Array, count: int) -> PyTree:
    """Independent draws along a leading axis."""
    indices = jnp.arange(count, dtype=jnp.uint32)
    return materialise(lambda: jax.vmap(lambda index: law.sample_at(key, index))(indices))


def newborn(birth: Distribution, target: Target, blank: Reducible, key: Array) -> tuple[Reducible, Array]:
    """The filter of a target drawn from `birth` and seen as `target.y`, and that detection's log density."""
    draw_key, noise_key, resample_key = _random.split(key, 3)
    count = NUM_DRAWS if isinstance(blank, GaussianState) else len(blank.log_weights)
    draws = _trees.cast_like(draws_of(birth, draw_key, count), target.layout)
    log_ratios = jnp.zeros(count)
    try:
        guide = _guide(birth, target, _trees.slice_rows(draws, 0, NUM_DRAWS))
    except TypeError:  # a law with no moments or no density, which only particles can do without
        if isinstance(blank, GaussianState):
            raise
    else:
        share = 0.0 if isinstance(blank, GaussianState) else _UNGUIDED_SHARE
        guided, log_ratios = _sample(guide, noise_key, count, int(share * count))
        draws = eqx.combine(guided, draws)
    weights = _weights.reweight(log_ratios - math.log(count), jax.vmap(target.log_likelihood)(draws)).weights
    if isinstance(blank, GaussianState):
        mean = wrap(guide.mean + matmul(guide.factor, guide.update.shift), target.period)
        factor = triangular(matmul(guide.factor, guide.update.factor))
        return blank.replace(mean=_trees.unflatten(mean, target.layout), factor=factor), weights.log_total
    # Equal weights suit an ensemble too.
    particles = _trees.take(draws, resampling.systematic(resample_key, weights.relative))
    return blank.replace(particles=particles), weights.log_total


def _real_part(law: Distribution) -> Any:
    """The independent parts of a law that a guide can move; None if there are none."""
    if _trees.is_real(law.layout):
        return None if law.has_density is False and not law.is_gaussian else law
    if not isinstance(law, Product):
        return None
    parts = jax.tree.map(_real_part, law.parts, is_leaf=is_distribution)
    return Product(parts) if jax.tree.leaves(parts, is_leaf=is_distribution) else None


def _guide(birth: Distribution, target: Target, draws: PyTree) -> _Guide:
    """Gauss-Newton steps from the likeliest of the draws, in the space of the law's noise."""
    law = _real_part(birth)
    if law is None:
        raise TypeError(
            f"New tracks are weighed by the density of their law, and {type(birth).__name__} has none. Give "
            "JPDA another `birth`, or use sj.ParticleFilter."
        )
    require_full_density(law, "JPDA with a Gaussian filter")
    mean, layout = _trees.flatten(law.mean), law.layout
    factor = law.factor if law.is_gaussian else triangular(law.factor)
    start = _trees.take(draws, jnp.argmax(jax.vmap(target.log_likelihood)(draws)))

    def observation(x: Array) -> Distribution:
        return target.observation(eqx.combine(_trees.unflatten(x, layout), start))

    def update_at(x: Array) -> Update:
        joint = linearise(observation, x, jnp.column_stack([factor, mean - x]))
        # Only the residual at x is an angle to wrap. The line from there back to the mean may be long.
        y = _trees.flatten(target.y)
        residual = wrap(jnp.where(jnp.isnan(y), 0.0, y - joint.mean), joint.period)
        joint = joint._replace(
            mean=joint.output_factor[:, -1],
            state_factor=jnp.eye(factor.shape[1]),
            output_factor=joint.output_factor[:, :-1],
            space=FLAT,
        )
        return condition(joint, jnp.where(jnp.isnan(y), jnp.nan, residual))

    def iterate(old: tuple[Array, Update]) -> tuple[tuple[Array, Update], Array]:
        update = update_at(old[0])
        # For padding, x would go to the law's mean, where a sensor may stand and the model have no slope.
        is_usable = target.is_observed & jnp.isfinite(update.shift).all() & jnp.isfinite(update.factor).all()
        goes_on = jnp.any(jnp.abs(solve_lower(update.factor, update.shift - old[1].shift)) > _TOLERANCE)
        new = _trees.select(is_usable, (mean + matmul(factor, update.shift), update), old)
        return new, ~(is_usable & goes_on)

    real = jax.tree.map(
        lambda part, x: None if part is None else x, layout, start, is_leaf=lambda x: x is None
    )
    x = mean + wrap(_trees.flatten(real) - mean, law.period)
    idle = _trees.zeros(jax.eval_shape(update_at, x))._replace(factor=jnp.eye(factor.shape[1]))
    return _Guide(law, mean, factor, settle(iterate, (x, idle), _MAX_ITERATIONS)[1], layout)


def _sample(guide: _Guide, key: Array, count: int, num_unguided: int) -> tuple[PyTree, Array]:
    """Draws from a mixture of the guide and the Gaussian that it began as, and their log density ratios."""
    shift, factor, rank = guide.update.shift, guide.update.factor, len(guide.update.shift)

    def one(standard: Array, index: Array) -> tuple[PyTree, Array]:
        if not num_unguided:
            return guide.child(standard)[:2]
        standard = jnp.where(index < num_unguided, solve_lower(factor, standard - shift), standard)
        unguided = standard_log_density(shift + matmul(factor, standard), jnp.eye(rank), rank)
        excess, share = unguided - standard_log_density(standard, factor, rank), num_unguided / count
        child = guide.child(standard)
        return child.particles, child.log_ratios - jnp.logaddexp(math.log1p(-share), math.log(share) + excess)

    noise = materialise(lambda: _random.normal(key, (count, rank)))
    return materialise(lambda: jax.vmap(one)(noise, jnp.arange(count)))
