"""The smoother of Rauch, Tung and Striebel (1965), in square-root form, for every Gaussian filter."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import wrap
from smcjax._numerics._linalg import matmul, triangular, widen
from smcjax._numerics._recurrences import prefixes, recur_in_parallel
from smcjax._numerics._spaces import FLAT, Space, push
from smcjax.distributions._conditioning import JointGaussian
from smcjax.filters._results import Filtered, SmoothResult
from smcjax.filters._states import GaussianState
from smcjax.filters.gaussian import _flat_part
from smcjax.filters.gaussian._diffuse import DiffuseState
from smcjax.filters.gaussian._linear_system import transition_at
from smcjax.filters.gaussian._rounding import in_smoother
from smcjax.model._model import Model
from smcjax.model._target import BoundModel, Target

WithSuccessor = Callable[[Target, GaussianState], JointGaussian]

_REFINEMENTS = 2


class Backward(NamedTuple):
    """The flat x_t given x_{t+1} and the past: `mean` + `gain` (x_{t+1} - `predicted`) + `factor` z.

    The sums and differences are those of the state's space.
    """

    mean: Array
    gain: Array
    predicted: Array
    factor: Array

    def centre(self, successor: Array, space: Space) -> Array:
        return space.plus(self.mean, self._pull(successor, space))

    def draw(self, successor: Array, noise: Array, space: Space) -> Array:
        """x_t, given x_{t+1} and `factor` z. An angle may pass its half turn."""
        noise = space.carry(self.mean, self._pull(successor, space), noise[:, None])[:, 0]
        return space.shift(self.centre(successor, space), noise)

    def marginal(self, mean: Array, factor: Array, space: Space) -> tuple[Array, Array]:
        """The mean and factor of x_t, from those of x_{t+1}."""
        if space.spans:  # the gain takes tangent vectors at the prediction
            factor = push(
                lambda v: space.minus(space.shift(mean, v), self.predicted), jnp.zeros(len(factor)), factor
            )
        factor = triangular(self.factor, matmul(self.gain, factor))
        return self.centre(mean, space), space.carry(self.mean, self._pull(mean, space), factor)

    def _pull(self, successor: Array, space: Space) -> Array:
        return matmul(self.gain, space.minus(successor, self.predicted))


class Options(NamedTuple):
    num_paths: int
    lag: int | None
    parallel: bool


def smooth(
    with_successor: WithSuccessor, model: Model, filtered: Filtered, key: Array | None, options: Options
) -> SmoothResult:
    """The RTS smoother over a history of Gaussians. The flat part of a diffuse start joins the state."""
    inputs, history, (num_paths, lag, parallel) = filtered.series.inputs, filtered.history, options
    bound = BoundModel(model, _trees.take(inputs, 0))
    space, size = bound.at(filtered.state.step, None, _trees.take(inputs, 0))._space, history.factor.shape[1]
    is_diffuse = isinstance(history, DiffuseState)
    kernels = backward_kernels(
        with_successor, bound, _at_zero(history) if is_diffuse else history, inputs, parallel
    )
    ends = (kernels.mean, history.factor)
    if is_diffuse:
        kernels, ends = jax.vmap(functools.partial(_with_flat_part, bound))(
            kernels, history, *_next_rows(history, inputs)
        )
    paths = pairs = None
    if lag is not None:
        means, factors = lagged_marginals(kernels, ends, lag, space, parallel)
    else:
        means, factors = _marginals_in_parallel(kernels) if parallel else marginals(kernels, space)
        pairs = cubature_pairs(kernels, means, factors, space)
        paths = None if key is None else sample_paths(kernels, key, num_paths, space, parallel)
    variances = jnp.sum(factors[:, :size] ** 2, axis=-1)
    if is_diffuse:
        end = jnp.minimum(jnp.arange(len(means)) + (len(means) if lag is None else lag), len(means) - 1)
        variances = jnp.where(
            history._is_flat & history._is_flat[end].any(axis=1)[:, None], jnp.inf, variances
        )
    num_entries = _trees.size(bound.state_layout)
    means, paths, pairs = jax.tree.map(
        lambda rows: _trees.unflatten(rows[..., :num_entries], bound.state_layout), (means, paths, pairs)
    )
    result = SmoothResult(means, _trees.unflatten(variances, bound.variance_layout), paths, pairs=pairs)
    if is_diffuse or filtered.health is None or filtered.health.rounding is None:
        return result
    rounding = in_smoother(filtered.health.rounding, jnp.sum(history.factor**2, axis=-1), variances)
    return dataclasses.replace(result, health=dataclasses.replace(filtered.health, rounding=rounding))


def _over_steps(function: Callable[[PyTree], PyTree], rows: PyTree, parallel: bool) -> PyTree:
    return jax.vmap(function)(rows) if parallel else lax.map(function, rows)


def _next_rows(history: GaussianState, inputs: PyTree) -> tuple[PyTree, Array]:
    """The inputs of each step's successor, and whether it has none."""
    is_last = jnp.roll(history.step, -1) != history.step + 1
    return jax.tree.map(lambda leaf: jnp.concatenate([leaf[1:], leaf[-1:]]), inputs), is_last


def backward_kernels(
    with_successor: WithSuccessor,
    bound: BoundModel,
    history: GaussianState,
    inputs: PyTree,
    parallel: bool = False,
) -> Backward:
    """One kernel for each step. At the end of a series it is the filter itself, with no gain."""

    def one(row: tuple[GaussianState, PyTree, Array]) -> Backward:
        state, u, is_last = row
        joint = with_successor(bound.at(state.step, None, u), state)
        # The next row belongs to another series, or is this one again, so its inputs may give NaN.
        masked: dict[str, Any] = {
            name: jnp.where(is_last, 0.0, getattr(joint, name))
            for name in ("mean", "output_factor", "noise_factor")
        }
        joint = joint._replace(**masked)
        spread = jnp.concatenate([joint.output_factor, joint.noise_factor], axis=1)
        # The prediction may be singular. Scaling its rows makes the rank independent of the units.
        units = lax.stop_gradient(jnp.abs(spread).max(axis=1))
        units = jnp.where(units > 0, units, 1.0)
        inverse = jnp.linalg.pinv(spread / units[:, None], rtol=8 * jnp.finfo(units.dtype).eps)
        inverse /= units[None, :]
        state_factor = widen(joint.state_factor, spread.shape[1])
        gain = matmul(state_factor, inverse)
        # After a wide start the inverse is rounded at the scale of the thin directions, and that error would
        # let the wide ones through. Iterative refinement removes it.
        for _ in range(_REFINEMENTS):
            gain += matmul(state_factor - matmul(gain, spread), inverse)
        factor = triangular(state_factor - matmul(gain, spread))
        return Backward(_trees.flatten(state.mean), gain, joint.mean, factor)

    return _over_steps(one, (history, *_next_rows(history, inputs)), parallel)


def _at_zero(history: DiffuseState) -> GaussianState:
    """The filter given a flat part of zero."""
    layout = _trees.layout_of(history.mean, drop_axes=1)
    mean = _trees.unflatten(history._columns[..., 0], layout)
    return jax.vmap(GaussianState)(mean, history._conditional_factor, step=history.step)


def _with_flat_part(
    bound: BoundModel, kernel: Backward, state: DiffuseState, u: PyTree, is_last: Array
) -> tuple[Backward, tuple[Array, Array]]:
    """The backward kernel of the state and the flat part together, and their filtered mean and factor."""
    loadings, flat = state._columns[:, 1:], _flat_part.solve(state._evidence, pin=True)
    size, num_flat = loadings.shape
    lift = jnp.vstack([loadings, jnp.eye(num_flat)])

    def padded(vector: Array) -> Array:
        return jnp.pad(vector, (0, num_flat))

    blank = jnp.zeros((num_flat, num_flat))
    mean = padded(kernel.mean) + matmul(lift, flat.mean)
    factor = jnp.hstack([block_diag(state._conditional_factor, blank)[:, :size], matmul(lift, flat.factor)])
    carried = jnp.where(is_last, 0.0, matmul(transition_at(bound.at(state.step, None, u)).matrix, loadings))
    gain = jnp.hstack(
        [block_diag(kernel.gain, blank)[:, :size], lift.at[:size].add(-matmul(kernel.gain, carried))]
    )
    inner = Backward(padded(kernel.mean), gain, padded(kernel.predicted), block_diag(kernel.factor, blank))
    last = Backward(mean, jnp.zeros_like(gain), jnp.zeros_like(mean), factor)
    return _trees.select(is_last, last, inner), (mean, factor)


def marginals(kernels: Backward, space: Space) -> tuple[Array, Array]:
    """The (T, d) smoothed means and their (T, d, d) factors."""

    def step(later: tuple[Array, Array], kernel: Backward) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        now = kernel.marginal(*later, space)
        return now, now

    return lax.scan(step, (kernels.mean[-1], kernels.factor[-1]), kernels, reverse=True)[1]


def _marginals_in_parallel(kernels: Backward) -> tuple[Array, Array]:
    def compose(later: tuple[Array, Array], own: tuple[Array, Array]) -> tuple[Array, Array]:
        return matmul(own[0], later[0]), triangular(own[1], matmul(own[0], later[1]))

    factors = prefixes(compose, (kernels.gain, kernels.factor), reverse=True)[1]
    return _means_in_parallel(kernels, 0.0)[..., 0], factors


def _means_in_parallel(kernels: Backward, noise: Array | float) -> Array:
    """(T, d, n) paths for as much noise. The scan is of the departures from the filter, which are small."""
    centres = jax.vmap(lambda own, later: own.centre(later, FLAT))(
        kernels, jnp.roll(kernels.mean, -1, axis=0)
    )
    terms = (centres - kernels.mean)[..., None] + noise
    return kernels.mean[..., None] + recur_in_parallel(kernels.gain, terms, reverse=True)


def lagged_marginals(
    kernels: Backward, ends: tuple[Array, Array], lag: int, space: Space, parallel: bool
) -> tuple[Array, Array]:
    """The same, with each step's state given only the observations up to `lag` steps later."""
    last = len(kernels.mean) - 1

    def one(row: Array) -> tuple[Array, Array]:
        end = jnp.minimum(row + lag, last)

        def step(count: Array, later: tuple[Array, Array]) -> tuple[Array, Array]:
            earlier = _trees.take(kernels, jnp.maximum(end - count - 1, 0)).marginal(*later, space)
            return _trees.select(end - count > row, earlier, later)

        return lax.fori_loop(0, lag, step, _trees.take(ends, end))

    return _over_steps(one, jnp.arange(last + 1), parallel)


def sample_paths(
    kernels: Backward, key: Array, num_paths: int, space: Space, parallel: bool = False
) -> Array:
    """(T, num_paths, d) joint draws."""
    num_steps, size, _ = kernels.factor.shape

    def noise_at(kernel: Backward, index: Array) -> Array:
        return matmul(_random.normal(key, (num_paths, size), index), kernel.factor.T)

    if parallel:
        return _means_in_parallel(kernels, jax.vmap(noise_at)(kernels, jnp.arange(num_steps)).mT).mT

    def step(successors: Array, row: tuple[Backward, Array]) -> tuple[Array, Array]:
        kernel, noise = row[0], noise_at(*row)
        states = jax.vmap(lambda later, own: wrap(kernel.draw(later, own, space), space.periods))(
            successors, noise
        )
        return states, states

    return lax.scan(
        step, jnp.zeros((num_paths, kernels.mean.shape[1])), (kernels, jnp.arange(num_steps)), reverse=True
    )[1]


def cubature_pairs(kernels: Backward, means: Array, factors: Array, space: Space) -> tuple[Array, Array]:
    """(T, 4 d, d) equally weighted points for (x_{t-1}, x_t), with the smoothed mean and covariance."""
    size = kernels.factor.shape[1]
    standard = (2 * size) ** 0.5 * jnp.concatenate([jnp.eye(2 * size), -jnp.eye(2 * size)])

    def one(before: Backward, mean: Array, factor: Array, point: Array) -> tuple[Array, Array]:
        state = space.shift(mean, matmul(factor, point[:size]))
        return before.draw(state, matmul(before.factor, point[size:]), space), state

    earlier = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, axis=0), kernels)
    over_points = jax.vmap(one, (None, None, None, 0))
    return jax.vmap(over_points, (0, 0, 0, None))(earlier, means, factors, standard)
