"""Drift homotopy with likelihood bridging: Algorithm 6 and section 4.3 of the drift homotopy thesis.

The weighted form is a sequential Monte Carlo sampler over the levels (Del Moral, Doucet and Jasra 2006).
Its levels are chosen by the conditional ESS (Zhou, Johansen and Aston 2016).
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _loop, _random, _sharding, _trees
from smcjax._numerics._checks import check_count, check_values
from smcjax.kernels._base import Kernel, first_step_size, run_chains, tune
from smcjax.kernels._circulant import GeneralisedHMC
from smcjax.kernels._density import Density
from smcjax.model._model import Model
from smcjax.model._target import Target
from smcjax.moves._base import Moved
from smcjax.moves._bridge import Bridges, Drift, Point
from smcjax.moves._coordinates import Coordinates
from smcjax.moves._kernel_move import KernelMove
from smcjax.moves._levels import as_levels, level_by_ess, resample
from smcjax.moves._past import reach_back
from smcjax.moves._rows import best_row
from smcjax.moves._window import Lines, Window
from smcjax.proposals._base import Proposal
from smcjax.proposals._prior import is_prior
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
    lines: Lines
    points: Point
    log_weights: Array
    step_size: Array
    opening_step_size: Array  # as tuned on the first level, where the next step will start
    divergences: Array
    record: _Record
    finished: Array


class DriftHomotopy(KernelMove):
    """Drift homotopy with likelihood bridging: tempering from a modified prior to the posterior.

    Algorithm 6 and section 4.3 of the drift homotopy thesis, weighted as a sequential Monte Carlo sampler
    (Del Moral, Doucet and Jasra 2006). Level e, from 0 to 1, has the drift (1 - e) `drift` + e (the model's),
    and the likelihood to the power e. The filter can take no proposal beside it.

    The estimates and the likelihood are consistent. The likelihood is also unbiased if nothing adapts: fixed
    `levels`, and a kernel with a `step_size` and a constant metric.

    Diagnostics: `num_levels` and `divergences`; and for each level `levels`, `level_ess` and
    `level_acceptance`, in which the last level used fills the rest of the row. With a window, `window` is
    the number of steps that were moved.

    Args:
        kernel: One of `sj.kernels`. At each level it moves the path over the `window`.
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
        window: The kernel moves the last this many steps as one block. The earlier ones keep the true drift
            and their whole likelihood. Above 1, the filter cannot smooth, and its gradient is `PathSpace` or
            `Pathwise`.
        inputs_like: As in `ResampleMove`: with a window, the filter's (T, ...) inputs, if it has any.
    """

    drift: Drift | None
    levels: Array | None
    ess_fraction: Array
    max_levels: int = eqx.field(static=True)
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
        window: int = 1,
        inputs_like: Any = None,
    ) -> None:
        if drift is not None and not callable(drift):
            raise TypeError(f"drift must be a function (model, x, y, u), not {drift!r}.")
        check_values("ess_fraction", ess_fraction, lambda f: (f > 0) & (f < 1), "strictly between 0 and 1")
        super().__init__(kernel, num_moves, window, inputs_like)
        self.drift = drift
        self.levels = None if levels is None else as_levels(levels)
        self.ess_fraction = _trees.as_float(ess_fraction)
        self.max_levels = check_count("max_levels", max_levels) if self.levels is None else len(self.levels)
        self.weighted = bool(weighted)

    @property
    def has_likelihood(self) -> bool:
        return self.weighted

    def start(self, model: Model, layout: PyTree, num_particles: int) -> PyTree:
        # A multiple of the usual step, since the first step and the later ones differ in dimension.
        return self._first_tuning(model, num_particles, jnp.ones(()))

    def apply(
        self,
        target: Target,
        key: Array,
        proposal: Proposal,
        parents: PyTree,
        log_weights: Array,
        tuning: PyTree,
    ) -> Moved:
        if not is_prior(proposal):
            raise TypeError(
                f"{_NAME} starts from its own modified prior, so it takes no proposal. Guide it with drift=, "
                "or use the proposal with move=kernel."
            )

        def coordinates_at(target: Target) -> Coordinates:
            return Coordinates(target, _NAME, prefer_noise=not self.kernel.metric.needs_state)

        window = self._read(tuning)
        past = reach_back(coordinates_at(target), parents, window, coordinates_at)
        # The circulant couples neighbouring points of a path. Every other kernel does better on its noise.
        bridges = Bridges(past, self.drift, as_path=isinstance(self.kernel, GeneralisedHMC))
        draw_key, selection_key, level_key, join_key = _random.split(key, 4)

        def draw(level: float) -> Lines:
            lines = past.join(join_key, parents, window.lines, bridges.sample(draw_key, parents, level))
            return _sharding.shard(lines, target.mesh)

        drawn = draw(0.0 if self.weighted else 1.0)
        first = self._first_rung(bridges, selection_key, drawn, log_weights, window.step_size)
        last = _loop.while_loop(
            lambda ladder: ~ladder.finished,
            lambda ladder: self._climb(bridges, _random.fold_in(level_key, ladder.num_levels), ladder),
            first,
        )
        possible = jnp.any(last.log_weights != -jnp.inf)
        # The filter goes on from the prediction if the observation is impossible.
        predicted = first.points if self.drift is None and self.weighted else bridges.locate(draw(1.0))
        points, anchors, origins = _trees.select(
            possible,
            (last.points, last.lines.anchors, last.origins),
            (predicted, drawn.anchors, jnp.arange(len(log_weights), dtype=jnp.int32)),
        )
        moved = Moved(
            particles=points.state,
            log_weights=last.log_weights,
            origins=origins,
            tuning=Window(
                window.step_size * jnp.where(possible, last.opening_step_size / first.step_size, 1.0)
            ),
            diagnostics={
                "num_levels": last.num_levels,
                "divergences": last.divergences,
                "_weight_ess": last.record.level_ess.min(),
                **last.record._asdict(),
            },
            noise=points.noise[:, past.size :] if past.coordinates.is_noise else None,
        )
        return self._concluded(moved, past, Lines(anchors, points.noise))

    def _first_rung(
        self, bridges: Bridges, key: Array, lines: Lines, log_weights: Array, scale: Array
    ) -> _Ladder:
        origins, points = jnp.arange(len(log_weights), dtype=jnp.int32), bridges.locate(lines)
        if not self.weighted:
            (origins, lines, points), log_weights = resample(
                key, log_weights + points.terms.log_likelihood, (origins, lines, points), 2.0, bridges.mesh
            )
        step_size = scale * first_step_size(self.kernel, lines.positions.shape[1])
        zero, unused = jnp.zeros((), jnp.int32), jnp.zeros(self.max_levels)
        return _Ladder(
            num_levels=zero,
            level=jnp.zeros(()),
            origins=origins,
            lines=lines,
            points=points,
            log_weights=log_weights,
            step_size=step_size,
            opening_step_size=step_size,
            divergences=zero,
            record=_Record(unused, unused, unused),
            finished=jnp.array(False),
        )

    def _climb(self, bridges: Bridges, key: Array, ladder: _Ladder) -> _Ladder:
        """Weigh the particles for the next level, resample them if need be, and move them there."""
        selection_key, move_key = _random.split(key)
        level, count = self._next_level(ladder), len(ladder.log_weights)
        origins, lines, log_weights = ladder.origins, ladder.lines, ladder.log_weights
        if self.weighted:
            log_weights = log_product(
                log_weights, ladder.points.terms.log_ratio(ladder.level, level - ladder.level)
            )
            ess = reweight(log_weights).weights.ess
            (origins, lines), log_weights = resample(
                selection_key, log_weights, (origins, lines), 0.5, bridges.mesh
            )

        def density_at(anchor: PyTree) -> Density:
            return bridges.density(anchor, level)

        kernel, (anchor, position) = (
            bridges.past.widen(self.kernel),
            best_row(log_weights, lines, bridges.mesh),
        )
        preconditioner = kernel.metric.preconditioner(density_at(anchor), position)
        moved = run_chains(
            kernel, move_key, density_at, *lines, ladder.step_size, preconditioner, self.num_moves
        )
        lines = _sharding.shard(lines._replace(positions=moved.positions), bridges.mesh)
        points = bridges.locate(lines)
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
            lines=lines,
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
