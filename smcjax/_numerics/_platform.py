"""The choice between the form of a computation that suits a CPU and the one that suits an accelerator."""

import contextlib
import functools
import importlib.util
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
from jax import lax

Result = TypeVar("Result")

# It is part of the key of JAX's caches, so the two forms of a program are never mixed up.
_form = jax.make_user_context(None)


def by_platform(*arguments: Any, cpu: Callable[..., Result], accelerator: Callable[..., Result]) -> Result:
    """One of two functions with equal shapes of result, whichever suits `job_device()`.

    A plug-in with no device can still compile ahead of time. Then both are traced, and the compiler picks.
    """
    form = _form.value or _default_form()
    if form is not None:
        return (cpu if form == "cpu" else accelerator)(*arguments)

    def trace(form: str, function: Callable[..., Result], *arguments: Any) -> Result:
        with _form(form):
            return function(*arguments)

    return lax.platform_dependent(
        *arguments,
        cpu=functools.partial(trace, "cpu", cpu),
        default=functools.partial(trace, "accelerator", accelerator),
    )


def as_on_accelerator() -> contextlib.AbstractContextManager[Any]:
    """Within it `by_platform` takes the accelerator's form on any device, so that a CPU can test it."""
    return _form("accelerator")


def in_kernel() -> contextlib.AbstractContextManager[Any]:
    """Within it code is traced for one thread of a fused kernel, in the accelerator's forms."""
    return _form("kernel")


def is_in_kernel() -> bool:
    """Whether the code is traced for one thread, for which a branch or a short loop costs next to nothing."""
    return _form.value == "kernel"


def is_for_gpu() -> bool:
    """Whether XLA's GPU compiler will get the accelerator's form: not a TPU's, nor a CPU's in a test."""
    return (_form.value or _default_form()) == "accelerator" and _has_plugin()


def job_device() -> jax.Device:
    """Where code that is called now will run. Under a caller's own `jit`, JAX tells only its default."""
    device = jax.default_device.value
    return device if isinstance(device, jax.Device) else jax.local_devices(backend=device)[0]


@functools.cache
def has_only_a_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def spare_cpu() -> jax.Device | None:
    """The CPU, if JAX would take an accelerator and the user has named no device or mesh; else None."""
    is_chosen = jax.default_device.value is not None or not jax.sharding.get_abstract_mesh().empty
    if is_chosen or jax.default_backend() == "cpu":
        return None
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return None


def on_device_of(arrays: Iterable[Any]) -> contextlib.AbstractContextManager[Any]:
    """Within it `job_device` is where these concrete arrays were put, since JAX will run the job there."""
    for array in arrays:
        if getattr(array, "committed", False):
            devices = array.sharding.addressable_devices
            if devices and job_device() not in devices:
                return jax.default_device(min(devices, key=lambda device: device.id))
            break
    return contextlib.nullcontext()


def default_platform() -> str:
    """That of `job_device()`: "cpu", "gpu" or "tpu"."""
    return job_device().platform


def _default_form() -> str | None:
    if jax.default_backend() == "cpu":
        return None if _has_plugin() else "cpu"
    return "cpu" if job_device().platform == "cpu" else "accelerator"


@functools.cache
def _has_plugin() -> bool:
    return importlib.util.find_spec("jax_plugins") is not None
