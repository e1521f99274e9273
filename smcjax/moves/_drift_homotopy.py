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
from smcjax.moves._bridge import Bridges, Drift, Level, Point, Terms
from smcjax.moves._coordinates import Coordinates
from smcjax.moves._kernel_move import KernelMove
from smcjax.moves._levels import as_levels, level_by_ess, log_increments, resample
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
    likelihood_levels: Array
    level_ess: Array
    level_acceptance: Array


class _Chains(NamedTuple):
    """The particles after `num_moves` transitions at one level."""

    lines: Lines
    points: Point
    step_size: Array
    num_moves: Array
    acceptance: Array
    divergences: Array


class _Ladder(NamedTuple):
    """The particles after `num_levels` levels."""

    num_levels: Array
    level: Level
    origins: Array
    chains: _Chains
    log_weights: Array
    opening_step_size: Array  # as tuned on the first level, where the next step will start
    divergences: Array
    record: _Record
    finished: Array


class DriftHomotopy(KernelMove):
    """Drift homotopy with likelihood bridging: tempering from a modified prior to the posterior.

    Algorithm 6 and section 4.3 of the drift homotopy thesis, weighted as a sequential Monte Carlo sampler
    (Del Moral, Doucet and Jasra 2006). Level e, from 0 to 1, has the drift (1 - e) `drift` + e (the model's).
    The likelihood has the power e too, unless it has `likelihood_levels` of its own. The filter can take no
    proposal beside it.

    The estimates and the likelihood are consistent. The likelihood is also unbiased if nothing adapts: fixed
    `levels`, and a kernel with a `step_size` and a constant metric.

    Diagnostics: `num_levels` and `divergences`; and for each level `levels`, `level_ess` and
    `level_acceptance`, in which the last level used fills the rest of the row. With `likelihood_levels`, the
    entry of that name has each level's power. With `min_moves`, `num_moves` counts the transitions at the
    last level. With a window, `window` is the number of steps that were moved.

    Args:
        kernel: One of `sj.kernels`. At each level it moves the path over the `window`.
        drift: A function `(model, x, y, u)` that stands in for the drift at x of an `sj.EulerMaruyama`
            transition, or for the mean of a Gaussian transition from x. With None, only the likelihood is
            bridged, and any transition with a density or with Gaussian noise will do.
        levels: A number of equal steps, or (L,) increasing levels from 0 or more to 1. None chooses them by
            the ESS.
        likelihood_levels: Gives the likelihood's power a schedule of its own: a number of equal steps, or
            (M,) increasing powers that end at 1. So 1 means the whole likelihood throughout. The powers are
            passed through under the modified drift, and then the drift takes its `levels`. With
            `weighted=False` they are passed through again at each of those, as in Algorithm 6.
        ess_fraction: With `levels=None`, each step is the longest that keeps this fraction of the ESS (the
            conditional ESS of Zhou, Johansen and Aston 2016). Strictly between 0 and 1.
        max_levels: With `levels=None`, the step of this number goes to 1.
        num_moves: Transitions of the kernel at each level.
        min_moves: With `weighted=False` and `levels=None`, the ESS is tested after each transition of a level
            from this one on, as in the thesis's Tables 4.2 and 4.3. None tests it at the end of a level.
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
    likelihood_levels: Array | None
    min_moves: int | None = eqx.field(static=True)

    def __init__(
        self,
        kernel: Kernel,
        *,
        drift: Drift | None = None,
        levels: int | ArrayLike | None = None,
        likelihood_levels: int | ArrayLike | None = None,
        ess_fraction: float = 0.75,
        max_levels: int = 50,
        num_moves: int = 1,
        min_moves: int | None = None,
        weighted: bool = True,
        window: int = 1,
        inputs_like: Any = None,
    ) -> None:
        if drift is not None and not callable(drift):
            raise TypeError(f"drift must be a function (model, x, y, u), not {drift!r}.")
        check_values("ess_fraction", ess_fraction, lambda f: (f > 0) & (f < 1), "strictly between 0 and 1")
        super().__init__(kernel, num_moves, window, inputs_like)
        self.drift = drift
        self.levels = None if levels is None else as_levels("levels", levels)
        self.ess_fraction = _trees.as_float(ess_fraction)
        self.max_levels = check_count("max_levels", max_levels) if self.levels is None else len(self.levels)
        self.weighted = bool(weighted)
        self.likelihood_levels = (
            None if likelihood_levels is None else as_levels("likelihood_levels", likelihood_levels)
        )
        self.min_moves = None if min_moves is None else check_count("min_moves", min_moves)
        if self.min_moves is not None and not self._stops_early:
            raise ValueError(
                "min_moves says when to stop early, which only weighted=False with levels=None does. For at "
                "most L levels, pass max_levels=L."
            )
        if self.min_moves is not None and self.min_moves > self.num_moves:
            raise ValueError(f"min_moves is {min_moves}, but a level has only num_moves={num_moves}.")

    @property
    def has_likelihood(self) -> bool:
        return self.weighted

    @property
    def _stops_early(self) -> bool:
        return self.levels is None and not self.weighted

    @property
    def _most_levels(self) -> int:
        if self.likelihood_levels is None:
            return self.max_levels
        num_powers = len(self.likelihood_levels)
        return num_powers + self.max_levels * (1 if self.weighted else num_powers)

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
        predicted = first.chains.points if self.drift is None and self.weighted else bridges.locate(draw(1.0))
        points, anchors, origins = _trees.select(
            possible,
            (last.chains.points, last.chains.lines.anchors, last.origins),
            (predicted, drawn.anchors, jnp.arange(len(log_weights), dtype=jnp.int32)),
        )
        moved = Moved(
            particles=points.state,
            log_weights=last.log_weights,
            origins=origins,
            tuning=Window(
                window.step_size * jnp.where(possible, last.opening_step_size / first.chains.step_size, 1.0)
            ),
            diagnostics=self._diagnostics(last),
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
        zero, unused = jnp.zeros((), jnp.int32), jnp.zeros(self._most_levels)
        return _Ladder(
            num_levels=zero,
            level=Level(jnp.zeros(()), jnp.zeros(())),
            origins=origins,
            chains=_unmoved(lines, points, step_size),
            log_weights=log_weights,
            opening_step_size=step_size,
            divergences=zero,
            record=_Record(unused, unused, unused, unused),
            finished=jnp.array(False),
        )

    def _climb(self, bridges: Bridges, key: Array, ladder: _Ladder) -> _Ladder:
        """Weigh the particles for the next level, resample them if need be, and move them there."""
        selection_key, move_key = _random.split(key)
        level, origins, log_weights = self._next_level(ladder), ladder.origins, ladder.log_weights
        lines, points = ladder.chains.lines, ladder.chains.points
        if self.weighted:
            is_coupled = self.likelihood_levels is None
            increments = log_increments(points.terms, ladder.level, level, is_coupled=is_coupled)
            log_weights = log_product(log_weights, increments)
            ess = reweight(log_weights).weights.ess
            (origins, lines), log_weights = resample(
                selection_key, log_weights, (origins, lines), 0.5, bridges.mesh
            )
        chains = _unmoved(lines, points, ladder.chains.step_size)
        chains = self._move(bridges, move_key, level, chains, log_weights)
        if not self.weighted:
            ess = _likelihood_ess(chains)
        is_posterior = (level.drift >= 1) & (level.power >= 1)
        later = jnp.arange(self._most_levels) >= ladder.num_levels
        entries = (level.drift, level.power, ess, chains.acceptance)
        return _Ladder(
            num_levels=ladder.num_levels + 1,
            level=level,
            origins=origins,
            chains=chains,
            log_weights=log_weights,
            opening_step_size=jnp.where(ladder.num_levels == 0, chains.step_size, ladder.opening_step_size),
            divergences=ladder.divergences + chains.divergences,
            record=_Record(
                *(jnp.where(later, new, old) for new, old in zip(entries, ladder.record, strict=True))
            ),
            finished=is_posterior | self._may_stop(level, chains) | ~jnp.isfinite(log_weights).any(),
        )

    def _move(
        self, bridges: Bridges, key: Array, level: Level, chains: _Chains, log_weights: Array
    ) -> _Chains:
        """The transitions of one level. The step size is tuned whenever they pause."""

        def density_at(anchor: PyTree) -> Density:
            return bridges.density(anchor, level)

        kernel = bridges.past.widen(self.kernel)
        anchor, position = best_row(log_weights, chains.lines, bridges.mesh)
        preconditioner = kernel.metric.preconditioner(density_at(anchor), position)

        def advance(chains: _Chains, key: Array, count: int) -> _Chains:
            moved = run_chains(
                kernel, key, density_at, *chains.lines, chains.step_size, preconditioner, count
            )
            lines = _sharding.shard(chains.lines._replace(positions=moved.positions), bridges.mesh)
            total = chains.num_moves + count
            return _Chains(
                lines=lines,
                points=bridges.locate(lines),
                step_size=tune(self.kernel, chains.step_size, moved.acceptance, len(log_weights) * count),
                num_moves=total,
                acceptance=chains.acceptance + count / total * (moved.acceptance - chains.acceptance),
                divergences=chains.divergences + moved.divergences,
            )

        if self.min_moves is None:
            return advance(chains, key, self.num_moves)
        return _loop.while_loop(
            lambda chains: (chains.num_moves < self.num_moves) & ~self._may_stop(level, chains),
            lambda chains: advance(chains, _random.fold_in(key, chains.num_moves), 1),
            chains,
        )

    def _may_stop(self, level: Level, chains: _Chains) -> Array:
        """The rule of section 4.3. A likelihood with its own schedule must have come to the end of it."""
        if not self._stops_early:
            return jnp.array(False)
        is_due = chains.num_moves >= (self.min_moves or self.num_moves)
        if self.likelihood_levels is not None:
            is_due &= level.power >= 1
        return is_due & (_likelihood_ess(chains) >= self.ess_fraction * len(chains.lines.positions))

    def _next_level(self, ladder: _Ladder) -> Level:
        done, terms = ladder.num_levels, ladder.chains.points.terms
        if self.likelihood_levels is None:
            level = self._drift_level(done + 1, ladder, terms)
            return Level(level, level)
        last = len(self.likelihood_levels) - 1
        if self.weighted:
            # To lower the power again would divide the weights by the likelihood, without bound.
            outer, inner = jnp.maximum(done - last, 0), jnp.minimum(done, last)
        else:
            outer, inner = jnp.divmod(done, last + 1)
        return Level(
            drift=jnp.where(outer == 0, 0.0, self._drift_level(outer, ladder, terms.of_drift())),
            power=jnp.where(inner == last, 1.0, self.likelihood_levels[inner]),
        )

    def _drift_level(self, number: Array, ladder: _Ladder, terms: Terms) -> Array:
        """The drift's level of this number, counted from 1."""
        if self.levels is not None:
            level = self.levels[number - 1]
        elif self.weighted:
            level = level_by_ess(terms, ladder.log_weights, ladder.level.drift, self.ess_fraction)
        else:
            level = _trees.as_float(number) / self.max_levels
        return jnp.where(number >= self.max_levels, 1.0, level)

    def _diagnostics(self, ladder: _Ladder) -> dict[str, Array]:
        diagnostics = {
            "num_levels": ladder.num_levels,
            "divergences": ladder.divergences,
            "_weight_ess": ladder.record.level_ess.min(),
            **ladder.record._asdict(),
        }
        if self.likelihood_levels is None:
            del diagnostics["likelihood_levels"]
        if self.min_moves is not None:
            diagnostics["num_moves"] = ladder.chains.num_moves
        return diagnostics


def _unmoved(lines: Lines, points: Point, step_size: Array) -> _Chains:
    zero = jnp.zeros((), jnp.int32)
    return _Chains(lines, points, step_size, num_moves=zero, acceptance=jnp.zeros(()), divergences=zero)


def _likelihood_ess(chains: _Chains) -> Array:
    """The ESS that the particles would have if each were weighed by its likelihood."""
    return reweight(chains.points.terms.log_likelihood).weights.ess
