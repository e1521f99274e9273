"""Distributions made of others."""

import functools
import itertools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jax.typing import ArrayLike
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees
from smcjax._numerics._autodiff import refuse_derivative, stop_gradient, with_derivative
from smcjax._numerics._inheritance import inherits
from smcjax._numerics._linalg import weighted_total
from smcjax._numerics._spaces import FLAT, Space, Span
from smcjax.distributions._base import Distribution, nan_unless
from smcjax.distributions._discrete import Categorical
from smcjax.distributions._foreign import as_distribution, is_distribution

__all__ = ["Mixture", "Product"]


def _all(conditions: Iterable[Array | bool]) -> Array | bool:
    """A conjunction that stays a Python boolean whenever the answer is known without tracing."""
    answers = list(conditions)
    return False if any(answer is False for answer in answers) else functools.reduce(operator.and_, answers)


class Product(Distribution):
    """A product of independent distributions, over a pytree.

    Args:
        parts: A pytree, such as a dict, of at least one distribution. A draw has the same structure.
    """

    parts: PyTree

    def __init__(self, parts: PyTree) -> None:
        self.parts = jax.tree.map(
            lambda part: as_distribution(part, "Each part of sj.Product"), parts, is_leaf=is_distribution
        )
        if not self._leaves:
            raise ValueError("Product needs at least one distribution.")

    @property
    def _leaves(self) -> list[Distribution]:
        return jax.tree.leaves(self.parts, is_leaf=is_distribution)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.parts, is_leaf=is_distribution)

    def _paired(self, value: PyTree) -> list[tuple[Distribution, PyTree]]:
        return list(zip(self._leaves, self._structure.flatten_up_to(value), strict=True))

    @property
    def layout(self) -> PyTree:
        return self._structure.unflatten(part.layout for part in self._leaves)

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        keys = _random.split(key, len(self._leaves))
        draws = (part.sample_at(key, index) for part, key in zip(self._leaves, keys, strict=True))
        return self._structure.unflatten(draws)

    def log_prob(self, value: PyTree) -> Array:
        return sum((part.log_prob(piece) for part, piece in self._paired(value)), jnp.zeros(()))

    def observed_log_prob(self, value: PyTree) -> Array:
        return sum((part.observed_log_prob(piece) for part, piece in self._paired(value)), jnp.zeros(()))

    @property
    def mean(self) -> PyTree:
        return self._structure.unflatten(part.mean for part in self._leaves)

    @property
    def factor(self) -> Array:
        return block_diag(*(part.factor for part in self._leaves))

    @property
    def _rank_change(self) -> Array | None:
        changes = [part._rank_change for part in self._leaves]
        if all(change is None for change in changes):
            return None
        blanks = [
            jnp.zeros((Space(None, part._spans).dimension(_trees.size(part.layout)),) * 2)
            for part in self._leaves
        ]
        return block_diag(
            *(blank if own is None else own for own, blank in zip(changes, blanks, strict=True))
        )

    @property
    def _spans(self) -> tuple[Span, ...]:
        if not any(part._spans for part in self._leaves):
            return ()
        starts = itertools.accumulate((_trees.size(part.layout) for part in self._leaves), initial=0)
        return tuple(
            Span(start + span.start, start + span.stop, span.group)
            for part, start in zip(self._leaves, starts, strict=False)
            for span in part._spans
        )

    @property
    def _space(self) -> Space:
        periods = [part._space.periods for part in self._leaves]
        if all(period is None for period in periods):
            return Space(None, self._spans)
        filled = [
            jnp.full(_trees.size(part.layout), jnp.inf) if own is None else own
            for own, part in zip(periods, self._leaves, strict=True)
        ]
        return Space(jnp.concatenate(filled), self._spans)

    @property
    def period(self) -> Array | None:
        return self._as_written("_space").period

    @property
    def is_gaussian(self) -> bool:
        return all(part.is_gaussian for part in self._leaves)

    @property
    def noise_size(self) -> int | None:
        sizes = [part.noise_size for part in self._leaves]
        return None if None in sizes else sum(size or 0 for size in sizes)

    def from_noise(self, noise: Array) -> PyTree:
        pieces = jnp.split(noise, np.cumsum([part.noise_size or 0 for part in self._leaves])[:-1])
        draws = (part.from_noise(piece) for part, piece in zip(self._leaves, pieces, strict=True))
        return self._structure.unflatten(draws)

    @property
    def has_density(self) -> Array | bool:
        return _all(part.has_density for part in self._leaves)

    @property
    def has_fixed_support(self) -> bool:
        return all(part.has_fixed_support for part in self._leaves)

    @property
    def is_valid(self) -> Array | bool:
        return _all(part.is_valid for part in self._leaves)

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        pairs = [
            part.differentiate_at(piece, pathwise=pathwise, own_draw=own_draw)
            for part, piece in self._paired(value)
        ]
        values, terms = zip(*pairs, strict=True)
        return self._structure.unflatten(values), sum(terms, jnp.zeros(()))


class Mixture(Distribution):
    """A finite mixture, in which one choice of component covers all the entries.

    For entries that choose independently, such as sensors that fail one by one, use a `Product` of mixtures.

    Args:
        probabilities: (K,) mixture weights that sum to 1.
        components: A list of K distributions. They may be of different families, but their draws have one
            shape.
    """

    choice: Categorical
    components: tuple[Distribution, ...]

    def __init__(self, probabilities: ArrayLike, components: Sequence[Any]) -> None:
        self.choice = Categorical(probabilities)
        if not isinstance(components, Sequence) or self.choice.probabilities.shape != (len(components),):
            raise ValueError(
                "Mixture needs a list of distributions and one probability for each, but the "
                f"probabilities have shape {self.choice.probabilities.shape}."
            )
        self.components = tuple(as_distribution(part, "Each component of sj.Mixture") for part in components)

    def sample_at(self, key: Array, index: ArrayLike) -> PyTree:
        # Only one component's draw is kept, so they can share a key.
        choice_key, component_key = _random.split(key)
        draws = [part.sample_at(component_key, index) for part in self.components]
        shapes = [_trees.describe(draw) for draw in draws]
        if len(set(shapes)) > 1:
            raise ValueError(f"The components of Mixture must have one shape, but they have {shapes}.")
        label = self.choice.sample_at(choice_key, index)
        chosen = draws[0]
        for position, draw in enumerate(draws[1:], start=1):
            chosen = _trees.select(label == position, draw, chosen)
        return chosen

    def log_prob(self, value: PyTree) -> Array:
        return self._mix([part.log_prob(value) for part in self.components])

    def observed_log_prob(self, value: PyTree) -> Array:
        return self._mix([part.observed_log_prob(value) for part in self.components])

    def _mix(self, log_probs: list[Array]) -> Array:
        # Unrolled over the components, so that it fuses into one loop over the particles.
        weights = list(self.choice.probabilities)
        live = [
            jnp.where(weight == 0, -jnp.inf, term) for weight, term in zip(weights, log_probs, strict=True)
        ]
        peak = stop_gradient(functools.reduce(jnp.maximum, live))
        impossible = peak == -jnp.inf
        peak = jnp.where(impossible, 0.0, peak)
        total = sum(weight * jnp.exp(term - peak) for weight, term in zip(weights, live, strict=True))
        return jnp.where(impossible, -jnp.inf, peak + jnp.log(jnp.where(impossible, 1.0, total)))

    def _centred_means(self) -> tuple[Array, Array]:
        """The flat mean, and the (K, d) offsets of the components' means from it."""
        means = jnp.stack([_trees.flatten(part.mean) for part in self.components])
        offsets = jax.vmap(lambda mean: self._space.minus(mean, means[0]))(means)
        shift = jnp.sum(self.choice.probabilities[:, None] * offsets, axis=0)
        return self._space.shift(means[0], shift), offsets - shift[None, :]

    @property
    def mean(self) -> PyTree:
        return _trees.unflatten(self._centred_means()[0], self.components[0].mean)

    @property
    def factor(self) -> Array:
        roots = jnp.sqrt(self.choice.probabilities)
        within = [root * part.factor for root, part in zip(roots, self.components, strict=True)]
        return jnp.concatenate([*within, (roots[:, None] * self._centred_means()[1]).T], axis=1)

    @property
    def _spans(self) -> tuple[Span, ...]:
        return next((part._spans for part in self.components if part._spans), ())

    @property
    def _space(self) -> Space:
        return next((part._space for part in self.components if not part._space.is_flat), FLAT)

    @property
    def period(self) -> Array | None:
        return self._as_written("_space").period

    @property
    def has_density(self) -> Array | bool:
        return _all(part.has_density for part in self.components)

    @property
    def has_fixed_support(self) -> bool:
        return all(part.has_fixed_support for part in self.components)

    @property
    def is_valid(self) -> Array | bool:
        return _all(part.is_valid for part in (self.choice, *self.components))

    def differentiate_at(self, value: PyTree, *, pathwise: bool, own_draw: bool) -> tuple[PyTree, Array]:
        if self.has_density is False:
            message = (
                "A Mixture with a component that has no density cannot be differentiated. Keep the "
                "component's label in the state, with sj.Product and sj.Categorical."
            )
            return value, refuse_derivative(_trees.flatten((value, self.choice)).sum(), message)
        held = stop_gradient(value)
        values, log_probs = [], []
        for part in self.components:
            moved, term = part.differentiate_at(held, pathwise=pathwise, own_draw=False)
            values.append(moved)
            log_probs.append(with_derivative(part.log_prob(held), term))
        total = self._mix(log_probs)
        # Each component moves the value in its own way, so average over which of them drew it.
        weights = self.choice.probabilities
        shares = stop_gradient(jnp.exp(jnp.log(weights) + jnp.stack(log_probs) - total))

        def average(leaf: Array, *moved: Array) -> Array:
            if not _trees.is_real(leaf):
                return leaf
            return with_derivative(leaf, weighted_total(shares, jnp.stack(moved)))

        return jax.tree.map(average, held, *values), total * nan_unless(self.has_density, 1.0)


def is_product(law: Distribution) -> TypeGuard[Product]:
    """Whether the law is the product of its parts, as a subclass with its own density need not be."""
    return inherits(law, Product, "sample", "sample_at", "log_prob")


def independent_parts(distribution: Distribution) -> list[Distribution]:
    """The independent parts, in the order of the flat entries."""
    if not is_product(distribution):
        return [distribution]
    children = jax.tree.leaves(distribution.parts, is_leaf=is_distribution)
    return [part for child in children for part in independent_parts(child)]
