"""A pytree as one value that can be hashed and compared."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree


class Snapshot:
    """Equal to another if their concrete trees have the same structure and values. It is no pytree itself."""

    def __init__(self, tree: PyTree) -> None:
        self.tree = tree
        self._leaves = tuple(map(_comparable, jax.tree.leaves(tree)))

    def __hash__(self) -> int:
        return hash((type(self.tree), len(self._leaves)))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Snapshot):
            return NotImplemented
        own, others = (jax.tree.structure(one.tree) for one in (self, other))
        return self._leaves == other._leaves and own == others  # type: ignore[operator]


def _comparable(leaf: Any) -> Any:
    if not eqx.is_array(leaf):
        return leaf
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return leaf.shape, leaf.dtype, np.asarray(jax.random.key_data(leaf) if is_key else leaf).tobytes()
