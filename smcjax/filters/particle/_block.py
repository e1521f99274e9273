"""The block particle filter.

Rebeschini and van Handel 2015, Can Local Particle Filters Beat the Curse of Dimensionality?
"""

import math
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax._numerics._checks import check_count
from smcjax._numerics._spaces import refusal
from smcjax.distributions._base import Distribution, Entrywise, is_entrywise, nan_unless
from smcjax.distributions._compound import is_product
from smcjax.filters._capabilities import Capability, declares
from smcjax.filters._health import WEIGHT_ESS
from smcjax.filters._method import Method
from smcjax.filters._states import Estimate, ParticleState
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.moves._resample_move import select_weighted
from smcjax.resampling import _weights

__all__ = ["BlockParticleFilter"]


class BlockParticleFilter(Method):
    """The block particle filter (Rebeschini and van Handel 2015), a localised bootstrap filter.

    It weighs and resamples each block of the state on its own. The observation has an independent
    reading for each site, such as a sensor or a region, or is an `sj.Product` of such readings. The state is
    an array or a pytree of arrays, such as a dict of compartments, and each has the sites on its first axes.

    It drops all dependence between blocks, so it has a bias that more particles do not remove, and gives no
    likelihood and no gradient. `ess` is the mean over the blocks.

    Args:
        num_particles: The number of particles.
        blocks: A size, for runs of consecutive sites, or an integer label for each site.
    """

    num_particles: int = eqx.field(static=True)
    blocks: int | tuple[int, ...] = eqx.field(static=True)

    def __init__(self, num_particles: int, *, blocks: int | Sequence[int] | ArrayLike = 4) -> None:
        self.num_particles = check_count("num_particles", num_particles)
        labels = np.asarray(blocks)
        if labels.ndim == 0:
            self.blocks = check_count("blocks", blocks)
        elif np.issubdtype(labels.dtype, np.integer):
            self.blocks = tuple(np.unique(labels.ravel(), return_inverse=True)[1].tolist())
        else:
            raise TypeError(f"blocks must be a size, or an integer label for each entry, not {blocks!r}.")

    @property
    def has_likelihood(self) -> bool:
        return False

    def start(self, model: Model, layout: PyTree) -> ParticleState:
        return ParticleState.placeholder(layout, self.num_particles)

    @declares(Capability.BRANCHES)
    def update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        if target.bound.has_groups:
            raise TypeError(refusal("sj.BlockParticleFilter"))
        draw_key, selection_key = _random.split(key)
        count, labels = self.num_particles, self._labels(target)
        children, log_validity = target.branch(lambda target: target.sample_prior(draw_key, state.particles))

        def log_likelihoods(x: PyTree) -> Array:
            terms = jnp.zeros(len(labels))
            for law, y in zip(_readings(target.observation(x)), jax.tree.leaves(target.y), strict=True):
                missing = jnp.isnan(y)
                own = cast(Entrywise, law)._log_probs(jnp.where(missing, 0.0, y))
                terms += jnp.where(missing, 0.0, own).ravel()
            return jax.ops.segment_sum(terms, labels, int(labels.max()) + 1)

        def select(index: Array, block: Array) -> tuple[Array, _weights.Weights]:
            resampling_key, order_key = _random.split(_random.fold_in(selection_key, index))
            rows, weights = select_weighted(resampling_key, log_validity, block, count)
            # Sorted rows would tie the blocks together, by where their particles happen to stand.
            return rows[jnp.argsort(_random.uniform(order_key, (count,)))], weights

        def gather(leaf: Array) -> Array:
            by_site = leaf.reshape(count, len(labels), -1)
            return jnp.take_along_axis(by_site, rows[labels].T[..., None], axis=0).reshape(leaf.shape)

        by_block = jax.vmap(log_likelihoods, out_axes=1)(children)
        rows, weights = jax.vmap(select)(jnp.arange(len(by_block)), stop_gradient(by_block))
        particles = jax.tree.map(gather, children)
        # NaN marks a failed step. A block whose readings are impossible is left as predicted.
        log_weights = nan_unless(~jnp.isnan(weights.log_total).any(), jnp.zeros(count))
        message = (
            "sj.BlockParticleFilter has no gradient. Use sj.SequentialMCMC, whose gradient is consistent."
        )
        log_weights = with_derivative(log_weights, refuse_derivative(by_block.sum(), message))
        state, estimate = state.weigh(particles, log_weights, target.period)
        possible = jnp.all(weights.log_total > -jnp.inf)
        return state, estimate._replace(
            log_likelihood_increment=jnp.where(possible, 0.0, -jnp.inf),
            ess=weights.ess.mean(),
            diagnostics={WEIGHT_ESS: weights.ess.min()},
        )

    def _labels(self, target: Target) -> np.ndarray:
        """The block of each site, once the model is known to suit."""
        layout, name = target.layout, type(target.model).__name__
        readings = _readings(target.observation(_trees.zeros(layout)))
        shapes = {law.shape if is_entrywise(law) else None for law in readings}
        sites = shapes.pop()
        if shapes or sites is None:
            raise TypeError(
                f"sj.BlockParticleFilter needs {name}.observation to read each entry independently, as "
                "sj.Normal and sj.Poisson do, in arrays of one shape. Use sj.SequentialMCMC."
            )
        for leaf in jax.tree.leaves(layout):
            if leaf.shape[: len(sites)] != sites or (leaf.shape and not sites):
                raise TypeError(
                    f"sj.BlockParticleFilter needs {name}.observation to read each entry independently, but "
                    f"it has shape {sites} and an array of the state has shape {leaf.shape}. Give every "
                    "array a row for each site, with NaN in y for a site that is not read, or use "
                    "sj.SequentialMCMC."
                )
        size = math.prod(sites)
        if isinstance(self.blocks, int):
            return np.arange(size) // self.blocks
        if len(self.blocks) != size:
            raise ValueError(
                f"blocks has {len(self.blocks)} labels, but the state of {name} has {size} sites."
            )
        return np.array(self.blocks)


def _readings(law: Distribution) -> list[Distribution]:
    """The independent parts of an observation, in the order of its leaves."""
    return [one for part in law._leaves for one in _readings(part)] if is_product(law) else [law]
