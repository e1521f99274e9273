"""A model's parameter space, for an optimiser or a sampler of the user's own."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from smcjax._numerics import _trees
from smcjax.learning._space import ParameterSpace

__all__ = ["unconstrain"]


def unconstrain(
    model: PyTree, frozen: str | Iterable[str] | None = None
) -> tuple[dict[str, Array], "Constrain"]:
    """The free parameters as arrays that may take any real values, and the map back to a model.

    These are the coordinates that `sj.fit` searches: the log of an `sj.positive()` field, the logit of an
    `sj.interval()`, and so on. An optimiser or a sampler that moves them cannot leave the parameters' ranges.
    Both this function and the map work under `jit`, `vmap` and `grad`.

    Args:
        model: A model, whose declared fields are free. Or any pytree, such as `(model, proposal)`; outside
            models and modules that declare fields, every float array is free. Of a Flax NNX module, only the
            `nnx.Param`s are.
        frozen: Names of parameters, or of some entries, to hold at their values in `model`, as in `sj.fit`.
            The names are the keys of `free`, or their beginnings, such as `"network"`.

    Returns:
        free: A dict of arrays by name. A real, positive or bounded array keeps its shape. A (d, d) covariance
            has d (d + 1) / 2 coordinates, a simplex of K has K - 1, and a partly frozen array has a vector.
        constrain: `constrain(free)` is like `model`, with those parameters. `constrain.log_det(free)` is the
            log determinant of its Jacobian, which a sampler adds to the log prior. That prior is a density
            over a covariance's lower triangle, and over all but one of a simplex's free entries. `constrain`
            is a pytree of arrays, so a compiled function can take it as an argument.
    """
    space = ParameterSpace(model, () if frozen is None else frozen)
    free = space.coordinates_by_name(model)
    # The map keeps no copy of the free arrays.
    emptied = space.fill(model, {name: _Place(array.dtype) for name, array in free.items()})
    arrays, others = eqx.partition(emptied, eqx.is_array)
    leaves, structure = jax.tree.flatten(others)
    return free, Constrain(space, arrays, (structure, tuple(leaves)))


@dataclasses.dataclass(frozen=True)
class _Place:
    """Stands where a free array goes."""

    dtype: Any


# It is hashed by identity, unlike a module, so that `jax.jit(constrain)` works.
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Constrain:
    """The map from unconstrained arrays to a model, from `sj.unconstrain`."""

    _space: ParameterSpace
    _fixed_arrays: PyTree
    _others: tuple[Any, tuple[Any, ...]] = dataclasses.field(metadata={"static": True})

    def __call__(self, free: dict[str, Array]) -> Any:
        """The model with these free parameters."""
        structure, leaves = self._others
        template = eqx.combine(self._fixed_arrays, structure.unflatten(leaves))
        filled = self._space.model(template, self._checked(free))
        return jax.tree.map(
            lambda old, new: new.astype(old.dtype) if isinstance(old, _Place) else new, template, filled
        )

    def log_det(self, free: dict[str, Array]) -> Array:
        """The log determinant of the Jacobian of the map, at these free parameters."""
        return self._space.log_jacobian(self._checked(free))

    def _checked(self, free: Any) -> dict[str, Array]:
        wanted = self._space.shapes_by_name
        if not isinstance(free, dict):
            raise TypeError(f"free must be a dict like that of sj.unconstrain, not {type(free).__name__}.")
        for name in sorted(wanted.keys() ^ free.keys()):
            fault = "lacks" if name in wanted else "has the unknown name"
            raise ValueError(f"free {fault} {name!r}. Pass a dict like that of sj.unconstrain.")
        for name, shape in wanted.items():
            if jnp.shape(free[name]) != shape:
                raise ValueError(
                    f"free[{name!r}] must have the shape {shape}, but it has {jnp.shape(free[name])}. For a "
                    "batch or for draws, use jax.vmap(constrain)."
                )
        return {name: _trees.as_float(array) for name, array in free.items()}
