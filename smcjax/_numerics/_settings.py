"""Run the library's code under the JAX settings that it is written for, whatever the caller's are."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import equinox as eqx
import jax

Function = TypeVar("Function", bound=Callable[..., Any])


def full_precision() -> AbstractContextManager[None]:
    """Within it, a matrix product that names no precision is exact to its type.

    An accelerator would round the operands to three or four digits. A default that the caller chose is kept.
    """
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def verb(function: Function) -> Function:
    """For the length of a call: standard type promotion, full precision, and sharding left to the compiler.

    Under `jax.set_mesh` with explicit axes, the results are replicated over the mesh.
    """

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        with jax.numpy_dtype_promotion("standard"), full_precision():
            if not jax.sharding.get_abstract_mesh().explicit_axes:
                return function(*arguments, **options)
            return _with_automatic_axes(function, (arguments, options))

    return cast(Function, call)


def _with_automatic_axes(function: Callable[..., Any], given: Any) -> Any:
    def is_array(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array)

    (arrays, others), kept = eqx.partition(given, is_array), []

    def on_arrays(arrays: Any) -> Any:
        arguments, options = eqx.combine(arrays, others)
        found, rest = eqx.partition(function(*arguments, **options), is_array)
        kept.append(rest)
        return found

    return eqx.combine(jax.sharding.auto_axes(on_arrays, out_sharding=jax.P())(arrays), kept[0])
