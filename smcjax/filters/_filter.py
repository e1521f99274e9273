"""The verbs `filter` and `log_likelihood`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._memory import require_memory
from smcjax._numerics._settings import verb
from smcjax._numerics.cpu import tuned_jit
from smcjax.distributions._base import nan_unless
from smcjax.filters._advice import require_determined, warn_if_rank_changes, warn_of
from smcjax.filters._capabilities import Capability, can
from smcjax.filters._failure import explain_nan, first_nan
from smcjax.filters._fusing import may_fuse
from smcjax.filters._health import Health
from smcjax.filters._method import Method, method_key, series_key
from smcjax.filters._placement import placed, with_placement
from smcjax.filters._results import FilterResult, PanelResult, with_method
from smcjax.filters._running import rows_of, run_hook, with_health
from smcjax.filters._states import FilterState
from smcjax.filters.whole_path._laplace import refuse_to_filter
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._panel import Panel, end_to_end, join, read_data
from smcjax.model._series import Series

__all__ = ["filter", "log_likelihood"]

# A panel's last states come from one run's history up to this size. Past it, compiling costs less.
_JOINED_BYTES = 2**28


@verb
def filter(
    model: Model,
    observations: Any,
    method: Method | None = None,
    *,
    key: Array | None = None,
    inputs: Any = None,
    state: FilterState | None = None,
    history: bool = False,
) -> Any:
    """Estimate the state at each step from the observations up to that step.

    An impossible observation gives a log-likelihood of -inf and sets `failed_at`; the filter goes on
    without it. NaN from the model raises an error that names the step. Under `jit` or `vmap` nothing
    can be raised, so the log-likelihood is NaN and `failed_at` is set. A run that cannot be trusted warns,
    and under `jit` shows it in `result.health`.

    Args:
        model: The state-space model.
        observations: (T, ...) arrays, or a pytree of them, with NaN where missing; or an `sj.Panel`.
        method: Such as `sj.Kalman()` or `sj.ParticleFilter(1000)`; by default that of `sj.choose_method`.
        key: A JAX key, for a method that draws random numbers. With no method it defaults to a fixed one.
        inputs: (T, ...) arrays. Row t serves the transition into step t and the observation at t.
        state: A result's `state`. With the same key, this call continues that run. For a panel, a list of
            one state for each series.
        history: Keep every step's state, for `result.history.quantiles(levels)`. For N particles it takes
            memory of order N T.

    Returns:
        A `FilterResult`, or a `PanelResult` of them.
    """
    data, is_chosen = read_data(model, observations, inputs), method is None
    if method is None:
        from smcjax.filters.choice._choose import choose, continues  # its pilot needs this module

        choice = choose(model, end_to_end(data), "filter", None if state is None else continues(model, state))
        method, key = choice.method, choice.key(key)
    if isinstance(method, Method) and not method.has_filter:
        refuse_to_filter(method)
    with placed(model, method, data, (observations, inputs), state) as is_moved:
        result = filter_data(model, data, method, key, state, history, on_doubt=warn_of)
    result = with_placement(result, is_moved)
    return with_method(result, method) if is_chosen else result


def filter_data(
    model: Model,
    data: Series | Panel,
    method: Method,
    key: Any,
    state: Any = None,
    history: bool = False,
    *,
    on_doubt: Callable[[Health, Model, Method], None] = lambda *_: None,
) -> Any:
    """Filter data that have been read. It raises on NaN, and passes a doubtful health to `on_doubt`."""
    key = method_key(method, key)
    if method.is_random:
        warn_if_rank_changes(model)
    if isinstance(data, Panel):
        results = _filter_panel(model, method, data, key, state, bool(history))
        for result in results:
            on_doubt(result.health, model, method)
        return results
    result, is_sound = _run(model, method, state, data, key, bool(history))
    if is_concrete(is_sound) and not is_sound:
        _examine(model, method, method.init(model) if state is None else state, data, key, result)
        on_doubt(result.health, model, method)
    return result


@verb
def log_likelihood(
    model: Model,
    observations: Any,
    method: Method | None = None,
    *,
    key: Array | None = None,
    inputs: Any = None,
) -> Array:
    """The log marginal likelihood, as a scalar whose `jax.grad` estimates the score.

    A particle filter's estimate of the likelihood is unbiased. Its logarithm and the score are consistent.

    Args:
        model: The state-space model.
        observations: (T, ...) arrays with NaN where missing, or an `sj.Panel`, whose series are summed over.
        method: A method that has a likelihood; by default that of `sj.choose_method`.
        key: A JAX key, for a method that draws random numbers. With no method it defaults to a fixed one.
        inputs: (T, ...) arrays, as in `sj.filter`.
    """
    data = read_data(model, observations, inputs)
    if method is None:
        from smcjax.filters.choice._choose import choose  # its pilot needs this module

        choice = choose(model, end_to_end(data), "log_likelihood")
        method, key = choice.candidate.method, choice.key(key)
    require_likelihood(method)
    with placed(model, method, data, (observations, inputs)):
        return _log_likelihood(model, data, method, key)


def _log_likelihood(model: Model, data: Series | Panel, method: Method, key: Array | None) -> Array:
    if isinstance(method, Method) and not method.is_random:
        value, is_sound = _shortcut(model, method, end_to_end(data))
        # Whatever is in doubt, the filter finds out and explains.
        if value is not None and (not is_concrete(is_sound) or is_sound):
            return value

    def on_doubt(health: Health, model: Model, method: Method) -> None:
        require_determined(health, model)
        # A model that fits badly has a right likelihood all the same, unless its filter loses the state.
        warn_of(health, model, method, of_misfit=method.is_random)

    results = filter_data(model, data, method, key, on_doubt=on_doubt)
    total = results.log_likelihood
    for result in results if isinstance(results, PanelResult) else [results]:
        if result.health.undetermined is not None:
            total *= nan_unless(~result.health.is_undetermined, 1.0)
    return total


@tuned_jit
def _shortcut(model: Model, method: Method, series: Series) -> tuple[Array | None, Array | None]:
    """The log-likelihood and whether it is sound, if the method can find it without filtering."""
    result = _without_filtering(model, method, series)
    if result is None:
        return None, None
    is_doubtful = result.health.lost_digits | result.health.contradicts_initial_law
    return result.log_likelihood, (result.failed_at < 0) & ~is_doubtful


def run_for_likelihood(model: Model, method: Method, series: Series, key: Array | None) -> FilterResult:
    """Inside compiled code, a result of which only the likelihood's terms and the health are to be read."""
    result = _without_filtering(model, method, series)
    return run(model, method, method.init(model), series, key, False) if result is None else result


def _without_filtering(model: Model, method: Method, series: Series) -> FilterResult | None:
    if not method._skips_filtering(model, series):
        return None
    terms, signs = method._likelihood_terms(model, series)
    total = terms.sum()
    result = FilterResult(
        total, terms, None, None, None, jnp.where(jnp.isfinite(total), -1, 0), signs, None, None
    )
    return with_health(result, method, series, method.init(model))


def require_likelihood(method: Method) -> None:
    """Raise if the method is one that gives no likelihood."""
    if isinstance(method, Method) and not method.has_likelihood:
        raise ValueError(
            f"This {type(method).__name__} gives no valid estimate of the likelihood. "
            "Use sj.ParticleFilter with a weighted proposal, or a Kalman filter."
        )


def prepare(
    model: Model, observations: Any, method: Method, inputs: Any, key: Any
) -> tuple[Series, Array | None]:
    """Check the arguments of a verb that takes one series; return that and the key."""
    return read_one_series(model, observations, inputs), method_key(method, key)


def read_one_series(model: Model, observations: Any, inputs: Any) -> Series:
    _layout.check_model(model)
    if isinstance(observations, Panel):
        raise TypeError("This takes one series, not a panel. Call it on each: for series in panel.")
    return Series._read(model, observations, inputs)


def run(
    model: Model, method: Method, state: FilterState | None, series: Series, key: Array | None, history: bool
) -> FilterResult:
    """`filter` on prepared arguments, with no check of its outcome. Joined series share the first state."""
    return _run(model, method, state, series, key, history)[0]


@tuned_jit
def _run(
    model: Model, method: Method, state: FilterState | None, series: Series, key: Array | None, history: bool
) -> tuple[FilterResult, Array]:
    """With one flag, so that a sound run costs its caller no more work."""
    state = method.init(model) if state is None else state
    if history:
        require_history(method, state, series)
    result = run_hook(model, method, state, series, key, history)
    if history and result.history is None:
        raise TypeError(f"{type(method).__name__}.run gives no history. Leave history out, or return one.")
    if not method.has_filter:
        result = dataclasses.replace(result, state=None)
    return result, result.health.ok & (result.failed_at < 0)


def require_history(method: Method, state: FilterState, series: Series) -> None:
    """Raise if a state for each step cannot fit in memory."""
    require_memory(
        series.num_steps * _trees.num_bytes(state) / method.num_devices,
        f"The history of {series.num_steps:,} steps",
        "Use fewer particles, or filter in pieces with state=. To smooth, pass lag=.",
    )


def can_join(model: Model, method: Method, panel: Panel) -> bool:
    """Whether one run with a history should serve all of a panel's series."""
    return sum(series.num_steps for series in panel) * _trees.num_bytes(method.init(model)) <= _JOINED_BYTES


def last_rows(series: Series, rows: Any) -> list[Any]:
    """The row at the end of each of the joined series."""
    return [jax.tree.map(lambda leaf: leaf[-1], own) for own in series._split(rows)]


def on_device(tree: Any) -> Any:
    """Results that were cut on the host, as JAX arrays again."""
    return jax.tree.map(
        lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, tree
    )


def _filter_panel(
    model: Model, method: Method, panel: Panel, key: Array | None, states: Any, history: bool
) -> PanelResult:
    if states is not None and (not isinstance(states, list | tuple) or len(states) != len(panel)):
        raise ValueError(
            f"There are {len(panel)} series, so state must be a list of as many states: "
            "[result.state for result in results]."
        )
    keys, starts = (
        [series_key(key, at) for at in range(len(panel))],
        states or [method.init(model)] * len(panel),
    )
    # A joined run finds each series' last state in its history.
    has_history = method._has_fused_history or not may_fuse(method._fusing)
    takes_joined = can(method, Capability.JOINED_SERIES, "run") and has_history
    if states is None and takes_joined and can_join(model, method, panel):
        joined = join(panel)
        whole = run(model, method, starts[0], joined, key, True)
        pieces = joined._split(rows_of(whole) | ({} if history else {"history": None}))
        results = [
            on_device(
                dataclasses.replace(
                    whole, log_likelihood=last.log_likelihood, failed_at=last.failed_at, state=last, **rows
                )
            )
            for last, rows in zip(last_rows(joined, whole.history), pieces, strict=True)
        ]
    else:
        results = [run(model, method, *own, history) for own in zip(starts, panel, keys, strict=True)]
    for name, start, own_key, result in zip(panel.names, starts, keys, results, strict=True):
        try:
            _examine(model, method, start, panel[name], own_key, result)
        except ValueError as error:
            raise ValueError(f"In series {name!r}: {error}") from None
    return PanelResult._like(panel, results)


def _examine(
    model: Model,
    method: Method,
    start: FilterState,
    series: Series,
    key: Array | None,
    result: FilterResult,
) -> None:
    """Raise if a concrete run gave NaN."""
    if is_concrete((result.failed_at, result.mean, result.log_likelihood)) and result.failed_at.item() >= 0:
        if not method.has_filter and np.isnan(np.asarray(result.log_likelihood)):
            require_determined(result.health, model)
            raise ValueError(
                f"sj.{type(method).__name__} found no mode of the path of {type(model).__name__}, or the "
                "model gave NaN. Check the inputs, and try best_mode=True or other parameters. If the "
                "observations have no noise use sj.Kalman(); if the densities are not smooth, or to find the "
                "step of a NaN, use sj.ParticleFilter. With sj.Diffuse, the data must determine the flat "
                "part."
            )
        row = first_nan(result.log_likelihood_increments, result.mean)
        if row is not None:
            before = (
                start
                if row == 0
                else run(model, method, start, _trees.slice_rows(series, 0, row), key, False).state
            )
            explain_nan(model, before, *_trees.take((series.observations, series.inputs), row))
