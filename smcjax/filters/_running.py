"""Run a method through a series inside compiled code, by a fused kernel or by its own `run`."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._fused._program import Unfusable
from smcjax._numerics import _trees
from smcjax._numerics._contracts import check_arrays, check_kind, floats
from smcjax._numerics._spaces import naming_refusals
from smcjax.filters._capabilities import Capability, can
from smcjax.filters._fusing import fuse
from smcjax.filters._health import take_health
from smcjax.filters._method import Method, resume, series_key
from smcjax.filters._results import FilterResult
from smcjax.filters._states import FilterState
from smcjax.model import _layout
from smcjax.model._model import Model
from smcjax.model._series import Series
from smcjax.model._target import BoundModel


def run_hook(
    model: Model, method: Method, state: FilterState, series: Series, key: Array | None, history: bool = True
) -> FilterResult:
    """`method.run` or its fused kernel, inside compiled code. `history` says whether the caller needs one."""
    start = resume(method, model, state)

    def as_asked(result: FilterResult) -> FilterResult:
        return result if history else dataclasses.replace(result, history=None)

    def in_kernel() -> tuple[FilterResult, str]:
        if BoundModel(model, _trees.take(series.inputs, 0)).has_groups:
            raise Unfusable("the model has a rotation or a pose")
        if history and not method._has_fused_history:
            raise Unfusable("the particle kernels keep no history, which history=True and smoothing need")
        result, kernel = method._run_in_kernel(model, series, start, key)
        return as_asked(with_health(result, method, series, start)), kernel

    result, execution = fuse(
        method._fusing, in_kernel, lambda: as_asked(_run_by_xla(model, method, start, series, key))
    )
    has_kernel = type(method)._run_in_kernel is not Method._run_in_kernel
    return dataclasses.replace(result, _execution=execution) if has_kernel else result


def _run_by_xla(
    model: Model, method: Method, start: FilterState, series: Series, key: Array | None
) -> FilterResult:
    if series._lengths is not None and not can(method, Capability.JOINED_SERIES, "run"):
        parts = [
            _run_by_xla(model, method, start, one, series_key(key, at))
            for at, one in enumerate(series._parts())
        ]
        rows = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *map(rows_of, parts))
        return dataclasses.replace(parts[-1], **rows)
    with naming_refusals(f"This {type(method).__name__}"):
        result, source = method.run(model, series, start, key), f"{type(method).__name__}.run"
    check_kind(source, result, FilterResult, "an sj.FilterResult")
    if method.has_filter:
        check_moments(source, result, model, series)
    if method.has_likelihood:
        check_arrays(
            source, "log_likelihood_increments", result.log_likelihood_increments, floats(series.num_steps)
        )
    return with_health(result, method, series, start)


def check_moments(source: str, result: Any, model: Model, series: Series) -> None:
    """Raise unless a filter's or a smoother's result has a mean and a variance for each step."""
    layout = _layout.state_layout(model)
    # Only a variance of another shape calls for the trace that would show a rotation.
    is_alike = _trees.same_shapes(result.variance, result.mean)
    tangent = layout if is_alike else BoundModel(model, _trees.take(series.inputs, 0)).variance_layout
    means, variances = jax.tree.map(lambda leaf: floats(series.num_steps, *leaf.shape), (layout, tangent))
    check_arrays(source, "means", result.mean, means)
    check_arrays(source, "variances", result.variance, variances)


def with_health(result: FilterResult, method: Method, series: Series, start: FilterState) -> FilterResult:
    steps = start.step + np.concatenate([np.arange(count) for count in series._lengths or [series.num_steps]])
    count = len(getattr(start, "log_weights", ())) or getattr(method, "num_particles", 0)
    health, diagnostics = take_health(result.diagnostics, result.ess, series.observations, steps, count)
    return dataclasses.replace(result, health=health, diagnostics=diagnostics)


def rows_of(result: FilterResult) -> dict[str, Any]:
    """The fields that have a time axis."""
    names = ("log_likelihood_increments", "mean", "variance", "ess", "diagnostics", "history", "health")
    return {name: getattr(result, name) for name in names}
