"""The smoother of Rauch, Tung and Striebel (1965), in square-root form, for every Gaussian filter."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul, triangular
from smcjax.distributions._conditioning import JointGaussian
from smcjax.filters._results import Filtered, SmoothResult
from smcjax.filters._states import GaussianState
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target

WithSuccessor = Callable[[Target, GaussianState], JointGaussian]


class Backward(NamedTuple):
    """The flat x_t given x_{t+1} and the past: `mean` + `gain` (x_{t+1} - `predicted`) + `factor` z."""

    mean: Array
    gain: Array
    predicted: Array
    factor: Array

    def centre(self, successor: Array, period: Array | None) -> Array:
        return wrap(self.mean + matmul(self.gain, wrap(successor - self.predicted, period)), period)

    def marginal(self, mean: Array, factor: Array, period: Array | None) -> tuple[Array, Array]:
        """The mean and factor of x_t, from those of x_{t+1}."""
        return self.centre(mean, period), triangular(self.factor, matmul(self.gain, factor))


def smooth(
    with_successor: WithSuccessor,
    model: Model,
    filtered: Filtered,
    key: Array | None,
    num_paths: int,
    lag: int | None,
) -> SmoothResult:
    """The RTS smoother over a history of Gaussians."""
    inputs = filtered.series.inputs
    bound = BoundModel(model, _trees.take(inputs, 0))
    period = bound.at(filtered.state.step, None, _trees.take(inputs, 0)).period
    kernels = backward_kernels(with_successor, bound, filtered.history, inputs)
    paths = pairs = None
    if lag is not None:
        means, factors = lagged_marginals(kernels, filtered.history, lag, period)
    else:
        means, factors = marginals(kernels, period)
        pairs = cubature_pairs(kernels, means, factors, period)
        paths = None if key is None else sample_paths(kernels, key, num_paths, period)
    flat = SmoothResult(means, jnp.sum(factors**2, axis=-1), paths, pairs=pairs)
    return jax.tree.map(lambda rows: _trees.unflatten(rows, bound.state_layout), flat)


def backward_kernels(
    with_successor: WithSuccessor, bound: BoundModel, history: GaussianState, inputs: PyTree
) -> Backward:
    """One kernel for each step. At the end of a series it is the filter itself, with no gain."""
    is_last = jnp.roll(history.step, -1) != history.step + 1
    next_inputs = jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), inputs)

    def one(row: tuple[GaussianState, PyTree, Array]) -> Backward:
        state, u, is_last = row
        joint = with_successor(bound.at(state.step, None, u), state)
        # The next row belongs to another series, or is this one again, so its inputs may give NaN.
        masked = {
            name: jnp.where(is_last, 0.0, getattr(joint, name))
            for name in ("mean", "output_factor", "noise_factor")
        }
        joint = joint._replace(**masked)
        spread = jnp.concatenate([joint.output_factor, joint.noise_factor], axis=1)
        # The prediction may be singular. Scaling its rows makes the rank independent of the units.
        units = lax.stop_gradient(jnp.abs(spread).max(axis=1))
        units = jnp.where(units > 0, units, 1.0)
        inverse = jnp.linalg.pinv(spread / units[:, None], rtol=8 * jnp.finfo(units.dtype).eps)
        gain = matmul(joint.state_factor, inverse[: joint.output_factor.shape[1]]) / units[None, :]
        factor = triangular(
            joint.state_factor - matmul(gain, joint.output_factor), matmul(gain, joint.noise_factor)
        )
        return Backward(_trees.flatten(state.mean), gain, joint.mean, factor)

    return lax.map(one, (history, next_inputs, is_last))


def marginals(kernels: Backward, period: Array | None) -> tuple[Array, Array]:
    """The (T, d) smoothed means and their (T, d, d) factors."""

    def step(later: tuple[Array, Array], kernel: Backward) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        now = kernel.marginal(*later, period)
        return now, now

    return lax.scan(step, (kernels.mean[-1], kernels.factor[-1]), kernels, reverse=True)[1]


def lagged_marginals(
    kernels: Backward, history: GaussianState, lag: int, period: Array | None
) -> tuple[Array, Array]:
    """The same, with each step's state given only the observations up to `lag` steps later."""
    last = len(kernels.mean) - 1

    def one(row: Array) -> tuple[Array, Array]:
        end = jnp.minimum(row + lag, last)

        def step(count: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier = _trees.take(kernels, jnp.maximum(end - count - 1, 0)).marginal(*later, period)
            return _trees.select(end - count > row, earlier, later)

        return lax.fori_loop(0, lag, step, (kernels.mean[end], history.factor[end]))

    return lax.map(one, jnp.arange(last + 1))


def sample_paths(kernels: Backward, key: Array, num_paths: int, period: Array | None) -> Array:
    """(T, num_paths, d) joint draws."""
    num_steps, size = kernels.mean.shape

    def step(successors: Array, row: tuple[Backward, Array]) -> tuple[Array, Array]:
        kernel, index = row
        noise = matmul(_random.normal(key, (num_paths, size), index), kernel.factor.T)
        states = jax.vmap(lambda later, own: wrap(kernel.centre(later, period) + own, period))(
            successors, noise
        )
        return states, states

    return lax.scan(step, jnp.zeros((num_paths, size)), (kernels, jnp.arange(num_steps)), reverse=True)[1]


def cubature_pairs(
    kernels: Backward, means: Array, factors: Array, period: Array | None
) -> tuple[Array, Array]:
    """(T, 4 d, d) equally weighted points for (x_{t-1}, x_t), with the smoothed mean and covariance."""
    size = kernels.mean.shape[1]
    standard = (2 * size) ** 0.5 * jnp.concatenate([jnp.eye(2 * size), -jnp.eye(2 * size)])

    def one(before: Backward, mean: Array, factor: Array, point: Array) -> tuple[Array, Array]:
        state = mean + matmul(factor, point[:size])
        return before.centre(state, period) + matmul(before.factor, point[size:]), state

    earlier = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), kernels)
    over_points = jax.vmap(one, (None, None, None, 0))
    return jax.vmap(over_points, (0, 0, 0, None))(earlier, means, factors, standard)
