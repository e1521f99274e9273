"""Gaussian mixtures in natural parameters, and draws from their product (Kantas 2009, Algorithm 8.1).

A mixture need not be integrable: with all parameters zero it is flat, which is the message of no reading.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _random, _trees
from smcjax._numerics._linalg import matmul, solve_lower


class Kernels(NamedTuple):
    """The function x -> sum over l of exp(`heights`[l] + `slopes`[l] . x - x' `precision` x / 2)."""

    heights: Array  # (M,)
    slopes: Array  # (M, k)
    precision: Array  # (k, k)

    @staticmethod
    def of(log_weights: Array, means: Array, precision: Array) -> "Kernels":
        """A mixture of Gaussians that share one precision, up to a constant factor."""
        slopes = matmul(means, precision)
        return Kernels(log_weights - 0.5 * jnp.sum(slopes * means, axis=1), slopes, precision)

    def recentre(self, gap: Array) -> "Kernels":
        """The function x -> self(x + gap), up to a constant factor."""
        slopes = self.slopes - matmul(self.precision, gap)[None]
        return Kernels(self.heights + matmul(self.slopes, gap), slopes, self.precision)

    def evaluate(self, points: Array, values: Array) -> tuple[Array, Array]:
        """At (N, k) points: the logarithm, and the kernel average of the (M, j) values."""
        terms = self.heights[None] + _inner(points, self.slopes)
        peak = terms.max(axis=1)
        sums = matmul(jnp.exp(terms - peak[:, None]), jnp.pad(values, ((0, 0), (1, 0)), constant_values=1.0))
        square = jnp.sum(matmul(points, self.precision) * points, axis=1)
        return peak + jnp.log(sums[:, 0]) - 0.5 * square, sums[:, 1:] / sums[:, :1]


def sample_product(
    key: Array, factors: Kernels, count: Array | int, precision: Array, num_samples: int, num_sweeps: int
) -> Array:
    """(num_samples, k) draws from the product of the first `count` factors and N(0, `precision`^-1).

    Each draw has its own Gibbs chain over the labels of the factors' kernels. A first pass picks each label
    given those before it; `num_sweeps` more pick it given all the others. The cost is O(count M num_samples).
    """
    num_factors, num_kernels, size = factors.slopes.shape
    label_key, noise_key = _random.split(key)
    running_sum = jnp.triu(jnp.ones((num_kernels, num_kernels)))

    def whitener(num_included: Array | int) -> Array:
        included = (jnp.arange(num_factors) < num_included)[:, None, None]
        total = precision + jnp.where(included, factors.precision, 0.0).sum(axis=0)
        return solve_lower(jnp.linalg.cholesky(total), jnp.eye(size))

    def relabel(visit: Array, chosen: Array) -> Array:
        at = visit % count
        factor, whiten = _trees.take(factors, at), whitener(jnp.minimum(visit + 1, count)).T
        own, others = matmul(factor.slopes, whiten), matmul(chosen.at[at].set(0.0).sum(axis=0), whiten)
        terms = (factor.heights + 0.5 * jnp.sum(own**2, axis=1))[None] + _inner(others, own)
        totals = matmul(jnp.exp(terms - terms.max(axis=1, keepdims=True)), running_sum)
        points = _random.uniform(label_key, (num_samples,), visit)
        # At the first visit all chains face one distribution, so strata take out most of its noise.
        points = jnp.where(visit == 0, (jnp.arange(num_samples) + points) / num_samples, points)
        labels = jnp.sum(totals[:, :-1] < points[:, None] * totals[:, -1:], axis=1)
        return chosen.at[at].set(_trees.take(factor.slopes, labels))

    num_visits = jnp.where(count > 1, (num_sweeps + 1) * count, count)
    chosen = lax.fori_loop(0, num_visits, relabel, jnp.zeros((num_factors, num_samples, size)))
    # Antithetic pairs, for the same reason.
    noise = _random.normal(noise_key, ((num_samples + 1) // 2, size))
    noise = jnp.stack([noise, -noise], axis=1).reshape(-1, size)[:num_samples]
    whiten = whitener(count)
    return matmul(matmul(chosen.sum(axis=0), whiten.T) + noise, whiten)


def smooth_sample(points: Array, log_weights: Array, window: Array) -> Kernels:
    """A kernel estimate from weighted points, divided by the density of N(0, `window`).

    The kernels are shrunk towards the mean so that they keep the sample's covariance (Liu and West 2001).
    Otherwise a message would widen at every hop. `log_weights` are normalised.
    """
    weights, size = jnp.exp(log_weights), points.shape[1]
    mean = matmul(weights, points)
    concentration = jnp.sum(weights**2)
    deviations = (points - mean[None]) * lax.rsqrt(jnp.maximum(1 - concentration, 0.5))
    covariance = matmul(deviations.T * weights[None], deviations) + 1e-4 * window
    window_precision, precision = jax.vmap(jnp.linalg.inv)(jnp.stack([window, covariance]))
    # Twice the variance of Scott's rule, since the slope of a message matters and bumps are steep. A kernel
    # must also stay narrow enough to divide by the window.
    relative = matmul(window_precision, covariance)
    widest = jnp.minimum(0.9 * lax.rsqrt(jnp.sum(relative * relative.T)), 1.0)
    share = jnp.minimum(2 * concentration ** (2 / (size + 4)), widest)
    kernels = Kernels.of(log_weights, mean[None] + jnp.sqrt(1 - share) * deviations, precision / share)
    return kernels._replace(precision=kernels.precision - window_precision)


def _inner(left: Array, right: Array) -> Array:
    """All inner products of short rows, written out so that they fuse with what follows."""
    return sum((left[:, axis, None] * right[None, :, axis] for axis in range(left.shape[1])), jnp.zeros(()))
