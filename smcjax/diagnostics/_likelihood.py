"""The Monte Carlo error of a log-likelihood, from independent runs."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.nn import logsumexp

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._settings import verb
from smcjax._numerics.cpu import filter_jit
from smcjax.filters._filter import filter_data, prepare, require_likelihood, run
from smcjax.filters._method import Method
from smcjax.model._model import Model
from smcjax.model._series import Series


class LikelihoodError(NamedTuple):
    """What independent runs of a filter say about its log-likelihood.

    Attributes:
        standard_deviation: That of one run's log-likelihood; infinite if any run failed.
        log_likelihood: The log of the runs' mean likelihood, which is less biased than their mean log.
        standard_error: That of `log_likelihood`, by the jackknife.
        runs: (num_runs,) log-likelihoods.
    """

    standard_deviation: Array
    log_likelihood: Array
    standard_error: Array
    runs: Array


@verb
def log_likelihood_error(
    model: Model,
    observations: Any,
    method: Method,
    *,
    key: Array | None = None,
    inputs: Any = None,
    num_runs: int = 20,
) -> LikelihoodError:
    """The Monte Carlo error of the log marginal likelihood, from independent runs of the filter.

    With a standard deviation above about 2, a few rare runs carry the likelihood, and `standard_error` is too
    small. A method that draws no random numbers has no Monte Carlo error, which does not mean that it is
    exact.

    Args:
        model: The state-space model.
        observations: One series of (T, ...) arrays, with NaN where missing.
        method: A method that has a likelihood.
        key: A JAX key, for a method that draws random numbers.
        inputs: (T, ...) arrays, as in `sj.filter`.
        num_runs: How many runs to make, one after another; at least 2. The standard deviation is itself known
            to about 1 / sqrt(2 `num_runs`) of its size.

    Returns:
        A named tuple of one run's `standard_deviation`, the pooled `log_likelihood`, its `standard_error`,
        and the (num_runs,) `runs`.
    """
    require_likelihood(method)
    series, key = prepare(model, observations, method, inputs, key)
    error = _replicate(model, method, series, key, check_count("num_runs", num_runs, minimum=2))
    if is_concrete(error) and jnp.isnan(error.runs).any():
        run_key = None if key is None else _random.fold_in(key, jnp.argmax(jnp.isnan(error.runs)))
        filter_data(model, series, method, run_key)  # raises, and names the cause
    return error


@filter_jit
def _replicate(
    model: Model, method: Method, series: Series, key: Array | None, num_runs: int
) -> LikelihoodError:
    def one(key: Array | None) -> Array:
        total = run(model, method, method.init(model), series, key, False).log_likelihood
        return _trees.as_float(total)

    if key is None:
        total = one(None)
        return LikelihoodError(jnp.zeros(()), total, jnp.zeros(()), jnp.full(num_runs, total))
    runs = lax.map(lambda index: one(_random.fold_in(key, index)), jnp.arange(num_runs))
    total, error = combine_runs(runs, num_runs)
    return LikelihoodError(jnp.sqrt(variance_of_runs(runs)), total, error, runs)


def combine_runs(runs: Array, count: Array | int) -> tuple[Array, Array]:
    """The log of the mean likelihood of the first `count` runs, and its jackknife standard error."""
    is_used = jnp.arange(len(runs)) < count
    runs = jnp.where(is_used, runs, -jnp.inf)
    leaving_one_out = logsumexp(jnp.where(jnp.eye(len(runs), dtype=bool), -jnp.inf, runs[None]), axis=1)
    variance = jnp.where(jnp.isneginf(leaving_one_out).any(), jnp.inf, leaving_one_out.var(where=is_used))
    return logsumexp(runs) - jnp.log(_trees.as_float(count)), jnp.sqrt(variance * (count - 1))


def variance_of_runs(log_likelihoods: Array) -> Array:
    """The variance along the leading axis; infinite where a run found the data impossible."""
    return jnp.where(jnp.isneginf(log_likelihoods).any(axis=0), jnp.inf, log_likelihoods.var(axis=0, ddof=1))
