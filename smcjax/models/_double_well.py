"""A particle in a double well, smooth or rugged: equations 4.1 to 4.4 of the drift homotopy thesis."""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import check_values
from smcjax._numerics._trees import as_float
from smcjax.distributions import EulerMaruyama, Normal
from smcjax.model._model import Model
from smcjax.model._parameters import positive

__all__ = ["DoubleWell"]


class DoubleWell(Model):
    """A scalar diffusion in a double-well potential, observed in Gaussian noise.

    The potential is `steepness` (x^4 - 2 x^2) / 2 + `roughness` (cos + sin)(x / `ripple_length`), with wells
    at -1 and 1 (equations 4.1 to 4.4 of the drift homotopy thesis). The defaults are its smooth well.

    Args:
        steepness: Twice the height of the barrier between the wells.
        noise_scale: The diffusion coefficient: the noise's s.d. per root unit of time.
        observation_scale: The s.d. of the observation noise.
        roughness: The size of the ripples; 0.1 gives the thesis's rugged well.
        ripple_length: The ripples' wavelength over 2 pi.
        initial_mean: The mean of the first state.
        initial_scale: The s.d. of the first state.
        time_step: The gap before each observation. Optional inputs, a dict of `"time_step"` (T,), replace it.
        num_substeps: The Euler-Maruyama steps in each gap.
    """

    steepness: Array = positive(default=2.0)
    noise_scale: Array = positive(default=0.25)
    observation_scale: Array = positive(default=math.sqrt(0.05))
    roughness: Array = eqx.field(converter=as_float, default=0.0, kw_only=True)
    ripple_length: Array = eqx.field(converter=as_float, default=0.02, kw_only=True)
    initial_mean: Array = eqx.field(converter=as_float, default=1.0, kw_only=True)
    initial_scale: Array = eqx.field(converter=as_float, default=0.1, kw_only=True)
    time_step: Array = eqx.field(converter=as_float, default=0.1, kw_only=True)
    num_substeps: int = eqx.field(static=True, default=10, kw_only=True)

    def __check_init__(self) -> None:
        for name in ("ripple_length", "time_step"):
            check_values(f"DoubleWell.{name}", getattr(self, name), lambda value: value > 0, "positive")
        check_values("DoubleWell.initial_scale", self.initial_scale, lambda scale: scale >= 0, "at least 0")

    def drift(self, x: Array) -> Array:
        """Minus the slope of the potential.

        Args:
            x: The state, or an array of states.
        """
        # cos - sin, as a single cosine.
        ripple = math.sqrt(2) * jnp.cos(x / self.ripple_length + math.pi / 4)
        return -2 * self.steepness * x * (x**2 - 1) - self.roughness / self.ripple_length * ripple

    def initial(self) -> Normal:
        return Normal(self.initial_mean, self.initial_scale)

    def transition(self, x: Array, u: PyTree) -> EulerMaruyama:
        if u is not None and (not isinstance(u, dict) or set(u) != {"time_step"}):
            raise ValueError('The inputs of DoubleWell must be a dict that holds "time_step" alone.')
        gap = self.time_step if u is None else u["time_step"]
        return EulerMaruyama(x, self.drift, self.noise_scale, duration=gap, num_substeps=self.num_substeps)

    def observation(self, x: Array, u: PyTree) -> Normal:
        return Normal(x, self.observation_scale)
