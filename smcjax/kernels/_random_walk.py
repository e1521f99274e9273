"""Kernels that need no gradient: the random walk, and Metropolis within Gibbs."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _random
from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import matmul, solve_lower
from smcjax.kernels._base import Chain, Kernel, TransitionInfo, metropolis
from smcjax.kernels._density import Density, GaussianPrior
from smcjax.kernels._metrics import ConstantMetric, Preconditioner

__all__ = ["BlockGibbs", "RandomWalk"]


class RandomWalk(Kernel):
    """Random-walk Metropolis with Gaussian jumps, scaled as in Roberts, Gelman and Gilks (1997).

    A transition needs no gradient, but the jumps must shrink as 1 / sqrt(k) for k coordinates.

    Args:
        metric: As in `Kernel`. Taken at one point, its inverse gives the jumps' covariance its shape.
        step_size: As in `Kernel`. It is the jumps' standard deviation.
    """

    uses_gradient: ClassVar[bool] = False
    target_acceptance: ClassVar[float] = 0.3

    def initial_step_size(self, size: int) -> float:
        return 2.38 * size**-0.5

    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        jump_key, accept_key = _random.split(key)
        jump = step_size * preconditioner.colour(_random.normal(jump_key, chain.position.shape))
        return metropolis(accept_key, chain, self.evaluate(density, chain.position + jump))


class BlockGibbs(Kernel):
    """Metropolis within Gibbs on random blocks, each proposed from the prior given all other entries.

    Septier and Peters, Langevin and Hamiltonian based Sequential MCMC, Algorithm 4. A prior that is not
    Gaussian is replaced by its Gaussian approximation for the proposal alone, and a bare log density is given
    a standard normal one. It needs no gradient, metric or step size.

    Args:
        block_size: Coordinates in a block. A transition sweeps over a random partition into such blocks, and
            evaluates the density once for each.
    """

    block_size: int = eqx.field(static=True)

    uses_gradient: ClassVar[bool] = False

    def __init__(self, *, block_size: int = 4) -> None:
        self.block_size = check_count("block_size", block_size)
        self.metric, self.step_size = ConstantMetric(), jnp.ones(())

    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        size = len(chain.position)
        block_size = min(self.block_size, size)
        num_blocks = -(-size // block_size)
        prior = density.prior() or GaussianPrior(jnp.zeros(size), jnp.eye(size))
        order_key, noise_key, accept_key = _random.split(key, 3)
        # A short last block is filled up from the first.
        blocks = jnp.resize(jnp.argsort(_random.uniform(order_key, (size,))), (num_blocks, block_size))
        lowers = jnp.linalg.cholesky(prior.precision[blocks[:, :, None], blocks[:, None, :]])
        whiteners = jax.vmap(lambda lower: solve_lower(lower, jnp.eye(block_size)))(lowers)

        def update(chain: Chain, row: tuple[Array, ...]) -> tuple[Chain, TransitionInfo]:
            index, block, whitener, noise = row
            # The block's present offset from its conditional mean, in standard units.
            offset = matmul(whitener, matmul(prior.precision[block], chain.position - prior.mean))
            proposed = self.evaluate(density, chain.position.at[block].add(matmul(noise - offset, whitener)))
            correction = jnp.sum(noise**2 - offset**2) / 2
            return metropolis(_random.fold_in(accept_key, index), chain, proposed, correction)

        rows = (jnp.arange(num_blocks), blocks, whiteners, _random.normal(noise_key, blocks.shape))
        chain, outcomes = lax.scan(update, chain, rows)
        return chain, TransitionInfo(outcomes.acceptance.mean(), outcomes.divergent.any())
