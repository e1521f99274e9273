"""A target of nearly constant velocity, whose position is seen in Gaussian noise."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import check_values
from smcjax._numerics._trees import as_float
from smcjax.distributions import MultivariateNormal, Normal
from smcjax.model._model import Model
from smcjax.model._parameters import positive
from smcjax.models._time_step import as_time_step

__all__ = ["ConstantVelocity"]


class ConstantVelocity(Model):
    """The nearly constant velocity (NCV) model, with positions observed in Gaussian noise.

    The state is (x, vx, y, vy), with a pair for each of k axes. The acceleration is constant within a step,
    so the noise has half the state's rank and the transition has no density.

    Args:
        acceleration_scale: The s.d. of the acceleration: one number, or (k,).
        observation_scale: The s.d. of the noise on each position.
        initial_mean: (2 k,) mean of the first state, which sets the number of axes.
        initial_scale: The s.d. of the first state: one number, or (2 k,).
        time_step: The time between observations. Optional (T,) inputs replace it.
    """

    acceleration_scale: Array = positive()
    observation_scale: Array = positive(default=1.0)
    initial_mean: Array = eqx.field(converter=as_float, default=(0.0, 0.0, 0.0, 0.0), kw_only=True)
    initial_scale: Array = eqx.field(converter=as_float, default=1.0, kw_only=True)
    time_step: Array = eqx.field(converter=as_float, default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_values("ConstantVelocity.time_step", self.time_step, lambda step: step > 0, "positive")
        check_values("ConstantVelocity.initial_scale", self.initial_scale, lambda s: s >= 0, "at least 0")
        shape = self.initial_mean.shape
        if len(shape) != 1 or shape[0] % 2 or self.initial_scale.shape not in ((), shape):
            raise ValueError(
                "ConstantVelocity needs a position and a velocity for each axis in initial_mean, and one "
                f"or as many numbers in initial_scale, not shapes {shape} and {self.initial_scale.shape}."
            )
        if jnp.shape(self.acceleration_scale) not in ((), (1,), (shape[0] // 2,)):
            raise ValueError(
                "ConstantVelocity.acceleration_scale must be one number, or one for each of the "
                f"{shape[0] // 2} axes, but it has shape {jnp.shape(self.acceleration_scale)}."
            )

    def initial(self) -> Normal:
        return Normal(self.initial_mean, self.initial_scale)

    def transition(self, x: Array, u: PyTree) -> MultivariateNormal:
        if u is not None and getattr(u, "shape", None) != ():
            raise ValueError(
                "The inputs of ConstantVelocity must be the time steps: one number for each row."
            )
        step = self.time_step if u is None else as_time_step(u)
        velocities = jnp.where(np.arange(len(x)) % 2 == 0, jnp.roll(x, -1), 0.0)
        axes = jnp.diag(jnp.broadcast_to(self.acceleration_scale, len(x) // 2))
        return MultivariateNormal(
            x + step * velocities, factor=jnp.kron(axes, jnp.array([[step**2 / 2], [step]]))
        )

    def observation(self, x: Array, u: PyTree) -> Normal:
        return Normal(x[::2], self.observation_scale)
