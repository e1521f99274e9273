"""A manoeuvring target, as a jump Markov linear system.

Doucet, Gordon and Krishnamurthy 2001, Particle Filters for State Estimation of Jump Markov Linear Systems.
"""

import math

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import check_values
from smcjax._numerics._trees import as_float
from smcjax.distributions import Categorical, MultivariateNormal, Normal, Product
from smcjax.model._model import Model
from smcjax.model._parameters import interval, positive

__all__ = ["JumpMarkovTarget"]


class JumpMarkovTarget(Model):
    """A manoeuvring target, as a jump Markov linear system (JMLS; Doucet, Gordon and Krishnamurthy 2001).

    The state is `{"mode": integer, "motion": (x, vx, y, vy)}`, and (x, y) is observed in Gaussian noise. The
    mode starts uniform, and picks one of K coordinated turns for the next step. Given the modes the model is
    linear and Gaussian, which `sj.RaoBlackwellised` uses. It ignores its inputs; for another sensor, subclass
    it and replace `observation`.

    Args:
        acceleration_scale: The s.d. by which white-noise acceleration changes a velocity, per root unit of
            time: one number, or (K,).
        position_scale: The s.d. of the observation noise: one number, or (2,).
        stay_probability: The chance that the mode stays: one number, or (K,). Otherwise it moves to any other
            with equal chances.
        initial_mean: (4,) mean of the first motion.
        initial_scale: The s.d. of the first motion: one number, or (4,).
        turn_rates: (K,) radians per unit of time, anticlockwise, for two or more modes.
        time_step: The time between observations.
    """

    acceleration_scale: Array = positive()
    position_scale: Array = positive()
    stay_probability: Array = interval(0, 1)
    initial_mean: Array = eqx.field(converter=as_float)
    initial_scale: Array = eqx.field(converter=as_float)
    turn_rates: Array = eqx.field(converter=as_float, default=(0.0, 0.1, -0.1), kw_only=True)
    time_step: Array = eqx.field(converter=as_float, default=1.0, kw_only=True)

    def __check_init__(self) -> None:
        check_values("JumpMarkovTarget.time_step", self.time_step, lambda step: step > 0, "positive")
        check_values("JumpMarkovTarget.initial_scale", self.initial_scale, lambda s: s >= 0, "at least 0")
        if self.turn_rates.ndim != 1 or len(self.turn_rates) < 2:
            raise ValueError("JumpMarkovTarget.turn_rates needs a number for each of two or more modes.")
        allowed: dict[str, list[tuple[int, ...]]] = {
            "acceleration_scale": [self.turn_rates.shape, ()],
            "position_scale": [(2,), ()],
            "stay_probability": [self.turn_rates.shape, ()],
            "initial_mean": [(4,)],
            "initial_scale": [(4,), ()],
        }
        for name, shapes in allowed.items():
            if getattr(self, name).shape not in shapes:
                raise ValueError(
                    f"JumpMarkovTarget.{name} must have shape {' or '.join(map(str, shapes))}, "
                    f"but it has shape {getattr(self, name).shape}."
                )

    def initial(self) -> Product:
        mode = Categorical(logits=jnp.zeros(len(self.turn_rates)))
        return Product({"mode": mode, "motion": Normal(self.initial_mean, self.initial_scale)})

    def transition(self, x: dict[str, Array], u: PyTree) -> Product:
        num_modes, step = len(self.turn_rates), self.time_step

        def of_mode(values: Array) -> Array:
            return values if values.ndim == 0 else values[x["mode"]]

        stay = of_mode(self.stay_probability)
        mode = Categorical(jnp.where(jnp.arange(num_modes) == x["mode"], stay, (1 - stay) / (num_modes - 1)))

        # sin(a) / rate and (1 - cos(a)) / rate, in forms that hold at rate 0.
        angles = self.turn_rates * step
        along = of_mode(step * jnp.sinc(angles / math.pi))
        across = of_mode(step * jnp.sin(angles / 2) * jnp.sinc(angles / (2 * math.pi)))
        cosine, sine = of_mode(jnp.cos(angles)), of_mode(jnp.sin(angles))
        east, east_speed, north, north_speed = x["motion"]
        mean = [
            east + along * east_speed - across * north_speed,
            cosine * east_speed - sine * north_speed,
            north + across * east_speed + along * north_speed,
            sine * east_speed + cosine * north_speed,
        ]
        one_axis = jnp.linalg.cholesky(jnp.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]]))
        factor = of_mode(self.acceleration_scale) * jnp.kron(jnp.eye(2), one_axis)
        return Product({"mode": mode, "motion": MultivariateNormal(jnp.stack(mean), factor=factor)})

    def observation(self, x: dict[str, Array], u: PyTree) -> Normal:
        return Normal(x["motion"][::2], self.position_scale)
