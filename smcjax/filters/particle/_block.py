"""The block particle filter.

Rebeschini and van Handel 2015, Can Local Particle Filters Beat the Curse of Dimensionality?
"""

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
from smcjax.distributions._base import Entrywise, nan_unless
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

    It weighs and resamples each block of the state on its own. The state is one array, and entry i of the
    observation is an independent reading of entry i of the state.

    It drops all dependence between blocks, so it has a bias that more particles do not remove, and gives no
    likelihood and no gradient. `ess` is the mean over the blocks.

    Args:
        num_particles: The number of particles.
        blocks: A size, for runs of consecutive entries, or an integer label for each entry of the state.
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

    def update(self, target: Target, state: ParticleState, key: Array) -> tuple[ParticleState, Estimate]:
        draw_key, selection_key = _random.split(key)
        count, labels = self.num_particles, self._labels(target)
        children, log_validity = target.branch(lambda target: target.sample_prior(draw_key, state.particles))
        missing = jnp.isnan(target.y)

        def log_likelihoods(x: Array) -> Array:
            terms = cast(Entrywise, target.observation(x))._log_probs(jnp.where(missing, 0.0, target.y))
            return jax.ops.segment_sum(jnp.where(missing, 0.0, terms).ravel(), labels, int(labels.max()) + 1)

        def select(index: Array, block: Array) -> tuple[Array, _weights.Weights]:
            resampling_key, order_key = _random.split(_random.fold_in(selection_key, index))
            rows, weights = select_weighted(resampling_key, log_validity, block, count)
            # Sorted rows would tie the blocks together, by where their particles happen to stand.
            return rows[jnp.argsort(_random.uniform(order_key, (count,)))], weights

        by_block = jax.vmap(log_likelihoods, out_axes=1)(children)
        rows, weights = jax.vmap(select)(jnp.arange(len(by_block)), stop_gradient(by_block))
        particles = jnp.take_along_axis(children.reshape(count, -1), rows[labels].T, axis=0).reshape(
            children.shape
        )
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
        """The block of each entry, once the model is known to suit."""
        layout, name = target.layout, type(target.model).__name__
        observation = target.observation(_trees.zeros(layout))
        if not (isinstance(observation, Entrywise) and observation.shape == getattr(layout, "shape", None)):
            raise TypeError(
                f"sj.BlockParticleFilter needs a state of one array, and {name}.observation to read each "
                "entry independently, as sj.Normal and sj.Poisson do. Use sj.SequentialMCMC."
            )
        if isinstance(self.blocks, int):
            return np.arange(layout.size) // self.blocks
        if len(self.blocks) != layout.size:
            raise ValueError(
                f"blocks has {len(self.blocks)} labels, but the state of {name} has {layout.size} entries."
            )
        return np.array(self.blocks)
