"""Hamiltonian Monte Carlo on a manifold, with the generalised leapfrog.

Girolami and Calderhead 2011, Riemann Manifold Langevin and Hamiltonian Monte Carlo Methods; Algorithms 7
and 8 of Septier and Peters, Langevin and Hamiltonian based Sequential MCMC.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _loop, _random
from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import matmul, solve_lower
from smcjax.kernels._base import Chain, TransitionInfo, metropolis
from smcjax.kernels._density import Density
from smcjax.kernels._hmc import Hamiltonian
from smcjax.kernels._metrics import LocalMetric, Preconditioner

__all__ = ["RiemannianHMC"]


class _Point(NamedTuple):
    """A position, with all that the dynamics need of it."""

    chain: Chain
    lower: Array  # C, with G = C C'
    whitener: Array  # C^-1
    force: Array  # the gradient of log density - log det G / 2

    def solve(self, momentum: Array) -> Array:
        return matmul(matmul(self.whitener, momentum), self.whitener)

    def kinetic_energy(self, momentum: Array) -> Array:
        return jnp.sum(matmul(self.whitener, momentum) ** 2) / 2 + jnp.log(jnp.diagonal(self.lower)).sum()


class RiemannianHMC(Hamiltonian):
    """Riemann manifold Hamiltonian Monte Carlo (RMHMC; Girolami and Calderhead 2011).

    Septier and Peters, Langevin and Hamiltonian based Sequential MCMC, Algorithms 7 and 8. The generalised
    leapfrog is implicit, and is reversible only where its equations can be solved in both directions. So each
    step is also solved backwards. A step takes O(k^3) time for k coordinates.

    Args:
        metric: As in `Kernel`. It is taken at each chain's own position.
        step_size: As in `Kernel`.
        num_leapfrog_steps: As in `HMC`.
        jitter: As in `HMC`.
        max_iterations: The most fixed-point iterations for one equation. A trajectory with an equation that
            they do not solve is rejected, and counts as a divergence.
    """

    max_iterations: int = eqx.field(kw_only=True, default=30, static=True)

    def __check_init__(self) -> None:
        check_count("max_iterations", self.max_iterations)

    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        momentum_key, jitter_key, accept_key = _random.split(key, 3)
        step, num_steps = self._trajectory(jitter_key, step_size)
        metric = self.metric.bind(density)
        start = _locate(metric, chain)
        momentum = matmul(start.lower, _random.normal(momentum_key, chain.position.shape))

        def advance(_: Array, carry: tuple[_Point, Array]) -> tuple[_Point, Array]:
            return self._leapfrog(density, metric, *carry, step)

        end, final = lax.fori_loop(0, num_steps, advance, (start, momentum))
        return metropolis(
            accept_key, chain, end.chain, start.kinetic_energy(momentum) - end.kinetic_energy(final)
        )

    def _leapfrog(
        self, density: Density, metric: LocalMetric, point: _Point, momentum: Array, step: Array
    ) -> tuple[_Point, Array]:
        """One step. The momentum is NaN unless the solver finds both this step and the one that undoes it."""
        velocity, last_velocity, half = self._implicit_step(metric, point, momentum, step)
        end = _locate(
            metric, self.evaluate(density, point.chain.position + step / 2 * (velocity + last_velocity))
        )
        final = half + _kick(metric, end, last_velocity, step)
        _, returned, _ = self._implicit_step(metric, end, -final, step)
        reversible = _size(matmul(returned + velocity, point.lower)) < 100 * _tolerance()
        return end, jnp.where(reversible, final, jnp.nan)

    def _implicit_step(
        self, metric: LocalMetric, point: _Point, momentum: Array, step: Array
    ) -> tuple[Array, Array, Array]:
        """The velocities at both ends of a step, and the momentum between them."""

        def momentum_residual(half: Array) -> Array:
            return momentum + _kick(metric, point, point.solve(half), step) - half

        half = self._solve(momentum_residual, momentum, point, lambda residual: residual)
        velocity = point.solve(half)

        # The old factor corrects the new velocity, so the iteration needs products but no factorisation.
        def velocity_residual(guess: Array) -> Array:
            return half - metric.product(point.chain.position + step / 2 * (velocity + guess))(guess)

        return velocity, self._solve(velocity_residual, velocity, point, point.solve), half

    def _solve(
        self,
        residual_at: Callable[[Array], Array],
        guess: Array,
        point: _Point,
        correction: Callable[[Array], Array],
    ) -> Array:
        """Correct the guess until its residual, a momentum, is small in the metric's own units."""
        tolerance = _tolerance()

        def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            count, guess, _ = carry
            residual = residual_at(guess)
            return count + 1, guess + correction(residual), _size(matmul(point.whitener, residual))

        _, solution, error = _loop.while_loop(
            lambda carry: (carry[0] < self.max_iterations) & (carry[2] > tolerance),
            improve,
            (jnp.zeros((), jnp.int32), guess, jnp.full((), jnp.inf, guess.dtype)),
        )
        return jnp.where(error <= tolerance, solution, jnp.nan)


def _tolerance() -> float:
    return float(jnp.finfo(jnp.result_type(float)).eps) ** 0.5


def _size(vector: Array) -> Array:
    # Not the largest entry: a compiled maximum can pass over NaN.
    return jnp.sqrt(jnp.mean(vector**2))


def _kick(metric: LocalMetric, point: _Point, velocity: Array, step: Array) -> Array:
    """The change of momentum over half a step."""
    bending = jax.grad(lambda at: matmul(velocity, metric.product(at)(velocity)))(point.chain.position)
    return step / 2 * (point.force + bending / 2)


def _locate(metric: LocalMetric, chain: Chain) -> _Point:
    lower = jnp.linalg.cholesky(metric.matrix(chain.position))
    whitener = solve_lower(lower, jnp.eye(len(lower)))
    # The slope of log det G is that of the sum of s' G s, over the columns s of a fixed root of G^-1.
    slope = jax.grad(lambda at: jnp.sum(whitener * jax.vmap(metric.product(at))(whitener)))(chain.position)
    return _Point(chain, lower, whitener, chain.gradient - slope / 2)
