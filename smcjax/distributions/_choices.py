"""The parts of a draw that jump with the parameters, so that the sampler's own derivative misses them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import with_derivative
from smcjax.distributions._base import Distribution
from smcjax.distributions._compound import Mixture, independent_parts, is_product
from smcjax.distributions._foreign import Foreign


def makes_choices(law: Distribution) -> bool:
    """Whether a part with a density draws integers or a mixture's label, or has no reparameterisation."""

    def chooses(part: Distribution) -> bool:
        is_opaque = isinstance(part, Foreign) and not getattr(part.wrapped, "has_rsample", True)
        jumps = is_opaque or isinstance(part, Mixture) or not _trees.is_real(part.layout)
        return jumps and part.has_density is not False

    return any(map(chooses, independent_parts(law)))


def with_choices(
    law_at: Callable[[PyTree], Distribution], conditions: PyTree, draws: PyTree
) -> tuple[PyTree, Array]:
    """A draw for each row of `conditions`, and zeros with the score function of each draw's choices."""
    zeros = jnp.zeros(_trees.length(conditions))
    if not makes_choices(law_at(_trees.take(conditions, 0))):
        return draws, zeros
    draws, terms = jax.vmap(lambda row, draw: differentiate_choices(law_at(row), draw))(conditions, draws)
    return draws, with_derivative(zeros, terms)


def differentiate_choices(law: Distribution, draw: PyTree) -> tuple[PyTree, Array]:
    """One of the law's own draws, and a term whose derivative is the score function of its choices.

    All the other parts keep the derivative that the sampler gave them.
    """
    if not makes_choices(law):
        return draw, jnp.zeros(())
    if not is_product(law):
        return law.differentiate_at(draw, pathwise=True, own_draw=True)
    pieces, terms = zip(*(differentiate_choices(*pair) for pair in law._paired(draw)), strict=True)
    return law._structure.unflatten(pieces), sum(terms, jnp.zeros(()))
