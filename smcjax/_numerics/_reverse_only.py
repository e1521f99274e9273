"""Derivatives in either mode, and of any order, through code that has only a reverse-mode rule.

JAX cannot take a `jax.custom_vjp` forwards, and often cannot take its rule backwards again: diffrax's default
adjoint, for one, is a `while_loop`. Yet an extended Kalman filter needs a Jacobian, and then its gradient.

Such code becomes one operation that knows its value f(x), its pullback J' c, and its pushforward J t, which
takes a pullback for each entry of the result. Each derivative of an operation is another operation. Second
derivatives are symmetric, so their pullbacks are forward-mode derivatives of the first pullback, and a loop
allows those. A plain gradient still costs one pullback.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._jaxpr import bind, contains, interpret
from smcjax._numerics._settings import full_precision

Arrays = list[Any]
Some = dict[int, Any]  # arrays for some of the operands or results, by position

_REVERSE_RULE = "custom_vjp_call"


def is_reverse_only(graph: Any) -> bool:
    """Whether a derivative of the jaxpr would meet a `jax.custom_vjp`."""
    return contains(graph, {_REVERSE_RULE}, outside={"custom_jvp_call", _derivable.name})


def in_both_modes(function: Callable[[], PyTree]) -> PyTree:
    """The function's result, which can be differentiated in any way in the arrays that it closes over.

    Its leaves are arrays, constants or functions. A function may close over what was computed on the way,
    so each call of it runs the whole again.
    """
    leaves: list[Any] = []
    structure: Any = None

    def traced_leaves() -> Some:
        nonlocal leaves, structure
        leaves, structure = jax.tree.flatten(function())
        return {at: leaf for at, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}

    def call_leaf(at: int, *arguments: Any) -> PyTree:
        return in_both_modes(lambda: jax.tree.leaves(function())[at](*arguments))

    graph, shapes = jax.make_jaxpr(traced_leaves, return_shape=True)()
    found = dict(zip(sorted(shapes), _evaluate(graph, [], _whole), strict=True))
    found |= {at: functools.partial(call_leaf, at) for at, leaf in enumerate(leaves) if callable(leaf)}
    return structure.unflatten(found.get(at, leaf) for at, leaf in enumerate(leaves))


@dataclasses.dataclass(frozen=True, eq=False)
class _Operation:
    """A function of a list of arrays. Only real operands and results have tangents and cotangents."""

    value: Callable[[Arrays], Arrays]
    # (operands, cotangents of the results, the positions wanted) -> the cotangents of those operands
    pull: Callable[[Arrays, Some, Sequence[int]], Some]
    # (operands, tangents of some) -> the tangents of the results
    push: Callable[[Arrays, Some], Some]

    def __call__(self, operands: Arrays) -> Arrays:
        graph = jax.make_jaxpr(lambda operands: self.value(operands))(operands)
        return _derivable.bind(*operands, operation=self, jaxpr=graph)


def _reals(arrays: Sequence[Any]) -> Some:
    return {at: one for at, one in enumerate(arrays) if jnp.issubdtype(one.dtype, jnp.floating)}


def _with(operands: Arrays, some: Some) -> Arrays:
    return [some.get(at, operand) for at, operand in enumerate(operands)]


def _jvp(function: Callable[[Arrays], Some], operands: Arrays, tangents: Some) -> Some:
    moving = {at: operands[at] for at in tangents}
    return jax.jvp(lambda some: function(_with(operands, some)), (moving,), (tangents,))[1]


def _evaluate(graph: Any, operands: Arrays, replace: Callable[[Any, Arrays], Arrays]) -> Arrays:
    """Run a jaxpr, with `replace` in place of each equation that is or holds a reverse-mode rule."""

    def apply(equation: Any, arrays: Arrays) -> Sequence[Any]:
        name = equation.primitive.name
        bodies = () if name in ("custom_jvp_call", _derivable.name) else jaxprs_in_params(equation.params)
        is_found = name == _REVERSE_RULE or any(map(is_reverse_only, bodies))
        return replace(equation, arrays) if is_found else bind(equation, arrays)

    return interpret(graph, operands, lambda constant: constant, apply)


def _whole(equation: Any, operands: Arrays) -> Arrays:
    """The equation as one operation. A whole solver has far fewer results than the loop inside it."""

    def value(operands: Arrays) -> Arrays:
        return list(bind(equation, operands))

    def pull(operands: Arrays, cotangents: Some, wanted: Sequence[int]) -> Some:
        def by_rule(operands: Arrays, cotangents: Some) -> Some:
            with full_precision():
                moving = {at: operands[at] for at in wanted}
                return jax.vjp(lambda some: _reals(value(_with(operands, some))), moving)[1](cotangents)[0]

        # A rule usually calls its own function, or another such, which the next derivative will meet.
        graph = jax.make_jaxpr(by_rule)(operands, cotangents)
        found = _evaluate(graph, jax.tree.leaves((operands, cotangents)), _innermost)
        return dict(zip(sorted(wanted), found, strict=True))

    def push(operands: Arrays, tangents: Some) -> Some:
        results = _reals([variable.aval for variable in equation.outvars])

        def entry(unit: Array) -> Array:
            cotangents = _trees.cast_like(_trees.unflatten(unit, results), results)
            row = pull(operands, cotangents, list(tangents))
            return sum((jnp.sum(row[at] * tangents[at]) for at in tangents), jnp.zeros(()))

        changes = jax.vmap(entry)(jnp.eye(_trees.size(results)))
        return _trees.cast_like(_trees.unflatten(changes, results), results)

    return _Operation(value, pull, push)(operands)


def _innermost(equation: Any, operands: Arrays) -> Arrays:
    """The equation with an operation for each rule inside it, since a `while_loop` has no pullback."""
    if equation.primitive.name == _REVERSE_RULE:
        return _whole(equation, operands)

    def rewritten(setting: Any) -> Any:
        if type(setting) is tuple:
            return tuple(map(rewritten, setting))
        if not (isinstance(setting, Jaxpr | ClosedJaxpr) and is_reverse_only(setting)):
            return setting
        shapes = [variable.aval for variable in getattr(setting, "jaxpr", setting).invars]
        graph = jax.make_jaxpr(lambda *arrays: _evaluate(setting, list(arrays), _innermost))(*shapes)
        return graph if isinstance(setting, ClosedJaxpr) else graph.jaxpr

    settings = {name: rewritten(setting) for name, setting in equation.params.items()}
    return list(bind(equation.replace(params=settings), operands))


def _derivative(
    linear_map: Callable[[Arrays, Some], Some],
    operands: Arrays,
    vectors: Some,
    transposed: Callable[[Arrays, Some, Sequence[int]], Some],
    curvature: Callable[[Arrays, Some, Some, Sequence[int]], Some],
    positions: Sequence[int],
) -> Some:
    """A pushforward or a pullback of the vectors, as an operation on the operands and the vectors together.

    Its own pullback is `transposed` in the vectors, and `curvature` in the operands. Its results are those
    at `positions`.
    """
    count, given = len(operands), sorted(vectors)

    def parted(arrays: Arrays) -> tuple[Arrays, Some]:
        return arrays[:count], dict(zip(given, arrays[count:], strict=True))

    def value(arrays: Arrays) -> Arrays:
        return jax.tree.leaves(linear_map(*parted(arrays)))

    def pull(arrays: Arrays, cotangents: Some, wanted: Sequence[int]) -> Some:
        (operands, vectors), cotangents = parted(arrays), {positions[at]: cotangents[at] for at in cotangents}
        of_operands, of_vectors = [at for at in wanted if at < count], [at for at in wanted if at >= count]
        found = curvature(operands, vectors, cotangents, of_operands) if of_operands else {}
        if of_vectors:
            pulled = transposed(operands, cotangents, [given[at - count] for at in of_vectors])
            found |= {at: pulled[given[at - count]] for at in of_vectors}
        return found

    def push(arrays: Arrays, tangents: Some) -> Some:
        return _jvp(lambda arrays: _reals(value(arrays)), arrays, tangents)

    results = _Operation(value, pull, push)([*operands, *(vectors[at] for at in given)])
    return dict(zip(positions, results, strict=True))


def _second_derivative(
    operation: _Operation, operands: Arrays, tangents: Some, cotangents: Some, wanted: Sequence[int]
) -> Some:
    """The gradient of c' J t in the wanted operands, which by symmetry is the change of J' c along t."""
    return _jvp(lambda operands: operation.pull(operands, cotangents, wanted), operands, tangents)


def _jvp_rule(operands: Any, tangents: Any, *, operation: _Operation, jaxpr: Any) -> tuple[Arrays, Arrays]:
    results = _derivable.bind(*operands, operation=operation, jaxpr=jaxpr)
    moving = {at: tangents[at] for at in _reals(operands) if not isinstance(tangents[at], ad.Zero)}
    changes, curvature = {}, functools.partial(_second_derivative, operation)
    if moving and _reals(results):
        changes = _derivative(
            operation.push, list(operands), moving, operation.pull, curvature, [*_reals(results)]
        )
    return results, _with([ad.Zero(aval.to_tangent_aval()) for aval in jaxpr.out_avals], changes)


def _transpose_rule(cotangents: Any, *operands: Any, operation: _Operation, jaxpr: Any) -> Arrays:
    wanted = [at for at, operand in enumerate(operands) if ad.is_undefined_primal(operand)]
    # The operation is linear in those, so their values do not matter.
    known = _with(list(operands), {at: _trees.zeros(operands[at].aval) for at in wanted})
    pulled = _derivative(
        lambda operands, cotangents: operation.pull(operands, cotangents, wanted),
        known,
        {at: ad.instantiate_zeros(cotangents[at]) for at in _reals(jaxpr.out_avals)},
        lambda operands, tangents, _: operation.push(operands, tangents),
        lambda operands, cotangents, tangents, some: _second_derivative(
            operation, operands, tangents, cotangents, some
        ),
        wanted,
    )
    return [pulled.get(at) for at in range(len(operands))]


def _batch_rule(operands: Any, axes: Any, *, operation: _Operation, jaxpr: Any) -> tuple[Arrays, list[int]]:
    """Each member keeps its own Jacobian. That of the whole batch would be mostly zeros."""
    arrays = [
        one if axis is None else jnp.moveaxis(one, axis, 0) for one, axis in zip(operands, axes, strict=True)
    ]
    leading = [None if axis is None else 0 for axis in axes]

    def pull(operands: Arrays, cotangents: Some, wanted: Sequence[int]) -> Some:
        found = jax.vmap(lambda own, back: operation.pull(own, back, wanted), (leading, 0))(
            operands, cotangents
        )
        return {at: each.sum(axis=0) if leading[at] is None else each for at, each in found.items()}

    def push(operands: Arrays, tangents: Some) -> Some:
        return jax.vmap(operation.push, (leading, {at: leading[at] for at in tangents}))(operands, tangents)

    results = _Operation(jax.vmap(operation.value, (leading,)), pull, push)(arrays)
    return results, [0] * len(results)


def _run(*operands: Any, operation: _Operation, jaxpr: Any) -> Arrays:
    return interpret(jaxpr, operands, lambda constant: constant, bind)


_derivable = Primitive("in_both_modes")
_derivable.multiple_results = True
_derivable.def_impl(_run)
_derivable.def_abstract_eval(lambda *_, operation, jaxpr: jaxpr.out_avals)
mlir.register_lowering(_derivable, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_derivable] = _jvp_rule
ad.primitive_transposes[_derivable] = _transpose_rule
batching.primitive_batchers[_derivable] = _batch_rule
