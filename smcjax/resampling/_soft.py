"""Soft resampling.

Karkus, Hsu and Lee 2018, Particle Filter Networks with Application to Visual Localization.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _loop, _trees
from smcjax._numerics._checks import check_values
from smcjax.model._target import Target
from smcjax.resampling._base import Resampled, Resampler
from smcjax.resampling._schemes import systematic


class Soft(Resampler):
    """Soft resampling (Karkus, Hsu and Lee 2018): draw from a mixture of the weights and equal chances.

    Particle i is drawn with chance `alpha` W_i + (1 - `alpha`) / N, and a copy has the weight W_i over N
    times that chance. The weights are not normalised again, so the likelihood stays unbiased, though noisier.

    With `gradient=sj.gradients.Naive()` the copies' weights are differentiated as written, as in the paper.
    A copy then keeps the share (1 - `alpha`) / (N chance) of its weight's derivative, so the gradient has a
    bias that more particles do not remove: that of `Naive` at `alpha=1`, falling to none at 0. Every other
    estimator keeps the whole derivative, and is as consistent as with any resampler.

    Args:
        alpha: From 0 to 1. At 1 it is systematic resampling, and at 0 it keeps every particle and weight.
    """

    alpha: float = eqx.field(static=True)

    def __init__(self, alpha: float) -> None:
        check_values("alpha", alpha, lambda share: (share >= 0) & (share <= 1), "from 0 to 1")
        self.alpha = float(alpha)

    def resample(self, target: Target, key: Array, particles: PyTree, log_weights: Array) -> Resampled:
        count, log_weights = len(log_weights), jax.nn.log_softmax(log_weights)
        chances = self.alpha * jnp.exp(lax.stop_gradient(log_weights)) + (1 - self.alpha) / count
        ancestors = _loop.keep(systematic(key, chances))
        # Weights that underflow are drawn too, so their ratios are taken in logarithms.
        own = _trees.take(log_weights, ancestors)
        log_chances = jnp.logaddexp(_log(self.alpha) + own, _log((1 - self.alpha) / count))
        return Resampled(ancestors, own - log_chances - math.log(count))


def _log(share: float) -> float:
    return math.log(share) if share > 0 else -math.inf
