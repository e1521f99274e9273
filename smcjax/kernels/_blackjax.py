"""A BlackJAX sampler as a kernel."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from smcjax._numerics import _trees
from smcjax.kernels._base import Chain, Kernel, TransitionInfo
from smcjax.kernels._density import Density
from smcjax.kernels._metrics import Preconditioner

__all__ = ["BlackJAX"]


def _nuts(log_density: Callable[[Array], Array], step_size: Array, inverse_mass_matrix: Array) -> Any:
    try:
        import blackjax
    except ImportError:
        raise ImportError(
            "sj.kernels.BlackJAX needs BlackJAX: pip install blackjax. Or use sj.kernels.HMC."
        ) from None
    return blackjax.nuts(log_density, step_size, inverse_mass_matrix)


class BlackJAX(Kernel):
    """A BlackJAX sampler as a kernel; by default, the No-U-Turn sampler (NUTS).

    The sampler is started afresh at each transition, so it must keep nothing but its position, as NUTS and
    HMC do. It needs the package `blackjax`.

    Args:
        algorithm: A function `(log_density, step_size, inverse_mass_matrix)` such as `blackjax.nuts`. It is
            given the whitened target, and a (k,) vector of ones for its masses.
        metric: As in `Kernel`. Taken at one point, it whitens the target.
        step_size: As in `Kernel`.
    """

    algorithm: Callable[..., Any] = eqx.field(default=_nuts, static=True)

    uses_gradient: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not callable(self.algorithm):
            raise TypeError(
                f"algorithm must be a function such as blackjax.nuts, but it is {self.algorithm!r}."
            )

    def transition(
        self, key: Array, density: Density, chain: Chain, step_size: Array, preconditioner: Preconditioner
    ) -> tuple[Chain, TransitionInfo]:
        def position_at(offset: Array) -> Array:
            return chain.position + preconditioner.colour(offset)

        origin = jnp.zeros_like(chain.position)
        sampler = self.algorithm(
            lambda offset: density.log_density(position_at(offset)), step_size, origin + 1
        )
        state, info = sampler.step(key, sampler.init(origin))
        proposed = self.evaluate(density, position_at(state.position))
        finite = jnp.isfinite(proposed.log_density) & jnp.isfinite(proposed.position).all()
        outcome = TransitionInfo(
            jnp.nan_to_num(info.acceptance_rate), ~finite | getattr(info, "is_divergent", False)
        )
        return _trees.select(finite, proposed, chain), outcome
