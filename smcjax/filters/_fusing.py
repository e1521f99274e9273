"""The choice between a fused kernel and XLA's own path, and the record of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import lax

from smcjax._fused._backends import current_backend, on_backend
from smcjax._fused._cuda import Cuda
from smcjax._fused._derivatives import Captured, or_reference
from smcjax._fused._launch import takes_kernels
from smcjax._fused._program import Unfusable
from smcjax._numerics._inheritance import inherits
from smcjax._numerics._platform import default_platform

SERIES = "series"

_KERNELS = {
    "block": "one fused kernel for the whole run",
    "step": "a fused kernel for each step",
    SERIES: "one fused kernel, with a thread for each series",
}


@dataclasses.dataclass(frozen=True, eq=False)
class Execution:
    """Which path a run took, and why. It prints as a sentence.

    Attributes:
        kernel: The kind of fused kernel: "block", "step" or "series". None for XLA's path.
        reason: Why, as a clause.
        is_moved_to_cpu: Whether the job ran on the CPU although JAX's default is an accelerator.
    """

    kernel: str | None = None
    reason: str = "the method has no fused kernel"
    is_moved_to_cpu: bool = False

    def __str__(self) -> str:
        if self.is_moved_to_cpu:
            return f"It ran on the CPU, since {self.reason}."
        return f"It took {_KERNELS[self.kernel] if self.kernel else 'the path of XLA'}, since {self.reason}."

    # It stands in a result's pytree structure, which must be the same whatever the path.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Execution)

    def __hash__(self) -> int:
        return hash(Execution)


def check_fused(fused: Any) -> bool | None:
    if fused is not None and not isinstance(fused, bool):
        raise TypeError(f"fused must be True, False or None, but it is {fused!r}.")
    return fused


def require_inherited(method: object, base: type, *hooks: str) -> None:
    """Raise if a subclass changes one of these hooks, for which a kernel would stand in."""
    for hook in hooks:
        if not inherits(method, base, hook):
            raise Unfusable(f"{type(method).__name__} overrides `{hook}`")


def may_fuse(fused: bool | None) -> bool:
    """Whether a kernel is to be tried at all. If not, nothing of one is traced."""
    return fused or (fused is None and default_platform() == "gpu")


def fuse(
    fused: bool | None, in_kernel: Callable[[], tuple[Any, str]], by_xla: Callable[[], Any]
) -> tuple[Any, Execution]:
    """The arrays from one of two equivalent functions, by a method's `fused` setting.

    `in_kernel` also gives its kind of kernel, and raises `Unfusable` if it cannot run.
    """
    if fused:
        result, kernel = in_kernel()
        return result, Execution(kernel, "fused=True")
    if not may_fuse(fused):
        reason = "fused=False" if fused is False else "fused kernels need an NVIDIA GPU"
        return by_xla(), Execution(None, reason)
    captured, kernels = Captured(), []

    def arrays_from_kernel() -> Any:
        result, kernel = in_kernel()
        kernels.append(kernel)
        return result

    try:
        backend = current_backend()
        if isinstance(backend, Cuda):
            backend = dataclasses.replace(backend, has_fallback=True)
        with on_backend(backend):
            fast = captured.lift(arrays_from_kernel)
    except Unfusable as obstacle:
        return by_xla(), Execution(None, obstacle.cause)
    reference = captured.lift(by_xla)

    def on_gpu() -> Any:
        return or_reference(fast, reference, captured.arrays)

    # The program may yet be exported, or follow arrays that are committed to the CPU.
    if backend.has_fallback:
        result = lax.cond(takes_kernels(), on_gpu, lambda: reference(captured.arrays))
    else:
        result = on_gpu()
    return result, Execution(kernels[0], "the model and the device suit it")
