"""A part of the state that has no noise, and how it cancels from an importance weight."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax._numerics._autodiff import follow
from smcjax.distributions._base import Distribution
from smcjax.distributions._compound import independent_parts

__all__ = ["Deterministic"]


class Deterministic(Distribution):
    """A value with no noise: a part of an `sj.Product`, such as the hidden state of a recurrent network.

    Where the transition has such a part, a proposal must have one too. The two cancel from the weight, and
    the particle takes the transition's value. Gradients follow the value through the recurrence.

    A real value has no density, so FFBS, `PaRIS`, `Marginal`, EM and particle Gibbs refuse the model. To a
    Kalman filter it is a Gaussian of variance zero.

    Args:
        value: An array, or a dict or tuple of arrays. A list is read as one array.
    """

    value: PyTree

    def __init__(self, value: PyTree) -> None:
        def canonical(leaf: Any) -> Array:
            leaf = jnp.asarray(leaf)
            return _trees.as_float(leaf) if _trees.is_real(leaf) else leaf.astype(leaf.dtype)

        self.value = jax.tree.map(canonical, value, is_leaf=lambda node: isinstance(node, list))

    @property
    def layout(self) -> PyTree:
        return _trees.layout_of(self.value)

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        return self.value

    def log_prob(self, value: PyTree) -> Array:
        if not self.has_density:
            raise TypeError(
                "This needs a density, and sj.Deterministic has none. Give that part a little noise, or use "
                "sj.ParticleFilter with its default gradient, which takes it as a part of the sj.Product of "
                "a transition and of its proposal."
            )
        return jnp.where(jnp.all(_trees.flatten(value) == _trees.flatten(self.value)), 0.0, -jnp.inf)

    @property
    def mean(self) -> PyTree:
        return jax.tree.map(_trees.as_float, self.value)

    @property
    def factor(self) -> Array:
        # One column rather than none, so that code which works on the noise never meets an empty array.
        return jnp.zeros((_trees.size(self.value), 1))

    @property
    def is_gaussian(self) -> bool:
        return _trees.is_real(self.value)

    @property
    def noise_size(self) -> int:
        return 1

    def from_noise(self, noise: Array) -> PyTree:
        return self.value

    @property
    def has_density(self) -> bool:
        """Integers have a mass of 1."""
        return not any(map(_trees.is_real, jax.tree.leaves(self.value)))

    @property
    def has_fixed_support(self) -> bool:
        return True

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        return follow(value, self.value), jnp.zeros(())


class _Cancelled(Deterministic):
    """A point mass that stands on both sides of a ratio of densities."""

    def log_prob(self, value: PyTree) -> Array:
        return jnp.zeros(())


def has_deterministic_part(law: Distribution) -> bool:
    """Whether the law, or one of its independent parts, is `Deterministic`."""
    return any(isinstance(part, Deterministic) for part in independent_parts(law))


def cancel_deterministic(prior: Distribution, guide: Distribution) -> tuple[Distribution, Distribution]:
    """A prior and its proposal, whose deterministic parts have the prior's values and a log density of 0.

    The values are not compared, since two copies of one computation may round differently.
    """
    if not (has_deterministic_part(prior) or has_deterministic_part(guide)):
        return prior, guide
    values, proposed = _values_by_leaf(prior), _values_by_leaf(guide)
    if [value is None for value in values] != [value is None for value in proposed]:
        raise TypeError(
            "A proposal must have sj.Deterministic in just those parts of its sj.Product where the "
            "transition has it, and not inside an sj.Mixture. Otherwise the weights are zero or undefined."
        )

    def cancelled(law: Distribution) -> Distribution:
        remaining = (value for value in values if value is not None)

        def replace(node: Any) -> Any:
            if not isinstance(node, Deterministic):
                return node
            return _Cancelled(jax.tree.map(lambda _: next(remaining), node.value))

        parts = independent_parts(law)
        return jax.tree.map(replace, law, is_leaf=lambda node: any(node is part for part in parts))

    return cancelled(prior), cancelled(guide)


def _values_by_leaf(law: Distribution) -> list[Array | None]:
    """For each array of a draw, its value if that is deterministic."""
    values: list[Array | None] = []
    for part in independent_parts(law):
        if isinstance(part, Deterministic):
            values += jax.tree.leaves(part.value)
        else:
            values += [None] * len(jax.tree.leaves(part.layout))
    return values
