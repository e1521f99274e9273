"""A model's free parameters as one unconstrained vector."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete, suggest
from smcjax._numerics.cpu import quick_jit
from smcjax.model._parameters import Constraint, Covariance, declared


class _Slot(NamedTuple):
    """One array of parameters."""

    name: str
    position: int  # among the model's leaves
    constraint: Constraint
    shape: tuple[int, ...]  # of its coordinates


class ParameterSpace(eqx.Module):
    """Maps between models and vectors of `size` real numbers. It holds no arrays, so it is static in `jit`.

    `frozen` holds the names of fields to leave out; a field of a nested module is `"outer.inner"`.
    """

    _slots: tuple[_Slot, ...] = eqx.field(static=True)

    def __init__(self, model: eqx.Module, frozen: str | Iterable[str] = ()) -> None:
        frozen = {frozen} if isinstance(frozen, str) else set(frozen)
        slots = list(_find_slots(model))
        known = {name for slot in slots for name in _with_owners(slot.name)}
        for name in sorted(frozen - known):
            raise ValueError(
                f"frozen names {name!r}, which is not a parameter of {type(model).__name__}. "
                f"{suggest(name, known)}"
            )
        self._slots = tuple(slot for slot in slots if not frozen & _with_owners(slot.name))
        if not self.size:
            raise ValueError(
                f"{type(model).__name__} has no free parameter. Declare one with sj.real(), sj.positive(), "
                "sj.interval() or sj.covariance(), and leave it out of frozen."
            )

    @property
    def size(self) -> int:
        return sum(math.prod(slot.shape) for slot in self._slots)

    @property
    def names(self) -> list[str]:
        """What each coordinate belongs to, such as `scale` or `weights[0, 2]`."""
        return [
            slot.name + (str(list(index)) if index and not isinstance(slot.constraint, Covariance) else "")
            for slot in self._slots
            for index in np.ndindex(slot.shape)
        ]

    @property
    def is_constrained(self) -> np.ndarray:
        """Which coordinates are logarithms or ratios. For those a change of 1 is large in any units."""
        flags = [type(slot.constraint) is not Constraint for slot in self._slots]
        return np.repeat(flags, [math.prod(slot.shape) for slot in self._slots])

    @property
    def covariance_labels(self) -> np.ndarray:
        """Each coordinate's covariance by number, or 0. The number is negative off the diagonal."""
        labels = [np.zeros(slot.shape, np.int32) for slot in self._slots]
        for number, (slot, own) in enumerate(zip(self._slots, labels, strict=True), start=1):
            if isinstance(slot.constraint, Covariance):
                own[...] = np.where(
                    np.arange(slot.shape[-1]) < math.isqrt(2 * slot.shape[-1]), number, -number
                )
        return np.concatenate([own.ravel() for own in labels])

    def coordinates(self, model: eqx.Module) -> Array:
        """The (size,) vector of a model."""
        leaves = jax.tree.leaves(model)
        vector = _unconstrain(self, [leaves[slot.position] for slot in self._slots])
        if is_concrete(vector) and not np.isfinite(vector).all():
            raise ValueError(
                f"{self.names[np.argmin(np.isfinite(vector))]} lies on the edge of its range, as a singular "
                "covariance does, so it cannot be fitted. Start it inside the range, or put it in frozen."
            )
        return vector

    def values(self, coordinates: Array) -> dict[str, Array]:
        """The free parameters by name, from (..., size) coordinates."""
        pieces = _trees.unflatten(
            coordinates, [jax.ShapeDtypeStruct(slot.shape, float) for slot in self._slots]
        )
        return {
            slot.name: slot.constraint.constrain(piece)
            for slot, piece in zip(self._slots, pieces, strict=True)
        }

    def model(self, template: Any, coordinates: Array) -> Any:
        """`template` with its free parameters set. Leading axes of the coordinates go to those alone."""
        return self.fill(template, self.values(coordinates))

    def fill(self, template: Any, values: dict[str, Array]) -> Any:
        """`template` with other arrays, which are not checked, in the places of its free parameters."""
        structure: Any
        leaves, structure = jax.tree.flatten(template)
        for slot in self._slots:
            leaves[slot.position] = values[slot.name]
        return structure.unflatten(leaves)

    def log_jacobian(self, coordinates: Array) -> Array:
        """What a log density over the parameters gains as one over the (size,) coordinates."""
        pieces = _trees.unflatten(
            coordinates, [jax.ShapeDtypeStruct(slot.shape, float) for slot in self._slots]
        )
        terms = [slot.constraint.log_jacobian(piece) for slot, piece in zip(self._slots, pieces, strict=True)]
        return sum(terms, jnp.zeros(()))


@quick_jit
def _unconstrain(space: ParameterSpace, values: list[Array]) -> Array:
    return _trees.flatten(
        [slot.constraint.unconstrain(value) for slot, value in zip(space._slots, values, strict=True)]
    )


class CoordinateNames(eqx.Module):
    """What the entries of a saved vector of coordinates stand for. A template must have the same."""

    names: tuple[str, ...] = eqx.field(static=True)


def _with_owners(name: str) -> set[str]:
    """The name, and those of the fields that hold it."""
    return {name[:end] for end, character in enumerate(name + ".") if character in ".["}


def _find_slots(model: eqx.Module) -> Iterator[_Slot]:
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        constraint = _constraint_at(model, path)
        if constraint is not None and eqx.is_inexact_array(leaf):
            shape = jax.eval_shape(constraint.unconstrain, leaf).shape
            yield _Slot(jax.tree_util.keystr(path).lstrip("."), position, constraint, shape)


def _constraint_at(node: Any, path: tuple[Any, ...]) -> Constraint | None:
    """The innermost declaration on the way to a leaf. In a module that declares any, the rest is data."""
    constraint = None
    for depth, entry in enumerate(path):
        if isinstance(node, eqx.Module):
            declarations = dict(declared(node))
            if declarations or depth == 0:
                constraint = declarations.get(entry.name)
                if constraint is None:
                    return None
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child, parent=node: child is not parent)  # type: ignore[misc]
        node = next(child for (own,), child in children if own == entry)
    return constraint
