"""The verbs `filter` and `log_likelihood`."""

from typing import Any

import equinox as eqx
from jax import Array
from jaxtyping import PyTree

from smcjax import _layout, _loop, _random, _series, _trees
from smcjax._checks import is_concrete
from smcjax._compile import tuned_jit
from smcjax._memory import require_memory
from smcjax._target import BoundModel
from smcjax.filters._collapse import warn_if_collapsed
from smcjax.filters._failure import explain_nan, first_nan
from smcjax.filters._method import Method, advance, check_method, resume
from smcjax.filters._states import FilterState
from smcjax.model import Model

__all__ = ["FilterResult", "filter", "log_likelihood"]


class FilterResult(eqx.Module):
    """A filter's estimates. Arrays have a leading time axis over the observations of this call.

    `log_likelihood` and `failed_at` cover the whole run, with the calls that it was resumed from.
    """

    log_likelihood: Array | None
    log_likelihood_increments: Array | None
    mean: PyTree
    variance: PyTree
    ess: Array | None  # None for a method with no weights
    failed_at: Array  # the first step, from 0, whose observation was impossible; or -1
    diagnostics: dict[str, Array]
    state: Any
    history: Any  # the state at every step, if asked for

    def to_frame(self, **options: Any) -> Any:
        """A pandas DataFrame with a row for each step. The options are those of `smcjax.tables.to_frame`."""
        from smcjax.tables import to_frame

        return to_frame(self, **options)


def filter(
    model: Model,
    observations: Any,
    method: Method,
    *,
    key: Array | None = None,
    inputs: Any = None,
    state: FilterState | None = None,
    history: bool = False,
) -> FilterResult:
    """Estimate the state at each step from the observations up to that step.

    `observations` and `inputs` are pytrees with a leading time axis; NaN marks a missing entry. Passing
    a result's `state`, with the same key, continues that run. `history=True` keeps every step's state,
    with `result.history.quantiles(levels)`; for N particles it takes memory of order N T.

    An impossible observation gives a log-likelihood of -inf and sets `failed_at`; the filter goes on
    without it. NaN from the model raises an error that names the step. Under `jit` or `vmap` nothing
    can be raised, so the log-likelihood is NaN and `failed_at` is set.
    """
    observations, inputs, key = prepare(model, observations, method, inputs, key)
    state = method.init(model) if state is None else state
    result = run(model, method, state, observations, inputs, key, bool(history))
    if is_concrete(result.failed_at) and is_concrete(result.mean) and result.failed_at.item() >= 0:
        row = first_nan(result.log_likelihood_increments, result.mean)
        if row is not None:
            if row > 0:
                seen, given = _trees.slice_rows((observations, inputs), 0, row)
                state = run(model, method, state, seen, given, key, False).state
            explain_nan(model, state, _trees.take(observations, row), _trees.take(inputs, row))
    warn_if_collapsed(method, result)
    return result


def log_likelihood(
    model: Model, observations: Any, method: Method, *, key: Array | None = None, inputs: Any = None
) -> Array:
    """The log-likelihood, as a scalar whose `jax.grad` estimates the score.

    A particle filter's estimate of the likelihood is unbiased. Its logarithm and the score are consistent.
    """
    require_likelihood(method)
    total = filter(model, observations, method, key=key, inputs=inputs).log_likelihood
    assert total is not None
    return total


def require_likelihood(method: Method) -> None:
    """Raise if the method is one that gives no likelihood."""
    if isinstance(method, Method) and not method.has_likelihood:
        raise ValueError(
            f"This {type(method).__name__} gives no valid estimate of the likelihood. "
            "Use sj.ParticleFilter with a weighted proposal, or a Kalman filter."
        )


def prepare(
    model: Model, observations: Any, method: Method, inputs: Any, key: Any
) -> tuple[PyTree, PyTree, Array | None]:
    """Check the arguments that the verbs share; return the observations, the inputs and the key."""
    _layout.check_model(model)
    key = check_method(method, key)
    observations = _series.as_observations(observations)
    return observations, _series.as_inputs(inputs, _trees.length(observations)), key


@tuned_jit
def run(
    model: Model,
    method: Method,
    state: FilterState,
    observations: PyTree,
    inputs: PyTree,
    key: Array | None,
    history: bool,
    restarts: Array | None = None,
) -> FilterResult:
    """`filter` on prepared arguments, with no check of its outcome.

    Several series can be laid end to end: the (T,) booleans `restarts` mark the first row of each.
    """
    bound = BoundModel(model, _trees.take(inputs, 0))
    start = resume(method, bound, state)
    if history:
        require_memory(
            _trees.length(observations) * _trees.num_bytes(start) / method.num_devices,
            f"The history of {_trees.length(observations):,} steps",
            "Use fewer particles, or filter in pieces with state=. To smooth, pass lag=.",
        )

    def step(state: FilterState, row: tuple[PyTree, PyTree, Any, Any]) -> tuple[FilterState, Any]:
        y, u, restart, series = row
        series_key = key
        if restart is not None:
            state = _trees.select(restart, start, state)
            series_key = None if key is None else _random.fold_in(key, series)
        state, estimate = advance(method, bound, state, y, u, series_key)
        return state, (estimate, state if history else None)

    series = None if restarts is None else restarts.cumsum()
    state, (estimates, states) = _loop.scan(step, start, (observations, inputs, restarts, series))
    return FilterResult(
        log_likelihood=state.log_likelihood,
        log_likelihood_increments=estimates.log_likelihood_increment,
        mean=estimates.mean,
        variance=estimates.variance,
        ess=estimates.ess,
        failed_at=state.failed_at,
        diagnostics=estimates.diagnostics,
        state=state,
        history=states,
    )
