"""The transition of a stochastic differential equation, by Euler-Maruyama substeps."""

from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._checks import check_count
from smcjax._numerics._linalg import matmul
from smcjax.distributions._base import Distribution, finite, nan_unless, nonnegative

__all__ = ["EulerMaruyama"]


class EulerMaruyama(Distribution):
    """The Euler-Maruyama transition of a stochastic differential equation (SDE).

    The equation is dx = drift(x) dt + diffusion dB. The diffusion is either `scale` or `factor`, and may be a
    function of the state, in Ito's sense.

    The end point has no density, so methods work on the path's noise, and gradients are pathwise. `mean` and
    `covariance` come from a linearisation about the path with no noise: they are exact for a linear equation,
    and make `sj.Kalman` the EKF.

    Args:
        start: The state at the start of the gap, any pytree of reals.
        drift: A function from a state to its rate of change per unit time, shaped like the state.
        scale: The diffusion, per square root of time, of independent noise in each entry: one number or a
            pytree like the state, where 0 makes an entry deterministic.
        factor: A (d, k) diffusion, for k Brownian motions that drive the flattened state.
        duration: The length of the gap, one number. It may be 0, and may come from the inputs.
        num_substeps: How many equal parts the gap is cut into. Choose it for the longest gap.
    """

    start: PyTree
    time_step: Array
    num_substeps: int = eqx.field(static=True)
    _drift: Callable[[PyTree], PyTree]
    _diffusion: Callable[[PyTree], Array]

    _has_no_moving_edge: ClassVar[bool] = True

    def __init__(
        self,
        start: PyTree,
        drift: Callable[[PyTree], PyTree],
        scale: Any = None,
        *,
        factor: Any = None,
        duration: ArrayLike = 1.0,
        num_substeps: int = 10,
    ) -> None:
        if (scale is None) == (factor is None):
            raise TypeError("EulerMaruyama takes either a scale or factor=, and not both.")
        if not callable(drift):
            raise TypeError("The drift of EulerMaruyama must be a function of the state, not its value.")
        duration = nonnegative("The duration of EulerMaruyama", duration)
        if duration.size != 1:
            raise ValueError(
                f"The duration of EulerMaruyama is one number, but it has shape {duration.shape}."
            )
        self.start = jax.tree.map(_trees.as_float, start)
        self.num_substeps = check_count("num_substeps", num_substeps)
        self.time_step = nan_unless(duration >= 0, duration).reshape(()) / num_substeps
        self._drift = lambda x: drift(x)
        self._diffusion = _diffusion_function(self.start, scale, factor)

    def displacement(self, flat: Array, drift: Callable[[PyTree], PyTree] | None = None) -> Array:
        """The (d,) move of one substep, without its noise.

        Args:
            flat: The (d,) flattened state.
            drift: A function of the state; by default the equation's own.
        """
        rate = (self._drift if drift is None else drift)(_trees.unflatten(flat, self.start))
        return self.time_step * flatten_like(rate, self.start, "The drift")

    def spread(self, flat: Array) -> Array:
        """The effect of one substep's standard normal noise: a (d,) diagonal or a (d, k) matrix.

        Args:
            flat: The (d,) flattened state.
        """
        return jnp.sqrt(self.time_step) * self._diffusion(_trees.unflatten(flat, self.start))

    @property
    def noise_size(self) -> int:
        """k times `num_substeps`. The substeps of one Brownian motion are adjacent."""
        return self._num_draws

    @property
    def _num_draws(self) -> int:
        return self.num_substeps * jax.eval_shape(self._diffusion, self.start).shape[-1]

    def from_noise(self, noise: Array) -> PyTree:
        return self._integrate(noise, lax.scan)

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        # Not so in `from_noise`, of which a move compiles many copies.
        return self._integrate(_random.normal(key, (self._num_draws,), index), _loop.short_scan)

    def _integrate(self, noise: Array, scan: Callable[..., Any]) -> PyTree:
        def substep(flat: Array, row: Array) -> tuple[Array, None]:
            return flat + (self.displacement(flat) + colour(self.spread(flat), row)), None

        end, _ = scan(substep, _trees.flatten(self.start), noise.reshape(-1, self.num_substeps).T)
        return _trees.unflatten(end, self.start)

    def log_prob(self, value: PyTree) -> NoReturn:
        raise TypeError(
            "This method needs a density, and an EulerMaruyama transition has none. Use sj.ParticleFilter "
            "with its default proposal, sj.proposals.Laplace() or a move, which work on the path's noise."
        )

    def observed_log_prob(self, value: PyTree) -> NoReturn:
        self.log_prob(value)

    @property
    def mean(self) -> PyTree:
        return self.from_noise(jnp.zeros(self._num_draws))

    @property
    def factor(self) -> Array:
        return jax.jacrev(lambda noise: _trees.flatten(self.from_noise(noise)))(jnp.zeros(self._num_draws))

    @property
    def has_density(self) -> bool:
        return False

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        return value, jnp.zeros(())


def colour(spread: Array, noise: Array) -> Array:
    """A diagonal or a matrix, times a vector."""
    return spread * noise if spread.ndim == 1 else matmul(spread, noise)


def flatten_like(value: PyTree, state: PyTree, name: str) -> Array:
    """`value` as a flat state. One number may stand for a whole leaf, or for the whole state."""
    given, wanted = jax.tree.leaves(value), jax.tree.leaves(state)
    if len(given) == 1 and jnp.ndim(given[0]) == 0:
        return jnp.full(_trees.size(state), _trees.as_float(given[0]))
    try:
        parts = jax.tree.map(
            lambda leaf, part: jnp.broadcast_to(_trees.as_float(part), leaf.shape), state, value
        )
    except (ValueError, TypeError):
        raise ValueError(
            f"{name} must be shaped like the state, {[leaf.shape for leaf in wanted]}, but it has shapes "
            f"{[jnp.shape(leaf) for leaf in given]} or another structure."
        ) from None
    return _trees.flatten(parts)


def _diffusion_function(start: PyTree, scale: Any, factor: Any) -> Callable[[PyTree], Array]:
    def diagonal(x: PyTree) -> Array:
        return flatten_like(scale(x) if callable(scale) else scale, start, "The scale of EulerMaruyama")

    def matrix(x: PyTree) -> Array:
        value = finite("The factor of EulerMaruyama", factor(x) if callable(factor) else factor)
        if value.ndim != 2 or len(value) != _trees.size(start):
            raise ValueError(
                f"The factor of EulerMaruyama must have shape ({_trees.size(start)}, k), with a row for each "
                f"entry of the state, but it has shape {value.shape}."
            )
        return value

    return diagonal if factor is None else matrix
