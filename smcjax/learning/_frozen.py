"""Read the argument `frozen` of the verbs that estimate parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from smcjax._numerics._checks import is_concrete, suggest

Frozen = str | Iterable[str]


def read_frozen(frozen: Frozen, shapes: dict[str, tuple[int, ...]], model: str) -> dict[str, np.ndarray]:
    """A mask of the frozen entries, for each array of parameters that has any.

    A name is that of an array, of a field that holds some (`"network"`), or of entries (`"matrix[0, 1:]"`).
    A mapping gives each name a boolean mask, or one boolean for all that it names.
    """
    names = [frozen] if isinstance(frozen, str) else list(frozen)
    masks: dict[str, np.ndarray] = {}
    for name in names:
        if not isinstance(name, str):
            raise TypeError(
                f"frozen takes names, or a dict from names to boolean masks, but it holds {name!r}. "
                'Write frozen=["scale", "matrix[0, 1]"] or frozen={"matrix": mask}.'
            )
        mask = frozen[name] if isinstance(frozen, Mapping) else True
        for owner, index in _find(name, shapes, model):
            chosen = masks.setdefault(owner, np.zeros(shapes[owner], bool))
            chosen[index] |= _as_mask(name, mask, np.shape(chosen[index]))
    return {name: mask for name, mask in masks.items() if mask.any() or not mask.size}


def _find(name: str, shapes: dict[str, tuple[int, ...]], model: str) -> list[tuple[str, Any]]:
    """The arrays that a name stands for, each with an index into it."""
    held = [(own, ...) for own in shapes if name in _with_owners(own)]
    if held:
        return held
    owner, _, text = name.rpartition("[")
    if owner not in shapes or not text.endswith("]"):
        known = {one for own in shapes for one in _with_owners(own)}
        raise ValueError(
            f"frozen names {name!r}, which is not a parameter of {model}. {suggest(name, known)}"
        )
    try:
        index = tuple(_read_index(part.strip()) for part in text[:-1].split(","))
        count = np.size(np.empty(shapes[owner], bool)[index])
    except (IndexError, TypeError, ValueError):
        count = 0
    if not count:
        raise ValueError(
            f"frozen names {name!r}, which picks no entry of {owner}, of shape {shapes[owner]}. "
            "Index it with integers from 0 and slices, as in NumPy."
        )
    return [(owner, index)]


def _read_index(text: str) -> Any:
    if text == "...":
        return ...
    return (
        slice(*(int(end) if end.strip() else None for end in text.split(":"))) if ":" in text else int(text)
    )


def _as_mask(name: str, mask: Any, shape: tuple[int, ...]) -> np.ndarray:
    if not is_concrete(mask):
        raise TypeError(
            f"The mask of {name} in frozen fixes array shapes, so it cannot be traced. "
            "Compute it outside jit and vmap."
        )
    mask = np.asarray(mask)
    if mask.dtype != bool or mask.shape not in ((), shape):
        raise ValueError(
            f"The mask of {name} in frozen must hold booleans in the shape {shape}, but it holds "
            f"{mask.dtype} in {mask.shape}. Mark the frozen entries with True; their values are the model's."
        )
    return mask


def _with_owners(name: str) -> set[str]:
    """The name, and those of the fields that hold it."""
    return {name[:end] for end, character in enumerate(name + ".") if character in ".["}
