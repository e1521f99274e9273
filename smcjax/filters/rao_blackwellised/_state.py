"""The state of the Rao-Blackwellised filter: a weighted mixture of Gaussians."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import unwrap, wrap
from smcjax._numerics._linalg import matmul
from smcjax.filters._states import FilterState
from smcjax.resampling import _moments


class Entries(eqx.Module):
    """Some real entries of a state, by their sorted positions in the flat state."""

    positions: tuple[int, ...] = eqx.field(static=True)

    def read(self, x: PyTree) -> Array:
        return _trees.flatten(x)[np.array(self.positions)]

    def write(self, x: PyTree, values: Array) -> PyTree:
        """x with these entries set. A leaf that holds none of them is passed through, so tracing can tell."""
        leaves = jax.tree.leaves(x)
        positions, start = np.array(self.positions), 0
        for at, leaf in enumerate(leaves):
            own = np.flatnonzero((positions >= start) & (positions < start + leaf.size))
            if len(own) == leaf.size > 0:
                leaves[at] = values[own[0] : own[-1] + 1].reshape(leaf.shape)
            elif len(own):
                leaves[at] = leaf.ravel().at[positions[own] - start].set(values[own]).reshape(leaf.shape)
            start += leaf.size
        return jax.tree.unflatten(jax.tree.structure(x), leaves)


class MixtureState(FilterState):
    """N components with normalised `log_weights`.

    `means` is shaped like N states. Its k `linear` entries have the covariances of the (N, k, k) `factors`,
    and its other entries are samples.
    """

    means: PyTree
    factors: Array
    log_weights: Array
    ess: Array
    period: Array
    linear: Entries

    def sample(self, key: Array, num_samples: int) -> PyTree:
        choice_key, noise_key = _random.split(_random.as_key(key))
        chosen = resampling.multinomial(choice_key, jnp.exp(self.log_weights), num_samples)

        def draw(mean: PyTree, factor: Array, noise: Array) -> PyTree:
            values = self.linear.read(mean) + matmul(factor, noise)
            return self.linear.write(mean, wrap(values, self.linear.read(self.period)))

        noise = _random.normal(noise_key, (num_samples, self.factors.shape[-1]))
        return jax.vmap(draw)(_trees.take(self.means, chosen), _trees.take(self.factors, chosen), noise)

    def _quantiles(self, levels: Array) -> PyTree:
        weights, period = jnp.exp(self.log_weights), self.linear.read(self.period)
        alive = (weights > 0)[:, None]
        means = jnp.where(alive, jax.vmap(self.linear.read)(self.means), 0.0)
        means = unwrap(weights, means, period)
        deviations = jnp.maximum(jnp.linalg.norm(self.factors, axis=-1), jnp.finfo(means.dtype).tiny)

        def of_mixture(level: Array) -> Array:
            def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (bounds[0] + bounds[1]) / 2
                below = matmul(weights, jnp.where(alive, ndtr((middle[None] - means) / deviations), 0.0))
                return _trees.select(below < level, (middle, bounds[1]), (bounds[0], middle))

            # The mixture's quantile lies between the least and the greatest of its components'.
            own = means + ndtri(level) * deviations
            bounds = own.min(0, where=alive, initial=jnp.inf), own.max(0, where=alive, initial=-jnp.inf)
            return lax.fori_loop(0, jnp.finfo(means.dtype).bits, halve, bounds)[1]

        sampled = _moments.quantiles(self.log_weights, self.means, levels, self.period)
        return jax.vmap(self.linear.write)(sampled, jax.vmap(of_mixture)(levels))
