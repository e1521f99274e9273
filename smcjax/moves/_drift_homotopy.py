"""Drift homotopy with likelihood bridging: Algorithm 6 and section 4.3 of the drift homotopy thesis.

The weighted form is a sequential Monte Carlo sampler over the levels (Del Moral, Doucet and Jasra 2006).
Its levels are chosen by the conditional ESS (Zhou, Johansen and Aston 2016).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _trees
from smcjax._numerics._checks import check_count, check_values
from smcjax.kernels._base import Kernel, as_kernel, first_step_size, run_chains, tune
from smcjax.kernels._circulant import GeneralisedHMC
from smcjax.kernels._density import Density
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.moves._base import Move, Moved
from smcjax.moves._bridge import Bridge, DiffusionBridge, Drift, Point, bridge
from smcjax.moves._coordinates import Coordinates
from smcjax.moves._levels import as_levels, level_by_ess, resample
from smcjax.proposals._base import Proposal
from smcjax.proposals._prior import Prior
from smcjax.resampling._weights import log_product, reweight

__all__ = ["DriftHomotopy"]

_NAME = "sj.moves.DriftHomotopy"


class _Record(NamedTuple):
    """One entry for each level."""

    levels: Array
    level_ess: Array
    level_acceptance: Array


class _Ladder(NamedTuple):
    """The particles after `num_levels` levels."""

    num_levels: Array
    level: Array
    origins: Array
    positions: Array
    points: Point
    log_weights: Array
    step_size: Array
    opening_step_size: Array  # as tuned on the first level, where the next step will start
    divergences: Array
    record: _Record
    finished: Array


class DriftHomotopy(Move):
    """Drift homotopy with likelihood bridging: tempering from a modified prior to the posterior.

    Algorithm 6 and section 4.3 of the drift homotopy thesis, weighted as a sequential Monte Carlo sampler
    (Del Moral, Doucet and Jasra 2006). Level e, from 0 to 1, has the drift (1 - e) `drift` + e (the model's),
    and the likelihood to the power e. The filter can take no proposal beside it.

    The estimates and the likelihood are consistent. The likelihood is also unbiased if nothing adapts: fixed
    `levels`, and a kernel with a `step_size` and a constant metric.

    Diagnostics: `num_levels` and `divergences`; and for each level `levels`, `level_ess` and
    `level_acceptance`, in which the last level used fills the rest of the row.

    Args:
        kernel: One of `sj.kernels`. At each level it moves the path since the last observation.
        drift: A function `(model, x, y, u)` that stands in for the drift at x of an `sj.EulerMaruyama`
            transition, or for the mean of a Gaussian transition from x. With None, only the likelihood is
            bridged, and any transition with a density or with Gaussian noise will do.
        levels: A number of equal steps, or (L,) positive, increasing levels that end at 1. None chooses them
            by the ESS.
        ess_fraction: With `levels=None`, each step is the longest that keeps this fraction of the ESS (the
            conditional ESS of Zhou, Johansen and Aston 2016). Strictly between 0 and 1.
        max_levels: With `levels=None`, the step of this number goes to 1.
        num_moves: Transitions of the kernel at each level.
        weighted: False is the thesis's form, which resamples once and then only moves the particles. It is
            biased and gives no likelihood. With `levels=None` it takes steps of 1 / `max_levels` until the
            likelihood's ESS reaches `ess_fraction` of the particles.
    """

    kernel: Kernel
    drift: Drift | None
    levels: Array | None
    ess_fraction: Array
    max_levels: int = eqx.field(static=True)
    num_moves: int = eqx.field(static=True)
    weighted: bool = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel,
        *,
        drift: Drift | None = None,
        levels: int | ArrayLike | None = None,
        ess_fraction: float = 0.75,
        max_levels: int = 50,
        num_moves: int = 1,
        weighted: bool = True,
    ) -> None:
        if drift is not None and not callable(drift):
            raise TypeError(f"drift must be a function (model, x, y, u), not {drift!r}.")
        check_values("ess_fraction", ess_fraction, lambda f: (f > 0) & (f < 1), "strictly between 0 and 1")
        self.kernel = as_kernel(kernel)
        self.drift = drift
        self.levels = None if levels is None else as_levels(levels)
        self.ess_fraction = _trees.as_float(ess_fraction)
        self.max_levels = check_count("max_levels", max_levels) if self.levels is None else len(self.levels)
        self.num_moves = check_count("num_moves", num_moves)
        self.weighted = bool(weighted)

    @property
    def has_likelihood(self) -> bool:
        return self.weighted

    def start(self, model: Model, layout: PyTree, num_particles: int) -> Array:
        # A multiple of the usual step, since the first step and the later ones differ in dimension.
        return jnp.ones(())

    def apply(
        self,
        target: Target,
        key: Array,
        proposal: Proposal,
        parents: PyTree,
        log_weights: Array,
        tuning: Array,
    ) -> Moved:
        if not isinstance(proposal, Prior):
            raise TypeError(
                f"{_NAME} starts from its own modified prior, so it takes no proposal. Guide it with drift=, "
                "or use the proposal with move=kernel."
            )
        coordinates = Coordinates(target, _NAME, prefer_noise=not self.kernel.metric.needs_state)
        # The circulant couples neighbouring points of a path. Every other kernel does better on its noise.
        as_path = isinstance(self.kernel, GeneralisedHMC)
        problem = _Problem(lambda x: bridge(coordinates.child(x), x, self.drift, as_path), parents)
        draw_key, selection_key, level_key = _random.split(key, 3)
        first = self._first_rung(problem, draw_key, selection_key, log_weights, tuning)
        last = _loop.while_loop(
            lambda ladder: ~ladder.finished,
            lambda ladder: self._climb(problem, _random.fold_in(level_key, ladder.num_levels), ladder),
            first,
        )
        particles, noise, origins = last.points.state, last.points.noise, last.origins
        possible = jnp.any(last.log_weights != -jnp.inf)
        # The filter goes on from the prediction if the observation is impossible.
        everyone, predicted = jnp.arange(len(origins), dtype=jnp.int32), first.points
        if self.drift is not None or not self.weighted:
            predicted = problem.locate(everyone, problem.sample(draw_key, everyone, 1.0))
        fallback = (predicted.state, predicted.noise, everyone)
        particles, noise, origins = _trees.select(possible, (particles, noise, origins), fallback)
        return Moved(
            particles=particles,
            log_weights=last.log_weights,
            origins=origins,
            tuning=tuning * jnp.where(possible, last.opening_step_size / first.step_size, 1.0),
            diagnostics={
                "num_levels": last.num_levels,
                "divergences": last.divergences,
                "_weight_ess": last.record.level_ess.min(),
                **last.record._asdict(),
            },
            noise=noise if coordinates.is_noise else None,
        )

    def _first_rung(
        self, problem: "_Problem", draw_key: Array, selection_key: Array, log_weights: Array, tuning: Array
    ) -> _Ladder:
        origins = jnp.arange(len(log_weights), dtype=jnp.int32)
        positions = problem.sample(draw_key, origins, 0.0 if self.weighted else 1.0)
        points = problem.locate(origins, positions)
        if not self.weighted:
            rows, log_weights = resample(selection_key, log_weights + points.terms.log_likelihood, 2.0)
            origins, positions, points = _trees.take((origins, positions, points), rows)
        step_size = tuning * first_step_size(self.kernel, positions.shape[1])
        zero, unused = jnp.zeros((), jnp.int32), jnp.zeros(self.max_levels)
        return _Ladder(
            num_levels=zero,
            level=jnp.zeros(()),
            origins=origins,
            positions=positions,
            points=points,
            log_weights=log_weights,
            step_size=step_size,
            opening_step_size=step_size,
            divergences=zero,
            record=_Record(unused, unused, unused),
            finished=jnp.array(False),
        )

    def _climb(self, problem: "_Problem", key: Array, ladder: _Ladder) -> _Ladder:
        """Weigh the particles for the next level, resample them if need be, and move them there."""
        selection_key, move_key = _random.split(key)
        level, count = self._next_level(ladder), len(ladder.log_weights)
        origins, positions, log_weights = ladder.origins, ladder.positions, ladder.log_weights
        if self.weighted:
            log_weights = log_product(
                log_weights, ladder.points.terms.log_ratio(ladder.level, level - ladder.level)
            )
            ess = reweight(log_weights).weights.ess
            rows, log_weights = resample(selection_key, log_weights, 0.5)
            origins, positions = _trees.take((origins, positions), rows)

        def density_at(parent: PyTree) -> Density:
            return problem.bridge(parent).density(level)

        parents = _trees.take(problem.parents, origins)
        parent, position = _trees.take((parents, positions), jnp.argmax(log_weights))
        preconditioner = self.kernel.metric.preconditioner(density_at(parent), position)
        moved = run_chains(
            self.kernel,
            move_key,
            density_at,
            parents,
            positions,
            ladder.step_size,
            preconditioner,
            self.num_moves,
        )
        points = problem.locate(origins, moved.positions)
        finished = (level >= 1) | ~jnp.isfinite(log_weights).any()
        if not self.weighted:
            ess = reweight(points.terms.log_likelihood).weights.ess
            finished |= (self.levels is None) & (ess >= self.ess_fraction * count)
        step_size = tune(self.kernel, ladder.step_size, moved.acceptance, count * self.num_moves)
        later = jnp.arange(self.max_levels) >= ladder.num_levels
        entries = (level, ess, moved.acceptance)
        return _Ladder(
            num_levels=ladder.num_levels + 1,
            level=level,
            origins=origins,
            positions=moved.positions,
            points=points,
            log_weights=log_weights,
            step_size=step_size,
            opening_step_size=jnp.where(ladder.num_levels == 0, step_size, ladder.opening_step_size),
            divergences=ladder.divergences + moved.divergences,
            record=_Record(
                *(jnp.where(later, new, old) for new, old in zip(entries, ladder.record, strict=True))
            ),
            finished=finished,
        )

    def _next_level(self, ladder: _Ladder) -> Array:
        if self.levels is not None:
            level = self.levels[ladder.num_levels]
        elif self.weighted:
            level = level_by_ess(ladder.points.terms, ladder.log_weights, ladder.level, self.ess_fraction)
        else:
            level = _trees.as_float(ladder.num_levels + 1) / self.max_levels
        return jnp.where(ladder.num_levels + 1 >= self.max_levels, 1.0, level)


class _Problem(NamedTuple):
    """The bridges of all the parents. `origins` says whose child each particle is."""

    bridge: Callable[[PyTree], Bridge | DiffusionBridge]
    parents: PyTree

    def sample(self, key: Array, origins: Array, level: float) -> Array:
        draw = jax.vmap(lambda parent, index: self.bridge(parent).sample(key, index, level))
        return draw(_trees.take(self.parents, origins), jnp.arange(len(origins), dtype=jnp.uint32))

    def locate(self, origins: Array, positions: Array) -> Point:
        locate = jax.vmap(lambda parent, position: self.bridge(parent).locate(position))
        return locate(_trees.take(self.parents, origins), positions)
