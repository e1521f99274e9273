import itertools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax
from scipy.stats import multivariate_normal, norm

from smcjax.networks._mixtures import Kernels, sample_product, smooth_sample
from tests.reference import assert_mean_close, keys


def test_draws_match_the_enumerated_product():
    rng = np.random.default_rng(3)
    weights, means = rng.dirichlet(np.ones(4), 4), 1.5 * rng.normal(size=(4, 4, 2)) + [2.0, -1.0]
    covariances = np.array([[[1.0, 0.6], [0.6, 1.5]], [[2.0, -0.5], [-0.5, 0.7]], 0.8 * np.eye(2), np.eye(2)])
    window = np.array([[9.0, 2.0], [2.0, 6.0]])
    # The fourth mixture lies beyond the count, and must play no part.
    parts = []
    for labels in itertools.product(range(4), repeat=3):
        weight, mean, covariance = 1.0, np.zeros(2), window
        for at, label in enumerate(labels):
            spread = covariance + covariances[at]
            weight *= weights[at, label] * multivariate_normal.pdf(means[at, label], mean, spread)
            gain = covariance @ np.linalg.inv(spread)
            mean, covariance = mean + gain @ (means[at, label] - mean), covariance - gain @ covariance
        parts.append((weight, mean))
    shares, centres = map(np.array, zip(*parts, strict=True))

    factors = jax.vmap(Kernels.of)(np.log(weights), means, np.linalg.inv(covariances))
    draw = jax.jit(jax.vmap(lambda key: sample_product(key, factors, 3, np.linalg.inv(window), 200, 8)))
    draws = np.asarray(draw(keys(200)))
    for direction in np.array([[1.0, 0.0], [0.0, 1.0], [1.0, -1.0]]):
        levels = np.quantile(draws @ direction, [0.05, 0.3, 0.5, 0.7, 0.95])
        below = norm.cdf(levels, (centres @ direction)[:, None], np.sqrt(direction @ covariance @ direction))
        assert_mean_close(
            ((draws @ direction)[..., None] < levels).mean(axis=1), shares @ below / shares.sum()
        )


def test_smoothing_keeps_the_mean_and_covariance():
    rng = np.random.default_rng(0)
    points, weights = rng.gamma(2.0, size=(40, 2)) @ [[1.0, 0.4], [0.0, 0.6]], rng.dirichlet(5 * np.ones(40))
    window = 6 * np.eye(2)
    grid = np.stack(np.meshgrid(*[np.linspace(-8, 16, 150)] * 2), axis=-1).reshape(-1, 2)
    gap = np.array([1.0, -2.0])

    @jax.jit
    def log_message():
        kernels = smooth_sample(jnp.asarray(points), jnp.log(weights), jnp.asarray(window))
        return kernels.recentre(gap).evaluate(jnp.asarray(grid - gap), jnp.zeros((40, 1)))[0]

    density = softmax(np.asarray(log_message(), float) + multivariate_normal.logpdf(grid, cov=window))
    np.testing.assert_allclose(density @ grid, weights @ points, atol=1e-3)
    expected = np.cov(points.T, aweights=weights)
    np.testing.assert_allclose(np.cov(grid.T, aweights=density, ddof=0), expected, atol=5e-3)
