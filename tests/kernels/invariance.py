"""A skewed, correlated target with exact draws, and the check that a kernel leaves it alone.

Its entries are a linear mix of the logs of independent gamma variables.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

SHAPES = np.array([1.5, 3.0, 6.0])
MIX = np.array([[1.0, 0.5, -0.4], [0.6, 1.2, 0.3], [-0.7, 0.9, 2.0]])
CENTRE = np.array([0.5, -1.0, -3.0])
_UNMIX = np.linalg.inv(MIX)


def log_density(position):
    logs = jnp.array(_UNMIX.tolist()) @ (position - jnp.array(CENTRE.tolist()))
    return jnp.sum(jnp.array(SHAPES.tolist()) * logs - jnp.exp(logs))


def exact_draws(count, seed=0):
    return CENTRE + np.log(np.random.default_rng(seed).gamma(SHAPES, size=(count, 3))) @ MIX.T


def scores(positions):
    """Statistics that are each standard normal if the rows are independent draws of the target."""
    normals = special.ndtri(
        stats.gamma.cdf(np.exp((np.asarray(positions, float) - CENTRE) @ _UNMIX.T), SHAPES)
    )
    crossed = normals * np.roll(normals, 1, axis=1)
    radius = (np.sum(normals**2, axis=1, keepdims=True) - 3) / np.sqrt(6)
    terms = [normals, (normals**2 - 1) / np.sqrt(2), (normals**3 - 3 * normals) / np.sqrt(6), crossed, radius]
    return np.concatenate(terms, axis=1).sum(axis=0) / np.sqrt(len(normals))


def assert_invariant(kernel, *, num_chains=20_000, num_steps=10):
    """Chains started from exact draws end as exact draws, within 4 standard errors, and do move."""
    start = exact_draws(num_chains)
    samples = kernel.sample(log_density, start, num_steps, key=jax.random.key(1))
    assert np.abs(scores(samples.positions)).max() < 4, f"not invariant: {scores(samples.positions).round(1)}"
    jumps = np.mean((samples.positions - start) ** 2, axis=0) / start.var(axis=0)
    assert jumps.min() > 0.3, f"the chains hardly moved: {jumps}"
    return samples
