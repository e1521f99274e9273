"""Compile a verb with settings that suit a long loop of short steps on CPU."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

from smcjax._checks import is_concrete

Function = TypeVar("Function", bound=Callable[..., Any])

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # A step's operations are too short to be worth running side by side.
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


def tuned_jit(function: Function) -> Function:
    """`equinox.filter_jit`, with compiler options where JAX takes them: outside any other transformation."""
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable[..., Any]:
        return eqx.filter_jit(function, compiler_options=_known_options())  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        is_outermost = is_concrete(arguments) and is_concrete(_probe()) and jax.default_backend() == "cpu"
        return (outermost() if is_outermost else nested)(*arguments)

    return cast(Function, call)


@jax.jit
def _probe() -> jax.Array:
    """A tracer inside a caller's `jit`, even one that passes only constants."""
    return jax.numpy.zeros(())


@functools.cache
def _known_options() -> dict[str, Any]:
    """The options, unless this version of the compiler has dropped one."""
    try:
        _probe.lower().compile(dict(_CPU_OPTIONS))
    except jax.errors.JaxRuntimeError:
        return {}
    return _CPU_OPTIONS
