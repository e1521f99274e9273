"""The loop that repeats any update of a vector, until its objective stops rising."""

import abc
import enum
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._host import xp
from smcjax._numerics.cpu import filter_jit
from smcjax.learning._optax import optax

Progress = Callable[[int, float], None]

# Beyond this many coordinates, a trace keeps only the objective.
MAX_TRACED = 1000
_WINDOW = 40


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    OUT_OF_ITERATIONS = 2
    NOT_FINITE = 3
    STALLED = 4
    NO_DATA = 5
    TOO_NOISY = 6
    POOR_APPROXIMATION = 7


class Ascent(NamedTuple):
    """Where a maximisation stands. Rows of the trace past `num_iterations` are NaN."""

    coordinates: Array  # the answer; after a failure, the last good point
    value: Array
    status: Array
    num_iterations: Array
    tried: Array  # the last point evaluated
    values: Array  # (max_iterations,)
    path: Array  # (max_iterations, size), or (max_iterations, 0) past MAX_TRACED
    starts: Any = None  # the ranking, from a fitter that runs several

    @classmethod
    def start(cls, coordinates: Array, max_iterations: int) -> "Ascent":
        dtype, size = jnp.result_type(float), len(coordinates) if len(coordinates) <= MAX_TRACED else 0
        shapes = ((), (max_iterations,), (max_iterations, size))
        arrays: list[Any] = [*(np.full(shape, np.nan, dtype) for shape in shapes), np.zeros((), np.int32)]
        nan, values, path, zero = arrays
        return cls(coordinates, nan, zero, zero, coordinates, values, path)

    def record(self, coordinates: Array, value: Array, tried: Array, stops: dict[Status, Any]) -> "Ascent":
        """One more iteration. The first of `stops` that holds ends the run."""
        row = self.num_iterations
        stops = {
            **stops,
            Status.OUT_OF_ITERATIONS: stops.get(Status.OUT_OF_ITERATIONS, False)
            | (row + 1 >= len(self.values)),
        }
        status = xp.select(
            [xp.asarray(holds, bool) for holds in stops.values()],
            [xp.int32(code) for code in stops],
            xp.int32(Status.RUNNING),
        )
        path = xp.with_entry(self.path, row, coordinates[: self.path.shape[1]])
        return Ascent(
            coordinates, value, status, row + 1, tried, xp.with_entry(self.values, row, value), path
        )

    def report(self, progress: Progress | None) -> None:
        if progress is not None and is_concrete(self):
            progress(int(self.num_iterations), float(self.value))


class Fitter(eqx.Module):
    """An algorithm that `sj.fit` takes as its `optimizer`."""

    # Without a gradient there are no standard errors.
    needs_gradient: ClassVar[bool] = True

    @abc.abstractmethod
    def run(
        self, problem: Any, start: Array, key: Array, max_iterations: int | None, progress: Progress | None
    ) -> Ascent:
        """Maximise a `Problem` from the given coordinates."""


class Step(NamedTuple):
    """The objective and its gradient at a point, and the point to try next."""

    value: Array
    gradient: Array  # or any direction whose mean is zero at the maximum
    coordinates: Array
    carry: PyTree


class GradientUpdate(eqx.Module):
    """One step of an optax optimiser up `objective(coordinates, key)`. Its carry is the optimiser's state."""

    objective: Callable[[Array, Array], Array]
    optimizer: "optax.GradientTransformation" = eqx.field(static=True)

    def __call__(self, coordinates: Array, carry: PyTree, key: Array) -> Step:
        def loss(coordinates: Array) -> Array:
            return -self.objective(coordinates, key)

        value, gradient = jax.value_and_grad(loss)(coordinates)
        change, carry = optax.with_extra_args_support(self.optimizer).update(
            gradient, carry, coordinates, value=value, grad=gradient, value_fn=loss
        )
        return Step(-value, -gradient, coordinates + change, carry)


class _Window(NamedTuple):
    """Sums over the iterations since the last test."""

    coordinates: Array
    gradient: Array
    squares: Array


class _Loop(NamedTuple):
    outcome: Ascent
    upcoming: Array
    carry: PyTree
    window: _Window


def ascend(
    update: Callable[[Array, PyTree, Array], Step],
    start: Array,
    carry: PyTree,
    key: Array,
    *,
    max_iterations: int,
    is_random: bool,
    progress: Progress | None = None,
) -> Ascent:
    """Repeat `update(coordinates, carry, key)`, which is compiled once if it is a module.

    Every 40 iterations it tests for the end. An exact objective must have stopped changing. A random one
    must have stopped rising, with a mean gradient that is within its noise; the answer is then the mean
    of those iterates. A value, gradient or update that is not finite ends the run at the last good point.
    """

    def step(loop: _Loop) -> _Loop:
        loop = _iterate(update, loop, key, is_random)
        loop.outcome.report(progress)
        return loop

    zeros = jnp.zeros_like(start)
    # Weak types would change after the first step, and compile it again.
    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), carry)
    loop = _Loop(Ascent.start(start, max_iterations), start, carry, _Window(zeros, zeros, zeros))
    return _loop.repeat(step, loop, until=lambda loop: loop.outcome.status != Status.RUNNING).outcome


@filter_jit
def _iterate(
    update: Callable[[Array, PyTree, Array], Step], loop: _Loop, key: Array, is_random: bool
) -> _Loop:
    outcome, point = loop.outcome, loop.upcoming
    count = outcome.num_iterations + 1
    step = update(point, loop.carry, _random.fold_in(key, count))
    good = jnp.isfinite(step.value) & jnp.isfinite(step.gradient).all()
    window = _Window(*map(jnp.add, loop.window, (point, step.gradient, step.gradient**2)))

    is_due = good & (count % _WINDOW == 0)
    values = outcome.values.at[count - 1].set(step.value)
    earlier, recent = values[jnp.maximum(count - 2 * _WINDOW + jnp.arange(2 * _WINDOW), 0)].reshape(
        2, _WINDOW
    )
    answer, value = _trees.select(good, (point, step.value), (outcome.coordinates, outcome.value))
    if is_random:
        noise = jnp.diff(recent).std() / _WINDOW**0.5
        # Each ratio has mean 1 if the gradient is pure noise, and is 40 if it is steady.
        steadiness = window.gradient**2 / jnp.where(window.squares > 0, window.squares, 1.0)
        settled = (jnp.abs(recent.mean() - earlier.mean()) < noise) & (steadiness.mean() < 1)
        settled &= is_due & (count > _WINDOW)
        answer, value = _trees.select(settled, (window.coordinates / _WINDOW, recent.mean()), (answer, value))
    else:
        settled = is_due & (jnp.ptp(recent) <= 1e-6 + 4 * jnp.finfo(value.dtype).eps * jnp.abs(value))
    broken = ~good | ~jnp.isfinite(step.coordinates).all()
    outcome = outcome.record(answer, value, point, {Status.CONVERGED: settled, Status.NOT_FINITE: broken})
    window = jax.tree.map(lambda total: jnp.where(is_due, 0.0, total), window)
    return _Loop(outcome, step.coordinates, _trees.cast_like(step.carry, loop.carry), window)
