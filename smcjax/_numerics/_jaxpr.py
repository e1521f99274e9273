"""The one walk through a traced function. What is proved of a model, or printed from it, is built on it."""

from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar

import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

Value = TypeVar("Value")

# Each of these only calls a body, which stands under the given setting.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "core_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "in_both_modes": "jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


def interpret(
    graph: Any,
    arguments: Sequence[Value],
    constant: Callable[[Any], Value],
    apply: Callable[[Any, list[Value]], Sequence[Value]],
) -> list[Value]:
    """Run a jaxpr on values of any kind, such as facts about arrays, and return those of its results.

    Args:
        graph: A jaxpr, closed or not.
        arguments: A value for each of its arguments.
        constant: Gives the value of a literal, or of an array that the function closes over.
        apply: Gives the values of an equation's results, from the equation and those of its operands. To
            look inside a call, it interprets the equation's `body_of`.
    """
    jaxpr, constants = getattr(graph, "jaxpr", graph), getattr(graph, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*map(constant, constants), *arguments], strict=True))

    def read(variable: Any) -> Value:
        layout = variable.aval
        if isinstance(variable, Literal):
            return constant(np.asarray(variable.val, layout.dtype))
        return known[variable]

    for equation in jaxpr.eqns:
        results = apply(equation, [read(variable) for variable in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def body_of(equation: Any) -> Any:
    """The jaxpr that computes a call's results from its operands; None for any other equation."""
    setting = _CALLS.get(equation.primitive.name)
    return None if setting is None else equation.params[setting]


def bind(equation: Any, arrays: Sequence[Any]) -> Sequence[Any]:
    """An equation's results for these arrays."""
    primitive = equation.primitive
    results = primitive.bind(*arrays, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def contains(graph: Any, primitives: Collection[str], *, outside: Collection[str] = ()) -> bool:
    """Whether one of the primitives occurs at any depth, other than within those of `outside`."""

    def is_found(equation: Any) -> bool:
        name = equation.primitive.name
        inner = () if name in outside else jaxprs_in_params(equation.params)
        return name in primitives or any(contains(body, primitives, outside=outside) for body in inner)

    return any(map(is_found, getattr(graph, "jaxpr", graph).eqns))
