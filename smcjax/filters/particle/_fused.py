"""A particle filter's run by a fused kernel: its own stages, traced for a cloud of one particle."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax import resampling
from smcjax._fused._cloud import Run, Schedule, run_cloud
from smcjax._fused._program import Unfusable
from smcjax._fused._recipe import Family, Moved, Place, Recipe
from smcjax._numerics import _random, _trees
from smcjax._numerics._angles import direction_of, on_circle, wrap
from smcjax._numerics._autodiff import on_derivative
from smcjax.distributions._base import nan_unless
from smcjax.filters._fusing import require_inherited
from smcjax.filters._method import series_key
from smcjax.filters._results import FilterResult
from smcjax.filters._states import Estimate, ParticleState
from smcjax.filters.particle._selection import Parents
from smcjax.gradients._backward import PaRIS, PaRISWherePossible, candidate_words
from smcjax.gradients._base import Cloud
from smcjax.gradients._path import PathSpace, Pathwise
from smcjax.gradients._variational import Variational
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel, Draws, Target, is_drawn_in_bulk
from smcjax.proposals._base import Proposal
from smcjax.proposals._custom import Custom
from smcjax.proposals._linearised import Linearised
from smcjax.proposals._prior import Prior

if TYPE_CHECKING:
    from smcjax.filters.particle._filter import ParticleFilter

# The kernel stands in for these, so it cannot serve a subclass that changes one.
_STAGES = ("run", "update", "resample", "propagate", "attach_gradient", "log_potentials", "debias")
# These draw each child from its own parent alone.
_PROPOSALS = tuple(kind.propose for kind in (Prior, Proposal, Custom, Linearised))
_ESTIMATORS = (PathSpace, Pathwise, PaRIS, PaRISWherePossible)


class Row(NamedTuple):
    """What a step is given."""

    step: Array
    key: Array
    y: PyTree
    u: PyTree


class OneParticle(Target):
    """A step whose cloud is the one particle at `place`, of `count` in all."""

    place: Place = eqx.field(kw_only=True)
    count: int = eqx.field(kw_only=True, static=True)

    def sample_prior(self, key: Array, parents: PyTree) -> Draws:
        law = self.prior(_trees.take(parents, 0))
        if is_drawn_in_bulk(law, self.count):
            both = _random.normal_pair(*_random.bits(key, (law.noise_size or 0,), self.place.pair))
            value = law.from_noise(jnp.where(self.place.is_second, both[1], both[0]))
        else:
            value = law.sample_at(key, self.place.number)
        draws = Draws(_trees.cast_like(value, self.layout), nan_unless(law.is_valid, jnp.zeros(())))
        return jax.tree.map(lambda leaf: leaf[None], draws)


def require_fusable(method: "ParticleFilter", base: type) -> None:
    """Raise unless a kernel can do all that this filter does to its cloud. `base` is its plain class."""
    require_inherited(method, base, *_STAGES)
    for name in ("mesh", "move", "look_ahead"):
        if getattr(method, name) is not None:
            raise Unfusable(f"the filter has a {name}")
    if isinstance(method.gradient, Variational):
        raise Unfusable("its gradient is by Variational, and not by PathSpace, Pathwise or PaRIS")
    if method.resampler is not resampling.systematic:
        raise Unfusable("the kernels resample only by sj.resampling.systematic")
    if type(method.proposal).propose not in _PROPOSALS:
        raise Unfusable(f"the proposal {type(method.proposal).__name__} may work on the whole cloud")


def proposal_key(method: "ParticleFilter", key: Array, place: Place) -> Array:
    """A proposal numbers its draws from 0, so in a cloud of one it needs a key of the particle's own."""
    return key if type(method.proposal).propose is Prior.propose else _random.fold_in(key, place.number)


def run(
    method: "ParticleFilter",
    model: Model,
    series: Series,
    state: ParticleState,
    key: Array,
    num_steps: Array | None = None,
) -> tuple[FilterResult, str]:
    """`method.run` with no history, and the kind of kernel. `num_steps` stops it early, with no moments."""
    rows, bound = _rows(series, state, key), BoundModel(model, _trees.take(series.inputs, 0))
    num_candidates = method.gradient._num_candidates if method.gradient else 0

    def schedule(row: Row) -> Schedule:
        resample_key, _, gradient_key = _random.split(row.key, 3)
        pool_offset, _ = _random.bits(_random.split(gradient_key, num_candidates + 1)[0], ())
        return Schedule(row.step == 0, row.step == 0, *_random.bits(resample_key, ()), pool_offset)

    recipe = Recipe(
        first=functools.partial(_move, method, model, True),
        later=functools.partial(_move, method, model, False),
        picks=lambda row, number: candidate_words(_random.split(row.key, 3)[2], num_candidates, number),
    )
    if num_steps is None:
        recipe = recipe._replace(
            summands=functools.partial(_summands, bound), deviations=functools.partial(_deviations, bound)
        )
    cloud = (state.particles, state.log_weights)
    found, kernel = run_cloud(recipe, rows, jax.vmap(schedule)(rows), cloud, method.threshold, num_steps)
    return _conclude(method, bound, rows, state, found, num_steps, len(series._starts) > 1), kernel


def _rows(series: Series, state: ParticleState, key: Array) -> Row:
    lengths = series._lengths or (series.num_steps,)
    steps = state.step + np.concatenate([np.arange(length, dtype=np.int32) for length in lengths])
    if series._lengths is None:
        keys = jax.vmap(lambda step: _random.fold_in(key, step))(steps)
    else:
        positions = series._restarts.cumsum() - 1
        keys = jax.vmap(lambda step, at: _random.fold_in(series_key(key, at), step))(steps, positions)  # type: ignore[arg-type]
    return Row(steps, keys, series.observations, series.inputs)


def _move(
    method: "ParticleFilter", model: Model, is_first: bool, row: Row, place: Place, family: Family
) -> Moved:
    # It is bound here so that derivatives are taken in its own numbers, not in the matrices made of them.
    bound = BoundModel(model, row.u)
    step = dataclasses.replace(bound.at(row.step, row.y, row.u), is_first=is_first, _is_branched=True)
    target = OneParticle(**vars(step), place=place, count=method.num_particles)
    _, propose_key, gradient_key = _random.split(row.key, 3)
    parent, *candidates = (
        Cloud(*_trees.slice_rows(family, at, at + 1)) for at in range(len(family.log_weights))
    )
    children = method.propagate(
        target, Parents.everyone(*parent), None, proposal_key(method, propose_key, place)
    )
    if method.gradient is None or type(method.gradient) in _ESTIMATORS:
        children = method._attach_gradient(target, Cloud(*family), children, gradient_key, candidates)
    else:
        children = _without_derivative(children, type(method.gradient).__name__)
    log_potential = method.log_potentials(target, children)[0]
    particle, log_ratio = _trees.take((children.particles, children.log_weights), 0)
    # NaN in a part of the state that is not observed would otherwise pass unnoticed.
    is_broken = _trees.has_nan(particle) & (log_potential > -jnp.inf)
    return Moved(particle, log_ratio, nan_unless(~is_broken, log_potential))


def _without_derivative(children: Any, estimator: str) -> Any:
    def refuse() -> None:
        raise Unfusable(f"its gradient is by {estimator}, and not by PathSpace, Pathwise or PaRIS")

    return children._replace(log_weights=on_derivative(children.log_weights, refuse))


def _period(bound: BoundModel, row: Row) -> Array | None:
    return Target(bound, row.step, None, row.u).period


def _summands(bound: BoundModel, row: Row, particle: PyTree) -> Array:
    """The flat state, and then the sines and cosines if any entry is an angle."""
    flat, period = _trees.flatten(particle), _period(bound, row)
    return flat if period is None else jnp.concatenate([flat, *on_circle(flat, period)])


def _mean(bound: BoundModel, row: Row, sums: Array) -> Array:
    period = _period(bound, row)
    if period is None:
        return sums
    plain, sine, cosine = jnp.split(sums, 3)
    return jnp.where(jnp.isfinite(period), direction_of(sine, cosine, period), plain)


def _deviations(bound: BoundModel, row: Row, particle: PyTree, sums: Array) -> Array:
    return wrap(_trees.flatten(particle) - _mean(bound, row, sums), _period(bound, row)) ** 2


def _conclude(
    method: "ParticleFilter",
    bound: BoundModel,
    rows: Row,
    state: ParticleState,
    found: Run,
    num_steps: Array | None,
    is_joined: bool,
) -> FilterResult:
    """What `advance` and `ParticleFilter.update` make of each step, for all the steps at once."""
    mean = variance = None
    if num_steps is None:
        mean = _trees.unflatten(
            jax.vmap(functools.partial(_mean, bound))(rows, found.means), bound.state_layout
        )
        variance = _trees.unflatten(found.spreads, bound.state_layout)
    ess = jnp.where(found.increments == -jnp.inf, 0.0, 1 / found.squares)
    estimates = Estimate(found.increments, mean, variance, ess, {"resampled": found.resampled})
    # The weights that a series starts from have no derivative.
    estimates = method._debias(
        estimates, jnp.where(rows.step == 0, 0.0, jnp.roll(found.squares, 1).at[0].set(0))
    )

    # The totals are those of the last series.
    places, last = jnp.arange(len(rows.step)), (len(rows.step) if num_steps is None else num_steps) - 1
    is_counted = (places <= last) & (places >= last - rows.step[last] if is_joined else True)
    increments = _trees.as_float(estimates.log_likelihood_increment)
    is_failure = is_counted & ~jnp.isfinite(increments)
    failed_at = jnp.where(is_failure.any(), rows.step[jnp.argmax(is_failure)], -1)
    period = _period(bound, jax.tree.map(lambda leaf: jnp.asarray(leaf)[last], rows))
    state = state._count(jnp.where(is_counted, increments, 0.0).sum(), jnp.array(False)).replace(
        step=rows.step[last] + 1,
        failed_at=jnp.where(state.failed_at < 0, failed_at, state.failed_at),
        particles=found.particles,
        log_weights=found.log_weights,
        ancestors=found.ancestors,
        ess=lax.stop_gradient(1 / found.squares[last]),
        period=state.period if period is None else lax.stop_gradient(period),
    )
    return FilterResult._of_steps(state, estimates, None)
