"""A warning for a derivative in the parameters of a proposal or a look-ahead that the estimator holds fixed.

The true likelihood does not depend on them, so a consistent estimator gives them a gradient of zero. That is
right, and never what someone who asks for it wants.
"""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax import Array
from jax.extend.core import Literal
from jaxtyping import PyTree

from smcjax._numerics._autodiff import on_derivative, stop_gradient
from smcjax._numerics._checks import is_concrete
from smcjax._numerics._warnings import ModelWarning, warn
from smcjax.model import _layout
from smcjax.model._target import Target

Result = TypeVar("Result")


def warn_if_differentiated(value: Array, part: str) -> Array:
    """`value`, with no derivative, and a warning if it would have had one."""
    message = (
        f"The gradient in the parameters of the {part} is zero with this estimator. To train them, use "
        "sj.ParticleFilter(n, ..., gradient=sj.gradients.Variational()), with no move. To hold them fixed "
        "without this warning, pass them through jax.lax.stop_gradient."
    )
    return stop_gradient(on_derivative(value, lambda: warn(message, ModelWarning)))


def held_fixed(
    part: str, run: Callable[[Target], Result], log_terms_of: Callable[[Result], Array], target: Target
) -> Result:
    """What a proposal or a look-ahead gives, with no derivative, and a warning if one was expected.

    Args:
        part: Its name, for the message.
        run: Calls it on a target. All its other arguments are held already.
        log_terms_of: Picks from the result the array that any of its parameters would reach.
        target: The step.
    """
    probe = _with_model_held(target)
    if probe is None:
        return stop_gradient(run(stop_gradient(target)))
    result = run(probe)
    watched = warn_if_differentiated(log_terms_of(result), part)
    return eqx.tree_at(log_terms_of, stop_gradient(result), watched)


def _with_model_held(target: Target) -> Target | None:
    """The target, with a derivative only in those arrays of the model and the inputs that no law reads.

    None if the laws close over traced values, whose derivatives could not be told from a proposal's.
    """
    arrays, others = eqx.partition((target.model, target.u), eqx.is_inexact_array)

    def laws(arrays: PyTree, x: PyTree, y: PyTree) -> PyTree:
        (model, u), key = eqx.combine(arrays, others), jax.random.key(0)
        return (
            _layout.call(model, "initial").sample_at(key, 0),
            _layout.call(model, "transition", x, u).sample_at(key, 0),
            _layout.call(model, "observation", x, u).observed_log_prob(y),
        )

    traced = jax.make_jaxpr(laws)(arrays, target.layout, target.y)
    if not is_concrete(eqx.filter(traced.consts, eqx.is_inexact_array)):
        return None
    graph = traced.jaxpr
    read = [*graph.outvars, *(var for equation in graph.eqns for var in equation.invars)]
    is_read = {var for var in read if not isinstance(var, Literal)}.__contains__
    leaves = [
        stop_gradient(leaf) if is_read(var) else leaf
        for leaf, var in zip(jax.tree.leaves(arrays), graph.invars, strict=False)
    ]
    model, u = eqx.combine(jax.tree.unflatten(jax.tree.structure(arrays), leaves), others)
    held = eqx.tree_at(lambda held: held.bound.model, stop_gradient(target), model)
    return dataclasses.replace(held, u=u)
