"""A kernel as a JAX operation. Under `vmap` the batch becomes the grid, and unused results are dropped."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from smcjax._fused._program import Unfusable
from smcjax._fused._scalars import c_type
from smcjax._fused._source import read_file
from smcjax._numerics import _trees

# A buffer's size for one member is an int32 in the kernel.
_MAX_BUFFER = 2**31 - 1
SCRATCH = "scratch"  # the name of a result that the kernel needs for itself


class Backend(Protocol):
    """Compiles a kernel's text and calls it."""

    @property
    def has_fallback(self) -> bool:
        """Whether the caller does without its kernels where `takes_kernels()` is false."""

    def call(
        self, text: str, num_blocks: int, num_threads: int, results: Sequence[Any], operands: Sequence[Any]
    ) -> Sequence[Array]: ...


@dataclasses.dataclass(frozen=True)
class Kernel:
    """The job of one member of a batch.

    Attributes:
        text: Defines `DEVICE void run(const Buffers& buffers, i32 block)`. `buffers` has a pointer for each
            operand and result, by name, and `keeps_NAME` says whether a result is to be written.
        num_threads: In a block, a multiple of 32.
        num_blocks: For one member. With 0, a member is one thread.
    """

    backend: Backend
    text: str = dataclasses.field(repr=False)
    num_threads: int
    num_blocks: int


@dataclasses.dataclass(frozen=True)
class _Call:
    kernel: Kernel
    operands: tuple[str, ...]
    results: tuple[tuple[str, jax.ShapeDtypeStruct], ...]  # of one member
    kept: tuple[str, ...]  # the results that are computed
    batch: tuple[int, ...]  # the leading axes of the results, and of those operands that are batched
    is_batched: tuple[bool, ...]

    @property
    def layouts(self) -> list[jax.ShapeDtypeStruct]:
        own = [dict(self.results)[name] for name in self.kept]
        return [jax.ShapeDtypeStruct(self.batch + one.shape, one.dtype) for one in own]


def launch(kernel: Kernel, operands: Mapping[str, Any], results: Mapping[str, Any]) -> dict[str, Array]:
    """Run a kernel on arrays, for results of the given shapes and types. It has no derivative."""
    layouts = {name: jax.ShapeDtypeStruct(one.shape, one.dtype) for name, one in results.items()}
    # An empty buffer has no address to pass.
    arrays = [jnp.asarray(one if np.size(one) else jnp.zeros(1, one.dtype)) for one in operands.values()]
    if max(map(_trees.size, [*arrays, *layouts.values()])) > _MAX_BUFFER:
        raise Unfusable(f"one of its arrays has over {_MAX_BUFFER:,} entries")
    kept = tuple(name for name, layout in layouts.items() if layout.size)
    call = _Call(kernel, tuple(operands), tuple(layouts.items()), kept, (), (False,) * len(arrays))
    found = dict(zip(kept, _launch.bind(*arrays, call=call), strict=True))
    return {
        name: found[name] if name in found else jnp.zeros(one.shape, one.dtype)
        for name, one in layouts.items()
    }


def _whole_text(call: _Call, operands: Sequence[Array]) -> str:
    """The kernel with its entry point. Sizes are passed in `layout`, so one text serves any batch."""
    kernel, results = call.kernel, dict(call.results)
    types = {name: f"const {c_type(one.dtype)}" for name, one in zip(call.operands, operands, strict=True)}
    types |= {name: c_type(one.dtype) for name, one in results.items()}
    passed = [*call.operands, *call.kept]
    parameters = [
        "const i32* __restrict__ layout",
        *(f"{types[name]}* __restrict__ {name}" for name in passed),
    ]
    if kernel.num_blocks:
        member, block = f"blockIdx.x / {kernel.num_blocks}", f"blockIdx.x % {kernel.num_blocks}"
    else:
        member, block = "i64(blockIdx.x) * THREADS + threadIdx.x", "0"
    return "\n".join(
        [
            read_file("arithmetic.cu"),
            f"constexpr i32 THREADS = {kernel.num_threads};",
            *(f"constexpr bool keeps_{name} = {str(name in call.kept).lower()};" for name in results),
            "struct Buffers {",
            *(f"  {kind}* {name};" for name, kind in types.items()),
            "};",
            kernel.text,
            f'extern "C" __global__ void __launch_bounds__(THREADS) kernel({", ".join(parameters)}) {{',
            f"  const i64 member = {member};",
            "  if (member >= layout[0]) return;",
            "  Buffers buffers = {};",
            *(f"  buffers.{name} = {name} + member * layout[{at}];" for at, name in enumerate(passed, 1)),
            f"  run(buffers, {block});",
            "}\n",
        ]
    )


def _lower(*operands: Array, call: _Call) -> Sequence[Array]:
    kernel, count = call.kernel, int(np.prod(call.batch))
    if not count:
        return [jnp.zeros(layout.shape, layout.dtype) for layout in call.layouts]
    strides = [one.size // count if own else 0 for one, own in zip(operands, call.is_batched, strict=True)]
    layout = np.array([count, *strides, *(one.size // count for one in call.layouts)], np.int32)
    num_blocks = count * kernel.num_blocks or -(-count // kernel.num_threads)
    text = _whole_text(call, operands)
    return kernel.backend.call(text, num_blocks, kernel.num_threads, call.layouts, [layout, *operands])


def _lower_if_needed(context: Any, *operands: Any, call: _Call) -> Any:
    def zeros(*_: Array, call: _Call) -> Sequence[Array]:
        return _trees.zeros(call.layouts)

    is_needed = not call.kernel.backend.has_fallback or _is_for_this_gpu(context)
    return mlir.lower_fun(_lower if is_needed else zeros)(context, *operands, call=call)


def _is_for_this_gpu(context: Any) -> bool:
    """An exported program must run anywhere, so it can hold no call that is internal to XLA."""
    module = context.module_context
    return tuple(module.platforms) == ("cuda",) and not module.lowering_parameters.for_export


def takes_kernels() -> Array:
    """Whether a program is lowered with those kernels that have a fallback. It is a constant from then on."""
    return _takes_kernels.bind()


def _batch(operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call) -> tuple[Any, Any]:
    size = next(one.shape[axis] for one, axis in zip(operands, axes, strict=True) if axis is not None)

    def over_whole_batch(operand: Array, axis: int | None, was_batched: bool) -> Array:
        if axis is None:
            return jnp.broadcast_to(operand, (size, *operand.shape)) if was_batched else operand
        operand = jnp.moveaxis(operand, axis, 0)
        if was_batched:
            return operand
        inner = tuple(range(1, 1 + len(call.batch)))
        return jnp.broadcast_to(jnp.expand_dims(operand, inner), (size, *call.batch, *operand.shape[1:]))

    is_batched = tuple(own or axis is not None for own, axis in zip(call.is_batched, axes, strict=True))
    results = _launch.bind(
        *map(over_whole_batch, operands, axes, call.is_batched),
        call=dataclasses.replace(call, batch=(size, *call.batch), is_batched=is_batched),
    )
    return results, [0] * len(results)


def _drop_unused(is_used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = next(other for other in others if isinstance(other, JaxprEqn))  # newer JAX passes more
    if not any(is_used):
        return [False] * len(equation.invars), None
    call = equation.params["call"]
    places = [at for at, name in enumerate(call.kept) if is_used[at] or name == SCRATCH]
    smaller = dataclasses.replace(call, kept=tuple(call.kept[at] for at in places))
    outvars = [equation.outvars[at] for at in places]
    return [True] * len(equation.invars), equation.replace(outvars=outvars, params={"call": smaller})


def _refuse_derivative(*_: Any, **__: Any) -> Any:
    raise Unfusable("the kernels give only first derivatives")


_launch = Primitive("fused_kernel")
_launch.multiple_results = True
_launch.def_abstract_eval(
    lambda *_, call: [jax.core.ShapedArray(one.shape, one.dtype) for one in call.layouts]
)
_launch.def_impl(jax.jit(_launch.bind, static_argnames="call"))
mlir.register_lowering(_launch, _lower_if_needed)
batching.primitive_batchers[_launch] = _batch
partial_eval.dce_rules[_launch] = _drop_unused
ad.primitive_jvps[_launch] = _refuse_derivative

_takes_kernels = Primitive("takes_kernels")
_takes_kernels.def_abstract_eval(lambda: jax.core.ShapedArray((), np.dtype(bool)))
_takes_kernels.def_impl(jax.jit(_takes_kernels.bind))
mlir.register_lowering(
    _takes_kernels, lambda context: [mlir.ir_constant(np.bool_(_is_for_this_gpu(context)))]
)
