"""Resampling from a kernel density estimate, with importance-weighted sample gradients.

Younis and Sudderth 2023, Differentiable and Stable Long-Range Tracking of Multiple Posterior Modes.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._autodiff import with_derivative
from smcjax._numerics._checks import check_values, is_concrete
from smcjax.model import _layout
from smcjax.model._parameters import positive
from smcjax.model._target import Target
from smcjax.resampling._base import Resampled, Resampler, equal_log_weights
from smcjax.resampling._schemes import systematic

_BLOCK = 256  # new particles whose densities are taken at once


class Kernel(Resampler):
    """Kernel resampling (Younis and Sudderth 2023): draw from a mixture of Gaussians round the particles.

    The new particles stay still, and each weight takes the derivative of the mixture's log density at its
    particle. That reaches the old particles, their weights and the bandwidth. It takes O(N^2) time, but only
    when differentiated. The state must be real, and the filter cannot smooth.

    Each resampling adds noise of standard deviation `bandwidth` to the state. The likelihood is unbiased, and
    the gradient consistent, for the model with that noise added; for your own model they have a bias of
    order `bandwidth` squared, which more particles do not remove. A narrower kernel gives a noisier gradient.

    Args:
        bandwidth: The kernel's standard deviation, in the state's units: one positive number, or one for each
            entry, shaped like the state. For an angle, keep it well under half a turn.
    """

    bandwidth: Array = positive()

    has_genealogy: ClassVar[bool] = False

    def __init__(self, bandwidth: PyTree) -> None:
        for leaf in jax.tree.leaves(bandwidth) if is_concrete(bandwidth) else ():
            check_values(
                "bandwidth", leaf, lambda size: np.isfinite(size) & (size > 0), "finite and positive"
            )
        flat = _trees.flatten(bandwidth)
        self.bandwidth = flat[0] if len(flat) == 1 else flat

    def resample(self, target: Target, key: Array, particles: PyTree, log_weights: Array) -> Resampled:
        _layout.require_real_state(target.layout, "sj.resampling.Kernel")
        count, size, period = len(log_weights), _trees.size(target.layout), target.period
        if self.bandwidth.size not in (1, size):
            raise ValueError(
                f"The bandwidth has {self.bandwidth.size} entries, but the state has {size}. Give one "
                "number, or one for each entry."
            )
        widths, log_weights = jnp.broadcast_to(self.bandwidth, (1, size)), jax.nn.log_softmax(log_weights)
        period = None if period is None else period[None]
        # A particle that overflowed has weight zero, and must not turn the sums into NaN.
        centres = jnp.where(log_weights[:, None] == -jnp.inf, 0.0, jax.vmap(_trees.flatten)(particles))

        choice_key, noise_key = _random.split(key)
        chosen = _trees.take(centres, systematic(choice_key, jnp.exp(log_weights)))
        drawn = wrap(chosen + widths * _random.normal(noise_key, (count, size)), period)
        drawn = _loop.keep(lax.stop_gradient(drawn))

        @jax.checkpoint
        def log_density(point: Array) -> Array:
            distances = wrap(point[None] - centres, period) / widths
            return logsumexp(log_weights - 0.5 * jnp.sum(distances**2, axis=1)) - jnp.log(widths).sum()

        log_densities = lax.map(log_density, drawn, batch_size=_BLOCK)
        return Resampled(
            log_weights=with_derivative(equal_log_weights(count), log_densities),
            particles=_trees.unflatten(drawn, target.layout),
        )
