"""Whether a function reads its argument, found by tracing it."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree

from smcjax._numerics import _trees


def depends_on(function: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether any output is computed from the argument. An array counts as read if any entry of it is."""
    jax.eval_shape(function, example)  # so that the function's own errors are not mistaken for an answer
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), _trees.zeros(example, (2,)))
    except ValueError:
        return True
    return False
