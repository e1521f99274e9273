"""Iterated filtering, which fits a model that can only be simulated.

Ionides, Nguyen, Atchadé, Stoev and King 2015, Inference for Dynamic and Latent Variable Models via Iterated,
Perturbed Bayes Maps (IF2).
"""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._checks import check_count, check_values, is_concrete, suggest
from smcjax._numerics.cpu import quick_jit
from smcjax.filters.particle._filter import require_plain
from smcjax.learning._problem import Problem
from smcjax.learning._space import ParameterSpace
from smcjax.learning.likelihood.iterated_filtering._passes import Round, Swarm, advance
from smcjax.learning.likelihood.iterated_filtering._ranked_starts import Starts
from smcjax.learning.likelihood.iterated_filtering._ridge_check import Point, best_neighbour
from smcjax.learning.likelihood.iterated_filtering._swarm_filter import belonging_to
from smcjax.learning.likelihood.search._ascent import Ascent, Fitter, Progress, Status
from smcjax.model._model import Model

__all__ = ["IteratedFiltering"]

_NAME = "sj.IteratedFiltering"
_DEFAULT_SCALE = 0.5
_DEFAULT_PASSES = 300
_ROUND = 30
_SHORTEST_ROUND = 14
# In units of log-likelihood.
_MAX_ERROR = 0.5
_AGREEMENT = 0.5


class IteratedFiltering(Fitter):
    """Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015), as `sj.fit`'s `optimizer`.

    It needs no transition density or gradient. The method is a plain `sj.ParticleFilter(n)`, which may have a
    proposal. Each particle carries its own parameters, which take a random walk through the series and are
    resampled with it. Several starts run side by side, each with n particles, in rounds of about 30 passes.
    After the first round each walk takes the shape of its swarm. After every round the starts are ranked by
    16 runs of the filter, and one that is not catching up goes on from the best.

    The fit has converged when a round brings no rise beyond the noise, half of the starts (at least two)
    agree with the best, their log-likelihoods have standard errors under 0.5, and no higher point lies along
    the walk's axes. A single start needs two such rounds in a row. Otherwise it goes on to `max_iterations`
    passes, 300 by default; under 28 it cannot converge. The result's `starts` has the ranking, and its trace
    the best start's perturbed log-likelihood. There are no standard errors: use `sj.profile_likelihood`.

    Args:
        scale: The s.d. of the walk over the whole first pass, in unconstrained coordinates; it is never
            wider. For an `sj.real()` parameter it is a share of the starting value, unless that is 0. A dict
            gives scales by name, which are never shares; the other parameters keep the default.
        cooling: The share of `scale` that is left at the end of the first round, above 0 and at most 1. The
            fall is geometric.
        starts: How many: the model that is fitted, and others drawn about it. Or a list of models like it,
            whose free parameters are the other starts.
        spread: The s.d. of the drawn starts, as a multiple of `scale`; 0 or more.
    """

    scale: Array | dict[str, Array]
    cooling: Array
    _models: tuple[Model, ...]
    _num_starts: int = eqx.field(static=True)
    _spread: float = eqx.field(static=True)

    needs_gradient: ClassVar[bool] = False

    def __init__(
        self,
        *,
        scale: float | Mapping[str, float] = _DEFAULT_SCALE,
        cooling: float = 0.05,
        starts: int | Sequence[Model] = 4,
        spread: float = 2.0,
    ) -> None:
        given = dict(scale) if isinstance(scale, Mapping) else scale
        check_values("scale", jax.tree.leaves(given), lambda s: np.isfinite(s) & (s > 0), "positive")
        check_values("cooling", cooling, lambda share: (share > 0) & (share <= 1), "above 0 and at most 1")
        check_values("spread", spread, lambda s: np.isfinite(s) & (s >= 0), "finite and not negative")
        self.scale, self.cooling = jax.tree.map(_trees.as_float, (given, cooling))
        if isinstance(starts, Model):
            raise TypeError("starts must be a number or a list of models. Put this model in a list.")
        self._models = tuple(starts) if isinstance(starts, Sequence) else ()
        self._num_starts = len(starts) + 1 if isinstance(starts, Sequence) else check_count("starts", starts)
        self._spread = float(spread)

    def run(
        self,
        problem: Problem,
        start: Array,
        key: Array,
        max_iterations: int | None,
        progress: Progress | None,
    ) -> Ascent:
        method = require_plain(problem.method, _NAME)
        scales = self._scales(problem.space, start)
        scales = scales if problem.held is None else jnp.where(jnp.isnan(problem.held), scales, 0.0)
        start_key, pass_key, rank_key, look_key = _random.split(key, 4)
        num_passes = max_iterations or _DEFAULT_PASSES
        num_rounds = max(num_passes // _ROUND, 1 + (num_passes >= 2 * _SHORTEST_ROUND))

        def one_round(search: IF2State) -> IF2State:
            first, end = ((search.num_rounds + ahead) * num_passes // num_rounds for ahead in (0, 1))
            plan = Round(first, end, scales, self.cooling)

            def one_pass(carry: tuple[Array, Swarm]) -> tuple[Array, Swarm]:
                swarms = advance(problem, method, carry[1], plan, carry[0], pass_key)
                if progress is not None and is_concrete(swarms):
                    progress(int(carry[0]) + 1, float(np.fmax.reduce(np.asarray(swarms.trace.value))))
                return carry[0] + 1, swarms

            _, swarms = _loop.repeat(one_pass, (first, search.swarms), until=lambda at: _stops(*at, end))
            ranking_key, confirm_key = _random.split(_random.fold_in(rank_key, first))
            ends = _evaluate_each(problem, swarms.estimate, ranking_key)
            leader, axes = _leader(swarms, ends, scales)
            # Fresh runs, since the best of several noisy values is too high.
            found = Point.at(problem, leader, confirm_key)
            neighbour = best_neighbour(problem, leader, axes, _random.fold_in(look_key, first))
            return _end_round(search, swarms, ends, found, neighbour)

        search = _first_state(
            self._starts(problem, start, scales, start_key), method.num_particles, num_passes
        )
        search = _loop.repeat(one_round, search, until=lambda search: search.status != Status.RUNNING)
        return _ranked_outcome(problem.space, search)

    def _scales(self, space: ParameterSpace, start: Array) -> Array:
        units = jnp.where(space.is_constrained | (start == 0), 1.0, jnp.abs(start))
        if not isinstance(self.scale, dict):
            return self.scale * units
        scales = _DEFAULT_SCALE * units
        for name, scale in self.scale.items():
            if not belonging_to(name, space).any():
                known = {own.split("[")[0] for own in space.names}
                raise ValueError(f"scale names {name!r}, which is no free parameter. {suggest(name, known)}")
            scales = jnp.where(belonging_to(name, space), scale, scales)
        return scales

    def _starts(self, problem: Problem, start: Array, scales: Array, key: Array) -> Array:
        """The (S, p) coordinates, with the user's own first."""
        if not self._models:
            return _dispersed(start, self._spread * scales, key, self._num_starts)

        def form(model: Any) -> Any:
            return type(model), [np.shape(leaf) for leaf in jax.tree.leaves(model)]

        for number, model in enumerate(self._models):
            if form(model) != form(problem.template):
                raise TypeError(
                    f"starts[{number}] must be of the class {type(problem.template).__name__}, with the "
                    "fitted model's shapes. Make each start with dataclasses.replace(model, ...)."
                )
        given = jnp.stack([start, *map(problem.space.coordinates, self._models)])
        return jnp.where(scales[None] > 0, given, start[None])


class IF2State(NamedTuple):
    """Where the fit stands between rounds."""

    swarms: Swarm
    ends: Point  # of each start, in the last round
    best: Point
    num_rounds: Array
    num_quiet: Array  # rounds in a row that met every test
    status: Array


@quick_jit
def _dispersed(start: Array, widths: Array, key: Array, count: int) -> Array:
    # In opposite pairs, so that a few starts cannot all fall on one side.
    draws = _random.normal(key, (count // 2, len(start)))
    offsets = jnp.stack([draws, -draws], axis=1).reshape(-1, len(start))[: count - 1]
    return jnp.concatenate([start[None], start[None] + widths[None] * offsets])


@quick_jit
def _first_state(starts: Array, num_particles: int, num_passes: int) -> IF2State:
    swarms = jax.vmap(lambda start: Swarm.at(start, num_particles, num_passes))(starts)
    ends = Point(starts, jnp.full(len(starts), -jnp.inf, float), jnp.zeros(len(starts)))
    return IF2State(swarms, ends, _trees.take(ends, 0), jnp.int32(0), jnp.int32(0), jnp.int32(Status.RUNNING))


def _is_broken(swarms: Swarm) -> Array:
    """A drawn start may lie where the model is not valid. The user's own may not."""
    has_failed, count = jnp.isnan(swarms.trace.value), swarms.trace.num_iterations[0]
    return ((count > 0) & has_failed.all()) | ((count == 1) & has_failed[0])


@quick_jit
def _stops(index: Array, swarms: Swarm, end: Array) -> Array:
    return (index >= end) | _is_broken(swarms)


def _evaluate_each(problem: Problem, points: Array, key: Array) -> Point:
    """One after another, which shares the compiled filter with the rest of the fit."""

    def step(done: tuple[Array, Array]) -> tuple[Array, Array]:
        index, table = done
        found = Point.at(problem, points[index], _random.fold_in(key, index))
        return index + 1, table.at[index].set(jnp.stack([found.value, found.error]))

    blank = (jnp.int32(0), jnp.zeros((len(points), 2)))
    _, table = _loop.repeat(step, blank, until=lambda done: done[0] >= len(points))
    return _comparable(Point(points, table[:, 0], table[:, 1]))


@quick_jit
def _comparable(point: Point) -> Point:
    """A point at which the model is not valid ranks last."""
    return point._replace(value=jnp.where(jnp.isnan(point.value), -jnp.inf, point.value))


@quick_jit
def _leader(swarms: Swarm, ends: Point, scales: Array) -> tuple[Array, Array]:
    """The best start's estimate, and its walk's axes in the coordinates."""
    leader = jnp.argmax(ends.value)
    return ends.coordinates[leader], scales[:, None] * swarms.axes[leader]


@quick_jit
def _end_round(search: IF2State, swarms: Swarm, ends: Point, found: Point, neighbour: Point) -> IF2State:
    """The end of a round: the best point so far, whether to stop, and which starts to move."""
    count, leader, found = len(ends.value), jnp.argmax(ends.value), _comparable(found)
    has_jumped = neighbour.is_above(found)
    found = _trees.select(has_jumped, neighbour, found)
    # Among points that cannot be told apart, the latest has had the most passes.
    is_kept = search.best.is_above(found) | (jnp.isneginf(found.value) & jnp.isfinite(search.best.value))
    best = _trees.select(is_kept, search.best, found)

    gaps, noise = best.value - ends.value, jnp.hypot(best.error, ends.error)
    is_precise = (ends.error < _MAX_ERROR) & (best.error < _MAX_ERROR)
    num_agreeing = jnp.sum(is_precise & (jnp.abs(gaps) < _AGREEMENT + noise))
    is_quiet = (
        ~has_jumped
        & ~found.is_above(search.best)
        & jnp.isfinite(search.best.value)
        & (num_agreeing >= max((count + 1) // 2, min(count, 2)))
    )
    num_quiet = jnp.where(is_quiet, search.num_quiet + 1, jnp.int32(0))
    is_over = swarms.trace.status[0] == Status.OUT_OF_ITERATIONS
    stops = {
        Status.NOT_FINITE: _is_broken(swarms) | (is_over & ~jnp.isfinite(best.value)),
        Status.CONVERGED: num_quiet > (count == 1),
        Status.TOO_NOISY: is_over & ~(is_precise.sum() > count // 2),
        Status.OUT_OF_ITERATIONS: is_over,
    }
    status = jnp.select(list(stops.values()), [jnp.int32(code) for code in stops], jnp.int32(Status.RUNNING))

    # A start that is behind may be climbing to a higher mode, so it stays while it is catching up.
    is_behind = (gaps > _AGREEMENT + noise) | ~(ends.error < _MAX_ERROR)
    is_stuck = jnp.isneginf(ends.value) | (is_behind & (ends.value - search.ends.value < gaps))
    is_moved = (is_stuck | (has_jumped & (jnp.arange(count) == leader))) & jnp.isfinite(best.value)
    copy = _trees.take(swarms, leader)
    copy = copy._replace(
        coordinates=copy.coordinates + (best.coordinates - copy.trace.coordinates)[None],
        trace=copy.trace._replace(coordinates=best.coordinates),
    )
    swarms = jax.vmap(lambda moves, swarm: _trees.select(moves, copy, swarm))(
        is_moved & (status == Status.RUNNING), swarms
    )
    return IF2State(swarms, ends, best, search.num_rounds + 1, num_quiet, status)


@quick_jit
def _ranked_outcome(space: ParameterSpace, search: IF2State) -> Ascent:
    order = jnp.argsort(-search.ends.value)
    ends, has_answer = _trees.take(search.ends, order), jnp.isfinite(search.best.value)
    is_first_pass = search.swarms.trace.num_iterations[0] == 1
    # A failure at the first pass is explained at the user's own start.
    trace = _trees.take(search.swarms.trace, jnp.where(is_first_pass, 0, order[0]))
    return trace._replace(
        coordinates=jnp.where(has_answer, search.best.coordinates, trace.coordinates),
        value=search.best.value,
        status=search.status,
        starts=Starts(ends.value, ends.error, space.values(ends.coordinates)),
    )
