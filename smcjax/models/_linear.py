"""Linear Gaussian models, on which `sj.Kalman` is exact."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._checks import check_values
from smcjax._numerics._linalg import matmul
from smcjax._numerics._trees import as_float
from smcjax.distributions import Diffuse, MultivariateNormal, Normal
from smcjax.model._model import Model
from smcjax.model._parameters import covariance, positive, real

__all__ = ["LinearGaussian", "LocalLevel"]


class LocalLevel(Model):
    """The local level model: a random walk observed in noise (Durbin and Koopman 2012, chapter 2).

    The two variances are the parameters; vectors of them give independent series side by side. The initial
    mean and variance are fixed data.

    Args:
        state_variance: The variance of the level's step.
        observation_variance: The variance of the observation noise.
        initial_mean: The mean of the first level.
        initial_variance: The variance of the first level. The default is wide only for data of modest size.
        diffuse: Start from `sj.Diffuse` instead, which suits data in any units.
    """

    state_variance: Array = positive()
    observation_variance: Array = positive()
    initial_mean: Array = eqx.field(converter=as_float, default=0.0)
    initial_variance: Array = eqx.field(converter=as_float, default=1e7)
    diffuse: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        check_values("LocalLevel.initial_variance", self.initial_variance, lambda v: v >= 0, "at least 0")

    def initial(self) -> Normal | Diffuse:
        loc, *_ = jnp.broadcast_arrays(self.initial_mean, self.state_variance, self.observation_variance)
        return Diffuse(loc.shape) if self.diffuse else Normal(loc, jnp.sqrt(self.initial_variance))

    def transition(self, x: Array, u: PyTree) -> Normal:
        return Normal(x, jnp.sqrt(self.state_variance))

    def observation(self, x: Array, u: PyTree) -> Normal:
        return Normal(x, jnp.sqrt(self.observation_variance))


def _optional(value: PyTree) -> Array | None:
    return None if value is None else as_float(value)


class LinearGaussian(Model):
    """The linear Gaussian state-space model: x' = F x + B u + b + N(0, Q) and y = H x + c + N(0, R).

    F, Q, H and R are the parameters, and the rest is fixed data. They are not all identifiable together, so
    freeze some to fit.

    Args:
        transition_matrix: (d, d) F, for a (d,) state.
        transition_covariance: (d, d) Q.
        observation_matrix: (m, d) H, for an (m,) observation.
        observation_covariance: (m, m) R.
        initial_mean: The mean of the first state: one number, or (d,).
        initial_covariance: (d, d) covariance of the first state.
        transition_offset: b: one number, or (d,).
        observation_offset: c: one number, or (m,).
        input_matrix: (d, k) B, for (T, k) inputs. One row, or a vector, moves every entry of the state alike.
            None ignores the inputs.
    """

    transition_matrix: Array = real()
    transition_covariance: Array = covariance()
    observation_matrix: Array = real()
    observation_covariance: Array = covariance()
    initial_mean: Array = eqx.field(converter=as_float)
    initial_covariance: Array = eqx.field(converter=as_float)
    transition_offset: Array = eqx.field(converter=as_float, default=0.0, kw_only=True)
    observation_offset: Array = eqx.field(converter=as_float, default=0.0, kw_only=True)
    input_matrix: Array | None = eqx.field(converter=_optional, default=None, kw_only=True)

    def __check_init__(self) -> None:
        if jnp.ndim(self.observation_matrix) != 2:
            raise ValueError(
                "LinearGaussian.observation_matrix must be a matrix of shape (m, d), such as [[1, 0]]."
            )
        m, d = self.observation_matrix.shape
        allowed: dict[str, list[tuple[int, ...]]] = {
            "transition_matrix": [(d, d)],
            "transition_covariance": [(d, d)],
            "observation_covariance": [(m, m)],
            "initial_mean": [(d,), ()],
            "initial_covariance": [(d, d)],
            "transition_offset": [(d,), ()],
            "observation_offset": [(m,), ()],
        }
        for name, shapes in allowed.items():
            if jnp.shape(getattr(self, name)) not in shapes:
                raise ValueError(
                    f"LinearGaussian.{name} has shape {jnp.shape(getattr(self, name))}, but with an "
                    f"observation_matrix of shape {(m, d)} it must have shape {shapes[0]}."
                )

    def initial(self) -> MultivariateNormal:
        return MultivariateNormal(self.initial_mean, self.initial_covariance)

    def transition(self, x: Array, u: PyTree) -> MultivariateNormal:
        mean = matmul(self.transition_matrix, x) + self.transition_offset
        if self.input_matrix is not None:
            inputs = as_float(u).ravel()
            if self.input_matrix.shape not in ((len(x), len(inputs)), (1, len(inputs)), inputs.shape):
                raise ValueError(
                    f"LinearGaussian.input_matrix has shape {self.input_matrix.shape}, but it needs a row "
                    f"for each entry of the state and a column for each input: shape {(len(x), len(inputs))}."
                )
            mean += matmul(self.input_matrix, inputs)
        return MultivariateNormal(mean, self.transition_covariance)

    def observation(self, x: Array, u: PyTree) -> MultivariateNormal:
        mean = matmul(self.observation_matrix, x) + self.observation_offset
        return MultivariateNormal(mean, self.observation_covariance)
