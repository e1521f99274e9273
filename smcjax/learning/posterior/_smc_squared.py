"""The verb `smc_squared`: the posterior and the evidence after each observation."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from smcjax._display._printed import Printed
from smcjax._display._progress import Bar, shows_progress
from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import SamplerWarning, warn
from smcjax._numerics.cpu import filter_jit, is_compiling
from smcjax.filters._filter import filter, prepare, require_likelihood
from smcjax.filters._method import Method
from smcjax.learning._printing import running_table
from smcjax.learning._space import CoordinateNames, ParameterSpace
from smcjax.learning.posterior._bayes import Inference, LogPrior
from smcjax.learning.posterior._edges import values_at
from smcjax.learning.posterior._tempering import Sample, assimilate, unstarted
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.resampling import _moments, _weights

__all__ = ["RunningPosterior", "smc_squared"]

_LOWEST_ACCEPTANCE = 0.05
_PRIOR_STREAM, _TAIL_STREAM = 2**32 - 1, 2**32 - 2


class PopulationState(NamedTuple):
    """The weighted samples with their filters, and the series so far, which every move filters again."""

    samples: Sample
    log_weights: Array
    log_evidence: Array
    failed_at: Array
    num_invalid: Array  # samples that were dropped because their filter gave NaN
    coordinates: CoordinateNames
    series: PyTree = None


class _Row(NamedTuple):
    log_evidence_increments: Array
    mean: dict[str, Array]
    variance: dict[str, Array]
    ess: Array
    num_moves: Array
    acceptance: Array


class RunningPosterior(Printed):
    """The posterior after the last observation, and its course over the T observations of this call.

    Attributes:
        draws: A model whose free parameters have a leading axis of `num_samples`.
        log_weights: (num_samples,) normalised log weights of the draws.
        log_evidence: The log marginal likelihood, over the prior, of the whole run, with the calls that it
            was resumed from.
        failed_at: The first step that no sample could explain, or -1.
        log_evidence_increments: (T,) terms of the log evidence.
        mean: (T, ...) posterior means of each free parameter, by name.
        variance: (T, ...) posterior variances, likewise.
        ess: (T,) effective sample sizes of the draws.
        num_moves: (T,) counts of the times that each sample's filter was run again from the start.
        acceptance: (T,) mean acceptance rates of those moves; NaN where there were none.
        state: The samples, their filters and the series so far, from which a run can go on.
    """

    draws: Any
    log_weights: Array
    log_evidence: Array
    failed_at: Array
    log_evidence_increments: Array
    mean: dict[str, Array]
    variance: dict[str, Array]
    ess: Array
    num_moves: Array
    acceptance: Array
    state: PopulationState

    _table = running_table


@verb
@shows_progress("Sampling", "step", Bar.count)
def smc_squared(
    model: Model,
    observations: Any,
    method: Method,
    log_prior: LogPrior,
    sample_prior: Callable[[Array], Model],
    *,
    key: Array,
    inputs: Any = None,
    frozen: str | Iterable[str] = (),
    num_samples: int = 1000,
    state: PopulationState | None = None,
    progress: Callable[[int, int], object] | bool | None = None,
) -> RunningPosterior:
    """The posterior and the evidence after each step, by SMC² (Chopin, Jacob and Papaspiliopoulos 2013).

    With `sj.Kalman` this is iterated batch importance sampling (IBIS). The posterior and the evidence are
    consistent as `num_samples` grows, for any number of particles. Memory is of order `num_samples` times
    that of one filter.

    Args:
        model: The model, which gives everything but the values of the free parameters.
        observations: One series of (T, ...) arrays, with NaN where missing.
        method: A method that has a likelihood.
        log_prior: A function from a model to its log prior density, up to a constant, as in
            `sj.sample_posterior`.
        sample_prior: A function from a key to a model drawn from that prior, which must be proper. Only its
            free parameters are read.
        key: A JAX key.
        inputs: (T, ...) arrays, as in `sj.filter`.
        frozen: Names of parameters to hold at their values in `model`, as in `sj.fit`.
        num_samples: How many parameter particles to carry, each with its own filter; at least 2 p + 2 for p
            free numbers.
        state: A result's `state`. With the same key and only the new observations, this call continues that
            run. It compiles again whenever the length of the whole series passes a power of two.
        progress: True for a bar, or a function `(done, total)`, called after each step outside `jit`.
    """
    require_likelihood(method)
    key = _random.as_key(key)
    new, _ = prepare(model, observations, method, inputs, key)
    space, series, num_new = ParameterSpace(model, frozen), (new.observations, new.inputs), new.num_steps
    if state is None:
        if not callable(sample_prior):
            raise TypeError(f"sample_prior must be a function from a key to a model, not {sample_prior!r}.")
        count = check_count("num_samples", num_samples, minimum=2 * space.size + 2)
        state, log_priors = _start(
            Inference(model, method, space, Series(None), log_prior), sample_prior, key, count
        )
        _check_draws(space, state.samples.position, log_priors)
    else:
        series = _join(state, series, space)

    # Rows of padding, which are never read, let one compiled program serve a growing series.
    num_steps, arrays = _trees.length(series), np if is_concrete(series) else jnp
    padding = max(64, 1 << (num_steps - 1).bit_length()) - num_steps
    padded = jax.tree.map(lambda leaf: arrays.pad(leaf, [(0, padding)] + [(0, 0)] * (leaf.ndim - 1)), series)
    inference = Inference(model, method, space, Series(*padded), log_prior)
    first = np.array(num_steps - num_new, np.int32)
    job = (inference, key, state._replace(series=None), first, num_new)
    is_reported = callable(progress) and is_concrete(job) and not is_compiling()
    state, rows, values = _run_in_steps(*job, progress) if is_reported else _run(*job)
    if is_concrete(rows):
        _check_outcome(inference, key, state, rows, int(first))
    return RunningPosterior(
        space.fill(model, values),
        state.log_weights,
        state.log_evidence,
        state.failed_at,
        *rows,
        state=state._replace(series=series),
    )


def _join(state: Any, series: PyTree, space: ParameterSpace) -> PyTree:
    if not (
        isinstance(state, PopulationState)
        and state.coordinates.names == tuple(space.names)
        and _trees.describe(_trees.layout_of(state.series, 1)) == _trees.describe(_trees.layout_of(series, 1))
    ):
        raise ValueError(
            "The state belongs to another run. Pass the `.state` of a result of sj.smc_squared with the same "
            "free parameters, and the same shapes of observations and inputs."
        )
    arrays = np if is_concrete((state.series, series)) else jnp
    return jax.tree.map(lambda old, new: arrays.concatenate([old, new]), state.series, series)


@filter_jit
def _start(
    inference: Inference, sample_prior: Callable[[Array], Model], key: Array, count: int
) -> tuple[PopulationState, Array]:
    def draw(index: Array) -> Sample:
        drawn = sample_prior(_random.fold_in(_random.fold_in(key, jnp.uint32(_PRIOR_STREAM)), index))
        if len({jax.tree.structure(drawn), jax.tree.structure(inference.template)}) > 1:
            raise TypeError(
                f"sample_prior must return a {type(inference.template).__name__} like the model, but it "
                f"returned {type(drawn).__name__}. Build it with dataclasses.replace(model, name=draw)."
            )
        if inference.space.coordinates(drawn).shape != (inference.space.size,):
            raise ValueError("sample_prior must give each free parameter the shape that it has in the model.")
        tail_key = _random.fold_in(_random.fold_in(key, jnp.uint32(_TAIL_STREAM)), index)
        return unstarted(inference, inference.position_of_draw(drawn, tail_key))

    samples = jax.vmap(draw)(jnp.arange(count))
    log_weights = jnp.zeros(count) - math.log(count)
    state = PopulationState(
        samples,
        log_weights,
        jnp.zeros(()),
        jnp.int32(-1),
        jnp.int32(0),
        CoordinateNames(tuple(inference.space.names)),
    )
    return state, jax.vmap(inference.log_prior)(samples.position)


@filter_jit
def _run(
    inference: Inference, key: Array, state: PopulationState, first: Array | np.ndarray, num_new: int
) -> tuple[PopulationState, _Row, dict[str, Array]]:
    def step(state: PopulationState, index: Array) -> tuple[PopulationState, _Row]:
        samples, log_weights, increment, num_moves, acceptance, num_invalid = assimilate(
            inference, _random.fold_in(key, index), state.samples, state.log_weights, index
        )
        weights = _weights.exponentiate(log_weights)
        mean, variance = _moments.moments(weights, values_at(inference.space, samples.position), None)
        failed_at = jnp.where((state.failed_at < 0) & (increment == -jnp.inf), index, state.failed_at)
        # Every move would filter the failed step again, so the posterior is not defined from there on.
        mean, variance = jax.tree.map(lambda leaf: jnp.where(failed_at < 0, leaf, jnp.nan), (mean, variance))
        log_evidence, num_invalid = state.log_evidence + increment, state.num_invalid + num_invalid
        state = PopulationState(samples, log_weights, log_evidence, failed_at, num_invalid, state.coordinates)
        return state, _Row(increment, mean, variance, weights.ess, num_moves, acceptance / num_moves)

    state, rows = lax.scan(step, state, first + jnp.arange(num_new, dtype=jnp.int32))
    return state, rows, values_at(inference.space, state.samples.position)


def _run_in_steps(
    inference: Inference, key: Array, state: PopulationState, first: np.ndarray, num_new: int, progress: Any
) -> tuple[PopulationState, _Row, dict[str, Array]]:
    """`_run`, with a report after each step."""
    rows = []
    for done in range(num_new):
        state, row, values = _run(inference, key, state, np.array(first + done, np.int32), 1)
        rows.append(jax.device_get(row))
        progress(done + 1, num_new)
    return state, jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts), *rows)), values


def _check_draws(space: ParameterSpace, positions: Array, log_priors: Array) -> None:
    if not is_concrete((positions, log_priors)):
        return
    for name, column in zip(space.names, np.asarray(positions).T, strict=True):
        if not np.isfinite(column).all():
            raise ValueError(
                f"sample_prior drew {name} outside its declared range, or on an edge where log_prior has no "
                "mass. Make them describe one prior, and if a covariance rounds to singular, use float64."
            )
        if not np.ptp(column):
            raise ValueError(f"sample_prior always gives {name} one value. Draw it, or put it in frozen.")
    if not np.isfinite(log_priors).all():
        raise ValueError(
            "log_prior is not finite at some draws of sample_prior. Make them describe one prior."
        )


def _check_outcome(inference: Inference, key: Array, state: PopulationState, rows: _Row, first: int) -> None:
    failed_at, messages = int(state.failed_at), []
    stuck = np.flatnonzero(np.asarray(rows.acceptance) < _LOWEST_ACCEPTANCE)
    if failed_at >= 0:
        observations, inputs = _trees.slice_rows(
            (inference.series.observations, inference.series.inputs), 0, failed_at + 1
        )
        model = inference.model(state.samples.position[0])
        filter(model, observations, inference.method, key=key, inputs=inputs)  # raises if the cause is NaN
        messages.append(
            f"No sample could explain the observation at step {failed_at}, so the evidence is zero and the "
            "posterior is undefined. Widen the prior, use more particles, or set that observation to NaN."
        )
    elif len(stuck):
        messages.append(
            f"Under {_LOWEST_ACCEPTANCE:.0%} of the moves were accepted at step {first + stuck[0]}, so many "
            "samples are copies. The likelihood's noise grows with the series: use more particles."
        )
    if int(state.num_invalid):
        messages.append(
            f"The model gave NaN for {int(state.num_invalid):,} samples, whose likelihood was taken as zero. "
            "Narrow the prior to where the model is valid."
        )
    for message in messages:
        warn(message, SamplerWarning)
