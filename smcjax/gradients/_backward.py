"""Derivatives that average over a particle's possible parents, so that variance grows linearly in time."""

from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _exchange, _random, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax._numerics._checks import check_count
from smcjax._numerics._sharding import on_each_device
from smcjax.distributions._deterministic import has_deterministic_part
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
        mesh = target.mesh

        def sums(children: PyTree, parents: Cloud) -> tuple[Array, Array]:
            @jax.checkpoint
            def one(child: PyTree) -> tuple[Array, Array]:
                log_priors = _log_priors(target, parents.particles, child, child_axis=None)
                return _scaled_sum(parents.log_weights + log_priors)

            return lax.map(one, children, batch_size=self.block_size)

        def across_devices(children: PyTree, parents: Cloud) -> Array:
            assert mesh is not None
            totals, peaks = sums(children, parents)
            highest = lax.pmax(peaks, mesh.axis_names)
            totals *= jnp.where(peaks == -jnp.inf, 0.0, jnp.exp(peaks - highest))
            return _log_total(lax.psum(totals, mesh.axis_names), highest)

        def log_predictive(children: PyTree) -> Array:
            if mesh is None:
                return _log_total(*sums(children, generation.previous))
            return _exchange.for_each_share(mesh, across_devices, children, generation.previous)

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

    @property
    def _num_candidates(self) -> int:
        return self.num_draws

    def differentiate(self, target: Target, key: Array, generation: Generation) -> Cloud:
        def log_predictive(children: PyTree) -> Array:
            previous, chances = generation.previous, generation.previous.log_weights
            if generation.candidates is not None:
                drawn = generation.candidates
            elif target.mesh is None:
                drawn = [
                    _trees.take(previous, row) for row in candidate_parents(key, chances, self.num_draws)
                ]
            else:
                drawn = dealt_candidates(target.mesh, key, chances, previous, self.num_draws, len(chances))
            # The candidates were drawn in proportion to their weights, so only the derivative is left.
            terms = [
                with_derivative(jnp.zeros_like(log_weights), log_weights)
                + _log_priors(target, parents, children)
                for parents, log_weights in (generation.parents, *drawn)
            ]
            return _log_total(*_scaled_sum(jnp.stack(terms)))

        return _over_parents("PaRIS", target, key, generation, log_predictive)


class PaRISWherePossible(Estimator):
    """`PaRIS` at the steps whose transition allows it, and `PathSpace` at the others. Fitting's default."""

    corrects_bias: ClassVar[bool] = True

    @property
    def _num_candidates(self) -> int:
        return PaRIS().num_draws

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


def candidate_words(key: Array, count: int, number: Array) -> Array:
    """The (count,) random words with which `candidate_parents` picks from its pool for one particle."""
    words = [_random.threefry(own, number, jnp.uint32(0))[0] for own in _random.split(key, count + 1)[1:]]
    return jnp.array(words, jnp.uint32)


def dealt_candidates(
    mesh: Mesh, key: Array, log_weights: Array, rows: PyTree, count: int, size: int
) -> list[PyTree]:
    """`count` sets of `size` of the rows themselves, each drawn by weight, on a mesh that divides `size`.

    For each set, a device deals every device a hand of draws from its own rows. Each then draws from the
    hands that it holds, by their dealers' total weights.
    """
    own = size // mesh.size
    hand = -(-own // mesh.size)

    def locally(keys: Array, log_weights: Array, rows: PyTree) -> list[PyTree]:
        deal_key, keep_key = _random.split(keys[0])
        log_total = jax.nn.logsumexp(log_weights)
        log_shares = jnp.where(log_total == -jnp.inf, 0.0, log_weights - log_total)
        dealt = candidate_parents(deal_key, log_shares, count, hand * mesh.size)
        hands = _trees.take(rows, jnp.stack(dealt, axis=1))
        hands = lax.all_to_all(hands, mesh.axis_names, split_axis=0, concat_axis=0, tiled=True)
        ends = jnp.cumsum(jax.nn.softmax(lax.all_gather(log_total, mesh.axis_names)))
        points = _random.uniform(keep_key, (count, own)) * ends[-1]
        dealers = jnp.searchsorted(ends, points, method="scan_unrolled")
        kept = dealers * hand + jnp.arange(own)[None] % hand
        return [jax.tree.map(lambda leaf, at=at: leaf[kept[at], at], hands) for at in range(count)]

    keys = jax.vmap(lambda device: _random.fold_in(key, device))(jnp.arange(mesh.size))
    return on_each_device(locally, mesh)(keys, stop_gradient(log_weights), rows)


def _over_parents(
    name: str, target: Target, key: Array, generation: Generation, log_predictive: Callable[[PyTree], Array]
) -> Cloud:
    if target.is_first:
        return PathSpace().differentiate(target, key, generation)
    prior = target.prior(_trees.take(generation.parents.particles, 0))
    if prior.has_density is False or not prior.has_fixed_support:
        culprit = "sj.Deterministic" if has_deterministic_part(prior) else "this one"
        message = (
            f"sj.gradients.{name} needs a transition with a density on a fixed support, and {culprit} has "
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


def _scaled_sum(terms: Array) -> tuple[Array, Array]:
    """Over the leading axis, the sum of `exp(terms - peak)`, and that peak, which has no derivative."""
    peak = stop_gradient(terms.max(axis=0))
    return jnp.exp(terms - jnp.where(peak == -jnp.inf, 0.0, peak)[None]).sum(axis=0), peak


def _log_total(total: Array, peak: Array) -> Array:
    """Has the derivatives of `logsumexp`; zero for a child that no parent can reach."""
    return jnp.log(jnp.where(peak == -jnp.inf, 1.0, total))
