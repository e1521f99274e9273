"""Whether a function is continuous in its argument, proved from its trace."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._jaxpr import body_of, interpret

_CONSTANT, _CONTINUOUS, _JUMPS = range(3)
_STEPS = frozenset({"floor", "ceil", "round", "sign", "rem"})
# These guard single points and NaN, which have no probability.
_GUARDS = frozenset({"eq", "ne", "is_finite"})


def may_jump(function: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether an output is computed from a comparison or a rounding of the argument's real numbers."""
    given = [_CONTINUOUS if _trees.is_real(leaf) else _CONSTANT for leaf in jax.tree.leaves(example)]
    # A wrapper, since JAX would look the function itself up among its earlier traces.
    return _JUMPS in _propagate(jax.make_jaxpr(lambda x: function(x))(example), given)


def _propagate(graph: Any, given: list[int]) -> list[int]:
    return interpret(graph, given, lambda _: _CONSTANT, _of_equation)


def _of_equation(equation: Any, operands: list[int]) -> list[int]:
    if not any(operands):
        return [_CONSTANT] * len(equation.outvars)
    if (body := body_of(equation)) is not None:
        return _propagate(body, operands)
    name, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
    are_real = [_trees.is_real(one.aval) for one in equation.outvars]
    if _JUMPS in operands or name in _STEPS:
        return [_JUMPS] * len(are_real)
    if name in _GUARDS:
        return [_CONSTANT]
    if not inner:
        return [_CONTINUOUS if is_real else _JUMPS for is_real in are_real]
    # In a loop or a branch, any real number may come to depend on the argument.
    for graph in inner:
        given = [_CONTINUOUS if _trees.is_real(one.aval) else _CONSTANT for one in graph.invars]
        if _JUMPS in _propagate(graph, given):
            return [_JUMPS] * len(are_real)
    return [_CONTINUOUS if is_real else _CONSTANT for is_real in are_real]
