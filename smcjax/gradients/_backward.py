"""Derivatives that average over a particle's possible parents, so that variance grows linearly in time."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax._numerics._checks import check_count
from smcjax.gradients._base import Cloud, Estimator, Generation
from smcjax.gradients._path import PathSpace
from smcjax.model._target import Target

__all__ = ["Marginal", "PaRIS"]


class Marginal(Estimator):
    """The O(N^2) marginal estimator of the score: the filter derivative, summed over all N parents.

    Poyiadjis, Doucet and Singh 2011, Particle Approximations of the Score and Observed Information Matrix,
    Algorithm 2. Its variance grows linearly with the series' length. It needs a transition density whose
    support the parameters do not move.

    Args:
        block_size: Particles whose sums are taken at once. Memory is O(N `block_size`).
    """

    block_size: int = eqx.field(static=True)

    def __init__(self, *, block_size: int = 64) -> None:
        self.block_size = check_count("block_size", block_size)

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        def log_predictive(children: PyTree) -> Array:
            @jax.checkpoint
            def one(child: PyTree) -> Array:
                log_priors = _log_priors(target, generation.previous.particles, child, child_axis=None)
                return _log_sum(generation.previous.log_weights + log_priors)

            return lax.map(one, children, batch_size=self.block_size)

        return _over_parents("Marginal", target, key, generation, log_predictive)


class PaRIS(Estimator):
    """The PaRIS estimator of the score: the filter derivative, averaged over a few parents in O(N) time.

    Olsson and Westerborn 2017, Efficient Particle-Based Online Smoothing. As Dau and Chopin (2023) advise, a
    Markov kernel started at the true parent replaces rejection sampling, so the cost is fixed and no bound on
    the density is needed. Here the kernel is importance resampling among the candidates, with its choice
    averaged out. It needs what `Marginal` needs.

    Args:
        num_draws: Candidate parents drawn by weight for each particle, beside its true parent.
    """

    num_draws: int = eqx.field(static=True)

    def __init__(self, *, num_draws: int = 2) -> None:
        self.num_draws = check_count("num_draws", num_draws)

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        def log_predictive(children: PyTree) -> Array:
            drawn = candidate_parents(key, generation.previous.log_weights, self.num_draws)
            candidates = [
                generation.parents,
                *(Cloud(*_trees.take(generation.previous, row)) for row in drawn),
            ]
            # The candidates were drawn in proportion to their weights, so only the derivative is left.
            terms = [
                with_derivative(jnp.zeros_like(log_weights), log_weights)
                + _log_priors(target, parents, children)
                for parents, log_weights in candidates
            ]
            return _log_sum(jnp.stack(terms))

        return _over_parents("PaRIS", target, key, generation, log_predictive)


class PaRISWherePossible(Estimator):
    """`PaRIS` at the steps whose transition allows it, and `PathSpace` at the others. Fitting's default."""

    corrects_bias: ClassVar[bool] = True

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        prior = target.prior(_trees.take(generation.parents.particles, 0))
        if target.is_first or prior.has_density is False or not prior.has_fixed_support:
            return PathSpace().differentiate(target, key, generation)
        return PaRIS().differentiate(target, key, generation)


def candidate_parents(key: Array, log_weights: Array, count: int, size: int | None = None) -> list[Array]:
    """`count` vectors of `size` (or N) indices, each drawn by weight in constant time from a pool."""
    pool_key, *pick_keys = _random.split(key, count + 1)
    pool = resampling.systematic(pool_key, jnp.exp(log_weights))
    words = [_random.bits(key, (size or len(pool),))[0] for key in pick_keys]
    picks = [(word % jnp.uint32(len(pool))).astype(jnp.int32) for word in words]
    return [_trees.take(pool, pick) for pick in picks]


def _over_parents(
    name: str, target: Target, key: Array, generation: Generation, log_predictive: Callable[[PyTree], Array]
) -> Cloud:
    if target.is_first:
        return PathSpace().differentiate(target, key, generation)
    prior = target.prior(_trees.take(generation.parents.particles, 0))
    if prior.has_density is False or not prior.has_fixed_support:
        message = (
            f"sj.gradients.{name} needs a transition with a density on a fixed support, and this one has "
            "none. Use the default, sj.gradients.PathSpace()."
        )
        children, terms = PathSpace().differentiate(target, key, generation)
        return Cloud(children, refuse_derivative(terms, message))
    children = stop_gradient(generation.children)
    # Whether the noise is singular may be known only as the program runs, and may differ among the parents.
    has_density = jax.vmap(lambda parent: jnp.asarray(target.prior(parent).has_density))(
        generation.previous.particles
    )
    return lax.cond(
        has_density.all(),
        lambda: Cloud(children, log_predictive(children)),
        lambda: PathSpace().differentiate(target, key, generation),
    )


def _log_priors(target: Target, parents: PyTree, children: PyTree, child_axis: int | None = 0) -> Array:
    return jax.vmap(lambda parent, child: target.prior(parent).log_prob(child), (0, child_axis))(
        parents, children
    )


def _log_sum(terms: Array) -> Array:
    """Has the derivatives of `logsumexp` over the leading axis; zero for a child that no parent can reach."""
    peak = stop_gradient(terms.max(axis=0))
    reachable = peak != -jnp.inf
    total = jnp.exp(terms - jnp.where(reachable, peak, 0.0)[None]).sum(axis=0)
    return jnp.log(jnp.where(reachable, total, 1.0))
