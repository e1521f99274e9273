"""A log-likelihood with its Monte Carlo error, from independent runs at one point."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics.cpu import tuned_jit
from smcjax.diagnostics._likelihood import combine_runs
from smcjax.filters._health import Health
from smcjax.learning._problem import Problem
from smcjax.learning.likelihood.search._reverse_scores import backward_score
from smcjax.learning.likelihood.search._scores import MAX_FORWARD, value_beside_scores

MAX_RUNS = 16


class Evaluation(NamedTuple):
    """The log of the runs' mean likelihood, its standard error, and the last run's health."""

    value: Array
    error: Array
    health: Health | None


def evaluate(problem: Problem, coordinates: Array, key: Array, num_runs: int = MAX_RUNS) -> Evaluation:
    """Any number of runs up to `MAX_RUNS` shares one compilation."""
    return _evaluate(problem, coordinates, key, np.int32(num_runs))


def evaluate_beside_scores(
    problem: Problem, coordinates: Array, key: Array, num_runs: int = MAX_RUNS
) -> Evaluation:
    """The same, for a caller with scores. An exact method's are compiled already, and give its value."""
    if problem.method.is_random or not is_concrete((problem, coordinates)):
        return evaluate(problem, coordinates, key, num_runs)
    if problem.space.size > MAX_FORWARD:
        value, _, health = backward_score(problem, coordinates, key)
    else:
        value, health = value_beside_scores(problem.objective(), coordinates, key, problem.num_rows)
    return Evaluation(value, np.zeros((), value.dtype), health)  # type: ignore[arg-type]


@tuned_jit
def _evaluate(problem: Problem, coordinates: Array, key: Array, num_runs: Any) -> Evaluation:
    def run(index: Array) -> tuple[Array, Health]:
        result = problem.filter(coordinates, _random.fold_in(key, index))
        return _trees.as_float(result.log_likelihood_increments).sum(), result.health

    if not problem.method.is_random:
        value, health = run(jnp.zeros((), int))
        return Evaluation(value, jnp.zeros(()), health)

    def add(index: Array, carry: tuple[Array, Health]) -> tuple[Array, Health]:
        value, health = run(index)
        return carry[0].at[index].set(value), health

    blank = _trees.zeros(jax.eval_shape(run, jnp.zeros((), int))[1])
    runs, health = lax.fori_loop(0, num_runs, add, (jnp.full(MAX_RUNS, -jnp.inf, float), blank))
    return Evaluation(*combine_runs(runs, num_runs), health)
