"""Where the entries of a flattened state or observation live: on lines, on circles, or in Lie groups.

A point has d entries, and a tangent vector has k. They are the same but for groups: a rotation is four
numbers, and a small change of it is three. Covariances, gains and residuals are all of tangent vectors.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics._angles import wrap


class NotFlat(TypeError):
    """Code that adds and subtracts entries has met a rotation or a pose."""


def refusal(user: str) -> str:
    return (
        f"{user} cannot serve a rotation or a pose. Use sj.Kalman, sj.UnscentedKalman, or sj.ParticleFilter "
        "with its default proposal and resampler."
    )


@contextlib.contextmanager
def naming_refusals(user: str) -> Iterator[None]:
    try:
        yield
    except NotFlat:
        raise TypeError(refusal(user)) from None


class Span(NamedTuple):
    """One leaf that holds elements of a group, by its place among the flat entries."""

    start: int
    stop: int
    group: Any  # of `smcjax.manifolds`


class Space(eqx.Module):
    """Entries outside the spans are real numbers, or angles where their period is finite."""

    periods: Array | None = None  # (d,)
    spans: tuple[Span, ...] = eqx.field(static=True, default=())

    @property
    def is_flat(self) -> bool:
        return self.periods is None and not self.spans

    @property
    def period(self) -> Array | None:
        """The periods, for code that knows of angles and not of groups."""
        if self.spans:
            raise NotFlat(refusal("This method"))
        return self.periods

    def dimension(self, size: int) -> int:
        """The k of a point of d entries."""
        return size - sum(
            (stop - start) // group.size * (group.size - group.dimension) for start, stop, group in self.spans
        )

    def in_groups(self, size: int) -> np.ndarray:
        """(d,) whether each entry belongs to an element of a group."""
        flags = np.zeros(size, bool)
        for span in self.spans:
            flags[span.start : span.stop] = True
        return flags

    def groups_of(self, layout: PyTree) -> list[Any]:
        """Each leaf's group, or None."""
        sizes = [math.prod(leaf.shape) for leaf in jax.tree.leaves(layout)]
        by_place = {(span.start, span.stop): span.group for span in self.spans}
        return [by_place.get((stop - size, stop)) for size, stop in zip(sizes, np.cumsum(sizes), strict=True)]

    def groups_like(self, layout: PyTree) -> PyTree:
        """The same in the layout's structure, to be mapped over after it."""
        return jax.tree.unflatten(jax.tree.structure(layout), self.groups_of(layout))

    def tangent_layout(self, layout: PyTree) -> PyTree:
        leaves = [
            leaf if group is None else jax.ShapeDtypeStruct((*leaf.shape[:-1], group.dimension), leaf.dtype)
            for leaf, group in zip(jax.tree.leaves(layout), self.groups_of(layout), strict=True)
        ]
        return jax.tree.unflatten(jax.tree.structure(layout), leaves)

    def origin(self, size: int) -> Array:
        """Zeros, and identities."""
        return self.shift(jnp.zeros(size), jnp.zeros(self.dimension(size)))

    def shift(self, x: Array, v: Array) -> Array:
        """The point reached from x by v. An angle may pass its half turn, so this is smooth."""
        if not self.spans:
            return x + v
        return jnp.concatenate(
            [
                x[at] + v[along]
                if group is None
                else group.plus(x[at].reshape(-1, group.size), v[along].reshape(-1, group.dimension)).ravel()
                for at, along, group in self._pieces(len(x))
            ]
        )

    def plus(self, x: Array, v: Array) -> Array:
        """The same, with angles within half a period of zero."""
        return wrap(self.shift(x, v), self.periods)

    def minus(self, y: Array, x: Array) -> Array:
        """The shortest tangent vector from x to y."""
        difference = wrap(y - x, self.periods)
        if not self.spans:
            return difference
        return jnp.concatenate(
            [
                difference[at]
                if group is None
                else group.minus(y[at].reshape(-1, group.size), x[at].reshape(-1, group.size)).ravel()
                for at, _, group in self._pieces(len(x))
            ]
        )

    def residual(self, y: Array, predicted: Array) -> tuple[Array, Array]:
        """`minus`, with zeros where y is missing; and which entries are seen. NaN hides a whole element."""
        seen = ~jnp.isnan(y)
        difference = self.minus(jnp.where(seen, y, 0.0), predicted)
        if self.spans:
            seen = jnp.concatenate(
                [
                    seen[at]
                    if group is None
                    else seen[at].reshape(-1, group.size).all(axis=1).repeat(group.dimension)
                    for at, _, group in self._pieces(len(y))
                ]
            )
        return jnp.where(seen, difference, 0.0), seen

    def carry(self, x: Array, v: Array, factor: Array) -> Array:
        """The factor of a spread about v in the tangent space at x, in the tangent space at x plus v."""
        if not self.spans:
            return factor
        end = self.shift(x, v)
        return push(lambda v: self.minus(self.shift(x, v), end), v, factor)

    def _pieces(self, size: int) -> Iterator[tuple[slice, slice, Any]]:
        """In order, each run's entries in a point and in a tangent vector, and its group or None."""
        done = along = 0
        for start, stop, group in (*self.spans, Span(size, size, None)):
            if start > done:
                yield slice(done, start), slice(along, along + start - done), None
                along += start - done
            if group is not None:
                count = (stop - start) // group.size * group.dimension
                yield slice(start, stop), slice(along, along + count), group
                along += count
            done = stop


FLAT = Space()


def as_space(period: Space | Array | None) -> Space:
    return period if isinstance(period, Space) else Space(period)


def push(function: Callable[[Array], Array], at: Array, factor: Array) -> Array:
    """The function's Jacobian times the factor."""
    return jax.vmap(jax.linearize(function, at)[1], in_axes=1, out_axes=1)(factor)
