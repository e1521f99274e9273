"""The state of the Rao-Blackwellised filter: a weighted mixture of Gaussians."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtr, ndtri
from jax.scipy.stats import norm
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import unwrap, wrap
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._linalg import matmul
from smcjax.filters._states import FilterState
from smcjax.resampling import _moments
from smcjax.resampling._draws import draw_rows, move_draws

_MIN_DRAWS = 1000  # from which the velocity of a draw is estimated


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
        # The first draws do not depend on how many follow, and the others serve only the derivative.
        draws, log_weights = MixtureState._weighted_sample(self, key, max(num_samples, _MIN_DRAWS))
        return _trees.slice_rows(move_draws(draws, log_weights, self.period), 0, num_samples)

    def _weighted_sample(self, key: Array, num_samples: int) -> tuple[PyTree, Array]:
        choice_key, noise_key = _random.split(_random.as_key(key))
        chosen, log_weights = draw_rows(choice_key, (self.means, self.factors), self.log_weights, num_samples)

        def draw(mean: PyTree, factor: Array, noise: Array) -> PyTree:
            values = self.linear.read(mean) + matmul(factor, noise)
            return self.linear.write(mean, wrap(values, self.linear.read(self.period)))

        noise = _random.normal(noise_key, (num_samples, self.factors.shape[-1]))
        return jax.vmap(draw)(chosen[0], chosen[1], noise), log_weights

    def _quantiles(self, levels: Array) -> PyTree:
        weights, period = jnp.exp(self.log_weights), self.linear.read(self.period)
        alive = (weights > 0)[:, None]
        means = jnp.where(alive, jax.vmap(self.linear.read)(self.means), 0.0)
        means = unwrap(weights, means, period)
        deviations = jnp.sqrt(jnp.maximum(jnp.sum(self.factors**2, axis=-1), jnp.finfo(means.dtype).tiny))

        def share_below(point: Array) -> Array:
            return matmul(weights, jnp.where(alive, ndtr((point[None] - means) / deviations), 0.0))

        def of_mixture(level: Array) -> Array:
            def halve(_: int, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (bounds[0] + bounds[1]) / 2
                return _trees.select(share_below(middle) < level, (middle, bounds[1]), (bounds[0], middle))

            # The mixture's quantile lies between the least and the greatest of its components'.
            own = means + ndtri(level) * deviations
            bounds = own.min(0, where=alive, initial=jnp.inf), own.max(0, where=alive, initial=-jnp.inf)
            found = lax.fori_loop(0, jnp.finfo(means.dtype).bits, halve, lax.stop_gradient(bounds))[1]
            # The quantile moves so as to keep the share below it: the implicit function theorem.
            density = matmul(weights, jnp.where(alive, norm.pdf(found[None], means, deviations), 0.0))
            density = lax.stop_gradient(jnp.where(density > 0, density, jnp.inf))
            return with_derivative(found, -share_below(found) / density)

        sampled = _moments.quantiles(self.log_weights, self.means, levels, self.period)
        return jax.vmap(self.linear.write)(sampled, jax.vmap(of_mixture)(levels))
