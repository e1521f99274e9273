"""Tools to give a value a derivative other than that of the code which computed it."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

Tree = TypeVar("Tree")


def with_derivative(value: Array, surrogate: Array) -> Array:
    """`value`, with the derivatives of `surrogate` to every order.

    A run that is not differentiated never computes the surrogate: the compiler drops it.
    """
    return _replace_tangent(jax.lax.stop_gradient(value), jnp.broadcast_to(surrogate, value.shape))


@jax.custom_jvp
def _replace_tangent(value: Array, surrogate: Array) -> Array:
    # The select makes the result batched whenever its tangent is, which `vmap` requires.
    return jax.lax.select(True, value, surrogate.astype(value.dtype))


@_replace_tangent.defjvp
def _replace_tangent_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # Inside a scan JAX drops the rule from what it has differentiated, so higher orders need plain
    # arithmetic.
    value, surrogate = primals
    zero = jnp.where(jnp.isfinite(surrogate), surrogate - jax.lax.stop_gradient(surrogate), 0)
    return value + zero.astype(value.dtype), tangents[1]


def follow(tree: Tree, surrogate: Tree) -> Tree:
    """`with_derivative` on the floating-point leaves of a pytree of arrays."""
    return jax.tree.map(
        lambda leaf, other: with_derivative(leaf, other) if eqx.is_inexact_array(leaf) else leaf,
        tree,
        surrogate,
    )


def stop_gradient(tree: Tree) -> Tree:
    """`stop_gradient` on the floating-point leaves of any pytree."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if eqx.is_inexact_array(leaf) else leaf, tree
    )


def refuse_derivative(value: Array, message: str) -> Array:
    """`value`; differentiating it raises an error with the message."""

    def refuse() -> None:
        raise TypeError(message)

    return on_derivative(value, refuse)


def on_derivative(value: Array, react: Callable[[], None]) -> Array:
    """`value`; `react` is called when a derivative that is not known to be zero is traced through it."""

    @jax.custom_jvp
    def watched(value: Array) -> Array:
        return value

    def rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        if not isinstance(tangents[0], SymbolicZero):
            react()
        return primals[0], tangents[0]

    watched.defjvp(rule, symbolic_zeros=True)
    return watched(value)
