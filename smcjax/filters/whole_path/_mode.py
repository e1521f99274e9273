"""The mode of a whole path by a safeguarded Newton search, with derivatives to every order."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics import _loop, _trees
from smcjax._numerics._dependence import depends_on
from smcjax._numerics._linalg import matmul
from smcjax._numerics.cpu import by_platform
from smcjax.filters.gaussian._kalman import Kalman
from smcjax.filters.whole_path import _sweeps
from smcjax.filters.whole_path._problem import PathProblem
from smcjax.filters.whole_path._riccati import Gains, factorise
from smcjax.filters.whole_path._rollout import roll_out
from smcjax.filters.whole_path._sweeps import Direction, Path
from smcjax.model import _layout

_SHORTEST_STEP = 1e-12
_PLAIN_STEPS = 16
# A decrement is the squared distance to the mode, in posterior deviations. Rounding may stop a search here.
_NEAR_ENOUGH = 0.02
_CLOSING = 0.002


class Approximation(NamedTuple):
    """A Gaussian over the path: the expansion about one point."""

    path: Path
    costs: Array  # (T,)
    gains: Gains
    direction: Direction

    @classmethod
    def filled(cls, value: float, num_steps: int, d: int, k: int) -> "Approximation":
        """With one value throughout, for states of size d and positions of size k."""

        def rows(*shapes: tuple[int, ...]) -> list[Any]:
            return [np.full((num_steps, *shape), value, jnp.result_type(float)) for shape in shapes]

        gains = Gains(*rows((k, d), (k, k), (d, d), (d, k), (d, d), (d, d)))
        direction = Direction(*rows((k,), (d,), (d,)), *rows(()))
        return cls(
            Path(*rows((d,), (k,), (d,))),
            rows(())[0],
            gains,
            direction._replace(decrement=direction.decrement[0]),
        )

    @property
    def terms(self) -> Array:
        """(T,) terms whose sum, at the mode, is the Laplace log-likelihood."""
        log_volumes = jnp.log(jnp.diagonal(self.gains.root, axis1=1, axis2=2)) + math.log(2 * math.pi) / 2
        return log_volumes.sum(axis=1) - self.costs

    @property
    def spreads(self) -> Array:
        """(T, d, k) factors of each state's covariance, given its parent."""
        return _sweeps.apply(self.gains.control, self.gains.root)

    @property
    def variances(self) -> Array:
        """(T, d) marginal variances of the states."""
        return _sweeps.variances(self.gains.closed_loop, self.spreads)


class Mode(NamedTuple):
    """Where a search ended. The flags are floats, so that they can pass a derivative rule."""

    approximation: Approximation
    is_found: Array
    is_convexified: Array
    # With a diffuse start, the first point within `_CLOSING`. Further on, rounding hides a flat direction.
    closing: Approximation | None = None


class Options(NamedTuple):
    max_iterations: int
    tolerance: float  # of the decrement; 0 goes on to rounding


def approximate(problem: PathProblem, path: Path, convexify: Array) -> Approximation:
    costs, slopes, curvatures = _sweeps.expand(problem, path)
    gains = factorise(_sweeps.convexified(curvatures, convexify))
    return Approximation(path, costs, gains, _sweeps.newton_direction(gains, slopes))


@eqx.filter_custom_jvp
def find_mode(problem: PathProblem, start: Path, *, options: Options) -> Mode:
    """`search`, with derivatives in the problem."""
    return search(problem, start, options)


@find_mode.def_jvp
def _find_mode_jvp(primals: Any, tangents: Any, *, options: Options) -> tuple[Mode, Mode]:
    """The implicit function theorem. The rule calls the function, so it can be differentiated in turn."""
    (problem, start), change = primals, tangents[0]
    mode = find_mode(problem, start, options=options)
    path = mode.approximation.path
    _, slopes = _jvp(lambda problem: _sweeps.residuals(problem, path), (problem,), (change,))
    moved = _sweeps.newton_step(mode.approximation.gains, slopes)
    _, tangent = _jvp(
        lambda problem, path: approximate(problem, path, mode.is_convexified > 0),
        (problem, path),
        (change, moved),
    )
    return mode, Mode(tangent, *_trees.zeros(mode[1:]))


def _jvp(function: Any, primals: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in the leaves whose tangent is not None."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    changes = structure.flatten_up_to(tangents)
    moving = [at for at, change in enumerate(changes) if change is not None]

    def of_moving(*values: Array) -> Any:
        given = dict(zip(moving, values, strict=True))
        return function(*structure.unflatten(given.get(at, leaf) for at, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[at] for at in moving], [changes[at] for at in moving])


class _Search(NamedTuple):
    upcoming: Path
    convexify: Array
    iteration: Array
    is_running: Array
    last: Mode


def search(problem: PathProblem, start: Path, options: Options) -> Mode:
    """Newton's method with a line search, from this path."""
    eps = float(jnp.finfo(start.states.dtype).eps)
    tolerance = max(options.tolerance, eps, 1e-15)
    near_enough = max(_NEAR_ENOUGH, 1e-4 * problem.series.num_steps)

    def iterate(state: _Search) -> _Search:
        here = approximate(problem, state.upcoming, state.convexify)
        decrement, before = here.direction.decrement, state.last.approximation.direction.decrement
        is_usable = jnp.isfinite(decrement + here.costs.sum())
        # The first pass has no multipliers yet, and so not the whole Hessian.
        is_exact = ~state.convexify & (state.iteration > 0)
        has_stalled = (decrement < near_enough) & (decrement > before / 2) & (state.last.is_convexified == 0)
        is_found = is_exact & is_usable & ((decrement < tolerance) | has_stalled)
        is_last = state.iteration + 1 >= options.max_iterations
        moved, has_moved = _line_search(problem, here, is_usable & ~is_found & ~is_last)
        is_found |= is_exact & is_usable & ~has_moved & (decrement < near_enough)
        # A Hessian that is not positive gets one more pass, so that the last approximation can be used.
        is_running = ~is_found & (has_moved | (~is_usable & ~state.convexify))
        flags = (_trees.as_float(is_found), _trees.as_float(state.convexify))
        closing = state.last.closing
        if closing is not None:
            is_closer = (state.iteration == 0) | (is_usable & ~(closing.direction.decrement < _CLOSING))
            closing = _trees.select(is_closer, here, closing)
        return _Search(moved, ~is_usable, state.iteration + 1, is_running, Mode(here, *flags, closing))

    no = jnp.array(False)
    blank = Approximation.filled(np.inf, problem.series.num_steps, problem.state_size, problem.size)
    nowhere = Mode(blank, jnp.zeros(()), jnp.zeros(()), blank if problem.is_flat.any() else None)
    first = _Search(start, no, jnp.zeros((), jnp.int32), ~no, nowhere)
    return _loop.while_loop(lambda state: state.is_running, iterate, first).last


def _line_search(problem: PathProblem, here: Approximation, is_wanted: Array) -> tuple[Path, Array]:
    """The first of the steps 1, 1/3, 1/9, ... that meets Armijo's condition, and whether there was one."""
    decrement = here.direction.decrement
    rounding = 8 * jnp.finfo(decrement.dtype).eps * jnp.abs(here.costs).sum()

    def attempt(carry: tuple[Array, Array, Path]) -> tuple[Array, Array, Path]:
        length = carry[0]
        path, costs = follow(problem, here, length)
        rise = jnp.sum(costs - here.costs)
        is_good = jnp.isfinite(rise) & ((rise <= rounding - 0.05 * length * decrement) | (decrement < 1e-3))
        return length / 3, is_good, _trees.select(is_good, path, here.path)

    start = (jnp.ones(()), jnp.array(False), here.path)
    _, is_good, path = _loop.while_loop(
        lambda carry: is_wanted & ~carry[1] & (carry[0] > _SHORTEST_STEP), attempt, start
    )
    return path, is_good


def follow(problem: PathProblem, guide: Approximation, length: Array | float) -> tuple[Path, Array]:
    """The path of a share of the Newton step, with feedback through the true transitions; and its costs."""
    series, path = problem.series, guide.path
    planned = path.positions + length * guide.direction.shift
    begun = jax.vmap(problem.begin)(*_trees.take((path.parents, planned), series._starts))[0]
    firsts = begun[series._restarts.cumsum() - 1] if series._lengths else None

    def position_at(parent: Array, row: tuple[Array, Array, Array]) -> Array:
        return row[0] + matmul(row[1], problem.offset(parent, row[2]))

    def step(parent: Array, row: tuple[Any, ...]) -> Array:
        child = problem.advance(row[1], parent, position_at(parent, row[0]))[0]
        return child if row[2] is None else jnp.where(row[3], row[2], child)

    policy = (planned, guide.gains.feedback, path.parents)
    first = problem.begin(path.states[0], planned[0])[0]
    rows = (policy, series.inputs, firsts, None if firsts is None else series._restarts)
    later = roll_out(step, first, _trees.slice_rows(rows, 1), path.states[1:], problem.period)
    states = jnp.concatenate([first[None], later])
    positions = jax.vmap(position_at)(jnp.roll(states, 1, axis=0), policy)
    offsets = jax.vmap(problem.offset)(states, path.states)
    multipliers = guide.direction.onward_slope + _sweeps.apply(guide.gains.onward, offsets)
    moved = Path(states, positions, path.multipliers + length * (multipliers - path.multipliers))
    return moved, _costs(problem, moved)


def _costs(problem: PathProblem, path: Path) -> Array:
    own = problem.over_steps(lambda move, *row: move(*row)[1], path.parents, path.positions)
    return own + problem.over_observations(lambda cost, x: cost(x), path.states)


def starting_path(problem: PathProblem) -> Path:
    """The prior's centre, or an extended Kalman filter's path if that suits the model and is better."""
    centre = _prior_centre(problem)
    if not _suits_extended_kalman(problem):
        return centre
    # A nonlinear path has many modes, and a filter follows the data to the right one.
    model, series = problem.bound.model, problem.series
    means = jax.vmap(_trees.flatten)(Kalman().run(model, series, Kalman().init(model), None).mean)
    around = approximate(problem, centre._replace(states=means), jnp.array(True))
    tracked, costs = follow(problem, around, 1.0)
    is_better = costs.sum() < jnp.nan_to_num(_costs(problem, centre).sum(), nan=jnp.inf)
    return _trees.select(is_better, tracked, centre)


def _prior_centre(problem: PathProblem) -> Path:
    first_position = problem.centre(None)
    first = problem.begin(first_position, first_position)[0]

    def step(parent: Array, row: tuple[Any, Any]) -> tuple[Array, tuple[Array, Array]]:
        position = problem.centre(parent, row[0])
        both = _trees.select(
            row[1], (first, first_position), (problem.advance(row[0], parent, position)[0], position)
        )
        return both[0], both

    def at_once() -> tuple[Array, Array]:
        def sweep(states: Array) -> tuple[Array, Array]:
            return jax.vmap(step)(jnp.roll(states, 1, axis=0), rows)[1]

        # Newton's method overflows about an unstable first state, which a few plain steps leave behind.
        guess = jnp.tile(first, (problem.series.num_steps, 1))
        guess = lax.fori_loop(0, _PLAIN_STEPS, lambda _, states: sweep(states)[0], guess)
        states = roll_out(lambda *own: step(*own)[0], first, rows, guess, problem.period)
        return states, sweep(states)[1]

    rows = (problem.series.inputs, problem.series._restarts)
    states, positions = by_platform(cpu=lambda: lax.scan(step, first, rows)[1], accelerator=at_once)
    return Path(states, positions, jnp.zeros_like(states))


def _suits_extended_kalman(problem: PathProblem) -> bool:
    """Whether the model is nonlinear, with Gaussian observations about a mean that the state sets."""
    u, x = _trees.take(problem.series.inputs, 0), jnp.zeros(problem.state_size)

    def observation(x: Array) -> Any:
        return problem.bound.call("observation", problem.unflatten(x), u)

    def means(x: Array) -> Array:
        return _trees.flatten((problem.transition(x, u).mean, observation(x).mean))

    if not (observation(x).is_gaussian and depends_on(lambda x: observation(x).mean, x)):
        return False
    try:
        eqx.filter_eval_shape(
            lambda: (problem.transition(x, u).factor, _layout.call(problem.bound.model, "initial").factor)
        )
        return depends_on(jax.jacfwd(means), x)
    except (TypeError, ValueError):  # it has no moments
        return False
