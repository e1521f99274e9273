"""The verb `smooth`."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._checks import check_count, is_concrete
from smcjax._numerics._contracts import check_arrays, check_kind
from smcjax._numerics._settings import verb
from smcjax._numerics._warnings import ModelWarning, warn
from smcjax._numerics.cpu import filter_jit
from smcjax.filters import _filter
from smcjax.filters._advice import require_determined, warn_if_rank_changes, warn_of
from smcjax.filters._capabilities import Capability, can
from smcjax.filters._method import Method, method_key, series_key
from smcjax.filters._placement import placed, with_placement
from smcjax.filters._results import Filtered, PanelResult, SmoothResult, with_method
from smcjax.filters._running import check_moments, run_hook
from smcjax.filters.choice._choose import choose
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._panel import Panel, end_to_end, join, read_data
from smcjax.model._series import Series

__all__ = ["smooth"]

# Keeps the backward pass independent of the filter, which has the same key.
_BACKWARD_STREAM = 2**32 - 2


@verb
def smooth(
    model: Model,
    observations: Any,
    method: Method | None = None,
    *,
    key: Array | None = None,
    inputs: Any = None,
    num_paths: int | None = None,
    lag: int | None = None,
) -> Any:
    """Estimate the state at each step from all the observations, or from those up to `lag` steps later.

    `sj.Kalman` and `sj.UnscentedKalman` give the Rauch-Tung-Striebel (RTS) smoother. A method with N
    particles gives forward filtering, backward sampling (FFBS), in time and memory of order N T, and reports
    the paths' moments. That needs a transition density: without one the paths are the ancestral lines, which
    merge in the far past, and a `lag` is the better choice.

    Args:
        model: The state-space model.
        observations: (T, ...) arrays with NaN where missing, or an `sj.Panel`.
        method: A method that has a smoother; by default that of `sj.choose_method`.
        key: A JAX key. A Kalman filter needs one only to draw paths. With no method, a fixed key serves
            particles and `num_paths`.
        inputs: (T, ...) arrays, as in `sj.filter`.
        num_paths: How many joint draws to make: by default 100 with a Kalman filter, and N with particles.
        lag: A number of steps, for a fixed-lag smoother. It draws no paths, and with particles takes
            memory of order N `lag`.

    Returns:
        A `SmoothResult`, or a `PanelResult` of them.
    """
    data, is_chosen = read_data(model, observations, inputs), method is None
    if method is None:
        accepts = None if lag is None else lambda method: offers(method, "lag")
        choice = choose(model, end_to_end(data), "smooth", accepts)
        method = choice.method
        key = jax.random.key(0) if key is None and num_paths is not None else choice.key(key)
    key = method_key(method, key) if key is None or not isinstance(method, Method) else _random.as_key(key)
    warn_if_rank_changes(model)
    options = {}
    if num_paths is not None:
        options["num_paths"] = check_count("num_paths", num_paths)
        if lag is not None or key is None:
            raise ValueError("Paths need a key, such as key=jax.random.key(0), and no lag.")
    if lag is not None:
        options["lag"] = check_count("lag", lag, minimum=0)
    for name in options:
        if not (offers(method, name) or type(method).smooth is Method.smooth):
            raise TypeError(f"{type(method).__name__}.smooth takes no {name}. Leave it out.")

    with placed(model, method, data, (observations, inputs)) as is_moved:
        smoothed = _smooth_data(model, data, method, key, options)
    smoothed = with_placement(smoothed, is_moved)
    return with_method(smoothed, method) if is_chosen else smoothed


def _smooth_data(
    model: Model, data: Series | Panel, method: Method, key: Array | None, options: dict[str, int]
) -> Any:
    """Smooth data that have been read, and raise or warn of what is wrong with the result."""
    has_lag = "lag" in options
    panel = data if isinstance(data, Panel) else None
    parts = list(data) if isinstance(data, Panel) else [data]
    keys = [key] if panel is None else [series_key(key, at) for at in range(len(panel))]
    if (
        panel is not None
        and not has_lag
        and can(method, Capability.JOINED_SERIES, "run", "smooth")
        and _filter.can_join(model, method, panel)
    ):
        results = _smooth_joined(model, method, panel, key, options)
    else:
        results = [_smooth(model, method, *own, options)[0] for own in zip(parts, keys, strict=True)]
    if is_concrete(results):
        for series, own_key, result in zip(parts, keys, results, strict=True):
            if result.failed_at.item() >= 0:
                # The filter explains a NaN.
                _filter.filter_data(model, series, method, own_key)
            require_determined(result.health, model)
            warn_of(result.health, model, method)
        if method.has_genealogy and not has_lag and not _has_transition_density(model, parts[0].inputs):
            warn(
                f"{type(model).__name__}.transition has no density, so the paths are ancestral lines, and "
                "few of them reach the early steps. Pass lag=, such as lag=20, for a fixed-lag smoother.",
                ModelWarning,
            )
    return results[0] if panel is None else PanelResult._like(panel, results)


def offers(method: Method, option: str) -> bool:
    """Whether the method's smoother takes this keyword."""
    parameters = inspect.signature(type(method).smooth).parameters
    return option in parameters or any(one.kind is one.VAR_KEYWORD for one in parameters.values())


def run_smoother(
    model: Model, method: Method, series: Series, filter_key: Array | None, key: Array | None, **options: int
) -> tuple[Filtered, SmoothResult]:
    """The hooks `run` and `smooth`, inside compiled code. The options that the smoother lacks are dropped."""
    start, filter_key = method.init(model), filter_key if method.is_random else None
    if not ("lag" in options and method.has_genealogy):
        _filter.require_history(method, start, series)
    result = run_hook(model, method, start, series, filter_key)
    filtered = Filtered(**vars(result), series=series, key=filter_key)
    smoothed = method.smooth(
        model, filtered, key, **{name: options[name] for name in options if offers(method, name)}
    )
    source, layout = f"{type(method).__name__}.smooth", _layout.state_layout(model)
    check_kind(source, smoothed, SmoothResult, "an sj.SmoothResult")
    check_moments(source, smoothed, model, series)
    if smoothed.paths is not None:
        check_arrays(
            source,
            "paths",
            smoothed.paths,
            layout,
            (series.num_steps, *jax.tree.leaves(smoothed.paths)[0].shape[1:2]),
        )
    return filtered, smoothed


@filter_jit
def _smooth(
    model: Model, method: Method, series: Series, key: Array | None, options: dict[str, int]
) -> tuple[SmoothResult, PyTree]:
    """The result, and for joined series the totals at every step."""
    if "lag" in options:
        options = {"lag": min(options["lag"], series.num_steps - 1)}
    backward_key = (
        _random.fold_in(key, jnp.uint32(_BACKWARD_STREAM)) if key is not None and method.is_random else key
    )
    filtered, result = run_smoother(model, method, series, key, backward_key, **options)
    if result.failed_at is None:
        result = dataclasses.replace(
            result, log_likelihood=filtered.log_likelihood, failed_at=filtered.failed_at
        )
    if result.health is None:
        result = dataclasses.replace(result, health=filtered.health)
    totals = (
        None if series._lengths is None else (filtered.history.log_likelihood, filtered.history.failed_at)
    )
    return dataclasses.replace(result, pairs=None, pair_weights=None, _execution=filtered.execution), totals


def _smooth_joined(
    model: Model, method: Method, panel: Panel, key: Array | None, options: dict[str, int]
) -> list[SmoothResult]:
    joined = join(panel)
    whole, totals = _smooth(model, method, joined, key, options)
    # All the other fields have a time axis.
    rows = joined._split(dataclasses.replace(whole, log_likelihood=None, failed_at=None))  # type: ignore[arg-type]
    return [
        _filter.on_device(dataclasses.replace(own, log_likelihood=total, failed_at=failed_at))
        for own, (total, failed_at) in zip(rows, _filter.last_rows(joined, totals), strict=True)
    ]


@filter_jit
def _has_transition_density(model: Model, inputs: PyTree) -> Array | bool:
    u = _trees.take(inputs, _trees.length(inputs) - 1) if jax.tree.leaves(inputs) else inputs
    x = _layout.call(model, "initial").sample(jax.random.key(0))
    return _layout.call(model, "transition", x, u).has_density
