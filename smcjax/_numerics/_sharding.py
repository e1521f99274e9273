"""Spread the leading axis of particles or chains over the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from smcjax._numerics import _random, _trees


def as_mesh(mesh: Any, name: str, count: int) -> Mesh | None:
    """A user's mesh with its sharding left to the compiler, checked against the count called `name`."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a Mesh such as jax.make_mesh((jax.device_count(),), ('i',)), not {mesh!r}."
        )
    if count % mesh.size:
        raise ValueError(
            f"{name} is {count}, which the mesh's {mesh.size} devices cannot share equally. "
            f"Use {count + -count % mesh.size}."
        )
    return Mesh(mesh.devices, mesh.axis_names)


def shard(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Inside compiled code, split every leaf's leading axis over the mesh. With no mesh, do nothing."""
    return tree if mesh is None else _place(tree, mesh, PartitionSpec(mesh.axis_names))


def replicate(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Give every device the whole tree. Left to itself, the compiler gathers it again for each lookup."""
    return _place(tree, mesh, PartitionSpec())


def _place(tree: PyTree, mesh: Mesh | None, axes: PartitionSpec) -> PyTree:
    return tree if mesh is None else lax.with_sharding_constraint(tree, NamedSharding(mesh, axes))


def on_each_device(function: Callable[..., PyTree], mesh: Mesh | None) -> Callable[..., PyTree]:
    """Run `function` on each device's own rows of its arguments, and join the results' rows."""
    if mesh is None:
        return function
    rows = PartitionSpec(mesh.axis_names)
    return jax.shard_map(function, mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False)


def resample(
    mesh: Mesh, resampler: Callable[[Array, Array, int], Array], key: Array, weights: Array, rows: PyTree
) -> PyTree:
    """N of the N `rows`, each chosen N times its share of the `weights` on average.

    A device resamples its own rows, and deals them out to all devices in turn. Each then holds a sample of
    every device's rows, and resamples that by the devices' total weights. None holds more than its share.
    """
    own = len(weights) // mesh.size
    hand = -(-own // mesh.size)

    def locally(keys: Array, weights: Array, rows: PyTree) -> PyTree:
        deal_key, keep_key = _random.split(keys[0])
        total = weights.sum()
        dealt = resampler(deal_key, jnp.where(total > 0, weights, 1.0), hand * mesh.size)
        hands = _trees.take(rows, dealt.reshape(hand, mesh.size).T.ravel())
        received = lax.all_to_all(hands, mesh.axis_names, split_axis=0, concat_axis=0, tiled=True)
        return _trees.take(
            received, resampler(keep_key, jnp.repeat(lax.all_gather(total, mesh.axis_names), hand), own)
        )

    keys = jax.vmap(lambda device: _random.fold_in(key, device))(jnp.arange(mesh.size))
    return on_each_device(locally, mesh)(keys, weights, rows)
