"""Resampling by entropy-regularised optimal transport.

Corenflos, Thornton, Deligiannidis and Doucet 2021, Differentiable Particle Filtering via
Entropy-Regularized Optimal Transport.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._angles import unwrap
from smcjax._numerics._checks import check_count, check_values
from smcjax._numerics._linalg import matmul
from smcjax.model import _layout
from smcjax.model._target import Target
from smcjax.resampling._base import Resampled, Resampler

_BLOCK = 256


class OptimalTransport(Resampler):
    """Differentiable resampling by entropy-regularised optimal transport.

    Corenflos, Thornton, Deligiannidis and Doucet 2021. It replaces the particles by weighted averages of
    their neighbours, so the state must be real and the filter cannot smooth. With
    `sj.ParticleFilter(n, resampler=..., threshold=1)` and a fixed key, the log-likelihood is a smooth
    function of the parameters, and `jax.grad` is its exact derivative. The price is a bias that more
    particles do not remove.

    Args:
        regularisation: The entropy's weight, in units of squared distance between standardised particles.
            Averaging shrinks a Gaussian cloud's variance by a fraction of about half this at each resampling.
            A smaller value needs more iterations.
        num_iterations: Sinkhorn iterations. Time is O(N^2 `num_iterations`), and memory O(N).
    """

    regularisation: float = eqx.field(static=True)
    num_iterations: int = eqx.field(static=True)

    has_genealogy: ClassVar[bool] = False

    def __init__(self, *, regularisation: float = 0.1, num_iterations: int = 30) -> None:
        check_values(
            "regularisation", regularisation, lambda size: (size > 0) & (size < math.inf), "positive"
        )
        self.regularisation = float(regularisation)
        self.num_iterations = check_count("num_iterations", num_iterations)

    def resample(self, target: Target, key: Array, particles: PyTree, log_weights: Array) -> Resampled:
        _layout.require_real_state(target.layout, "sj.resampling.OptimalTransport")
        log_weights = jax.nn.log_softmax(log_weights)
        points = unwrap(jnp.exp(log_weights), jax.vmap(_trees.flatten)(particles), target.period)
        return Resampled(particles=_trees.unflatten(self.transport(points, log_weights), target.layout))

    def transport(self, points: Array, log_weights: Array) -> Array:
        """Transport weighted points to equally weighted ones.

        Args:
            points: (N, d) points.
            log_weights: (N,) normalised log weights.

        Returns:
            (N, d) points whose mean is the weighted mean of `points`.
        """
        weights = jnp.exp(log_weights)
        centred = points - matmul(weights, points)[None]
        # Each cloud is standardised, so the model's units do not matter and little is left to iterate on.
        uniform = jnp.full(len(points), 1 / len(points))
        targets, sources = (
            _standardise(points, 0.999 * weights + 0.001 * uniform),
            _standardise(points, uniform),
        )

        def over_rows(
            rows: Array, columns: Array, reduce: Callable[[Array], Array], scale: Array | float
        ) -> Array:
            @jax.checkpoint
            def one(point: Array) -> Array:
                return reduce(-jnp.sum((columns - point[None]) ** 2, axis=1) / scale)

            return lax.map(one, rows, batch_size=_BLOCK)

        def sinkhorn(potential: Array, scale: Array) -> tuple[Array, None]:
            other = -over_rows(
                sources,
                targets,
                lambda closeness: logsumexp(log_weights + potential / scale + closeness),
                scale,
            )
            return -scale * over_rows(
                targets, sources, lambda closeness: logsumexp(other + closeness, b=1 / len(points)), scale
            ), None

        # Starting blurred and sharpening takes far fewer iterations.
        blur = jnp.maximum(1 - 2 * jnp.arange(1, self.num_iterations + 1) / self.num_iterations, 0)
        scales = self.regularisation * max(4 / self.regularisation, 1.0) ** blur
        potential, _ = lax.scan(jax.checkpoint(sinkhorn), jnp.zeros(len(points)), scales)
        dual = log_weights + potential / self.regularisation
        moved = over_rows(
            sources,
            targets,
            lambda closeness: matmul(jax.nn.softmax(dual + closeness), centred),
            self.regularisation,
        )
        # An unfinished iteration would shift the mean, which exact transport keeps.
        return moved - moved.mean(axis=0)[None] + matmul(weights, points)[None]


def _standardise(points: Array, weights: Array) -> Array:
    centred = points - matmul(weights, points)[None]
    variances = matmul(weights, centred**2)
    return centred / jnp.sqrt(jnp.where(variances > 0, variances, 1.0))[None]
