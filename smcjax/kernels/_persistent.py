"""Non-reversible kernels that keep their direction until a move is rejected, and then try a turn."""

import abc
from typing import ClassVar, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, suggest
from smcjax.distributions._base import nonnegative
from smcjax.kernels._base import Chain, Kernel, TransitionInfo, metropolis
from smcjax.kernels._density import Density
from smcjax.kernels._metrics import Preconditioner

__all__ = ["BouncyParticle", "ZigZag"]

_REFRESHES = ("full", "ornstein-uhlenbeck", "spherical")


class Persistent(Kernel):
    """Delayed rejection along a velocity, which is normal with mean square 1 in the metric's units.

    A move tries x + v. If that is rejected, it turns v to w by the gradient there, and tries x + v + w. If
    that is rejected too, it stays and reverses v. The step size is tuned on the first try.
    """

    num_moves: int = eqx.field(kw_only=True, default=8, static=True)

    # The gradient is needed where a move was rejected, never where the chain stands.
    uses_gradient: ClassVar[bool] = False
    target_acceptance: ClassVar[float] = 0.6

    def __check_init__(self) -> None:
        check_count("num_moves", self.num_moves)

    @abc.abstractmethod
    def _launch(self, key: Array, chain: Chain) -> Array:
        """The velocity with which a transition begins."""

    @abc.abstractmethod
    def _turn(self, key: Array, velocity: Array, gradient: Array) -> tuple[Array, Array]:
        """The turned velocity, and the log probability of the reverse turn less that of this one."""

    def _refresh(self, key: Array, velocity: Array, step_size: Array) -> Array:
        """The velocity after the noise that follows each move."""
        return velocity

    def initial_step_size(self, size: int) -> float:
        return 1.0

    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        launch_key, moves_key = _random.split(key)

        def move(here: Chain, index: Array) -> tuple[Chain, TransitionInfo]:
            first_key, turn_key, second_key, refresh_key = _random.split(_random.fold_in(moves_key, index), 4)
            corner = here.position + step_size * preconditioner.colour(here.velocity)
            log_density, gradient = jax.value_and_grad(density.log_density)(corner)
            ahead = Chain(corner, log_density, None, here.velocity)
            _, outcome = metropolis(first_key, here, ahead)

            turned, log_odds = self._turn(turn_key, here.velocity, preconditioner.whiten_gradient(gradient))
            beyond = self.evaluate(density, corner + step_size * preconditioner.colour(turned), turned)
            log_odds += _log_rejection(beyond, ahead) - _log_rejection(here, ahead)
            delayed, _ = metropolis(second_key, here._replace(velocity=-here.velocity), beyond, log_odds)

            there = _trees.select(_random.uniform(first_key) < outcome.acceptance, ahead, delayed)
            return there._replace(velocity=self._refresh(refresh_key, there.velocity, step_size)), outcome

        launched = chain._replace(velocity=self._launch(launch_key, chain))
        end, outcomes = lax.scan(move, launched, jnp.arange(self.num_moves))
        end = end._replace(velocity=None) if chain.velocity is None else end
        return end, TransitionInfo(outcomes.acceptance.mean(), outcomes.divergent.any())


class ZigZag(Persistent):
    """The discretised zig-zag sampler (DZZ), a non-reversible kernel with delayed rejection.

    After a rejection it flips one coordinate of the velocity, chosen by how steeply it leads downhill. Han
    and Nakamura, The Application of Zig-Zag Sampler in Sequential Markov Chain Monte Carlo, Algorithm 6, with
    the ratio of the reverse and forward probabilities of that coordinate, without which the target is not
    invariant.

    In high dimension one flip seldom turns a path uphill, so a transition explores little more than a line.
    `BouncyParticle` mixes faster there, and `HMC` far faster.

    Args:
        metric: As in `Kernel`. Taken at one point, it whitens the coordinates.
        step_size: As in `Kernel`. It is the root mean square length of a straight move.
        num_moves: Moves in a transition, which first draws a velocity. Each costs two densities and one
            gradient.
    """

    def _launch(self, key: Array, chain: Chain) -> Array:
        return _fresh_velocity(key, len(chain.position))

    def _turn(self, key: Array, velocity: Array, gradient: Array) -> tuple[Array, Array]:
        slopes = velocity * gradient
        rates = jnp.cumsum(jnp.maximum(-slopes, 0.0))
        flipped = jnp.arange(len(rates)) == jnp.sum(rates <= _random.uniform(key) * rates[-1])
        # The way back meets the flipped coordinate at the same rate, and the others at the opposite sign.
        reverse_total = jnp.maximum(jnp.where(flipped, -slopes, slopes), 0.0).sum()
        return jnp.where(flipped, -velocity, velocity), jnp.log(rates[-1] / reverse_total)


class BouncyParticle(Persistent):
    """The discrete bouncy particle sampler (DBPS), a non-reversible kernel with delayed rejection.

    Sherlock and Thiery 2022, A Discrete Bouncy Particle Sampler. After a rejection it reflects the velocity
    in the density's contour. The direction lasts from one transition to the next.

    Args:
        metric: As in `Kernel`. Taken at one point, it whitens the coordinates.
        step_size: As in `Kernel`. It is the root mean square length of a straight move.
        num_moves: Moves in a transition. Each costs two densities and one gradient.
        refresh: How the velocity is refreshed after each move: `"full"` now and then draws it anew,
            `"ornstein-uhlenbeck"` blends in a little noise, and `"spherical"` does so at a constant speed.
        refresh_rate: The rate of refreshment per unit of path, in the metric's units.
    """

    refresh: Literal["full", "ornstein-uhlenbeck", "spherical"] = eqx.field(
        kw_only=True, default="ornstein-uhlenbeck", static=True
    )
    refresh_rate: Array = eqx.field(
        kw_only=True, default=0.3, converter=lambda rate: nonnegative("refresh_rate", rate)
    )

    def __check_init__(self) -> None:
        if self.refresh not in _REFRESHES:
            raise ValueError(
                f"There is no refresh {self.refresh!r}. {suggest(str(self.refresh), _REFRESHES)}"
            )

    def draw_velocity(self, key: Array, size: int) -> Array:
        return _fresh_velocity(key, size)

    def _launch(self, key: Array, chain: Chain) -> Array:
        # With one speed for ever, a chain in one dimension would never leave a lattice.
        return _with_speed_of(_fresh_velocity(key, len(chain.position)), chain.velocity)

    def _turn(self, key: Array, velocity: Array, gradient: Array) -> tuple[Array, Array]:
        normal = gradient / jnp.abs(gradient).max()
        return velocity - 2 * jnp.sum(velocity * normal) / jnp.sum(normal**2) * normal, jnp.zeros(())

    def _refresh(self, key: Array, velocity: Array, step_size: Array) -> Array:
        noise_key, event_key = _random.split(key)
        noise = _fresh_velocity(noise_key, len(velocity))
        share = -jnp.expm1(-self.refresh_rate * step_size)
        if self.refresh == "full":
            return jnp.where(_random.uniform(event_key) < share, noise, velocity)
        if self.refresh == "ornstein-uhlenbeck":
            return jnp.sqrt(1 - share) * velocity + jnp.sqrt(share) * noise
        direction = velocity / jnp.linalg.norm(velocity)
        return _with_speed_of(velocity, jnp.sqrt(1 - share) * direction + jnp.sqrt(share) * noise)


def _fresh_velocity(key: Array, size: int) -> Array:
    return _random.normal(key, (size,)) * size**-0.5


def _with_speed_of(velocity: Array, direction: Array) -> Array:
    return direction * (jnp.linalg.norm(velocity) / jnp.linalg.norm(direction))


def _log_rejection(origin: Chain, proposed: Chain) -> Array:
    """The log probability that a first try is rejected. One that is not finite always is."""
    gap = jnp.where(jnp.isfinite(proposed.log_density), proposed.log_density - origin.log_density, -jnp.inf)
    return jnp.log(-jnp.expm1(jnp.minimum(gap, 0.0)))
