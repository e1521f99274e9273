"""Whether a function reads its argument, and whether it is affine in it, proved from its trace."""

import enum
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Literal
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
        "scatter",
        "scatter-add",
        "scatter_add",
        "select_n",
        "sharding_constraint",
        "slice",
        "split",
        "squeeze",
        "stack",
        "sub",
        "tile",
        "transpose",
        "unstack",
    ]
)
_BILINEAR = frozenset({"mul", "dot_general", "conv_general_dilated"})
_CALLS = frozenset({"jit", "pjit", "closed_call", "checkpoint", "remat2", "custom_jvp_call"})
_DIVISOR_AT = {"div": 1, "triangular_solve": 0}


def degrees(function: Callable[[PyTree], PyTree], example: PyTree) -> PyTree:
    """The `Degree` in the argument of each array that the function returns, for all values of the others."""
    closed, outputs = jax.make_jaxpr(function, return_shape=True)(example)
    given = [Degree.AFFINE if _trees.is_real(leaf) else Degree.NONLINEAR for leaf in jax.tree.leaves(example)]
    return jax.tree.unflatten(jax.tree.structure(outputs), _propagate(closed, given))


def _propagate(graph: Any, given: list[Degree]) -> list[Degree]:
    graph = getattr(graph, "jaxpr", graph)
    known = dict(zip(graph.invars, given, strict=True))

    def read(variables: Any) -> list[Degree]:
        return [
            Degree.CONSTANT if isinstance(one, Literal) else known.get(one, Degree.CONSTANT)
            for one in variables
        ]

    for equation in graph.eqns:
        if any(operands := read(equation.invars)):
            known.update(zip(equation.outvars, _of_equation(equation, operands), strict=True))
    return read(graph.outvars)


def _of_equation(equation: Any, operands: list[Degree]) -> list[Degree]:
    name, settings = equation.primitive.name, equation.params
    if name in _CALLS:
        return _propagate(settings.get("jaxpr") or settings["call_jaxpr"], operands)
    if name == "cond" and not operands[0]:
        branches = (_propagate(branch, operands[1:]) for branch in settings["branches"])
        return [max(own) for own in zip(*branches, strict=True)]
    is_linear = (
        name in _LINEAR
        or (name in _BILINEAR and not all(operands))
        or (name in _DIVISOR_AT and not operands[_DIVISOR_AT[name]])
        or (name == "integer_pow" and settings["y"] == 1)
        or (name == "convert_element_type" and _trees.is_real(equation.outvars[0].aval))
    )
    return [max(operands) if is_linear else Degree.NONLINEAR] * len(equation.outvars)
