"""Control over what XLA's CPU compiler fuses into one loop."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from smcjax._numerics import _trees
from smcjax._numerics._platform import by_platform
from smcjax._numerics.cpu._compile import is_compiling

Result = TypeVar("Result")


def materialise(compute: Callable[[], Result], *, everywhere: bool = False) -> Result:
    """`compute()`, stored before it is used.

    On CPU, a long loop that takes in a gather, or is run again for each consumer, can be ten times slower.
    The compiler fuses across an optimisation barrier, but not across a branch that it cannot decide.
    An accelerator stores the value only with `everywhere`, since that costs it an operation.
    """
    if not is_compiling():
        return compute()
    compute = jax.jit(compute)

    def behind_a_branch() -> Result:
        layout = jax.eval_shape(compute)
        return lax.cond(lax.optimization_barrier(jnp.array(True)), compute, lambda: _trees.zeros(layout))

    def behind_a_barrier() -> Result:
        return lax.optimization_barrier(compute())

    return by_platform(cpu=behind_a_branch, accelerator=behind_a_barrier if everywhere else compute)
