"""A skewed, correlated target with exact draws, and the check that a kernel leaves it alone.

Its entries are a linear mix of the logs of independent gamma variables.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike
from scipy import special

from smcjax._testing._assertions import require
from smcjax.kernels._base import Kernel, Samples, as_kernel

SHAPES = np.array([1.5, 3.0, 6.0])
MIX = np.array([[1.0, 0.5, -0.4], [0.6, 1.2, 0.3], [-0.7, 0.9, 2.0]])
CENTRE = np.array([0.5, -1.0, -3.0])
_UNMIX = np.linalg.inv(MIX)


def check_kernel(
    kernel: Kernel, *, num_chains: int = 20_000, num_steps: int = 10, min_jump: float = 0.01
) -> Samples:
    """Check that chains started from exact draws of a skewed 3-D target end as exact draws, and do move.

    Args:
        kernel: The kernel.
        num_chains: How many chains to run. More detect a smaller fault.
        num_steps: The transitions of each chain.
        min_jump: The least mean squared distance that each entry must travel, over its variance.
            Independent draws give 2.

    Returns:
        The chains' last `positions`, `acceptance`, `divergences` and `step_size`.
    """
    start, name = exact_draws(num_chains), type(kernel).__name__
    samples = as_kernel(kernel).sample(log_density, start, num_steps, key=jax.random.key(1))
    chex.assert_shape(samples.positions, start.shape)
    worst = np.abs(scores(samples.positions)).max()
    require(
        worst < 4,
        f"{name} is not invariant: a moment of the target moved by {worst:.1f} standard errors. Check the "
        "acceptance ratio, and that each use of a key has its own.",
    )
    jumps = np.mean((samples.positions - start) ** 2, axis=0) / start.var(axis=0)
    require(jumps > min_jump, f"The chains of {name} hardly moved: their squared jumps are {jumps}.")
    return samples


def log_density(position: Array) -> Array:
    logs = jnp.array(_UNMIX.tolist()) @ (position - jnp.array(CENTRE.tolist()))
    return jnp.sum(jnp.array(SHAPES.tolist()) * logs - jnp.exp(logs))


def exact_draws(count: int, seed: int = 0) -> np.ndarray:
    return CENTRE + np.log(np.random.default_rng(seed).gamma(SHAPES, size=(count, 3))) @ MIX.T


def scores(positions: ArrayLike) -> np.ndarray:
    """Statistics that are each standard normal if the rows are independent draws of the target."""
    gammas = np.exp((np.asarray(positions, float) - CENTRE) @ _UNMIX.T)
    normals = special.ndtri(special.gammainc(SHAPES, gammas))
    crossed = normals * np.roll(normals, 1, axis=1)
    radius = (np.sum(normals**2, axis=1, keepdims=True) - 3) / np.sqrt(6)
    terms = [normals, (normals**2 - 1) / np.sqrt(2), (normals**3 - 3 * normals) / np.sqrt(6), crossed, radius]
    return np.concatenate(terms, axis=1).sum(axis=0) / np.sqrt(len(normals))
