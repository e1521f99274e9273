"""A model's free parameters as one unconstrained vector."""

import copy
import functools
import itertools
import math
import sys
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from smcjax._numerics import _trees
from smcjax._numerics._checks import is_concrete
from smcjax._numerics.cpu import quick_jit
from smcjax.learning._frozen import read_frozen
from smcjax.model._model import Model
from smcjax.model._parameters import Constraint, Covariance, Simplex, declared

# One vector, or an array for each parameter by name.
Coordinates = Array | dict[str, Array]


class _Slot(NamedTuple):
    """One array of parameters; or, if some of its entries are frozen, one group of the others."""

    name: str
    position: int  # among the model's leaves
    constraint: Constraint
    shape: tuple[int, ...]  # of its coordinates
    whole: tuple[int, ...]  # the shape of the array
    group: tuple[tuple[int, ...], tuple[int, ...]] | None = None  # its shape, and its flat indices

    @property
    def entries(self) -> np.ndarray:
        """The flat indices in the array of what the coordinates give."""
        shape, indices = self.group or (self.whole, np.arange(math.prod(self.whole)))
        return np.reshape(indices, shape)

    def of_group(self, entries: np.ndarray) -> "_Slot":
        shape = _coordinate_shape(self.constraint, entries.shape)
        return self._replace(shape=shape, group=(entries.shape, tuple(entries.ravel().tolist())))

    def pick(self, value: Array) -> Array:
        return value if self.group is None else value.ravel()[self.entries]

    def name_of(self, entry: int) -> str:
        return self.name + str([int(axis) for axis in np.unravel_index(entry, self.whole)])

    @property
    def names(self) -> list[str]:
        if isinstance(self.constraint, Covariance) or not self.shape:
            return [self.name] * math.prod(self.shape)
        if self.group is None:
            return [self.name + str(list(index)) for index in np.ndindex(self.shape)]
        return [self.name_of(entry) for entry in self.entries[..., : self.shape[-1]].ravel()]


class ParameterSpace(eqx.Module):
    """Maps between models and vectors of `size` real numbers.

    `frozen` names the fields to leave out, or some of their entries: see `read_frozen`. The space holds no
    arrays but the parameters that are partly frozen.
    """

    _slots: tuple[_Slot, ...] = eqx.field(static=True)
    _arrays: tuple[Array | None, ...]  # for each slot that is a group, the array with its frozen entries

    def __init__(self, model: Any, frozen: str | Iterable[str] = ()) -> None:
        found, leaves = list(_find_slots(model)), jax.tree.leaves(model)
        masks = read_frozen(frozen, {slot.name: slot.whole for slot in found}, type(model).__name__)
        slots = []
        for slot in found:
            if slot.name not in masks:
                slots.append(slot)
            elif not masks[slot.name].all():
                groups = slot.constraint.free_groups(slot.name, leaves[slot.position], ~masks[slot.name])
                slots.extend(map(slot.of_group, groups))
        self._slots = tuple(slots)
        self._arrays = _arrays_of(self._slots, model)
        if not self.size:
            raise ValueError(
                f"{type(model).__name__} has no free parameter. Declare one with sj.real(), sj.positive(), "
                "sj.interval(), sj.covariance() or sj.simplex(), and leave it out of frozen."
            )

    @property
    def size(self) -> int:
        return sum(math.prod(slot.shape) for slot in self._slots)

    @property
    def names(self) -> list[str]:
        """What each coordinate belongs to, such as `scale` or `weights[0, 2]`."""
        return [name for slot in self._slots for name in slot.names]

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

    def is_free(self, name: str) -> np.ndarray:
        """Which entries of one of the `values` can change."""
        slots = [slot for slot in self._slots if slot.name == name]
        flags = np.zeros(slots[0].whole, bool)
        for slot in slots:
            np.put(flags, slot.entries, math.prod(slot.shape) > 0)
        return flags

    def negligible_slope(self, name: str) -> float:
        """The share of an entry's largest slope under which it does not depend on another coordinate.

        An entry of a simplex that is all but zero still takes a little from the others in its row.
        """
        is_simplex = any(slot.name == name and isinstance(slot.constraint, Simplex) for slot in self._slots)
        return 0.01 if is_simplex else 0.0

    def coordinates(self, model: eqx.Module) -> Array:
        """The (size,) vector of a model."""
        leaves = jax.tree.leaves(model)
        vector = _unconstrain(self, [leaves[slot.position] for slot in self._slots])
        if is_concrete(vector) and not np.isfinite(vector).all():
            for slot in self._slots:
                _refuse_free_zeros(slot, leaves[slot.position])
            raise ValueError(
                f"{self.names[np.argmin(np.isfinite(vector))]} lies on the edge of its range, as a singular "
                "covariance does, so it cannot be fitted. Start it inside the range, or put it in frozen."
            )
        return vector

    @property
    def shapes_by_name(self) -> dict[str, tuple[int, ...]]:
        """Of each parameter's coordinates. The groups of a partly frozen one lie end to end."""
        shapes: dict[str, tuple[int, ...]] = {}
        for slot in self._slots:
            (num_earlier,) = shapes.get(slot.name, (0,))
            shapes[slot.name] = slot.shape if slot.group is None else (num_earlier + math.prod(slot.shape),)
        return shapes

    def coordinates_by_name(self, model: Any) -> dict[str, Array]:
        """The `coordinates`, as an array for each parameter in that parameter's own type."""
        leaves, shapes = jax.tree.leaves(model), self.shapes_by_name
        dtypes = {slot.name: jnp.result_type(leaves[slot.position]) for slot in self._slots}
        pieces = _trees.unflatten(self.coordinates(model), _layout(shapes.values()))
        return {name: piece.astype(dtypes[name]) for name, piece in zip(shapes, pieces, strict=True)}

    def values(self, coordinates: Coordinates) -> dict[str, Array]:
        """The free parameters by name, from (..., size) coordinates. Frozen entries have their values."""
        values: dict[str, Array] = {}
        for slot, array, piece in self._pieces(coordinates):
            value, leading = slot.constraint.constrain(piece), piece.shape[: piece.ndim - len(slot.shape)]
            if array is not None:
                whole = values.get(slot.name, array)
                flat = jnp.broadcast_to(whole, leading + slot.whole).astype(value.dtype)
                flat = flat.reshape(*leading, math.prod(slot.whole))
                if isinstance(slot.constraint, Simplex):
                    value *= jnp.broadcast_to(slot.pick(array).sum(axis=-1, keepdims=True), value.shape)
                value = flat.at[..., slot.entries].set(value).reshape(leading + slot.whole)
            values[slot.name] = value
        return values

    def model(self, template: Any, coordinates: Coordinates) -> Any:
        """`template` with its free parameters set. Leading axes of the coordinates go to those alone."""
        return self.fill(template, self.values(coordinates))

    def fill(self, template: Any, values: dict[str, Any]) -> Any:
        """`template` with other arrays, which are not checked, in the places of its free parameters."""
        structure: Any
        leaves, structure = jax.tree.flatten(template)
        for slot in self._slots:
            leaves[slot.position] = values[slot.name]
        return structure.unflatten(leaves)

    def log_jacobian(self, coordinates: Coordinates) -> Array:
        """What a log density over the parameters gains as one over the (size,) coordinates."""
        terms = []
        for slot, array, piece in self._pieces(coordinates):
            terms.append(slot.constraint.log_jacobian(piece))
            if array is not None and isinstance(slot.constraint, Simplex):
                # The free entries of a row share what the frozen ones leave.
                terms.append(slot.shape[-1] * jnp.log(slot.pick(array).sum(axis=-1)).sum())
        return sum(terms, jnp.zeros(()))

    def isolating(self, name: str, model: eqx.Module) -> "ParameterSpace":
        """The same parameters, where the entry of this name depends on the coordinate of this name alone.

        An entry of a simplex is moved to the front of its row. Any other name changes nothing.
        """
        for at, slot in enumerate(self._slots):
            if not isinstance(slot.constraint, Simplex):
                continue
            rows = slot.entries.reshape(-1, slot.entries.shape[-1])
            for (row, column), entry in np.ndenumerate(rows):
                if slot.name_of(entry) == name:
                    rows[row] = np.roll(rows[row], -column)
                    space = copy.copy(self)
                    slots = (*self._slots[:at], slot.of_group(rows), *self._slots[at + 1 :])
                    object.__setattr__(space, "_slots", slots)
                    object.__setattr__(space, "_arrays", _arrays_of(slots, model))
                    return space
        return self

    def entry(self, name: str, coordinates: Array) -> Array:
        """The value of one free number, such as `scale` or `weights[0, 2]`."""
        values = self.values(coordinates)
        if name in values:
            return values[name]
        owner, _, index = name.rpartition("[")
        return values[owner][tuple(map(int, index.rstrip("]").split(",")))]

    def _pieces(self, coordinates: Coordinates) -> Iterator[tuple[_Slot, Array | None, Array]]:
        def split(vector: Array, slots: Iterable[_Slot]) -> list[Array]:
            return _trees.unflatten(vector, _layout(slot.shape for slot in slots))

        if isinstance(coordinates, dict):
            by_name = itertools.groupby(self._slots, lambda slot: slot.name)
            pieces = [piece for name, slots in by_name for piece in split(coordinates[name].ravel(), slots)]
        else:
            pieces = split(coordinates, self._slots)
        return zip(self._slots, self._arrays, pieces, strict=True)


def _layout(shapes: Iterable[tuple[int, ...]]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(shape, float) for shape in shapes]


def named_arrays(model: eqx.Module) -> dict[str, Any]:
    """A model's leaves, under the names that its parameters have in a space."""
    return {jax.tree_util.keystr(path).lstrip("."): leaf for path, leaf in jax.tree.leaves_with_path(model)}


def _arrays_of(slots: tuple[_Slot, ...], model: eqx.Module) -> tuple[Array | None, ...]:
    leaves = jax.tree.leaves(model)
    return tuple(leaves[slot.position] if slot.group else None for slot in slots)


@quick_jit
def _unconstrain(space: ParameterSpace, values: list[Array]) -> Array:
    pairs = zip(space._slots, values, strict=True)
    return _trees.flatten([slot.constraint.unconstrain(slot.pick(value)) for slot, value in pairs])


def _refuse_free_zeros(slot: _Slot, value: Array) -> None:
    if not isinstance(slot.constraint, Simplex):
        return
    for entry in slot.entries[np.ravel(value)[slot.entries] == 0]:
        raise ValueError(
            f"{slot.name_of(entry)} is 0, the edge of its range, so it cannot be fitted. Start it above 0, "
            f"or keep the zeros with frozen={{{slot.name!r}: model.{slot.name} == 0}}."
        )


class CoordinateNames(eqx.Module):
    """What the entries of a saved vector of coordinates stand for. A template must have the same."""

    names: tuple[str, ...] = eqx.field(static=True)


@functools.lru_cache(maxsize=256)
def _coordinate_shape(constraint: Constraint, shape: tuple[int, ...]) -> tuple[int, ...]:
    return jax.eval_shape(constraint.unconstrain, jax.ShapeDtypeStruct(shape, jnp.result_type(float))).shape


def _find_slots(model: eqx.Module) -> Iterator[_Slot]:
    for position, (path, leaf) in enumerate(jax.tree.leaves_with_path(model)):
        constraint = _constraint_at(model, path)
        if constraint is not None and eqx.is_inexact_array(leaf):
            shape = _coordinate_shape(constraint, leaf.shape)
            yield _Slot(jax.tree_util.keystr(path).lstrip("."), position, constraint, shape, leaf.shape)


def _constraint_at(node: Any, path: tuple[Any, ...]) -> Constraint | None:
    """The innermost declaration on the way to a leaf, or None if the leaf is data.

    In a model, and in a module that declares any field, the rest is data. So are Flax's running statistics.
    """
    constraint: Constraint | None = Constraint()
    is_declared, nnx = False, sys.modules.get("flax.nnx")
    for entry in path:
        if nnx is not None and isinstance(node, nnx.Variable) and not isinstance(node, nnx.Param):
            return None
        if isinstance(node, eqx.Module):
            declarations = dict(declared(node))
            if declarations or (isinstance(node, Model) and not is_declared):
                constraint, is_declared = declarations.get(entry.name), True
                if constraint is None:
                    return None
        children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda child, parent=node: child is not parent)  # type: ignore[misc]
        node = next(child for (own,), child in children if own == entry)
    return constraint
