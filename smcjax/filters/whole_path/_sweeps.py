"""The quadratic expansion of a path's cost, and the sweeps that minimise it in time linear in the length.

They are the Riccati recursion of differential dynamic programming (Mayne 1966). Minimising over the positions
from the last backwards leaves, for each step, a Gaussian law of its position given its parent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from smcjax._numerics._linalg import cholesky, matmul, solve_lower
from smcjax._numerics._loop import in_whole_batch
from smcjax.filters.whole_path._problem import Move, PathProblem

apply = jax.vmap(matmul)  # a matrix or a row to a vector, at each step


class Path(NamedTuple):
    """A point of the search."""

    states: Array  # (T, d)
    positions: Array  # (T, k)
    multipliers: Array  # (T, d), of the constraints x_t = g(x_{t-1}, v_t)

    @property
    def parents(self) -> Array:
        return jnp.roll(self.states, 1, axis=0)


class Slopes(NamedTuple):
    """The linear terms of an expansion."""

    move: Array  # (T, d + k), of the position's cost in (parent, position)
    observation: Array  # (T, d)
    defect: Array  # (T, d): g(x_{t-1}, v_t) - x_t


class Curvatures(NamedTuple):
    """The quadratic terms, and the linearised constraint."""

    move: Array  # (T, d + k, d + k), with the constraint's curvature times its multiplier
    observation: Array  # (T, d, d)
    jacobian: Array  # (T, d, d + k), of g


class Gains(NamedTuple):
    """v_t given x_{t-1} has covariance `root` `root`', and its mean follows x_{t-1} by `feedback`."""

    feedback: Array  # (T, k, d)
    root: Array  # (T, k, k), upper triangular
    closed_loop: Array  # (T, d, d): how x_t then moves with x_{t-1}
    control: Array  # (T, d, k): how x_t moves with v_t
    future: Array  # (T, d, d): the curvature in x_t of the cost of the later steps
    onward: Array  # (T, d, d): the same with the observation at t


class Direction(NamedTuple):
    """The Newton step, as a change of each position with its parent held."""

    shift: Array  # (T, k)
    onward_slope: Array  # (T, d): the slope in x_t of the cost of y_t and the later steps
    future_slope: Array  # (T, d): the same without y_t
    decrement: Array  # twice the fall in cost that the step promises


def expand(problem: PathProblem, path: Path) -> tuple[Array, Slopes, Curvatures]:
    """Each step's cost, and its expansion."""
    size = problem.state_size

    def of_move(
        move: Move, parent: Array, position: Array, state: Array, multiplier: Array
    ) -> tuple[Array, ...]:
        def slopes(both: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
            (child, cost), pull_back = jax.vjp(lambda both: move(both[:size], both[size:]), both)
            (own,), (constraint,) = (
                pull_back((jnp.zeros(size), jnp.ones(()))),
                pull_back((multiplier, jnp.zeros(()))),
            )
            return (own + constraint, child), (cost, own, problem.offset(child, state))

        (curvature, jacobian), values = jax.jacfwd(slopes, has_aux=True)(jnp.concatenate([parent, position]))
        return *values, curvature, jacobian

    def of_observation(cost: Callable[[Array], Array], x: Array) -> tuple[Array, ...]:
        def slope(x: Array) -> tuple[Array, tuple[Array, Array]]:
            value, gradient = jax.value_and_grad(cost)(x)
            return gradient, (value, gradient)

        curvature, values = jax.jacfwd(slope, has_aux=True)(x)
        return *values, curvature

    costs, slope, defect, curvature, jacobian = problem.over_steps(
        of_move, path.parents, path.positions, path.states, path.multipliers
    )
    seen_costs, seen_slope, seen_curvature = problem.over_observations(of_observation, path.states)
    return (
        costs + seen_costs,
        Slopes(slope, seen_slope, defect),
        Curvatures(curvature, seen_curvature, jacobian),
    )


def residuals(problem: PathProblem, path: Path) -> Slopes:
    """What is zero at the mode, but for terms that the path alone fixes."""
    size = problem.state_size

    def of_move(move: Move, parent: Array, position: Array, multiplier: Array) -> tuple[Array, Array]:
        (child, _), pull_back = jax.vjp(
            lambda both: move(both[:size], both[size:]), jnp.concatenate([parent, position])
        )
        return pull_back((multiplier, jnp.ones(())))[0], child

    slope, children = problem.over_steps(of_move, path.parents, path.positions, path.multipliers)
    return Slopes(slope, problem.over_observations(lambda cost, x: jax.grad(cost)(x), path.states), children)


def convexified(curvatures: Curvatures, applies: Array) -> Curvatures:
    """If it applies, each block with its negative eigenvalues turned, so that the Newton step descends."""

    def lift(block: Array) -> Array:
        # Scaling makes the result independent of the units.
        diagonal = jnp.abs(jnp.diagonal(block))
        scales = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1.0))
        scaled = jnp.nan_to_num(block / jnp.outer(scales, scales))
        values, vectors = (scaled[0], jnp.ones((1, 1))) if len(block) == 1 else jnp.linalg.eigh(scaled)
        return matmul(vectors * (jnp.abs(values) - values)[None], vectors.T) * jnp.outer(scales, scales)

    blocks = lax.stop_gradient(curvatures[:2])
    lifts = lax.cond(
        in_whole_batch(~applies),
        lambda: tuple(map(jnp.zeros_like, blocks)),
        lambda: tuple(jnp.where(applies, jax.vmap(lift)(own), 0.0) for own in blocks),
    )
    return Curvatures(curvatures.move + lifts[0], curvatures.observation + lifts[1], curvatures.jacobian)


def factorise(curvatures: Curvatures) -> Gains:
    """The backward sweep over the curvatures. It gives NaN unless the whole Hessian is positive definite."""
    size = curvatures.observation.shape[-1]

    def eliminate(future: Array, row: Curvatures) -> tuple[Array, Gains]:
        onward, control = future + row.observation, row.jacobian[:, size:]
        rows = row.move[size:] + matmul(matmul(control.T, onward), row.jacobian)
        whitener = solve_lower(cholesky(rows[:, size:]), jnp.eye(len(rows)))
        feedback = -matmul(whitener.T, matmul(whitener, rows[:, :size]))
        both = jnp.concatenate([jnp.eye(size), feedback])
        closed_loop = matmul(row.jacobian, both)
        # A sum of two congruences, where the textbook's difference would cancel.
        earlier = matmul(both.T, matmul(row.move, both)) + matmul(closed_loop.T, matmul(onward, closed_loop))
        return (earlier + earlier.T) / 2, Gains(feedback, whitener.T, closed_loop, control, future, onward)

    def step(future: Array, row: Curvatures) -> tuple[Array, Array]:
        return eliminate(future, row)[0], future

    # The loop carries only what it must, and the rest is computed for all the steps at once.
    futures = lax.scan(step, jnp.zeros((size, size)), curvatures, reverse=True)[1]
    return jax.vmap(eliminate)(futures, curvatures)[1]


def newton_direction(gains: Gains, slopes: Slopes) -> Direction:
    """The backward sweep over the slopes, in which it is linear but for the decrement."""
    size = gains.future.shape[-1]
    own = slopes.observation + apply(gains.onward, slopes.defect)
    passed = slopes.move[:, :size] + apply(slopes.move[:, size:], gains.feedback)
    future = recur(gains.closed_loop.mT, passed + apply(own, gains.closed_loop), reverse=True, exclusive=True)
    standard = apply(slopes.move[:, size:] + apply(own + future, gains.control), gains.root)
    return Direction(-apply(gains.root, standard), slopes.observation + future, future, jnp.sum(standard**2))


def newton_step(gains: Gains, slopes: Slopes) -> Path:
    """The change of the states and positions that minimises the expansion, with its multipliers."""
    direction = newton_direction(gains, slopes)
    states = recur(gains.closed_loop, apply(gains.control, direction.shift) + slopes.defect)
    positions = direction.shift + apply(gains.feedback, jnp.roll(states, 1, axis=0))
    return Path(states, positions, direction.onward_slope + apply(gains.onward, states))


def recur(matrices: Array, terms: Array, *, reverse: bool = False, exclusive: bool = False) -> Array:
    """z_t = `matrices[t]` z_{t-1} + `terms[t]` from zero. If `exclusive`, row t is z before that step."""

    def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        after = matmul(row[0], before) + row[1]
        return after, before if exclusive else after

    return lax.scan(step, jnp.zeros(terms.shape[1:]), (matrices, terms), reverse=reverse)[1]
