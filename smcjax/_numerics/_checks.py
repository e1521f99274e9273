"""Checks of arguments whose values are known when a call is made."""

import difflib
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import numpy as np


def is_concrete(tree: Any) -> bool:
    """Whether the values are known now, rather than traced by `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_batched(tree: Any) -> bool:
    """Whether `vmap` is the innermost transformation that traces a leaf."""
    return any(hasattr(leaf, "batch_dim") for leaf in jax.tree.leaves(tree))


def on_host(value: Any) -> Any:
    """A NumPy array if the value is known, so that arithmetic on it compiles nothing."""
    return value if isinstance(value, jax.core.Tracer) else np.asarray(value)


def check_values(name: str, value: Any, is_valid: Callable[[np.ndarray], Any], requirement: str) -> None:
    """Raise if a concrete value has an entry that is not valid. Traced values pass."""
    if not is_concrete(value):
        return
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, but it is {value!r}.") from None
    valid = np.asarray(is_valid(array))
    if not valid.all():
        first = tuple(int(axis) for axis in np.argwhere(~valid)[0])
        where = f"entry {list(first)}" if first else "it"
        raise ValueError(f"{name} must be {requirement}, but {where} is {array[first]:g}.")


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """A count that fixes array shapes, as a Python integer."""
    if not is_concrete(value):
        raise TypeError(f"{name} fixes array shapes, so it cannot be traced. Mark it as static in jax.jit.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, but it is {value!r}.")
    return int(value)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name to a mistyped one, or lists them."""
    known = sorted(known)
    close = difflib.get_close_matches(name, known, n=1)
    listed = ", ".join(known[:20]) + (", ..." if len(known) > 20 else "")
    return f"Did you mean {close[0]!r}?" if close else f"Choose from: {listed}."
