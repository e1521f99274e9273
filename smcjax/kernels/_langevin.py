"""Metropolis-adjusted Langevin kernels.

Roberts and Tweedie 1996; the manifold forms are equations 36 and 37 of Septier and Peters, Langevin and
Hamiltonian based Sequential MCMC.
"""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _random
from smcjax._numerics._linalg import matmul, solve_lower
from smcjax.kernels._base import Chain, Kernel, TransitionInfo, metropolis
from smcjax.kernels._density import Density
from smcjax.kernels._hmc import leapfrog
from smcjax.kernels._metrics import LocalMetric, Preconditioner

__all__ = ["MALA", "ManifoldMALA"]


class Langevin(Kernel):
    """The scaling that the Langevin kernels share (Roberts and Rosenthal 1998)."""

    target_acceptance: ClassVar[float] = 0.574

    def initial_step_size(self, size: int) -> float:
        return 1.4 * size ** (-1 / 6)


class MALA(Langevin):
    """The Metropolis-adjusted Langevin algorithm (MALA; Roberts and Tweedie 1996).

    It needs the gradient of the log density, once for each transition.

    Args:
        metric: As in `Kernel`. Taken at one point, it preconditions all chains. `ConstantMetric()` gives
            plain MALA.
        step_size: As in `Kernel`. It is the standard deviation of the proposal's noise.
    """

    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        noise_key, accept_key = _random.split(key)
        noise = _random.normal(noise_key, chain.position.shape)
        # One leapfrog step is the Langevin proposal, and its last momentum is the noise of the way back.
        proposed, reverse = leapfrog(self, density, chain, noise, step_size, 1, preconditioner)
        return metropolis(accept_key, chain, proposed, jnp.sum(noise**2 - reverse**2) / 2)


class ManifoldMALA(Langevin):
    """Manifold MALA (mMALA): the Langevin kernel with a position-dependent metric.

    Septier and Peters, Langevin and Hamiltonian based Sequential MCMC, equations 36 and 37. A transition
    takes O(k^3) time for k coordinates.

    Args:
        metric: As in `Kernel`. It is taken at each chain's own position.
        step_size: As in `MALA`.
        simplified: Leave out the drift that comes from the metric's derivative. Both forms are exact.
    """

    simplified: bool = eqx.field(kw_only=True, default=False, static=True)

    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        noise_key, accept_key = _random.split(key)
        metric = self.metric.bind(density)
        noise = _random.normal(noise_key, chain.position.shape)
        lower, drift = self._drift(metric, chain)
        jump = solve_lower(lower, step_size * (step_size / 2 * drift + noise), transposed=True)
        proposed = self.evaluate(density, chain.position + jump)
        lower_there, drift_there = self._drift(metric, proposed)
        reverse = matmul(jump, lower_there) / step_size + step_size / 2 * drift_there
        log_volumes = jnp.log(jnp.diagonal(lower_there) / jnp.diagonal(lower)).sum()
        return metropolis(accept_key, chain, proposed, log_volumes + jnp.sum(noise**2 - reverse**2) / 2)

    def _drift(self, metric: LocalMetric, chain: Chain) -> tuple[Array, Array]:
        """The Cholesky factor C of the metric, and C' times the drift."""
        assert chain.gradient is not None
        lower = jnp.linalg.cholesky(metric.matrix(chain.position))
        if self.simplified:
            return lower, solve_lower(lower, chain.gradient)

        # The divergence of G^-1 is -G^-1 times the sum of dG[s] s, over the columns s of a root of G^-1.
        def change(column: Array) -> Array:
            return jax.jvp(lambda at: metric.product(at)(column), (chain.position,), (column,))[1]

        columns = solve_lower(lower, jnp.eye(len(lower)))
        return lower, solve_lower(lower, chain.gradient - jax.vmap(change)(columns).sum(axis=0))
