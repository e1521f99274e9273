"""Whether a density jumps to zero at an edge that its parameters move, found from its trace."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._jaxpr import body_of, interpret

_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_SAME_VALUE = {"broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "copy", "stop_gradient"}
# People write a large negative number for the log of zero.
_LOG_OF_ZERO = -1e3


class _Fact(NamedTuple):
    """What is known of one variable."""

    reads_value: bool = False
    reads_parameters: bool = False
    is_side: bool = False  # it tells on which side of a moving edge the value lies
    jumps_to_zero: bool = False
    has_edge: bool = False  # it jumps to the log of zero
    constant: float | None = None


def has_moving_edge(log_prob: Callable[[PyTree], Array], layout: PyTree) -> bool:
    """Whether a comparison of the value with something traced chooses a density of zero."""
    closed = jax.make_jaxpr(lambda value: log_prob(value))(layout)
    given = [_Fact(reads_value=np.issubdtype(var.aval.dtype, np.floating)) for var in closed.jaxpr.invars]
    return any(fact.has_edge for fact in _follow(closed, given))


def _known(value: Any) -> _Fact:
    if isinstance(value, jax.core.Tracer):
        return _Fact(reads_parameters=True)
    is_number = np.size(value) == 1 and not jax.dtypes.issubdtype(
        jax.numpy.result_type(value), jax.dtypes.prng_key
    )
    return _Fact(constant=float(np.asarray(value).item()) if is_number else None)


def _follow(graph: Any, given: list[_Fact]) -> list[_Fact]:
    return interpret(graph, given, _known, _of_equation)


def _of_equation(equation: Any, inputs: list[_Fact]) -> list[_Fact]:
    if (body := body_of(equation)) is not None:
        return _follow(body, inputs)
    if equation.primitive.name == "cond":
        sides = [_follow(branch, inputs[1:]) for branch in equation.params["branches"]]
        return [_apply("select_n", [inputs[0], *choices]) for choices in zip(*sides, strict=True)]
    return [_apply(equation.primitive.name, inputs)] * len(equation.outvars)


def _apply(name: str, inputs: list[_Fact]) -> _Fact:
    if name in _SAME_VALUE:
        return inputs[0]
    if name == "neg" and inputs[0].constant is not None:
        return _Fact(constant=-inputs[0].constant)
    merged = _Fact(*(any(fact[field] for fact in inputs) for field in range(5)))  # type: ignore[arg-type]
    if name in _COMPARISONS:
        # `x != x` is a test for NaN, and an infinite limit is no edge.
        is_trivial = name == "ne" or any(fact.constant in (np.inf, -np.inf) for fact in inputs)
        return _Fact(*merged[:2], is_side=merged.reads_value and merged.reads_parameters and not is_trivial)
    if name == "select_n":
        constants = [fact.constant for fact in inputs[1:] if fact.constant is not None and inputs[0].is_side]
        return merged._replace(
            is_side=False,
            jumps_to_zero=merged.jumps_to_zero or 0 in constants,
            has_edge=merged.has_edge or any(constant <= _LOG_OF_ZERO for constant in constants),
        )
    if name == "log":
        return _Fact(*merged[:2], has_edge=merged.has_edge or merged.jumps_to_zero or merged.is_side)
    is_penalty = name == "mul" and any(abs(fact.constant or 0) >= -_LOG_OF_ZERO for fact in inputs)
    # A sum is not zero where one of its terms is.
    return merged._replace(
        is_side=merged.is_side and (name not in ("add", "sub") or any(fact.constant == 1 for fact in inputs)),
        jumps_to_zero=merged.jumps_to_zero and name not in ("add", "sub", "exp"),
        has_edge=merged.has_edge or (is_penalty and merged.is_side),
    )
