"""Whether a function reads its argument, and whether it is affine in it, proved from its trace."""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._jaxpr import bind, body_of, contains, interpret


def depends_on(function: Callable[[PyTree], PyTree], example: PyTree) -> bool:
    """Whether any output is computed from the argument. An array counts as read if any entry of it is."""
    jax.eval_shape(function, example)  # so that the function's own errors are not mistaken for an answer
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), _trees.zeros(example, (2,)))
    except ValueError:
        return True
    return False


class Degree(enum.IntEnum):
    """How a value depends on an argument. What cannot be proved simpler is `NONLINEAR`."""

    CONSTANT = 0
    AFFINE = 1
    NONLINEAR = 2


# An index or a condition that reads the argument is nonlinear itself, so these need no rule for it.
_LINEAR = frozenset(
    [
        "add",
        "add_any",
        "broadcast_in_dim",
        "concatenate",
        "copy",
        "copy_p",
        "cumsum",
        "dynamic_slice",
        "dynamic_update_slice",
        "gather",
        "name",
        "neg",
        "optimization_barrier",
        "pad",
        "reduce_sum",
        "reshape",
        "rev",
        "scatter-add",
        "scatter_add",
        "select_n",
        "sharding_constraint",
        "slice",
        "split",
        "squeeze",
        "stack",
        "stop_gradient",
        "sub",
        "tile",
        "transpose",
        "unstack",
    ]
)
_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})
_DIVISOR_AT = {"div": 1, "triangular_solve": 0}
# Through these, a derivative need not be that of the value.
_OWN_RULES = frozenset({"custom_jvp_call", "custom_vjp_call", "stop_gradient"})


def degrees(function: Callable[[PyTree], PyTree], example: PyTree) -> PyTree:
    """The `Degree` in the argument of each array that the function returns, for all values of the others."""
    graph, outputs = jax.make_jaxpr(function, return_shape=True)(example)
    given = [Degree.AFFINE if _trees.is_real(leaf) else Degree.NONLINEAR for leaf in jax.tree.leaves(example)]
    return jax.tree.unflatten(jax.tree.structure(outputs), _propagate(graph, given))


def with_own_matrix(function: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """The function. If it is affine, its Jacobian is its matrix, whatever derivatives its code declares.

    `degrees` proves a fact about the value, which would not hold of a matrix from a `custom_jvp` rule.
    """
    graph = jax.make_jaxpr(function)(example)
    if not contains(graph, _OWN_RULES) or _propagate(graph, [Degree.AFFINE]) != [Degree.AFFINE]:
        return function
    return lambda x: _evaluate(graph, [_Traced(x, True)])[0].array


def _propagate(graph: Any, given: list[Degree]) -> list[Degree]:
    return interpret(graph, given, lambda _: Degree.CONSTANT, _degrees_of)


def _degrees_of(equation: Any, operands: list[Degree]) -> list[Degree]:
    name, settings = equation.primitive.name, equation.params
    if not any(operands):
        return [Degree.CONSTANT] * len(equation.outvars)
    if (body := body_of(equation)) is not None:
        return _propagate(body, operands)
    if name == "cond" and not operands[0]:
        branches = (_propagate(branch, operands[1:]) for branch in settings["branches"])
        return [max(own) for own in zip(*branches, strict=True)]
    is_linear = (
        name in _LINEAR
        or (name in _BILINEAR and not all(operands))
        or (name in _DIVISOR_AT and not operands[_DIVISOR_AT[name]])
        or (name == "integer_pow" and settings["y"] == 1)
        or (name == "scatter" and settings["update_jaxpr"] is None)  # `set`, and not `apply`
        or (name == "convert_element_type" and settings["new_dtype"] in (np.float32, np.float64))
    )
    return [max(operands) if is_linear else Degree.NONLINEAR] * len(equation.outvars)


class _Traced(NamedTuple):
    array: Any
    reads_argument: bool


def _evaluate(graph: Any, given: list[_Traced]) -> list[_Traced]:
    return interpret(graph, given, lambda array: _Traced(array, False), _without_own_rules)


def _without_own_rules(equation: Any, operands: list[_Traced]) -> list[_Traced]:
    """What does not read the argument keeps its rules, which the gradient in the parameters may need."""
    name, arrays = equation.primitive.name, [operand.array for operand in operands]
    reads_argument = any(operand.reads_argument for operand in operands)
    if reads_argument and name == "stop_gradient":
        return operands
    if reads_argument and (body := body_of(equation)) is not None:
        return _evaluate(body, operands)
    if reads_argument and name == "cond":

        def branch(body: Any) -> list[Array]:
            return [result.array for result in _evaluate(body, operands[1:])]

        results = jax.lax.switch(arrays[0], [partial(branch, body) for body in equation.params["branches"]])
    else:
        results = bind(equation, arrays)
    return [_Traced(result, reads_argument) for result in results]
