"""The verb `sample_posterior`."""

import functools
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import PyTree

from smcjax._display._progress import Bar, shows_progress
from smcjax._numerics import _random, _sharding, _trees
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._memory import require_memory
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import SamplerWarning, UnmixedChainsWarning, warn
from smcjax._numerics.cpu import filter_jit
from smcjax.diagnostics._pareto import PARETO_LIMIT
from smcjax.filters._advice import warn_of
from smcjax.filters._method import Method
from smcjax.learning._problem import Problem
from smcjax.learning._space import CoordinateNames, ParameterSpace
from smcjax.learning.likelihood.search._replicates import evaluate
from smcjax.learning.posterior import _importance
from smcjax.learning.posterior._bayes import Inference, LogPrior, Sampler
from smcjax.learning.posterior._choice import sample_by_choice
from smcjax.learning.posterior._edges import values_at
from smcjax.learning.posterior._importance import ImportanceSampler
from smcjax.learning.posterior._marginal import MarginalMetropolis
from smcjax.learning.posterior._posterior import R_HAT_LIMIT, VARIANCE_LIMIT, ChainState, Posterior
from smcjax.model._model import Model
from smcjax.model._panel import as_series
from smcjax.model._series import Series

__all__ = ["sample_posterior"]

_CHUNK_SECONDS = 0.5


class _Record(NamedTuple):
    """What is kept of the iterations, with leading (chain, draw) axes."""

    position: Array
    log_likelihood: Array | None
    path: PyTree
    acceptance: Array
    invalid: Array


@verb
@shows_progress("Sampling", "iteration", Bar.count)
def sample_posterior(
    model: Model,
    observations: Any,
    method: Method | None = None,
    log_prior: LogPrior | None = None,
    *,
    key: Array | None = None,
    inputs: Any = None,
    frozen: str | Iterable[str] = (),
    num_draws: int = 1000,
    num_warmup: int = 1000,
    num_chains: int = 4,
    sampler: Sampler | ImportanceSampler | None = None,
    state: Any = None,
    progress: Callable[[int, int], object] | bool | None = None,
    mesh: Mesh | None = None,
) -> Posterior:
    """Sample the posterior of the parameters by MCMC; with a particle filter, by particle MCMC.

    The draws are exact in the limit if the method's likelihood is exact, as Kalman's is on a linear model, or
    unbiased, as a particle filter's is. A run warns if its chains disagree or its filter is too noisy. Under
    `jit` or `vmap` nothing is reported or raised, and a chain with no valid start gives NaN.

    Args:
        model: The model, at whose parameters every chain starts.
        observations: (T, ...) arrays with NaN where missing; or an `sj.Panel` or list of independent series.
        method: A method that has a likelihood. By default it is that of `sj.choose_method`, and a run that
            fails its diagnostics is tried once more, with more particles or another sampler.
        log_prior: A function from a model to its log prior density, up to a constant, over the parameters as
            they are declared; for a covariance, over its lower triangle. It is required.
        key: A JAX key. With no method it defaults to a fixed one.
        inputs: (T, ...) arrays, as in `sj.filter`. For several series, one item for each.
        frozen: Names of parameters to hold at their values in `model`, as in `sj.fit`.
        num_draws: The iterations that each chain keeps.
        num_warmup: The iterations of each chain before those, which tune the sampler and are discarded.
        num_chains: How many chains to run. They pool what they learn in warm-up.
        sampler: By default `sj.MarginalMetropolis()` (PMMH), or for a whole-path method outside `jit`,
            `sj.ImportanceSampler()`. The others are `sj.MarginalLangevin()` and `sj.ParticleGibbs()` (PGAS).
        state: A result's `state`. With the other arguments as before, this call draws more, with no second
            warm-up.
        progress: True for a bar, or a function `(done, total)` of iterations, called about twice a second,
            between compiled chunks.
        mesh: Devices that share the chains' filters equally. The method must then have no mesh of its own.
    """
    if log_prior is None:
        raise TypeError(
            "sj.sample_posterior needs a prior. Pass log_prior=, a function from a model to its log density."
        )
    series = as_series(model, observations, inputs)
    sample_with = functools.partial(
        _sample_and_warn,
        series=series,
        log_prior=log_prior,
        frozen=frozen,
        num_draws=num_draws,
        num_warmup=num_warmup,
        num_chains=num_chains,
        state=state,
        progress=progress,
        mesh=mesh,
    )
    if method is None:
        return sample_by_choice(
            sample_with, model, series, key=key, frozen=frozen, sampler=sampler, state=state
        )
    return sample_with(model, method, key, sampler)


def _sample_and_warn(
    model: Model,
    method: Method,
    key: Any,
    sampler: Any,
    *,
    series: Series,
    log_prior: LogPrior,
    frozen: str | Iterable[str],
    num_draws: int,
    num_warmup: int,
    num_chains: int,
    state: Any,
    progress: Any,
    mesh: Mesh | None,
) -> Posterior:
    key = _random.as_key(key)
    problem, _ = Problem.of(model, series, method, key, frozen)
    is_traced = not is_concrete((problem, key, state))
    if sampler is None:
        sampler = MarginalMetropolis() if method.has_filter or is_traced else ImportanceSampler()
    if not isinstance(sampler, Sampler | ImportanceSampler):
        raise TypeError(
            "sampler must be sj.MarginalMetropolis(), sj.MarginalLangevin(), sj.ParticleGibbs() or "
            f"sj.ImportanceSampler(), not {sampler!r}."
        )
    num_draws, num_warmup = check_count("num_draws", num_draws), check_count("num_warmup", num_warmup, 0)
    num_chains = (
        check_count("num_chains", num_chains)
        if state is None or isinstance(sampler, ImportanceSampler)
        else _num_chains(state)
    )
    if mesh is not None and getattr(method, "mesh", None) is not None:
        raise ValueError("Both the chains and the filter have a mesh. Give it to one of them.")
    inference = Inference(
        **vars(problem), prior=log_prior, mesh=_sharding.as_mesh(mesh, "num_chains", num_chains)
    )
    if isinstance(sampler, ImportanceSampler):
        if is_traced:
            raise TypeError(
                "sj.ImportanceSampler adapts in Python. Under jit or vmap, use sj.MarginalMetropolis()."
            )
        drawn = _importance.sample(
            sampler, inference, key, state, (num_chains, num_draws, num_warmup), progress
        )
        if drawn is None:
            _explain_start(inference, key)
        posterior = _from_weighted(inference, drawn)
        _warn(posterior, drawn.num_invalid)
        problem.warn_of_other_modes(problem.space.coordinates(posterior.model(0, -1)))
        return posterior
    start = sampler.start(inference, problem.space.coordinates(model), num_chains)
    require_memory(
        num_chains * num_draws * _trees.num_bytes(start[0]),
        "Keeping the draws",
        "Draw fewer at a time, and continue with state=.",
    )
    fresh, record = _allocate(
        *start,
        np.array(num_warmup, np.int32),
        num_chains,
        num_draws,
        CoordinateNames(tuple(problem.space.names)),
    )
    if state is not None and not _trees.same_shapes(state, fresh):
        raise ValueError(
            "The state belongs to another run. Pass the `.state` of a posterior from the same sampler, "
            "free parameters and observations."
        )
    is_fresh = state is None
    num_before = num_warmup + sampler.num_extra_iterations(method) if state is None else 0
    state = fresh if state is None else _trees.cast_like(state, fresh)

    done, total = 0, num_before + num_draws
    length = 1 if is_concrete((inference, key, state)) else total
    while done < total:
        began = time.perf_counter()
        stop = min(done + length, total)
        rows = np.array([done, stop], np.int32) - num_before
        state, record = _advance_chains(sampler, inference, key, state, record, rows)
        if not is_concrete(state):
            done, length = stop, total
            continue
        if np.isneginf(state.points.log_density).all():
            _explain_start(inference, key)
        if callable(progress):
            progress(stop, total)
        done, length = (
            stop,
            int(np.clip(length * _CHUNK_SECONDS / (time.perf_counter() - began), 1, 10 * length)),
        )

    posterior = _collect(sampler, inference, state, record)
    if is_concrete(state):
        _warn(posterior, int(np.sum(np.asarray(record.invalid))))
        # A noisy filter shows in the variance of its likelihood. An exact one can mislead in silence.
        if problem.may_miss_modes:
            problem.warn_of_other_modes(state.points.position[0])
        elif is_fresh and posterior.converged and not method.is_random:
            warn_of(evaluate(problem, state.points.position[0], key).health, model, method)
    return posterior


def _num_chains(state: Any) -> int:
    if not isinstance(state, ChainState):
        raise TypeError(f"state must be the `.state` of a posterior, but it is {type(state).__name__}.")
    return len(state.points.position)


@filter_jit
def _allocate(
    point: PyTree, tuning: PyTree, num_warmup: Any, num_chains: int, num_draws: int, names: CoordinateNames
) -> tuple[ChainState, _Record]:
    points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (num_chains, *leaf.shape)), point)
    row = _Record(point.position, point.log_likelihood, point.path, jnp.zeros(()), jnp.array(False))
    state = ChainState(points, tuning, jnp.zeros((), jnp.int32), num_warmup, names)
    return state, _trees.zeros(row, (num_chains, num_draws))


@filter_jit
def _advance_chains(
    sampler: Sampler,
    inference: Inference,
    key: Array,
    state: ChainState,
    record: _Record,
    rows: Array | np.ndarray,
) -> tuple[ChainState, _Record]:
    """The iterations that fill rows[0] to rows[1] of the record. Those of negative rows are not kept."""

    def iterate(row: Array, carry: tuple[ChainState, _Record]) -> tuple[ChainState, _Record]:
        state, record = carry
        points, tuning, *outcome = sampler.step(inference, _random.fold_in(key, state.iteration), *state[:4])
        position = jnp.where(jnp.isfinite(points.log_density)[:, None], points.position, jnp.nan)
        # The warm-up writes to row 0, until the first draw replaces it.
        record = jax.tree.map(
            lambda kept, new: kept.at[:, jnp.maximum(row, 0)].set(new),
            record,
            _Record(position, points.log_likelihood, points.path, *outcome),
        )
        return state._replace(points=points, tuning=tuning, iteration=state.iteration + 1), record

    return lax.fori_loop(rows[0], rows[1], iterate, (state, record))


def _collect(sampler: Sampler, inference: Inference, state: ChainState, record: _Record) -> Posterior:
    parameters, variance = _summarise(sampler, inference.space, state.tuning, record.position)
    return Posterior(
        draws=inference.space.fill(inference.template, parameters),
        parameters=parameters,
        paths=record.path,
        log_likelihood=record.log_likelihood,
        acceptance=record.acceptance,
        log_likelihood_variance=variance,
        state=state,
        _space=inference.space,
        _num_particles=getattr(inference.method, "num_particles", None),
    )


@filter_jit
def _summarise(
    sampler: Sampler, space: ParameterSpace, tuning: PyTree, positions: Array
) -> tuple[dict[str, Array], Array | None]:
    return values_at(space, positions), sampler.log_likelihood_variance(tuning)


def _from_weighted(inference: Inference, drawn: _importance.Draws) -> Posterior:
    def array(value: Any) -> Array:
        return jax.device_put(np.asarray(value, jnp.result_type(float)))

    parameters = _values(inference.space, array(drawn.chosen.positions))
    return Posterior(
        draws=inference.space.fill(inference.template, parameters),
        parameters=parameters,
        paths=jax.device_put(drawn.chosen.paths),
        log_likelihood=array(drawn.chosen.log_likelihoods),
        acceptance=array(drawn.is_new),
        log_likelihood_variance=array(drawn.log_likelihood_variance),
        state=drawn.state,
        _space=inference.space,
        _num_particles=getattr(inference.method, "num_particles", None),
        log_evidence=array(drawn.log_evidence),
        log_evidence_error=array(drawn.log_evidence_error),
        pareto_k=array(drawn.pareto_k),
    )


_values = filter_jit(values_at)


def _explain_start(inference: Inference, key: Array) -> NoReturn:
    start = inference.space.coordinates(inference.template)
    log_prior = float(inference.log_prior(start))
    if not np.isfinite(log_prior):
        raise ValueError(
            f"log_prior is {log_prior} at the starting model. Start where the prior is positive."
        )
    inference.explain_nan(start, key)
    rows = np.flatnonzero(np.isneginf(inference.increments(start, key)))
    where = f" at step {rows[0]}" if len(rows) else ""
    raise ValueError(
        f"Under the starting model, every chain's filter found an observation impossible{where}. "
        "Start from parameters nearer the data, or use more particles."
    )


def _warn(posterior: Posterior, num_invalid: int) -> None:
    variance = posterior.log_likelihood_variance
    if variance is not None and float(variance) > VARIANCE_LIMIT:
        count = posterior.suggested_num_particles
        warn(
            f"The log-likelihood estimate has variance {float(variance):.3g}, so chains stick at lucky "
            f"estimates. Use {f'about {count:,}' if count else 'more'} particles, or a better proposal.",
            SamplerWarning,
        )
    if posterior.pareto_k is not None and not posterior.pareto_k <= PARETO_LIMIT:
        warn(
            f"The importance weights have a Pareto k of {posterior.pareto_k:.2f}, above {PARETO_LIMIT}, so "
            "the draws and the evidence cannot be trusted. Raise num_warmup, use more particles or a proper "
            "prior, or use sampler=sj.MarginalMetropolis().",
            SamplerWarning,
        )
    elif not posterior.converged:
        name, row = max(
            posterior.summary().items(), key=lambda item: np.nan_to_num(item[1]["r_hat"], nan=np.inf)
        )
        warn(
            f"The chains have not converged: R-hat of {name} is {row['r_hat']:.3f}, and should be under "
            f"{R_HAT_LIMIT}. Raise num_warmup and num_draws, and check that data or prior pin it down.",
            UnmixedChainsWarning,
        )
    if num_invalid:
        warn(
            f"The model gave NaN at {num_invalid:,} proposals that the prior allows, which were rejected. "
            "Narrow the parameters' constraints, or the prior, to where the model is valid.",
            SamplerWarning,
        )
