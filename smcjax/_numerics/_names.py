"""Names for the leaves of a pytree. Saved files hold them, so their spelling never changes."""

from typing import Any

import jax
from jax.tree_util import DictKey, GetAttrKey, SequenceKey
from jaxtyping import PyTree


def path_name(path: tuple[Any, ...]) -> str:
    """Such as `particles.position` or `layers[0].weight`."""
    parts = []
    for entry in path:
        if isinstance(entry, GetAttrKey):
            parts.append(f".{entry.name.lstrip('_')}")
        elif isinstance(entry, DictKey) and isinstance(entry.key, str) and entry.key.isidentifier():
            parts.append(f".{entry.key}")
        else:
            parts.append(f"[{entry.idx if isinstance(entry, SequenceKey) else entry.key!r}]")
    return "".join(parts).removeprefix(".")


def named_leaves(tree: PyTree) -> dict[str, Any]:
    """The leaves in JAX's order, by name."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = path_name(path)
        if name in found:
            raise ValueError(f"Two fields are called {name!r}, but for a leading underscore. Rename one.")
        found[name] = leaf
    return found
